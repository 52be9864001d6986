"""Choose patches of a large section, so that programmes are learned at full resolution from a part of it."""

import numpy as np
from scipy.spatial import KDTree

from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.spots.neighbours import Spots

# A patch of this size is wide enough to show how similar neighbours are.
_SPOTS_PER_PATCH = 100


def spots_in_patches(spots: Spots, expression: np.ndarray, n_wanted: int) -> np.ndarray:
    """Choose patches that hold about `n_wanted` spots, and return the positions of those spots.

    Two thirds of the patches are spread evenly. Each further patch is the one whose mean `expression` is
    farthest from those chosen so far, so that a small focus is not missed.
    """
    patches = Pools.of(spots, _SPOTS_PER_PATCH)
    means = patches.mean(expression)
    count = min(max(round(n_wanted / _SPOTS_PER_PATCH), 1), len(means))
    n_even = count - count // 3
    chosen = list((2 * np.arange(n_even) + 1) * len(means) // (2 * n_even))
    distance = KDTree(means[chosen]).query(means)[0]
    while len(chosen) < count:
        chosen.append(np.argmax(distance))
        distance = np.minimum(distance, np.linalg.norm(means - means[chosen[-1]], axis=1))
    return np.flatnonzero(np.isin(patches.label, chosen))
