"""Model the correlation R between the positions of a signal, and factorise it once for each decay rate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mscapps.compute.jit import kernel, squared_norms
from mscapps.messages import Advice, InputError

KERNEL_POWERS = {"ar1": 1, "exponential": 1, "gaussian": 2}

# Estimated rates lie on a lattice in log(rate), so that factorisations can be reused. At index 0, nearest
# neighbours have a correlation of 1/e. At the two ends, they have 0.998 and 0.0006.
INDEX_SPACING = 0.025
LOWEST_INDEX, HIGHEST_INDEX = -248, 80
# Per-signal rates, and probes of a shared one, use every eighth index.
STRIDE = 8

_CACHE_BYTES = 2**30


class Whitener:
    """A matrix W with W R W' = I, applied to rows. This base class is the identity."""

    log_determinant = 0.0

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by W."""
        return rows

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by the transpose of W."""
        return rows

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by R."""
        return rows


class DenseWhitener(Whitener):
    """The whitener of any correlation matrix: the inverse of its Cholesky factor."""

    def __init__(self, correlation: np.ndarray) -> None:
        try:
            lower = linalg.cholesky(correlation, lower=True, check_finite=False)
        except linalg.LinAlgError:
            raise InputError(
                "The correlation matrix is numerically singular, since some positions are almost perfectly "
                "correlated.",
                Advice("pass a larger nugget, such as `nugget=0.01`", "choose another `correlation`"),
            ) from None
        self.log_determinant = 2 * np.log(np.diag(lower)).sum()
        self._correlation = correlation
        self._inverse = linalg.lapack.dtrtri(lower, lower=True)[0]

    @cached_property
    def _inverse32(self) -> np.ndarray:
        # Subnormal entries would slow the product many times over.
        return np.where(np.abs(self._inverse) < 1e-20, 0, self._inverse).astype(np.float32)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return rows @ (self._inverse32 if rows.dtype == np.float32 else self._inverse).T

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._inverse

    def colour(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._correlation


class ChainWhitener(Whitener):
    """The whitener of the exponential kernel on a line, which is a Markov chain however uneven the gaps.

    With ρⱼ = exp(-decayⱼ) the correlation of position j with the one before it in `order`::

        (Wx)ⱼ = (xⱼ - ρⱼ xⱼ₋₁) / √(1 - ρⱼ²)
    """

    def __init__(self, order: np.ndarray, decay: np.ndarray) -> None:
        self._order = None if np.all(np.diff(order) == 1) else order
        self._step_correlation = np.exp(-decay)
        self._innovation = np.sqrt(-np.expm1(-2 * decay))
        self.log_determinant = 2 * np.log(self._innovation).sum()

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(self._sorted(rows))
        white = np.empty_like(rows)
        scale = (1 / self._innovation).astype(rows.dtype)
        _chain_innovations(rows, self._step_correlation.astype(rows.dtype), scale, white)
        return white

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        scaled = rows / self._innovation
        scaled[:, :-1] -= scaled[:, 1:] * self._step_correlation[1:]
        return self._unsorted(scaled)

    def colour(self, rows: np.ndarray) -> np.ndarray:
        if rows.shape[1] == 1:
            return rows
        # R is the inverse of W'W, which from the last position to the first is in LAPACK's form LDL'.
        diagonal, below = self._innovation[::-1] ** -2, -self._step_correlation[:0:-1]
        product = linalg.lapack.dpttrs(diagonal, below, self._sorted(rows).T[::-1])[0]
        return self._unsorted(np.ascontiguousarray(product[::-1].T))

    def _sorted(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._order is None else rows[:, self._order]

    def _unsorted(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._order is None else rows[:, np.argsort(self._order)]


@kernel
def _chain_innovations(rows: np.ndarray, rho: np.ndarray, scale: np.ndarray, white: np.ndarray) -> None:
    for i in range(rows.shape[0]):
        white[i, 0] = rows[i, 0] * scale[0]
        for j in range(rows.shape[1] - 1):
            white[i, j + 1] = (rows[i, j + 1] - rho[j + 1] * rows[i, j]) * scale[j + 1]


class Precision:
    """The inverse P of a correlation matrix, with the covariates projected out and scaled to determinant one.

    With that scale, a signal's σ² is its innovation variance, which hardly changes with the decay rate. The
    two can then be updated in turn without zigzagging. σ² times `inflation` is the ordinary variance.
    """

    def __init__(self, whitener: Whitener, covariate_basis: np.ndarray) -> None:
        self._whitener = whitener
        basis, self._triangle = np.linalg.qr(whitener.whiten(covariate_basis).T)
        self._white_covariates = basis.T
        log_determinant = whitener.log_determinant + 2 * np.log(np.abs(np.diag(self._triangle))).sum()
        self.inflation = float(np.exp(-log_determinant / (basis.shape[0] - basis.shape[1])))

    def _unscaled(self, rows: np.ndarray) -> np.ndarray:
        white = self._whitener.whiten(rows)
        if len(self._white_covariates):
            covariates = self._white_covariates.astype(rows.dtype, copy=False)
            white = white - (white @ covariates.T) @ covariates
        return white

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Transform each row x so that its sum of squares is xᵀPx."""
        white = self._unscaled(rows)
        return white if self.inflation == 1 else white * self.inflation**-0.5

    def sum_of_squares(self, rows: np.ndarray) -> np.ndarray:
        """Return xᵀPx for each row x."""
        return squared_norms(self._unscaled(rows)) / self.inflation

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by P."""
        return self._whitener.transposed(self.whiten(rows)) * self.inflation**-0.5

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by the scaled correlation matrix, the inverse of P without covariates."""
        return self._whitener.colour(rows) * self.inflation

    def covariate_effects(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's generalised least squares coefficients on the covariate basis."""
        return np.linalg.solve(self._triangle, self._white_covariates @ self._whitener.whiten(rows).T).T


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation matrices of fixed positions, for each decay rate on the lattice.

    Two positions at distance Δ have the correlation below, or none if they are in different `groups`. This
    covers the kernels of the paper's section 2.2, with a nugget added::

        R = (1 - nugget) exp(-rate Δ^power)

    A `power` of 0 means white noise. A `fixed_rate` sits at index 0 of the lattice.
    """

    covariate_basis: np.ndarray
    power: int = 0
    coords: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))
    groups: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    nugget: float = 0.0
    fixed_rate: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations are redone where they are needed, not sent.
        return {name: value for name, value in vars(self).items() if name != "at"}

    @property
    def estimated(self) -> bool:
        return self.power > 0 and self.fixed_rate is None

    @cached_property
    def spacing(self) -> float:
        """The typical distance from a position to its nearest neighbour."""
        parts = (self.coords[self.groups == group] for group in np.unique(self.groups))
        gaps = np.concatenate([KDTree(part).query(part, k=2)[0][:, 1] for part in parts])
        gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
        return float(np.median(gaps)) if len(gaps) else 1.0

    def rate(self, omega_index: np.ndarray | int) -> np.ndarray:
        """Convert indices of the lattice to decay rates, in the units of the coordinates."""
        origin = self.spacing**-self.power if self.fixed_rate is None else self.fixed_rate
        return origin * np.exp(INDEX_SPACING * np.asarray(omega_index))

    @property
    def is_chain(self) -> bool:
        return self.power == 1 and self.coords.shape[1] == 1 and self.nugget == 0

    @property
    def is_dense(self) -> bool:
        return self.power > 0 and not self.is_chain

    @property
    def n_kept(self) -> int:
        """The number of precisions that the cache can hold."""
        n_covariates, n_positions = self.covariate_basis.shape
        columns = 3 * n_positions if self.is_dense else n_covariates + 3
        return int(np.clip(_CACHE_BYTES // (8 * n_positions * columns), 3, 64))

    @cached_property
    def at(self) -> Callable[[int], Precision]:
        """A function that returns the precision at an index, and caches the recent ones."""
        return lru_cache(self.n_kept)(
            lambda omega_index: Precision(self._whitener(omega_index), self.covariate_basis)
        )

    def _whitener(self, omega_index: int) -> Whitener:
        if not self.power:
            return Whitener()
        if self.is_chain:
            order = np.lexsort((self.coords[:, 0], self.groups))
            gaps = np.diff(self.coords[order, 0], prepend=-np.inf)
            gaps[1:][np.diff(self.groups[order]) != 0] = np.inf
            return ChainWhitener(order, self.rate(omega_index) * gaps)
        decay = self.rate(omega_index) * cdist(self.coords, self.coords) ** self.power
        matrix = (1 - self.nugget) * np.exp(-np.minimum(decay, 50))
        matrix[self.groups[:, None] != self.groups] = 0
        np.fill_diagonal(matrix, 1)
        return DenseWhitener(matrix)


def with_omega(parameters: dict[str, np.ndarray], kernel: str | None) -> dict[str, np.ndarray]:
    """Replace the signals' "rate" by the paper's "omega": exp(rate) for AR(1), and otherwise the rate."""
    if kernel is not None:
        rate = parameters.pop("rate")
        with np.errstate(over="ignore"):
            parameters["omega"] = np.exp(rate) if kernel == "ar1" else rate
    return parameters
