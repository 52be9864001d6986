"""Check every run of a study, and settle its space, mask and cleaning before anything is fitted."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from mscapps.brain.prepare import masks
from mscapps.brain.prepare.cleaning import Cleaner, has_masker
from mscapps.brain.prepare.options import RunOptions
from mscapps.brain.prepare.overview import Overview, RunFacts
from mscapps.brain.read.atlases import with_atlas
from mscapps.brain.spaces import Grid, Regions, Scan, Space, common_regions
from mscapps.messages import Advice, InputError, Message, counted, note, warn

# This is the default of nilearn's DictLearning.
_DEFAULT_FWHM_MM = 4.0


@dataclass(frozen=True, eq=False)
class GridFacts:
    """What a report shows of a study of volumes. The field names are keys in saved models."""

    mean_image: np.ndarray
    mean_is_deviation: bool
    mask_resampled: bool
    n_resampled: int


@dataclass(frozen=True, eq=False)
class Study:
    """The result of the survey. `n_excluded` counts the locations of the mask that have no data to fit."""

    cleaner: Cleaner
    runs: list[RunFacts]
    mask_source: str
    n_excluded: int
    grid: GridFacts | None


def survey_study(overviews: Iterable[Overview], options: RunOptions) -> Study:
    """Check the runs against each other, and settle the space, the mask and the cleaning."""
    mask_scan = None if options.mask is None else masks.read_mask(options.mask)
    runs: list[RunFacts] = []

    def summaries() -> Iterator[Scan]:
        for run in overviews:
            runs.append(run.facts)
            yield run.summary

    survey = _survey(summaries(), options)
    _report_runs(runs, survey, options)
    if not has_masker(survey.space):
        reason = f"these {survey.space.unit} are cleaned without nilearn's maskers"
        _warn_of_unused(options, options.caching, reason)
    mask, source = _choose_mask(survey, mask_scan, options)
    mask, n_excluded = _fitted_part(mask, survey, options.n_components)
    if mask_scan is None:
        masks.warn_of_air(mask, survey.space)
    cleaner = _cleaner(survey.space, mask, options)
    return Study(cleaner, runs, source, n_excluded, _grid_facts(survey, mask_scan))


def provisional_cleaner(first: Overview, options: RunOptions) -> Cleaner | None:
    """Make a cleaner whose mask contains the study's final one, if the first run is enough to tell."""
    space = masks.target_space(first.summary.space, options.target_affine, options.target_shape)
    if isinstance(space, Regions) or (isinstance(space, Grid) and options.mask is None):
        return None
    given = None if options.mask is None else masks.read_mask(options.mask)
    mask = np.ones(space.shape, bool) if given is None else masks.resampled_mask(space, given)
    return _cleaner(space, mask, options, provisional=True) if mask.any() else None


def _cleaner(space: Space, mask: np.ndarray, options: RunOptions, provisional: bool = False) -> Cleaner:
    cleaning = options.cleaning
    if isinstance(cleaning.smoothing_fwhm, str):
        cleaning = replace(cleaning, smoothing_fwhm=_DEFAULT_FWHM_MM if has_masker(space) else None)
    if cleaning.smoothing_fwhm and isinstance(space, Regions):
        raise InputError("Regions are not smoothed.", Advice("leave `smoothing_fwhm` out"))
    if not has_masker(space) and (cleaning.smoothing_fwhm or cleaning.high_variance_confounds):
        raise InputError(
            "GIFTI and CIFTI hold no mesh to smooth on.",
            Advice(
                "leave `smoothing_fwhm` out and smooth them first, for example with wb_command",
                "pass them as nilearn's `SurfaceImage`",
            ),
        )
    return Cleaner(space, mask, cleaning, options.n_jobs, provisional, **options.caching)


def _survey(summaries: Iterator[Scan], options: RunOptions) -> masks.Survey:
    first = next(summaries)
    scans: Iterable[Scan] = chain([first], summaries)
    space = masks.target_space(first.space, options.target_affine, options.target_shape)
    if isinstance(space, Regions):
        # Their summaries are small, and a later run may have a region that the first lacks.
        scans = list(scans)
        space = _regions(scans, options)
    elif options.labels_img is not None:
        raise InputError(
            Message("`labels_img` is for region time series, and {name} is an image.", name=first.name),
            Advice(
                "leave `labels_img` out", "extract the regions' series with nilearn's `NiftiLabelsMasker`"
            ),
        )
    survey = masks.Survey(space, cropped=options.target_shape is not None)
    for scan in scans:
        survey.add(scan)
    return survey


