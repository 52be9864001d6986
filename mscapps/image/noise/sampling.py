"""Draw the patches that noise is measured on."""

from dataclasses import dataclass

import numpy as np

from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.picture import MIN_SIDE, Picture

# Patches must be wide enough to show how far noise reaches, yet narrow enough for some to have no texture.
_SIDE = 12
_N_PATCHES = 1000
# Filled-in values have no noise. A patch is kept with at most this share of them, or if in the best tenth.
_MAX_FILLED_SHARE = 0.05
# If this share of a patch's rows or columns is constant, its noise was clipped or was never there.
_MAX_CONSTANT_SHARE = 0.2


@dataclass(frozen=True)
class Sample:
    """Patches of shape (n, side, side) or (n, side, side, channels).

    They may overlap, and `n_independent` is the number of non-overlapping patches that they are worth.
    """

    patches: np.ndarray
    n_independent: float


def sample_patches(volume: np.ndarray, gaps: np.ndarray | None, seed: int, count: int = _N_PATCHES) -> Sample:
    """Draw patches with all their channels, and drop those in which many values were filled in."""
    side = min(_SIDE, max(min(volume.shape[1:3]) // 2, MIN_SIDE))
    grid = PatchGrid.covering(volume.shape, (1, side, side), stride=max(side // 3, 2))
    chosen = grid.choose(count, np.random.default_rng(seed))
    patches = grid.patches(volume, chosen).astype(float)
    if gaps is not None:
        filled = grid.patches(gaps, chosen).mean(axis=1)
        patches = patches[filled <= max(np.quantile(filled, 0.1), _MAX_FILLED_SHARE)]
    return Sample(patches.reshape(-1, side, side, volume.shape[3]), min(volume[..., 0].size / side**2, count))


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
    return sparse | (np.maximum(constant_columns, constant_rows) < _MAX_CONSTANT_SHARE)
