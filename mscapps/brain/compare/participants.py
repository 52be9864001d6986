"""Read a table of participants, and find the subjects of a study in it."""

import csv
import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.opening import per_run
from mscapps.messages import InputError, examples, warn
from mscapps.text.files import existing_path, reading, text_lines
from mscapps.text.tables import is_missing, plain_name, squeezed_name

_ID_COLUMNS = ("participantid", "participant", "subjectid", "subject", "subjid", "subj", "subid", "sub", "id")
# Whole numbers with no more values than this are more likely to be codes than amounts.
_MOST_CODES = 5
# What some public studies write for a missing value.
_PLACEHOLDERS = (-999, -9999)
_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
# A mark separates thousands if it comes twice, or before another mark, or is no decimal mark at all.
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?=[.,]\d{3}[.,]\d|[\s'’])([.,\s'’])\d{3}(\1\d{3})*([.,]\d+)?")


class Participants:
    """A table's cells as text, with a row for each label. `levels` are those of its known categories."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, pd.DataFrame):
            self.name = "The table of participants"
            cells = _frame_cells(source)
            self.levels = {
                str(name): list(map(_text, column.cat.categories))
                for name, column in source.select_dtypes("category").items()
            }
        else:
            path = existing_path(source, "participants")
            self.name = str(path)
            cells = _file_cells(path)
            self.levels = _sidecar_levels(path)
        if (position := _id_position(cells.columns)) is None:
            raise InputError(f"{self.name} has no column participant_id. Add one with the subjects' labels.")
        self.cells = cells.set_axis(list(map(_label, cells.iloc[:, position])))

    def of(self, subjects: Sequence[str]) -> pd.DataFrame:
        """The rows of these subjects, under their labels. Whoever is on one side only is named."""
        listed = self.cells.index.unique()
        found = _same_labels(listed, subjects)
        if not found:
            raise InputError(
                f"{self.name} lists {examples(listed) or 'nobody'}, but the runs are of "
                f"{examples(subjects)}. Give both the same labels."
            )
        if absent := [label for label in subjects if label not in found.values()]:
            warn(f"{self.name} has no row for {', '.join(absent)}, left out of the comparison.")
        if unused := [label for label in listed if label and label not in found]:
            warn(f"{self.name} lists {len(unused)} participant(s) without a run: {examples(unused)}.")
        return self.cells[self.cells.index.isin(found)].rename(index=found)

    def column(self, rows: pd.DataFrame, name: str, categorical: bool | None) -> pd.Series:
        """A float or a category for each subject of `rows`; the values decide if `categorical` is None."""
        heading = self._heading(name)
        cells = self._one_each(rows[heading], name)
        numbers = _numbers(cells.dropna(), f"Column {name!r} of {self.name}")
        if categorical is None:
            categorical = _are_codes(numbers, name, heading in self.levels)
        if categorical:
            is_numeric = numbers.notna().all()
            labels = numbers.map(_text) if is_numeric else _one_spelling(cells.dropna(), name)
            present = labels[(numbers if is_numeric else labels).sort_values().index]
            known = [level for level in self.levels.get(heading, ()) if level in set(labels)]
            kind = pd.CategoricalDtype(list(dict.fromkeys([*known, *present])))
            return labels.astype(kind).reindex(cells.index)
        if numbers.isna().any():
            label = numbers.index[numbers.isna()][0]
            raise InputError(
                f"Column {name!r} of {self.name} has {cells[label][:40]!r} for {label}, where a number "
                "belongs. Write a number or n/a, or name the column in `categorical`."
            )
        return numbers.reindex(cells.index)

    def _heading(self, name: str) -> str:
        headings = list(self.cells.columns)
        found = [heading for heading in headings if heading == name]
        found = found or [heading for heading in headings if plain_name(heading) == plain_name(name)]
        if len(found) != 1:
            raise InputError(
                f"{self.name} has {len(found) or 'no'} columns named {name!r}. Its columns are "
                f"{', '.join(filter(None, headings))}."
            )
        return found[0]

    def _one_each(self, cells: pd.Series, name: str) -> pd.Series:
        # "None" is a common answer, as to a question on medication.
        missing = [is_missing(cell) and cell.lower() != "none" for cell in cells]
        by_subject = cells.mask(missing).groupby(level=0, sort=False)
        if len(varying := by_subject.nunique().loc[lambda n: n > 1]):
            raise InputError(
                f"{self.name} gives {examples(varying.index)} more than one {name!r}. Subjects are compared "
                "with each other, so keep one row for each."
            )
        return by_subject.first()


def subject_labels(subjects: Any, n_runs: int) -> list[str]:
    labels = list(map(_label, per_run(subjects, n_runs, "subjects")))
    if not all(labels):
        raise InputError(f"subjects has no label for run {labels.index('')}. Give one for each run.")
    return labels


def _same_labels(listed: pd.Index, subjects: Sequence[str]) -> dict[str, str]:
    """The subject of each listed label. Spreadsheets drop the zeros from 007, so 7 will do if it is alone."""
    found = {label: label for label in subjects if label in listed}
    alike: dict[str, list[str]] = {}
    for label in dict.fromkeys([*listed, *subjects]):
        alike.setdefault(label.lstrip("0"), []).append(label)
    for labels in alike.values():
        if len(labels) == 2 and labels[0] not in subjects and labels[1] not in listed:
            found[labels[0]] = labels[1]
    return found


def _label(name: Any) -> str:
    return re.sub("^sub-", "", _text(name), flags=re.IGNORECASE)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    # One gap makes pandas hold whole numbers as floats.
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _id_position(headings: Iterable[str]) -> int | None:
    names = list(map(squeezed_name, headings))
    return next((names.index(name) for name in _ID_COLUMNS if name in names), None)


def _frame_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a column of labels, the index holds them, unless it only counts the rows."""
    if _id_position(frame.columns) is None and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.assign(participant_id=frame.index)
    return frame.astype(object).map(_text).astype(object).rename(columns=str)


