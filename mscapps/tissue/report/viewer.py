"""Gather what the tissue viewer shows, for a report or a notebook."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex

from mscapps.figures.colours import NO_CATEGORY, ONE_SIDED, distinct_colours, robust_scale
from mscapps.messages import UserError, counted
from mscapps.report.page import Part
from mscapps.report.phrases import paragraph, when
from mscapps.report.viewers import NotebookView, Viewer
from mscapps.storage.anndata_record import fit_record, stored_params
from mscapps.tissue.plot.layers import region_palette
from mscapps.tissue.plot.region_levels import colour_numbers, has_levels
from mscapps.tissue.plot.sections import Section, sections_to_draw
from mscapps.tissue.prepare.expression import numbered, values_of
from mscapps.tissue.regions.markers import region_markers
from mscapps.tissue.report.viewer_packing import Division, Measure, pack
from mscapps.tissue.results.fields import fitted_sections, gene_names, stored_atoms, stored_regions
from mscapps.tissue.results.names import atom_labels, region_title
from mscapps.tissue.results.tables import top_genes
from mscapps.tissue.results.units import against_average, is_log_scale, leading_codes

_N_GENES_LISTED = 12
# The lists' first genes can be mapped, up to this many in all.
_MAX_GENES_MAPPED = 100
_MAX_LOG_FOLD_CHANGE = 20.0
_N_LABEL_COLOURS = 12
_N_RAMP_COLOURS = 64
_CAPTION = (
    "Scroll or pinch to zoom, drag to move, and point at a spot for its values. A gene in a box can be shown "
    "on the map."
)


def explore(adata: AnnData, *, key: str = "msc", gene_symbols: str | None = None) -> NotebookView:
    """Show the report's tissue viewer in a notebook, to zoom, read values, and label spots by lasso.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`. Regions and cell types are shown if it has them.
    key : str
        The `key_added` of the fit.
    gene_symbols : str, optional
        Column of ``adata.var`` with the names to show.

    Returns
    -------
    object
        It shows as the last value of a cell, and needs neither a running kernel nor a network. Its attribute
        ``html`` is the text of a whole page. `mscapps.io.read_labels` reads the labels that it downloads.
    """
    return NotebookView.of(_viewer(adata, key, gene_symbols))


def viewer_part(adata: AnnData, key: str, gene_symbols: str | None) -> Part:
    """Return the viewer, and the sentences with which the report opens."""
    return Part([_viewer(adata, key, gene_symbols)], summary=_summary(adata, key))


def _viewer(adata: AnnData, key: str, gene_symbols: str | None) -> Viewer:
    stored_atoms(adata, key)  # This refuses an object that has no fit.
    # A section may bring a warning, which must be raised before the page lists them.
    sections = sections_to_draw(adata, key, None, "auto", 1.0, touching=True, same_shape=False)
    return Viewer("tissue", _CAPTION, partial(_gather, adata, key, gene_symbols, sections))


def _summary(adata: AnnData, key: str) -> str:
    labels, record = atom_labels(adata, key), fit_record(adata, key)
    n_sections = len(fitted_sections(adata, key).names)
    spots = counted(adata.n_obs, "spot") + when(n_sections > 1, f" of {n_sections} sections")
    verb = "mapped from a reference onto" if record.get("projected") else "found in"
    n_atoms = len(labels.names)
    is_noise = np.array(list(map(labels.is_noise, range(n_atoms))))
    n_unstable = 0 if labels.stable is None else np.sum(~np.asarray(labels.stable, bool) & ~is_noise)
    n_regions = adata.obs[f"{key}_region"].nunique() if f"{key}_region" in adata.obs else 0
    return paragraph(
        f"{counted(n_atoms, 'gene programme')} {'was' if n_atoms == 1 else 'were'} {verb} {spots}.",
        "A programme, or atom, is a pattern in the tissue that a set of genes shares.",
        when(is_noise.any(), f"Of these programmes, {is_noise.sum()} could not be told from noise."),
        when(n_unstable, f"Be wary of the {n_unstable} marked as unstable, which refits did not find again."),
        when(n_regions > 1, f"The tissue was divided into {n_regions} regions."),
    )


def _gather(adata: AnnData, key: str, gene_symbols: str | None, sections: list[Section]) -> dict[str, Any]:
    names = gene_names(adata, gene_symbols)
    up, down = (top_genes(adata, key, _N_GENES_LISTED, direction) for direction in ("up", "down"))
    found = region_markers(adata, key) if f"{key}_region" in adata.obs else None
    markers = {code: genes[:_N_GENES_LISTED] for code, genes in found.ranked.items()} if found else {}
    divisions = [*_regions(adata, key, {code: list(names[genes]) for code, genes in markers.items()})]
    measures = [
        *_programmes(adata, key, [list(names[top]) for top in up], [list(names[top]) for top in down]),
        *_genes(adata, key, [*markers.values(), *up, *down], names),
    ]
    if isinstance(shares := adata.obsm.get(f"{key}_cell_types"), pd.DataFrame):
        divisions += _leading_cell_types(adata, key)
        unit = "Share of the spot, in per cent"
        for name, values in shares.items():
            percent = np.rint(100 * np.nan_to_num(values.to_numpy(np.float32)))
            measures.append(Measure("Cell types", str(name), percent, 0, percent.max(), unit, "%"))
    # Labels get colours that the regions do not have.
    n_taken = max((len(division.names) for division in divisions if division.is_chosen), default=0)
    label_colours = distinct_colours(n_taken + _N_LABEL_COLOURS)[n_taken:]
    return pack(adata.obs_names, sections, divisions, measures) | {
        "ramp": [to_hex(colour) for colour in ONE_SIDED(np.linspace(0, 1, _N_RAMP_COLOURS))],
        "labelColours": list(map(to_hex, label_colours)),
    }


def _regions(adata: AnnData, key: str, markers: dict[int, list[str]]) -> Iterator[Division]:
    """Yield the stored regions among the other nested levels, from coarse to fine."""
    if f"{key}_region" not in adata.obs:
        return
    regions = stored_regions(adata, key)
    names = list(map(region_title, regions.categories))
    colours = list(map(to_hex, region_palette(adata, key, regions, None)))
    listed_markers = [markers.get(code, []) for code in range(len(names))] if markers else None
    title = counted(len(names), "region")
    if not has_levels(adata, key):
        yield Division("Regions", title, regions.codes, names, colours, listed_markers, True)
        return
    levels, chosen = adata.obsm[f"{key}_region_levels"], int(adata.uns[f"{key}_region"]["n_regions"])
    for count, numbers in sorted(colour_numbers(levels, chosen), key=lambda level: level[0]):
        if count == chosen:
            yield Division(
                "Regions", f"{title} (chosen)", regions.codes, names, colours, listed_markers, True
            )
        elif count > 1:
            level = pd.Categorical(levels[str(count)]).remove_unused_categories()
            palette = distinct_colours(numbers.max() + 1)[numbers[np.unique(level.codes, True)[1]]]
            titles = list(map(region_title, level.categories))
            yield Division("Regions", f"{count} regions", level.codes, titles, list(map(to_hex, palette)))


def _leading_cell_types(adata: AnnData, key: str) -> Iterator[Division]:
    if (column := f"{key}_cell_type") in adata.obs:
        types = pd.Categorical(adata.obs[column])
        names = list(map(str, types.categories))
        stored = adata.uns.get(f"{column}_colors", ())
        palette = stored if len(stored) == len(names) else distinct_colours(len(names))
        colours = [*map(to_hex, palette), NO_CATEGORY]
        yield Division("Cell types", "Leading cell type", types.codes, names, colours)


def _programmes(adata: AnnData, key: str, up: list[list[str]], down: list[list[str]]) -> Iterator[Measure]:
    """Yield each programme as the change in its top genes from the average spot."""
    labels, is_log = atom_labels(adata, key), is_log_scale(adata, key)
    codes = np.abs(leading_codes(adata, key))
    for atom, pattern in enumerate(against_average(adata, key).T):
        values, average, suffix = pattern * (codes[atom] or 1), 0, ""
        if is_log and codes[atom]:
            values, average, suffix = np.exp(values.clip(max=_MAX_LOG_FOLD_CHANGE)), 1, "×"
        change = f"{'Fold' if is_log else 'Mean'} {'rise' if up[atom] else 'fall'} of its top genes"
        unit = f"{change}, from the average spot" if codes[atom] else "No gene uses it, so it has no unit"
        genes = [("Genes that rise with it", up[atom]), ("Genes that fall with it", down[atom])]
        genes = [entry for entry in genes if entry[1]]
        high = robust_scale(values).vmax
        title = labels.title(atom)
        yield Measure("Programmes", title, values.astype(np.float32), average, high, unit, suffix, genes)


def _genes(adata: AnnData, key: str, lists: list[np.ndarray], names: np.ndarray) -> Iterator[Measure]:
    """Yield the stored values of the lists' first genes in alphabetical order, if the values are present."""
    params = stored_params(adata, key)
    try:
        values = values_of(adata, params.layer, params.use_raw)
    except UserError:
        return
    var_names = adata.raw.var_names if values.use_raw else adata.var_names
    columns = numbered(var_names).get_indexer(numbered(adata.var_names))
    by_rank = [genes[rank] for rank in range(_N_GENES_LISTED) for genes in lists if rank < len(genes)]
    first = [gene for gene in dict.fromkeys(by_rank) if columns[gene] >= 0][:_MAX_GENES_MAPPED]
    if not first:
        return
    # A matrix on disk gives its columns only in increasing order.
    first.sort(key=columns.__getitem__)
    matrix = values.stored[:, columns[first]]
    matrix = matrix.compute() if hasattr(matrix, "compute") else matrix
    matrix = matrix.tocsc() if hasattr(matrix, "tocsc") else np.asarray(matrix)
    for place in sorted(range(len(first)), key=lambda place: str(names[first[place]]).casefold()):
        column = matrix[:, [place]]
        column = column.toarray() if hasattr(column, "toarray") else column
        amounts = np.nan_to_num(column.ravel().astype(np.float32))
        scale = robust_scale(amounts)
        unit = "The values in the data, such as counts"
        yield Measure("Genes", str(names[first[place]]), amounts, scale.vmin, scale.vmax, unit)
