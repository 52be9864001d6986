"""Turn a run into a clean time × voxel array, as nilearn's maskers do."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from nilearn import signal
from nilearn.image import high_variance_confounds
from nilearn.maskers import MultiNiftiMasker, MultiSurfaceMasker
from sklearn.utils import gen_batches

from mscapps.brain.prepare.masks import MIN_OVERLAP
from mscapps.brain.prepare.smoothing import smoothed_series
from mscapps.brain.read.images import StoredVolumes
from mscapps.brain.read.opening import OpenRun
from mscapps.brain.read.scans import read_scan, volume_chunks
from mscapps.brain.spaces import Grid, Hemispheres, Regions, Scan, Space, finite
from mscapps.messages import Advice, InputError, Message, warn

# These arguments of nilearn's maskers are passed on to nilearn.signal.clean.
_TEMPORAL_ARGUMENTS = ("standardize", "standardize_confounds", "detrend", "low_pass", "high_pass", "t_r")
# SciPy pads a run by this much for nilearn's band-pass filter, and refuses one that is shorter.
_FILTER_PADDING_VOLUMES = 33
_VALUES_CLEANED_AT_ONCE = 2**19
# A new run that covers less of the mask than this gets a warning.
_GOOD_COVERAGE = 0.95


@dataclass(frozen=True, eq=False)
class Cleaning:
    """How runs are cleaned. The field names are arguments of nilearn's maskers, and keys in saved models."""

    smoothing_fwhm: Any
    standardize: str | None
    standardize_confounds: bool
    detrend: bool
    low_pass: float | None
    high_pass: float | None
    t_r: float | None
    high_variance_confounds: bool
    clean_args: dict[str, Any] | None


def run_t_r(scan: Scan, cleaning: Cleaning) -> float:
    """Return the caller's repetition time, or else the run's own. It may be NaN unless there is a filter."""
    t_r = scan.t_r if cleaning.t_r is None else float(cleaning.t_r)
    if (cleaning.high_pass or cleaning.low_pass) and np.isnan(t_r):
        raise InputError(
            f"Filtering needs the repetition time, and {scan.name} states none that is plausible.",
            Advice("pass `t_r`, in seconds"),
        )
    if (cleaning.high_pass or 0) >= 0.5 / t_r:
        raise InputError(
            Message("`high_pass={hertz}` Hz would remove everything", hertz=cleaning.high_pass),
            f"at a repetition time of {t_r:g} s. Give a frequency, such as 1 / 128, not a period.",
        )
    return t_r


def mirroring(cleaning: Cleaning) -> Cleaning:
    """Make any high-pass filter extend a run by its mirror image, unless the user has chosen the padding.

    SciPy's default also flips the extension about the end value. That forces the first volume to zero, and
    turns its noise into an offset that lasts for a quarter of the filter's period.
    """
    if not cleaning.high_pass:
        return cleaning
    return replace(cleaning, clean_args={"butterworth__padtype": "even"} | (cleaning.clean_args or {}))


def _clean_in_time(masker: Any, values: np.ndarray, confounds: Any, sample_mask: Any) -> np.ndarray:
    options = {name: getattr(masker, name) for name in _TEMPORAL_ARGUMENTS} | masker.clean_args
    return signal.clean(values, confounds=confounds, sample_mask=copy(sample_mask), **options)


class MeshlessMasker:
    """A stand-in for nilearn's maskers, which do not cover GIFTI, CIFTI or regions."""

    def __init__(self, space: Space, mask: np.ndarray, cleaning: dict[str, Any]) -> None:
        self._space = space
        self._mask = mask
        vars(self).update(cleaning)
        self.mask_img_ = space.image(mask.astype(np.float32))
        self.n_elements_ = int(mask.sum())

    def transform(self, imgs: Any, confounds: Any = None, sample_mask: Any = None) -> np.ndarray:
        """Clean one run, and return it as a time × vertex array."""
        values = finite(self._space.take(read_scan(imgs), "nearest")[self._mask]).T
        return _clean_in_time(self, values, confounds, sample_mask)

    def inverse_transform(self, signals: Any) -> Any:
        """Make an image from one or more rows of values."""
        return self._space.spread(np.asarray(signals, np.float32), self._mask)


