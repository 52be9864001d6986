"""Choose the number of atoms: fit too many, prune them, and score each dictionary on held-out signals."""

from dataclasses import dataclass, field, replace

import numpy as np

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.threads import Workers
from mscapps.engine.apply.encode import encoder
from mscapps.engine.em import EM, with_sparsity
from mscapps.engine.learn.procedure import learn, learn_roughly
from mscapps.engine.learn.strategies import FEW_ATOMS, Climb, SeparateFits
from mscapps.engine.model import Fit, Model, relabelled
from mscapps.engine.problem import Problem
from mscapps.engine.supports.candidates import Quadratic
from mscapps.messages import InputError

_HELD_OUT = 0.25
_FEWEST_SIGNALS, _SIGNALS_PER_ATOM = 8, 2
_FIRST_SIZE, _FIRST_SPARSITY = 8, 3
# The sparsity rises while more signals than this use all the atoms that it allows.
_CROWDED = 0.4
# Iterations in which the atoms adjust to the loss of some.
_REPAIR = 3
# Pruning takes one atom at a time, and one more for every so many.
_ATOMS_PER_EXTRA_CUT = 24
# In standard errors: a dictionary this near the best is as good, and one this far behind is clearly worse.
_AS_GOOD, _WORSE = 1.0, 3.0
# Once a dictionary has atoms to spare, pruning ends after so many sizes in a row that are clearly worse.
_PATIENCE = 2
# Supports this far behind in log score hardly change what an atom is worth.
_WINDOW = 4.0


@dataclass
class _Curve:
    """The log-likelihood of each `held` signal under the best dictionary of each size."""

    held: Block
    workers: Workers
    scores: dict[int, np.ndarray] = field(default_factory=dict)

    def add(self, fit: Fit) -> bool:
        """Keep a fit's score if it is the best of its size, and say whether it was."""
        encode = encoder(fit.model, self.held.x.dtype, None)
        score = self.workers.stack(encode, self.held)["log_likelihood"]
        size = len(fit.model.atoms)
        if size in self.scores and score.mean() < self.scores[size].mean():
            return False
        self.scores[size] = score
        return True

    @property
    def best(self) -> int:
        return max(self.scores, key=lambda size: self.scores[size].mean())

    @property
    def choice(self) -> int:
        return min(size for size in self.scores if self.lag(size) <= _AS_GOOD)

    def gap(self, size: int) -> tuple[float, float]:
        """How far a size is behind the best, per signal, with the standard error of that difference."""
        behind = self.scores[self.best] - self.scores[size]
        return behind.mean(), behind.std(ddof=1) / np.sqrt(len(behind))

    def lag(self, size: int) -> float:
        """In standard errors. More atoms than the best size has are never too few."""
        if size >= self.best:
            return 0.0
        gap, error = self.gap(size)
        # A total gain of less than one in log-likelihood is no evidence, however alike it is in all signals.
        return gap / max(error, 1 / len(self.held))


def has_spare_atoms(n_tried: int, n_chosen: int) -> bool:
    """Whether a choice lies clearly below the most atoms that were tried."""
    return n_chosen < n_tried - n_tried // 8


