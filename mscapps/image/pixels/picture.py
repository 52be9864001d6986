"""Tell an image's planes, channels and alpha apart, and put a result back in the same layout."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np

from mscapps.messages import Advice, InputError, InputTypeError, Message

ChannelAxis = int | Literal["auto"] | None

SMALLEST_SIDE = 4
_MOST_CHANNELS = 64
_BRIGHTEST_DISPLAYED = 255
# Noise turns the slope along a row at two pixels in three, and a mask or a ramp at hardly any.
_NOISY_TURNS = 0.2
# A prime, so that the values that are taken do not fall in step with the rows.
_FINGERPRINT_VALUES = 4999
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Picture:
    """Pixels as the user has them. With `alpha`, the last channel is transparency.

    `missing`, in the same layout, marks any values that are not data. `alpha_guessed` says that only the
    pixels made the last channel transparency.
    """

    pixels: np.ndarray
    channel_axis: int | None
    alpha: bool
    missing: np.ndarray | None = None
    alpha_guessed: bool = False

    def as_volume(self, array: np.ndarray) -> np.ndarray:
        """View an array of this layout as (plane, row, column, channel), without the alpha."""
        array = array[..., None] if self.channel_axis is None else np.moveaxis(array, self.channel_axis, -1)
        array = array[None] if array.ndim == 3 else array
        return array[..., :-1] if self.alpha else array

    @property
    def volume(self) -> np.ndarray:
        return self.as_volume(self.pixels)

    @property
    def gaps(self) -> np.ndarray | None:
        """`missing`, in the layout of `volume`."""
        return None if self.missing is None else self.as_volume(self.missing)

    @property
    def dtype_range(self) -> tuple[float, float]:
        """The range of the pixels' type."""
        dtype = self.pixels.dtype
        return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest value in each channel, of those that are not missing."""
        channels = list(np.moveaxis(self.volume, 3, 0))
        if self.gaps is not None:
            channels = [values[~self.gaps[..., c]] for c, values in enumerate(channels)]
        return np.array([c.min() for c in channels], float), np.array([c.max() for c in channels], float)

    def float_copy(self) -> np.ndarray:
        """In the narrowest float type that holds the values exactly."""
        return self.pixels.astype(np.promote_types(self.pixels.dtype, np.float32))

    def strips(self) -> Iterator[tuple[int, slice]]:
        """Indices of pieces of `volume` that are small enough to convert to float64."""
        n_planes, n_rows, n_columns, n_channels = self.volume.shape
        step = max(_VALUES_AT_ONCE // (n_columns * n_channels), 1)
        for plane in range(n_planes):
            for row in range(0, n_rows, step):
                yield plane, slice(row, row + step)

    def check_size(self) -> None:
        """Refuse an image that is too small to be cut into patches."""
        n_rows, n_columns = self.volume.shape[1:3]
        if min(n_rows, n_columns) < SMALLEST_SIDE:
            raise InputError(
                f"The image's planes are {n_rows} × {n_columns} pixels, too small for patches.",
                Advice("give at least {n} pixels a side", "check `channel_axis`", n=SMALLEST_SIDE),
            )

    def check_counts(self, offset: np.ndarray | float) -> None:
        """Refuse values below the camera's `offset`, which cannot be photon counts."""
        if ((lowest := self.limits[0]) < offset).any():
            floor = "the offset" if np.any(offset) else "zero"
            raise InputError(
                Message("`family='poisson'` needs counts, but the image goes down to {v:g}.", v=lowest.min()),
                Advice("clip it at {floor}", "use `family='gaussian'`", floor=floor),
            )


def checked_axis(channel_axis: Any, shape: tuple[int, ...]) -> int | None:
    """Counted from the first."""
    if channel_axis is None:
        return None
    if not isinstance(channel_axis, Integral) or int(channel_axis) not in range(-len(shape), len(shape)):
        raise InputError(
            Message("`channel_axis={c}` is not an axis of an image of shape {s}.", c=channel_axis, s=shape),
            Advice("give one of its axes", "pass `channel_axis=None` for no channels", "leave it out"),
        )
    return int(channel_axis) % len(shape)


def as_picture(image: Any, channel_axis: ChannelAxis = "auto", alpha: bool | None = None) -> Picture:
    """Check an array or a sequence of planes. Unless told otherwise, a last axis of up to 4 is channels."""
    image = np.ma.masked_array(image.compute() if hasattr(image, "compute") else image)
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "buif":
        raise InputTypeError(f"The image must be a path or an array of real numbers, not of {pixels.dtype}.")
    if channel_axis == "auto":
        channel_axis = -1 if pixels.ndim > 2 and pixels.shape[-1] <= 4 else None
    channel_axis = checked_axis(channel_axis, pixels.shape)
    n_spatial = pixels.ndim if channel_axis is None else pixels.ndim - 1
    if n_spatial not in (2, 3) or not pixels.size:
        raise InputError(
            f"The image has shape {pixels.shape}. Give (rows, columns) or (planes, rows, columns), and",
            Message("name any axis of channels with `channel_axis`. Pass a 3D series one volume at a time."),
        )
    n_channels = 1 if channel_axis is None else pixels.shape[channel_axis]
    if n_channels > _MOST_CHANNELS:
        raise InputError(
            f"Axis {channel_axis} of shape {pixels.shape} gives {n_channels} channels, and the most is",
            Message("{n}. Check `channel_axis`, or pass the channels in groups.", n=_MOST_CHANNELS),
        )
    if alpha and n_channels == 1:
        raise InputError(Message("`alpha=True` needs two channels, and the image has one. Leave it out."))
    may_be_rgba = alpha is None and n_channels == 4 and channel_axis == pixels.ndim - 1
    guessed = may_be_rgba and _is_opacity(pixels[..., 3])
    missing = np.ma.getmask(image) | ~np.isfinite(pixels)
    picture = Picture(pixels, channel_axis, bool(alpha or guessed), missing, guessed)
    gaps = picture.gaps
    if gaps is None or not gaps.any():
        return replace(picture, missing=None)
    if gaps.all(axis=(0, 1, 2)).any():
        raise InputError("A whole channel of the image is NaN, infinite or masked. Leave that channel out.")
    return picture


def _is_opacity(values: np.ndarray) -> bool:
    """Colour for display comes as bytes, or as floats up to 1 or 255. Other opacity must be free of noise."""
    if values.dtype == np.uint8 or (values.dtype.kind == "f" and not (values > _BRIGHTEST_DISPLAYED).any()):
        return True
    return not looks_noisy(values) and bool(values.max() >= _BRIGHTEST_DISPLAYED)


def looks_noisy(values: np.ndarray) -> bool:
    rises = values[..., 1:] > values[..., :-1]
    return bool(np.count_nonzero(rises[..., 1:] != rises[..., :-1]) > _NOISY_TURNS * values.size)


def fingerprint(pixels: np.ndarray) -> int:
    """A checksum of some thousands of values, by which a report recognises an image."""
    places = np.linspace(0, pixels.size - 1, _FINGERPRINT_VALUES).astype(np.int64)
    # A no-data value may be the lowest that double precision has.
    with np.errstate(over="ignore"):
        return zlib.crc32(pixels.flat[places].astype(np.float32).tobytes())
