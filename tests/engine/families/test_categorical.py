import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

import mscapps as msc
from mscapps.datasets import make_signals

LEVELS = 2 + np.arange(40) % 3


@pytest.fixture(scope="module")
def data():
    return make_signals(
        200,
        n_positions=40,
        n_components=3,
        family="categorical",
        n_levels=LEVELS,
        strength=1.5,
        random_state=0,
    )


@pytest.fixture(scope="module")
def model(data):
    return msc.MSC(3, family="categorical", sparsity=2, random_state=0).fit(data.X)


def log_likelihood(row, predictor):
    per_position = np.split(predictor, np.cumsum(LEVELS - 1)[:-1])
    chances = (special.softmax(np.append(0, odds)) for odds in per_position)
    return sum(
        stats.multinomial.logpmf(np.arange(len(p)) == x, 1, p) for x, p in zip(row, chances, strict=True)
    )


def test_atoms_are_recovered_with_mixed_numbers_of_levels(data, model, matched):
    assert np.array_equal(model.n_levels_, LEVELS)
    assert matched(model.components_, data.components)[1].min() > 0.93


def test_a_dask_array_gets_the_codes_of_one_in_memory(data, model):
    da = pytest.importorskip("dask.array", reason="the dask extra is not installed")
    X, offset = data.X[:20], np.linspace(-1, 1, (LEVELS - 1).sum())
    lazy = model.transform(da.from_array(X, chunks=(8, 40)), offset=offset)
    np.testing.assert_allclose(lazy.compute(scheduler="synchronous"), model.transform(X, offset=offset))


def test_codes_maximise_the_multinomial_likelihood(data, model):
    codes = model.transform(data.X)
    for i in np.flatnonzero(np.count_nonzero(codes, axis=1) == 2)[:2]:
        used = codes[i] != 0
        best = optimize.minimize(
            lambda a, i=i, u=used: -log_likelihood(data.X[i], a @ model.components_[u]), [0, 0]
        )
        np.testing.assert_allclose(codes[i, used], best.x, rtol=2e-3)


def test_derivatives_match_finite_differences(data, model):
    engine = model._as_fitted().model
    tile = model._as_fitted().read(data.X[:1].astype(float))
    at = np.array([3.0, -2, 1])
    tile.state.update(engine.family.initial_state(tile), support=np.arange(3)[None], code=at[None])
    quadratic = engine.family.scorer(engine.atoms, np.dtype(float)).expand(tile)

    def exact(a):
        return log_likelihood(data.X[0], a @ engine.atoms)

    linear, gram = quadratic.linear[0], quadratic.gram[0]
    assert quadratic.constant[0] + linear @ at - at @ gram @ at / 2 == pytest.approx(exact(at))
    np.testing.assert_allclose(linear - gram @ at, optimize.approx_fprime(at, exact, 1e-6), atol=1e-5)
    step = np.array([0.01, 0.02, -0.01])
    assert 2 * exact(at) - exact(at + step) - exact(at - step) == pytest.approx(step @ gram @ step, rel=1e-3)


@pytest.mark.parametrize("intercept", [False, True])
def test_two_levels_agree_with_the_binomial_family(intercept, matched):
    x = make_signals(200, n_positions=50, n_components=3, family="binomial", strength=1.5, random_state=0).X
    first, second = (
        msc.MSC(3, family=family, sparsity=2, fit_intercept=intercept, random_state=0).fit(x)
        for family in ("categorical", "binomial")
    )
    assert matched(first.components_, second.components_)[1].min() > 0.999
    assert first.score(x) == pytest.approx(second.score(x), abs=0.05)


def test_sparse_input_and_a_saved_model_give_the_same_codes(data, model, tmp_path):
    model.save(tmp_path / "model")
    codes = msc.load(tmp_path / "model").transform(sparse.csr_array(data.X))
    assert np.array_equal(codes, model.transform(data.X))


def test_a_fit_with_levels_a_graph_and_covariates_resumes(data, tmp_path):
    model = msc.MSC(2, family="categorical", n_levels=LEVELS, sparsity=1, tol=1e-2, random_state=0)
    known = {
        "graph": sparse.eye_array(40, k=1),
        "covariates": np.linspace(-1, 1, 40),
        "checkpoint": tmp_path / "c",
    }
    first = model.fit(data.X[:40], **known).components_
    assert model.effects_.shape == (40, 3)
    assert np.array_equal(model.fit(data.X[:40], **known).components_, first)
    with pytest.raises(ValueError, match=r"different .*n_levels"):
        model.set_params(n_levels=LEVELS[::-1] + 2).fit(data.X[:40], **known)


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        (lambda x: x + 1, {}, "Number the levels from 0"),
        (lambda x: x - 1, {}, "Negative values"),
        (lambda x: x / 2, {}, "whole numbers"),
        (lambda x: x * 1000, {}, "more levels than there are signals"),
        (lambda x: x, {"n_levels": 2}, "whose levels are"),
        (lambda x: x, {"n_levels": [3, 3]}, "one for each of the 40 columns"),
    ],
)
def test_bad_levels_are_refused(data, change, params, message):
    with pytest.raises(ValueError, match=message):
        msc.MSC(3, family="categorical", **params).fit(change(data.X))
