"""The report on fMRI networks."""

import os
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from mscapps.brain.compare.maps import MapComparison
from mscapps.brain.compare.participants import subject_labels
from mscapps.brain.compare.permutation import ComparisonRecord
from mscapps.brain.fit.labels import Labels, labels_of
from mscapps.brain.fit.time_features import RunQuality, network_quality
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.connectivity import connectivity
from mscapps.brain.plot.maps import network_matches, networks
from mscapps.brain.plot.panels import canvas_for
from mscapps.brain.plot.quality import ROW_HEIGHT_MM, ROW_HEIGHT_STEPS, mask_on_mean, motion
from mscapps.brain.plot.time_courses import time_courses
from mscapps.brain.read.motion import Motion, read_motion
from mscapps.brain.read.opening import per_run
from mscapps.brain.report import methods
from mscapps.brain.report.cards import cards_part
from mscapps.brain.report.comparison import comparison_facts, maps_part, tests_part
from mscapps.brain.report.components import artefacts_part, clusters_part
from mscapps.brain.results import quality
from mscapps.brain.results.fitted import SHARE_OF_PEAK, Maps, fitted_maps
from mscapps.brain.results.measures import CONNECTIVITY, Measures, measure
from mscapps.brain.results.tables import MIN_CORRELATION, match_events, match_networks, name_networks
from mscapps.brain.results.verdicts import check_own_fit
from mscapps.brain.spaces import Grayordinates, Grid, Regions
from mscapps.messages import Advice, counted, warn
from mscapps.report.fit_summary import FitSummary
from mscapps.report.page import Page, Part, Plot, Section, Table, build_page, write_page
from mscapps.report.phrases import listed, paragraph, when

_MAX_TIME_COURSES, _MAX_RUNS, _N_TOP_REGIONS = 20, 200, 3
_SINGULAR = {"voxels": "voxel", "vertices": "vertex", "grayordinates": "grayordinate", "regions": "region"}


@dataclass(frozen=True)
class RunContext:
    """What the report needs to know of the runs beyond what the fit recorded.

    `names`, `subjects` and `motions` have an entry for each run, but `subjects` is None if they are unknown.
    `confounds` and `mask` are sentences on where those came from.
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
    atlas: Any = None,
    atlas_names: Any = None,
    events: Any = None,
    hrf_model: str | None = "spm",
    confounds: Any = None,
    subjects: Any = None,
    comparison: pd.DataFrame | None = None,
    map_comparison: MapComparison | None = None,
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
        Known networks to match, as in `mscapps.tl.match_networks`. On this page, they also name the networks
        that have no name.
    atlas, atlas_names : optional
        Labels for the peaks of clusters, as in `mscapps.tl.network_clusters`.
    events, hrf_model : optional
        A BIDS events file for each run, and the response to them, as in `mscapps.tl.match_events`.
    confounds : path, DataFrame or array for each run, optional
        Such as fMRIPrep's whole table, to show motion and how the networks follow it.
    subjects : list, optional
        The label of each run's subject. By default each run stands alone.
    comparison : DataFrame, optional
        The table that `mscapps.tl.compare_groups` returned.
    map_comparison : MapComparison, optional
        What `mscapps.tl.compare_maps` returned.
    mesh : PolyMesh or dict, optional
        The surface to draw on, as in `mscapps.pl.networks`.
    title : str
        The page's heading.
    warnings : list, optional
        Messages to list, such as those that ``warnings.catch_warnings(record=True)`` collected during the
        fit. A fit that did not converge is always flagged.
    """
    check_own_fit(nets)
    if templates is not None:
        nets = copy(nets)
        name_networks(nets, templates, names=names)
    kind = "correlation" if comparison is None else ComparisonRecord.of(comparison).connectivity
    n_runs = len(nets.volumes_)
    labels = None if subjects is None else subject_labels(subjects, n_runs)
    tables = zip(per_run(confounds, n_runs, "confounds"), quality.run_lengths(nets), strict=True)
    context = RunContext(
        [f"{labels[run]}, run {run}" if labels else f"run {run}" for run in range(n_runs)],
        labels,
        [None if table is None else read_motion(table, length) for table, length in tables],
    )
    measures = measure(nets.time_courses_, labels or context.names, kind, nets.artefacts_)
    matches = None if templates is None else templates_part(nets, templates, names, mesh)
    task = None if events is None else events_part(nets, events, hrf_model)
    clusters = clusters_part(nets, atlas, atlas_names)
    page = brain_page(
        nets, title, mesh, context, measures, matches, clusters, task, comparison, map_comparison, events
    )
    write_page(page, path, warnings)


