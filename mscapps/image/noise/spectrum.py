"""Model the noise's variance in each frequency band of a patch, with a named kernel or a free shape."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from mscapps.image.noise.model import FREQUENCIES, MEASURED, N_LAGS, TO_LAGS, Kernel

# A free log spectrum is interpolated between these shares of the highest frequency, along each axis.
_FREQUENCY_KNOTS = np.array([0, 0.12, 0.24, 0.38, 0.54, 0.7, 0.85, 1])
# Its second differences are penalised: per patch in the likelihood, and in the starting least-squares fit.
_ROUGH_PENALTY = 0.003
_FIRST_ROUGH_PENALTY = 0.001
# The search for a named kernel starts here, and stays within these ranges. Beyond them, the noise cannot be
# told from a patch's mean, or from white noise.
FIRST_OMEGA = 0.4
_FIRST_NUGGET = 0.1
_RANGES = {"omega": (0.02, 3.0), "nugget": (0.002, 0.9)}
_FINITE_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class KnownNoise:
    """What is known about the noise before it is fitted.

    `name` is that of a kernel, None for white noise, or "auto". In the next three, None means unknown.
    A measured kernel with `along` is correlated only along that axis, as the noise of a scanned line is.
    """

    name: str | None
    omega: float | None = None
    nugget: float | None = None
    sigma: float | None = None
    along: int | None = None

    @property
    def is_settled(self) -> bool:
        """Whether the form of the kernel is known, even if its parameters are not."""
        return self.name not in ("auto", MEASURED)

    @property
    def unknown(self) -> list[str]:
        """The parameters of a named kernel that are to be estimated."""
        has = {"exponential": ["omega"], "gaussian": ["omega", "nugget"]}.get(str(self.name), [])
        return [name for name in has if getattr(self, name) is None]

    @property
    def first_guess(self) -> Kernel:
        """The kernel with its known parameters, and with starting values for the others."""
        if not self.is_settled:
            return Kernel()
        nugget = _FIRST_NUGGET if "nugget" in self.unknown else self.nugget or 0.0
        return Kernel(self.name, self.omega or FIRST_OMEGA, nugget)


def interpolation_matrix(places: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the matrix that interpolates linearly from values at `knots` to values at `places`."""
    return np.transpose([np.interp(places, knots, row) for row in np.eye(len(knots))])


