"""A model of an image's noise, and the change of units that makes it the same everywhere.

Independent sources, each correlated within a plane, are mixed into the channels. Each channel's noise is then
scaled by a function of its brightness.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from mscapps.arguments import POSITIVE, check_arguments
from mscapps.engine import KERNEL_POWERS
from mscapps.image.pixels.picture import Picture
from mscapps.messages import InputError, Message

MEASURED = "measured"
# A measured kernel is tabulated at this many lags along each axis.
N_LAGS = 32
# Its spectrum is tabulated at these shares of the highest frequency, and this matrix converts that to lags.
FREQUENCIES = (np.arange(N_LAGS) + 0.5) / N_LAGS
TO_LAGS = np.cos(np.pi * np.outer(np.arange(N_LAGS), FREQUENCIES)) / N_LAGS
# Noise that an instrument has smoothed keeps its full power in this band. A filter assumes at least this
# share of that power at every frequency.
_PLATEAU = (0.1, 0.3)
_MIN_POWER_SHARE = 0.3
# A curve is tabulated at these fractions of its range: densely in the dark, where its root bends most.
CURVE_GRID = np.linspace(0, 1, 128) ** 2
# The bias of the inverse transform is measured on this many pixels, in bins that are full enough to average.
_BIAS_PIXELS = 2**20
_BIAS_BINS = 32
_MIN_PIXELS_PER_BIN = 50


@dataclass(frozen=True)
class Kernel:
    """The correlation of noise between pixels of one plane, at a distance Δ.

    A named kernel is (1 - nugget) exp(-ω Δ^p) for Δ > 0, where p is 1 for "exponential" and 2 for "gaussian".
    A `name` of None means white noise. A measured kernel has instead a `table`, indexed by source, lag in
    rows and lag in columns.
    """

    name: str | None = None
    omega: float = 1.0
    nugget: float = 0.0
    table: np.ndarray | None = None

    @classmethod
    def of_power(cls, power: np.ndarray) -> "Kernel":
        """Make a measured kernel from each source's spectrum at `FREQUENCIES` × `FREQUENCIES`."""
        return cls(MEASURED, table=TO_LAGS @ power @ TO_LAGS.T)

    @property
    def is_white(self) -> bool:
        if self.table is None:
            return self.name is None
        return np.count_nonzero(self.table) == len(self.table)

    def at(self, distance: np.ndarray) -> np.ndarray:
        """Evaluate a named or white kernel at these distances, in pixels."""
        if self.name is None:
            return (distance == 0).astype(float)
        smooth = np.exp(-self.omega * distance ** KERNEL_POWERS[self.name])
        return np.where(distance == 0, 1.0, (1 - self.nugget) * smooth)

    def lags(self, n_sources: int, side: int) -> np.ndarray:
        """Tabulate any kernel for each source, at the lags below `side` in rows and columns."""
        if self.table is None:
            return np.tile(self.at(np.hypot(*np.indices((side, side)))), (n_sources, 1, 1))
        more = max(side - self.table.shape[1], 0)
        return np.pad(self.table, ((0, 0), (0, more), (0, more)))[:, :side, :side]

    def without_gaps(self) -> "Kernel":
        """Raise a measured spectrum where it is nearly empty, so that a filter invents nothing there.

        Whitening would magnify such frequencies, and any stray value in them would be kept as a sharp dash or
        ripple. What smoothed the noise smoothed the scene too, so little is lost. Noise whose power rises all
        the way to frequency zero was not smoothed by an instrument, and its spectrum is raised far less.
        """
        if self.table is None or self.is_white:
            return self
        from_lags = np.linalg.inv(TO_LAGS)
        power = from_lags @ self.table @ from_lags.T
        radius = np.hypot(FREQUENCIES[:, None], FREQUENCIES)
        plateau = power[:, (radius > _PLATEAU[0]) & (radius < _PLATEAU[1])].mean(axis=1)
        least = _MIN_POWER_SHARE * plateau * np.minimum(plateau / power[:, 0, 0], 1)
        return self.of_power(np.maximum(power, least[:, None, None]))

    def binned(self, n_sources: int) -> "Kernel":
        """Return the covariance of the noise after the image is averaged in blocks of 2 × 2 pixels."""
        table = self.lags(n_sources, N_LAGS)
        for axis in (1, 2):
            table = ndimage.convolve1d(table, [0.25, 0.5, 0.25], axis, mode="mirror")
        return Kernel(MEASURED, table=table[:, ::2, ::2])


def check_noise(sigma: Any, omega: Any, nugget: Any) -> None:
    """Refuse impossible values of the noise's parameters. Each of them may be None."""
    sigmas = np.asarray(0 if sigma is None else sigma)
    if sigmas.dtype.kind not in "iuf" or not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise InputError(Message("`sigma` must be a number of 0 or more, not {got!r}.", got=sigma))
    check_arguments({"omega": omega, "nugget": nugget}, omega=[None, POSITIVE])


@dataclass(frozen=True)
class Curve:
    """The noise `variance` of a channel, relative to its mean, at increasing values of `brightness`.

    Below those values it is constant, and above them it rises by `slope` for each unit of brightness.
    """

    brightness: np.ndarray
    variance: np.ndarray
    slope: float

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return the relative variance at these brightnesses."""
        beyond = np.maximum(values - self.brightness[-1], 0)
        return np.interp(values, self.brightness, self.variance) + self.slope * beyond

    def stabiliser(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate the transform that gives the noise a standard deviation of `sigma` at every brightness.

        It is f(x) = ∫ dx / sqrt(v(x) + 3/8 (slope × sigma)²), where v is this curve. For a straight line,
        that is the generalised Anscombe transform. Return values of x and of f(x).
        """
        first, last = self.brightness[[0, -1]]
        # The table reaches far enough for any brighter image that the model is used on.
        far = (last - first) * np.geomspace(0.01, 1e6, 200)
        values = np.concatenate([first - far[-1:], self.brightness, last + far])
        deviation = np.sqrt(self.at(values) + 3 / 8 * (self.slope * sigma) ** 2)
        steps = 2 * np.diff(values) / (deviation[1:] + deviation[:-1])
        return values, np.concatenate([-steps[:1], [0], np.cumsum(steps[1:])])


