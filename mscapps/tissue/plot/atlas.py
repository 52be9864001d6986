"""Draw the atlas: histology, regions, their shares and markers, and the programmes, on one page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from mscapps.arguments import WHOLE, check_arguments
from mscapps.figures.output import Drawn, Output, Save
from mscapps.figures.sheet import SOFT_INK, Box, Sheet, journal_font
from mscapps.messages import Advice, InputError, note
from mscapps.tissue.plot import layers
from mscapps.tissue.plot.atlas_panels.dot_plot import DotPlot
from mscapps.tissue.plot.atlas_panels.key import RegionKey
from mscapps.tissue.plot.atlas_panels.mosaic import Extents
from mscapps.tissue.plot.atlas_panels.programmes import Programme, ProgrammeGrid
from mscapps.tissue.plot.atlas_panels.shares import Shares
from mscapps.tissue.plot.atlas_panels.tissue import TissueMaps
from mscapps.tissue.plot.sections import Section, sections_to_draw
from mscapps.tissue.plot.shading import shadings
from mscapps.tissue.regions.markers import region_markers
from mscapps.tissue.results.fields import GeneSymbols, gene_names, stored_atoms, stored_regions
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.results.tables import group_auc
from mscapps.tissue.results.units import N_TOP_GENES

# Lengths are in inches. The page is a journal's two columns wide, and at most as deep as its text.
_PAGE_WIDTH, _MAX_PAGE_HEIGHT = 183 / 25.4, 240 / 25.4
_MARGIN, _GAP = 0.03, 0.14
_WIDTH = _PAGE_WIDTH - 2 * _MARGIN
_MAPS_HEIGHT, _COHORT_MAPS_HEIGHT = 3.7, 4.4
_MIN_SIDE_WIDTH, _MAX_OVERHANG = 3.3, 0.4
_MAX_SHRINKING = 0.85
_MIN_MARKERS_AT_SIDE = 3
_MANY_SECTIONS = 9
_MIN_TAG_AUC = 0.75


def atlas(
    adata: AnnData,
    *,
    key: str = "msc",
    library_id: str | Sequence[str] | None = None,
    img_key: str | None = "auto",
    outlines: bool = True,
    components: int | Sequence[int] | None = None,
    n_genes: int | None = None,
    gene_symbols: GeneSymbols = None,
    palette: layers.Palette = None,
    cmap: str | Colormap | None = None,
    size: float = 1.0,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw the histology, the regions with their shares and markers, and the programmes, on one page.

    The page is 183 mm wide, with type of 6 to 8 points. All sections are at one scale. The markers are the
    first of `mscapps.tl.rank_region_genes`, if `adata` still has its values. A programme is tagged with the
    region that its high values best tell from the rest, if the area under that ROC curve is 0.75 or more.

    Parameters
    ----------
    adata : AnnData
        With regions from `mscapps.tl.regions`.
    img_key : str or None
        The histology: "hires", "lowres", "auto" for the best there is, or None to leave it out.
    outlines : bool
        Draw the regions' borders over the histology. They are smoothed, so lone spots may have none.
    components : int or sequence of int, optional
        The atoms to draw, in order. By default all, or those that best mark a region if the page is full.
    n_genes : int, optional
        How many markers to take from each region, and top genes from each atom. By default as many as fit.
    palette : list or dict, optional
        As in `mscapps.pl.regions`.
    cmap : str or Colormap, optional
        Matplotlib colour map for the programmes. By default grey to red.
    size : float
        Factor on the spots' diameter. At 1 they touch, since these maps lie on no image.
    ax : Axes, optional
        One Axes to draw the whole atlas in.
    key, library_id, gene_symbols, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    list of Axes or None
        Those of each section's histology, each section's regions, the shares, the dot plot and each atom, in
        that order; None if the figure is shown.
    """
    output = Output("atlas", ax=ax, show=show, save=save)
    check_arguments({"n_genes": n_genes}, n_genes=[None, WHOLE])
    regions = stored_regions(adata, key)
    chosen = layers.chosen_atoms(components, stored_atoms(adata, key).shape[1])
    sections = sections_to_draw(adata, key, library_id, img_key, size, touching=True, same_shape=False)
    shown = layers.regions_present(regions, sections)
    if not shown:
        raise InputError("None of the spots to draw has a region. Run msc.tl.regions(adata) again.")
    region_key = RegionKey(regions, layers.region_palette(adata, key, regions, palette), shown)
    programmes, aucs = _programmes(adata, key, chosen, region_key, n_genes, gene_symbols, cmap)
    markers, names = region_markers(adata, key), gene_names(adata, gene_symbols)
    extents = Extents.of(sections)

    def dot_plot(width: float) -> DotPlot | None:
        return None if markers is None else DotPlot.fitted(markers, names, region_key, n_genes, width)

    with journal_font():
        upper = _plan_upper_part(sections, extents, Shares(sections, region_key), dot_plot)
        top = upper.bottom + _GAP / 2
        room = _MAX_PAGE_HEIGHT - _MARGIN - top
        plan_grid = partial(ProgrammeGrid.fitted, extents=extents, n_genes=n_genes, width=_WIDTH, height=room)
        grid = (
            plan_grid(programmes)
            if components is not None
            else _best_that_fit(plan_grid, programmes, aucs, room)
        )

        sheet = Sheet(output, _PAGE_WIDTH, top + grid.height + _MARGIN)
        axes = upper.draw(sheet, region_key, outlines)
        _write_programmes_heading(sheet, top, grid, len(programmes), len(sections))
        axes += grid.draw(sheet, _MARGIN, top, sections, region_key)
    return output.finish(axes)