def brain_page(
    nets: BrainNetworks,
    title: str,
    mesh: Any,
    context: RunContext,
    measures: Measures,
    matches: Part | None,
    clusters: Part | None,
    task: Part | None,
    comparison: pd.DataFrame | None,
    map_comparison: MapComparison | None = None,
    events: Any = None,
) -> Page:
    """Assemble the report.

    `matches` comes from `templates_part`, `clusters` from `clusters_part` and `task` from `events_part`, and
    `comparison` is a table of tests. The caller makes them, so that the command can go on without one that
    fails.
    """
    record = nets._fitted.record
    unit = nets._cleaner.space.unit
    fit = FitSummary(_SINGULAR[unit], "network", record, nets.bic_, nets.selection_, nets.stability_)
    runs = quality.run_qualities(nets, context.names, context.motions)
    has_subjects = context.subjects is not None
    style = _plot_options(fitted_maps(nets), mesh)
    checks = network_quality(nets.time_courses_, runs, nets.t_r_)
    parts = [
        ("Components", cards_part(nets, style, runs, checks, clusters, events if task else None)),
        ("Networks", _networks(nets, style, fit.with_stability(_network_sizes(nets)))),
        ("Networks", clusters or Part()),
        ("Matched networks", matches or Part()),
        ("Artefacts", artefacts_part(nets, checks, style)),
        ("Time courses", task or Part([_time_course_plot(nets, 0, None)])),
        ("Connectivity", _connectivity(measures, labels_of(nets), "subject" if has_subjects else "run")),
        ("Differences in maps", maps_part(map_comparison, style)),
        ("Data", _mask(nets)),
        ("Data", _runs(runs, quality.runs_table(runs, nets.t_r_))),
        ("Fit", Part(fit.section(nets), fit.tables)),
    ]
    facts = {"Subjects": str(len(measures.subjects))} if has_subjects else {}
    facts |= {
        "Runs": str(len(runs)),
        "Volumes modelled": f"{record.n_positions:,}",
        unit.capitalize(): f"{nets.components_.shape[1]:,}",
        "Networks": str(np.sum(~nets.artefacts_)),
        **({"Artefacts": str(nets.artefacts_.sum())} if nets.artefacts_.any() else {}),
        **fit.facts,
    }
    if comparison is not None:
        parts.append(("Connectivity", tests_part(comparison)))
    facts |= comparison_facts(comparison, map_comparison)
    text = methods.fit_methods(nets, fit, context.confounds, context.mask)
    return build_page(
        title,
        facts,
        parts,
        methods=paragraph(text, methods.measures_methods(measures, has_subjects)),
        parameters=nets._record["params"],
        converged=record.converged,
        methods_note=_methods_note(nets, context),
    )


def _methods_note(nets: BrainNetworks, context: RunContext) -> str:
    """Ask the author to add what the methods paragraph cannot know."""
    if "n_confounds" not in nets._record:
        return "Add any confounds and censoring that you applied, which this fit did not record."
    return when(any(nets._record["n_confounds"]) and not context.confounds, "Add what the confounds were.")


