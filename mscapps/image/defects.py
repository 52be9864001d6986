"""Find hot, dead and no-data pixels, and stand in for them so that they spoil nothing else."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mscapps.image.pixels import Picture
from mscapps.text.files import warn

# A stuck pixel stands out from its neighbours by this many times what is usual for a pixel that stands out,
# which is about 7σ of white noise, and by this many times the spread among them.
_BEYOND_USUAL, _BEYOND_SPREAD = 5, 3
_USUAL = 0.9


@dataclass(frozen=True)
class Mended:
    """`picture` has stand-ins at its `missing` values. `marks` are those that go back as they were."""

    picture: Picture
    original: Picture
    n_stuck: int = 0
    marks: np.ndarray | None = None

    def restore(self, result: np.ndarray) -> np.ndarray:
        """Finish a result, in place, and say what was replaced in it."""
        if self.marks is not None:
            result[self.marks] = self.original.pixels[self.marks]
        if self.n_stuck:
            warn(
                f"{self.n_stuck:,} hot or dead value(s), each far from all its neighbours, were replaced. "
                "If they are real points of light, pass keep_outliers=True."
            )
        if self.original.gaps is not None:
            warn(
                f"{self.original.gaps.sum():,} NaN, infinite or masked value(s) were filled in from their "
                "neighbours. Mask them again if they are no data; msc.tl.inpaint fills wide holes better."
            )
        return result


def mend(picture: Picture, outliers: bool) -> Mended:
    """Fill in the missing values and, with `outliers`, those that cannot be measurements."""
    source, gaps = picture.volume, picture.gaps
    missing, marks = np.zeros((2, *picture.pixels.shape), bool)
    pixels, n_stuck = None, 0
    for z, c in np.ndindex(source.shape[0], source.shape[3]):
        plane = source[z, ..., c]
        absent = np.zeros(plane.shape, bool) if gaps is None else gaps[z, ..., c]
        if absent.all():
            absent, plane = absent.copy(), np.full(plane.shape, picture.limits[0][c])
        elif outliers:
            marked = _marks(plane, absent)
            stuck = _stuck(_filled(plane, absent)) & ~absent
            n_stuck += int(stuck.sum())
            picture.as_volume(marks)[z, ..., c] = marked & ~stuck
            absent = absent | marked | stuck
        if absent.any():
            pixels = picture.float_copy() if pixels is None else pixels
            picture.as_volume(pixels)[z, ..., c] = _filled(plane, absent)
            picture.as_volume(missing)[z, ..., c] = absent
    if pixels is None:
        return Mended(picture, picture)
    return Mended(replace(picture, pixels=pixels, missing=missing), picture, n_stuck, marks)


def _marks(plane: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Where the plane has a value such as -9999, further from the rest than they are from each other."""
    values, marked = plane[~absent], np.zeros(plane.shape, bool)
    for extreme in (values.min(), values.max()):
        rest = values[values != extreme]
        low, high = (float(rest.min()), float(rest.max())) if len(rest) else (0, 0)
        if max(low - float(extreme), float(extreme) - high) > high - low > 0:
            marked |= plane == extreme
    return marked & ~absent


def _stuck(plane: np.ndarray) -> np.ndarray:
    """Where a pixel, alone or as one of a pair, is far above or below its neighbours."""
    padded = np.pad(plane.astype(np.promote_types(plane.dtype, np.float32)), 1, mode="reflect")
    high, low = _second_highest(padded), -_second_highest(-padded)
    excess = np.maximum(plane - high, low - plane)
    if not (excess > 0).any():
        return np.zeros(plane.shape, bool)
    usual = np.quantile(excess[excess > 0], _USUAL)
    # One that is neither the lowest nor the highest may be a speck in the scene, and must stand out more.
    doubt = np.where((plane == plane.min()) | (plane == plane.max()), np.float32(1), np.float32(2))
    return excess > doubt * np.maximum(_BEYOND_USUAL * usual, _BEYOND_SPREAD * (high - low))


def _second_highest(padded: np.ndarray) -> np.ndarray:
    """Of each inner pixel's eight neighbours."""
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
    if (far := weight < 0.1).any() and not far.all():
        mean = mean[tuple(ndimage.distance_transform_edt(far, return_distances=False, return_indices=True))]
    return np.where(absent, mean, known)
