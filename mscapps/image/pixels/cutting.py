"""Cut a volume of (plane, row, column, channel) into overlapping patches, and average them back."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mscapps.compute.jit import kernel


@dataclass(frozen=True)
class PatchGrid:
    """A grid of patches, all of one `shape` (planes, rows, columns).

    `starts` lists the coordinates at which patches begin along each of the three axes. There is a patch at
    every combination of them, and patches are numbered in row-major order.
    """

    shape: tuple[int, ...]
    starts: tuple[np.ndarray, ...]

    @classmethod
    def covering(cls, extent: tuple[int, ...], shape: tuple[int, ...], stride: int = 1) -> "PatchGrid":
        """Make a grid that covers every pixel. The last patch on each axis is moved to end at the edge."""
        starts = (
            np.union1d(np.arange(0, length - side, min(stride, side)), [length - side])
            for length, side in zip(extent[:3], shape[:3], strict=True)
        )
        return cls(shape[:3], tuple(starts))

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of patches along each axis."""
        return tuple(map(len, self.starts))

    @property
    def window(self) -> tuple[slice, ...]:
        """The slices of the volume that the patches span."""
        return tuple(slice(s[0], s[-1] + side) for s, side in zip(self.starts, self.shape, strict=True))

    def corners(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Return the first corner of every patch, or of those with the `chosen` numbers, as rows."""
        cells = np.unravel_index(np.arange(len(self)) if chosen is None else chosen, self.counts)
        return np.column_stack([starts[cell] for starts, cell in zip(self.starts, cells, strict=True)])

    def choose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the numbers of up to `count` different patches at random, and sort them."""
        return np.sort(rng.choice(len(self), min(count, len(self)), replace=False))

    def patches(self, volume: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """Cut out every patch, or those with the `chosen` numbers, as flattened rows."""
        corners = self.corners(chosen)
        windows = sliding_window_view(volume, (*self.shape, volume.shape[3]))
        return windows[tuple(corners.T)].reshape(len(corners), -1)

    def tiles(self, max_patches: int) -> list["PatchGrid"]:
        """Split the grid into compact grids of at most `max_patches` patches each."""
        parts = [1, 1, 1]
        sides = np.array(self.counts)
        while np.prod(sides) > max_patches:
            parts[np.argmax(sides)] += 1
            sides = np.ceil(np.divide(self.counts, parts))
        pieces = (np.array_split(starts, n) for starts, n in zip(self.starts, parts, strict=True))
        return [PatchGrid(self.shape, starts) for starts in product(*pieces)]

    def surroundings(self, extent: tuple[int, ...], reach: np.ndarray) -> "PatchGrid":
        """Return the grid of all the volume's patches that start within `reach` pixels of this one."""
        starts = (
            np.arange(max(starts[0] - margin, 0), min(starts[-1] + margin, length - side) + 1)
            for starts, margin, length, side in zip(self.starts, reach, extent[:3], self.shape, strict=True)
        )
        return PatchGrid(self.shape, tuple(starts))

    def overlay(self, patches: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted sum of the patches at each pixel of `window`, and the sum of the weights."""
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
