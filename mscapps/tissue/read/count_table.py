"""Turn a text table of counts into AnnData, by finding its genes, its spot names and its positions."""

from enum import IntEnum, auto
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import Advice, InputError, examples, note, warn
from mscapps.text.tables import is_placeholder_heading, plain_name
from mscapps.tissue.prepare.features import is_annotation
from mscapps.tissue.read.counts import new_anndata, separate_non_genes
from mscapps.tissue.read.joining import Names, has_spot_names, name_columns, qualified_names, shares_names
from mscapps.tissue.read.number_table import NumberTable, axis_columns, read_number_table
from mscapps.tissue.read.placing import drop_unplaced_spots, place_spots
from mscapps.tissue.read.positions import (
    SpotPositions,
    find_axes,
    is_id_heading,
    numeric_axes,
    positions_in_names,
    tissue_flags,
)
from mscapps.tissue.read.source import ReadOptions, ReadResult
from mscapps.tissue.read.storable import storable_frame

_SYMBOL_COLUMNS = ("gene_name", "gene_symbol", "symbol")
# A table with fewer spots or genes than this is too small to tell from its values which columns are genes.
_MIN_SIZE_TO_JUDGE = 20


class _NameKind(IntEnum):
    """The kinds of column that could name the rows, from the most likely to the least."""

    SYMBOLS = auto()
    IDENTIFIERS = auto()
    OTHER_TEXT = auto()
    BARE_NUMBERS = auto()
    ROW_NUMBERS = auto()
    REPEATING = auto()


def read_count_table(path: Path, options: ReadOptions) -> ReadResult:
    """Read a table of counts that belongs to no particular platform."""
    return ReadResult(table_to_anndata(read_number_table(path), options.positions, options.genes_in))


def table_to_anndata(table: NumberTable, positions: SpotPositions | None, genes_in: str | None) -> AnnData:
    """Return the spots of a table that are in the tissue, with their coordinates and annotation.

    Without `positions`, the coordinates come from the table's own columns or from the spots' names. Without
    `genes_in`, the orientation is inferred.
    """
    path = table.path
    row_names = _row_names(table)
    if (genes_in or _gene_axis(table, row_names, positions)) == "rows":
        genes = row_names[0]
        matrix = table.matrix.T.tocsr()
        names = [Names(table.columns, "")]
        obs, var = pd.DataFrame(index=range(len(table.columns))), table.labels
    else:
        genes = Names(table.columns)
        matrix = table.matrix
        names = row_names
        obs, var = table.labels, pd.DataFrame(index=range(len(table.columns)))
    if (genes.values == "").any() or genes.values.equals(pd.RangeIndex(len(genes.values)).astype(str)):
        warn(f"Genes in {path} have no names, so they cannot be matched with those of other sections.")

    is_non_gene = _non_gene_columns(table, matrix, genes.values, labels=set(obs))
    for index in np.flatnonzero(is_non_gene):
        obs = obs.assign(**{genes.values[index]: matrix[:, [index]].toarray().ravel()})
    if is_non_gene.any():
        matrix = matrix[:, ~is_non_gene]
        var = var[~is_non_gene]
        genes = Names(genes.values[~is_non_gene], genes.heading)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{path} has missing values where counts belong. Write 0 if nothing was counted.")
    names = _unique_spot_names(names, obs, path)
    adata = new_anndata(matrix, names[0].values, genes.values)
    adata.var = _annotation(var, genes, adata.var_names)
    axes = find_axes(obs)
    adata.obs = _annotation(obs.drop(columns=axes or []), names[0], adata.obs_names)
    if numeric := list(adata.obs.select_dtypes("number")):
        note(f"Numeric columns of {path} that are not genes went to obs: {examples(numeric)}")
    adata = separate_non_genes(adata, path, genes.values)

    in_tissue = tissue_flags(obs, path)
    if positions is not None:
        adata = place_spots(adata, positions, names)
        return drop_unplaced_spots(adata, str(path), tissue_flags(adata.obs, path))[0]
    adata.obsm["spatial"] = numeric_axes(obs, axes, path) if axes else positions_in_names(adata.obs_names)
    if not axes and np.isnan(adata.obsm["spatial"]).all():
        raise _no_coordinates_error(table, row_names[0].values)
    return drop_unplaced_spots(adata, str(path), in_tissue)[0]


def _annotation(frame: pd.DataFrame, names: Names, index: pd.Index) -> pd.DataFrame:
    """Return the columns that describe the rows, except the names themselves and any row numbers."""
    kept = [column for column in frame if column != names.heading and not is_placeholder_heading(column)]
    return storable_frame(frame[kept].set_axis(index))


def _row_names(table: NumberTable) -> list[Names]:
    """Return the columns that could name the rows, the most likely first, or else the row numbers."""
    ranked = {}
    for names in name_columns(table.labels):
        if (naming := _name_kind(names, table.labels)) is not None:
            ranked[naming, list(table.labels).index(names.heading)] = names
    found = [ranked[rank] for rank in sorted(ranked)]
    return found or [Names(pd.RangeIndex(len(table.labels)).astype(str), "")]


