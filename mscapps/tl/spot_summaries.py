"""From fitted atoms to the maps and scores that are stored for each spot."""

import numpy as np
from scipy import sparse

from mscapps.adapters.spot_graph import average_neighbours
from mscapps.adapters.tissue import TissueSignals
from mscapps.engine.blocks import converted, each_part, per_row

# A spot's own weight in diffusion, where an edge between equal spots has weight 1.
_OWN_WEIGHT = 0.3
# Atoms whose neighbours correlate less than this are diffused only in proportion.
_FULLY_SPATIAL = 0.2


def tempered(values: np.ndarray, power: float) -> np.ndarray:
    """Principal components with their spreads raised to `power`, the first at unit variance."""
    left, singular, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    if not singular[0] > 0:
        return np.zeros((len(values), 1))
    kept = singular > 1e-6 * singular[0]
    # A fixed sign, so that results do not hang on the linear algebra library.
    left = left[:, kept] * np.where(np.sum(left[:, kept] ** 3, axis=0) < 0, -1, 1)
    return left * (singular[kept] / singular[0]) ** power * np.sqrt(len(values))


def diffuse(maps: np.ndarray, graph: sparse.csr_array, rounds: int) -> np.ndarray:
    """Average over neighbours, but little across edges at which the maps jump together.

    The fit keeps whatever variation the counts support, down to single spots. This brings out the part that
    neighbours share. A map with no such part is left as it is.
    """
    if not rounds or not graph.nnz:
        return maps
    edges, guide = graph.tocoo(), average_neighbours(graph, tempered(maps, 0.5), 1)
    jump = sum((column[edges.row] - column[edges.col]) ** 2 for column in guide.T)
    similarity = np.exp(-jump / (np.median(jump) + 1e-12))
    similar = sparse.csr_array((similarity, (edges.row, edges.col)), shape=graph.shape)
    centred = maps - maps.mean(axis=0)
    moran = np.sum(centred * (graph @ centred), axis=0) / (graph.sum(axis=1) @ centred**2 + 1e-300)
    share = np.clip(moran / _FULLY_SPATIAL, 0, 1) ** 2
    return maps + share * (average_neighbours(similar, maps, rounds, _OWN_WEIGHT) - maps)


def expression_scores(signals: TissueSignals, atoms: np.ndarray) -> np.ndarray:
    """Each spot's standardised expression, projected on the directions in which it follows the atoms.

    Unlike the atoms these are not smoothed, and every gene counts alike, so they show how sharp a border is
    and are not led by a few highly expressed genes.
    """
    n_spots, counts, residual = len(atoms), signals.counts, signals.residualise(atoms)
    depth = np.ones(n_spots) if signals.depth is None else signals.depth

    def standardised(genes: sparse.csr_array) -> sparse.csr_array:
        values = genes.astype(np.float64)
        if counts:
            values.data = np.log1p(values.data / depth[values.indices])
        variance = values.power(2).sum(axis=1) / n_spots - (values.sum(axis=1) / n_spots) ** 2
        weight = np.where(variance > 1e-12, np.maximum(variance, 1e-12) ** -0.5, 0)
        values.data *= np.repeat(weight, np.diff(values.indptr))
        return values

    values = converted(standardised, signals.matrix, n_spots)
    directions = np.linalg.qr(per_row(lambda genes: genes @ residual, values))[0]
    return signals.residualise(
        np.sum(each_part(lambda genes, rows: genes.T @ directions[rows], values), axis=0)
    )
