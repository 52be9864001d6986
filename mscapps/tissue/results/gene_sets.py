"""Name programmes by the gene sets that are enriched among their top genes."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats
from sklearn.preprocessing import MultiLabelBinarizer

from mscapps.arguments import COUNT, check_arguments
from mscapps.messages import Advice, InputError, counted, examples, warn
from mscapps.text.tables import write_table
from mscapps.tissue.prepare.gene_matching import ENSEMBL_VERSION
from mscapps.tissue.results.enrichment import explain_gene_lists
from mscapps.tissue.results.fields import GeneSymbols, gene_names, stored_gene_matrix
from mscapps.tissue.results.gmt import GeneSets, read_gene_sets
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.results.tables import top_genes

N_GENES = 50
FEWEST_GENES = 3
# At least this share of the genes should match, counted in the sets or in the data, whichever has fewer. A
# panel covers little of a library of sets, and a few markers cover little of a genome.
_MIN_MATCHED_SHARE = 0.25


@dataclass(frozen=True)
class MatchedSets:
    """The measured genes of each set, spelled as in `names`, which lists every gene of the data."""

    sets: dict[str, list[str]]
    names: np.ndarray


def rank_gene_sets(
    adata: AnnData,
    gene_sets: GeneSets,
    *,
    n_sets: int | None = 10,
    n_genes: int | None = N_GENES,
    key: str = "msc",
    gene_symbols: str | None = None,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Rank gene sets by how many of each programme's top genes they hold.

    The test is Fisher's exact test, one-sided, with the fitted genes as the background. Genes that go up
    with an atom and genes that go down are tested separately. A set needs three fitted genes.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`.
    gene_sets : path-like or dict
        A GMT file, which may be compressed, or a dict of lists of genes.
    n_sets : int or None
        The most sets to list for each atom and direction; None lists all that share a gene with it.
    n_genes : int or None
        The most genes to take from each atom and direction, as ranked by `rank_genes`; None takes all.
    key : str
        The `key_added` of the fit.
    gene_symbols : str, optional
        Column of ``adata.var`` with the names that the sets use. By default ``var_names`` or the symbols in
        ``var``, whichever match more of them.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        ``atom``, ``direction`` ("up" or "down"), ``rank`` (from 1) and ``gene_set``; ``n_shared``,
        ``n_set``, ``n_top`` and ``n_background``: the fitted genes in both, in the set, in the atom's top
        and in all; ``enrichment``, the shared genes over those expected; ``p_value``; ``q_value``, the
        false discovery rate over every atom, direction and set, listed or not (Benjamini and Hochberg);
        the shared ``genes``; and ``atom_name`` and ``noise``, as in `rank_genes`.
    """
    check_arguments({"n_sets": n_sets, "n_genes": n_genes}, n_sets=[None, COUNT], n_genes=[None, COUNT])
    stored_gene_matrix(adata, key, "scores")  # A missing fit is refused before the sets are read.
    matched = match_gene_sets(adata, gene_sets, gene_symbols)
    explain_gene_lists(adata, key)
    table, n_tested = enrichment(adata, key, matched, n_genes, n_sets)
    if not n_tested:
        raise InputError(f"{left_out(matched, n_tested)} Give larger sets, or fit more genes.")
    if n_tested < len(matched.sets):
        warn(left_out(matched, n_tested))
    if save is not None:
        write_table(table, save)
    return table


def left_out(matched: MatchedSets, n_tested: int) -> str:
    """Say in a sentence how many sets were too small to be tested."""
    return (
        f"{len(matched.sets) - n_tested:,} of {counted(len(matched.sets), 'gene set')} had fewer than "
        f"{FEWEST_GENES} fitted genes, and went untested."
    )


def match_gene_sets(adata: AnnData, gene_sets: GeneSets, gene_symbols: str | None) -> MatchedSets:
    """Find the sets' genes in the data, and refuse sets of which none can be tested. This needs no fit."""
    columns: list[GeneSymbols] = [None, False] if gene_symbols is None else [gene_symbols]
    choices = [np.array(list(map(_unversioned, gene_names(adata, column))), object) for column in columns]
    sets = read_gene_sets(gene_sets, np.concatenate(choices).tolist())
    listed = list(dict.fromkeys(gene for genes in sets.values() for gene in genes))
    names = max(choices, key=lambda names: len(_spelling(listed, names)))
    spelling = _spelling(listed, names)
    found = {
        name: list(dict.fromkeys(spelling[gene] for gene in genes if gene in spelling))
        for name, genes in sets.items()
    }
    is_untestable = max(map(len, found.values())) < FEWEST_GENES
    if is_untestable or len(spelling) < _MIN_MATCHED_SHARE * min(len(listed), len(names)):
        problem = (
            f"Only {len(spelling):,} of the {len(listed):,} genes in the gene sets ({examples(listed)}) are "
            f"in the data ({examples(names)})."
        )
        remedy = _remedy(adata, listed, len(spelling))
        if is_untestable:
            raise InputError(problem, f"No set has the {FEWEST_GENES} genes that a test needs.", remedy)
        warn(problem, remedy)
    if recased := [f"{gene} as {name}" for gene, name in spelling.items() if _unversioned(gene) != name]:
        warn(
            f"Matched by ignoring case: {counted(len(recased), 'gene')} of the gene sets "
            f"({examples(recased)}). If the sets are for another species, that only approximates orthologues."
        )
    return MatchedSets(found, names)