class Bands:
    """The frequency bands of a square patch: its cosines, without the mean, pooled at high frequencies.

    Higher frequencies are pooled in pairs along each axis. `members` marks the cosines of each band, `count`
    is their number, and `weight` is their share of all cosines. The matrix `by_lag` converts a flattened
    table of covariances into each band's variance, and `distance` is the length of each lag in that table.
    """

    def __init__(self, side: int) -> None:
        self.side = side
        frequency = np.arange(side)
        pooled = np.minimum(frequency, 2 + frequency // 2)
        band = np.add.outer(pooled * (pooled.max() + 1), pooled).ravel()
        self.members = np.eye(band.max() + 1)[band][:, 1:]
        self.count = self.members.sum(axis=0)
        self.weight = self.count / self.count.sum()

        basis = fft.dct(np.eye(side), axis=0, norm="ortho")
        lag = np.abs(np.subtract.outer(range(side), range(side)))
        along_one_axis = np.einsum("ui,uj,ijl->ul", basis, basis, np.eye(side)[lag])
        self.by_lag = (self.members / self.count).T @ np.kron(along_one_axis, along_one_axis)
        self.distance = np.hypot(*np.indices((side, side))).ravel()

    def level(self, spectra: np.ndarray) -> np.ndarray:
        """Return the geometric mean over frequencies, which the data determine far better than σ."""
        return np.exp(np.log(spectra) @ self.weight)


class NamedSpectrum:
    """The spectrum of white noise or of a named kernel.

    Its parameter vector, `point`, holds the logarithms of its level and of the kernel's unknown parameters.
    """

    # A step of this size changes the likelihood about as much as one in any other parameter.
    step = 0.2

    def __init__(self, bands: Bands, known: KnownNoise) -> None:
        self.bands = bands
        self.known = known
        self.bounds = [(-14, 4), *(np.log(_RANGES[name]) for name in known.unknown)]

    def start(self, flattest: np.ndarray) -> np.ndarray:
        """Return starting parameters, given the mean spectrum of the flattest patches."""
        # In a small image the weakest band is low by chance, and from there the fit ends 10% too low.
        level = self.bands.level(flattest) if self.known.name else np.quantile(flattest, 0.25)
        return np.log([level, *(getattr(self.known.first_guess, name) for name in self.known.unknown)])

    def noise(self, point: np.ndarray) -> tuple[float, Kernel]:
        """Return the variance of a pixel, and the kernel."""
        found = dict(zip(self.known.unknown, np.exp(point[1:]).tolist(), strict=True))
        kernel = replace(self.known.first_guess, **found)
        if self.known.sigma:
            return self.known.sigma**2, kernel
        return np.exp(point[0]) / self.bands.level(self._shape(kernel)), kernel

    def _shape(self, kernel: Kernel) -> np.ndarray:
        return np.maximum(self.bands.by_lag @ kernel.at(self.bands.distance), 1e-12)

    def at(self, point: np.ndarray) -> np.ndarray:
        """Return the variance in each band."""
        variance, kernel = self.noise(point)
        return variance * self._shape(kernel)

    def gradient(self, point: np.ndarray, by_band: np.ndarray) -> np.ndarray:
        """Convert a gradient with respect to each band's variance into one with respect to `point`."""
        moved = [self.at(other) for other in point + _FINITE_DIFFERENCE * np.eye(len(point))]
        return (moved - self.at(point)) @ by_band / _FINITE_DIFFERENCE

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty on the parameters and its gradient, which are zero for a named kernel."""
        return 0.0, np.zeros_like(point)


class FreeSpectrum:
    """A smooth spectrum of any shape, with the same methods as `NamedSpectrum`.

    Its parameter vector, `point`, holds the log spectrum at a grid of knots. Any values give a valid
    correlation. With `along`, the spectrum varies only along that axis, and `point` is one line of the grid.
    """

    step = 1.0

    def __init__(self, bands: Bands, along: int | None = None) -> None:
        # Interpolating in the squared frequency makes the spectrum flat at zero, as a finite range does.
        self._from_knots = interpolation_matrix(FREQUENCIES**2, _FREQUENCY_KNOTS**2)
        within_patch = TO_LAGS[: bands.side]
        self._to_bands = bands.by_lag @ np.kron(within_patch, within_patch)

        identity = np.eye(len(_FREQUENCY_KNOTS))
        # The spectrum is mirrored at frequency zero.
        second = np.diff(np.vstack([identity[1], identity]), 2, axis=0)
        roughness = np.kron(second.T @ second, identity) + np.kron(identity, second.T @ second)
        rows, columns = (
            identity if along in (None, axis) else np.ones((len(identity), 1)) for axis in (0, 1)
        )
        self._to_grid = np.kron(rows, columns)
        self._roughness = self._to_grid.T @ roughness @ self._to_grid
        self.bounds = [(-16, 10)] * len(self._roughness)

    def start(self, flattest: np.ndarray) -> np.ndarray:
        design = self._to_bands @ np.kron(self._from_knots, self._from_knots) @ self._to_grid
        gram = design.T @ design + _FIRST_ROUGH_PENALTY * self._roughness
        return np.linalg.solve(gram, design.T @ np.log(flattest))

    def _power(self, point: np.ndarray) -> np.ndarray:
        grid = (self._to_grid @ point).reshape(len(_FREQUENCY_KNOTS), -1)
        return np.exp(self._from_knots @ grid @ self._from_knots.T)

    def noise(self, point: np.ndarray) -> tuple[float, Kernel]:
        power = self._power(point)
        return power.mean(), Kernel.of_power(power[None] / power.mean())

    def at(self, point: np.ndarray) -> np.ndarray:
        return self._to_bands @ self._power(point).ravel()

    def gradient(self, point: np.ndarray, by_band: np.ndarray) -> np.ndarray:
        by_log = (by_band @ self._to_bands).reshape(N_LAGS, N_LAGS) * self._power(point)
        return (self._from_knots.T @ by_log @ self._from_knots).ravel() @ self._to_grid

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        half = _ROUGH_PENALTY * self._roughness @ point
        return point @ half, 2 * half
