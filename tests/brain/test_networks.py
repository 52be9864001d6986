import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import signal
from nilearn.maskers import MultiNiftiMasker, NiftiMasker
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import mscapps as msc
from mscapps.brain.prepare import series as brain_series


def test_finds_maps_time_courses_and_overlap(toy, run):
    nets = toy.nets(sparsity="bic").fit(run.img)
    assert toy.recovery(nets.components_) > 0.97
    assert toy.correlations(run.courses.T, nets.time_courses_[0].T).max(axis=1).min() > 0.95
    assert nets.sparsity_ == 2 == nets.bic_.argmin() + 1
    # Maps are amplitudes over the noise's standard deviation, which is 1 here.
    np.testing.assert_allclose(np.median(nets.components_[0, :80]), 1.5, rtol=0.2)
    np.testing.assert_array_equal(nets.components_img_.get_fdata()[toy.mask].T, nets.components_)
    assert np.mean((nets.probability_img_.get_fdata()[toy.mask].T > 0.5) == (toy.maps > 0)) > 0.97
    assert np.mean(np.rint(nets.overlap_img_.get_fdata()[toy.mask]) == np.sum(toy.maps > 0, axis=0)) > 0.9


def test_signed_maps_point_toward_their_larger_part(toy):
    maps = toy.maps.copy()
    maps[0, 200:230] = -1
    for seed in range(3):
        img = toy.run(seed=seed, maps=maps).img
        nets = toy.nets(positive_code=False).fit(img)
        assert toy.correlations(maps, nets.components_).max(axis=1).min() > 0.95
        own = nets.subject_maps(img)[0].get_fdata()[toy.mask].T
        assert np.diag(toy.correlations(own, nets.components_)).min() > 0.98


def test_noise_maps_follow_the_truth(phantom, phantom_nets):
    inside = phantom.mask_img.get_fdata() > 0
    for name, tolerance in (("noise_variance_img", 0.15), ("noise_correlation_img", 0.1)):
        found = getattr(phantom_nets, f"{name}_").get_fdata()[inside]
        true = phantom[name].get_fdata()[inside]
        assert np.corrcoef(found, true)[0, 1] > 0.7
        assert np.median(found / true) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("band", [{}, {"high_pass": 0.01, "low_pass": 0.1}])
def test_modelling_the_correlation_helps_on_the_phantom(toy, phantom, band):
    def recovery(correlation):
        nets = toy.nets(8, mask=phantom.mask_img, correlation=correlation, **band).fit(phantom.imgs)
        assert 2 <= nets.sparsity_ <= 4
        return msc.tl.match_networks(nets, phantom.maps_img)["correlation"].mean()

    assert recovery("ar1") > max(recovery(None), 0.85)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian"])
def test_other_kernels(toy, run, kernel):
    nets = toy.nets(correlation=kernel).fit(run.img)
    assert toy.recovery(nets.components_) > 0.97
    assert np.median(nets.noise_correlation_img_.get_fdata()[toy.mask]) == pytest.approx(0.3, abs=0.1)


def test_transform_cleans_as_fit_and_as_nilearn_do(toy, run):
    confounds = np.random.default_rng(1).standard_normal((80, 2))
    options = {"smoothing_fwhm": 5, "high_pass": 0.01, "t_r": 2.0, "detrend": True}
    nets = toy.nets(**options).fit([run.img], confounds=[confounds])
    mirrored = {"butterworth__padtype": "even", "butterworth__padlen": 50}
    masker = NiftiMasker(toy.mask_img, standardize="zscore_sample", clean_args=mirrored, **options).fit()
    cleaned = masker.transform(run.img, confounds)
    expected, residual = np.linalg.lstsq(nets.components_.T.astype(float), cleaned.T, rcond=None)[:2]
    np.testing.assert_allclose(nets.masker_.transform(run.img, [confounds]), cleaned, atol=1e-3)
    np.testing.assert_allclose(nets.transform(run.img, confounds)[0], expected.T, atol=1e-3)
    np.testing.assert_allclose(nets.time_courses_[0], expected.T, atol=1e-3)
    explained = 1 - residual.sum() / np.sum(cleaned**2)
    assert nets.score(run.img, confounds=confounds) == pytest.approx(explained, abs=1e-4)
    alone = 1 - np.linalg.lstsq(nets.components_[1:2].T, cleaned.T, rcond=None)[1].sum() / np.sum(cleaned**2)
    assert nets.score(run.img, None, confounds, per_component=True)[1] == pytest.approx(alone, abs=1e-4)


