"""Find nested regions at several numbers, and score each region by how stable it is under resampling."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.cluster import contingency_matrix

from mscapps.messages import progress_bar
from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.regions.mixture import (
    Division,
    Mixture,
    divide_spots,
    fit_mixture,
    n_used,
    one_hot,
    refined_log_odds,
    without_border_bands,
)
from mscapps.tissue.regions.neighbourhoods import Tissue, sample_indices
from mscapps.tissue.spots.neighbours import Spots

REPEATS = 5
# A region's support is its stability minus a threshold, the bar. The bar is interpolated between these
# numbers of spots. It is higher in a small tissue, whose resamples share so many spots that chance patterns
# recur. benchmarks/regions.py tries other values.
SIZES, BARS = (1000, 10_000), (0.7, 0.55)
# Which of several real regions a fit picks out is partly chance, so a repeat may have a few more regions.
_MAX_EXTRA_REGIONS = 2
# A repeat keeps two thirds of this many patches, and at most this many spots.
_N_PATCHES, _MAX_REFITTED_SPOTS = 40, 2000
# In a large tissue, the numbers of regions are tried on about this many spots, in patches of this size.
_MAX_TRIAL_SPOTS, _TRIAL_PATCH_SPOTS = 50_000, 900


class Level(NamedTuple):
    """A division into regions, with each region's `stability` and the total `support`.

    Stability is the mean Jaccard overlap of a region with its best match in each repeat. Support is the sum
    of the stabilities above the bar, minus one for each border band.
    """

    labels: np.ndarray
    stability: np.ndarray
    support: float


def stability_bar(n_spots: int) -> float:
    """Return the stability that a region must exceed to add to its level's support."""
    return round(float(np.interp(np.log(n_spots), np.log(SIZES), BARS)), 2)


def nested_levels(
    tissue: Tissue, composition: np.ndarray, spots: Spots, counts: list[int], seed: int, progress: bool
) -> tuple[dict[int, Level], int]:
    """Fit each of the increasing `counts`, keep the best supported, and merge or split it into the others.

    Return the levels and the count that was kept. A count is left out if the spots are too much alike for it.
    """
    repeats = [_resample(tissue, spots, np.random.default_rng([seed, 0, n])) for n in range(1, REPEATS + 1)]
    part = _trial_spots(spots)

    # Each count has its own random stream, so its regions do not depend on which other counts are tried.
    @cache
    def divide(count: int) -> Division:
        return divide_spots(tissue, composition, count, np.random.default_rng([seed, count]), part)

    @cache
    def refits(count: int) -> list[np.ndarray]:
        rng = np.random.default_rng([seed, count, 1])
        return [fit_mixture(some, count, rng, starts=3).log_odds(some).argmax(axis=1) for _, some in repeats]

    # For each count, these hold its own division, the repeats' divisions and its number of border bands.
    independent, repeated, n_bands = {}, {}, {}
    with progress_bar("Finding regions", "levels", progress, len(counts)) as bar:
        for count in counts:
            labels, real = without_border_bands(tissue, composition, count, divide)
            if labels.max() + 1 == count:
                independent[count] = labels
                n_bands[count] = count - int(real.sum())
                fits = [refits(len(real) + more) for more in range(_MAX_EXTRA_REGIONS + 1)]
                repeated[count] = [(kept, [fit[n] for fit in fits]) for n, (kept, _) in enumerate(repeats)]
            bar.update()
    if not independent:
        return {}, 0

    def scored(labels: np.ndarray) -> Level:
        count = labels.max() + 1
        # The repeats' borders are not refined, so they are compared with borders from the composition alone.
        plain = Mixture.of(composition, one_hot(labels, count)).log_odds(composition).argmax(axis=1)
        found = stability(plain, count, repeated[count])
        return Level(labels, found, float(np.sum(found - stability_bar(len(labels))) - n_bands[count]))

    anchor = max(independent, key=lambda count: scored(independent[count]).support)
    if part is not None:
        log_odds = refined_log_odds(tissue, composition, one_hot(independent[anchor], anchor))
        if n_used(log_odds) == anchor:
            independent[anchor] = log_odds.argmax(axis=1)
    nested = _nest(independent, anchor, composition)
    return {count: scored(labels) for count, labels in nested.items()}, anchor


