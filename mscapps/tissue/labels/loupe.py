"""Read and write Loupe Browser's CSV, which has a column of barcodes and one of labels for each category."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mscapps.messages import Advice, InputError, counted, examples, warn
from mscapps.text.delimiters import delimiter_by_names, split_rows
from mscapps.text.files import text_lines
from mscapps.text.tables import plain_name, write_table
from mscapps.tissue.read.joining import Names
from mscapps.tissue.read.positions import is_id_heading

# "None" and "-" are left alone, since they may be what a pathologist meant.
_NO_LABEL = ("", "NA", "N/A", "#N/A", "NaN", "nan", "<NA>")
# `write_table` and spreadsheets put a quote before text that could be taken for a formula.
_FORMULA_ESCAPE = re.compile(r"^'(?=\s*[=+@-])")


def read_loupe(path: Path, barcodes: Sequence[Sequence[str]], column: str | None, remedy: str) -> np.ndarray:
    """Return the label of each spot, or None where it has none.

    `barcodes` holds one or more ways of naming all the spots, and `remedy` ends the error if the file has
    none of those names. `column` is the heading of the labels, if the file has several columns of them.
    """
    spot_of = {name: spot for names in reversed(barcodes) for spot, name in enumerate(names)}
    rows = _read_rows(path, spot_of)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    matched = [index for index in range(width) if any(row[index] in spot_of for row in rows)]
    if not matched:
        raise InputError(
            f"{path} has none of the spots' barcodes, which are like {examples(barcodes[-1])}.", remedy
        )
    names = _barcode_column(path, rows, matched, spot_of, column)
    header, body = _header_and_body(rows, names, spot_of)
    values = _label_column(path, header, body, names, column)

    labels = np.full(len(barcodes[0]), None, object)
    unknown = []
    for name, label in ((row[names], row[values]) for row in body if row[values] not in _NO_LABEL):
        if name not in spot_of:
            unknown.append(name)
        elif labels[spot_of[name]] not in (None, label):
            raise InputError(
                f"{path} labels {name!r} both {labels[spot_of[name]]!r} and {label!r}. Keep one."
            )
        else:
            labels[spot_of[name]] = label
    if pd.isna(labels).all():
        raise InputError(f"{path} labels none of the section's spots. Export a category that has some.")
    if unknown:
        n_rows = counted(len(unknown), "labelled row")
        warn(f"Left out {n_rows} of {path} with no matching spot: {examples(unknown)}.")
    return labels


def _cleaned(cell: str) -> str:
    return _FORMULA_ESCAPE.sub("", cell.replace("\xa0", " ").strip())


def _read_rows(path: Path, spot_of: dict[str, int]) -> list[list[str]]:
    def is_comment(line: str) -> bool:
        names_a_spot = (_cleaned(cell).strip('"') in spot_of for cell in re.split("[,\t;|]", line))
        return line.startswith("#") and "barcode" not in line.lower() and not any(names_a_spot)

    lines = [line for line in text_lines(path) if not is_comment(line)]
    # Labels such as "Cluster 1" would mislead a search by numbers, or one that tried spaces.
    delimiter = delimiter_by_names(lines, lambda cell: _cleaned(cell) in spot_of, among=",\t;|")
    rows = [list(map(_cleaned, row.cells)) for row in split_rows(lines, delimiter, path)]
    if any("\n" in cell for row in rows for cell in row):
        raise InputError(f"{path} has a cell of several lines. Look for an unclosed quote.")
    return rows


def _barcode_column(
    path: Path, rows: list[list[str]], matched: list[int], spot_of: dict[str, int], labels: str | None
) -> int:
    """Choose among the `matched` columns, which hold names of spots. `labels` is the labels' heading.

    If spots are named by numbers, row numbers and numbered clusters match too, so the headings decide.
    """

    def heads_barcodes(heading: str | None) -> bool:
        return is_id_heading(heading) and heading != labels and plain_name(heading) not in ("label", "name")

    def trust(index: int) -> tuple[bool, bool, int]:
        own = columns[index]
        known = own.values[own.values.isin(spot_of.keys())].unique()
        is_text = not known.str.isdecimal().all()
        is_distinct = len(known) > len(own.values) / 2 and own.heading != labels
        return is_text or heads_barcodes(own.heading), is_distinct and not own.are_row_numbers, len(known)

    tables = {index: _header_and_body(rows, index, spot_of) for index in matched}
    columns = {
        index: Names(pd.Index([row[index] for row in body]), header[index])
        for index, (header, body) in tables.items()
    }
    best = max(matched, key=trust)
    chosen, (header, _) = columns[best], tables[best]
    if trust(best)[0]:
        return best
    rivals = [heading for heading in header if heads_barcodes(heading)]
    if rivals or (chosen.are_row_numbers and not chosen.values.isin(spot_of.keys()).all()):
        raise InputError(
            f"{path} matches the spots only by {chosen}, which may not name them. Check that it is of this "
            "section, and give it a column Barcode with the spots' names."
        )
    is_complete = len(chosen.values) == len(set(spot_of.values()))
    is_tied = [trust(index) for index in matched].count(trust(best)) > 1
    if is_tied or (chosen.are_row_numbers and not is_complete):
        warn(f"In {path}, {chosen} were taken as the spots' names. If not, head those with Barcode.")
    return best


def _header_and_body(
    rows: list[list[str]], names: int, spot_of: dict[str, int]
) -> tuple[list[str], list[list[str]]]:
    """Split the rows into the header and the rows below it. `names` is the index of the column of barcodes.

    Of the rows above the first barcode, the header is the one that says "Barcode", or else the fullest, since
    a title fills few cells.
    """
    first = next(number for number, row in enumerate(rows) if row[names] in spot_of)
    if not first:
        return [""] * len(rows[0]), rows
    # R and pandas leave the cell above a first column of names empty.
    n_filled = [sum(map(bool, row)) + (not names and not row[0]) for row in rows[:first]]
    top = max(range(first), key=lambda n: (rows[n][names].lower() == "barcode", n_filled[n]))
    return rows[top], rows[top + 1 :]


def _label_column(
    path: Path, header: list[str], body: list[list[str]], names: int, column: str | None
) -> int:
    """Return the index of the column of labels, and refuse if there is not exactly one."""
    others = [i for i in range(len(header)) if i != names and (header[i] or any(row[i] for row in body))]
    titles = [header[index] for index in others]
    if any(titles) and any(not header[index] for index in others if index > names):
        raise InputError(f"{path} has rows with more cells than its header. Quote labels that hold a comma.")
    if not others:
        raise InputError(f"{path} has barcodes but no labels. Export it with a category.")
    named = [index for index in others if header[index]] or others
    chosen = named if column is None else [index for index in named if header[index] == column]
    if len(chosen) != 1:
        raise InputError(
            f"{path} has the columns {titles} beside its barcodes.",
            Advice("set `label_column` to the one with the labels"),
        )
    return chosen[0]


def write_loupe(path: Path, barcodes: Sequence[str], regions: pd.Categorical, title: str) -> None:
    """Write the barcodes that have a region, with `title` as the name of the category."""
    write_table(pd.DataFrame({"Barcode": barcodes, title: regions}).dropna(), path)
