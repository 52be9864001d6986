"""Read a time × region table: an array, a DataFrame, a NumPy file or text."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.brain.read.tables import all_rows, as_numbers
from mscapps.brain.spaces import Regions, Scan
from mscapps.messages import InputError, examples
from mscapps.text.files import existing_path, reading, require_memory
from mscapps.text.tables import TextTable, is_missing, is_number

_TABLE_FILE = re.compile(r"\.(tsv|csv|txt|1d|np[yz]|netts|dat)(\.(gz|bz2|xz))?$", re.IGNORECASE)
# The words in the names of volumes. R heads columns V1, V2 and so on.
_OF_A_VOLUME = {"t", "tr", "time", "timepoint", "v", "vol", "volume", "frame", "scan", "x", "nii", "gz", "s"}
# No region's signal rises for this many volumes on end, from the first to the last.
_LONG_RISE = 16


def is_table(source: Any) -> bool:
    if is_path(source):
        return _TABLE_FILE.search(os.fspath(source)) is not None
    is_array = isinstance(source, np.ndarray) and source.ndim == 2 and source.dtype.kind in "biuf"
    return is_array or isinstance(source, pd.DataFrame)


def read_region_table(source: Any, name: str) -> Scan:
    """Regions without names are numbered from 0."""
    table = _from_file(existing_path(source, "imgs")) if is_path(source) else pd.DataFrame(source)
    table = table.set_axis(list(map(_heading, table.columns)), axis=1)
    remarks = []
    if (turned := _turned(table)) is not None:
        table = turned
        remarks.append("The rows of a table are named and its columns are not, so its rows are the regions.")
    values, places = _numbers(table, name)
    names = list(table.columns[places])
    if dropped := list(table.columns.delete(places)):
        remarks.append(
            f"The column(s) {examples(dropped)} count or describe the volumes, and are no regions."
        )
    if len(names) < 2 or not len(values):
        raise InputError(f"{name} has {len(values)} × {len(names)} numbers. Give a time × region table.")
    if len(values) == len(names) and np.allclose(values, values.T, atol=1e-5, equal_nan=True):
        raise InputError(f"{name} is symmetric, as connectivity is. Give the time series of the regions.")
    if Regions(list(table.columns)).is_unnamed:
        names = list(map(str, range(len(names))))
    return Scan(Regions(names), values.T, name, remarks=tuple(remarks))


def looks_transposed(values: np.ndarray) -> bool:
    """A region's series has either lost its mean, or has a baseline far larger than its changes.

    `values` are regions × time, so neither should be true of their columns.
    """
    values = values[np.isfinite(values).all(axis=1)].astype(np.float64)
    if len(values) < 2:
        return False
    spread = values.std(axis=0).mean()
    between_regions = values.mean(axis=1).std()
    between_volumes = values.mean(axis=0).std()
    volumes_are_centred = between_volumes < spread / 1000
    regions_keep_a_small_mean = spread / 100 < between_regions < values.std(axis=1).mean()
    volumes_have_baselines = between_volumes > 5 * spread > 0
    return bool((volumes_are_centred and regions_keep_a_small_mean) or volumes_have_baselines)


def _heading(column: Any) -> str:
    """AFNI writes #12, and a number may have become 12.0."""
    text = ("_".join(map(str, column)) if isinstance(column, tuple) else str(column)).strip().lstrip("# ")
    is_whole = re.fullmatch(r"\d+(\.\d*(e\+?\d\d?)?)?", text) and float(text).is_integer()
    return str(int(float(text))) if is_whole else text


