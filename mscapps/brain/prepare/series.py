"""Hold cleaned runs, and turn them into the engine's signals.

After a low-pass filter, successive volumes are largely redundant, so only evenly spaced ones are modelled.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from mscapps.brain.prepare.cleaning import Cleaner, run_t_r
from mscapps.brain.read.opening import OpenRun
from mscapps.brain.read.runs import MIN_VOLUMES
from mscapps.compute.blocks import evenly_spaced
from mscapps.engine import Positions, check_positions

_MIN_SPECTRUM_VOLUMES, _SPECTRUM_VOXELS = 32, 300
# A filter was applied if power falls by this factor between its peak and the top band of frequencies.
_MIN_POWER_DROP = 30
# This is in cycles per volume, so the band ends at 0.5.
_TOP_BAND_START = 0.46
# A detected spacing overrides that of the stated filter only if it is this many times as wide.
_MIN_SPACING_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class CleanRun:
    """A cleaned run. `series` is kept volumes × voxels.

    `chosen` marks the rows that are modelled, and `times` has their indices among all of the run's volumes.
    """

    series: np.ndarray
    chosen: np.ndarray
    times: np.ndarray
    t_r: float

    @classmethod
    def of(cls, run: OpenRun, cleaner: Cleaner) -> "CleanRun":
        series = cleaner.clean(run)
        t_r = run_t_r(run.scan, cleaner.settings)
        spacing = volumes_per_sample(series, run.kept, cleaner.settings.low_pass, t_r)
        chosen = _modelled_volumes(run.kept, spacing)
        return cls(series, chosen, run.kept[chosen], t_r)

    @property
    def modelled(self) -> np.ndarray:
        return self.series if self.chosen.all() else self.series[self.chosen]


@dataclass(frozen=True, eq=False)
class Signals:
    """The engine's input: a row for each voxel, which represents `n_volumes` volumes.

    If the columns are principal components, `gram` has the inner products of their time courses.
    """

    x: np.ndarray
    positions: Positions
    n_volumes: int
    gram: np.ndarray | None = None

    def deviations(self, atoms: np.ndarray) -> np.ndarray:
        """Compute the standard deviation of each atom's time course."""
        weighted = atoms if self.gram is None else atoms @ self.gram
        return np.sqrt(np.einsum("km,km->k", atoms, weighted) / self.n_volumes)


def concatenate_runs(runs: Iterable[CleanRun], t_r: float) -> Signals:
    """Put the modelled volumes of all runs end to end, with time measured in units of `t_r` seconds."""
    runs = list(runs)
    times = np.concatenate([run.times * np.nan_to_num(run.t_r / t_r, nan=1.0) for run in runs])
    segments = np.repeat(np.arange(len(runs)), [len(run.times) for run in runs])
    if len(runs) == 1:
        x = np.ascontiguousarray(runs[0].modelled.T)
    else:
        x = np.empty((runs[0].series.shape[1], len(times)), np.float32)
        np.concatenate([run.modelled.T for run in runs], axis=1, out=x)
    return Signals(x, check_positions(len(times), times, segments, None, intercept=False), len(times))


def is_regular_gap(gaps: np.ndarray) -> np.ndarray:
    """Mark the gaps between successive modelled volumes that were not widened by censoring."""
    return gaps < 2 * np.median(gaps)


def volumes_per_sample(series: np.ndarray, kept: np.ndarray, low_pass: float | None, t_r: float) -> float:
    """Return the widest spacing of volumes that loses nothing: 1 / (2 × the highest frequency present)."""
    stated = max(0.5 / (low_pass * t_r), 1.0) if low_pass else 1.0
    cutoff = _detect_cutoff(series, kept)
    if cutoff is None or (stated > 1 and 0.5 / cutoff < _MIN_SPACING_RATIO * stated):
        return stated
    return 0.5 / cutoff


def _detect_cutoff(series: np.ndarray, kept: np.ndarray) -> float | None:
    """Find the cutoff of any low-pass filter, in cycles per volume, from the longest uncensored stretch."""
    stretch = max(np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept) > 1) + 1), key=len)
    if len(stretch) < _MIN_SPECTRUM_VOLUMES or not series.any():
        return None
    # Differences of AR(1) noise gain power with frequency, however strong its correlation. So only a
    # filter makes their spectrum fall.
    varying = np.flatnonzero(series.any(axis=0))
    steps = np.diff(series[np.ix_(stretch, evenly_spaced(varying, at_most=_SPECTRUM_VOXELS))], axis=0)
    # Where volumes were cut out after filtering, the jumps would fill the spectrum.
    sizes = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    steps *= np.minimum(np.median(sizes) / sizes, 1)
    frequency, power = signal.periodogram(steps, window="hann", axis=0)
    power = np.median(power / np.maximum(power.sum(axis=0), 1e-30), axis=1)
    power = ndimage.median_filter(power, 5, mode="nearest")
    if power[frequency > _TOP_BAND_START].mean() * _MIN_POWER_DROP > power.max():
        return None
    # A forward and backward filter passes a quarter of the power at its cutoff.
    return max(frequency[power >= power.max() / 4].max(), frequency[1])


def _modelled_volumes(kept: np.ndarray, spacing: float) -> np.ndarray:
    """Mark one kept volume in every `spacing`, but not so few that a short run could not be fitted."""
    spacing = min(spacing, max(len(kept) / (2 * MIN_VOLUMES), 1))
    return np.diff(np.floor((kept - kept[0]) / spacing + 1e-9), prepend=-1) > 0
