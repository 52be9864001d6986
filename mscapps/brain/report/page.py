"""The report on fMRI networks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from mscapps.brain.compare.design import LEVEL
from mscapps.brain.compare.participants import subject_labels
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot import connectivity as matrices
from mscapps.brain.plot.maps import network_matches
from mscapps.brain.plot.maps import networks as plot_networks
from mscapps.brain.plot.panels import canvas_for
from mscapps.brain.plot.quality import FULL_MM, FULL_STEPS, artefacts, mask_on_mean, motion
from mscapps.brain.plot.time_courses import time_courses
from mscapps.brain.read.motion import Motion, read_motion
from mscapps.brain.read.opening import per_run
from mscapps.brain.report import methods
from mscapps.brain.results.fitted import SHARE_OF_PEAK, Maps, fitted_maps
from mscapps.brain.results.measures import CONNECTIVITY, Measures, measure
from mscapps.brain.results.quality import (
    FASTEST_BOLD,
    SUSPECT,
    NetworkQuality,
    RunQuality,
    network_quality,
    run_lengths,
    run_qualities,
    runs_table,
)
from mscapps.brain.results.tables import LEAST_CORRELATION, match_events, match_networks
from mscapps.brain.spaces import Grayordinates, Grid, Regions
from mscapps.messages import InputError, InputTypeError, counted, warn
from mscapps.report.fit_summary import FitSummary
from mscapps.report.page import Page, Plot, Section, Table, write_page
from mscapps.report.phrases import listed, paragraph, when

_MOST_COURSES, _MOST_RUNS, _STRONGEST_TESTS, _STRONGEST_REGIONS = 20, 200, 10, 3
_LOCATIONS = {"voxels": "voxel", "vertices": "vertex", "grayordinates": "grayordinate", "regions": "region"}


@dataclass(frozen=True)
class Background:
    """What a fit does not know of its runs.

    `subjects` is None if they are unknown. `confounds` and `mask` are sentences on where those came from.
    """

    names: Sequence[str]
    subjects: Sequence[str] | None
    motions: Sequence[Motion | None]
    confounds: str = ""
    mask: str = ""


def brain(
    nets: BrainNetworks,
    path: str | os.PathLike[str],
    *,
    templates: Any = None,
    names: Any = None,
    events: Any = None,
    hrf_model: str | None = "spm",
    confounds: Any = None,
    subjects: Any = None,
    comparison: pd.DataFrame | None = None,
    mesh: Any = None,
    title: str = "fMRI networks",
    warnings: Sequence[Any] = (),
) -> None:
    """Write a page with the networks, their matches, time courses and connectivity, checks and methods.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one.
    path : path-like
        The HTML file, written whole or not at all. One that exists is replaced.
    templates, names : optional
        Known networks to match, as in `mscapps.tl.match_networks`.
    events, hrf_model : optional
        A BIDS events file for each run, and the response to them, as in `mscapps.tl.match_events`.
    confounds : path, DataFrame or array for each run, optional
        Such as fMRIPrep's whole table, to show motion and how the networks follow it.
    subjects : list, optional
        The label of each run's subject. By default each run stands alone.
    comparison : DataFrame, optional
        The table that `mscapps.tl.compare_groups` returned.
    mesh : PolyMesh or dict, optional
        The surface to draw on, as in `mscapps.pl.networks`.
    title : str
        The page's heading.
    warnings : list, optional
        Messages to list, such as those that ``warnings.catch_warnings(record=True)`` collected during the
        fit. A fit that did not converge is always flagged.
    """
    fitted_maps(nets)
    if not isinstance(nets, BrainNetworks):
        raise InputTypeError(f"Expected a fitted msc.BrainNetworks, not {type(nets).__name__}.")
    if comparison is not None and "n_permutations" not in getattr(comparison, "attrs", ()):
        raise InputError("comparison must be the table of msc.tl.compare_groups, as it was returned.")
    n_runs = len(nets.volumes_)
    labels = None if subjects is None else subject_labels(subjects, n_runs)
    tables = zip(per_run(confounds, n_runs, "confounds"), run_lengths(nets), strict=True)
    facts = Background(
        [f"{labels[run]}, run {run}" if labels else f"run {run}" for run in range(n_runs)],
        labels,
        [None if table is None else read_motion(table, length) for table, length in tables],
    )
    kind = "correlation" if comparison is None else comparison.attrs["connectivity"]
    page = brain_page(nets, title, mesh, facts, measure(nets.time_courses_, labels or facts.names, kind))
    if templates is not None:
        add_templates(page, nets, templates, names, mesh)
    if events is not None:
        add_events(page, nets, events, hrf_model)
    if comparison is not None:
        add_comparison(page, comparison)
    write_page(page, path, warnings)


def brain_page(nets: BrainNetworks, title: str, mesh: Any, known: Background, measures: Measures) -> Page:
    maps = fitted_maps(nets)
    record = nets._fitted.record
    unit = nets._cleaner.space.unit
    fit = FitSummary(_LOCATIONS[unit], "network", record, nets.bic_, nets.selection_, nets.stability_)
    runs = run_qualities(nets, known.names, known.motions)
    quality = network_quality(nets.time_courses_, runs, nets.t_r_)
    tables = {"networks": fit.with_stability(_sizes(nets)), "runs": runs_table(runs, nets.t_r_)}
    tables |= {"artefacts": quality.table} | fit.tables
    sections: dict[str, Section] = {
        "Networks": _networks(nets, maps, mesh, tables["networks"]),
        "Artefacts": _artefacts(quality),
        "Time courses": [_courses(nets, 0, None)],
        "Connectivity": [_connectivity(measures, "run" if known.subjects is None else "subject")],
        "Data": [*_mask(nets), *_runs(runs, tables["runs"])],
        "Fit": fit.section(nets),
    }
    facts = {} if known.subjects is None else {"Subjects": str(len(measures.subjects))}
    facts |= {
        "Runs": str(len(runs)),
        "Volumes modelled": f"{record.n_positions:,}",
        unit.capitalize(): f"{nets.components_.shape[1]:,}",
        "Networks": str(len(maps.values)),
    }
    text = paragraph(
        methods.fit_methods(nets, fit, known.confounds, known.mask),
        methods.measures_methods(measures, known.subjects is not None),
    )
    note = _still_to_add(nets, known)
    params = nets._record["params"]
    return Page(title, facts | fit.facts, sections, text, params, tables, record.converged, note)


def _still_to_add(nets: BrainNetworks, known: Background) -> str:
    """What the methods paragraph cannot say."""
    if "n_confounds" not in nets._record:
        return "Add any confounds and censoring that you applied, which this fit did not record."
    return when(any(nets._record["n_confounds"]) and not known.confounds, "Add what the confounds were.")


def add_templates(page: Page, nets: BrainNetworks, templates: Any, names: Any, mesh: Any) -> None:
    page.tables["matches"] = table = match_networks(nets, templates, names=names)
    found = table[table["matched"]].drop(columns="matched")
    section = Section()
    if missed := listed(table.loc[~table["matched"], "template"]):
        section.append(f"No network was left with a correlation of {LEAST_CORRELATION} or more for {missed}.")
    if len(found):
        draw = partial(
            network_matches, nets, templates, names=names, ncols=1, **_style(fitted_maps(nets), mesh)
        )
        section.append(Table("Templates and networks, paired one to one by spatial correlation.", found))
        section.append(Plot("matches", "Each template, with its network on its right.", draw))
    page.sections = {"Networks": page.sections["Networks"], "Matched networks": section} | page.sections
    page.methods += (
        f" Networks were paired one to one with {len(found)} of {counted(len(table), 'template')}, for the "
        f"greatest total spatial correlation{when((found['sign'] < 0).any(), ', ignoring its sign')}; a pair "
        f"needed a correlation of at least {LEAST_CORRELATION}."
    )


def add_events(page: Page, nets: BrainNetworks, events: Any, hrf_model: str | None) -> None:
    page.tables["events"] = table = match_events(nets, events, hrf_model=hrf_model)
    sources = per_run(events, len(nets.volumes_), "events")
    run = next(run for run, source in enumerate(sources) if source is not None)
    best = table[table["rank"] == 1].drop(columns="rank")
    page.sections["Time courses"] = [
        _courses(nets, run, sources[run]),
        Table("The network that follows each condition most closely, in either direction.", best),
    ]
    response = {
        "spm": ", convolved with SPM's haemodynamic response (Friston et al. 1998)",
        "glover": ", convolved with Glover's haemodynamic response (Glover 1999)",
        None: "",
    }[hrf_model]
    page.methods += f" Time courses were correlated with the events{response}."


def add_comparison(page: Page, table: pd.DataFrame) -> None:
    page.tables["comparison"] = table
    done = table.attrs
    n_found = int((table["p_corrected"] <= LEVEL).sum())
    shown = table.head(max(n_found, _STRONGEST_TESTS))
    if not done["groups"]:
        shown = shown.drop(columns=["reference", "n_reference"])
    page.sections["Connectivity"] += [
        f"Of {counted(done['n_tests'], 'test')} of {done['column']}, {n_found or 'none'} had a corrected "
        f"p of {LEVEL} or less.",
        Plot(
            "comparison",
            f"Connectivity, with amplitudes on the diagonal. Dots mark a corrected p of {LEVEL} or less.",
            partial(matrices.differences, table),
        ),
        Table(
            "The strongest tests. Effects are in the logarithm of amplitude, or in Fisher's z.",
            shown.assign(p_corrected=shown["p_corrected"].map("{:.4f}".format)),
        ),
    ]
    page.facts["Tests that pass correction"] = f"{n_found} of {done['n_tests']:,}"
    page.methods += f" {methods.comparison_methods(done)}"


def _style(maps: Maps, mesh: Any) -> dict[str, Any]:
    """The arguments with which these maps can be drawn."""
    if mesh is not None:
        return {"kind": "surface", "mesh": mesh}
    try:
        return {"kind": canvas_for(maps, None, None, None).kind}
    except ValueError:
        return {"kind": "profile"}


def _networks(nets: BrainNetworks, maps: Maps, mesh: Any, sizes: pd.DataFrame) -> Section:
    style = _style(maps, mesh)
    caption = "Maps, strongest first, above a quarter of their peak. The unit is the noise's deviation."
    if not maps.has_anatomy:
        caption += (
            " Regions are in the order of the columns; with their atlas, they would be drawn on a brain."
        )
    elif style["kind"] == "profile":
        caption += f" The {maps.space.unit} are in the order of the file."
        warn("The maps are not drawn on the cortex, since these files are on no standard surface. Pass mesh.")
    elif style["kind"] == "surface" and mesh is None and getattr(maps.space, "mesh", None) is None:
        caption += " The surface was recognised by its size, and is shown on fsaverage5."
    section: Section = [Plot("networks", caption, partial(plot_networks, nets, ncols=2, **style))]
    if isinstance(maps.space, Grayordinates):
        strong = np.abs(maps.values) > SHARE_OF_PEAK * np.abs(maps.values).max(axis=1, keepdims=True)
        if len(deep := np.flatnonzero(strong[:, maps.space.axis.volume_mask[maps.mask]].any(axis=1))):
            draw = partial(plot_networks, nets, deep, kind="slices", ncols=2)
            section.append(Plot("subcortex", "The networks that reach the subcortex.", draw))
    place = when("x" in sizes, ", and the place of the peak in the image's millimetres")
    return [*section, Table(f"The extent of each network above a quarter of its peak{place}.", sizes)]


def _artefacts(quality: NetworkQuality) -> Section:
    caption = "Each network's power spectrum, averaged over runs."
    if not quality.relations.empty:
        caption += (
            " Beside it, the size of its correlation with each confound. Motion is the movement at each "
            "volume, and Jumps relates that to the network's own change; Position or Other is the closest of "
            "the remaining columns. What was regressed out has a correlation near 0."
        )
    signs = [
        when(quality.is_timed, f"over {SUSPECT:.0%} of its power is above {FASTEST_BOLD} Hz (Fast)"),
        when(
            not quality.relations.empty,
            f"it correlates above {SUSPECT} with a confound other than the global signal",
        ),
    ]
    suspects = listed(f"{k} ({doubt})" for k, doubt in enumerate(quality.doubts) if doubt)
    rule = " or ".join(filter(None, signs))
    verdict = f"Look twice at {suspects}." if suspects else "None is."
    text = f"A network is marked in orange if {rule}. {verdict}"
    plot = Plot("artefacts", caption, partial(artefacts, quality))
    return [text, plot] if rule else [plot]


def _connectivity(measures: Measures, noun: str) -> Plot:
    count = len(measures.subjects)
    mean = when(count > 1, f", averaged over {counted(count, noun)}")
    caption = f"Connectivity: {CONNECTIVITY[measures.kind]} between the networks' time courses{mean}."
    return Plot("connectivity", caption, partial(matrices.connectivity, measures.mean, measures.kind))


def _mask(nets: BrainNetworks) -> Section:
    space, mask = nets._cleaner.space, nets._cleaner.mask
    done = nets._record
    if not isinstance(space, Grid) or "mean_image" not in done:
        return [f"The fit used {mask.sum():,} of {mask.size:,} {space.unit}."]
    under = "standard deviation over time" if done.get("mean_is_deviation") else "mean image"
    draw = partial(mask_on_mean, space, mask, done["mean_image"])
    return [Plot("mask", f"The outline of the mask, over the runs' {under}.", draw)]


def _runs(runs: list[RunQuality], table: pd.DataFrame) -> Section:
    motions = [run.motion for run in runs if run.motion is not None]
    legend = when("mean_fd" in table, " FD is framewise displacement, in millimetres.")
    listing = Table(f"Each run.{legend}", table)
    if not motions and not table["n_censored"].any():
        return ["No volume was censored, and no confounds were given from which to show motion.", listing]
    worst = table.sort_values([name for name in ("mean_fd", "n_censored") if name in table], ascending=False)
    caption = paragraph(
        when(
            any(own.in_mm for own in motions),
            f"Framewise displacement, with its mean on the right; a row is {FULL_MM:g} mm high.",
        ),
        when(
            not all(own.in_mm for own in motions),
            "Where a table does not name its motion parameters, the line is the change in all its columns; a "
            f"row is {FULL_STEPS:g} times as high as their mean change.",
        ),
        "Censored volumes are orange.",
        when(len(runs) > _MOST_RUNS, f"These are the worst {_MOST_RUNS} runs."),
    )
    shown = [runs[number] for number in sorted(worst["run"][:_MOST_RUNS])]
    return [Plot("motion", caption, partial(motion, shown)), listing]


def _courses(nets: BrainNetworks, run: int, events: Any) -> Plot:
    shown = min(len(nets.components_), _MOST_COURSES)
    whose = "each network" if shown == len(nets.components_) else f"the first {shown} networks"
    caption = f"The activity of {whose}{when(len(nets.volumes_) > 1, f' in run {run}')}."
    draw = partial(time_courses, nets, range(shown), run=run, events=events)
    return Plot("time_courses", caption + when(events is not None, " Events are shaded."), draw)


def _sizes(nets: BrainNetworks) -> pd.DataFrame:
    space = nets._cleaner.space
    strength = np.abs(nets.components_)
    peak = strength.max(axis=1)
    extent = np.sum(strength > SHARE_OF_PEAK * peak[:, None], axis=1)
    table = pd.DataFrame({"network": range(len(peak)), f"n_{space.unit}": extent, "peak": peak})
    if isinstance(space, Grid):
        places = apply_affine(space.affine, np.argwhere(nets._cleaner.mask)[strength.argmax(axis=1)])
        table[["x", "y", "z"]] = pd.DataFrame(np.rint(places)).astype("Int64")[peak > 0]
    if isinstance(space, Regions):
        order = np.argsort(-strength, axis=1, kind="stable")
        table["strongest"] = [
            ", ".join(space.names[region] for region in row[: min(n, _STRONGEST_REGIONS)])
            for row, n in zip(order, extent, strict=True)
        ]
    return table
