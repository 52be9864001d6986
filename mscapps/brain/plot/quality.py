"""The report's figures on the mask, the runs and the signs of artefacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from nibabel.affines import apply_affine
from nilearn import plotting
from sklearn.preprocessing import normalize

from mscapps.brain.results.quality import FASTEST_BOLD, SUSPECT, NetworkQuality, RunQuality
from mscapps.brain.spaces import Grid
from mscapps.figures.output import Drawn, Output
from mscapps.figures.text import LITERAL, shorten

_WIDTH, _POINTS = 8.0, 9
_ALERT, _PLAIN = "#d55e00", "#0072b2"
_CUTS = 6
# The share of its height that a row fills.
_ROW = 0.9
# The height of a run's row: in millimetres, and for confounds of unknown units in their mean steps.
FULL_MM, FULL_STEPS = 1.0, 5.0


def mask_on_mean(grid: Grid, mask: np.ndarray, mean: np.ndarray, **where: Any) -> Drawn:
    """A row of cuts along each axis, or the one slice that there is."""
    output = Output("mask", ax=None, **where)
    if grid.slice_axis is None:
        directions, n_cuts, size = [2, 1, 0], _CUTS, (_WIDTH, 1.5)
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
        display.add_contours(outline, levels=[0.5], colors=_ALERT, linewidths=1.2)
        display.annotate(size=_POINTS)
    return output.finish(panels)


def motion(runs: Sequence[RunQuality], **where: Any) -> Drawn:
    """A row for each run, all at one scale."""
    output = Output("motion", ax=None, **where)
    height = np.clip(5 / len(runs), 0.17, 1.0)
    (panel,) = output.panels([(0, 0)], (_WIDTH, 0.8 + height * len(runs)))
    for row, run in enumerate(runs):
        _draw_run(panel, run, base=-row - 0.45, is_roomy=height > 0.4)
    rows = -np.arange(len(runs))
    panel.set_yticks(rows, _short_names([run.name for run in runs]), **LITERAL)
    right = panel.secondary_yaxis("right")
    right.set_yticks(rows, list(map(_figures_of, runs)))
    right.spines["right"].set_visible(False)
    for axes in (panel, right):
        axes.tick_params(labelsize=_POINTS)
        axes.tick_params(axis="y", length=0)
    panel.tick_params(labeltop=len(runs) > 30)
    panel.set(xlabel="Volume", ylim=(0.5 - len(runs), 0.5), xmargin=0)
    panel.spines[["top", "right", "left"]].set_visible(False)
    return output.finish([panel])


def _draw_run(panel: Axes, run: RunQuality, base: float, is_roomy: bool) -> None:
    top = base + _ROW
    last = run.n_volumes - 1
    panel.hlines(base, -0.5, last + 0.5, color="0.6", linewidth=0.5)
    censored = [(volume - 0.5, 1) for volume in np.flatnonzero(run.censored)]
    panel.broken_barh(censored, (base, _ROW), color=_ALERT, linewidth=0.6)
    if run.motion is None:
        return
    share = run.motion.steps / (FULL_MM if run.motion.in_mm else FULL_STEPS)
    panel.plot(base + _ROW * share.clip(0, 1), color="0.1", linewidth=0.6, zorder=2 if is_roomy else 0)
    if run.motion.in_mm and is_roomy:
        panel.hlines(top, 0, last, color="0.6", linewidth=0.5, linestyle=":")
        panel.text(last, top - 0.02, f"{FULL_MM:g} mm", ha="right", va="top", size=8, color="0.4")


def _figures_of(run: RunQuality) -> str:
    censored = f"{run.censored.mean():.0%} censored"
    return f"{run.motion.mean_fd:.2f} mm, {censored}" if run.motion and run.motion.in_mm else censored


def _short_names(names: list[str]) -> list[str]:
    """Without the parts that all share, and then without the middle of one that is still too long."""
    parts = [name.split("_") for name in names]
    shared = set.intersection(*map(set, parts)) if len(names) > 1 else set()
    short = []
    for own in parts:
        name = "_".join(part for part in own if part not in shared or part == own[0])
        short.append(shorten(name, 2.4, _POINTS))
    return short


def artefacts(quality: NetworkQuality, **where: Any) -> Drawn:
    """A row for each network: its spectrum, and beside it its correlations with the confounds."""
    output = Output("artefacts", ax=None, **where)
    n_networks = len(quality.power)
    cells = [(0, 0)] if quality.relations.empty else [(0, 0), (0, 1)]
    panels = output.panels(cells, (_WIDTH / 2, 1.3 + np.clip(5 / n_networks, 0.22, 0.4) * n_networks))
    _spectra(panels[0], quality)
    if len(panels) > 1:
        _relations(panels[1], quality)
    for panel in panels:
        panel.set_yticks(range(n_networks), list(map(str, range(n_networks))))
        panel.set_ylim(n_networks - 0.5, -0.5)
        panel.tick_params(labelsize=_POINTS)
        panel.spines[["top", "right"]].set_visible(False)
        for label, doubt in zip(panel.get_yticklabels(), quality.doubts, strict=True):
            if doubt:
                label.set(color=_ALERT, weight="bold")
    return output.finish(panels)


def _spectra(panel: Axes, quality: NetworkQuality) -> None:
    heights = _ROW * normalize(quality.power, "max")
    for row, doubt in enumerate(quality.doubts):
        base = row + _ROW / 2
        colour = _ALERT if doubt else _PLAIN
        panel.fill_between(quality.frequencies, base, base - heights[row], color=colour, lw=0)
    if quality.is_timed and quality.frequencies[-1] > FASTEST_BOLD:
        panel.axvline(FASTEST_BOLD, color="0.2", linestyle=":", linewidth=1)
    unit = "Hz" if quality.is_timed else "cycles per volume"
    panel.set(xlabel=f"Frequency ({unit})", ylabel="Network", xmargin=0)
    panel.locator_params("x", nbins=5)
    panel.tick_params(labeltop=len(heights) > 25)


def _relations(panel: Axes, quality: NetworkQuality) -> None:
    values, names = quality.relations.to_numpy(), quality.relations.columns
    cells = panel.pcolormesh(range(len(names)), range(len(values)), values, cmap="Oranges", vmin=0, vmax=1)
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if value > SUSPECT + 0.1 else "black"
        panel.text(column, row, f"{value:.2f}", ha="center", va="center", size=_POINTS - 1, color=colour)
    panel.set_xticks(range(len(names)), names, rotation=40, ha="left", rotation_mode="anchor")
    panel.xaxis.tick_top()
    panel.figure.colorbar(
        cells, ax=panel, label="|r|", shrink=min(1, 10 / len(values)), anchor=(0, 1), aspect=15
    )
