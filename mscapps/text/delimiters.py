"""Find the delimiter of a text table, and split its lines into cells."""

import csv
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mscapps.messages import InputError
from mscapps.text.numbers import is_number

# A comma may also be a decimal mark, and a space may be part of a name, so those two are tried late.
DELIMITERS = "\t;,| "
# This many cells of a long row are enough to show whether it holds numbers.
N_CELLS_INSPECTED = 50


class Row(NamedTuple):
    """The cells of a row, and the number of its line in the file, counted from 1."""

    line: int
    cells: list[str]


def split_rows(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[Row]:
    """Yield the rows that are not empty, following CSV's rules for quotes. `path` is named in errors."""
    try:
        previous = 0
        for row in _split(lines, delimiter):
            if row.line > previous + 1 and (cell := _cell_holding_rows(row.cells, delimiter)):
                raise csv.Error(f"the cell that starts {cell.splitlines()[0][:40]!r} runs on over other rows")
            previous = row.line
            yield row
    except csv.Error as error:
        raise InputError(
            f"{path} is not a well-formed table ({error}). Look for an unclosed quote, or export it again "
            "as CSV or TSV."
        ) from None


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into stripped cells. A stray quote is kept as text, and cannot swallow later lines."""
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    return [cell.strip() for cell in cells]


def delimiter_by_numbers(lines: Sequence[str]) -> str:
    """Find the delimiter of a table of numbers.

    Each delimiter is scored by how many rows of equal width it gives that hold a number. The first of
    `DELIMITERS` with more than half of the best score wins. If there are no numbers, the most frequent wins.
    """
    scores = {}
    for delimiter, rows in _trial_splits(lines, DELIMITERS):
        wide = [row for row in rows if len(row.cells) > 1]
        numeric = [row for row in wide if any(map(is_number, row.cells[:N_CELLS_INSPECTED]))]
        scores[delimiter] = commonest_width(numeric)[1]
    best = max(scores.values(), default=0)
    if not best:
        return max(DELIMITERS.replace(" ", ""), key="".join(lines).count)
    return next(delimiter for delimiter, score in scores.items() if score > best / 2)


def delimiter_by_names(lines: Sequence[str], is_name: Callable[[str], bool], among: str = DELIMITERS) -> str:
    """Find the delimiter that gives the most cells with expected names, such as barcodes or headings."""
    scores = {
        delimiter: sum(is_name(cell) for row in rows for cell in row.cells)
        for delimiter, rows in _trial_splits(lines, among)
    }
    return max(among, key=lambda delimiter: scores.get(delimiter, 0))


def commonest_width(rows: Sequence[Row]) -> tuple[int, int]:
    """Return the commonest number of cells in a row (the larger on a tie), and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return width, widths[width]


def _cell_holding_rows(cells: list[str], delimiter: str) -> str | None:
    """Return any cell that has a whole row among its lines, as when a stray quote has swallowed some."""
    n_delimiters = max(len(cells) - 1, 1)
    return next(
        (
            cell
            for cell in cells
            if any(line.count(delimiter) >= n_delimiters for line in cell.split("\n")[1:])
        ),
        None,
    )


def _trial_splits(lines: Sequence[str], delimiters: str) -> Iterator[tuple[str, list[Row]]]:
    for delimiter in delimiters:
        # The wrong delimiter turns a very long line into one cell, which the csv module refuses.
        with suppress(csv.Error):
            yield delimiter, list(_split(lines, delimiter))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return (Row(reader.line_num, cells) for cells in reader if any(map(str.strip, cells)))
