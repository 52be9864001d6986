"""Find hot, dead and no-data pixels, and fill them in so that they do not distort the rest of the image."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from mscapps.image.pixels.picture import Picture
from mscapps.messages import Advice, Message, counted, warn

# A pixel is stuck if it exceeds its neighbours by this many times the usual excess (a high quantile of all
# the excesses), which comes to about 7σ of white noise, and by this many times the neighbours' own spread.
_MIN_TIMES_USUAL_EXCESS = 5
_MIN_TIMES_SPREAD = 3
_USUAL_QUANTILE = 0.9
# A pixel that is not the plane's lowest or highest may be a real speck, so its limit is this much higher.
_SPECK_FACTOR = 2
# A local mean is trusted only if this share of its pixels is known.
_MIN_KNOWN_SHARE = 0.1


@dataclass(frozen=True)
class RepairedImage:
    """An image whose bad pixels have been filled in.

    `picture` holds the filled values, and marks them as `missing`. `original` is the image as it was given.
    `n_stuck` counts the hot and dead values. `no_data` marks values such as -9999, which go back into the
    result unchanged.
    """

    picture: Picture
    original: Picture
    n_stuck: int = 0
    no_data: np.ndarray | None = None

    def restore(self, result: np.ndarray) -> None:
        """Put the no-data values back into a result, in place, and warn of the values that were replaced."""
        if self.no_data is not None:
            result[self.no_data] = self.original.pixels[self.no_data]
        if self.n_stuck:
            warn(
                f"Replaced {counted(self.n_stuck, 'hot or dead value')}, far from all neighbouring values.",
                Message("To keep real points of light, pass `keep_outliers=True`."),
            )
        if (gaps := self.original.gaps) is not None:
            warn(
                f"Filled in {counted(int(gaps.sum()), 'NaN, infinite or masked value')} from nearby pixels.",
                Advice(
                    "mask the result again where there are no data", "fill wide holes with `msc.tl.inpaint`"
                ),
            )


def repair(picture: Picture, outliers: bool) -> RepairedImage:
    """Fill in an image's missing values and, if `outliers` is true, its hot, dead and no-data values."""
    volume = picture.volume
    missing = np.zeros(picture.pixels.shape, bool) if picture.missing is None else picture.missing.copy()
    no_data = np.zeros_like(missing)
    gaps, marked = picture.as_volume(missing), picture.as_volume(no_data)
    n_stuck = 0
    for at in _plane_indices(volume):
        if outliers and not gaps[at].all():
            stuck = _find_stuck(_filled(volume[at], gaps[at])) & ~gaps[at]
            marked[at] = _find_no_data(volume[at], gaps[at]) & ~stuck
            gaps[at] |= marked[at] | stuck
            n_stuck += int(stuck.sum())
    if not gaps.any():
        return RepairedImage(picture, picture)

    pixels = picture.float_copy()
    filled = picture.as_volume(pixels)
    lost = np.all(gaps, axis=(1, 2))
    for at in _plane_indices(volume):
        filled[at] = _filled(volume[at], gaps[at])
    for plane, channel in np.argwhere(lost):
        others = np.flatnonzero(~lost[:, channel])
        nearest = others[np.abs(others - plane).argmin()]
        # The copy is smoothed, because noise that two planes share would be taken for signal.
        filled[plane, ..., channel] = ndimage.gaussian_filter(filled[nearest, ..., channel], 1)
    return RepairedImage(replace(picture, pixels=pixels, missing=missing), picture, n_stuck, no_data)


def _plane_indices(volume: np.ndarray) -> list[tuple[Any, ...]]:
    """Return the index of each plane of each channel."""
    return [(plane, ..., channel) for plane, channel in np.ndindex(len(volume), volume.shape[3])]


def _find_no_data(plane: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Find a no-data value such as -9999: an extreme that is further from the rest than their whole range."""
    values = plane[~absent]
    marked = np.zeros(plane.shape, bool)
    for extreme in (values.min(), values.max()):
        rest = values[values != extreme]
        if not len(rest):
            break
        low, high = float(rest.min()), float(rest.max())
        distance = max(low - float(extreme), float(extreme) - high)
        if distance > high - low > 0:
            marked |= plane == extreme
    return marked & ~absent


def _find_stuck(plane: np.ndarray) -> np.ndarray:
    """Find the pixels that, alone or in pairs, are far above or below their neighbours."""
    padded = np.pad(plane.astype(np.promote_types(plane.dtype, np.float32)), 1, mode="reflect")
    high, low = _second_highest(padded), -_second_highest(-padded)
    excess = np.maximum(plane - high, low - plane)
    if not (excess > 0).any():
        return np.zeros(plane.shape, bool)
    usual = np.quantile(excess[excess > 0], _USUAL_QUANTILE)
    # Beside a no-data value, such as the lowest float, the limit may overflow. It is then rightly infinite.
    with np.errstate(over="ignore"):
        limit = np.maximum(_MIN_TIMES_USUAL_EXCESS * usual, _MIN_TIMES_SPREAD * (high - low))
        limit[(plane > plane.min()) & (plane < plane.max())] *= _SPECK_FACTOR
    return excess > limit


def _second_highest(padded: np.ndarray) -> np.ndarray:
    """Return the second highest of each pixel's eight neighbours, ten times faster than SciPy's filter."""
    rows, columns = np.subtract(padded.shape, 2)
    first, second = np.full((2, rows, columns), -np.inf, padded.dtype)
    for row, column in set(np.ndindex(3, 3)) - {(1, 1)}:
        neighbour = padded[row : row + rows, column : column + columns]
        np.maximum(second, np.minimum(first, neighbour), out=second)
        np.maximum(first, neighbour, out=first)
    return second


def _filled(plane: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Replace each absent pixel by the local mean of the known pixels that are nearest to it."""
    if absent.all() or not absent.any():
        return plane
    known = np.where(absent, 0, plane).astype(float)
    weight = ndimage.gaussian_filter((~absent).astype(float), 1)
    mean = ndimage.gaussian_filter(known, 1) / np.maximum(weight, 1e-9)
    far = weight < _MIN_KNOWN_SHARE
    if far.any() and not far.all():
        mean = mean[tuple(ndimage.distance_transform_edt(far, return_distances=False, return_indices=True))]
    return np.where(absent, mean, known)
