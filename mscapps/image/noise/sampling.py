"""Draw the patches that noise is measured on."""

from dataclasses import dataclass

import numpy as np

from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.picture import SMALLEST_SIDE, Picture

# Wide enough to show how far noise reaches, and narrow enough for some patches to be free of texture.
_SIDE = 12
_COUNT = 1000
# Values that were filled in have no noise. A patch may have this share of them, or be among the best tenth.
_MOST_FILLED = 0.05
# Noise leaves no line of a patch constant. With this share of them, it was clipped or never there.
_MOST_CONSTANT_LINES = 0.2


@dataclass(frozen=True)
class Sample:
    """Patches shaped (n, side, side) or (n, side, side, channels), and how many would not overlap."""

    patches: np.ndarray
    n_separate: float


def sample_patches(volume: np.ndarray, gaps: np.ndarray | None, seed: int, count: int = _COUNT) -> Sample:
    """Of all channels, and with few values that were filled in."""
    side = min(_SIDE, max(min(volume.shape[1:3]) // 2, SMALLEST_SIDE))
    grid = PatchGrid.covering(volume.shape, (1, side, side), stride=max(side // 3, 2))
    chosen = grid.choose(count, np.random.default_rng(seed))
    patches = grid.patches(volume, chosen).astype(float)
    if gaps is not None:
        filled = grid.patches(gaps, chosen).mean(axis=1)
        patches = patches[filled <= max(np.quantile(filled, 0.1), _MOST_FILLED)]
    return Sample(patches.reshape(-1, side, side, volume.shape[3]), min(volume[..., 0].size / side**2, count))


def sample_pair(picture: Picture, result: np.ndarray, count: int = _COUNT) -> tuple[np.ndarray, np.ndarray]:
    """The same patches before and after denoising."""
    before = sample_patches(picture.volume, picture.gaps, 0, count)
    after = sample_patches(picture.as_volume(result), picture.gaps, 0, count)
    return before.patches, after.patches


def informative(patches: np.ndarray) -> np.ndarray:
    """Which patches of one channel are free of padding, paint and saturation, whose lines are constant."""
    constant_columns = (np.ptp(patches, axis=1) == 0).mean(axis=1)
    constant_rows = (np.ptp(patches, axis=2) == 0).mean(axis=1)
    # Sparse photons leave lines empty too, but most of them have no neighbour.
    lit = patches > patches.min(axis=(1, 2), keepdims=True)
    above_another = (lit[:, 1:] & lit[:, :-1]).sum(axis=(1, 2))
    beside_another = (lit[..., 1:] & lit[..., :-1]).sum(axis=(1, 2))
    sparse = np.maximum(above_another, beside_another) < lit.sum(axis=(1, 2)) / 2
    return sparse | (np.maximum(constant_columns, constant_rows) < _MOST_CONSTANT_LINES)
