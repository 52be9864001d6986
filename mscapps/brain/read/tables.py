"""Read confounds, events and labels, from files or from tables in memory."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.messages import InputError, InputTypeError, examples, warn
from mscapps.text.files import existing_path, text_lines
from mscapps.text.tables import NumberReader, Row, TextTable, is_missing, is_number, squeezed_name

# Nobody would choose all of these, so together they mark fMRIPrep's whole table.
_WHOLE_FMRIPREP = {"dvars", "std_dvars", "framewise_displacement", "trans_x"}
_USUAL_CONFOUNDS = r"(trans|rot)_[xyz]$|csf$|white_matter$|non_steady_state_outlier"
# The comma in -0,7 or 1,04 marks decimals, whereas 1,4 may be two cells.
_NO_TWO_WHOLE_NUMBERS = re.compile(r"-0,\d+|-?\d+,0\d+")


def confounds_table(source: Any, n_volumes: int | None) -> pd.DataFrame:
    """The whole of a path, table or array, with its headings and gaps. `n_volumes` may be unknown."""
    return _numeric_file(source, n_volumes) if is_path(source) else _numeric_table(source)


def read_confounds(
    source: Any, n_volumes: int, run: str, kept: np.ndarray | None = None
) -> np.ndarray | None:
    """A volumes × confounds array from a path, table or array, or from a list of them side by side.

    Only the `kept` volumes need numbers.
    """
    if source is None:
        return None
    if isinstance(source, list | tuple) and any(is_path(s) or getattr(s, "ndim", 0) for s in source):
        parts = [read_confounds(part, n_volumes, run, kept) for part in source]
        return np.hstack([part for part in parts if part is not None])
    name = str(source) if is_path(source) else "The confounds table"
    table = confounds_table(source, n_volumes)
    if len(table) != n_volumes:
        raise InputError(
            f"{name} has {len(table)} rows, but {run} has {n_volumes} volumes. Give one row for each volume, "
            "censored ones too, and the tables in the order of the runs."
        )
    if set(table.columns) >= _WHOLE_FMRIPREP:
        table = table.loc[:, table.columns.str.match(_USUAL_CONFOUNDS)]
        warn(
            "Of fMRIPrep's whole table of confounds, only the six motion parameters, csf, white_matter and "
            "the non-steady-state volumes are used. To choose, pass what nilearn's load_confounds returns."
        )
    return _without_gaps(table, np.arange(n_volumes) if kept is None else kept, name)


def _without_gaps(table: pd.DataFrame, kept: np.ndarray, name: str) -> np.ndarray:
    values = table.to_numpy(np.float64, copy=True)
    # Derivatives start with n/a; nilearn's load_confounds fills them in the same way.
    values[0] = np.where(np.isnan(values[0]), values[kept[1]], values[0])
    gaps = ~np.isfinite(values)
    if gaps[kept].any():
        place, column = np.argwhere(gaps[kept])[0]
        raise InputError(
            f"{name} has no number in row {kept[place] + 1} of column {table.columns[column]!r}. Fill it in, "
            "drop the column or censor that volume."
        )
    return np.where(gaps, 0, values)


def read_outliers(path: Path) -> np.ndarray:
    """XCP-D's table, whose first column is 1 for each volume that it censored."""
    flags = _numeric_file(path, None).to_numpy()[:, 0]
    if not np.isin(flags, (0, 1)).all():
        raise InputError(f"{path} has other values than 0 and 1. Restore it, or pass strategy='none'.")
    return flags > 0


def read_label_names(path: Path) -> dict[int, str]:
    """The names in an atlas's table: `name` in BIDS, and `label` in XCP-D, which may have both."""
    header, *rows = all_rows(TextTable(path))
    columns = list(map(squeezed_name, header.cells))
    named = [columns.index(column) for column in ("label", "name") if column in columns]
    if "index" not in columns or not named:
        return {}
    cells = ((row.cells[columns.index("index")].strip(), row.cells[named[0]]) for row in rows)
    return {int(number): name for number, name in cells if number.isdecimal()}


