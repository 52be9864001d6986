"""The space of region time series, and the atlas that puts it on a brain."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis

from mscapps.brain.spaces.dense import Grayordinates, Scan, Space, cifti_image, finite
from mscapps.messages import Advice, InputError, examples

# A table that has less than this share of a study's regions is taken to come from another atlas.
MIN_SHARED_REGIONS = 0.9


def without_hash(heading: str) -> str:
    """Remove the hash of its settings, which XCP-D appends to every heading in its multiverse layout."""
    return re.sub(r"_hash-[0-9a-zA-Z+]+$", "", heading)


@dataclass(frozen=True, eq=False)
class Atlas:
    """Where regions lie. `regions` has the shape of `space`, and holds each location's column, or -1."""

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
    """The columns of region time series.

    Maps are CIFTI parcels if `parcellated`, images if there is an `atlas`, and otherwise DataFrames.
    """

    unit = "regions"

    def __init__(self, names: list[str], atlas: Atlas | None = None, parcellated: bool = False) -> None:
        self.names = list(map(without_hash, names))
        self.atlas = atlas
        self.parcellated = parcellated
        self.shape = (len(names),)

    @property
    def is_unnamed(self) -> bool:
        return self.names == list(map(str, range(len(self.names))))

    def table(self, rows: np.ndarray) -> pd.DataFrame:
        """Make a DataFrame of maps or volumes, with a column for each region."""
        return pd.DataFrame(np.atleast_2d(rows), columns=None if self.is_unnamed else self.names)

    def image(self, values: np.ndarray, t_r: float | None = None) -> Any:
        if self.parcellated:
            return cifti_image(values, self._parcels, t_r)
        if self.atlas is None or t_r is not None:
            return self.table(values.T)
        return self.atlas.space.spread(values[self.atlas.index].T, self.atlas.mask)

    def take(self, scan: Scan, interpolation: str) -> np.ndarray:
        """Match a table's columns to the regions, by name if possible, or average an image over each."""
        if not isinstance(scan.space, Regions):
            return self._region_means(scan, interpolation)
        columns = self._columns_in(scan.space, scan.name)
        return np.where((columns >= 0)[:, None], scan.values[columns], 0)

    def contents(self) -> dict[str, Any]:
        atlas = None
        if self.atlas is not None:
            atlas = {"space": self.atlas.space.contents(), "regions": self.atlas.regions}
        return {"kind": "regions", "names": self.names, "atlas": atlas, "parcellated": self.parcellated}

    def arguments(self, mask_img: Any) -> dict[str, Any]:
        return {} if self.atlas is None or self.parcellated else {"labels_img": self}

    def _columns_in(self, other: "Regions", name: str) -> np.ndarray:
        """Find the column of each of these regions among the other's, or -1 where it has none."""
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
        theirs = {label: column for column, label in enumerate(other.names)}
        columns = np.array([theirs.get(label, -1) for label in self.names])
        if np.sum(columns >= 0) < MIN_SHARED_REGIONS * max(*self.shape, *other.shape):
            odd = sorted(set(self.names) ^ set(other.names))
            raise InputError(
                f"{name} has other regions than the rest: {len(odd)} differ, such as {examples(odd)}. Use "
                "one atlas for all runs, with a column of n/a for a region that is missing."
            )
        return columns

    def _region_means(self, scan: Scan, interpolation: str) -> np.ndarray:
        if self.atlas is None:
            raise InputError(
                f"{scan.name} is an image, but these regions have no place on a brain.",
                Advice("pass `labels_img`"),
            )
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
        for column in range(len(self.names)):
            inside = regions == column
            voxels.append(axis.voxel[inside & axis.volume_mask])
            sides = {side: axis.vertex[inside & (axis.name == side)] for side in axis.nvertices}
            vertices.append({side: own for side, own in sides.items() if len(own)})
        return ParcelsAxis(self.names, voxels, vertices, axis.affine, axis.volume_shape, axis.nvertices)


def regions_of_parcels(axis: ParcelsAxis) -> Regions:
    """Make regions of CIFTI parcels. Each parcel lists its vertices and voxels, which gives an atlas too."""
    parts, columns = [], []
    for side, size in axis.nvertices.items():
        vertices = [np.asarray(own.get(side, []), int) for own in axis.vertices]
        if sum(map(len, vertices)):
            parts.append(BrainModelAxis.from_surface(np.concatenate(vertices), size, side))
            columns.append(np.repeat(np.arange(len(axis)), list(map(len, vertices))))
    voxels = [np.asarray(own, int).reshape(-1, 3) for own in axis.voxels]
    if sum(map(len, voxels)):
        parts.append(BrainModelAxis("other", np.concatenate(voxels), None, axis.affine, axis.volume_shape))
        columns.append(np.repeat(np.arange(len(axis)), list(map(len, voxels))))
    names = list(map(str, axis.name))
    if not parts:
        return Regions(names)
    atlas = Atlas(Grayordinates(sum(parts[1:], parts[0])), np.concatenate(columns))
    return Regions(names, atlas, parcellated=True)


def common_regions(spaces: list[Regions]) -> Regions:
    """Return the regions of the first run that names them, followed by any that only later runs have."""
    first = spaces[0]
    named = [space for space in spaces if not space.is_unnamed and sorted(space.names) != sorted(first.names)]
    if first.is_unnamed and named:
        first = named[0]
    if first.is_unnamed or first.parcellated:
        return first
    known = set(first.names)
    later = dict.fromkeys(label for space in named for label in space.names if label not in known)
    return Regions([*first.names, *later])
