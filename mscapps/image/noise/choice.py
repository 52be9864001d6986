"""Choose the simplest model of one channel's noise that fits nearly as well as any other."""

from dataclasses import replace

import numpy as np

from mscapps.image.noise.floor import NoiseFloor, Spectra
from mscapps.image.noise.model import MEASURED
from mscapps.image.noise.sampling import Sample
from mscapps.image.noise.spectrum import KnownNoise

# A richer model must gain this much log-likelihood per patch. Texture alone can gain nearly as much.
_MIN_GAIN_PER_PATCH = 0.25
# A spectrum of any shape can also gain this much by chance, in total over all the patches.
_CHANCE_GAIN = 12
# Photon noise makes the variance rise steadily with brightness. A hump may instead be fine texture of one
# shade, so it needs this many times the gain, unless repeats have cancelled the scene.
_HUMP_FACTOR = 4
# A correlated floor counts as noise only if it has this share of a typical cosine's variance. The flattest
# parts of a clean image make a floor too, but most of that image lies far above it.
_MIN_NOISE_SHARE = 0.45
# Its skewness, times its size relative to the whole image's, must also be this close to what noise can have.
_MAX_EXCESS_SKEW = 0.045
# This is the standard error of that skewness, for one patch.
_SKEW_ERROR = 0.5
# Waves and chequers have a kurtosis of 1 to 2.25, whereas Gaussian noise has 3.
MIN_KURTOSIS = 2.5
# A kernel of known shape can be fitted on narrow patches, more of which are free of texture.
_NARROW_SIDE = 8


def find_floor(sample: Sample, known: KnownNoise, *, curved: bool, named: bool) -> NoiseFloor:
    """Fit the noise of one channel, and choose whatever `known` leaves open about its form.

    The variance may depend on brightness only if `curved` is true. "auto" may choose an exponential or
    Gaussian kernel only if `named` is true.
    """
    spectra = Spectra(sample.patches)
    min_gain = _MIN_GAIN_PER_PATCH + _CHANCE_GAIN / sample.n_independent
    if known.name == "auto":
        floor = _simplest_kernel(spectra, sample, min_gain, curved=curved, named=named)
        known = replace(known, name=floor.kernel.name)
    else:
        floor = spectra.fit(known, curved=curved)
    if known.name == MEASURED:
        return floor
    if curved:
        plausible = sample.of_repeats or _rises_steadily(floor, spectra.brightness)
        needed = min_gain if plausible else _HUMP_FACTOR * min_gain
        curved = floor.score > spectra.fit(known, curved=False).score + needed
    narrow = sample.patches[:, :_NARROW_SIDE, :_NARROW_SIDE]
    return Spectra(narrow[np.ptp(narrow, axis=(1, 2)) > 0]).fit(known, curved=curved)


def _simplest_kernel(
    spectra: Spectra, sample: Sample, min_gain: float, *, curved: bool, named: bool
) -> NoiseFloor:
    """Prefer white noise, then scanned lines, then a named kernel, unless the next gains `min_gain`."""
    white = spectra.fit(KnownNoise(None), curved=curved)
    measured = spectra.fit(KnownNoise(MEASURED), curved=curved, start=white)
    if measured.score < white.score + min_gain:
        return white
    # A scene is never white in one direction, so a floor that is needs no further sign of being noise.
    scanned = max(
        (spectra.fit(KnownNoise(MEASURED, along=axis), curved=curved, start=measured) for axis in (0, 1)),
        key=lambda floor: floor.score,
    )
    is_scanned = scanned.score > white.score + min_gain and scanned.share > _MIN_NOISE_SHARE
    # If lines are no better than white noise, their own gain was the part that comes by chance.
    needed = min_gain if is_scanned else _MIN_GAIN_PER_PATCH
    if measured.score < scanned.score + needed or not _is_noise(spectra, measured, sample):
        return scanned if is_scanned else white
    if named:
        for name in ("exponential", "gaussian"):
            rival = spectra.fit(KnownNoise(name), curved=curved, start=measured)
            if rival.score > measured.score - min_gain:
                return rival
    return measured


def _is_noise(spectra: Spectra, floor: NoiseFloor, sample: Sample) -> bool:
    """Return whether a correlated floor looks like noise, and not like a texture that fills the image."""
    if floor.share < _MIN_NOISE_SHARE:
        return False
    skewness, kurtosis = spectra.moments(floor)
    # Shadows skew a texture to the dark side. Photons skew noise to the bright side, more so in dim light.
    dark = np.quantile(spectra.brightness, 0.25)
    from_photons = 2 * floor.sigma / (dark - sample.patches.min())
    excess = max(-skewness, skewness - from_photons) - _SKEW_ERROR / np.sqrt(sample.n_independent)
    return kurtosis > MIN_KURTOSIS and excess * floor.sigma / sample.patches.std() < _MAX_EXCESS_SKEW


def _rises_steadily(floor: NoiseFloor, brightness: np.ndarray) -> bool:
    """Return whether the correlation between the variance and the brightness is above one half."""
    slope = floor.curve.slope if floor.curve else 0
    return bool(slope * brightness.std() > floor.relative_variance(brightness).std() / 2)
