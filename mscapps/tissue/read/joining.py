"""Find each spot's row in a file of positions, and refuse a join that is ambiguous."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mscapps.messages import InputError, examples
from mscapps.text.tables import is_placeholder_heading, plain_name
from mscapps.tissue.read.positions import SpotPositions, find_axes, is_id_heading, positions_in_names
from mscapps.tissue.spots.sections import may_name_sections

Rows = NDArray[np.intp]

# A measurement can equal a cell's number by chance, so a column of numbers under an unknown heading counts as
# names only if it matches this share of the spots.
_MIN_MATCHED_SHARE = 0.9


@dataclass(frozen=True)
class Names:
    """A column that may hold spot names. `heading` is None if the file format itself defines it as names."""

    values: pd.Index
    heading: str | None = None

    @cached_property
    def numbers(self) -> NDArray[np.int64] | None:
        """The values as integers, or None if any is not a whole number."""
        if not self.values[:1].str.isdecimal().all() or not self.values.str.fullmatch(r"\d{1,18}").all():
            return None
        return self.values.to_numpy().astype(np.int64)

    @cached_property
    def are_row_numbers(self) -> bool:
        """Whether the column has no real heading and counts up from 0 or 1."""
        if self.heading is None or not is_placeholder_heading(self.heading) or self.numbers is None:
            return False
        return self.numbers[0] <= 1 and bool((np.diff(self.numbers) == 1).all())

    @property
    def are_surely_names(self) -> bool:
        """Whether the values are text, or stand under a heading such as "cell_id"."""
        return self.heading is None or is_id_heading(self.heading) or self.numbers is None

    @property
    def are_likely_names(self) -> bool:
        """Whether the values are surely names, or at least have no heading that could be a measurement's."""
        return self.are_surely_names or is_placeholder_heading(self.heading)

    def __str__(self) -> str:
        if self.heading is None or is_placeholder_heading(self.heading):
            return f"the {'row numbers' if self.are_row_numbers else 'names'} {examples(self.values)}"
        return f"the column {self.heading!r} ({examples(self.values)})"


@dataclass(frozen=True)
class Match:
    """The result of a join.

    `rows` has each spot's row in the positions, or -1 if it has none. `column` is the column of the positions
    that was matched, and `caution` is a warning to give if the join is used.
    """

    rows: Rows
    column: Names | None = None
    caution: str | None = None

    @property
    def size(self) -> int:
        """The number of spots that were matched."""
        return int(np.count_nonzero(self.rows >= 0))


def as_text(values: pd.Series) -> pd.Index:
    """Return names as text, in which a whole number has no decimals."""
    if values.dtype.kind == "f" and (values.dropna() % 1 == 0).all():
        values = values.astype("Int64")
    return pd.Index(values.astype(object).where(values.notna(), "").astype(str))


def qualified_names(names: pd.Index, frame: pd.DataFrame) -> Iterator[pd.Index]:
    """Yield the names with each field of view or section appended, for cells that are numbered within one."""
    for column in frame:
        if may_name_sections(column):
            yield names + "_" + as_text(frame[column])


def name_columns(frame: pd.DataFrame) -> list[Names]:
    """Return the columns that could name the rows, starting with those under a heading such as "barcode"."""
    found = []
    for column in sorted(frame, key=lambda column: not is_id_heading(column)):
        values = frame[column]
        may_be_serial = values.dtype.kind in "iu" and values.is_unique
        if is_id_heading(column) or values.dtype.kind == "O" or may_be_serial:
            found.append(Names(as_text(values), str(column)))
    return found


def has_spot_names(positions: SpotPositions) -> bool:
    """Tell whether a file of positions has a column that is likely to name its spots."""
    return any(names.are_likely_names for names in name_columns(positions.columns))


