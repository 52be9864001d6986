"""The methods paragraph of a report on fMRI networks, from what the fit and the tests recorded."""

import numpy as np
from nibabel.affines import voxel_sizes

from mscapps.brain.networks import BrainNetworks
from mscapps.brain.results.measures import CONNECTIVITY, Measures
from mscapps.brain.spaces import Grid
from mscapps.messages import counted
from mscapps.report.fit_summary import FitSummary
from mscapps.report.phrases import listed, method, paragraph, seed_sentence, when

_MASK_SOURCES = {
    "given": "supplied",
    "variance": "computed from the variance over time",
    "brightness": "computed from the brightness of the mean image",
    "epi": "computed from the mean image by nilearn's EPI strategy",
    "background": "computed from the mean image by nilearn's background strategy",
    "whole-brain-template": "that of the MNI template's brain",
    "gm-template": "that of the MNI template's grey matter",
    "wm-template": "that of the MNI template's white matter",
}


def fit_methods(nets: BrainNetworks, fit: FitSummary, confounds: str, mask: str) -> str:
    """Describe the data, their cleaning and the fit.

    `confounds` and `mask` are any sentences on where those came from, which a fit cannot know.
    """
    record = fit.record
    n_kept = sum(map(len, nets.volumes_))
    n_censored = nets._record.get("n_censored", 0)
    steps = listed(_cleaning_steps(nets))
    times = listed(dict.fromkeys(f"{t_r:g}" for t_r in sorted(nets.t_r_[nets.t_r_ > 0])))
    size = f"{nets.components_.shape[1]:,} {nets._cleaner.space.unit}"
    timing = when(times, f", repetition time {times} s")
    return paragraph(
        f"Networks were estimated from {counted(len(nets.volumes_), 'fMRI run')} ({size}{timing}) by "
        f"{method(record.version)}.",
        _grid_and_mask(nets, mask),
        when(steps, f"With nilearn (Abraham et al. 2014), the data were {steps}."),
        confounds,
        when(n_censored, f"Censoring removed {n_censored:,} of {n_kept + n_censored:,} volumes."),
        _volumes(nets, record.n_positions, n_kept),
        f"Each {fit.signal} was modelled as {fit.combination} of "
        f"{counted(record.n_components, 'time course')} plus Gaussian noise.",
        fit.noise("in time"),
        fit.sentences,
        _guidance(nets._record.get("n_guided", 0), record.n_components),
        seed_sentence(record.seed),
    )


def _guidance(n_guided: int, n_components: int) -> str:
    return when(
        n_guided,
        f"The fit was then repeated with {counted(n_guided, 'map')} under a normal prior centred on a "
        f"template (after Mejia et al. 2020), and {n_components - n_guided or 'none'} free.",
    )


def _grid_and_mask(nets: BrainNetworks, mask: str) -> str:
    """Describe the grid and the mask, as far as the fit recorded them. Older fits did not."""
    record = nets._record
    space = nets._cleaner.space
    sentences = []
    if record.get("n_resampled") and isinstance(space, Grid):
        grid = " × ".join(f"{size:.3g}" for size in voxel_sizes(space.affine))
        sentences.append(
            f"Resampling brought {counted(record['n_resampled'], 'run')} to a grid of {grid} mm."
        )
    if mask:
        sentences.append(mask.strip())
    elif source := _MASK_SOURCES.get(record.get("mask_source", "")):
        sentences.append(
            f"The mask was {source}{when(record.get('mask_resampled'), ', and resampled to the data')}."
        )
    if nets.n_excluded_:
        sentences.append(
            f"Of its {space.unit}, {nets.n_excluded_:,} were constant or NaN in a run and left out."
        )
    return paragraph(*sentences)


def _volumes(nets: BrainNetworks, n_used: int | None, n_kept: int) -> str:
    """Say how many volumes were modelled, and how runs were thinned or reduced."""
    thinned = f", thinned from {n_kept:,} because high frequencies had been filtered out"
    text = f"The model used {n_used:,} volumes{when(n_used != n_kept, thinned)}."
    if reduction := nets._record.get("reduction"):
        text += (
            f" Runs were {when(nets.correlation_, 'whitened, ')}reduced in time and merged into "
            f"{reduction['n_components']:,} principal components, keeping the variance that was left out."
        )
    return text


def _cleaning_steps(nets: BrainNetworks) -> list[str]:
    """List the steps that the runs went through. A masker's `clean_args` override its other arguments."""
    cleaning = nets._cleaner.cleaning | (nets._cleaner.cleaning["clean_args"] or {})
    widths = np.ravel(0 if cleaning["smoothing_fwhm"] is None else cleaning["smoothing_fwhm"])
    size = " × ".join(f"{width or 0:g}" for width in widths)
    steps = [when(np.any(widths), f"smoothed ({size} mm full width at half maximum)")]
    steps.append(when(cleaning["detrend"], "detrended"))
    kind = cleaning.get("filter", "butterworth")
    if kind and cleaning["high_pass"]:
        steps.append(f"high-pass filtered at {cleaning['high_pass']:.3g} Hz")
    if kind == "butterworth" and cleaning["low_pass"] and cleaning["low_pass"] < 0.5 / nets.t_r_.min():
        steps.append(f"low-pass filtered at {cleaning['low_pass']:.3g} Hz")
    counts = nets._record.get("n_confounds", [0])
    fewest = when(min(counts) < max(counts), f"{min(counts)} to ")
    supplied = when(max(counts), f"{fewest}{counted(max(counts), 'confound')} per run")
    found = when(cleaning["high_variance_confounds"], "high-variance components (after Behzadi et al. 2007)")
    steps.append(when(supplied or found, f"cleaned by regression on {listed([supplied, found])}"))
    scaled = "scaled to percent signal change" if cleaning["standardize"] == "psc" else "standardised"
    return [*steps, when(cleaning["standardize"], scaled)]


def measures_methods(measures: Measures, has_subjects: bool) -> str:
    """Describe how amplitudes and connectivity were computed, for each subject or else for each run."""
    subjects = counted(len(measures.subjects), "subject")
    whose = f"each of {subjects}, over all its runs" if has_subjects else "each run"
    return (
        f"Time courses came from regressing each cleaned volume on the maps. For {whose}, a network's "
        "amplitude was the standard deviation of its time course, and connectivity was "
        f"{CONNECTIVITY[measures.kind]} between time courses, by nilearn's ConnectivityMeasure."
    )
