"""Make a section of a text table of counts: find its genes, its spots' names and their positions."""

from enum import IntEnum, auto
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import InputError, examples, note, warn
from mscapps.text.tables import plain_name
from mscapps.tissue.prepare.features import is_annotation
from mscapps.tissue.read.counts import new_anndata, set_aside
from mscapps.tissue.read.joining import (
    Names,
    name_columns,
    names_spots,
    shares_names,
    within_groups,
)
from mscapps.tissue.read.number_table import NumberTable, axis_columns, read_number_table
from mscapps.tissue.read.placing import keep_placed, place_spots
from mscapps.tissue.read.positions import (
    SpotPositions,
    find_axes,
    is_id_heading,
    is_unheaded,
    numeric_axes,
    positions_in_names,
    tissue_flags,
)
from mscapps.tissue.read.source import Reading, Request
from mscapps.tissue.read.storable import storable_frame

_SYMBOL_COLUMNS = ("gene_name", "gene_symbol", "symbol")
# With fewer spots or genes than this, their values say nothing about a column.
_FEWEST_TO_JUDGE = 20


class _Naming(IntEnum):
    """How a column might name the rows, the likeliest first."""

    SYMBOLS = auto()
    DECLARED = auto()
    OTHER_TEXT = auto()
    BARE_NUMBERS = auto()
    ROW_NUMBERS = auto()
    REPEATING = auto()


def read_count_table(path: Path, request: Request) -> Reading:
    return Reading(section_of(read_number_table(path), request.positions, request.genes_in))


def section_of(table: NumberTable, positions: SpotPositions | None, genes_in: str | None) -> AnnData:
    path = table.path
    labels = table.labels
    row_names = _row_names(table)
    if (genes_in or _find_genes(table, row_names, positions)) == "rows":
        genes = row_names[0]
        matrix = table.matrix.T.tocsr()
        names = [Names(table.columns, "")]
        obs, var = pd.DataFrame(index=range(len(table.columns))), labels
    else:
        genes = Names(table.columns)
        matrix = table.matrix
        names = row_names
        obs, var = labels, pd.DataFrame(index=range(len(table.columns)))
    if (genes.values == "").any() or genes.values.equals(pd.RangeIndex(len(genes.values)).astype(str)):
        warn(f"Genes in {path} have no names, so they cannot be matched with those of other sections.")

    measured = _measurements(table, matrix, genes.values, named=set(obs))
    for index in np.flatnonzero(measured):
        obs = obs.assign(**{genes.values[index]: matrix[:, [index]].toarray().ravel()})
    if measured.any():
        matrix = matrix[:, ~measured]
        var = var[~measured]
        genes = Names(genes.values[~measured], genes.heading)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{path} has gaps where counts belong. Write 0 if nothing was counted.")
    names = _distinct(names, obs, path)
    adata = new_anndata(matrix, names[0].values, genes.values)
    adata.var = _described(var, genes, adata.var_names)
    axes = find_axes(obs)
    adata.obs = _described(obs.drop(columns=axes or []), names[0], adata.obs_names)
    if numeric := list(adata.obs.select_dtypes("number")):
        note(f"Numeric columns of {path} that are no genes went to obs: {examples(numeric)}")
    adata = set_aside(adata, path)

    in_tissue = tissue_flags(obs, path)
    if positions is not None:
        adata = place_spots(adata, positions, names)
        return keep_placed(adata, str(path), tissue_flags(adata.obs, path))[0]
    adata.obsm["spatial"] = numeric_axes(obs, axes, path) if axes else positions_in_names(adata.obs_names)
    if not axes and np.isnan(adata.obsm["spatial"]).all():
        raise _no_coordinates(table, row_names[0].values)
    return keep_placed(adata, str(path), in_tissue)[0]


def _described(frame: pd.DataFrame, names: Names, index: pd.Index) -> pd.DataFrame:
    """Return the columns that describe rows, less the one that names them and any bare row numbers."""
    kept = [column for column in frame if column != names.heading and not is_unheaded(column)]
    return storable_frame(frame[kept].set_axis(index))


def _row_names(table: NumberTable) -> list[Names]:
    """Return the columns that could name the rows, the likeliest first; at worst, the rows' numbers."""
    ranked = {}
    for names in name_columns(table.labels):
        if (naming := _naming(names, table.labels)) is not None:
            ranked[naming, list(table.labels).index(names.heading)] = names
    found = [ranked[rank] for rank in sorted(ranked)]
    return found or [Names(pd.RangeIndex(len(table.labels)).astype(str), "")]


