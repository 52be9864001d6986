"""Loupe Browser's CSV: a column of barcodes, and one of labels for each category."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mscapps.messages import InputError, examples, warn
from mscapps.text.files import reading, text_lines
from mscapps.text.tables import write_table

# "None" and "-" are left alone, since they may be what a pathologist meant.
_NO_LABEL = ("", "NA", "N/A", "#N/A", "NaN", "nan", "<NA>")
# `write_table` and spreadsheets put a quote before text that could be taken for a formula.
_GUARD = re.compile(r"^'(?=\s*[=+@-])")


def read_loupe(path: Path, barcodes: Sequence[Sequence[str]], column: str | None, remedy: str) -> np.ndarray:
    """The label of each spot, or None. `barcodes` holds one or more ways to name all of the spots.

    The `remedy` is given if the file has none of those names.
    """
    spot_of = {name: spot for names in reversed(barcodes) for spot, name in enumerate(names)}
    rows = _rows(path, spot_of)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    matches = [sum(row[index] in spot_of for row in rows) for index in range(width)]
    if not any(matches):
        raise InputError(
            f"{path} has none of the spots' barcodes, which are like {examples(barcodes[-1])}. {remedy}"
        )
    names = int(np.argmax(matches))
    header, body = _header_and_body(rows, names, spot_of)
    values = _column(path, header, body, names, column)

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
        warn(
            f"{len(unknown):,} labelled rows of {path} match no spot, and were left out: {examples(unknown)}."
        )
    return labels


def _rows(path: Path, spot_of: dict[str, int]) -> list[list[str]]:
    """Split at the delimiter that bares the most barcodes. Labels such as "Cluster 1" mislead other tests."""
    lines = [line for line in text_lines(path) if not line.startswith("#") or "barcode" in line.lower()]

    def split(delimiter: str) -> list[list[str]]:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        cleaned = ([_GUARD.sub("", cell.replace("\xa0", " ").strip()) for cell in row] for row in rows)
        return [cells for cells in cleaned if any(cells)]

    with reading(path, "a table", csv.Error):
        best = max(",\t;|", key=lambda mark: sum(cell in spot_of for row in split(mark) for cell in row))
        rows = split(best)
    if any("\n" in cell for row in rows for cell in row):
        raise InputError(f"{path} has a cell of several lines. Look for an unclosed quote.")
    return rows


def _header_and_body(
    rows: list[list[str]], names: int, spot_of: dict[str, int]
) -> tuple[list[str], list[list[str]]]:
    """The header is above the first barcode: the row that says so, or the fullest, which a title is not."""
    first = next(number for number, row in enumerate(rows) if row[names] in spot_of)
    if not first:
        return [""] * len(rows[0]), rows
    top = max(range(first), key=lambda n: (rows[n][names].lower() == "barcode", sum(map(bool, rows[n]))))
    return rows[top], rows[top + 1 :]


def _column(path: Path, header: list[str], body: list[list[str]], names: int, column: str | None) -> int:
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
            f"{path} has the columns {titles} beside its barcodes. Set label_column to that of the labels."
        )
    return chosen[0]


def write_loupe(path: Path, barcodes: Sequence[str], regions: pd.Categorical, title: str) -> None:
    write_table(pd.DataFrame({"Barcode": barcodes, title: regions}).dropna(), path)
