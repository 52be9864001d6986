"""Tabulate each atom's genes, and the atoms and regions that match an annotation."""

import os
from collections.abc import Collection

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from scipy.stats import rankdata

from mscapps.arguments import WHOLE, check_arguments
from mscapps.messages import Advice, InputError, InputTypeError
from mscapps.storage.anndata_record import stored_params
from mscapps.text.tables import write_table
from mscapps.tissue.results.enrichment import enrichment_of, explain_gene_lists
from mscapps.tissue.results.fields import gene_columns, stored_atoms, stored_gene_matrix, stored_regions
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.spots.columns import named_column

# A missing label turns into one of these when it passes through a text file or astype(str).
_NO_LABEL = ("", "nan", "<NA>")


def rank_genes(
    adata: AnnData,
    *,
    n_genes: int | None = 20,
    direction: str | None = None,
    key: str = "msc",
    gene_symbols: str | None = None,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Rank the genes of each programme.

    A gene is listed if it uses the atom, and its share of the reads is clearly higher in the 5% of spots
    where the map is highest than it is overall. Those that are most specific and best measured come first.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`. A fit of release 0.2.0 or earlier is checked against the counts that are
        now in `adata`, even if they have been normalised by depth and log-transformed.
    n_genes : int or None
        The most genes to list for each atom; None lists all. Those with a negative code, which must be
        raised where the map is lowest, come last.
    direction : {"up", "down"}, optional
        "up" lists only the genes that rise with the atom; "down" only those that fall, strongest first.
    key : str
        The `key_added` of the fit.
    gene_symbols : str, optional
        Column of ``adata.var`` with the names to put in the column ``gene``.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per atom and gene: ``atom``, ``atom_name`` (after `rename`), ``rank`` (from 1) and ``gene``;
        ``symbol`` if ``var`` has symbols, or with `gene_symbols`, ``gene_id`` (the entry of ``var_names``);
        ``score`` (the code over its standard error), ``code`` and ``probability`` (that the gene uses the
        atom); ``log2_fold_change``, as observed where the map is highest (for a Gaussian fit,
        ``difference``); and ``noise``, True if the programme does not predict held-out reads.
    """
    ranked = top_genes(adata, key, n_genes, direction)
    explain_gene_lists(adata, key)
    genes = np.concatenate(ranked)
    atoms = np.repeat(np.arange(len(ranked)), [len(top) for top in ranked])
    table = pd.DataFrame(
        {
            "atom": atoms,
            "rank": np.concatenate([np.arange(1, len(top) + 1) for top in ranked]),
            **gene_columns(adata, gene_symbols, genes),
        }
    )
    for column, stored in {"score": "scores", "code": "codes", "probability": "probability"}.items():
        table[column] = stored_gene_matrix(adata, key, stored)[genes, atoms]
    if (found := enrichment_of(adata, key)).is_checked:
        is_gaussian = stored_params(adata, key).family == "gaussian"
        table["difference" if is_gaussian else "log2_fold_change"] = found.change[genes, atoms]
    labels = atom_labels(adata, key)
    table = labels.with_noise(labels.added_to(table))
    if save is not None:
        write_table(table, save)
    return table


def top_genes(adata: AnnData, key: str, n_genes: int | None, direction: str | None) -> list[NDArray[np.intp]]:
    """Return for each atom the positions of the genes that go "up" or "down" with it, best first."""
    arguments = {"n_genes": n_genes, "direction": direction}
    check_arguments(arguments, n_genes=[None, WHOLE], direction=[None, "up", "down"])
    return enrichment_of(adata, key).ranked(n_genes, direction)


def group_auc(atoms: NDArray[np.floating], groups: pd.Categorical) -> NDArray[np.float64]:
    """Compute the area under the ROC curve for each group and atom, from the Mann-Whitney rank sums.

    It is the chance that the atom is higher in a spot of the group than in a spot outside it. Spots in no
    group are ignored. A group that is empty, or that holds all the spots, gets NaN.
    """
    grouped = groups.codes >= 0
    codes = groups.codes[grouped]
    inside = np.bincount(codes, minlength=len(groups.categories)).astype(np.float64)
    pairs = inside * (len(codes) - inside)
    pairs[pairs == 0] = np.nan
    rank_sums = [np.bincount(codes, rankdata(atom[grouped]), len(inside)) for atom in atoms.T]
    return ((np.array(rank_sums) - inside * (inside + 1) / 2) / pairs).T


def match_annotation(
    adata: AnnData,
    annotation: str,
    *,
    key: str = "msc",
    ignore: str | Collection[object] = (),
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Find the atom and the region that best match each label of an annotation.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`.
    annotation : str
        Column of ``adata.obs`` with a label per spot. Spots without one are ignored.
    key : str
        The `key_added` of the fit.
    ignore : str or collection
        Labels to treat as no label, such as ``"undetermined"``.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per label: ``label``, ``n_spots``, ``atom`` and ``auc`` (the atom whose high values
        best tell the label from the other labels, and its area under the ROC curve), and
        ``low_atom`` and ``low_auc`` (the same for low values). After `mscapps.tl.regions`, also
        ``region`` and ``overlap`` (spots in both over spots in either: the Jaccard index).
    """
    atoms = stored_atoms(adata, key)
    labels = checked_labels(adata, annotation, [ignore] if isinstance(ignore, str) else ignore)
    auc = group_auc(atoms, labels)
    n_spots = np.bincount(labels.codes[labels.codes >= 0])
    table = pd.DataFrame(
        {
            "label": labels.categories,
            "n_spots": n_spots,
            "atom": auc.argmax(axis=1),
            "auc": auc.max(axis=1),
            "low_atom": auc.argmin(axis=1),
            "low_auc": 1 - auc.min(axis=1),
        }
    )
    if f"{key}_region" in adata.obs:
        regions = stored_regions(adata, key)
        in_both = (labels.codes >= 0) & (regions.codes >= 0)
        shared = np.zeros((len(labels.categories), len(regions.categories)))
        np.add.at(shared, (labels.codes[in_both], regions.codes[in_both]), 1)
        overlap = shared / (n_spots[:, None] + shared.sum(axis=0) - shared)
        best = np.where(shared.any(axis=1), overlap.argmax(axis=1), -1)
        table["region"] = pd.Categorical.from_codes(best, regions.categories)
        table["overlap"] = overlap.max(axis=1)
    names = atom_labels(adata, key)
    table = names.added_to(names.added_to(table), "low_atom")
    if save is not None:
        write_table(table, save)
    return table


def checked_labels(
    adata: AnnData,
    annotation: str,
    ignore: Collection[object],
    *,
    argument: str = "annotation",
    compared: bool = True,
) -> pd.Categorical:
    """Return a column of ``obs`` as categories, without the labels to `ignore`.

    `argument` is the option that named the column. If the labels are to be `compared`, at least two must
    remain.
    """
    if not isinstance(annotation, str):
        raise InputTypeError(
            f"`{argument}` must name a column of adata.obs, not be a {type(annotation).__name__}. "
            "Store the labels there first."
        )
    column = named_column(adata, "obs", annotation, argument)
    if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 != 0).any():
        raise InputError(
            f"obs[{annotation!r}] holds measurements, not labels.",
            Advice("choose another column", "bin it with `pandas.cut`"),
        )
    labels = pd.Categorical(column)
    ignored = [label for label in labels.categories if label in ignore or str(label).strip() in _NO_LABEL]
    labels = labels.remove_categories(ignored).remove_unused_categories()
    if compared and len(labels.categories) < 2:
        raise InputError(
            f"obs[{annotation!r}] has only the labels {list(labels.categories)}. Labels are compared "
            "with each other, so give the remaining spots one too, such as 'other'."
        )
    return labels