def _from_file(path: Path) -> pd.DataFrame:
    if path.suffix.lower() == ".npz":
        raise InputError(
            f"{path} is an archive of arrays. Save each run as a file of its own, or in Python pass "
            "list(numpy.load(path).values())."
        )
    if path.suffix.lower() == ".npy":
        with reading(path, "a NumPy array"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        if not is_table(values):
            raise InputError(f"{path} holds {values.dtype} of shape {values.shape}. Save time × regions.")
        require_memory(path, values.nbytes)
        return pd.DataFrame(np.array(values))
    return _from_text(path)


def _from_text(path: Path) -> pd.DataFrame:
    table = TextTable(path)
    rows = all_rows(table)
    cells = np.array([row.cells for row in rows], dtype=object)
    texts = [i for i in range(table.width) if _is_text(cells[1:, i])]
    numeric = [i for i in range(table.width) if i not in texts]
    if not numeric:
        raise InputError(f"{path} has no column of numbers. Give a time × region table.")
    is_headed = _is_header(cells[0, numeric], cells[1:, numeric])
    start = 1 if is_headed else 0
    found = as_numbers(table, rows[start:], numeric)
    for place in texts:
        found.insert(place, "text", cells[start:, place], allow_duplicates=True)
    return found.set_axis(list(cells[0]) if is_headed else range(table.width), axis=1)


def _is_text(cells: np.ndarray) -> bool:
    """Whether a column has words and no numbers. One that has both is a column of numbers with a fault."""
    return not any(map(is_number, map(str, cells))) and not all(is_missing(str(cell)) for cell in cells)


def _is_header(first: np.ndarray, others: np.ndarray) -> bool:
    """Names, or the numbers of regions: whole, distinct, and unlike the values below them."""
    filled = [_heading(cell) for cell in first if not is_missing(cell)]
    numbers = [cell for cell in filled if is_number(cell)]
    if 2 * len(numbers) < len(filled):
        return True
    if not all(map(str.isdecimal, numbers)) or not 0 < len(set(filled)) == len(filled):
        return False
    whole_below = all(_heading(cell.lstrip("-")).isdecimal() or is_missing(cell) for cell in others[:5].flat)
    return not whole_below or numbers == sorted(numbers, key=int)


def _turned(table: pd.DataFrame) -> pd.DataFrame | None:
    """The table turned round, if its rows have names and its columns have only numbers."""
    has_names = table.shape[1] > 1 and _holds_text(table.iloc[:, 0])
    labels, body = (table.iloc[:, 0], table.iloc[:, 1:]) if has_names else (table.index, table)
    names = list(map(_heading, labels))
    if len(set(names)) < len(names) or _name_volumes(names) or not _name_volumes(body.columns):
        return None
    return body.T.set_axis(names, axis=1)


def _name_volumes(names: Iterable[str]) -> bool:
    return set(re.findall(r"[^\W\d_]+", " ".join(names).lower())) <= _OF_A_VOLUME


def _holds_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) and _is_text(column.to_numpy())


def _numbers(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[int]]:
    """The values of the columns that are neither text nor an index, and the places of those columns."""
    words = [i for i, kind in enumerate(table.dtypes) if not pd.api.types.is_numeric_dtype(kind)]
    texts = {i for i in words if _holds_text(table.iloc[:, i])}
    places = np.array([i for i in range(table.shape[1]) if i not in texts], int)
    numbers = table.iloc[:, places]
    if set(words) - texts:
        numbers = numbers.map(lambda cell: np.nan if is_missing(str(cell)) else cell)
    if any(kind.kind == "c" for kind in numbers.dtypes):
        raise InputError(f"{name} holds complex values. Convert it to real numbers.")
    try:
        values = numbers.astype(np.float64).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has a cell that is no number ({error}). Correct it.") from None
    with np.errstate(invalid="ignore", over="ignore"):
        is_region = ~_is_index(values)
        return values[:, is_region].astype(np.float32), places[is_region].tolist()


def _is_index(values: np.ndarray) -> np.ndarray:
    """Which columns rise for long, or in equal steps."""
    steps = np.diff(values, axis=0)
    rises = np.all(steps > 0, axis=0) & (len(values) >= _LONG_RISE)
    if len(steps) < 3:
        return rises
    return rises | (np.ptp(steps, axis=0) < 1e-3 * steps.mean(axis=0))
