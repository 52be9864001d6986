"""Describe each spot by the mix of expression states around it, at a scale that the data set."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from mscapps.tissue.spots.neighbours import average_neighbours, averaging, morans_i

# benchmarks/regions.py chooses this by leaving tissues out.
STATES = 24
# A spot counts as this many of its neighbours, or even one round would blur the thinnest layers.
_OWN_WEIGHT = 3.0
_SIGNAL_COMPONENTS, _MIX_COMPONENTS = 20, 12
_FOLDS = 5
# From this many spots, one fold tells as much as all.
_MANY_SPOTS = 20_000
_MOST_ROUNDS = 64
_MOST_SAMPLED = 5000


@dataclass(frozen=True)
class Tissue:
    """Each spot's `own` expression and neighbours, and the `rounds` of averaging for its surroundings."""

    own: np.ndarray
    graph: sparse.csr_array
    rounds: int

    @classmethod
    def of(cls, scores: np.ndarray, graph: sparse.csr_array) -> "Tissue":
        own = _weighted(scores)
        # Components without a spatial pattern are best averaged away, so they get no say in the scale.
        moran = morans_i(graph, own)
        return cls(own, graph, best_reach(own * np.sqrt(np.maximum(moran, 0)), graph)[0])

    @cached_property
    def patterned(self) -> bool:
        """Whether neighbours predict a hidden spot any better than the tissue's mean does."""
        return best_reach(self.own, self.graph)[1] > 0

    def mixes(self, rng: np.random.Generator) -> np.ndarray:
        """The leading components of the states' shares around each spot, on the Hellinger scale."""
        states = k_means(self.own[sampled(len(self.own), rng)], STATES, rng)
        centres = states.cluster_centers_
        # Soft states, since spots lie along gradients more often than in clumps.
        width = 2 * states.inertia_ / (len(states.labels_) * centres.shape[1]) + 1e-9
        log_odds = (centres / width) @ self.own.T - 0.5 * np.sum(centres**2, axis=1, keepdims=True) / width
        shares = softmax(log_odds.astype(np.float32), axis=0).T.copy()
        around = average_neighbours(self.graph, shares, self.rounds, _OWN_WEIGHT)
        return unit_spread(_rotated(np.sqrt(around, dtype=np.float64), _MIX_COMPONENTS))


def best_reach(values: np.ndarray, graph: sparse.csr_array) -> tuple[int, float]:
    """The rounds of averaging that best predict hidden spots, and the share of variance that they predict."""
    fold = np.random.default_rng(0).permutation(len(values)) % _FOLDS
    hidden = [fold == number for number in range(_FOLDS if len(values) < _MANY_SPOTS else 1)]
    # The last column averages to the weight of the spots that are seen.
    with_ones = np.column_stack([values, np.ones(len(values))]).astype(np.float32)
    seen = [np.where(mask[:, None], 0, with_ones) for mask in hidden]
    step = averaging(graph).astype(np.float32)

    def error(sums: np.ndarray, mask: np.ndarray) -> float:
        predicted = sums[mask, :-1] / (sums[mask, -1:] + 1e-12)
        return np.sum((predicted - values[mask]) ** 2)

    errors: list[float] = []
    for _ in range(_MOST_ROUNDS):
        seen = [step @ sums for sums in seen]
        errors.append(sum(map(error, seen, hidden)))
        if len(errors) > 1 and errors[-1] >= errors[-2]:
            break
    total = sum(np.sum(values[mask] ** 2) for mask in hidden)
    return int(np.argmin(errors)) + 1, float(1 - min(errors) / total) if total else 0.0


def sampled(n_spots: int, rng: np.random.Generator, at_most: int = _MOST_SAMPLED) -> np.ndarray:
    return np.sort(rng.permutation(n_spots)[:at_most])


def k_means(points: np.ndarray, count: int, rng: np.random.Generator, max_iter: int = 20) -> KMeans:
    model = KMeans(min(count, len(points)), n_init=1, max_iter=max_iter, random_state=rng.integers(2**31))
    # Equal points leave clusters empty, which callers allow for.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(points)


def unit_spread(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / (np.sqrt(centred.var(axis=0).sum()) + 1e-12)


def _rotated(values: np.ndarray, most: int | None = None) -> np.ndarray:
    """Principal components, the largest first."""
    centred = values - values.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :most].copy()


def _weighted(scores: np.ndarray) -> np.ndarray:
    """Components halfway to equal variance, each weighted by its share of signal."""
    rotated = _rotated(scores)
    variance = rotated.var(axis=0) + 1e-12
    # The components that are dropped show how much of the others is noise.
    noise = variance.min() if len(variance) > _SIGNAL_COMPONENTS else 0.0
    return unit_spread((rotated * np.sqrt(1 - noise / variance) / variance**0.25)[:, :_SIGNAL_COMPONENTS])