def match_spots(candidates: list[Names], positions: SpotPositions) -> tuple[Names, Match]:
    """Return the first of the counts' candidate names that match the positions, and that match."""
    columns = _key_columns(positions)
    refusals: list[InputError] = []
    for names in candidates:
        # Ambiguous names may be resolved by appending their section, but not by switching to another column.
        if refusals and names.heading != candidates[0].heading:
            break
        try:
            match = _match_by_name(names, columns, positions)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if match.size < len(names.values) and not (match.column and is_id_heading(match.column.heading)):
            match = max(
                [match, *map(Match, _match_by_position(names.values, positions))], key=lambda one: one.size
            )
        if match.size:
            return names, match
    if refusals:
        raise refusals[0]
    return candidates[0], Match(np.full(len(candidates[0].values), -1, dtype=np.intp))


def shares_names(names: pd.Index, positions: SpotPositions) -> bool:
    """Tell whether the positions have any of these names, even if the join would be ambiguous."""
    if any(
        _plain_barcodes(keys.values).isin(_plain_barcodes(names)).any() for keys in _key_columns(positions)
    ):
        return True
    return any((rows >= 0).any() for rows in _match_by_position(names, positions))


def _key_columns(positions: SpotPositions) -> list[Names]:
    """Return the columns to join on. Names that repeat are also offered with their section appended."""
    columns = name_columns(positions.columns)
    return columns + [
        Names(joined, keys.heading)
        for keys in columns
        if (is_id_heading(keys.heading) or is_placeholder_heading(keys.heading)) and not keys.values.is_unique
        for joined in qualified_names(keys.values, positions.columns)
    ]


def _match_by_name(names: Names, columns: list[Names], positions: SpotPositions) -> Match:
    matches, refusals = [], []
    for keys in columns:
        try:
            match = Match(_find_rows(names.values, keys.values, positions), keys)
        except InputError as refusal:
            if is_id_heading(keys.heading) or keys.heading == positions.columns.columns[0]:
                refusals.append(refusal)
            continue
        if match.size and (keys.are_likely_names or match.size >= _MIN_MATCHED_SHARE * len(match.rows)):
            matches.append(match)
    if refusals and not any(match.column and match.column.are_surely_names for match in matches):
        raise refusals[0]
    if not matches:
        return Match(np.full(len(names.values), -1, dtype=np.intp))
    return _best_match(names, matches, columns, positions)


def _best_match(names: Names, matches: list[Match], columns: list[Names], positions: SpotPositions) -> Match:
    """Choose the column that is most likely to hold names, and refuse if an equally likely one differs."""

    def priority(keys: Names) -> int:
        if not names.are_surely_names:
            return 0
        if plain_name(keys.heading) == plain_name(names.heading):
            return 2
        return 1 if keys.are_surely_names else 0

    offered = [(match, match.column) for match in matches if match.column]
    consistent = [(match, keys) for match, keys in offered if not _numbering_differs(names, keys)]
    if not consistent:
        raise InputError(
            f"The counts have {names}, and {positions.path} has {_describe([keys for _, keys in offered])}. "
            "These numberings differ, so the same number may mean different spots. Give both files a column "
            "called cell_id with the same names."
        )
    best, keys = max(consistent, key=lambda pair: (priority(pair[1]), pair[0].size))
    rivals = [
        other
        for match, other in consistent
        if priority(other) == priority(keys)
        and 2 * match.size >= best.size
        and np.any((match.rows != best.rows) & (match.rows >= 0) & (best.rows >= 0))
    ]
    if rivals:
        raise InputError(
            f"The counts have {names}, which {positions.path} has in different orders in "
            f"{_describe([keys, *rivals])}. Remove from it the columns that do not name the spots."
        )
    both_only_numbers = not names.are_surely_names and len(columns) == 1
    by_names = keys.are_likely_names and not (names.are_row_numbers or keys.are_row_numbers)
    if both_only_numbers or by_names:
        return best
    caution = (
        f"The counts, with {names}, were joined to {keys} of {positions.path}. If those are not the same "
        "spots, give both files a column called cell_id with the same names."
    )
    return Match(best.rows, keys, caution)


