"""Tabulate where maps differ: clusters of voxels or vertices, or single regions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, sparse

from mscapps.brain.compare.contrasts import SIGNIFICANCE_LEVEL
from mscapps.brain.spaces import Grayordinates, Grid, Hemispheres, Regions, Space

_PLACE_COLUMNS = {Grid: ["x", "y", "z"], Regions: ["region"]}


def cluster_columns(space: Space) -> list[str]:
    """Return the keys of the rows that `find_clusters` yields in this space."""
    place = _PLACE_COLUMNS.get(type(space), ["structure", "index"])
    return ["cluster", "size", *place, "effect", "t", "p_corrected"]


def find_clusters(
    space: Space, mask: np.ndarray, effect: np.ndarray, t: np.ndarray, p: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Yield the size and the peak of each set of significant neighbours of one sign, the strongest first."""
    clusters = []
    for sign in (1, -1):
        chosen = (p <= SIGNIFICANCE_LEVEL) & (sign * t > 0)
        if chosen.any():
            labels = _connected(space, space.unmasked(chosen, mask))[mask][chosen]
            clusters += [np.flatnonzero(chosen)[labels == label] for label in np.unique(labels)]
    clusters.sort(key=lambda members: (p[members].min(), -np.abs(t[members]).max()))
    places = np.argwhere(mask) if clusters else ()
    for number, members in enumerate(clusters):
        peak = members[np.abs(t[members]).argmax()]
        cells = [number, len(members), *_place(space, places[peak]), effect[peak], t[peak], p[members].min()]
        yield dict(zip(cluster_columns(space), cells, strict=True))


def _connected(space: Space, chosen: np.ndarray) -> np.ndarray:
    """Label the chosen locations by cluster. Without a mesh, all of a structure's count as one."""
    if isinstance(space, Grid):
        return ndimage.label(chosen)[0]
    if isinstance(space, Grayordinates):
        return np.unique(space.axis.name, return_inverse=True)[1]
    if not isinstance(space, Hemispheres):
        return np.arange(len(chosen))
    sizes = list(space.sizes.values())
    if space.mesh is None:
        return np.repeat(np.arange(len(sizes)), sizes)
    starts = dict(zip(space.sizes, np.cumsum([0, *sizes[:-1]]), strict=True))
    faces = np.vstack([np.asarray(space.mesh.parts[side].faces) + start for side, start in starts.items()])
    edges = faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    edges = edges[chosen[edges].all(axis=1)]
    graph = sparse.coo_matrix((np.ones(len(edges)), edges.T), shape=(len(chosen),) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def _place(space: Space, location: np.ndarray) -> list[Any]:
    """Name a location: in millimetres, as a region, or by its structure and its index in the file."""
    if isinstance(space, Grid):
        return apply_affine(space.affine, location).round(1).tolist()
    index = int(location[0])
    if isinstance(space, Regions):
        return [space.names[index]]
    if isinstance(space, Grayordinates):
        return [space.axis.name[index].removeprefix("CIFTI_STRUCTURE_").lower(), index]
    sides = space.hemispheres(np.arange(space.shape[0]))
    return next([side, index - int(own[0])] for side, own in sides.items() if index <= own[-1])
