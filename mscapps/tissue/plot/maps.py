"""Map atoms and regions on the tissue."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten, text_width, wrap
from mscapps.messages import InputError
from mscapps.tissue.plot import layers
from mscapps.tissue.plot.sections import sections_to_draw
from mscapps.tissue.plot.shading import shadings
from mscapps.tissue.results.enrichment import explain_gene_lists
from mscapps.tissue.results.fields import stored_atoms, stored_confidence, stored_regions
from mscapps.tissue.results.names import atom_labels

_ATOM_INCHES = 2.2
_REGION_INCHES = 3.6
_TITLE_POINTS = 10
_TEXT_POINTS = 8


def atoms(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    key: str = "msc",
    library_id: str | Sequence[str] | None = None,
    img_key: str | None = "auto",
    n_genes: int = 3,
    gene_symbols: str | None = None,
    size: float = 1.0,
    alpha: float = 1.0,
    cmap: str | Colormap | None = None,
    log: bool = False,
    colorbar: bool = True,
    scale_bar: bool = True,
    ncols: int = 5,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Map atoms on the tissue, one panel for each atom and section.

    Colour is the fold change of the atom's top five genes, from 1 at the average spot upwards. The scale is
    set by the fold change that was observed where the map is highest.
    With signed codes, red is for the genes that go up with the atom (+), and blue for those that go down
    (−) and so are raised where it is low. All sections share an atom's scale, which clips outliers.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`.
    components : int or sequence of int, optional
        The atoms to draw, numbered from 0. All by default.
    key : str
        The `key_added` of the fit.
    library_id : str or sequence of str, optional
        The sections to draw. All by default.
    img_key : str or None
        The image under the spots: "hires", "lowres", "auto" for the best there is, or None.
    n_genes : int
        How many top genes to name above each atom.
    gene_symbols : str or False, optional
        Column of ``adata.var`` with the names to show. By default one such as "symbol" or "gene_name", if
        there is one. False shows ``var_names``.
    size : float
        Factor on the spots' diameter, which is the recorded one, or else follows their spacing.
    alpha : float
        Opacity of the spots.
    cmap : str or Colormap, optional
        Matplotlib colour map. By default grey to red, with blue too if any code is negative; the image is
        then drawn in grey, unless `alpha` lets it show through the spots.
    log : bool
        Colour by the log2 fold change over its whole range, which also shows where an atom is low.
    colorbar : bool
        Whether to draw each atom's colour bar.
    scale_bar : bool
        Whether to draw a scale bar on each section whose unit of length is known.
    ncols : int
        The largest number of panels in a row.
    ax : Axes or sequence of Axes, optional
        Axes to draw on, one for each panel: the first atom's sections, then the second's.
    show : bool, optional
        Whether to show the figure. By default ``scanpy.settings.autoshow``.
    save : bool, str or path-like, optional
        True or a suffix such as ``"_a.svg"`` saves in ``scanpy.settings.figdir``, as Scanpy does.
        A `Path`, or a string with a folder in it, is the file to write.

    Returns
    -------
    Axes, list of Axes or None
        A list if there are several panels; None if the figure is shown.
    """
    output = Output("atoms", ax=ax, show=show, save=save)
    _check_style(ncols, alpha)
    values = stored_atoms(adata, key)
    chosen = layers.chosen_atoms(components, values.shape[1])
    up, down = (layers.gene_captions(adata, key, n_genes, gene_symbols, side) for side in ("up", "down"))
    labels = atom_labels(adata, key)
    explain_gene_lists(adata, key)
    sections = sections_to_draw(adata, key, library_id, img_key, size)
    shaded = shadings(adata, key, chosen, cmap, log=log)

    def caption(atom: int, inches: float) -> list[str]:
        if not any(down):
            return wrap(up[atom], inches, _TEXT_POINTS)
        lines = []
        for sign, genes in (("(+)", up[atom]), ("(−)", down[atom])):
            if genes:
                lines += wrap([f"{sign} {genes[0]}", *genes[1:]], inches, _TEXT_POINTS)
        return lines

    is_one_atom = len(chosen) == 1
    cells = _atom_cells(len(chosen), len(sections), ncols)
    width = _REGION_INCHES if len(cells) == 1 else _ATOM_INCHES
    n_lines = max(len(caption(atom, width - 0.15)) for atom in chosen)
    heading = (0.25 + 0.14 * n_lines + (0.45 if colorbar else 0)) / (1 if is_one_atom else len(sections))
    axes = output.panels(cells, (width, width * sections[0].aspect + heading), margin=0.3)

    labels_every_panel = is_one_atom or ax is not None
    panels = iter(zip(axes, cells, strict=True))
    for atom in chosen:
        colours = shaded[atom].colours(alpha)
        for section in sections:
            panel, (_, column) = next(panels)
            # An H&E stain has the same hues as the default colour map, so it is drawn in grey.
            section.draw_image(panel, grey=cmap is None and alpha == 1)
            section.draw_spots(panel, colours[section.spots], len(axes))
            if labels_every_panel or section is sections[0]:
                room = width - 0.15 if ax is None else panel.bbox.width / panel.figure.dpi
                title = shorten(labels.title(atom), room, _TITLE_POINTS)
                _draw_heading(panel, title, caption(atom, room), n_lines)
            if len(sections) > 1 and (labels_every_panel or column == 0):
                name = shorten(section.name, width * section.aspect, _TITLE_POINTS)
                panel.set_ylabel(name, size=_TITLE_POINTS, **LITERAL)
            if scale_bar and (labels_every_panel or column == 0):
                section.draw_scale_bar(panel, _TEXT_POINTS - 1)
            if colorbar and section is sections[-1]:
                height = 0.035 / section.aspect
                shaded[atom].draw_bar(panel.inset_axes((0.14, -1.8 * height, 0.46, height)), _TEXT_POINTS - 1)
    return output.finish(axes)


