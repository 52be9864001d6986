"""Choose the genes to fit."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

# A gene read in fewer spots could only teach an atom to mark those spots.
FEWEST_SPOTS = 5


def gene_mask(adata: AnnData, mask_var: Any) -> np.ndarray:
    if isinstance(mask_var, str):
        if mask_var not in adata.var:
            raise KeyError(f"adata.var has no column {mask_var!r}. Set mask_var to one of {list(adata.var)}.")
        mask_var = adata.var[mask_var].tolist()
    mask = np.asarray(mask_var)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"mask_var must be True or False for each of the {adata.n_vars} genes, or name such a column of "
            f"adata.var; it has shape {mask.shape} and type {mask.dtype}."
        )
    return mask.copy()


def most_informative(
    genes: sparse.csr_array, depth: np.ndarray | None, sections: np.ndarray, count: int
) -> np.ndarray:
    """A mask of up to `count` rows that vary most within sections.

    Counts, which come with a `depth`, are ranked by Poisson deviance from a constant share of each
    section's reads (Townes et al. 2019). Other values are ranked by variance.
    """
    indicator = sparse.csr_array((np.ones(len(sections)), (np.arange(len(sections)), sections)))
    totals = (genes @ indicator).toarray()
    terms = genes.copy()
    if depth is None:
        terms.data **= 2
        variation = terms.sum(axis=1, dtype=np.float64) - (totals**2 / np.bincount(sections)).sum(axis=1)
    else:
        terms.data *= np.log(genes.data / depth.astype(np.float32)[genes.indices])
        expected = totals * np.log(np.maximum(totals, 1e-300) / np.bincount(sections, depth))
        variation = terms.sum(axis=1, dtype=np.float64) - expected.sum(axis=1)
    eligible = np.diff(genes.indptr) >= min(FEWEST_SPOTS, max(genes.shape[1] // 10, 1))
    chosen = np.zeros(len(eligible), bool)
    chosen[np.argsort(np.where(eligible, -variation, np.inf), kind="stable")[:count]] = True
    return chosen & eligible