def templates_part(nets: BrainNetworks, templates: Any, names: Any, mesh: Any) -> Part:
    """Match the networks with templates, and show the pairs."""
    table = match_networks(nets, templates, names=names)
    pairs = table[table["matched"]].drop(columns="matched")
    items = Section()
    if missed := listed(table.loc[~table["matched"], "template"]):
        items.append(f"No network was left with a correlation of {MIN_CORRELATION} or more for {missed}.")
    if len(pairs):
        options = _plot_options(fitted_maps(nets), mesh)
        draw = partial(network_matches, nets, templates, names=names, ncols=1, **options)
        items.append(Table("Templates and networks, paired one to one by spatial correlation.", pairs))
        items.append(Plot("matches", "Each template, with its network on its right.", draw))
    sentence = (
        f"Networks were paired one to one with {len(pairs)} of {counted(len(table), 'template')}, for the "
        f"greatest total spatial correlation{when((pairs['sign'] < 0).any(), ', ignoring its sign')}; a pair "
        f"needed a correlation of at least {MIN_CORRELATION}. A network without a name was named for the "
        "template that it correlated with most, if it reached that level."
    )
    return Part(items, {"matches": table}, sentence)


def events_part(nets: BrainNetworks, events: Any, hrf_model: str | None) -> Part:
    """Correlate the time courses with events, and show the first run that has any."""
    table = match_events(nets, events, hrf_model=hrf_model)
    sources = per_run(events, len(nets.volumes_), "events")
    run = next(run for run, source in enumerate(sources) if source is not None)
    # A task also moves the head, so an artefact may follow it best of all.
    best = table[~nets.artefacts_[table["network"]]].groupby("condition", sort=False).head(1)
    best = best.drop(columns="rank").assign(name=[nets.names_[k] for k in best["network"]])
    items: Section = [
        _time_course_plot(nets, run, sources[run]),
        Table("The network that follows each condition most closely, in either direction.", best),
    ]
    response = {
        "spm": ", convolved with SPM's haemodynamic response (Friston et al. 1998)",
        "glover": ", convolved with Glover's haemodynamic response (Glover 1999)",
        None: "",
    }[hrf_model]
    return Part(items, {"events": table}, f"Time courses were correlated with the events{response}.")


def _plot_options(maps: Maps, mesh: Any) -> dict[str, Any]:
    """Return the arguments with which `mscapps.pl.networks` can draw these maps."""
    if mesh is not None:
        return {"kind": "surface", "mesh": mesh}
    try:
        return {"kind": canvas_for(maps, None, None, None).kind}
    except ValueError:
        return {"kind": "profile"}


def _networks(nets: BrainNetworks, style: dict[str, Any], sizes: pd.DataFrame) -> Part:
    maps, labels = fitted_maps(nets), labels_of(nets)
    sizes = sizes.assign(name=labels.names, artefact=labels.artefacts)
    if not len(labels.networks):
        return Part(["Every component is flagged as an artefact."], {"networks": sizes})
    order = (
        "in the templates' order and then by strength" if nets._record.get("n_guided") else "strongest first"
    )
    caption = f"Maps, {order}, above a quarter of their peak. The unit is the noise's deviation."
    if nets.stability_ is not None:
        caption += (
            f" Stability, from 0 to 1, is how well two separate halves of the {maps.space.unit} each find "
            "the network again. It ranks the networks; one run seldom lets even a real one score high."
        )
    if not maps.has_anatomy:
        caption += (
            " Regions are in the order of the columns; with their atlas, they would be drawn on a brain."
        )
    elif style["kind"] == "profile":
        caption += f" The {maps.space.unit} are in the order of the file."
        advice = Advice("pass `mesh`")
        warn("The maps are not drawn on the cortex, since these files are on no standard surface.", advice)
    elif style["kind"] == "surface" and "mesh" not in style and getattr(maps.space, "mesh", None) is None:
        caption += " The surface was recognised by its size, and is shown on fsaverage5."
    section: Section = [Plot("networks", caption, partial(networks, nets, labels.networks, ncols=2, **style))]
    if isinstance(maps.space, Grayordinates):
        strong = np.abs(maps.values) > SHARE_OF_PEAK * np.abs(maps.values).max(axis=1, keepdims=True)
        if len(deep := np.flatnonzero(strong[:, maps.space.axis.volume_mask[maps.mask]].any(axis=1))):
            draw = partial(networks, nets, deep, kind="slices", ncols=2)
            section.append(Plot("subcortex", "The networks that reach the subcortex.", draw))
    place = when("x" in sizes, ", and the place of the peak in the image's millimetres")
    shown = sizes.loc[labels.networks, ["network", "name", *sizes.columns[1:-2]]]
    section.append(Table(f"The extent of each network above a quarter of its peak{place}.", shown))
    return Part(section, {"networks": sizes})


