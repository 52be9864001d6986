"""Likelihoods and their derivatives against scipy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from scipy.spatial.distance import cdist
from scipy.special import expit

from mscapps.compute.threads import Workers
from mscapps.engine.em import block_sums, score_supports, without_atoms
from mscapps.engine.families import count_kernels

COUNT_FAMILIES = ["poisson", "negative_binomial", "binomial"]


def scipy_logpmf(family, x, predictor, size, trials=9):
    if family == "poisson":
        return stats.poisson.logpmf(x, np.exp(predictor))
    if family == "binomial":
        return stats.binom.logpmf(x, trials, expit(predictor))
    return stats.nbinom.logpmf(x, size, size / (size + np.exp(predictor)))


def count_problem(assemble, family, m, k, level, dtype=np.float64, **params):
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((k, m)) / np.sqrt(m)
    offset = rng.normal(0.5, 0.3, m)
    predictor = rng.normal(0, 2, (6, k)) @ atoms + offset
    x = rng.binomial(9, expit(predictor)) if family == "binomial" else rng.poisson(np.exp(predictor))
    trials = 9 if family == "binomial" else None
    return *assemble(
        x.astype(dtype), atoms, level, offset=offset, trials=trials, family=family, **params
    ), offset


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("kernel", "omega", "formula"),
    [
        (None, "shared", lambda gap: 1.0 * (gap == 0)),
        ("ar1", 1.6, lambda gap: 1.6**-gap),
        ("exponential", 0.7, lambda gap: np.exp(-0.7 * gap)),
        ("gaussian", 0.4, lambda gap: 0.99 * np.exp(-0.4 * gap**2) + 0.01 * (gap == 0)),
    ],
)
def test_gaussian_evidence_is_scipys_multivariate_normal(assemble, kernel, omega, formula, dimension):
    rng = np.random.default_rng(dimension)
    coords, segments = rng.uniform(0, 8, (12, dimension)), rng.integers(2, size=12)
    x, atoms = rng.normal(0, 2, (5, 12)), rng.standard_normal((4, 12)) / 3
    model, tile = assemble(x, atoms, 2, coords, segments, correlation=kernel, omega=omega, noise_variance=1.7)
    candidates = score_supports(model, model.family.scorer(atoms, x.dtype), tile)[1]

    noise = 1.7 * formula(cdist(coords, coords)) * (segments[:, None] == segments)
    unit = np.exp(np.linalg.slogdet(noise)[1] / 24)
    assert len(candidates.signal) > len(x)
    for i, support, evidence in zip(candidates.signal, candidates.support, candidates.evidence, strict=True):
        used = support[support >= 0]
        mean = unit * model.code_prior.mean[used] @ atoms[used]
        covariance = noise + unit**2 * (atoms[used].T * model.code_prior.variance[used]) @ atoms[used]
        assert evidence == pytest.approx(stats.multivariate_normal.logpdf(x[i], mean, covariance), abs=1e-7)


def test_with_covariates_the_gaussian_density_is_that_of_the_contrasts(assemble):
    rng = np.random.default_rng(0)
    x, atoms, covariates = (
        rng.normal(5, 1, (4, 15)),
        rng.standard_normal((2, 15)),
        rng.standard_normal((15, 2)),
    )
    model, tile = assemble(
        x, atoms, 1, covariates=covariates, fit_intercept=True, correlation="ar1", omega=2, noise_variance=0.8
    )
    contrasts = linalg.null_space(np.column_stack([np.ones(15), covariates]).T)
    noise = contrasts.T @ (0.8 * linalg.toeplitz(0.5 ** np.arange(15))) @ contrasts
    expected = stats.multivariate_normal.logpdf(x @ contrasts, cov=noise)
    np.testing.assert_allclose(model.family.scorer(atoms, x.dtype).expand(tile).constant, expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-5)])
@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_count_likelihood_and_derivatives(assemble, family, dtype, tolerance):
    model, tile, offset = count_problem(assemble, family, 50, 3, 1, dtype)
    tile.state["support"][:], tile.state["code"][:] = 1, np.linspace(-20, 20, 6)[:, None]
    predictor = tile.state["code"] * model.atoms[1] + offset
    likelihood, slope, bend = model.family.scorer(model.atoms, tile.x.dtype).derivatives(tile)

    low, middle, high = (
        scipy_logpmf(family, tile.x.astype(int), predictor + h, np.e) for h in (-1e-3, 0, 1e-3)
    )
    np.testing.assert_allclose(likelihood, middle.sum(axis=1), rtol=tolerance)
    np.testing.assert_allclose(slope, (high - low) / 2e-3, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(bend, (2 * middle - high - low) / 1e-6, rtol=1e-3, atol=1e-4)


def test_large_and_fractional_counts_have_the_right_constant():
    from scipy.special import gammaln

    x, base = np.array([[0, 1, 2.5, 63, 64, 0.01, 1e5]] * 2), np.array([1, 0.03])
    expected = gammaln(x + base[:, None]) - gammaln(base[:, None]) - x * np.log(base[:, None])
    np.testing.assert_allclose(
        count_kernels.log_rising(x, count_kernels.tally(x), base), expected.sum(axis=1), rtol=1e-12
    )


@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_count_evidence_is_close_to_the_integral(assemble, family):
    model, tile, offset = count_problem(assemble, family, 150, 3, 1)
    candidates = score_supports(model, model.family.scorer(model.atoms, tile.x.dtype), tile)[1]
    candidates.weigh()
    grid, prior = np.linspace(-15, 15, 1501), model.code_prior
    rows = [row for row in candidates.best() if candidates.size[row] == 1]
    assert len(rows) >= 3
    for row in rows:
        k, x = candidates.support[row, 0], tile.x[candidates.signal[row]]
        log_joint = scipy_logpmf(family, x, np.outer(grid, model.atoms[k]) + offset, np.e).sum(axis=1)
        log_joint += stats.norm.logpdf(grid, prior.mean[k], np.sqrt(prior.variance[k]))
        assert integrate.trapezoid(np.exp(log_joint - candidates.evidence[row]), grid) == pytest.approx(
            1, abs=0.03
        )


@pytest.mark.parametrize("family", ["gaussian", *COUNT_FAMILIES])
def test_atom_gradient_is_that_of_the_mixture_likelihood(assemble, family):
    if family == "gaussian":
        rng = np.random.default_rng(0)
        x, atoms = rng.standard_normal((6, 40)), rng.standard_normal((3, 40)) / 6
        model, signals = assemble(x, atoms, 2, correlation="ar1", omega=3, noise_variance=1.0)
    else:
        model, signals, _ = count_problem(assemble, family, 400, 3, 2, beam_width=8)

    def sums_at(atoms):
        moved, block = replace(model, atoms=atoms), without_atoms(model.family, signals, 2, Workers())
        scorer = model.family.scorer(atoms, block.x.dtype)
        # A few passes bring each signal's expansion to its best support.
        return [block_sums(moved, scorer, block, 0.0, 0, update_noise=False) for _ in range(4)][-1]

    gradient = model.family.atom_system(sums_at(model.atoms), model.atoms).gradient
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    change = sums_at(model.atoms + step)["log_likelihood"] - sums_at(model.atoms - step)["log_likelihood"]
    assert change / 2 == pytest.approx(np.vdot(gradient, step), rel=1e-3 if family == "gaussian" else 0.03)
