"""Draw the patches that noise is measured on."""

from dataclasses import dataclass

import numpy as np

from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.picture import MIN_SIDE, Picture

# Patches must be wide enough to show how far noise reaches, yet narrow enough for some to have no texture.
SIDE = 12
_N_PATCHES = 1000
# Filled-in values have no noise. A patch is kept with at most this share of them, or if in the best tenth.
_MAX_FILLED_SHARE = 0.05
# If this share of a patch's rows or columns is constant, its noise was clipped or was never there.
_MAX_CONSTANT_SHARE = 0.2
# Nearly empty patches show photons if there are this many for each full one. Fewer are specks on a mask.
_MIN_SPARSE_RATIO = 0.1
# An image with fewer informative patches than this is a drawing, and those patches are its edges.
MIN_PATCHES = 8
_MIN_INFORMATIVE_SHARE = 0.02


@dataclass(frozen=True)
class Sample:
    """Patches of shape (n, side, side) or (n, side, side, channels).

    They may overlap, and `n_independent` is the number of non-overlapping patches that they are worth.
    `of_repeats` says that they are differences of repeats, in which little of the scene is left.
    """

    patches: np.ndarray
    n_independent: float
    of_repeats: bool = False


def sample_patches(volume: np.ndarray, gaps: np.ndarray | None, seed: int, count: int = _N_PATCHES) -> Sample:
    """Draw patches with all their channels, and drop those in which many values were filled in."""
    side = min(SIDE, max(min(volume.shape[1:3]) // 2, MIN_SIDE))
    grid = PatchGrid.covering(volume.shape, (1, side, side), stride=max(side // 3, 2))
    chosen = grid.choose(count, np.random.default_rng(seed))
    patches = grid.patches(volume, chosen).astype(float)
    if gaps is not None:
        filled = grid.patches(gaps, chosen).mean(axis=1)
        patches = patches[filled <= max(np.quantile(filled, 0.1), _MAX_FILLED_SHARE)]
    return Sample(patches.reshape(-1, side, side, volume.shape[3]), min(volume[..., 0].size / side**2, count))


def sample_differences(
    first: np.ndarray, second: np.ndarray, gaps: np.ndarray | None, seed: int
) -> Sample | None:
    """Draw patches of the difference between two volumes that repeat a scene, or None if they are copies.

    A patch is (first - second) / √2 plus the mean brightness of the two. So it has their noise, without any
    of the scene that they have in common.
    """
    one, other = (sample_patches(volume, gaps, seed) for volume in (first, second))
    difference = (one.patches - other.patches) / np.sqrt(2)
    means = [each.mean(axis=(1, 2), keepdims=True) for each in (difference, one.patches, other.patches)]
    # A patch that is partly blank in either repeat would show too little noise.
    kept = informative(one.patches.sum(axis=3)) & informative(other.patches.sum(axis=3))
    kept &= np.ptp(difference, axis=(1, 2)).any(axis=1)
    patches = (difference - means[0] + (means[1] + means[2]) / 2)[kept]
    return Sample(patches, one.n_independent * kept.mean(), of_repeats=True) if enough(kept) else None


def finest_detail(patches: np.ndarray) -> np.ndarray:
    """Take differences along both axes, scaled so that white noise keeps its variance."""
    return np.diff(np.diff(patches, axis=1), axis=2) / 2


def enough(kept: np.ndarray) -> bool:
    """Return whether enough patches are informative to measure noise on."""
    return bool(kept.sum() >= max(MIN_PATCHES, _MIN_INFORMATIVE_SHARE * len(kept)))


def sample_pair(
    picture: Picture, result: np.ndarray, count: int = _N_PATCHES
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the same patches from an image before and after denoising."""
    before = sample_patches(picture.volume, picture.gaps, 0, count)
    after = sample_patches(picture.as_volume(result), picture.gaps, 0, count)
    return before.patches, after.patches


def informative(patches: np.ndarray) -> np.ndarray:
    """Mark the patches of one channel that are free of padding, drawn shapes and saturation.

    Those all leave constant rows or columns in a patch, which noise does not.
    """
    constant_columns = (np.ptp(patches, axis=1) == 0).mean(axis=1)
    constant_rows = (np.ptp(patches, axis=2) == 0).mean(axis=1)
    # Sparse photons also leave rows empty, but most of their lit pixels have no lit neighbour.
    lit = patches > patches.min(axis=(1, 2), keepdims=True)
    above_another = (lit[:, 1:] & lit[:, :-1]).sum(axis=(1, 2))
    beside_another = (lit[..., 1:] & lit[..., :-1]).sum(axis=(1, 2))
    sparse = np.maximum(above_another, beside_another) < lit.sum(axis=(1, 2)) / 2
    dense = np.maximum(constant_columns, constant_rows) < _MAX_CONSTANT_SHARE
    return dense | sparse if sparse.sum() > _MIN_SPARSE_RATIO * dense.sum() else dense
