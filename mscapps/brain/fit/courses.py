"""Regress runs on maps: the networks' time courses, and the noise that they leave."""

from typing import TypedDict

import numpy as np
from sklearn.utils import gen_batches

from mscapps.brain.prepare.series import CleanRun, unbroken

_VALUES_AT_ONCE = 2**18
_MAP_VALUES_AT_ONCE = 2**20


class Regressed(TypedDict):
    """One run or several. These names are keys in checkpoints.

    `sums` has four rows: each voxel's sum of squared residuals, its sum of the products of successive ones,
    and the number of terms in each.
    """

    time_courses: list[np.ndarray]
    sums: np.ndarray


def unmixing(maps: np.ndarray) -> np.ndarray:
    """The voxel × K matrix that regresses volumes on the maps. An empty map gets a flat time course."""
    parts = np.array_split(maps, 1 + maps.size // _MAP_VALUES_AT_ONCE, axis=1)
    gram = sum(part.astype(np.float64) @ part.T for part in parts)
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    return np.concatenate([(part.T @ inverse).astype(maps.dtype) for part in parts])


def time_courses(run: CleanRun, maps: np.ndarray) -> np.ndarray:
    """From the voxels that the run covers; cleaning leaves zeros in the others."""
    return run.series @ unmixing(maps * run.series.any(axis=0))


def regress(run: CleanRun, maps: np.ndarray, deviation: np.ndarray) -> Regressed:
    """`maps` are in units of each voxel's `deviation`."""
    series = run.modelled
    covered = run.series.any(axis=0)
    weights = unmixing(maps * covered)
    scaled_courses = series @ (weights / deviation[:, None])
    linked = unbroken(np.diff(run.times)).astype(np.float32)
    sums = np.empty((4, len(deviation)))
    for voxels in gen_batches(len(deviation), _VALUES_AT_ONCE // len(series) + 1):
        left = series[:, voxels] - scaled_courses @ (maps[:, voxels] * deviation[voxels])
        sums[0, voxels] = np.einsum("tv,tv->v", left, left)
        sums[1, voxels] = linked @ (left[1:] * left[:-1])
    sums[2], sums[3] = len(series), linked.sum()
    return Regressed(time_courses=[run.series @ weights], sums=sums * covered)


def add(group: Regressed, run: Regressed) -> Regressed:
    return Regressed(
        time_courses=group["time_courses"] + run["time_courses"], sums=group["sums"] + run["sums"]
    )


def noise_of(group: Regressed) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's variance, and its correlation between successive modelled volumes; 0 if it has no data."""
    variance, covariance = group["sums"][:2] / np.maximum(group["sums"][2:], 1)
    return variance, np.clip(covariance / np.where(variance > 0, variance, 1), -1, 1)
