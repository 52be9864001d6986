"""EM at a fixed sparsity: sums over blocks of signals, then one update of what they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.threads import Workers
from mscapps.engine.atoms import step_atoms
from mscapps.engine.families.base import Family, Scorer, State
from mscapps.engine.model import Fit, Model, learned, with_learned, with_unit_atoms
from mscapps.engine.supports.candidates import Candidates, Quadratic

# Rejection control halves its threshold each iteration, down to this.
_LAST_THRESHOLD = 0.02
# Costly noise parameters are refitted every so many iterations.
_NOISE_EVERY = 3
# Times the tolerance: the mean squared step, in standard errors, at which polishing ends.
_POLISHED = 1e4
# Polishing makes few passes over many signals. The supports that this takes from its search would cost a
# fifth of the time, and hardly move the atoms.
_POLISH_NARROWING = 3.0
# A trial must be within this many of its latest gains of its rival.
_PATIENCE = 5
# The most times that a signal's own parameters are refitted when it is coded.
_MOST_ROUNDS = 12

# The keys of a checkpoint, and the fields of a run that they fill.
_STORED_RUN = {
    "threshold": "threshold",
    "key": "key",
    "objective": "objective",
    "log_likelihood": "log_likelihood",
    "steps": "steps",
    "settled": "n_at_last_threshold",
    "converged": "converged",
}
# Sums and the signals' state are stored under their own names, but for these.
_STORED_AS: dict[Any, str] = {
    "omega_index": "node",
    "omega_indices": "nodes",
    "sum_of_squares": "energy",
    "summed_at": "energy_node",
}


class Recorder(Protocol):
    """Keeps one record for each run of EM."""

    @property
    def due(self) -> bool: ...

    def begin(self, purpose: list[Any]) -> dict[str, Any] | None: ...

    def write(self, record: dict[str, Any]) -> None: ...


def score_supports(model: Model, scorer: Scorer, tile: Block) -> tuple[Quadratic, Candidates]:
    """Find and score each signal's candidate supports."""
    quadratic = scorer.expand(tile)
    candidates = model.search.propose(quadratic, model.code_prior, tile.state["support"], model.family.window)
    scorer.refine(tile, quadratic, candidates, model.code_prior)
    possible = candidates.evidence > -np.inf
    return quadratic, candidates if possible.all() else candidates.take(possible)


