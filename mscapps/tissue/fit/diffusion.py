"""Average maps over neighbours after the fit, keeping their edges."""

import numpy as np
from scipy import sparse

from mscapps.tissue.spots.neighbours import average_neighbours, morans_i

# A spot's own weight, where an edge between equal spots has weight 1.
_OWN_WEIGHT = 0.3
# Atoms whose neighbours correlate less than this are diffused only in proportion.
_FULLY_SPATIAL = 0.2


def diffuse(maps: np.ndarray, graph: sparse.csr_array, rounds: int) -> np.ndarray:
    """Average over neighbours, but little across edges at which the maps jump together.

    The fit keeps whatever variation the counts support, down to single spots. This brings out the part that
    neighbours share. A map with no such part is left as it is.
    """
    if not rounds or not graph.nnz:
        return maps
    centred = maps - maps.mean(axis=0)
    guide = average_neighbours(graph, _half_whitened(centred), 1)
    edges = graph.tocoo()
    jump = sum((column[edges.row] - column[edges.col]) ** 2 for column in guide.T)
    similarity = np.exp(-jump / (np.median(jump) + 1e-12))
    similar = sparse.csr_array((similarity, (edges.row, edges.col)), shape=graph.shape)
    share = np.clip(morans_i(graph, centred) / _FULLY_SPATIAL, 0, 1) ** 2
    return maps + share * (average_neighbours(similar, maps, rounds, _OWN_WEIGHT) - maps)


def _half_whitened(centred: np.ndarray) -> np.ndarray:
    """Principal components with the square roots of their spreads, the first at unit variance."""
    left, singular, _ = np.linalg.svd(centred, full_matrices=False)
    kept = singular > 1e-6 * singular[0]
    if not kept.any():
        return np.zeros((len(centred), 1))
    return left[:, kept] * np.sqrt(singular[kept] / singular[0] * len(centred))