def _connectivity(measures: Measures, labels: Labels, noun: str) -> Part:
    if not len(labels.networks):
        return Part()
    count = len(measures.subjects)
    mean = when(count > 1, f", averaged over {counted(count, noun)}")
    caption = f"Connectivity: {CONNECTIVITY[measures.kind]} between the networks' time courses{mean}."
    return Part([Plot("connectivity", caption, partial(connectivity, measures.mean, measures.kind, labels))])


def _mask(nets: BrainNetworks) -> Part:
    space, mask, record = nets._cleaner.space, nets._cleaner.mask, nets._record
    if not isinstance(space, Grid) or "mean_image" not in record:
        return Part([f"The fit used {mask.sum():,} of {mask.size:,} {space.unit}."])
    background = "standard deviation over time" if record.get("mean_is_deviation") else "mean image"
    draw = partial(mask_on_mean, space, mask, record["mean_image"])
    return Part([Plot("mask", f"The outline of the mask, over the runs' {background}.", draw)])


def _runs(runs: list[RunQuality], table: pd.DataFrame) -> Part:
    in_mm = [run.motion.in_mm for run in runs if run.motion is not None]
    legend = when("mean_fd" in table, " FD is framewise displacement, in millimetres.")
    listing = Table(f"Each run.{legend}", table)
    if not in_mm and not table["n_censored"].any():
        text = "No volume was censored, and no confounds were given from which to show motion."
        return Part([text, listing], {"runs": table})
    worst = table.sort_values([name for name in ("mean_fd", "n_censored") if name in table], ascending=False)
    caption = paragraph(
        when(
            any(in_mm),
            f"Framewise displacement, with its mean on the right; a row is {ROW_HEIGHT_MM:g} mm high.",
        ),
        when(
            not all(in_mm),
            "Where a table does not name its motion parameters, the line is the change in all its columns; a "
            f"row is {ROW_HEIGHT_STEPS:g} times as high as their mean change.",
        ),
        "Censored volumes are orange.",
        when(len(runs) > _MAX_RUNS, f"These are the worst {_MAX_RUNS} runs."),
    )
    shown = [runs[number] for number in sorted(worst["run"][:_MAX_RUNS])]
    return Part([Plot("motion", caption, partial(motion, shown)), listing], {"runs": table})


def _time_course_plot(nets: BrainNetworks, run: int, events: Any) -> Plot:
    shown = min(len(nets.components_), _MAX_TIME_COURSES)
    whose = "each component" if shown == len(nets.components_) else f"the first {shown} components"
    caption = f"The activity of {whose}{when(len(nets.volumes_) > 1, f' in run {run}')}."
    draw = partial(time_courses, nets, labels_of(nets).order[:shown], run=run, events=events)
    return Plot("time_courses", caption + when(events is not None, " Events are shaded."), draw)


def _network_sizes(nets: BrainNetworks) -> pd.DataFrame:
    """Tabulate each network's extent and peak, with the peak's coordinates or the strongest regions."""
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
            ", ".join(space.names[region] for region in row[: min(n, _N_TOP_REGIONS)])
            for row, n in zip(order, extent, strict=True)
        ]
    return table
