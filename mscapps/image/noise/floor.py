"""Estimate the noise of one channel as the floor beneath the cosine spectra of its patches.

The cosine coefficients of patch i in frequency band b are modelled as independent Gaussians, with

    variance = g(brightness of i) × (noise[b] + texture[t, b]),

where t is drawn from a mixture. Texture varies in strength and direction from patch to patch. Noise does not,
so the spectra of the flattest patches pile up on it. Maximising one penalised likelihood gives both the
noise's spectrum and its dependence g on brightness.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize, special

from mscapps.image.noise.model import CURVE_GRID, MEASURED, Curve, Kernel
from mscapps.image.noise.spectrum import Bands, FreeSpectrum, KnownNoise, NamedSpectrum, interpolation_matrix

# Texture is a mixture over these spectral slopes and log strengths, in all directions or along an axis.
_SLOPES = (2.0, 3.5)
_LOG_STRENGTHS = np.arange(-9, 5, 0.7)
# The bend of the variance curve is interpolated between these fractions of the range of brightness.
_BRIGHTNESS_KNOTS = np.linspace(0, 1, 7)
# These penalties per patch, on tilting the textures and bending the curve, decide where the data cannot.
_TILT_PENALTY = 0.003
_BEND_PENALTY = 0.05
# Texture adds to the lowest frequencies, and taking it for noise does more harm than the reverse. This
# penalty per patch on an uneven spectrum picks the shortest correlation that fits nearly as well.
_UNEVEN_PENALTY = 0.075
# This share of patches, flattest first, is assumed to have too little texture to hide the noise.
FLAT_SHARE = 0.25
# The spectrum starts from this share of the flattest patches, and the brightness line from this quantile.
_START_FLAT_SHARE = 0.2
_START_QUANTILE = 0.1
# These steps in a bend, in a texture's logit and in a tilt change the likelihood about equally.
_STEP_SIZES = (0.5, 6, 1.5)
# Each of those parameters stays within this distance of zero.
_BOUND = 12
_STOPPING = {"maxiter": 35, "ftol": 5e-6}


@dataclass(frozen=True)
class ChannelNoise:
    """The noise of one channel, whose root mean square is `sigma`.

    Without a `curve`, it is the same at every brightness.
    """

    sigma: float
    kernel: Kernel
    curve: Curve | None

    def relative_variance(self, brightness: np.ndarray) -> np.ndarray:
        """Return the variance at these brightnesses, relative to its mean over the image."""
        return self.curve.at(brightness) if self.curve else np.ones_like(brightness)

    def scaled(self, patches: np.ndarray) -> np.ndarray:
        """Subtract each patch's mean, and scale the patch so that its noise has σ = 1."""
        means = patches.mean(axis=(1, 2), keepdims=True)
        return (patches - means) / (self.sigma * np.sqrt(self.relative_variance(means)))


@dataclass(frozen=True)
class NoiseFloor(ChannelNoise):
    """The noise of one channel, as fitted to the spectra of its patches.

    `score` is the penalised log-likelihood per patch, and `spectrum` is the variance in each band. `share` is
    the fraction of a typical cosine's variance that is noise. `bends` are the parameters of the curve, as
    `_VarianceByBrightness` defines them.
    """

    score: float
    share: float
    spectrum: np.ndarray
    bends: np.ndarray


