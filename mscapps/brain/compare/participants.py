"""Read a table of participants, and find the subjects of a study in it."""

import csv
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.opening import per_run
from mscapps.messages import Advice, InputError, Message, counted, examples, warn
from mscapps.text.delimiters import DELIMITERS
from mscapps.text.files import existing_path, reading, text_lines
from mscapps.text.numbers import is_missing, parse_number
from mscapps.text.tables import plain_name, squeezed_name

_ID_COLUMNS = ("participantid", "participant", "subjectid", "subject", "subjid", "subj", "subid", "sub", "id")
# A column with at most this many distinct whole numbers is more likely to be categorical than continuous.
_MAX_CODES = 5
# Some public studies write these for a missing value.
_MISSING_VALUE_CODES = (-999, -9999)
_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
# A mark separates thousands if it comes twice, or before another mark, or is no decimal mark at all.
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?=[.,]\d{3}[.,]\d|[\s'’])([.,\s'’])\d{3}(\1\d{3})*([.,]\d+)?")


class Participants:
    """A table of participants, read from a file or a DataFrame.

    `cells` holds its values as text, indexed by the subjects' labels. `levels` has the ordered categories of
    each column that is known to be categorical. `name` is what messages call the table.
    """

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
        """Return the rows of these subjects, indexed by their labels.

        Subjects without a row, and rows without a run, are named in a warning.
        """
        listed = self.cells.index.unique()
        found = _match_labels(listed, subjects)
        if not found:
            raise InputError(
                f"{self.name} lists {examples(listed) or 'nobody'}, but the runs are of "
                f"{examples(subjects)}. Give both the same labels."
            )
        if absent := [label for label in subjects if label not in found.values()]:
            warn(f"{self.name} has no row for {', '.join(absent)}, left out of the comparison.")
        if unused := [label for label in listed if label and label not in found]:
            warn(
                f"{self.name} lists {counted(len(unused), 'participant')} without a run: {examples(unused)}."
            )
        return self.cells[self.cells.index.isin(found)].rename(index=found)

    def column(self, rows: pd.DataFrame, name: str, categorical: bool | None) -> pd.Series:
        """Return a column of `rows` as floats or as categories, with one value for each subject.

        If `categorical` is None, the values decide.
        """
        heading = self._heading(name)
        cells = self._one_per_subject(rows[heading], name)
        numbers = _numbers(cells.dropna(), f"Column {name!r} of {self.name}")
        if categorical is None:
            categorical = _are_codes(numbers, name, heading in self.levels)
        if categorical:
            is_numeric = numbers.notna().all()
            labels = numbers.map(_text) if is_numeric else _merge_cases(cells.dropna(), name)
            present = labels[(numbers if is_numeric else labels).sort_values().index]
            known = [level for level in self.levels.get(heading, ()) if level in set(labels)]
            kind = pd.CategoricalDtype(list(dict.fromkeys([*known, *present])))
            return labels.astype(kind).reindex(cells.index)
        if numbers.isna().any():
            label = numbers.index[numbers.isna()][0]
            raise InputError(
                f"Column {name!r} of {self.name} has {cells[label][:40]!r} for {label}, which is no number.",
                Advice("write a number or n/a", "name the column in `categorical`"),
            )
        return numbers.reindex(cells.index)

    def _heading(self, name: str) -> str:
        """Find the one column with this name. Failing an exact match, ignore case and punctuation."""
        headings = list(self.cells.columns)
        found = [heading for heading in headings if heading == name]
        found = found or [heading for heading in headings if plain_name(heading) == plain_name(name)]
        if len(found) != 1:
            raise InputError(
                f"{self.name} has {len(found) or 'no'} columns named {name!r}. Its columns are "
                f"{', '.join(filter(None, headings))}."
            )
        return found[0]

    def _one_per_subject(self, cells: pd.Series, name: str) -> pd.Series:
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
    """Return the label of each run's subject as text, without ``sub-``."""
    labels = list(map(_label, per_run(subjects, n_runs, "subjects")))
    if not all(labels):
        raise InputError(
            Message("`subjects` has no label for run {run}. Give one for each.", run=labels.index(""))
        )
    return labels


def _match_labels(listed: pd.Index, subjects: Sequence[str]) -> dict[str, str]:
    """Map each listed label to its subject. Spreadsheets turn 007 into 7, so those match if unambiguous."""
    found = {label: label for label in subjects if label in listed}
    without_zeros: dict[str, list[str]] = {}
    for label in dict.fromkeys([*listed, *subjects]):
        without_zeros.setdefault(label.lstrip("0"), []).append(label)
    for labels in without_zeros.values():
        if len(labels) == 2 and labels[0] not in subjects and labels[1] not in listed:
            found[labels[0]] = labels[1]
    return found


