"""Build the AnnData that every reader starts from."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from mscapps.messages import InputError, examples, note
from mscapps.tissue.prepare.features import feature_kinds
from mscapps.tissue.read.storable import storable_names

# Above this many spots × features, a dense table of controls would take more memory than the genes, so only
# their sum is kept.
_MAX_NON_GENE_VALUES = 2**26


def unique_names(names: Any) -> pd.Index:
    """Return the names with Scanpy's suffixes on repeats: A, A-1, A-2."""
    return make_index_unique(pd.Index(names).astype(str).rename(None))


def _compact_counts(matrix: Any) -> sparse.csr_matrix:
    """Return a CSR matrix with sorted indices. Its values are int32 if they are whole numbers that fit."""
    matrix = sparse.csr_matrix(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    values = matrix.data
    fits = values.size == 0 or (values.min() > -(2**31) and values.max() < 2**31)
    if values.dtype != np.int32 and fits and np.array_equal(whole := values.astype(np.int32), values):
        matrix.data = whole
    return matrix


def new_anndata(matrix: Any, spots: Any, genes: Any) -> AnnData:
    """Build an AnnData from a spots × genes matrix, and make the names unique."""
    obs, var = (pd.DataFrame(index=unique_names(names)) for names in (spots, genes))
    return AnnData(_compact_counts(matrix), obs=obs, var=var)


def separate_non_genes(adata: AnnData, path: Path, listed: Any) -> AnnData:
    """Move features that are not genes, such as controls, from ``X`` to a table in ``obsm`` for each kind.

    `listed` has the features' names as the file gives them. Repeats are numbered only within a kind, since a
    protein often has the name of its gene.
    """
    listed = pd.Index(listed).astype(str)
    kinds = feature_kinds(adata.var.set_axis(listed))
    genes = listed[kinds == "gene"]
    if len(repeated := genes[genes.duplicated()].unique()) and "gene_ids" not in adata.var:
        note(f"Genes of {path} that share a name were numbered in their order: {examples(repeated)}.")
    if (kinds == "gene").all():
        return adata
    if not (kinds == "gene").any():
        raise InputError(
            f"{path} has no 'Gene Expression' features, only {examples(adata.var_names)}. Give the gene "
            "expression matrix."
        )
    for kind in sorted(set(kinds.tolist()) - {"gene"}):
        counts, names = adata.X[:, kinds == kind], listed[kinds == kind]
        if adata.n_obs * len(names) > _MAX_NON_GENE_VALUES:
            moved = "The sum of the features"
            adata.obsm[kind] = pd.DataFrame(np.asarray(counts.sum(axis=1)), adata.obs_names, ["total"])
        else:
            moved = "Features"
            columns = storable_names(unique_names(names))
            adata.obsm[kind] = pd.DataFrame(counts.toarray(), adata.obs_names, columns)
        note(f"{moved} of {path} that are not genes went to obsm[{kind!r}]: {examples(names)}")
    adata = adata[:, kinds == "gene"].copy()
    adata.var_names = unique_names(genes)
    return adata
