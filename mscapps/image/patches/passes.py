"""Run each pass of denoising over a volume, one tile of patches at a time so that memory stays bounded."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from mscapps.compute.threads import Workers
from mscapps.image.patches.coding import PatchCoder, PatchSpace
from mscapps.image.patches.defaults import Refinement
from mscapps.image.patches.nonlocal_bayes import filter_groups
from mscapps.image.pixels.cutting import PatchGrid
from mscapps.messages import progress_bar

_CODED_PER_TILE = 2048
_GROUPS_PER_TILE = 1024
# Similar patches are sought this far along planes, rows and columns of a single image.
_REACH = np.array([0, 20, 20])
_GROUP_STRIDE = 3
# At half the resolution, this share of the noise variance is assumed, and the correction is blurred.
_COARSE_NOISE_FACTOR = 0.8
_COARSE_BLUR_PIXELS = 0.6
# What was removed is searched for the scene in this many planes, and in squares of this side.
_REPEATED_PLANES = 8
_REPEATED_SIDE = 9
# Refinement in cubes leaves ripples of this height, in units of σ, and up to this width.
_RIPPLE_HEIGHT = 0.1
_RIPPLE_PIXELS = 3

# A tile's estimates are a grid, a flattened patch for each of its places, and their weights.
Estimates = tuple[PatchGrid, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Passes:
    """The passes over a float32 volume of (plane, row, column, channel), and the threads that run them."""

    volume: np.ndarray
    workers: Workers
    progress: bool

    def average(
        self, name: str, tiles: list[PatchGrid], estimate: Callable[[PatchGrid], Estimates], n_channels: int
    ) -> np.ndarray:
        """Estimate the patches of every tile, and return their weighted mean at each pixel.

        `name` labels the progress bar. Tiles are added in order, so the result does not depend on the
        threads.
        """

        def overlay(tile: PatchGrid) -> tuple[tuple[slice, ...], np.ndarray, np.ndarray]:
            grid, patches, weights = estimate(tile)
            return grid.window, *grid.overlay(patches, weights)

        total = np.zeros((*self.volume.shape[:3], n_channels), np.float32)
        weight = np.zeros(self.volume.shape[:3], np.float32)
        with progress_bar(name, "tiles", self.progress, len(tiles)) as bar:
            for window, tile_total, tile_weight in self.workers.each(overlay, tiles):
                total[window] += tile_total
                weight[window] += tile_weight
                bar.update()
        total /= weight[..., None]
        return total

    def _coded_tiles(self, coder: PatchCoder, stride: int) -> list[PatchGrid]:
        return PatchGrid.covering(self.volume.shape, coder.space.shape, stride).tiles(_CODED_PER_TILE)

    def code(self, coder: PatchCoder, stride: int) -> np.ndarray:
        """Replace each patch by its posterior mean under the sparse model."""

        def estimate(tile: PatchGrid) -> Estimates:
            return tile, *coder.estimate(tile.patches(self.volume))

        return self.average("Coding", self._coded_tiles(coder, stride), estimate, self.volume.shape[3])

    def usage(self, coder: PatchCoder, stride: int, atoms: np.ndarray) -> np.ndarray:
        """Return the root mean square of what each of `atoms` adds to each pixel, with atoms as channels."""
        squares = (coder.atoms[atoms] ** 2).reshape(len(atoms), -1, self.volume.shape[3]).mean(axis=2)

        def estimate(tile: PatchGrid) -> Estimates:
            codes, _ = coder.encode(tile.patches(self.volume))
            return tile, codes[:, None, atoms] ** 2 * squares.T, np.ones(len(tile), np.float32)

        return np.sqrt(self.average("Coding", self._coded_tiles(coder, stride), estimate, len(atoms)))

    def refine(
        self, space: PatchSpace, pilot: np.ndarray, settings: Refinement, refit_means: bool
    ) -> np.ndarray:
        """Filter the volume by non-local Bayes, with groups of patches that look alike in `pilot`."""
        extent = self.volume.shape
        reach = _REACH if extent[0] == 1 else np.array(settings.stack_reach)

        def estimate(tile: PatchGrid) -> Estimates:
            grid = tile.surroundings(extent, reach)
            centres = tile.corners() - [starts[0] for starts in grid.starts]
            noisy, first = (grid.patches(source).reshape(*grid.counts, -1) for source in (self.volume, pilot))
            return grid, *filter_groups(
                space, noisy, first, centres, reach, settings.noise_factor, refit_means, settings.group_size
            )

        # A stack's tiles are smaller, since their surroundings span several planes.
        per_tile = _GROUPS_PER_TILE // min(extent[0], 4)
        tiles = PatchGrid.covering(extent, space.shape, _GROUP_STRIDE).tiles(per_tile)
        return self.average("Refining", tiles, estimate, extent[3])

    def refine_coarsely(self, space: PatchSpace, clean: np.ndarray, settings: Refinement) -> None:
        """Refine again at half the resolution, to remove coarser noise, and correct `clean` in place."""
        noisy, pilot = _binned(self.volume), _binned(clean)
        if np.less(noisy.shape[1:3], np.multiply(2, space.shape[1:3])).any():
            return
        coarse = replace(space, kernel=space.kernel.binned(space.shape[3]))
        settings = replace(settings, noise_factor=_COARSE_NOISE_FACTOR)
        refined = replace(self, volume=noisy).refine(coarse, pilot, settings, refit_means=True)
        change = refined - pilot
        for plane, channel in np.ndindex(len(clean), clean.shape[3]):
            # The coarse estimate is better only at the lower frequencies.
            smooth = ndimage.gaussian_filter(change[plane, ..., channel], _COARSE_BLUR_PIXELS)
            wide = ndimage.zoom(smooth, 2, order=1, mode="nearest", grid_mode=True)
            clean[plane, : wide.shape[0], : wide.shape[1], channel] += wide


def flatten(clean: np.ndarray) -> None:
    """Smooth away, in place, the faint wide ripples that small cubes leave in the empty parts of a stack.

    This is a local Wiener filter on the difference from a blur, so anything stronger is left as it is.
    """
    detail = clean - ndimage.gaussian_filter(clean, _RIPPLE_PIXELS, axes=(0, 1, 2))
    energy = ndimage.uniform_filter(detail**2, 2 * _RIPPLE_PIXELS + 1, axes=(0, 1, 2))
    clean -= detail * (_RIPPLE_HEIGHT**2 / np.maximum(energy, _RIPPLE_HEIGHT**2))


def restore_repeated(removed: np.ndarray) -> None:
    """Take out of the standardised noise that was `removed`, in place, what repeats from plane to plane.

    The mean of k planes of noise has a variance of 1/k. Where the mean of what was removed has more, the
    excess is fine detail of a still scene, and a Wiener filter gives it back.
    """
    k = min(_REPEATED_PLANES, len(removed))
    windows = sliding_window_view(removed, k, axis=0).mean(axis=-1)
    energy = ndimage.uniform_filter(windows**2, (1, _REPEATED_SIDE, _REPEATED_SIDE, 1))
    windows *= 1 - 1 / np.maximum(k * energy, 1)
    for plane in range(len(removed)):
        removed[plane] -= windows[np.clip(plane - k // 2, 0, len(windows) - 1)]


def _binned(volume: np.ndarray) -> np.ndarray:
    """Average blocks of 2 × 2 pixels. An odd last row or column is left out."""
    n_planes, n_rows, n_columns, n_channels = volume.shape
    even = volume[:, : n_rows // 2 * 2, : n_columns // 2 * 2]
    return even.reshape(n_planes, n_rows // 2, 2, n_columns // 2, 2, n_channels).mean(axis=(2, 4))
