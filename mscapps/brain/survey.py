"""Check every run of a study, and settle its space, mask and cleaning before anything is fitted."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from mscapps.brain import masks as brain_masks
from mscapps.brain.cleaning import CLEANING, Cleaner, OpenRun, has_masker, run_t_r
from mscapps.brain.options import CACHING
from mscapps.brain.spaces import Grid, Scan
from mscapps.text.files import warn

# As in nilearn's DictLearning.
_USUAL_FWHM = 4.0
T = TypeVar("T")


class Reader(Protocol):
    def map(self, function: Callable[[OpenRun], T], task: str) -> Iterator[T]: ...


@dataclass(frozen=True, eq=False)
class Study:
    """`t_r` and `volumes`, the indices of those that are kept, have an entry for each run."""

    cleaner: Cleaner
    t_r: np.ndarray
    volumes: list[np.ndarray]
    n_excluded: int = 0
    n_censored: int = 0
    n_confounds: Sequence[int] = ()


def survey_study(reader: Reader, options: dict[str, Any], changed: dict[str, Any]) -> Study:
    """`options` are from `checked_options`, and `changed` those that the caller moved from their defaults."""
    options = dict(options)
    mask_scan = None if options["mask"] is None else brain_masks.read_mask(options["mask"])
    survey, t_r, volumes = None, [], []
    n_censored, n_confounds = 0, []
    overviews = reader.map(partial(_overview, cleaning=options), "Checking")
    for own_t_r, kept, summary, n_volumes, n_regressors in overviews:
        n_censored += n_volumes - len(kept)
        n_confounds.append(n_regressors)
        t_r.append(own_t_r)
        volumes.append(kept)
        survey = survey or brain_masks.Survey(
            brain_masks.target_space(summary.space, options["target_affine"], options["target_shape"])
        )
        survey.add(summary)
    assert survey is not None
    if isinstance(options["smoothing_fwhm"], str):
        options["smoothing_fwhm"] = _USUAL_FWHM if has_masker(survey.space) else None
    if not has_masker(survey.space) and (options["smoothing_fwhm"] or options["high_variance_confounds"]):
        raise ValueError(
            "GIFTI and CIFTI hold no mesh to smooth on. Leave smoothing_fwhm out and smooth them first, "
            "for example with wb_command, or pass nilearn SurfaceImages."
        )
    if not has_masker(survey.space):
        _warn_of_unused(changed, CACHING, "GIFTI and CIFTI are cleaned without nilearn's maskers")
    mask = _mask(survey, mask_scan, options, changed)
    fewest = 1 if options["n_components"] == "auto" else options["n_components"]
    if (n_usable := np.sum(mask & survey.usable)) < fewest:
        raise ValueError(
            f"Only {n_usable} {survey.space.unit} of the mask vary in every run, too few for "
            f"n_components={options['n_components']}. Check the mask, or lower n_components."
        )
    mask, n_excluded = brain_masks.without_unusable(mask, survey)
    running = {name: options[name] for name in ("n_jobs", *CACHING)}
    cleaner = Cleaner(survey.space, mask, {name: options[name] for name in CLEANING}, **running)
    return Study(cleaner, np.array(t_r), volumes, n_excluded, n_censored, n_confounds)


def _mask(
    survey: brain_masks.Survey, given: Scan | None, options: dict[str, Any], changed: dict[str, Any]
) -> np.ndarray:
    if given is not None:
        mask, reason = brain_masks.placed_mask(given, survey), "a mask is given"
    elif not isinstance(survey.space, Grid):
        mask, reason = np.ones(survey.space.shape, bool), "all of a surface is fitted"
    elif "template" not in options["mask_strategy"] and survey.lacks_mean:
        mask, reason = brain_masks.from_variance(survey), "the runs have no mean image to find a mask in"
    else:
        return brain_masks.automatic_mask(survey, options["mask_strategy"], options["mask_args"])
    _warn_of_unused(changed, ("mask_strategy", "mask_args"), reason)
    return mask


def _warn_of_unused(changed: dict[str, Any], names: Iterable[str], reason: str) -> None:
    if unused := [name for name in names if name in changed]:
        warn(f"No use is made of {' or '.join(unused)}, since {reason}. Keep the default.")


def _overview(run: OpenRun, cleaning: dict[str, Any]) -> tuple[float, np.ndarray, Scan, int, int]:
    n_confounds = 0 if run.confounds is None else run.confounds.shape[1]
    return run_t_r(run.scan, cleaning), run.kept, run.summary, run.scan.values.shape[-1], n_confounds
