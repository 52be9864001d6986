"""Read a text table, whichever program saved it, and write one that is safe to open."""

import csv
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from numpy.typing import NDArray

from mscapps.messages import InputError
from mscapps.storage.atomic import atomic_path
from mscapps.text.files import text_lines

# A comma may also be a decimal mark, and a space part of a name, so they are tried late.
_DELIMITERS = "\t;,| "
_HEAD_ROWS = 40
# So many cells of a long row show whether it has numbers.
_CELLS_TRIED = 50
TOTALS = ("total", "totals", "grand total")
_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "-"})
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\s]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)['’\s](?=\d{3}(?!\d))")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MANY_ROWS = 50_000
_FORMULA_STARTS = ("=", "+", "-", "@")


class Row(NamedTuple):
    line: int
    cells: list[str]


def plain_name(column: object) -> str:
    """Return a heading in lower case, with one underscore between its words."""
    return re.sub(r"[-\s_.:]+", "_", str(column).lower()).strip("_")


def squeezed_name(column: object) -> str:
    """Return the letters and digits of a heading, in lower case."""
    return "".join(filter(str.isalnum, str(column).lower()))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def text_column(cells: Sequence[str]) -> NDArray[np.object_]:
    return np.array([cell or None for cell in cells], dtype=object)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cell.strip() for cell in cells):
            yield Row(reader.line_num, cells)


