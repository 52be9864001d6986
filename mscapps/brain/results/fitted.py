"""Read the maps of a fitted decomposition, and templates to compare them with."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from mscapps.brain.read.atlases import holds_labels
from mscapps.brain.read.images import is_path
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Regions, Scan, Space, finite
from mscapps.messages import InputError, InputTypeError, warn
from mscapps.text.files import existing_path, text_lines

# By default, a map is drawn and measured above this share of its peak.
SHARE_OF_PEAK = 0.25
_MOST_LABELS = 2000


@dataclass(frozen=True, eq=False)
class Maps:
    """Named maps, one to a row, with a column for each location in the mask."""

    space: Space
    mask: np.ndarray
    values: np.ndarray
    names: list[str]

    @property
    def has_anatomy(self) -> bool:
        return not isinstance(self.space, Regions)


def fitted_maps(nets: Any) -> Maps:
    """The maps of a BrainNetworks, DictLearning or CanICA. Those of regions are spread over their atlas."""
    if not hasattr(nets, "components_img_"):
        if hasattr(nets, "mask_strategy"):
            raise InputError(f"This {type(nets).__name__} has no maps yet. Call its fit method first.")
        raise InputTypeError(f"Expected a fitted msc.BrainNetworks, not {type(nets).__name__}.")
    values = np.asarray(nets.components_)
    names = [f"network {k}" for k in range(len(values))]
    if not hasattr(nets, "_cleaner"):
        scan = read_scan(nets.mask_img_)
        return Maps(scan.space, scan.values[..., 0] > 0, values, names)
    space = nets._cleaner.space
    if isinstance(space, Regions) and space.atlas is not None:
        return Maps(space.atlas.space, space.atlas.mask, values[:, space.atlas.index], names)
    return Maps(space, nets._cleaner.mask, values, names)


def chosen_networks(which: Any, n_networks: int) -> list[int]:
    chosen = np.arange(n_networks) if which is None else np.atleast_1d(which)
    if not chosen.size or chosen.dtype.kind not in "iu" or not 0 <= chosen.min() <= chosen.max() < n_networks:
        raise InputError(f"Networks are numbered 0 to {n_networks - 1}; choose among them, not {which!r}.")
    return chosen.ravel().tolist()


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold < 1:
        raise InputError(f"threshold is a share of each map's peak, from 0 to below 1, not {threshold!r}.")


def template_maps(templates: Any, like: Maps, names: Any, labels: bool | None) -> Maps:
    """Templates at the locations of the fit. A label becomes a map of ones and zeros."""
    rows: list[np.ndarray] = []
    found: list[str] = []
    sources = expand(templates)
    numbers = None
    for source in sources:
        scan = read_scan(source)
        if numbers := _label_numbers(scan, labels):
            placed = np.rint(like.space.take(scan, "nearest")[like.mask, 0])
            rows += [(placed == number).astype(np.float32) for number in numbers]
            own = [scan.labels.get(number) or f"label {number}" for number in numbers]
        else:
            rows += list(finite(like.space.take(scan, "linear")[like.mask]).T)
            own = scan.names or [f"template {k}" for k in range(len(found), len(rows))]
        is_whole_file = len(own) == 1 and len(sources) > 1 and is_path(source)
        found += [os.path.basename(source).split(".")[0]] if is_whole_file else own
    if names is not None:
        found = _given_names(names, len(rows), numbers if len(sources) == 1 else None)
    values = np.array(rows)
    if (flat := np.ptp(values, axis=1) == 0).all():
        raise InputError(
            "No template overlaps part of the mask. Check that they are in the space of the data."
        )
    if flat.any():
        warn(f"{flat.sum()} of {len(flat)} templates miss the mask or cover all of it, and are not matched.")
    return Maps(like.space, like.mask, values, found)


def _label_numbers(scan: Scan, labels: bool | None) -> list[int]:
    """The labels of an atlas, or none for maps."""
    if labels is False:
        return []
    if not holds_labels(scan):
        if labels:
            raise InputError(
                f"{scan.name} is not one volume of whole numbers, as labels are. Leave labels out."
            )
        return []
    numbers = np.setdiff1d(np.rint(finite(scan.values)), [0]).astype(int).tolist()
    if scan.labels:
        return [number for number in numbers if number > 0]
    looks_like_atlas = min(numbers, default=0) >= 0 and len(numbers) <= _MOST_LABELS
    return numbers if labels or looks_like_atlas else []


def _given_names(names: Any, n_templates: int, numbers: list[int] | None) -> list[str]:
    if is_path(names):
        names = [line.strip() for line in text_lines(existing_path(names, "names")) if line.strip()]
    if isinstance(names, dict):
        return [str(names.get(number, number)) for number in numbers or range(n_templates)]
    names = list(map(str, names))
    # nilearn's atlases list the background first.
    if numbers and len(names) == n_templates + 1 and names[0].lower() == "background":
        return names[1:]
    if len(names) != n_templates:
        raise InputError(f"There are {n_templates} templates but {len(names)} names. Give one for each.")
    return names
