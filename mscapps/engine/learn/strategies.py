"""Three ways to find d, the most atoms that one signal may use. All judge d by the same `Criterion`.

`Climb` is the most thorough. `Narrow` and `SeparateFits` are several times quicker, and do as well where
thousands of signals put the first atoms near a good optimum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mscapps.engine.em import EM, with_sparsity
from mscapps.engine.learn.criterion import Criterion, Score
from mscapps.engine.learn.moves import improve
from mscapps.engine.learn.start import broad_code_prior
from mscapps.engine.model import Fit, Model
from mscapps.engine.problem import Problem

# These limit the iterations at a d that is only passed through, and at one that is a candidate.
_PASSING_ITERATIONS, _CANDIDATE_ITERATIONS = 3, 6
# Fewer are needed on a sample, since that has so many signals that each iteration gains more.
_SAMPLE_PASSING_ITERATIONS, _SAMPLE_CANDIDATE_ITERATIONS = 2, 4
# With fewer atoms than this, a mixture of atoms can easily pass for one. Only `Climb` separates them.
FEW_ATOMS = 8
# A higher d gets moves only if, without them, it already gains this share of its extra penalty.
_MIN_GAIN_PER_PENALTY = 0.5
# It always gets them if a signal may use over this share of the atoms, since only a move then unmixes them.
_SHARE_OF_ATOMS_NEEDING_MOVES = 0.4


@dataclass(frozen=True)
class Result:
    """A fit at the chosen d.

    `bic` holds the criterion at d = 1, 2, ..., and is infinite where d was not tried. Except after a climb,
    those values come from rough fits. `final_bic` is that of this fit, by which starts are compared.
    """

    fit: Fit
    bic: np.ndarray
    final_bic: float


class Strategy(ABC):
    """A way from first guesses of the atoms to a fit at the best d."""

    def suited_to(self, problem: Problem) -> "Strategy":
        """Return this strategy, or another one if this one does not suit the problem."""
        return self

    def n_learned_from(self, problem: Problem) -> int:
        """Return the most signals on which the atoms converge, before a last run on all of them."""
        return problem.sample_size

    @abstractmethod
    def run(self, start: Fit, criterion: Criterion, problem: Problem, em: EM) -> Result:
        """Choose d, and fit the signals of `start`."""


@dataclass(frozen=True)
class Climb(Strategy):
    """Raise d by one at a time, as the paper's Algorithm 1 does, with moves at each d, until BIC rises."""

    def run(self, start: Fit, criterion: Criterion, problem: Problem, em: EM) -> Result:
        first = em.refit_priors(em.run(criterion.on_sample(start), 1))
        n_passing, n_candidate = _iteration_limits(first, problem)
        is_sample = len(first.signals) < len(problem.signals)
        fit = first
        for sparsity in range(1, problem.sparsities[0]):
            fit = em.run(with_sparsity(fit, sparsity), n_passing, anneal=True)

        def fit_at(sparsity: int, below: Fit, score_below: Score | None) -> Fit:
            fit = em.run(with_sparsity(below, sparsity), n_candidate, anneal=True)
            if sparsity > 1:
                fit = _or_fresh_start(fit, first.model, n_candidate, em)
            if score_below is None or _deserves_moves(fit, score_below, criterion):
                fit = improve(fit, problem.settings.max_iter, em, is_sample)
            return fit

        return _raise_until_worse(fit_at, fit, criterion, problem.sparsities)


@dataclass(frozen=True)
class Narrow(Strategy):
    """Fit once at a high d, compute the BIC of every lower d from that fit, and continue at the best.

    A problem with fewer than `FEW_ATOMS` atoms gets `Climb` instead.
    """

    first_sparsity: int = 5

    def suited_to(self, problem: Problem) -> Strategy:
        return Climb() if problem.settings.n_components < FEW_ATOMS else self

    def run(self, start: Fit, criterion: Criterion, problem: Problem, em: EM) -> Result:
        lowest, highest = problem.sparsities[0], problem.sparsities[-1]
        fit = warmed_up(start, min(max(self.first_sparsity, lowest + 1), highest), (2, 3), em)
        if lowest == highest:
            return _converged(fit, None, criterion, problem, em)
        while True:
            fit = em.run(fit, 1)
            bic = criterion.at_each_sparsity(criterion.on_sample(fit))
            bic[: lowest - 1] = np.inf
            best = int(bic.argmin()) + 1
            if best < len(bic) or best == highest:
                return _converged(with_sparsity(em.refit_priors(fit), best), bic, criterion, problem, em)
            # The best d is the highest that this fit allows, so the limit is raised.
            fit = em.refit_priors(em.run(with_sparsity(fit, min(best + 2, highest)), 2))


