"""Run expectation-maximisation (EM) at a fixed d, as in step 3 of the paper's Algorithm 1.

An iteration is one pass over the signals. `update_tile` is the E-step, `block_sums` adds up the sufficient
statistics, and `maximise` is the M-step. The objective is the log-likelihood plus the log priors::

    Σᵢ log Σ_S π(S) p(xᵢ | S) - Family.penalty - Model.penalty
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.threads import Workers
from mscapps.engine.families.base import Family, Scorer, State
from mscapps.engine.model import Fit, Model, learned, with_learned, with_unit_atoms
from mscapps.engine.supports.candidates import Candidates, Quadratic

# Rejection control halves its threshold each iteration, down to this.
_FINAL_THRESHOLD = 0.02
# Noise parameters that are slow to fit are updated once in this many iterations.
_NOISE_PERIOD = 3
# Polishing ends when the atoms' mean squared step, in standard errors, is below this many times `tol`.
_POLISH_STEP_PER_TOL = 1e4
# Polishing ignores the least likely supports, by narrowing the search's window by this much log probability.
# They would take a fifth of the time, and hardly move the atoms.
_POLISH_WINDOW_REDUCTION = 3.0
# A trial is abandoned unless it would overtake its rival within this many iterations at its current pace.
_CATCH_UP_ITERATIONS = 5
# When a signal is coded, its own parameters are refitted at most this many times.
_MAX_CODING_ROUNDS = 12

# This maps the keys of a checkpoint to the fields of `_Run`.
_STORED_RUN = {
    "threshold": "threshold",
    "key": "key",
    "objective": "objective",
    "log_likelihood": "log_likelihood",
    "steps": "steps",
    "settled": "n_at_final_threshold",
    "converged": "converged",
}
# Sums and the signals' state are stored under their own names, except for these.
_STORED_AS: dict[Any, str] = {
    "omega_index": "node",
    "omega_indices": "nodes",
    "sum_of_squares": "energy",
    "summed_at": "energy_node",
}


class Recorder(Protocol):
    """What EM needs of a `Checkpoint`, which keeps one record for each run."""

    @property
    def due(self) -> bool: ...

    def begin(self, purpose: list[Any]) -> dict[str, Any] | None: ...

    def write(self, record: dict[str, Any]) -> None: ...


def score_supports(model: Model, scorer: Scorer, tile: Block) -> tuple[Quadratic, Candidates]:
    """Find each signal's candidate supports, and compute log p(xᵢ | S) for each."""
    quadratic = scorer.expand(tile)
    screening = scorer.screening_prior(model.code_prior)
    candidates = model.search.propose(quadratic, screening, tile.state["support"], model.family.window)
    scorer.refine(tile, quadratic, candidates, model.code_prior)
    possible = candidates.evidence > -np.inf
    return quadratic, candidates if possible.all() else candidates.take(possible)


def update_tile(
    model: Model, scorer: Scorer, tile: Block, update_noise: bool
) -> tuple[Candidates, np.ndarray, np.ndarray]:
    """Run the E-step on a tile, and then update each signal's own parameters in its state.

    The E-step gives each candidate support its posterior probability (section 3 of the paper)::

        wᵢ(S) = π(S) p(xᵢ | S) / Σ_T π(T) p(xᵢ | T)

    The paper maximises over the coefficients. Here p(xᵢ | S) integrates them out; see `Candidates.solved`.

    Returns the weighted candidates, each signal's log-likelihood before the update, and a mask of the signals
    whose parameters changed enough to be scored again.
    """
    quadratic, candidates = score_supports(model, scorer, tile)
    log_likelihood = candidates.weigh()
    moved = scorer.update_signals(tile, quadratic, candidates, model.code_prior, update_noise)
    best = candidates.best()
    tile.state["support"][:] = candidates.support[best]
    tile.state["code"][:] = candidates.mean[best]
    return candidates, log_likelihood, moved


