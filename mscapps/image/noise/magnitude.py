"""Find and remove the noise floor of a magnitude image, such as most MRI scans.

The magnitude of a signal ν plus complex noise of deviation σ has a Rice distribution. Its mean lies above ν,
and is σ √(π/2) where there is no signal. Denoising estimates that mean, and this module converts it to ν.
"""

import numpy as np
from scipy import special

from mscapps.image.noise.sampling import enough, informative, sample_patches

# Without signal, the mean of a magnitude is this many times its standard deviation. Air must come this close.
_RAYLEIGH_RATIO = np.sqrt(np.pi / (4 - np.pi))
_RATIO_TOLERANCE = 0.12
# Air is sought in the patches that are at most this much brighter than the darkest few.
_DARKEST_SHARE = 0.02
_MAX_BRIGHTER = 1.4
# The mean is tabulated at these values of ν / σ. Beyond them, it differs from ν by less than σ / 1000.
_SIGNALS = np.append(0, np.geomspace(0.02, 1000, 600))


def noise_in_air(volume: np.ndarray) -> float:
    """Return σ if the darkest patches of a volume have a Rayleigh distribution, as air has; otherwise 0."""
    patches = sample_patches(np.nan_to_num(volume, posinf=0)[..., None], None, 0).patches[..., 0]
    kept = informative(patches)
    if patches.min() < 0 or not enough(kept):
        return 0.0
    means = patches[kept].mean(axis=(1, 2))
    dark = means <= _MAX_BRIGHTER * np.quantile(means, _DARKEST_SHARE)
    air = patches[kept][dark]
    ratio = np.median(means[dark] / air.std(axis=(1, 2)))
    if not enough(dark) or abs(ratio / _RAYLEIGH_RATIO - 1) > _RATIO_TOLERANCE:
        return 0.0
    return float(np.sqrt(np.median(np.mean(air**2, axis=(1, 2))) / 2))


def without_floor(means: np.ndarray, sigma: float) -> np.ndarray:
    """Return the signals whose magnitudes have these `means`. At or below the floor, the signal is 0.

    The mean is σ √(π/2) exp(-q) ((1 + 2q) I₀(q) + 2q I₁(q)), where q = ν² / 4σ² (Koay and Basser 2006).
    """
    q = _SIGNALS**2 / 4
    expected = np.sqrt(np.pi / 2) * ((1 + 2 * q) * special.i0e(q) + 2 * q * special.i1e(q))
    return np.maximum(means - sigma * np.interp(means / sigma, expected, expected - _SIGNALS), 0)
