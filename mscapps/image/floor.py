"""Find the noise of one channel as the floor under the cosine spectra of its patches.

A patch's spectrum is taken as (noise + texture) × a function of its brightness. Texture varies in strength
and direction from patch to patch; noise does not, so the flattest patches pile up on it. One likelihood gives
the noise's spectrum and its dependence on brightness together.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft, optimize, special

from mscapps.image.noise import LAGS, MEASURED, Curve, Kernel

# Texture is a mixture over these spectral slopes and log strengths, each strength uncertain by a factor of e.
_SLOPES = (2.0, 3.5)
_LOG_STRENGTHS = np.arange(-9, 5, 0.7)
# A measured log spectrum is interpolated between these shares of the highest frequency, along each axis.
_FREQUENCY_KNOTS = np.array([0, 0.12, 0.24, 0.38, 0.54, 0.7, 0.85, 1])
# The variance is a line in brightness, times a bend that is interpolated between these shares of its range.
_BRIGHTNESS_KNOTS = np.linspace(0, 1, 7)
# Penalties per patch: on texture that leaves its slopes, on a rough spectrum, and on bends.
_TILT_PENALTY, _ROUGH_PENALTY, _BEND_PENALTY = 0.003, 0.003, 0.05
# Texture adds to the lowest frequencies, and taking it for noise does more harm than the reverse. This cost
# per patch on the spectrum's unevenness picks the shortest reach that fits nearly as well.
_REACH_COST = 0.075
_RANGES = {"omega": (0.02, 3.0), "nugget": (0.002, 0.9)}
_ITERATIONS = 35


@dataclass(frozen=True)
class Request:
    """What is known of the noise. `name` may be "auto"; None elsewhere means unknown."""

    name: str | None
    omega: float | None = None
    nugget: float | None = None
    sigma: float | None = None

    @property
    def unknown(self) -> list[str]:
        """The parameters of a named kernel that are to be estimated."""
        has = {"exponential": ["omega"], "gaussian": ["omega", "nugget"]}.get(str(self.name), [])
        return [name for name in has if getattr(self, name) is None]

    @property
    def first_guess(self) -> Kernel:
        if self.name in ("auto", MEASURED):
            return Kernel()
        nugget = 0.1 * (self.name == "gaussian") if self.nugget is None else self.nugget
        return Kernel(self.name, self.omega or 0.4, nugget)


@dataclass(frozen=True)
class ChannelNoise:
    """`sigma` is its root mean square. Without a `curve` it is the same at every brightness."""

    sigma: float
    kernel: Kernel
    curve: Curve | None

    def relative_variance(self, brightness: np.ndarray) -> np.ndarray:
        return self.curve.at(brightness) if self.curve else np.ones_like(brightness)

    def scaled(self, patches: np.ndarray) -> np.ndarray:
        """Less their means, and with noise of σ = 1."""
        means = patches.mean(axis=(1, 2), keepdims=True)
        return (patches - means) / (self.sigma * np.sqrt(self.relative_variance(means)))


@dataclass(frozen=True)
class Floor(ChannelNoise):
    """A fit, whose `score` is its penalised log-likelihood per patch and `spectrum` the variance by band.

    `share` is the part of a typical cosine's variance that is noise, and `bends` the curve's parameters.
    """

    score: float
    share: float
    spectrum: np.ndarray
    bends: np.ndarray


def _hats(places: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix of linear interpolation."""
    return np.transpose([np.interp(places, knots, row) for row in np.eye(len(knots))])


