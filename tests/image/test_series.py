import tracemalloc
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import mscapps as msc
from mscapps.image import series
from mscapps.image.fitting import fit_image
from mscapps.image.series import open_pair


def random_pixels(*shape):
    return np.random.default_rng(0).integers(0, 60000, shape, "u2")


def write_positions(path, *fields, axes="YX"):
    with tifffile.TiffWriter(path) as writer:
        for number, field in enumerate(fields):
            writer.write(field, photometric="minisblack", metadata={"axes": axes, "Name": f"well {number}"})
    return path


@pytest.fixture
def fitted_volumes(monkeypatch):
    """Replace denoising by the mean of five neighbouring planes, so that a result shows which planes met."""
    volumes = []

    def fit(image, options):
        volumes.append(image.picture.volume)
        return fit_image(image, options)

    def smooth(fitted, image, options):
        picture, result = image.picture, image.picture.float_copy()
        picture.as_volume(result)[:] = ndimage.uniform_filter1d(picture.as_volume(result), 5, axis=0)
        return result

    monkeypatch.setattr(series, "fit_image", fit)
    monkeypatch.setattr(series, "denoise_image", smooth)
    return volumes


def smoother(**options):
    return msc.tl.Denoiser(sigma=0, **options)


@pytest.mark.parametrize(
    ("axes", "shape", "depth"),
    [
        ("TZYX", (3, 6, 8, 9), "Z"),
        ("ZTYX", (6, 3, 8, 9), "Z"),
        ("CTZYX", (2, 3, 2, 8, 9), "Z"),
        ("TZCYX", (2, 70, 2, 8, 9), "Z"),
        ("CTYX", (2, 131, 8, 9), "T"),
        ("TCYXS", (65, 2, 8, 9, 3), "T"),
        ("RZYX", (2, 6, 8, 9), "Z"),
        ("ZYXC", (70, 8, 9, 5), "Z"),
    ],
)
def test_only_planes_along_the_depth_meet_and_slabs_leave_no_seam(
    fitted_volumes, tmp_path, axes, shape, depth
):
    pixels = random_pixels(*shape)
    photometric = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric=photometric, metadata={"axes": axes})
    expected = ndimage.uniform_filter1d(pixels.astype("f4"), 5, axis=axes.index(depth))
    np.testing.assert_allclose(smoother().fit_transform(tmp_path / "a.tif"), expected, rtol=1e-6)


def test_a_series_is_fitted_on_planes_from_all_along_it(fitted_volumes, tmp_path):
    times = np.tile(np.arange(400, dtype="u2")[:, None, None], (1, 8, 8))
    tifffile.imwrite(tmp_path / "a.tif", times, imagej=True, metadata={"axes": "TYX"})
    smoother().fit(tmp_path / "a.tif")
    (sample,) = fitted_volumes
    assert sample.size <= 64 * 64
    assert np.histogram(sample, 4, (0, 400))[0].all()


def test_python_holds_little_more_than_the_result(fitted_volumes, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", random_pixels(1000, 48, 48), imagej=True, metadata={"axes": "TYX"})
    tracemalloc.start()
    clean = smoother().fit_transform(tmp_path / "a.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.45 * clean.nbytes


def test_what_cannot_share_an_array_or_a_fit_is_named(tmp_path):
    path = write_positions(tmp_path / "a.ome.tif", random_pixels(8, 9), random_pixels(12, 9))
    with pytest.warns(UserWarning, match="2 separate images.*command"):
        assert smoother().fit_transform(path).shape == (8, 9)
    with pytest.warns(UserWarning, match="only the first is fitted"):
        smoother().fit(path)


def test_nameless_axes_are_guessed_aloud(fitted_volumes, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", random_pixels(5, 2, 8, 9))
    with pytest.warns(UserWarning, match="does not name the axes"):
        smoother().fit(tmp_path / "a.tif")
    smoother(channel_axis=1).fit(tmp_path / "a.tif")
    assert fitted_volumes[-1].shape == (5, 8, 9, 2)
    with pytest.raises(ValueError, match="channel_axis=4 is not an axis"):
        smoother(channel_axis=4).fit(tmp_path / "a.tif")


def test_a_warning_comes_once_for_each_position(monkeypatch, tmp_path):
    def complain(fitted, image, options):
        warnings.warn(f"{image.picture.pixels.max()} looks high.", stacklevel=1)
        return image.picture.float_copy()

    monkeypatch.setattr(series, "denoise_image", complain)
    path = write_positions(tmp_path / "a.ome.tif", *random_pixels(2, 3, 2, 8, 9), axes="TZYX")
    with pytest.warns(UserWarning, match="looks high. This happened 2 more times") as caught:
        smoother().fit_transform(path)
    assert [str(entry.message)[:7] for entry in caught] == ["well 0:", "well 1:"]


def test_plots_get_the_middle_volume_of_the_first_position(tmp_path):
    pixels = random_pixels(2, 3, 5, 8, 9)
    path = write_positions(tmp_path / "a.ome.tif", *pixels, axes="TZYX")
    for result in (pixels, path):
        picture, clean = open_pair(path, result)
        np.testing.assert_array_equal([picture.pixels, clean], [pixels[0, 1]] * 2)
    with pytest.raises(ValueError, match="Give an image and its result"):
        open_pair(path, pixels[0])


def test_stage_positions_each_have_their_own_noise(quick, tmp_path, scene, noisy):
    fields = [noisy(10 * scene, 100), noisy(10 * scene[::-1], 5)]
    path = write_positions(tmp_path / "wells.ome.tif", *(field.astype("f4") for field in fields))
    clean, model = quick(path, return_model=True)
    assert np.std(clean[0] - 10 * scene) < 50
    np.testing.assert_array_equal(clean[1], quick(fields[1].astype("f4")))
    assert model.sigma_ == pytest.approx(100, rel=0.2)
    np.testing.assert_allclose(msc.tl.Denoiser(sigma=0).fit(scene).transform(path), fields, rtol=1e-6)


def test_a_time_series_of_thin_volumes_is_denoised(quick, tmp_path, scene, noisy):
    truth = np.tile(scene[:24, :24], (2, 2, 1, 1))
    tifffile.imwrite(tmp_path / "a.tif", noisy(truth).astype("f4"), imagej=True, metadata={"axes": "TZYX"})
    assert np.std(quick(tmp_path / "a.tif") - truth) < 6


def test_a_declared_value_for_no_data_is_missing_and_comes_back(quick, tmp_path, scene, noisy):
    pixels = noisy(scene).astype("i2")
    pixels[10:14, 20:30] = -9999
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, "-9999")])
    with pytest.warns(UserWarning, match="masked"):
        clean = quick(tmp_path / "a.tif")
    np.testing.assert_array_equal(clean == -9999, pixels == -9999)
    assert np.std((clean - scene)[pixels != -9999]) < 6


def test_planes_that_tifffile_stored_as_rgba_are_all_denoised(quick, tmp_path, scene, noisy):
    truth = np.tile(scene, (4, 1, 1))
    tifffile.imwrite(
        tmp_path / "a.tif", noisy(truth).astype("u2"), photometric="rgb", planarconfig="separate"
    )
    assert np.std(quick(tmp_path / "a.tif")[..., 3] - scene) < 7
