"""A mask is never the air, and never shrinks without the cause being named."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiMasker

import mscapps as msc


@pytest.fixture(scope="module")
def unmasked(toy, run):
    air = np.abs(np.random.default_rng(0).normal(3, 1, run.data.shape))
    return np.where(toy.mask[..., None], run.data, air).astype(np.float32)


@pytest.mark.parametrize("level", [0, 100])
@pytest.mark.parametrize("slices", [slice(None), slice(2, 3)])
def test_the_mask_of_percent_change_is_the_brain(toy, unmasked, surveyed, level, slices):
    change = 100 * unmasked / unmasked.mean(axis=-1, keepdims=True) - 100 + level
    study = surveyed(toy.image(change[:, :, slices]), mask=None)
    np.testing.assert_array_equal(study.cleaner.mask, toy.mask[:, :, slices])


def test_a_mask_larger_than_a_brain_is_remarked_on(toy, unmasked, surveyed):
    scores = (unmasked - unmasked.mean(axis=-1, keepdims=True)) / unmasked.std(axis=-1, keepdims=True)
    with pytest.warns(UserWarning, match="4.8 litres"):
        surveyed(toy.image(scores, np.diag([20.0, 20, 20, 1])), mask=None)


@pytest.mark.parametrize(
    "affine", [np.eye(4), nib.affines.from_matvec(np.diag([-1, 1, 1]), [4.5, -4.5, -2.5])]
)
def test_a_mask_that_lost_its_affine(toy, run, surveyed, affine):
    with pytest.warns(UserWarning, match="has lost its affine"):
        study = surveyed(run.img, mask=nib.Nifti1Image(toy.mask.astype(np.uint8), affine))
    np.testing.assert_array_equal(study.cleaner.mask, toy.mask)


def test_a_mask_with_the_wrong_voxel_size(toy, run, surveyed):
    with pytest.warns(UserWarning, match="data's shape but another affine"):
        surveyed(
            run.img, mask=nib.Nifti1Image(toy.mask.astype(np.uint8), toy.affine @ np.diag([0.6, 0.6, 1, 1]))
        )


@pytest.mark.parametrize("kind", ["given", "mean", "variance"])
def test_a_run_that_costs_the_mask_is_named(toy, run, surveyed, kind):
    data = run.data - (kind == "variance") * run.data.mean(axis=-1, keepdims=True)
    short = data * (np.arange(6) != 1)[:, None]
    with pytest.warns(UserWarning, match="64 of 256 voxels .* loses 64 in run 1"):
        surveyed([toy.image(d) for d in (data, short, data)], mask=toy.mask_img if kind == "given" else None)


def test_a_run_with_a_bad_affine_is_named(toy, run, surveyed):
    small = toy.image(run.data, nib.affines.from_matvec(np.eye(3), [-8, -18, 6]))
    with pytest.raises(ValueError, match=r"loses 2\d\d in run 1"):
        surveyed([run.img, small], mask=None)
    with pytest.warns(UserWarning, match="lies on the grid of run 0|left out") as caught:
        surveyed([small, run.img], mask=None)
    assert "lies on the grid" in str(caught[0].message)


def test_a_new_run_that_covers_part_of_the_mask(toy, run, nets):
    with pytest.warns(UserWarning, match="64 of the mask's 256 voxels"):
        (courses,) = nets.transform(toy.image(run.data * (np.arange(6) != 1)[:, None]))
    np.testing.assert_allclose(courses.std(axis=0), nets.time_courses_[0].std(axis=0), rtol=0.05)


def test_a_masker_does_not_cancel_cleaning_silently(toy, run, surveyed):
    with pytest.warns(UserWarning, match="detrend and standardize off"):
        assert not surveyed(run.img, mask=NiftiMasker(toy.mask_img)).cleaner.cleaning["detrend"]
    surveyed(run.img, mask=NiftiMasker(toy.mask_img), detrend=False, standardize=False)


def test_a_maskers_dtype_is_kept(toy, run):
    masker = NiftiMasker(toy.mask_img, detrend=True, standardize="zscore_sample", dtype="float64")
    assert toy.nets(mask=masker).fit(run.img).components_.dtype == np.float64


def test_images_keep_the_code_of_the_template(toy, run, tmp_path):
    image = toy.image(run.data)
    image.set_sform(toy.affine, "mni")
    toy.nets().fit(image).save(tmp_path / "fit")
    nets = msc.load(tmp_path / "fit")
    for made in (nets.components_img_, nets.mask_img_):
        header = nib.Nifti1Image.from_bytes(made.to_bytes()).header
        assert (header["sform_code"], header["qform_code"]) == (4, 4)
        np.testing.assert_allclose(header.get_qform(), toy.affine)
