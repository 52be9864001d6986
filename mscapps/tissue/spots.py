"""Which spots are neighbours."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

# Reaching a little past the fourth-nearest spot finds 4 neighbours on a square grid, 6 on a hexagonal one
# and about 6 among cells. Unlike a fixed count it never has to break a tie, so units cannot matter.
_RANK, _REACH, _MOST_NEIGHBOURS = 4, 1.27, 12
# Edges this many times the usual length would bridge holes in the tissue.
_LONGEST = 3.1


def spot_graph(coords: np.ndarray, sections: np.ndarray) -> sparse.csr_array:
    """A symmetric matrix of ones between neighbouring spots of the same section."""
    edges = [np.empty((2, 0), int)]
    for section in np.unique(sections):
        spots = np.flatnonzero(sections == section)
        if len(spots) < 2:
            continue
        distance, index = KDTree(coords[spots]).query(coords[spots], min(_MOST_NEIGHBOURS + 1, len(spots)))
        own_scale = distance[:, min(_RANK, distance.shape[1] - 1)]
        radius = np.minimum(_REACH * own_scale, _LONGEST * np.median(own_scale))
        row, rank = np.nonzero((distance <= radius[:, None]) & (index != np.arange(len(spots))[:, None]))
        edges.append(spots[np.stack([row, index[row, rank]])])
    # Older SciPy's graph routines take only 32-bit indices.
    first, second = np.hstack(edges).astype(np.int32)
    directed = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(coords), len(coords)))
    return directed.maximum(directed.T).tocsr()


def average_neighbours(
    graph: sparse.csr_array, values: np.ndarray, rounds: int, own: float = 1.0
) -> np.ndarray:
    """Repeatedly replace each row by the weighted mean of itself and its neighbours."""
    step = averaging(graph, own).astype(values.dtype)
    for _ in range(rounds):
        values = step @ values
    return values


def averaging(graph: sparse.csr_array, own: float = 1.0) -> sparse.csr_array:
    """The matrix of one such round."""
    step = sparse.csr_array(graph + own * sparse.eye_array(graph.shape[0]))
    step.data /= np.repeat(graph.sum(axis=1) + own, np.diff(step.indptr))
    return step


def canonical_order(coords: np.ndarray, sections: np.ndarray, names: np.ndarray) -> np.ndarray:
    """An order of the spots that depends neither on how they were listed nor on the units."""
    return np.lexsort((names.astype(str), *coords.T, sections))
