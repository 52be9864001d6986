"""Open brain images, refuse those that cannot be read, and find their repetition time."""

import glob
import math
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError
from nilearn.surface import SurfaceImage

from mscapps.messages import InputError, InputTypeError
from mscapps.text.files import existing_path, reading, require_memory

# Repetition times outside this range, in seconds, are taken for mistakes.
SHORTEST_T_R, LONGEST_T_R = 0.02, 30.0
# A run with more values than this is read a few volumes at a time.
MAX_VALUES_AT_ONCE = 2**25
_MIN_CHUNKS_PER_RUN = 16
# These bits of a NIfTI header's xyzt_units give the unit of time.
_TIME_BITS = 0b111000
_SECONDS_PER_UNIT = {"msec": 1e-3, "usec": 1e-6}
# Deflate cannot shrink anything by more than this factor.
_MAX_GZIP_RATIO = 1032
_MAX_COMPRESSION = {".gz": _MAX_GZIP_RATIO, ".mgz": _MAX_GZIP_RATIO, ".bz2": math.inf, ".zst": math.inf}
_TWO_FILE_IMAGE = re.compile(r"(.*)\.(hdr|img|head|brik)(\.gz)?", re.IGNORECASE)
_NIBABEL_ERRORS = (ImageFileError, HeaderDataError, WrapStructError, ExpatError, AssertionError)


def is_path(source: Any) -> bool:
    """Return whether a source is a path, as opposed to data in memory."""
    return isinstance(source, str | os.PathLike)


def file_of(source: Any) -> str | None:
    """Return the file of an image, or of the first in a pair or a list. Data in memory give None."""
    if isinstance(source, dict | list | tuple):
        return file_of(next(iter(source.values() if isinstance(source, dict) else source), None))
    if is_path(source):
        return os.fspath(source)
    return source.get_filename() if isinstance(source, FileBasedImage) else None


def files_behind(source: Any) -> list[str]:
    """List the files of nested paths and images, including both files of an Analyze or AFNI image."""
    if isinstance(source, dict | list | tuple):
        parts = source.values() if isinstance(source, dict) else source
        return [path for part in parts for path in files_behind(part)]
    if (path := file_of(source)) is None:
        return []
    path = os.path.expanduser(path)
    half = _TWO_FILE_IMAGE.fullmatch(path)
    return sorted(glob.glob(f"{glob.escape(half[1])}.*")) if half else [path]


def name_of(source: Any) -> str:
    """Return what to call an image in a message."""
    if isinstance(source, dict):
        return " and ".join(map(name_of, source.values()))
    return file_of(source) or f"the {type(source).__name__}"


def open_image(source: Any) -> Any:
    """Open the image at a path, or check the one given. The values of a volume or CIFTI file stay on disk."""
    if isinstance(source, SurfaceImage):
        return source
    if is_path(source):
        path = existing_path(source, "image")
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Name the images in it, for example with a pattern such as "
                f"{path / '*.nii.gz'}."
            )
        with reading(path, "a brain image", *_NIBABEL_ERRORS):
            source = nib.load(path, **({} if ".gii" in path.suffixes else {"mmap": False}))
    if not isinstance(source, SpatialImage | nib.Cifti2Image | nib.GiftiImage):
        raise InputTypeError(
            "Expected a path, a nibabel image, a nilearn SurfaceImage or a time × region table, not this "
            f"{type(source).__name__}. Wrap an array of voxels in nibabel.Nifti1Image."
        )
    if not isinstance(source, nib.GiftiImage):
        _check_header(source)
    return source


def _data_file(image: Any) -> Path | None:
    name = image.file_map["image"].filename if nib.is_proxy(image.dataobj) else None
    return Path(name) if name else None


def _check_header(image: Any) -> None:
    """Compare what the header declares with the file and with memory, before reading any of it."""
    stored = np.dtype(image.dataobj.dtype)
    if stored.kind not in "biuf":
        raise InputError(f"{name_of(image)} holds {stored} values. Convert it to real numbers.")
    if min(image.shape, default=0) < 1:
        raise InputError(f"{name_of(image)} has the shape {image.shape}, so no values. Export it again.")
    if (path := _data_file(image)) is None:
        return
    n_values = math.prod(map(int, image.shape))
    n_held = n_values // image.shape[3] if is_streamed(image) else n_values
    require_memory(path, n_held * np.float32().itemsize)
    n_bytes = n_values * stored.itemsize
    with reading(path, "a brain image"):
        if n_bytes > path.stat().st_size * _MAX_COMPRESSION.get(path.suffix.lower(), 1):
            raise EOFError(f"its header promises {n_bytes:,} bytes")


