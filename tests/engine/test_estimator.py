"""The estimator's interface, and awkward input."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import mscapps as msc

FAMILIES = ["gaussian", "poisson", "negative_binomial", "binomial"]
quietly = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def counts():
    return msc.datasets.make_poisson(60, n_positions=20, n_components=3, random_state=0).X.clip(0, 30)


def trials_for(family):
    return {"trials": 30} if family == "binomial" else {}


@quietly
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
@parametrize_with_checks(
    [
        msc.MSC(3, max_iter=2),
        msc.MSC(2, correlation="ar1", sparsity=1, search="shared", max_iter=2),
        msc.MSC(2, family="negative_binomial", positive_code=True, sparsity=1, max_iter=2),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", FAMILIES)
def test_results_are_consistent(counts, family, dtype, positive):
    x = counts.astype(dtype)
    model = msc.MSC(3, family=family, sparsity=2, positive_code=positive, random_state=0)
    codes, found = model.fit_transform(x, **trials_for(family)), model.encode(x, n_supports=7)
    assert np.array_equal(x, counts)
    assert codes.dtype == model.components_.dtype == model.inverse_transform(codes).dtype == dtype
    np.testing.assert_allclose(np.linalg.norm(model.components_, axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose(codes, found.codes, rtol=1e-4)
    assert codes.min() >= 0 or not positive
    for row, support in zip(codes, found.supports[:, 0], strict=True):
        assert np.flatnonzero(row).tolist() == support[support >= 0].tolist()
    assert np.all(np.diff(found.probabilities, axis=1) <= 0)
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1)
    # Without its calibration, an atom's probability is that of the supports which list it.
    del model._arrays["calibrated_gap"]
    found = model.encode(x, n_supports=7)
    listed = (found.supports[..., None] == np.arange(3)).any(axis=2)
    np.testing.assert_allclose(
        np.einsum("is,isk->ik", found.probabilities, listed), found.atom_probabilities, atol=1e-6
    )
    assert model.score(x) == pytest.approx(found.log_likelihood.mean())
    assert model.score(x) > model.score(x[:, ::-1])
    assert len(model.objective_trace_) == len(model.log_likelihood_trace_) == model.n_iter_
    assert len(model.bic_) == 2


def test_sign_and_order_do_not_depend_on_the_seed(sparse_truth):
    atoms, codes, rng = sparse_truth(500, 30, 4, 1)
    x = (codes * [1, 4, 2, 3]) @ atoms + 0.3 * rng.standard_normal((500, 30))
    expected = atoms[[1, 3, 2, 0]]
    expected *= np.sign(expected[range(4), np.abs(expected).argmax(axis=1)])[:, None]
    for seed in range(3):
        np.testing.assert_allclose(msc.MSC(4, random_state=seed).fit(x).components_, expected, atol=0.05)


@quietly
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("flat", ["some", "all zero", "all constant", "all equal", "a column"])
@pytest.mark.parametrize(
    "params", [*({"family": f} for f in FAMILIES), {"correlation": "ar1", "omega": "per_signal"}]
)
def test_flat_signals_give_finite_results(counts, params, flat, intercept, dtype):
    x = counts.astype(dtype)
    if flat == "some":
        x[:10], x[10:20] = 0, 7
    elif flat == "a column":
        x[:, 3] = 0
    else:
        x[:] = {"all zero": 0, "all constant": 7, "all equal": x[0]}[flat]
    model = msc.MSC(3, fit_intercept=intercept, max_iter=20, random_state=0, **params)
    found = model.fit(x, **trials_for(params.get("family"))).encode(x)
    results = [model.components_, model.bic_, model.objective_trace_, model.inverse_transform(found.codes)]
    assert all(
        np.isfinite(values).all() for values in [*results, *vars(found).values()] if values is not None
    )
    np.testing.assert_allclose(np.linalg.norm(model.components_, axis=1), 1, rtol=1e-4)


@quietly
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_noise_free_signals_are_reproduced_at_any_scale(sparse_truth, scale, dtype):
    atoms, codes, _ = sparse_truth(200, 30, 4, 2)
    x = (scale * codes @ atoms).astype(dtype)
    model = msc.MSC(4, random_state=0).fit(x)
    assert model.sparsity_ == 2
    np.testing.assert_allclose(model.inverse_transform(model.transform(x)) / scale, x / scale, atol=0.02)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_huge_counts_do_not_diverge(sparse_truth, agreement, family):
    atoms, codes, rng = sparse_truth(200, 50, 3, 1, low=5, high=15)
    x = rng.poisson(np.exp(8 + codes @ atoms)).astype(np.float32)
    model = msc.MSC(3, family=family, sparsity=1, fit_intercept=True, random_state=0).fit(x)
    assert agreement(model.components_, atoms - atoms.mean(axis=1, keepdims=True)) > 0.99


def spoiled(value):
    x = np.ones((8, 6))
    x[2, 3] = value
    return x


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({}, {"X": spoiled(np.nan)}, "NaN"),
        ({}, {"X": sparse.csr_array(spoiled(-np.inf))}, "infinity"),
        ({}, {"X": spoiled(1e200)}, "Rescale"),
        ({}, {"X": np.ones(6)}, "2D"),
        ({"family": "poisson"}, {"X": spoiled(-1)}, "needs counts"),
        ({"family": "binomial"}, {"X": spoiled(2)}, "more successes than trials"),
        ({"family": "poisson"}, {"trials": 3}, "trials is for the family 'binomial'"),
        ({"family": "poisson"}, {"offset": np.ones(8)}, r"one per signal \(8, 1\)"),
        ({"family": "poisson"}, {"offset": np.full(6, 3000)}, "log of the exposure"),
        ({"family": "poisson", "correlation": "ar1"}, {}, "correlation is for"),
        ({"family": "normal"}, {}, "family must be"),
        ({"correlation": "ar1"}, {"coords": np.arange(5)}, "one row for each column"),
        ({"correlation": "ar1"}, {"coords": [0, 1, 2, 3, 4, np.nan]}, "missing"),
        ({"correlation": "ar1"}, {"coords": [0, 1, 2, 3, 4, 4]}, "duplicate"),
        ({"correlation": "ar1", "omega": 0.5}, {}, "1/ρ"),
        ({"correlation": "ar1", "noise_variance": 1}, {}, "known `omega`"),
        ({"correlation": "gaussian", "omega": 1e-9, "nugget": 0}, {}, "larger nugget"),
        ({"omega": 0.5}, {}, "Set `correlation`"),
        ({"n_components": 0}, {}, "positive integer"),
        ({"n_components": 9}, {}, "Lower n_components"),
        ({"sparsity": 3}, {}, "Lower `sparsity`"),
        ({"sparsity": 1.5}, {}, "'bic' or a positive integer"),
        ({"fit_intercept": True}, {"covariates": np.ones(6)}, "linearly dependent"),
        ({"dict_init": np.zeros((2, 6))}, {}, "is zero"),
        ({}, {"graph": np.eye(5)}, "graph has shape"),
        ({}, {"segments": [0, 1]}, "one label for each"),
        ({}, {"segments": ["a", "a", "a", "b", "b", None]}, "missing labels"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_fit(params, arguments, message):
    model = msc.MSC(**{"n_components": 2} | params)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": spoiled(0)} | arguments)
    with pytest.raises(NotFittedError):
        model.transform(spoiled(0))


def test_duplicate_coordinates_work_with_segments_or_a_nugget(counts):
    coords = np.tile(np.arange(10), 2)
    for params, known in [({}, {"segments": np.repeat(["a", "b"], 10)}), ({"nugget": 0.2}, {})]:
        model = msc.MSC(3, correlation="exponential", random_state=0, **params).fit(
            counts, coords=coords, **known
        )
        assert np.isfinite(model.score(counts))


def test_per_signal_offsets_must_be_given_again(counts):
    offset = np.zeros((60, 1))
    model = msc.MSC(3, family="poisson", random_state=0).fit(counts, offset=offset)
    with pytest.raises(ValueError, match="Pass `offset` here too"):
        model.transform(counts)
    assert model.transform(counts, offset=offset).shape == (60, 3)


def test_small_numpy_integers_do_not_overflow(counts):
    plain, small = (msc.MSC(kind(3), sparsity=kind(2), random_state=0).fit(counts) for kind in (int, np.int8))
    assert np.array_equal(small.components_, plain.components_)


def test_running_out_of_iterations_warns(counts):
    with pytest.warns(ConvergenceWarning, match="in 2 iterations. Raise max_iter"):
        model = msc.MSC(3, sparsity=1, max_iter=2, random_state=0).fit(counts)
    assert (model.converged_, model.n_iter_) == (False, 2)