def _file_cells(path: Path) -> pd.DataFrame:
    """The header is the first row that names a column of labels, which also tells the delimiter."""
    with reading(path, "a table", csv.Error):
        lines = list(text_lines(path))
        for start, line in enumerate(lines):
            for delimiter in "\t;,| ":
                header = _cells(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
                is_title = delimiter == " " and any(set(other) & set("\t;,|") for other in lines[start + 1 :])
                if sum(map(bool, header)) > 1 and _id_position(header) is not None and not is_title:
                    return _rows_below(header, lines, start + 1, delimiter, path)
    return pd.DataFrame()


def _rows_below(header: list[str], lines: list[str], start: int, delimiter: str, path: Path) -> pd.DataFrame:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    width = max(i for i, heading in enumerate(header) if heading) + 1
    rows = []
    for cells in map(_cells, reader):
        # A line with one cell is a note, or a participant of whom nothing is known.
        if sum(map(bool, cells)) < 2 or cells[0].startswith("#"):
            continue
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"Line {start + reader.line_num} of {path} has {len(cells)} cells, and the header has "
                f"{width}. Give each column one cell, with n/a where the value is missing."
            )
        rows.append(cells[:width])
    return pd.DataFrame(rows, columns=header[:width], dtype=object)


def _cells(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row]


def _sidecar_levels(path: Path) -> dict[str, list[str]]:
    """BIDS describes a column of categories by its Levels."""
    sidecar = path.with_name(path.name.split(".")[0] + ".json")
    if not sidecar.is_file():
        return {}
    with reading(sidecar, "a JSON sidecar", AttributeError, TypeError):
        entries = json.loads(sidecar.read_bytes()).items()
        return {name: list(e["Levels"]) for name, e in entries if isinstance(e, dict) and e.get("Levels")}


def _numbers(cells: pd.Series, where: str) -> pd.Series:
    """NaN for a cell that is no number."""
    for mark in {found[1] for found in map(_THOUSANDS.fullmatch, cells) if found}:
        cells = cells.str.replace(mark, "")
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        raise InputError(
            f"{where} has {with_comma[0]!r}, where the comma may mark decimals or thousands. Write numbers "
            "with a decimal point and no thousands separators."
        )
    numbers = cells.map(_number).astype(float)
    if len(odd := cells[numbers.isin(_PLACEHOLDERS) | np.isinf(numbers)]):
        raise InputError(f"{where} has {odd.iloc[0]} for {odd.index[0]}. Write n/a where a value is missing.")
    return numbers


def _number(cell: str) -> float:
    with suppress(ValueError):
        return np.nan if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
    return np.nan


def _are_codes(numbers: pd.Series, name: str, has_levels: bool) -> bool:
    n_values = numbers.nunique()
    if has_levels or n_values <= 2:
        return True
    if numbers.isna().any():
        # Mostly numbers, as ages with one "89+", are amounts with a fault.
        return bool(numbers.isna().mean() > 0.5)
    if (numbers % 1).any():
        return False
    if n_values > min(_MOST_CODES, len(numbers) / 2):
        if np.ptp(numbers) == n_values - 1 and numbers.min() in (0, 1):
            warn(f"{name!r} is taken for an amount. If its numbers are codes, name it in `categorical`.")
        return False
    warn(f"The {n_values} values of {name!r} are taken for codes. For amounts, name it in `continuous`.")
    return True


def _one_spelling(cells: pd.Series, name: str) -> pd.Series:
    """Labels that differ only by case take the commonest form."""
    usual = cells.groupby(cells.str.casefold()).transform(lambda same: same.mode().iloc[0])
    if len(changed := cells[cells != usual].unique()):
        warn(f"In {name!r}, {examples(changed)} are joined with labels that differ only by case.")
    return usual
