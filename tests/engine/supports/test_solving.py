"""The linear algebra of a pass, against direct calculation."""

import numpy as np
import pytest
from scipy import linalg

from mscapps.engine.em import update_tile
from mscapps.engine.families.correlation import STRIDE, Correlation
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter


@pytest.mark.parametrize("scale", [1, 1e10])
@pytest.mark.parametrize("apart", [1, 1e-3])
def test_solutions_are_those_of_lapack_even_for_nearly_equal_atoms(apart, scale):
    rng = np.random.default_rng(0)
    atoms = scale * (rng.standard_normal(60) + apart * rng.standard_normal((20, 60)))
    gram, linear = atoms @ atoms.T, rng.standard_normal(60) @ atoms.T
    prior = CodePrior(np.zeros(20), np.full(20, 1e6), 1.0)
    support = np.where(np.arange(20) < np.arange(1, 21)[:, None], np.arange(20), -1)
    quadratic = Quadratic(np.zeros(1), linear[None], gram[None], np.zeros(1, np.int64))
    found = Candidates.solved(quadratic, prior, np.zeros(20, np.int64), support, np.zeros(20))
    for size in range(1, 21):
        precision = gram[:size, :size] + 1e-6 * np.eye(size)
        mean, row = linalg.solve(precision, linear[:size], assume_a="pos"), size - 1
        evidence = 0.5 * (mean @ linear[:size] - np.linalg.slogdet(1e6 * precision)[1])
        assert found.evidence[row] == pytest.approx(evidence, abs=1e-6)
        np.testing.assert_allclose(found.mean[row, :size], mean, atol=1e-7 * np.abs(mean).max())
        np.testing.assert_allclose(found.covariance[row, :size, :size] @ precision, np.eye(size), atol=1e-6)


@pytest.mark.parametrize("m", [1, 2, 9])
def test_colouring_undoes_the_precision_of_a_chain(m):
    rng = np.random.default_rng(0)
    coords, groups, rows = rng.uniform(0, 5, (m, 1)), np.arange(m) % 3 // 2, rng.standard_normal((3, m))
    precision = Correlation(np.empty((0, m)), 1, coords, groups).at(-20)
    np.testing.assert_allclose(precision.colour(precision.times(rows)), rows)


def test_the_misfit_at_each_probed_rate_is_that_of_the_residuals(assemble, sparse_truth):
    atoms, codes, rng = sparse_truth(30, 20, 5, 2)
    X = codes @ atoms + rng.standard_normal((30, 20))
    model, tile = assemble(X, atoms, 2, correlation="ar1")
    scorer, sums = model.family.scorer(atoms, X.dtype), {}
    kept = update_tile(model, scorer, tile, update_noise=True)[0].thinned(0.5, 0, tile.ids)
    scorer.accumulate(tile, kept, sums, update_noise=True)
    left = (X / tile.state["sigma"][:, None])[kept.signal] - scatter(kept.support, kept.mean, 5) @ atoms
    for shift, misfit in zip((-STRIDE, 0, STRIDE), sums["misfit"], strict=True):
        precision = model.family.correlation.at(shift).times(np.eye(20))
        used = atoms[kept.support]
        spread = np.einsum("rab,ram,mn,rbn->r", kept.covariance, used, precision, used, optimize=True)
        assert misfit == pytest.approx(kept.weight @ (np.sum(left @ precision * left, axis=1) + spread))