class _VarianceByBrightness:
    """The factor g by which each patch's variance depends on its brightness.

    With brightness x scaled to run from 0 to 1, g(x) = (1 - s + s x) exp(bend(x)), where the bend is
    interpolated linearly between knots. The parameters, `bends`, are logit(s) and then the bend at each knot.
    """

    def __init__(self, brightness: np.ndarray) -> None:
        self._darkest = brightness.min()
        self._range = np.ptp(brightness) or 1.0
        self._places = (brightness - self._darkest) / self._range
        self._from_knots = interpolation_matrix(self._places, _BRIGHTNESS_KNOTS)

    def logs(self, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log g for each patch, centred on zero, and its derivatives with respect to `bends`."""
        slope = special.expit(bends[0])
        line = 1 - slope + slope * self._places
        logs = np.log(line) + self._from_knots @ bends[1:]
        by_bend = np.column_stack([slope * (1 - slope) * (self._places - 1) / line, self._from_knots])
        return logs - logs.mean(), by_bend - by_bend.mean(axis=0)

    def start(self, levels: np.ndarray) -> np.ndarray:
        """Choose starting parameters: the straight line that brings the patches closest to their floor."""

        def height(bends: np.ndarray) -> float:
            left = np.log(levels) - self.logs(bends)[0]
            return float(np.maximum(left - np.quantile(left, _START_QUANTILE), 0).mean())

        # The candidates range from nearly level to a thousandfold rise.
        lines = [np.append(logit, np.zeros_like(_BRIGHTNESS_KNOTS)) for logit in range(-2, 8)]
        return min(lines, key=height)

    def curve(self, bends: np.ndarray) -> Curve:
        """Tabulate g as a curve whose mean over the patches is 1."""
        slope = special.expit(bends[0])
        line = 1 - slope + slope * CURVE_GRID
        bent = line * np.exp(np.interp(CURVE_GRID, _BRIGHTNESS_KNOTS, bends[1:]))
        variance = np.interp(self._places, CURVE_GRID, bent)
        mean = variance.mean()
        # Beyond the brightest patch, the curve follows the least-squares line.
        centred = self._places - self._places.mean()
        rise = max(centred @ variance, 0) / (centred @ centred or 1) / mean / self._range
        return Curve(self._darkest + self._range * CURVE_GRID, bent / mean, float(rise))


def _textures(bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra that texture may have, and a set of priors over them.

    Each prior fixes the slope and direction, and spreads over a few neighbouring strengths.
    """
    rows, columns = np.indices((bands.side, bands.side)).reshape(2, -1)
    angle = np.arctan2(rows, columns)
    frequency = np.hypot(*np.sin(np.pi / 2 * np.array([rows, columns]) / bands.side))
    frequency[0] = 1  # This is the patch's mean, which is in no band.
    lobes = (1, 0.03 + np.cos(angle) ** 8, 0.03 + np.sin(angle) ** 8)
    by_cosine = np.array([frequency**-slope * lobe for slope in _SLOPES for lobe in lobes])
    shapes = by_cosine @ (bands.members / bands.count)
    shapes /= bands.level(shapes)[:, None]
    spectra = (shapes[:, None] * np.exp(_LOG_STRENGTHS)[:, None]).reshape(-1, len(bands.count))
    bumps = np.exp(-0.5 * (_LOG_STRENGTHS[::2, None] - _LOG_STRENGTHS) ** 2)
    return spectra, np.kron(np.eye(len(shapes)), bumps / bumps.sum(axis=1, keepdims=True))


def _posterior(
    energy: np.ndarray, precision: np.ndarray, log_constant: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the mean log-likelihood of the patches, and the posterior over textures.

    The posterior has a row for each texture and a column for each patch, and is divided by the number of
    patches.
    """
    joint = -0.5 * precision @ energy.T
    joint += log_constant.astype(energy.dtype)[:, None]
    top = joint.max(axis=0)
    joint -= top
    # The floor of -30 avoids numbers that nearly underflow, on which arithmetic is slow.
    weights = np.exp(np.maximum(joint, -30, out=joint), out=joint)
    total = weights.sum(axis=0)
    weights /= total * len(total)
    return np.mean(top + np.log(total), dtype=float), weights


class Spectra:
    """The energy in each frequency band of patches of one channel.

    The patches have shape (n, side, side), and none may be constant. `energy` is in multiples of `unit`.
    """

    def __init__(self, patches: np.ndarray) -> None:
        self.bands = Bands(patches.shape[1])
        self.textures, self.priors = _textures(self.bands)
        self.brightness = patches.mean(axis=(1, 2))
        self.scales = _VarianceByBrightness(self.brightness)
        self.cosines = fft.dctn(patches - self.brightness[:, None, None], axes=(1, 2), norm="ortho")
        energy = self.cosines.reshape(len(patches), -1) ** 2 @ self.bands.members
        # An empty band would have no logarithm.
        energy += 1e-9 * energy.mean(axis=1, keepdims=True)
        self.unit = float(np.median(self.bands.level(energy / self.bands.count)))
        # Single precision halves the time, and the cap keeps an edge in a smooth drawing in its range.
        self.energy = np.minimum(energy / self.unit, 1e7).astype(np.float32)

    def fit(self, known: KnownNoise, *, curved: bool, start: NoiseFloor | None = None) -> NoiseFloor:
        """Fit the noise by maximum likelihood. Its variance depends on brightness only if `curved`."""
        if known.sigma:
            known = replace(known, sigma=known.sigma / self.unit**0.5)
        free = known.name == MEASURED
        model = FreeSpectrum(self.bands, known.along) if free else NamedSpectrum(self.bands, known)
        bends, energy = np.empty(0), self.energy
        if curved:
            bends = start.bends if start else self.scales.start(self.bands.level(energy))
            energy = energy * np.exp(-self.scales.logs(bends)[0])[:, None]
        point = model.start(self._mean_spectrum(energy, _START_FLAT_SHARE))

        point, bends, logits, tilt = self._maximise(model, point, bends)
        score, _, share = self.objective(model, point, bends, logits, tilt)
        variance, kernel = model.noise(point)
        variance *= self.unit * (np.exp(self.scales.logs(bends)[0]).mean() if curved else 1)
        curve = self.scales.curve(bends) if curved else None
        return NoiseFloor(float(np.sqrt(variance)), kernel, curve, score, share, model.at(point), bends)

    def _maximise(
        self, model: NamedSpectrum | FreeSpectrum, point: np.ndarray, bends: np.ndarray
    ) -> list[np.ndarray]:
        """Maximise `objective` by L-BFGS-B, starting from these values and a uniform prior over textures."""
        parts = [point, bends, np.zeros(len(self.priors)), np.zeros(len(self.bands.count))]
        sizes = [len(part) for part in parts]
        cuts = np.cumsum(sizes[:-1])
        steps = np.repeat([model.step, *_STEP_SIZES], sizes)
        bounds = np.array([*model.bounds, *[(-_BOUND, _BOUND)] * sum(sizes[1:])]) / steps[:, None]

        def cost(in_steps: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self.objective(model, *np.split(in_steps * steps, cuts))
            return -value, -gradient * steps

        first = np.concatenate(parts) / steps
        found = optimize.minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=_STOPPING)
        return np.split(found.x * steps, cuts)

    def objective(
        self,
        model: NamedSpectrum | FreeSpectrum,
        point: np.ndarray,
        bends: np.ndarray,
        logits: np.ndarray,
        tilt: np.ndarray,
    ) -> tuple[float, np.ndarray, float]:
        """Return the penalised log-likelihood per patch, its gradient, and the noise's share of variance.

        `point` holds the parameters of the noise's spectrum `model`, and `bends` those of its dependence on
        brightness. `logits` weigh the priors over textures, and `tilt` is added to every texture's log
        spectrum.
        """
        bands, floor, energy = self.bands, model.at(point), self.energy
        if len(bends):
            log_scale, by_bend = self.scales.logs(bends)
            energy = energy * np.exp(-log_scale).astype(energy.dtype)[:, None]
        weight = special.softmax(logits)
        prior = weight @ self.priors + 1e-30
        texture = self.textures * np.exp(tilt)
        variance = texture + floor
        precision = (1 / variance).astype(energy.dtype)
        log_constant = np.log(prior) - 0.5 * np.log(variance) @ bands.count
        log_likelihood, posterior = _posterior(energy, precision, log_constant)
        used = posterior.sum(axis=1)
        by_variance = 0.5 * (posterior @ energy / variance - np.outer(used, bands.count)) / variance

        mean = floor @ bands.weight
        penalty, by_point = model.penalty(point)
        penalty += _TILT_PENALTY * tilt @ tilt + _UNEVEN_PENALTY * np.log(mean / bands.level(floor))
        by_floor = by_variance.sum(axis=0) - _UNEVEN_PENALTY * bands.weight * (1 / mean - 1 / floor)
        gradient = [model.gradient(point, by_floor) - by_point]
        if len(bends):
            rises = np.diff(bends[1:])
            penalty += _BEND_PENALTY * rises @ rises
            by_scale = 0.5 * np.einsum("ib,ib->i", posterior.T @ precision, energy)
            by_penalty = -2 * _BEND_PENALTY * np.diff(rises, prepend=0, append=0)
            gradient.append(by_scale @ by_bend - np.append(0, by_penalty))
        gradient.append(weight * (self.priors @ (used / prior) - 1))
        gradient.append((by_variance * texture).sum(axis=0) - 2 * _TILT_PENALTY * tilt)
        share = used @ (floor / variance) @ bands.weight
        return float(log_likelihood - penalty), np.concatenate(gradient), float(share)

    def _mean_spectrum(self, energy: np.ndarray, share: float) -> np.ndarray:
        """Average the spectra of the flattest `share` of these patches."""
        total = energy.sum(axis=1)
        return energy[total <= np.quantile(total, share)].mean(axis=0) / self.bands.count

    def noise_of(self, chosen: np.ndarray) -> ChannelNoise:
        """Measure the noise of the `chosen` patches, assuming that they hold nothing else.

        The strongest tenth is left out, in case some of them do.
        """
        model = FreeSpectrum(self.bands)
        variance, kernel = model.noise(model.start(self._mean_spectrum(self.energy[chosen], 0.9)))
        return ChannelNoise(float(np.sqrt(variance * self.unit)), kernel, None)

    def within_patch(self, floor: NoiseFloor) -> float:
        """Return the share of the noise's variance that remains once a patch's mean is subtracted."""
        by_band = self.bands.by_lag @ floor.kernel.lags(1, self.bands.side).ravel()
        return float(by_band @ self.bands.count / self.bands.side**2)

    def moments(self, floor: NoiseFloor) -> tuple[float, float]:
        """Return the skewness and kurtosis of the flattest patches, whitened where the floor is strong."""
        members = self.bands.members
        height = self.energy @ (1 / floor.spectrum) / floor.relative_variance(self.brightness)
        flat = self.cosines[height <= np.quantile(height, FLAT_SHARE)]
        gains = np.sqrt(floor.spectrum) / (floor.spectrum + np.median(members[1:] @ floor.spectrum))
        detail = fft.idctn(flat * (members @ gains).reshape(flat.shape[1:]), axes=(1, 2), norm="ortho")
        detail /= detail.std(axis=(1, 2), keepdims=True)
        return float(np.mean(detail**3)), float(np.mean(detail**4))
