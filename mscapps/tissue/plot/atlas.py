"""Draw the atlas: histology, regions, and each region's markers and programmes, on one page."""

from collections.abc import Sequence
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from mscapps.figures.output import Drawn, Output, Save
from mscapps.figures.text import LITERAL
from mscapps.messages import InputError
from mscapps.tissue.plot import layers
from mscapps.tissue.plot.atlas_plan import PAGE_WIDTH, TEXT_POINTS, Box, Card, plan_atlas
from mscapps.tissue.plot.sections import Section, sections_to_draw
from mscapps.tissue.plot.shading import shadings
from mscapps.tissue.regions.markers import marker_genes
from mscapps.tissue.results.fields import stored_atoms, stored_regions
from mscapps.tissue.results.tables import group_auc


def atlas(
    adata: AnnData,
    *,
    key: str = "msc",
    library_id: str | Sequence[str] | None = None,
    img_key: str | None = "auto",
    outlines: bool = False,
    n_genes: int = 5,
    gene_symbols: str | None = None,
    palette: layers.Palette = None,
    cmap: str | Colormap | None = None,
    size: float = 1.0,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw the histology, the regions, and each region's marker genes, mix of programmes and best atom.

    Markers are the fitted genes that ``scanpy.tl.rank_genes_groups`` ranks highest, if `adata` still has
    its values. The bars give each atom's mean in the region, in z_scores deviations from its mean over
    all sections. A region's atom is the one whose high values best tell it from the other regions. It is
    labelled with the area under that ROC curve, and with the range of its colours, which is the fold change
    of the genes that go up with it. An area near 0.5 means that no atom marks the region. The figure is
    183 mm wide, with 7-point type.

    Parameters
    ----------
    adata : AnnData
        With regions from `mscapps.tl.regions`.
    img_key : str or None
        The histology: "hires", "lowres", "auto" for the best there is, or None to leave it out.
    outlines : bool
        Draw the regions' borders over the histology.
    n_genes : int
        How many markers to name for each region, and top genes for its atom.
    palette : list or dict, optional
        As in `mscapps.pl.regions`.
    size : float
        Factor on the spots' diameter. At 1 they touch, since these small maps lie on no image.
    ax : Axes, optional
        One Axes to draw the whole atlas in.
    cmap : str or Colormap, optional
        Matplotlib colour map. By default grey to red.
    key, library_id, gene_symbols, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    list of Axes or None
        Those of the histology, the regions and the atoms, in that order; None if the figure is shown.
    """
    output = Output("atlas", ax=ax, show=show, save=save)
    regions = stored_regions(adata, key)
    atoms = stored_atoms(adata, key)
    genes = layers.gene_captions(adata, key, n_genes, gene_symbols)
    sections = sections_to_draw(adata, key, library_id, img_key, size, touching=True)
    region_colours = layers.region_palette(adata, key, regions, palette)
    cards = _cards(atoms, regions, sections, genes, marker_genes(adata, key, n_genes, gene_symbols))
    shaded = shadings(adata, key, [card.atom for card in cards], cmap, up_only=True)
    for card in cards:
        if shaded[card.atom].unit:
            card.colour_range = "Genes " + " to ".join(shaded[card.atom].ticks.values())

    plan = plan_atlas(sections, cards)
    if ax is None:
        page = plt.figure(figsize=(PAGE_WIDTH, plan.bottom), layout="none").add_axes((0, 0, 1, 1))
    else:
        (page,) = output.panels([(0, 0)], (PAGE_WIDTH, plan.bottom))
    page.set(xlim=(0, PAGE_WIDTH), ylim=(plan.bottom, 0), aspect="equal", navigate=False)
    page.set_axis_off()
    zoom = page.get_position().width * page.figure.bbox.width / page.figure.dpi / PAGE_WIDTH

    def panel(box: Box) -> Axes:
        left, top, width, height = np.array(box) / np.tile([PAGE_WIDTH, plan.bottom], 2)
        bounds = (left, 1 - top - height, width, height)
        return page.figure.add_axes(bounds) if ax is None else page.inset_axes(bounds)

    for x, y, text, style in plan.texts:
        page.text(x, y, text, **{**style, "size": style["size"] * zoom}, **LITERAL)
    for (left, top, width, height), region in plan.swatches:
        page.add_patch(Rectangle((left, top), width, height, facecolor=region_colours[region], linewidth=0))

    axes = []
    n_maps = len(plan.region_maps) + len(plan.atom_maps)
    for box, section in plan.histology:
        axes.append(panel(box))
        section.draw_image(axes[-1])
        if outlines:
            layers.draw_outlines(axes[-1], section, regions.codes, region_colours, 0.8 * zoom)
    colours = layers.as_bytes(region_colours)[regions.codes]
    for box, section in plan.region_maps:
        axes.append(panel(box))
        section.draw_spots(axes[-1], colours[section.spots], n_maps)
        section.draw_scale_bar(axes[-1], (TEXT_POINTS - 1) * zoom, below=False)
        if len(cards) > layers.MAX_UNNAMED_REGIONS:
            layers.name_regions(axes[-1], section, regions, (TEXT_POINTS - 1) * zoom)
    by_atom = {atom: shading.colours() for atom, shading in shaded.items()}
    for box, section, atom in plan.atom_maps:
        axes.append(panel(box))
        section.draw_spots(axes[-1], by_atom[atom][section.spots], n_maps)
    # One bar serves all atoms, and each card gives the numbers for its ends.
    shared_bar = replace(shaded[cards[0].atom], ticks={0: "low", 1: "high"}, unit="")
    shared_bar.draw_bar(panel(plan.colour_bar), TEXT_POINTS * zoom)
    return output.finish(axes)


def _cards(
    atoms: NDArray[np.floating],
    regions: pd.Categorical,
    sections: list[Section],
    genes: list[list[str]],
    markers: dict[int, list[str]],
) -> list[Card]:
    """Summarise each region that has spots in the sections to draw."""
    auc = group_auc(atoms, regions)
    z_scores = (atoms - atoms.mean(axis=0)) / (atoms.std(axis=0) + 1e-12)
    cards = []
    for region in layers.regions_present(regions, sections):
        # With only one region there is no AUC, so it gets the atom with the highest mean.
        strength = atoms.mean(axis=0) if np.isnan(auc[region]).any() else auc[region]
        atom = int(strength.argmax())
        name = str(regions.categories[region])
        name = f"Region {name}" if name.isdecimal() else name
        mix = z_scores[regions.codes == region].mean(axis=0)
        cards.append(Card(region, name, markers.get(region, []), mix, atom, auc[region, atom], genes[atom]))
    if not cards:
        raise InputError("None of the spots to draw has a region. Run msc.tl.regions(adata) again.")
    return cards