def _atom_cells(n_atoms: int, n_sections: int, ncols: int) -> list[tuple[int, int]]:
    """Return the (row, column) of each panel.

    Atoms go across and their sections go down, in bands of `ncols` atoms. With one atom, its sections go
    across.
    """
    if n_atoms == 1:
        return [divmod(section, ncols) for section in range(n_sections)]
    places = (divmod(atom, ncols) for atom in range(n_atoms))
    return [(band * n_sections + section, column) for band, column in places for section in range(n_sections)]


def _draw_heading(ax: Axes, title: str, genes: list[str], n_lines: int) -> None:
    """Write a title above gene names. Room is left for `n_lines` of them, so that a row's titles align."""
    pad = 4 + 1.25 * _TEXT_POINTS * max(n_lines, len(genes))
    ax.set_title(title, size=_TITLE_POINTS, pad=pad, **LITERAL)
    ax.annotate(
        "\n".join(genes),
        (0.5, 1),
        (0, pad - 3),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="top",
        size=_TEXT_POINTS,
        style="italic",
        **LITERAL,
    )


def regions(
    adata: AnnData,
    *,
    key: str = "msc",
    library_id: str | Sequence[str] | None = None,
    img_key: str | None = "auto",
    outlines: bool = False,
    confidence: bool = False,
    names_on_map: bool | None = None,
    scale_bar: bool = True,
    palette: layers.Palette = None,
    size: float = 1.0,
    alpha: float = 1.0,
    ncols: int = 4,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Map the regions on the tissue, one panel for each section.

    Parameters
    ----------
    adata : AnnData
        With regions from `mscapps.tl.regions`.
    outlines : bool
        Draw only the regions' borders, so that the image shows.
    confidence : bool
        Make each spot as opaque as its region is certain.
    names_on_map : bool, optional
        Write each region's name on it. By default, when there are more than eight.
    palette : list or dict, optional
        A list of colours, or a dict of them by region. By default ``uns["msc_region_colors"]``
        if it is there, or else colours chosen for colour-blind readers.
    key, library_id, img_key, size, alpha, scale_bar, ncols, ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes, list of Axes or None
        A list if there are several panels; None if the figure is shown.
    """
    output = Output("regions", ax=ax, show=show, save=save)
    _check_style(ncols, alpha)
    if outlines and confidence:
        raise InputError("`confidence` fades spots, and `outlines` draws none. Leave one out.")
    assigned = stored_regions(adata, key)
    sections = sections_to_draw(adata, key, library_id, img_key, size)
    region_colours = layers.region_palette(adata, key, assigned, palette)
    colours = layers.as_bytes(region_colours)[assigned.codes]
    opacity = alpha * (stored_confidence(adata, key) if confidence else 1)
    colours[:, 3] = np.round(colours[:, 3] * opacity)

    present = layers.regions_present(assigned, sections)
    if names_on_map is None:
        names_on_map = len(present) > layers.MAX_UNNAMED_REGIONS
    names = [shorten(str(assigned.categories[code]), 2.5, _TEXT_POINTS) for code in present]
    height = _REGION_INCHES * sections[0].aspect + 0.3
    legend_columns = max(1, ceil(len(names) * 0.19 / (height - 0.3)))
    legend_width = legend_columns * (0.5 + max((text_width(name, _TEXT_POINTS) for name in names), default=0))
    cells = [divmod(s, ncols) for s in range(len(sections))]
    axes = output.panels(cells, (_REGION_INCHES, height), margin=legend_width + 0.1)

    for panel, section in zip(axes, sections, strict=True):
        section.draw_image(panel)
        if outlines:
            layers.draw_outlines(
                panel, section, assigned.codes, region_colours * [1, 1, 1, alpha], 1.2 * size
            )
        else:
            section.draw_spots(panel, colours[section.spots], len(axes))
        title = shorten(section.name, _REGION_INCHES, _TITLE_POINTS) or "Regions"
        panel.set_title(title, size=_TITLE_POINTS, **LITERAL)
        if scale_bar:
            section.draw_scale_bar(panel, _TEXT_POINTS)
        if names_on_map:
            layers.name_regions(panel, section, assigned, _TEXT_POINTS)
    beside = axes[-1 if ax is not None else min(ncols, len(axes)) - 1]
    layers.region_legend(beside, names, region_colours[present], _TEXT_POINTS, legend_columns)
    return output.finish(axes)


def _check_style(ncols: int, alpha: float) -> None:
    if not isinstance(ncols, int | np.integer) or ncols < 1:
        raise InputError(f"`ncols` must be a whole number, 1 or more, not {ncols!r}.")
    if not 0 <= alpha <= 1:
        raise InputError(f"`alpha` must be between 0 and 1, not {alpha!r}.")
