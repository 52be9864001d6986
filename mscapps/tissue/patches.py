"""Choose patches of a large section, so that programmes are learned at full resolution from a part of it."""

from dataclasses import replace

import numpy as np

from mscapps.engine import converted
from mscapps.tissue.adapter import Spots, TissueSignals, independent_columns
from mscapps.tissue.pools import Pools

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
    chosen, distance = list((2 * np.arange(n_even) + 1) * len(means) // (2 * n_even)), np.inf
    for number in range(count - 1):
        distance = np.minimum(distance, np.sum((means - means[chosen[number]]) ** 2, axis=1))
        if number + 1 == len(chosen):
            chosen.append(np.argmax(distance))
    return np.flatnonzero(np.isin(patches.label, chosen))


def on_spots(signals: TissueSignals, chosen: np.ndarray) -> tuple[TissueSignals, np.ndarray]:
    """The signals at some positions, and which terms of the design can still be told apart there."""
    spots, terms = signals.spots, independent_columns(signals.design[chosen])
    part = replace(
        signals,
        spots=Spots(np.arange(len(chosen)), spots.coords[chosen], spots.sections[chosen], spots.library_key),
        matrix=converted(lambda genes: genes[:, chosen], signals.matrix, len(chosen)),
        depth=None if signals.depth is None else signals.depth[chosen],
        covariates=signals.design[chosen][:, terms[1:]] if len(terms) > 1 else None,
        baseline=None,
    )
    return part.of_genes(slice(None)), terms