@cache
class _Bands:
    """Cosines of a patch other than its mean, with the higher frequencies pooled in pairs along each axis."""

    def __init__(self, side: int) -> None:
        step = np.arange(side)
        step = np.minimum(step, 2 + step // 2)
        band = np.add.outer(step * (step.max() + 1), step).ravel()
        self.members = np.eye(band.max() + 1)[band][:, 1:]
        self.count = self.members.sum(axis=0)
        self.weight = self.count / self.count.sum()
        mean = (self.members / self.count).T

        basis = fft.dct(np.eye(side), axis=0, norm="ortho")
        lag = np.abs(np.subtract.outer(range(side), range(side)))
        by_lag = np.einsum("ui,uj,ijl->ul", basis, basis, np.eye(side)[lag])
        self.by_lag = mean @ np.kron(by_lag, by_lag)
        self.distance = np.hypot(*np.indices((side, side))).ravel()

        # Interpolating in the squared frequency makes a spectrum level at zero, as a finite reach does.
        frequencies = (np.arange(LAGS) + 0.5) / LAGS
        self.hats = _hats(frequencies**2, _FREQUENCY_KNOTS**2)
        self.to_lags = np.cos(np.pi * np.outer(np.arange(LAGS), frequencies)) / LAGS
        same = np.eye(len(_FREQUENCY_KNOTS))
        second = np.diff(np.vstack([same[1], same]), 2, axis=0)
        self.roughness = np.kron(second.T @ second, same) + np.kron(same, second.T @ second)
        self.by_frequency = self.by_lag @ np.kron(self.to_lags[:side], self.to_lags[:side])

        rows, columns = np.indices((side, side)).reshape(2, -1)
        angle = np.arctan2(rows, columns)
        frequency = np.hypot(*np.sin(np.pi / 2 * np.array([rows, columns]) / side)) + (rows + columns == 0)
        directions = (1, 0.03 + np.cos(angle) ** 8, 0.03 + np.sin(angle) ** 8)
        shapes = np.array([frequency**-slope * lobe for slope in _SLOPES for lobe in directions]) @ mean.T
        shapes /= self.level(shapes)[:, None]
        self.textures = (shapes[:, None] * np.exp(_LOG_STRENGTHS)[:, None]).reshape(-1, len(self.count))
        bumps = np.exp(-0.5 * (_LOG_STRENGTHS[::2, None] - _LOG_STRENGTHS) ** 2)
        self.bumps = np.kron(np.eye(len(shapes)), bumps / bumps.sum(axis=1, keepdims=True))

    def level(self, spectra: np.ndarray) -> np.ndarray:
        """The geometric mean over frequencies, which the data fix far better than they fix σ."""
        return np.exp(np.log(spectra) @ self.weight)


class _NamedSpectrum:
    """Its parameters are the logs of its level and of what is unknown of the kernel."""

    # The size of a step that changes the likelihood about as much as one in any other parameter.
    step = 0.2

    def __init__(self, bands: _Bands, request: Request) -> None:
        self.bands, self.request = bands, request
        self.bounds = [(-14, 4), *(np.log(_RANGES[name]) for name in request.unknown)]

    def start(self, flattest: np.ndarray) -> np.ndarray:
        level = self.bands.level(flattest) if self.request.name else flattest.min()
        return np.log([level, *(getattr(self.request.first_guess, name) for name in self.request.unknown)])

    def noise(self, point: np.ndarray) -> tuple[float, Kernel]:
        """The variance of a pixel, and the kernel."""
        found = dict(zip(self.request.unknown, np.exp(point[1:]).tolist(), strict=True))
        kernel = replace(self.request.first_guess, **found)
        if self.request.sigma:
            return self.request.sigma**2, kernel
        return np.exp(point[0]) / self.bands.level(self._shape(kernel)), kernel

    def _shape(self, kernel: Kernel) -> np.ndarray:
        return np.maximum(self.bands.by_lag @ kernel.at(self.bands.distance), 1e-12)

    def at(self, point: np.ndarray) -> np.ndarray:
        variance, kernel = self.noise(point)
        return variance * self._shape(kernel)

    def gradient(self, point: np.ndarray, by_band: np.ndarray) -> np.ndarray:
        moved = [self.at(other) for other in point + 1e-6 * np.eye(len(point))]
        return (moved - self.at(point)) @ by_band / 1e-6

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros_like(point)


class _FreeSpectrum:
    """Its parameters are the log spectrum at the knots. Any such spectrum gives a valid correlation."""

    step = 1.0

    def __init__(self, bands: _Bands) -> None:
        self.bands, self.bounds = bands, [(-16, 10)] * len(bands.roughness)

    def start(self, flattest: np.ndarray) -> np.ndarray:
        bands = self.bands
        design = bands.by_frequency @ np.kron(bands.hats, bands.hats)
        return np.linalg.solve(design.T @ design + 1e-3 * bands.roughness, design.T @ np.log(flattest))

    def _power(self, point: np.ndarray) -> np.ndarray:
        hats = self.bands.hats
        return np.exp(hats @ point.reshape(hats.shape[1], -1) @ hats.T)

    def noise(self, point: np.ndarray) -> tuple[float, Kernel]:
        table = self.bands.to_lags @ self._power(point) @ self.bands.to_lags.T
        return table[0, 0], Kernel(MEASURED, table=table[None] / table[0, 0])

    def at(self, point: np.ndarray) -> np.ndarray:
        return self.bands.by_frequency @ self._power(point).ravel()

    def gradient(self, point: np.ndarray, by_band: np.ndarray) -> np.ndarray:
        by_log = (by_band @ self.bands.by_frequency).reshape(LAGS, LAGS) * self._power(point)
        return (self.bands.hats.T @ by_log @ self.bands.hats).ravel()

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        half = _ROUGH_PENALTY * self.bands.roughness @ point
        return point @ half, 2 * half


class Spectra:
    """The energy in each band of one-channel patches, shaped (n, side, side), none of them constant."""

    def __init__(self, patches: np.ndarray) -> None:
        self.bands = bands = _Bands(patches.shape[1])
        self.brightness = patches.mean(axis=(1, 2))
        self.cosines = fft.dctn(patches - self.brightness[:, None, None], axes=(1, 2), norm="ortho")
        energy = self.cosines.reshape(len(patches), -1) ** 2 @ bands.members
        energy += 1e-9 * energy.mean(axis=1, keepdims=True)
        self.unit = float(np.median(bands.level(energy / bands.count)))
        # Single precision halves the time, and the cap keeps an edge in a smooth drawing within it.
        self.energy = np.minimum(energy / self.unit, 1e7).astype(np.float32)
        self._darkest, self._range = self.brightness.min(), np.ptp(self.brightness) or 1.0
        self._places = (self.brightness - self._darkest) / self._range
        self._hats = _hats(self._places, _BRIGHTNESS_KNOTS)

    def _log_scale(self, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's log variance, centred, and its derivatives. `bends[0]` is the logit of the slope."""
        slope = special.expit(bends[0])
        line = 1 - slope + slope * self._places
        log_scale = np.log(line) + self._hats @ bends[1:]
        by_bend = np.column_stack([slope * (1 - slope) * (self._places - 1) / line, self._hats])
        return log_scale - log_scale.mean(), by_bend - by_bend.mean(axis=0)

    def _first_bends(self) -> np.ndarray:
        """The straight line under which the patches come closest to their floor."""
        level = np.log(self.bands.level(self.energy))

        def height(bends: np.ndarray) -> float:
            left = level - self._log_scale(bends)[0]
            return float(np.maximum(left - np.quantile(left, 0.1), 0).mean())

        return min((np.append(logit, 0 * _BRIGHTNESS_KNOTS) for logit in range(-2, 8)), key=height)

    def _curve(self, bends: np.ndarray) -> Curve:
        places, slope = np.linspace(0, 1, 128) ** 2, special.expit(bends[0])
        line, bend = 1 - slope + slope * places, np.exp(np.interp(places, _BRIGHTNESS_KNOTS, bends[1:]))
        variance, centred = np.interp(self._places, places, line * bend), self._places - self._places.mean()
        mean = variance.mean()
        rise = max(centred @ variance, 0) / (centred @ centred or 1) / mean / self._range
        return Curve(self._darkest + self._range * places, line * bend / mean, float(rise))

    def fit(self, request: Request, curved: bool, start: Floor | None = None) -> Floor:
        """Maximise the likelihood, with a variance that depends on brightness if `curved`."""
        bands = self.bands
        request = replace(request, sigma=request.sigma and request.sigma / self.unit**0.5)
        model = _FreeSpectrum(bands) if request.name == MEASURED else _NamedSpectrum(bands, request)
        bends = np.empty(0) if not curved else start.bends if start else self._first_bends()
        scaled = self.energy * np.exp(-self._log_scale(bends)[0])[:, None] if curved else self.energy
        total = scaled.sum(axis=1)
        first = model.start(scaled[total <= np.quantile(total, 0.2)].mean(axis=0) / bands.count)
        texture = np.zeros(len(bands.bumps) + len(bands.count))
        cuts = np.cumsum([len(first), len(bends)])
        steps = np.repeat(
            [model.step, 0.5, 6, 1.5], [len(first), len(bends), len(bands.bumps), len(bands.count)]
        )
        bounds = np.array([*model.bounds, *[(-12, 12)] * (len(bends) + len(texture))])

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self.objective(model, *np.split(point * steps, cuts))
            return -value, -gradient * steps

        found = optimize.minimize(
            cost, np.concatenate([first, bends, texture]) / steps, jac=True, method="L-BFGS-B",
            bounds=bounds / steps[:, None], options={"maxiter": _ITERATIONS, "ftol": 5e-6},
        )  # fmt: skip
        point, bends, texture = np.split(found.x * steps, cuts)
        score, _, share = self.objective(model, point, bends, texture)
        variance, kernel = model.noise(point)
        variance *= self.unit * (np.exp(self._log_scale(bends)[0]).mean() if curved else 1)
        curve = self._curve(bends) if curved else None
        return Floor(float(np.sqrt(variance)), kernel, curve, score, share, model.at(point), bends)

    def mean_of(self, chosen: np.ndarray) -> tuple[float, Kernel]:
        """σ and the kernel, if the chosen patches are all noise. The strongest tenth is left out."""
        energy, model = self.energy[chosen], _FreeSpectrum(self.bands)
        total = energy.sum(axis=1)
        spectrum = energy[total <= np.quantile(total, 0.9)].mean(axis=0) / self.bands.count
        variance, kernel = model.noise(model.start(spectrum))
        return float(np.sqrt(variance * self.unit)), kernel

    def objective(
        self, model: _NamedSpectrum | _FreeSpectrum, point: np.ndarray, bends: np.ndarray, texture: np.ndarray
    ) -> tuple[float, np.ndarray, float]:
        """Per patch, with its gradient and the noise's share. `texture` is the bumps' logits, then tilts."""
        bands, floor, energy = self.bands, model.at(point), self.energy
        logits, tilt = np.split(texture, [len(bands.bumps)])
        if len(bends):
            log_scale, by_bend = self._log_scale(bends)
            energy = energy * np.exp(-log_scale).astype(energy.dtype)[:, None]
        weight = special.softmax(logits)
        prior, signal = weight @ bands.bumps + 1e-30, bands.textures * np.exp(tilt)
        variance = signal + floor
        precision = (1 / variance).astype(energy.dtype)
        # A row for each texture and a column for each patch: the log joint density, then the posterior.
        joint = -0.5 * precision @ energy.T
        joint += (np.log(prior) - 0.5 * np.log(variance) @ bands.count).astype(energy.dtype)[:, None]
        top = joint.max(axis=0)
        joint -= top
        posterior = np.exp(np.maximum(joint, -30, out=joint), out=joint)
        total = posterior.sum(axis=0)
        posterior /= total * len(total)
        used = posterior.sum(axis=1)
        by_variance = 0.5 * (posterior @ energy / variance - np.outer(used, bands.count)) / variance

        mean = floor @ bands.weight
        penalty, by_point = model.penalty(point)
        penalty += _TILT_PENALTY * tilt @ tilt + _REACH_COST * np.log(mean / bands.level(floor))
        by_floor = by_variance.sum(axis=0) - _REACH_COST * bands.weight * (1 / mean - 1 / floor)
        gradient = [model.gradient(point, by_floor) - by_point]
        if len(bends):
            rises = np.diff(bends[1:])
            penalty += _BEND_PENALTY * rises @ rises
            by_scale = 0.5 * np.einsum("ib,ib->i", posterior.T @ precision, energy)
            by_penalty = -2 * _BEND_PENALTY * np.diff(rises, prepend=0, append=0)
            gradient.append(by_scale @ by_bend - np.append(0, by_penalty))
        gradient.append(weight * (bands.bumps @ (used / prior) - 1))
        gradient.append((by_variance * signal).sum(axis=0) - 2 * _TILT_PENALTY * tilt)
        share = used @ (floor / variance) @ bands.weight
        return (
            float(np.mean(top + np.log(total), dtype=float) - penalty),
            np.concatenate(gradient),
            float(share),
        )

    def within_patch(self, floor: Floor) -> float:
        """The share of the noise's variance that a patch's mean does not hold."""
        side = self.cosines.shape[1]
        by_band = self.bands.by_lag @ floor.kernel.lags(1, side).ravel()
        return float(by_band @ self.bands.count / side**2)

    def moments(self, floor: Floor) -> tuple[float, float]:
        """The skewness and kurtosis of the flattest patches, whitened where the floor is strong."""
        bands = self.bands
        height = self.energy @ (1 / floor.spectrum) / floor.relative_variance(self.brightness)
        flat = self.cosines[height <= np.quantile(height, 0.25)]
        gains = np.sqrt(floor.spectrum) / (floor.spectrum + np.median(bands.members[1:] @ floor.spectrum))
        detail = fft.idctn(flat * (bands.members @ gains).reshape(flat.shape[1:]), axes=(1, 2), norm="ortho")
        detail /= detail.std(axis=(1, 2), keepdims=True)
        return float(np.mean(detail**3)), float(np.mean(detail**4))