def test_a_high_pass_filter_leaves_no_offset_after_an_extreme_first_volume(toy):
    run = toy.run(200)
    run.data[toy.mask, 0] += 3 * toy.maps[0]

    def offset(nets):
        courses = nets.fit(toy.image(run.data)).time_courses_[0]
        return np.abs(courses[1:8].mean(axis=0) / courses.std(axis=0)).max()

    as_in_nilearn = {"standardize": "zscore_sample", "detrend": True, "high_pass": 1 / 128}
    flipping = NiftiMasker(toy.mask_img, clean_args={"butterworth__padtype": "odd"}, **as_in_nilearn)
    assert offset(toy.nets(high_pass=1 / 128)) < 0.7 < 1.5 < offset(toy.nets(mask=flipping))


def test_a_checkpoint_resumes_with_the_padding_that_it_began_with(toy, run, tmp_path, capsys):
    first = toy.nets(high_pass=0.01).fit(run.img, checkpoint=tmp_path / "new")
    again = toy.nets(high_pass=0.01).fit(run.img, checkpoint=tmp_path / "new")
    np.testing.assert_array_equal(first.components_, again.components_)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mscapps.brain.networks.with_padding", lambda options, store: options)
        old = toy.nets(high_pass=0.01).fit(run.img, checkpoint=tmp_path / "old")
    resumed = toy.nets(high_pass=0.01).fit(run.img, checkpoint=tmp_path / "old")
    np.testing.assert_array_equal(old.components_, resumed.components_)
    assert capsys.readouterr().err.count("nilearn's padding") == 1


def test_inverse_transform(toy, nets):
    (img,) = nets.inverse_transform(nets.time_courses_)
    np.testing.assert_allclose(
        img.get_fdata()[toy.mask].T, nets.time_courses_[0] @ nets.components_, atol=1e-5
    )
    assert img.header.get_zooms()[3] == 2
    with pytest.raises(ValueError, match="list of time × 3"):
        nets.inverse_transform(nets.time_courses_[0])


def test_a_masker_brings_its_own_cleaning(toy, run, surveyed):
    masker = MultiNiftiMasker(toy.mask_img, standardize="zscore_sample", detrend=True, high_pass=0.02, t_r=2)
    expected = toy.nets(high_pass=0.02).fit(run.img).components_
    np.testing.assert_allclose(toy.nets(mask=masker).fit(run.img).components_, expected, atol=1e-5)
    with pytest.warns(UserWarning, match="masker's own high_pass"):
        surveyed(run.img, mask=masker, high_pass=0.01)


def test_arguments_apply_where_a_masker_has_its_defaults(toy, run):
    options = {"target_affine": np.diag([8.0, 4, 4]), "standardize": "psc", "smoothing_fwhm": 5}
    with pytest.warns(UserWarning, match="masker's own standardize win"):
        nets = toy.nets(mask=NiftiMasker(toy.mask_img, standardize="zscore_sample"), **options).fit(run.img)
    assert nets.components_img_.header.get_zooms()[:3] == (8, 4, 4)
    assert (nets.masker_.smoothing_fwhm, nets.masker_.standardize) == (5, "zscore_sample")


@pytest.mark.parametrize("options", [{"mask_strategy": "background"}, {"mask_args": {"opening": 1}}])
@pytest.mark.parametrize("given", [True, False])
def test_mask_arguments_that_cannot_apply_are_named(toy, run, surveyed, options, given):
    demeaned = toy.image(run.data - run.data.mean(axis=3, keepdims=True))
    with pytest.warns(UserWarning, match=f"No use is made of {next(iter(options))}"):
        surveyed(demeaned, mask=toy.mask_img if given else None, **options)


@pytest.mark.parametrize("form", [lambda r: r, tuple, np.array, pd.Index, pd.Series])
def test_any_sequence_is_used_and_saved(toy, run, tmp_path, form):
    nets = toy.nets(
        np.uint8(3), sparsity=np.int64(2), detrend=np.True_, t_r=np.float32(2), high_pass=np.float32(0.01),
        target_shape=form(range(10, 5, -2)), target_affine=toy.affine.tolist(),
    )  # fmt: skip
    nets.fit([run.img] * 3, sample_mask=[form(range(60))] * 3).save(tmp_path / "nets.msc")
    loaded = msc.load(tmp_path / "nets.msc")
    assert loaded.components_img_.shape == (10, 8, 6, 3)
    assert list(loaded.target_shape) == [10, 8, 6]
    assert len(loaded.subject_maps([run.img] * 3, subjects=form(range(3)))) == 3


