"""Draw the atlas: histology, regions, their shares and markers, and the programmes, on one page."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from mscapps.arguments import WHOLE, check_arguments
from mscapps.figures.output import Drawn, Output, Save
from mscapps.figures.sheet import Sheet, journal_font
from mscapps.messages import InputError
from mscapps.tissue.plot import layers
from mscapps.tissue.plot.atlas_panels.dot_plot import DotPlot
from mscapps.tissue.plot.atlas_panels.key import RegionKey
from mscapps.tissue.plot.atlas_panels.layout import MARGIN, PAGE_WIDTH, UpperPart, fit_programmes
from mscapps.tissue.plot.atlas_panels.mosaic import Extents
from mscapps.tissue.plot.atlas_panels.programmes import Programme
from mscapps.tissue.plot.atlas_panels.shares import Shares
from mscapps.tissue.plot.sections import sections_to_draw
from mscapps.tissue.plot.shading import shadings
from mscapps.tissue.regions.markers import region_markers
from mscapps.tissue.results.enrichment import N_TOP_GENES, explain_gene_lists
from mscapps.tissue.results.fields import GeneSymbols, gene_names, stored_atoms, stored_regions
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.results.tables import group_auc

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
    programmes = _programmes(adata, key, chosen, region_key, n_genes, gene_symbols, cmap)
    markers, names = region_markers(adata, key), gene_names(adata, gene_symbols)
    extents = Extents.of(sections)

    def dot_plot(width: float) -> DotPlot | None:
        return None if markers is None else DotPlot.fitted(markers, names, region_key, n_genes, width)

    with journal_font():
        upper = UpperPart.fitted(Shares(sections, region_key), extents, dot_plot)
        grid = fit_programmes(programmes, extents, n_genes, upper.bottom, keep_all=components is not None)
        sheet = Sheet(output, PAGE_WIDTH, upper.bottom + grid.height + MARGIN)
        axes = upper.draw(sheet, outlines)
        axes += grid.draw(sheet, MARGIN, upper.bottom, sections, region_key, len(programmes))
    return output.finish(axes)


def _programmes(
    adata: AnnData,
    key: str,
    chosen: list[int],
    region_key: RegionKey,
    n_genes: int | None,
    gene_symbols: GeneSymbols,
    cmap: str | Colormap | None,
) -> list[Programme]:
    """Describe the chosen atoms, each with the region that it marks best."""
    explain_gene_lists(adata, key)
    genes = layers.gene_captions(adata, key, N_TOP_GENES if n_genes is None else n_genes, gene_symbols)
    shaded = shadings(adata, key, chosen, cmap, up_only=True)
    auc = np.nan_to_num(group_auc(stored_atoms(adata, key)[:, chosen], region_key.regions))[region_key.shown]
    labels = atom_labels(adata, key)
    programmes = []
    for atom, by_region in zip(chosen, auc.T, strict=True):
        best = 0.0 if labels.is_noise(atom) else by_region.max()
        region = region_key.shown[by_region.argmax()] if best >= _MIN_TAG_AUC else None
        programmes.append(Programme(labels.title(atom), genes[atom], shaded[atom], region, best))
    return programmes
