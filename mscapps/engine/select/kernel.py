"""Test whether Gaussian noise is correlated between neighbouring positions, and choose its kernel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, stats
from scipy.spatial import KDTree

from mscapps.compute.blocks import Block
from mscapps.compute.jit import squared_norms
from mscapps.compute.threads import Workers
from mscapps.engine.apply.encode import encoder
from mscapps.engine.em import EM
from mscapps.engine.learn.procedure import learn_roughly
from mscapps.engine.model import Model
from mscapps.engine.positions import Positions, is_rounding_error
from mscapps.engine.problem import Problem

_SIGNIFICANCE = 0.05
_NEIGHBOURS = 8
# Fitted codes carry this many times the squared rounding error of the data.
_ROUNDING_FACTOR = 50
_MAX_SIGNALS, _MAX_TEST_ENTRIES = 2000, 2**23
_TRIAL_SPARSITY = 4
# Beyond this the Gaussian kernel's dense factorisations take far longer than the fit.
_MAX_DENSE_POSITIONS = 2000


class CorrelationTest(NamedTuple):
    """The result of `MSC.test_correlation`.

    Attributes
    ----------
    statistic : float
        About standard normal if the noise is white, and large if neighbours are positively correlated.
    pvalue : float
        The one-sided p-value.
    neighbour_correlation : float
        The correlation of neighbouring residuals, minus what white noise would give. It understates the
        noise's correlation, part of which the atoms absorb.
    """

    statistic: float
    pvalue: float
    neighbour_correlation: float


def neighbour_weights(positions: Positions) -> sparse.csr_array:
    """Build symmetric weights exp(-distance / typical spacing) between near positions of one segment."""
    found = []
    for segment in np.unique(positions.segments):
        members = np.flatnonzero(positions.segments == segment)
        points = positions.coords[members]
        count = min(_NEIGHBOURS + 1, len(members))
        distance, nearest = KDTree(points).query(points, np.arange(1, count + 1))
        found.append((distance.ravel(), np.repeat(members, count), members[nearest].ravel()))
    distance, first, second = map(np.concatenate, zip(*found, strict=True))
    m = len(positions.segments)
    apart = first != second
    gaps = np.full(m, np.inf)
    np.minimum.at(gaps, first[distance > 0], distance[distance > 0])
    spacing = np.median(gaps[np.isfinite(gaps)]) if np.isfinite(gaps).any() else 1.0
    weights = sparse.csr_array((np.exp(-distance[apart] / spacing), (first[apart], second[apart])), (m, m))
    return weights.maximum(weights.T)


def rotation_test(rows: np.ndarray, removed: np.ndarray, weights: Any) -> CorrelationTest:
    """Test Moran's statistic against all rotations of the space orthogonal to the orthonormal rows `removed`.

    White noise favours no direction in that space. Let A be the `weights` and C the covariance of the rows.
    Given the eigenvalues of C, tr(AC) then has a known mean and variance, however the rows depend on each
    other or on the fit.
    """
    rows = rows - (rows @ removed.T) @ removed
    size = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows[size[:, 0] > 0] / size[size[:, 0] > 0]
    q = rows.shape[1] - len(removed)
    moved = weights @ removed.T
    inner = removed @ moved
    mean = -np.trace(inner) / max(q, 1)
    weight_spread = np.sum(weights.data**2) - 2 * np.sum(moved**2) + np.sum(inner**2) - q * mean**2
    if q < 2 or not len(rows) or weight_spread < 1e-9:
        return CorrelationTest(0.0, 1.0, 0.0)
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    row_spread = max(np.sum(gram**2) - len(rows) ** 2 / q, 1e-12)
    excess = np.vdot(weights @ rows.T, rows.T) - len(rows) * mean
    statistic = float(excess / np.sqrt(2 * weight_spread * row_spread / ((q - 1) * (q + 2))))
    correlation = excess / len(rows) * rows.shape[1] / weights.sum()
    return CorrelationTest(statistic, float(stats.norm.sf(statistic)), float(correlation))


def residual_test(model: Model, signals: Block, positions: Positions, workers: Workers) -> CorrelationTest:
    """Test evenly spaced signals for correlation, after projecting out the covariates and the atoms."""
    m = signals.x.shape[1]
    basis = model.family.covariates.basis
    some = signals.subsample(min(_MAX_SIGNALS, max(_MAX_TEST_ENTRIES // m, 1)))
    encode = encoder(model, signals.x.dtype, None)
    atoms = model.atoms

    def residuals(tile: Block) -> dict[str, np.ndarray]:
        codes = encode(tile)["codes"].astype(np.float64)
        rows = model.family.covariates.removed(tile.centred())
        left = rows - codes @ atoms
        exact = is_rounding_error(squared_norms(left), _ROUNDING_FACTOR * squared_norms(rows), tile.x.dtype)
        return {"codes": codes, "left": left * ~exact[:, None]}

    found = workers.stack(residuals, some)
    # A large dictionary would leave nothing to test, so only its strongest directions are removed.
    strength = np.linalg.norm(found["codes"], axis=0)
    span = np.linalg.svd((strength + 1e-6 * strength.max())[:, None] * atoms, full_matrices=False)[2]
    removed = np.vstack([basis, span[: min((m - len(basis)) // 2, len(some) // 2)]])
    if len(removed):
        removed = linalg.orth(removed.T).T
    return rotation_test(found["left"], removed, neighbour_weights(positions))


def with_kernel(problem: Problem, kernel: str | None) -> Problem:
    """Return the problem with this kernel. For None, the other settings of the correlation are reset too."""
    if kernel is None:
        return problem.changed(correlation=None, omega="shared", nugget=None)
    return problem.changed(correlation=kernel)


def choose_kernel(problem: Problem, em: EM) -> tuple[str | None, dict[str, Any]]:
    """Choose the kernel with the highest likelihood, and return it with the test and each kernel's gain.

    The choice is None unless the test rejects white noise and the gain exceeds BIC's penalty for one
    parameter.
    """
    n, m = problem.signals.x.shape
    n_atoms, sparsity = problem.settings.n_components, problem.settings.sparsity
    rows = np.sort(em.rng.permutation(n)[: max(_MAX_SIGNALS, n_atoms)])
    some = problem.on(rows).changed(omega="shared")
    tried = min(problem.sparsities[-1], _TRIAL_SPARSITY) if sparsity == "bic" else sparsity
    white = learn_roughly(with_kernel(some, None), tried, em)
    test = residual_test(white.model, some.signals, some.positions, em.workers)
    gains: dict[str, float] = {}
    if test.pvalue < _SIGNIFICANCE:
        for kernel in ("exponential", "gaussian") if m <= _MAX_DENSE_POSITIONS else ("exponential",):
            fit = learn_roughly(with_kernel(some, kernel), tried, em)
            gains[kernel] = (fit.log_likelihood[-1] - white.log_likelihood[-1]) / len(some.signals)
    best = max(gains, key=gains.__getitem__, default=None)
    is_worthwhile = best is not None and gains[best] > 0.5 * np.log(len(some.signals) * m) / len(some.signals)
    return best if is_worthwhile else None, test._asdict() | {"gains": gains}
