"""Read templates of known networks, and resample them to the locations of a fit."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mscapps.arguments import numeric
from mscapps.brain.read.atlases import holds_labels
from mscapps.brain.read.images import is_path
from mscapps.brain.read.region_tables import is_table
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Regions, Scan, Space, finite
from mscapps.messages import Advice, InputError, counted
from mscapps.text.files import existing_path, text_lines

# A component and a template that correlate less than this are no match.
MIN_CORRELATION = 0.25
_MAX_ATLAS_LABELS = 2000


@dataclass(frozen=True, eq=False)
class Templates:
    """Templates as they were read. Each scan comes with its labels if it is an atlas, or else with none."""

    scans: list[tuple[Scan, list[int]]]
    names: list[str]


@dataclass(frozen=True, eq=False)
class PlacedTemplates:
    """Templates with a row of `values` each, and a column for each location in a mask."""

    values: np.ndarray
    names: list[str]


def read_templates(templates: Any, names: Any, labels: bool | None) -> Templates:
    """Read maps, atlases or a table. `names` and `labels` are as in `mscapps.tl.match_networks`."""
    scans = []
    all_names: list[str] = []
    in_memory = is_table(templates) and not is_path(templates)
    sources = [templates] if in_memory else expand(templates)
    for source in sources:
        scan = _table_scan(source) if in_memory else read_scan(source)
        numbers = [] if is_table(source) and not labels else label_numbers(scan, labels)
        scans.append((scan, numbers))
        places = range(len(all_names), len(all_names) + scan.values.shape[-1])
        own = [scan.labels.get(number) or f"label {number}" for number in numbers]
        own = own or scan.names or [f"template {k}" for k in places]
        is_whole_file = len(own) == 1 and len(sources) > 1 and is_path(source)
        all_names += [os.path.basename(source).split(".")[0]] if is_whole_file else own
    if names is not None:
        all_names = _given_names(names, len(all_names), scans[0][1] if len(scans) == 1 else None)
    return Templates(scans, all_names)


def _table_scan(table: np.ndarray | pd.DataFrame) -> Scan:
    """Take a templates × locations table as it is. A DataFrame's index may name the templates."""
    frame = pd.DataFrame(table)
    names = list(frame.index) if all(isinstance(name, str) for name in frame.index) else []
    values = numeric(frame.fillna(0), "templates", np.float32).T
    return Scan(Regions(list(map(str, frame.columns))), values, "The table of templates", names=names)


def place_templates(templates: Templates, space: Space, mask: np.ndarray) -> PlacedTemplates:
    """Resample templates to a mask. Each label of an atlas becomes a map of ones and zeros."""
    values = np.vstack([_placed(scan, numbers, space, mask) for scan, numbers in templates.scans])
    if not np.ptp(values, axis=1).any():
        raise InputError(
            "No template overlaps part of the mask. Check that they are in the space of the data."
        )
    return PlacedTemplates(values, templates.names)


def _placed(scan: Scan, numbers: list[int], space: Space, mask: np.ndarray) -> np.ndarray:
    if isinstance(scan.space, Regions) and (scan.space.is_unnamed or not isinstance(space, Regions)):
        if len(scan.values) != mask.sum():
            raise InputError(
                f"{scan.name} has {len(scan.values)} columns, but {mask.sum()} {space.unit} are fitted. Give "
                "a row for each template and a column for each of those, as in components_, or give images."
            )
        return finite(scan.values).T
    if not numbers:
        return finite(space.take(scan, "linear")[mask]).T
    if isinstance(space, Regions):
        # A region gets the share of it that has the label, since labels cannot be averaged.
        parts = (Scan(scan.space, (np.rint(scan.values) == n).astype(np.float32), scan.name) for n in numbers)
        return np.array([space.take(part, "nearest")[mask, 0] for part in parts])
    resampled = np.rint(space.take(scan, "nearest")[mask, 0])
    return np.array([resampled == number for number in numbers], np.float32)


def label_numbers(scan: Scan, labels: bool | None) -> list[int]:
    """Return the labels of an atlas, or an empty list if the image is to be read as maps."""
    if labels is False:
        return []
    if not holds_labels(scan):
        if labels:
            raise InputError(
                f"{scan.name} is not one volume of whole numbers, as labels are.",
                Advice("leave `labels` out"),
            )
        return []
    numbers = np.setdiff1d(np.rint(finite(scan.values)), [0]).astype(int).tolist()
    if scan.labels:
        return [number for number in numbers if number > 0]
    looks_like_atlas = min(numbers, default=0) >= 0 and len(numbers) <= _MAX_ATLAS_LABELS
    return numbers if labels or looks_like_atlas else []


def _given_names(names: Any, n_templates: int, numbers: list[int] | None) -> list[str]:
    """Return a name for each template. `numbers` are the labels, if the templates are one atlas."""
    if is_path(names):
        names = [line.strip() for line in text_lines(existing_path(names, "names")) if line.strip()]
    if isinstance(names, dict):
        return [str(names.get(number, number)) for number in numbers or range(n_templates)]
    names = list(map(str, names))
    # nilearn's atlases list the background first.
    if numbers and len(names) == n_templates + 1 and names[0].lower() == "background":
        return names[1:]
    if len(names) != n_templates:
        sizes = f"{counted(n_templates, 'template')} but {counted(len(names), 'name')}"
        raise InputError(f"Found {sizes}. Give one name for each template.")
    return names
