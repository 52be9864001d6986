"""The spaces in which brain data lie: voxel grids, surfaces, CIFTI grayordinates and regions.

An array of values has the shape of its space, followed by one axis for time or for maps.
"""

from typing import Any

from nibabel.cifti2 import BrainModelAxis
from nilearn.surface import InMemoryMesh, PolyMesh

from mscapps.brain.spaces.dense import GIFTI_STRUCTURES, Grayordinates, Grid, Hemispheres, Scan, Space, finite
from mscapps.brain.spaces.parcels import parcels
from mscapps.brain.spaces.regions import (
    MIN_SHARED_REGIONS,
    Atlas,
    Regions,
    common_regions,
    regions_of_parcels,
    without_hash,
)

__all__ = [
    "GIFTI_STRUCTURES", "MIN_SHARED_REGIONS", "Atlas", "Grayordinates", "Grid", "Hemispheres", "Regions",
    "Scan", "Space", "common_regions", "finite", "parcels", "regions_of_parcels", "restore_space",
    "without_hash",
]  # fmt: skip


def restore_space(contents: dict[str, Any]) -> Space:
    """Rebuild a space from the result of its `Space.contents`."""
    if contents["kind"] == "grid":
        return Grid(tuple(contents["shape"]), contents["affine"], contents.get("code", 0))
    if contents["kind"] == "hemispheres":
        parts = {side: InMemoryMesh(*arrays) for side, arrays in contents["mesh"].items()}
        return Hemispheres(contents["sizes"], PolyMesh(**parts) if parts else None)
    if contents["kind"] == "regions":
        stored = contents["atlas"]
        atlas = None if stored is None else Atlas(restore_space(stored["space"]), stored["regions"])
        return Regions(contents["names"], atlas, contents["parcellated"])
    axis = contents["axis"]
    shape = None if axis["volume_shape"] is None else tuple(axis["volume_shape"])
    return Grayordinates(BrainModelAxis(**axis | {"volume_shape": shape}))