@pytest.mark.parametrize("form", [np.array, pd.Series, iter])
@pytest.mark.parametrize("n_runs", [1, 2])
def test_any_sequence_holds_an_entry_for_each_run(run, nets, form, n_runs):
    confounds = list(np.random.default_rng(0).standard_normal((n_runs, 80, 2)))
    kept, imgs = [np.arange(80) % 7 != number for number in range(n_runs)], [run.img] * n_runs
    expected = nets.transform(imgs, confounds, sample_mask=kept)
    np.testing.assert_array_equal(nets.transform(imgs, form(confounds), sample_mask=form(kept)), expected)
    assert len(nets.inverse_transform(form(expected))) == n_runs


@pytest.mark.parametrize(
    "options",
    [
        {"random_state": "0"},
        {"dtype": "real"},
        {"detrend": "no"},
        {"standardize": "z"},
        {"smoothing_fwhm": -4},
        {"smoothing_fwhm": np.ones(3)},
        {"target_shape": (8, 8, 8)},
        {"target_affine": [3, 3, 3]},
        {"mask_strategy": "brain"},
        {"mask_args": 2},
        {"t_r": True},
        {"memory": 2},
    ],
)
def test_arguments_are_checked_before_runs_are_read(toy, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        toy.nets(**options).fit("absent.nii")


def test_a_checkpoint_is_checked_before_runs_are_read(toy):
    with pytest.raises(NotADirectoryError, match="checkpoint"):
        toy.nets().fit("absent.nii", checkpoint=__file__)


def test_target_affine_sets_the_grid(toy, run):
    nets = toy.nets(target_affine=np.diag([5.0, 5, 5])).fit(run.img)
    assert nets.components_img_.header.get_zooms()[:3] == (5, 5, 5)
    assert toy.correlations(run.courses.T, nets.transform(run.img)[0].T).max(axis=1).min() > 0.8


@pytest.mark.parametrize("band", [{}, {"high_pass": 0.01}])
def test_censored_volumes_have_no_effect(toy, run, band):
    kept = np.setdiff1d(np.arange(80), [0, 1, 17, 30, 31, 32, 79])
    spoiled, before = run.data.copy(), kept.copy()
    spoiled[..., [0, 17, 31, 79]], spoiled[..., 30] = 1e4, np.nan
    clean = toy.nets(**band).fit(run.img, sample_mask=np.isin(np.arange(80), kept))
    nets = toy.nets(**band).fit(toy.image(spoiled), sample_mask=kept)
    np.testing.assert_allclose(nets.components_, clean.components_, atol=1e-4)
    np.testing.assert_array_equal(nets.volumes_[0], before)
    np.testing.assert_array_equal(kept, before)
    assert nets.time_courses_[0].shape == (73, 3)
    assert toy.recovery(nets.components_) > 0.95


def test_noise_is_not_linked_across_gaps(toy):
    # Read as one unbroken run, these volumes would have a lag-1 correlation of 0.36.
    nets = toy.nets().fit(toy.run(400, rho=0.6).img, sample_mask=np.flatnonzero(np.arange(400) % 6 < 3))
    assert np.median(nets.noise_correlation_img_.get_fdata()[toy.mask]) == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("rho", [0, 0.6, 0.97])
def test_a_filter_is_seen_in_the_spectrum_and_correlation_is_not(toy, rho):
    series, kept = toy.run(240, rho=rho, maps=0 * toy.maps).series, np.arange(240)
    assert brain_series.volumes_per_sample(series, kept, None, np.nan) == 1
    filtered = signal.clean(series, low_pass=0.1, high_pass=0.01, t_r=1, butterworth__copy=True)
    assert brain_series.volumes_per_sample(filtered, kept, None, np.nan) == pytest.approx(5, rel=0.15)


def test_data_that_were_band_passed_beforehand(toy):
    run = toy.run(240)
    series = signal.clean(run.series, low_pass=0.1, high_pass=0.01, t_r=2, butterworth__copy=True)
    run.data[toy.mask] = series.T
    nets = toy.nets(sparsity="bic").fit(nib.Nifti1Image(run.data, toy.affine))
    assert nets.sparsity_ == 2
    assert toy.recovery(nets.components_) > 0.95
    np.testing.assert_allclose(nets.time_courses_[0], nets.transform(toy.image(run.data))[0], atol=1e-4)


def test_empty_maps_are_mentioned_when_there_are_fewer_volumes_than_networks(toy):
    img = toy.run(12).img
    with pytest.warns(UserWarning, match="maps are empty.*n_components") as caught:
        nets = toy.nets(30, low_pass=0.2).fit(img)
    assert str(caught[0].message).startswith(f"{np.sum(~nets.components_.any(axis=1))} of the 30 ")
    assert nets.score(img) > 0.5


def test_subject_maps_show_what_differs(toy):
    moved = toy.maps.copy()
    moved[2, 240:] = 1.5
    imgs = [toy.run(seed=seed, maps=moved if seed > 3 else None).img for seed in range(6)]
    nets = toy.nets().fit(imgs[:4])
    k = toy.correlations(toy.maps[2:], nets.components_).argmax()
    usual, unusual = nets.subject_maps(imgs[2:], subjects=["b", "b", "a", "a"])
    assert usual.get_fdata()[toy.mask][240:, k].mean() < 0.05
    assert unusual.get_fdata()[toy.mask][240:, k].mean() == pytest.approx(1.5, rel=0.25)
    assert len(nets.subject_maps(imgs[:3])) == 3


def test_same_seed_same_answer_on_any_threads(run, nets):
    again = clone(nets).set_params(n_jobs=2)
    np.testing.assert_array_equal(again.fit_transform(run.img)[0], nets.time_courses_[0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).components_, nets.components_)


def test_saving_keeps_the_whole_fit(toy, run, tmp_path):
    nets = toy.nets(sparsity="bic", smoothing_fwhm="auto", high_pass=0.01, dtype=np.float64)
    nets.fit(run.img, sample_mask=np.arange(3, 80)).save(tmp_path / "fit")
    loaded = msc.load(tmp_path / "fit")
    assert vars(loaded).keys() == vars(nets).keys()
    for name in ("components", "probability", "overlap", "noise_variance", "noise_correlation", "mask"):
        np.testing.assert_array_equal(*(getattr(n, f"{name}_img_").get_fdata() for n in (nets, loaded)))
    np.testing.assert_array_equal(loaded.transform(run.img), nets.transform(run.img))
    np.testing.assert_array_equal(*(n.subject_maps(run.img)[0].get_fdata() for n in (nets, loaded)))
    np.testing.assert_array_equal(loaded.bic_, nets.bic_)
    refitted = clone(loaded).fit(run.img, sample_mask=loaded.volumes_)
    np.testing.assert_array_equal(refitted.components_, nets.components_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar2"}, "correlation"),
        ({"omega": 3}, "omega must be"),
        ({"n_components": 0}, "n_components"),
        ({"n_components": 300}, "Only 256 voxels"),
        ({"t_r": 2000}, "milliseconds"),
        ({"high_pass": 128}, "not a period"),
        ({"high_pass": 0.1, "low_pass": 0.01}, "Swap"),
        ({"smoothing_fwhm": "6"}, "smoothing_fwhm"),
        ({"mask": None, "mask_strategy": "brain"}, "mask_strategy"),
        ({"dtype": "int16"}, "cannot hold"),
    ],
)
def test_a_refused_fit_changes_nothing(toy, run, options, message):
    nets = toy.nets(**options)
    with pytest.raises(ValueError, match=message):
        nets.fit(run.img)
    with pytest.raises(NotFittedError):
        nets.transform(run.img)