class Cleaner:
    """Masks, smooths and cleans runs, in the same way for the fit and for everything after it.

    A `provisional` mask has yet to be cut down to the data, so a run need not cover it. `caching` has the
    arguments ``memory``, ``memory_level`` and ``verbose`` of nilearn's maskers.
    """

    def __init__(
        self,
        space: Space,
        mask: np.ndarray,
        settings: Cleaning,
        n_jobs: int | None = None,
        provisional: bool = False,
        **caching: Any,
    ) -> None:
        self.space = space
        self.mask = mask
        self.settings = settings
        self._n_jobs = n_jobs or -1
        self._provisional = provisional
        # With a copy, nilearn filters all voxels at once and not one by one.
        options = self.cleaning | {"clean_args": {"butterworth__copy": True} | (settings.clean_args or {})}
        self.masker: Any
        if has_masker(space):
            kind = MultiNiftiMasker if isinstance(space, Grid) else MultiSurfaceMasker
            self.masker = kind(space.image(mask.astype(np.int8)), reports=False, **options, **caching).fit()
        else:
            self.masker = MeshlessMasker(space, mask, options)

    @property
    def cleaning(self) -> dict[str, Any]:
        """The settings by name, as nilearn takes them and as they are stored."""
        return dict(vars(self.settings))

    def clean(self, run: OpenRun) -> np.ndarray:
        """Return the kept volumes × voxels of a run, cleaned and with each voxel's mean removed."""
        masker = copy(self.masker)
        self.set_timing(masker, run_t_r(run.scan, self.settings), run.kept[-1] - run.kept[0])
        # Cleaning spans the volumes from the first that is kept to the last.
        kept = run.kept - run.kept[0]
        sample_mask = None if len(kept) == kept[-1] + 1 else kept
        confounds = None if run.confounds is None else _interpolate_gaps(run.confounds.T, run.kept).T
        values = run.scan.values
        if isinstance(values, StoredVolumes):
            if not masker.high_variance_confounds:
                clean_in_time = partial(_clean_in_time, masker, confounds=confounds, sample_mask=sample_mask)
                return self._clean_stream(run, clean_in_time)
            values = np.concatenate(list(values.chunks(np.arange(values.shape[-1]))), axis=-1)
        values = _interpolate_gaps(values, run.kept)
        values = _zero_non_finite(values, np.isfinite(values).all(axis=-1))
        covered = self._covered(run.scan, np.ptp(values, axis=-1) > 0)
        if not covered.any():
            # The mask is provisional, and the survey is about to refuse this run.
            return np.zeros((len(kept), len(covered)), np.float32)
        values = self.space.take(replace(run.scan, values=values), "continuous")
        return _centred(self._clean_whole(masker, values, confounds, sample_mask), covered)

    def set_timing(self, masker: Any, t_r: float, span: int) -> None:
        """Give a masker the repetition time and the padding for a run that lasts `span` repetition times."""
        masker.t_r = None if np.isnan(t_r) else float(t_r)
        given, high_pass = self.settings.clean_args or {}, self.settings.high_pass
        padding = span if span < _FILTER_PADDING_VOLUMES else None
        if high_pass and given.get("butterworth__padtype") == "even" and "butterworth__padlen" not in given:
            # The filter settles within one period of its cutoff.
            padding = min(span, max(round(1 / (high_pass * t_r)), _FILTER_PADDING_VOLUMES))
        if padding is not None:
            masker.clean_args = masker.clean_args_ = masker.clean_args | {"butterworth__padlen": int(padding)}

    def _clean_whole(self, masker: Any, values: np.ndarray, confounds: Any, sample_mask: Any) -> np.ndarray:
        if isinstance(masker, MeshlessMasker):
            return _clean_in_time(masker, values[self.mask].T, confounds, sample_mask)
        # The masker is slower, but only it can cache, print its steps and find high-variance confounds.
        needs_masker = masker.high_variance_confounds or masker.memory or masker.verbose
        if isinstance(self.space, Grid) and not needs_masker:
            series = smoothed_series(values, self.space.affine, masker.smoothing_fwhm, self.mask)
            return _clean_in_time(masker, series, confounds, sample_mask)
        image = self.space.image(values, masker.t_r)
        if masker.high_variance_confounds:
            found = high_variance_confounds(image)
            confounds = found if confounds is None else np.hstack([found, confounds])
        return masker.transform_single_imgs(image, confounds=confounds, sample_mask=sample_mask)

    def _covered(self, scan: Scan, varies: np.ndarray) -> np.ndarray:
        """Find the voxels of the mask in which a run varies, and check that there are enough."""
        placed = self.space.take(replace(scan, values=varies[..., None].astype(np.float32)), "nearest")
        covered = placed[self.mask, 0] > 0
        if self._provisional:
            return covered
        if covered.mean() < MIN_OVERLAP:
            raise InputError(f"{scan.name} hardly overlaps the mask of the fit. Register it to that space.")
        # A missing region needs no warning, since it is plain to see in the run's table.
        if covered.mean() < _GOOD_COVERAGE and not isinstance(self.space, Regions):
            warn(
                f"{scan.name} is constant or NaN in {np.sum(~covered)} of the mask's {len(covered)} "
                f"{self.space.unit}. Its time courses are estimated from the others."
            )
        return covered

    def _clean_stream(self, run: OpenRun, clean_in_time: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Clean a run from disk: smooth a few volumes at a time, then filter a few voxels at a time."""
        grid = self.space
        assert isinstance(grid, Grid)
        covered = self._covered(run.scan, run.summary.values[..., 0] > 0)
        is_finite = np.isfinite(run.summary.values[..., 1])
        series = np.empty((len(run.kept), len(covered)), np.float32)

        def in_space(values: np.ndarray, row: int) -> None:
            values = grid.take(replace(run.scan, values=_zero_non_finite(values, is_finite)), "continuous")
            smoothed = smoothed_series(values, grid.affine, self.masker.smoothing_fwhm, self.mask)
            series[row : row + len(smoothed)] = smoothed

        def in_time(voxels: slice) -> None:
            spaced = np.zeros((run.kept[-1] + 1, len(covered[voxels])), np.float32)
            spaced[run.kept] = series[:, voxels]
            filled = _interpolate_gaps(spaced.T, run.kept).T
            series[:, voxels] = _centred(clean_in_time(filled), covered[voxels])

        def in_space_tasks() -> Iterator[Any]:
            row = 0
            for values in volume_chunks(run.scan, run.kept):
                yield delayed(in_space)(values, row)
                row += values.shape[-1]

        threads = Parallel(self._n_jobs, require="sharedmem", batch_size=1)
        threads(in_space_tasks())
        step = _VALUES_CLEANED_AT_ONCE // len(series) + 1
        threads(map(delayed(in_time), gen_batches(len(covered), step)))
        return series


def _zero_non_finite(values: np.ndarray, is_finite: np.ndarray) -> np.ndarray:
    """Zero the whole series of a voxel that is ever NaN, since a single zero would be a spike."""
    return values if is_finite.all() else np.where(is_finite[..., None], values, 0)


def _centred(series: np.ndarray, covered: np.ndarray) -> np.ndarray:
    # Standardising a constant voxel would blow up its rounding error.
    return ((series - series.mean(axis=0)) * covered).astype(np.float32)


def has_masker(space: Space) -> bool:
    """Return whether nilearn has a masker for this space."""
    return isinstance(space, Grid) or (isinstance(space, Hemispheres) and space.mesh is not None)


def _interpolate_gaps(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the volumes from the first that is kept to the last, interpolating the censored ones linearly.

    nilearn's own interpolation can leave a censored volume in place, to leak through the filter.
    """
    values = values[..., kept[0] : kept[-1] + 1]
    kept = kept - kept[0]
    gaps = np.setdiff1d(np.arange(values.shape[-1]), kept)
    if len(gaps):
        values = values.copy(order="K")
        following = np.searchsorted(kept, gaps)
        before, after = kept[following - 1], kept[following]
        share = (gaps - before) / (after - before)
        values[..., gaps] = finite(values[..., before]) * (1 - share) + finite(values[..., after]) * share
    return values
