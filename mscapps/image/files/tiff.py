"""Find the images in a TIFF, and read them a plane at a time."""

import logging
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from mscapps.image.files import ome, scanimage
from mscapps.image.files.scenes import BYTES_PER_VALUE, ImageFile, Position
from mscapps.messages import InputError, counted, examples, warn
from mscapps.text.files import reading, require_memory

# All other kinds of series are vendors' formats, whose metadata point into the file and cannot be copied.
COPYABLE_KINDS = ("ome", "imagej", "shaped", "generic", "uniform")
# These EXIF orientations exchange rows and columns.
TRANSPOSED = (5, 6, 7, 8)
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOUR_SPACES = [
    PHOTOMETRIC[name] for name in ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "YCBCR")
]
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


@dataclass(frozen=True, kw_only=True, eq=False)
class TiffPosition(Position):
    """One image in a TIFF. Its planes are the file's pages, turned upright.

    `series` is tifffile's object for it. `samples_first` says that the file stores the samples (colours) of a
    page on the first axis, from where they were moved to the last.
    """

    series: Any
    ome_xml: str | None
    photometric: PHOTOMETRIC
    orientation: int
    samples_first: bool


def is_tiff(path: Path) -> bool:
    """Return whether a file begins with the signature of a TIFF or a BigTIFF."""
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn a decoder's failure within a block into a refusal that names the file.

    This includes a broken chain of pages, for which tifffile only logs an error.
    """
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        # Files that are missing from an OME set are checked separately, and need not be fatal.
        if record.levelno >= logging.ERROR and "OME series" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    faults = (SyntaxError, struct.error, IndexError, RuntimeError, TypeError, ArithmeticError, ExpatError)
    with reading(path, "a PNG, JPEG or TIFF image", *faults):
        tifffile.logger().addFilter(collect)
        try:
            yield
        finally:
            tifffile.logger().removeFilter(collect)
        if errors:
            raise ValueError(errors[0])


@contextmanager
def opened(page: Any) -> Iterator[Any]:
    """Open the file that holds a page. The files of a set are otherwise closed, as there may be thousands."""
    handle = page.parent.filehandle
    with ExitStack() as stack:
        if handle.closed:
            handle.open()
            stack.callback(handle.close)
        yield handle


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply one of the eight EXIF orientations to the first two axes."""
    if orientation in TRANSPOSED:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def is_level(series: Any) -> bool:
    """Return whether a pyramid level really is one. tifffile accepts any page that has the right size."""
    return series.keyframe.is_reduced or series.keyframe.is_subifd or series.keyframe.is_tiled


def open_tiff(path: Path, stack: ExitStack, to_write: bool) -> ImageFile:
    """List the images in a TIFF without reading their pixels. The file stays open until `stack` closes."""
    tiff = _open_with_metadata(path, stack)
    tops = [scanimage.recording(tiff, path)] if scanimage.is_recording(tiff) else tiff.series
    found = [each for top in tops for each in top.levels if each is top or not is_level(each)]
    full = [series for series in found if not series.keyframe.is_reduced and not series.keyframe.is_mask]
    images = full if full and found[0].kind != "ome" else found
    xml = _checked_xml(path, tiff, images) if tiff.ome_metadata else None
    pages = [_pages(path, series) for series in images]
    all_pages = [page for own in pages for page in own]
    if _were_appended(images):
        positions = [_position(path, images[0], all_pages, len(all_pages), xml, to_write)]
    else:
        positions = [
            _position(path, series, own, 1, xml, to_write) for series, own in zip(images, pages, strict=True)
        ]
    left_out = []
    if len(images) < len(found):
        left_out.append(counted(len(found) - len(images), "preview or mask", "previews or masks"))
    if images[0].kind not in COPYABLE_KINDS:
        left_out.append(f"metadata of the {images[0].kind.upper()} format, which may hold the calibration")
    if "ExifTag" in images[0].keyframe.tags:
        left_out.append("EXIF data")
    holders = dict.fromkeys([tiff.filehandle.path, *(page.parent.filehandle.path for page in all_pages)])
    files = list(dict.fromkeys([path.resolve(), *map(Path, holders)]))
    return ImageFile(path, positions, files, left_out)


