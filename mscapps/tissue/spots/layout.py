"""Tell from their positions whether groups of spots lie apart, touch, mingle or overlap."""

from enum import Enum, auto
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Codes = NDArray[np.intp]

_N_PROBES = 4000
# This many neighbours are found for each probe, and the nearest few count as adjacent to it.
_N_NEIGHBOURS, _N_ADJACENT = 24, 4
# Distances within this ratio of the shortest count as equal, since grids are not quite regular.
_TIED_DISTANCE_RATIO = 1.2
# A group is mixed if more than this share of its spots' neighbours belong to other groups. For two equal
# groups that are fully mixed, the share is one half.
_MIN_FOREIGN_SHARE = 0.35
# Groups merely touch if the mixed ones hold less than this share of the spots.
_MAX_MIXED_SHARE = 0.05
# A lack of close pairs within groups is evidence only if chance would give at least this many. Fewer are
# enough if the column's name already suggests sections.
_MIN_PAIRS_IF_NAMED, _MIN_PAIRS = 5, 20
_N_ROW_BLOCKS = 8


class Layout(Enum):
    """How groups of spots lie relative to each other.

    Mingled groups share one layer of tissue, as cell types do. Overlaid groups are separate layers whose
    coordinates overlap.
    """

    APART = auto()
    TOUCHING = auto()
    MINGLED = auto()
    OVERLAID = auto()


class Neighbourhoods:
    """The nearest spots in the same section, for a fixed random sample of spots called the probes."""

    def __init__(self, coords: NDArray[np.float64], sections: Codes) -> None:
        self._coords, self._sections = coords, sections
        n_spots = len(coords)
        self._probes = np.random.default_rng(0).choice(n_spots, min(n_spots, _N_PROBES), replace=False)

    @cached_property
    def _nearest(self) -> tuple[NDArray[np.float64], Codes]:
        """Return the neighbours' distances and rows, nearest first. A missing one gets the probe's row."""
        reach = 2 * np.ptp(self._coords, axis=0).sum() or 1.0
        # An extra axis moves the sections so far apart that none has neighbours in another.
        points = np.column_stack([self._coords, 2 * reach * self._sections])
        tree = KDTree(points, balanced_tree=False)
        distance, rows = tree.query(points[self._probes], _N_NEIGHBOURS + 1, distance_upper_bound=reach)
        # Among spots at one position, the probe itself need not come first.
        others = np.argsort(rows == self._probes[:, None], axis=1, kind="stable")[:, :-1]
        distance, rows = (np.take_along_axis(found, others, axis=1) for found in (distance, rows))
        return distance, np.where(np.isfinite(distance), rows, self._probes[:, None])

    def _in_same_group(self, groups: Codes) -> NDArray[np.bool_]:
        return groups[self._nearest[1]] == groups[self._probes, None]

    def layout(self, groups: Codes) -> Layout:
        """Classify the layout of groups that are suspected to be sections."""
        foreign = 1 - self._in_same_group(groups)[:, :_N_ADJACENT].mean(axis=1)
        if not foreign.any():
            return Layout.APART
        if self._closest_pairs_differ(groups, _MIN_PAIRS_IF_NAMED):
            return Layout.OVERLAID
        own = groups[self._probes]
        mixed = np.bincount(own, foreign) > _MIN_FOREIGN_SHARE * np.bincount(own)
        if mixed[own].mean() < _MAX_MIXED_SHARE:
            return Layout.TOUCHING
        # Spots and cells of one layer keep their distance from each other.
        close, usual = np.quantile(self._nearest[0][:, 0], [0.1, 0.5], method="lower")
        return Layout.MINGLED if close > usual / 2 else Layout.OVERLAID

    def stacked(self, groups: Codes) -> bool:
        """Tell whether the positions alone show, beyond doubt, that the groups are overlaid layers."""
        # Each layer is about as wide as the whole stack. The columns of a hexagonal array, and anatomical
        # labels, may also separate each spot from its nearest neighbour, but they are much narrower.
        if not self._closest_pairs_differ(groups, _MIN_PAIRS):
            return False
        return self._spread(groups) > self._spread(self._sections) / 4

    def piled(self) -> bool:
        """Tell whether spots lie in overlaid layers, without knowing which spot is in which.

        Concatenated sections occupy consecutive rows, so blocks of rows stand in for the unknown layers.
        """
        if np.mean(self._nearest[0][:, 0] == 0) > 0.5:
            return True
        n_spots = len(self._coords)
        return self._closest_pairs_differ(np.arange(n_spots) * _N_ROW_BLOCKS // n_spots, _MIN_PAIRS)

    def _closest_pairs_differ(self, groups: Codes, min_pairs: int) -> bool:
        """Tell whether the closest pairs of spots share a group far less often than chance would have it.

        In a single layer, spots are more likely to share a label the closer they are. In overlaid layers they
        are less likely to.
        """
        distance, alike = self._nearest[0], self._in_same_group(groups)
        closest = distance[:, 0] <= np.quantile(distance[:, 0], 0.25, method="lower")
        distance, alike = distance[closest], alike[closest] & np.isfinite(distance[closest])
        found = (alike & (distance <= _TIED_DISTANCE_RATIO * distance[:, :1])).any(axis=1).sum()
        expected = alike.mean(axis=1).sum()
        return bool(expected >= min_pairs and found < expected / 4)

    def _spread(self, groups: Codes) -> float:
        """Return the squared area over which a group's spots are scattered, up to a constant."""
        xy = self._coords[:, :2]
        sizes = np.maximum(np.bincount(groups), 1)
        centres = np.column_stack([np.bincount(groups, axis) / sizes for axis in xy.T])
        return float(np.linalg.det(np.cov((xy - centres[groups]).T)))
