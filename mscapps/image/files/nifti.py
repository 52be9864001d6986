"""Read a NIfTI volume or series for denoising, and give the result its affine, header and scaling."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from scipy import ndimage

from mscapps.compute.memory import Need, require
from mscapps.image.pixels.picture import MIN_SIDE, Picture
from mscapps.messages import Advice, InputError, InputTypeError, Message
from mscapps.storage.atomic import atomic_path
from mscapps.text.files import existing_path, reading

SUFFIXES = (".nii", ".nii.gz")
_ONE_OF_A_PAIR = (".hdr", ".img", ".hdr.gz", ".img.gz")
# This allows for the scan, the result and the working copies.
_BYTES_PER_VALUE = 24
# Voxels are taken as equally long on axes that differ by less than this factor.
_SAME_SIZE = 1.05
_AFFINE_TOLERANCE = 1e-3


def is_nifti(image: Any) -> bool:
    """Return whether this is one of nibabel's images, or the path of a NIfTI file."""
    if isinstance(image, str | PathLike):
        return Path(image).name.lower().endswith(SUFFIXES + _ONE_OF_A_PAIR)
    return isinstance(image, FileBasedImage)


@dataclass(frozen=True)
class Scan:
    """A NIfTI image, with its scaled `values` arranged as (plane, row, column, volume).

    `axes` gives the image's axis for each of the first three. Only the voxels that are `inside` are denoised.
    """

    image: Any
    values: np.ndarray
    axes: tuple[int, ...]
    inside: np.ndarray

    @property
    def n_volumes(self) -> int:
        return self.values.shape[3]

    @property
    def spacing(self) -> np.ndarray:
        """The size of a voxel along planes, rows and columns."""
        return _voxel_sizes(self.image)[list(self.axes)]

    @property
    def box(self) -> tuple[slice, ...]:
        """The smallest box around the voxels that are inside, or a whole axis where that is too narrow."""
        (box,) = ndimage.find_objects(self.inside.astype(np.uint8))
        return tuple(part if part.stop - part.start >= 2 * MIN_SIDE else slice(None) for part in box)

    def picture(self, number: int) -> Picture:
        """Return the `box` of one volume. Values that are not finite are marked as missing."""
        pixels = self.values[self.box][..., number]
        missing = ~np.isfinite(pixels)
        step = self.spacing[0] / self.spacing[1:].mean()
        return Picture(pixels, None, False, missing if missing.any() else None, plane_step=step)

    def arranged(self, array: np.ndarray) -> np.ndarray:
        """View an array in the image's own layout as (plane, row, column, volume)."""
        return _arranged(array, self.axes)

    def like(self, values: np.ndarray) -> Any:
        """Make an image of these `values`, which are stored as floats, with this one's affine and header."""
        array = values.transpose(*np.argsort(self.axes), 3).reshape(self.image.shape)
        kind = nib.Nifti2Image if isinstance(self.image.header, nib.Nifti2Header) else nib.Nifti1Image
        return kind(array, self.image.affine, self.image.header, dtype=values.dtype)


def open_scan(source: Any, mask: Any = None) -> Scan:
    """Read a NIfTI image or file. Voxels outside `mask`, or in a background of zeros or NaN, are left out."""
    image = _load(source, "image")
    shape = image.shape
    if len(shape) < 2 or prod(shape[4:]) > 1 or sorted((*shape, 1)[:3])[1] < MIN_SIDE:
        raise InputError(
            f"The image has shape {shape}. Give a volume with at least {MIN_SIDE} voxels along two axes, "
            "or a series of such volumes along the fourth axis."
        )
    if (dtype := image.get_data_dtype()).kind not in "iuf":
        raise InputTypeError(f"The image holds values of type {dtype}. Give its magnitude, or one real part.")
    remedy = Advice("crop it", "split the series into shorter ones")
    require("Denoising", [Need(_BYTES_PER_VALUE * prod(shape), f"the image, of shape {shape}", remedy)])
    axes = _slices_first(image)
    with _reading(image.get_filename()):
        values = _arranged(np.asarray(image.dataobj, np.float64 if dtype.itemsize > 4 else np.float32), axes)
    inside = ~_background(values)
    if mask is not None:
        inside &= _arranged(_read_mask(mask, image), axes)[..., 0]
    if not inside.any():
        where = "" if mask is None else " inside the mask"
        raise InputError(f"The image holds only zeros or NaN{where}, so there is nothing to denoise.")
    return Scan(image, values, axes, inside)


