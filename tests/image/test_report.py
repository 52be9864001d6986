import numpy as np
import pytest
import tifffile

import mscapps as msc
from mscapps.image.patches.coding import cosine_atoms
from mscapps.image.report import image_page


def noisy_square(side, seed=0):
    image = np.random.default_rng(seed).normal(80, 15, (side, side))
    image[side // 4 : side // 2, side // 4 :] += 90
    return image


def test_a_result_is_described_only_as_far_as_it_was_recorded(reported, tmp_path):
    noisy, other = noisy_square(40), noisy_square(40, 1)
    refined, model = msc.tl.denoise(noisy, sigma=15, correlation=None, n_components=16, return_model=True)
    plain = model.set_params(refine=False, stride=3).transform(other)
    model.set_params(sigma=None, stride=5, family="poisson").save(tmp_path / "model.msc")
    model = msc.load(tmp_path / "model.msc")

    methods = reported(msc.report.denoising, model, noisy=noisy, clean=refined)[0]
    for phrase in (
        "white Gaussian",
        "15. A value was supplied",
        "image itself",
        "2 pixels",
        "non-local Bayes",
    ):
        assert phrase in methods
    parameters = image_page(model, noisy, refined, "").parameters
    assert (parameters["stride"], parameters["refine"]) == (2, True)

    # The denoiser does not know how `transform` was run, so the report must not guess.
    methods, page = reported(msc.report.denoising, model, noisy=other, clean=plain)
    assert "another image" in methods
    assert "steps of" not in methods
    assert "Bayes" not in methods
    assert "Add the stride" in page
    assert not {"stride", "refine"} & image_page(model, other, plain, "").parameters.keys()
    with pytest.raises(ValueError, match="Give an image and its result"):
        reported(msc.report.denoising, model, noisy=noisy, clean=plain[1:])


def test_the_result_of_a_series_is_recognised(quick, tmp_path):
    volumes = np.array([[noisy_square(24, 2 * time + plane) for plane in range(2)] for time in range(3)])
    tifffile.imwrite(tmp_path / "a.tif", volumes.astype("f4"), imagej=True, metadata={"axes": "TZYX"})
    clean, model = quick(tmp_path / "a.tif", sigma=15, stride=3, refine=False, return_model=True)
    model.save(tmp_path / "model.msc")
    page = image_page(msc.load(tmp_path / "model.msc"), tmp_path / "a.tif", clean, "")
    assert "all along the series" in page.methods
    assert "at most 3 pixels" in page.methods
    assert "Bayes" not in page.methods
    assert not page.methods_note


def test_atoms_that_stayed_cosines_are_not_called_learned(reported):
    noisy = noisy_square(24)
    clean, model = msc.tl.denoise(noisy, correlation=None, return_model=True)
    cosines = cosine_atoms(model._fitted.space, np.ones((1, 64)), 128)
    cosines -= cosines.mean(axis=1, keepdims=True)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    assert np.abs(model.components_.reshape(128, -1) @ cosines.T).max(axis=1).min() > 0.9999
    methods = reported(msc.report.denoising, model, noisy=noisy, clean=clean)[0]
    assert "The atoms were fixed cosines." in methods
    assert "used to estimate the standard deviation" in methods


def test_what_was_removed_is_averaged_over_known_pixels(quick):
    noisy = noisy_square(40)
    noisy[:, :20] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        clean, model = quick(noisy, sigma=15, correlation=None, return_model=True)
    removed = image_page(model, noisy, clean, "").tables["noise"]["removed"].item()
    assert removed == pytest.approx(np.sqrt(np.nanmean((noisy - clean) ** 2)))
