"""Large runs are read a few volumes at a time, and must come out as nilearn's maskers would give them."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiMasker

from mscapps.brain.fit.options import check_options
from mscapps.brain.prepare.overview import overview
from mscapps.brain.prepare.survey import survey_study
from mscapps.brain.read import images as brain_images
from mscapps.brain.read.opening import gather_runs
from mscapps.messages import InputError


def cleaned(nets, path, streamed, confounds=None, sample_mask=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brain_images, "MAX_VALUES_AT_ONCE", 40_000 if streamed else 2**25)
        runs = gather_runs(path, confounds, sample_mask)
        assert isinstance(runs[0].read().scan.values, brain_images.StoredVolumes) == streamed
        options = check_options(nets).runs
        run = runs[0].read()
        return survey_study([overview(run, options.cleaning)], options).cleaner.clean(run)


@pytest.mark.filterwarnings("ignore:.*are left out")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("run.nii.gz", {"smoothing_fwhm": 6, "high_pass": 0.01, "low_pass": 0.1, "n_jobs": 2}),
        ("run.nii", {"mask": None, "standardize": False}),
        ("run.nii.gz", {"target_affine": np.diag([5, 5, 5])}),
    ],
)
def test_a_streamed_run_is_cleaned_like_a_whole_one(toy, run, tmp_path, name, options):
    data = run.data.copy()
    data[4, 4, 2, 60] = data[5, 5, 3, 30] = np.nan
    nib.save(toy.image(data), tmp_path / name)
    confounds = np.random.default_rng(0).standard_normal((80, 2))
    kept = np.setdiff1d(np.arange(80), [0, 1, *range(22, 35), 50, 79])
    whole, streamed = (
        cleaned(toy.nets(**options), tmp_path / name, s, confounds, kept) for s in (False, True)
    )
    np.testing.assert_allclose(streamed, whole, atol=2e-3)


@pytest.mark.parametrize("streamed", [False, True])
def test_volumes_that_were_cut_out_keep_their_places(toy, run, tmp_path, streamed):
    kept = ~np.isin(np.arange(80), [0, 22, 23, 24, 50, 79])
    nib.save(toy.image(run.data), tmp_path / "whole.nii")
    nib.save(toy.image(run.data[..., kept]), tmp_path / "cut.nii")
    whole, cut = (
        cleaned(toy.nets(high_pass=0.02), tmp_path / name, streamed, None, kept)
        for name in ("whole.nii", "cut.nii")
    )
    np.testing.assert_allclose(cut, whole, atol=1e-4)


def test_scaled_integers_are_streamed_with_their_scale(toy, run, tmp_path):
    image = toy.image(run.data)
    image.set_data_dtype(np.int16)
    nib.save(image, tmp_path / "run.nii.gz")
    series = cleaned(toy.nets(standardize=False, detrend=False), nib.load(tmp_path / "run.nii.gz"), True)
    np.testing.assert_allclose(series, run.series - run.series.mean(axis=0), atol=0.01)


def test_a_file_that_ends_early_is_named(toy, run, tmp_path):
    path = tmp_path / "run.nii.gz"
    nib.save(run.img, path)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(InputError, match=r"run\.nii\.gz"):
        cleaned(toy.nets(n_jobs=2), path, True)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_maskers_high_variance_confounds_are_removed(toy, run, tmp_path, streamed):
    nib.save(run.img, tmp_path / "run.nii")
    masker = NiftiMasker(toy.mask_img, high_variance_confounds=True, standardize="zscore_sample")
    series = cleaned(toy.nets(mask=masker, detrend=False), tmp_path / "run.nii", streamed)
    np.testing.assert_allclose(series, masker.fit_transform(run.img), atol=2e-3)
