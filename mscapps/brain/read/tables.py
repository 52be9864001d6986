"""Read confounds, events and atlas labels, from files or from tables in memory."""

import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.brain.spaces import without_hash
from mscapps.messages import Advice, InputError, InputTypeError, counted, examples, warn
from mscapps.text.files import existing_path
from mscapps.text.numeric_tables import read_numeric_table
from mscapps.text.tables import TextTable, name_finder, squeezed_name

# Nobody would choose all of these, so together they mark fMRIPrep's whole table.
_FULL_FMRIPREP_COLUMNS = {"dvars", "std_dvars", "framewise_displacement", "trans_x"}
_DEFAULT_CONFOUNDS = r"(trans|rot)_[xyz]$|csf$|white_matter$|non_steady_state_outlier"


def confounds_table(source: Any, n_volumes: int | None, name: str = "A table of confounds") -> pd.DataFrame:
    """Return all columns of a path, table or array of confounds, with NaN for missing values.

    `n_volumes` is the expected number of rows, or None if that is unknown. Errors call a table in memory
    `name`.
    """
    if is_path(source):
        return read_numeric_table(existing_path(source, "confounds"), n_volumes).rename(columns=without_hash)
    return _as_floats(source, name).rename(columns=without_hash)


def read_confounds(
    source: Any, n_volumes: int, run: str, kept: np.ndarray | None = None
) -> np.ndarray | None:
    """Return a volumes × confounds array from a path, table or array, or from a list of them side by side.

    `run` names the run in errors. `kept` has the indices of the volumes that are not censored; only those
    need to have values.
    """
    if source is None:
        return None
    if isinstance(source, list | tuple) and any(is_path(s) or getattr(s, "ndim", 0) for s in source):
        parts = [read_confounds(part, n_volumes, run, kept) for part in source]
        return np.hstack([part for part in parts if part is not None])
    name = str(source) if is_path(source) else f"The confounds table of {run}"
    table = confounds_table(source, n_volumes, name)
    if len(table) != n_volumes:
        raise InputError(
            f"{name} has {counted(len(table), 'row')}, but {run} has {counted(n_volumes, 'volume')}. Give "
            "one row for each volume, including censored ones, and give the tables in the order of the runs."
        )
    if set(table.columns) >= _FULL_FMRIPREP_COLUMNS:
        table = table.loc[:, table.columns.str.match(_DEFAULT_CONFOUNDS)]
        warn(
            "This is fMRIPrep's full table of confounds, so only the six motion parameters, csf, "
            "white_matter and the non-steady-state volumes are used.",
            Advice(
                "to choose others, give a table of just those columns",
                "pass what `load_confounds()` returns in nilearn",
            ),
        )
    return _fill_missing(table, np.arange(n_volumes) if kept is None else kept, name)


def _fill_missing(table: pd.DataFrame, kept: np.ndarray, name: str) -> np.ndarray:
    """Fill in the first row and the censored volumes, and refuse any other missing value."""
    values = table.to_numpy(np.float64, copy=True)
    # Derivatives start with n/a; nilearn's load_confounds fills them in the same way.
    values[0] = np.where(np.isnan(values[0]), values[kept[1]], values[0])
    missing = ~np.isfinite(values)
    if missing[kept].any():
        index, column = np.argwhere(missing[kept])[0]
        raise InputError(
            f"{name} has no number in row {kept[index] + 1} of column {table.columns[column]!r}. Fill it in, "
            "drop the column or censor that volume."
        )
    return np.where(missing, 0, values)


def read_outliers(path: Path) -> np.ndarray:
    """Return which volumes XCP-D censored, from the first column of its table of outliers."""
    flags = read_numeric_table(existing_path(path, "confounds")).to_numpy()[:, 0]
    if not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"{path} has values other than 0 and 1.", Advice("restore it", "set `strategy='none'`")
        )
    return flags > 0


def read_unsteady(path: Path) -> np.ndarray:
    """Return which volumes fMRIPrep's table of confounds flags as non-steady-state."""
    table = confounds_table(path, None)
    flags = table.loc[:, table.columns.map(squeezed_name).str.startswith("nonsteadystateoutlier")]
    return (flags.to_numpy() > 0).any(axis=1)


def read_label_names(path: Path) -> dict[int, str]:
    """Return the name of each label in an atlas's table, or nothing if the table lacks those columns.

    BIDS keeps the names in the column "name". XCP-D keeps them in "label", and may have both columns.
    """
    header, *rows = TextTable(path).all_rows()
    columns = [squeezed_name(without_hash(cell)) for cell in header.cells]
    named = [columns.index(column) for column in ("label", "name") if column in columns]
    if "index" not in columns or not named:
        return {}
    cells = ((row.cells[columns.index("index")].strip(), row.cells[named[0]]) for row in rows)
    return {int(number): name for number, name in cells if number.isdecimal()}


def read_events(source: Any, column: str | None) -> pd.DataFrame:
    """Return the onset, duration and condition of each event that has an onset.

    Conditions come from `column`, or else from trial_type. They are None where they are missing.
    """
    name = str(source) if is_path(source) else "The events table"
    if is_path(source):
        table = TextTable(existing_path(source, "events"))
        header, *rows = table.all_rows()
        events = pd.DataFrame([row.cells for row in rows], columns=header.cells, dtype=object)
        timing = table.numbers(rows, _column_indices(events, ["onset", "duration"], name))
    elif isinstance(source, pd.DataFrame):
        events = source
        timing = _as_floats(events.iloc[:, _column_indices(events, ["onset", "duration"], name)], name)
    else:
        raise InputTypeError(f"Events must be a path or a DataFrame, not {type(source).__name__}.")
    onset, duration = timing.to_numpy(np.float64).T
    if (duration < 0).any() or np.isinf([onset, duration]).any():
        raise InputError(f"{name} has a negative duration or an infinite time. Correct it.")
    result = pd.DataFrame({"onset": onset, "duration": np.nan_to_num(duration), "condition": None})
    if column or "trialtype" in map(squeezed_name, events.columns):
        (index,) = _column_indices(events, [column or "trial_type"], name)
        result["condition"] = list(map(_condition, events.iloc[:, index]))
    if n_untimed := np.isnan(onset).sum():
        warn(f"{name} has {counted(n_untimed, 'event')} without an onset. Such events are left out.")
    return result.dropna(subset="onset")


def _column_indices(events: pd.DataFrame, columns: list[str], name: str) -> list[int]:
    find = name_finder(events.columns, squeezed_name)
    for column in columns:
        if not find(column):
            raise InputError(
                f"{name} has no column {column!r}, only {list(events.columns)}. BIDS events have onset and "
                "duration, in seconds, and usually trial_type."
            )
        if len(find(column)) > 1:
            alike = examples(events.columns[find(column)])
            raise InputError(f"{name} has several columns that could be {column!r}: {alike}. Keep one.")
    return [find(column)[0] for column in columns]


def _condition(cell: Any) -> str | None:
    # Unicode can store an accent as part of its letter or after it, and both must name one condition.
    text = "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell)).strip()
    return None if text in ("", "n/a") else text


def _as_floats(source: Any, name: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(source).replace("n/a", "nan").astype(np.float64).rename(columns=str)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a table of numbers ({error}). Drop the columns of text.") from None
