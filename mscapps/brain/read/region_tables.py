"""Read a time × region table: an array, a DataFrame, a NumPy file or text."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.brain.spaces import Regions, Scan
from mscapps.messages import Advice, InputError, counted, examples
from mscapps.text.files import existing_path, reading, require_memory
from mscapps.text.numbers import are_words, is_missing, is_number
from mscapps.text.tables import TextTable

_TABLE_FILE = re.compile(r"\.(tsv|csv|txt|1d|np[yz]|netts|dat)(\.(gz|bz2|xz))?$", re.IGNORECASE)
# Names of volumes are made of these words. R calls unnamed columns V1, V2 and so on.
_VOLUME_WORDS = {"t", "tr", "time", "timepoint", "v", "vol", "volume", "frame", "scan", "x", "nii", "gz", "s"}
# No region's signal rises at every step of a run that has at least this many volumes.
_MIN_RISING_VOLUMES = 16


def is_table(source: Any) -> bool:
    """Tell whether a source is a table of region time series, judging a path by its extension."""
    if is_path(source):
        return _TABLE_FILE.search(os.fspath(source)) is not None
    is_array = isinstance(source, np.ndarray) and source.ndim == 2 and source.dtype.kind in "biuf"
    return is_array or isinstance(source, pd.DataFrame)


def read_region_table(source: Any, name: str) -> Scan:
    """Read one run of region time series. `name` is used in errors. Unnamed regions are numbered from 0."""
    table = _from_file(existing_path(source, "imgs")) if is_path(source) else pd.DataFrame(source)
    table = table.set_axis(list(map(_heading, table.columns)), axis=1)
    remarks = []
    if (transposed := _transposed_if_rows_are_regions(table)) is not None:
        table = transposed
        remarks.append("A table has named rows and unnamed columns, so its rows were taken as the regions.")
    values, indices = _region_values(table, name)
    names = list(table.columns[indices])
    if dropped := list(table.columns.delete(indices)):
        remarks.append(
            f"Left out {counted(len(dropped), 'column')} of text or volume numbers: {examples(dropped)}."
        )
    if len(names) < 2 or not len(values):
        raise InputError(f"{name} has {len(values)} × {len(names)} numbers. Give a time × region table.")
    if len(values) == len(names) and np.allclose(values, values.T, atol=1e-5, equal_nan=True):
        raise InputError(f"{name} is symmetric, like a connectivity matrix. Give the regions' time series.")
    if Regions(list(table.columns)).is_unnamed:
        names = list(map(str, range(len(names))))
    return Scan(Regions(names), values.T, name, remarks=tuple(remarks))


def looks_transposed(values: np.ndarray) -> bool:
    """Tell whether an array that should be regions × time seems to be time × regions.

    A region's series is usually either centred, or has a baseline far larger than its fluctuations. The array
    looks transposed if its columns have one of these properties.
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
    """Return a column's name as text, without AFNI's leading "#" or the decimals of a number such as 12.0."""
    text = ("_".join(map(str, column)) if isinstance(column, tuple) else str(column)).strip().lstrip("# ")
    is_whole = re.fullmatch(r"\d+(\.\d*(e\+?\d\d?)?)?", text) and float(text).is_integer()
    return str(int(float(text))) if is_whole else text


def _from_file(path: Path) -> pd.DataFrame:
    if path.suffix.lower() == ".npz":
        raise InputError(
            f"{path} is an archive of arrays.",
            Advice("save each run as a file of its own", "pass `list(numpy.load(path).values())`"),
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
    rows = table.all_rows()
    cells = np.array([row.cells for row in rows], dtype=object)
    texts = [i for i in range(table.width) if are_words(cells[1:, i])]
    numeric = [i for i in range(table.width) if i not in texts]
    if not numeric:
        raise InputError(f"{path} has no column of numbers. Give a time × region table.")
    has_header = _is_header(cells[0, numeric], cells[1:, numeric])
    start = 1 if has_header else 0
    found = table.numbers(rows[start:], numeric)
    for index in texts:
        found.insert(index, "text", cells[start:, index], allow_duplicates=True)
    return found.set_axis(list(cells[0]) if has_header else range(table.width), axis=1)


def _is_header(first: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether the first row holds names, or distinct integers that are unlike the values below."""
    filled = [_heading(cell) for cell in first if not is_missing(cell)]
    numbers = [cell for cell in filled if is_number(cell)]
    if 2 * len(numbers) < len(filled):
        return True
    if not all(map(str.isdecimal, numbers)) or not 0 < len(set(filled)) == len(filled):
        return False
    whole_below = all(_heading(cell.lstrip("-")).isdecimal() or is_missing(cell) for cell in others[:5].flat)
    return not whole_below or numbers == sorted(numbers, key=int)


def _transposed_if_rows_are_regions(table: pd.DataFrame) -> pd.DataFrame | None:
    """Return the transposed table if its rows have names and its columns only count volumes, else None."""
    has_names = table.shape[1] > 1 and _holds_text(table.iloc[:, 0])
    labels, body = (table.iloc[:, 0], table.iloc[:, 1:]) if has_names else (table.index, table)
    names = list(map(_heading, labels))
    if len(set(names)) < len(names) or _are_volume_names(names) or not _are_volume_names(body.columns):
        return None
    return body.T.set_axis(names, axis=1)


def _are_volume_names(names: Iterable[str]) -> bool:
    return set(re.findall(r"[^\W\d_]+", " ".join(names).lower())) <= _VOLUME_WORDS


def _holds_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) and are_words(list(map(str, column.to_numpy())))


def _region_values(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[int]]:
    """Return the values and the indices of the columns that are neither text nor a count of the volumes."""
    non_numeric = [i for i, kind in enumerate(table.dtypes) if not pd.api.types.is_numeric_dtype(kind)]
    texts = {i for i in non_numeric if _holds_text(table.iloc[:, i])}
    indices = np.array([i for i in range(table.shape[1]) if i not in texts], int)
    numbers = table.iloc[:, indices]
    if set(non_numeric) - texts:
        numbers = numbers.map(lambda cell: np.nan if is_missing(str(cell)) else cell)
    if any(kind.kind == "c" for kind in numbers.dtypes):
        raise InputError(f"{name} holds complex values. Convert it to real numbers.")
    try:
        values = numbers.astype(np.float64).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has no number in one of its cells ({error}). Correct it.") from None
    with np.errstate(invalid="ignore", over="ignore"):
        is_region = ~_is_index(values)
        return values[:, is_region].astype(np.float32), indices[is_region].tolist()


def _is_index(values: np.ndarray) -> np.ndarray:
    """Mark the columns that count volumes or time: they rise in equal steps, or throughout a long run."""
    steps = np.diff(values, axis=0)
    rises = np.all(steps > 0, axis=0) & (len(values) >= _MIN_RISING_VOLUMES)
    if len(steps) < 3:
        return rises
    return rises | (np.ptp(steps, axis=0) < 1e-3 * steps.mean(axis=0))
