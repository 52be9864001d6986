"""Identify an image's planes, channels and alpha, so that a result can be returned in the same layout."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np

from mscapps.messages import Advice, InputError, InputTypeError, Message

ChannelAxis = int | Literal["auto"] | None

MIN_SIDE = 4
_MAX_CHANNELS = 64
_MAX_DISPLAY_VALUE = 255
# Along a row, noise reverses the slope at two pixels in three, and a mask or a ramp does so at hardly any.
_NOISY_TURN_SHARE = 0.2
# This is a prime, so that the sampled values do not line up with the rows.
_FINGERPRINT_VALUES = 4999
_VALUES_PER_STRIP = 2**21


@dataclass(frozen=True)
class Picture:
    """An image's pixels in the user's own layout, together with what its axes mean.

    If `alpha` is true, the last channel is transparency, and `alpha_guessed` says that this was inferred from
    the pixel values alone. `missing` has the layout of `pixels`, and marks the values that are not data.
    `plane_step` is the distance between planes, in pixels.
    """

    pixels: np.ndarray
    channel_axis: int | None
    alpha: bool
    missing: np.ndarray | None = None
    alpha_guessed: bool = False
    plane_step: float = 1.0

    def as_volume(self, array: np.ndarray) -> np.ndarray:
        """View an array of this layout as (plane, row, column, channel), without the alpha channel."""
        array = array[..., None] if self.channel_axis is None else np.moveaxis(array, self.channel_axis, -1)
        array = array[None] if array.ndim == 3 else array
        return array[..., :-1] if self.alpha else array

    @property
    def volume(self) -> np.ndarray:
        """The pixels as (plane, row, column, channel), without the alpha channel."""
        return self.as_volume(self.pixels)

    @property
    def gaps(self) -> np.ndarray | None:
        """The mask `missing`, in the layout of `volume`."""
        return None if self.missing is None else self.as_volume(self.missing)

    @property
    def dtype_range(self) -> tuple[float, float]:
        """The lowest and highest values that the pixels' type can hold."""
        dtype = self.pixels.dtype
        return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each channel, ignoring missing values."""
        channels = list(np.moveaxis(self.volume, 3, 0))
        if self.gaps is not None:
            channels = [values[~self.gaps[..., c]] for c, values in enumerate(channels)]
        return np.array([c.min() for c in channels], float), np.array([c.max() for c in channels], float)

    def float_copy(self) -> np.ndarray:
        """Copy the pixels into the smallest floating-point type that holds them exactly."""
        return self.pixels.astype(np.promote_types(self.pixels.dtype, np.float32))

    def strips(self) -> Iterator[tuple[int, slice]]:
        """Yield the indices of strips of `volume` that are small enough to convert to float64."""
        n_planes, n_rows, n_columns, n_channels = self.volume.shape
        step = max(_VALUES_PER_STRIP // (n_columns * n_channels), 1)
        for plane in range(n_planes):
            for row in range(0, n_rows, step):
                yield plane, slice(row, row + step)

    def check_size(self) -> None:
        """Refuse an image that is too small to be cut into patches."""
        n_rows, n_columns = self.volume.shape[1:3]
        if min(n_rows, n_columns) < MIN_SIDE:
            raise InputError(
                f"The image's planes are {n_rows} × {n_columns} pixels, too small for patches.",
                Advice("give at least {n} pixels a side", "check `channel_axis`", n=MIN_SIDE),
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
    """Check that `channel_axis` is None or an axis of this shape, and make it non-negative."""
    if channel_axis is None:
        return None
    if not isinstance(channel_axis, Integral) or int(channel_axis) not in range(-len(shape), len(shape)):
        raise InputError(
            Message("`channel_axis={c}` is not an axis of an image of shape {s}.", c=channel_axis, s=shape),
            Advice("give one of its axes", "pass `channel_axis=None` for no channels", "leave it out"),
        )
    return int(channel_axis) % len(shape)


def as_picture(image: Any, channel_axis: ChannelAxis = "auto", alpha: bool | None = None) -> Picture:
    """Check an array or a sequence of planes. By default, a last axis of length 4 or less holds channels."""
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
    if n_channels > _MAX_CHANNELS:
        raise InputError(
            f"Axis {channel_axis} of shape {pixels.shape} gives {n_channels} channels, and the limit is",
            Message("{n}. Check `channel_axis`, or pass the channels in groups.", n=_MAX_CHANNELS),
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
    """Guess whether a fourth channel is transparency.

    Images for display come as bytes, or as floats up to 1 or 255, and there it always is. In any other image
    it must be free of noise, and reach 255.
    """
    if values.dtype == np.uint8 or (values.dtype.kind == "f" and not (values > _MAX_DISPLAY_VALUE).any()):
        return True
    return not looks_noisy(values) and bool(values.max() >= _MAX_DISPLAY_VALUE)


def looks_noisy(values: np.ndarray) -> bool:
    """Return whether the values along the rows turn between rising and falling as often as noise does."""
    rises = values[..., 1:] > values[..., :-1]
    return bool(np.count_nonzero(rises[..., 1:] != rises[..., :-1]) > _NOISY_TURN_SHARE * values.size)


def fingerprint(pixels: np.ndarray) -> int:
    """Compute a checksum of a few thousand values, by which a report recognises an image."""
    places = np.linspace(0, pixels.size - 1, _FINGERPRINT_VALUES).astype(np.int64)
    # A no-data value may be the lowest float64, which overflows float32.
    with np.errstate(over="ignore"):
        return zlib.crc32(pixels.flat[places].astype(np.float32).tobytes())