def _regions(scans: list[Scan], options: RunOptions) -> Regions:
    if images := [scan.name for scan in scans if not isinstance(scan.space, Regions)]:
        raise InputError(f"{images[0]} is an image among region time series. Give all runs in one format.")
    if options.mask is not None:
        raise InputError(
            "A mask is for images.", Advice("leave `mask` out, and drop the regions that you do not want")
        )
    regions = common_regions([scan.space for scan in scans if isinstance(scan.space, Regions)])
    # Tables that do not match each other are refused here, so that the error does not blame the atlas.
    for scan in scans:
        regions.take(scan, "nearest")
    return regions if options.labels_img is None else with_atlas(regions, options.labels_img)


def _report_runs(runs: list[RunFacts], survey: masks.Survey, options: RunOptions) -> None:
    for remark in dict.fromkeys(remark for run in runs for remark in run.remarks):
        note(remark)
    if transposed := [run.name for run in runs if run.looks_transposed]:
        warn(
            f"Rows and columns look transposed in {counted(len(transposed), 'table')}, such as "
            f"{transposed[0]}. "
            "Give a row for each volume."
        )
    if survey.n_resampled and options.target_affine is None:
        note(f"{counted(survey.n_resampled, 'run')} will be resampled to the grid of {runs[0].name}.")
    overruled = [run for run in runs if abs(run.t_r - run.header_t_r) > 0.01 * run.t_r]
    if overruled and options.cleaning.t_r is None:
        warn(
            f"In {counted(len(overruled), 'run')}, the sidecar's repetition time is used and the header has "
            f"another: {overruled[0].t_r:g} s and {overruled[0].header_t_r:g} s in {overruled[0].name}."
        )


def _choose_mask(survey: masks.Survey, given: Scan | None, options: RunOptions) -> tuple[np.ndarray, str]:
    """Return the mask, and a word for where it came from."""
    strategy = options.mask_strategy
    warn_of_strategy = partial(_warn_of_unused, options, ("mask_strategy", "mask_args"))
    if given is not None:
        warn_of_strategy("a mask is given")
        return masks.checked_mask(given, survey), "given"
    if not isinstance(survey.space, Grid):
        warn_of_strategy(f"all {survey.space.unit} are fitted")
        return np.ones(survey.space.shape, bool), "all"
    if "template" not in strategy and survey.lacks_mean:
        warn_of_strategy("the runs have no mean image to use")
        return masks.mask_from_variance(survey), "variance"
    return masks.automatic_mask(survey, strategy, options.mask_args)


def _fitted_part(mask: np.ndarray, survey: masks.Survey, n_components: int | str) -> tuple[np.ndarray, int]:
    """Return the part of the mask that is fitted, and how many of its locations have no data to fit."""
    usable = survey.coverage.in_any if isinstance(survey.space, Regions) else survey.usable
    n_usable = np.sum(mask & usable)
    if n_usable < (1 if isinstance(n_components, str) else n_components):
        raise InputError(
            f"Only {n_usable} {survey.space.unit} of the mask vary in every run, too few for the networks.",
            Advice("check the mask", "lower `n_components` from {n}", n=n_components),
        )
    if isinstance(survey.space, Regions):
        masks.warn_of_missing_regions(survey)
        return mask, int(np.sum(~usable))
    return masks.without_unusable(mask, survey)


def _grid_facts(survey: masks.Survey, mask: Scan | None) -> GridFacts | None:
    if not isinstance(survey.space, Grid):
        return None
    lacks_mean = survey.lacks_mean
    return GridFacts(
        mean_image=(survey.deviation if lacks_mean else survey.mean).astype(np.float32),
        mean_is_deviation=lacks_mean,
        mask_resampled=mask is not None and not survey.space.matches(mask.space),
        n_resampled=survey.n_resampled,
    )


def _warn_of_unused(options: RunOptions, names: Iterable[str], reason: str) -> None:
    if unused := [name for name in names if name in options.changed]:
        warn(f"No use is made of {' or '.join(unused)}, since {reason}. Keep the default.")
