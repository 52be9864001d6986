"""Choose the genes to fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from mscapps.engine import kernel, per_row
from mscapps.tissue.adapter import TissueSignals, aligned

# How many genes are ranked by their spatial pattern for each one that is kept.
_SHORTLIST = 2.5
# A gene read in fewer spots could only teach an atom to mark those spots.
_FEWEST_SPOTS = 5


def gene_mask(adata: AnnData, mask_var: Any) -> np.ndarray:
    if isinstance(mask_var, str):
        if mask_var not in adata.var:
            raise KeyError(f"adata.var has no column {mask_var!r}. Set mask_var to one of {list(adata.var)}.")
        mask_var = adata.var[mask_var]
    mask = aligned(mask_var, adata.var_names, "mask_var")
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"mask_var must be True or False for each of the {adata.n_vars} genes, or name such a column of "
            f"adata.var; it has shape {mask.shape} and type {mask.dtype}."
        )
    return mask.copy()


def informative_genes(signals: TissueSignals, count: int) -> np.ndarray:
    """A mask of up to `count` genes: of those that vary most, the ones most alike in neighbouring spots."""
    matrix, sections, counts = signals.matrix, signals.spots.sections, signals.counts
    eligible = np.flatnonzero(signals.is_gene & (signals.spots_per_gene >= _fewest_spots(signals)))
    if len(eligible) > count:
        depth = np.ones(len(sections)) if signals.depth is None else signals.depth
        spread = partial(_deviance, depth=depth) if counts else _variance
        variation = per_row(partial(spread, sections=sections), matrix)
        shortlist = eligible[np.argsort(-variation[eligible], kind="stable")[: int(_SHORTLIST * count)]]
        measure = partial(
            _autocorrelation, depth=depth, sections=sections, graph=signals.spots.graph, counts=counts
        )
        moran = per_row(partial(_in_pieces, measure), matrix[shortlist])
        eligible = shortlist[np.argsort(-moran, kind="stable")[:count]]
    return np.isin(np.arange(matrix.shape[0]), eligible)


def gene_rule(signals: TissueSignals, count: int) -> dict[str, Any]:
    """Which steps of `informative_genes` leave any gene out, for the fit's record."""
    fewest = _fewest_spots(signals)
    n_eligible = np.sum(signals.is_gene & (signals.spots_per_gene >= fewest))
    rule = "shortlist" if n_eligible > int(_SHORTLIST * count) else "moran"
    return {"genes": rule if n_eligible > count else "detected", "gene_threshold": fewest}


def _fewest_spots(signals: TissueSignals) -> int:
    return min(_FEWEST_SPOTS, max(signals.matrix.shape[1] // 10, 1))


def _in_pieces(function: Callable[[sparse.csr_array], np.ndarray], genes: sparse.csr_array) -> np.ndarray:
    pieces = np.array_split(np.arange(genes.shape[0]), min(1 + genes.nnz // 2**22, genes.shape[0]))
    return np.concatenate([function(genes[piece]) for piece in pieces])


def _by_section(sections: np.ndarray, values: np.ndarray | float = 1.0) -> sparse.csr_array:
    """A spots × sections matrix with each spot's value in its own section's column."""
    return sparse.csr_array((values * np.ones(len(sections)), (np.arange(len(sections)), sections)))


def _variance(genes: sparse.csr_array, sections: np.ndarray) -> np.ndarray:
    totals = (genes @ _by_section(sections)).toarray()
    return genes.power(2).sum(axis=1, dtype=np.float64) - (totals**2 / np.bincount(sections)).sum(axis=1)


def _deviance(genes: sparse.csr_array, depth: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Half the Poisson deviance from a constant share of each section's reads (Townes et al. 2019)."""
    totals, terms = (genes @ _by_section(sections)).toarray(), genes.copy()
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
    baseline = _by_section(sections, np.sqrt(depth / np.bincount(sections, depth)[sections]))
    level, spread_baseline = (values @ baseline).toarray(), graph @ baseline
    shared = np.zeros(values.shape[0])
    _add_neighbour_products(
        values.indptr.astype(np.int64), values.indices.astype(np.int32, copy=False), values.data,
        graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), np.zeros(len(depth)),
        shared,
    )  # fmt: skip
    shared -= np.sum(
        level * (2 * (values @ spread_baseline).toarray() - level @ (baseline.T @ spread_baseline)), axis=1
    )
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
            spot, around = spots[entry], 0.0
            zeros[spot] = 0.0
            for edge in range(edge_starts[spot], edge_starts[spot + 1]):
                around += zeros[neighbours[edge]]
            totals[gene] += 2 * values[entry] * around