def block_sums(
    model: Model, scorer: Scorer, block: Block, threshold: float, key: int, update_noise: bool
) -> Sums:
    """Run the E-step with rejection control on a block, and return its sufficient statistics."""
    sums: Sums = {"signals": len(block), "penalty": model.family.penalty(block.state)}
    for tile in block.tiles(model.cells_per_signal):
        candidates, log_likelihood, _ = update_tile(model, scorer, tile, update_noise)
        kept = candidates.thinned(threshold, key, tile.ids)
        add_sums(sums, {"log_likelihood": log_likelihood.sum()})
        add_sums(sums, kept.usage(len(model.atoms)) | model.search.sums(kept))
        scorer.accumulate(tile, kept, sums, update_noise)
    return sums


def maximise(model: Model, sums: Sums) -> Model:
    """Run the M-step: update the shared parameters from the sufficient statistics.

    It raises Σᵢ Σ_S wᵢ(S) E[log π(S) + log p(aᵢ | S) + log p(xᵢ | aᵢ)] plus the log priors. The formulas are
    in `Family.updated` for the noise, `AtomPrior.step` for the atoms, `Search.updated` for π, and
    `CodePrior.updated` for the prior on the coefficients.
    """
    family = model.family.updated(sums)
    system = family.atom_system(sums, model.atoms)
    atoms = model.atom_prior.step(model.atoms, system, family.covariates.basis)
    return Model(atoms, family, model.search.updated(sums), model.code_prior.updated(sums), model.atom_prior)


@dataclass
class _Run:
    """The state of a run of EM between two iterations. `sums` is empty until the run has ended."""

    model: Model
    threshold: float
    key: int
    objective: list[float] = field(default_factory=list)
    log_likelihood: list[float] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    n_at_final_threshold: int = 0
    converged: bool = False
    sums: Sums = field(default_factory=dict)

    def has_converged(self, min_gain: float, negligible: float) -> bool:
        # The gain is measured over a whole period, since the noise parameters move only once in it.
        cycle = self.objective[-1 - _NOISE_PERIOD :]
        if self.n_at_final_threshold > _NOISE_PERIOD and cycle[-1] - cycle[0] < _NOISE_PERIOD * min_gain:
            return True
        if not negligible or len(self.objective) < 3:
            return False
        earlier, latest = np.diff(self.objective[-3:]).tolist()
        return latest < min(negligible, earlier / 2)

    def is_too_slow_for(self, to_beat: float | None) -> bool:
        if to_beat is None or len(self.objective) < 3:
            return False
        previous, latest = self.objective[-2:]
        return to_beat - latest > _CATCH_UP_ITERATIONS * max(latest - previous, 0)

    def record(self, signals: Block) -> dict[str, Any]:
        """Return the run and the signals' state under the keys of a checkpoint."""
        run = {key: getattr(self, name) for key, name in _STORED_RUN.items()} | {"model": learned(self.model)}
        run["sums"] = [[_STORED_AS.get(name, name), value] for name, value in self.sums.items()]
        state = {_STORED_AS.get(name, name): values for name, values in signals.state.items()}
        return {"run": run, "state": state}

    def restored(self, record: dict[str, Any], signals: Block) -> "_Run":
        """Return the run that a checkpoint recorded, and write the recorded state into `signals`."""
        for name, values in signals.state.items():
            values[:] = record["state"][_STORED_AS.get(name, name)]
        run = record["run"]
        names = {key: name for name, key in _STORED_AS.items()}
        # JSON has turned the keys that were tuples into lists.
        sums = {tuple(key) if isinstance(key, list) else names.get(key, key): v for key, v in run["sums"]}
        scalars = {name: run[key] for key, name in _STORED_RUN.items()}
        return _Run(with_learned(self.model, run["model"]), sums=sums, **scalars)


@dataclass(frozen=True)
class _StoppingRule:
    """The arguments of `EM.run` that say when a run ends."""

    max_iter: int
    polish: bool
    earlier_steps: tuple[float, ...]
    to_beat: float | None
    negligible: float


