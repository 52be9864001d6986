"""The space of region time series, and the atlas that puts it on a brain."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis

from mscapps.brain.spaces.dense import Grayordinates, Scan, Space, cifti_image, finite
from mscapps.messages import InputError, examples

# A table that has less of a study's regions than this is taken to be of another atlas.
MOST_REGIONS = 0.9


@dataclass(frozen=True, eq=False)
class Atlas:
    """`regions` has the shape of the space, and holds the place of each location's region, or -1."""

    space: Space
    regions: np.ndarray

    @cached_property
    def mask(self) -> np.ndarray:
        return self.regions >= 0

    @cached_property
    def index(self) -> np.ndarray:
        """The region of each location in the mask."""
        return self.regions[self.mask]


class Regions(Space):
    """Maps are images on the `atlas`, or CIFTI parcels if `parcellated`, or else DataFrames."""

    unit = "regions"

    def __init__(self, names: list[str], atlas: Atlas | None = None, parcellated: bool = False) -> None:
        self.names = names
        self.atlas = atlas
        self.parcellated = parcellated
        self.shape = (len(names),)

    @property
    def is_unnamed(self) -> bool:
        return self.names == list(map(str, range(len(self.names))))

    def table(self, rows: np.ndarray) -> pd.DataFrame:
        """Maps or volumes, with a column for each region."""
        return pd.DataFrame(np.atleast_2d(rows), columns=None if self.is_unnamed else self.names)

    def image(self, values: np.ndarray, t_r: float | None = None) -> Any:
        if self.parcellated:
            return cifti_image(values, self._parcels, t_r)
        if self.atlas is None or t_r is not None:
            return self.table(values.T)
        return self.atlas.space.spread(values[self.atlas.index].T, self.atlas.mask)

    def take(self, scan: Scan, interpolation: str) -> np.ndarray:
        """Columns by name if both have names. Maps on a brain give the mean of each region."""
        if not isinstance(scan.space, Regions):
            return self._means(scan, interpolation)
        places = self._places(scan.space, scan.name)
        return np.where((places >= 0)[:, None], scan.values[places], 0)

    def contents(self) -> dict[str, Any]:
        atlas = None
        if self.atlas is not None:
            atlas = {"space": self.atlas.space.contents(), "regions": self.atlas.regions}
        return {"kind": "regions", "names": self.names, "atlas": atlas, "parcellated": self.parcellated}

    def arguments(self, mask_img: Any) -> dict[str, Any]:
        return {} if self.atlas is None or self.parcellated else {"labels_img": self}

    def _places(self, other: "Regions", name: str) -> np.ndarray:
        """Where each of these regions is among the other's, or -1."""
        if self.names == other.names:
            return np.arange(len(self.names))
        if sorted(self.names) != sorted(other.names) and (self.is_unnamed or other.is_unnamed):
            if self.shape != other.shape:
                raise InputError(
                    f"{name} has {len(other.names)} columns, but there are {len(self.names)} regions. Give a "
                    "row for each volume and a column for each region, with NaN for one that is missing."
                )
            return np.arange(len(self.names))
        if repeated := [label for label, count in Counter(other.names).items() if count > 1]:
            raise InputError(
                f"{name} has several columns named {examples(repeated)}. Give each its own name."
            )
        theirs = {label: place for place, label in enumerate(other.names)}
        places = np.array([theirs.get(label, -1) for label in self.names])
        if np.sum(places >= 0) < MOST_REGIONS * max(*self.shape, *other.shape):
            odd = sorted(set(self.names) ^ set(other.names))
            raise InputError(
                f"{name} has other regions than the rest: {len(odd)} differ, such as {examples(odd)}. Use "
                "one atlas for all runs, with a column of n/a for a region that is missing."
            )
        return places

    def _means(self, scan: Scan, interpolation: str) -> np.ndarray:
        if self.atlas is None:
            raise InputError(f"{scan.name} is an image, but these regions have no place. Pass labels_img.")
        inside = finite(self.atlas.space.take(scan, interpolation)[self.atlas.mask])
        sums = [np.bincount(self.atlas.index, column, len(self.names)) for column in inside.T]
        sizes = np.bincount(self.atlas.index, minlength=len(self.names))
        return (np.array(sums) / np.maximum(sizes, 1)).T.astype(np.float32)

    @cached_property
    def _parcels(self) -> ParcelsAxis:
        assert self.atlas is not None
        assert isinstance(self.atlas.space, Grayordinates)
        axis, regions = self.atlas.space.axis, self.atlas.regions
        voxels, vertices = [], []
        for place in range(len(self.names)):
            inside = regions == place
            voxels.append(axis.voxel[inside & axis.volume_mask])
            sides = {side: axis.vertex[inside & (axis.name == side)] for side in axis.nvertices}
            vertices.append({side: own for side, own in sides.items() if len(own)})
        return ParcelsAxis(self.names, voxels, vertices, axis.affine, axis.volume_shape, axis.nvertices)


def regions_of_parcels(axis: ParcelsAxis) -> Regions:
    """A CIFTI parcel lists its vertices and voxels, and so brings its own atlas."""
    parts, places = [], []
    for side, size in axis.nvertices.items():
        vertices = [np.asarray(own.get(side, []), int) for own in axis.vertices]
        if sum(map(len, vertices)):
            parts.append(BrainModelAxis.from_surface(np.concatenate(vertices), size, side))
            places.append(np.repeat(np.arange(len(axis)), list(map(len, vertices))))
    voxels = [np.asarray(own, int).reshape(-1, 3) for own in axis.voxels]
    if sum(map(len, voxels)):
        parts.append(BrainModelAxis("other", np.concatenate(voxels), None, axis.affine, axis.volume_shape))
        places.append(np.repeat(np.arange(len(axis)), list(map(len, voxels))))
    names = list(map(str, axis.name))
    if not parts:
        return Regions(names)
    atlas = Atlas(Grayordinates(sum(parts[1:], parts[0])), np.concatenate(places))
    return Regions(names, atlas, parcellated=True)


def common_regions(spaces: list[Regions]) -> Regions:
    """The regions of the first run that names them, then any that only later runs have."""
    first = spaces[0]
    named = [space for space in spaces if not space.is_unnamed and sorted(space.names) != sorted(first.names)]
    if first.is_unnamed and named:
        first = named[0]
    if first.is_unnamed or first.parcellated:
        return first
    known = set(first.names)
    later = dict.fromkeys(label for space in named for label in space.names if label not in known)
    return Regions([*first.names, *later])
