"""EM at a fixed sparsity level: sums over blocks of signals, then one update of what they share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mscapps.engine.atoms import AtomPrior, step_atoms
from mscapps.engine.blocks import Block, Sums, Workers, add_sums
from mscapps.engine.code_prior import CodePrior
from mscapps.engine.families.base import Family, Scorer
from mscapps.engine.journal import Journal, learned, with_learned
from mscapps.engine.posterior import Candidates, Quadratic
from mscapps.engine.search import Search

# Rejection control halves its threshold each iteration, down to this.
_LAST_THRESHOLD = 0.02
# Costly noise parameters are refitted every so many iterations.
_THOROUGH_EVERY = 3
# Times the tolerance: the mean squared step, in standard errors, at which polishing ends.
_POLISHED = 1e4
# A trial must be within this many of its latest gains of its rival.
_PATIENCE = 5


@dataclass(frozen=True)
class Model:
    """Everything that signals share."""

    atoms: np.ndarray
    family: Family
    search: Search
    code_prior: CodePrior
    atom_prior: AtomPrior

    def penalty(self) -> float:
        return self.atom_prior.penalty(self.atoms) + self.code_prior.penalty() + self.search.penalty()

    @property
    def cells_per_signal(self) -> int:
        """Scratch space that scoring one signal can need."""
        return self.search.most_candidates * (self.search.level + 2) ** 2 // 4


@dataclass(frozen=True)
class Fit:
    """A model with the signals' state, and the sums and traces of the EM run that led to it.

    `steps` are the mean squared moves of the atoms, in standard errors, if the run was a polish.
    """

    model: Model
    signals: Block
    sums: Sums = field(default_factory=dict)
    objective: tuple[float, ...] = ()
    log_likelihood: tuple[float, ...] = ()
    converged: bool = False
    steps: tuple[float, ...] = ()


def score_supports(
    model: Model, scorer: Scorer, tile: Block, prior: CodePrior | None = None
) -> tuple[Quadratic, Candidates]:
    """Find and score each signal's candidate supports."""
    prior = prior or model.code_prior
    quadratic = scorer.expand(tile)
    candidates = model.search.propose(quadratic, prior, tile.state["support"], model.family.window)
    scorer.refine(tile, quadratic, candidates, prior)
    possible = candidates.evidence > -np.inf
    return quadratic, candidates if possible.all() else candidates.take(possible)


def update_tile(
    model: Model, scorer: Scorer, tile: Block, thorough: bool
) -> tuple[Candidates, np.ndarray, np.ndarray]:
    """The E-step, then each signal's own parameters. Returns the weighted supports, the log-likelihoods
    before the update, and which signals moved much.
    """  # noqa: D205
    quadratic, candidates = score_supports(model, scorer, tile)
    log_likelihood = candidates.weigh()
    moved = scorer.update_signals(tile, quadratic, candidates, model.code_prior, thorough)
    best = candidates.best()
    tile.state["support"][:], tile.state["code"][:] = candidates.support[best], candidates.mean[best]
    return candidates, log_likelihood, moved


def block_sums(
    model: Model, scorer: Scorer, block: Block, threshold: float, key: int, thorough: bool
) -> Sums:
    """All that the M-step needs from one block."""
    sums: Sums = {"signals": len(block), "penalty": model.family.penalty(block.state)}
    for tile in block.tiles(model.cells_per_signal):
        candidates, log_likelihood, _ = update_tile(model, scorer, tile, thorough)
        kept = candidates.thinned(threshold, key, tile.ids)
        add_sums(sums, {"log_likelihood": log_likelihood.sum()})
        add_sums(sums, kept.usage(len(model.atoms)) | model.search.sums(kept))
        scorer.accumulate(tile, kept, sums, thorough)
    return sums


def maximise(model: Model, sums: Sums) -> Model:
    family = model.family.updated(sums)
    system = family.atom_system(sums, model.atoms)
    atoms = step_atoms(model.atoms, system, model.atom_prior, family.covariates.basis)
    return Model(atoms, family, model.search.updated(sums), model.code_prior.updated(sums), model.atom_prior)


@dataclass
class _Run:
    """Where a run stands between two iterations. It has `sums` once it has ended."""

    model: Model
    threshold: float
    key: int
    objective: list[float] = field(default_factory=list)
    log_likelihood: list[float] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    settled: int = 0
    converged: bool = False
    sums: Sums = field(default_factory=dict)

    def record(self, signals: Block) -> dict[str, Any]:
        """These names, and those of the model's fields, are part of the checkpoint format."""
        sums = [[name, value] for name, value in self.sums.items()]
        return {"run": vars(self) | {"model": learned(self.model), "sums": sums}, "state": signals.state}

    def restored(self, record: dict[str, Any], signals: Block) -> "_Run":
        for name, values in record["state"].items():
            signals.state[name][:] = values
        run = record["run"]
        sums = {tuple(name) if isinstance(name, list) else name: value for name, value in run["sums"]}
        return _Run(**run | {"model": with_learned(self.model, run["model"]), "sums": sums})