def choose_size(problem: Problem, em: EM) -> tuple[int, dict[str, np.ndarray]]:
    """The fewest atoms that predict held-out signals as well as any number tried, and the curve."""
    settings = problem.settings
    if len(problem.signals) < _FEWEST_SIGNALS:
        raise InputError(
            f"n_components='auto' holds signals out, and needs {_FEWEST_SIGNALS} or more, not "
            f"n_samples={len(problem.signals)}. Give n_components as a number."
        )
    # Held-out signals helped to choose the kept components, so any of those would beat the discarded ones.
    problem = problem.within_kept()
    n_used = max(problem.sample_size_for(settings.max_components), _FEWEST_SIGNALS)
    held, train = map(problem.on, problem.split(_HELD_OUT, n_used, em.rng))
    lowest = settings.min_sparsity if settings.sparsity == "bic" else settings.sparsity
    highest = max(min(settings.max_components, len(train.signals) // _SIGNALS_PER_ATOM), lowest)

    curve = _Curve(held.signals, em.workers)
    size = min(max(_FIRST_SIZE, 2 * lowest), highest)
    _score_downward(size, lowest, train, curve, em)
    while size < highest and not has_spare_atoms(size, curve.choice):
        size = min(2 * size, highest)
        _score_downward(size, lowest, train, curve, em)
    sizes = np.array(sorted(curve.scores))
    gaps, errors = np.array([curve.gap(size) for size in sizes]).T
    return curve.choice, {"n_components": sizes, "score": -gaps, "standard_error": errors}


def _score_downward(size: int, lowest: int, train: Problem, curve: _Curve, em: EM) -> None:
    """Fit `size` atoms, and prune them until that is clearly worse."""
    fit = _roomy_fit(train, size, em)
    curve.add(fit)
    count = size
    n_worse = 0
    while count > lowest and n_worse < (_PATIENCE if has_spare_atoms(size, curve.choice) else 1):
        count = max(count - 1 - count // _ATOMS_PER_EXTRA_CUT, lowest)
        fit = _pruned(fit, count, em)
        curve.add(fit)
        if count < FEW_ATOMS and has_spare_atoms(size, curve.choice) and curve.lag(count) > _AS_GOOD:
            fresh = _new_start(train, count, fit.model.search.sparsity, em)
            if curve.add(fresh):
                fit = fresh
        n_worse = n_worse + 1 if curve.lag(count) >= _WORSE else 0


def _roomy_fit(problem: Problem, size: int, em: EM) -> Fit:
    """With too few atoms per signal, further atoms would pay as mixtures of the true ones."""
    problem = problem.changed(n_components=size)
    lowest, highest = problem.sparsities[0], problem.sparsities[-1]
    fit = learn_roughly(problem, min(max(_FIRST_SPARSITY, lowest), highest), em)
    while (search := fit.model.search).sparsity < highest and search.size_probability[-1] > _CROWDED:
        fit = em.run(with_sparsity(em.refit_priors(fit), min(search.sparsity + 2, highest)), 2 * _REPAIR)
    return fit


def _new_start(problem: Problem, size: int, sparsity: int, em: EM) -> Fit:
    problem = problem.changed(n_components=size, search="per_signal", n_init=1)
    # If a signal could use over half of the atoms, any rotation of them would do about as well.
    sparsity = max(min(sparsity, size // 2), problem.sparsities[0])
    # A climb and a straight run get stuck on different data.
    results = [learn(problem.changed(sparsity=sparsity), way, em) for way in (Climb(), SeparateFits())]
    return min(results, key=lambda result: result.final_bic).fit


def _pruned(fit: Fit, count: int, em: EM) -> Fit:
    """Keep the `count` atoms that would be missed most, and let them adjust."""
    fit = Fit(fit.model, fit.signals.copy_state())
    kept = np.sort(np.argsort(-_losses(fit.model, fit.signals, em.workers), kind="stable")[:count])
    model = fit.model.reordered(kept)
    sizes = model.search.size_probability[: count + 1]
    model = replace(model, search=replace(model.search, size_probability=sizes / sizes.sum()))
    return em.run(relabelled(fit, model, kept), _REPAIR)


def _losses(model: Model, signals: Block, workers: Workers) -> np.ndarray:
    """For each atom, the log-likelihood that its users would lose in making do with the others."""
    scorer = model.family.scorer(model.atoms, signals.x.dtype)
    n_atoms = len(model.atoms)

    def likelihood(quadratic: Quadratic, rows: np.ndarray, banned: int | None) -> np.ndarray:
        mean, variance = model.code_prior.mean.copy(), model.code_prior.variance.copy()
        if banned is not None:
            # An atom whose coefficient must be zero is as good as gone.
            mean[banned] = 0
            variance[banned] *= 1e-12
        prior = replace(model.code_prior, mean=mean, variance=variance)
        own = {name: getattr(quadratic, name)[rows] for name in ("constant", "linear", "which")}
        some = Quadratic(gram=quadratic.gram, **own)
        none_held = np.full((len(rows), model.search.sparsity), -1)
        return model.search.propose(some, prior, none_held, _WINDOW).weigh()

    def sums_of(block: Block) -> Sums:
        sums: Sums = {}
        for tile in block.tiles(model.cells_per_signal):
            quadratic = scorer.expand(tile)
            loss = np.zeros(n_atoms)
            full = likelihood(quadratic, np.arange(len(tile)), None)
            support = tile.state["support"]
            for atom in np.unique(support[support >= 0]).tolist():
                users = np.flatnonzero((support == atom).any(axis=1))
                loss[atom] = np.sum(full[users] - likelihood(quadratic, users, atom))
            add_sums(sums, {"loss": loss})
        return sums

    return workers.sum(sums_of, signals)["loss"]
