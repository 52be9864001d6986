"""Compute the expression that a fit expects in each spot."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.utils import gen_batches

from mscapps.compute.memory import memory_bytes
from mscapps.messages import InputError, InputKeyError, examples
from mscapps.tissue.prepare.genes import gene_mask
from mscapps.tissue.results.fields import gene_names, stored_atoms, stored_effects, stored_gene_matrix
from mscapps.tissue.results.units import is_log_scale

_ENTRIES_PER_BATCH = 2**22


def expected_counts(
    adata: AnnData, *, genes: Any = None, key: str = "msc", gene_symbols: str | None = None
) -> pd.DataFrame:
    """Compute the denoised expression, which is what the model expects of each gene in each spot.

    It is computed from the stored fields alone, so it is the same after `project`, after reading a file back,
    in any subset, and after any change to ``X``.

    Parameters
    ----------
    adata : AnnData
        An object that `fit` or `project` has been run on.
    genes : str, sequence of str or boolean mask, optional
        The genes to return, in this order; by default all that were fitted, in the order of ``var``.
    key : str
        The `key_added` of the fit.
    gene_symbols : str, optional
        The column of ``adata.var`` whose names `genes` and the result use. By default they are
        ``var_names``, or the symbols in ``var`` if `genes` are named by those.

    Returns
    -------
    pandas.DataFrame
        Spots × genes. Counts are at each spot's own depth. A Gaussian fit gives means in the fitted units.

    Examples
    --------
    >>> import mscapps as msc
    >>> adata = msc.tl.fit(msc.datasets.make_section(200, 50, random_state=0), 3, copy=True, progress=False)
    >>> msc.tl.expected_counts(adata, genes=adata.var_names[:2]).shape
    (200, 2)
    """
    maps, codes = stored_atoms(adata, key), stored_gene_matrix(adata, key, "codes")
    design, effects = stored_effects(adata, key)
    names = pd.Index(gene_names(adata, False if gene_symbols is None else gene_symbols))
    if gene_symbols is None and _are_symbols(adata, genes):
        names = pd.Index(gene_names(adata, None))
    chosen = _chosen_genes(adata, names, genes, adata.var[f"{key}_used"].to_numpy(bool))
    counts = is_log_scale(adata, key)
    dtype = np.dtype(np.float32 if counts else np.float64)
    if (size := dtype.itemsize * adata.n_obs * len(chosen)) > memory_bytes() / 2:
        raise MemoryError(
            f"{adata.n_obs:,} spots × {len(chosen):,} genes take {size / 1e9:,.1f} GB, over half of the "
            "memory. Ask for some of them with genes=."
        )
    weights = np.hstack([codes[chosen], effects[chosen]]).T
    expected = np.empty((adata.n_obs, len(chosen)), dtype)
    for spots in gen_batches(adata.n_obs, _ENTRIES_PER_BATCH // max(len(chosen), 1) + 1):
        predictor = np.hstack([maps[spots], design[spots]]) @ weights
        expected[spots] = np.exp(predictor) if counts else predictor
    return pd.DataFrame(expected, adata.obs_names, names[chosen], copy=False)


def _are_symbols(adata: AnnData, genes: Any) -> bool:
    """Tell whether the genes were asked for by the symbols that figures show, and not by ``var_names``."""
    asked = {genes} if isinstance(genes, str) else set(genes if isinstance(genes, Collection) else ())
    return not asked <= set(adata.var_names) and asked <= set(gene_names(adata, None))


def _chosen_genes(adata: AnnData, names: pd.Index, genes: Any, fitted: np.ndarray) -> np.ndarray:
    """Return the positions of the requested genes, and refuse any that are unknown or were not fitted."""
    if genes is None:
        return np.flatnonzero(fitted)
    asked = [genes] if isinstance(genes, str) else list(genes)
    if asked and all(isinstance(entry, bool | np.bool_) for entry in asked):
        chosen = np.flatnonzero(gene_mask(adata, genes if isinstance(genes, pd.Series) else asked))
        left_out = names[chosen[~fitted[chosen]]]
    else:
        if unknown := [name for name in asked if name not in names]:
            raise InputKeyError(
                f"adata has no gene {examples(unknown)}. Its genes are named like {examples(names)}; for "
                "other names, set gene_symbols."
            )
        found = names[fitted].get_indexer_for(asked)
        chosen = np.flatnonzero(fitted)[found]
        left_out = pd.Index(asked).difference(names[fitted])
    if len(left_out):
        raise InputError(
            f"The fit left out {examples(left_out)}. Leave them out here too, or fit again with mask_var."
        )
    return chosen
