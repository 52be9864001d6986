"""Where the values of brain data lie. They have the shape of their space, then one axis for time or maps."""

from typing import Any

from nibabel.cifti2 import BrainModelAxis
from nilearn.surface import InMemoryMesh, PolyMesh

from mscapps.brain.spaces.dense import GIFTI_STRUCTURES, Grayordinates, Grid, Hemispheres, Scan, Space, finite
from mscapps.brain.spaces.parcels import parcels
from mscapps.brain.spaces.regions import Atlas, Regions, common_regions, regions_of_parcels

__all__ = [
    "GIFTI_STRUCTURES", "Atlas", "Grayordinates", "Grid", "Hemispheres", "Regions", "Scan", "Space",
    "common_regions", "finite", "parcels", "regions_of_parcels", "restore_space",
]  # fmt: skip


def restore_space(contents: dict[str, Any]) -> Space:
    if contents["kind"] == "grid":
        return Grid(tuple(contents["shape"]), contents["affine"], contents.get("code", 0))
    if contents["kind"] == "hemispheres":
        parts = {side: InMemoryMesh(*arrays) for side, arrays in contents["mesh"].items()}
        return Hemispheres(contents["sizes"], PolyMesh(**parts) if parts else None)
    if contents["kind"] == "regions":
        atlas = contents["atlas"] and Atlas(
            restore_space(contents["atlas"]["space"]), contents["atlas"]["regions"]
        )
        return Regions(contents["names"], atlas, contents["parcellated"])
    axis = contents["axis"]
    shape = axis["volume_shape"] and tuple(axis["volume_shape"])
    return Grayordinates(BrainModelAxis(**axis | {"volume_shape": shape}))
