"""`transform` takes a short cut for signals whose support is clear."""

from itertools import combinations

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import mscapps as msc


@pytest.mark.parametrize("positive", [False, True])
def test_a_clear_support_beats_all_of_its_neighbours(assemble, sparse_truth, positive, monkeypatch):
    monkeypatch.setattr("mscapps.engine.families.gaussian._MIN_LENGTH_PER_ATOM", 1)
    atoms, codes, rng = sparse_truth(60, 16, 6, 2, low=0, high=6)
    X = np.abs(codes) @ atoms + rng.standard_normal((60, 16))
    model, signals = assemble(X, atoms, 3, noise_variance=1.0, positive_code=positive)
    found = model.family.quick_coder(model.atoms, model.code_prior, model.search, X.dtype)(signals)
    prior, (by_size, by_atom) = model.code_prior, model.search.log_priors()

    def score(x, support):
        used, variance = atoms[support], prior.variance[support]
        covariance, expected = np.eye(16) + used.T * variance @ used, prior.mean[support] @ used
        mode = prior.mean[support] + variance * (used @ np.linalg.solve(covariance, x - expected))
        if positive and (mode <= 0).any():
            return -np.inf
        return (
            multivariate_normal.logpdf(x, expected, covariance)
            + by_size[len(support)]
            + by_atom[support].sum()
        )

    assert 0.3 < found["clear"].mean() < 1
    supports = [set(chosen) for size in range(4) for chosen in combinations(range(6), size)]
    for x, code in zip(X[found["clear"]], found["codes"][found["clear"]], strict=True):
        own = np.flatnonzero(code)
        near = [other for other in supports if max(len(other - set(own)), len(set(own) - other)) == 1]
        assert score(x, own) > max(score(x, sorted(other)) for other in near)
        np.testing.assert_allclose(code[own], np.linalg.lstsq(atoms[own].T, x, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "n_positions", "dtype"),
    [
        ({}, 40, np.float32),
        ({}, 24, np.float64),
        ({"positive_code": True, "fit_intercept": True}, 30, np.float64),
        ({"correlation": "ar1", "omega": 4.0, "noise_variance": 1.0}, 30, np.float32),
    ],
)
def test_encode_codes_its_first_support_and_transform_nearly_always_agrees(
    sparse_truth, options, n_positions, dtype
):
    atoms, codes, rng = sparse_truth(600, n_positions, 12, 3)
    X = (np.abs(codes) @ atoms + rng.standard_normal((600, n_positions))).astype(dtype)
    model = msc.MSC(12, sparsity=3, dict_init=atoms, tol=1e-2, random_state=0, **options).fit(X)
    X[0], X[1], X[2], X[3] = 0, 7, 1e4 * X[2], 1e4 * atoms[0]
    codes, found = model.transform(X), model.encode(X)
    first = (found.supports[:, 0, :, None] == np.arange(12)).any(axis=1)
    assert np.array_equal(found.codes != 0, first)
    same = (first == (codes != 0)).all(axis=1)
    assert same[:4].all()
    assert same.mean() > 0.98
    np.testing.assert_allclose(codes[same], found.codes[same], rtol=1e-4, atol=1e-4)
