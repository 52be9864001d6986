"""Read a table of participants, and find the subjects of a study in it."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.opening import per_run
from mscapps.messages import Advice, InputError, Message, counted, examples, note, warn
from mscapps.text.delimiters import DELIMITERS, split_line, split_rows
from mscapps.text.files import existing_path, reading, text_lines
from mscapps.text.numbers import are_words, is_missing, parse_number
from mscapps.text.tables import name_finder, plain_name, squeezed_name

_ID_COLUMNS = ("participantid", "participant", "subjectid", "subject", "subjid", "subj", "subid", "sub", "id")
# A column with at most this many distinct whole numbers is more likely to be categorical than continuous.
_MAX_CODES = 5
# Some public studies write these for a missing value.
_MISSING_VALUE_CODES = (-999, -9999)
_NEVER_LABELS = {"", "n/a", "N/A", "#N/A", "nan", "NaN", "<NA>"}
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
                str(name): list(map(cell_text, column.cat.categories))
                for name, column in source.select_dtypes("category").items()
            }
        else:
            path = existing_path(source, "participants")
            self.name = str(path)
            cells = _file_cells(path)
            self.levels = sidecar_levels(path)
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
        levels = self.levels.get(heading, [])
        missing = _missing_markers(self.cells[heading], levels)
        cells = self._one_per_subject(rows[heading].mask(rows[heading].isin(missing)), name)
        numbers = _numbers(cells.dropna(), f"Column {name!r} of {self.name}")
        if categorical is None:
            categorical = _are_codes(numbers, name, heading in self.levels)
        if categorical:
            is_numeric = numbers.notna().all()
            labels = _merged(cells.dropna(), numbers.map(cell_text) if is_numeric else None, levels, name)
            present = labels[(numbers if is_numeric else labels).sort_values().index]
            known = [level for level in levels if level in set(labels)]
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
        found = name_finder(headings, plain_name)(name)
        if len(found) != 1:
            raise InputError(
                f"{self.name} has {len(found) or 'no'} columns named {name!r}. Its columns are "
                f"{', '.join(filter(None, headings))}."
            )
        return headings[found[0]]

    def _one_per_subject(self, cells: pd.Series, name: str) -> pd.Series:
        by_subject = cells.groupby(level=0, sort=False)
        if len(varying := by_subject.nunique().loc[lambda n: n > 1]):
            raise InputError(
                f"{self.name} gives {examples(varying.index)} more than one {name!r}. Subjects are compared "
                "with each other.",
                Advice("keep one row for each", "test it within subjects by naming it in `within`"),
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
    if padded := [f"{label} as {subject}" for label, subject in found.items() if label != subject]:
        note(f"Participants were matched to runs in spite of leading zeros: {examples(padded)}.")
    return found


def _label(name: Any) -> str:
    # macOS stores the accents of a file's name apart from their letters.
    return re.sub("^sub-", "", unicodedata.normalize("NFC", cell_text(name)), flags=re.IGNORECASE)


def cell_text(value: Any) -> str:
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
        if frame.index.name is None and pd.api.types.is_integer_dtype(frame.index):
            warn(
                "The table of participants has no column participant_id, so its index was taken for the "
                "subjects' labels. If those are row numbers, add that column."
            )
        frame = frame.assign(participant_id=frame.index)
    return frame.astype(object).map(cell_text).astype(object).rename(columns=str)


def _file_cells(path: Path) -> pd.DataFrame:
    """Read a file as text. The header is the first line with a column of labels, under any delimiter."""
    lines = list(text_lines(path))
    for start, line in enumerate(lines):
        for delimiter in DELIMITERS:
            header = split_line(" ".join(line.split()) if delimiter == " " else line, delimiter)
            is_title = delimiter == " " and any(set(other) & set("\t;,|") for other in lines[start + 1 :])
            if sum(map(bool, header)) > 1 and _id_position(header) is not None and not is_title:
                return _rows_below(header, lines, start + 1, delimiter, path)
    return pd.DataFrame()


def _rows_below(header: list[str], lines: list[str], start: int, delimiter: str, path: Path) -> pd.DataFrame:
    width = max(i for i, heading in enumerate(header) if heading) + 1
    rows = []
    for line, row in split_rows(lines[start:], delimiter, path):
        cells = [cell.strip() for cell in row]
        # A line with one cell is a note, or a participant of whom nothing is known.
        if sum(map(bool, cells)) < 2 or cells[0].startswith("#"):
            continue
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"Line {start + line} of {path} has {len(cells)} cells, and the header has {width}. Give "
                "each column one cell, with n/a where the value is missing."
            )
        rows.append(cells[:width])
    return pd.DataFrame(rows, columns=header[:width], dtype=object)


def sidecar_levels(path: Path) -> dict[str, list[str]]:
    """Read the categories that the BIDS sidecar of a table lists under Levels, for each column."""
    sidecar = path.with_name(path.name.split(".")[0] + ".json")
    if not sidecar.is_file():
        return {}
    with reading(sidecar, "a JSON sidecar", AttributeError, TypeError):
        entries = json.loads(sidecar.read_bytes()).items()
        return {name: list(e["Levels"]) for name, e in entries if isinstance(e, dict) and e.get("Levels")}


def _missing_markers(cells: pd.Series, levels: list[str]) -> set[str]:
    """Return the texts that mean "missing" in this column. Several of the usual markers are also labels."""
    texts = set(cells)
    markers = set(filter(is_missing, texts))
    others = texts - markers
    # "None" is a common answer, as to a question on medication, and "-" is the opposite of "+".
    has_signs = any(not text.strip("+-/") for text in others)
    labels = {text for text in markers if text.lower() == "none" or (text == "-" and has_signs)}
    labels |= markers.intersection(levels) - _NEVER_LABELS
    doubtful = markers - labels - _NEVER_LABELS
    # Where there would otherwise be nothing to compare, "null" is a genotype and "NA" is North America.
    if len(others | labels) == len(doubtful) == 1 and are_words(others):
        warn(f"In {cells.name!r}, {min(doubtful)!r} is taken for a group. If it means missing, write n/a.")
        labels |= doubtful
    return markers - labels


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


def _merged(cells: pd.Series, numbers: pd.Series | None, levels: list[str], name: str) -> pd.Series:
    """Return each cell's group, and warn of labels that are joined because they are alike.

    If the cells are all `numbers`, those name the groups. Otherwise, labels that differ only by case take
    their commonest form. Labels that the table declares as distinct `levels` are never joined.
    """
    keys = cells.str.casefold() if numbers is None else numbers
    usual = cells.groupby(keys).transform(lambda same: same.mode().iloc[0])
    changed = cells != usual
    if (changed & cells.isin(levels) & usual.isin(levels)).any():
        return cells
    if changed.any():
        alike = "differ only by case" if numbers is None else "are the same number"
        warn(
            f"In {name!r}, {examples(cells[changed].unique())} are joined with labels that {alike}. To keep "
            "them apart, rename them."
        )
    return usual if numbers is None else numbers
