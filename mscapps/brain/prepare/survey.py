"""Check every run of a study, and settle its space, mask and cleaning before anything is fitted."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from mscapps.brain.prepare import masks
from mscapps.brain.prepare.cleaning import Cleaner, cleaning_of, has_masker
from mscapps.brain.prepare.options import CACHING
from mscapps.brain.prepare.overview import Overview, RunFacts
from mscapps.brain.read.atlases import with_atlas
from mscapps.brain.spaces import Grid, Regions, Scan, Space, common_regions
from mscapps.messages import InputError, note, warn

# As in nilearn's DictLearning.
_USUAL_FWHM = 4.0


@dataclass(frozen=True, eq=False)
class Study:
    """`t_r`, `volumes` (the indices of those that are kept) and `start_times` have an entry for each run.

    `record` is what a report tells of the runs and the mask.
    """

    cleaner: Cleaner
    t_r: np.ndarray
    volumes: list[np.ndarray]
    start_times: np.ndarray
    n_excluded: int
    record: dict[str, Any]


def survey_study(overviews: Iterable[Overview], options: dict[str, Any], changed: dict[str, Any]) -> Study:
    """`options` are from `checked_options`, and `changed` those that the caller moved from their defaults."""
    mask_scan = None if options["mask"] is None else masks.read_mask(options["mask"])
    runs: list[RunFacts] = []

    def summaries() -> Iterator[Scan]:
        for run in overviews:
            runs.append(run.facts)
            yield run.summary

    survey = _survey(summaries(), options)
    _tell_of(runs, survey, options)
    if not has_masker(survey.space):
        _warn_of_unused(changed, CACHING, f"these {survey.space.unit} are cleaned without nilearn's maskers")
    mask, source = _mask(survey, mask_scan, options, changed)
    mask, n_excluded = _fitted_part(mask, survey, options["n_components"])
    if mask_scan is None:
        masks.warn_of_air(mask, survey.space)
    return Study(
        _cleaner(survey.space, mask, options),
        t_r=np.array([run.t_r for run in runs]),
        volumes=[run.kept for run in runs],
        start_times=np.array([run.start_time for run in runs]),
        n_excluded=n_excluded,
        record={"mask_source": source} | _record(runs, survey, mask_scan),
    )


def early_cleaner(first: Overview, options: dict[str, Any]) -> Cleaner | None:
    """A cleaner whose mask contains the study's, if that can be told from the first run."""
    space = masks.target_space(first.summary.space, options["target_affine"], options["target_shape"])
    if isinstance(space, Regions) or (isinstance(space, Grid) and options["mask"] is None):
        return None
    given = None if options["mask"] is None else masks.read_mask(options["mask"])
    mask = np.ones(space.shape, bool) if given is None else masks.mask_in(space, given)
    return _cleaner(space, mask, options, provisional=True) if mask.any() else None


def _cleaner(space: Space, mask: np.ndarray, options: dict[str, Any], provisional: bool = False) -> Cleaner:
    cleaning = cleaning_of(options)
    if isinstance(cleaning["smoothing_fwhm"], str):
        cleaning["smoothing_fwhm"] = _USUAL_FWHM if has_masker(space) else None
    if cleaning["smoothing_fwhm"] and isinstance(space, Regions):
        raise InputError("Regions are not smoothed. Leave smoothing_fwhm out.")
    if not has_masker(space) and (cleaning["smoothing_fwhm"] or cleaning["high_variance_confounds"]):
        raise InputError(
            "GIFTI and CIFTI hold no mesh to smooth on. Leave smoothing_fwhm out and smooth them first, "
            "for example with wb_command, or pass nilearn SurfaceImages."
        )
    running = {name: options[name] for name in ("n_jobs", *CACHING)}
    return Cleaner(space, mask, cleaning, provisional=provisional, **running)


def _survey(summaries: Iterator[Scan], options: dict[str, Any]) -> masks.Survey:
    first = next(summaries)
    scans: Iterable[Scan] = chain([first], summaries)
    space = masks.target_space(first.space, options["target_affine"], options["target_shape"])
    if isinstance(space, Regions):
        # Their summaries are small, and a later run may have a region that the first lacks.
        scans = list(scans)
        space = _regions(scans, options)
    elif options["labels_img"] is not None:
        raise InputError(
            f"labels_img is for region time series, and {first.name} is an image. Leave labels_img out, or "
            "take the regions' series from the images with nilearn's NiftiLabelsMasker."
        )
    survey = masks.Survey(space, cropped=options["target_shape"] is not None)
    for scan in scans:
        survey.add(scan)
    return survey


