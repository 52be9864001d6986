"""Cut a mask into compact parcels, which are resampled whole since neighbours share their noise."""

import numpy as np
from nibabel.affines import apply_affine

from mscapps.brain.spaces.dense import Grid, Hemispheres, Space
from mscapps.brain.spaces.regions import Regions

# 128 parcels of a whole brain are about 25 mm across: wider than smoothing, and narrower than a network.
_N_HALVINGS = 7


def parcels(space: Space, mask: np.ndarray) -> np.ndarray:
    """Label each location in the mask with its parcel, by repeatedly halving along the longest axis."""
    if isinstance(space, Regions):
        return np.arange(mask.sum())
    points = _coordinates(space, mask)
    labels = np.zeros(len(points), np.int64)
    for _ in range(_N_HALVINGS):
        upper = np.zeros(len(points), bool)
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            along = points[members, points[members].std(axis=0).argmax()]
            upper[members[np.argsort(along, kind="stable")[len(members) // 2 :]]] = True
        labels = 2 * labels + upper
    return labels


def _coordinates(space: Space, mask: np.ndarray) -> np.ndarray:
    if isinstance(space, Grid):
        return apply_affine(space.affine, np.argwhere(mask))
    if isinstance(space, Hemispheres) and space.mesh is not None:
        sides = [np.asarray(space.mesh.parts[side].coordinates, float) for side in space.sizes]
        # Inflated hemispheres can lie on top of each other, so they are moved far apart.
        shift = np.array([10 * np.ptp(sides[0]), 0, 0])
        return np.concatenate([side + number * shift for number, side in enumerate(sides)])[mask]
    # GIFTI and CIFTI files have no mesh, so a vertex's index serves as its position.
    return np.argwhere(mask).astype(float)
