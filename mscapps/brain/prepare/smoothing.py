"""Smooth volumes as nilearn does, by a matrix product along each axis, which is 2 to 5 times as fast."""

from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.ndimage import gaussian_filter1d

from mscapps.compute.threads import start_workers


def smoothed_series(values: np.ndarray, affine: np.ndarray, fwhm: Any, mask: np.ndarray) -> np.ndarray:
    """Smooth volumes, and return time × voxels in the mask. `fwhm` is in mm: None, one width or three."""
    widths = np.nan_to_num(np.array(fwhm, float))
    sigmas = widths / (np.sqrt(8 * np.log(2)) * voxel_sizes(affine))
    # Files hold x fastest and time slowest, so this is seldom a copy.
    volumes = np.ascontiguousarray(values.T, np.float32)
    if sigmas.any():
        along_x, along_y, along_z = map(_filter_matrix, mask.shape, sigmas)
        smooth = np.empty_like(volumes)
        # This holds BLAS to one thread, so that the number of cores cannot change the rounding.
        with start_workers(1, None):
            for volume, result in zip(volumes, smooth, strict=True):
                within_slices = along_y @ (volume @ along_x.T)
                result.reshape(len(volume), -1)[:] = along_z @ within_slices.reshape(len(volume), -1)
        volumes = smooth
    inside = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
    return volumes.reshape(len(volumes), -1).take(inside, axis=1)


def _filter_matrix(length: int, sigma: float) -> np.ndarray:
    identity = np.eye(length, dtype=np.float32)
    return gaussian_filter1d(identity, sigma, axis=0) if sigma > 0 else identity