@dataclass(frozen=True)
class Noise:
    """The noise of all the channels of an image.

    A pixel's Gaussian noise is a row of independent sources of unit variance, times the matrix `mixing`,
    which has no rows if there is no noise. `curves` gives each channel's dependence on brightness, or None if
    it has none. For the Poisson family, `mixing` holds the gains on its diagonal, and the photon count is
    (value - offset) / gain.

    `assumed` is the covariance that filters use, if it is not `kernel`. `cautious` means that some grain
    could not be told from the scene, and was left out of the model. `repeats` names what was compared to
    measure the noise: "channels", "planes", "volumes" or None.
    """

    family: str
    mixing: np.ndarray
    kernel: Kernel = Kernel()
    curves: tuple[Curve | None, ...] = ()
    offset: np.ndarray | float = 0.0
    assumed: Kernel | None = None
    cautious: bool = False
    repeats: str | None = None

    @property
    def sigma(self) -> np.ndarray:
        """The root mean square of each channel's noise. For the Poisson family, it is the gain."""
        return np.linalg.norm(self.mixing, axis=0)

    @property
    def gain(self) -> np.ndarray:
        """The rise in each channel's Gaussian variance for each unit of brightness."""
        gain = np.zeros_like(self.sigma)
        for channel, curve in enumerate(self.curves):
            if curve:
                gain[channel] = self.sigma[channel] ** 2 * curve.slope
        return gain

    def variance(self, channel: int, values: np.ndarray) -> np.ndarray:
        """Return the variance of a channel's noise at these true values."""
        sigma = self.sigma[channel]
        if self.family == "poisson":
            return sigma * (values - np.broadcast_to(self.offset, len(self.sigma))[channel])
        curve = self.curves[channel] if self.curves else None
        return sigma**2 * (curve.at(values) if curve else np.ones_like(values))

    def _stabilisers(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {c: curve.stabiliser(self.sigma[c]) for c, curve in enumerate(self.curves) if curve}

    def standardise(self, picture: Picture) -> np.ndarray:
        """Convert an image to a float32 volume with a channel for each source, with σ = 1 or in photons."""
        unmixing = np.linalg.pinv(self.mixing)
        tables = self._stabilisers()
        centre = np.mean(picture.limits, axis=0)
        origin = self.offset if self.family == "poisson" else _lookup(centre, tables)
        volume = np.empty((*picture.volume.shape[:3], len(self.mixing)), np.float32)
        for strip in picture.strips():
            volume[strip] = (_lookup(picture.volume[strip], tables) - origin) @ unmixing
        return volume

    def subtract(self, picture: Picture, noise: np.ndarray) -> np.ndarray:
        """Subtract `noise`, which is in the units of `standardise`. Return the user's layout and units."""
        result = picture.float_copy()
        volume = picture.as_volume(result)
        n_pixels = volume[..., 0].size
        # Pixels are drawn at random, since a regular grid could line up with the rows or a sensor's mosaic.
        chosen = np.random.default_rng(0).choice(n_pixels, min(n_pixels, _BIAS_PIXELS), replace=False)
        sampled = np.unravel_index(chosen, volume.shape[:3])
        tables = self._stabilisers()
        inverses = {
            c: _unbiased_inverse(*table, volume[..., c][sampled], noise[sampled] @ self.mixing[:, c])
            for c, table in tables.items()
        }
        lowest = self.offset if self.family == "poisson" else -np.inf
        for strip in picture.strips():
            stable = _lookup(volume[strip], tables) - noise[strip] @ self.mixing
            volume[strip] = np.maximum(_lookup(stable, inverses), lowest)
        return result


def _lookup(values: np.ndarray, tables: dict[int, tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Pass each channel that has a lookup table through it. Channels are on the last axis."""
    values = values.astype(float)
    for channel, table in tables.items():
        values[..., channel] = np.interp(values[..., channel], *table)
    return values


def _unbiased_inverse(
    values: np.ndarray, stable: np.ndarray, noisy: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the inverse of the stabilising transform, corrected for its bias.

    `values` and `stable` tabulate the transform. `noisy` holds some pixels, and `noise` the stabilised noise
    that was found in them.

    A mean of square roots is less than the root of the mean, so the plain inverse comes out too dark. That
    shortfall is the part of the noisy values that the inverse's tangent misses. It is measured at each
    brightness, so that it is right for any detector.
    """
    clean = np.interp(noisy, values, stable) - noise
    tangent = np.interp(clean, stable, np.gradient(values, stable))
    shortfall = noisy - np.interp(clean, stable, values) - tangent * noise
    low, high = np.quantile(clean, [0.001, 0.999])
    width = max(high - low, noise.std()) / _BIAS_BINS or 1
    bins = ((np.clip(clean, low, high) - low) / width).astype(int)
    count = np.bincount(bins)
    full = count >= min(_MIN_PIXELS_PER_BIN, count.max())
    centres, bias = (np.bincount(bins, column)[full] / count[full] for column in (clean, shortfall))
    return stable, values + np.interp(stable, centres, bias)
