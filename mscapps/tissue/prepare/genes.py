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
from mscapps.tissue.spots.neighbours import by_group

_TOP_GENES = 2000
# The paper fits the genes with more reads than this.
_PAPER_READS = 100
# How many genes are ranked by their spatial pattern for each one that is kept.
_SHORTLIST = 2.5
# A gene read in fewer spots could only teach an atom to mark those spots.
_FEWEST_SPOTS = 5
_ENTRIES_AT_ONCE = 2**22


class GeneChoice(NamedTuple):
    """A boolean mask of the genes to fit, and how they were chosen.

    The `rule` is "given", "total", "detected", "shortlist" or "moran". With "total", the `threshold` is the
    number of reads to exceed; with the last three, the number of spots in which a gene must be detected.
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
        return GeneChoice(signals.is_gene & (signals.reads_per_gene > _PAPER_READS), "total", _PAPER_READS)
    return _informative_genes(signals, n_top_genes or _TOP_GENES)


def gene_mask(adata: AnnData, mask_var: Any) -> np.ndarray:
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
    """Up to `count` genes: of those that vary most, the ones most alike in neighbouring spots."""
    spots = signals.spots
    depth = signals.depth_or_ones
    fewest = min(_FEWEST_SPOTS, max(len(spots) // 10, 1))
    chosen = np.flatnonzero(signals.is_gene & (signals.spots_per_gene >= fewest))
    rule = "detected"
    if len(chosen) > count:
        spread = partial(_deviance, depth=depth) if signals.counts else _variance
        variation = per_row(partial(spread, sections=spots.sections), signals.matrix)
        shortlist = chosen[np.argsort(-variation[chosen], kind="stable")[: int(_SHORTLIST * count)]]
        rule = "shortlist" if len(shortlist) < len(chosen) else "moran"
        measure = partial(
            _autocorrelation, depth=depth, sections=spots.sections, graph=spots.graph, counts=signals.counts
        )
        moran = per_row(partial(_in_pieces, measure), signals.matrix[shortlist])
        chosen = shortlist[np.argsort(-moran, kind="stable")[:count]]
    return GeneChoice(np.isin(np.arange(signals.matrix.shape[0]), chosen), rule, fewest)


def _in_pieces(function: Callable[[sparse.csr_array], np.ndarray], genes: sparse.csr_array) -> np.ndarray:
    pieces = np.array_split(np.arange(genes.shape[0]), min(1 + genes.nnz // _ENTRIES_AT_ONCE, genes.shape[0]))
    return np.concatenate([function(genes[piece]) for piece in pieces])


def _variance(genes: sparse.csr_array, sections: np.ndarray) -> np.ndarray:
    totals = (genes @ by_group(sections)).toarray()
    return genes.power(2).sum(axis=1, dtype=np.float64) - (totals**2 / np.bincount(sections)).sum(axis=1)


def _deviance(genes: sparse.csr_array, depth: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Half the Poisson deviance from a constant share of each section's reads (Townes et al. 2019)."""
    totals = (genes @ by_group(sections)).toarray()
    terms = genes.copy()
    terms.data *= np.log(genes.data / depth.astype(np.float32)[genes.indices])
    expected = totals * np.log(np.maximum(totals, 1e-300) / np.bincount(sections, depth))
    return terms.sum(axis=1, dtype=np.float64) - expected.sum(axis=1)


def _autocorrelation(
    genes: sparse.csr_array, depth: np.ndarray, sections: np.ndarray, graph: sparse.csr_array, counts: bool
) -> np.ndarray:
    """Moran's I, up to a constant, of each gene's residuals from depth and section, kept sparse."""
    values = genes.astype(np.float64)
    if counts:
        # A few extreme spots must not decide.
        expected = np.repeat(values.sum(axis=1) / depth.sum(), np.diff(values.indptr)) * depth[values.indices]
        values.data = np.minimum(values.data, 1 + 3 * expected + 3 * np.sqrt(expected))
    values.data /= np.sqrt(depth)[values.indices]
    # The residuals would be dense, so what the baseline adds to each sum is taken off afterwards.
    baseline = by_group(sections, np.sqrt(depth / np.bincount(sections, depth)[sections]))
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
    """For each sparse row, sum the products of its values at the two ends of every edge."""
    for gene in range(len(totals)):
        for entry in range(starts[gene], starts[gene + 1]):
            zeros[spots[entry]] = values[entry]
        # Each value is cleared once it has met its neighbours, so that a pair meets once.
        for entry in range(starts[gene], starts[gene + 1]):
            spot = spots[entry]
            around = 0.0
            zeros[spot] = 0.0
            for edge in range(edge_starts[spot], edge_starts[spot + 1]):
                around += zeros[neighbours[edge]]
            totals[gene] += 2 * values[entry] * around
