"""The report's figures on the mask, motion and artefacts. `destination` holds their `show` and `save`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from nibabel.affines import apply_affine
from nilearn import plotting
from sklearn.preprocessing import normalize

from mscapps.brain.fit.labels import Labels
from mscapps.brain.fit.time_features import ARTEFACT_THRESHOLD, MAX_BOLD_HZ, NetworkQuality, RunQuality
from mscapps.brain.spaces import Grid
from mscapps.figures.output import Drawn, Output
from mscapps.figures.text import LITERAL, shorten

_WIDTH_INCHES, _LABEL_POINTS = 8.0, 9
_ORANGE, _BLUE = "#d55e00", "#0072b2"
ARTEFACT_COLOUR = _ORANGE
_N_CUTS = 6
# A row fills this share of the height that it is given.
_ROW_FILL = 0.9
# A run's row spans this displacement, or, for confounds of unknown units, this many times their mean step.
ROW_HEIGHT_MM, ROW_HEIGHT_STEPS = 1.0, 5.0


def mask_on_mean(grid: Grid, mask: np.ndarray, mean: np.ndarray, **destination: Any) -> Drawn:
    """Plot the mask's outline over the mean image: a row of cuts along each axis, or the only slice."""
    output = Output("mask", ax=None, **destination)
    if grid.slice_axis is None:
        directions, n_cuts, size = [2, 1, 0], _N_CUTS, (_WIDTH_INCHES, 1.5)
    else:
        directions, n_cuts, size = [grid.slice_axis], 1, (4.0, 3.0)
    panels = output.panels([(row, 0) for row in range(len(directions))], size)
    panels[0].figure.set_layout_engine("none")  # type: ignore[union-attr]
    places = apply_affine(grid.affine, np.argwhere(mask))
    low, high = np.quantile(mean, [0.01, 0.995])
    background, outline = grid.image(mean), grid.image(mask.astype(np.float32))
    for row, (panel, direction) in enumerate(zip(panels, directions, strict=True)):
        panel.set_position((0, 1 - (row + 1) / len(panels), 1, 1 / len(panels)))
        along = places[:, direction]
        cuts = np.unique(np.linspace(along.min(), along.max(), n_cuts + 2)[1:-1])
        display = plotting.plot_img(
            background, cuts.tolist(), display_mode="xyz"[direction], axes=panel, cmap="gray", vmin=low,
            vmax=high, black_bg=True, colorbar=False, annotate=False, resampling_interpolation="nearest",
        )  # fmt: skip
        display.add_contours(outline, levels=[0.5], colors=_ORANGE, linewidths=1.2)
        display.annotate(size=_LABEL_POINTS)
    return output.finish(panels)


def motion(runs: Sequence[RunQuality], **destination: Any) -> Drawn:
    """Plot each run's motion and censored volumes in a row of its own, all at one scale."""
    output = Output("motion", ax=None, **destination)
    height = np.clip(5 / len(runs), 0.17, 1.0)
    (panel,) = output.panels([(0, 0)], (_WIDTH_INCHES, 0.8 + height * len(runs)))
    for row, run in enumerate(runs):
        _draw_run(panel, run, base=-row - 0.45, is_tall=height > 0.4)
    rows = -np.arange(len(runs))
    panel.set_yticks(rows, _short_names([run.name for run in runs]), **LITERAL)
    right = panel.secondary_yaxis("right")
    right.set_yticks(rows, list(map(_run_summary, runs)))
    right.spines["right"].set_visible(False)
    for axes in (panel, right):
        axes.tick_params(labelsize=_LABEL_POINTS)
        axes.tick_params(axis="y", length=0)
    panel.tick_params(labeltop=len(runs) > 30)
    panel.set(xlabel="Volume", ylim=(0.5 - len(runs), 0.5), xmargin=0)
    panel.spines[["top", "right", "left"]].set_visible(False)
    return output.finish([panel])


