"""Denoise a long series of volumes, by keeping the few time courses that each small block of voxels shares.

A block is a matrix of voxels × volumes. The eigenvalues of its noise follow the Marchenko-Pastur law, which
gives the noise's variance in that place (Veraart et al. 2016; Cordero-Grande et al. 2019). Keeping the
components that rise above them gives a pilot.

A block that holds only the edge of an activation misses it, so the pilot shrinks activations. But the pilot
has their time course from the neighbouring blocks. So a second pass regresses the noisy voxels on the pilot's
time courses, which gives each voxel its own full response.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from mscapps.compute.threads import Workers
from mscapps.messages import with_progress

# A block has as many voxels as there are volumes, within these limits.
_MIN_VOXELS, _MAX_VOXELS = 125, 343
# With fewer voxels than this inside the mask, the eigenvalues say too little, and a block is left out.
_MIN_INSIDE = 12
# A time course is kept if its energy in the pilot is this share of the noise that keeping it lets through.
# A share of 1 would give the least error, but erases weak activations, which the pilot has shrunk.
_MIN_ENERGY_SHARE = 0.25
_BLOCKS_AT_ONCE = 32
_SAMPLED_BLOCKS = 200

Place = tuple[slice, ...]


@dataclass(frozen=True)
class Blocks:
    """A series of (plane, row, column, volume), the voxels to denoise, and the voxels' size on each axis."""

    series: np.ndarray
    inside: np.ndarray
    spacing: np.ndarray

    def _places(self) -> list[Place]:
        """Cover the series with blocks that overlap by half, and are as near to cubes in space as can be."""
        extent, shape = np.array(self.inside.shape), np.ones(3, int)
        wanted = np.clip(self.series.shape[3], _MIN_VOXELS, _MAX_VOXELS)
        while shape.prod() < wanted and (shape < extent).any():
            shape[np.argmin(np.where(shape < extent, shape * self.spacing, np.inf))] += 1
        starts = (
            np.union1d(np.arange(0, length - side, max(side // 2, 1)), [length - side])
            for length, side in zip(extent, shape, strict=True)
        )
        places = (tuple(map(slice, corner, corner + shape)) for corner in product(*starts))
        return [place for place in places if self.inside[place].sum() >= _MIN_INSIDE]

    def survey(self) -> tuple[float, float]:
        """Return the noise's standard deviation, and the share of components above it, in a typical block."""
        places, found = self._places(), []
        for place in places[:: max(len(places) // _SAMPLED_BLOCKS, 1)]:
            block = self._block(self.series, place)
            _, rank, variance = denoise_block(block, None)
            found.append((np.sqrt(variance), rank / (min(block.shape) - 1)))
        sigma, share = np.median(found, axis=0) if found else (0, 0)
        return float(sigma), float(share)

    def denoise(self, sigma: float | None, workers: Workers, progress: bool) -> np.ndarray:
        """Run both passes. Unless `sigma` is given, each block measures its own noise."""
        variances: dict[tuple[int, ...], float] = {}

        def first(place: Place) -> np.ndarray:
            noise, _, variances[_corner(place)] = denoise_block(self._block(self.series, place), sigma)
            return noise

        def second(place: Place) -> np.ndarray:
            blocks = self._block(self.series, place), self._block(pilot, place)
            return outside_pilot(*blocks, variances[_corner(place)])

        pilot = self._subtract("Finding components", first, workers, progress)
        return self._subtract("Denoising", second, workers, progress)

    def _block(self, series: np.ndarray, place: Place) -> np.ndarray:
        return series[place][self.inside[place]]

    def _subtract(
        self, name: str, noise_at: Callable[[Place], np.ndarray], workers: Workers, progress: bool
    ) -> np.ndarray:
        """Subtract from each voxel the mean of the noise that its blocks find. `name` labels the bar."""
        places = self._places()
        batches = [
            places[start : start + _BLOCKS_AT_ONCE] for start in range(0, len(places), _BLOCKS_AT_ONCE)
        ]
        found = workers.each(lambda batch: [(place, noise_at(place)) for place in batch], batches)
        total, count = np.zeros_like(self.series), np.zeros(self.inside.shape, np.float32)
        for batch in with_progress(found, name, "batches", progress, len(batches)):
            for place, noise in batch:
                total[place][self.inside[place]] += noise
                count[place] += 1
        total /= np.maximum(count, 1)[..., None]
        return np.subtract(self.series, total, out=total)


def _corner(place: Place) -> tuple[int, ...]:
    return tuple(part.start for part in place)


def outside_pilot(block: np.ndarray, pilot: np.ndarray, variance: float) -> np.ndarray:
    """Return what is left of a block after each voxel's regression on the main time courses of its pilot."""
    block, pilot = (each - each.mean(axis=1, keepdims=True, dtype=float) for each in (block, pilot))
    tall = len(pilot) >= pilot.shape[1]
    energies, axes = np.linalg.eigh(pilot.T @ pilot if tall else pilot @ pilot.T)
    # The second bound leaves out rounding errors, if there is no noise.
    kept = energies > max(_MIN_ENERGY_SHARE * variance * len(block), 1e-12 * energies[-1])
    courses = axes[:, kept] if tall else pilot.T @ axes[:, kept] / np.sqrt(energies[kept])
    return block - block @ courses @ courses.T


def denoise_block(block: np.ndarray, sigma: float | None) -> tuple[np.ndarray, int, float]:
    """Return the noise in a matrix of voxels × volumes, the rank of its signal, and the noise's variance.

    Each voxel's mean and the block's mean time course are always kept, and do not count in the rank.
    """
    centred = block - block.mean(axis=1, keepdims=True, dtype=float)
    centred -= centred.mean(axis=0)
    wide = centred if len(centred) <= centred.shape[1] else centred.T
    energies, axes = np.linalg.eigh(wide @ wide.T)
    # Centring took one dimension from each side.
    energies, n_long = np.maximum(energies[:0:-1], 0), wide.shape[1] - 1
    variance = noise_variance(energies, n_long) if sigma is None else sigma**2
    rank = int(np.sum(energies > variance * (np.sqrt(len(energies)) + np.sqrt(n_long)) ** 2))
    kept = axes[:, len(axes) - rank :]
    noise = wide - kept @ (kept.T @ wide)
    return noise if wide is centred else noise.T, rank, variance


def noise_variance(energies: np.ndarray, n_long: int) -> float:
    """Estimate the noise from the descending squared singular values of a matrix with `n_long` columns.

    Without the p largest, m × n values of noise are left. Their variance is the remaining energy over mn, and
    also its range over 4 sqrt(mn). The rank is the least p at which the second is no more than the first.
    """
    removed = np.arange(len(energies))
    n_values = (len(energies) - removed) * (n_long - removed)
    from_mean = np.cumsum(energies[::-1])[::-1] / n_values
    from_range = (energies - energies[-1]) / (4 * np.sqrt(n_values))
    return float(from_mean[np.argmax(from_range <= from_mean)])
