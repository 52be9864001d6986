"""Read gene sets from a GMT file or a dictionary."""

import csv
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from mscapps.messages import InputError, InputTypeError, examples, warn
from mscapps.text.files import existing_path, text_lines

GeneSets: TypeAlias = str | os.PathLike[str] | Mapping[str, Iterable[str]]

_FORMAT = "Each line of a GMT file has a set's name, a description and then its genes, separated by tabs."
# Enrichr's libraries give each gene a weight.
_WEIGHT = re.compile(r",\s*-?[\d.]+$")
_DATE = re.compile(r"\d{1,2}-(Mar|Sep|Oct|Dec)(-\d+)?|\d{4}-\d\d-\d\d|\d{1,2}/\d{1,2}/\d{2,4}")


def read_gene_sets(source: GeneSets, measured: Collection[str]) -> dict[str, list[str]]:
    """Return each set's distinct genes. The `measured` genes tell a description from a gene."""
    if isinstance(source, Mapping):
        sets = {str(name): _members(name, genes) for name, genes in source.items()}
    elif isinstance(source, str | os.PathLike):
        sets = _read_gmt(existing_path(source, "gene_sets"), {name.casefold() for name in measured})
    else:
        raise InputTypeError(
            f"`gene_sets` must be a GMT file or a dict of lists of genes, not a {type(source).__name__}."
        )
    if not any(sets.values()):
        raise InputError("`gene_sets` holds no genes. Give at least one set, with its genes.")
    if dates := sorted({gene for genes in sets.values() for gene in genes if _DATE.fullmatch(gene)}):
        warn(f"The gene sets list dates ({examples(dates)}), as a spreadsheet makes of some gene names.")
    return {name: list(dict.fromkeys(genes)) for name, genes in sets.items()}


def _members(name: object, genes: object) -> list[str]:
    if isinstance(genes, str | bytes | Mapping) or not isinstance(genes, Iterable):
        raise InputTypeError(f"The gene set {name!r} is a {type(genes).__name__}. Give a list of gene names.")
    return [str(gene).strip() for gene in genes]


def _read_gmt(path: Path, measured: set[str]) -> dict[str, list[str]]:
    if ".gmx" in map(str.lower, path.suffixes):
        raise InputError(f"{path} is a GMX file, with a set in each column. Transpose it. {_FORMAT}")
    rows = _rows(path)
    seconds = [cells[1].casefold() for cells in rows.values() if len(cells) > 1 and cells[1] != cells[0]]
    others = [cell.casefold() for cells in rows.values() for cell in cells[2:] if cell]
    if not others:
        raise InputError(f"{path} holds no gene sets. {_FORMAT}")
    first_gene = 2
    # Descriptions are hardly ever the names of genes.
    usual_share = sum(cell in measured for cell in others) / len(others)
    if usual_share and sum(cell in measured for cell in seconds) / len(rows) > usual_share / 2:
        warn(f"The second column of {path} holds genes and not descriptions, so they were added to the sets.")
        first_gene = 1

    sets: dict[str, list[str]] = {}
    empty = []
    for line, cells in rows.items():
        name = cells[0]
        genes = [_WEIGHT.sub("", cell) for cell in cells[first_gene:] if cell]
        if not genes:
            empty.append(name)
        elif not name:
            raise InputError(f"Line {line} of {path} has no name. {_FORMAT}")
        elif set(sets.setdefault(name, genes)) != set(genes):
            raise InputError(
                f"Line {line} of {path} repeats the name {name[:40]!r} with other genes. Rename it. {_FORMAT}"
            )
    if empty:
        warn(f"Lines of {path} without genes were skipped: {examples(empty)}.")
    return sets


def _rows(path: Path) -> dict[int, list[str]]:
    """Return the cells of each line that has any, by its number."""
    rows = {}
    for number, line in enumerate(text_lines(path), 1):
        # Line by line, so that a stray quote in a description cannot swallow the sets below it.
        try:
            cells = next(csv.reader([line], delimiter="\t", skipinitialspace=True, strict=True), [])
        except csv.Error:
            cells = line.split("\t")
        cells = [cell.strip() for cell in cells]
        if any(cells) and not cells[0].startswith("#"):
            rows[number] = cells
    return rows
