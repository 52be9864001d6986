import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_nl_means
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import mscapps as msc


def rms(difference):
    return float(np.sqrt(np.mean(difference**2)))


def test_defaults_beat_non_local_means_on_white_noise_and_each_stage_helps(photo, noisy):
    image = noisy(photo, 25)
    clean, model = msc.tl.denoise(image, return_model=True, n_jobs=1, progress=False)
    coded = model.set_params(refine=False).transform(image)
    peer = denoise_nl_means(image, patch_size=5, patch_distance=6, h=15, sigma=25)
    assert rms(clean - photo) < rms(coded - photo) < rms(peer - photo)


def test_modelling_the_correlation_pays(quick, photo):
    image = photo + msc.datasets.make_noise(photo.shape, sigma=20, random_state=0)
    spatial = quick(image, sigma=20, correlation="exponential", omega=0.25, n_components=100)
    simple = quick(image, sigma=20, correlation=None, n_components=100)
    assert rms(spatial - photo) < 0.85 * rms(simple - photo)


def test_set12(data_dir):
    truth = np.asarray(Image.open(data_dir / "images/set12/02.png").resize((96, 96)), float)
    image = truth + msc.datasets.make_noise(truth.shape, sigma=20, random_state=0)
    assert rms(msc.tl.denoise(image, n_jobs=1, progress=False) - truth) < 0.7 * rms(image - truth)


@pytest.mark.parametrize("peak", [2, 20, 500])
def test_photon_counts_are_denoised_and_conserved(quick, scene, peak):
    truth = scene * peak / scene.max()
    counts = np.random.default_rng(0).poisson(truth)
    clean = quick(counts, family="poisson")
    assert rms(clean - truth) < 0.6 * rms(counts - truth)
    assert clean.min() >= 0 and clean.sum() == pytest.approx(counts.sum(), rel=0.02)


def test_a_single_photon_in_the_dark(quick):
    counts = np.zeros((30, 30), int)
    counts[4, 4] = 1
    clean = quick(counts, family="poisson")
    assert 0 < clean.sum() < 2 and clean[20:, 20:].max() < 1e-3


@pytest.mark.parametrize(("gain", "offset"), [(8, 0), (1, 200)])
def test_camera_units_are_not_silently_taken_for_counts(quick, scene, gain, offset):
    counts = np.random.default_rng(0).poisson(scene / 10)
    with pytest.warns(UserWarning, match="Give the camera's `gain` and `offset`"):
        behind_an_empty_channel = np.dstack([0 * counts, gain * counts + offset])
        msc.tl.Denoiser(family="poisson", n_components=4, max_iter=1).fit(behind_an_empty_channel)
    clean = quick(gain * counts + offset, family="poisson", gain=gain, offset=offset)
    np.testing.assert_allclose((clean - offset) / gain, quick(counts, family="poisson"), atol=1e-3)


def test_channels_and_planes_help_each_other(quick, scene, colour_scene, noisy):
    alone = rms(quick(noisy(scene, 25), sigma=25) - scene)
    stack = np.repeat(scene[None], 6, axis=0)
    assert rms(quick(noisy(stack, 25), sigma=25) - stack) < 0.8 * alone
    assert rms((quick(noisy(colour_scene, 25), sigma=25) - colour_scene)[..., 0]) < alone


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_stack_with_channels_on_any_axis(quick, colour_scene, family):
    truth = np.repeat(colour_scene[None, :24, :24, :2], 3, axis=0) / 10
    image = np.random.default_rng(0).poisson(truth)
    clean = quick(image, family=family)
    assert rms(clean - truth) < 0.5 * rms(image - truth)
    moved = quick(np.moveaxis(image, 3, 1), family=family, channel_axis=1)
    np.testing.assert_allclose(np.moveaxis(moved, 1, 3), clean, atol=1e-3)


def test_any_range_gives_the_same_picture(quick, scene, noisy):
    image = noisy(scene)
    expected = quick(image)
    for scale, shift in [(1 / 255, 0), (257, 0), (1e-30, 0), (1e30, 0), (1, -1e9)]:
        assert rms((quick(scale * image + shift) - shift) / scale - expected) < 0.3


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "i8", "f2", "f4"])
def test_any_type_comes_back_as_float_in_its_own_units(quick, scene, noisy, dtype):
    image = noisy(scene).clip(0, 255).astype(dtype)
    image.flags.writeable = False
    clean = quick(image, correlation=None, refine=False)
    assert clean.dtype == ("f8" if dtype == "i8" else "f4") and rms(clean - scene) < 6


def test_integer_results_stay_in_range(quick, scene, noisy):
    clean = quick(noisy(4 * scene - 350, 20).clip(0, 255).astype(np.uint8), sigma=20)
    assert (clean.min(), clean.max()) == (0, 255)


def test_alpha_is_untouched_unless_it_is_a_channel(quick, colour_scene, scene, noisy):
    image = noisy(np.dstack([colour_scene, scene]))
    with pytest.warns(UserWarning, match="alpha=False"):
        clean = quick(image, sigma=12, correlation=None)
    np.testing.assert_array_equal(clean[..., 3], image[..., 3])
    np.testing.assert_array_equal(clean[..., :3], quick(image[..., :3], sigma=12, correlation=None))
    assert rms(quick(image, sigma=12, correlation=None, alpha=False)[..., 3] - scene) < 6


