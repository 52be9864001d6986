"""Read a text table of counts row by row into a sparse matrix, so that it is never dense in memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from mscapps.messages import InputError, examples, warn, with_progress
from mscapps.text.delimiters import Row
from mscapps.text.numbers import are_words, is_number
from mscapps.text.tables import (
    TOTALS,
    TextTable,
    distinct_headings,
    header_only_error,
    is_placeholder_heading,
    plain_name,
)
from mscapps.tissue.prepare.features import is_annotation
from mscapps.tissue.read.positions import AXES, find_axes, is_id_heading, positions_in_names, typed_columns

_MAX_ISOLATED_COLUMNS = 10


@dataclass(frozen=True)
class NumberTable:
    """A matrix of counts, the names of its `columns`, and the `labels` that describe its rows."""

    path: Path
    matrix: sparse.csr_matrix
    columns: pd.Index
    labels: pd.DataFrame


def axis_columns(headings: Iterable[str]) -> list[str]:
    """Return the headings that name coordinates.

    Only complete pairs count, and z only beside a pair, because y and z are also genes of Drosophila.
    """
    headings = list(headings)
    found = [column for pair in AXES for column in find_axes(headings, [pair]) or []]
    return found + [column for column in headings if found and plain_name(column) == "z"]


def _label_columns(table: TextTable, header: list[str]) -> list[int]:
    """Return the columns that describe rows and hold no counts."""
    axes = set(axis_columns(header))

    def is_label(index: int, heading: str) -> bool:
        # A first column of numbers holds counts, unless its heading says that it names or numbers the rows.
        if index == 0 and (is_placeholder_heading(heading) or is_id_heading(heading)):
            return True
        if heading in axes or is_annotation(heading):
            return True
        return are_words([row.cells[index] for row in table.head[1:]])

    labelled = [index for index, heading in enumerate(header) if is_label(index, heading)]
    # Genes are in adjacent columns, so a few columns that are cut off from them by annotation are annotation
    # too.
    runs = [range(start + 1, stop) for start, stop in pairwise([-1, *labelled, len(header)])]
    genes = max(runs, key=len)
    isolated = [
        index for run in runs if run is not genes for index in run if header[index].lower() not in TOTALS
    ]
    if not 0 < len(isolated) <= min(_MAX_ISOLATED_COLUMNS, len(genes) / 4):
        return labelled
    warn(
        f"In {table.path}, the columns {examples([header[index] for index in isolated])} stand among the "
        "annotation and were read as annotation. If they hold counts, move them next to the other counts."
    )
    return sorted(labelled + isolated)


def read_number_table(path: Path) -> NumberTable:
    """Read a table of counts in either orientation, leaving out any row or column of totals."""
    table = TextTable(path)
    if len(table.head) < 2:
        raise header_only_error(path, "counts")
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
    described = typed_columns(table.number_reader(), [headings[i] for i in labelled], labels)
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
    numbers = table.number_reader(whole_numbers=True)
    labels: list[Row] = []
    indices, values = [], []
    has_totals = False
    for line, cells in with_progress(islice(table.rows(), 1, None), f"Reading {path.name}", "rows"):
        if cells == table.head[0].cells:
            continue
        row_labels = [cells.pop(index).strip() for index in reversed(labelled)][::-1]
        if any(cell.lower() in TOTALS for cell in row_labels[:2]):
            has_totals = True
            continue
        row = numbers.read(cells, [line] * len(cells))
        if not np.isfinite(row).all() and not (row_labels and _may_have_gaps(row_labels[0])):
            gap = int(np.argmin(np.isfinite(row)))
            raise InputError(
                f"Line {line} of {path} has {cells[gap]!r} in the column {columns[gap]!r}, where a count "
                "belongs. Write 0 if nothing was counted, or remove that row or column."
            )
        labels.append(Row(line, row_labels))
        indices.append(np.flatnonzero(row).astype(np.int32))
        values.append(row[indices[-1]])
    numbers.check_unambiguous()
    if not labels:
        raise header_only_error(path, "counts")
    starts = np.cumsum([0, *map(len, indices)])
    entries = (np.concatenate(values), np.concatenate(indices), starts)
    return sparse.csr_matrix(entries, shape=(len(labels), len(columns))), labels, has_totals


def _may_have_gaps(row_name: str) -> bool:
    """Tell whether a row may have missing values, as coordinates and annotation may if genes are rows."""
    return is_annotation(row_name) or row_name.lower() in ("x", "y")
