"""Map the cell types on the tissue, and show their shares by region."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, Normalize, to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from mscapps.arguments import COUNT, check_arguments
from mscapps.figures.colours import ONE_SIDED, distinct_colours
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten, text_width, wrap
from mscapps.messages import Advice, InputError, InputKeyError
from mscapps.storage.anndata_record import FIELDS_VERSION
from mscapps.tissue.cell_types.fields import layout_params, shares_with_reads, stored_shares
from mscapps.tissue.cell_types.tables import shares_by
from mscapps.tissue.plot.layers import Palette, apply_palette, as_bytes
from mscapps.tissue.plot.sections import Section, sections_to_draw

_TYPE_INCHES, _MAP_INCHES, _MAX_NAME_INCHES = 2.2, 4.5, 3.6
_TITLE_POINTS, _TEXT_POINTS = 9, 8
# A type's colours end at this quantile of its shares, but not below this share, or noise would look like a
# pattern.
_TOP_QUANTILE, _MIN_TOP_SHARE = 0.99, 0.1
# With more spots than this in a section, a pie is smaller than a printed dot.
MAX_PIES = 10_000
_ARC_POINTS, _MIN_WEDGE_SHARE = 16, 0.005


def cell_types(
    adata: AnnData,
    types: str | Sequence[str] | None = None,
    *,
    probability: bool = False,
    key: str = "msc",
    library_id: str | Sequence[str] | None = None,
    img_key: str | None = "auto",
    size: float = 1.0,
    cmap: str | Colormap | None = None,
    scale_bar: bool = True,
    ncols: int = 4,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Map each cell type's share of the cells, one panel for each type and section.

    Each type has its own colour scale, which all sections share.

    Parameters
    ----------
    adata : AnnData
        With cell types from `mscapps.tl.deconvolve`.
    types : str or sequence of str, optional
        The types to draw. All by default.
    probability : bool
        Draw the probability that the type is present, in place of its share.
    key : str
        The `key_added` of `mscapps.tl.deconvolve`.
    library_id, img_key, size, cmap, scale_bar, ncols, ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes, list of Axes or None
        A list if there are several panels; None if the figure is shown.
    """
    output = Output("cell_types", ax=ax, show=show, save=save)
    check_arguments({"ncols": ncols}, ncols=[COUNT])
    table = stored_shares(adata, key, "cell_type_probability" if probability else "cell_types")
    chosen = list(table.columns) if types is None else np.atleast_1d(types).tolist()
    if not chosen or not set(chosen) <= set(table.columns):
        raise InputKeyError(f"`types` must be among {list(table.columns)}, not {types!r}.")
    sections = _sections(adata, key, library_id, img_key, size)
    places = (divmod(k, ncols) for k in range(len(chosen)))
    cells = [(band * len(sections) + s, column) for band, column in places for s in range(len(sections))]
    titles = [wrap(str(name).split(), _TYPE_INCHES - 0.1, _TITLE_POINTS, " ") for name in chosen]
    heading = (0.55 + 0.16 * max(map(len, titles))) / len(sections)
    axes = output.panels(cells, (_TYPE_INCHES, _TYPE_INCHES * sections[0].aspect + heading), margin=0.3)

    panels = iter(zip(axes, cells, strict=True))
    for name, title in zip(chosen, titles, strict=True):
        values = table[name].to_numpy(np.float64)
        top = 1.0 if probability else max(float(np.quantile(values, _TOP_QUANTILE)), _MIN_TOP_SHARE)
        scale = ScalarMappable(Normalize(0, top), ONE_SIDED if cmap is None else colormaps.get_cmap(cmap))
        colours = scale.to_rgba(values, bytes=True)
        for section in sections:
            panel, (_, column) = next(panels)
            section.draw_image(panel, grey=cmap is None)
            section.draw_spots(panel, colours[section.spots], len(axes))
            if section is sections[0]:
                panel.set_title("\n".join(title), size=_TITLE_POINTS, **LITERAL)
            if len(sections) > 1 and column == 0:
                label = shorten(section.name, _TYPE_INCHES * section.aspect, _TITLE_POINTS)
                panel.set_ylabel(label, size=_TITLE_POINTS, **LITERAL)
            if scale_bar and column == 0:
                section.draw_scale_bar(panel, _TEXT_POINTS - 1)
        _draw_bar(panel, sections[-1], scale, "Probability" if probability else "Share", values.max() > top)
    return output.finish(axes)


