"""Read a small file that holds only numbers, in one column or several, with or without a header."""

import re
from pathlib import Path

import pandas as pd

from mscapps.text.files import text_lines
from mscapps.text.numbers import are_numbers, parse_number
from mscapps.text.tables import TextTable

# The comma in -0,7 or 1,04 must mark decimals, whereas 1,4 could be two cells.
_CERTAIN_DECIMAL_COMMA = re.compile(r"-0,\d+|-?\d+,0\d+")


def read_numeric_table(path: Path, n_rows: int | None = None) -> pd.DataFrame:
    """Read a table of floats, with NaN for missing values. Columns without headings are numbered from 1.

    `n_rows` is the expected number of rows, if it is known. It helps to recognise a header of numbers.
    """
    if (column := _read_single_column(path, n_rows)) is not None:
        return column
    table = TextTable(path)
    rows = table.all_rows()
    first = [cell.strip() for cell in rows[0].cells]
    if not _is_header(first, len(rows), n_rows):
        return table.numbers(rows, range(table.width)).rename(columns=lambda i: str(i + 1))
    # A first column without a heading holds row numbers.
    start = 0 if first[0] else 1
    return table.numbers(rows[1:], range(start, table.width)).set_axis(first[start:], axis=1)


def _read_single_column(path: Path, n_rows: int | None) -> pd.DataFrame | None:
    """Read a file with one number on each line, below any title and heading. Return None for other files.

    `TextTable` cannot do this, since it needs a delimiter.
    """
    lines = [line.strip().strip('"').replace("−", "-") for line in text_lines(path) if line.strip()]
    has_decimal_comma = any(map(_CERTAIN_DECIMAL_COMMA.fullmatch, lines))
    values = [parse_number(line, decimal_comma=has_decimal_comma) for line in lines]
    start = max((index + 1 for index, value in enumerate(values) if value is None), default=0)
    if start >= len(lines) / 2:
        return None
    if start == 0 and _is_header(lines[:1], len(lines), n_rows):
        start = 1
    return pd.DataFrame({lines[start - 1] if start else "1": values[start:]})


def _is_header(cells: list[str], n_lines: int, n_rows: int | None) -> bool:
    """Tell whether a first row holds words, or the 0, 1, 2, ... that pandas writes above an array."""
    if not are_numbers(cells):
        return True
    filled = [cell for cell in cells if cell]
    may_be_extra_row = len(filled) > 2 if n_rows is None else n_lines == n_rows + 1
    return may_be_extra_row and filled == list(map(str, range(len(filled))))
