"""Baselines, masks and lazy arrays."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mscapps as msc

da = pytest.importorskip("dask.array", reason="the dask extra is not installed")


@pytest.mark.parametrize(
    ("dtype", "baseline", "params", "gaps"),
    [
        (np.float64, 1e5, {}, False),
        (np.float64, -1e12, {}, False),
        (np.float32, 1e6, {}, False),
        (np.float64, 1e10, {"correlation": "ar1", "omega": "per_signal"}, False),
        (np.float64, 1e10, {}, True),
    ],
)
def test_an_intercept_absorbs_any_baseline(planted, agreement, dtype, baseline, params, gaps):
    X, rng = planted(300, 40, 4)[0], np.random.default_rng(0)
    levels, missing = baseline * rng.uniform(0.5, 1, (300, 1)), (rng.random(X.shape) < 0.1) & gaps
    plain, raised = (
        msc.MSC(4, fit_intercept=True, random_state=0, **params).fit(values.astype(dtype), missing=missing)
        for values in (X, X + levels)
    )
    assert agreement(raised.components_, plain.components_) > 0.999
    np.testing.assert_allclose(raised.effects_ - levels, plain.effects_, atol=0.2)
    codes = raised.transform((X + levels).astype(dtype), missing=missing) @ raised.components_
    assert np.median(np.abs(codes - plain.transform(X, missing=missing) @ plain.components_)) < 0.02


@pytest.fixture
def masked(planted):
    X = planted(300, 40, 4)[0]
    hidden = np.random.default_rng(0).random(X.shape) < 0.1
    return np.ma.masked_array(np.where(hidden, 99.0, X), hidden)


def test_a_mask_is_honoured_in_dask_arrays_and_in_lists_of_rows(masked):
    model = msc.MSC(4, sparsity=2, random_state=0).fit(masked)
    chunked = da.from_array(masked, chunks=(100, 25), asarray=False)
    for X in (chunked, list(masked)):
        again = msc.MSC(4, sparsity=2, random_state=0).fit(X)
        np.testing.assert_allclose(again.components_, model.components_, atol=1e-6)
        np.testing.assert_allclose(np.asarray(model.transform(X)), model.transform(masked), atol=1e-6)
        np.testing.assert_allclose(model.score_samples(X), model.score_samples(masked))
        with pytest.raises(ValueError, match="whole signals"):
            model.test_correlation(X)


def test_a_mask_that_dask_does_not_declare_is_never_read_as_data(masked):
    undeclared = da.from_array(masked, chunks=100, asarray=False).map_blocks(
        lambda c: c, meta=np.empty((0, 0))
    )
    with pytest.raises(ValueError, match="missing="):
        msc.MSC(4).fit(undeclared)


def test_only_the_signals_may_be_masked(masked):
    with pytest.raises(ValueError, match="offset has masked entries"):
        msc.MSC(4).fit(masked.data, offset=masked)


def test_transform_reads_and_checks_no_chunk_until_it_is_computed(planted):
    X, reads = planted(300, 40, 4)[0], []
    model = msc.MSC(4, sparsity=2, random_state=0).fit(X)

    def read(chunk):
        reads.append(len(chunk))
        return chunk * np.nan

    codes = model.transform(da.from_array(X, chunks=(100, 40)).map_blocks(read, meta=np.empty((0, 0))))
    assert reads == []
    with pytest.raises(ValueError, match="NaN"):
        codes.compute()


def test_omega_is_infinite_and_not_capped_where_it_overflows():
    noise = lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal((300, 40)))
    model = msc.MSC(1, correlation="ar1", sparsity=1, random_state=0)
    assert model.fit(noise, coords=0.1 * np.arange(40)).omega_ ** -0.1 == pytest.approx(0.5, abs=0.1)
    assert model.fit(noise, coords=1e-4 * np.arange(40)).omega_ == np.inf


@pytest.mark.parametrize(
    "params",
    [
        {"min_sparsity": 3, "max_sparsity": 2},
        {"min_sparsity": 5},
        {"min_sparsity": 3, "sparsity": 2},
        {"max_sparsity": 2, "sparsity": 3},
        {"max_components": 3},
        {"min_sparsity": 5, "n_components": "auto", "max_components": 4},
    ],
)
def test_contradictory_limits_are_refused(planted, params):
    with pytest.raises(ValueError, match="is more than"):
        msc.MSC(**{"n_components": 4} | params).fit(planted(50)[0])


def test_trials_are_refused_wherever_the_family_has_none(planted):
    X = planted(50)[0]
    model = msc.MSC(2, sparsity=1, tol=0.1).fit(X)
    with pytest.raises(ValueError, match="trials is for the family 'binomial'"):
        model.inverse_transform(model.transform(X), trials=3)


@pytest.mark.parametrize("form", [list, tuple, pd.Series, pd.Index])
def test_any_ordinary_sequence_is_taken(planted, form):
    X, steps = planted(60, 12, 2)[0], np.arange(12)
    given = {"coords": steps**2, "segments": steps // 6, "covariates": steps % 3, "offset": steps / 9}
    model = msc.MSC(2, sparsity=1, correlation="ar1", tol=0.1, random_state=0)
    graph = np.eye(12, k=1)
    expected = model.fit(X, graph=graph, **given).components_
    model.fit(X, graph=tuple(map(tuple, graph)), **{name: form(values) for name, values in given.items()})
    np.testing.assert_array_equal(model.components_, expected)
