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
# The side of a measured table.
LAGS = 32
# The shares of a range of brightness at which a curve is tabulated. Its square root bends most in the dark.
CURVE_PLACES = np.linspace(0, 1, 128) ** 2
# The bias of the inverse transform is measured on this many pixels, in bins that are full enough to average.
_BIAS_PIXELS = 2**20
_BIAS_BINS = 32
_FEWEST_IN_BIN = 50


@dataclass(frozen=True)
class Kernel:
    """The correlation of noise within a plane: `nugget` of it is white, and the rest decays at rate ω.

    A measured kernel has instead a `table` by source, lag in rows and lag in columns.
    """

    name: str | None = None
    omega: float = 1.0
    nugget: float = 0.0
    table: np.ndarray | None = None

    @property
    def is_white(self) -> bool:
        if self.table is None:
            return self.name is None
        return np.count_nonzero(self.table) == len(self.table)

    def at(self, distance: np.ndarray) -> np.ndarray:
        if self.name is None:
            return (distance == 0).astype(float)
        smooth = np.exp(-self.omega * distance ** KERNEL_POWERS[self.name])
        return np.where(distance == 0, 1.0, (1 - self.nugget) * smooth)

    def lags(self, n_sources: int, side: int) -> np.ndarray:
        """The table of any kernel, for lags below `side`."""
        if self.table is None:
            return np.tile(self.at(np.hypot(*np.indices((side, side)))), (n_sources, 1, 1))
        more = max(side - self.table.shape[1], 0)
        return np.pad(self.table, ((0, 0), (0, more), (0, more)))[:, :side, :side]

    def binned(self, n_sources: int) -> "Kernel":
        """The covariance of means of 2 × 2 pixels."""
        table = self.lags(n_sources, LAGS)
        for axis in (1, 2):
            table = ndimage.convolve1d(table, [0.25, 0.5, 0.25], axis, mode="mirror")
        return Kernel(MEASURED, table=table[:, ::2, ::2])


def check_noise(sigma: Any, omega: Any, nugget: Any) -> None:
    """Refuse impossible values; None passes."""
    sigmas = np.asarray(0 if sigma is None else sigma)
    if sigmas.dtype.kind not in "iuf" or not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise InputError(Message("`sigma` must be a number of 0 or more, not {got!r}.", got=sigma))
    check_arguments({"omega": omega, "nugget": nugget}, omega=[None, POSITIVE])


@dataclass(frozen=True)
class Curve:
    """The noise `variance` of a channel at rising values of `brightness`, relative to its mean.

    It is constant below them, and above them rises by `slope` for each unit of brightness.
    """

    brightness: np.ndarray
    variance: np.ndarray
    slope: float

    def at(self, values: np.ndarray) -> np.ndarray:
        beyond = np.maximum(values - self.brightness[-1], 0)
        return np.interp(values, self.brightness, self.variance) + self.slope * beyond

    def stabiliser(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """Values, and what they become under a transform that leaves the noise at `sigma` throughout.

        For a straight line this is the generalised Anscombe transform.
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
    """A pixel's noise is a row of unit sources times `mixing`, which has no rows if there is no noise.

    `curves` has None for a channel whose noise is constant. Counts are values less `offset`, over `mixing`.
    """

    family: str
    mixing: np.ndarray
    kernel: Kernel = Kernel()
    curves: tuple[Curve | None, ...] = ()
    offset: np.ndarray | float = 0.0

    @property
    def sigma(self) -> np.ndarray:
        return np.linalg.norm(self.mixing, axis=0)

    @property
    def gain(self) -> np.ndarray:
        gain = np.zeros_like(self.sigma)
        for channel, curve in enumerate(self.curves):
            if curve:
                gain[channel] = self.sigma[channel] ** 2 * curve.slope
        return gain

    def variance(self, channel: int, values: np.ndarray) -> np.ndarray:
        """Of a channel's noise, at these true values."""
        sigma = self.sigma[channel]
        if self.family == "poisson":
            return sigma * (values - np.broadcast_to(self.offset, len(self.sigma))[channel])
        curve = self.curves[channel] if self.curves else None
        return sigma**2 * (curve.at(values) if curve else np.ones_like(values))

    def _stabilisers(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {c: curve.stabiliser(self.sigma[c]) for c, curve in enumerate(self.curves) if curve}

    def standardise(self, picture: Picture) -> np.ndarray:
        """A float32 volume with one channel for each source: of σ = 1, or in counts."""
        unmixing = np.linalg.pinv(self.mixing)
        tables = self._stabilisers()
        origin = self.offset if self.family == "poisson" else _mapped(np.mean(picture.limits, axis=0), tables)
        volume = np.empty((*picture.volume.shape[:3], len(self.mixing)), np.float32)
        for strip in picture.strips():
            volume[strip] = (_mapped(picture.volume[strip], tables) - origin) @ unmixing
        return volume

    def subtract(self, picture: Picture, noise: np.ndarray) -> np.ndarray:
        """Subtract noise that is in the units of `standardise`, and return the user's layout."""
        result = picture.float_copy()
        volume = picture.as_volume(result)
        n_pixels = volume[..., 0].size
        # A regular choice could fall in step with the rows, or with a sensor's mosaic.
        chosen = np.random.default_rng(0).choice(n_pixels, min(n_pixels, _BIAS_PIXELS), replace=False)
        some = np.unravel_index(chosen, volume.shape[:3])
        tables = self._stabilisers()
        inverses = {
            c: _unbiased_inverse(*table, volume[..., c][some], noise[some] @ self.mixing[:, c])
            for c, table in tables.items()
        }
        lowest = self.offset if self.family == "poisson" else -np.inf
        for strip in picture.strips():
            stable = _mapped(volume[strip], tables) - noise[strip] @ self.mixing
            volume[strip] = np.maximum(_mapped(stable, inverses), lowest)
        return result


def _mapped(values: np.ndarray, tables: dict[int, tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Look up each channel, on the last axis, that has a table."""
    values = values.astype(float)
    for channel, table in tables.items():
        values[..., channel] = np.interp(values[..., channel], *table)
    return values


def _unbiased_inverse(
    values: np.ndarray, stable: np.ndarray, noisy: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The table back from stabilised values, given some pixels and the stabilised noise found in them.

    A mean of square roots is less than the root of the mean. The shortfall is measured at each brightness,
    so that it is right for any detector: it is what the inverse's tangent misses of the noisy values.
    """
    clean = np.interp(noisy, values, stable) - noise
    tangent = np.interp(clean, stable, np.gradient(values, stable))
    shortfall = noisy - np.interp(clean, stable, values) - tangent * noise
    low, high = np.quantile(clean, [0.001, 0.999])
    width = max(high - low, noise.std()) / _BIAS_BINS or 1
    bins = ((np.clip(clean, low, high) - low) / width).astype(int)
    count = np.bincount(bins)
    full = count >= min(_FEWEST_IN_BIN, count.max())
    centres, bias = (np.bincount(bins, column)[full] / count[full] for column in (clean, shortfall))
    return stable, values + np.interp(stable, centres, bias)
