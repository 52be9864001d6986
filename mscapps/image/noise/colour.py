"""Measure the noise of a colour photograph, with its three channels as repeats of one scene.

A sensor's noise is independent between colours, and white, until the camera smooths it. Its lowest
frequencies survive that, and their standard deviation is called the level here. It is measured in two ways,
which fail on different images:

- The flattest patches show the noise in brightness, unless texture fills the image.
- Within a patch, the scene varies along one or two mixes of colours. The third mix holds only noise, whatever
  the texture, but a camera may have removed some of it.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from mscapps.image.noise.choice import find_floor
from mscapps.image.noise.model import FREQUENCIES, MEASURED, Kernel, Noise
from mscapps.image.noise.sampling import SIDE, Sample, enough, informative
from mscapps.image.noise.spectrum import KnownNoise

# The rows are brightness and two differences of colours, and are orthonormal.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# These bands are distances from the first of a patch's cosines.
_RADIUS = np.hypot(*np.indices((SIDE, SIDE)))
_COARSE = (_RADIUS > 1.2) & (_RADIUS < 3.7)
_MIDDLE = (_RADIUS > 3.7) & (_RADIUS < 6.5)
_FINE = _RADIUS > 9
# Each measure is a quantile over patches, times a factor that makes it the level on photographs whose noise
# is known. Compression wipes the colours' noise from some blocks, so a high quantile bounds their level.
_FLAT = (0.1, 1.8)
_TYPICAL_COLOUR = (0.5, 2.0)
_HIGHEST_COLOUR = (0.95, 1.2)
# Texture shows most at low frequencies. Trust in this share of the patches, flattest first, falls from 1 to 0
# as their deviation there rises between these multiples of that bound.
_FLATTEST_SHARE = 0.2
_DISAGREEMENT = (1.7, 2.2)
# A camera leaves its channels this correlated in fine detail, and their own noise this much weaker there.
_MIN_FINE_CORRELATION = 0.4
_MIN_SMOOTHING = 5
# The noise of each opponent channel has half its power at this share of the highest frequency.
_CUTOFFS = np.array([0.55, 0.25, 0.25])
# Where the level is in doubt, the filter assumes only this share of its power at high frequencies.
_CAUTIOUS_POWER = 0.1


def camera_noise(sample: Sample) -> Noise | None:
    """Measure the noise in patches of a photograph. Return None if it is not that of a colour camera."""
    if sample.patches.shape[1:] != (SIDE, SIDE, 3):
        return None
    unclipped = np.column_stack([informative(channel) for channel in np.moveaxis(sample.patches, 3, 0)])
    usable = unclipped.sum(axis=1) >= 2
    if not enough(usable):
        return None
    patches = sample.patches[usable]
    cosines = _cosines(patches)
    if not _is_from_camera(cosines, unclipped[usable]):
        return None
    # This comes before the curves, which may themselves have taken texture for noise.
    bound = _colour_level(cosines, unclipped[usable], _HIGHEST_COLOUR)
    trust = np.interp(_coarse_deviation(cosines) / bound, _DISAGREEMENT, (1, 0))

    curves = []
    for channel, kept in enumerate(unclipped.T):
        own = Sample(sample.patches[kept, ..., channel], sample.n_independent * kept.mean())
        curve = (
            find_floor(own, KnownNoise(MEASURED), curved=True, named=False).curve if enough(kept) else None
        )
        if curve:
            patches[..., channel] /= np.sqrt(curve.at(patches[..., channel].mean(axis=(1, 2), keepdims=True)))
        curves.append(curve)
    cosines = _cosines(patches)
    from_colour = _colour_level(cosines, unclipped[usable], _TYPICAL_COLOUR)
    level = _flat_level(cosines) ** trust * from_colour ** (1 - trust)
    noise = _smoothed_noise(level, _CAUTIOUS_POWER ** (1 - trust))
    return replace(noise, curves=tuple(curves), cautious=bool(trust < 0.5), repeats="channels")


def _cosines(patches: np.ndarray) -> np.ndarray:
    """Return the cosine coefficients of patches, as (patch, channel, row, column)."""
    return fft.dctn(np.moveaxis(patches, 3, 1), axes=(2, 3), norm="ortho")


def _quietest_mix(band: np.ndarray, unclipped: np.ndarray) -> np.ndarray:
    """Return each patch's lowest variance in a band, over all mixes of the channels that are not clipped."""
    covariance = band @ band.transpose(0, 2, 1) / band.shape[2]
    # A clipped channel has no noise, so it is made too loud to be chosen.
    covariance += 1e3 * covariance.max() * ~unclipped[:, None] * np.eye(3)
    return np.maximum(np.linalg.eigvalsh(covariance)[:, 0], 0)


def _level(variances: np.ndarray, quantile: float, factor: float) -> float:
    return float(factor * np.sqrt(np.quantile(variances, quantile)))


def _brightness_variances(band: np.ndarray) -> np.ndarray:
    return np.mean((_OPPONENT[0] @ band) ** 2, axis=1)


def _flat_level(cosines: np.ndarray) -> float:
    return _level(_brightness_variances(cosines[..., _MIDDLE]), *_FLAT)


def _coarse_deviation(cosines: np.ndarray) -> float:
    """Return the typical deviation of the flattest patches' brightness at low frequencies."""
    middle, coarse = (_brightness_variances(cosines[..., band]) for band in (_MIDDLE, _COARSE))
    return float(np.sqrt(np.median(coarse[middle <= np.quantile(middle, _FLATTEST_SHARE)])))


def _colour_level(cosines: np.ndarray, unclipped: np.ndarray, measure: tuple[float, float]) -> float:
    return _level(_quietest_mix(cosines[..., _COARSE], unclipped), *measure)


def _is_from_camera(cosines: np.ndarray, unclipped: np.ndarray) -> bool:
    """Return whether the channels share their finest grain, and have their own only at low frequencies."""
    fine = cosines[..., _FINE]
    energy = np.sum(fine**2, axis=(1, 2))
    flatter = fine[energy <= np.median(energy)]
    covariance = np.einsum("pcf,pdf->cd", flatter, flatter)
    deviation = np.sqrt(np.diag(covariance))
    shared = np.triu(covariance > _MIN_FINE_CORRELATION * np.outer(deviation, deviation), 1)
    # Channels that are exact mixes of each other differ only by rounding.
    own = np.sqrt(np.median(_quietest_mix(fine, unclipped))) + 1e-4 * np.sqrt(np.mean(fine**2))
    return bool(shared.any() and _colour_level(cosines, unclipped, _HIGHEST_COLOUR) > _MIN_SMOOTHING * own)


def _smoothed_noise(level: float, least_power: float) -> Noise:
    """Model white noise of this `level` after a camera's smoothing.

    The filter assumes at least `least_power` times the level's power at every frequency, because a camera
    smooths less near edges, and compression adds fine errors there.
    """
    radius = np.hypot(FREQUENCIES[:, None], FREQUENCIES)
    power = 1 / (1 + (radius / _CUTOFFS[:, None, None]) ** 4)
    variance = power.mean(axis=(1, 2), keepdims=True)
    kernel, assumed = (Kernel.of_power(each / variance) for each in (power, np.maximum(power, least_power)))
    return Noise("gaussian", level * np.sqrt(variance[:, 0]) * _OPPONENT, kernel, assumed=assumed)
