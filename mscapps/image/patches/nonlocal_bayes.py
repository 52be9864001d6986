"""Filter each patch with the covariance of similar patches in a first estimate of the image, the pilot.

Sparse coding treats patches as independent. This step uses what it leaves out: that an image repeats itself.
It is the second step of non-local Bayes (Lebrun, Buades and Morel 2013), under the patches' own noise model.
"""

import math

import numpy as np

from mscapps.compute.jit import kernel
from mscapps.image.patches.coding import PatchSpace, excess_share

GROUP_SIZE = 32
_GROUPS_AT_ONCE = 64
# This keeps a pixel that is black in the pilot from being taken as free of noise.
_MIN_COUNT = 0.02
# Members overlap, so their mean has this many times the noise variance of a mean of separate patches.
_OVERLAP_VARIANCE_FACTOR = 2


def filter_groups(
    space: PatchSpace,
    noisy: np.ndarray,
    pilot: np.ndarray,
    centres: np.ndarray,
    reach: np.ndarray,
    noise_factor: float,
    refit_means: bool,
    group_size: int = GROUP_SIZE,
) -> tuple[np.ndarray, np.ndarray]:
    """Filter groups of similar patches. Return each patch's mean estimate, and its number of groups.

    `noisy` and `pilot` hold a patch at every (plane, row, column). Each row of `centres` gives one group: the
    patches that are most like the one there, within `reach` of it along each axis. `noise_factor` multiplies
    the noise variance. Without `refit_means`, a group keeps the pilot's mean.
    """
    grid = np.array(pilot.shape[:3])
    size = min(group_size, int(np.prod(np.minimum(grid, reach + 1))))
    noisy, pilot = noisy.reshape(-1, space.size), pilot.reshape(-1, space.size)
    correlated = space.kernel.name is not None
    counts = space.family == "poisson"
    if correlated:
        noisy, pilot = noisy @ space.whitening[0], pilot @ space.whitening[0]
    features = np.sqrt(np.maximum(pilot, 0)) if counts else pilot
    groups = nearest_patches(features.reshape(*grid, -1), centres, reach, size)

    total, uses = np.zeros_like(noisy), np.zeros(len(noisy), np.float32)
    for members in np.array_split(groups, math.ceil(len(groups) / _GROUPS_AT_ONCE)):
        spread, observed = pilot[members], noisy[members]
        mean = spread.mean(axis=1, keepdims=True)
        spread -= mean
        if refit_means:
            observed_mean = observed.mean(axis=1, keepdims=True)
            observed -= observed_mean
            mean = _filtered_means(space, mean, observed_mean, _OVERLAP_VARIANCE_FACTOR * noise_factor / size)
        else:
            observed -= mean
        deviation = np.sqrt(np.maximum(mean, _MIN_COUNT)) if counts else np.float32(1)
        spread /= deviation
        observed /= deviation
        estimate = wiener(spread, observed, noise_factor)
        observed -= estimate
        estimate += excess_share(observed) * observed
        _add_rows(total, uses, members, estimate * deviation + mean)
    total /= np.maximum(uses, 1)[:, None]
    return total @ space.whitening[1] if correlated else total, uses


def _filtered_means(
    space: PatchSpace, pilot: np.ndarray, observed: np.ndarray, variance: float
) -> np.ndarray:
    """Estimate each group's mean with a Wiener filter on its cosines, guided by the pilot's mean.

    A group's mean has little noise, so it can show detail that the pilot nearly lost.
    """
    first = pilot[:, 0] @ space.to_cosines
    cosines = observed[:, 0] @ space.to_cosines * first**2 / (first**2 + variance)
    if not space.kernel.is_white:
        # Correlated noise is strongest in a patch's level, which the pilot took from wider patches.
        levels = slice(space.shape[3])
        cosines[:, levels] = first[:, levels]
    return (cosines @ space.to_cosines.T)[:, None]


def wiener(spread: np.ndarray, observed: np.ndarray, variance: float) -> np.ndarray:
    """Return the posterior means of the `observed` rows of each group, which have white noise.

    The estimate of a row y is y (C + variance × I)⁻¹ C, where the prior covariance C is that of the rows of
    `spread`. The matrix that is inverted is the smaller of the two Gram matrices.
    """
    _, size, length = spread.shape
    across = spread.transpose(0, 2, 1)
    gram = across @ spread if length <= size else spread @ across
    # The relative part keeps the matrix positive definite under float32 rounding.
    ridge = variance * size + 1e-6 * np.einsum("gii->g", gram)
    inverse = _ridge_inverse(gram, ridge)
    if length <= size:
        return observed - ridge[:, None, None] * (observed @ inverse)
    return observed @ across @ inverse @ spread


@kernel
def _ridge_inverse(matrices: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Invert each matrix plus its ridge by Gauss-Jordan elimination, three times as fast as NumPy."""
    size = matrices.shape[1]
    inverse, work, lead = np.empty_like(matrices), np.empty((size, size)), np.empty(size)
    for g in range(len(matrices)):
        for i in range(size):
            for j in range(size):
                work[i, j] = matrices[g, i, j]
            work[i, i] += ridge[g]
        for k in range(size):
            scale = 1 / work[k, k]
            work[k, k] = 1.0
            for j in range(size):
                lead[j] = work[k, j] * scale
            for i in range(size):
                factor = work[i, k]
                work[i, k] = 0.0
                for j in range(size):
                    work[i, j] -= factor * lead[j]
            for j in range(size):
                work[k, j] = lead[j]
        for i in range(size):
            for j in range(size):
                inverse[g, i, j] = work[i, j]
    return inverse


@kernel
def nearest_patches(patches: np.ndarray, centres: np.ndarray, reach: np.ndarray, size: int) -> np.ndarray:
    """Return the flat indices of the `size` patches most like each centre's, starting with itself."""
    n_planes, n_rows, n_columns, length = patches.shape
    groups, distances = np.empty((len(centres), size), np.int64), np.empty(size, np.float32)
    for g in range(len(centres)):
        plane, row, column = centres[g, 0], centres[g, 1], centres[g, 2]
        own, found = patches[plane, row, column], groups[g]
        itself = (plane * n_rows + row) * n_columns + column
        found[:] = itself
        distances[:] = np.inf
        distances[0] = -1
        for z in range(max(plane - reach[0], 0), min(plane + reach[0] + 1, n_planes)):
            for y in range(max(row - reach[1], 0), min(row + reach[1] + 1, n_rows)):
                for x in range(max(column - reach[2], 0), min(column + reach[2] + 1, n_columns)):
                    distance = np.float32(0)
                    for j in range(length):
                        gap = patches[z, y, x, j] - own[j]
                        distance += gap * gap
                    index = (z * n_rows + y) * n_columns + x
                    if distance < distances[size - 1] and index != itself:
                        place = size - 1
                        while distances[place - 1] > distance:
                            distances[place], found[place] = distances[place - 1], found[place - 1]
                            place -= 1
                        distances[place], found[place] = distance, index
    return groups


@kernel
def _add_rows(total: np.ndarray, uses: np.ndarray, members: np.ndarray, estimates: np.ndarray) -> None:
    """Add each group's estimates to the totals of its members, and count them."""
    for g in range(members.shape[0]):
        for i in range(members.shape[1]):
            row = members[g, i]
            uses[row] += 1
            for j in range(total.shape[1]):
                total[row, j] += estimates[g, i, j]
