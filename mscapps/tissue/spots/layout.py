"""Tell from their positions how groups of spots lie to each other."""

from enum import Enum, auto
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Codes = NDArray[np.intp]

_PROBES = 4000
# How many spots are looked at around each probe, and how many of the nearest count as next to it.
_NEIGHBOURS, _ADJACENT = 24, 4
# Spots this much farther than the nearest are as near as it, on a grid that is not quite regular.
_TIE = 1.2
# In two equal groups that are mixed, half of a spot's neighbours are of the other group.
_MIXED = 0.35
# Groups only touch if less than this share of the spots are in mixed ones.
_FEW_MIXED = 0.05
# How many close pairs within a group chance must lead one to expect, for their absence to be telling.
_TELLING_IF_NAMED, _TELLING = 5, 20
_ROW_BLOCKS = 8


class Layout(Enum):
    APART = auto()
    TOUCHING = auto()
    MINGLED = auto()  # as cell types are, in one layer
    OVERLAID = auto()


class Neighbourhoods:
    """The nearest spots, within the same section, around a fixed sample of the spots."""

    def __init__(self, coords: NDArray[np.float64], sections: Codes) -> None:
        self._coords, self._sections = coords, sections
        n_spots = len(coords)
        self._probes = np.random.default_rng(0).choice(n_spots, min(n_spots, _PROBES), replace=False)

    @cached_property
    def _nearest(self) -> tuple[NDArray[np.float64], Codes]:
        """Return distances and rows, nearest first. A probe stands in for the neighbours that it lacks."""
        reach = 2 * np.ptp(self._coords, axis=0).sum() or 1.0
        # A further axis puts the sections out of each other's reach.
        points = np.column_stack([self._coords, 2 * reach * self._sections])
        tree = KDTree(points, balanced_tree=False)
        distance, rows = tree.query(points[self._probes], _NEIGHBOURS + 1, distance_upper_bound=reach)
        # Among spots at one position, the probe itself need not come first.
        others = np.argsort(rows == self._probes[:, None], axis=1, kind="stable")[:, :-1]
        distance, rows = (np.take_along_axis(found, others, axis=1) for found in (distance, rows))
        return distance, np.where(np.isfinite(distance), rows, self._probes[:, None])

    def _alike(self, groups: Codes) -> NDArray[np.bool_]:
        return groups[self._nearest[1]] == groups[self._probes, None]

    def layout(self, groups: Codes) -> Layout:
        """Return how groups that are suspected to be sections lie."""
        foreign = 1 - self._alike(groups)[:, :_ADJACENT].mean(axis=1)
        if not foreign.any():
            return Layout.APART
        if self._closest_pairs_differ(groups, _TELLING_IF_NAMED):
            return Layout.OVERLAID
        own = groups[self._probes]
        mixed = np.bincount(own, foreign) > _MIXED * np.bincount(own)
        if mixed[own].mean() < _FEW_MIXED:
            return Layout.TOUCHING
        # Spots and cells of one layer keep their distance from each other.
        close, usual = np.quantile(self._nearest[0][:, 0], [0.1, 0.5], method="lower")
        return Layout.MINGLED if close > usual / 2 else Layout.OVERLAID

    def stacked(self, groups: Codes) -> bool:
        """Tell whether groups that nothing else suggests to be sections are, beyond doubt, layers."""
        # Layers are about as wide as their pile. The columns of a hexagonal array and anatomical labels
        # may also part each spot from its nearest, but are not.
        if not self._closest_pairs_differ(groups, _TELLING):
            return False
        return self._spread(groups) > self._spread(self._sections) / 4

    def piled(self) -> bool:
        """Tell whether spots lie in layers, without knowing which. Joined sections are runs of rows."""
        if np.mean(self._nearest[0][:, 0] == 0) > 0.5:
            return True
        n_spots = len(self._coords)
        return self._closest_pairs_differ(np.arange(n_spots) * _ROW_BLOCKS // n_spots, _TELLING)

    def _closest_pairs_differ(self, groups: Codes, telling: int) -> bool:
        """In one layer, spots are likelier to share a label the closer they are; in several, less likely."""
        distance, alike = self._nearest[0], self._alike(groups)
        closest = distance[:, 0] <= np.quantile(distance[:, 0], 0.25, method="lower")
        distance, alike = distance[closest], alike[closest] & np.isfinite(distance[closest])
        found = (alike & (distance <= _TIE * distance[:, :1])).any(axis=1).sum()
        expected = alike.mean(axis=1).sum()
        return bool(expected >= telling and found < expected / 4)

    def _spread(self, groups: Codes) -> float:
        """Return the squared area over which a group's spots are scattered, up to a constant."""
        xy = self._coords[:, :2]
        sizes = np.maximum(np.bincount(groups), 1)
        centres = np.column_stack([np.bincount(groups, axis) / sizes for axis in xy.T])
        return float(np.linalg.det(np.cov((xy - centres[groups]).T)))
