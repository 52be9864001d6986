"""Pool neighbouring spots, so that programmes are learned from a large section at a coarser scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import converted, per_row
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.neighbours import Spots, group_matrix

_MAX_DISPERSION = 10.0
# Sides within this ratio of the longest count as tied, and the first is cut. Rounding in other units then
# cannot change the pools.
_TIED_SIDE_RATIO = 0.987


@dataclass(frozen=True)
class Pools:
    """Compact groups of nearly equal size. Spot j is in pool `label[j]`; no pool crosses sections."""

    label: np.ndarray
    spots: Spots

    @classmethod
    def of(cls, spots: Spots, size: int, features: np.ndarray | None = None) -> "Pools":
        """Form pools of about `size` spots that are close in space, or in `features` if those are given."""
        label = _bisect(spots.coords if features is None else features, spots.sections, size)
        sizes = np.bincount(label)
        centres = np.column_stack([np.bincount(label, axis) / sizes for axis in spots.coords.T])
        sections = spots.sections[np.unique(label, return_index=True)[1]]
        return cls(label, Spots(np.arange(len(sizes)), centres, sections))

    @cached_property
    def members(self) -> sparse.csr_array:
        """The spots × pools matrix, with a one in each spot's pool."""
        return group_matrix(self.label).astype(np.float32)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.label)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average the rows of a spots × columns array within each pool."""
        return (self.members.T @ values) / self.sizes[:, None]

    def graph(self, spot_graph: sparse.csr_array) -> sparse.csr_array:
        """Build the pools' adjacency matrix, weighted by the length of each shared border."""
        borders = (self.members.T @ spot_graph @ self.members).tocsr()
        borders = borders - sparse.diags_array(borders.diagonal())
        borders.eliminate_zeros()
        return borders / (borders.data.mean() if borders.nnz else 1)

    def signals(self, unpooled: TissueSignals) -> TissueSignals:
        """Pool the signals, by adding up counts or by averaging normalised values."""
        weights = self.members
        depth = None
        if unpooled.counts:
            depth = np.bincount(self.label, unpooled.depth).astype(np.float64)
        else:
            weights = weights.multiply(1 / self.sizes.astype(np.float32)).tocsr()
        matrix = converted(lambda genes: (genes @ weights).sorted_indices(), unpooled.matrix, len(self.sizes))
        covariates = None if unpooled.covariates is None else self.mean(unpooled.covariates)
        return TissueSignals(self.spots, matrix, unpooled.counts, depth, covariates)

    def spot_noise(self, unpooled: TissueSignals, pooled_noise: np.ndarray) -> np.ndarray:
        """Estimate each gene's dispersion or variance among spots, from that among and that within pools."""
        members, sizes = self.members, self.sizes
        if not unpooled.counts:

            def within(genes: sparse.csr_array) -> np.ndarray:
                genes = genes.astype(np.float64)
                return genes.power(2).sum(axis=1) - (genes @ members).power(2) @ (1 / sizes)

            return pooled_noise + np.maximum(per_row(within, unpooled.matrix), 0) / len(self.label)

        depth = unpooled.depth_or_ones
        chance = np.bincount(self.label, depth**2) / np.bincount(self.label, depth) ** 2

        def clumping(genes: sparse.csr_array) -> np.ndarray:
            """Divide the pairs of reads that share a spot by the number expected from the pools' totals."""
            genes = genes.astype(np.float64)
            pooled = genes @ members
            pairs = (genes.power(2) - genes).sum(axis=1)
            return (pairs + 1) / (np.maximum((pooled.power(2) - pooled) @ chance, 0) + 1)

        ratio = np.maximum(per_row(clumping, unpooled.matrix), 1)
        return np.minimum((1 + pooled_noise) * ratio - 1, np.maximum(pooled_noise, _MAX_DISPERSION))


def _bisect(coords: np.ndarray, sections: np.ndarray, size: int) -> np.ndarray:
    """Split each section repeatedly across its longest side, into groups of about `size` spots."""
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
        axis = np.argmax(sides >= _TIED_SIDE_RATIO * sides.max(axis=1, keepdims=True), axis=1)
        order = np.argsort(label * len(label) + along[axis[label], np.arange(len(label))])
        rank = np.empty_like(label)
        rank[order] = np.arange(len(label)) - starts[label[order]]
        first = wanted // 2
        halves = np.column_stack([first, wanted - first]).ravel()
        half = 2 * label + (rank >= (sizes * first // wanted)[label])
        label = (np.cumsum(halves > 0) - 1)[half]
        wanted = halves[halves > 0]
    return label
