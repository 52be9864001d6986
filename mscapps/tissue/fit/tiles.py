"""Map known programmes on a large section of counts, a tile at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from mscapps.compute.blocks import each_part
from mscapps.compute.threads import Workers, start_workers
from mscapps.engine import Problem, Settings, fit_atoms
from mscapps.messages import progress_bar
from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.prepare.signals import TissueSignals

_TILE_SPOTS = 16_000
# Tiles overlap by this share of their width, which is twice the reach of the strongest smoothing.
_MARGIN_SHARE = 0.08
# The number of gene groups is the larger of a fixed number and a number per atom.
_GENE_GROUPS, _GROUPS_PER_ATOM = 100, 4
# This limit keeps a mean within single precision.
_MAX_LOG_MEAN = 30


@dataclass(frozen=True)
class _GeneGroups:
    """Groups of genes with nearly the same codes, whose reads are added since they say the same thing."""

    members: sparse.csr_array
    codes: np.ndarray
    dispersion: np.ndarray | None

    @classmethod
    def of(cls, codes: np.ndarray, dispersion: np.ndarray | None, reads: np.ndarray) -> "_GeneGroups":
        """Cluster the genes by their codes, weighting each gene by its reads."""
        coded = np.flatnonzero(codes.any(axis=1))
        label = np.arange(len(coded))
        count = max(_GENE_GROUPS, _GROUPS_PER_ATOM * codes.shape[1])
        if len(np.unique(codes[coded], axis=0)) > count:
            with threadpool_limits(1):
                clusters = KMeans(count, n_init=1, random_state=0)
                label = clusters.fit_predict(codes[coded], sample_weight=reads[coded])
        members = sparse.csr_array(
            (np.ones(len(coded), np.float32), (label, coded)), (label.max() + 1, len(codes))
        )
        totals = members @ reads
        joint = None if dispersion is None else members @ (reads**2 * dispersion) / totals**2
        return cls(members, members @ (reads[:, None] * codes) / totals[:, None], joint)

    def levels(self, effects: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Compute the groups × spots log means, without the atoms and the depth."""
        distinct, which = np.unique(design, axis=0, return_inverse=True)
        log_means = np.clip(effects @ distinct.T, -_MAX_LOG_MEAN, _MAX_LOG_MEAN)
        means = self.members @ np.exp(log_means, dtype=np.float32)
        return np.log(means)[:, which.ravel()]


@dataclass(frozen=True)
class TileMapper:
    """Maps known programmes on overlapping tiles of a section.

    `spread` and `smoothing` are the priors of `fit_atoms`, and the `settings` give the family.
    """

    signals: TissueSignals
    spread: np.ndarray
    smoothing: np.ndarray | None
    settings: Settings

    @cached_property
    def _tiles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each tile, the positions of its spots with those of the margin, and a mask of its own."""
        spots = self.signals.spots
        tiles = []
        label = Pools.of(spots, _TILE_SPOTS).label
        for tile in range(label.max() + 1):
            own = label == tile
            low, high = spots.coords[own].min(axis=0), spots.coords[own].max(axis=0)
            margin = _MARGIN_SHARE * (high - low)
            near = np.all((spots.coords >= low - margin) & (spots.coords <= high + margin), axis=1)
            near = np.flatnonzero(near & (spots.sections == spots.sections[own][0]))
            tiles.append((near, own[near]))
        return tiles

    def atoms(
        self, codes: np.ndarray, dispersion: np.ndarray | None, effects: np.ndarray, guess: np.ndarray | None
    ) -> np.ndarray:
        """Estimate the K × spots atoms, with all else fixed. `effects` is genes × terms of the design."""
        signals = self.signals
        design = self.signals.design
        atoms = np.zeros((codes.shape[1], len(design)))
        if not codes.any():
            return atoms
        groups = _GeneGroups.of(codes, dispersion, signals.reads_per_gene)
        parts = each_part(lambda genes, rows: groups.members[:, rows] @ genes, signals.matrix)
        matrix = sum(parts[1:], parts[0]).tocsc()
        log_depth = np.log(signals.depth_or_ones)
        settings = Settings(len(atoms), family=self.settings.family)
        graph = None if self.smoothing is None else signals.spots.graph
        weights = np.zeros(len(atoms)) if self.smoothing is None else self.smoothing

        def fill(tile: tuple[np.ndarray, np.ndarray]) -> None:
            near, own = tile
            offset = groups.levels(effects, design[near]) + log_depth[near]
            edges = None if graph is None else graph[near][:, near]
            problem = Problem.of(settings, matrix[:, near].toarray(order="C"), graph=edges, offset=offset)
            start = None if guess is None else guess[:, near]
            found = fit_atoms(
                problem, groups.codes, groups.dispersion, self.spread, Workers(), start, weights=weights
            )
            atoms[:, near[own]] = found[:, own]

        with (
            start_workers(self.settings.n_jobs, None) as workers,
            progress_bar("Mapping", "tiles", self.settings.progress, len(self._tiles)) as bar,
        ):
            for _ in workers.each(fill, self._tiles):
                bar.update()
        return atoms
