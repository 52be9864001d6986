"""Find each region's marker genes, by comparing it with the rest of each section."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.arguments import WHOLE, check_arguments
from mscapps.compute.blocks import each_part, evenly_spaced, stack_rows
from mscapps.messages import Advice, InputError, UserError, examples, warn
from mscapps.storage.anndata_record import stored_params
from mscapps.text.tables import write_table
from mscapps.tissue.prepare.expression import Values, expression_matrix, numbered, values_of
from mscapps.tissue.prepare.features import feature_kinds
from mscapps.tissue.prepare.normalising import LARGEST_LOG, are_whole_counts
from mscapps.tissue.results.fields import (
    GeneSymbols,
    fitted_sections,
    gene_columns,
    gene_names,
    stored_regions,
)

_N_SAMPLED_SPOTS, _MIN_SAMPLE_PER_GROUP = 20_000, 100
_N_INSPECTED_SPOTS = 1000
_ENTRIES_PER_BLOCK = 2**18
# A section has a say in whether a marker holds if it has this many spots both in the region and outside it.
_MIN_SPOTS_TO_VOTE = 5
# Abundant genes differ a little between any two regions. This is the bar that Seurat long had.
_MIN_LOG2_FOLD_CHANGE = 0.25


@dataclass(frozen=True)
class RegionMarkers:
    """Each region's markers, and regions × genes statistics, with regions in the order of their categories.

    `ranked` has, by region code, the markers' positions in ``var``, the best first. A region that no section
    can compare with another has no entry. `mean` is that of the log-normalised values.
    """

    ranked: dict[int, np.ndarray]
    log2_fold_change: np.ndarray
    auc: np.ndarray
    mean: np.ndarray
    share_in: np.ndarray
    share_out: np.ndarray
    sections_higher: np.ndarray
    sections_compared: np.ndarray


def rank_region_genes(
    adata: AnnData,
    *,
    n_genes: int | None = 20,
    key: str = "msc",
    gene_symbols: GeneSymbols = None,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Rank the genes that mark each region.

    A region is compared with the other spots of the same section, and the sections' results are then
    averaged. So a gene that only differs between sections marks nothing. The values are those that were
    fitted, and all genes take part. Counts are divided by each spot's total.

    There are no p-values, since the regions were found from the same data and spots are not independent.

    Parameters
    ----------
    adata : AnnData
        With regions from `mscapps.tl.regions` or `mscapps.tl.project`. Of more than 20,000 spots, a sample of
        about that size is used.
    n_genes : int or None
        The most genes to list for each region; None lists all. A gene is listed only if its AUC is above 0.5,
        its log2 fold change is at least 0.25, and it is higher in most of the sections compared.
    key : str
        The `key_added` of the fit.
    gene_symbols : str or False, optional
        As in `mscapps.tl.rank_genes`.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per region and gene: ``region``, ``rank`` (from 1), ``gene`` with ``symbol`` or ``gene_id`` as
        in `mscapps.tl.rank_genes`, ``log2_fold_change`` (of the mean, inside over outside; NaN for genes with
        negative values), ``auc`` (the chance that a spot inside has more than a spot outside, which sets the
        rank), and ``share_in`` and ``share_out`` (of spots with a value above zero). With several sections,
        also ``sections_compared`` (those with at least five spots both inside and outside) and
        ``sections_higher`` (those of them in which the gene is higher inside).
    """
    check_arguments({"n_genes": n_genes}, n_genes=[None, WHOLE])
    regions = stored_regions(adata, key)
    present = np.unique(regions.codes[regions.codes >= 0])
    if len(present) < 2:
        raise InputError(
            "Markers tell a region from the others, and there are no others.",
            Advice("ask `msc.tl.regions` for 2 or more with `n_regions`"),
        )
    params = stored_params(adata, key)
    markers = _markers(adata, key, values_of(adata, params.layer, params.use_raw))
    if alone := [code for code in present if code not in markers.ranked]:
        warn(
            f"No markers are listed for the regions {examples(regions.categories[alone])}. They have a "
            "single spot, or fill their sections, so that their genes cannot be told from the sections'."
        )
    listed = [
        (code, rank, gene)
        for code, genes in markers.ranked.items()
        for rank, gene in enumerate(genes[:n_genes], start=1)
    ]
    codes, ranks, genes = np.array(listed, np.intp).reshape(-1, 3).T
    region = pd.Categorical.from_codes(codes, regions.categories)
    table = pd.DataFrame({"region": region, "rank": ranks, **gene_columns(adata, gene_symbols, genes)})
    for column in ("log2_fold_change", "auc", "share_in", "share_out"):
        table[column] = getattr(markers, column)[codes, genes]
    if len(fitted_sections(adata, key).names) > 1:
        table["sections_compared"] = markers.sections_compared[codes]
        table["sections_higher"] = markers.sections_higher[codes, genes]
    if save is not None:
        write_table(table, save)
    return table