@dataclass
class EM:
    """The means to run EM: threads, random numbers, a progress callback and a checkpoint.

    `threshold` is the first threshold of rejection control, and `n_iter` counts the iterations of all runs.
    """

    workers: Workers
    rng: np.random.Generator
    threshold: float = 0.9
    tolerance: float = 1e-5
    report: Callable[[int], None] = lambda sparsity: None
    n_iter: int = 0
    checkpoint: Recorder | None = None

    def run(
        self,
        fit: Fit,
        max_iter: int,
        *,
        anneal: bool = False,
        polish: bool = False,
        to_beat: float | None = None,
        negligible: float = 0.0,
    ) -> Fit:
        """Iterate until the objective gains less than `tolerance` per entry of the signals.

        Parameters
        ----------
        fit : Fit
            The start. The state of its signals is updated in place.
        max_iter : int
            The most iterations.
        anneal : bool
            Start rejection control at `threshold` and lower it, instead of starting at the final threshold.
        polish : bool
            For a fit that has converged on a sample. Also stop once the atoms move by a small part of their
            standard errors, or would do so next if their steps shrink as `fit.steps` did. Only in that last
            case is the returned model one step ahead of the last objective.
        to_beat : float, optional
            For a trial. Give up once the objective rises too slowly to reach this value.
        negligible : float
            Also stop at a gain that is below this and below half of the previous gain, since all further
            gains should then add up to less.
        """
        model, signals = fit.model, fit.signals
        rule = _StoppingRule(max_iter, polish, fit.steps, to_beat, negligible)
        run = _Run(model, self.threshold if anneal else self._final_threshold, int(self.rng.integers(2**62)))
        purpose = [run.key, len(signals), *model.atoms.shape, model.search.sparsity, int(max_iter)]
        if self.checkpoint and (record := self.checkpoint.begin(purpose)):
            run = run.restored(record, signals)
        while not run.sums:
            self._iterate(run, signals, rule)
            if self.checkpoint and (run.sums or self.checkpoint.due):
                self.checkpoint.write(run.record(signals))
        traces = tuple(run.objective), tuple(run.log_likelihood)
        return Fit(run.model, signals, run.sums, *traces, run.converged, tuple(run.steps))

    @property
    def _final_threshold(self) -> float:
        return min(self.threshold, _FINAL_THRESHOLD)

    def _iterate(self, run: _Run, signals: Block, rule: _StoppingRule) -> None:
        model = run.model
        # A trial's atoms get time to settle before the noise is refitted around them.
        first_noise_update = 0 if rule.to_beat is None else _NOISE_PERIOD - 1
        update_noise = len(run.objective) % _NOISE_PERIOD == first_noise_update
        search = replace(model.search, narrowing=_POLISH_WINDOW_REDUCTION if rule.polish else 0.0)
        sums = self._expect(replace(model, search=search), signals, run.threshold, run.key, update_noise)
        run.log_likelihood.append(float(sums["log_likelihood"]))
        run.objective.append(run.log_likelihood[-1] - sums["penalty"] - model.penalty())
        if run.threshold == self._final_threshold:
            run.n_at_final_threshold += 1

        run.converged = run.has_converged(self.tolerance * math.prod(signals.x.shape), rule.negligible)
        given_up = len(run.objective) >= rule.max_iter or run.is_too_slow_for(rule.to_beat)
        if not (run.converged or given_up):
            run.model = maximise(model, sums)
            if rule.polish:
                self._check_step(run, model, sums, rule.earlier_steps)
        if run.converged or given_up:
            run.sums = sums
        elif run.threshold > self._final_threshold:
            # At the last threshold the draws stay fixed, so that EM has a point to converge to.
            run.key += 1
            run.threshold = max(run.threshold / 2, self._final_threshold)

    def _check_step(self, run: _Run, before: Model, sums: Sums, earlier_steps: tuple[float, ...]) -> None:
        """Mark a polishing run as converged if the atoms' step was small, or if the next should be."""
        change = run.model.atoms - before.atoms
        curvature = run.model.family.atom_system(sums, before.atoms).curvature(change)
        step = float(np.mean(change * curvature))
        run.steps.append(step)
        small = _POLISH_STEP_PER_TOL * self.tolerance
        if len(run.objective) == 1:
            run.converged = len(earlier_steps) > 1 and step * earlier_steps[1] < small * earlier_steps[0]
        elif step < small:
            run.converged = True
            run.model = before

    def _expect(self, model: Model, signals: Block, threshold: float, key: int, update_noise: bool) -> Sums:
        """Run the E-step on all signals, and return the sufficient statistics."""
        scorer = model.family.scorer(model.atoms, signals.x.dtype, model.atom_prior.uncertainty)
        sums = self.workers.sum(
            lambda block: block_sums(model, scorer, block, threshold, key, update_noise), signals
        )
        self.n_iter += 1
        self.report(model.search.sparsity)
        return sums

    def refit_priors(self, fit: Fit) -> Fit:
        """Re-estimate the priors' strengths, which are fixed within a run, and take the pending M-step."""
        model, sums = fit.model, fit.sums
        system = model.family.updated(sums).atom_system(sums, model.atoms)
        atom_prior = model.atom_prior.with_refitted_priors(model.atoms, system)
        model = maximise(replace(model, atom_prior=atom_prior), sums)
        model = replace(
            model,
            family=model.family.with_refitted_priors(sums),
            code_prior=model.code_prior.with_refitted_priors(),
        )
        return with_unit_atoms(Fit(model, fit.signals))