def _usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """Return the commonest number of cells, the larger on a tie, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return width, widths[width]


def _find_delimiter(lines: list[str]) -> str:
    scores = {}
    for delimiter in _DELIMITERS:
        try:
            rows = list(_split(lines, delimiter))
        except csv.Error:  # The wrong delimiter makes one cell of a very long line.
            continue
        numeric = [
            row for row in rows if len(row.cells) > 1 and any(map(is_number, row.cells[:_CELLS_TRIED]))
        ]
        scores[delimiter] = _usual_width(numeric)[1]
    best = max(scores.values(), default=0)
    if not best:
        return max(_DELIMITERS[:-1], key="".join(lines).count)
    return next(delimiter for delimiter, score in scores.items() if score > best / 2)


def _header_score(row: Row) -> tuple[int, bool]:
    """Rank by distinct names, counting an empty corner, of which titles and rows of units have few."""
    names = {cell for cell in row.cells if cell.strip() not in ("", "-")}
    if not row.cells[0].strip():
        names.add("")
    return len(names), not _is_comment(row)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#")


class TextTable:
    """A text table, streamed, without its title, comments, empty rows and empty margins.

    `head` holds the first rows, with the header if there is one; `rows` yields them all, each
    `width` cells long.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = text_lines(path)
        start = list(islice(lines, 5 * _HEAD_ROWS))
        # Lines further down are less likely to be a title.
        self.delimiter = _find_delimiter(start[-_HEAD_ROWS:] if len(start) > 2 * _HEAD_ROWS else start)
        self._rest = self._checked(_split(chain(start, lines), self.delimiter))
        head = self._first_rows()
        body = [row for row in head if not _is_comment(row)] or head
        self._full_width = _usual_width([row for row in body if len(row.cells) > 1])[0]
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
        self.head = list(self._trimmed(head))

    def _first_rows(self) -> list[Row]:
        head = []
        for row in self._rest:
            head.append(row)
            if not _is_comment(row):
                break
        # Of the leading comments, only the last can be the header.
        head = head[-2:] + list(islice(self._rest, _HEAD_ROWS))
        head = [row for row in head if not row.cells[0].lower().startswith("sep=")]
        if not head:
            raise InputError(f"{self.path} is empty. Download or export it again.")
        return head

    def _align_header(self, header: list[str], body: list[Row]) -> None:
        """Give the header, in place, a cell for each column and no comment mark."""
        # Between spaces, the mark is a cell of its own.
        if header[0] == "#" and len(header) > self._full_width:
            del header[0]
        header[0] = header[0].removeprefix("#")
        if len(header) != self._full_width - 1:
            return
        if header[-1].strip() and not any(row.cells[-1].strip() for row in body):
            # The rows end in a spare delimiter.
            header.append("")
        else:
            # R leaves out the cell above the row names.
            header.insert(0, "")

    def _checked(self, rows: Iterator[Row]) -> Iterator[Row]:
        try:
            yield from rows
        except csv.Error as error:
            raise InputError(
                f"{self.path} is not a well-formed table ({error}). Look for an unclosed quote, "
                "or export it again as CSV or TSV."
            ) from None

    def _without_title(self, head: list[Row]) -> list[Row]:
        n_filled = [sum(bool(cell.strip()) for cell in row.cells) for row in head]
        # The upper quartile, since titles and rows with gaps have fewer.
        usual = sorted(n_filled)[len(head) * 3 // 4]
        wide = [i for i, count in enumerate(n_filled) if count >= max(2, usual - 1)]
        numeric = [i for i in wide if any(map(is_number, head[i].cells[-_CELLS_TRIED:]))]
        if not numeric:
            return head[wide[0] :] if wide else head
        start = numeric[0]
        # The header is the wide row above the first numbers; a header of numbers has an empty corner.
        above = [i for i in wide if i < start]
        if above and (head[start].cells[0].strip() or not head[above[-1]].cells[0].strip()):
            header = max(above, key=lambda i: _header_score(head[i]))
            return [head[header], *filter(self._is_data, head[header + 1 : start]), *head[start:]]
        # Rows of data with gaps are not a title.
        while start and sum(is_number(c) or c.lower() in ("na", "nan") for c in head[start - 1].cells) > 1:
            start -= 1
        if start and n_filled[start - 1] > max(2, usual / 2):
            start -= 1
        return head[start:]

    def _is_data(self, row: Row) -> bool:
        """Tell a row with gaps from a subtitle or a row of units."""
        has_name = row.cells[0].strip()[:1] not in ("", "-", "(", "[", "#")
        is_whole = len(row.cells) == self._full_width and not _is_comment(row)
        return has_name or (is_whole and any(map(is_number, row.cells)))

    def _trimmed(self, rows: Iterable[Row]) -> Iterator[Row]:
        start, stop = self._columns.start, self._columns.stop
        for line, cells in rows:
            if len(cells) < stop and cells[0].startswith("#"):
                continue
            if len(cells) < stop or any(cell.strip() for cell in cells[:start] + cells[stop:]):
                raise InputError(
                    f"Line {line} of {self.path}, starting {cells[0][:40]!r}, has {len(cells)} cells where "
                    f"the table has {stop}. The file is truncated or that line is not data: export it "
                    "again or remove the line."
                )
            yield Row(line, cells[start:stop])

    def rows(self) -> Iterator[Row]:
        return chain(self.head, self._trimmed(self._rest))


class NumberReader:
    """Read cells with a decimal point or comma; `finish` refuses a file that left 1,234 in doubt."""

    def __init__(self, table: TextTable, *, whole_numbers: bool) -> None:
        self._path = table.path
        # Semicolons imply a decimal comma. Where whole numbers are usual, 1.234 may well be 1234.
        self._semicolons = table.delimiter == ";"
        self._watch_points = whole_numbers and table.delimiter != ","
        self._decimal_marks: set[str] = set()
        self._doubtful: dict[str, tuple[int, str]] = {}

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.float64]:
        """Return the cells as numbers, NaN where missing; `lines` holds each cell's line number."""
        point_in_doubt = self._watch_points and "." not in self._decimal_marks and "." in "".join(cells)
        if not point_in_doubt:
            with suppress(ValueError):
                return np.array(cells, dtype=np.float64)
        # Most cells of a table of counts are zeros.
        return np.array([0.0 if c == "0" else self._cell(c, n) for c, n in zip(cells, lines, strict=True)])

    def column(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.generic]:
        """Return a column as whole numbers, as other numbers, or as text with None in its gaps."""
        if not all(is_number(cell) or is_missing(cell) for cell in set(cells)):
            return text_column(cells)
        values = self.read(cells, lines)
        whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
        return values.astype(np.int64) if whole else values

    def _cell(self, cell: str, line: int) -> float:
        if is_missing(cell):
            return np.nan
        text = _SPACED_THOUSANDS.sub("", cell.strip()).replace("−", "-")
        for mark in ".,":
            if mark in text and _MAYBE_THOUSANDS.fullmatch(text):
                self._doubtful.setdefault(mark, (line, cell))
            elif mark in text:
                self._decimal_marks.add(mark)
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise InputError(
                f"Line {line} of {self._path} has {cell[:40]!r} where a number belongs. Correct it, "
                "and save numbers without units or thousands separators."
            ) from None

    def finish(self) -> None:
        for mark, (line, cell) in self._doubtful.items():
            if mark == ",":
                trusted = self._semicolons and "." not in self._decimal_marks
            else:
                trusted = not self._watch_points and "," not in self._decimal_marks
            if not trusted and mark not in self._decimal_marks:
                raise InputError(
                    f"Line {line} of {self._path} has {cell!r}, where {mark!r} may mark decimals or "
                    "thousands. Save the table with commas between cells, a decimal point and "
                    "no thousands separators."
                )


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write CSV, or TSV if so named, in which names stay text: a quote precedes a leading =, +, - or @.

    A long table may come in parts with the same columns, of which only one is held at a time.
    """
    parts = [table] if isinstance(table, pd.DataFrame) else table
    separator = "\t" if os.fspath(path).lower().endswith((".tsv", ".tsv.gz")) else ","
    with atomic_path(path) as scratch:
        for number, part in enumerate(parts):
            is_first = number == 0
            mode = "w" if is_first else "a"
            _for_writing(part).to_csv(scratch, sep=separator, index=False, header=is_first, mode=mode)


def _for_writing(table: pd.DataFrame) -> pd.DataFrame:
    text = table.copy()
    for column in table.select_dtypes(exclude="number"):
        text[column] = table[column].astype(object).map(_as_text)
    if len(table) > _MANY_ROWS:
        # pyarrow gives the same digits as pandas, several times as fast.
        for column in table.select_dtypes("floating"):
            digits = pyarrow.array(table[column], from_pandas=True).cast(pyarrow.string())
            text[column] = digits.to_numpy(zero_copy_only=False)
    return text.rename(columns=_as_text)


def _as_text(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