@dataclass(frozen=True)
class SeparateFits(Strategy):
    """Give each d a rough fit of its own from the first atoms, then fit the best d on `n_signals` signals."""

    n_signals: int | None = None

    def n_learned_from(self, problem: Problem) -> int:
        return self.n_signals or problem.sample_size

    def run(self, start: Fit, criterion: Criterion, problem: Problem, em: EM) -> Result:
        best, bic = problem.sparsities[0], None
        if len(problem.sparsities) > 1:
            compared = criterion.on_sample(start)
            n_iterations = _iteration_limits(compared, problem)[0]

            def fit_at(sparsity: int, below: Fit, score_below: Score | None) -> Fit:
                return em.run(warmed_up(compared, sparsity, (2,), em), n_iterations)

            bic = _raise_until_worse(fit_at, compared, criterion, problem.sparsities).bic
            best = int(bic.argmin()) + 1
        return _converged(warmed_up(start, best, (2,), em), bic, criterion, problem, em)


def warmed_up(start: Fit, sparsity: int, rounds: tuple[int, ...], em: EM) -> Fit:
    """Go straight to this d, and refit the priors after each of the `rounds`, given in iterations."""
    fit = with_sparsity(start, sparsity)
    for n_iterations in rounds:
        fit = em.refit_priors(em.run(fit, n_iterations))
    return fit


def _converged(fit: Fit, bic: np.ndarray | None, criterion: Criterion, problem: Problem, em: EM) -> Result:
    """Run EM to convergence at the chosen d. `bic` is None if only one d was allowed."""
    fit = em.run(fit, problem.settings.max_iter)
    if bic is not None and problem.settings.n_init == 1:
        # There is no other start to compare with.
        return Result(fit, bic, np.inf)
    final = criterion.score(criterion.on_sample(fit)).bic
    if bic is None:
        bic = np.append(np.full(problem.sparsities[0] - 1, np.inf), final)
    return Result(fit, bic, final)


def _raise_until_worse(
    fit_at: Callable[[int, Fit, Score | None], Fit], start: Fit, criterion: Criterion, sparsities: range
) -> Result:
    """Try each d until the criterion stops falling. `fit_at` is given d, the fit below it and its score."""
    best, best_score = start, None
    bic = [np.inf] * (sparsities[0] - 1)
    for sparsity in sparsities:
        fit = fit_at(sparsity, best, best_score)
        score = criterion.score(fit)
        if best_score is None:
            bic.append(score.bic)
        else:
            # A gain that comes only from better atoms, and not from larger supports, does not count for this
            # d.
            bic.append(max(score.bic, bic[-1] - 2 * score.surplus))
            if bic[-1] >= bic[-2]:
                break
        best, best_score = fit, score
    return Result(best, np.array(bic), min(bic))


def _iteration_limits(fit: Fit, problem: Problem) -> tuple[int, int]:
    """Return the most iterations at a d that is passed through, and at a candidate."""
    passing, candidate = _PASSING_ITERATIONS, _CANDIDATE_ITERATIONS
    if len(fit.signals) < len(problem.signals):
        passing, candidate = _SAMPLE_PASSING_ITERATIONS, _SAMPLE_CANDIDATE_ITERATIONS
    return min(passing, problem.settings.max_iter), min(candidate, problem.settings.max_iter)


def _deserves_moves(rough: Fit, below: Score, criterion: Criterion) -> bool:
    """Return whether a d is promising enough to spend moves on, given the score of the d below it."""
    if rough.model.search.sparsity > _SHARE_OF_ATOMS_NEEDING_MOVES * len(rough.model.atoms):
        return True
    score = criterion.score(rough)
    gain, penalty = score.log_likelihood - below.log_likelihood, score.penalty - below.penalty
    return score.surplus > 0 and gain > _MIN_GAIN_PER_PENALTY * penalty


def _or_fresh_start(fit: Fit, start: Model, n_iterations: int, em: EM) -> Fit:
    """Return the better of a fit and a new run from the first atoms, since a low d mixes atoms."""
    signals = fit.signals.copy_state()
    signals.state["support"][:], signals.state["code"][:] = -1, 0
    model = replace(start, family=fit.model.family, search=fit.model.search)
    model = replace(model, code_prior=broad_code_prior(model, signals))
    fresh = em.run(Fit(model, signals), n_iterations, to_beat=fit.objective[-1])
    return max(fit, fresh, key=lambda each: each.objective[-1])
