"""Give a section without an image a blank one, since Scanpy and Squidpy need an image to draw it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

# The maximum applies where a recorded scale factor sets the size of the image.
_USUAL_SIDE_PIXELS, _MAX_SIDE_PIXELS = 200, 2000
_N_SAMPLED_SPOTS = 5000
# The pixel is transparent, and also white because Squidpy drops the alpha channel.
_BLANK_PIXEL = np.array([255, 255, 255, 0], dtype=np.uint8)
# This key of "metadata" lists the scale factors that were added for the blank image.
_ADDED_FACTORS_KEY = "blank_image_factors"


def spot_spacing(xy: NDArray[np.float64]) -> float:
    """Return the usual distance from a spot to the nearest other position, or 1 if there is none."""
    places = pd.DataFrame(xy[:, :2]).drop_duplicates().to_numpy()
    if len(places) < 2:
        return 1.0
    probes = places[:: max(len(places) // _N_SAMPLED_SPOTS, 1)]
    return float(np.median(KDTree(places, balanced_tree=False).query(probes, k=2)[0][:, 1]))


def with_blank_image(entry: Mapping[str, Any], xy: NDArray[np.float64]) -> dict[str, Any]:
    """Return an entry of ``uns["spatial"]`` with a blank "hires" image that covers all the spots."""
    spacing = spot_spacing(xy)
    extent = np.maximum(xy[:, :2].max(axis=0), 0) + spacing
    needed = {
        "tissue_hires_scalef": _USUAL_SIDE_PIXELS / float(extent.max()),
        "spot_diameter_fullres": spacing,
    }
    factors = needed | dict(entry["scalefactors"])
    size = np.ceil(extent * factors["tissue_hires_scalef"])
    width, height = np.clip(size, 1, _MAX_SIDE_PIXELS).astype(int)
    added = " ".join(name for name in needed if name not in entry["scalefactors"])
    return {
        **entry,
        "images": {"hires": np.tile(_BLANK_PIXEL, (height, width, 1))},
        "scalefactors": factors,
        "metadata": {**entry.get("metadata", {}), _ADDED_FACTORS_KEY: added},
    }


def without_blank_image(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the entry as it was before `with_blank_image`, unless it now has a real image."""
    metadata = entry.get("metadata")
    image = entry.get("images", {}).get("hires")
    if not (isinstance(metadata, Mapping) and _ADDED_FACTORS_KEY in metadata):
        return entry
    if np.shape(image)[2:] != _BLANK_PIXEL.shape or np.any(image[..., 3]):
        return entry

    def without(part: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
        return {name: value for name, value in part.items() if name not in names}

    return {
        **entry,
        "images": without(entry["images"], ["hires"]),
        "scalefactors": without(entry.get("scalefactors", {}), str(metadata[_ADDED_FACTORS_KEY]).split()),
        "metadata": without(metadata, [_ADDED_FACTORS_KEY]),
    }
