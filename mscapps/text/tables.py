"""Read a text table, whichever program saved it, and write one that is safe to open."""

import csv
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from numpy.typing import NDArray

from mscapps.storage.atomic import atomic_path
from mscapps.text.files import InputError, text_lines

# A comma may also be a decimal mark, and a space part of a name, so they are tried late.
_DELIMITERS = "\t;,| "
_HEAD_ROWS = 40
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
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _find_delimiter(lines: list[str]) -> str:
    scores = {}
    for delimiter in _DELIMITERS:
        try:
            rows = list(_split(lines, delimiter))
        except csv.Error:  # The wrong delimiter makes one cell of a very long line.
            continue
        numeric = [row for row in rows if len(row.cells) > 1 and any(map(is_number, row.cells[:50]))]
        scores[delimiter] = _usual_width(numeric)[1]
    best = max(scores.values(), default=0)
    if not best:
        return max(_DELIMITERS[:-1], key="".join(lines).count)
    return next(delimiter for delimiter, score in scores.items() if score > best / 2)


def _header_score(row: Row) -> tuple[int, bool]:
    """Rank by distinct names, counting an empty corner, of which titles and rows of units have few."""
    names = {cell for cell in row.cells if cell.strip() not in ("", "-")}
    return len(names) + (not row.cells[0].strip()), not row.cells[0].startswith("#")


def _has_name(row: Row) -> bool:
    return row.cells[0].strip()[:1] not in ("", "-", "(", "[", "#")


class TextTable:
    """A text table, streamed, without its title, comments, empty rows and empty margins.

    `head` holds the first rows, with the header if there is one; `rows` yields them all, each
    `width` cells long.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = text_lines(path)
        start = list(islice(self._lines, 5 * _HEAD_ROWS))
        self.delimiter = _find_delimiter(start[-_HEAD_ROWS:] if len(start) > 2 * _HEAD_ROWS else start)
        self._rest = self._checked(_split(chain(start, self._lines), self.delimiter))
        head = []
        for row in self._rest:
            head.append(row)
            if not row.cells[0].startswith("#"):
                break
        # Of the leading comments, only the last can be the header.
        head = head[-2:] + list(islice(self._rest, _HEAD_ROWS))
        head = [row for row in head if not row.cells[0].lower().startswith("sep=")]
        if not head:
            raise InputError(f"{path} is empty. Download or export it again.")
        body = [row for row in head if not row.cells[0].startswith("#")] or head
        self._full_width = _usual_width([row for row in body if len(row.cells) > 1])[0]
        if self._full_width < 2:
            raise InputError(
                f"{path} is not a table: its rows have one column. Separate the columns with commas, "
                "tabs or semicolons."
            )
        head = self._without_title(head)
        first = head[0]
        # Between spaces, the mark of a commented header is a cell of its own.
        if first.cells[0] == "#" and len(first.cells) > self._full_width:
            del first.cells[0]
        first.cells[0] = first.cells[0].removeprefix("#")
        if len(first.cells) == self._full_width - 1:
            # Either the rows end in a spare delimiter, or R left out the cell above the row names.
            spare = first.cells[-1].strip() and not any(row.cells[-1].strip() for row in head[1:])
            first.cells.insert(len(first.cells) if spare else 0, "")
        filled = [i for row in head for i, cell in enumerate(row.cells[: self._full_width]) if cell.strip()]
        self._columns = slice(min(filled), max(filled) + 1)
        self.width = max(filled) + 1 - min(filled)
        self.head = list(self._trimmed(head))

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
        usual = sorted(n_filled)[len(head) * 3 // 4]
        wide = [i for i, count in enumerate(n_filled) if count >= max(2, usual - 1)]
        numeric = [i for i in wide if any(map(is_number, head[i].cells[-50:]))]
        if not numeric:
            return head[wide[0] :] if wide else head
        start = numeric[0]
        # The header is the wide row above the first numbers; a header of numbers has an empty corner.
        above = [i for i in wide if i < start]
        if above and (head[start].cells[0].strip() or not head[above[-1]].cells[0].strip()):
            header = max(above, key=lambda i: _header_score(head[i]))
            return [head[header], *(row for row in head[header + 1 : start] if _has_name(row)), *head[start:]]
        # Rows of data with gaps are not a title.
        while start and sum(is_number(c) or c.lower() in ("na", "nan") for c in head[start - 1].cells) > 1:
            start -= 1
        if start and n_filled[start - 1] > max(2, usual / 2):
            start -= 1
        return head[start:]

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
        watching = self._watch_points and "." not in self._decimal_marks
        if not (watching and "." in "".join(cells)):
            try:
                return np.array(cells, dtype=np.float64)
            except ValueError:
                pass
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


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV, or TSV if so named, in which names stay text: a quote precedes a leading =, +, - or @."""

    def as_text(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
        return f"'{cell}" if is_formula else cell

    text = table.copy()
    for column in table.select_dtypes(exclude="number"):
        text[column] = table[column].astype(object).map(as_text)
    for column in table.select_dtypes("floating") if len(table) > _MANY_ROWS else ():
        # The same digits, several times as fast.
        digits = pyarrow.array(table[column], from_pandas=True).cast(pyarrow.string())
        text[column] = digits.to_numpy(zero_copy_only=False)
    separator = "\t" if os.fspath(path).lower().endswith((".tsv", ".tsv.gz")) else ","
    with atomic_path(path) as scratch:
        text.rename(columns=as_text).to_csv(scratch, sep=separator, index=False)
