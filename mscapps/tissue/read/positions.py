"""Read a file of spot positions: Space Ranger's, Xenium's, an ST selection or a user's own."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mscapps.messages import Advice, InputError, sentences, warn
from mscapps.text.delimiters import Row
from mscapps.text.files import first_bytes, open_bytes, reading, require_memory
from mscapps.text.numbers import NumberReader, are_numbers, is_number, text_column
from mscapps.text.tables import (
    TOTALS,
    TextTable,
    distinct_headings,
    header_only_error,
    is_placeholder_heading,
    plain_name,
)
from mscapps.tissue.spots.sections import may_name_sections

_SPACE_RANGER_COLUMNS = (
    "barcode",
    "in_tissue",
    "array_row",
    "array_col",
    "pxl_row_in_fullres",
    "pxl_col_in_fullres",
)
# These are the names of x and y columns, in order of preference.
PIXEL_AXES = (("pxl_col_in_fullres", "pxl_row_in_fullres"), ("pixel_x", "pixel_y"), ("imagecol", "imagerow"))
AXES = (
    *PIXEL_AXES,
    ("centerx_global_px", "centery_global_px"),
    ("x_centroid", "y_centroid"),
    ("center_x", "center_y"),
    ("new_x", "new_y"),
    ("x", "y"),
    ("xcoord", "ycoord"),
    ("x_coord", "y_coord"),
    ("coord_x", "coord_y"),
    ("spatial_x", "spatial_y"),
    ("col", "row"),
    ("centroid_x", "centroid_y"),
    ("x_global_px", "y_global_px"),
    ("x_slide_mm", "y_slide_mm"),
    ("global_x", "global_y"),
    ("spatial_1", "spatial_2"),
    ("centerx_local_px", "centery_local_px"),
)
_ID_HEADING = re.compile(
    r"(.*_)?(id|cell|spot|barcode|bead|bin|gene|entrez|feature|name|entity|object)s?(_?id)?|(cell_)?label"
)
_GROUP_HEADING = re.compile("cluster|type|class|region|domain|group|annotation|parent|^(n|num)_")
_TISSUE_FLAGS = ("in_tissue", "selected", "tissue")
_FLAG_VALUES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
# R puts an X before a column name that starts with a digit.
_NAME_WITH_POSITION = r"^X?(-?\d+(?:\.\d+)?)[xX×](-?\d+(?:\.\d+)?)$"


@dataclass
class SpotPositions:
    """The rows of a file of positions.

    `xy` has the coordinates, `axes` the headings that they came from, and `columns` all other columns.
    `counts` is set if a vendor wrote these positions together with a file of counts, which should then have
    the same spots.
    """

    path: Path
    xy: NDArray[np.float64]
    columns: pd.DataFrame
    in_tissue: NDArray[np.bool_]
    axes: tuple[str, ...]
    counts: Path | None = None

    @property
    def in_pixels(self) -> bool:
        """Whether the headings say that the coordinates are pixels of an image."""
        return find_axes(self.axes, PIXEL_AXES) is not None


def is_id_heading(heading: Any) -> bool:
    """Tell whether a heading says that its column names the rows."""
    name = plain_name(heading)
    return bool(_ID_HEADING.fullmatch(name)) and not (_GROUP_HEADING.search(name) or may_name_sections(name))


def find_axes(columns: Iterable[Any], axes: Iterable[tuple[str, str]] = AXES) -> list[Any] | None:
    """Return the columns that hold x and y, or None if no pair has one of the known names."""
    # R calls a column of row names X, so the exact spelling goes before any other.
    in_order = sorted(columns, key=lambda column: column == plain_name(column))
    named = {plain_name(column): column for column in in_order}
    return next(([named[x], named[y]] for x, y in axes if x in named and y in named), None)


def positions_in_names(names: pd.Index) -> NDArray[np.float64]:
    """Return x and y from names such as ``17.9x4.97``, and NaN for other names."""
    return names.astype(str).str.extract(_NAME_WITH_POSITION).to_numpy(dtype=np.float64, na_value=np.nan)


def missing_positions_error(counts: Path, expected: str) -> FileNotFoundError:
    """Return the error for counts whose file of positions, which `expected` describes, is not there."""
    problem = f"Found no positions for {counts}: expected {expected} beside it, with the same prefix."
    advice = Advice("copy the file there", "pass a table of positions as `coordinates`")
    return FileNotFoundError(sentences(problem, advice))


def read_positions(path: Path) -> SpotPositions:
    """Read a text or parquet file of positions."""
    frame = _read_parquet(path) if first_bytes(path).startswith(b"PAR1") else _read_text(path)
    if frame.empty:
        raise header_only_error(path, "positions")
    axes = find_axes(frame.columns) or _unnamed_axes(frame, path)
    xy = numeric_axes(frame, axes, path)
    return SpotPositions(path, xy, frame.drop(columns=axes), tissue_flags(frame, path), tuple(map(str, axes)))


def numeric_axes(frame: pd.DataFrame, axes: list[Any], path: Path) -> NDArray[np.float64]:
    """Return the coordinate columns as floats, and refuse them if they hold text."""
    try:
        return frame[axes].astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The columns {axes} of {path} are not numeric ({error}). Correct them.") from None


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    with reading(path, "parquet"), open_bytes(path) as file:
        stored = pyarrow.parquet.ParquetFile(file)
        require_memory(path, 8 * stored.metadata.num_rows * stored.metadata.num_columns)
        frame = stored.read().to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index()
    for column in frame.columns:
        # Early Xenium runs store cell names as bytes.
        if len(frame) and isinstance(frame[column].iloc[0], bytes):
            with reading(path, "parquet"):
                frame[column] = frame[column].str.decode("utf-8")
    return frame


def _read_text(path: Path) -> pd.DataFrame:
    table = TextTable(path)
    rows = [row for row in table.rows() if row.cells[0].strip().lower() not in TOTALS] or table.head
    first = [cell.strip() for cell in rows[0].cells]
    # pandas writes 0 and 1 above the columns of an unnamed array.
    numbered = first in (["0", "1"], ["", "0", "1"])
    has_header = numbered or _is_header(first)
    if has_header:
        # The Single Cell Portal gives each column's type in a second row.
        rows = [row for row in rows if row.cells != rows[0].cells and row.cells[0].strip() != "TYPE"]
    if not rows:
        raise header_only_error(path, "positions")
    header = _column_names(first if has_header else [""] * table.width, rows)
    if numbered:
        header[-2:] = "x", "y"

    # Space Ranger writes whole pixels, so 1.234 from a spreadsheet that uses semicolons may mean 1234.
    whole_numbers = table.delimiter == ";" and _SPACE_RANGER_COLUMNS[-1] in header
    return typed_columns(table.number_reader(whole_numbers=whole_numbers), header, rows)


def _is_header(cells: list[str]) -> bool:
    if are_numbers(cells[-2:]):
        return False
    return find_axes(cells) is not None or not any(map(is_number, cells))


def typed_columns(numbers: NumberReader, header: list[str], rows: Sequence[Row]) -> pd.DataFrame:
    """Return rows of text as a table in which coordinates and measurements are numbers."""
    axes = find_axes(header) or []
    lines = [row.line for row in rows]
    bare_pair = len(header) == 2 and all(map(is_placeholder_heading, header)) and is_number(rows[0].cells[1])
    columns: dict[str, Any] = {}
    for index, name in enumerate(header):
        cells = [row.cells[index].strip() for row in rows]
        # Names stay text, or 007 would no longer match its counts.
        names_rows = is_id_heading(name) or (index == 0 and is_placeholder_heading(name) and not bare_pair)
        if name in axes:
            columns[name] = numbers.read(cells, lines)
        elif names_rows and not any(is_number(cell) and not cell.isdecimal() for cell in cells[:100]):
            columns[name] = text_column(cells)
        else:
            columns[name] = numbers.column(cells, lines)
            # As numbers, the sections 1.1 and 1.10 would be one.
            if (names_rows or may_name_sections(name)) and _joins_labels(columns[name], cells):
                columns[name] = text_column(cells)
    numbers.check_unambiguous()
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))


def _joins_labels(values: NDArray[Any], cells: list[str]) -> bool:
    return pd.Series(values).nunique() < sum(map(is_number, set(cells)))


def _column_names(header: list[str], rows: list[Row]) -> list[str]:
    """Return unique headings. Six unnamed columns with 0 or 1 in the second get Space Ranger's headings."""
    anonymous = all(re.fullmatch(r"([VX]\d)?", name) for name in header[1:])
    flags = (re.fullmatch(r"[01]([.,]0*)?(e\+?0+)?|true|false", row.cells[1].strip().lower()) for row in rows)
    if anonymous and len(header) == len(_SPACE_RANGER_COLUMNS) and sum(map(bool, flags)) > len(rows) / 2:
        return list(_SPACE_RANGER_COLUMNS)
    return distinct_headings(
        [plain_name(name) if plain_name(name) in _SPACE_RANGER_COLUMNS else name for name in header]
    )


