"""Simulate an fMRI study with known, overlapping networks."""

from functools import cache
from numbers import Integral
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nilearn.datasets import load_mni152_brain_mask
from nilearn.glm.first_level import spm_hrf
from scipy import ndimage, signal
from sklearn.utils import Bunch

from mscapps.messages import InputError

# The blobs' centres in the right hemisphere, in MNI millimetres, lie roughly where these networks do.
_BILATERAL = {
    "visual": [(12, -82, 4), (34, -80, 0)],
    "somatomotor": [(40, -22, 54), (4, -16, 58)],
    "auditory": [(54, -20, 8), (56, -42, 14)],
    "default mode": [(2, -56, 28), (2, 52, 2), (46, -64, 32)],
    "dorsal attention": [(26, -60, 52), (30, -6, 54), (46, -68, -2)],
    "salience": [(38, 16, 2), (2, 22, 36), (56, -34, 32)],
}
_FRONTOPARIETAL = [(44, 24, 30), (44, -52, 44), (36, 50, 6)]
_CENTRES = {
    **{name: [(s * x, y, z) for x, y, z in nodes for s in (-1, 1)] for name, nodes in _BILATERAL.items()},
    "left frontoparietal": [(-x, y, z) for x, y, z in _FRONTOPARIETAL],
    "right frontoparietal": _FRONTOPARIETAL,
}
_BLOB_RADIUS_MM = 26.0
_NOISE_FWHM_MM = 8.0
_FWHM_PER_SIGMA = 2.355
_BASELINE = 1000.0
_NOISE_SD = 10


def make_brain(
    n_volumes: int = 200,
    *,
    n_runs: int = 1,
    resolution: int = 6,
    t_r: float = 2.0,
    snr: float = 1.0,
    autocorrelation: float = 0.6,
    random_state: Any = None,
) -> Bunch:
    """Simulate fMRI runs with eight overlapping networks, in the MNI brain that ships with nilearn.

    A network is a few round blobs, and its time course is white noise passed through SPM's haemodynamic
    response. The noise is AR(1) in time and smooth in space (8 mm); its correlation rises from the back of
    the brain to the front, and its variance from the top to the bottom. Nothing is downloaded.

    Parameters
    ----------
    n_volumes, n_runs : int
        The length of a run, and how many there are. Runs share their maps.
    resolution : int
        The side of a voxel, in millimetres.
    t_r : float
        Seconds between volumes.
    snr : float
        A network's standard deviation at its peak, over that of typical noise.
    autocorrelation : float
        The noise's typical lag-1 correlation; 0 gives white noise.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``imgs`` (a list of 4D images), ``mask_img``, ``maps_img`` (one volume per network), ``names``,
        ``time_courses`` (one time × 8 array per run), ``noise_variance_img``, ``noise_correlation_img`` and
        ``t_r``.
    """
    for name, count, least in (("n_volumes", n_volumes, 2), ("n_runs", n_runs, 1)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{name} must be a whole number of {least} or more, not {count!r}.")
    if not isinstance(resolution, Integral) or not 1 <= resolution <= 20:
        raise InputError(f"resolution must be a whole number of millimetres, 1 to 20, not {resolution!r}.")
    if not (snr >= 0 and 0 < t_r <= 10 and 0 <= autocorrelation < 1):
        raise InputError(
            f"Got snr={snr}, t_r={t_r} and autocorrelation={autocorrelation}. Give an snr of 0 or more, "
            "a t_r of up to 10 seconds, and an autocorrelation from 0 to below 1."
        )
    rng = np.random.default_rng(random_state)
    mask, affine = _brain_mask(resolution)
    points = apply_affine(affine, np.argwhere(mask))
    maps = np.stack([_network_map(points, centres) for centres in _CENTRES.values()], axis=1)
    # Both take their nominal values at the middle of the brain, where y is -20 mm and z is 10 mm.
    correlation = autocorrelation ** np.exp(-(points[:, 1] + 20) / 150)
    deviation = _NOISE_SD * np.exp(-(points[:, 2] - 10) / 200)

    def image(values: np.ndarray) -> nib.Nifti1Image:
        grid = np.zeros(mask.shape + values.shape[1:], np.float32)
        grid[mask] = values
        return nib.Nifti1Image(grid, affine.copy())

    time_courses = [_time_courses(n_volumes, t_r, rng) for _ in range(n_runs)]
    imgs = []
    for courses in time_courses:
        noise = _ar1_noise(mask, correlation, n_volumes, _NOISE_FWHM_MM / resolution, rng)
        run = image(_BASELINE + _NOISE_SD * snr * maps @ courses.T + deviation[:, None] * noise)
        run.header.set_xyzt_units("mm", "sec")
        run.header.set_zooms((resolution, resolution, resolution, t_r))
        imgs.append(run)
    return Bunch(
        imgs=imgs,
        mask_img=nib.Nifti1Image(mask.astype(np.uint8), affine.copy()),
        maps_img=image(maps),
        names=list(_CENTRES),
        time_courses=time_courses,
        noise_variance_img=image(deviation**2),
        noise_correlation_img=image(correlation),
        t_r=t_r,
    )


@cache
def _brain_mask(resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """Subsample the 1 mm MNI mask to a resolution, and return it with its affine."""
    fine = load_mni152_brain_mask().slicer[::resolution, ::resolution, ::resolution]
    return np.asarray(fine.dataobj) > 0, fine.affine


def _network_map(points: np.ndarray, centres: Any) -> np.ndarray:
    """Return max(1 - (r / radius)², 0) at each point, where r is its distance from the nearest centre."""
    nearest = np.linalg.norm(points[:, None] - np.array(centres), axis=2).min(axis=1)
    return np.maximum(1 - (nearest / _BLOB_RADIUS_MM) ** 2, 0)


def _time_courses(n_volumes: int, t_r: float, rng: np.random.Generator) -> np.ndarray:
    """Convolve white noise with the haemodynamic response, and standardise each network's series."""
    response = spm_hrf(t_r, oversampling=16)[::16, None]
    drive = rng.standard_normal((n_volumes + len(response) - 1, len(_CENTRES)))
    courses = signal.convolve(drive, response, mode="valid")
    return (courses - courses.mean(axis=0)) / courses.std(axis=0)


def _ar1_noise(
    mask: np.ndarray, correlation: np.ndarray, n_volumes: int, fwhm: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw a stationary AR(1) series of unit variance for each voxel. `fwhm` smooths them, in voxels."""
    noise = np.empty((n_volumes, len(correlation)), np.float32)
    for t in range(n_volumes):
        field = ndimage.gaussian_filter(rng.standard_normal(mask.shape), fwhm / _FWHM_PER_SIGMA, mode="wrap")
        noise[t] = field[mask] / field.std()
        if t > 0:
            noise[t] = correlation * noise[t - 1] + np.sqrt(1 - correlation**2) * noise[t]
    return noise.T
