"""Turn runs into clean time × voxel arrays, with nilearn's maskers."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn import signal
from nilearn.image import high_variance_confounds, smooth_img
from nilearn.maskers import MultiNiftiMasker, MultiSurfaceMasker

from mscapps.brain.masks import HARDLY, summarise
from mscapps.brain.read.images import StoredVolumes, file_of, files_behind
from mscapps.brain.read.runs import FEWEST_VOLUMES, list_runs
from mscapps.brain.read.scans import read_run, read_scan, stretches
from mscapps.brain.read.sidecars import paired_by_name, stated_timing
from mscapps.brain.read.tables import read_confounds
from mscapps.brain.smoothing import smoothed_series
from mscapps.brain.spaces import Grid, Hemispheres, Regions, Scan, Space, finite
from mscapps.text.files import InputError, warn

# The arguments of nilearn's maskers that shape a time series. These names are part of the saved format.
CLEANING = (
    "smoothing_fwhm", "standardize", "standardize_confounds", "detrend", "low_pass", "high_pass", "t_r",
    "high_variance_confounds", "clean_args",
)  # fmt: skip
# How many volumes SciPy pads with for nilearn's band-pass filter; a run must be longer.
_FILTER_PADDING = 33
_VALUES_CLEANED_AT_ONCE = 2**19
# A new run that covers less of the mask than this is remarked on.
_NEARLY_ALL = 0.95


@dataclass(frozen=True, eq=False)
class BoldRun:
    """A run as the caller gave it, with the timing in its sidecars. No values are read until `read`."""

    sources: list[Any]
    confounds: Any
    sample_mask: Any
    t_r: float | None = None
    start_time: float = 0.0
    number: int | None = None

    @property
    def files(self) -> list[str]:
        """Those that `read` opens. The sidecars have been read already."""
        return files_behind([self.sources, self.confounds])

    def read(self) -> "OpenRun":
        scan = _with_cut_volumes(read_run(self.sources), self.sample_mask)
        if self.number is not None and file_of(self.sources) is None:
            scan = replace(scan, name=f"run {self.number}")
        n_volumes, header_t_r = scan.values.shape[-1], scan.t_r
        scan, kept = _without_blanks(scan, _kept_volumes(self.sample_mask, n_volumes, scan.name))
        if len(kept) < FEWEST_VOLUMES:
            raise InputError(
                f"{scan.name} has {len(kept)} usable volume(s), and a run needs {FEWEST_VOLUMES}. Give a "
                "time series, or censor less."
            )
        confounds = read_confounds(self.confounds, n_volumes, scan.name, kept)
        if confounds is not None:
            confounds = confounds[:, np.ptp(confounds[kept], axis=0) > 0]
            if confounds.shape[1] > len(kept) - FEWEST_VOLUMES:
                raise InputError(
                    f"{confounds.shape[1]} confounds leave next to nothing of the {len(kept)} volumes of "
                    f"{scan.name}. Use fewer."
                )
        confounds = confounds if confounds is not None and confounds.size else None
        return OpenRun(
            replace(scan, t_r=self.t_r or header_t_r), kept, confounds, header_t_r, self.start_time
        )


@dataclass(frozen=True, eq=False)
class OpenRun:
    scan: Scan
    kept: np.ndarray
    confounds: np.ndarray | None
    header_t_r: float = np.nan
    start_time: float = 0.0

    @cached_property
    def summary(self) -> Scan:
        return summarise(self.scan, self.kept)


def gather_runs(imgs: Any, confounds: Any, sample_mask: Any) -> list[BoldRun]:
    runs = list_runs(imgs)
    tables, censoring = (
        per_run(confounds, len(runs), "confounds"),
        per_run(sample_mask, len(runs), "sample_mask"),
    )
    order, conflict = paired_by_name(runs, tables)
    if conflict:
        raise InputError(f"{conflict} Give each run its own confounds, in the order of the runs.")
    if order != sorted(order):
        if sample_mask is not None:
            raise InputError("By their names, the confounds are not in the order of the runs. Put them so.")
        warn("The confounds were not in the order of the runs, and were paired with them by name.")
    return [
        BoldRun(run, tables[order[i]], censoring[i], *stated_timing(run), i if len(runs) > 1 else None)
        for i, run in enumerate(runs)
    ]


def per_run(given: Any, n_runs: int, name: str) -> list[Any]:
    """One entry for each run. That of a single run needs no list around it."""
    if given is None:
        return [None] * n_runs
    given = list(given) if isinstance(given, Iterator) else given
    several = pd.api.types.is_list_like(given, False) and not isinstance(given, Mapping | pd.DataFrame)
    entries = list(given) if several else [given]
    if len(entries) == n_runs:
        return entries
    # An array, or a list of numbers or of rows of numbers, is one entry.
    numbers = all(isinstance(e, int | float | np.number | np.bool_ | list | tuple) for e in entries)
    if n_runs == 1 and (numbers or not isinstance(given, list | tuple)):
        return [given]
    raise InputError(
        f"There are {n_runs} run(s), but {name} is given for {len(entries)}. Pass a list with one entry for "
        "each run."
    )


def run_t_r(scan: Scan, cleaning: dict[str, Any]) -> float:
    """The caller's repetition time, else the run's own. NaN will do unless there is a filter."""
    t_r = scan.t_r if cleaning["t_r"] is None else float(cleaning["t_r"])
    cutoffs = [cleaning[name] for name in ("high_pass", "low_pass") if cleaning[name] is not None]
    if cutoffs and np.isnan(t_r):
        raise InputError(
            f"Filtering needs the repetition time, and {scan.name} states none that is plausible. "
            "Pass t_r, in seconds."
        )
    if (cleaning["high_pass"] or 0) >= 0.5 / t_r:
        raise InputError(
            f"high_pass={cleaning['high_pass']} Hz would remove everything at a repetition time of "
            f"{t_r:g} s. Give a frequency, such as 1 / 128, not a period."
        )
    return t_r


def _clean_in_time(masker: Any, values: np.ndarray, confounds: Any, sample_mask: Any) -> np.ndarray:
    names = ("standardize", "standardize_confounds", "detrend", "low_pass", "high_pass", "t_r")
    options = {name: getattr(masker, name) for name in names} | masker.clean_args
    return signal.clean(values, confounds=confounds, sample_mask=copy(sample_mask), **options)


class MeshlessMasker:
    """What nilearn's maskers do, for GIFTI, CIFTI and regions, which have no masker in nilearn."""

    def __init__(self, space: Space, mask: np.ndarray, cleaning: dict[str, Any]) -> None:
        self._space, self._mask = space, mask
        vars(self).update(cleaning)
        self.mask_img_ = space.image(mask.astype(np.float32))
        self.n_elements_ = int(mask.sum())

    def transform(self, imgs: Any, confounds: Any = None, sample_mask: Any = None) -> np.ndarray:
        """The cleaned time × vertex array of one run."""
        values = finite(self._space.take(read_scan(imgs), "nearest")[self._mask]).T
        return _clean_in_time(self, values, confounds, sample_mask)

    transform_single_imgs = transform

    def inverse_transform(self, signals: Any) -> Any:
        """The image of one row of values, or of several."""
        return self._space.spread(np.asarray(signals, np.float32), self._mask)