def _unnamed_axes(frame: pd.DataFrame, path: Path) -> list[Any]:
    """Take the only two numeric columns as x and y, ignoring a first column of integer names."""
    numeric = list(frame.select_dtypes("number").columns)
    if len(numeric) == 3 and numeric[0] == frame.columns[0] and frame[numeric[0]].dtype.kind == "i":
        numeric = numeric[1:]
    if len(numeric) != 2:
        raise InputError(
            f"Cannot tell which columns of {path} hold the coordinates (it has {list(frame.columns)[:12]}). "
            "Give it a header that names them x and y."
        )
    if not all(str(column).startswith("column_") for column in numeric):
        warn(f"{path} has no columns named x and y: {numeric[0]!r} was taken as x and {numeric[1]!r} as y.")
    return numeric


def tissue_flags(frame: pd.DataFrame, path: Path) -> NDArray[np.bool_]:
    """Return which rows are in the tissue; all are, unless a column says otherwise."""
    for column in frame.columns:
        if plain_name(column) not in _TISSUE_FLAGS:
            continue
        codes, values = pd.factorize(frame[column])
        flags = [_FLAG_VALUES.get(str(value).lower().removesuffix(".0")) for value in values]
        if None not in flags:
            # A missing flag has the code -1, and does not exclude its spot.
            return np.array([*flags, True])[codes]
        if plain_name(column) != "tissue":
            raise InputError(
                f"The column {column!r} of {path} holds {str(values[flags.index(None)])[:40]!r}. "
                "Use 1 for spots in the tissue and 0 for the others."
            )
    return np.ones(len(frame), dtype=bool)
