"""Plot where subjects' maps differ."""

from typing import Any

import numpy as np

from mscapps.brain.compare.contrasts import SIGNIFICANCE_LEVEL, contrast_title
from mscapps.brain.compare.maps import MapComparison
from mscapps.brain.fit.labels import default_name
from mscapps.brain.plot.maps import draw_map, map_panels
from mscapps.brain.plot.panels import canvas_for
from mscapps.brain.results.fitted import Maps, chosen_networks
from mscapps.brain.spaces import Regions
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten
from mscapps.messages import InputError, InputTypeError

_TITLE_POINTS = 8.5
# The threshold stays just below the weakest significant t, so that this is drawn too.
_BELOW = 0.999
# At most this share of a colour bar is grey, so that it has colours even for a single voxel.
_MAX_GREY = 0.75


def map_differences(
    comparison: MapComparison,
    which: Any = None,
    *,
    kind: str | None = None,
    bg_img: Any = None,
    mesh: Any = None,
    ncols: int = 2,
    colorbar: bool = True,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot t where the corrected p is 0.05 or less, with a panel for each network and contrast.

    A map in which nothing passes is drawn whole, and its title says so.

    Parameters
    ----------
    comparison : MapComparison
        From `mscapps.tl.compare_maps`.
    which : int or list of int, optional
        The networks to draw. By default these are the maps with a significant difference, or else the map
        that came closest.
    kind, bg_img, mesh, ncols, colorbar, ax, show, save
        As in `mscapps.pl.networks`.

    Returns
    -------
    Axes, list of Axes or None
        One for each map, the strongest first; None if the figure is shown.
    """
    output = Output("map_differences", ax=ax, show=show, save=save)
    if not isinstance(comparison, MapComparison):
        raise InputTypeError(f"Expected the result of msc.tl.compare_maps, not {type(comparison).__name__}.")
    table = comparison.maps.sort_values("p_corrected", kind="stable")
    if which is None:
        table = table.head(max(np.sum(table["p_corrected"] <= SIGNIFICANCE_LEVEL), 1))
    elif untested := set(np.ravel(which).tolist()) - set(table["network"]):
        raise InputError(
            f"Network {untested.pop()!r} was not tested. Choose among {sorted(set(table['network']))}."
        )
    else:
        table = table[table["network"].isin(chosen_networks(which, table["network"].max() + 1))]
    passes = comparison.p_corrected[table.index] <= SIGNIFICANCE_LEVEL
    t = np.nan_to_num(comparison.t[table.index]) * (passes | ~passes.any(axis=1, keepdims=True))
    canvas = canvas_for(_on_anatomy(comparison, t), kind, bg_img, mesh)
    panels = map_panels(output, canvas, len(table), ncols, 0)
    for panel, (_, cells), row, whole, passed in zip(
        panels, table.iterrows(), canvas.maps.values, t, passes, strict=True
    ):
        sizes = np.abs(whole[passed])
        threshold = min(_BELOW * sizes.min() / sizes.max(), _MAX_GREY) if passed.any() else 0
        draw_map(panel, canvas, row, whole, canvas.centre(row), threshold, colorbar)
        name = "" if cells["name"] == default_name(cells["network"]) else f" ({cells['name']})"
        verdict = f"t where p ≤ {SIGNIFICANCE_LEVEL}" if passed.any() else "all t, none significant"
        lines = [f"Network {cells['network']}{name}: {verdict}", contrast_title(cells)]
        title = "\n".join(shorten(line, canvas.size[0], _TITLE_POINTS) for line in lines)
        panel.set_title(title, size=_TITLE_POINTS, pad=2, linespacing=1, **LITERAL)
    return output.finish(panels)


def _on_anatomy(comparison: MapComparison, rows: np.ndarray) -> Maps:
    """Spread the values of regions over their atlas, if they have one."""
    space, names = comparison._space, [""] * len(rows)
    if isinstance(space, Regions) and space.atlas is not None:
        return Maps(space.atlas.space, space.atlas.mask, rows[:, space.atlas.index], names)
    return Maps(space, comparison._mask, rows, names)