def _naming(names: Names, labels: pd.DataFrame) -> _Naming | None:
    heading, values = names.heading, names.values
    if plain_name(heading) in _SYMBOL_COLUMNS:
        return _Naming.SYMBOLS
    repeating = values.nunique() <= len(values) / 2
    if not (is_id_heading(heading) or is_unheaded(heading)):
        # Other headings may be those of annotation, which repeats, and of measurements.
        distinct = values.is_unique if is_annotation(heading) else not repeating
        return _Naming.OTHER_TEXT if names.are_declared and distinct else None
    if repeating and not any(grouped.is_unique for grouped in within_groups(values, labels)):
        return None if plain_name(heading) in ("label", "name") else _Naming.REPEATING
    if names.are_declared:
        return _Naming.DECLARED
    return _Naming.ROW_NUMBERS if names.are_row_numbers else _Naming.BARE_NUMBERS


def _distinct(candidates: list[Names], obs: pd.DataFrame, path: Path) -> list[Names]:
    """Return the candidates that name each spot once, if need be together with its section or field."""
    found: list[Names] = []
    for names in candidates:
        grouped = (Names(values, names.heading) for values in within_groups(names.values, obs))
        distinct = [one for one in (names, *grouped) if one.values.is_unique]
        if not distinct and not found:
            repeated = names.values[names.values.duplicated()].unique()
            raise InputError(
                f"{path} has more than one spot named {examples(repeated)}. Keep one of each, or add a "
                "column called library_id with each spot's section."
            )
        found += distinct
    return found


def _measurements(table: NumberTable, matrix: Any, genes: pd.Index, named: set[str]) -> NDArray[np.bool_]:
    """Mark what stands among the genes and is none, by its name or else, with a warning, by its values."""
    by_name = genes.isin(axis_columns([*genes, *named])) | np.array([is_annotation(gene) for gene in genes])
    if by_name.all():
        raise InputError(f"{table.path} has no genes, only {examples(genes)}. Give a table of counts.")
    if min(matrix.shape) < _FEWEST_TO_JUDGE:
        return by_name
    n_spots, n_genes = matrix.shape
    uncounted = (matrix.data < 0) | (matrix.data != np.round(matrix.data))
    n_uncounted = np.where(by_name, 0, np.bincount(matrix.indices[uncounted], minlength=n_genes))
    # Fractional counts are spread over many genes, and leave most of each gene's values zero or whole.
    odd = n_uncounted > n_spots / 2
    if n_uncounted[~odd].any() or odd.sum() > n_genes / 4:
        odd[:] = False
    # Serial numbers rise by one from row to row.
    nearly_full = np.flatnonzero(np.bincount(matrix.indices, minlength=n_genes) >= n_spots - 1)
    steps = np.diff(matrix[:_FEWEST_TO_JUDGE][:, nearly_full].toarray(), axis=0)
    odd[nearly_full[(steps == 1).all(axis=0)]] = True
    if (odd := odd & ~by_name).any():
        warn(
            f"{examples(genes[odd])} in {table.path} went to obs, as their values are measurements or "
            "serial numbers and not counts like the others. If they are genes, round them or store the "
            "table as h5ad."
        )
    return by_name | odd


def _share_placed(names: pd.Index) -> float:
    return float(np.isfinite(positions_in_names(names)[:, 0]).mean())


def _no_coordinates(table: NumberTable, rows: pd.Index) -> InputError:
    return InputError(
        f"{table.path} holds no coordinates: neither its rows ({examples(rows)}) nor its columns "
        f"({examples(table.columns)}) name spots like '17.9x4.97'. Pass the file of positions as "
        "`coordinates`, and check `genes_in` if you set it."
    )


def _find_genes(table: NumberTable, row_names: list[Names], positions: SpotPositions | None) -> str:
    """Return "rows" or "columns", from the first kind of evidence that fits one side only."""
    path = table.path
    rows = row_names[0].values
    columns = table.columns
    # Each pair says whether the spots could be in the rows, and whether in the columns.
    evidence = [
        [_share_placed(names) > 0.5 for names in (rows, columns)],
        [find_axes(names) is not None for names in (table.labels, rows)],
    ]
    if positions is None and not np.any(evidence):
        raise _no_coordinates(table, rows)
    if positions is not None and names_spots(positions):
        in_rows = [names for names in row_names if shares_names(names.values, positions)]
        in_columns = shares_names(columns, positions)
        # A table of genes has row numbers too.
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
        f"{len(columns)} columns ({examples(columns)}){against}. Pass genes_in='rows' or genes_in='columns'."
    )