def write_scan(path: Path, result: Any, source: Any, rounded: bool) -> None:
    """Write a result. With `rounded`, it is stored in the integer type and the scaling of its `source`."""
    if rounded and (dtype := source.get_data_dtype()).kind in "iu":
        slope, intercept = source.dataobj.slope, source.dataobj.inter
        stored = np.clip(
            np.rint((result.dataobj - intercept) / slope), np.iinfo(dtype).min, np.iinfo(dtype).max
        )
        result = type(result)(stored.astype(dtype), result.affine, result.header, dtype=dtype)
        result.header.set_slope_inter(slope, intercept)
    with atomic_path(path) as scratch:
        nib.save(result, scratch)


@contextmanager
def _reading(path: Any) -> Iterator[None]:
    with reading(Path(path or "The image"), "a NIfTI image", ImageFileError, HeaderDataError, zlib.error):
        yield


def _load(source: Any, argument: str) -> Any:
    image = source
    if not isinstance(source, FileBasedImage):
        with _reading(path := existing_path(source, argument)):
            image = nib.load(path, mmap=False)
    if not isinstance(image, SpatialImage):
        template = "`{name}` is a {kind}, which has no grid of voxels. Give a NIfTI volume."
        raise InputTypeError(Message(template, name=argument, kind=type(image).__name__))
    return image


def _voxel_sizes(image: Any) -> np.ndarray:
    sizes = np.abs((*image.header.get_zooms(), 1)[:3])
    return np.where(sizes > 0, sizes, 1).astype(float)


def _slices_first(image: Any) -> tuple[int, ...]:
    """Order the axes so that planes are the slices, whose noise is independent: the thickest, or the last."""
    sizes, lengths = _voxel_sizes(image), np.array((*image.shape, 1)[:3])
    thick = np.flatnonzero(sizes * _SAME_SIZE > sizes.max())[-1]
    across = int(lengths.argmin() if lengths.min() < MIN_SIDE else thick)
    return across, *(axis for axis in (2, 1, 0) if axis != across)


def _arranged(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return array.reshape(*(*array.shape, 1)[:3], -1).transpose(*axes, 3)


def _background(values: np.ndarray) -> np.ndarray:
    """Find the voxels that are zero or NaN in every volume, but not the scattered zeros of faint noise."""
    blank = np.all((values == 0) | ~np.isfinite(values), axis=3)
    cores = ndimage.binary_erosion(blank, np.ones((1, 3, 3)), border_value=1)
    return ndimage.binary_propagation(cores, mask=blank)


def _read_mask(mask: Any, image: Any) -> np.ndarray:
    """Read a mask, which is a NIfTI image or file on the image's own grid, or an array of that shape."""
    if isinstance(mask, str | PathLike | FileBasedImage):
        mask = _load(mask, "mask")
        placed = mask.affine is not None and image.affine is not None
        if placed and not np.allclose(mask.affine, image.affine, atol=_AFFINE_TOLERANCE):
            raise InputError(Message("`mask` has another affine than the image. Resample it to the image."))
        with _reading(mask.get_filename()):
            mask = np.asarray(mask.dataobj)
    mask, shape = np.asarray(mask), image.shape[:3]
    if mask.shape not in (shape, (*shape, 1)) or mask.dtype.kind not in "biuf":
        template = "`mask` must hold a number for each of the image's {shape} voxels, but has shape {got}."
        raise InputError(Message(template, shape=shape, got=mask.shape), "Resample it to the image.")
    return np.nan_to_num(mask) != 0
