"""Recognise and parse the numbers in text cells, with either a decimal point or a decimal comma."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mscapps.messages import InputError

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "-"})
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\s]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)['’\s](?=\d{3}(?!\d))")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or has a marker of a missing value such as NA."""
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number, with any decimal mark or thousands separator."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def are_numbers(cells: Iterable[str]) -> bool:
    """Tell whether every cell is a number or a missing value."""
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def are_words(cells: Collection[str]) -> bool:
    """Tell whether cells hold text and no numbers. A column with both is a numeric column with an error."""
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def parse_number(cell: str, *, decimal_comma: bool) -> float | None:
    """Return the value of a cell: NaN if it is missing, and None if it is not a number."""
    try:
        return float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        return np.nan if is_missing(cell) else None


def text_column(cells: Sequence[str]) -> NDArray[np.object_]:
    """Return cells as an array of text, with None for those that are empty."""
    return np.array([cell or None for cell in cells], dtype=object)


class NumberReader:
    """Parse the numbers of one table, and keep track of its decimal mark.

    A value such as 1,234 is read as a decimal fraction, though it could be 1234. Call `check_unambiguous`
    after the last cell, to refuse the file unless its delimiter or its other values settle the question. Set
    `whole_numbers` for values that are usually integers, such as counts, where 1.234 is ambiguous too.
    """

    def __init__(self, path: Path, delimiter: str, *, whole_numbers: bool) -> None:
        self._path = path
        # Spreadsheets use semicolons between cells where the decimal mark is a comma.
        self._has_semicolons = delimiter == ";"
        self._point_may_be_thousands = whole_numbers and delimiter != ","
        self._decimal_marks: set[str] = set()
        self._ambiguous: dict[str, tuple[int, str]] = {}

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.float64]:
        """Return cells as floats, with NaN for missing values. `lines` has each cell's line number."""
        point_is_unsettled = self._point_may_be_thousands and "." not in self._decimal_marks
        if not (point_is_unsettled and "." in "".join(cells)):
            with suppress(ValueError):
                return np.array(cells, dtype=np.float64)
        # Most cells of a table of counts are zeros.
        return np.array([0.0 if c == "0" else self._parse(c, n) for c, n in zip(cells, lines, strict=True)])

    def column(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.generic]:
        """Return a column as integers if possible, else as floats, else as text."""
        if not are_numbers(set(cells)):
            return text_column(cells)
        values = self.read(cells, lines)
        whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
        return values.astype(np.int64) if whole else values

    def _parse(self, cell: str, line: int) -> float:
        if is_missing(cell):
            return np.nan
        text = _SPACED_THOUSANDS.sub("", cell.strip()).replace("−", "-")
        for mark in ".,":
            if mark in text and _MAYBE_THOUSANDS.fullmatch(text):
                self._ambiguous.setdefault(mark, (line, cell))
            elif mark in text:
                self._decimal_marks.add(mark)
        if (value := parse_number(text, decimal_comma=True)) is None:
            raise InputError(
                f"Line {line} of {self._path} has {cell[:40]!r} where a number belongs. Correct it, "
                "and save numbers without units or thousands separators."
            )
        return value

    def check_unambiguous(self) -> None:
        """Refuse the table if a point or a comma in it could mark either decimals or thousands."""
        for mark, (line, cell) in self._ambiguous.items():
            if mark == ",":
                trusted = self._has_semicolons and "." not in self._decimal_marks
            else:
                trusted = not self._point_may_be_thousands and "," not in self._decimal_marks
            if not trusted and mark not in self._decimal_marks:
                raise InputError(
                    f"Line {line} of {self._path} has {cell!r}, where {mark!r} may mark decimals or "
                    "thousands. Save the table with commas between cells, a decimal point and "
                    "no thousands separators."
                )