def _draw_bar(panel: Axes, section: Section, scale: ScalarMappable, label: str, is_clipped: bool) -> None:
    height = 0.035 / section.aspect
    bar = panel.figure.colorbar(
        scale,
        cax=panel.inset_axes((0.25, -1.8 * height, 0.5, height)),
        orientation="horizontal",
        extend="max" if is_clipped else "neither",
        ticks=[0, scale.get_clim()[1]],
        format=PercentFormatter(1, decimals=0),
    )
    bar.ax.tick_params(labelsize=_TEXT_POINTS - 1, length=2, pad=1)
    bar.set_label(label, size=_TEXT_POINTS - 1, labelpad=1 - _TEXT_POINTS)


def cell_type_map(
    adata: AnnData,
    *,
    pies: bool = False,
    key: str = "msc",
    library_id: str | Sequence[str] | None = None,
    img_key: str | None = "auto",
    palette: Palette = None,
    size: float = 1.0,
    scale_bar: bool = True,
    ncols: int = 3,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Map all cell types at once, by each spot's dominant type or by a pie of its shares.

    Parameters
    ----------
    adata : AnnData
        With cell types from `mscapps.tl.deconvolve`.
    pies : bool
        Draw each spot as a pie. A section may then have at most 10,000 spots.
    key : str
        The `key_added` of `mscapps.tl.deconvolve`.
    palette : list or dict, optional
        A list of colours, or a dict of them by type. By default ``uns["msc_cell_type_colors"]`` if it is
        there, or else colours chosen for colour-blind readers.
    library_id, img_key, size, scale_bar, ncols, ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes, list of Axes or None
        A list if there are several sections; None if the figure is shown.
    """
    output = Output("cell_type_map", ax=ax, show=show, save=save)
    check_arguments({"ncols": ncols}, ncols=[COUNT])
    table = shares_with_reads(adata, key)
    shares, colours = table.fillna(0).to_numpy(np.float64), _palette(adata, key, table.columns, palette)
    sections = _sections(adata, key, library_id, img_key, size)
    if pies and (most := max(len(section.spots) for section in sections)) > MAX_PIES:
        raise InputError(
            f"Pies of {most:,} spots are too small to see.",
            Advice("leave `pies` out", "draw a part of the section"),
        )
    # A spot without reads takes the last colour.
    dominant = np.where(shares.any(axis=1), shares.argmax(axis=1), -1)
    shown = np.arange(shares.shape[1]) if pies else np.unique(dominant[dominant >= 0])
    height = _MAP_INCHES * sections[0].aspect + 0.3
    legend = _Legend(table.columns[shown], colours[shown], height)
    axes = output.panels(
        [divmod(s, ncols) for s in range(len(sections))], (_MAP_INCHES, height), legend.inches
    )
    for panel, section in zip(axes, sections, strict=True):
        section.draw_image(panel)
        if pies:
            _draw_pies(panel, section, shares[section.spots], colours)
        else:
            section.draw_spots(panel, as_bytes(colours)[dominant[section.spots]], len(axes))
        title = shorten(section.name, _MAP_INCHES, _TITLE_POINTS) or (
            "Cell types" if pies else "Dominant cell type"
        )
        panel.set_title(title, size=_TITLE_POINTS + 1, **LITERAL)
        if scale_bar:
            section.draw_scale_bar(panel, _TEXT_POINTS)
    legend.draw(axes[-1 if ax is not None else min(ncols, len(axes)) - 1])
    return output.finish(axes)


def _draw_pies(ax: Axes, section: Section, shares: np.ndarray, colours: np.ndarray) -> None:
    """Draw a wedge for each type in each spot, clockwise from the top."""
    spot, kind = np.nonzero(shares >= _MIN_WEDGE_SHARE)
    ends = np.cumsum(shares, axis=1)[spot, kind]
    angles = 2 * np.pi * np.linspace(ends - shares[spot, kind], ends, _ARC_POINTS, axis=1)
    centres = section.tree.data[spot, None]
    arcs = centres + section.diameter / 2 * np.stack([np.sin(angles), -np.cos(angles)], axis=-1)
    wedges = PolyCollection(
        list(np.concatenate([centres, arcs], axis=1)), facecolors=colours[kind], linewidths=0
    )
    ax.add_collection(wedges, autolim=False)


def cell_type_shares(
    adata: AnnData,
    groupby: str | None = None,
    *,
    key: str = "msc",
    palette: Palette = None,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw the cell types' mean shares in each region, or other group of spots, as stacked bars.

    Parameters
    ----------
    adata : AnnData
        With cell types from `mscapps.tl.deconvolve`.
    groupby : str, optional
        Column of ``adata.obs`` with the groups. By default the regions of `mscapps.tl.regions`.
    key, palette, ax, show, save
        As in `cell_type_map`.

    Returns
    -------
    Axes or None
        None if the figure is shown.
    """
    output = Output("cell_type_shares", ax=ax, show=show, save=save)
    stored_shares(adata, key)
    if groupby is None and f"{key}_region" not in adata.obs:
        raise InputKeyError(
            "There are no regions.", Advice("run `msc.tl.regions`", "name a column of obs as `groupby`")
        )
    table = shares_by(adata, key, groupby or f"{key}_region")
    colours = _palette(adata, key, table.columns, palette)[:-1]
    height = max(0.9 + 0.28 * len(table), min(0.5 + 0.19 * table.shape[1], 4.5))
    legend = _Legend(table.columns, colours, height)
    (panel,) = output.panels([(0, 0)], (_MAP_INCHES, height), legend.inches)
    shares, rows = table.to_numpy(), np.arange(len(table))
    for share, end, colour in zip(shares.T, shares.cumsum(axis=1).T, colours, strict=True):
        panel.barh(rows, share, left=end - share, color=colour, edgecolor="white", linewidth=0.3)
    panel.set_yticks(rows, [shorten(str(name), 1.8, _TEXT_POINTS) for name in table.index], **LITERAL)
    panel.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    panel.set_xlabel("Mean share in a spot", size=_TITLE_POINTS)
    panel.set_ylabel(groupby or "Region", size=_TITLE_POINTS, **LITERAL)
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.tick_params(labelsize=_TEXT_POINTS)
    panel.grid(visible=False)
    panel.spines[["top", "right"]].set_visible(False)
    legend.draw(panel)
    return output.finish([panel])


class _Legend:
    """The types' names and colours, in as many columns as fit beside a panel of some height in inches."""

    def __init__(self, names: pd.Index, colours: np.ndarray, height: float) -> None:
        self.names = [shorten(str(name), _MAX_NAME_INCHES, _TEXT_POINTS) for name in names]
        self.colours = colours
        self.n_columns = max(1, ceil(len(names) * 0.18 / (height - 0.3)))
        widest = max((text_width(name, _TEXT_POINTS) for name in self.names), default=0)
        self.inches = self.n_columns * (0.5 + widest) + 0.1

    def draw(self, ax: Axes) -> None:
        # The names are set afterwards, because a legend would drop those that start with an underscore.
        legend = ax.legend(
            [Patch(color=tuple(colour), linewidth=0) for colour in self.colours], ["type"] * len(self.names),
            frameon=False, fontsize=_TEXT_POINTS, handlelength=0.9, loc="center left",
            bbox_to_anchor=(1.01, 0.5), ncols=self.n_columns,
        )  # fmt: skip
        for text, name in zip(legend.get_texts(), self.names, strict=True):
            text.set(text=name, **LITERAL)


def _palette(adata: AnnData, key: str, types: pd.Index, palette: Palette) -> np.ndarray:
    """Return RGBA for each type, and a last row for spots without reads."""
    names, stored = list(map(str, types)), adata.uns.get(f"{key}_cell_type_colors", ())
    colours = (
        to_rgba_array(list(stored)) if len(stored) == len(names) else distinct_colours(len(names)).copy()
    )
    return apply_palette(colours, names, palette, "type")


def _sections(
    adata: AnnData, key: str, library_id: str | Sequence[str] | None, img_key: str | None, size: float
) -> list[Section]:
    """Prepare the sections, whether or not there is also a fit of programmes to say how they lie."""
    if key not in adata.uns:
        record = {"format_version": FIELDS_VERSION, "params": vars(layout_params(adata, key))}
        adata = AnnData(obs=adata.obs, obsm=dict(adata.obsm), uns={**adata.uns, key: record})
    return sections_to_draw(adata, key, library_id, img_key, size, touching=img_key is None)
