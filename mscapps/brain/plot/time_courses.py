"""Plot the networks' time courses, with the events of the task."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mscapps.brain.fit.labels import labels_of
from mscapps.brain.plot.quality import ARTEFACT_COLOUR
from mscapps.brain.read.tables import read_events
from mscapps.brain.results.fitted import chosen_networks
from mscapps.brain.results.tables import check_events_fit, check_events_have_t_r, repetition_times
from mscapps.figures.colours import distinct_colours
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten
from mscapps.messages import InputError


def time_courses(
    nets: Any,
    which: Any = None,
    *,
    run: int = 0,
    events: Any = None,
    column: str | None = None,
    t_r: float | None = None,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot the time courses of one fitted run, each at its own scale. Censored volumes are gaps.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one.
    which : int or list of int, optional
        The number of a network, or a list of them; by default all, with the artefacts last and in orange.
    run : int
        The number of the run, from 0.
    events : path or DataFrame, optional
        That run's BIDS events, to shade behind the lines.
    column, t_r
        As in `mscapps.tl.match_events`.
    ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes or None
        None if the figure is shown.
    """
    output = Output("time_courses", ax=ax, show=show, save=save)
    t_rs = repetition_times(nets, t_r)
    if run not in range(len(t_rs)):
        raise InputError(f"The fit has the runs 0 to {len(t_rs) - 1}; choose among them, not {run!r}.")
    labels = labels_of(nets)
    chosen = labels.order if which is None else chosen_networks(which, len(nets.components_))
    kept = nets.volumes_[run]
    has_t_r = not np.isnan(t_rs[run])
    if events is not None:
        check_events_have_t_r(t_rs[run])
    table = None if events is None else read_events(events, column)
    if table is not None and len(table):
        check_events_fit(table, run, nets.start_times_[run] + kept[-1] * t_rs[run])

    lines = np.full((kept[-1] + 1, len(chosen)), np.nan)
    lines[kept] = nets.time_courses_[run][:, chosen]
    lines /= np.maximum(5 * np.nanstd(lines, axis=0), 1e-30)
    times = nets.start_times_[run] + np.arange(len(lines)) * t_rs[run] if has_t_r else np.arange(len(lines))
    (panel,) = output.panels([(0, 0)], (8.0, max(0.9 + 0.4 * len(chosen), 2.2)))
    for row, k in enumerate(chosen):
        panel.plot(
            times, lines[:, row] - row, color=ARTEFACT_COLOUR if labels.artefacts[k] else "0.15", lw=0.8
        )
    panel.set_yticks(-np.arange(len(chosen)), [shorten(labels.tick(k), 1.8, 10) for k in chosen], **LITERAL)
    panel.set(xlabel="Time (s)" if has_t_r else "Volume", ylabel="Network", xlim=(0, times[-1]))
    panel.spines[["top", "right"]].set_visible(False)
    if table is not None and len(table):
        _shade(panel, table, shortest=times[-1] / 1000)
    return output.finish([panel])


def _shade(panel: Axes, events: pd.DataFrame, shortest: float) -> None:
    """Shade each event in the colour of its condition, for at least `shortest` seconds so that it shows."""
    groups = events.groupby(events["condition"].fillna("event"))
    style: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "alpha": 0.3, "linewidth": 0}
    bars, names = [], []
    for (name, group), colour in zip(groups, distinct_colours(len(groups)), strict=True):
        spans = list(zip(group["onset"], group["duration"].clip(lower=shortest), strict=True))
        bars.append(panel.broken_barh(spans, (0, 1), color=colour, **style))
        names.append(shorten(str(name), 1.5, 8))
    # The names are set afterwards, since a legend drops those that start with an underscore.
    legend = panel.legend(
        bars, [""] * len(bars), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
