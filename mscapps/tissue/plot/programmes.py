"""Draw the heat map of gene programmes."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from mscapps.arguments import FLAG, check_arguments
from mscapps.figures.output import Drawn, Output, Save
from mscapps.figures.text import LITERAL, shorten, text_width
from mscapps.messages import Advice, InputError
from mscapps.tissue.plot.layers import chosen_atoms
from mscapps.tissue.results.enrichment import enrichment_of, explain_gene_lists
from mscapps.tissue.results.fields import gene_names, stored_gene_matrix
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.results.tables import top_genes
from mscapps.tissue.results.units import is_log_scale

_BAR_TITLES = {
    "change": "log2 fold change",
    "codes": "Code",
    "scores": "Code / s.e.",
    "probability": "Probability",
}
_TEXT_POINTS = 8


def programmes(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    key: str = "msc",
    n_genes: int = 5,
    gene_symbols: str | None = None,
    values: Literal["change", "codes", "scores", "probability"] | None = None,
    scale: bool = True,
    swap_axes: bool = False,
    cmap: str | Colormap | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw a heat map of each atom's top genes in every atom.

    Genes are chosen as by `mscapps.tl.rank_genes`, in each direction. One that is top in several atoms is
    drawn once, with the atom where it ranks highest.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`.
    n_genes : int
        How many top genes to take from each atom and direction.
    values : {"change", "codes", "scores", "probability"}, optional
        Colour by the observed "change" where the map is highest, which is the default and for counts a log2
        fold change; by "codes"; by "scores" (codes over their standard errors); or by "probability". Falls
        are left blank, unless a programme has genes that go down.
    scale : bool
        Divide each atom's values by their peak among its own genes, so that weak programmes can be read. The
        peaks are written beside the map. Probabilities are never scaled.
    swap_axes : bool
        Put the genes in rows.
    cmap : str or Colormap, optional
        Matplotlib colour map. By default blues, or blue to red if any value is negative.
    components, key, gene_symbols, ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes or None
        None if the figure is shown.
    """
    output = Output("programmes", ax=ax, show=show, save=save)
    check_arguments({"scale": scale}, scale=FLAG)
    if values is not None and values not in _BAR_TITLES:
        raise InputError(f"`values` must be one of {list(_BAR_TITLES)}, not {values!r}.")
    found = enrichment_of(adata, key)
    explain_gene_lists(adata, key)
    specificity = found.specificity
    chosen = chosen_atoms(components, specificity.shape[1])
    up, down = (top_genes(adata, key, n_genes, direction) for direction in ("up", "down"))
    # Each gene is drawn once, with the atom in whose list it stands highest.
    atom_of: dict[int, int] = {}
    listed = [
        (rank, atom, gene) for atom in chosen for top in (up, down) for rank, gene in enumerate(top[atom])
    ]
    for _, atom, gene in sorted(listed, key=lambda row: (row[0], -abs(specificity[row[2], row[1]]))):
        atom_of.setdefault(gene, atom)
    if not atom_of:
        raise InputError(
            f"There are no genes to draw for atoms {chosen}. Raise `n_genes`, choose other `components`, "
            "or pass an AnnData that still has the fitted genes."
        )
    genes = sorted(atom_of, key=lambda gene: (chosen.index(atom_of[gene]), -specificity[gene, atom_of[gene]]))
    names = [shorten(name, 1.6, _TEXT_POINTS) for name in gene_names(adata, gene_symbols)[genes]]
    if values is None:
        values = "change" if found.is_checked else "codes"
    matrix = found.change if values == "change" else stored_gene_matrix(adata, key, values)
    if values == "change" and not found.is_checked:
        raise InputError("This fit has no observed changes to draw.", Advice("set `values='codes'`"))
    matrix = matrix[np.ix_(genes, chosen)]
    if values == "change" and not any(len(down[atom]) for atom in chosen):
        # Most genes are lowered where another programme is high, and that would drown the rises.
        matrix = np.maximum(matrix, 0)
    title = _BAR_TITLES[values] if values != "change" or is_log_scale(adata, key) else "Difference"
    labels = atom_labels(adata, key)
    ticks = [shorten(labels.tick(atom), 1.6, _TEXT_POINTS) for atom in chosen]
    peaks = None
    if scale and values != "probability":
        matrix, peaks = _scaled(matrix, [np.isin(genes, [*up[atom], *down[atom]]) for atom in chosen])
        title += ",\nover the atom's peak"

    is_signed = bool((matrix < 0).any())
    limit = 1.0 if values == "probability" else float(np.abs(matrix[np.isfinite(matrix)]).max(initial=0))
    cmap = colormaps.get_cmap(cmap or ("RdBu_r" if is_signed else "Blues"))
    along_genes, along_atoms = max(0.145 * len(genes), 1.0), max(0.22 * len(chosen), 1.0)
    name_room = 0.25 + max(text_width(name, _TEXT_POINTS) for name in names)
    tick_room = max(text_width(tick, _TEXT_POINTS) for tick in ticks)
    peak_room = 0 if peaks is None else 0.5
    if swap_axes:
        size = (along_atoms + name_room + 1.0, along_genes + 0.4 + tick_room + peak_room)
    else:
        size = (along_genes + 1.3 + tick_room + peak_room, along_atoms + name_room)
    (panel,) = output.panels([(0, 0)], size)

    mesh = panel.pcolormesh(
        matrix if swap_axes else matrix.T, cmap=cmap, vmin=-limit if is_signed else 0, vmax=limit
    )
    gene_axis, atom_axis = (panel.yaxis, panel.xaxis) if swap_axes else (panel.xaxis, panel.yaxis)
    rotation = 0 if swap_axes else 90
    gene_axis.set_ticks(
        np.arange(len(genes)) + 0.5, names, size=_TEXT_POINTS, style="italic", rotation=rotation, **LITERAL
    )
    middles = np.arange(len(chosen)) + 0.5
    turned = 90 if swap_axes and tick_room > 0.2 else 0
    atom_axis.set_ticks(middles, ticks, size=_TEXT_POINTS, rotation=turned, **LITERAL)
    if peaks is not None:
        opposite = panel.secondary_xaxis("top") if swap_axes else panel.secondary_yaxis("right")
        opposite.set_ticks(middles, [f"{peak:.2g}" for peak in peaks])
        opposite.tick_params(length=0, labelsize=_TEXT_POINTS, labelrotation=90 if swap_axes else 0)
        (opposite.set_xlabel if swap_axes else opposite.set_ylabel)("Peak", size=_TEXT_POINTS + 1)
    atom_axis.set_label_text("Atom", size=_TEXT_POINTS + 1)
    panel.yaxis.set_inverted(True)
    panel.tick_params(length=0)
    panel.grid(False)
    draw_divider = panel.axhline if swap_axes else panel.axvline
    for edge in np.flatnonzero(np.diff([atom_of[gene] for gene in genes])) + 1:
        draw_divider(float(edge), color="0.6", linewidth=0.5)

    bar = panel.figure.colorbar(mesh, ax=panel, shrink=min(1, 1.5 / size[1]), aspect=12, pad=0.1 / size[0])
    bar.set_label(title, size=_TEXT_POINTS)
    bar.ax.tick_params(labelsize=_TEXT_POINTS)
    return output.finish([panel])


def _scaled(matrix: np.ndarray, own_genes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Divide each atom's column by its peak, which is its largest value among its own genes."""
    sizes = np.nan_to_num(np.abs(matrix), posinf=0)
    peaks = np.array(
        [size[own if own.any() else ...].max() for size, own in zip(sizes.T, own_genes, strict=True)]
    )
    return np.clip(matrix / np.where(peaks > 0, peaks, 1), -1, 1), peaks