def update_tile(
    model: Model, scorer: Scorer, tile: Block, update_noise: bool
) -> tuple[Candidates, np.ndarray, np.ndarray]:
    """The E-step, then each signal's own parameters.

    Returns the weighted supports, the log-likelihoods before the update, and which signals moved much.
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
    """All that the M-step needs from one block."""
    sums: Sums = {"signals": len(block), "penalty": model.family.penalty(block.state)}
    for tile in block.tiles(model.cells_per_signal):
        candidates, log_likelihood, _ = update_tile(model, scorer, tile, update_noise)
        kept = candidates.thinned(threshold, key, tile.ids)
        add_sums(sums, {"log_likelihood": log_likelihood.sum()})
        add_sums(sums, kept.usage(len(model.atoms)) | model.search.sums(kept))
        scorer.accumulate(tile, kept, sums, update_noise)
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
    n_at_last_threshold: int = 0
    converged: bool = False
    sums: Sums = field(default_factory=dict)

    def has_converged(self, least_gain: float, negligible: float) -> bool:
        # Judged over a whole cycle, since some parameters move only once in it.
        cycle = self.objective[-1 - _NOISE_EVERY :]
        if self.n_at_last_threshold > _NOISE_EVERY and cycle[-1] - cycle[0] < _NOISE_EVERY * least_gain:
            return True
        if not negligible or len(self.objective) < 3:
            return False
        earlier, latest = np.diff(self.objective[-3:]).tolist()
        return latest < min(negligible, earlier / 2)

    def is_too_slow_for(self, to_beat: float | None) -> bool:
        if to_beat is None or len(self.objective) < 3:
            return False
        previous, latest = self.objective[-2:]
        return to_beat - latest > _PATIENCE * max(latest - previous, 0)

    def record(self, signals: Block) -> dict[str, Any]:
        run = {key: getattr(self, name) for key, name in _STORED_RUN.items()} | {"model": learned(self.model)}
        run["sums"] = [[_STORED_AS.get(name, name), value] for name, value in self.sums.items()]
        state = {_STORED_AS.get(name, name): values for name, values in signals.state.items()}
        return {"run": run, "state": state}

    def restored(self, record: dict[str, Any], signals: Block) -> "_Run":
        for name, values in signals.state.items():
            values[:] = record["state"][_STORED_AS.get(name, name)]
        run = record["run"]
        names = {key: name for name, key in _STORED_AS.items()}
        # JSON has turned the keys that were tuples into lists.
        sums = {tuple(key) if isinstance(key, list) else names.get(key, key): v for key, v in run["sums"]}
        scalars = {name: run[key] for key, name in _STORED_RUN.items()}
        return _Run(with_learned(self.model, run["model"]), sums=sums, **scalars)


@dataclass(frozen=True)
class _Goal:
    """When a run ends; see `EM.run`."""

    most_iterations: int
    polish: bool
    earlier_steps: tuple[float, ...]
    to_beat: float | None
    negligible: float


@dataclass
class EM:
    """Runs EM, and counts its iterations. `threshold` is where rejection control starts."""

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
        most_iterations: int,
        *,
        anneal: bool = False,
        polish: bool = False,
        to_beat: float | None = None,
        negligible: float = 0.0,
    ) -> Fit:
        """Iterate until the objective gains less than `tolerance` per observation.

        To `polish` a fit that has converged on a sample, also stop once the atoms move by a small part of
        their standard errors, or would do so next if their `steps` shrink as they did on that sample. Only
        in that last case has the model moved since the last objective was measured. A trial is given up
        once it is too slow to reach the objective `to_beat`. A run has also converged once its gain is
        `negligible` and under half of the one before, since all those to come should add up to less.
        """
        model, signals = fit.model, fit.signals
        goal = _Goal(most_iterations, polish, fit.steps, to_beat, negligible)
        run = _Run(model, self.threshold if anneal else self._last_threshold, int(self.rng.integers(2**62)))
        purpose = [run.key, len(signals), *model.atoms.shape, model.search.sparsity, int(most_iterations)]
        if self.checkpoint and (record := self.checkpoint.begin(purpose)):
            run = run.restored(record, signals)
        while not run.sums:
            self._iterate(run, signals, goal)
            if self.checkpoint and (run.sums or self.checkpoint.due):
                self.checkpoint.write(run.record(signals))
        traces = tuple(run.objective), tuple(run.log_likelihood)
        return Fit(run.model, signals, run.sums, *traces, run.converged, tuple(run.steps))

    @property
    def _last_threshold(self) -> float:
        return min(self.threshold, _LAST_THRESHOLD)

    def _iterate(self, run: _Run, signals: Block, goal: _Goal) -> None:
        model = run.model
        # A trial's atoms get time to settle before the noise is refitted around them.
        first_noise_update = 0 if goal.to_beat is None else _NOISE_EVERY - 1
        update_noise = len(run.objective) % _NOISE_EVERY == first_noise_update
        search = replace(model.search, narrowing=_POLISH_NARROWING if goal.polish else 0.0)
        sums = self._expect(replace(model, search=search), signals, run.threshold, run.key, update_noise)
        run.log_likelihood.append(float(sums["log_likelihood"]))
        run.objective.append(run.log_likelihood[-1] - sums["penalty"] - model.penalty())
        if run.threshold == self._last_threshold:
            run.n_at_last_threshold += 1

        run.converged = run.has_converged(self.tolerance * math.prod(signals.x.shape), goal.negligible)
        given_up = len(run.objective) >= goal.most_iterations or run.is_too_slow_for(goal.to_beat)
        if not (run.converged or given_up):
            run.model = maximise(model, sums)
            if goal.polish:
                self._judge_step(run, model, sums, goal.earlier_steps)
        if run.converged or given_up:
            run.sums = sums
        elif run.threshold > self._last_threshold:
            # At the last threshold the draws stay fixed, so that EM has a point to converge to.
            run.key += 1
            run.threshold = max(run.threshold / 2, self._last_threshold)

    def _judge_step(self, run: _Run, before: Model, sums: Sums, earlier_steps: tuple[float, ...]) -> None:
        """End a polish if the atoms' step was small, or if the next one should be."""
        change = run.model.atoms - before.atoms
        curvature = run.model.family.atom_system(sums, before.atoms).curvature(change)
        step = float(np.mean(change * curvature))
        run.steps.append(step)
        small = _POLISHED * self.tolerance
        if len(run.objective) == 1:
            run.converged = len(earlier_steps) > 1 and step * earlier_steps[1] < small * earlier_steps[0]
        elif step < small:
            run.converged = True
            run.model = before

    def _expect(self, model: Model, signals: Block, threshold: float, key: int, update_noise: bool) -> Sums:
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
    """The signals with a fresh state."""
    state = workers.stack(family.initial_state, replace(signals, state={}))
    shape = len(signals), sparsity
    return replace(signals, state=state | {"support": np.full(shape, -1), "code": np.zeros(shape)})


def widened(signals: Block, sparsity: int) -> Block:
    """The signals with room for `sparsity` atoms each. The rest of their state is shared."""
    state = signals.state
    padding = (0, 0), (0, sparsity - state["support"].shape[1])
    support, code = np.pad(state["support"], padding, constant_values=-1), np.pad(state["code"], padding)
    return replace(signals, state=state | {"support": support, "code": code})


def for_each_signal(
    model: Model, function: Callable[[Block], State], signals: Block, workers: Workers
) -> State:
    """Gather a function's arrays, from pieces small enough for the model to score."""
    return workers.stack(lambda tile: tile.by_tiles(function, model.cells_per_signal), signals)


def from_scratch(model: Model, function: Callable[[Block], State]) -> Callable[[Block], State]:
    """Apply a function to signals with a fresh state, in pieces small enough for the model to score."""

    def on_tile(tile: Block) -> State:
        tile = without_atoms(model.family, tile, model.search.sparsity, Workers())
        return tile.by_tiles(function, model.cells_per_signal)

    return on_tile


def settle(model: Model, scorer: Scorer, tile: Block) -> None:
    """Refit each signal's own parameters until they stop moving; no signal depends on another."""
    if not model.family.has_signal_state:
        return
    rows = np.arange(len(tile))
    for _ in range(_MOST_ROUNDS):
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
