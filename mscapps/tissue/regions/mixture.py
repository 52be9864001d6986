"""Find regions with a Gaussian mixture of neighbourhood compositions, and refine their borders.

The mixture's components share one covariance. Borders are refined with each spot's own expression and a Potts
prior. Averaging over neighbours turns a sharp border into a band of intermediate spots, which the mixture may
take for a region. Such border bands are detected and dissolved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from mscapps.tissue.regions.neighbourhoods import Tissue, k_means, sample_indices

# This share of the mean variance is added to every variance. benchmarks/regions.py chooses it by leaving
# tissues out.
RIDGE = 0.2
_MAX_ITERATIONS, _TOLERANCE = 40, 3e-4
# A spot gains these log odds for a region when all of its neighbours are in that region.
_POTTS_WEIGHT = 3.0
# Averaging counts each spot's reads many times, so the mixture is overconfident and is weighted down.
_COMPOSITION_WEIGHT = 0.2
_MEAN_FIELD_STEPS = 10
_MIN_LOG_ODDS = -60.0
# A component is a border band if less than this share of its spots stay in it on their own expression.
_MIN_RETAINED_SHARE = 0.3
_MAX_BORDER_BANDS = 6
_MIN_SPOTS_TO_JUDGE = 50
# With this many components or more, a sample would leave too few spots for each.
_MAX_COUNT_TO_SAMPLE = 1000


class Mixture(NamedTuple):
    """A Gaussian mixture with a shared covariance, whose log odds are therefore linear in the features.

    `objective` is the part of the mean log-likelihood that is the same for every component.
    """

    slopes: np.ndarray
    intercepts: np.ndarray
    objective: float

    @classmethod
    def of(cls, features: np.ndarray, membership: np.ndarray) -> "Mixture":
        """Run the M-step, for centred features and spots × components `membership`.

        With shares p_k, means m_k and pooled covariance S, the log odds of component k at x are

            x' S^-1 m_k - m_k' S^-1 m_k / 2 + log p_k.
        """
        n_spots, width = features.shape
        shares = membership.mean(axis=0) + 1e-12
        means = membership.T @ features / (n_spots * shares[:, None])
        moments = features.T @ features / n_spots
        moments += (RIDGE * np.trace(moments) / width + 1e-12) * np.eye(width)
        precision = np.linalg.inv(moments - (means.T * shares) @ means)
        slopes = precision @ means.T
        intercepts = np.log(shares) - 0.5 * np.sum(means.T * slopes, axis=0)
        return cls(slopes, intercepts, 0.5 * (np.linalg.slogdet(precision)[1] - np.sum(precision * moments)))

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """Return the spots × components log odds, up to a constant for each spot."""
        # This is transposed twice, since NumPy sums a few long columns faster than many short rows.
        return (self.slopes.T @ features.T + self.intercepts[:, None]).T


class _Run(NamedTuple):
    """The state of one run of EM."""

    n_regions: int
    likelihood: float
    model: Mixture


def fit_mixture(features: np.ndarray, count: int, rng: np.random.Generator, starts: int) -> Mixture:
    """Run EM from several k-means starts. Of the runs that keep the most regions, return the likeliest."""
    runs = [_run_em(features, count, rng) for _ in range(starts)]
    return max(runs, key=lambda run: (run.n_regions, run.likelihood)).model


def _run_em(features: np.ndarray, count: int, rng: np.random.Generator) -> _Run:
    """Iterate until a region would be lost, or the likelihood stops rising."""
    membership = one_hot(k_means(features, count, rng, max_iter=8).labels_, count)
    best = None
    for _ in range(_MAX_ITERATIONS):
        model = Mixture.of(features, membership)
        log_odds = model.log_odds(features)
        highest = log_odds.max(axis=1, keepdims=True)
        odds = np.exp(log_odds - highest)
        total = odds.sum(axis=1, keepdims=True)
        run = _Run(n_used(log_odds), model.objective + float(np.mean(highest + np.log(total))), model)
        if best and (run.n_regions < best.n_regions or run.likelihood < best.likelihood + _TOLERANCE):
            return best
        best = run
        membership = odds / total
    return run


class Division(NamedTuple):
    """Each spot's component, and for each component whether it is a `real` region or a border band."""

    labels: np.ndarray
    real: np.ndarray


def divide_spots(
    tissue: Tissue,
    composition: np.ndarray,
    count: int,
    rng: np.random.Generator,
    part: np.ndarray | None = None,
) -> Division:
    """Divide the spots among `count` components. Some stay empty only if the spots are too much alike.

    If a `part` of the spots is given, border bands are looked for there alone, and no border is refined.
    """
    sample = (
        composition[sample_indices(len(composition), rng)] if count < _MAX_COUNT_TO_SAMPLE else composition
    )
    log_odds = fit_mixture(sample, count, rng, starts=8).log_odds(composition)
    if part is None:
        return _refine_borders(tissue, log_odds)
    within = Tissue(tissue.own[part], tissue.graph[part][:, part], tissue.rounds)
    labels = log_odds.argmax(axis=1)
    real = _refine_borders(within, log_odds[part]).real
    # A component with few spots in the part is not a border band, since borders run all through the tissue.
    return Division(labels, real | (np.bincount(labels[part], minlength=count) < _MIN_SPOTS_TO_JUDGE))


