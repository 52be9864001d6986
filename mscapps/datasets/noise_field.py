"""Simulate Gaussian random fields, as noise for images."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy import fft

from mscapps.arguments import as_generator
from mscapps.image.noise.model import Kernel, check_noise
from mscapps.messages import InputError

_MAX_CORRELATION_ERROR = 1e-3
_MAX_PADDING_PIXELS = 2048


def make_noise(
    shape: Sequence[int],
    *,
    sigma: float = 1.0,
    correlation: str | None = "exponential",
    omega: float = 0.25,
    nugget: float = 0.0,
    random_state: Any = None,
) -> np.ndarray:
    """Draw stationary Gaussian noise, by circulant embedding. Opposite edges are not correlated.

    Parameters
    ----------
    shape : sequence of int
        Its last two axes are rows and columns. Any before them hold independent fields.
    sigma : float
        The standard deviation of a pixel.
    correlation : {"exponential", "gaussian", None}
        Between pixels a distance Δ apart: exp(-ωΔ), exp(-ωΔ²) or none.
    omega : float
        ω, with Δ in pixels.
    nugget : float
        The share of the variance that is white.
    random_state : int, RandomState or Generator, optional
        An integer gives the same result each time.

    Returns
    -------
    ndarray of float64

    Examples
    --------
    >>> import mscapps as msc
    >>> msc.datasets.make_noise((128, 128), sigma=20, omega=0.25, random_state=0).shape
    (128, 128)
    """
    if np.ndim(shape) != 1 or len(shape) < 2 or not all(isinstance(n, Integral) and n > 0 for n in shape):
        raise InputError(f"shape must be two or more positive integers, such as (128, 128), not {shape!r}.")
    if correlation not in (None, "exponential", "gaussian"):
        raise InputError(f"correlation must be 'exponential', 'gaussian' or None, not {correlation!r}.")
    check_noise(sigma, omega, nugget)
    rng = as_generator(random_state)
    if correlation is None:
        return sigma * rng.standard_normal(shape)
    torus, amplitude = _circulant_embedding(Kernel(correlation, omega, nugget), shape[-2:])
    noise = np.empty(shape)
    for plane in noise.reshape(-1, *shape[-2:]):
        field = fft.irfft2(fft.rfft2(rng.standard_normal(torus)) * amplitude, torus)
        plane[:] = sigma * field[: shape[-2], : shape[-1]]
    return noise


def _circulant_embedding(kernel: Kernel, plane: Sequence[int]) -> tuple[list[int], np.ndarray]:
    """Return the shape of a periodic grid that holds the plane, and the square root of the spectrum on it.

    The plane is padded until the correlation has died away before it wraps around, and the negative part of
    the spectrum, which must be dropped, is negligible.
    """
    padding = 8
    while padding <= _MAX_PADDING_PIXELS:
        if kernel.at(np.array(padding)) < _MAX_CORRELATION_ERROR / 10:
            torus = [fft.next_fast_len(max(side, padding) + padding, real=True) for side in plane]
            rows, columns = (np.minimum(np.arange(side), np.arange(side, 0, -1)) for side in torus)
            spectrum = fft.rfft2(kernel.at(np.hypot(rows[:, None], columns))).real
            if np.minimum(spectrum, 0).mean() > -_MAX_CORRELATION_ERROR / 2:
                return torus, np.sqrt(np.maximum(spectrum, 0))
        padding *= 2
    raise InputError(f"With omega={kernel.omega}, the correlation reaches too far to simulate. Raise omega.")
