"""Several runs are reduced in time as they are read."""

import tracemalloc
from collections import Counter

import nibabel as nib
import numpy as np
import pytest
from scipy import linalg, ndimage, signal
from scipy.optimize import linear_sum_assignment

import mscapps as msc
from mscapps.brain.prepare import reduction
from mscapps.brain.prepare.run_cache import RunCache
from mscapps.brain.prepare.series import CleanRun
from mscapps.brain.read.opening import BoldRun


@pytest.fixture(scope="module")
def paths(toy, tmp_path_factory):
    folder = tmp_path_factory.mktemp("group")
    for seed, (n_volumes, rho) in enumerate([(80, 0.2), (60, 0.6), (70, 0.4), (90, 0.4)]):
        nib.save(toy.run(n_volumes, seed, rho).img, folder / f"{seed}.nii.gz")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def group(toy, paths):
    return toy.nets(n_reduced=20, standardize=False).fit(paths)


@pytest.fixture
def reads(monkeypatch):
    """Counts the reads of each file, and is interrupted at the one named "stop"."""
    counts, read = Counter(), BoldRun.read

    def counted(run):
        if counts["stop"] == run.sources[0]:
            raise KeyboardInterrupt
        counts[run.sources[0]] += 1
        return read(run)

    monkeypatch.setattr(BoldRun, "read", counted)
    return counts


def inside(toy, nets, name):
    return getattr(nets, f"{name}_img_").get_fdata()[toy.mask].T


def test_a_reduced_group_has_the_results_of_a_whole_one(toy, paths):
    group, whole = (toy.nets(sparsity="bic", n_reduced=n, standardize=False).fit(paths) for n in (20, None))
    assert group.sparsity_ == whole.sparsity_ == 2
    np.testing.assert_allclose(group.components_, whole.components_, atol=0.2)
    np.testing.assert_allclose(group.components_.sum(axis=1), whole.components_.sum(axis=1), rtol=0.03)
    assert np.mean((inside(toy, group, "probability") > 0.5) == (toy.maps > 0)) > 0.99
    for name in ("noise_variance", "noise_correlation"):
        np.testing.assert_allclose(inside(toy, group, name), inside(toy, whole, name), atol=0.15)
        assert np.corrcoef(inside(toy, group, name), inside(toy, whole, name))[0, 1] > 0.8
    for found, expected in zip(group.time_courses_, group.transform(paths), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert "reduction" not in whole._record


def test_the_record_says_what_was_done(group):
    record, done = group._fitted.record, group._record["reduction"]
    assert (record.correlation, record.omega_set_by, record.n_positions) == ("ar1", "per_run", 300)
    assert (group.correlation_, done["n_components"]) == ("ar1", 20)
    np.testing.assert_allclose(done["run_correlation"], [0.2, 0.6, 0.4, 0.4], atol=0.06)


def test_the_order_of_runs_hardly_matters(toy, paths, group):
    backward = toy.nets(n_reduced=20, standardize=False).fit(paths[::-1])
    assert np.diag(toy.correlations(group.components_, backward.components_)).min() > 0.9999
    assert [len(run) for run in backward.time_courses_] == [90, 70, 60, 80]


def test_a_saved_group_gives_subject_maps_in_its_units(toy, paths, group, tmp_path):
    group.save(tmp_path / "group.msc")
    loaded = msc.load(tmp_path / "group.msc")
    (pooled,) = loaded.subject_maps(paths, subjects=["a"] * 4)
    np.testing.assert_allclose(pooled.get_fdata()[toy.mask].T, group.components_, atol=0.05)
    (alone,) = loaded.subject_maps(toy.run(16, seed=9).img)
    assert np.median(alone.get_fdata()[toy.mask].T[toy.maps > 0] / toy.maps[toy.maps > 0]) == pytest.approx(
        1, abs=0.2
    )


def test_merging_is_the_svd_of_the_whitened_runs():
    rng, times = np.random.default_rng(0), np.delete(np.arange(33), [7, 8, 20])
    maps = rng.standard_normal((3, 400))
    runs, white = [], []
    for rho in (0.3, 0.7):
        noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((83, 400)), axis=0)
        series = (rng.standard_normal((30, 3)) @ maps + noise[50 + times]).astype(np.float32)
        runs.append(reduction.reduce_run(CleanRun(series, times >= 0, times, 2.0), 10, 3, "ar1", 1))
        (found,) = runs[-1].run_correlation
        assert found == pytest.approx(rho, abs=0.04)
        lower = linalg.cholesky(found ** np.abs(times[:, None] - times), lower=True)
        white.append(linalg.solve_triangular(lower, series, lower=True))
    merged, white = reduction.merge(*runs, 10, 1), np.vstack(white)
    squares = np.sum(white**2, axis=0)
    np.testing.assert_allclose(merged.sum_of_squares, squares, rtol=1e-4)
    axes = np.linalg.svd(white / np.sqrt(squares), full_matrices=False)[0][:, :3]
    np.testing.assert_allclose(np.abs(merged.scores[:, :3]), np.abs(white.T @ axes), atol=0.1)


