"""A Gaussian mixture whose components share one covariance, and a Potts prior that refines its borders."""

from typing import NamedTuple

import numpy as np

from mscapps.tissue.regions.neighbourhoods import Tissue, k_means

# This share of the mean variance is added to every variance.
RIDGE = 0.2
_MAX_ITERATIONS, _TOLERANCE = 25, 3e-4
# A spot gains these log odds for a region when all of its neighbours are in that region.
_POTTS_WEIGHT = 3.0
_MEAN_FIELD_STEPS = 10
_MIN_LOG_ODDS = -60.0


class Mixture(NamedTuple):
    """A Gaussian mixture with a shared covariance, whose log odds are therefore linear in the features.

    `objective` is the part of the mean log-likelihood that is the same for every component.
    """

    slopes: np.ndarray
    intercepts: np.ndarray
    objective: float

    @classmethod
    def of(cls, features: np.ndarray, membership: np.ndarray, ridge: float = RIDGE) -> "Mixture":
        """Run the M-step, for centred features and spots × components `membership`.

        With shares p_k, means m_k and pooled covariance S, the log odds of component k at x are

            x' S^-1 m_k - m_k' S^-1 m_k / 2 + log p_k.
        """
        n_spots, width = features.shape
        shares = membership.mean(axis=0) + 1e-12
        means = membership.T @ features / (n_spots * shares[:, None])
        moments = features.T @ features / n_spots
        moments += (ridge * np.trace(moments) / width + 1e-12) * np.eye(width)
        precision = np.linalg.inv(moments - (means.T * shares) @ means)
        slopes = precision @ means.T
        intercepts = np.log(shares) - 0.5 * np.sum(means.T * slopes, axis=0)
        return cls(slopes, intercepts, 0.5 * (np.linalg.slogdet(precision)[1] - np.sum(precision * moments)))

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """Return the spots × components log odds, up to a constant for each spot."""
        # This is transposed twice, since NumPy sums a few long columns faster than many short rows.
        return (self.slopes.T @ features.T + self.intercepts[:, None]).T


def fit_mixture(features: np.ndarray, count: int, ridge: float, rng: np.random.Generator) -> Mixture:
    """Fit a mixture of up to `count` components, starting from k-means."""
    labels = k_means(features, count, rng, max_iter=8).labels_
    return run_em(features, one_hot(labels, labels.max() + 1), _MAX_ITERATIONS, ridge)


def run_em(features: np.ndarray, membership: np.ndarray, max_iter: int, ridge: float = RIDGE) -> Mixture:
    """Run EM from a first `membership`, until the likelihood settles."""
    before = -np.inf
    for _ in range(max_iter):
        model = Mixture.of(features, membership, ridge)
        log_odds = model.log_odds(features)
        highest = log_odds.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(log_odds - highest, _MIN_LOG_ODDS))
        total = odds.sum(axis=1, keepdims=True)
        likelihood = model.objective + float(np.mean(highest + np.log(total)))
        if abs(likelihood - before) < _TOLERANCE:
            break
        membership, before = odds / total, likelihood
    return model


def potts_log_odds(
    tissue: Tissue,
    evidence: np.ndarray | float,
    membership: np.ndarray,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """Add to the `evidence` the log odds of each spot's own expression and of a Potts prior.

    The prior rewards agreement with neighbours, and is approximated by mean-field iteration. Spots that are
    marked as `known` keep their `membership` throughout.
    """
    graph = tissue.graph
    evidence = evidence + Mixture.of(tissue.own, membership).log_odds(tissue.own)
    pull = (_POTTS_WEIGHT * graph.shape[0] / max(graph.nnz, 1) * graph).astype(np.float32)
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
