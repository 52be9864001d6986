"""Tabulate the types' marker genes, and their shares in groups of spots."""

import os

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.arguments import COUNT, check_arguments
from mscapps.messages import InputKeyError
from mscapps.text.tables import write_table
from mscapps.tissue.cell_types.fields import shares_with_reads, stored_record, stored_shares
from mscapps.tissue.results.fields import GeneSymbols, gene_columns
from mscapps.tissue.results.tables import checked_labels


def rank_cell_type_genes(
    adata: AnnData,
    *,
    n_genes: int | None = 20,
    key: str = "msc",
    gene_symbols: GeneSymbols = None,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """List each cell type's marker genes, by which a type that was learned can be named.

    A marker has a larger share of the reads in its type than in any other. Markers are ranked by
    p log(p / q) - p + q, where p is that share and q the highest among the other types.

    Parameters
    ----------
    adata : AnnData
        With cell types from `deconvolve`.
    n_genes : int or None
        The most genes to list for each type, or None for all of its markers.
    key : str
        The `key_added` of `deconvolve`.
    gene_symbols, save
        As in `rank_genes`.

    Returns
    -------
    pandas.DataFrame
        Rows of ``cell_type``, ``rank`` (from 1), ``gene``, ``log2_fold_change`` against the next type, and
        ``share_of_reads`` among the genes that were used.
    """
    check_arguments({"n_genes": n_genes}, n_genes=[None, COUNT])
    names, record = stored_shares(adata, key).columns, stored_record(adata, key)
    if (profiles := adata.varm.get(f"{key}_cell_type_profiles")) is None:
        raise InputKeyError(
            f"adata.varm['{key}_cell_type_profiles'] is missing. Run msc.tl.deconvolve again."
        )
    # Columns that were renamed in place keep their profiles. Otherwise the record says which is which.
    if record is not None and (len(names) != len(record.types) or set(names) == set(record.types)):
        names = pd.Index(record.types)
    profiles = np.nan_to_num(np.asarray(profiles, np.float64)) + 1e-12
    parts = []
    for k, name in enumerate(names):
        own, rival = profiles[:, k], np.delete(profiles, k, axis=1).max(axis=1, initial=1e-12)
        score = np.where(own > rival, own * np.log(own / rival) - own + rival, 0)
        top = np.argsort(-score, kind="stable")[: np.count_nonzero(score > 0)][:n_genes]
        columns = {
            "cell_type": name,
            "rank": np.arange(1, len(top) + 1),
            **gene_columns(adata, gene_symbols, top),
        }
        parts.append(
            pd.DataFrame(
                columns | {"log2_fold_change": np.log2(own / rival)[top], "share_of_reads": own[top]}
            )
        )
    table = pd.concat(parts, ignore_index=True)
    if save is not None:
        write_table(table, save)
    return table


def shares_by(adata: AnnData, key: str, groupby: str) -> pd.DataFrame:
    """Average the types' shares over the spots of each label in the column `groupby` of ``obs``."""
    shares = shares_with_reads(adata, key)
    labels = checked_labels(adata, groupby, (), argument="groupby", compared=False)
    return shares.groupby(pd.Categorical(labels), observed=True).mean().dropna()
