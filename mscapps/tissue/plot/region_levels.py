"""Plot the nested levels of regions, from which a user can choose."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

from mscapps.figures.colours import distinct_colours
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten
from mscapps.messages import InputKeyError
from mscapps.tissue.plot.layers import as_bytes
from mscapps.tissue.plot.sections import sections_to_draw
from mscapps.tissue.regions.levels import outwards
from mscapps.tissue.results.fields import stored_regions

_PANEL_INCHES = 1.7
_TEXT_POINTS = 8
_N_COLUMNS = 5


def region_levels(
    adata: AnnData,
    *,
    key: str = "msc",
    library_id: str | None = None,
    size: float = 1.0,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Map the nested levels of regions from coarse to fine, each with its stability, and plot their support.

    A region keeps its colour from one level to the next. To take a level, pass it to `mscapps.tl.regions` as
    `level`, with the other arguments as before.

    Parameters
    ----------
    adata : AnnData
        With regions from `mscapps.tl.regions`, at several numbers or the default.
    library_id : str, optional
        The section to draw; by default the first. Stability and support are those of all sections.
    ax : Axes or sequence of Axes, optional
        Axes to draw on: one for the support, then one for each level of two or more regions.
    key, size, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    list of Axes or None
        That of the support, then those of the levels; None if the figure is shown.
    """
    output = Output("region_levels", ax=ax, show=show, save=save)
    stored_regions(adata, key)  # This refuses an object without regions.
    if not has_levels(adata, key):
        raise InputKeyError(
            "The regions have only one level. Run msc.tl.regions without labels, and with several numbers as "
            "n_regions or none."
        )
    record = adata.uns[f"{key}_region"]
    table = record["levels"].set_index("n_regions")
    chosen = int(record["n_regions"])
    section, *others = sections_to_draw(adata, key, library_id, None, size, touching=True)
    colours = dict(colour_numbers(adata.obsm[f"{key}_region_levels"], chosen))
    shown = [count for count in table.index if count > 1]
    cells = [divmod(panel, _N_COLUMNS) for panel in range(len(shown) + 1)]
    axes = output.panels(cells, (_PANEL_INCHES, max(_PANEL_INCHES * section.aspect, 1.1) + 0.45))
    _draw_support(axes[0], table["support"], chosen)
    palette = as_bytes(distinct_colours(max(shown)))
    for panel, count in zip(axes[1:], shown, strict=True):
        section.draw_spots(panel, palette[colours[count][section.spots]], len(shown))
        title = f"{count} regions\nstability {table['stability'][count]:.2f}"
        panel.set_title(title, size=_TEXT_POINTS, weight="bold" if count == chosen else "normal")
    if others or library_id is not None:
        axes[1].set_ylabel(shorten(section.name, _PANEL_INCHES, _TEXT_POINTS), size=_TEXT_POINTS, **LITERAL)
    return output.finish(axes)


def has_levels(adata: AnnData, key: str) -> bool:
    """Return whether all nested levels are stored. Joining objects can drop their record, or leave gaps."""
    levels = adata.obsm.get(f"{key}_region_levels")
    record = adata.uns.get(f"{key}_region", {})
    return levels is not None and {"levels", "n_regions"} <= set(record) and not levels.isna().any(axis=None)


def colour_numbers(levels: pd.DataFrame, chosen: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each level's number of regions, and the number of each spot's colour at that level.

    At the `chosen` level a colour's number is the region's own. Each other level is matched to its neighbour
    on the way from there, so that as many spots as possible keep their colour.
    """
    own = levels[str(chosen)].astype(int).to_numpy()
    yield chosen, own
    for side in outwards(sorted(map(int, levels)), chosen):
        before = own
        for count in side:
            labels = np.unique(levels[str(count)].astype(int), return_inverse=True)[1]
            shared = np.zeros((labels.max() + 1, max(count, chosen)))
            shared[:, np.unique(before)] = contingency_matrix(labels, before)
            before = linear_sum_assignment(shared, maximize=True)[1][labels]
            yield count, before


def _draw_support(ax: Axes, support: pd.Series, chosen: int) -> None:
    """Plot the support against the number of regions, and mark the chosen number."""
    ax.plot(support, color="0.4", marker="o", markersize=2.5, linewidth=1)
    ax.plot(chosen, support[chosen], color="black", marker="o", markersize=6)
    ax.set_title("Support", size=_TEXT_POINTS)
    ax.set_xlabel("regions", size=_TEXT_POINTS, labelpad=1)
    ax.locator_params(axis="x", integer=True, nbins=5)
    ax.tick_params(labelsize=_TEXT_POINTS - 1)
    ax.spines[["top", "right"]].set_visible(False)
