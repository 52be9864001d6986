"""Write a result in the type and layout, and with the metadata, of the file that it came from."""

import io
import json
import struct
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
from PIL import Image
from PIL.PngImagePlugin import PngInfo
from tifffile import COMPRESSION, DATATYPE, PHOTOMETRIC, RESUNIT

from mscapps.image.files import ome
from mscapps.image.files.opening import Photo
from mscapps.image.files.scenes import ImageFile, Position
from mscapps.image.files.tiff import COPYABLE_KINDS, TRANSPOSED, TiffPosition, is_level, opened
from mscapps.storage.atomic import atomic_path

# A classic TIFF is limited to 4 GiB, including its tags.
_MAX_CLASSIC_BYTES = 4 * 10**9
_DESCRIPTION = tifffile.TIFF.TAGS["ImageDescription"]
_LOSSLESS = [
    COMPRESSION[name] for name in ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")
]
# These and all text tags are copied. The others describe how pixels are stored, or point into the old file.
_KEPT_TAGS = {
    *("InterColorProfile", "WhitePoint", "PrimaryChromaticities", "TransferFunction", "ColorMap"),
    *("InkSet", "NumberOfInks", "DotRange", "YCbCrCoefficients", "ReferenceBlackWhite"),
    *("Orientation", "XPosition", "YPosition", "XMP", "IPTCNAA", "IJMetadata", "IJMetadataByteCounts"),
    *("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag"),
    *("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "CZ_SEM", "FEI_SFEG", "FEI_HELIOS"),
}
_ON_EACH_PAGE = [tifffile.TIFF.TAGS[name] for name in ("ColorMap", "InterColorProfile", "Orientation")]


class ResultPlanes:
    """The result for one image of a file, stored plane by plane in a scratch file.

    Planes are not finished in the order in which they must be written, so they wait here. Set them by number,
    and iterate to read them in order. With `rounded`, an integer image keeps its type.
    """

    def __init__(self, position: Position, file: IO[bytes], rounded: bool) -> None:
        self.position = position
        self.file = file
        self.dtype = _result_type(position, rounded)
        self.count = position.planes.size
        self.plane_bytes = prod(position.plane_shape) * self.dtype.itemsize
        self.start = file.seek(0, io.SEEK_END)
        file.truncate(self.start + self.count * self.plane_bytes)

    def __setitem__(self, number: int, values: np.ndarray) -> None:
        self.file.seek(self.start + int(number) * self.plane_bytes)
        self.file.write(_as_type(values, self.dtype).tobytes())

    def __iter__(self) -> Iterator[np.ndarray]:
        for number in range(self.count):
            self.file.seek(self.start + number * self.plane_bytes)
            values = np.frombuffer(self.file.read(self.plane_bytes), self.dtype)
            yield values.reshape(self.position.plane_shape)


class _PlainFile(io.BufferedWriter):
    """A file that hides its descriptor, because NumPy would write to it and lose the cause of a failure."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


def suffix_for(source: Position, rounded: bool) -> str:
    """Choose the result's format: PNG for a PNG or JPEG if Pillow can write it so, and otherwise TIFF.

    JPEG is never chosen, because it would add noise of its own.
    """
    dtype = _result_type(source, rounded)
    fits_png = dtype == np.uint8 or (dtype == np.uint16 and len(source.shape) == 2)
    return ".png" if isinstance(source, Photo) and fits_png and not source.cmyk else ".tif"


def write_like(path: Path, image: ImageFile, results: list[ResultPlanes]) -> None:
    """Write the results, one for each position of `image`, as a file with its layout and metadata."""
    with atomic_path(path) as scratch, _PlainFile(io.FileIO(scratch, "w")) as file:
        source = image.positions[0]
        if isinstance(source, TiffPosition):
            _write_tiff(file, image, results)
        elif path.suffix.lower() == ".png":
            Image.fromarray(*results[0]).save(file, "PNG", **_png_metadata(source.info))
        else:
            _write_photo_as_tiff(file, source, *results[0])


def _result_type(source: Position, rounded: bool) -> np.dtype:
    if rounded and source.dtype.kind in "iu":
        return source.dtype
    return np.promote_types(source.dtype, np.float32)


def _as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu":
        values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype, copy=False)


def _png_metadata(info: dict[Any, Any]) -> dict[str, Any]:
    """Convert a source's metadata into the keywords with which Pillow saves them in a PNG."""
    chunks = PngInfo()
    for name, key in ((b"gAMA", "gamma"), (b"cHRM", "chromaticity")):
        if key in info:
            chunks.add(name, b"".join(struct.pack(">I", round(1e5 * value)) for value in np.ravel(info[key])))
    if "srgb" in info:
        chunks.add(b"sRGB", bytes([info["srgb"]]))
    # A JPEG holds these two as bytes.
    texts = {"XML:com.adobe.xmp": info.get("xmp"), "Comment": info.get("comment")}
    texts = {key: text.decode(errors="replace") for key, text in texts.items() if isinstance(text, bytes)}
    for key, text in (texts | info).items():
        if isinstance(text, str):
            chunks.add_text(key, text)
    return {"pnginfo": chunks} | {key: info[key] for key in ("dpi", "icc_profile", "exif") if key in info}


def _write_photo_as_tiff(file: IO[bytes], photo: Photo, pixels: np.ndarray) -> None:
    n_channels = prod(photo.shape[2:])
    n_colours = n_channels - 1 if photo.alpha else n_channels
    tifffile.imwrite(
        file,
        pixels,
        photometric={1: "minisblack", 3: "rgb", 4: "separated"}[n_colours],
        extrasamples=["unassalpha"] if photo.alpha else None,
        resolution=photo.info.get("dpi"),
        iccprofile=photo.info.get("icc_profile"),
        metadata={"axes": photo.axes},
    )


def _write_tiff(file: IO[bytes], image: ImageFile, results: list[ResultPlanes]) -> None:
    first = image.positions[0]
    source = first.series.keyframe.parent
    plain = all(map(_is_plain, image.positions))
    # The size may double, because a pyramid adds a third and compression can make noisy data larger.
    large = sum(own.count * own.plane_bytes for own in results) * (1 if plain else 2) > _MAX_CLASSIC_BYTES
    # ImageJ cannot open a BigTIFF. It needs a page for the first plane only, and finds the others after it.
    one_page = large and plain and first.series.kind == "imagej"
    big = source.is_bigtiff or (large and not one_page)
    contents = [(own.count, own.dtype) for own in results]
    xml = ome.for_one_file(first.ome_xml, image.path, contents) if first.ome_xml else None
    # Tags are copied as bytes, so the byte order must stay the same.
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=source.byteorder, ome=False) as writer:
        for position, planes in zip(image.positions, results, strict=True):
            layout = _layout(position, planes.dtype) | {"truncate": one_page}
            _write_position(writer, position, planes, layout, xml if position is first else None)


