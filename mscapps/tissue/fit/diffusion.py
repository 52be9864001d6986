"""Average maps over neighbours after the fit, keeping their edges."""

import numpy as np
from scipy import sparse

from mscapps.tissue.spots.neighbours import average_neighbours, morans_i

# This is a spot's own weight, on a scale where an edge between equal spots has weight 1.
_OWN_WEIGHT = 0.3
# A map with a lower Moran's I than this is diffused only in part.
_FULL_DIFFUSION_MORAN = 0.2


def diffuse(maps: np.ndarray, graph: sparse.csr_array, rounds: int) -> np.ndarray:
    """Average the maps over neighbours, but little across edges at which they change sharply together.

    The fit keeps whatever variation the counts support, down to single spots. Diffusion brings out the part
    that neighbours share. A map with no such part is left as it is.
    """
    if not rounds or not graph.nnz:
        return maps
    centred = maps - maps.mean(axis=0)
    guide = average_neighbours(graph, _half_whitened(centred), 1)
    edges = graph.tocoo()
    jump = sum((column[edges.row] - column[edges.col]) ** 2 for column in guide.T)
    similarity = np.exp(-jump / (np.median(jump) + 1e-12))
    similar = sparse.csr_array((similarity, (edges.row, edges.col)), shape=graph.shape)
    share = np.clip(morans_i(graph, centred) / _FULL_DIFFUSION_MORAN, 0, 1) ** 2
    return maps + share * (average_neighbours(similar, maps, rounds, _OWN_WEIGHT) - maps)


def _half_whitened(centred: np.ndarray) -> np.ndarray:
    """Return principal components scaled by the square roots of their spreads, the first to variance 1."""
    left, singular, _ = np.linalg.svd(centred, full_matrices=False)
    kept = singular > 1e-6 * singular[0]
    if not kept.any():
        return np.zeros((len(centred), 1))
    return left[:, kept] * np.sqrt(singular[kept] / singular[0] * len(centred))