def _draw_run(panel: Axes, run: RunQuality, base: float, is_tall: bool) -> None:
    top = base + _ROW_FILL
    last = run.n_volumes - 1
    panel.hlines(base, -0.5, last + 0.5, color="0.6", linewidth=0.5)
    censored = [(volume - 0.5, 1) for volume in np.flatnonzero(run.censored)]
    panel.broken_barh(censored, (base, _ROW_FILL), color=_ORANGE, linewidth=0.6)
    if run.motion is None:
        return
    share = run.motion.steps / (ROW_HEIGHT_MM if run.motion.in_mm else ROW_HEIGHT_STEPS)
    panel.plot(base + _ROW_FILL * share.clip(0, 1), color="0.1", linewidth=0.6, zorder=2 if is_tall else 0)
    if run.motion.in_mm and is_tall:
        panel.hlines(top, 0, last, color="0.6", linewidth=0.5, linestyle=":")
        panel.text(last, top - 0.02, f"{ROW_HEIGHT_MM:g} mm", ha="right", va="top", size=8, color="0.4")


def _run_summary(run: RunQuality) -> str:
    censored = f"{run.censored.mean():.0%} censored"
    return f"{run.motion.mean_fd:.2f} mm, {censored}" if run.motion and run.motion.in_mm else censored


def _short_names(names: list[str]) -> list[str]:
    """Drop the entities that all names share, and then the middle of any name that is still too long."""
    parts = [name.split("_") for name in names]
    shared = set.intersection(*map(set, parts)) if len(names) > 1 else set()
    short = []
    for own in parts:
        name = "_".join(part for part in own if part not in shared or part == own[0])
        short.append(shorten(name, 2.4, _LABEL_POINTS))
    return short


def artefacts(quality: NetworkQuality, labels: Labels, **destination: Any) -> Drawn:
    """Plot a row for each component, networks first: its spectrum, and its correlations with confounds."""
    output = Output("artefacts", ax=None, **destination)
    n_networks, order = len(quality.power), labels.order
    quality = replace(quality, power=quality.power[order], confound_r=quality.confound_r.iloc[order])
    flags = labels.artefacts[order]
    cells = [(0, 0)] if quality.confound_r.empty else [(0, 0), (0, 1)]
    panels = output.panels(cells, (_WIDTH_INCHES / 2, 1.3 + np.clip(5 / n_networks, 0.22, 0.4) * n_networks))
    _draw_spectra(panels[0], quality, flags)
    if len(panels) > 1:
        _draw_correlations(panels[1], quality)
    for panel in panels:
        ticks = [shorten(labels.tick(k), 1.8, _LABEL_POINTS) if panel is panels[0] else str(k) for k in order]
        panel.set_yticks(range(n_networks), ticks, **LITERAL)
        panel.set_ylim(n_networks - 0.5, -0.5)
        panel.tick_params(labelsize=_LABEL_POINTS)
        panel.spines[["top", "right"]].set_visible(False)
        for label, is_artefact in zip(panel.get_yticklabels(), flags, strict=True):
            if is_artefact:
                label.set(color=_ORANGE, weight="bold")
    return output.finish(panels)


def _draw_spectra(panel: Axes, quality: NetworkQuality, flags: np.ndarray) -> None:
    heights = _ROW_FILL * normalize(quality.power, "max")
    for row, is_artefact in enumerate(flags):
        base = row + _ROW_FILL / 2
        colour = _ORANGE if is_artefact else _BLUE
        panel.fill_between(quality.frequencies, base, base - heights[row], color=colour, lw=0)
    if quality.has_t_r and quality.frequencies[-1] > MAX_BOLD_HZ:
        panel.axvline(MAX_BOLD_HZ, color="0.2", linestyle=":", linewidth=1)
    unit = "Hz" if quality.has_t_r else "cycles per volume"
    panel.set(xlabel=f"Frequency ({unit})", ylabel="Component", xmargin=0)
    panel.locator_params("x", nbins=5)
    panel.tick_params(labeltop=len(heights) > 25)


def _draw_correlations(panel: Axes, quality: NetworkQuality) -> None:
    values, names = quality.confound_r.to_numpy(), quality.confound_r.columns
    cells = panel.pcolormesh(range(len(names)), range(len(values)), values, cmap="Oranges", vmin=0, vmax=1)
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if value > ARTEFACT_THRESHOLD + 0.1 else "black"
        panel.text(
            column, row, f"{value:.2f}", ha="center", va="center", size=_LABEL_POINTS - 1, color=colour
        )
    panel.set_xticks(range(len(names)), names, rotation=40, ha="left", rotation_mode="anchor")
    panel.xaxis.tick_top()
    panel.figure.colorbar(
        cells, ax=panel, label="|r|", shrink=min(1, 10 / len(values)), anchor=(0, 1), aspect=15
    )
