"""Describe each spot by the composition of its neighbourhood, at a scale that is estimated from the data.

Spots are softly clustered into expression states, and the states' shares are averaged over neighbours.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from mscapps.tissue.spots.neighbours import average_neighbours, averaging_matrix, morans_i

# This is the number of expression states.
STATES = 24
# A spot weighs as much as this many neighbours. Otherwise even one round would blur the thinnest layers.
_OWN_WEIGHT = 3.0
_N_SIGNAL_COMPONENTS, _N_COMPOSITION_COMPONENTS = 20, 12
_N_FOLDS = 5
# With this many spots, one fold is as informative as all of them.
_MIN_SPOTS_FOR_ONE_FOLD = 20_000
_MAX_ROUNDS = 64
_MAX_SAMPLED_SPOTS = 5000


@dataclass(frozen=True)
class Tissue:
    """Each spot's `own` expression and neighbours, and the `rounds` of averaging for a neighbourhood."""

    own: np.ndarray
    graph: sparse.csr_array
    rounds: int

    @classmethod
    def of(cls, scores: np.ndarray, graph: sparse.csr_array) -> "Tissue":
        """Weight the principal component `scores`, and estimate the number of rounds from them."""
        own = _signal_weighted(scores)
        # Components without a spatial pattern would favour endless averaging, so they do not count here.
        moran = morans_i(graph, own)
        return cls(own, graph, best_rounds(own * np.sqrt(np.maximum(moran, 0)), graph)[0])

    def subset(self, spots: np.ndarray) -> "Tissue":
        return Tissue(self.own[spots], self.graph[spots][:, spots], self.rounds)

    def states(self, rng: np.random.Generator) -> np.ndarray:
        """Cluster the spots into expression states, and return each spot's shares of them."""
        states = k_means(self.own[sample_indices(len(self.own), rng)], STATES, rng)
        centres = states.cluster_centers_
        # The states are soft, since spots lie along gradients more often than in clusters.
        width = 2 * states.inertia_ / (len(states.labels_) * centres.shape[1]) + 1e-9
        log_odds = (centres / width) @ self.own.T - 0.5 * np.sum(centres**2, axis=1, keepdims=True) / width
        return softmax(log_odds.astype(np.float32), axis=0).T.copy()

    def around(self, values: np.ndarray) -> np.ndarray:
        """Average values over each spot's neighbourhood."""
        return average_neighbours(self.graph, values, self.rounds, _OWN_WEIGHT)

    def composition(self, rng: np.random.Generator) -> np.ndarray:
        """Compute the leading components of the square roots of the states' shares around each spot.

        Square roots make Euclidean distances into Hellinger distances.
        """
        roots = np.sqrt(self.around(self.states(rng)), dtype=np.float64)
        return unit_total_variance(principal_scores(roots, _N_COMPOSITION_COMPONENTS))


def spatial_components(features: np.ndarray, graph: sparse.csr_array) -> np.ndarray:
    """Rotate to the directions in which spots covary most with their neighbours, and standardise them.

    This is MULTISPATI (Dray et al. 2008). Noise does not enter that covariance, as it does a variance.
    """
    centred = features - features.mean(axis=0)
    covariance = centred.T @ (graph @ centred / np.maximum(graph.sum(axis=1), 1)[:, None])
    rotated = centred @ np.linalg.eigh(covariance + covariance.T)[1][:, ::-1]
    return rotated / (rotated.std(axis=0) + 1e-12)


def best_rounds(values: np.ndarray, graph: sparse.csr_array) -> tuple[int, float]:
    """Find the rounds of averaging that best predict hidden spots, and the share of variance predicted."""
    fold = np.random.default_rng(0).permutation(len(values)) % _N_FOLDS
    n_folds = _N_FOLDS if len(values) < _MIN_SPOTS_FOR_ONE_FOLD else 1
    hidden = [fold == number for number in range(n_folds)]
    # Averaging the column of ones gives the total weight of the spots that are not hidden.
    with_ones = np.column_stack([values, np.ones(len(values))]).astype(np.float32)
    seen = [np.where(mask[:, None], 0, with_ones) for mask in hidden]
    step = averaging_matrix(graph).astype(np.float32)

    def error(sums: np.ndarray, mask: np.ndarray) -> float:
        predicted = sums[mask, :-1] / (sums[mask, -1:] + 1e-12)
        return np.sum((predicted - values[mask]) ** 2)

    errors: list[float] = []
    for _ in range(_MAX_ROUNDS):
        seen = [step @ sums for sums in seen]
        errors.append(sum(map(error, seen, hidden)))
        if len(errors) > 1 and errors[-1] >= errors[-2]:
            break
    total = sum(np.sum(values[mask] ** 2) for mask in hidden)
    return int(np.argmin(errors)) + 1, float(1 - min(errors) / total) if total else 0.0


def sample_indices(n_spots: int, rng: np.random.Generator, at_most: int = _MAX_SAMPLED_SPOTS) -> np.ndarray:
    """Draw up to `at_most` indices without replacement, in increasing order."""
    return np.sort(rng.permutation(n_spots)[:at_most])


def k_means(points: np.ndarray, count: int, rng: np.random.Generator, max_iter: int = 20) -> KMeans:
    """Fit k-means from a single start, with no more clusters than points."""
    model = KMeans(min(count, len(points)), n_init=1, max_iter=max_iter, random_state=rng.integers(2**31))
    # Equal points leave clusters empty, which callers allow for.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(points)


def unit_total_variance(values: np.ndarray) -> np.ndarray:
    """Centre the columns, and scale them together so that their variances add up to 1."""
    centred = values - values.mean(axis=0)
    return centred / (np.sqrt(centred.var(axis=0).sum()) + 1e-12)


def principal_scores(values: np.ndarray, most: int | None = None) -> np.ndarray:
    """Return the scores on up to `most` principal components, the largest first."""
    centred = values - values.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :most].copy()


def _signal_weighted(scores: np.ndarray) -> np.ndarray:
    """Whiten the components halfway, and weight each by the share of its variance that is signal."""
    rotated = principal_scores(scores)
    variance = rotated.var(axis=0) + 1e-12
    # The components that are dropped show how much of the others is noise.
    noise = variance.min() if len(variance) > _N_SIGNAL_COMPONENTS else 0.0
    return unit_total_variance(
        (rotated * np.sqrt(1 - noise / variance) / variance**0.25)[:, :_N_SIGNAL_COMPONENTS]
    )
