"""Read a text table, whichever program saved it, and write tables that are safe to open in a spreadsheet."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow

from mscapps.messages import InputError, counted, examples
from mscapps.storage.atomic import atomic_path
from mscapps.text.delimiters import N_CELLS_INSPECTED, Row, commonest_width, delimiter_by_numbers, split_rows
from mscapps.text.files import empty_file_error, text_lines
from mscapps.text.numbers import NumberReader, is_number

# These are the names of rows and columns that hold sums and not data.
TOTALS = ("total", "totals", "grand total")
_N_HEAD_ROWS = 40
_PLACEHOLDER_HEADING = re.compile(r"|index|level_0|unnamed_\d+|column_\d+|v1|row_?names?")
_MIN_ROWS_FOR_ARROW = 50_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def plain_name(column: object) -> str:
    """Return a heading in lower case, with one underscore between its words."""
    return re.sub(r"[-\s_.:]+", "_", str(column).lower()).strip("_")


def squeezed_name(column: object) -> str:
    """Return the letters and digits of a heading, in lower case."""
    return "".join(filter(str.isalnum, str(column).lower()))


def name_finder(names: Iterable[object], tidied: Callable[[object], str]) -> Callable[[str], list[int]]:
    """Return a function that lists where a name stands among `names`.

    Tidied names are compared only if none is spelled exactly so, since tidying can make two names alike.
    """
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        exact.setdefault(str(name), []).append(index)
        loose.setdefault(tidied(name), []).append(index)
    return lambda name: exact.get(name) or loose.get(tidied(name), [])


def is_placeholder_heading(heading: object) -> bool:
    """Tell whether a heading is empty, or is one that pandas or R gives to a column without a name."""
    return heading is not None and (
        heading == "X" or bool(_PLACEHOLDER_HEADING.fullmatch(plain_name(heading)))
    )


def distinct_headings(header: list[str]) -> list[str]:
    """Return unique headings. One that is empty or repeated gets the number of its column."""
    names: dict[str, None] = {}
    for number, name in enumerate(header, 1):
        if not name or name in names:
            name = f"column_{number}_{name}" if name else f"column_{number}"
        names[name] = None
    return list(names)


def header_only_error(path: Path, contents: str) -> InputError:
    """Return the error for a table with no rows. `contents` says what it should hold, such as "counts"."""
    return InputError(f"{path} has a header and no {contents}. It may be truncated: export it again.")


def _header_score(row: Row) -> tuple[int, bool]:
    """Score a row as the header by its number of distinct names, since titles and rows of units have few.

    An empty first cell counts as a name, because it stands above the row names. On a tie, a comment loses.
    """
    names = {cell for cell in row.cells if cell.strip() not in ("", "-")}
    if not row.cells[0].strip():
        names.add("")
    return len(names), not _is_comment(row)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#")


class TextTable:
    """A text table that is read row by row, leaving out its title, comments, empty rows and empty margins.

    `head` holds the first rows, starting with the header if there is one. `rows` yields all of them, once.
    Each row has `width` cells.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = text_lines(path)
        start = list(islice(lines, 5 * _N_HEAD_ROWS))
        # Lines further down are less likely to be a title.
        sample = start[-_N_HEAD_ROWS:] if len(start) > 2 * _N_HEAD_ROWS else start
        self.delimiter = delimiter_by_numbers(sample)
        self._rest = split_rows(chain(start, lines), self.delimiter, path)
        head = self._first_rows()
        body = [row for row in head if not _is_comment(row)] or head
        self._full_width = commonest_width([row for row in body if len(row.cells) > 1])[0]
        if self._full_width < 2:
            raise InputError(
                f"{path} is not a table: its rows have one column. Separate the columns with commas, "
                "tabs or semicolons."
            )
        head = self._without_title(head)
        self._align_header(head[0].cells, head[1:])
        filled = [i for row in head for i, cell in enumerate(row.cells[: self._full_width]) if cell.strip()]
        self._columns = slice(min(filled), max(filled) + 1)
        self.width = max(filled) + 1 - min(filled)
        self.head = list(self._without_margins(head))

    def rows(self) -> Iterator[Row]:
        """Yield every row, including the header."""
        return chain(self.head, self._without_margins(self._rest))

    def all_rows(self) -> list[Row]:
        """Return every row, including the header, and refuse a table that has only one."""
        rows = list(self.rows())
        if len(rows) < 2:
            raise InputError(f"{self.path} has only the row {examples(rows[0].cells)}. Export it again.")
        return rows

    def number_reader(self, *, whole_numbers: bool = False) -> NumberReader:
        """Return a new parser for this table's numbers."""
        return NumberReader(self.path, self.delimiter, whole_numbers=whole_numbers)

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> pd.DataFrame:
        """Parse some columns of some rows as floats, with NaN for missing values."""
        reader = self.number_reader()
        values = np.empty((len(rows), len(columns)))
        for index, (line, cells) in enumerate(rows):
            # NumPy parses "nan" but not "n/a", so a single "n/a" would have its row parsed cell by cell.
            chosen = ["nan" if cells[column] == "n/a" else cells[column] for column in columns]
            values[index] = reader.read(chosen, [line] * len(columns))
        reader.check_unambiguous()
        return pd.DataFrame(values)

    def _first_rows(self) -> list[Row]:
        """Read the first rows, without leading comments or Excel's "sep=" line."""
        head = []
        for row in self._rest:
            head.append(row)
            if not _is_comment(row):
                break
        # Of the leading comments, only the last can be the header.
        head = head[-2:] + list(islice(self._rest, _N_HEAD_ROWS))
        head = [row for row in head if not row.cells[0].lower().startswith("sep=")]
        if not head:
            raise empty_file_error(self.path)
        return head

    def _align_header(self, header: list[str], body: list[Row]) -> None:
        """Change the header in place, so that it has one cell for each column and no leading "#"."""
        # If the delimiter is a space, the "#" is a cell of its own.
        if header[0] == "#" and len(header) > self._full_width:
            del header[0]
        header[0] = header[0].removeprefix("#")
        if len(header) != self._full_width - 1:
            return
        if header[-1].strip() and not any(row.cells[-1].strip() for row in body):
            # The other rows end in an extra delimiter.
            header.append("")
        else:
            # R leaves out the cell above the row names.
            header.insert(0, "")

    def _without_title(self, head: list[Row]) -> list[Row]:
        """Return the rows from the header on, or from the first row of data if there is no header."""
        n_filled = [sum(bool(cell.strip()) for cell in row.cells) for row in head]
        # Take the upper quartile, since titles and rows with missing values have fewer filled cells.
        usual = sorted(n_filled)[len(head) * 3 // 4]
        wide = [i for i, count in enumerate(n_filled) if count >= max(2, usual - 1)]
        numeric = [i for i in wide if any(map(is_number, head[i].cells[-N_CELLS_INSPECTED:]))]
        if not numeric:
            return head[wide[0] :] if wide else head
        start = numeric[0]
        # The header is a wide row above the first numbers. If the first row of numbers starts with an empty
        # cell, it may itself be a header.
        above = [i for i in wide if i < start]
        if above and (head[start].cells[0].strip() or not head[above[-1]].cells[0].strip()):
            header = max(above, key=lambda i: _header_score(head[i]))
            return [head[header], *filter(self._is_data, head[header + 1 : start]), *head[start:]]
        # Rows of data with missing values are narrow too, but they are not a title.
        while start and sum(is_number(c) or c.lower() in ("na", "nan") for c in head[start - 1].cells) > 1:
            start -= 1
        if start and n_filled[start - 1] > max(2, usual / 2):
            start -= 1
        return head[start:]

    def _is_data(self, row: Row) -> bool:
        """Tell whether a row below the header is data with missing values, and not a subtitle or units."""
        has_name = row.cells[0].strip()[:1] not in ("", "-", "(", "[", "#")
        is_whole = len(row.cells) == self._full_width and not _is_comment(row)
        return has_name or (is_whole and any(map(is_number, row.cells)))

    def _without_margins(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield rows without the empty columns on either side, and refuse a row of the wrong width."""
        start, stop = self._columns.start, self._columns.stop
        for line, cells in rows:
            if len(cells) < stop and cells[0].startswith("#"):
                continue
            if len(cells) < stop or any(cell.strip() for cell in cells[:start] + cells[stop:]):
                raise InputError(
                    f"Line {line} of {self.path}, starting {cells[0][:40]!r}, has "
                    f"{counted(len(cells), 'cell')} where the table has {stop}. The file is truncated or "
                    "that line is not data: export it again or remove the line."
                )
            yield Row(line, cells[start:stop])


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write a CSV file, or a TSV file if the name says so. The file is written completely or not at all.

    Text that starts with =, +, - or @ gets a leading quote, so that a spreadsheet does not run it as a
    formula. A long table may be given as parts with the same columns, so that only one is in memory at a
    time.
    """
    parts = [table] if isinstance(table, pd.DataFrame) else table
    separator = "\t" if os.fspath(path).lower().endswith((".tsv", ".tsv.gz")) else ","
    with atomic_path(path) as scratch:
        for number, part in enumerate(parts):
            is_first = number == 0
            mode = "w" if is_first else "a"
            _formatted(part).to_csv(scratch, sep=separator, index=False, header=is_first, mode=mode)


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    text = table.copy()
    for column in table.select_dtypes(exclude="number"):
        text[column] = table[column].astype(object).map(_escape_formula)
    if len(table) > _MIN_ROWS_FOR_ARROW:
        # pyarrow gives the same digits as pandas, several times as fast.
        for column in table.select_dtypes("floating"):
            digits = pyarrow.array(table[column], from_pandas=True).cast(pyarrow.string())
            text[column] = digits.to_numpy(zero_copy_only=False)
    return text.rename(columns=_escape_formula)


def _escape_formula(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