def _label(name: Any) -> str:
    return re.sub("^sub-", "", _text(name), flags=re.IGNORECASE)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    # One missing value makes pandas hold whole numbers as floats.
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _id_position(headings: Iterable[str]) -> int | None:
    names = list(map(squeezed_name, headings))
    return next((names.index(name) for name in _ID_COLUMNS if name in names), None)


def _frame_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert a DataFrame to text. Without a column of labels, any index but a range is taken for them."""
    if _id_position(frame.columns) is None and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.assign(participant_id=frame.index)
    return frame.astype(object).map(_text).astype(object).rename(columns=str)


def _file_cells(path: Path) -> pd.DataFrame:
    """Read a file as text. The header is the first line with a column of labels, under any delimiter."""
    with reading(path, "a table", csv.Error):
        lines = list(text_lines(path))
        for start, line in enumerate(lines):
            for delimiter in DELIMITERS:
                row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                header = [cell.strip() for cell in row]
                is_title = delimiter == " " and any(set(other) & set("\t;,|") for other in lines[start + 1 :])
                if sum(map(bool, header)) > 1 and _id_position(header) is not None and not is_title:
                    return _rows_below(header, lines, start + 1, delimiter, path)
    return pd.DataFrame()


def _rows_below(header: list[str], lines: list[str], start: int, delimiter: str, path: Path) -> pd.DataFrame:
    # The reader is strict, so that an unclosed quote cannot swallow the participants below it.
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    width = max(i for i, heading in enumerate(header) if heading) + 1
    rows = []
    for row in reader:
        cells = [cell.strip() for cell in row]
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


def _sidecar_levels(path: Path) -> dict[str, list[str]]:
    """Read the categories that the BIDS sidecar of a table lists under Levels, for each column."""
    sidecar = path.with_name(path.name.split(".")[0] + ".json")
    if not sidecar.is_file():
        return {}
    with reading(sidecar, "a JSON sidecar", AttributeError, TypeError):
        entries = json.loads(sidecar.read_bytes()).items()
        return {name: list(e["Levels"]) for name, e in entries if isinstance(e, dict) and e.get("Levels")}


def _numbers(cells: pd.Series, where: str) -> pd.Series:
    """Parse cells as numbers, with NaN for any other text. `where` names the column in messages."""
    for mark in {found[1] for found in map(_THOUSANDS.fullmatch, cells) if found}:
        cells = cells.str.replace(mark, "")
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        raise InputError(
            f"{where} has {with_comma[0]!r}, where the comma may mark decimals or thousands. Write numbers "
            "with a decimal point and no thousands separators."
        )
    numbers = cells.map(lambda cell: parse_number(cell.replace("−", "-"), decimal_comma=True)).astype(float)
    # Python would read a label such as 1_2 as twelve.
    numbers = numbers.mask(np.array(["_" in cell for cell in cells], bool))
    if len(invalid := cells[numbers.isin(_MISSING_VALUE_CODES) | np.isinf(numbers)]):
        raise InputError(
            f"{where} has {invalid.iloc[0]} for {invalid.index[0]}. Write n/a where a value is missing."
        )
    return numbers


def _are_codes(numbers: pd.Series, name: str, has_levels: bool) -> bool:
    """Guess whether a column is categorical from its parsed values, and warn if that is in doubt."""
    n_values = numbers.nunique()
    if has_levels or n_values <= 2:
        return True
    if numbers.isna().any():
        # A column of mostly numbers, such as ages with one "89+", is continuous and has a faulty cell.
        return bool(numbers.isna().mean() > 0.5)
    if (numbers % 1).any():
        return False
    if n_values > min(_MAX_CODES, len(numbers) / 2):
        if np.ptp(numbers) == n_values - 1 and numbers.min() in (0, 1):
            advice = Advice("if its numbers are codes, name it in `categorical`")
            warn(f"{name!r} is taken for an amount.", advice)
        return False
    advice = Advice("if they are amounts, name it in `continuous`")
    warn(f"The {n_values} values of {name!r} are taken for codes.", advice)
    return True


def _merge_cases(cells: pd.Series, name: str) -> pd.Series:
    """Replace labels that differ only by case with their commonest form."""
    usual = cells.groupby(cells.str.casefold()).transform(lambda same: same.mode().iloc[0])
    if len(changed := cells[cells != usual].unique()):
        warn(f"In {name!r}, {examples(changed)} are joined with labels that differ only by case.")
    return usual