def _open_with_metadata(path: Path, stack: ExitStack) -> tifffile.TiffFile:
    """Open a TIFF together with its OME metadata, which another file of its set may hold."""

    # Micro-Manager's files are also OME-TIFF, and only in that form can their metadata be copied.
    def open_one(file: Path, xml: str | None = None) -> tifffile.TiffFile:
        # tifffile guesses where ScanImage's pages are, even if the file links them properly.
        linked: Any = {"is_scanimage": False} if file.stat().st_size < scanimage.MAX_LINKED_BYTES else {}
        return stack.enter_context(tifffile.TiffFile(file, omexml=xml, is_mmstack=False, **linked))

    tiff = open_one(path)
    if xml := ome.under_new_name(tiff.ome_metadata or "", path, _first_name(tiff)):
        return open_one(path, xml)
    other = ome.metadata_file(tiff.ome_metadata or "", path)
    if other is None or not other.is_file():
        return tiff
    return open_one(other) if is_tiff(other) else open_one(path, other.read_text(encoding="utf-8-sig"))


def _first_name(tiff: tifffile.TiffFile) -> str | None:
    """Return the name under which Micro-Manager saved a file, if it did."""
    recorded = tiff.pages.first.tags.valueof("MicroManagerMetadata") if tiff.is_ome else None
    return recorded.get("FileName") if isinstance(recorded, dict) else None


def _checked_xml(path: Path, tiff: tifffile.TiffFile, images: list[Any]) -> str | None:
    """Return the OME-XML if it describes these images. Otherwise warn, and return None."""
    xml = str(tiff.ome_metadata)
    n_available, absent = ome.inventory(xml, path)
    if images[0].kind != "ome":
        other = ome.metadata_file(xml, path)
        lacking = [other.name] if other and not absent else absent
        reason = f"refer to {examples(lacking)}, not found beside it" if lacking else "do not fit its pages"
        warn(f"The OME metadata of {path} {reason}. It is read without them.")
        return None
    if n_available != len(images):
        if not absent:
            raise ValueError("some of the images that its OME metadata list are missing")
        raise InputError(
            f"{path} is one of a set of OME-TIFF files, and some of its planes are in {examples(absent)}. "
            "Put the whole set in one folder, under its original names."
        )
    if absent:
        warn(f"{path} is one of a set. The positions in {examples(absent)}, not found, are left out.")
    return xml


def _were_appended(images: list[Any]) -> bool:
    """Return whether these are unnamed pages, written one by one, that together make one stack."""
    first = images[0]
    return len(images) > 1 and all(
        (other.kind, other.name, other.shape, other.dtype)
        == ("shaped", "", first.keyframe.shape, first.dtype)
        for other in images
    )


def _is_contiguous(series: Any) -> bool:
    """Return whether planes are stored raw, end to end. Above 4 GB, ImageJ gives only the first a page."""
    return series.size > series.keyframe.size and not series.is_multifile and series.dataoffset is not None


def _pages(path: Path, series: Any) -> list[Any]:
    """Return the pages of a series, after checking that all of their pixels are in the file."""
    key = series.keyframe
    require_memory(path, BYTES_PER_VALUE * key.size)
    if not key.size:
        raise ValueError("it has no pixels")
    if key.photometric not in _COLOUR_SPACES:
        space = getattr(key.photometric, "name", key.photometric)
        raise InputError(f"{path} is in the colour space {space}. Convert it to grey or RGB.")
    if _is_contiguous(series):
        pages, ends = [key], [series.dataoffset + series.nbytes]
    else:
        pages = [page for page in series if page is not None]
        if len(pages) * key.size != series.size:
            raise InputError(
                f"{path} holds {len(pages)} of the {series.size // key.size} planes that it declares: it is "
                "truncated, or its recording was stopped. Export the planes that it has."
            )
        ends = [max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) for page in pages]
    if any(end > page.parent.filehandle.size for page, end in zip(pages, ends, strict=True)):
        raise ValueError("its pixels run past its end")
    return pages


