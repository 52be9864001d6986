"""Choose the genes to fit."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from mscapps.compute.blocks import per_row
from mscapps.compute.jit import kernel
from mscapps.messages import InputError, Message, counted, warn
from mscapps.tissue.prepare.expression import aligned
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.columns import named_column
from mscapps.tissue.spots.neighbours import group_matrix

_DEFAULT_N_GENES = 2000
# The paper fits the genes with more reads than this.
_PAPER_MIN_READS = 100
# For each gene that is kept, this many are ranked by their spatial pattern.
_SHORTLIST_RATIO = 2.5
# A gene that is detected in fewer spots could only lead an atom to mark those very spots.
_MIN_SPOTS = 5
_ENTRIES_PER_BATCH = 2**22


class GeneChoice(NamedTuple):
    """A boolean mask of the genes to fit, and how they were chosen.

    The `rule` is "given", "total", "detected", "shortlist", "moran" or "variable". With "total", the
    `threshold` is the number of reads to exceed; with the later ones, the number of spots in which a gene
    must be detected.
    """

    used: np.ndarray
    rule: str
    threshold: int | None = None


def choose_genes(
    adata: AnnData, signals: TissueSignals, mask_var: Any, n_top_genes: int | None, as_published: bool
) -> GeneChoice:
    """Choose the genes of `mask_var`, those of the paper's rule, or the most informative ones."""
    if mask_var is not None:
        if n_top_genes is not None:
            raise InputError(Message("`mask_var` and `n_top_genes` both choose the genes. Give one of them."))
        asked = gene_mask(adata, mask_var)
        present = signals.spots_per_gene > 0
        if n_absent := np.sum(asked & ~present):
            warn(f"Left out {counted(n_absent, 'gene')} of mask_var for being all zero or constant.")
        return GeneChoice(asked & present, "given")
    if as_published and n_top_genes is None:
        used = signals.is_gene & (signals.reads_per_gene > _PAPER_MIN_READS)
        return GeneChoice(used, "total", _PAPER_MIN_READS)
    return _informative_genes(signals, n_top_genes or _DEFAULT_N_GENES)


def gene_mask(adata: AnnData, mask_var: Any) -> np.ndarray:
    """Return `mask_var`, a column name or an array, as a boolean mask in the order of ``var``."""
    if isinstance(mask_var, str):
        mask_var = named_column(adata, "var", mask_var, "mask_var")
    mask = aligned(mask_var, adata.var_names, "mask_var")
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise InputError(
            f"mask_var must be True or False for each of the {adata.n_vars} genes, or name such a column of "
            f"adata.var; it has shape {mask.shape} and type {mask.dtype}."
        )
    return mask.copy()


