"""Join cleaned runs into the engine's matrix, thinned to what a low-pass filter has left of them."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import ndimage, signal

from mscapps.brain.cleaning import FEWEST_VOLUMES
from mscapps.engine import evenly_spaced

# A larger matrix goes to a temporary file.
MOST_BYTES_IN_MEMORY = 2**29
_VOXELS_AT_ONCE = 1024
_SHORTEST_FOR_SPECTRUM = 32
# How far power must fall, by the highest frequencies, to show that a filter was applied.
_CLIFF = 30


def volumes_per_sample(series: np.ndarray, kept: np.ndarray, low_pass: float | None, t_r: float) -> float:
    """How far apart volumes may be without losing anything: 1 / (2 × the highest frequency present).

    A filter applied before the data came here is found from the spectrum of the longest unbroken stretch.
    """
    stated = 0.5 / (low_pass * t_r) if low_pass else 1.0
    stretch = max(np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept) > 1) + 1), key=len)
    if len(stretch) < _SHORTEST_FOR_SPECTRUM:
        return max(stated, 1.0)
    # Differences of AR(1) noise gain power with frequency, however strong its correlation. So only a
    # filter makes their spectrum fall.
    steps = np.diff(evenly_spaced(series.T, at_most=1000).T[stretch], axis=0)
    # Where volumes were cut out after filtering, the jumps would fill the spectrum.
    sizes = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    steps *= np.minimum(np.median(sizes) / sizes, 1)
    frequency, power = signal.periodogram(steps, window="hann", axis=0)
    power = np.median(power / np.maximum(power.sum(axis=0), 1e-30), axis=1)
    power = ndimage.median_filter(power, 5, mode="nearest")
    if power[frequency > 0.46].mean() * _CLIFF > power.max():
        return max(stated, 1.0)
    # A forward and backward filter passes a quarter of the power at its cutoff.
    found = 0.5 / max(frequency[power >= power.max() / 4].max(), frequency[1])
    return stated if found < 1.25 * stated and stated > 1 else found


def modelled_volumes(kept: np.ndarray, spacing: float) -> np.ndarray:
    """A mask of one kept volume in every `spacing`."""
    spacing = min(spacing, max(len(kept) / (2 * FEWEST_VOLUMES), 1))
    return np.diff(np.floor((kept - kept[0]) / spacing + 1e-9), prepend=-1) > 0


class JoinedRuns(ABC):
    """Cleaned runs, one after another."""

    _times: list[np.ndarray]

    @property
    @abstractmethod
    def signals(self) -> Any:
        """Voxels × modelled volumes."""

    @abstractmethod
    def project(self, weights: np.ndarray) -> list[np.ndarray]:
        """Each run's volumes, modelled or not, times a voxel × K matrix."""

    @property
    def coords(self) -> np.ndarray:
        return np.concatenate(self._times).astype(float)

    @property
    def segments(self) -> np.ndarray:
        return np.repeat(np.arange(len(self._times)), [len(times) for times in self._times])

    @property
    def typical_gap(self) -> float:
        """The mean time between successive modelled volumes, leaving out the longest gaps."""
        gaps = np.concatenate([np.diff(times) for times in self._times])
        return float(gaps[gaps < 2 * np.median(gaps)].mean())


class LocalRuns(JoinedRuns):
    """A voxel × volume matrix. Volumes to be modelled fill it from the left, and the rest from the right."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix, self._end = matrix, matrix.shape[1]
        self._columns: list[np.ndarray] = []
        self._times = []

    def add(self, series: np.ndarray, chosen: np.ndarray, times: np.ndarray) -> None:
        """Add a cleaned run, with the mask of its modelled volumes and their times."""
        start = sum(map(len, self._times))
        front, back = slice(start, start + len(times)), slice(self._end - np.sum(~chosen), self._end)
        for first in range(0, series.shape[1], _VOXELS_AT_ONCE):
            voxels = slice(first, first + _VOXELS_AT_ONCE)
            self._matrix[voxels, front] = series[chosen, voxels].T
            self._matrix[voxels, back] = series[~chosen, voxels].T
        columns = np.empty(len(chosen), int)
        columns[chosen], columns[~chosen] = np.r_[front], np.r_[back]
        self._end = back.start
        self._columns.append(columns)
        self._times.append(times)

    @property
    def signals(self) -> np.ndarray:
        return self._matrix[:, : self._end]

    def project(self, weights: np.ndarray) -> list[np.ndarray]:
        product = self._matrix.T @ weights.astype(np.float32, copy=False)
        return [product[columns] for columns in self._columns]


@contextmanager
def local_runs(n_voxels: int, n_volumes: int) -> Iterator[LocalRuns]:
    """Room for the runs: in memory, or in a temporary file that leaves no trace."""
    shape, n_bytes = (n_voxels, n_volumes), 4 * n_voxels * n_volumes
    if n_bytes <= MOST_BYTES_IN_MEMORY:
        yield LocalRuns(np.empty(shape, np.float32))
        return
    folder = tempfile.gettempdir()
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"The cleaned runs need {n_bytes / 1e9:.1f} GB in {folder}, which has {free / 1e9:.1f} GB free. "
            "Set TMPDIR to a larger disk, pass a coarser target_affine, or pass a Dask client."
        )
    with tempfile.TemporaryFile() as file:
        yield LocalRuns(np.asarray(np.memmap(file, np.float32, "w+", shape=shape)))
