"""Draw the heat map of gene programmes."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from mscapps.figures.output import Drawn, Output, Save
from mscapps.figures.text import LITERAL, shorten, text_width
from mscapps.messages import InputError
from mscapps.tissue.plot.layers import chosen_atoms
from mscapps.tissue.results.fields import gene_names, stored_gene_matrix
from mscapps.tissue.results.tables import top_genes

_BAR_TITLES = {"codes": "Code", "scores": "Code / s.e.", "probability": "Probability"}
_TEXT_POINTS = 8


def programmes(
    adata: AnnData,
    components: int | Sequence[int] | None = None,
    *,
    key: str = "msc",
    n_genes: int = 5,
    gene_symbols: str | None = None,
    values: Literal["codes", "scores", "probability"] = "codes",
    swap_axes: bool = False,
    cmap: str | Colormap | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw a heat map of how each atom's top genes use every atom.

    Genes are chosen as by `mscapps.tl.rank_genes`, in each direction. One that is top in several atoms is
    drawn once, with the atom where its score is largest.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`.
    n_genes : int
        How many top genes to take from each atom and direction.
    values : {"codes", "scores", "probability"}
        Colour by "codes", by "scores" (codes over their standard errors) or by "probability".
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
    if values not in _BAR_TITLES:
        raise InputError(f"`values` must be one of {list(_BAR_TITLES)}, not {values!r}.")
    scores = stored_gene_matrix(adata, key, "scores")
    chosen = chosen_atoms(components, scores.shape[1])
    up, down = (top_genes(adata, key, n_genes, direction) for direction in ("up", "down"))
    # Each gene is drawn once, with the atom in which its score is largest.
    atom_of: dict[int, int] = {}
    for atom in chosen:
        for gene in (*up[atom], *down[atom]):
            if gene not in atom_of or abs(scores[gene, atom]) > abs(scores[gene, atom_of[gene]]):
                atom_of[gene] = atom
    if not atom_of:
        raise InputError(
            f"There are no genes to draw for atoms {chosen}. Raise `n_genes`, choose other `components`, "
            "or pass an AnnData that still has the fitted genes."
        )
    genes = sorted(atom_of, key=lambda gene: (chosen.index(atom_of[gene]), -scores[gene, atom_of[gene]]))
    names = [shorten(name, 1.6, _TEXT_POINTS) for name in gene_names(adata, gene_symbols)[genes]]
    matrix = stored_gene_matrix(adata, key, values)[np.ix_(genes, chosen)]

    is_signed = bool((matrix < 0).any())
    limit = 1.0 if values == "probability" else float(np.abs(matrix[np.isfinite(matrix)]).max(initial=0))
    cmap = colormaps.get_cmap(cmap or ("RdBu_r" if is_signed else "Blues"))
    along_genes, along_atoms = max(0.145 * len(genes), 1.0), max(0.22 * len(chosen), 1.0)
    name_room = 0.25 + max(text_width(name, _TEXT_POINTS) for name in names)
    if swap_axes:
        size = (along_atoms + name_room + 0.8, along_genes + 0.5)
    else:
        size = (along_genes + 1.3, along_atoms + name_room)
    (panel,) = output.panels([(0, 0)], size)

    mesh = panel.pcolormesh(
        matrix if swap_axes else matrix.T, cmap=cmap, vmin=-limit if is_signed else 0, vmax=limit
    )
    gene_axis, atom_axis = (panel.yaxis, panel.xaxis) if swap_axes else (panel.xaxis, panel.yaxis)
    rotation = 0 if swap_axes else 90
    gene_axis.set_ticks(
        np.arange(len(genes)) + 0.5, names, size=_TEXT_POINTS, style="italic", rotation=rotation, **LITERAL
    )
    atom_axis.set_ticks(np.arange(len(chosen)) + 0.5, [str(atom) for atom in chosen], size=_TEXT_POINTS)
    atom_axis.set_label_text("Atom", size=_TEXT_POINTS + 1)
    panel.yaxis.set_inverted(True)
    panel.tick_params(length=0)
    panel.grid(False)
    draw_divider = panel.axhline if swap_axes else panel.axvline
    for edge in np.flatnonzero(np.diff([atom_of[gene] for gene in genes])) + 1:
        draw_divider(float(edge), color="0.6", linewidth=0.5)

    bar = panel.figure.colorbar(mesh, ax=panel, shrink=min(1, 1.5 / size[1]), aspect=12, pad=0.1 / size[0])
    bar.set_label(_BAR_TITLES[values], size=_TEXT_POINTS)
    bar.ax.tick_params(labelsize=_TEXT_POINTS)
    return output.finish([panel])
