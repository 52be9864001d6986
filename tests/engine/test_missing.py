import numpy as np
import pytest
from scipy import sparse, stats

import mscapps as msc
from mscapps.datasets import make_signals

FAMILIES = ("gaussian", "poisson", "negative_binomial", "binomial", "categorical")
LOST = np.random.default_rng(0).random((150, 40)) < 0.25


def simulate(family):
    strength = 1.5 if family in FAMILIES[3:] else 0.9
    return make_signals(150, n_positions=40, n_components=3, family=family, strength=strength, random_state=1)


def estimator(family="gaussian", **params):
    return msc.MSC(3, family=family, sparsity=2, tol=1e-3, random_state=0, **params)


@pytest.mark.parametrize("family", FAMILIES)
def test_masked_entries_change_nothing_and_atoms_are_recovered(family, matched):
    data = simulate(family)
    holed, wild = np.where(LOST, np.nan, data.X), np.ma.masked_array(np.where(LOST, -1e30, data.X), LOST)
    first, second = estimator(family).fit(holed, missing=LOST), estimator(family).fit(wild)
    assert np.array_equal(first.components_, second.components_)
    assert np.array_equal(first.transform(holed, missing=LOST), second.transform(wild))
    assert matched(first.components_, data.components)[1].min() > 0.85
    filled = first.impute(holed, missing=LOST)
    assert np.array_equal(filled[~LOST], data.X[~LOST])
    if family == "categorical":
        assert np.mean(filled[LOST] == data.X[LOST]) > 0.45
    else:
        assert np.corrcoef(filled[LOST], data.X[LOST])[0, 1] > 0.4


@pytest.mark.parametrize("family", FAMILIES[:4])
def test_a_masked_position_scores_as_if_it_were_not_there(family):
    x, kept = simulate(family).X, np.arange(40) % 4 > 0
    model = estimator(family, fit_intercept=family != "gaussian").fit(x)
    contents = model._as_fitted().stored()
    contents["fitted"] |= {"components_": model.components_[:, kept], "n_features_in_": 30}
    arrays = contents["arrays"]
    contents["arrays"] = arrays | {name: arrays[name][kept] for name in ("coords", "segments")}
    contents["arrays"]["design"] = arrays["design"][:, kept]
    shorter = msc.MSC._from_contents(contents)
    np.testing.assert_allclose(
        model.score_samples(x, missing=~kept), shorter.score_samples(x[:, kept]), atol=0.05
    )


def test_gaussian_codes_and_intercepts_are_least_squares_on_the_observed_entries():
    x = simulate("gaussian").X + 5
    model = estimator(fit_intercept=True).fit(x, missing=LOST)
    found = model.encode(x, missing=LOST)
    for row, seen, codes, effect in zip(x, ~LOST, found.codes, found.effects, strict=True):
        design = np.vstack([model.components_[codes != 0], np.ones(40)]).T
        expected = np.linalg.lstsq(design[seen], row[seen], rcond=None)[0]
        np.testing.assert_allclose(np.append(codes[codes != 0], effect), expected, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_the_held_out_score_is_the_density_at_the_prediction(family):
    x = simulate(family).X.astype(float)
    model = estimator(family).fit(x, missing=LOST)
    mean = model.impute(x, missing=LOST)
    if family == "poisson":
        density = stats.poisson.logpmf(x, mean)
    else:
        density = stats.norm.logpdf(x, mean, model.encode(x, missing=LOST).noise_variance[:, None] ** 0.5)
    assert model.score_held_out(x, LOST) == pytest.approx(density[LOST].mean())
    too_few = msc.MSC(1, family=family, random_state=0).fit(x, missing=LOST)
    assert too_few.score_held_out(x, LOST) < model.score_held_out(x, LOST)


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_wholly_missing_signals_and_positions_are_harmless(family):
    x, lost = simulate(family).X, LOST.copy()
    lost[0], lost[:, 0] = True, True
    model = estimator(family, fit_intercept=True).fit(sparse.csr_array(x), missing=lost)
    assert np.isfinite(model.impute(x, missing=lost)).all()
    assert np.isfinite(model.score_samples(x, missing=lost)).all()


def test_long_quiet_signals_with_gaps_are_coded_with_the_noise_of_the_fit(sparse_truth):
    atoms, codes, rng = sparse_truth(40, 3000, 3, 1, low=40, high=60)
    x = (codes @ atoms + 0.05 * rng.standard_normal((40, 3000))).astype(np.float32)
    lost = rng.random(x.shape) < 0.1
    model = estimator().fit(x, missing=lost)
    assert np.median(model.encode(x, missing=lost).noise_variance) == pytest.approx(0.05**2, rel=0.2)


def test_a_dask_array_gives_the_same_choices_and_fit():
    da = pytest.importorskip("dask.array")
    x, model = simulate("gaussian").X, estimator(stability=1).set_params(n_components="auto")
    local = model.fit(x, missing=LOST).components_, model.stability_
    model.fit(da.from_array(x, chunks=(75, 40)), missing=LOST)
    np.testing.assert_allclose(model.components_, local[0], atol=1e-6)
    np.testing.assert_allclose(model.stability_, local[1], atol=1e-6)


@pytest.mark.parametrize(
    ("params", "mask", "message"),
    [
        ({"correlation": "ar1"}, LOST, "Set correlation=None"),
        ({"correlation": "auto"}, LOST, "Set correlation=None"),
        ({}, LOST.astype(int), "must be boolean"),
        ({}, LOST.T, "has shape"),
        ({}, np.ones(40, bool), "invert it"),
    ],
)
def test_bad_masks_are_refused(params, mask, message):
    with pytest.raises(ValueError, match=message):
        estimator(**params).fit(simulate("gaussian").X, missing=mask)