def test_a_lone_run_is_held_once(toy, run, monkeypatch):
    def concatenate_runs(runs, unit):
        runs = list(runs)
        signals = brain_series.concatenate_runs(runs, unit)
        shared.append(np.shares_memory(signals.x, runs[0].series))
        return signals

    shared = []
    monkeypatch.setattr("mscapps.brain.fit.fitting.concatenate_runs", concatenate_runs)
    toy.nets(sparsity=1).fit(run.img)
    assert shared == [True]


def test_says_when_it_stops_early(toy, run):
    with pytest.warns(ConvergenceWarning, match="in 1 iteration.*max_iter"):
        toy.nets(max_iter=1).fit(run.img)


def test_phantom_is_what_it_says(phantom):
    inside = phantom.mask_img.get_fdata() > 0
    maps = phantom.maps_img.get_fdata()[inside]
    noise = phantom.imgs[0].get_fdata()[inside] - 1000 - 10 * maps @ phantom.time_courses[0].T
    noise /= np.sqrt(phantom.noise_variance_img.get_fdata()[inside])[:, None]
    assert noise.var() == pytest.approx(1, abs=0.03)
    lag_one = np.mean(noise[:, 1:] * noise[:, :-1])
    assert lag_one == pytest.approx(phantom.noise_correlation_img.get_fdata()[inside].mean(), abs=0.03)
    assert np.mean(np.sum(maps > 0, axis=1) > 1) > 0.2
    again = msc.datasets.make_brain(150, resolution=10, random_state=0)
    np.testing.assert_array_equal(again.imgs[0].dataobj, phantom.imgs[0].dataobj)
