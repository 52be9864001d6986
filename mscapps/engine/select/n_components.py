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
from mscapps.messages import InputError, Message

_HELD_OUT_SHARE = 0.25
_MIN_SIGNALS, _SIGNALS_PER_ATOM = 8, 2
_FIRST_SIZE, _FIRST_SPARSITY = 8, 3
# d is raised while more than this share of the signals use d atoms.
_MAX_SHARE_AT_LIMIT = 0.4
# After pruning, the remaining atoms get this many iterations to adjust.
_REFIT_ITERATIONS = 3
# Each step of pruning removes one atom, and one more for every this many that are left.
_ATOMS_PER_EXTRA_CUT = 24
# A size within the first of these standard errors of the best is as good; beyond the second it is worse.
_TIED_LAG, _WORSE_LAG = 1.0, 3.0
# Once the fit is known to have more atoms than it needs, pruning ends after this many worse sizes in a row.
_MAX_WORSE_SIZES = 2
# Supports this far behind in log score hardly change what an atom is worth.
_SCORE_WINDOW = 4.0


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
        """The smallest size that is within one standard error of the best."""
        return min(size for size in self.scores if self.lag(size) <= _TIED_LAG)

    def gap(self, size: int) -> tuple[float, float]:
        """Return how far a size is behind the best, per signal, and the standard error of that difference."""
        behind = self.scores[self.best] - self.scores[size]
        return behind.mean(), behind.std(ddof=1) / np.sqrt(len(behind))

    def lag(self, size: int) -> float:
        """Return how many standard errors a size is behind the best, or 0 if it is the larger."""
        if size >= self.best:
            return 0.0
        gap, error = self.gap(size)
        # A total gain below one in log-likelihood is no evidence, however consistent it is across signals.
        return gap / max(error, 1 / len(self.held))


def has_spare_atoms(n_tried: int, n_chosen: int) -> bool:
    """Return whether the chosen number of atoms is clearly below the largest that was tried."""
    return n_chosen < n_tried - n_tried // 8


def choose_size(problem: Problem, em: EM) -> tuple[int, dict[str, np.ndarray]]:
    """Find the fewest atoms that predict held-out signals as well as any number tried.

    Returns that number, and the curve that `MSC.selection_` documents.
    """
    settings = problem.settings
    if len(problem.signals) < _MIN_SIGNALS:
        raise InputError(
            Message("`n_components='auto'` holds signals out, and needs {n} or more,", n=_MIN_SIGNALS),
            Message("not n_samples={n}. Give `n_components` as a number.", n=len(problem.signals)),
        )
    # Held-out signals helped to choose the kept components, so any of those would beat the discarded ones.
    problem = replace(problem, positions=replace(problem.positions, n_discarded=0))
    n_used = max(problem.sample_size_for(settings.max_components), _MIN_SIGNALS)
    held, train = map(problem.on, problem.split(_HELD_OUT_SHARE, n_used, em.rng))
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
    fit = _fit_with_ample_sparsity(train, size, em)
    curve.add(fit)
    count = size
    n_worse = 0
    while count > lowest and n_worse < (_MAX_WORSE_SIZES if has_spare_atoms(size, curve.choice) else 1):
        count = max(count - 1 - count // _ATOMS_PER_EXTRA_CUT, lowest)
        fit = _pruned(fit, count, em)
        curve.add(fit)
        if count < FEW_ATOMS and has_spare_atoms(size, curve.choice) and curve.lag(count) > _TIED_LAG:
            fresh = _new_start(train, count, fit.model.search.sparsity, em)
            if curve.add(fresh):
                fit = fresh
        n_worse = n_worse + 1 if curve.lag(count) >= _WORSE_LAG else 0


def _fit_with_ample_sparsity(problem: Problem, size: int, em: EM) -> Fit:
    """Fit `size` atoms with a d that few signals reach.

    With too low a d, extra atoms would seem to help by standing for mixtures of the true ones.
    """
    problem = problem.changed(n_components=size)
    lowest, highest = problem.sparsities[0], problem.sparsities[-1]
    fit = learn_roughly(problem, min(max(_FIRST_SPARSITY, lowest), highest), em)
    while fit.model.search.sparsity < highest and fit.model.search.size_probability[-1] > _MAX_SHARE_AT_LIMIT:
        sparsity = min(fit.model.search.sparsity + 2, highest)
        fit = em.run(with_sparsity(em.refit_priors(fit), sparsity), 2 * _REFIT_ITERATIONS)
    return fit


def _new_start(problem: Problem, size: int, sparsity: int, em: EM) -> Fit:
    """Fit `size` atoms from a new start, in case pruning has led to a poor optimum."""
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
    return em.run(relabelled(fit, model, kept), _REFIT_ITERATIONS)


def _losses(model: Model, signals: Block, workers: Workers) -> np.ndarray:
    """Compute, for each atom, the log-likelihood that its signals would lose if it were removed."""
    scorer = model.family.scorer(model.atoms, signals.x.dtype)
    n_atoms = len(model.atoms)

    def likelihood(quadratic: Quadratic, rows: np.ndarray, banned: int | None) -> np.ndarray:
        mean, variance = model.code_prior.mean.copy(), model.code_prior.variance.copy()
        if banned is not None:
            # Forcing an atom's coefficient to zero has the same effect as removing the atom.
            mean[banned] = 0
            variance[banned] *= 1e-12
        prior = replace(model.code_prior, mean=mean, variance=variance)
        own = {name: getattr(quadratic, name)[rows] for name in ("constant", "linear", "which")}
        some = Quadratic(gram=quadratic.gram, **own)
        none_held = np.full((len(rows), model.search.sparsity), -1)
        return model.search.propose(some, prior, none_held, _SCORE_WINDOW).weigh()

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
