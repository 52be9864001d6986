"""Read gene sets from a GMT file or a dictionary."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from mscapps.messages import InputError, InputTypeError, Message, examples, warn
from mscapps.text.delimiters import split_line
from mscapps.text.files import existing_path, text_lines

GeneSets: TypeAlias = str | os.PathLike[str] | Mapping[str, Iterable[str]]

_FORMAT_HINT = (
    "Each line of a GMT file has a set's name, a description and then its genes, separated by tabs."
)
# Enrichr's libraries give each gene a weight.
_WEIGHT = re.compile(r",\s*-?[\d.]+$")
_DATE = re.compile(r"\d{1,2}-(Mar|Sep|Oct|Dec)(-\d+)?|\d{4}-\d\d-\d\d|\d{1,2}/\d{1,2}/\d{2,4}")


def read_gene_sets(source: GeneSets, measured: Collection[str]) -> dict[str, list[str]]:
    """Return the distinct genes of each set.

    `measured` has the names of the genes in the data. They reveal a file that lacks the column of
    descriptions.
    """
    if isinstance(source, Mapping):
        sets = {str(name): _members(name, genes) for name, genes in source.items()}
    elif isinstance(source, str | os.PathLike):
        sets = _read_gmt(existing_path(source, "gene_sets"), {name.casefold() for name in measured})
    else:
        raise InputTypeError(
            Message(
                "`gene_sets` must be a GMT file or a dict of lists of genes, not a {got}.",
                got=type(source).__name__,
            )
        )
    if not any(sets.values()):
        raise InputError(Message("`gene_sets` holds no genes. Give at least one set, with its genes."))
    if dates := sorted({gene for genes in sets.values() for gene in genes if _DATE.fullmatch(gene)}):
        warn(f"The gene sets list dates ({examples(dates)}). A spreadsheet may have converted gene names.")
    return {name: list(dict.fromkeys(genes)) for name, genes in sets.items()}


def _members(name: object, genes: object) -> list[str]:
    if isinstance(genes, str | bytes | Mapping) or not isinstance(genes, Iterable):
        raise InputTypeError(f"The gene set {name!r} is a {type(genes).__name__}. Give a list of gene names.")
    return [str(gene).strip() for gene in genes]


def _read_gmt(path: Path, measured: set[str]) -> dict[str, list[str]]:
    if ".gmx" in map(str.lower, path.suffixes):
        raise InputError(f"{path} is a GMX file, with a set in each column. Transpose it. {_FORMAT_HINT}")
    # Lines are split one by one, so that a stray quote in a description cannot swallow the sets below it.
    lines = enumerate((split_line(line, "\t") for line in text_lines(path)), 1)
    rows = {number: cells for number, cells in lines if any(cells) and not cells[0].startswith("#")}
    second_cells = [cells[1].casefold() for cells in rows.values() if len(cells) > 1 and cells[1] != cells[0]]
    later_cells = [cell.casefold() for cells in rows.values() for cell in cells[2:] if cell]
    if not later_cells:
        raise InputError(f"{path} holds no gene sets. {_FORMAT_HINT}")
    first_gene = 2
    # Descriptions are hardly ever the names of genes.
    measured_share = sum(cell in measured for cell in later_cells) / len(later_cells)
    if measured_share and sum(cell in measured for cell in second_cells) / len(rows) > measured_share / 2:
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
            raise InputError(f"Line {line} of {path} has no name. {_FORMAT_HINT}")
        elif set(sets.setdefault(name, genes)) != set(genes):
            raise InputError(
                f"Line {line} of {path} repeats the name {name[:40]!r} with other genes. Rename it.",
                _FORMAT_HINT,
            )
    if empty:
        warn(f"Lines of {path} without genes were skipped: {examples(empty)}.")
    return sets