@dataclass
class EM:
    """Runs EM, and counts its iterations. `threshold` is where rejection control starts."""

    workers: Workers
    rng: np.random.Generator
    threshold: float = 0.9
    tolerance: float = 1e-5
    report: Callable[[int], None] = lambda level: None
    n_iter: int = 0
    journal: Journal | None = None

    def run(
        self,
        fit: Fit,
        most_iterations: int,
        *,
        anneal: bool = False,
        polish: bool = False,
        to_beat: float | None = None,
    ) -> Fit:
        """Iterate until the objective gains less than `tolerance` per observation.

        To `polish` a fit that has converged on a sample, also stop once the atoms move by a small part of
        their standard errors, or would do so next if their `steps` shrink as they did on that sample. Only
        in that last case has the model moved since the last objective was measured. A trial is given up
        once it is too slow to reach the objective `to_beat`.
        """
        signals, journal = fit.signals, self.journal
        threshold = self.threshold if anneal else min(self.threshold, _LAST_THRESHOLD)
        run = _Run(fit.model, threshold, int(self.rng.integers(2**62)))
        purpose = [
            run.key,
            len(signals),
            *fit.model.atoms.shape,
            fit.model.search.level,
            int(most_iterations),
        ]
        if journal and (record := journal.begin(purpose)):
            run = run.restored(record, signals)
        while not run.sums:
            self._iterate(run, signals, most_iterations, fit.steps if polish else None, to_beat)
            if journal and (run.sums or journal.due):
                journal.write(run.record(signals))
        traces = tuple(run.objective), tuple(run.log_likelihood)
        return Fit(run.model, signals, run.sums, *traces, run.converged, tuple(run.steps))

    def _iterate(
        self,
        run: _Run,
        signals: Block,
        most_iterations: int,
        earlier_steps: tuple[float, ...] | None,
        to_beat: float | None,
    ) -> None:
        model, objective, lowest = run.model, run.objective, min(self.threshold, _LAST_THRESHOLD)
        # A trial's atoms get time to settle before the noise is refitted around them.
        thorough = len(objective) % _THOROUGH_EVERY == (0 if to_beat is None else _THOROUGH_EVERY - 1)
        sums = self._expect(model, signals, run.threshold, run.key, thorough)
        run.log_likelihood.append(float(sums["log_likelihood"]))
        objective.append(run.log_likelihood[-1] - sums["penalty"] - model.penalty())
        run.settled += run.threshold == lowest
        # Judged over a whole cycle, since some parameters move only once in it.
        cycle = objective[-1 - _THOROUGH_EVERY :]
        enough = _THOROUGH_EVERY * self.tolerance * signals.x.shape[0] * signals.x.shape[1]
        run.converged = run.settled > _THOROUGH_EVERY and cycle[-1] - cycle[0] < enough
        last = run.converged or len(objective) >= most_iterations
        if to_beat is not None and len(objective) >= 3:
            last |= to_beat - objective[-1] > _PATIENCE * max(objective[-1] - objective[-2], 0)
        following = model if last else maximise(model, sums)
        if earlier_steps is not None and not last:
            change = following.atoms - model.atoms
            curvature = following.family.atom_system(sums, model.atoms).curvature(change)
            run.steps.append(float(np.mean(change * curvature)))
            small = _POLISHED * self.tolerance
            if len(objective) > 1:
                last = run.converged = run.steps[-1] < small
            elif len(earlier_steps) > 1 and run.steps[0] * earlier_steps[1] < small * earlier_steps[0]:
                run.model, last, run.converged = following, True, True
        if last:
            run.sums = sums
            return
        run.model = following
        # At the last threshold the draws stay fixed, so that EM has a point to converge to.
        run.key += run.threshold > lowest
        run.threshold = max(run.threshold / 2, lowest)

    def _expect(self, model: Model, signals: Block, threshold: float, key: int, thorough: bool) -> Sums:
        scorer = model.family.bind(model.atoms, signals.x.dtype, model.atom_prior.uncertainty)
        sums = self.workers.sum(
            lambda block: block_sums(model, scorer, block, threshold, key, thorough), signals
        )
        self.n_iter += 1
        self.report(model.search.level)
        return sums

    def retune(self, fit: Fit) -> Fit:
        """Re-estimate the priors' strengths, which are fixed within a run, and take the pending M-step."""
        model, sums = fit.model, fit.sums
        system = model.family.updated(sums).atom_system(sums, model.atoms)
        model = maximise(replace(model, atom_prior=model.atom_prior.retuned(model.atoms, system)), sums)
        model = replace(model, family=model.family.retuned(sums), code_prior=model.code_prior.retuned())
        return with_unit_atoms(Fit(model, fit.signals))


def with_unit_atoms(fit: Fit) -> Fit:
    """The same fit with atoms of unit norm. Norms drift a little within a run."""
    model, signals = fit.model, fit.signals.forked()
    norm = np.linalg.norm(model.atoms, axis=1)
    signals.state["code"] *= norm[signals.state["support"]]
    model = replace(
        model,
        atoms=model.atoms / norm[:, None],
        code_prior=model.code_prior.rescaled(norm),
        atom_prior=model.atom_prior.rescaled(norm),
    )
    return Fit(model, signals)
