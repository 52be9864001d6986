"""Turn an atom's map into colours that show where its genes are raised, and draw their colour bar."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from numpy.typing import NDArray

from mscapps.figures.colours import ONE_SIDED, TWO_SIDED, robust_scale
from mscapps.tissue.results.units import against_average, is_log_scale, leading_codes, top_codes

# Beyond this a log fold change is an artefact, and its exponential might overflow.
_MAX_LOG_FOLD_CHANGE = 20.0


@dataclass(frozen=True)
class Shading:
    """How one atom's map is coloured.

    `shades` gives each spot's position on `cmap`, from 0 to 1. `ticks` labels some of those positions, and
    `unit` says what the labels measure, or is empty.
    """

    shades: NDArray[np.float64]
    cmap: Colormap
    ticks: dict[float, str]
    unit: str

    def colours(self, alpha: float = 1.0) -> NDArray[np.uint8]:
        """Return RGBA bytes for every spot, on one scale for all sections."""
        return self.cmap(self.shades, alpha=alpha, bytes=True)

    def draw_bar(self, ax: Axes, points: float) -> None:
        """Fill `ax` with a horizontal bar of the colours from the first label to the last."""
        low, high = min(self.ticks), max(self.ticks)
        shown = ScalarMappable(Normalize(low, high), ListedColormap(self.cmap(np.linspace(low, high, 128))))
        bar = ax.figure.colorbar(shown, cax=ax, orientation="horizontal")
        bar.set_ticks(list(self.ticks), labels=list(self.ticks.values()), fontsize=points)
        bar.set_label(self.unit, size=points, labelpad=1, color="0.35")
        ax.tick_params(length=0, pad=2)
        ax.set_frame_on(False)


def shadings(
    adata: AnnData,
    key: str,
    atoms: list[int],
    cmap: str | Colormap | None,
    *,
    log: bool = False,
    up_only: bool = False,
) -> dict[int, Shading]:
    """Shade each atom by the fold change of its top genes.

    On a log scale the spots that lack a programme would take up most of the colours. So the scale is linear
    and starts at the average spot. Genes that go down with an atom get the other half of a two-sided scale.
    """
    maps = against_average(adata, key)
    is_log = is_log_scale(adata, key)
    up, down = top_codes(adata, key, "up"), top_codes(adata, key, "down")
    leading = leading_codes(adata, key)
    two_sided = bool(down.any()) and not (up_only or log)
    if cmap is None:
        cmap = TWO_SIDED if two_sided else ONE_SIDED
    colours = colormaps.get_cmap(cmap)
    shaded = {}
    for atom in atoms:
        values = maps[:, atom]
        code = leading[atom] if two_sided or log else up[atom]
        if not code:
            shaded[atom] = _whole_range(values, colours, None)
        elif log and is_log:
            shaded[atom] = _whole_range(values * code / np.log(2), colours, "log2 fold change")
        elif log:
            shaded[atom] = _whole_range(values * code, colours, "change")
        elif two_sided:
            shaded[atom] = _both_sides(values * up[atom], values * down[atom], colours, is_log)
        else:
            shaded[atom] = _one_side(values * code, colours, is_log)
    return shaded


def _whole_range(values: NDArray[np.float64], cmap: Colormap, unit: str | None) -> Shading:
    """Shade from the lowest to the highest values, ignoring outliers."""
    scale = robust_scale(values)
    shades = np.asarray(scale(values))
    if unit is None:
        return Shading(shades, cmap, {0: "low", 1: "high"}, "")
    return Shading(shades, cmap, {0: f"{scale.vmin:.2g}", 1: f"{scale.vmax:.2g}"}, f"{unit} of top genes")


def _one_side(change: NDArray[np.float64], cmap: Colormap, is_log: bool) -> Shading:
    """Shade from the average spot upwards."""
    top = _upper_limit(change, is_log)
    ticks = {0.0: _tick_label(0, is_log), 1.0: _tick_label(top, is_log)}
    return Shading(_shades(change, top, is_log), cmap, ticks, _unit(is_log))


def _both_sides(up: NDArray[np.float64], down: NDArray[np.float64], cmap: Colormap, is_log: bool) -> Shading:
    """Shade the genes that go up on the upper half of `cmap`, and those that go down on the lower half."""
    # A side that hardly changes must not look as strong as the other.
    min_limit = max(_upper_limit(up, is_log), _upper_limit(down, is_log)) / 3
    shades = np.full(len(up), 0.5)
    ticks = {0.5: _tick_label(0, is_log)}
    for change, end, sign in ((down, 0.0, "−"), (up, 1.0, "+")):
        if change.any():
            top = max(_upper_limit(change, is_log), min_limit)
            shades += (end - 0.5) * _shades(change, top, is_log)
            ticks[end] = f"({sign}) {_tick_label(top, is_log)}"
    if len(ticks) == 1:
        ticks[1.0] = ""
    return Shading(shades, cmap, ticks, _unit(is_log))


def _excess(change: NDArray[np.float64] | float, is_log: bool) -> NDArray[np.float64]:
    """Return the excess over the average spot, on a linear scale."""
    return np.expm1(np.clip(change, 0, _MAX_LOG_FOLD_CHANGE)) if is_log else np.maximum(change, 0)


def _upper_limit(change: NDArray[np.float64], is_log: bool) -> float:
    """Return the change that gets the last colour of the scale."""
    top = float(robust_scale(np.maximum(change, 0)).vmax or 0)
    return min(top, _MAX_LOG_FOLD_CHANGE) if is_log else top


def _shades(change: NDArray[np.float64], top: float, is_log: bool) -> NDArray[np.float64]:
    """Scale the excess over the average spot to run from 0 to 1, which is reached at `top`."""
    if top == 0:
        return np.zeros_like(change)
    return np.minimum(_excess(change, is_log) / _excess(top, is_log), 1)


def _tick_label(change: float, is_log: bool) -> str:
    if not is_log:
        return f"{change:.2g}"
    digits = 3 if change < np.log(1.2) else 2
    return np.format_float_positional(np.exp(change), digits, fractional=False, trim="-") + "×"


def _unit(is_log: bool) -> str:
    return "fold change of top genes" if is_log else "rise of top genes"