def test_a_group_of_two_keeps_every_network(toy):
    """Smooth, correlated networks that lie a little differently in each subject can pass for AR(1) noise."""
    rng, points = np.random.default_rng(0), np.argwhere(np.ones((16, 16, 12)))
    centres, mixing = rng.permutation(points)[:18].reshape(6, 3, 1, 3), linalg.cholesky(0.8 * np.eye(6) + 0.2)
    own = [
        np.exp(-np.sum((points - centres - rng.normal(0, 0.7, centres.shape)) ** 2, axis=-1) / 6.5).max(
            axis=1
        )
        for _ in range(2)
    ]
    imgs = []
    for maps in own:
        courses = ndimage.gaussian_filter1d(rng.standard_normal((150, 6)), 1.5, axis=0) @ mixing
        noise = signal.lfilter([1], [1, -0.35], rng.standard_normal((150, len(points))), axis=0)
        imgs.append(toy.image((100 + courses / courses.std(axis=0) @ maps + noise).T.reshape(16, 16, 12, -1)))
    mask = nib.Nifti1Image(np.ones((16, 16, 12), np.uint8), toy.affine)
    r = toy.correlations(np.mean(own, axis=0), toy.nets(6, mask=mask, smoothing_fwhm=4).fit(imgs).components_)
    assert r[linear_sum_assignment(-r)].min() > 0.75


def test_no_region_loses_its_noise_to_a_spare_network(capsys, tmp_path):
    rng, maps = np.random.default_rng(0), np.repeat(np.eye(2), 8, axis=1)
    tables = [rng.normal(size=(300, 2)) @ maps + rng.normal(size=(300, 16)) for _ in range(2)]
    nets = msc.BrainNetworks(5, sparsity=2, random_state=0, n_jobs=1).fit(tables)
    assert "copied one region" in capsys.readouterr().err
    assert nets.components_.max() < 5
    nets.save(tmp_path / "nets.msc")
    np.testing.assert_array_equal(msc.load(tmp_path / "nets.msc").components_, nets.components_)


def test_choices_are_made_for_groups(toy, paths):
    nets = toy.nets("auto", max_components=8, correlation="auto", stability=1).fit(paths)
    assert (nets.n_components_, nets.correlation_) == (3, "exponential")
    assert nets.correlation_test_["pvalue"] < 0.01
    assert nets.stable_.all()


@pytest.mark.parametrize(
    ("options", "rho"), [({"correlation": None}, 0), ({"correlation": "gaussian", "omega": "shared"}, 0.38)]
)
def test_other_noise_models(toy, paths, options, rho):
    nets = toy.nets(**options).fit(paths)
    assert toy.recovery(nets.components_) > 0.97
    (found,) = np.unique(inside(toy, nets, "noise_correlation"))
    assert found == pytest.approx(rho, abs=0.04)


def test_a_region_that_some_runs_lack(toy):
    tables = [toy.run(seed=seed).series for seed in range(3)]
    tables[0][:, 5] = np.nan
    for table in tables:
        table[:, 9] = np.nan
    with pytest.warns(UserWarning, match="Region"):
        nets = toy.nets(mask=None, standardize=False).fit(tables)
    assert not nets.components_[:, 9].any()
    assert 0.5 < nets.components_[0, 5] < 1.5
    assert np.isfinite(nets._maps.noise_correlation).all()


def test_memory_does_not_grow_with_the_group(toy, group):
    img = toy.image(np.tile(toy.run(40).data, (4, 4, 1, 1)))
    mask = toy.image(np.tile(toy.mask, (4, 4, 1)).astype(np.uint8))

    def peak(n_runs):
        tracemalloc.start()
        try:
            toy.nets(mask=mask, n_reduced=10, sparsity=1, tol=1).fit([img] * n_runs)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Each cleaned run takes 0.65 MB.
    assert peak(8) - peak(3) < 300_000


@pytest.mark.parametrize(("masked", "has_room", "expected"), [(1, 1, 1), (0, 1, 2), (1, 0, 3)])
def test_how_often_a_run_is_read(toy, paths, group, reads, monkeypatch, masked, has_room, expected):
    monkeypatch.setattr(RunCache, "has_room", lambda *_: has_room)
    nets = toy.nets(mask=toy.mask_img if masked else None, n_reduced=20, standardize=False).fit(paths)
    assert list(reads.values()) == [expected] * 4
    np.testing.assert_allclose(nets.components_, group.components_, atol=1e-5)


def test_a_stopped_study_does_not_read_finished_runs_again(toy, paths, group, reads, tmp_path):
    nets = toy.nets(n_reduced=20, standardize=False)
    reads["stop"] = str(paths[2])
    with pytest.raises(KeyboardInterrupt):
        nets.fit(paths, checkpoint=tmp_path)
    del reads["stop"]
    for _ in range(2):
        nets.fit(paths, checkpoint=tmp_path)
        assert list(reads.values()) == [1] * 4
        np.testing.assert_array_equal(nets.components_, group.components_)
        np.testing.assert_array_equal(np.vstack(nets.time_courses_), np.vstack(group.time_courses_))


def test_a_study_resumes_from_its_totals_when_there_is_no_room(toy, paths, reads, monkeypatch, tmp_path):
    monkeypatch.setattr(RunCache, "has_room", lambda *_: False)
    for _ in range(2):
        toy.nets().fit(paths, checkpoint=tmp_path)
    assert list(reads.values()) == [3] * 4


def test_a_checkpoint_notices_a_changed_run(toy, tmp_path):
    paths = [tmp_path / "first.nii", tmp_path / "second.nii"]
    for seed, path in enumerate(paths):
        nib.save(toy.run(seed=seed).img, path)
    toy.nets().fit(paths, checkpoint=tmp_path / "progress")
    nib.save(toy.run(seed=5).img, paths[1])
    with pytest.raises(ValueError, match="different X"):
        toy.nets().fit(paths, checkpoint=tmp_path / "progress")


def test_a_fit_that_began_with_whole_runs_resumes_so(toy, paths, tmp_path, capsys):
    began = toy.nets(n_reduced=None).fit(paths, checkpoint=tmp_path)
    resumed = toy.nets().fit(paths, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.components_, began.components_)
    assert "joined whole" in capsys.readouterr().err
