"""Regions at several numbers: nested, and each judged by how well it is found again."""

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
    divided,
    fit_mixture,
    n_used,
    one_hot,
    resettled,
    without_blurs,
)
from mscapps.tissue.regions.neighbourhoods import Tissue, sampled
from mscapps.tissue.spots.neighbours import Spots

REPEATS = 5
# A region is supported in so far as its stability exceeds a bar, which falls between these sizes of tissue:
# parts of a small one share so many spots that chance patterns recur. benchmarks/regions.py tries others.
SIZES, BARS = (1000, 10_000), (0.7, 0.55)
# Which of several real regions a fit picks out is partly chance, so a repeat may have a few more.
_LEEWAY = 2
# A repeat keeps two thirds of so many patches, and at most so many spots.
_PATCHES, _MOST_REFITTED = 40, 2000
# In a large tissue the numbers of regions are tried on about so many spots, in patches of this size.
_MOST_TRIED, _TRIED_PATCH = 50_000, 900


class Level(NamedTuple):
    """Each spot's region, and each region's mean Jaccard overlap with its best match in the repeats."""

    labels: np.ndarray
    stability: np.ndarray
    support: float


def stability_bar(n_spots: int) -> float:
    return round(float(np.interp(np.log(n_spots), np.log(SIZES), BARS)), 2)


def nested_levels(
    tissue: Tissue, mixes: np.ndarray, spots: Spots, counts: list[int], seed: int, progress: bool
) -> tuple[dict[int, Level], int]:
    """Fit each of the rising `counts`, keep the best supported, and merge and split it into the others.

    Returns the levels, and the count that was kept. One for which the spots are too much alike is left out.
    """
    repeats = [_perturbed(tissue, spots, np.random.default_rng([seed, 0, n])) for n in range(1, REPEATS + 1)]
    part = _tried_part(spots)

    # A stream for each count, so that its regions do not depend on which others are asked for.
    @cache
    def divide(count: int) -> Division:
        return divided(tissue, mixes, count, np.random.default_rng([seed, count]), part)

    @cache
    def refits(count: int) -> list[np.ndarray]:
        rng = np.random.default_rng([seed, count, 1])
        return [fit_mixture(some, count, rng, starts=3).log_odds(some).argmax(axis=1) for _, some in repeats]

    # For each count: its own division, the repeats' divisions, and how many of its regions are only blurs.
    free, again, n_blurs = {}, {}, {}
    with progress_bar("Finding regions", "levels", progress, len(counts)) as bar:
        for count in counts:
            labels, real = without_blurs(tissue, mixes, count, divide)
            if labels.max() + 1 == count:
                free[count] = labels
                n_blurs[count] = count - int(real.sum())
                fits = [refits(len(real) + more) for more in range(_LEEWAY + 1)]
                again[count] = [(kept, [fit[n] for fit in fits]) for n, (kept, _) in enumerate(repeats)]
            bar.update()
    if not free:
        return {}, 0

    def judged(labels: np.ndarray) -> Level:
        count = labels.max() + 1
        # The repeats' borders are not settled, so they are compared with these as the mixes alone draw them.
        plain = Mixture.of(mixes, one_hot(labels, count)).log_odds(mixes).argmax(axis=1)
        found = stability(plain, count, again[count])
        return Level(labels, found, float(np.sum(found - stability_bar(len(labels))) - n_blurs[count]))

    anchor = max(free, key=lambda count: judged(free[count]).support)
    if part is not None:
        log_odds = resettled(tissue, mixes, one_hot(free[anchor], anchor))
        if n_used(log_odds) == anchor:
            free[anchor] = log_odds.argmax(axis=1)
    return {count: judged(labels) for count, labels in _nested(free, anchor, mixes).items()}, anchor


def _nested(free: dict[int, np.ndarray], anchor: int, mixes: np.ndarray) -> dict[int, np.ndarray]:
    """Merge or split the `anchor` division, a level at a time, towards the `free` one of each count."""
    nested = {anchor: free[anchor]}
    for side in outwards(list(free), anchor):
        labels = free[anchor]
        for count in side:
            while labels.max() + 1 > count:
                labels = _merged(labels, free[count])
            while labels.max() + 1 < count:
                labels = _split(labels, free[count], mixes)
            nested[count] = labels
    return dict(sorted(nested.items()))


def outwards(counts: list[int], start: int) -> tuple[list[int], list[int]]:
    """Of rising `counts`, those below `start` and those above it, each from the nearest."""
    return [n for n in reversed(counts) if n < start], [n for n in counts if n > start]


def _tried_part(spots: Spots) -> np.ndarray | None:
    """Patches all over a large tissue, so that only the division that is kept is settled everywhere."""
    if (stride := len(spots) // _MOST_TRIED) < 2:
        return None
    patch = Pools.of(spots, _TRIED_PATCH).label
    return np.flatnonzero(np.random.default_rng(0).permutation(patch.max() + 1)[patch] % stride == 0)


def _perturbed(tissue: Tissue, spots: Spots, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two thirds of the tissue, with new states. Whole patches go, since neighbours repeat each other."""
    some = sampled(len(spots), rng, 3 * _MOST_REFITTED // 2)
    patch = Pools.of(spots.subset(some), max(len(some) // _PATCHES, 1)).label
    kept = some[rng.permutation(patch.max() + 1)[patch] % 3 < 2]
    return kept, tissue.mixes(rng)[kept]


def stability(
    labels: np.ndarray, count: int, repeats: list[tuple[np.ndarray, list[np.ndarray]]]
) -> np.ndarray:
    """Each repeat gives some spots and ways to divide them. A region with none of those spots scores zero."""
    found = np.zeros(count)
    for kept, divisions in repeats:
        both = np.hstack([contingency_matrix(labels[kept], others) for others in divisions])
        either = both.sum(axis=1, keepdims=True) / len(divisions) + both.sum(axis=0) - both
        found[np.unique(labels[kept])] += (both / either).max(axis=1)
    return found / len(repeats)


def _merged(labels: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Join the two regions whose spots `target` most often puts together."""
    shares = contingency_matrix(labels, target) / np.bincount(labels)[:, None]
    together = shares @ shares.T
    np.fill_diagonal(together, -1)
    first, second = np.unravel_index(together.argmax(), together.shape)
    return np.unique(np.where(labels == second, first, labels), return_inverse=True)[1]


def _split(labels: np.ndarray, target: np.ndarray, mixes: np.ndarray) -> np.ndarray:
    """Cut in two the region of which `target` separates the most pairs of spots."""
    both = contingency_matrix(labels, target)
    region = np.sort(both, axis=1)[:, -2:].prod(axis=1, dtype=float).argmax()
    inside = np.flatnonzero(labels == region)
    parts = [target[inside] == part for part in np.argsort(both[region], kind="stable")[-2:]]
    # The region's other spots go with the part that they resemble.
    nearest = cdist(mixes[inside], [mixes[inside[part]].mean(axis=0) for part in parts]).argmin(axis=1)
    labels = labels.copy()
    labels[inside[parts[0] | ((nearest == 0) & ~parts[1])]] = len(both)
    return labels
