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
from mscapps.messages import Advice, InputError, InputTypeError, Message, counted, warn
from mscapps.text.files import existing_path, text_lines

# By default, a map is drawn and measured above this share of its peak.
SHARE_OF_PEAK = 0.25
_MAX_ATLAS_LABELS = 2000


@dataclass(frozen=True, eq=False)
class Maps:
    """Named maps. `values` has a row for each map, and a column for each location of `space` in `mask`."""

    space: Space
    mask: np.ndarray
    values: np.ndarray
    names: list[str]

    @property
    def has_anatomy(self) -> bool:
        """Whether the maps can be drawn on a brain, which regions without an atlas cannot."""
        return not isinstance(self.space, Regions)


def fitted_maps(nets: Any) -> Maps:
    """Return the maps of a fitted BrainNetworks, DictLearning or CanICA.

    The maps of regions are spread over the voxels or vertices of their atlas, if the fit has one.
    """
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
    """Check a network number or a list of them, and return a list. None chooses all."""
    chosen = np.arange(n_networks) if which is None else np.atleast_1d(which)
    if not chosen.size or chosen.dtype.kind not in "iu" or not 0 <= chosen.min() <= chosen.max() < n_networks:
        raise InputError(f"Networks are numbered 0 to {n_networks - 1}; choose among them, not {which!r}.")
    return chosen.ravel().tolist()


def check_threshold(threshold: float) -> None:
    """Refuse a threshold that is not a share of a map's peak."""
    if not 0 <= threshold < 1:
        rule = Message("`threshold` is a share of each map's peak, from 0 to below 1,")
        raise InputError(rule, f"not {threshold!r}.")


def template_maps(templates: Any, like: Maps, names: Any, labels: bool | None) -> Maps:
    """Read templates, and resample them to the locations of the maps `like`.

    Each label of an atlas becomes a map of ones and zeros. `names` and `labels` are as in
    `mscapps.tl.match_networks`.
    """
    rows: list[np.ndarray] = []
    all_names: list[str] = []
    sources = expand(templates)
    numbers = None
    for source in sources:
        scan = read_scan(source)
        if numbers := _label_numbers(scan, labels):
            resampled = np.rint(like.space.take(scan, "nearest")[like.mask, 0])
            rows += [(resampled == number).astype(np.float32) for number in numbers]
            new_names = [scan.labels.get(number) or f"label {number}" for number in numbers]
        else:
            rows += list(finite(like.space.take(scan, "linear")[like.mask]).T)
            new_names = scan.names or [f"template {k}" for k in range(len(all_names), len(rows))]
        is_whole_file = len(new_names) == 1 and len(sources) > 1 and is_path(source)
        all_names += [os.path.basename(source).split(".")[0]] if is_whole_file else new_names
    if names is not None:
        all_names = _given_names(names, len(rows), numbers if len(sources) == 1 else None)
    values = np.array(rows)
    if (constant := np.ptp(values, axis=1) == 0).all():
        raise InputError(
            "No template overlaps part of the mask. Check that they are in the space of the data."
        )
    if constant.any():
        warn(f"{constant.sum()} of {len(rows)} templates miss the mask or fill it, and are not matched.")
    return Maps(like.space, like.mask, values, all_names)


def _label_numbers(scan: Scan, labels: bool | None) -> list[int]:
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