def region_markers(adata: AnnData, key: str) -> RegionMarkers | None:
    """Find the markers for a figure or a report. Return None if there is one region, or no values."""
    params, codes = stored_params(adata, key), stored_regions(adata, key).codes
    try:
        values = values_of(adata, params.layer, params.use_raw)
    except UserError:
        return None
    return _markers(adata, key, values) if len(np.unique(codes[codes >= 0])) > 1 else None


def marker_genes(adata: AnnData, key: str, n_genes: int, gene_symbols: GeneSymbols) -> dict[int, list[str]]:
    """Return the names of each region's best markers, by region code."""
    markers, names = region_markers(adata, key), gene_names(adata, gene_symbols)
    return {code: list(names[genes[:n_genes]]) for code, genes in markers.ranked.items()} if markers else {}


class _Expression(NamedTuple):
    """Spots × genes on the linear scale, and the function that puts such values on the log scale."""

    linear: sparse.csc_array
    logged: Callable[[np.ndarray], np.ndarray]


def _markers(adata: AnnData, key: str, values: Values) -> RegionMarkers:
    """Compare each region with the rest of each section, and pool the sections.

    A section with n spots inside and m outside has the weight n m / (n + m), as in van Elteren's test and the
    Mantel-Haenszel ratio.
    """
    regions, sections = stored_regions(adata, key), fitted_sections(adata, key).codes
    codes, shape = regions.codes.astype(np.intp), (len(regions.categories), adata.n_vars)
    read, is_candidate = _reader(adata, key, values)
    auc, inside, outside, log_total, n_detected = np.zeros((5, *shape))
    sections_higher, sections_compared = np.zeros(shape, int), np.zeros(shape[0], int)
    total_weight, total, is_signed = np.zeros((shape[0], 1)), np.zeros(shape[1]), np.zeros(shape[1], bool)
    for section in np.unique(sections[codes >= 0]):
        spots, stands_for = _sample(np.where(sections == section, codes, -1), _N_SAMPLED_SPOTS / len(codes))
        linear, logged = read(spots)
        members = sparse.csr_array(
            (stands_for, (codes[spots], np.arange(len(spots)))), (shape[0], len(spots))
        )
        n_in = members.sum(axis=1)[:, None].round()
        n_out = n_in.sum() - n_in
        sums = (members @ linear).toarray()
        mean_in, mean_out = sums / np.maximum(n_in, 1), (sums.sum(axis=0) - sums) / np.maximum(n_out, 1)
        weight = n_in * n_out / n_in.sum()
        auc += (_rank_sums(linear, members) - n_in**2 / 2) / n_in.sum()
        inside += weight * mean_in
        outside += weight * mean_out
        total_weight += weight
        votes = np.minimum(n_in, n_out) >= _MIN_SPOTS_TO_VOTE
        sections_compared += votes[:, 0]
        sections_higher += votes & (mean_in > mean_out)
        total += sums.sum(axis=0)
        log_total += (members @ _with_data(linear, logged(linear.data))).toarray()
        n_detected += (members @ _with_data(linear, linear.data > 0)).toarray()
        is_signed |= linear.min(axis=0).toarray().ravel() < 0

    sizes = np.bincount(codes[codes >= 0], minlength=shape[0])[:, None]
    auc, inside, outside = (sums / np.maximum(total_weight, 1e-12) for sums in (auc, inside, outside))
    # One more detection in the whole tissue keeps the ratio finite, whatever the unit.
    pseudocount = np.abs(total) / np.maximum(n_detected.sum(axis=0), 1) / sizes.sum() + 1e-300
    ratio = (inside + pseudocount) / (np.abs(outside) + pseudocount)
    fold_change = np.log2(ratio, out=np.full(shape, np.nan), where=~is_signed & (ratio > 0))
    holds = (2 * sections_higher > sections_compared[:, None]) | (sections_compared[:, None] == 0)
    marks = is_candidate & holds & (auc > 0.5) & (is_signed | (fold_change >= _MIN_LOG2_FOLD_CHANGE))
    ranked = {}
    for code in np.flatnonzero(total_weight[:, 0] >= 1).tolist():
        genes = np.flatnonzero(marks[code])
        ranked[code] = genes[np.lexsort((-fold_change[code, genes], -auc[code, genes].round(9)))]
    return RegionMarkers(
        ranked, fold_change, auc, log_total / np.maximum(sizes, 1), n_detected / np.maximum(sizes, 1),
        (n_detected.sum(axis=0) - n_detected) / np.maximum(sizes.sum() - sizes, 1),
        sections_higher, sections_compared,
    )  # fmt: skip


