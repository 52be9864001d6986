"""Open a PNG, JPEG or TIFF with its values as stored, in the orientation in which a viewer shows it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageOps

from mscapps.compute.memory import Need, require
from mscapps.image.files.nifti import is_nifti
from mscapps.image.files.scenes import BYTES_PER_VALUE, ImageFile, Position
from mscapps.image.files.tiff import TRANSPOSED, decoding, is_tiff, open_tiff, upright
from mscapps.image.pixels.picture import ChannelAxis, Picture, as_picture
from mscapps.messages import Advice, InputError, warn
from mscapps.text.files import existing_path, require_memory, without_pixel_limit

_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "I", "F", "I;16", "I;16B", "I;16L")
# These are offsets into a PNG's header.
_BIT_DEPTH_BYTE = 24
_COLOUR_TYPE_BYTE = 25


@dataclass(frozen=True, kw_only=True, eq=False)
class Photo(Position):
    """A PNG or JPEG image. `info` holds Pillow's metadata, adjusted to the upright image."""

    info: dict[Any, Any]
    cmyk: bool


@contextmanager
def open_file(path: Any, to_write: bool = False) -> Iterator[ImageFile]:
    """Open an image file for the length of a block.

    Pass `to_write` if the result will be written to a file. CMYK channels are then kept instead of being
    converted to RGB, and a transparent colour becomes an alpha channel.
    """
    path = existing_path(path, "image")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one file, or use the command: mscapps denoise FOLDER.")
    if is_nifti(path):
        raise InputError(f"{path} is a NIfTI image, which can only be denoised. Give its values as an array.")
    with ExitStack() as stack:
        with decoding(path):
            if is_tiff(path):
                image = open_tiff(path, stack, to_write)
            else:
                image = ImageFile(path, [_read_photo(path, to_write)], [path.resolve()])
        yield image


def open_image(image: Any, channel_axis: ChannelAxis = "auto", alpha: bool | None = None) -> Picture:
    """Read a whole file, Pillow image or array. By default, a file says which axis holds its channels."""
    if isinstance(image, Picture):
        return image
    if isinstance(image, Image.Image):
        return _read_whole(_from_pillow(image), channel_axis, alpha)
    if not isinstance(image, str | PathLike):
        _require_room(getattr(image, "shape", ()))
        return as_picture(image, channel_axis, alpha)
    with open_file(image) as stored:
        first, *others = stored.positions
        if others:
            warn(f"{stored.path} holds {1 + len(others)} separate images, and only the first is used.")
        require_memory(stored.path, BYTES_PER_VALUE * int(np.prod(first.shape)))
        return _read_whole(first, channel_axis, alpha)


def _require_room(shape: tuple[int, ...]) -> None:
    """Refuse an array too large to work on, before any of it is read from a memory map or from Dask."""
    remedy = Advice("crop it", "save a stack as a TIFF file, which is read a few planes at a time")
    require("This", [Need(BYTES_PER_VALUE * prod(shape), f"the image, of shape {tuple(shape)}", remedy)])


def _read_whole(position: Position, channel_axis: ChannelAxis, alpha: bool | None) -> Picture:
    channels = position.channel_axis(channel_axis)
    return position.picture(position.read(position.planes), channels, position.has_alpha(channels, alpha))


def _read_photo(path: Path, to_write: bool) -> Photo:
    with path.open("rb") as file:
        header = file.read(_COLOUR_TYPE_BYTE + 1)
    with without_pixel_limit(), Image.open(path, formats=["PNG", "JPEG"]) as stored:
        require_memory(path, BYTES_PER_VALUE * stored.width * stored.height * len(stored.getbands()))
        if stored.format == "PNG" and getattr(stored, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation. Save its frames as a multi-page TIFF.")
        photo = _from_pillow(stored, to_write)
        if stored.format != "PNG" or header[_BIT_DEPTH_BYTE] != 16 or header[_COLOUR_TYPE_BYTE] == 0:
            return photo
        # Pillow keeps only the high bytes of a 16-bit PNG that has colour or alpha.
        pixels = imagecodecs.png_decode(path.read_bytes())[..., : photo.shape[2]]
        pixels = upright(pixels, stored.getexif().get(ExifTags.Base.Orientation, 1))
        return _photo(pixels, photo.alpha, photo.info)


def _from_pillow(stored: Image.Image, to_write: bool = False) -> Photo:
    shown = ImageOps.exif_transpose(stored)
    info = dict(shown.info)
    if "dpi" in info and stored.getexif().get(ExifTags.Base.Orientation) in TRANSPOSED:
        info["dpi"] = info["dpi"][::-1]
    # Without a colour profile, CMYK values say no more than RGB values do.
    cmyk = to_write and shown.mode == "CMYK" and bool(info.get("icc_profile"))
    # One exact colour may stand for transparency, and denoising would change that colour.
    if to_write and shown.mode in ("L", "RGB") and shown.has_transparency_data:
        shown = shown.convert(f"{shown.mode}A")
    if shown.mode not in _PLAIN_MODES and not cmyk:
        opaque = "L" if shown.mode == "1" else "RGB"
        shown = shown.convert("RGBA" if shown.has_transparency_data else opaque)
    return _photo(np.asarray(shown), shown.mode in ("LA", "RGBA"), info, cmyk)


def _photo(pixels: np.ndarray, alpha: bool | None, info: dict[Any, Any], cmyk: bool = False) -> Photo:
    return Photo(
        shape=pixels.shape,
        axes="YXS"[: pixels.ndim],
        dtype=pixels.dtype.newbyteorder("="),
        plane=lambda _: pixels,
        alpha=alpha,
        info=info,
        cmyk=cmyk,
    )