def _name_kind(names: Names, labels: pd.DataFrame) -> _NameKind | None:
    """Classify a column as a source of row names, or return None if it cannot be one."""
    heading, values = names.heading, names.values
    if plain_name(heading) in _SYMBOL_COLUMNS:
        return _NameKind.SYMBOLS
    repeating = values.nunique() <= len(values) / 2
    if not (is_id_heading(heading) or is_placeholder_heading(heading)):
        # A column under any other heading may be a measurement, or annotation whose values repeat.
        distinct = values.is_unique if is_annotation(heading) else not repeating
        return _NameKind.OTHER_TEXT if names.are_surely_names and distinct else None
    if repeating and not any(grouped.is_unique for grouped in qualified_names(values, labels)):
        return None if plain_name(heading) in ("label", "name") else _NameKind.REPEATING
    if names.are_surely_names:
        return _NameKind.IDENTIFIERS
    return _NameKind.ROW_NUMBERS if names.are_row_numbers else _NameKind.BARE_NUMBERS


def _unique_spot_names(candidates: list[Names], obs: pd.DataFrame, path: Path) -> list[Names]:
    """Return the candidates that are unique, either alone or with the section or field of view appended."""
    found: list[Names] = []
    for names in candidates:
        grouped = (Names(values, names.heading) for values in qualified_names(names.values, obs))
        distinct = [one for one in (names, *grouped) if one.values.is_unique]
        if not distinct and not found:
            repeated = names.values[names.values.duplicated()].unique()
            raise InputError(
                f"{path} has more than one spot named {examples(repeated)}. Keep one of each, or add a "
                "column called library_id with each spot's section."
            )
        found += distinct
    return found


def _non_gene_columns(
    table: NumberTable, matrix: Any, genes: pd.Index, labels: set[str]
) -> NDArray[np.bool_]:
    """Mark the columns that are not genes, by their names or, with a warning, by their values."""
    by_name = genes.isin(axis_columns([*genes, *labels])) | np.array([is_annotation(gene) for gene in genes])
    if by_name.all():
        raise InputError(f"{table.path} has no genes, only {examples(genes)}. Give a table of counts.")
    if min(matrix.shape) < _MIN_SIZE_TO_JUDGE:
        return by_name
    n_spots, n_genes = matrix.shape
    is_not_count = (matrix.data < 0) | (matrix.data != np.round(matrix.data))
    n_not_counts = np.where(by_name, 0, np.bincount(matrix.indices[is_not_count], minlength=n_genes))
    # A measurement is mostly fractional or negative. If other genes have such values too, or many do, the
    # counts themselves are fractional.
    by_value = n_not_counts > n_spots / 2
    if n_not_counts[~by_value].any() or by_value.sum() > n_genes / 4:
        by_value[:] = False
    # Serial numbers rise by one from row to row.
    nearly_full = np.flatnonzero(np.bincount(matrix.indices, minlength=n_genes) >= n_spots - 1)
    steps = np.diff(matrix[:_MIN_SIZE_TO_JUDGE][:, nearly_full].toarray(), axis=0)
    by_value[nearly_full[(steps == 1).all(axis=0)]] = True
    if (by_value := by_value & ~by_name).any():
        warn(
            f"{examples(genes[by_value])} in {table.path} went to obs, as their values are measurements or "
            "serial numbers and not counts like the others. If they are genes, round them or store the "
            "table as h5ad."
        )
    return by_name | by_value


def _share_with_position(names: pd.Index) -> float:
    return float(np.isfinite(positions_in_names(names)[:, 0]).mean())


def _no_coordinates_error(table: NumberTable, rows: pd.Index) -> InputError:
    return InputError(
        f"{table.path} holds no coordinates: neither its rows ({examples(rows)}) nor its columns "
        f"({examples(table.columns)}) name spots like '17.9x4.97'.",
        Advice("pass the file of positions as `coordinates`", "check `genes_in` if you set it"),
    )


def _gene_axis(table: NumberTable, row_names: list[Names], positions: SpotPositions | None) -> str:
    """Return whether the genes are in "rows" or "columns", from the first clue that fits only one of them."""
    path = table.path
    rows = row_names[0].values
    columns = table.columns
    # Each pair says whether the spots could be in the rows, and whether in the columns.
    evidence = [
        [_share_with_position(names) > 0.5 for names in (rows, columns)],
        [find_axes(names) is not None for names in (table.labels, rows)],
    ]
    if positions is None and not np.any(evidence):
        raise _no_coordinates_error(table, rows)
    if positions is not None and has_spot_names(positions):
        in_rows = [names for names in row_names if shares_names(names.values, positions)]
        in_columns = shares_names(columns, positions)
        # Matching row numbers are weak evidence, since a table with genes in rows has them too.
        evidence.append([any(not (in_columns and names.are_row_numbers) for names in in_rows), in_columns])
        if not np.any(evidence):
            raise InputError(
                f"Neither the rows ({examples(rows)}) nor the columns ({examples(columns)}) of {path} are "
                f"named in {positions.path}. Check that both files are of the same section and spell "
                "the names alike."
            )
    elif positions is not None:
        evidence.append([len(names) == len(positions.xy) for names in (rows, columns)])
    for spots_in_rows, spots_in_columns in evidence:
        if spots_in_rows != spots_in_columns:
            return "columns" if spots_in_rows else "rows"
    against = f", and {positions.path} has {len(positions.xy)} positions" if positions else ""
    raise InputError(
        f"Cannot tell the orientation of {path}: it has {len(rows)} rows ({examples(rows)}) and "
        f"{len(columns)} columns ({examples(columns)}){against}.",
        Advice("set `genes_in='rows'` or `genes_in='columns'`"),
    )