def _sample(codes: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Take a `share` of each region's spots, and return them with the number that each stands for."""
    stands_for = np.zeros(len(codes))
    for code in np.unique(codes[codes >= 0]):
        spots = np.flatnonzero(codes == code)
        chosen = evenly_spaced(spots, max(int(len(spots) * share), _MIN_SAMPLE_PER_GROUP))
        stands_for[chosen] = len(spots) / len(chosen)
    return np.flatnonzero(stands_for), stands_for[stands_for > 0]


def _reader(
    adata: AnnData, key: str, values: Values
) -> tuple[Callable[[np.ndarray], _Expression], np.ndarray]:
    """Return a function that reads the normalised values of some spots, and which features may be markers."""

    def rows(spots: np.ndarray) -> sparse.csr_array:
        matrix = expression_matrix(values._replace(stored=values.stored[spots]))
        return stack_rows(each_part(lambda part, _: part, matrix))

    var = adata.raw.var if values.use_raw else adata.var
    columns = numbered(var.index).get_indexer(numbered(adata.var_names))
    is_gene = feature_kinds(var) == "gene"
    is_gene |= not is_gene.any()
    was_fitted = np.asarray(adata.var.get(f"{key}_used", False), bool)
    # Users often normalise X after the fit, and logarithms are told from other values by their size.
    some = rows(evenly_spaced(np.arange(adata.n_obs), _N_INSPECTED_SPOTS))
    is_small = some.max() <= LARGEST_LOG
    are_counts = are_whole_counts(values._replace(stored=some)) or (
        stored_params(adata, key).family != "gaussian" and not is_small and some.min() >= 0
    )
    are_logs = not are_counts and is_small and some.min() >= 0
    usual_total = max(np.median(some @ is_gene), 1) if are_counts else 1

    def read(spots: np.ndarray) -> _Expression:
        matrix = rows(spots).astype(np.float64)
        if are_counts:
            totals = np.repeat(np.maximum(matrix @ is_gene, 1e-6), np.diff(matrix.indptr))
            matrix.data = matrix.data / totals * usual_total
        elif are_logs:
            matrix.data = np.expm1(np.clip(matrix.data, 0, 2 * LARGEST_LOG))
        return _Expression(matrix.tocsc()[:, columns], np.log1p if are_counts or are_logs else np.asarray)

    return read, (columns >= 0) & (is_gene[columns] | was_fitted)


def _with_data(matrix: sparse.csc_array, data: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array((data.astype(np.float64), matrix.indices, matrix.indptr), matrix.shape)


def _rank_sums(values: sparse.csc_array, members: sparse.csr_array) -> np.ndarray:
    """Add up each gene's ranks in each region, sorting only the values that are not zero.

    A value's rank is the number of spots below it plus half of those that equal it. `members` is regions ×
    spots, and holds the number of spots that each stands for.
    """
    weight, sizes = members.sum(axis=0), members.sum(axis=1)
    sums = []
    n_blocks = min(1 + values.nnz // _ENTRIES_PER_BLOCK, values.shape[1])
    for genes in np.array_split(np.arange(values.shape[1]), n_blocks):
        block = values[:, genes[0] : genes[-1] + 1]
        # One more entry for each gene stands for all of its zeros.
        n_zeros = weight.sum() - weight @ _with_data(block, np.ones(block.nnz))
        gene = np.concatenate(
            [np.repeat(np.arange(len(genes)), np.diff(block.indptr)), np.arange(len(genes))]
        )
        # The bits of a float32's magnitude sort as it does, so one sort orders both genes and values.
        entries = np.concatenate([block.data, np.zeros(len(genes))]).astype(np.float32)
        level = np.abs(entries).view(np.int32) * np.sign(entries).astype(np.int64)
        tie = np.unique((gene.astype(np.int64) << 32) + level, return_inverse=True)[1]
        n_tied = np.bincount(tie, np.concatenate([weight[block.indices], n_zeros]))
        ranks = (np.cumsum(n_tied) - n_tied / 2)[tie] - gene * weight.sum()
        of_zero = ranks[block.nnz :]
        above_zero = _with_data(block, (ranks - of_zero[gene])[: block.nnz])
        sums.append((members @ above_zero).toarray() + np.outer(sizes, of_zero))
    return np.hstack(sums)
