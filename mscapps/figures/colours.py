"""Colours that people with colour-vision deficiency can tell apart."""

from functools import cache
from itertools import product

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba_array
from numpy.typing import NDArray

# These are Okabe and Ito's colours, without their black.
BLUE, VERMILION = "#0072B2", "#D55E00"
_OKABE_ITO = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", VERMILION, "#F0E442")
# Each of these is far from all before it in CIEDE2000, under every kind of vision below.
_FURTHER = (
    *("#770033", "#442288", "#AAEEAA", "#666644", "#225555", "#AA2211", "#66EEFF"),
    *("#8877EE", "#BB3377", "#CCAAAA", "#AAAA66", "#443355", "#997755"),
)
NO_CATEGORY = "#DDDDDD"
# Both colour maps start from grey, because white would hide the tissue's outline. On a white page the
# strongest values must be the darkest, or scattered cells are lost.
_REDS = ["#E2E2E2", "#E0684B", "#7F0A14"]
ONE_SIDED = LinearSegmentedColormap.from_list("one_sided", _REDS)
TWO_SIDED = LinearSegmentedColormap.from_list("two_sided", ["#08306B", "#4A90C8", *_REDS], 255)

# These matrices act on linear RGB, and simulate normal vision, then full protanopia, deuteranopia and
# tritanopia (Machado, Oliveira and Fernandes 2009).
_VISION_MATRICES = np.array(
    [
        np.eye(3),
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
        [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.303900]],
    ]
)
_RGB_TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def _perceived_lab(rgb: NDArray[np.float64]) -> NDArray[np.float64]:
    """Convert sRGB to CIELAB as each kind of vision sees it, in an array of visions × colours × 3."""
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    xyz = (
        np.clip(linear @ _VISION_MATRICES.transpose(0, 2, 1), 0, 1) @ _RGB_TO_XYZ.T / _RGB_TO_XYZ.sum(axis=1)
    )
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116), -1, 0)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1)


@cache
def distinct_colours(n_colours: int) -> NDArray[np.float64]:
    """Return RGBA for `n_colours` categories. Asking for more never changes the first ones.

    After the fixed twenty, each colour is the one farthest from all before it, under whichever kind of vision
    confuses it most.
    """
    chosen = list(to_rgba_array([*_OKABE_ITO, *_FURTHER])[:, :3])
    candidates = np.array(list(product(np.linspace(0, 1, 16), repeat=3)))
    lightness, *tint = _perceived_lab(candidates)[0].T
    # Leave out near-black, near-white and neon.
    candidates = candidates[(lightness > 24) & (lightness < 90) & (np.hypot(*tint) < 75)]
    seen = _perceived_lab(candidates)

    def distance_to(rgb: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.linalg.norm(seen - _perceived_lab(rgb[None]), axis=-1).min(axis=0)

    taken = [*chosen, *to_rgba_array(["white", NO_CATEGORY])[:, :3]]
    nearest = np.min([distance_to(rgb) for rgb in taken], axis=0)
    while len(chosen) < n_colours:
        chosen.append(candidates[nearest.argmax()])
        nearest = np.minimum(nearest, distance_to(chosen[-1]))
    colours = to_rgba_array(np.array(chosen))[:n_colours]
    colours.setflags(write=False)
    return colours


def ink_on(colour: NDArray[np.float64]) -> str:
    """Return "black" or "white", whichever is easier to read on this colour."""
    return "black" if _perceived_lab(colour[None, :3])[0, 0, 0] > 60 else "white"


def robust_scale(values: NDArray[np.floating]) -> Normalize:
    """Return a colour scale that neither a few outliers nor a rare, strong signal can wash out."""
    low, high, peak = np.quantile(values, [0.01, 0.99, 0.999], method="lower")
    # A signal in under 1% of the spots lies above `high`, and would look like the noise below it.
    high = max(high, (low + peak) / 2)
    if high <= low:
        low, high = values.min(), values.max()
    return Normalize(float(low), float(high), clip=True)