def _write_position(
    writer: Any, position: TiffPosition, planes: ResultPlanes, layout: dict[str, Any], xml: bytes | None
) -> None:
    """Write the planes of one image, each followed by the smaller levels of its pyramid, if any."""
    levels = [level.keyframe for level in position.series.levels[1:] if is_level(level)]
    first_tags = _kept_tags(position)
    later_tags = [tag for tag in first_tags if tag[0] in _ON_EACH_PAGE]

    def write(pixels: np.ndarray, tags: list[Any], first: bool, xml: bytes | None, **options: Any) -> None:
        if position.samples_first:
            pixels = np.moveaxis(pixels, -1, 0)
        if first:
            texts = [xml] if xml else _descriptions(position, pixels.shape)
            tags = tags + [(_DESCRIPTION, DATATYPE.ASCII, 0, text, True) for text in texts]
        writer.write(pixels, extratags=tags, **layout | options)

    for number, plane in enumerate(planes):
        first = number == 0
        tags = first_tags if first else later_tags
        write(plane, tags, first, xml, subifds=len(levels), contiguous=not first and _is_plain(position))
        for level in levels:
            smaller = _downsample(plane, level, position.orientation in TRANSPOSED)
            scale = np.divide(smaller.shape[1::-1], plane.shape[1::-1])
            write(
                smaller,
                later_tags,
                first,
                None,
                subfiletype=1,
                resolution=tuple(scale * layout["resolution"]),
            )