@pytest.mark.parametrize("sigma", [None, 12])
def test_grey_saved_as_colour_is_denoised_as_grey(quick, scene, noisy, sigma):
    clean = quick(np.dstack([noisy(scene)] * 3), sigma=sigma)
    assert rms(clean - quick(noisy(scene), sigma=sigma)[..., None]) < 0.5


@pytest.mark.parametrize("sigma", [None, (12, 12, 0)])
def test_an_empty_channel_stays_empty(quick, colour_scene, noisy, sigma):
    clean = quick(noisy(colour_scene) * [1, 1, 0], sigma=sigma)
    assert np.abs(clean[..., 2]).max() < 1e-6 and rms((clean - colour_scene)[..., :2]) < 6


@pytest.mark.parametrize("options", [{}, {"sigma": 5}, {"family": "poisson"}])
@pytest.mark.parametrize("level", [0, 7])
def test_a_constant_image_is_unchanged(quick, level, options):
    assert (quick(np.full((20, 30), level), **options) == level).all()


@pytest.mark.parametrize("side", [56, 71])
def test_a_regular_pattern_is_not_said_to_be_noise(quick, side):
    rows, columns = np.indices((side, side))
    for image in (1.0 * ((rows + columns) % 2), np.sin(1.3 * rows) * np.sin(2.1 * columns)):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_allclose(quick(image), image, atol=0.01)


def test_images_without_noise_are_all_but_unchanged(quick, scene, colour_scene, photo):
    rows, columns = np.indices((64, 64))
    drawn = [rows + 2.0 * columns, np.sin(rows / 2 + columns / 3), data.shepp_logan_phantom()[::3, ::3]]
    for image in [
        *drawn,
        scene,
        colour_scene,
        photo,
        ndimage.gaussian_filter(scene, 2),
        1.0 * ((rows + columns) % 2),
    ]:
        assert rms(quick(image) - image) < 0.004 * np.ptp(image)


def test_faint_noise_is_not_made_worse(quick, photo, noisy):
    assert rms(quick(noisy(photo, 0.01), sigma=0.01) - photo) < 0.0102


@pytest.mark.filterwarnings("ignore:patch_size=")
@pytest.mark.parametrize("shape", [(4, 4), (5, 60), (9, 7), (2, 6, 6)])
@pytest.mark.parametrize("options", [{}, {"omega": 1.0}, {"patch_size": 12}])
def test_an_image_smaller_than_a_patch_gets_a_smaller_one(noisy, shape, options):
    image = noisy(np.zeros(shape))
    assert msc.tl.denoise(image, sigma=12, n_jobs=1, **options).std() < 0.8 * image.std()


@pytest.mark.parametrize(("patch_size", "stride"), [(3, 1), ((4, 9), 3), (6, 6)])
def test_any_patch_size_and_stride(quick, scene, noisy, patch_size, stride):
    clean, model = quick(noisy(scene), patch_size=patch_size, stride=stride, refine=False, return_model=True)
    assert model.components_.shape == (24, 1, *np.broadcast_to(patch_size, 2), 1)
    assert rms(clean - scene) < 9


@pytest.mark.parametrize(
    ("name", "asked", "used"), [("stride", 50, 6), ("sparsity", 9, 4), ("patch_size", (3, 6, 6), (1, 6, 6))]
)
def test_an_option_that_is_lowered_is_named(quick, scene, noisy, name, asked, used):
    options = {"sigma": 12, "correlation": None, "patch_size": 6, "n_components": 4, "refine": False}
    with pytest.warns(UserWarning, match=f"{name}=.* is more than"):
        clean = quick(noisy(scene), **options | {name: asked})
    np.testing.assert_array_equal(clean, quick(noisy(scene), **options | {name: used}))


@pytest.mark.parametrize("options", [{"patch_size": 2}, {"patch_size": (1, 5)}, {"sample_size": 10}])
def test_as_many_atoms_are_learned_as_were_asked_for(quick, scene, noisy, options):
    clean, model = quick(noisy(scene), sigma=12, n_components=150, refine=False, return_model=True, **options)
    assert len(model.components_) == 150 and rms(clean - scene) < 12


@pytest.mark.parametrize("form", [lambda r: r, np.array, pd.Index, lambda r: pd.Series(r, dtype="Int64")])
def test_any_sequence_is_used_and_saved_from_a_pipeline(colour_scene, noisy, tmp_path, form):
    image = noisy(colour_scene)
    options = {"n_components": np.uint8(64), "stride": np.uint64(3), "refine": np.False_, "correlation": None}
    model = msc.tl.Denoiser(sigma=form(range(11, 14)), patch_size=form(range(4, 6)), max_iter=1, **options)
    pipeline = clone(make_pipeline(model))
    clean = pipeline.fit_transform(image)
    np.testing.assert_array_equal(pipeline.fit(image).transform(image), clean)
    pipeline[0].save(tmp_path / "model.msc")
    loaded = clone(msc.load(tmp_path / "model.msc"))
    np.testing.assert_array_equal(loaded.fit_transform(image), clean)
    assert (loaded.components_.shape, loaded.sigma_.tolist()) == ((64, 1, 4, 5, 3), [11, 12, 13])


