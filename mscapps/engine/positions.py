"""Check and hold what is known about the positions of a signal: coordinates, neighbours and covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.arguments import numeric
from mscapps.compute.jit import squared_norms
from mscapps.messages import Advice, InputError, counted


@dataclass(frozen=True, eq=False)
class Covariates:
    """A p × m design matrix of full rank, with one row for each covariate. p may be zero."""

    design: np.ndarray

    def __len__(self) -> int:
        return len(self.design)

    @cached_property
    def basis(self) -> np.ndarray:
        """An orthonormal basis of the design's rows."""
        return np.ascontiguousarray(np.linalg.qr(self.design.T)[0].T)

    @cached_property
    def solver(self) -> np.ndarray:
        """The m × p matrix that takes rows to their least squares coefficients on the design."""
        return np.linalg.solve(self.basis @ self.design.T, self.basis).T

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients that come closest to a row of ones."""
        return self.solver.sum(axis=0)

    def removed(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's least squares residual, or exact zeros if that is only rounding error."""
        if not len(self):
            return rows
        design, solver = self.design.astype(rows.dtype), self.solver.astype(rows.dtype)
        left = rows - (rows @ solver) @ design
        # The second round removes the rounding error of the first, which grows with the baseline.
        left -= (left @ solver) @ design
        left[is_rounding_error(squared_norms(left), squared_norms(rows), rows.dtype)] = 0
        return left


@dataclass(frozen=True)
class Positions:
    """The coordinates, segment numbers and p × m design of the positions. A fitted model keeps them.

    If the signals were reduced by dropping `n_discarded` components, the last position holds the norm of
    those.
    """

    coords: np.ndarray
    segments: np.ndarray
    design: np.ndarray
    n_discarded: int = 0

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"coords": self.coords, "segments": self.segments, "design": self.design}
        return arrays | ({"n_discarded": np.asarray(self.n_discarded)} if self.n_discarded else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Positions":
        return cls(arrays["coords"], arrays["segments"], arrays["design"], int(arrays.get("n_discarded", 0)))


def reduced_positions(n_kept: int, n_discarded: int) -> Positions:
    """Describe reduced signals, which hold `n_kept` components and then the norm of the discarded ones.

    An indicator covariate on the last position makes every atom zero there.
    """
    columns = np.arange(n_kept + 1)
    on_norm = (columns == n_kept).astype(float)
    return Positions(columns[:, None].astype(float), np.zeros_like(columns), on_norm[None], n_discarded)


def check_positions(
    n_positions: int, coords: Any, segments: Any, covariates: Any, intercept: bool
) -> Positions:
    """Check the arguments of `MSC.fit` that describe the positions, and build the design matrix."""
    labels = np.zeros(n_positions, int) if segments is None else _numbered_segments(segments, n_positions)
    if coords is None:
        coords = np.arange(n_positions)
    points = _one_row_per_position(coords, "coords", n_positions)
    columns = [np.ones((n_positions, int(intercept)))]
    if covariates is not None:
        columns.append(_one_row_per_position(covariates, "covariates", n_positions))
    design = np.ascontiguousarray(np.hstack(columns).T)
    if len(design) >= n_positions:
        raise InputError(
            f"With {counted(len(design), 'covariate')}, counting any intercept, signals of "
            f"n_features={n_positions} leave nothing for the atoms to fit. Use fewer covariates."
        )
    scaled = design / (np.linalg.norm(design, axis=1, keepdims=True) + 1e-300)
    if len(design) and np.linalg.matrix_rank(scaled, tol=1e-6) < len(design):
        raise InputError(
            "The covariates are linearly dependent, on each other or on the intercept. Drop constant or "
            "repeated columns and one from each full set of indicators, and centre any that are far from 0."
        )
    return Positions(points, labels, design)


def _numbered_segments(segments: Any, n_positions: int) -> np.ndarray:
    labels = np.asarray(segments)
    if labels.shape != (n_positions,):
        raise InputError(
            f"segments has shape {labels.shape}; give one label for each of the {n_positions} columns of X."
        )
    try:
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise InputError(
            "segments has missing labels, or mixes text with numbers. Give each column a label of one kind."
        ) from None


def _one_row_per_position(values: Any, name: str, n_positions: int) -> np.ndarray:
    array = numeric(values, name)
    if array.ndim not in (1, 2) or len(array) != n_positions or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}, but X has {n_positions} columns. Give one row for each column "
            f"of X: shape ({n_positions},) or ({n_positions}, p)."
        )
    return array.reshape(n_positions, -1).copy()


def check_distinct(positions: Positions) -> None:
    """Refuse repeated coordinates within a segment, which would make the correlation matrix singular."""
    keyed = np.column_stack([positions.segments, positions.coords])
    repeats = len(keyed) - len(np.unique(keyed, axis=0))
    if repeats:
        raise InputError(
            f"coords has {counted(repeats, 'duplicate position')}, with perfectly correlated noise.",
            Advice("merge them", "label separate runs with `segments`", "pass a nugget such as `nugget=0.1`"),
        )


def check_graph(graph: Any, n_positions: int) -> sparse.csr_array:
    """Check a matrix of edge weights between positions, and return it in CSR form."""
    weights = sparse.csr_array(graph if sparse.issparse(graph) else numeric(graph, "graph"), dtype=np.float64)
    if weights.shape != (n_positions, n_positions):
        raise InputError(
            f"graph has shape {weights.shape}; give a row and a column for each of the {n_positions} "
            "columns of X."
        )
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise InputError("graph has negative or missing edge weights. Give finite weights of 0 or more.")
    return weights


def laplacian_of(weights: sparse.csr_array) -> sparse.csr_array:
    """Return the Laplacian of the symmetrised graph, scaled to a mean degree of one."""
    laplacian = sparse.csr_array(sparse.csgraph.laplacian((weights + weights.T) / 2))
    return laplacian / max(laplacian.diagonal().mean(), 1e-300)


def is_rounding_error(left: np.ndarray, whole: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return where residual sums of squares (`left`) are within rounding of the total ones (`whole`)."""
    return left <= (4 * float(np.finfo(dtype).eps)) ** 2 * whole
