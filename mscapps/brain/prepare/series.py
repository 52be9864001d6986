"""Cleaned runs, thinned to what a low-pass filter has left of them, and the signals that are made of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from mscapps.brain.prepare.cleaning import Cleaner, run_t_r
from mscapps.brain.read.opening import OpenRun
from mscapps.brain.read.runs import MIN_VOLUMES
from mscapps.compute.blocks import evenly_spaced
from mscapps.engine import Positions, check_positions

_SHORTEST_FOR_SPECTRUM, _VOXELS_FOR_SPECTRUM = 32, 300
# How far power must fall, by the highest frequencies, to show that a filter was applied.
_CLIFF = 30
# In cycles per volume, of which there are at most 0.5.
_HIGHEST_FREQUENCIES = 0.46
# A spacing that is found counts only if it is so many times as wide as that of the stated filter.
_CLEARLY_WIDER = 1.25


@dataclass(frozen=True, eq=False)
class CleanRun:
    """Kept volumes × voxels. The volumes that are `chosen` to be modelled have the indices `times`."""

    series: np.ndarray
    chosen: np.ndarray
    times: np.ndarray
    t_r: float

    @classmethod
    def of(cls, run: OpenRun, cleaner: Cleaner) -> "CleanRun":
        series = cleaner.clean(run)
        t_r = run_t_r(run.scan, cleaner.cleaning)
        spacing = volumes_per_sample(series, run.kept, cleaner.cleaning["low_pass"], t_r)
        chosen = _modelled_volumes(run.kept, spacing)
        return cls(series, chosen, run.kept[chosen], t_r)

    @property
    def modelled(self) -> np.ndarray:
        return self.series if self.chosen.all() else self.series[self.chosen]


@dataclass(frozen=True, eq=False)
class Signals:
    """What the engine is given: a row for each voxel, which stands for `n_volumes`.

    If the columns are not volumes, `gram` has the inner products of the time courses that they stand for.
    """

    x: np.ndarray
    positions: Positions
    n_volumes: int
    gram: np.ndarray | None = None

    def deviations(self, atoms: np.ndarray) -> np.ndarray:
        """The standard deviation of each atom's time course."""
        weighted = atoms if self.gram is None else atoms @ self.gram
        return np.sqrt(np.einsum("km,km->k", atoms, weighted) / self.n_volumes)


def joined(runs: Iterable[CleanRun], unit: float) -> Signals:
    """The modelled volumes of all runs, one after another, with times in units of so many seconds."""
    runs = list(runs)
    times = np.concatenate([run.times * np.nan_to_num(run.t_r / unit, nan=1.0) for run in runs])
    segments = np.repeat(np.arange(len(runs)), [len(run.times) for run in runs])
    if len(runs) == 1:
        x = np.ascontiguousarray(runs[0].modelled.T)
    else:
        x = np.empty((runs[0].series.shape[1], len(times)), np.float32)
        np.concatenate([run.modelled.T for run in runs], axis=1, out=x)
    return Signals(x, check_positions(len(times), times, segments, None, intercept=False), len(times))


def unbroken(gaps: np.ndarray) -> np.ndarray:
    """Which gaps between successive modelled volumes are ordinary ones, and not left by censoring."""
    return gaps < 2 * np.median(gaps)


def volumes_per_sample(series: np.ndarray, kept: np.ndarray, low_pass: float | None, t_r: float) -> float:
    """How far apart volumes may be without losing anything: 1 / (2 × the highest frequency present)."""
    stated = max(0.5 / (low_pass * t_r), 1.0) if low_pass else 1.0
    cutoff = _cutoff(series, kept)
    if cutoff is None or (stated > 1 and 0.5 / cutoff < _CLEARLY_WIDER * stated):
        return stated
    return 0.5 / cutoff


def _cutoff(series: np.ndarray, kept: np.ndarray) -> float | None:
    """That of any low-pass filter, in cycles per volume, by the spectrum of the longest unbroken stretch."""
    stretch = max(np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept) > 1) + 1), key=len)
    if len(stretch) < _SHORTEST_FOR_SPECTRUM or not series.any():
        return None
    # Differences of AR(1) noise gain power with frequency, however strong its correlation. So only a
    # filter makes their spectrum fall.
    varying = np.flatnonzero(series.any(axis=0))
    steps = np.diff(series[np.ix_(stretch, evenly_spaced(varying, at_most=_VOXELS_FOR_SPECTRUM))], axis=0)
    # Where volumes were cut out after filtering, the jumps would fill the spectrum.
    sizes = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    steps *= np.minimum(np.median(sizes) / sizes, 1)
    frequency, power = signal.periodogram(steps, window="hann", axis=0)
    power = np.median(power / np.maximum(power.sum(axis=0), 1e-30), axis=1)
    power = ndimage.median_filter(power, 5, mode="nearest")
    if power[frequency > _HIGHEST_FREQUENCIES].mean() * _CLIFF > power.max():
        return None
    # A forward and backward filter passes a quarter of the power at its cutoff.
    return max(frequency[power >= power.max() / 4].max(), frequency[1])


def _modelled_volumes(kept: np.ndarray, spacing: float) -> np.ndarray:
    """A mask of one kept volume in every `spacing`."""
    spacing = min(spacing, max(len(kept) / (2 * MIN_VOLUMES), 1))
    return np.diff(np.floor((kept - kept[0]) / spacing + 1e-9), prepend=-1) > 0
