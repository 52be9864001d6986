"""Choose the plainest model of one channel's noise that fits nearly as well as any."""

from dataclasses import replace

import numpy as np

from mscapps.image.noise.floor import Floor, Spectra
from mscapps.image.noise.model import MEASURED
from mscapps.image.noise.sampling import Sample
from mscapps.image.noise.spectrum import Request

# The log-likelihood per patch by which a richer model must beat a plainer one; texture gains nearly this.
_EVIDENCE = 0.25
# What a spectrum of any shape can gain besides by chance, over all the patches.
_CHANCE = 12
# Photons make the variance rise steadily. A hump may well be fine texture of one shade, and needs this many
# times the evidence.
_HUMP_FACTOR = 4
# A correlated floor is noise if it has this share of a typical cosine's variance. The flattest parts of a
# clean image make a floor too, but most of the image is far above it.
_LEAST_SHARE = 0.45
# And if its skewness, times its size relative to the whole image's, is this close to what noise can have.
_MOST_SKEW = 0.045
# The sampling error of that skewness, for one patch.
_SKEW_ERROR = 0.5
# Waves and chequers have a kurtosis of 1 to 2.25, where Gaussian noise has 3.
LEAST_KURTOSIS = 2.5
# A kernel of known shape needs no wide patches, and more of the narrow ones are free of texture.
_NARROW_SIDE = 8


def find_floor(sample: Sample, request: Request, *, curved: bool, named: bool) -> Floor:
    """The variance may depend on brightness only if `curved`, and "auto" names a kernel only if `named`."""
    spectra = Spectra(sample.patches)
    evidence = _EVIDENCE + _CHANCE / sample.n_separate
    if request.name == "auto":
        floor = _plainest_kernel(spectra, sample, evidence, curved=curved, named=named)
        request = replace(request, name=floor.kernel.name)
    else:
        floor = spectra.fit(request, curved=curved)
    if request.name == MEASURED:
        return floor
    if curved:
        needed = evidence if _rises_steadily(floor, spectra.brightness) else _HUMP_FACTOR * evidence
        curved = floor.score > spectra.fit(request, curved=False).score + needed
    narrow = sample.patches[:, :_NARROW_SIDE, :_NARROW_SIDE]
    return Spectra(narrow[np.ptp(narrow, axis=(1, 2)) > 0]).fit(request, curved=curved)


def _plainest_kernel(
    spectra: Spectra, sample: Sample, evidence: float, *, curved: bool, named: bool
) -> Floor:
    white = spectra.fit(Request(None), curved=curved)
    measured = spectra.fit(Request(MEASURED), curved=curved, start=white)
    if measured.score < white.score + evidence or not _is_noise(spectra, measured, sample):
        return white
    if named:
        for name in ("exponential", "gaussian"):
            rival = spectra.fit(Request(name), curved=curved, start=measured)
            if rival.score > measured.score - evidence:
                return rival
    return measured


def _is_noise(spectra: Spectra, floor: Floor, sample: Sample) -> bool:
    """Whether a correlated floor is unlike a texture that fills the image."""
    if floor.share < _LEAST_SHARE:
        return False
    skewness, kurtosis = spectra.moments(floor)
    # Shadows skew a texture to the dark side. Photons skew noise to the bright side, the more the fewer.
    dark = np.quantile(spectra.brightness, 0.25)
    from_photons = 2 * floor.sigma / (dark - sample.patches.min())
    excess = max(-skewness, skewness - from_photons) - _SKEW_ERROR / np.sqrt(sample.n_separate)
    return kurtosis > LEAST_KURTOSIS and excess * floor.sigma / sample.patches.std() < _MOST_SKEW


def _rises_steadily(floor: Floor, brightness: np.ndarray) -> bool:
    """Whether the variance's correlation with brightness is above a half."""
    slope = floor.curve.slope if floor.curve else 0
    return bool(slope * brightness.std() > floor.relative_variance(brightness).std() / 2)
