"""Plot programme levels and region shares, by section or by condition."""

from math import ceil

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from mscapps.figures.colours import distinct_colours
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten, text_width, wrap
from mscapps.messages import warn
from mscapps.tissue.compare.conditions import compare_levels, sample_means, subject_warnings
from mscapps.tissue.compare.levels import Levels, measure_levels
from mscapps.tissue.plot.layers import gene_captions
from mscapps.tissue.results.names import atom_labels, region_title
from mscapps.tissue.results.units import is_log_scale

_TEXT_POINTS = 8
_MAX_ROW_INCHES = 10.0


def section_levels(
    adata: AnnData,
    *,
    condition: str | None = None,
    subject: str | None = None,
    key: str = "msc",
    gene_symbols: str | None = None,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot the table of `mscapps.tl.section_levels`, with a panel for each programme and each region.

    With a condition, each point is a sample of `mscapps.tl.compare_conditions`, lines join the points of one
    sample, and a panel gives its lowest q-value. Maps that were centred in each section get no panels.

    Parameters
    ----------
    adata, condition, subject
        As in `mscapps.tl.section_levels`.
    ax : Axes or sequence of Axes, optional
        Axes to draw on, one for each programme and then for each region.
    key, gene_symbols, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes, list of Axes or None
        A list if there are several panels; None if the figure is shown.
    """
    levels = measure_levels(adata, key, condition, subject)
    levels.warn_of_omissions()
    if condition is not None:
        for text in compare_levels(levels)[1] + subject_warnings(adata, key, subject):
            warn(text)
    return draw_levels(adata, levels, key, gene_symbols, ax=ax, show=show, save=save)


def draw_levels(
    adata: AnnData,
    levels: Levels,
    key: str,
    gene_symbols: str | None,
    *,
    ax: GivenAxes = None,
    show: bool | None,
    save: Save,
) -> Drawn:
    """Draw levels that were already measured. The other arguments are as for `section_levels`."""
    output = Output("section_levels", ax=ax, show=show, save=save)
    up, down = (gene_captions(adata, key, 3, gene_symbols, direction) for direction in ("up", "down"))
    if "condition" in levels.groups:
        points = sample_means(levels)
        tests = compare_levels(levels)[0]
        sample = str(points.index.names[1])
        step = 0.45
    else:
        points = levels.values.set_index([levels.groups["section"], levels.groups.index])
        tests = None
        sample = "subject in a section" if "subject" in levels.groups else "section"
        step = 0.16
    names = [shorten(str(name), 1.2, _TEXT_POINTS) for name in points.index.unique(0)]
    width = max(1.9, 0.6 + step * len(names))
    longest = max(text_width(name, _TEXT_POINTS) for name in names)
    room = (width - 0.6) / len(names)
    upright = any(text_width(word, _TEXT_POINTS) > room for name in names for word in name.split())
    if not upright:
        names = ["\n".join(wrap(name.split(), room, _TEXT_POINTS, " ")) for name in names]

    n_columns = max(1, int(_MAX_ROW_INCHES / width))
    n_atoms = levels.atoms.shape[1]
    cells = [divmod(atom, n_columns) for atom in range(n_atoms)]
    first = ceil(n_atoms / n_columns) * n_columns
    cells += [divmod(first + region, n_columns) for region in range(levels.shares.shape[1])]
    axes = output.panels(cells, (width, 2.0 + (longest if upright else 0)), margin=0.3)

    labels = atom_labels(adata, key)
    level = "log2 fold change" if is_log_scale(adata, key) else "change"
    for number, (panel, feature, (_, column)) in enumerate(zip(axes, points, cells, strict=True)):
        _draw_points(panel, points[feature], by_condition=tests is not None)
        if number < n_atoms:
            lines = [labels.title(number), ", ".join(up[number] or down[number])]
            panel.axhline(0, color="0.8", linewidth=0.6, zorder=0)
            unit = f"{level} of top genes"
        else:
            lines = [region_title(feature.removeprefix("region_"))]
            panel.set_ylim(bottom=0)
            panel.yaxis.set_major_formatter(PercentFormatter(1))
            unit = "share of spots"
        if tests is not None:
            q_values = tests.loc[tests["feature"] == feature, "q_value"]
            lowest = f"{'lowest ' if len(q_values) > 1 else ''}q = {q_values.min():.2g}"
            lines.append("not tested" if q_values.isna().all() else lowest)
        title = "\n".join(shorten(line, width - 0.4, _TEXT_POINTS) for line in lines)
        panel.set_title(title, size=_TEXT_POINTS, **LITERAL)
        panel.set_xticks(range(len(names)), names, rotation=90 if upright else 0, **LITERAL)
        if column == 0 or ax is not None:
            panel.set_ylabel(unit, size=_TEXT_POINTS)
    if ax is None:
        heading = f"Maps: {levels.maps}. Each point is a {sample}."
        if levels.withheld:
            heading += " These maps have no programme levels to compare."
        figure = axes[0].figure
        across = figure.bbox.width / figure.dpi - 0.2
        lines = wrap(heading.split(), across, _TEXT_POINTS + 1, " ")
        figure.suptitle("\n".join(lines), size=_TEXT_POINTS + 1, **LITERAL)
    return output.finish(axes)


def _draw_points(ax: Axes, values: pd.Series, *, by_condition: bool) -> None:
    """Draw one panel. `values` is indexed by the category on the x axis, and then by sample."""
    place, samples = (pd.factorize(values.index.get_level_values(level))[0] for level in (0, 1))
    x = place.astype(float)
    y = values.to_numpy()
    n_places = place.max() + 1
    colours = distinct_colours(1)
    if by_condition:
        colours = distinct_colours(n_places)[place]
        for group in range(n_places):
            x[place == group] += np.linspace(-0.25, 0.25, np.sum(place == group) + 2)[1:-1]
            ax.hlines(values[place == group].mean(), group - 0.3, group + 0.3, color="0.2", linewidth=1)
        for sample in np.flatnonzero(np.bincount(samples) > 1):
            ax.plot(x[samples == sample], y[samples == sample], color="0.75", linewidth=0.6, zorder=1)
    ax.scatter(x, y, s=16, c=colours, linewidths=0, zorder=3, clip_on=False)
    ax.set_xlim(-0.6, n_places - 0.4)
    ax.tick_params(labelsize=_TEXT_POINTS)
    ax.spines[["top", "right"]].set_visible(False)