def _regions(scans: list[Scan], options: dict[str, Any]) -> Regions:
    if images := [scan.name for scan in scans if not isinstance(scan.space, Regions)]:
        raise InputError(f"{images[0]} is an image among region time series. Give all runs in one format.")
    if options["mask"] is not None:
        raise InputError("A mask is for images. Leave mask out, and drop the regions that you do not want.")
    regions = common_regions([scan.space for scan in scans if isinstance(scan.space, Regions)])
    # Tables that do not go together are refused before the atlas is blamed.
    for scan in scans:
        regions.take(scan, "nearest")
    return regions if options["labels_img"] is None else with_atlas(regions, options["labels_img"])


def _tell_of(runs: list[RunFacts], survey: masks.Survey, options: dict[str, Any]) -> None:
    for remark in dict.fromkeys(remark for run in runs for remark in run.remarks):
        note(remark)
    if turned := [run.name for run in runs if run.looks_transposed]:
        warn(f"{len(turned)} table(s), such as {turned[0]}, look transposed. Give a row for each volume.")
    if survey.n_resampled and options["target_affine"] is None:
        note(f"{survey.n_resampled} run(s) are resampled to the grid of {runs[0].name}.")
    overruled = [run for run in runs if abs(run.t_r - run.header_t_r) > 0.01 * run.t_r]
    if overruled and options["t_r"] is None:
        warn(
            f"In {len(overruled)} run(s), the sidecar's repetition time is used and the header has another: "
            f"{overruled[0].t_r:g} s and {overruled[0].header_t_r:g} s in {overruled[0].name}."
        )


def _mask(
    survey: masks.Survey, given: Scan | None, options: dict[str, Any], changed: dict[str, Any]
) -> tuple[np.ndarray, str]:
    """The mask, and where it came from."""
    strategy = options["mask_strategy"]
    warn_of_strategy = partial(_warn_of_unused, changed, ("mask_strategy", "mask_args"))
    if given is not None:
        warn_of_strategy("a mask is given")
        return masks.placed_mask(given, survey), "given"
    if not isinstance(survey.space, Grid):
        warn_of_strategy(f"all {survey.space.unit} are fitted")
        return np.ones(survey.space.shape, bool), "all"
    if "template" not in strategy and survey.lacks_mean:
        warn_of_strategy("the runs have no mean image to use")
        return masks.from_variance(survey), "variance"
    return masks.automatic_mask(survey, strategy, options["mask_args"])


def _fitted_part(mask: np.ndarray, survey: masks.Survey, n_components: int | str) -> tuple[np.ndarray, int]:
    """The mask to fit, and how many of its locations have no data to fit."""
    usable = survey.coverage.in_any if isinstance(survey.space, Regions) else survey.usable
    n_usable = np.sum(mask & usable)
    if n_usable < (1 if isinstance(n_components, str) else n_components):
        raise InputError(
            f"Only {n_usable} {survey.space.unit} of the mask vary in every run, too few for "
            f"n_components={n_components}. Check the mask, or lower n_components."
        )
    if isinstance(survey.space, Regions):
        masks.warn_of_missing_regions(survey)
        return mask, int(np.sum(~usable))
    return masks.without_unusable(mask, survey)


def _record(runs: list[RunFacts], survey: masks.Survey, mask: Scan | None) -> dict[str, Any]:
    record: dict[str, Any] = {
        "n_volumes": [run.n_volumes for run in runs],
        "n_censored": sum(run.n_volumes - len(run.kept) for run in runs),
        "n_confounds": [run.n_confounds for run in runs],
    }
    if not isinstance(survey.space, Grid):
        return record
    lacks_mean = survey.lacks_mean
    return record | {
        "mean_image": (survey.deviation if lacks_mean else survey.mean).astype(np.float32),
        "mean_is_deviation": lacks_mean,
        "mask_resampled": mask is not None and not survey.space.matches(mask.space),
        "n_resampled": survey.n_resampled,
    }


def _warn_of_unused(changed: dict[str, Any], names: Iterable[str], reason: str) -> None:
    if unused := [name for name in names if name in changed]:
        warn(f"No use is made of {' or '.join(unused)}, since {reason}. Keep the default.")
