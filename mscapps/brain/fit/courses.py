"""Regress runs on maps, to get the networks' time courses and the noise that remains."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.utils import gen_batches

from mscapps.brain.prepare.series import CleanRun, is_regular_gap

_VALUES_AT_ONCE = 2**18
_MAP_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Regressed:
    """The regression of one or more runs on the maps. The field names are keys in checkpoints.

    `sums` has a column for each voxel and four rows: the sum of squared residuals, the sum of the products of
    successive residuals, and the number of terms in each of those sums. `moments` are the sums from
    which the prior of subjects' maps is learned, which older checkpoints lack.
    """

    time_courses: list[np.ndarray]
    sums: np.ndarray
    moments: dict[str, np.ndarray] | None = None


def unmixing(maps: np.ndarray) -> np.ndarray:
    """Return the voxel × K matrix Mᵀ(MMᵀ)⁺ that regresses volumes on the maps M.

    An empty map gets a flat time course.
    """
    parts = np.array_split(maps, 1 + maps.size // _MAP_VALUES_AT_ONCE, axis=1)
    gram = sum(part.astype(np.float64) @ part.T for part in parts)
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    return np.concatenate([(part.T @ inverse).astype(maps.dtype) for part in parts])


def time_courses(run: CleanRun, maps: np.ndarray) -> np.ndarray:
    """Regress each volume on the maps, using only the voxels that the run covers. The others hold zeros."""
    return run.series @ unmixing(maps * run.series.any(axis=0))


def regress(run: CleanRun, maps: np.ndarray, deviation: np.ndarray) -> Regressed:
    """Regress a run on maps that are in units of each voxel's noise `deviation`, and sum its residuals."""
    series = run.modelled
    covered = run.series.any(axis=0)
    weights = unmixing(maps * covered)
    scaled_courses = series @ (weights / deviation[:, None])
    is_successive = is_regular_gap(np.diff(run.times)).astype(np.float32)
    sums = np.empty((4, len(deviation)))
    for voxels in gen_batches(len(deviation), _VALUES_AT_ONCE // len(series) + 1):
        residuals = series[:, voxels] - scaled_courses @ (maps[:, voxels] * deviation[voxels])
        sums[0, voxels] = np.einsum("tv,tv->v", residuals, residuals)
        sums[1, voxels] = is_successive @ (residuals[1:] * residuals[:-1])
    sums[2], sums[3] = len(series), is_successive.sum()
    return Regressed(time_courses=[run.series @ weights], sums=sums * covered)


def merge(group: Regressed, run: Regressed) -> Regressed:
    """Add one more run to the regression of a group."""
    moments = add_moments(group.moments, run.moments) if group.moments and run.moments else None
    return Regressed(group.time_courses + run.time_courses, group.sums + run.sums, moments)


def add_moments(total: dict[str, np.ndarray], run: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add one more run's terms to named sums."""
    return {name: total[name] + run[name] for name in total}


def residual_noise(group: Regressed) -> tuple[np.ndarray, np.ndarray]:
    """Return each voxel's residual variance and lag-one correlation, or zeros where it has no data."""
    variance, covariance = group.sums[:2] / np.maximum(group.sums[2:], 1)
    return variance, np.clip(covariance / np.where(variance > 0, variance, 1), -1, 1)


def correlations(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Compute Pearson's r between each of `rows` and each of `others`. It is 0 for a constant row."""
    centred = [x - x.mean(axis=1, keepdims=True, dtype=np.float64) for x in (rows, others)]
    return np.clip(cosine_similarity(*centred), -1, 1)
