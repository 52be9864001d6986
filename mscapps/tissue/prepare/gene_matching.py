"""Match the genes of two objects, whether each names them by id or by symbol."""

import re
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mscapps.messages import counted, note
from mscapps.text.tables import plain_name
from mscapps.tissue.prepare.expression import numbered

_ID_COLUMNS = ("gene_ids", "gene_id", "geneid", "ensembl_id", "ensembl", "ensembl_gene_id", "feature_id")
_SYMBOL_COLUMNS = ("symbol", "gene_symbol", "gene_symbols", "gene_name", "gene_names", "feature_name")
# An Ensembl id keeps its number from one release to the next, but not its version.
ENSEMBL_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+$")


def symbol_column(var: pd.DataFrame) -> str | None:
    """Return the column of ``var`` that holds gene symbols, if there is one."""
    for column in var:
        if plain_name(column) in _SYMBOL_COLUMNS:
            symbols = var[column].dropna().astype(str)
            # Some files fill such a column with ids, or with numbers.
            if (~symbols.str.fullmatch(r"ENS[A-Z]*[\d.]+|[\d.]*|nan")).sum() > len(var) / 10:
                return column
    return None


def _spellings(var: pd.DataFrame) -> list[pd.Index]:
    """Return the ids, the names and the symbols, with "" where a gene has none."""
    ids, symbols = (
        [var[column].astype(object).fillna("") for column in var if plain_name(column) in headings]
        for headings in (_ID_COLUMNS, _SYMBOL_COLUMNS)
    )
    return [
        pd.Index(names).astype(str).str.replace(ENSEMBL_VERSION.pattern, r"\1", regex=True)
        for names in (*ids, var.index, *symbols)
    ]


def same_genes(var: pd.DataFrame, reference: pd.DataFrame) -> NDArray[np.intp]:
    """Return each gene's row in the reference, or -1. Ids are tried first, since symbols get reused."""
    rows = np.full(len(var), -1, dtype=np.intp)
    for ours, theirs in product(_spellings(var), _spellings(reference)):
        left = np.flatnonzero((rows < 0) & (ours != ""))
        free = np.setdiff1d(np.arange(len(reference)), rows)
        if len(left) and len(free):
            found = numbered(theirs[free]).get_indexer(numbered(ours[left]))
            rows[left[found >= 0]] = free[found[found >= 0]]
    matched = rows >= 0
    if n_renamed := int(np.sum(var.index[matched] != reference.index[rows[matched]])):
        note(f"Matched {counted(n_renamed, 'gene')} by id or symbol, since the reference uses other names.")
    return rows
