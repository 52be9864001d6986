"""Read a text table of counts, one row at a time, so that it is never held dense."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from tqdm import tqdm

from mscapps.messages import InputError, examples, warn
from mscapps.text.tables import TOTALS, NumberReader, Row, TextTable, is_missing, is_number, plain_name
from mscapps.tissue.prepare.features import is_annotation
from mscapps.tissue.read.positions import (
    AXES,
    distinct_headings,
    find_axes,
    is_id_heading,
    is_unheaded,
    positions_in_names,
    typed_columns,
)

_MOST_STRAYS = 10


@dataclass(frozen=True)
class NumberTable:
    """The counts with the names of their `columns`, and as `labels` the columns that describe the rows."""

    path: Path
    matrix: sparse.csr_matrix
    columns: pd.Index
    labels: pd.DataFrame


def axis_columns(headings: Iterable[str]) -> list[str]:
    """Return every pair of coordinates, with z if there is a pair: alone, y and z are genes of the fly."""
    headings = list(headings)
    found = [column for pair in AXES for column in find_axes(headings, [pair]) or []]
    return found + [column for column in headings if found and plain_name(column) == "z"]


def _label_columns(table: TextTable, header: list[str]) -> list[int]:
    """Return the columns that describe rows and hold no counts."""
    body = table.head[1:]
    axes = set(axis_columns(header))

    def is_text(index: int) -> bool:
        cells = [row.cells[index] for row in body]
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def is_label(index: int, heading: str) -> bool:
        # A first column of numbers holds counts, unless its heading says that it names or numbers the rows.
        if index == 0 and (is_unheaded(heading) or is_id_heading(heading)):
            return True
        return heading in axes or is_annotation(heading) or is_text(index)

    labelled = [index for index, heading in enumerate(header) if is_label(index, heading)]
    # Genes stand together, so a few columns that annotation parts from them are annotation too.
    runs = [range(start + 1, stop) for start, stop in pairwise([-1, *labelled, len(header)])]
    genes = max(runs, key=len)
    strays = [
        index for run in runs if run is not genes for index in run if header[index].lower() not in TOTALS
    ]
    if not 0 < len(strays) <= min(_MOST_STRAYS, len(genes) / 4):
        return labelled
    warn(
        f"In {table.path}, the columns {examples([header[index] for index in strays])} stand among the "
        "annotation and were taken for such. If they hold counts, move them next to the other counts."
    )
    return sorted(labelled + strays)


def read_number_table(path: Path) -> NumberTable:
    table = TextTable(path)
    if len(table.head) < 2:
        raise InputError(f"{path} has a header and no counts. It may be truncated: export it again.")
    header = [cell.strip() for cell in table.head[0].cells]
    labelled = _label_columns(table, header)
    columns = pd.Index(header).delete(labelled)
    if columns.empty:
        raise InputError(f"{path} has no column of counts. Give a table of counts, spots by genes.")
    starts_with_spot = np.isfinite(positions_in_names(pd.Index(header[:1]))).all()
    if all(map(is_number, columns)) and (not columns.is_unique or starts_with_spot):
        raise InputError(
            f"{path} starts with numbers ({examples(columns)}) where the column names belong. "
            "Add a first row of gene or spot names."
        )

    matrix, labels, has_totals = _read_rows(table, labelled, columns)
    headings = distinct_headings(header)
    described = typed_columns(
        NumberReader(table, whole_numbers=False), [headings[i] for i in labelled], labels
    )
    totals = columns.str.lower().isin(TOTALS)
    if has_totals or totals.any():
        warn(f"The totals in {path} were left out.")
        matrix, columns = matrix[:, ~totals], columns[~totals]
    return NumberTable(path, matrix, columns, described)


def _read_rows(
    table: TextTable, labelled: list[int], columns: pd.Index
) -> tuple[sparse.csr_matrix, list[Row], bool]:
    """Return the counts, each row's cells in the `labelled` columns, and whether totals were skipped."""
    path = table.path
    numbers = NumberReader(table, whole_numbers=True)
    labels: list[Row] = []
    indices, values = [], []
    has_totals = False
    progress = tqdm(islice(table.rows(), 1, None), f"Reading {path.name}", unit=" rows", delay=3, leave=False)
    for line, cells in progress:
        if cells == table.head[0].cells:
            continue
        own = [cells.pop(index).strip() for index in reversed(labelled)][::-1]
        if any(cell.lower() in TOTALS for cell in own[:2]):
            has_totals = True
            continue
        row = numbers.read(cells, [line] * len(cells))
        if not np.isfinite(row).all() and not (own and _may_have_gaps(own[0])):
            gap = int(np.argmin(np.isfinite(row)))
            raise InputError(
                f"Line {line} of {path} has {cells[gap]!r} in the column {columns[gap]!r}, where a count "
                "belongs. Write 0 if nothing was counted, or remove that row or column."
            )
        labels.append(Row(line, own))
        indices.append(np.flatnonzero(row).astype(np.int32))
        values.append(row[indices[-1]])
    numbers.finish()
    if not labels:
        raise InputError(f"{path} has a header and no counts. It may be truncated: export it again.")
    starts = np.cumsum([0, *map(len, indices)])
    entries = (np.concatenate(values), np.concatenate(indices), starts)
    return sparse.csr_matrix(entries, shape=(len(labels), len(columns))), labels, has_totals


def _may_have_gaps(row_name: str) -> bool:
    """With genes in rows, the coordinates and the annotation are rows too."""
    return is_annotation(row_name) or row_name.lower() in ("x", "y")
