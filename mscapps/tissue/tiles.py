"""Map known programmes on a large section, a tile at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mscapps.engine import Problem, Workers, each_part, fit_atoms, start_workers
from mscapps.estimator import MSC
from mscapps.tissue.adapter import TissueSignals, row_totals
from mscapps.tissue.fields import GeneResults
from mscapps.tissue.pools import Pools

_TILE_SPOTS = 16_000
# Tiles overlap by this share of their width, which is twice the reach of the strongest smoothing.
_MARGIN = 0.08
_MOST_GENE_GROUPS = 160


@dataclass(frozen=True)
class _GeneGroups:
    """Genes with nearly the same codes say the same about a spot, so they are read as one.

    `members` is groups × genes: it adds counts, and weighs normalised values by their precision.
    """

    members: sparse.csr_array
    codes: np.ndarray
    noise: np.ndarray | None

    @classmethod
    def of(cls, signals: TissueSignals, genes: GeneResults) -> "_GeneGroups":
        coded = np.flatnonzero(genes.codes.any(axis=1))
        codes, label = genes.codes[coded].astype(np.float64), np.arange(len(coded))
        noise = np.zeros(len(coded)) if genes.noise is None else genes.noise[coded]
        weight = row_totals(signals.matrix)[coded] if signals.counts else 1 / noise
        if len(np.unique(codes, axis=0)) > _MOST_GENE_GROUPS:
            with threadpool_limits(1):
                clusters = KMeans(_MOST_GENE_GROUPS, n_init=1, random_state=0)
                label = clusters.fit_predict(codes, sample_weight=weight)
        share = weight / np.bincount(label, weight)[label]
        entries = np.ones(len(coded)) if signals.counts else share
        members = sparse.csr_array((entries, (label, coded)), (label.max() + 1, len(genes.codes)))
        means = sparse.csr_array((share, (label, np.arange(len(label))))) @ codes
        return cls(members, means, None if genes.noise is None else np.bincount(label, share**2 * noise))

    def levels(self, effects: np.ndarray, design: np.ndarray, counts: bool) -> np.ndarray:
        """Groups × spots: the predictor without the atoms and the depth."""
        distinct, which = np.unique(design, axis=0, return_inverse=True)
        own = effects @ distinct.T
        joint = np.log(self.members @ np.exp(np.clip(own, -40, 40))) if counts else self.members @ own
        return joint.astype(np.float32)[:, which.ravel()]


def map_by_tiles(
    signals: TissueSignals, genes: GeneResults, spread: np.ndarray, smoothing: np.ndarray | None, model: MSC
) -> np.ndarray:
    """Spots × K maps, with the genes' codes, noise and effects held. The priors are as in `fit_atoms`."""
    n_spots, n_atoms = len(signals.spots.order), genes.codes.shape[1]
    maps = np.zeros((n_spots, n_atoms))
    if not genes.codes.any():
        return maps
    groups, spots, design = _GeneGroups.of(signals, genes), signals.spots, signals.design
    members = groups.members.astype(np.float32)
    parts = each_part(lambda part, rows: members[:, rows] @ part, signals.matrix)
    matrix, label = sum(parts[1:], parts[0]).tocsc(), Pools.of(spots, _TILE_SPOTS).label
    settings = MSC(n_atoms, family=model.family, fit_intercept=False).get_params()
    graph, weights = (None, np.zeros(n_atoms)) if smoothing is None else (spots.graph, smoothing)

    def fill(tile: int) -> None:
        assert genes.effects is not None
        own = label == tile
        low, high = spots.coords[own].min(axis=0), spots.coords[own].max(axis=0)
        near = np.all(np.abs(spots.coords - (low + high) / 2) <= (0.5 + _MARGIN) * (high - low), axis=1)
        near = np.flatnonzero(near & (spots.sections == spots.sections[own][0]))
        offset = groups.levels(genes.effects, design[near], signals.counts)
        offset += 0 if signals.depth is None else np.log(signals.depth[near])
        edges = None if graph is None else graph[near][:, near]
        problem = Problem.of(settings, matrix[:, near].toarray(order="C"), graph=edges, offset=offset)
        atoms = fit_atoms(problem, groups.codes, groups.noise, spread, Workers(), weights=weights)
        maps[own] = atoms.T[own[near]]

    with start_workers(model.n_jobs, None) as workers:
        tiles = range(label.max() + 1)
        filled = map(fill, tiles) if workers.pool is None else workers.pool.map(fill, tiles)
        list(
            tqdm(
                filled, "Mapping", len(tiles), unit=" tiles", delay=2, leave=False, disable=not model.progress
            )
        )
    return maps * genes.codes.any(axis=0)