def test_the_seed_decides_and_threads_do_not(quick, photo, noisy):
    # Large enough for several tiles.
    image = noisy(photo[:104, :104])
    np.testing.assert_array_equal(quick(image, n_jobs=2), quick(image))
    assert (quick(image[:30, :30], random_state=1) != quick(image[:30, :30])).any()


@pytest.mark.filterwarnings("ignore:.*ittle noise was removed")
@pytest.mark.parametrize(
    "options", [{}, {"sigma": [3, 3, 4], "omega": 0.5}, {"family": "poisson"}, {"sigma": 0}]
)
def test_a_saved_denoiser_gives_the_same_on_another_image(quick, colour_scene, tmp_path, options):
    rng = np.random.default_rng(0)
    model = quick(rng.poisson(colour_scene / 10), return_model=True, **options)[1]
    model.save(tmp_path / "model.msc")
    loaded, other = msc.load(tmp_path / "model.msc"), rng.poisson(colour_scene[::-1, 5:] / 10)
    np.testing.assert_array_equal(loaded.transform(other), model.transform(other))
    np.testing.assert_equal((loaded.sigma_, loaded.omega_), (model.sigma_, model.omega_))
    np.testing.assert_array_equal(loaded.components_, model.components_)


@pytest.mark.filterwarnings("ignore:.*ittle noise was removed")
@pytest.mark.parametrize(
    "options", [{"correlation": None}, {"omega": 0.5}, {"correlation": "measured"}, {"family": "poisson"}]
)
def test_applying_a_denoiser_leaves_it_exactly_as_it_was(scene, tmp_path, options):
    image = np.random.default_rng(0).poisson(scene).astype(np.uint16)
    Image.fromarray(image).save(tmp_path / "image.png")
    fitted = msc.tl.Denoiser(n_components=8, max_iter=2, n_jobs=1, **options).fit(image)
    fitted.save(tmp_path / "model.msc")
    for model in (fitted, msc.load(tmp_path / "model.msc")):
        before = pickle.dumps(model)
        model.transform(image)
        model.transform(tmp_path / "image.png")
        model.usage(image, [0, 1])
        assert pickle.dumps(model) == before


def test_a_denoiser_works_on_images_like_its_own_and_refuses_others(quick, scene, colour_scene, noisy):
    model = quick(noisy(scene), return_model=True)[1]
    assert rms(model.transform(noisy(scene[::-1])) - scene[::-1]) < 6
    for other in (colour_scene, scene[:5]):
        with pytest.raises(ValueError, match="fit a new `Denoiser`"):
            model.transform(other)
    with pytest.raises(NotFittedError):
        msc.tl.Denoiser().transform(scene)


def test_atoms_are_used_at_edges_and_not_on_flat_ground(quick, noisy):
    image = noisy(np.tile(100.0 * (np.arange(48) > 12), (40, 1)), 5)
    usage = quick(image, return_model=True)[1].usage(image, range(24)).sum(axis=0)[0]
    assert usage[:, 10:16].mean() > 20 * usage[:, 30:].mean()


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.full((20, 20), np.inf), "infinite"),
        ([np.ma.masked_equal(np.ones((20, 20)), 1)] * 2, "masked"),
        (np.eye(20)[:3], "too small"),
        (np.eye(6), "Pass `sigma`"),
        (np.ones(50), "shape"),
        (np.ones((0, 9)), "shape"),
        (np.ones((5, 5, 9, 9)), "channel_axis"),
        (np.eye(20) * 1j, "real numbers"),
    ],
)
def test_bad_images_are_refused_by_name(image, message):
    with pytest.raises((ValueError, TypeError), match=message):
        msc.tl.denoise(image)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": -1},
        {"sigma": "20"},
        {"sigma": [1, 2]},
        {"gain": 0},
        {"gain": [1, 2]},
        {"offset": 100},
        {"offset": np.nan, "gain": 1},
        {"keep_outliers": "no"},
        {"omega": 1, "correlation": "measured"},
        {"omega": 0},
        {"omega": 1, "correlation": None},
        {"sigma": 1, "family": "poisson"},
        {"family": "poisson"},
        {"family": "binomial"},
        {"correlation": "ar1"},
        {"patch_size": 1},
        {"patch_size": 2.5},
        {"stride": 0},
        {"channel_axis": 2},
        {"alpha": True},
        {"n_jobs": 0},
        {"channel_axis": True},
        {"omega": True},
        {"patch_size": [4, [4]]},
        {"refine": np.ones(2)},
        {"random_state": 0.5},
        {"return_model": "no"},
    ],
)
def test_bad_options_are_refused_by_name(noisy, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        msc.tl.denoise(noisy(np.zeros((30, 30))), **options)