def _is_plain(position: TiffPosition) -> bool:
    """Return whether planes can be written end to end, as ImageJ expects of an uncompressed stack."""
    page = position.series.keyframe
    return page.compression == COMPRESSION.NONE and not page.is_tiled and not position.series.is_pyramidal


def _layout(position: TiffPosition, dtype: np.dtype) -> dict[str, Any]:
    """Return the keywords that make tifffile store pages as the source does, but always losslessly."""
    page, photometric = position.series.keyframe, position.photometric
    if photometric == PHOTOMETRIC.PALETTE and dtype.kind == "f":
        photometric = PHOTOMETRIC.MINISBLACK
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    # The format wants tiles in multiples of 16, though some programs write others.
    tiled = page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0
    with opened(page):
        resolution = page.resolution[::-1] if position.orientation in TRANSPOSED else page.resolution
    return {
        "photometric": photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "volumetric": page.imagedepth > 1,
        "compression": compression,
        "predictor": page.predictor > 1 and dtype == page.dtype and compression != COMPRESSION.NONE,
        "tile": page.tile if tiled else None,
        "resolution": resolution,
        "resolutionunit": page.resolutionunit if page.resolutionunit in list(RESUNIT) else RESUNIT.NONE,
        "metadata": None,
        "software": False,
        "maxworkers": 1,
    }


def _kept_tags(position: TiffPosition) -> list[tuple[Any, ...]]:
    """List the tags to copy, as tifffile's `extratags`, whose last item means "on the first page only"."""
    page = position.series.keyframe
    # Micro-Manager's tag would send readers to an index that the copy lacks.
    dropped = {"ImageDescription", "MicroManagerMetadata"}
    if position.orientation != 1:
        dropped |= {"Orientation", "XMP"}
    if position.photometric != page.photometric:
        dropped |= {"ColorMap", "YCbCrCoefficients", "ReferenceBlackWhite"}
    tags = []
    with opened(page) as handle:
        for tag in page.tags:
            if tag.name in dropped or not (tag.name in _KEPT_TAGS or tag.dtype == DATATYPE.ASCII):
                continue
            handle.seek(tag.valueoffset)
            value = handle.read(tag.valuebytecount)
            if tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):
                value = struct.unpack(f"{page.parent.byteorder}{2 * tag.count}{tag.dataformat[-1]}", value)
            tags.append((tag.code, tag.dtype, tag.count, value, tag.code not in _ON_EACH_PAGE))
    return tags


def _descriptions(position: TiffPosition, plane_shape: tuple[int, ...]) -> list[bytes]:
    """Return the source's description and, except for ImageJ and OME, the shape as tifffile records it."""
    page, kind = position.series.keyframe, position.series.kind
    if kind == "ome":
        return []
    if kind == "imagej":
        return [page.imagej_description.encode()]
    metadata = {}
    if kind == "shaped":
        metadata = tifffile.tifffile.shaped_description_metadata(page.shaped_description)
        metadata.pop("truncated", None)
    axes, n_outer = position.axes, position.n_outer
    metadata["axes"] = f"{axes[:n_outer]}S{axes[n_outer:-1]}" if position.samples_first else axes
    metadata["shape"] = position.shape[:n_outer] + plane_shape
    own = page.description not in ("", page.shaped_description) and not page.is_ome and kind in COPYABLE_KINDS
    texts = [page.description] if own else []
    return [text.encode() for text in (*texts, json.dumps(metadata))]


def _downsample(plane: np.ndarray, level: Any, turned: bool) -> np.ndarray:
    """Shrink a plane to the size of a pyramid level by averaging blocks of pixels."""
    sides = (level.imagewidth, level.imagelength) if turned else (level.imagelength, level.imagewidth)
    means = plane
    for axis, side in enumerate(sides):
        edges = np.linspace(0, plane.shape[axis], side + 1).astype(int)
        sums = np.add.reduceat(means, edges[:-1], axis, dtype=float)
        means = sums / np.diff(edges).reshape(-1, *[1] * (plane.ndim - axis - 1))
    return _as_type(means, plane.dtype)
