"""Regress a run on the group's maps, and then each voxel on the time courses (Beckmann et al. 2009).

With time courses A, a voxel's series is x = σ (A b + e), where b holds its values in the maps. All that the
run says of b is in AᵀA and Aᵀx / σ, so only those are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mscapps.brain.fit.courses import unmixing
from mscapps.brain.prepare.series import CleanRun

# Variances below this share of the largest are rounding errors.
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class DualRegression:
    """The sufficient statistics of the first and the second half of a run.

    `grams` is 2 × K × K and holds AᵀA, `products` is 2 × K × voxels and holds Aᵀx / σ, and `squares` is
    2 × voxels and holds xᵀx / σ². `covered` marks the voxels that the run has. `inflation` is the factor by
    which the variance of an estimate exceeds that under white noise.
    """

    grams: np.ndarray
    products: np.ndarray
    squares: np.ndarray
    covered: np.ndarray
    n_volumes: int
    inflation: float

    @classmethod
    def of(cls, run: CleanRun, maps: np.ndarray, deviation: np.ndarray) -> Self:
        """Regress a run on maps that are in units of the group's noise `deviation`, which serves as σ."""
        series, covered = run.series, np.asarray(run.series.any(axis=0))
        courses = series @ (unmixing(maps * covered) / deviation[:, None]).astype(series.dtype)
        halves = list(zip(np.array_split(courses, 2), np.array_split(series, 2), strict=True))
        return cls(
            grams=np.array([a.T.astype(float) @ a for a, _ in halves]),
            products=np.array([a.T @ x / deviation for a, x in halves], np.float32),
            squares=np.array([np.einsum("tv,tv->v", x, x, dtype=float) / deviation**2 for _, x in halves]),
            covered=covered,
            n_volumes=len(series),
            # After a low-pass filter, this many volumes count as one.
            inflation=len(series) / len(run.times),
        )

    def with_own_noise(self) -> Self:
        """Take σ and the inflation from the run's residuals. A run too short to leave any stays as it is."""
        gram, products = self.grams.sum(axis=0), self.products.sum(axis=0)
        n_free = self.n_volumes - self.inflation * _rank(gram)
        if n_free < 2 * self.inflation:
            return self
        maps = _solve(gram, products)
        explained = [
            np.einsum("kv,kv->v", maps, 2 * half - half_gram.astype(maps.dtype) @ maps, dtype=float)
            for half_gram, half in zip(self.grams, self.products, strict=True)
        ]
        residuals = np.maximum(self.squares - explained, _TOLERANCE * self.squares.sum(axis=0))
        variance = np.ones(len(self.covered))
        variance[self.covered] = _noise_variance(residuals[:, self.covered] / n_free)

        # The halves share their maps, so what separate maps explain in addition is noise (Chow 1960).
        apart = sum(
            np.einsum("kv,kv->v", _solve(half_gram, half), half, dtype=float)
            for half_gram, half in zip(self.grams, self.products, strict=True)
        )
        n_extra = (sum(map(_rank, self.grams)) - _rank(gram)) * self.covered.sum()
        inflation = np.sum((apart - sum(explained)) / variance) / max(n_extra, 1)
        # Runs that are not standardised may each have their own scale, which time courses must not carry.
        scale = variance[self.covered].mean()
        return replace(
            self,
            grams=self.grams / scale,
            products=self.products / np.sqrt(variance * scale, dtype=np.float32),
            squares=self.squares / variance,
            inflation=max(float(inflation), self.inflation),
        )

    def scores(self, maps: np.ndarray) -> np.ndarray:
        """Return Aᵀ(x / σ - A m) for each half: how its data pull away from the maps m."""
        return (self.products - self.grams.astype(maps.dtype) @ maps) * self.covered


def _noise_variance(halves: np.ndarray) -> np.ndarray:
    """Add up the halves' shares of each voxel's noise variance, and shrink its logarithm toward their mean.

    Variances are relative to the group's. The difference between the halves shows how far they are in error.
    """
    total = halves.sum(axis=0)
    logs = np.log(total) - np.log(total).mean()
    error = np.var((halves[0] - halves[1]) / total)
    shrunk = np.exp(reliability(logs, error) * logs)
    return shrunk * np.mean(total / shrunk)


def reliability(estimates: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the share of each row's mean square that is not `error` variance (James and Stein 1961)."""
    total = np.mean(estimates**2, axis=-1, keepdims=True)
    noise = np.broadcast_to(error, estimates.shape).mean(axis=-1, keepdims=True)
    return np.clip(1 - noise / np.maximum(total, 1e-30), 0, 1)


def _rank(gram: np.ndarray) -> int:
    values = np.linalg.eigvalsh(gram)
    return int(np.sum(values > _TOLERANCE * values[-1]))


def _solve(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(gram, _TOLERANCE, hermitian=True).astype(products.dtype) @ products


def least_squares_maps(runs: Sequence[DualRegression]) -> np.ndarray:
    """Estimate the maps of some runs without any prior. A voxel that none of them covers is NaN.

    Time courses are scaled to unit variance. Otherwise a rise in one part of a network would show as a fall
    in the rest of it (Nickerson et al. 2017).
    """
    grams = np.array([run.grams.sum(axis=0) for run in runs])
    products = np.sum([run.products.sum(axis=0) for run in runs], axis=0)
    maps = np.full(products.shape, np.nan, np.float32)
    patterns, pattern_of = np.unique([run.covered for run in runs], axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        if pattern.any():
            voxels = pattern_of.ravel() == number
            maps[:, voxels] = _solve(grams[pattern].sum(axis=0), products[:, voxels])
    maps *= np.sqrt(np.einsum("rkk->k", grams) / sum(run.n_volumes for run in runs))[:, None]
    return maps