def read_events(source: Any, column: str | None) -> pd.DataFrame:
    """The onset, duration and condition of each event that has an onset. A condition may be missing."""
    name = str(source) if is_path(source) else "The events table"
    if is_path(source):
        table = TextTable(existing_path(source, "events"))
        header, *rows = all_rows(table)
        events = pd.DataFrame([row.cells for row in rows], columns=header.cells, dtype=object)
        timing = as_numbers(table, rows, _places(events, ["onset", "duration"], name))
    elif isinstance(source, pd.DataFrame):
        events = source
        timing = _numeric_table(events.iloc[:, _places(events, ["onset", "duration"], name)])
    else:
        raise InputTypeError(f"Events must be a path or a DataFrame, not {type(source).__name__}.")
    onset, duration = timing.to_numpy(np.float64).T
    if (duration < 0).any() or np.isinf([onset, duration]).any():
        raise InputError(f"{name} has a negative duration or an infinite time. Correct it.")
    result = pd.DataFrame({"onset": onset, "duration": np.nan_to_num(duration), "condition": None})
    if column or "trialtype" in map(squeezed_name, events.columns):
        (place,) = _places(events, [column or "trial_type"], name)
        result["condition"] = list(map(_condition, events.iloc[:, place]))
    if n_untimed := np.isnan(onset).sum():
        warn(f"{name} has {n_untimed} event(s) without an onset, which are left out.")
    return result.dropna(subset="onset")


def _places(events: pd.DataFrame, columns: list[str], name: str) -> list[int]:
    known = {squeezed_name(heading): place for place, heading in enumerate(events.columns)}
    for column in columns:
        if squeezed_name(column) not in known:
            raise InputError(
                f"{name} has no column {column!r}, only {list(events.columns)}. BIDS events have onset and "
                "duration, in seconds, and usually trial_type."
            )
    return [known[squeezed_name(column)] for column in columns]


def _condition(cell: Any) -> str | None:
    # An accent may be stored with its letter or after it.
    text = "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell)).strip()
    return None if text in ("", "n/a") else text


def _numeric_table(source: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(source).replace("n/a", "nan").astype(np.float64).rename(columns=str)
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected a table of numbers ({error}). Drop the columns of text.") from None


def _numeric_file(source: Any, n_rows: int | None) -> pd.DataFrame:
    """Columns without headings are numbered from 1."""
    path = existing_path(source, "confounds")
    if (column := _one_column(path, n_rows)) is not None:
        return column
    table = TextTable(path)
    rows = all_rows(table)
    first = [cell.strip() for cell in rows[0].cells]
    if not _are_headings(first, len(rows), n_rows):
        return as_numbers(table, rows, range(table.width)).rename(columns=lambda i: str(i + 1))
    # A first column without a heading holds row numbers.
    places = range(0 if first[0] else 1, table.width)
    return as_numbers(table, rows[1:], places).set_axis([first[place] for place in places], axis=1)


def _one_column(path: Path, n_rows: int | None) -> pd.DataFrame | None:
    """A file with one number on each line, below any title and heading, which is no table to `TextTable`."""
    lines = [line.strip().strip('"').replace("−", "-") for line in text_lines(path) if line.strip()]
    has_decimal_comma = any(map(_NO_TWO_WHOLE_NUMBERS.fullmatch, lines))
    cells = [line.replace(",", ".") for line in lines] if has_decimal_comma else lines
    start = max((place + 1 for place, cell in enumerate(cells) if not _is_one_number(cell)), default=0)
    if start >= len(cells) / 2:
        return None
    if start == 0 and _are_headings(cells[:1], len(cells), n_rows):
        start = 1
    heading = lines[start - 1] if start else "1"
    return pd.DataFrame({heading: [np.nan if is_missing(cell) else float(cell) for cell in cells[start:]]})


def _is_one_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return is_missing(cell)
    return True


def _are_headings(first: list[str], n_lines: int, n_rows: int | None) -> bool:
    """Words, or the numbers from 0 with which pandas heads the columns of an array."""
    if not all(is_number(cell) or is_missing(cell) for cell in first):
        return True
    filled = [cell for cell in first if cell]
    is_spare = len(filled) > 2 if n_rows is None else n_lines == n_rows + 1
    return is_spare and filled == list(map(str, range(len(filled))))


def all_rows(table: TextTable) -> list[Row]:
    """The rows of a table that has more than one."""
    rows = list(table.rows())
    if len(rows) < 2:
        raise InputError(f"{table.path} has only the row {examples(rows[0].cells)}. Export it again.")
    return rows


def as_numbers(table: TextTable, rows: list[Row], places: Sequence[int]) -> pd.DataFrame:
    """The columns at some places of the rows."""
    reader = NumberReader(table, whole_numbers=False)
    values = np.empty((len(rows), len(places)))
    for number, (line, cells) in enumerate(rows):
        # One n/a would send its whole row the slow way.
        chosen = ["nan" if cells[place] == "n/a" else cells[place] for place in places]
        values[number] = reader.read(chosen, [line] * len(places))
    reader.finish()
    return pd.DataFrame(values)
