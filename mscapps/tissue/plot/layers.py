"""Choose and draw what goes on a tissue panel: gene names, and the regions' colours, outlines and names."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from mscapps.figures.colours import NO_CATEGORY, distinct_colours
from mscapps.figures.text import LITERAL, shorten
from mscapps.messages import InputError, InputKeyError
from mscapps.tissue.plot.sections import Section
from mscapps.tissue.regions.outlines import region_outlines
from mscapps.tissue.results.fields import GeneSymbols, gene_names
from mscapps.tissue.results.tables import top_genes

Palette: TypeAlias = Sequence[Any] | Mapping[Any, Any] | None

# With more regions than this, colour alone is not enough, so names go on the map too.
MAX_UNNAMED_REGIONS = 8
# This limits both the spots that are tried as the place for a name, and the neighbours that judge each.
_MAX_LABEL_CANDIDATES = 200


def chosen_atoms(components: int | Sequence[int] | None, n_atoms: int) -> list[int]:
    """Check the `components` argument, and return it as a list of atom numbers. None means all."""
    if components is None:
        return list(range(n_atoms))
    chosen = np.atleast_1d(components).tolist()
    if not chosen or not all(isinstance(atom, Integral) and 0 <= int(atom) < n_atoms for atom in chosen):
        raise InputError(f"`components` must be atom numbers from 0 to {n_atoms - 1}, not {components!r}.")
    return chosen


def gene_captions(
    adata: AnnData, key: str, n_genes: int, gene_symbols: GeneSymbols, direction: str = "up"
) -> list[list[str]]:
    """Return, for each atom, the names of the top genes that go "up" or "down" with it."""
    names = gene_names(adata, gene_symbols)
    return [list(names[top]) for top in top_genes(adata, key, n_genes, direction)]


def region_palette(
    adata: AnnData, key: str, regions: pd.Categorical, palette: Palette
) -> NDArray[np.float64]:
    """Return RGBA for each region, and a last row for spots without a region, whose code is -1."""
    names = [str(name) for name in regions.categories]
    stored = adata.uns.get(f"{key}_region_colors", ())
    if len(stored) == len(names):
        colours = to_rgba_array(list(stored))
    elif all(name.isdecimal() and len(name) < 3 for name in names):
        # Colours go by number, so that a region keeps its colour in a subset that lacks other regions.
        numbers = [int(name) for name in names]
        colours = distinct_colours(max(numbers) + 1)[numbers]
    else:
        colours = distinct_colours(len(names)).copy()
    return apply_palette(colours, names, palette, "region")


def apply_palette(colours: np.ndarray, names: list[str], palette: Palette, noun: str) -> NDArray[np.float64]:
    """Replace default RGBA `colours` by the user's, and add a last row for spots that have no category."""
    if isinstance(palette, Mapping):
        for name, colour in palette.items():
            if str(name) not in names:
                raise InputKeyError(f"`palette` names {name!r}, which is not one of the {noun}s {names}.")
            colours[names.index(str(name))] = to_rgba(colour)
    elif palette is not None:
        if isinstance(palette, str) or len(palette) < len(names):
            raise InputError(
                f"`palette` must be a list of {len(names)} colours, or a dict of them by {noun}."
            )
        colours = to_rgba_array(list(palette)[: len(names)])
    return np.vstack([colours, to_rgba(NO_CATEGORY)])


def regions_present(regions: pd.Categorical, sections: Sequence[Section]) -> list[int]:
    """Return the codes of the regions that have spots in these sections."""
    codes = np.unique(regions.codes[np.concatenate([section.spots for section in sections])])
    return codes[codes >= 0].tolist()


def as_bytes(colours: NDArray[np.floating]) -> NDArray[np.uint8]:
    """Convert colours from the range 0 to 1 to bytes."""
    return np.round(255 * colours).astype(np.uint8)


def draw_outlines(ax: Axes, section: Section, codes: np.ndarray, colours: np.ndarray, points: float) -> None:
    """Draw the regions' borders, with lines that are `points` wide.

    `codes` has an entry for every spot of the AnnData, and `colours` has RGBA for every region.
    """
    for code, polygons in region_outlines(section.tree.data, codes[section.spots]).items():
        border = Path.make_compound_path(*(Path(ring, closed=True) for rings in polygons for ring in rings))
        draw_borders(ax, {code: border}, colours, points)


def draw_borders(ax: Axes, borders: Mapping[int, Path], colours: np.ndarray, points: float) -> None:
    """Draw a line of each region's colour along the inside of its border."""
    for code, border in borders.items():
        line = PathPatch(border, fill=False, edgecolor=colours[code], linewidth=2 * points, joinstyle="round")
        ax.add_artist(line)
        # Only the inner half of each line shows, so a shared border has the colours of both sides.
        line.set_clip_path(border, ax.transData)


def name_regions(ax: Axes, section: Section, regions: pd.Categorical, points: float) -> None:
    """Write each region's name at a spot that is surrounded by that region.

    The centroid would not do, because that of a curved layer lies outside it.
    """
    codes = regions.codes[section.spots]
    shuffled = np.random.default_rng(0).permutation(len(codes))
    n_neighbours = int(np.clip(len(codes) // 100, min(7, len(codes)), _MAX_LABEL_CANDIDATES))
    for code in np.unique(codes[codes >= 0]):
        places = section.tree.data[shuffled[codes[shuffled] == code][:_MAX_LABEL_CANDIDATES]]
        neighbours = section.tree.query(places, k=n_neighbours)[1].reshape(len(places), -1)
        purity = (codes[neighbours] == code).mean(axis=1)
        places = places[purity == purity.max()]
        x, y = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
        name = shorten(str(regions.categories[code]), 0.12 * points, points)
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
        ax.text(x, y, name, ha="center", va="center", size=points, color="black", bbox=backing, **LITERAL)


def region_legend(ax: Axes, names: list[str], colours: np.ndarray, points: float, n_columns: int) -> None:
    """Draw a legend of the regions to the right of `ax`."""
    handles = [Line2D([], [], marker="o", ls="", ms=0.9 * points, mew=0, color=tuple(c)) for c in colours]
    # The names are set afterwards, because a legend would drop those that start with an underscore.
    legend = ax.legend(
        handles,
        ["region"] * len(names),
        frameon=False,
        fontsize=points,
        handlelength=1,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=n_columns,
        title="Region",
        title_fontsize=points,
        alignment="left",
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
