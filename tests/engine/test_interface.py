"""The names through which the domains use the engine: settings, strategies and the fitted value."""

import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import mscapps as msc
from mscapps import engine

ORDER = np.array([3, 0, 5, 1, 4, 2])
SIGNS = np.array([-1.0, 1, -1, -1, 1, 1])


@pytest.fixture(scope="module", params=["per_signal", "shared"])
def case(request, planted):
    """A fitted value and its signals. The atoms differ in popularity and in their mean coefficient."""
    X, atoms = planted(200)
    X[:120] += 3 * atoms[0]
    settings = engine.Settings(6, 2, search=request.param, correlation="ar1", stability=1, random_state=0)
    fitted = engine.fit(engine.Problem.of(settings, X), engine.SeparateFits())
    return fitted, fitted.read(X)


def test_settings_have_the_fields_and_defaults_of_the_estimator():
    # Only the brain fit sets min_pooling.
    assert vars(engine.Settings()) == msc.MSC().get_params() | {"min_pooling": None}
    with pytest.raises(FrozenInstanceError):
        engine.Settings().n_components = 3


def test_changing_signs_changes_the_codes_to_match_and_leaves_the_original(case):
    fitted, signals = case
    before, expected = pickle.dumps(fitted), fitted.encode(signals, 3)
    flipped = fitted.with_signs(SIGNS)
    found = flipped.encode(signals, 3)
    np.testing.assert_array_equal(flipped.atoms, fitted.atoms * SIGNS[:, None])
    np.testing.assert_allclose(flipped.codes(signals), fitted.codes(signals) * SIGNS)
    np.testing.assert_allclose(found.mean_codes, expected.mean_codes * SIGNS, atol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood)
    assert pickle.dumps(fitted) == before


def test_reordering_moves_the_codes_and_findings_and_leaves_the_original(case):
    fitted, signals = case
    before, expected = pickle.dumps(fitted), fitted.encode(signals, 3)
    moved = fitted.reordered(ORDER)
    found = moved.encode(signals, 3)
    np.testing.assert_array_equal(moved.atoms, fitted.atoms[ORDER])
    np.testing.assert_array_equal(moved.findings.stability, fitted.findings.stability[ORDER])
    np.testing.assert_allclose(moved.codes(signals), fitted.codes(signals)[:, ORDER])
    np.testing.assert_allclose(found.atom_probabilities, expected.atom_probabilities[:, ORDER], atol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood)
    assert pickle.dumps(fitted) == before


def test_stored_contents_restore_the_same_value(case):
    fitted, signals = case
    restored = engine.Fitted.restored(pickle.loads(pickle.dumps(fitted.stored())))
    assert restored.record == fitted.record
    for name in ("asked", "settings", "findings"):
        np.testing.assert_equal(vars(getattr(restored, name)), vars(getattr(fitted, name)))
    np.testing.assert_equal(vars(restored.encode(signals, 3)), vars(fitted.encode(signals, 3)))


@pytest.mark.parametrize("sparsity", [1, 3])
@pytest.mark.parametrize("strategy", [engine.Climb(), engine.Narrow(), engine.SeparateFits()], ids=repr)
def test_each_strategy_finds_the_planted_sparsity(strategy, sparsity, sparse_truth, agreement):
    atoms, codes, rng = sparse_truth(800, 50, 10, sparsity, low=5, high=10)
    X = codes @ atoms + rng.standard_normal((800, 50))
    problem = engine.Problem.of(replace(engine.Settings(10), random_state=0), X)
    assert strategy.suited_to(problem) is strategy
    fitted = engine.fit(problem, strategy)
    assert fitted.findings.sparsity == fitted.findings.bic.argmin() + 1 == sparsity
    assert agreement(fitted.atoms, atoms) > 0.97


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_coding_leaves_the_estimator_as_it_was(planted, family):
    X = planted(150, family=family)[0]
    model = msc.MSC(6, family=family, sparsity=2, tol=1e-3, random_state=0).fit(X[:100])
    before = pickle.dumps(model)
    for method in (model.transform, model.encode, model.score_samples):
        method(X[100:])
        assert pickle.dumps(model) == before
