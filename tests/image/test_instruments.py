"""Noise as cameras and microscopes make it."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

import mscapps as msc


def cells(side=96, seed=0, count=5):
    """Soft, faintly textured discs from 0 to about 1 on an empty ground."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((side, side))
    scene = np.zeros((side, side))
    for row, column in rng.uniform(10, side - 10, (count, 2)):
        disc = np.hypot(rows - row, columns - column) < rng.uniform(9, 16)
        scene = np.maximum(scene, disc * rng.uniform(0.5, 1) * (1 + 0.2 * np.sin(columns / 3 + row)))
    return ndimage.gaussian_filter(scene, 1.2)


def normal(*shape):
    return np.random.default_rng(1).normal(size=shape)


def error_left(clean, noisy, truth, where=...):
    return np.sqrt(np.mean((clean - truth)[where] ** 2) / np.mean((noisy - truth)[where] ** 2))


@pytest.fixture(scope="module")
def photons():
    """A gain of 4, an offset of 100 and read noise of 2."""
    rate = 1 + 60 * cells()
    read = 100 + 4 * np.random.default_rng(2).poisson(rate) + 2 * normal(96, 96)
    return np.rint(read).astype(np.uint16), 100 + 4 * rate


@pytest.fixture(scope="module")
def plain(quick):
    """An image with white noise, its truth, its result, and a denoiser."""
    truth = 200 + 400 * cells(64, count=3)
    noisy = np.rint(truth + 20 * normal(64, 64))
    return noisy, truth, *quick(noisy, return_model=True)


@pytest.mark.parametrize("given", [{}, {"gain": 4}, {"gain": 4, "offset": 100, "sigma": 2}])
def test_noise_that_grows_with_brightness_is_removed(quick, photons, given):
    noisy, truth = photons
    clean, model = quick(noisy, return_model=True, **given)
    assert error_left(clean, noisy, truth) < 0.45
    assert model.gain_ == pytest.approx(4, rel=1e-6 if given else 0.2)
    assert model.sigma_ == pytest.approx(np.std(noisy - truth), rel=0.1)
    assert clean.mean() == pytest.approx(noisy.mean(), abs=0.2)


def test_sparse_photons_are_denoised_and_conserved(quick):
    truth = 0.3 * cells(128, count=7)
    counts = np.random.default_rng(5).poisson(truth).astype(np.uint8)
    clean = quick(counts)
    assert error_left(clean, counts, truth) < 0.4 and clean.sum() == pytest.approx(counts.sum(), rel=0.05)


def test_noise_smeared_along_scan_lines_is_measured_and_stored(quick, tmp_path):
    truth = 60 + 120 * cells()
    noisy = truth + ndimage.uniform_filter1d(24 * normal(96, 96), 4, axis=1)
    clean, model = quick(noisy, n_components=100, return_model=True)
    assert (model.correlation_, model.omega_, model.sigma_) == ("measured", None, pytest.approx(12, rel=0.15))
    np.testing.assert_allclose(
        model._fitted.noise.kernel.table[0, :2, :3], [[1, 0.75, 0.5], [0, 0, 0]], atol=0.12
    )
    assert error_left(clean, noisy, truth) < 0.5
    model.save(tmp_path / "model.msc")
    np.testing.assert_array_equal(msc.load(tmp_path / "model.msc").transform(noisy), clean)


def developed(mosaic):
    """Bilinear demosaicing and gamma."""
    square, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    planes = [
        ndimage.convolve(mosaic[..., c], k, mode="mirror") for c, k in enumerate((square, cross, square))
    ]
    return 255 * np.dstack(planes).clip(0, 1) ** (1 / 2.2)


def test_a_demosaiced_and_compressed_photograph(quick):
    sites = np.tile(np.eye(3)[[[0, 1], [1, 2]]], (48, 48, 1))
    light = sites * (0.05 + cells()[..., None] * [0.6, 0.4, 0.2])
    photo = developed(np.random.default_rng(0).poisson(100 * light) / 100)
    Image.fromarray(np.rint(photo).astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=92)
    noisy = np.asarray(Image.open(file))
    assert error_left(quick(noisy, n_components=100), noisy, developed(light)) < 0.6


def test_every_channel_is_denoised_at_its_own_scale(quick):
    scales = np.array([400, 8, 20, 20])
    truth = scales * np.dstack([10 + 10 * cells(48, seed, 2) for seed in range(4)])
    noisy = np.rint(truth + scales * normal(48, 48, 4)).astype(np.uint16)
    clean = quick(noisy, n_components=100)
    assert max(error_left(clean, noisy, truth, np.s_[..., channel]) for channel in range(4)) < 0.55


def test_a_16_bit_mask_is_alpha_and_untouched(quick, plain):
    alpha = 65535 * (cells(64) > 0.2)
    image = np.dstack([plain[0]] * 3 + [alpha]).astype(np.uint16)
    clean, model = quick(image, sigma=20, correlation=None, return_model=True)
    assert len(model.sigma_) == 3 and (clean[..., 3] == alpha).all()


@pytest.mark.parametrize(("value", "message"), [(65535, "hot or dead"), (0, "hot or dead"), (np.nan, "NaN")])
def test_bad_pixels_are_replaced_and_spoil_nothing(quick, plain, value, message):
    noisy, truth, without, _ = plain
    bad = np.zeros(noisy.shape, bool)
    bad[5::17, 3::19] = ndimage.maximum_filter(truth, 5)[5::17, 3::19] < 201 if value == 0 else True
    with pytest.warns(UserWarning, match=f"^(Replaced|Filled in) {bad.sum()} {message}"):
        clean = quick(np.where(bad, value, noisy))
    assert error_left(clean, without, truth) < 1.1


