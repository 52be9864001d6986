"""Read the maps of a fitted decomposition, and templates to compare them with."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mscapps.brain.fit.templates import place_templates, read_templates
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Regions, Space
from mscapps.messages import InputError, InputTypeError, Message, warn

# By default, a map is drawn and measured above this share of its peak.
SHARE_OF_PEAK = 0.25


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
    """Read templates at the locations of the maps `like`, as `mscapps.tl.match_networks` does."""
    placed = place_templates(read_templates(templates, names, labels), like.space, like.mask)
    if (constant := np.ptp(placed.values, axis=1) == 0).any():
        warn(f"{constant.sum()} of {len(constant)} templates miss the mask or fill it, and are not matched.")
    return Maps(like.space, like.mask, placed.values, placed.names)