def _refine_borders(tissue: Tissue, log_odds: np.ndarray) -> Division:
    """Refine the mixture's borders, unless that would lose a component, and mark the border bands."""
    count = log_odds.shape[1]
    sharper = potts_log_odds(tissue, _COMPOSITION_WEIGHT * log_odds, softmax(log_odds, axis=1))
    labels = (sharper if n_used(sharper) == count else log_odds).argmax(axis=1)
    # The spots of a border band leave it when only their own expression and their neighbours count.
    unaided = potts_log_odds(tissue, 0.0, one_hot(labels, count), potts_weight=2 * _POTTS_WEIGHT).argmax(
        axis=1
    )
    sizes = np.bincount(labels, minlength=count)
    return Division(labels, np.bincount(labels, unaided == labels, count) > _MIN_RETAINED_SHARE * sizes)


def without_border_bands(
    tissue: Tissue, composition: np.ndarray, count: int, divide: Callable[[int], Division]
) -> Division:
    """Add components until `count` of them are real, and dissolve the border bands among them.

    If that fails, return the plain division into `count`. The regions are numbered without gaps, while `real`
    still refers to the components that were fitted.
    """
    for size in range(count, min(count + _MAX_BORDER_BANDS, len(composition)) + 1):
        labels, real = divide(size)
        if real.sum() > count or (size == count and real.all()):
            break
        if real.sum() == count:
            membership = one_hot(labels, size)[:, real]
            log_odds = refined_log_odds(tissue, composition, membership)
            if n_used(log_odds) == count:
                return Division(log_odds.argmax(axis=1), real)
    labels, real = divide(count)
    return Division(np.unique(labels, return_inverse=True)[1], real)


def refined_log_odds(tissue: Tissue, composition: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """Refit the mixture to these regions, and return the log odds with refined borders.

    A spot that is in no region first joins the one with the nearest mean expression.
    """
    if len(unassigned := np.flatnonzero(~membership.any(axis=1))):
        means = membership.T @ tissue.own / membership.sum(axis=0)[:, None]
        membership[unassigned, cdist(tissue.own[unassigned], means).argmin(axis=1)] = 1
    return potts_log_odds(
        tissue, _COMPOSITION_WEIGHT * Mixture.of(composition, membership).log_odds(composition), membership
    )


def potts_log_odds(
    tissue: Tissue,
    evidence: np.ndarray | float,
    membership: np.ndarray,
    known: np.ndarray | None = None,
    potts_weight: float = _POTTS_WEIGHT,
) -> np.ndarray:
    """Add to the `evidence` the log odds of each spot's own expression and of a Potts prior.

    The prior rewards agreement with neighbours, and is approximated by mean-field iteration. Spots that are
    marked as `known` keep their `membership` throughout.
    """
    graph = tissue.graph
    evidence = evidence + Mixture.of(tissue.own, membership).log_odds(tissue.own)
    pull = (potts_weight * graph.shape[0] / max(graph.nnz, 1) * graph).astype(np.float32)
    # The neighbours' term is bounded, so one shift keeps the odds of every step within single precision.
    shifted = np.maximum(evidence - evidence.max(axis=1, keepdims=True), _MIN_LOG_ODDS)
    shifted = shifted.astype(np.float32, order="C")
    membership = membership.astype(np.float32, order="C")
    # Multiplying by ones adds up short rows faster than `sum` does.
    ones = np.ones((shifted.shape[1], 1), np.float32)
    # Updates go only halfway, since with full steps neighbours would swap regions for ever.
    step = np.float32(0.5) if known is None else np.where(known, 0, 0.5).astype(np.float32)[:, None]
    for _ in range(_MEAN_FIELD_STEPS - 1):
        odds = pull @ membership
        odds += shifted
        np.exp(np.minimum(odds, -_MIN_LOG_ODDS, out=odds), out=odds)
        odds *= step / (odds @ ones)
        membership *= 1 - step
        membership += odds
    return evidence + pull @ membership


def one_hot(labels: np.ndarray, count: int) -> np.ndarray:
    """Return the spots × `count` indicator matrix of the labels."""
    return np.eye(count)[labels]


def n_used(log_odds: np.ndarray) -> int:
    """Count the components that are the most probable one for at least one spot."""
    return int(np.count_nonzero(np.bincount(log_odds.argmax(axis=1))))
