"""Choose patches of a large section, so that programmes are learned at full resolution from a part of it."""

import numpy as np
from scipy.spatial import KDTree

from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.spots.neighbours import Spots

# Wide enough to show how far neighbours are alike.
_PATCH_SPOTS = 100


def spots_in_patches(spots: Spots, expression: np.ndarray, n_wanted: int) -> np.ndarray:
    """The positions of about so many spots.

    Two thirds of the patches are spread evenly. Each of the rest is the least like those before it, by its
    spots' mean `expression`, so that a small focus is not passed over.
    """
    patches = Pools.of(spots, _PATCH_SPOTS)
    means = patches.mean(expression)
    count = min(max(round(n_wanted / _PATCH_SPOTS), 1), len(means))
    n_even = count - count // 3
    chosen = list((2 * np.arange(n_even) + 1) * len(means) // (2 * n_even))
    distance = KDTree(means[chosen]).query(means)[0]
    while len(chosen) < count:
        chosen.append(np.argmax(distance))
        distance = np.minimum(distance, np.linalg.norm(means - means[chosen[-1]], axis=1))
    return np.flatnonzero(np.isin(patches.label, chosen))
