"""A blank image for a section that has none: Scanpy and Squidpy do not draw an entry without one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

# In pixels: the image's usual side, and its limit where a recorded scale sets the size.
_SIDE, _LONGEST_SIDE = 200, 2000
_PROBES = 5000
# Transparent, and white for Squidpy, which drops the alpha channel.
_BLANK = np.array([255, 255, 255, 0], dtype=np.uint8)
# The key of "metadata" that lists the scale factors which were made up for the blank image.
_MADE_UP = "blank_image_factors"


def spot_spacing(xy: NDArray[np.float64]) -> float:
    """Return the usual distance from a spot to the nearest other position, or 1 if there is none."""
    places = pd.DataFrame(xy[:, :2]).drop_duplicates().to_numpy()
    if len(places) < 2:
        return 1.0
    probes = places[:: max(len(places) // _PROBES, 1)]
    return float(np.median(KDTree(places, balanced_tree=False).query(probes, k=2)[0][:, 1]))


def with_backdrop(entry: Mapping[str, Any], xy: NDArray[np.float64]) -> dict[str, Any]:
    """Return an entry of ``uns["spatial"]`` with a blank "hires" image that reaches past the spots."""
    spacing = spot_spacing(xy)
    far = np.maximum(xy[:, :2].max(axis=0), 0) + spacing
    needed = {"tissue_hires_scalef": _SIDE / float(far.max()), "spot_diameter_fullres": spacing}
    factors = needed | dict(entry["scalefactors"])
    width, height = np.clip(np.ceil(far * factors["tissue_hires_scalef"]), 1, _LONGEST_SIDE).astype(int)
    made_up = " ".join(name for name in needed if name not in entry["scalefactors"])
    return {
        **entry,
        "images": {"hires": np.tile(_BLANK, (height, width, 1))},
        "scalefactors": factors,
        "metadata": {**entry.get("metadata", {}), _MADE_UP: made_up},
    }


def without_backdrop(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the entry as it was before `with_backdrop`, unless a real image has taken the blank's place."""
    metadata = entry.get("metadata")
    image = entry.get("images", {}).get("hires")
    if not (isinstance(metadata, Mapping) and _MADE_UP in metadata):
        return entry
    if np.shape(image)[2:] != _BLANK.shape or np.any(image[..., 3]):
        return entry

    def without(part: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
        return {name: value for name, value in part.items() if name not in names}

    return {
        **entry,
        "images": without(entry["images"], ["hires"]),
        "scalefactors": without(entry.get("scalefactors", {}), str(metadata[_MADE_UP]).split()),
        "metadata": without(metadata, [_MADE_UP]),
    }
