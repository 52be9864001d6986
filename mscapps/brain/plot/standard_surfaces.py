"""Show maps of the usual surfaces on fsaverage5, the only mesh that comes with nilearn.

fs_LR 32k is an icosahedron whose faces are divided evenly, so a vertex's number gives its place on the
sphere. A rotation then brings that sphere close to fsaverage's: enough for a picture, not for an analysis.
"""

from functools import cache
from itertools import combinations

import numpy as np
from nilearn import datasets
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from sklearn.preprocessing import normalize

# These are the numbers of vertices in a hemisphere.
N_FSAVERAGE5, _N_FSAVERAGE6, _N_FS_LR = 10242, 40962, 32492
_STEPS_ALONG_EDGE = 57
_A, _B = 0.8507, 0.5257
# These are the corners of the left icosahedron, in the order of its vertices. The right is its mirror image.
_CORNERS = np.array([
    (_A, 0, _B), (0, -_B, _A), (-_A, 0, _B), (0, _B, _A), (_B, -_A, 0), (-_B, -_A, 0),
    (-_B, _A, 0), (_B, _A, 0), (_A, 0, -_B), (0, -_B, -_A), (-_A, 0, -_B), (0, _B, -_A),
])  # fmt: skip
_FACES = [
    (0, 7, 8), (0, 3, 7), (0, 1, 3), (1, 2, 3), (1, 5, 2), (5, 9, 10), (10, 11, 6), (4, 1, 0), (4, 5, 1),
    (4, 9, 5), (5, 10, 2), (10, 6, 2), (6, 11, 7), (11, 9, 8), (9, 4, 8), (8, 4, 0), (11, 8, 7), (6, 7, 3),
    (6, 3, 2), (11, 10, 9),
]  # fmt: skip
# Under these rotation vectors, the two templates' sulcal depths agree best.
_TO_FSAVERAGE = {"left": (-0.009, 0.583, -0.451), "right": (0.061, -0.389, 0.239)}


@cache
def fsaverage5_vertices(side: str, n_vertices: int) -> np.ndarray | None:
    """Find the nearest vertex of a standard surface to each vertex of fsaverage5.

    The surface is recognised by `n_vertices`. The result is None if no standard surface has that many.
    """
    if n_vertices in (N_FSAVERAGE5, _N_FSAVERAGE6):
        return np.arange(N_FSAVERAGE5)
    if n_vertices != _N_FS_LR:
        return None
    own = _fs_lr_sphere() * (1 if side == "left" else -1, 1, 1)
    target = datasets.load_fsaverage()["sphere"].parts[side].coordinates
    return KDTree(Rotation.from_rotvec(_TO_FSAVERAGE[side]).apply(own)).query(normalize(target))[1]


def _fs_lr_sphere() -> np.ndarray:
    """Build fs_LR's vertices in their order: the corners, then each face's new edges and its inside."""
    n = _STEPS_ALONG_EDGE
    points = [_CORNERS]
    seen: set[frozenset[int]] = set()
    along_edge = np.array([(n - i, i) for i in range(1, n)])
    inside = np.array([(n - i - j, j, i) for i in range(1, n) for j in range(1, n - i)])
    for face in _FACES:
        new = [sorted(edge) for edge in combinations(face, 2) if frozenset(edge) not in seen]
        seen.update(map(frozenset, new))
        points += [*(along_edge @ _CORNERS[edge] for edge in new), inside @ _CORNERS[list(face)]]
    return normalize(np.concatenate(points))
