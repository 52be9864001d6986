"""Gather what a reader needs to judge each component, for the report's cards."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from mscapps.brain.fit.labels import labels_of
from mscapps.brain.fit.time_features import MAX_BOLD_HZ, NetworkQuality, RunQuality
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.panels import COLOUR_MAP
from mscapps.brain.read.opening import per_run
from mscapps.brain.read.tables import read_events
from mscapps.brain.report.card_maps import as_levels, card_maps
from mscapps.brain.results.fitted import SHARE_OF_PEAK
from mscapps.brain.results.verdicts import OVERRULED, verdict_table
from mscapps.figures.colours import distinct_colours
from mscapps.messages import counted
from mscapps.report.page import Part
from mscapps.report.phrases import listed, paragraph, when
from mscapps.report.viewers import MAX_PACKED_BYTES, Viewer

_MAX_COURSE_BYTES = MAX_PACKED_BYTES // 5
_MAX_PEAKS_LISTED, _MAX_NAMES_IN_SUMMARY = 8, 12
_CAPTION = (
    "Judge each component by its map, time course and spectrum. The keys ← and → step through them, A "
    "changes the verdict, and N goes to the name."
)


def cards_part(
    nets: BrainNetworks,
    style: dict[str, Any],
    runs: Sequence[RunQuality],
    checks: NetworkQuality,
    clusters: Part | None,
    events: Any,
) -> Part:
    """Return the cards, and the sentences with which the report opens.

    `style` has the arguments with which the figures draw the maps, and `clusters` is from `clusters_part`.
    """
    table = None if clusters is None else clusters.tables.get("clusters")
    gather = partial(_gather, nets, style, runs, checks, table, events)
    return Part([Viewer("brain", _CAPTION, gather)], summary=_summary(nets, len(runs)))


def _summary(nets: BrainNetworks, n_runs: int) -> str:
    labels = labels_of(nets)
    n_networks, n_artefacts = len(labels.networks), int(labels.artefacts.sum())
    names = list(dict.fromkeys(labels.names[k] for k in labels.networks if labels.is_named(k)))
    aside = when(n_artefacts, f", and set aside {counted(n_artefacts, 'artefact')}")
    return paragraph(
        f"The fit found {counted(n_networks, 'network')} in {counted(n_runs, 'run')}{aside}.",
        when(names, f"The named ones include {listed(names[:_MAX_NAMES_IN_SUMMARY])}."),
        "Verdicts on artefacts can be wrong, so check them on the cards below.",
    )


def _gather(
    nets: BrainNetworks,
    style: dict[str, Any],
    runs: Sequence[RunQuality],
    checks: NetworkQuality,
    clusters: pd.DataFrame | None,
    events: Any,
) -> dict[str, Any]:
    data = card_maps(nets, style)
    sizes = np.cumsum([run.n_volumes * (len(nets.components_) + 4) for run in runs])
    n_shown = max(int(np.sum(sizes <= _MAX_COURSE_BYTES)), 1)
    if n_shown < len(runs):
        data["remarks"].append(
            f"To keep this file small, the cards have the first {n_shown} of {len(runs)} runs."
        )
    sources = per_run(events, len(runs), "events")[:n_shown]
    tables = [None if source is None else read_events(source, None) for source in sources]
    tables = [
        None if table is None else table.fillna({"condition": "event", "duration": 0}) for table in tables
    ]
    conditions = sorted({str(name) for table in tables if table is not None for name in table["condition"]})
    return data | {
        "components": [
            _component(row, nets, checks, clusters) for row in verdict_table(nets).itertuples(index=False)
        ],
        "runs": [_run(nets, number, runs[number], table, conditions) for number, table in enumerate(tables)],
        "conditions": [
            {"name": name, "colour": to_hex(colour)}
            for name, colour in zip(conditions, distinct_colours(len(conditions)), strict=True)
        ],
        "highestFrequency": checks.frequencies[-1],
        "boldLimit": MAX_BOLD_HZ if checks.has_t_r else None,
        "threshold": SHARE_OF_PEAK,
        "overruled": OVERRULED,
        "ramp": [to_hex(colour) for colour in colormaps[COLOUR_MAP](np.linspace(0, 1, 255))],
    }


def _component(
    verdict: Any, nets: BrainNetworks, checks: NetworkQuality, clusters: pd.DataFrame | None
) -> dict[str, Any]:
    number, peaks = verdict.network, None
    # The table leaves the artefacts out.
    if clusters is not None and not verdict.artefact:
        highest = clusters[clusters["network"] == number].drop_duplicates("cluster").head(_MAX_PEAKS_LISTED)
        peaks = [
            {"size": row.size, "peak": row.peak, "place": [row.x, row.y, row.z], "label": _text(row.label)}
            for row in highest.itertuples()
        ]
    stability = np.nan if nets.stability_ is None else nets.stability_[number]
    facts = {"Stability": stability, f"Share of power above {MAX_BOLD_HZ} Hz": checks.fast_share[number]}
    facts |= {f"|r| with {name}": r for name, r in checks.confound_r.iloc[number].items()}
    return {name: getattr(verdict, name) for name in ("name", "artefact", "reason", "peak")} | {
        "power": np.nan_to_num(checks.power[number]).astype(np.float32),
        "facts": [f"{name}: {value:.2f}" for name, value in facts.items() if np.isfinite(value)],
        "clusters": peaks,
    }


def _text(label: Any) -> str:
    return "" if pd.isna(label) else str(label)


def _run(
    nets: BrainNetworks, number: int, run: RunQuality, events: pd.DataFrame | None, conditions: list[str]
) -> dict[str, Any]:
    """Describe a run. Its times are in seconds if the repetition time is known, and otherwise in volumes."""
    courses = np.zeros((len(nets.components_), run.n_volumes))
    courses[:, run.kept] = nets.time_courses_[number].T
    has_t_r = not np.isnan(nets.t_r_[number])
    rows = [] if events is None else events.itertuples()
    return {
        "name": run.name,
        "start": nets.start_times_[number] if has_t_r else 0,
        "step": nets.t_r_[number] if has_t_r else 1,
        "unit": "Time (s)" if has_t_r else "Volume",
        "levels": as_levels(courses, np.abs(courses).max(axis=1)),
        "censored": run.censored.astype(np.uint8),
        "motion": None if run.motion is None else np.nan_to_num(run.motion.steps).astype(np.float32),
        "motionInMm": run.motion is not None and run.motion.in_mm,
        "events": [[row.onset, row.duration, conditions.index(str(row.condition))] for row in rows],
    }