def _nest(independent: dict[int, np.ndarray], anchor: int, composition: np.ndarray) -> dict[int, np.ndarray]:
    """Merge or split the `anchor` division, a level at a time, towards each count's `independent` one."""
    nested = {anchor: independent[anchor]}
    for side in outwards(list(independent), anchor):
        labels = independent[anchor]
        for count in side:
            while labels.max() + 1 > count:
                labels = _merge_two(labels, independent[count])
            while labels.max() + 1 < count:
                labels = _split_one(labels, independent[count], composition)
            nested[count] = labels
    return dict(sorted(nested.items()))


def outwards(counts: list[int], start: int) -> tuple[list[int], list[int]]:
    """Split increasing `counts` into those below `start` and those above it, each with the nearest first."""
    return [n for n in reversed(counts) if n < start], [n for n in counts if n > start]


def _trial_spots(spots: Spots) -> np.ndarray | None:
    """Choose patches all over a large tissue on which to try the counts, or return None for a small one.

    Only the division that is kept then has to be refined on every spot.
    """
    if (stride := len(spots) // _MAX_TRIAL_SPOTS) < 2:
        return None
    patch = Pools.of(spots, _TRIAL_PATCH_SPOTS).label
    return np.flatnonzero(np.random.default_rng(0).permutation(patch.max() + 1)[patch] % stride == 0)


def _resample(tissue: Tissue, spots: Spots, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Choose two thirds of the tissue, and compute its composition from newly clustered states.

    Whole patches are dropped, since neighbouring spots carry much the same information.
    """
    some = sample_indices(len(spots), rng, 3 * _MAX_REFITTED_SPOTS // 2)
    patch = Pools.of(spots.subset(some), max(len(some) // _N_PATCHES, 1)).label
    kept = some[rng.permutation(patch.max() + 1)[patch] % 3 < 2]
    return kept, tissue.composition(rng)[kept]


def stability(
    labels: np.ndarray, count: int, repeats: list[tuple[np.ndarray, list[np.ndarray]]]
) -> np.ndarray:
    """Compute each region's Jaccard overlap with its best match, averaged over the repeats.

    A repeat is some spots and several divisions of them. A region with none of those spots scores zero.
    """
    found = np.zeros(count)
    for kept, divisions in repeats:
        both = np.hstack([contingency_matrix(labels[kept], others) for others in divisions])
        either = both.sum(axis=1, keepdims=True) / len(divisions) + both.sum(axis=0) - both
        found[np.unique(labels[kept])] += (both / either).max(axis=1)
    return found / len(repeats)


def _merge_two(labels: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Join the two regions whose spots `target` most often puts together."""
    shares = contingency_matrix(labels, target) / np.bincount(labels)[:, None]
    together = shares @ shares.T
    np.fill_diagonal(together, -1)
    first, second = np.unravel_index(together.argmax(), together.shape)
    return np.unique(np.where(labels == second, first, labels), return_inverse=True)[1]


def _split_one(labels: np.ndarray, target: np.ndarray, composition: np.ndarray) -> np.ndarray:
    """Cut in two the region of which `target` separates the most pairs of spots."""
    both = contingency_matrix(labels, target)
    region = np.sort(both, axis=1)[:, -2:].prod(axis=1, dtype=float).argmax()
    inside = np.flatnonzero(labels == region)
    parts = [target[inside] == part for part in np.argsort(both[region], kind="stable")[-2:]]
    # The region's other spots go with the part that they resemble.
    nearest = cdist(composition[inside], [composition[inside[part]].mean(axis=0) for part in parts]).argmin(
        axis=1
    )
    labels = labels.copy()
    labels[inside[parts[0] | ((nearest == 0) & ~parts[1])]] = len(both)
    return labels
