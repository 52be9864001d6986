"""Cut a volume of (plane, row, column, channel) into overlapping patches, and average them back."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mscapps.compute.jit import kernel


@dataclass(frozen=True)
class PatchGrid:
    """Patches of `shape` whose first corners are all combinations of `starts` along the three axes."""

    shape: tuple[int, ...]
    starts: tuple[np.ndarray, ...]

    @classmethod
    def covering(cls, extent: tuple[int, ...], shape: tuple[int, ...], stride: int = 1) -> "PatchGrid":
        """Every pixel is covered: the last patch along an axis is moved back to end at the edge."""
        starts = (
            np.union1d(np.arange(0, length - side, min(stride, side)), [length - side])
            for length, side in zip(extent[:3], shape[:3], strict=True)
        )
        return cls(shape[:3], tuple(starts))

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.starts))

    @property
    def window(self) -> tuple[slice, ...]:
        """The pixels that the patches span."""
        return tuple(slice(s[0], s[-1] + side) for s, side in zip(self.starts, self.shape, strict=True))

    def corners(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Pixel coordinates of all patches, or of those with the `chosen` numbers; one row each."""
        cells = np.unravel_index(np.arange(len(self)) if chosen is None else chosen, self.counts)
        return np.column_stack([starts[cell] for starts, cell in zip(self.starts, cells, strict=True)])

    def choose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The numbers of up to `count` different patches, at random."""
        return np.sort(rng.choice(len(self), min(count, len(self)), replace=False))

    def patches(self, volume: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """All patches, or those with the `chosen` numbers; one flattened row each."""
        corners = self.corners(chosen)
        windows = sliding_window_view(volume, (*self.shape, volume.shape[3]))
        return windows[tuple(corners.T)].reshape(len(corners), -1)

    def tiles(self, most: int) -> list["PatchGrid"]:
        """Share the patches among compact grids of at most `most` each."""
        parts = [1, 1, 1]
        sides = np.array(self.counts)
        while np.prod(sides) > most:
            parts[np.argmax(sides)] += 1
            sides = np.ceil(np.divide(self.counts, parts))
        pieces = (np.array_split(starts, n) for starts, n in zip(self.starts, parts, strict=True))
        return [PatchGrid(self.shape, starts) for starts in product(*pieces)]

    def surroundings(self, extent: tuple[int, ...], reach: np.ndarray) -> "PatchGrid":
        """Every patch of the volume that starts within `reach` of this grid."""
        starts = (
            np.arange(max(starts[0] - margin, 0), min(starts[-1] + margin, length - side) + 1)
            for starts, margin, length, side in zip(self.starts, reach, extent[:3], self.shape, strict=True)
        )
        return PatchGrid(self.shape, tuple(starts))

    def overlay(self, patches: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of the patches over `window`, and the sum of the weights."""
        extent = [part.stop - part.start for part in self.window]
        patches = patches.reshape(len(self), *self.shape, -1)
        total, weight = np.zeros((*extent, patches.shape[4])), np.zeros(extent)
        corners = self.corners()
        _overlay(patches, weights, corners - corners[0], total, weight)
        return total, weight


@kernel
def _overlay(
    patches: np.ndarray, weights: np.ndarray, corners: np.ndarray, total: np.ndarray, weight: np.ndarray
) -> None:
    for i in range(len(patches)):
        if weights[i] == 0:
            continue
        for z in range(patches.shape[1]):
            for y in range(patches.shape[2]):
                for x in range(patches.shape[3]):
                    plane, row, column = corners[i, 0] + z, corners[i, 1] + y, corners[i, 2] + x
                    weight[plane, row, column] += weights[i]
                    for channel in range(patches.shape[4]):
                        total[plane, row, column, channel] += weights[i] * patches[i, z, y, x, channel]
