"""Match the columns of region time series to the labels of an atlas."""

import re
from typing import Any

import numpy as np

from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.images import file_of
from mscapps.brain.read.scans import read_scan
from mscapps.brain.read.tables import read_label_names
from mscapps.brain.spaces import MIN_SHARED_REGIONS, Atlas, Regions, Scan, finite
from mscapps.messages import InputError, Message, counted, examples, note, warn
from mscapps.text.files import without_twins
from mscapps.text.tables import name_finder, plain_name

_NUMBERED = re.compile(r"(\D*)(\d+)")


def with_atlas(regions: Regions, labels_img: Any) -> Regions:
    """Place the regions on an atlas, matching columns to labels by name, by number or in rising order.

    The `labels_img` of a loaded model is its own `Regions`.
    """
    scan = _as_labels(labels_img) if isinstance(labels_img, Regions) else read_scan(labels_img)
    if isinstance(scan.space, Regions) or not holds_labels(scan):
        raise InputError(
            Message(
                "`labels_img`, {name}, is not one image of whole numbers. Give an atlas of labels.",
                name=scan.name,
            )
        )
    labels = np.rint(finite(scan.values[..., 0])).astype(np.int64)
    present = np.unique(labels[labels > 0]).tolist()
    if not present:
        raise InputError(Message("`labels_img`, {name}, is empty. Give an atlas of labels.", name=scan.name))
    numbers = (
        _by_name(regions, scan.labels)
        or _by_name(regions, names_beside(labels_img))
        or _by_number(regions, present)
        or _in_order(regions, present, scan.name)
    )
    found = set(present)
    if undrawn := [name for name, number in zip(regions.names, numbers, strict=True) if number not in found]:
        warn(
            f"{scan.name} lacks {counted(len(undrawn), 'region')}, which will be fitted but not drawn: "
            f"{examples(undrawn)}."
        )
    if unused := sorted(found - set(numbers)):
        warn(
            f"The runs have no column for {counted(len(unused), 'label')} of {scan.name}, "
            "which will stay blank: "
            f"{examples(unused)}."
        )
    column_of = {number: column for column, number in enumerate(numbers)}
    columns = np.array([column_of.get(number, -1) for number in present], np.int32)
    placed = np.where(labels > 0, columns[np.searchsorted(present, labels)], np.int32(-1))
    return Regions(regions.names, Atlas(scan.space, placed))


def holds_labels(scan: Scan) -> bool:
    """Return whether a scan is one map of whole numbers, allowing for the rounding of scaled integers."""
    if scan.values.shape[-1] > 1:
        return False
    values = finite(scan.values)
    return np.allclose(values, np.rint(values), rtol=0, atol=1e-3)


def _as_labels(regions: Regions) -> Scan:
    assert regions.atlas is not None
    labels = dict(enumerate(regions.names, 1))
    return Scan(regions.atlas.space, regions.atlas.regions[..., None] + 1, "the saved atlas", labels=labels)


def names_beside(labels_img: Any) -> dict[int, str]:
    """Read the names of an atlas's labels from the BIDS table beside it, if there is one.

    The table's name may have fewer entities than the atlas's: XCP-D leaves out the space and the resolution.
    It may then lie above the folder of the template.
    """
    if (path := file_of(labels_img)) is None:
        return {}
    atlas = parse_name(path)
    folders = [atlas.path.parent]
    while folders[-1].name.startswith(("tpl-", "cohort-")):
        folders.append(folders[-1].parent)
    tables = [parse_name(table) for folder in folders for table in without_twins(folder.glob("*dseg.tsv"))]
    tables = [table for table in tables if table.words == atlas.words and atlas.has(table.entities)]
    return read_label_names(max(tables, key=lambda table: len(table.entities)).path) if tables else {}


def _by_name(regions: Regions, labels: dict[int, str]) -> list[int]:
    """Return each region's label, or 0, provided that most regions are named for distinct labels."""
    numbers = [number for number in labels if number > 0]
    places = list(map(name_finder([labels[number] for number in numbers], plain_name), regions.names))
    if any(len(own) > 1 for own in places):
        return []
    found = [numbers[own[0]] if own else 0 for own in places]
    matched = list(filter(None, found))
    return found if len(found) / 2 < len(matched) == len(set(matched)) else []


def _by_number(regions: Regions, present: list[int]) -> list[int]:
    """Return the labels for columns such as 12 or ROI_12, whose numbers are the labels or their ranks."""
    parts = [_NUMBERED.fullmatch(name) for name in regions.names]
    if not all(parts) or len({part[1] for part in parts if part}) > 1:
        return []
    numbers = [int(part[2]) for part in parts if part]
    first = min(numbers)
    is_consecutive = first <= 1 and sorted(numbers) == list(range(first, first + len(numbers)))
    if is_consecutive and len(numbers) == len(present):
        return [present[number - first] for number in numbers]
    if is_consecutive:
        # Resampling can cost an atlas its smallest regions.
        return [number - first + 1 for number in numbers] if len(numbers) == present[-1] else []
    known = len(set(numbers) & set(present))
    return numbers if len(set(numbers)) == len(numbers) and known > MIN_SHARED_REGIONS * len(numbers) else []


def _in_order(regions: Regions, present: list[int], atlas: str) -> list[int]:
    n_regions = len(regions.names)
    if n_regions not in (len(present), present[-1]):
        raise InputError(
            f"The runs have {n_regions} columns, but {atlas} has {len(present)} labels, up to {present[-1]}. "
            "Give a row for each volume and a column for each label, or head the columns with their labels."
        )
    note(
        f"{atlas} does not know the names {examples(regions.names)}, so the first run's columns are taken "
        "to be its labels in rising order."
    )
    return present if n_regions == len(present) else list(range(1, n_regions + 1))