def _informative_genes(signals: TissueSignals, count: int) -> GeneChoice:
    """Choose up to `count` genes: shortlist the most variable, and keep those with the highest Moran's I.

    Dissociated cells have no Moran's I, so they get the most variable genes.
    """
    spots = signals.spots
    depth = signals.depth_or_ones
    min_spots = min(_MIN_SPOTS, max(len(spots) // 10, 1))
    chosen = np.flatnonzero(signals.is_gene & (signals.spots_per_gene >= min_spots))
    rule = "detected"
    if len(chosen) > count:
        spread = partial(_deviance, depth=depth) if signals.counts else _variance
        variation = per_row(partial(spread, sections=spots.sections), signals.matrix)
        shortlist = chosen[np.argsort(-variation[chosen], kind="stable")[: int(_SHORTLIST_RATIO * count)]]
        if not spots.placed:
            return GeneChoice(np.isin(np.arange(len(variation)), shortlist[:count]), "variable", min_spots)
        rule = "shortlist" if len(shortlist) < len(chosen) else "moran"
        measure = partial(
            _autocorrelation, depth=depth, sections=spots.sections, graph=spots.graph, counts=signals.counts
        )
        moran = per_row(partial(_in_batches, measure), signals.matrix[shortlist])
        chosen = shortlist[np.argsort(-moran, kind="stable")[:count]]
    return GeneChoice(np.isin(np.arange(signals.matrix.shape[0]), chosen), rule, min_spots)


def _in_batches(function: Callable[[sparse.csr_array], np.ndarray], genes: sparse.csr_array) -> np.ndarray:
    n_batches = min(1 + genes.nnz // _ENTRIES_PER_BATCH, genes.shape[0])
    batches = np.array_split(np.arange(genes.shape[0]), n_batches)
    return np.concatenate([function(genes[batch]) for batch in batches])


def _variance(genes: sparse.csr_array, sections: np.ndarray) -> np.ndarray:
    """Compute each gene's sum of squares about its mean in each section."""
    totals = (genes @ group_matrix(sections)).toarray()
    return genes.power(2).sum(axis=1, dtype=np.float64) - (totals**2 / np.bincount(sections)).sum(axis=1)


def _deviance(genes: sparse.csr_array, depth: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Compute half the Poisson deviance of each gene, sum y log(y / mu) (Townes et al. 2019).

    The mean mu gives the gene a constant share of the reads in each section.
    """
    totals = (genes @ group_matrix(sections)).toarray()
    terms = genes.copy()
    terms.data *= np.log(genes.data / depth.astype(np.float32)[genes.indices])
    expected = totals * np.log(np.maximum(totals, 1e-300) / np.bincount(sections, depth))
    return terms.sum(axis=1, dtype=np.float64) - expected.sum(axis=1)


def _autocorrelation(
    genes: sparse.csr_array, depth: np.ndarray, sections: np.ndarray, graph: sparse.csr_array, counts: bool
) -> np.ndarray:
    """Compute Moran's I, up to a constant, of each gene's residuals from depth and section."""
    values = genes.astype(np.float64)
    if counts:
        # Counts are capped, so that a few extreme spots cannot decide.
        expected = np.repeat(values.sum(axis=1) / depth.sum(), np.diff(values.indptr)) * depth[values.indices]
        values.data = np.minimum(values.data, 1 + 3 * expected + 3 * np.sqrt(expected))
    values.data /= np.sqrt(depth)[values.indices]
    # The residuals would be a dense matrix, so the baseline's part of each sum is subtracted afterwards.
    baseline = group_matrix(sections, np.sqrt(depth / np.bincount(sections, depth)[sections]))
    level = (values @ baseline).toarray()
    spread_baseline = graph @ baseline
    shared = np.zeros(values.shape[0])
    _add_neighbour_products(
        values.indptr.astype(np.int64), values.indices.astype(np.int32, copy=False), values.data,
        graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), np.zeros(len(depth)),
        shared,
    )  # fmt: skip
    crossed = (values @ spread_baseline).toarray()
    shared -= np.sum(level * (2 * crossed - level @ (baseline.T @ spread_baseline)), axis=1)
    return shared / (values.power(2).sum(axis=1) - np.sum(level**2, axis=1) + 1e-9)


@kernel
def _add_neighbour_products(
    starts: np.ndarray,
    spots: np.ndarray,
    values: np.ndarray,
    edge_starts: np.ndarray,
    neighbours: np.ndarray,
    zeros: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add to `totals`, for each sparse row, the products of its values at the two ends of every edge.

    `zeros` is working space, with one entry for each spot.
    """
    for gene in range(len(totals)):
        for entry in range(starts[gene], starts[gene + 1]):
            zeros[spots[entry]] = values[entry]
        # Each value is cleared before its neighbours are summed, so that each pair is counted once.
        for entry in range(starts[gene], starts[gene + 1]):
            spot = spots[entry]
            around = 0.0
            zeros[spot] = 0.0
            for edge in range(edge_starts[spot], edge_starts[spot + 1]):
                around += zeros[neighbours[edge]]
            totals[gene] += 2 * values[entry] * around
