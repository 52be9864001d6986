"""NIfTI volumes and series."""

import pickle
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

import mscapps as msc
from mscapps.image.noise.magnitude import noise_in_air, without_floor
from mscapps.image.patches.low_rank import denoise_block
from mscapps.image.report import image_page

AFFINE = np.array([[0, -2, 0, 30], [2, 0, 0, -20], [0, 0, 2, 5], [0, 0, 0, 1.0]])
X, Y, Z = np.indices((30, 34, 10))
HEAD = (X + Y > 7) & (X < 28)
ANATOMY = 200.0 + 2 * X + 100 * (np.sqrt((X - 12) ** 2 + (Y - 20) ** 2 + (Z - 4) ** 2) < 6)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def rms(difference):
    return float(np.sqrt(np.mean(difference**2)))


def as_scan(values, affine=AFFINE):
    return nib.Nifti1Image(values.astype("f4"), affine)


def denoised(image, **options):
    return msc.tl.denoise(image, n_jobs=1, progress=False, **options)


@pytest.fixture(scope="module")
def volume(quick):
    """A noisy volume whose background is zero and which has one NaN, its result, and its denoiser."""
    values = HEAD * (ANATOMY + 15 * normal(*X.shape))
    values[15, 15, 5] = np.nan
    image = nib.Nifti2Image(values.astype("f4"), AFFINE)
    image.header["descrip"] = b"a head"
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    image.set_sform(AFFINE, "mni")
    return image, *quick(image, return_model=True)


@pytest.fixture(scope="module")
def series():
    """A functional series with a response of 1σ in a ball, the response, its result, and its denoiser."""
    ball = np.linalg.norm(np.indices((11, 11, 10)).T - 5, axis=3).T <= 3
    course = np.arange(100) // 10 % 2 - 0.5
    truth = ANATOMY[:11, :11, :, None] + 10 * ball[..., None] * course
    image = as_scan(truth + 10 * normal(*truth.shape))
    image.header.set_zooms((2, 2, 2, 0.8))
    return image, truth, ball, course, *denoised(image, return_model=True)


def test_a_volume_keeps_its_header_its_background_and_its_nan(volume):
    image, clean, model = volume
    assert isinstance(clean, nib.Nifti2Image) and clean.header == image.header
    assert clean.header.extensions[0].get_content() == b"kept"
    np.testing.assert_array_equal(clean.affine, AFFINE)
    values = clean.get_fdata()
    assert (values[~HEAD] == 0).all() and np.argwhere(np.isnan(values)).tolist() == [[15, 15, 5]]
    assert model.sigma_ == pytest.approx(15, rel=0.1)
    assert rms(np.nan_to_num(values - ANATOMY)[HEAD]) < 5


def test_only_the_mask_is_denoised_and_measured(quick):
    values = (ANATOMY + np.where(Y < 20, 10, 40) * normal(*X.shape)).astype("f4")
    clean, model = quick(as_scan(values), mask=as_scan(Y < 20), return_model=True)
    np.testing.assert_array_equal(clean.get_fdata()[Y >= 20], values[Y >= 20])
    assert model.sigma_ == pytest.approx(10, rel=0.1) and rms((clean.get_fdata() - ANATOMY)[Y < 20]) < 4


def test_thick_slices_are_the_planes_on_whichever_axis_they_lie(quick):
    values = ANATOMY + 15 * normal(*X.shape)
    last, model = quick(as_scan(values, np.diag([1, 1, 3, 1])), return_model=True)
    first = quick(as_scan(np.moveaxis(values, 2, 0), np.diag([3, 1, 1, 1])))
    np.testing.assert_array_equal(np.moveaxis(first.get_fdata(), 0, 2), last.get_fdata())
    assert model.components_.shape[1:4] == (2, 7, 7) and rms(last.get_fdata() - ANATOMY) < 5


def test_repeated_volumes_show_the_noise_under_any_texture(quick):
    texture = 500 + 50 * np.random.default_rng(1).normal(size=(*X.shape, 1))
    model = msc.tl.Denoiser(n_components=8, max_iter=1).fit(as_scan(texture + 10 * normal(*X.shape, 2)))
    assert model.sigma_ == pytest.approx(10, rel=0.05)


def test_anatomy_is_not_removed_as_correlated_noise(quick):
    image = nib.load(Path(nib.__file__).parent / "tests/data/example4d.nii.gz")
    first, second = np.moveaxis(image.get_fdata()[36:92, 14:80, 8:16], 3, 0)
    with pytest.warns(UserWarning, match="cannot be told from the scene"):
        clean = quick(first.T, correlation="measured", n_components=64).T
    assert rms(clean - second) < rms(first - second)


@pytest.mark.parametrize("signal", [0.5, 1, 3, 40])
def test_the_mean_of_a_magnitude_is_inverted(signal):
    mean = stats.rice(signal, scale=7).expect(lb=0, ub=7 * (signal + 10))
    assert without_floor(np.array([mean]), 7) == pytest.approx(7 * signal, rel=0.002)


def test_only_rayleigh_noise_is_taken_for_air():
    real, imaginary = 10 * normal(2, 6, 40, 40)
    assert noise_in_air(np.hypot(real, imaginary)) == pytest.approx(10, rel=0.03)
    for other in (real, real.clip(0), real + 60, np.hypot(real + 40, imaginary)):
        assert noise_in_air(other) == 0


