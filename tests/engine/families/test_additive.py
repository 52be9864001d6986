"""The additive Poisson family, against statsmodels, quadrature and exhaustive search."""

import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse, stats
from scipy.optimize import linear_sum_assignment

import mscapps as msc
from mscapps import engine
from mscapps.compute.threads import Workers

K, M = 5, 60


@pytest.fixture(scope="module")
def planted():
    """Return counts, their atoms, and their codes, which have two atoms each."""
    rng = np.random.default_rng(0)
    atoms = rng.dirichlet(np.full(M, 0.4), K) + 1e-3
    codes = np.zeros((300, K))
    for row in codes:
        row[rng.choice(K, 2, replace=False)] = rng.uniform(60, 300, 2)
    return rng.poisson(codes @ atoms).astype(float), atoms, codes


def additive(n_components=K, **settings):
    return msc.MSC(n_components, family="additive_poisson", random_state=0, progress=False, **settings)


@pytest.fixture(scope="module")
def known(planted):
    return additive(fixed_atoms=planted[1]).fit(planted[0])


def unit(atoms):
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


def scored(x, atoms, search, beam_width=4):
    problem = engine.Problem.of(
        engine.Settings(len(atoms), family="additive_poisson", beam_width=beam_width), x
    )
    model = replace(problem.initial_model(), atoms=atoms, search=search)
    tile = engine.without_atoms(model.family, problem.signals, search.sparsity, Workers())
    return engine.score_supports(model, model.family.scorer(atoms, x.dtype), tile)[1]


def test_fixed_atoms_stay_and_the_sparsity_is_found(planted, known):
    x, atoms, codes = planted
    np.testing.assert_allclose(known.components_, unit(atoms), rtol=1e-12)
    assert known.sparsity_ == 2
    assert np.mean((known.transform(x) > 0) == (codes > 0)) > 0.995


@pytest.mark.parametrize("background", [None, 0.5])
def test_codes_are_those_of_an_identity_link_glm(planted, known, background):
    x = planted[0][:8]
    missing = np.random.default_rng(1).random(x.shape) < 0.2
    for row, hidden, code in zip(
        x, missing, known.transform(x, offset=background, missing=missing), strict=True
    ):
        design = known.components_[code > 0].T[~hidden]
        with warnings.catch_warnings(action="ignore"):
            family = sm.families.Poisson(sm.families.links.Identity())
            glm = sm.GLM(row[~hidden], design, family, offset=np.full(len(design), background or 0))
            expected = glm.fit(start_params=np.full(design.shape[1], 30.0), tol=1e-12).params
        np.testing.assert_allclose(code[code > 0], expected, rtol=1e-4)


def test_evidence_is_the_integral_over_the_shares(planted):
    x, atoms = planted[0][:1], planted[1]
    support = np.flatnonzero(planted[2][0])
    found = scored(x, atoms, engine.SharedSearch.over(support[None], np.full(3, 1 / 3)))
    grid = np.linspace(0.004, 1.2, 300)
    shares = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    profiles = atoms[support] / atoms[support].sum(axis=1, keepdims=True)
    shape = engine.AdditivePoisson.shape
    density = stats.poisson.logpmf(x[0], x.sum() * shares @ profiles).sum(axis=1)
    density += stats.gamma.logpdf(shares, shape, scale=1 / (2 * shape)).sum(axis=1)
    weight = np.exp(density)
    assert found.evidence[0] == pytest.approx(np.log(weight.sum() * 0.004**2), abs=0.1)
    np.testing.assert_allclose(
        found.mean[0] * atoms[support].sum(axis=1), weight @ shares / weight.sum(), rtol=0.01
    )


def test_the_beam_gives_the_probabilities_of_an_exhaustive_search(planted):
    x = np.random.default_rng(2).binomial(planted[0].astype(int), 0.06).astype(float)
    table = [
        [*chosen, *[-1] * (K - size)] for size in range(K + 1) for chosen in combinations(range(K), size)
    ]
    beam = engine.PerSignalSearch.uniform(K, K, 4)
    every = engine.SharedSearch.over(np.array(table), beam.size_probability)
    probabilities = []
    for found in (scored(x, planted[1], beam), scored(x, planted[1], every, beam_width=2**K)):
        found.weigh()
        probabilities.append(found.spread(np.ones_like(found.mean), len(x), K))
    assert np.mean((probabilities[1] > 0.1) & (probabilities[1] < 0.9)) > 0.2
    assert np.abs(probabilities[0] - probabilities[1]).mean() < 0.03


@pytest.mark.parametrize("n_fixed", [0, 3])
def test_atoms_are_learned(planted, n_fixed, tmp_path):
    x, atoms, _ = planted
    model = additive(fixed_atoms=atoms[:n_fixed] if n_fixed else None).fit(sparse.csr_array(x))
    cosine = model.components_ @ unit(atoms).T
    assert model.components_.min() >= 0 and model.sparsity_ == 2
    assert cosine[linear_sum_assignment(-cosine)].min() > 0.995
    np.testing.assert_allclose(model.components_[:n_fixed], unit(atoms)[:n_fixed], rtol=1e-12)
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(msc.load(tmp_path / "model").transform(x), model.transform(x))


def test_held_out_entries_are_scored_by_the_poisson_density(planted, known):
    x = planted[0][:40]
    held = np.random.default_rng(3).random(x.shape) < 0.2
    expected = stats.poisson.logpmf(x, known.impute(x, missing=held))[held].mean()
    assert known.score_held_out(x, held) == pytest.approx(expected, abs=1e-4)


def test_empty_signals_get_no_atoms(known):
    assert not known.transform(np.zeros((2, M))).any()


@pytest.mark.parametrize(
    ("settings", "arguments", "words"),
    [
        ({"fit_intercept": True}, {}, "neither `covariates` nor"),
        ({}, {"graph": np.eye(M, k=1) + np.eye(M, k=-1)}, "does not smooth"),
        ({}, {"offset": -1.0}, "not their logarithm"),
        ({"fixed_atoms": -np.ones((2, M))}, {}, "neither negative"),
        ({"fixed_atoms": np.ones((2, 7))}, {}, "has 7 columns"),
        ({"fixed_atoms": np.ones((6, M))}, {}, "Set it to 6"),
    ],
)
def test_what_the_family_cannot_do_is_refused(planted, settings, arguments, words):
    with pytest.raises(ValueError, match=words):
        additive(**settings).fit(planted[0], **arguments)


def test_only_this_family_takes_fixed_atoms(planted):
    with pytest.raises(ValueError, match="for the family 'additive_poisson'"):
        msc.MSC(K, fixed_atoms=planted[1]).fit(planted[0])