def without_atoms(family: Family, signals: Block, sparsity: int, workers: Workers) -> Block:
    """Return the signals with a new state, in which each has an empty support with room for d atoms."""
    state = workers.stack(family.initial_state, replace(signals, state={}))
    shape = len(signals), sparsity
    return replace(signals, state=state | {"support": np.full(shape, -1), "code": np.zeros(shape)})


def widened(signals: Block, sparsity: int) -> Block:
    """Pad the signals' supports to hold `sparsity` atoms. The rest of their state is shared."""
    state = signals.state
    padding = (0, 0), (0, sparsity - state["support"].shape[1])
    support, code = np.pad(state["support"], padding, constant_values=-1), np.pad(state["code"], padding)
    return replace(signals, state=state | {"support": support, "code": code})


def for_each_signal(
    model: Model, function: Callable[[Block], State], signals: Block, workers: Workers
) -> State:
    """Apply a function to tiles that the model can score in memory, and concatenate its arrays."""
    return workers.stack(lambda tile: tile.by_tiles(function, model.cells_per_signal), signals)


def from_scratch(model: Model, function: Callable[[Block], State]) -> Callable[[Block], State]:
    """Wrap a function of a tile so that it gets signals with a new state, in tiles that fit in memory."""

    def on_tile(tile: Block) -> State:
        tile = without_atoms(model.family, tile, model.search.sparsity, Workers())
        return tile.by_tiles(function, model.cells_per_signal)

    return on_tile


def settle(model: Model, scorer: Scorer, tile: Block) -> None:
    """Refit each signal's own parameters until they stop changing. Signals do not affect each other."""
    if not model.family.has_signal_state:
        return
    rows = np.arange(len(tile))
    for _ in range(_MAX_CODING_ROUNDS):
        active = tile if len(rows) == len(tile) else tile.take(rows)
        moved = update_tile(model, scorer, active, update_noise=True)[2]
        for name, values in active.state.items():
            tile.state[name][rows] = values
        rows = rows[moved]
        if not len(rows):
            return


def with_sparsity(fit: Fit, sparsity: int) -> Fit:
    """Allow `sparsity` atoms per signal, leaving `fit` as it is. A signal with more keeps its strongest."""
    signals = fit.signals.copy_state()
    state = signals.state
    if sparsity < state["support"].shape[1]:
        kept = np.sort(np.argsort(-np.abs(state["code"]), axis=1, kind="stable")[:, :sparsity], axis=1)
        state |= {name: np.take_along_axis(state[name], kept, axis=1) for name in ("support", "code")}
    search = fit.model.search.renewed(sparsity, state["support"], state["code"])
    return Fit(replace(fit.model, search=search), widened(signals, sparsity))
