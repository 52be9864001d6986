"""What goes on a tissue panel: an atom's genes, or the regions and their key."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.figure import FigureBase
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from mscapps.figures.colours import NO_CATEGORY, distinct_colours
from mscapps.figures.text import LITERAL, shorten
from mscapps.messages import InputError, InputKeyError
from mscapps.tissue.plot.sections import Section
from mscapps.tissue.results.fields import gene_names
from mscapps.tissue.results.tables import top_genes

Palette: TypeAlias = Sequence[Any] | Mapping[Any, Any] | None

# With more regions than this, colour alone is not enough, so names go on the map too.
MOST_UNNAMED_REGIONS = 8
# A place for a name is sought among so many of a region's spots, each judged by up to as many neighbours.
_MOST_TRIED = 200


def chosen_atoms(components: int | Sequence[int] | None, n_atoms: int) -> list[int]:
    if components is None:
        return list(range(n_atoms))
    chosen = np.atleast_1d(components).tolist()
    if not chosen or not all(isinstance(atom, Integral) and 0 <= int(atom) < n_atoms for atom in chosen):
        raise InputError(f"`components` must be atom numbers from 0 to {n_atoms - 1}, not {components!r}.")
    return chosen


def gene_captions(
    adata: AnnData, key: str, n_genes: int, gene_symbols: str | None, direction: str = "up"
) -> list[list[str]]:
    """Return the names of the genes that go most surely "up" or "down" with each atom."""
    names = gene_names(adata, gene_symbols)
    return [list(names[top]) for top in top_genes(adata, key, n_genes, direction)]


def region_palette(
    adata: AnnData, key: str, regions: pd.Categorical, palette: Palette
) -> NDArray[np.float64]:
    """Return RGBA for each region, then one more for spots in none, which code -1 picks."""
    names = [str(name) for name in regions.categories]
    stored = adata.uns.get(f"{key}_region_colors", ())
    if len(stored) == len(names):
        colours = to_rgba_array(list(stored))
    elif all(name.isdecimal() and len(name) < 3 for name in names):
        # By number, so that a region keeps its colour in a subset that lacks others.
        numbers = [int(name) for name in names]
        colours = distinct_colours(max(numbers) + 1)[numbers]
    else:
        colours = distinct_colours(len(names)).copy()

    if isinstance(palette, Mapping):
        for name, colour in palette.items():
            if str(name) not in names:
                raise InputKeyError(f"`palette` names {name!r}, which is not one of the regions {names}.")
            colours[names.index(str(name))] = to_rgba(colour)
    elif palette is not None:
        if isinstance(palette, str) or len(palette) < len(names):
            raise InputError(
                f"`palette` must be a list of {len(names)} colours, or a dict of them by region."
            )
        colours = to_rgba_array(list(palette)[: len(names)])
    return np.vstack([colours, to_rgba(NO_CATEGORY)])


def regions_present(regions: pd.Categorical, sections: Sequence[Section]) -> list[int]:
    codes = np.unique(regions.codes[np.concatenate([section.spots for section in sections])])
    return codes[codes >= 0].tolist()


def as_bytes(colours: NDArray[np.floating]) -> NDArray[np.uint8]:
    return np.round(255 * colours).astype(np.uint8)


def name_regions(ax: Axes, section: Section, regions: pd.Categorical, points: float) -> None:
    """Write each region's name deep inside it. Its centre will not do: a layer curves around that."""
    codes = regions.codes[section.spots]
    shuffled = np.random.default_rng(0).permutation(len(codes))
    n_neighbours = int(np.clip(len(codes) // 100, min(7, len(codes)), _MOST_TRIED))
    for code in np.unique(codes[codes >= 0]):
        places = section.tree.data[shuffled[codes[shuffled] == code][:_MOST_TRIED]]
        neighbours = section.tree.query(places, k=n_neighbours)[1].reshape(len(places), -1)
        purity = (codes[neighbours] == code).mean(axis=1)
        places = places[purity == purity.max()]
        x, y = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
        name = shorten(str(regions.categories[code]), 0.12 * points, points)
        plate = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
        ax.text(x, y, name, ha="center", va="center", size=points, color="black", bbox=plate, **LITERAL)


def region_legend(
    parent: Axes | FigureBase,
    names: Sequence[str],
    colours: NDArray[np.float64],
    points: float,
    **layout: Any,
) -> Legend:
    handles = [Line2D([], [], marker="o", ls="", ms=0.9 * points, mew=0, color=tuple(c)) for c in colours]
    # Names are set afterwards: a legend would drop those that start with an underscore.
    legend = parent.legend(
        handles, ["region"] * len(names), frameon=False, fontsize=points, handlelength=1, **layout
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
    return legend
