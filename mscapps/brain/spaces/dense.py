"""The spaces of images: a grid, hemispheres, and CIFTI grayordinates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis, ScalarAxis, SeriesAxis
from nilearn.image import resample_img
from nilearn.image.resampling import BoundingBoxError
from nilearn.surface import PolyMesh, SurfaceImage, vol_to_surf

from mscapps.messages import Advice, InputError

GIFTI_STRUCTURES = {"left": "CortexLeft", "right": "CortexRight"}
_CIFTI_CORTEX = {"left": "CIFTI_STRUCTURE_CORTEX_LEFT", "right": "CIFTI_STRUCTURE_CORTEX_RIGHT"}
# These are CIFTI's intent names for maps and for series, which the format shortens to 15 letters.
_DENSE_INTENTS = ("ConnDenseScalar", "ConnDenseSeries")
_PARCEL_INTENTS = ("ConnParcelScalr", "ConnParcelSries")
# Affines this close, in millimetres, differ only by rounding.
_AFFINE_TOLERANCE_MM = 1e-4


class Space(ABC):
    """The locations at which brain data have values, and the image format that holds them."""

    shape: tuple[int, ...]
    unit = "vertices"

    @abstractmethod
    def image(self, values: np.ndarray, t_r: float | None = None) -> Any:
        """Make an image in this space's format: a time series if `t_r` is given, even as NaN, else maps."""

    @abstractmethod
    def take(self, scan: "Scan", interpolation: str) -> np.ndarray:
        """Resample a scan to this space. Locations at which it has no value get 0."""

    @abstractmethod
    def contents(self) -> dict[str, Any]:
        """Return what `restore_space` needs. The keys are part of the saved format."""

    def hemispheres(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values at every vertex of each hemisphere, if the space has any."""
        return {}

    def arguments(self, mask_img: Any) -> dict[str, Any]:
        """Return the arguments of `BrainNetworks` that would give another fit this space and mask."""
        return {"mask": mask_img}

    def unmasked(self, rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Fill the whole space from one or more rows that have a column for each location in the mask."""
        values = np.zeros(self.shape + rows.shape[:-1], rows.dtype)
        values[mask] = rows.T
        return values

    def spread(self, rows: np.ndarray, mask: np.ndarray, t_r: float | None = None) -> Any:
        """Make an image from one or more rows that have a column for each location in the mask."""
        return self.image(self.unmasked(rows, mask), t_r)


@dataclass(frozen=True, eq=False)
class Scan:
    """The values of an image or a table, with their space.

    `name` is what messages call it. `names` are the names of its maps, and `labels` name its values if it is
    an atlas. `remarks` are notes for the user on what had to be decided in reading it.
    """

    space: Space
    values: Any
    name: str
    t_r: float = np.nan
    names: list[str] = field(default_factory=list)
    labels: dict[int, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Grid(Space):
    """A grid of voxels. `code` is NIfTI's sform code, such as 4 for MNI space, or 0 if that is not known."""

    shape: tuple[int, ...]
    affine: np.ndarray
    code: int = 0
    unit = "voxels"

    @property
    def slice_axis(self) -> int | None:
        """The world axis that is closest to the normal of a single slice, or None for a thicker grid."""
        return int(np.abs(self.affine[:3, self.shape.index(1)]).argmax()) if 1 in self.shape else None

    def matches(self, other: Space) -> bool:
        """Return whether another space is a grid with the same shape and affine."""
        return (
            isinstance(other, Grid)
            and self.shape == other.shape
            and np.allclose(self.affine, other.affine, rtol=0, atol=_AFFINE_TOLERANCE_MM)
        )

    def image(self, values: np.ndarray, t_r: float | None = None) -> nib.Nifti1Image:
        image = nib.Nifti1Image(values, self.affine.copy())
        image.header.set_xyzt_units("mm")
        if self.code:
            image.header["sform_code"] = self.code
            # A qform cannot hold a shear.
            if np.allclose(image.header.get_qform(), self.affine, atol=10 * _AFFINE_TOLERANCE_MM):
                image.header["qform_code"] = self.code
        if t_r is not None and t_r > 0:
            image.header.set_xyzt_units("mm", "sec")
            image.header.set_zooms((*image.header.get_zooms()[:3], t_r))
        return image

    def take(self, scan: Scan, interpolation: str) -> np.ndarray:
        if self.matches(scan.space):
            return scan.values
        if not isinstance(scan.space, Grid):
            raise InputError(f"{scan.name} is not a volume, as the data are. Give all in one format.")
        source = scan.space.image(finite(scan.values))
        try:
            # Clipping would turn the overshoot at the brain's edge into constant voxels.
            return np.asarray(
                resample_img(source, self.affine, self.shape, interpolation, clip=False).dataobj
            )
        except BoundingBoxError:
            return np.zeros(self.shape + scan.values.shape[3:], scan.values.dtype)

    def contents(self) -> dict[str, Any]:
        return {"kind": "grid", "shape": list(self.shape), "affine": self.affine, "code": self.code}


class Hemispheres(Space):
    """The vertices of one or two hemispheres. Images are SurfaceImages if there is a `mesh`, or else GIFTI.

    `sizes` has the number of vertices on each side. The side of a GIFTI file may be "unknown".
    """

    def __init__(self, sizes: dict[str, int], mesh: PolyMesh | None = None) -> None:
        self.sizes = sizes
        self.mesh = mesh
        self.shape = (sum(sizes.values()),)

    def hemispheres(self, values: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum(list(self.sizes.values()))
        return dict(zip(self.sizes, np.split(values, ends[:-1]), strict=True))

    def image(self, values: np.ndarray, t_r: float | None = None) -> Any:
        parts = self.hemispheres(values)
        if self.mesh is not None:
            return SurfaceImage(self.mesh, parts)
        images = {side: _gifti(part, side, t_r) for side, part in parts.items()}
        return images if len(images) > 1 else images.popitem()[1]

    def take(self, scan: Scan, interpolation: str) -> np.ndarray:
        if isinstance(scan.space, Grid) and self.mesh is not None:
            volume = scan.space.image(finite(scan.values))
            mesh = self.mesh.parts
            method = "nearest_most_frequent" if interpolation == "nearest" else "linear"
            parts = [vol_to_surf(volume, mesh[side], interpolation=method) for side in self.sizes]
            return finite(np.concatenate(parts).reshape(self.shape[0], -1).astype(np.float32))
        return np.concatenate(list(_matching_hemispheres(scan, self.sizes).values()))

    def contents(self) -> dict[str, Any]:
        parts = {} if self.mesh is None else self.mesh.parts
        mesh = {side: [np.asarray(p.coordinates), np.asarray(p.faces)] for side, p in parts.items()}
        return {"kind": "hemispheres", "sizes": self.sizes, "mesh": mesh}


class Grayordinates(Space):
    """The cortical vertices and subcortical voxels of a dense CIFTI file."""

    unit = "grayordinates"

    def __init__(self, axis: BrainModelAxis) -> None:
        self.axis = axis
        self.shape = (len(axis),)

    def image(self, values: np.ndarray, t_r: float | None = None) -> nib.Cifti2Image:
        return cifti_image(values, self.axis, t_r)

    def hemispheres(self, values: np.ndarray) -> dict[str, np.ndarray]:
        parts = {}
        for side, size in self._sizes().items():
            inside = self.axis.name == _CIFTI_CORTEX[side]
            parts[side] = np.zeros((size, *values.shape[1:]), values.dtype)
            parts[side][self.axis.vertex[inside]] = values[inside]
        return parts

    def subcortex(self, values: np.ndarray) -> Scan | None:
        """Return the values that lie on voxels as a volume, or None if there are no voxels."""
        inside = self.axis.volume_mask
        if not inside.any():
            return None
        grid = Grid(tuple(self.axis.volume_shape), self.axis.affine)
        volume = np.zeros(grid.shape + values.shape[1:], values.dtype)
        volume[tuple(self.axis.voxel[inside].T)] = values[inside]
        return Scan(grid, volume, "the subcortex")

    def take(self, scan: Scan, interpolation: str) -> np.ndarray:
        if isinstance(scan.space, Grayordinates) and scan.space.axis == self.axis:
            return scan.values
        values = np.zeros(self.shape + scan.values.shape[1:], scan.values.dtype)
        for side, part in _matching_hemispheres(scan, self._sizes()).items():
            inside = self.axis.name == _CIFTI_CORTEX[side]
            values[inside] = part[self.axis.vertex[inside]]
        theirs = scan.space.subcortex(scan.values) if isinstance(scan.space, Grayordinates) else None
        if theirs is not None and (inside := self.axis.volume_mask).any():
            volume = Grid(tuple(self.axis.volume_shape), self.axis.affine).take(theirs, "nearest")
            values[inside] = volume[tuple(self.axis.voxel[inside].T)]
        return values

    def _sizes(self) -> dict[str, int]:
        counts = self.axis.nvertices
        return {side: counts[name] for side, name in _CIFTI_CORTEX.items() if name in counts}

    def contents(self) -> dict[str, Any]:
        names = ("name", "voxel", "vertex", "affine", "volume_shape", "nvertices")
        return {"kind": "grayordinates", "axis": {name: getattr(self.axis, name) for name in names}}


def cifti_image(values: np.ndarray, axis: BrainModelAxis | ParcelsAxis, t_r: float | None) -> nib.Cifti2Image:
    """Make a dense or parcellated CIFTI image: a time series if `t_r` is given, or else maps."""
    rows = values.reshape(len(values), -1).T
    first: ScalarAxis | SeriesAxis
    if t_r is None:
        first = ScalarAxis([f"map {k}" for k in range(len(rows))])
    else:
        first = SeriesAxis(0, t_r if t_r > 0 else 0, len(rows))
    image = nib.Cifti2Image(rows, (first, axis))
    scalars, series = _PARCEL_INTENTS if isinstance(axis, ParcelsAxis) else _DENSE_INTENTS
    image.nifti_header.set_intent(scalars if t_r is None else series)
    return image


def finite(values: np.ndarray) -> np.ndarray:
    """Replace NaN and infinity with 0. The values are copied only if there are any to replace."""
    good = np.isfinite(values)
    return values if good.all() else np.where(good, values, 0)


def _matching_hemispheres(scan: Scan, sizes: dict[str, int]) -> dict[str, np.ndarray]:
    parts = scan.space.hemispheres(scan.values)
    if len(parts) == len(sizes) == 1 and "unknown" in {*parts, *sizes}:
        parts = dict(zip(sizes, parts.values(), strict=True))
    found = {side: len(part) for side, part in parts.items()}
    if isinstance(scan.space, Grid) or not sizes.items() <= found.items():
        vertices = f"the vertices {found}" if found else "no vertices"
        raise InputError(
            f"{scan.name} has {vertices}, but the data have {sizes}. Resample it to the data's surface, for "
            "example with Connectome Workbench.",
            Advice('give two hemispheres as `{{"left": ..., "right": ...}}`'),
        )
    return {side: parts[side] for side in sizes}


def _gifti(values: np.ndarray, side: str, t_r: float | None) -> nib.GiftiImage:
    intent = "NIFTI_INTENT_NONE" if t_r is None else "NIFTI_INTENT_TIME_SERIES"
    step = {"TimeStep": str(1000 * t_r)} if t_r is not None and t_r > 0 else {}
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T, np.float32)
    structure = {"AnatomicalStructurePrimary": GIFTI_STRUCTURES[side]} if side in GIFTI_STRUCTURES else {}
    return nib.GiftiImage(
        meta=nib.gifti.GiftiMetaData(structure),
        darrays=[nib.gifti.GiftiDataArray(column, intent, meta=step) for column in columns],
    )
