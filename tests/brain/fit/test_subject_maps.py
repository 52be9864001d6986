import tracemalloc
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import mscapps as msc
from mscapps.brain.fit.dual_regression import DualRegression, least_squares_maps
from mscapps.brain.fit.prior import Prior
from mscapps.brain.fit.subject_maps import posterior_maps
from mscapps.brain.prepare.series import CleanRun

SPREAD = 0.3


@pytest.fixture(scope="module")
def study(toy):
    """People differ only in the first 60 regions of the first network. The last six are not fitted."""
    truth = np.tile(toy.maps, (30, 1, 1))
    truth[:, 0, :60] += np.random.default_rng(0).normal(0, SPREAD, (30, 60))
    runs = [toy.run(120, seed, maps=maps).series for seed, maps in enumerate(truth)]
    nets = toy.nets(mask=None, standardize=False).fit(runs[:24])
    order = toy.correlations(toy.maps, nets.components_).argmax(axis=1)
    return SimpleNamespace(nets=nets, runs=runs[24:], truth=truth[24:], order=order)


def test_the_variance_between_people_is_learned_where_it_is(study):
    deviation = np.sqrt(study.nets._prior.variance[study.order])
    assert np.median(deviation[0, :60]) == pytest.approx(SPREAD, rel=0.25)
    assert np.median(deviation[0, 60:]) < SPREAD / 3
    assert np.median(deviation[1:]) < SPREAD / 3


def test_maps_beat_the_group_and_dual_regression_and_their_intervals_hold(study):
    maps, std = (
        np.array(found)[:, study.order] for found in study.nets.subject_maps(study.runs, return_std=True)
    )
    group = study.nets.components_
    centred = [run - run.mean(axis=0) for run in study.runs]
    dual = np.array([np.linalg.lstsq(run @ np.linalg.pinv(group), run, rcond=None)[0] for run in centred])
    errors = [
        np.mean((found - study.truth) ** 2) for found in (maps, group[study.order], dual[:, study.order])
    ]
    assert errors[0] < 0.6 * min(errors[1:])
    assert 0.88 < np.mean(np.abs(maps - study.truth)[:, 0, :60] < 1.96 * std[:, 0, :60]) < 0.99


def test_more_runs_are_surer_and_a_runs_scale_does_not_matter(study):
    run = study.runs[0]
    (one, scaled, _), (std, _, pooled_std) = study.nets.subject_maps(
        [run, 50 * run, run, run], subjects=[0, 1, 2, 2], return_std=True
    )
    np.testing.assert_allclose(scaled, one, atol=1e-3)
    assert np.median(pooled_std.iloc[study.order[0], :60] / std.iloc[study.order[0], :60]) < 0.8


def test_a_region_that_a_run_lacks_keeps_the_prior(study):
    run = study.runs[0].copy()
    run[:, 5] = np.nan
    (maps,), (std,) = study.nets.subject_maps([run], return_std=True)
    np.testing.assert_allclose(maps[5], study.nets._prior.mean[:, 5], atol=1e-6)
    assert np.all(std[5] ** 2 >= study.nets._prior.variance[:, 5])


def test_the_posterior_is_that_of_the_mixture_of_normals():
    rng = np.random.default_rng(0)
    prior = Prior(rng.normal(size=(2, 30)), rng.uniform(0.01, 0.05, (2, 30)))
    courses = rng.normal(size=(12, 2))
    series = courses @ (prior.mean + np.linspace(0, 2.5, 30)) + rng.normal(size=(12, 30))
    halves = list(zip(np.split(courses, 2), np.split(series, 2), strict=True))
    grams, products = np.array([a.T @ a for a, _ in halves]), np.array([a.T @ x for a, x in halves])
    mean, std = posterior_maps([DualRegression(grams, products, None, np.ones(30, bool), 12, 1.5)], prior, 1)

    wide = np.sum(prior.mean**4, axis=1) / np.sum(prior.mean**2, axis=1)
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), axis=-1).reshape(-1, 2)
    for voxel in range(0, 30, 3):
        density = 0.999 * stats.multivariate_normal([0, 0], prior.variance[:, voxel]).pdf(grid)
        density += 0.001 * stats.multivariate_normal([0, 0], wide).pdf(grid)
        values = prior.mean[:, voxel] + grid
        density *= np.exp(-np.sum((series[:, voxel] - values @ courses.T) ** 2, axis=1) / 3)
        expected = np.average(values, 0, density)
        np.testing.assert_allclose(mean[:, voxel], expected, atol=1e-3)
        np.testing.assert_allclose(
            std[:, voxel] ** 2, np.average((values - expected) ** 2, 0, density), atol=1e-3
        )


def test_unshrunk_maps_are_dual_regression_with_scaled_time_courses(toy):
    series, times = toy.run().series - 100, np.arange(80)
    series -= series.mean(axis=0)
    courses = stats.zscore(series @ np.linalg.pinv(toy.maps))
    run = DualRegression.of(CleanRun(series, times >= 0, times, 2.0), toy.maps, np.ones(256))
    np.testing.assert_allclose(least_squares_maps([run]), np.linalg.pinv(courses) @ series, atol=1e-4)


def test_the_prior_is_saved_and_workers_give_the_same_maps(study, tmp_path):
    study.nets.save(tmp_path / "nets.msc")
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with distributed.Client(n_workers=1, processes=False, protocol="tcp", **local) as client:
        remote = msc.load(tmp_path / "nets.msc").subject_maps(study.runs[:3], client=client)
    np.testing.assert_allclose(remote, study.nets.subject_maps(study.runs[:3]), atol=1e-6)


def test_memory_does_not_grow_with_the_subjects(study):
    def peak(n_subjects):
        found = study.nets.iter_subject_maps(study.runs[:1] * n_subjects)
        tracemalloc.start()
        try:
            deque(found, maxlen=0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # A subject's maps and their uncertainty take 6 kB, and a run takes 120 kB.
    assert peak(30) - peak(3) < 80_000


def test_real_patients_maps_repeat_and_predict_their_next_scan(data_dir):
    with np.load(data_dir / "brain/stages_rest/two_sessions.npz") as stored:
        runs = [stored[name] for name in sorted(stored)]
    nets = msc.BrainNetworks(15, sparsity=5, random_state=0, n_jobs=1).fit(runs[:20])
    maps = np.array(nets.subject_maps(runs[20:])).reshape(9, 2, 15, -1)
    deviations = (maps - maps.mean(axis=0)).reshape(9, 2, -1)
    assert np.mean([np.corrcoef(pair)[0, 1] for pair in deviations]) > 0.25

    def explained(rows, run):
        return np.mean((stats.zscore(run) @ np.linalg.qr(rows.T)[0]) ** 2) * 15 / run.shape[1]

    pairs = zip(maps[:, 0], runs[21::2], strict=True)
    assert np.mean([explained(own, run) - explained(nets.components_, run) for own, run in pairs]) > 0.03
