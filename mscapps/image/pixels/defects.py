"""Find hot, dead and no-data pixels, and stand in for them so that they spoil nothing else."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from mscapps.image.pixels.picture import Picture
from mscapps.messages import Advice, Message, counted, warn

# A stuck pixel stands out from its neighbours by this many times what is usual for a pixel that stands out,
# which is about 7σ of white noise, and by this many times the spread among them.
_BEYOND_USUAL = 5
_BEYOND_SPREAD = 3
_USUAL_QUANTILE = 0.9
# One that is neither the lowest nor the highest may be a speck in the scene, and must stand out more.
_SPECK_FACTOR = 2
# A local mean needs this share of its pixels to be known.
_LEAST_KNOWN = 0.1


@dataclass(frozen=True)
class RepairedImage:
    """`picture` has stand-ins at its `missing` values. `marks` are those that go back as they were."""

    picture: Picture
    original: Picture
    n_stuck: int = 0
    marks: np.ndarray | None = None

    def restore(self, result: np.ndarray) -> None:
        """Finish a result, in place, and say what was replaced in it."""
        if self.marks is not None:
            result[self.marks] = self.original.pixels[self.marks]
        if self.n_stuck:
            warn(
                f"Replaced {counted(self.n_stuck, 'hot or dead value')}, far from all neighbouring values.",
                Message("To keep real points of light, pass `keep_outliers=True`."),
            )
        if (gaps := self.original.gaps) is not None:
            warn(
                f"Filled in {counted(gaps.sum(), 'NaN, infinite or masked value')} from nearby pixels.",
                Advice(
                    "mask the result again where there are no data", "fill wide holes with `msc.tl.inpaint`"
                ),
            )


def repair(picture: Picture, outliers: bool) -> RepairedImage:
    """Fill in the missing values and, with `outliers`, those that cannot be measurements."""
    volume = picture.volume
    missing = np.zeros(picture.pixels.shape, bool) if picture.missing is None else picture.missing.copy()
    marks = np.zeros_like(missing)
    gaps, marked = picture.as_volume(missing), picture.as_volume(marks)
    n_stuck = 0
    for at in _planes(volume):
        if outliers and not gaps[at].all():
            stuck = _stuck(_filled(volume[at], gaps[at])) & ~gaps[at]
            marked[at] = _marks(volume[at], gaps[at]) & ~stuck
            gaps[at] |= marked[at] | stuck
            n_stuck += int(stuck.sum())
    if not gaps.any():
        return RepairedImage(picture, picture)

    pixels = picture.float_copy()
    filled = picture.as_volume(pixels)
    lost = np.all(gaps, axis=(1, 2))
    for at in _planes(volume):
        filled[at] = _filled(volume[at], gaps[at])
    for plane, channel in np.argwhere(lost):
        others = np.flatnonzero(~lost[:, channel])
        nearest = others[np.abs(others - plane).argmin()]
        # Smoothed, since noise that two planes share would be taken for signal.
        filled[plane, ..., channel] = ndimage.gaussian_filter(filled[nearest, ..., channel], 1)
    return RepairedImage(replace(picture, pixels=pixels, missing=missing), picture, n_stuck, marks)


def _planes(volume: np.ndarray) -> list[tuple[Any, ...]]:
    """The index of each plane of each channel."""
    return [(plane, ..., channel) for plane, channel in np.ndindex(len(volume), volume.shape[3])]


def _marks(plane: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Where the plane has a value such as -9999, further from the rest than they are from each other."""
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


def _stuck(plane: np.ndarray) -> np.ndarray:
    """Where a pixel, alone or as one of a pair, is far above or below its neighbours."""
    padded = np.pad(plane.astype(np.promote_types(plane.dtype, np.float32)), 1, mode="reflect")
    high, low = _second_highest(padded), -_second_highest(-padded)
    excess = np.maximum(plane - high, low - plane)
    if not (excess > 0).any():
        return np.zeros(plane.shape, bool)
    usual = np.quantile(excess[excess > 0], _USUAL_QUANTILE)
    # Beside a no-data value, such as the lowest float, the limit may overflow. It is then rightly infinite.
    with np.errstate(over="ignore"):
        limit = np.maximum(_BEYOND_USUAL * usual, _BEYOND_SPREAD * (high - low))
        limit[(plane > plane.min()) & (plane < plane.max())] *= _SPECK_FACTOR
    return excess > limit


def _second_highest(padded: np.ndarray) -> np.ndarray:
    """Of each inner pixel's eight neighbours. SciPy's rank filter takes ten times as long."""
    rows, columns = np.subtract(padded.shape, 2)
    first, second = np.full((2, rows, columns), -np.inf, padded.dtype)
    for row, column in set(np.ndindex(3, 3)) - {(1, 1)}:
        neighbour = padded[row : row + rows, column : column + columns]
        np.maximum(second, np.minimum(first, neighbour), out=second)
        np.maximum(first, neighbour, out=first)
    return second


def _filled(plane: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """With each absent pixel at the local mean around the nearest known one."""
    if absent.all() or not absent.any():
        return plane
    known = np.where(absent, 0, plane).astype(float)
    weight = ndimage.gaussian_filter((~absent).astype(float), 1)
    mean = ndimage.gaussian_filter(known, 1) / np.maximum(weight, 1e-9)
    far = weight < _LEAST_KNOWN
    if far.any() and not far.all():
        mean = mean[tuple(ndimage.distance_transform_edt(far, return_distances=False, return_indices=True))]
    return np.where(absent, mean, known)