def _numbering_differs(names: Names, keys: Names) -> bool:
    """Tell whether one side has row numbers, and the other's numbers are offset or count different rows."""
    if not (names.are_row_numbers or keys.are_row_numbers):
        return False
    ours, theirs = names.values.isin(keys.values).all(), keys.values.isin(names.values).all()
    if names.are_row_numbers and keys.are_row_numbers:
        return not (ours and theirs)
    return not (ours or theirs)


def _describe(columns: list[Names]) -> str:
    return " and ".join(map(str, columns))


def _plain_barcodes(names: pd.Index) -> pd.Index:
    # Exports drop the "-1" of a barcode, and R turns it into ".1".
    bare = names.str.replace(r"(?<=[ACGT])[-.]1$", "", regex=True)
    return bare.str.replace(r"(?<=[ACGT])\.(?=\d+$)", "-", regex=True)


def _find_rows(names: pd.Index, keys: pd.Index, positions: SpotPositions) -> Rows:
    """Return each name's row, or -1. If nothing matches, barcodes are compared without their suffixes."""
    rows = _find_exact_rows(names, keys, positions)
    if (rows < 0).all() and keys[:50].str.contains("[ACGT]{4}").any():
        return _find_exact_rows(_plain_barcodes(names), _plain_barcodes(keys), positions)
    return rows


def _find_exact_rows(names: pd.Index, keys: pd.Index, positions: SpotPositions) -> Rows:
    if keys.is_unique:
        return keys.get_indexer(names)
    placed = np.isfinite(positions.xy).all(axis=1)
    distinct = pd.DataFrame(positions.xy).assign(key=keys)[placed & keys.isin(names)].drop_duplicates()
    repeated = distinct["key"][distinct["key"].duplicated()].tolist()
    if repeated:
        raise InputError(
            f"{positions.path} gives more than one position for {examples(repeated)}. Keep one row per "
            "spot, or give both files a column called library_id with each spot's section."
        )
    return np.append(distinct.index, -1)[pd.Index(distinct["key"]).get_indexer(names)]


def _match_by_position(names: pd.Index, positions: SpotPositions) -> Iterator[Rows]:
    """Yield each way of matching names such as 9x17 to the coordinates, as a row for each name."""
    named = positions_in_names(names)
    if np.isnan(named).all():
        return
    for pair in (("x", "y"), ("new_x", "new_y")):
        if axes := find_axes(positions.columns.select_dtypes("number"), [pair]):
            yield _rows_by_value(named, positions.columns[axes].to_numpy(dtype=np.float64))
    if np.mean((rows := _rows_by_value(named, positions.xy)) >= 0) > 0.5:
        yield rows
    if _same_layout(named, positions.xy):
        yield np.arange(len(names))


def _rows_by_value(named: NDArray[np.float64], xy: NDArray[np.float64]) -> Rows:
    """Match names such as 9x17 to the rows whose coordinates round to them."""
    rows = np.full(len(named), -1, dtype=np.intp)
    spots, usable = (np.flatnonzero(np.isfinite(values).all(axis=1)) for values in (named, xy))
    if len(spots) and len(usable):
        decimals = next((d for d in range(6) if np.array_equal(named[spots], named[spots].round(d))), 6)
        distance, nearest = KDTree(xy[usable]).query(named[spots], p=np.inf)
        close = distance <= 0.5001 * 10.0**-decimals
        rows[spots[close]] = usable[nearest[close]]
    return rows


def _same_layout(named: NDArray[np.float64], xy: NDArray[np.float64]) -> bool:
    """Tell whether the rows, in their order, are an affine transformation of the positions in the names."""
    if named.shape != xy.shape or len(xy) < 6 or not np.isfinite([named, xy]).all():
        return False
    design = np.column_stack([xy, np.ones(len(xy))])
    error = np.linalg.norm(design @ np.linalg.lstsq(design, named, rcond=None)[0] - named, axis=1)
    return bool(error.max() < 0.5 * np.median(KDTree(named).query(named, k=2)[0][:, 1]))
