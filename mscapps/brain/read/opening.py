"""Pair each run with its confounds and sample mask, and check the three against each other as it is read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import StoredVolumes, file_of, files_behind
from mscapps.brain.read.runs import MIN_VOLUMES, list_runs
from mscapps.brain.read.scans import read_run, volume_chunks
from mscapps.brain.read.sidecars import paired_by_name, stated_timing
from mscapps.brain.read.tables import read_confounds
from mscapps.brain.spaces import Scan
from mscapps.messages import InputError, Message, counted, warn
from mscapps.text.files import without_twins


@dataclass(frozen=True, eq=False)
class BoldRun:
    """A run as the caller gave it, with the timing from its sidecars. No values are read until `read`.

    `number` is its place among several runs. The fields go into the run's fingerprint in checkpoints, so a
    change to them makes a resumed fit read its runs again.
    """

    sources: list[Any]
    confounds: Any
    sample_mask: Any
    t_r: float | None
    start_time: float
    number: int | None

    @property
    def files(self) -> list[str]:
        """The files that `read` opens. The sidecars have been read already."""
        return files_behind([self.sources, self.confounds])

    def read(self) -> "OpenRun":
        """Read the run, and check its confounds and sample mask against it."""
        scan = _restore_cut_volumes(read_run(self.sources), self.sample_mask)
        if self.number is not None and file_of(self.sources) is None:
            scan = replace(scan, name=f"run {self.number}")
        scan, kept = _censor_nan_volumes(
            scan, _kept_volumes(self.sample_mask, scan.values.shape[-1], scan.name)
        )
        if len(kept) < MIN_VOLUMES:
            raise InputError(
                f"{scan.name} has {counted(len(kept), 'usable volume')}, and a run needs {MIN_VOLUMES}. "
                "Give a time series, or censor less."
            )
        timed = replace(scan, t_r=self.t_r or scan.t_r)
        return OpenRun(timed, kept, _varying_confounds(self.confounds, scan, kept), scan.t_r, self.start_time)


@dataclass(frozen=True, eq=False)
class OpenRun:
    """A run that has been read. `kept` has the indices of the volumes that are not censored."""

    scan: Scan
    kept: np.ndarray
    confounds: np.ndarray | None
    header_t_r: float
    start_time: float

    @cached_property
    def summary(self) -> Scan:
        """Three maps of the kept volumes: where they are finite and vary, their mean, and their deviation.

        The mean and the standard deviation are not finite in a voxel that has any value which is not.
        """
        return _summarise(self.scan, self.kept)


def gather_runs(imgs: Any, confounds: Any, sample_mask: Any) -> list[BoldRun]:
    """Sort the arguments of `BrainNetworks.fit` into runs, pairing confounds by name where possible."""
    runs = list_runs(imgs)
    tables = per_run(confounds, len(runs), "confounds")
    censoring = per_run(sample_mask, len(runs), "sample_mask")
    order, conflict = paired_by_name(runs, tables)
    if conflict:
        raise InputError(f"{conflict} Give each run its own confounds, in the order of the runs.")
    if order != sorted(order):
        if sample_mask is not None:
            raise InputError("By their names, the confounds are not in the order of the runs. Reorder them.")
        warn("The confounds were not in the order of the runs, and were paired with them by name.")
    return [
        BoldRun(run, tables[order[i]], censoring[i], *stated_timing(run), i if len(runs) > 1 else None)
        for i, run in enumerate(runs)
    ]


def per_run(given: Any, n_runs: int, name: str) -> list[Any]:
    """Return the argument called `name` as a list with an entry for each run. One run needs no list."""
    if given is None:
        return [None] * n_runs
    given = list(given) if isinstance(given, Iterator) else given
    several = pd.api.types.is_list_like(given, allow_sets=False) and not isinstance(
        given, Mapping | pd.DataFrame
    )
    entries = without_twins(given) if several else [given]
    if len(entries) == n_runs:
        return entries
    # An array, or a list of numbers or of rows of numbers, is one entry.
    numbers = all(isinstance(e, int | float | np.number | np.bool_ | list | tuple) for e in entries)
    if n_runs == 1 and (numbers or not isinstance(given, list | tuple)):
        return [given]
    raise InputError(
        Message(
            "`{name}` is given for {n_given}, but the study has {n_runs}. Give one entry for each run.",
            name=name,
            n_given=counted(len(entries), "run"),
            n_runs=n_runs,
        )
    )


def _varying_confounds(source: Any, scan: Scan, kept: np.ndarray) -> np.ndarray | None:
    confounds = read_confounds(source, scan.values.shape[-1], scan.name, kept)
    if confounds is None:
        return None
    confounds = confounds[:, np.ptp(confounds[kept], axis=0) > 0]
    if confounds.shape[1] > len(kept) - MIN_VOLUMES:
        raise InputError(
            f"{confounds.shape[1]} confounds leave almost nothing of the {len(kept)} volumes of "
            f"{scan.name}. Use fewer."
        )
    return confounds if confounds.size else None


def _restore_cut_volumes(scan: Scan, sample_mask: Any) -> Scan:
    """Put back the gaps of a run that holds only the volumes that are true in a longer `sample_mask`."""
    present = np.asarray(sample_mask)
    n_volumes = scan.values.shape[-1]
    if present.dtype != bool or present.ndim != 1 or not present.sum() == n_volumes < len(present):
        return scan
    if isinstance(scan.values, StoredVolumes):
        return replace(scan, values=scan.values.with_gaps(present))
    values = np.zeros((*scan.space.shape, len(present)), np.float32, order="F")
    values[..., present] = scan.values
    return replace(scan, values=values)


def _censor_nan_volumes(scan: Scan, kept: np.ndarray) -> tuple[Scan, np.ndarray]:
    """Censor the volumes that are NaN everywhere, which is how some programs mark them."""
    if isinstance(scan.values, StoredVolumes):
        return scan, kept
    blank = np.isnan(scan.values).all(axis=tuple(range(len(scan.space.shape))))[kept]
    if not blank.any() or blank.all():
        return scan, kept
    remarks = (*scan.remarks, "Volumes that are NaN everywhere are censored.")
    return replace(scan, remarks=remarks), kept[~blank]


def _kept_volumes(sample_mask: Any, n_volumes: int, name: str) -> np.ndarray:
    kept = np.arange(n_volumes) if sample_mask is None else np.asarray(sample_mask)
    if kept.dtype == bool and kept.shape == (n_volumes,):
        kept = np.flatnonzero(kept)
    if kept.size and (
        kept.ndim != 1
        or kept.dtype.kind not in "iu"
        or not 0 <= kept.min() <= kept.max() < n_volumes
        or len(np.unique(kept)) < len(kept)
    ):
        raise InputError(
            f"sample_mask ({kept.dtype}, shape {kept.shape}) does not fit the {n_volumes} volumes of {name}. "
            f"Give one boolean for each volume, or the distinct indices, 0 to {n_volumes - 1}, to keep."
        )
    return np.sort(kept).astype(np.int64)


def _summarise(scan: Scan, kept: np.ndarray) -> Scan:
    first = None
    total = squares = 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        for values in volume_chunks(scan, kept):
            if first is None:
                first = values[..., :1].copy()
            # Values are measured from the first volume, so that a constant voxel gives exact zeros.
            change = values - first
            total += change.sum(axis=-1, dtype=np.float64)
            squares += np.einsum("...t,...t->...", change, change, dtype=np.float64)
        assert first is not None
        usable = np.isfinite(squares) & (squares > 0)
        shift = total / len(kept)
        deviation = np.sqrt(np.maximum(squares / len(kept) - shift**2, 0))
        summary = np.stack([usable, first[..., 0] + shift, deviation], axis=-1, dtype=np.float32)
    if not usable.any():
        raise InputError(f"{scan.name} is constant or NaN everywhere. Give a time series.")
    return replace(scan, values=summary)