def test_points_of_light_can_be_kept(quick, plain):
    image = plain[0].copy()
    image[5, 5] += 1000
    assert quick(image, keep_outliers=True)[5, 5] > 1000


def test_a_no_data_value_is_kept_and_spoils_nothing(quick, plain):
    noisy, truth, without, _ = plain
    outside = np.add(*np.indices(noisy.shape)) < 30
    clean = quick(np.where(outside, -3e38, noisy))
    assert (clean[outside] == -3e38).all() and error_left(clean, without, truth, ~outside) < 1.15


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_lowest_float_may_mark_no_data(plain, dtype):
    noisy, truth, without, model = plain
    outside = np.add(*np.indices(noisy.shape)) < 30
    clean = model.transform(np.where(outside, np.finfo(dtype).min, noisy).astype(dtype))
    assert (clean[outside] == np.finfo(dtype).min).all()
    assert error_left(clean[~outside], without[~outside], truth[~outside]) < 1.15


def test_a_lost_plane_is_filled_from_its_neighbours_and_does_not_darken_them(quick):
    truth = np.tile(200 + 400 * cells(32, count=1), (5, 1, 1))
    noisy = truth + 20 * normal(5, 32, 32)
    with pytest.warns(UserWarning, match="1,024 NaN"):
        clean = quick(np.where(np.arange(5)[:, None, None] == 2, np.nan, noisy), sigma=20, correlation=None)
    assert error_left(clean, noisy, truth, 2) < 1
    assert error_left(clean, noisy, truth, [1, 3]) < 0.5


def test_masked_values_are_never_read(plain):
    noisy, _, _, model = plain
    hole = np.hypot(*np.ogrid[-9:55, -9:55]) < 7
    with pytest.warns(UserWarning, match="masked"):
        first, second = (
            model.transform(np.ma.masked_array(np.where(hole, v, noisy), hole)) for v in (0, 1e9)
        )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(("sigma", "message"), [(5, "Little noise was removed"), (200, "More than noise")])
def test_a_wrong_sigma_is_warned_of(quick, sigma, message):
    with pytest.warns(UserWarning, match=message):
        quick(data.camera()[100:164, 200:264] + 15 * normal(64, 64), sigma=sigma, correlation=None)


@pytest.mark.parametrize(
    ("name", "gain"), [("microscope_WideField_BPAE_R_1", 6), ("camera_d800_iso1600_2", 4)]
)
def test_real_noise(data_dir, name, gain):
    noisy, truth = (
        np.asarray(Image.open(data_dir / f"images/real/{name}_{kind}.png"))[:128, :128]
        for kind in ("noisy", "clean")
    )
    clean = msc.tl.denoise(noisy, n_jobs=1, progress=False)
    assert -20 * np.log10(error_left(clean, 1.0 * noisy, truth)) > gain


def camera_grain(side, level):
    """Independent noise in each colour, smoothed as a camera does: its colour more than its brightness."""
    white = level * normal(side, side, 3)
    grey = white.mean(axis=2, keepdims=True)
    return ndimage.gaussian_filter(grey, (0.6, 0.6, 0)) + ndimage.gaussian_filter(white - grey, (1.1, 1.1, 0))


@pytest.mark.parametrize("tint", [(0.7, 1, 0.4), (1, 0.35, 0.25)])
def test_a_photograph_full_of_texture_gains_and_is_warned_of(quick, tint):
    truth = 20 + ndimage.gaussian_filter(data.gravel()[:192:2, :192:2, None] * tint, (0.7, 0.7, 0))
    noisy = truth + camera_grain(96, 12)
    with pytest.warns(UserWarning, match="Texture fills the image"):
        clean, model = quick(noisy, n_components=100, return_model=True)
    assert error_left(clean, noisy, truth) < 0.9
    assert model.sigma_ == pytest.approx([np.std(noisy - truth)] * 3, rel=0.35)


def test_a_stray_value_in_smooth_noise_leaves_no_dash(quick):
    truth = 60 + 120 * cells()
    noisy = truth + ndimage.gaussian_filter(60 * normal(96, 96), 1)
    noisy[8::16, 8::16] += 8
    clean = quick(noisy, correlation="measured", n_components=100, keep_outliers=True)
    assert np.abs(ndimage.laplace(clean - truth))[8::16, 8::16].mean() < 4


def test_a_movie_shows_its_noise_between_frames(quick):
    # In one frame, this scene could not be told from noise.
    scene = 500 + ndimage.gaussian_filter(150 * np.random.default_rng(5).normal(size=(48, 48)), 0.6)
    movie = scene + ndimage.uniform_filter1d(40 * normal(6, 48, 48), 4, axis=2)
    clean, model = quick(movie, n_components=100, return_model=True)
    assert (model.correlation_, model.sigma_) == ("measured", pytest.approx(20, rel=0.1))
    assert error_left(clean, movie, scene) < 0.6


def test_skewed_noise_along_scan_lines_is_not_underestimated(quick):
    rng, truth = np.random.default_rng(0), 50 + 60 * cells()
    pulses = 100 * rng.gamma(rng.poisson(truth / 100))
    noisy = ndimage.convolve1d(pulses, [0.12, 0.76, 0.12], axis=1)
    clean, model = quick(noisy, return_model=True)
    assert model.correlation_ == "measured" and model.sigma_ == pytest.approx(np.std(noisy - truth), rel=0.1)
    assert error_left(clean, noisy, truth) < 0.25
