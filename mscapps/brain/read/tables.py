"""Read confounds, events and labels, from files or from tables in memory."""

import csv
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.text.files import InputError, examples, existing_path, text_lines, warn
from mscapps.text.tables import NumberReader, Row, TextTable, is_missing, is_number

# Nobody would choose all of these, so together they mark fMRIPrep's whole table.
_WHOLE_FMRIPREP = {"dvars", "std_dvars", "framewise_displacement", "trans_x"}
_USUAL_CONFOUNDS = r"(trans|rot)_[xyz]$|csf$|white_matter$|non_steady_state_outlier"


def confounds_table(source: Any, n_volumes: int) -> pd.DataFrame:
    """The whole of a path, table or array, with its headings and gaps."""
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
    values = table.to_numpy(np.float64, copy=True)
    kept = np.arange(n_volumes) if kept is None else kept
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
    flags = _numeric_file(path, -1).to_numpy()[:, 0]
    if not np.isin(flags, (0, 1)).all():
        raise InputError(f"{path} has other values than 0 and 1. Restore it, or pass strategy='none'.")
    return flags > 0


def read_label_names(path: Path) -> dict[int, str]:
    """The names in an atlas's table: `name` in BIDS, and `label` in XCP-D, which may have both."""
    header, *rows = all_rows(TextTable(path))
    columns = list(map(_plain, header.cells))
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
    elif isinstance(source, pd.DataFrame):
        events = source
    else:
        raise TypeError(f"Events must be a path or a DataFrame, not {type(source).__name__}.")
    known = {_plain(label): i for i, label in enumerate(events.columns)}
    for needed in ("onset", "duration", *([column] if column else [])):
        if _plain(needed) not in known:
            raise InputError(
                f"{name} has no column {needed!r}, only {list(events.columns)}. BIDS events have onset and "
                "duration, in seconds, and usually trial_type."
            )
    timing = events.iloc[:, [known["onset"], known["duration"]]]
    if is_path(source):
        timing = as_numbers(
            table, [Row(r.line, list(c)) for r, c in zip(rows, timing.values, strict=True)], 2
        )
    onset, duration = _numeric_table(timing).to_numpy(np.float64).T
    if (duration < 0).any() or np.isinf([onset, duration]).any():
        raise InputError(f"{name} has a negative duration or an infinite time. Correct it.")
    labelled = known.get(_plain(column or "trial_type"))
    labels = [None] * len(events) if labelled is None else events.iloc[:, labelled]
    condition = [None if pd.isna(x) or str(x).strip() in ("", "n/a") else str(x).strip() for x in labels]
    result = pd.DataFrame({"onset": onset, "duration": np.nan_to_num(duration), "condition": condition})
    if np.isnan(onset).any():
        warn(f"{name} has {np.isnan(onset).sum()} event(s) without an onset, which are left out.")
    return result[~np.isnan(onset)]


def _plain(label: Any) -> str:
    return "".join(filter(str.isalnum, str(label).lower()))


def _numeric_table(source: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(source).replace("n/a", "nan").astype(np.float64).rename(columns=str)
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected a table of numbers ({error}). Drop the columns of text.") from None


def _numeric_file(source: Any, n_rows: int) -> pd.DataFrame:
    path = existing_path(source, "confounds")
    lines = [line.strip() for line in text_lines(path) if line.strip()]
    if len(lines) > 1 and all(_is_one_number(line) for line in lines[1:]):
        cells = lines[not _is_one_number(lines[0]) :]
        return pd.DataFrame({"1": [np.nan if is_missing(cell) else float(cell) for cell in cells]})
    table = TextTable(path)
    rows = all_rows(table)
    first = [cell.strip() for cell in rows[0].cells]
    named = not all(is_number(cell) or is_missing(cell) for cell in first)
    # pandas numbers the columns of an array from zero.
    counted = [cell for cell in first if cell] == list(map(str, range(sum(map(bool, first)))))
    if not (named or (counted and len(rows) == n_rows + 1)):
        return as_numbers(table, rows, table.width).rename(columns=lambda i: str(i + 1))
    numbers = as_numbers(table, rows[1:], table.width).set_axis(first, axis=1)
    # A first column without a name holds row numbers.
    return numbers if first[0] else numbers.iloc[:, 1:]


def _is_one_number(line: str) -> bool:
    return is_missing(line) or (is_number(line) and line.isascii() and not set(line) & set(",' \t"))


def all_rows(table: TextTable) -> list[Row]:
    """All rows, with those below the header that were taken for a subtitle since they have empty cells."""
    rows = list(table.rows())
    listed = {row.line for row in rows}
    lines = islice(text_lines(table.path), rows[: len(table.head)][-1].line)
    reader = csv.reader(lines, delimiter=table.delimiter, skipinitialspace=True)
    for cells in reader:
        skipped = reader.line_num > rows[0].line and reader.line_num not in listed
        if skipped and len(cells) == table.width and any(map(is_number, cells)):
            rows.append(Row(reader.line_num, cells))
    if len(rows) < 2:
        raise InputError(f"{table.path} has only the row {examples(rows[0].cells)}. Export it again.")
    return sorted(rows)


def as_numbers(table: TextTable, rows: list[Row], width: int) -> pd.DataFrame:
    reader = NumberReader(table, whole_numbers=False)
    # One n/a would send its whole row the slow way.
    values = [
        reader.read(["nan" if c == "n/a" else c for c in cells], [line] * width) for line, cells in rows
    ]
    reader.finish()
    return pd.DataFrame(np.reshape(values, (-1, width)))