class Cleaner:
    """The one way from a run to its array, for fitting and for all that follows.

    A `provisional` mask is yet to be cut down to the data, so a run need not cover it.
    """

    def __init__(
        self,
        space: Space,
        mask: np.ndarray,
        cleaning: dict[str, Any],
        n_jobs: int | None = None,
        provisional: bool = False,
        **caching: Any,
    ) -> None:
        self.space, self.mask, self.cleaning, self._n_jobs = space, mask, cleaning, n_jobs or -1
        self._provisional = provisional
        # With a copy, nilearn filters all voxels at once and not one by one.
        options = cleaning | {"clean_args": {"butterworth__copy": True} | (cleaning["clean_args"] or {})}
        self.masker: Any
        if has_masker(space):
            kind = MultiNiftiMasker if isinstance(space, Grid) else MultiSurfaceMasker
            self.masker = kind(space.image(mask.astype(np.int8)), reports=False, **options, **caching).fit()
        else:
            self.masker = MeshlessMasker(space, mask, options)

    @property
    def arguments(self) -> dict[str, Any]:
        """The mask or the atlas, as an estimator takes it."""
        return self.space.arguments(self.masker.mask_img_)

    def clean(self, run: OpenRun) -> np.ndarray:
        """The kept volumes, each voxel with a mean of zero."""
        masker, kept = copy(self.masker), run.kept - run.kept[0]
        t_r = run_t_r(run.scan, self.cleaning)
        masker.t_r = None if np.isnan(t_r) else t_r
        if kept[-1] < _FILTER_PADDING:
            masker.clean_args = masker.clean_args_ = masker.clean_args | {"butterworth__padlen": kept[-1]}
        confounds = None if run.confounds is None else _bridged(run.confounds.T, run.kept).T
        sample_mask = None if len(kept) == kept[-1] + 1 else kept.copy()
        values, add_confounds = run.scan.values, self.cleaning["high_variance_confounds"]
        if isinstance(values, StoredVolumes) and add_confounds:
            values = np.concatenate(list(values.stretches(np.arange(values.shape[-1]))), axis=-1)
        elif isinstance(values, StoredVolumes):
            return self._clean_stream(
                run, partial(_clean_in_time, masker, confounds=confounds, sample_mask=sample_mask)
            )
        values = _bridged(values, run.kept)
        # Blanking only the NaN itself would make a spike, which smoothing would spread.
        if not (whole := np.isfinite(values).all(axis=-1, keepdims=True)).all():
            values = np.where(whole, values, 0)
        covered = self._covered(run.scan, np.ptp(values, axis=-1) > 0)
        if not covered.any():
            # The mask is provisional, and the survey is about to refuse this run.
            return np.zeros((len(kept), len(covered)), np.float32)
        values = self.space.take(replace(run.scan, values=values), "continuous")
        if isinstance(masker, MeshlessMasker):
            return _centred(_clean_in_time(masker, values[self.mask].T, confounds, sample_mask), covered)
        # The masker is slower, but only it can cache, talk and find confounds.
        if isinstance(self.space, Grid) and not (add_confounds or masker.memory or masker.verbose):
            series = smoothed_series(values, self.space.affine, masker.smoothing_fwhm, self.mask)
            return _centred(_clean_in_time(masker, series, confounds, sample_mask), covered)
        image = self.space.image(values, t_r)
        if add_confounds:
            found = high_variance_confounds(image)
            confounds = found if confounds is None else np.hstack([found, confounds])
        return _centred(
            masker.transform_single_imgs(image, confounds=confounds, sample_mask=sample_mask), covered
        )

    def _covered(self, scan: Scan, varies: np.ndarray) -> np.ndarray:
        placed = self.space.take(replace(scan, values=varies[..., None].astype(np.float32)), "nearest")
        covered = placed[self.mask, 0] > 0
        if self._provisional:
            return covered
        if covered.mean() < HARDLY:
            raise InputError(f"{scan.name} hardly overlaps the mask of the fit. Register it to that space.")
        # A missing region is plain to see in its table.
        if covered.mean() < _NEARLY_ALL and not isinstance(self.space, Regions):
            warn(
                f"{scan.name} is constant or NaN in {np.sum(~covered)} of the mask's {len(covered)} "
                f"{self.space.unit}. Its time courses rest on the others."
            )
        return covered

    def _clean_stream(self, run: OpenRun, clean_in_time: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The masker's steps without the whole run in memory: in space by volumes, then in time by voxels."""
        usable, n_voxels = run.summary.values[..., 0] > 0, int(self.mask.sum())
        covered, whole = self._covered(run.scan, usable), np.isfinite(run.summary.values[..., 1:2])
        series = np.empty((len(run.kept), n_voxels), np.float32)

        def in_space(values: np.ndarray, row: int) -> None:
            values = values if whole.all() else np.where(whole, values, 0)
            image = self.space.image(self.space.take(replace(run.scan, values=values), "continuous"))
            if self.masker.smoothing_fwhm is not None:
                image = smooth_img(image, self.masker.smoothing_fwhm)
            series[row : row + values.shape[-1]] = np.asarray(image.dataobj)[self.mask].T

        def in_time(voxels: slice) -> None:
            spaced = np.zeros((run.kept[-1] + 1, len(covered[voxels])), np.float32)
            spaced[run.kept] = series[:, voxels]
            series[:, voxels] = _centred(clean_in_time(_bridged(spaced.T, run.kept).T), covered[voxels])

        def in_space_tasks() -> Iterator[Any]:
            row = 0
            for values in stretches(run.scan, run.kept):
                yield delayed(in_space)(values, row)
                row += values.shape[-1]

        threads, step = (
            Parallel(self._n_jobs, require="sharedmem", batch_size=1),
            _VALUES_CLEANED_AT_ONCE // len(series) + 1,
        )
        threads(in_space_tasks())
        threads(delayed(in_time)(slice(first, first + step)) for first in range(0, n_voxels, step))
        return series


def _centred(series: np.ndarray, covered: np.ndarray) -> np.ndarray:
    # Standardising a constant voxel would blow up its rounding error.
    return ((series - series.mean(axis=0)) * covered).astype(np.float32)


def has_masker(space: Space) -> bool:
    return isinstance(space, Grid) or (isinstance(space, Hemispheres) and space.mesh is not None)


def _with_cut_volumes(scan: Scan, sample_mask: Any) -> Scan:
    """Put back the gaps of a run that holds only the volumes that are true in a longer `sample_mask`."""
    present, n_volumes = np.asarray(sample_mask), scan.values.shape[-1]
    if present.dtype != bool or present.ndim != 1 or not present.sum() == n_volumes < len(present):
        return scan
    if isinstance(scan.values, StoredVolumes):
        return replace(scan, values=scan.values.spaced(present))
    values = np.zeros((*scan.space.shape, len(present)), np.float32, order="F")
    values[..., present] = scan.values
    return replace(scan, values=values)


def _without_blanks(scan: Scan, kept: np.ndarray) -> tuple[Scan, np.ndarray]:
    """Some programs censor a volume by filling it with NaN."""
    if isinstance(scan.values, StoredVolumes):
        return scan, kept
    blank = np.isnan(scan.values).all(axis=tuple(range(len(scan.space.shape))))[kept]
    if not blank.any() or blank.all():
        return scan, kept
    return replace(scan, remarks=(*scan.remarks, "Volumes that are NaN everywhere are censored.")), kept[
        ~blank
    ]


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


def _bridged(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The stretch from the first kept volume to the last, with a straight line across each gap.

    nilearn's own interpolation can leave a censored volume in place, to leak through the filter.
    """
    values, kept = values[..., kept[0] : kept[-1] + 1], kept - kept[0]
    gaps = np.setdiff1d(np.arange(values.shape[-1]), kept)
    if len(gaps):
        values, following = values.copy(order="K"), np.searchsorted(kept, gaps)
        before, after = kept[following - 1], kept[following]
        share = (gaps - before) / (after - before)
        values[..., gaps] = finite(values[..., before]) * (1 - share) + finite(values[..., after]) * share
    return values
