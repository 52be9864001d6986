"""Find the files that belong to a run: its JSON sidecars, and the tables that are named for it."""

import json
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mscapps.brain.read.bids import ACQUISITION, Name, parse_name
from mscapps.brain.read.images import LONGEST_T_R, SHORTEST_T_R, file_of
from mscapps.messages import Advice, warn
from mscapps.text.files import text_lines, without_twins


def stated_timing(source: Any) -> tuple[float | None, float]:
    """Return the ``RepetitionTime`` in a run's sidecars, or None, and their ``StartTime``, or 0."""
    if (path := file_of(source)) is None:
        return None, 0.0
    name = parse_name(path)
    fields = inherited_fields(name)
    is_derived = name.suffix == "timeseries" or not name.entities.keys().isdisjoint(("space", "desc"))
    # Regions and other derivatives have the timing of their acquisition, which few of its sidecars state.
    for other in beside(name, "bold", ".json") if is_derived else ():
        if other.stem != name.stem and not fields.keys() >= {"RepetitionTime", "StartTime"}:
            fields = _read_sidecar(other.path) | fields
    t_r = _number(fields.get("RepetitionTime"))
    start = _number(fields.get("StartTime"))
    return t_r if SHORTEST_T_R <= t_r <= LONGEST_T_R else None, start if math.isfinite(start) else 0.0


def beside(name: Name, suffix: str, ending: str) -> list[Name]:
    """Find the files of the same acquisition in the same folder that have this suffix and ending.

    Those of the run's own version come first, and those that XCP-D made with other settings are left out.
    """
    found = [
        other
        for other in _files_with_suffix(name.path.parent, name, suffix, ending)
        if other.key() == name.key() and other.key(["hash"]) in ((None,), name.key(["hash"]))
    ]
    return sorted(found, key=name.n_differences)


def paired_by_name(runs: Sequence[Any], tables: Sequence[Any]) -> tuple[list[int], str | None]:
    """Pair tables with runs by the BIDS entities in their names.

    Returns the index of each run's table, and None. If the names do not pair them all, the order is left as
    it is, and a sentence describes any pair whose names contradict each other.
    """
    order = list(range(len(runs)))
    names = {
        i: (parse_name(file_of(run)), parse_name(file_of(table)))
        for i, (run, table) in enumerate(zip(runs, tables, strict=True))
        if file_of(run) and file_of(table)
    }
    shared = [key for key in ACQUISITION if all(key in n.entities for pair in names.values() for n in pair)]
    for keys in (ACQUISITION, shared):
        places = {table.key(keys): i for i, (_, table) in names.items()}
        if len(places) == len(names) and places.keys() == {run.key(keys) for run, _ in names.values()}:
            return [places[names[i][0].key(keys)] if i in names else i for i in order], None
    for run, table in names.values():
        both = [key for key in ACQUISITION if key in run.entities and key in table.entities]
        if any(_labels_differ(run.entities[key], table.entities[key]) for key in both):
            return order, f"{table.path} is named for {table.text(both)}, but its run for {run.text(both)}."
    return order, None


def _labels_differ(label: str, other: str) -> bool:
    """Compare labels leniently, as hand-made names need: 1 matches 01, and 01rest matches 01motion.

    A single letter after a number is part of the label, so 01a does not match 01b.
    """
    numbers = [re.findall(r"0*(\d+(?:[a-z](?![a-z]))?)", text.lower()) for text in (label, other)]
    return numbers[0] != numbers[1] if any(numbers) and label[0].isdigit() else label.lower() != other.lower()


def inherited_fields(name: Name) -> dict[str, Any]:
    """Merge a run's sidecars by the inheritance principle of BIDS: lower and more specific ones win."""
    # The data set's root is the folder above the subject's.
    root = (name.subject_folder or name.path).parent
    folders = [folder for folder in reversed(name.path.parents) if folder.is_relative_to(root)]
    fields: dict[str, Any] = {}
    for folder in folders if len(name.words) == 1 else ():
        applicable = [
            other
            for other in _files_with_suffix(folder, name, name.suffix, ".json")
            if name.has(other.entities)
        ]
        for other in sorted(applicable, key=lambda other: len(other.entities)):
            fields |= _read_sidecar(other.path)
    own = name.path.with_name(f"{name.stem}.json")
    return fields | (_read_sidecar(own) if own.is_file() else {})


def _files_with_suffix(folder: Path, run: Name, suffix: str, ending: str) -> list[Name]:
    try:
        files = sorted(file for file in os.listdir(folder) if file.endswith(ending) and suffix in file)
    except OSError:
        return []
    # One folder may hold thousands of other subjects' files.
    label = run.entities.get("sub", "")
    files = [
        file
        for file in without_twins(files)
        if not file.startswith("sub-") or label in unicodedata.normalize("NFC", file)
    ]
    return [name for name in (parse_name(folder / file) for file in files) if name.words == (suffix,)]


def _read_sidecar(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads("".join(text_lines(path))))
    except (OSError, ValueError, TypeError):
        warn(
            f"{path} cannot be read as a JSON sidecar, so its timing is not used.",
            Advice("restore it", "pass `t_r`"),
        )
        return {}


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