def _position(
    path: Path, series: Any, pages: list[Any], n_appended: int, xml: str | None, to_write: bool
) -> TiffPosition:
    """Describe a series as an image whose planes can be read. `n_appended` counts the series joined in it."""
    key = series.keyframe
    sizes = [("I", n_appended), *zip(series.axes, series.shape, strict=True)]
    sizes = [(axis, n) for axis, n in sizes if n > 1 or axis in "YX"]
    axes = "".join(axis for axis, _ in sizes)
    shape = tuple(n for _, n in sizes)
    # The outer axes number the pages, and the remaining axes make up one page.
    n_outer = [prod(shape[start:]) for start in range(len(shape))].index(key.size)
    samples_first = axes[n_outer] == "S"
    # Regions and calibration in microscopists' metadata refer to the pixels as they are stored.
    turnable = series.kind not in ("ome", "imagej") and axes[n_outer:].replace("S", "") == "YX"
    with opened(key):
        orientation = key.tags.valueof(ExifTags.Base.Orientation, 1) if turnable else 1
        palette = _palette(series)
    cmyk = key.photometric == PHOTOMETRIC.SEPARATED and key.samplesperpixel == 4 and "S" in axes
    to_rgb = cmyk and key.dtype == np.uint8 and not to_write

    def as_shown(pixels: np.ndarray) -> np.ndarray:
        pixels = upright(np.moveaxis(pixels, 0, -1) if samples_first else pixels, orientation)
        if to_rgb:
            return np.asarray(Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()).convert("RGB"))
        return pixels if palette is None else palette.take(pixels, axis=0)

    def plane(number: int) -> np.ndarray:
        page = key if _is_contiguous(series) else pages[number]
        with decoding(path), opened(page) as handle:
            if _is_contiguous(series):
                handle.seek(series.dataoffset + number * key.nbytes)
                pixels = handle.read_array(key.parent.byteorder + key.dtype.char, key.size)
            else:
                pixels = page.asarray(maxworkers=1)
            pixels = pixels if series.transform is None else series.transform(pixels)
            return as_shown(pixels.reshape(shape[n_outer:]))

    blank = as_shown(np.zeros(shape[n_outer:], series.dtype))
    # JPEG is decoded to RGB.
    from_jpeg = key.photometric == PHOTOMETRIC.YCBCR and key.compression in tifffile.TIFF.IMAGE_COMPRESSIONS
    return TiffPosition(
        shape=shape[:n_outer] + blank.shape,
        axes=axes.replace("S", "") + "S" if samples_first or palette is not None else axes,
        dtype=blank.dtype,
        plane=plane,
        n_outer=n_outer,
        alpha=_alpha(series),
        no_data=key.nodata if "GDAL_NODATA" in key.tags else None,
        name=series.name,
        series=series,
        ome_xml=xml,
        photometric=PHOTOMETRIC.RGB if to_rgb or from_jpeg or palette is not None else key.photometric,
        orientation=orientation,
        samples_first=samples_first,
    )


def _palette(series: Any) -> np.ndarray | None:
    """Return the colours that the values index, or None if they are intensities with a display colour."""
    if series.keyframe.photometric != PHOTOMETRIC.PALETTE or series.kind in ("ome", "imagej"):
        return None
    colours = np.asarray(series.keyframe.colormap, int).T
    steps = np.diff(colours, axis=0)
    if (steps >= 0).all() or (steps <= 0).all():
        return None
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _alpha(series: Any) -> bool | None:
    """Return whether the last sample is transparency, or None if the pixels must decide."""
    extra = series.keyframe.extrasamples
    if "S" not in series.axes or not extra or extra[-1] not in _ALPHAS:
        return False
    # tifffile marks the fourth of any four channels as alpha by default, so there the pixels must decide.
    by_default = series.keyframe.software == "tifffile.py" and extra == (EXTRASAMPLE.UNASSALPHA,)
    if by_default and series.keyframe.samplesperpixel == 4 and series.dtype != np.uint8:
        return None
    return True