def test_the_noise_floor_is_removed_aloud_unless_refused(quick, capsys, tmp_path):
    truth = 20.0 * (Y > 20)
    real, imaginary = 10 * normal(2, *X.shape)
    image = as_scan(np.hypot(truth + real, imaginary))
    clean, model = quick(image, return_model=True)
    assert "magnitude=False" in capsys.readouterr().err
    assert clean.get_fdata()[Y > 23].mean() == pytest.approx(20, abs=0.7)
    assert clean.get_fdata()[Y < 18].mean() < 3
    assert quick(image, magnitude=False).get_fdata()[Y < 18].mean() == pytest.approx(12.5, abs=0.3)
    model.save(tmp_path / "model.msc")
    again = msc.load(tmp_path / "model.msc").transform(image)
    np.testing.assert_array_equal(again.get_fdata(), clean.get_fdata())
    assert "Rice distribution" in image_page(model, image, clean, "").methods


@pytest.mark.parametrize("shape", [(125, 30), (125, 300)])
def test_a_block_gives_its_rank_and_its_noise(shape):
    rng = np.random.default_rng(1)
    signal = rng.normal(size=(shape[0], 3)) @ rng.normal(0, 5, (3, shape[1]))
    _, rank, variance = denoise_block(100 + signal + 2 * normal(*shape), None)
    assert rank == 3 and variance == pytest.approx(4, rel=0.05)


def test_a_long_series_loses_its_noise_and_keeps_its_activation(series):
    image, truth, ball, course, clean, model = series
    assert (
        model.sigma_ == pytest.approx(10, rel=0.03) and clean.header.get_zooms() == image.header.get_zooms()
    )
    assert rms(clean.get_fdata() - truth) < 2.5
    height = clean.get_fdata() @ course / (course @ course)
    rim = ndimage.binary_dilation(ball) & ~ball
    assert height[ball].mean() == pytest.approx(10, rel=0.08) and abs(height[rim].mean()) < 0.7
    assert "Marchenko-Pastur" in image_page(model, image, clean, "").methods


def test_a_series_denoiser_is_saved_unchanged_by_use_and_refuses_other_images(series, tmp_path):
    image, *_, clean, model = series
    model.save(tmp_path / "model.msc")
    loaded = msc.load(tmp_path / "model.msc").set_params(n_jobs=2)
    before = pickle.dumps(loaded)
    np.testing.assert_array_equal(loaded.transform(image).get_fdata(), clean.get_fdata())
    assert pickle.dumps(loaded) == before
    for other in (image.slicer[..., 0], ANATOMY):
        with pytest.raises(ValueError, match="fitted to a long series"):
            loaded.transform(other)


def test_a_smoothed_series_is_warned_of():
    smooth = ndimage.gaussian_filter(normal(10, 10, 10, 40), (1.5, 1.5, 1.5, 0))
    with pytest.warns(UserWarning, match="Denoise before those steps"):
        msc.tl.Denoiser().fit(as_scan(100 + smooth))


def test_plots_take_nifti_images(volume):
    image, clean, model = volume
    assert len(msc.pl.denoised(image, clean, show=False)) == 3
    assert len(msc.pl.atom_usage(model, image, atoms=[0, 1], show=False)) == 2


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (as_scan(np.zeros((8, 8, 8))), {}, "only zeros"),
        (as_scan(np.ones((8, 8, 8, 2, 3))), {}, "has shape"),
        (as_scan(np.ones((500, 1, 1, 20))), {}, "has shape"),
        (nib.Nifti1Image(np.ones((8, 8, 8), "c8"), AFFINE), {}, "Give its magnitude"),
        (nib.GiftiImage(), {}, "no grid of voxels"),
        (as_scan(ANATOMY), {"mask": as_scan(HEAD, np.eye(4))}, "another affine"),
        (as_scan(ANATOMY), {"mask": HEAD[1:]}, "mask must hold a number"),
        (as_scan(ANATOMY), {"mask": 0 * HEAD}, "inside the mask"),
        (as_scan(ANATOMY), {"channel_axis": 2}, "no channels"),
        (as_scan(normal(8, 8, 8)), {"magnitude": True}, "values of 0 or more"),
        (ANATOMY, {"mask": HEAD}, "only to NIfTI"),
        (ANATOMY, {"magnitude": True}, "only to NIfTI"),
    ],
)
def test_bad_scans_are_refused_by_name(image, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoised(image, **options)


def test_a_cut_file_is_named(tmp_path):
    nib.save(as_scan(ANATOMY + normal(*X.shape)), path := tmp_path / "cut.nii.gz")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=r"cut\.nii\.gz"):
        denoised(path)


def test_what_cannot_fit_in_memory_is_refused_at_once():
    huge = np.broadcast_to(np.uint8(1), (20_000,) * 3)
    for image in (huge, nib.Nifti1Image(huge, AFFINE)):
        with pytest.raises(MemoryError, match=r"the image, of shape \(20000"):
            denoised(image)
    with pytest.raises(MemoryError, match="n_components"):
        denoised(normal(64, 64), n_components=3_000_000)
