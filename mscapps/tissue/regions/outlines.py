"""Trace the borders of regions as polygons."""

import numpy as np
from contourpy import contour_generator
from scipy.spatial import KDTree

from mscapps.tissue.spots.neighbours import usual_spacing

_PIXELS_PER_SPACING = 8
_MAX_SIDE_PIXELS = 2500
# A spot reaches far enough to fill the corners between the spots of a square grid.
_REACH_IN_SPACINGS = 0.8


def region_outlines(places: np.ndarray, codes: np.ndarray) -> dict[int, list[list[np.ndarray]]]:
    """Trace the polygons of each code of 0 or more. A polygon is a list of rings: its border, then holes.

    Every pixel of a fine grid is assigned to its nearest spot, unless that is too far away for it to be
    tissue.
    """
    tree = KDTree(places)
    spacing = usual_spacing(tree) or 1.0
    pixel = max(spacing / _PIXELS_PER_SPACING, np.ptp(places, axis=0).max() / _MAX_SIDE_PIXELS)
    reach = max(_REACH_IN_SPACINGS * spacing, pixel)
    margin = reach + 2 * pixel
    x, y = (np.arange(axis.min() - margin, axis.max() + margin, pixel) for axis in places.T)
    nearest = tree.query(np.stack(np.meshgrid(x, y), axis=-1), distance_upper_bound=reach)[1]
    # The tree answers "no spot" with the index one past the end.
    painted = np.append(codes, -1)[nearest]
    outlines = {}
    for code in np.unique(codes[codes >= 0]).tolist():
        tracer = contour_generator(x, y, (painted == code).astype(float), fill_type="OuterOffset")
        outlines[code] = [
            [_corners(ring) for ring in np.split(points, starts[1:-1])]
            for points, starts in zip(*tracer.filled(0.5, 2), strict=True)
        ]
    return outlines


def _corners(ring: np.ndarray) -> np.ndarray:
    """Leave out the points that lie on a straight line."""
    steps = np.diff(ring, axis=0)
    turns = np.abs(np.diff(np.arctan2(steps[:, 1], steps[:, 0]))) > 1e-6
    return ring[np.concatenate([[True], turns, [True]])]