def _reading_values(image: Any) -> AbstractContextManager[None]:
    path = _data_file(image)
    return nullcontext() if path is None else reading(path, "a brain image", *_NIBABEL_ERRORS)


def image_values(image: Any) -> np.ndarray:
    """Read the scaled values of a volume or CIFTI image as float32, without filling nibabel's cache."""
    # A cache that is already filled is used, since it may hold the caller's edits.
    is_cached = nib.is_proxy(image.dataobj) and image.in_memory
    with _reading_values(image):
        values = image.get_fdata(caching="unchanged") if is_cached else image.dataobj
        return np.asarray(values, dtype=np.float32)


def is_streamed(image: Any) -> bool:
    """Return whether an image is a run on disk that is large enough to be read a few volumes at a time."""
    return (
        isinstance(image, SpatialImage)
        and type(image.dataobj) is ArrayProxy
        and not image.in_memory
        and len(image.shape) == 4
        and image.shape[3] > 1
        and math.prod(map(int, image.shape)) > MAX_VALUES_AT_ONCE
    )


class StoredVolumes:
    """The values of a large run, left in their file until `chunks` reads them."""

    def __init__(self, image: Any, present: np.ndarray | None = None) -> None:
        self._image = image
        self._present = np.ones(image.shape[3], bool) if present is None else present
        self.shape = (*image.shape[:3], len(self._present))

    def with_gaps(self, present: np.ndarray) -> "StoredVolumes":
        """Treat the file as a longer run, of which it holds only the volumes that are `present`."""
        return StoredVolumes(self._image, present)

    def chunks(self, kept: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the `kept` volumes a few at a time, in one pass through the file."""
        stored = self._image.dataobj
        step = max(MAX_VALUES_AT_ONCE // _MIN_CHUNKS_PER_RUN // math.prod(self.shape[:3]), 1)
        # A volume that the file lacks is read as the one before it.
        in_file = np.maximum(np.cumsum(self._present)[kept] - 1, 0)
        layout = (stored.shape, stored.dtype, stored.offset, stored.slope, stored.inter)
        with _reading_values(self._image), ImageOpener(stored.file_like) as file:
            # The image's own proxy would decompress from the start for every chunk.
            volumes = ArrayProxy(file.fobj, layout, mmap=False)
            for wanted in np.split(in_file, np.flatnonzero(np.diff(in_file // step)) + 1):
                values = np.asarray(volumes[..., wanted[0] : wanted[-1] + 1], np.float32)
                yield values if np.all(np.diff(wanted) == 1) else values[..., wanted - wanted[0]]


def count_volumes(image: Any) -> int:
    """Count an image's volumes. Time may be any axis after the third, if the others have length 1."""
    if sum(length > 1 for length in image.shape[3:]) > 1:
        raise InputError(
            f"{name_of(image)} has the shape {image.shape}, with more than one axis beyond x, y and z. "
            "Split it into 4D images, one for each run or echo."
        )
    return math.prod(image.shape[3:])


def space_code(image: Any) -> int:
    """Return the NIfTI code of an image's world space, such as 4 for MNI, or 0 if it has none."""
    header = image.header
    return int(header["sform_code"] or header["qform_code"]) if isinstance(header, nib.Nifti1Header) else 0


def header_t_r(image: Any) -> float:
    """Return the header's repetition time in seconds, or NaN if it gives no plausible one."""
    step = math.nan
    if isinstance(image, nib.Cifti2Image):
        axis = image.header.get_axis(0)
        if getattr(axis, "unit", None) == "SECOND":
            step = axis.step
    elif isinstance(image, nib.GiftiImage):
        step = _gifti_step(image)
    elif len(image.shape) > 3:
        step = _volume_step(image)
    return float(step) if SHORTEST_T_R <= step <= LONGEST_T_R else math.nan


def _gifti_step(image: nib.GiftiImage) -> float:
    stated = image.darrays[0].meta.get("TimeStep", image.meta.get("TimeStep", ""))
    if not stated.replace(".", "", 1).isdecimal():
        return math.nan
    step = float(stated)
    # GIFTI names no unit, and both seconds and milliseconds are in use.
    return step / 1000 if step > LONGEST_T_R else step


def _volume_step(image: Any) -> float:
    # Converting through text keeps a float32 of 0.72 from becoming 0.7200000286.
    step = float(str(image.header.get_zooms()[3]))
    unit = "unknown"
    if isinstance(image, nib.MGHImage):
        unit = "msec"
    elif isinstance(image.header, nib.Nifti1Header):
        unit = str(nib.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) & _TIME_BITS, unit))
    is_blank = step == 1 and unit == "unknown"
    return math.nan if is_blank else step * _SECONDS_PER_UNIT.get(unit, 1)