def _programmes(
    adata: AnnData,
    key: str,
    chosen: list[int],
    region_key: RegionKey,
    n_genes: int | None,
    gene_symbols: GeneSymbols,
    cmap: str | Colormap | None,
) -> tuple[list[Programme], np.ndarray]:
    """Describe the chosen atoms, and give the AUC of each for the region that it marks best."""
    genes = layers.gene_captions(adata, key, N_TOP_GENES if n_genes is None else n_genes, gene_symbols)
    shaded = shadings(adata, key, chosen, cmap, up_only=True)
    auc = np.nan_to_num(group_auc(stored_atoms(adata, key)[:, chosen], region_key.regions))[region_key.shown]
    labels = atom_labels(adata, key)
    programmes = []
    for atom, by_region in zip(chosen, auc.T, strict=True):
        region = region_key.shown[by_region.argmax()] if by_region.max() >= _MIN_TAG_AUC else None
        programmes.append(Programme(labels.title(atom), genes[atom], shaded[atom], region))
    return programmes, auc.max(axis=0)


@dataclass(frozen=True)
class _UpperPart:
    """The maps, the shares to their right, and the dot plot under the shares or under both."""

    maps: TissueMaps
    shares: Shares
    shares_box: Box
    dots: DotPlot | None
    dots_corner: tuple[float, float]
    bottom: float

    def draw(self, sheet: Sheet, key: RegionKey, outlines: bool) -> list[Axes]:
        axes = self.maps.draw(sheet, _MARGIN, _MARGIN, key, outlines)
        axes.append(self.shares.draw(sheet, self.shares_box))
        return axes + ([] if self.dots is None else self.dots.draw(sheet, *self.dots_corner))


def _plan_upper_part(
    sections: list[Section], extents: Extents, shares: Shares, dot_plot: Callable[[float], DotPlot | None]
) -> _UpperPart:
    """Put the dot plot beside the maps if that hardly shrinks them, and otherwise across the page below."""
    height = _MAPS_HEIGHT if len(sections) <= _MANY_SECTIONS else _COHORT_MAPS_HEIGHT
    maps = TissueMaps.fitted(sections, extents, _WIDTH - _GAP - shares.min_width, height)
    narrow = TissueMaps.fitted(sections, extents, _WIDTH - _GAP - _MIN_SIDE_WIDTH, height)
    if narrow.mosaic.scale > _MAX_SHRINKING * maps.mosaic.scale:
        left, width = _MARGIN + narrow.width + _GAP, _WIDTH - narrow.width - _GAP
        dots = dot_plot(width)
        if dots is not None and dots.n_per_region >= _MIN_MARKERS_AT_SIDE:
            box = Box(
                left, _MARGIN, width, max(narrow.height - dots.height - _GAP / 2, shares.min_height(width))
            )
            bottom = box.bottom + _GAP / 2 + dots.height
            if bottom < narrow.height + _MAX_OVERHANG:
                return _UpperPart(narrow, shares, box, dots, (left, box.bottom + _GAP / 2), bottom)
    left, width = _MARGIN + maps.width + _GAP, _WIDTH - maps.width - _GAP
    box = Box(left, _MARGIN, width, max(maps.height - 0.1, shares.min_height(width)))
    top = max(box.bottom, _MARGIN + maps.height) + _GAP / 2
    dots = dot_plot(_WIDTH)
    return _UpperPart(maps, shares, box, dots, (_MARGIN, top), top + (0 if dots is None else dots.height))


def _best_that_fit(
    plan_grid: Callable[[list[Programme]], ProgrammeGrid],
    programmes: list[Programme],
    aucs: np.ndarray,
    room: float,
) -> ProgrammeGrid:
    """Leave out the programmes that mark a region least, a row at a time, until the grid fits the page."""
    grid = plan_grid(programmes)
    while grid.height > room + 1e-6 and grid.n_rows > 2:
        kept = np.argsort(-aucs, kind="stable")[: (grid.n_rows - 1) * grid.n_columns]
        grid = plan_grid([programmes[number] for number in sorted(kept)])
    if len(grid.programmes) < len(programmes):
        note(
            f"The atlas has room for {len(grid.programmes)} of {len(programmes)} programmes, and shows those "
            "that best mark a region.",
            Advice("choose them with `components`"),
        )
    return grid


def _write_programmes_heading(
    sheet: Sheet, top: float, grid: ProgrammeGrid, n_asked: int, n_sections: int
) -> None:
    n_drawn = len(grid.programmes)
    sheet.heading(
        _MARGIN, top, "Gene programmes" + (f" ({n_drawn} of {n_asked})" if n_drawn < n_asked else "")
    )
    units = [programme.shading.unit for programme in grid.programmes if programme.shading.unit]
    remarks = [f"Colour: {unit}" for unit in units[:1]]
    if any(programme.region is not None for programme in grid.programmes):
        remarks.append("Tag: the region best marked")
    if n_sections > 1:
        remarks.append("Sections in the order above")
    sheet.write(
        _PAGE_WIDTH - _MARGIN, top + 0.11, ".  ".join(remarks), ha="right", va="baseline", color=SOFT_INK
    )