def _unversioned(name: object) -> str:
    return ENSEMBL_VERSION.sub(r"\1", str(name).strip())


def _spelling(listed: list[str], names: Iterable[str]) -> dict[str, str]:
    """Return the data's name for each listed gene. Case is ignored only where that leaves one candidate."""
    alike: dict[str, set[str]] = {}
    for name in names:
        alike.setdefault(name.casefold(), set()).add(name)
    spelling = {}
    for gene in listed:
        candidates = alike.get(_unversioned(gene).casefold(), set())
        if _unversioned(gene) in candidates:
            spelling[gene] = _unversioned(gene)
        elif len(candidates) == 1:
            (spelling[gene],) = candidates
    return spelling


def _remedy(adata: AnnData, listed: list[str], n_matched: int) -> str:
    """Suggest the column of ``var`` that would match the most genes, or else what to check."""
    columns = {None: adata.var_names, **adata.var.select_dtypes(exclude="floating")}
    counts = {column: len(_spelling(listed, map(_unversioned, names))) for column, names in columns.items()}
    best = max(counts, key=counts.__getitem__)
    if counts[best] > n_matched:
        change = "leave `gene_symbols` out" if best is None else "pass `gene_symbols={column}`"
        return Advice("to match {count:,}, " + change, count=counts[best], column=best)
    return "Check that both are from the same species, and that both use symbols or the same kind of id."


def enrichment(
    adata: AnnData, key: str, matched: MatchedSets, n_genes: int | None, n_sets: int | None
) -> tuple[pd.DataFrame, int]:
    """Return the table of `rank_gene_sets`, and how many sets were tested."""
    # Genes that share a name count once, as they do in a set.
    background = pd.Index(matched.names[adata.var[f"{key}_used"].to_numpy(bool)]).unique()
    fitted = set(background)
    sets = {name: fitted.intersection(genes) for name, genes in matched.sets.items()}
    sets = {name: genes for name, genes in sets.items() if len(genes) >= FEWEST_GENES}
    tops = {
        (atom, direction): [name for name in dict.fromkeys(matched.names[top]) if name in fitted]
        for direction in ("up", "down")
        for atom, top in enumerate(top_genes(adata, key, n_genes, direction))
        if len(top)
    }
    membership = MultiLabelBinarizer(classes=list(background), sparse_output=True).fit_transform
    shared = membership(tops.values()) @ membership(sets.values()).T
    table = pd.DataFrame(
        [(*side, name, len(genes), len(top)) for side, top in tops.items() for name, genes in sets.items()],
        columns=["atom", "direction", "gene_set", "n_set", "n_top"],
    ).astype({"atom": int, "n_set": int, "n_top": int})
    table.insert(3, "n_shared", shared.toarray().ravel())
    table["n_background"] = len(background)
    table["enrichment"] = table["n_shared"] * len(background) / (table["n_set"] * table["n_top"])
    table["p_value"] = _hypergeometric_tail(table, len(background))
    table["q_value"] = stats.false_discovery_control(table["p_value"].to_numpy())

    table = table[table["n_shared"] > 0].sort_values(
        ["atom", "direction", "p_value", "gene_set"], ascending=[True, False, True, True]
    )
    table.insert(2, "rank", table.groupby(["atom", "direction"]).cumcount() + 1)
    table = table[table["rank"] <= (n_sets or len(sets))].reset_index(drop=True)
    table["genes"] = [
        ", ".join(gene for gene in tops[atom, direction] if gene in sets[name])
        for atom, direction, name in zip(table["atom"], table["direction"], table["gene_set"], strict=True)
    ]
    labels = atom_labels(adata, key)
    return labels.with_noise(labels.added_to(table)), len(sets)


def _hypergeometric_tail(table: pd.DataFrame, n_background: int) -> np.ndarray:
    """Compute the probability of sharing at least as many genes by chance.

    SciPy is slow at this, so each distinct case is computed once.
    """
    cases, case_of = np.unique(table[["n_shared", "n_set", "n_top"]].to_numpy(), axis=0, return_inverse=True)
    n_shared, n_set, n_top = cases.T
    return stats.hypergeom.sf(n_shared - 1, n_background, n_set, n_top).clip(0, 1)[case_of.ravel()]
