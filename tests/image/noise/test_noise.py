import numpy as np
import pytest
from scipy import optimize
from skimage import data

import mscapps as msc
from mscapps.image.noise.floor import Spectra
from mscapps.image.noise.model import Curve, Kernel, Noise
from mscapps.image.noise.spectrum import FreeSpectrum, KnownNoise, NamedSpectrum
from mscapps.image.pixels.picture import as_picture


def estimate(image, **options):
    return msc.tl.Denoiser(n_components=4, sample_size=20, n_jobs=1, progress=False, **options).fit(image)


@pytest.mark.parametrize(
    ("correlation", "omega", "nugget", "power"),
    [("exponential", 0.25, 0, 1), ("exponential", 0.05, 0, 1), ("gaussian", 0.3, 0.2, 2), (None, 50, 0, 1)],
)
def test_simulated_covariance_is_the_kernel_even_between_opposite_edges(correlation, omega, nugget, power):
    n = 500 if omega < 0.1 else 3000
    fields = msc.datasets.make_noise(
        (n, 5, 9), sigma=3, correlation=correlation, omega=omega, nugget=nugget, random_state=0
    )
    expected = (1 - nugget) * np.exp(-omega * np.hypot(*np.indices((5, 9))) ** power)
    expected[0, 0] = 1
    np.testing.assert_allclose(np.mean(fields * fields[:, :1, :1], axis=0) / 9, expected, atol=4.5 / n**0.5)


def test_simulation_follows_its_seed():
    first, again, other = (msc.datasets.make_noise((8, 8), random_state=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize(
    "bad",
    [{"shape": 5}, {"shape": (4, 0)}, {"sigma": -1}, {"omega": 0}, {"omega": 1e-5}, {"correlation": "ar1"}],
)
def test_simulation_refuses_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        msc.datasets.make_noise(**{"shape": (8, 8)} | bad)


def test_band_variances_match_simulation():
    spectra = Spectra(msc.datasets.make_noise((3000, 8, 8), omega=0.5, random_state=0))
    expected = NamedSpectrum(spectra.bands, KnownNoise("exponential", 0.5, sigma=1)).at(np.zeros(1))
    found = spectra.energy.mean(axis=0) * spectra.unit / spectra.bands.count
    np.testing.assert_allclose(found, expected, rtol=0.08)


@pytest.mark.parametrize("free", [False, True])
def test_gradients_match_finite_differences(free):
    rng = np.random.default_rng(0)
    spectra = Spectra(msc.datasets.make_noise((30, 6, 6), omega=0.5, random_state=0))
    bands = spectra.bands
    model = FreeSpectrum(bands) if free else NamedSpectrum(bands, KnownNoise("gaussian"))
    cuts = np.cumsum([len(model.bounds), 8, len(spectra.priors)])
    point = rng.normal(-0.5, 0.2, cuts[-1] + len(bands.count))
    spectra.energy = spectra.energy.astype(float)
    numeric = optimize.approx_fprime(point, lambda z: spectra.objective(model, *np.split(z, cuts))[0], 1e-7)
    np.testing.assert_allclose(spectra.objective(model, *np.split(point, cuts))[1], numeric, atol=1e-4)


def photon_noise(gain, offset):
    brightness = offset + 100 * gain * np.linspace(0, 1, 128) ** 2
    curve = Curve(brightness, gain * (brightness - offset) + 1e-9, gain)
    return Noise("gaussian", np.ones((1, 1)), Kernel(), (curve,))


def test_a_straight_curve_gives_the_anscombe_transform():
    counts = np.arange(400.0).reshape(20, 20)
    stable = photon_noise(4, 100).standardise(as_picture(100 + 4 * counts))[0, ..., 0]
    expected = 2 * np.sqrt(counts + 3 / 8)
    np.testing.assert_allclose(stable - stable[0, 0], expected - expected[0, 0], atol=0.02)


@pytest.mark.parametrize("rate", [0.05, 0.5, 5])
def test_the_inverse_transform_is_unbiased(rate):
    counts, noise = np.random.default_rng(0).poisson(rate, (100, 100)), photon_noise(1, 0)
    stable = noise.standardise(as_picture(counts))
    clean = noise.subtract(as_picture(counts), stable - stable.mean())
    assert clean.mean() == pytest.approx(counts.mean(), rel=0.01)


@pytest.mark.parametrize(
    ("correlation", "omega", "sigma"),
    [(None, 1, 5), (None, 1, 25), ("exponential", 0.25, 20), ("exponential", 0.7, 15), ("gaussian", 0.4, 15)],
)
def test_blind_estimate_finds_the_kind_and_size_of_noise(photo, correlation, omega, sigma):
    noise = msc.datasets.make_noise(
        photo.shape, sigma=sigma, correlation=correlation, omega=omega, random_state=0
    )
    model = estimate(photo + noise)
    assert model.correlation_ == correlation
    assert model.sigma_ == pytest.approx(sigma, rel=0.2 if correlation else 0.06)
    assert model.omega_ == (pytest.approx(omega, rel=0.5) if correlation else None)


@pytest.mark.filterwarnings("ignore:Correlated noise cannot be told from the scene")
@pytest.mark.parametrize("name", ["brick", "grass", "gravel"])
def test_texture_is_not_taken_for_correlated_noise(name, noisy):
    texture = getattr(data, name)()[-128:, -128:].astype(float)
    clean, speckled = estimate(texture), estimate(noisy(texture, 20))
    assert speckled.correlation_ is None
    # These photographs have some grain of their own.
    assert clean.sigma_ < (0.25 if clean.correlation_ is None else 0.05) * texture.std()
    assert speckled.sigma_ == pytest.approx(np.hypot(20, clean.sigma_), rel=0.1)


def test_what_is_given_is_kept_and_the_rest_estimated(photo):
    image = photo + msc.datasets.make_noise(photo.shape, sigma=20, omega=0.25, random_state=1)
    with_sigma, with_omega = estimate(image, sigma=20), estimate(image, omega=0.25)
    assert (with_sigma.sigma_, with_sigma.omega_) == (pytest.approx(20), pytest.approx(0.25, rel=0.15))
    assert (with_omega.sigma_, with_omega.omega_) == (pytest.approx(20, rel=0.08), 0.25)
    assert estimate(image, correlation=None).correlation_ is None


def test_padding_and_saturation_do_not_hide_the_noise(photo, noisy):
    image = np.clip(noisy(photo + 50, 15), 0, 255)
    left = np.std(image - np.clip(photo + 50, 0, 255))
    assert estimate(np.pad(image, 40)).sigma_ == pytest.approx(left, rel=0.1)


def test_each_channel_gets_its_own_sigma(photo, noisy):
    model = estimate(noisy(np.dstack([photo, photo.T, photo]), np.array([5, 12, 30])))
    np.testing.assert_allclose(model.sigma_, [5, 12, 30], rtol=0.15)
