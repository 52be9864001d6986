"""What a whole fit recovers, and what must not change it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import mscapps as msc
from mscapps.compute.threads import Workers
from mscapps.engine.em import EM
from mscapps.engine.model import Fit
from mscapps.engine.supports.search import SharedSearch


def observe(family, predictor, rng):
    if family == "gaussian":
        return predictor + 0.4 * rng.standard_normal(predictor.shape), {}
    if family == "binomial":
        return rng.binomial(20, expit(predictor)).astype(float), {"trials": 20}
    spread = rng.gamma(10, 0.1, predictor.shape) if family == "negative_binomial" else 1
    return rng.poisson(np.exp(predictor + 2) * spread).astype(float), {"offset": 2}


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "binomial"])
def test_atoms_and_sparsity_are_recovered(sparse_truth, agreement, family, d):
    atoms, codes, rng = sparse_truth(400, 60, 6, d, seed=d)
    x, known = observe(family, codes @ atoms, rng)
    model = msc.MSC(6, family=family, random_state=0).fit(x, **known)
    assert model.sparsity_ == d == model.bic_.argmin() + 1
    assert len(model.bic_) == d + 1
    assert model.converged_
    assert agreement(model.components_, atoms) > 0.98


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"correlation": "exponential"},
        {"correlation": "gaussian", "omega": "per_signal"},
        {"correlation": "exponential", "omega": 0.05, "fit_intercept": True},
    ],
)
def test_the_objective_never_falls_without_rejection_control(params, seed):
    data = msc.datasets.make_gaussian(80, n_positions=30, n_components=6, snr=6, random_state=seed)
    model = msc.MSC(
        6, sparsity=2, search="shared", rejection_threshold=0, tol=0, max_iter=25, random_state=0, **params
    )
    trace = model.fit(data.X, coords=data.coords).objective_trace_
    assert len(trace) == 25
    assert trace[-1] > trace[0]
    assert np.diff(trace).min() > -1e-7


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_the_count_objective_rises_up_to_laplaces_error(assemble, sparse_truth, family):
    atoms, codes, rng = sparse_truth(100, 40, 4, 2)
    x, known = observe(family, codes @ atoms, rng)
    model, signals = assemble(x, atoms + 0.2 * rng.standard_normal((4, 40)), 2, family=family, **known)
    every_pair = SharedSearch.singletons(4).renewed(2, np.arange(4)[:, None], np.ones((4, 1)))
    em = EM(Workers(), rng, threshold=0, tolerance=0)
    steps = np.diff(em.run(Fit(replace(model, search=every_pair), signals), 25).objective)
    assert steps.sum() > 500
    assert steps.min() > -1e-3 * steps.sum()


@pytest.mark.parametrize(
    ("kernel", "omega", "dimension"),
    [("ar1", 2.0, 1), ("exponential", 0.1, 1), ("exponential", 0.3, 2), ("gaussian", 0.1, 3)],
)
def test_shared_omega_and_variances_are_recovered(sparse_truth, kernel, omega, dimension):
    atoms, codes, rng = sparse_truth(400, 60, 5, 2, low=8, high=16)
    coords = rng.uniform(0, 60 ** (1 / dimension) * 1.5, (60, dimension))
    gap, variance = cdist(coords, coords), rng.uniform(0.3, 1.5, 400)
    matrix = omega**-gap if kernel == "ar1" else np.exp(-omega * gap)
    if kernel == "gaussian":
        matrix = 0.99 * np.exp(-omega * gap**2) + 0.01 * np.eye(60)
    x = codes @ atoms + np.sqrt(variance)[:, None] * rng.multivariate_normal(np.zeros(60), matrix, 400)
    model = msc.MSC(5, correlation=kernel, random_state=0).fit(x, coords=coords)
    assert model.sparsity_ == 2
    assert model.omega_ == pytest.approx(omega, rel=0.1)
    assert np.median(model.noise_variance_ / variance) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(model.noise_variance_, variance)[0, 1] > 0.8


def test_per_signal_omega_is_recovered(sparse_truth):
    atoms, codes, rng = sparse_truth(300, 200, 4, 1, low=10, high=20)
    noise = [
        rng.multivariate_normal(np.zeros(200), toeplitz(rho ** np.arange(200)), 100)
        for rho in (0.2, 0.5, 0.85)
    ]
    x = codes @ atoms + np.vstack(noise)
    model = msc.MSC(4, correlation="ar1", omega="per_signal", random_state=0).fit(x)
    for omega in (model.omega_, model.encode(x).omega):
        np.testing.assert_allclose(np.median(1 / omega.reshape(3, -1), axis=1), [0.2, 0.5, 0.85], atol=0.04)


def test_dispersion_is_recovered(sparse_truth):
    atoms, codes, rng = sparse_truth(200, 300, 3, 1, low=8, high=14)
    dispersion = np.repeat([0.1, 1.0], 100)[:, None]
    x = rng.poisson(np.exp(2 + codes @ atoms) * rng.gamma(1 / dispersion, dispersion, (200, 300)))
    model = msc.MSC(3, family="negative_binomial", fit_intercept=True, random_state=0).fit(x)
    np.testing.assert_allclose(np.median(model.dispersion_.reshape(2, -1), axis=1), [0.1, 1.0], rtol=0.12)
    assert np.median(model.effects_) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "params",
    [
        {"correlation": "ar1"},
        {"correlation": "exponential", "omega": "per_signal", "search": "shared"},
        {"sample_size": 100},
        {"family": "negative_binomial", "fit_intercept": True, "positive_code": True},
    ],
)
def test_one_answer_whatever_the_blocks_threads_or_storage(sparse_truth, params):
    atoms, codes, rng = sparse_truth(150, 30, 4, 2, low=1, high=4)
    x, _ = observe(params.get("family", "gaussian"), codes @ atoms, rng)

    def fit(data=x, **more):
        model = msc.MSC(4, sparsity=2, random_state=3, **params, **more).fit(data)
        return np.vstack([model.components_.T, model.transform(data)])

    reference = fit(block_size=40, n_jobs=1)
    assert np.array_equal(fit(block_size=40, n_jobs=3), reference)
    np.testing.assert_allclose(fit(block_size=17), reference, atol=1e-7)
    np.testing.assert_allclose(fit(sparse.csc_matrix(x), block_size=1000), reference, atol=1e-7)


def test_moves_rescue_a_start_with_duplicate_atoms(sparse_truth, agreement):
    atoms, codes, rng = sparse_truth(600, 40, 8, 1)
    x = codes @ atoms + 0.3 * rng.standard_normal((600, 40))
    start = atoms.copy()
    start[[1, 2, 3]] = atoms[0]
    start[4] = atoms[1:5].sum(axis=0)
    assert agreement(msc.MSC(8, sparsity=1, dict_init=start, random_state=0).fit(x).components_, atoms) > 0.99


@pytest.mark.parametrize("n_init", [1, 2])
def test_an_overcomplete_dictionary_is_recovered(sparse_truth, agreement, n_init):
    atoms, codes, rng = sparse_truth(1500, 16, 24, 2)
    x = codes @ atoms + 0.2 * rng.standard_normal((1500, 16))
    assert agreement(msc.MSC(24, sparsity=2, n_init=n_init, random_state=0).fit(x).components_, atoms) > 0.98


def test_signals_of_very_different_scales_are_fitted_alike(sparse_truth, agreement):
    atoms, codes, rng = sparse_truth(400, 50, 5, 2)
    x = (codes @ atoms + 0.3 * rng.standard_normal((400, 50))) * 10 ** rng.uniform(-2, 2, (400, 1))
    model = msc.MSC(5, random_state=0).fit(x)
    assert model.sparsity_ == 2
    assert agreement(model.components_, atoms) > 0.99


def test_smoothing_over_a_graph_helps_with_smooth_atoms(agreement):
    rng = np.random.default_rng(0)
    atoms = np.sin(np.outer([1, 2, 3], np.linspace(0, 2 * np.pi, 300)))
    x = 0.3 * atoms[rng.integers(3, size=60)] + rng.standard_normal((60, 300))
    plain, smooth = (
        agreement(msc.MSC(3, sparsity=1, random_state=0).fit(x, graph=graph).components_, atoms)
        for graph in (None, sparse.eye_array(300, k=1))
    )
    assert smooth > 0.92 > 0.8 > plain


def test_a_warning_when_bic_stops_at_the_cap(sparse_truth):
    atoms, codes, rng = sparse_truth(200, 40, 6, 3)
    with pytest.warns(ConvergenceWarning, match="max_sparsity=2"):
        model = msc.MSC(6, max_sparsity=2, random_state=0).fit(observe("gaussian", codes @ atoms, rng)[0])
    assert model.sparsity_ == 2
