"""Pool neighbouring spots, so that programmes are learned from a large section at a coarser scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import converted, per_row
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.neighbours import Spots, by_group

_HIGHEST_DISPERSION = 10.0
# Of the sides that are this near the longest the first is cut, so that rounding in other units cannot matter.
_NEARLY = 0.987


@dataclass(frozen=True)
class Pools:
    """Compact groups of nearly equal size. Spot j is in pool `label[j]`; no pool crosses sections."""

    label: np.ndarray
    spots: Spots

    @classmethod
    def of(cls, spots: Spots, size: int, features: np.ndarray | None = None) -> "Pools":
        """Spots are pooled by their place, or by the nearness of any other `features`."""
        label = _bisect(spots.coords if features is None else features, spots.sections, size)
        sizes = np.bincount(label)
        centres = np.column_stack([np.bincount(label, axis) / sizes for axis in spots.coords.T])
        sections = spots.sections[np.unique(label, return_index=True)[1]]
        return cls(label, Spots(np.arange(len(sizes)), centres, sections))

    @cached_property
    def members(self) -> sparse.csr_array:
        """Spots × pools, with a one for each spot."""
        return by_group(self.label).astype(np.float32)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.label)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.members.T @ values) / self.sizes[:, None]

    def graph(self, spot_graph: sparse.csr_array) -> sparse.csr_array:
        """Pools are neighbours with a weight in proportion to their shared border."""
        borders = (self.members.T @ spot_graph @ self.members).tocsr()
        borders = borders - sparse.diags_array(borders.diagonal())
        borders.eliminate_zeros()
        return borders / (borders.data.mean() if borders.nnz else 1)

    def signals(self, fine: TissueSignals) -> TissueSignals:
        """Counts add up, and normalised values are averaged."""
        weights = self.members
        depth = None
        if fine.counts:
            depth = np.bincount(self.label, fine.depth).astype(np.float64)
        else:
            weights = weights.multiply(1 / self.sizes.astype(np.float32)).tocsr()
        matrix = converted(lambda genes: (genes @ weights).sorted_indices(), fine.matrix, len(self.sizes))
        covariates = None if fine.covariates is None else self.mean(fine.covariates)
        return TissueSignals(self.spots, matrix, fine.counts, depth, covariates)

    def spot_noise(self, fine: TissueSignals, pooled_noise: np.ndarray) -> np.ndarray:
        """Each gene's dispersion or variance among spots: that among pools, and that within them."""
        members, sizes = self.members, self.sizes
        if not fine.counts:

            def within(genes: sparse.csr_array) -> np.ndarray:
                genes = genes.astype(np.float64)
                return genes.power(2).sum(axis=1) - (genes @ members).power(2) @ (1 / sizes)

            return pooled_noise + np.maximum(per_row(within, fine.matrix), 0) / len(self.label)

        depth = fine.depth_or_ones
        chance = np.bincount(self.label, depth**2) / np.bincount(self.label, depth) ** 2

        def clumping(genes: sparse.csr_array) -> np.ndarray:
            """Pairs of reads in one spot, over the number expected of pairs in one pool."""
            genes = genes.astype(np.float64)
            pooled = genes @ members
            pairs = (genes.power(2) - genes).sum(axis=1)
            return (pairs + 1) / (np.maximum((pooled.power(2) - pooled) @ chance, 0) + 1)

        ratio = np.maximum(per_row(clumping, fine.matrix), 1)
        return np.minimum((1 + pooled_noise) * ratio - 1, np.maximum(pooled_noise, _HIGHEST_DISPERSION))


def _bisect(coords: np.ndarray, sections: np.ndarray, size: int) -> np.ndarray:
    """Cut each section across its longest side, again and again, into groups of about `size`."""
    label = sections.astype(np.int64)
    wanted = np.maximum(np.round(np.bincount(label) / size), 1).astype(np.int64)
    order = np.argsort(label, kind="stable")
    along = np.empty(coords.T.shape, np.int64)
    for places, values in zip(along, coords.T, strict=True):
        places[np.argsort(values, kind="stable")] = np.arange(len(label))
    while wanted.max() > 1:
        sizes = np.bincount(label)
        starts = np.cumsum(sizes) - sizes
        grouped = coords[order]
        sides = np.maximum.reduceat(grouped, starts) - np.minimum.reduceat(grouped, starts)
        axis = np.argmax(sides >= _NEARLY * sides.max(axis=1, keepdims=True), axis=1)
        order = np.argsort(label * len(label) + along[axis[label], np.arange(len(label))])
        rank = np.empty_like(label)
        rank[order] = np.arange(len(label)) - starts[label[order]]
        first = wanted // 2
        halves = np.column_stack([first, wanted - first]).ravel()
        half = 2 * label + (rank >= (sizes * first // wanted)[label])
        label = (np.cumsum(halves > 0) - 1)[half]
        wanted = halves[halves > 0]
    return label
