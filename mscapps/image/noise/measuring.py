"""Measure the noise in all of an image's channels, apart from what the user has given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.image.noise.choice import find_floor
from mscapps.image.noise.colour import camera_noise
from mscapps.image.noise.floor import ChannelNoise, Spectra
from mscapps.image.noise.model import CURVE_GRID, MEASURED, N_LAGS, Curve, Kernel, Noise
from mscapps.image.noise.sampling import (
    MIN_PATCHES,
    Sample,
    enough,
    finest_detail,
    informative,
    sample_differences,
    sample_patches,
)
from mscapps.image.noise.spectrum import KnownNoise
from mscapps.image.pixels.picture import Picture
from mscapps.messages import Advice, InputError, Message, counted, warn

# Noise below this share of a channel's range is lost in float32 rounding.
_MIN_NOISE_SHARE = 1e-6
# A variance above zero, here in squared photons, keeps a black pixel from being taken as free of noise.
_MIN_VARIANCE = 1e-3
# Channels share their noise if its principal variances differ by more than this factor.
_SHARED_VARIANCE_RATIO = 2
# A mix of channels with less than this share of the largest noise variance is taken to have no noise.
_MIN_VARIANCE_SHARE = 1e-4
# This share of patches is so flat in brightness that their colour has no detail either.
_FLAT_COLOUR_SHARE = 0.3
# Counts are checked on patches with this many photons per pixel, if there are enough such patches. A warning
# is given if their variance and mean differ by this factor.
_MIN_PHOTONS = 0.5
_MIN_LIT_PATCHES = 32
_MAX_DISPERSION = 2


@dataclass(frozen=True, eq=False)
class NoiseOptions:
    """The parameters of a `Denoiser` that describe the noise. None means that a value is to be estimated."""

    family: str
    sigma: Any
    gain: Any
    offset: Any
    correlation: str | None
    omega: float | None
    nugget: float | None

    def per_channel(self, name: str, n_channels: int) -> np.ndarray | None:
        """Return `sigma`, `gain` or `offset` with a value for each channel, or None if it was not given."""
        value = getattr(self, name)
        if np.shape(value) not in ((), (n_channels,)):
            raise InputError(
                Message("`{name}` has {values},", name=name, values=counted(np.size(value), "value")),
                f"and the image has {counted(n_channels, 'channel')}. Give one value, or one per channel.",
            )
        return None if value is None else np.full(n_channels, np.asarray(value, float))


def measure_noise(
    picture: Picture, options: NoiseOptions, rng: np.random.Generator, repeat: np.ndarray | None = None
) -> Noise:
    """Estimate whatever `options` leave open about an image's noise, from a random sample of patches.

    `repeat` is another volume of the same scene, if there is one.
    """
    volume, n_channels = picture.volume, picture.volume.shape[3]
    sigma, gain, offset = (options.per_channel(name, n_channels) for name in ("sigma", "gain", "offset"))
    if options.family == "poisson":
        picture.check_counts(0 if offset is None else offset)
    span = picture.limits[1] - picture.limits[0]
    if not span.any() or (sigma is not None and gain is None and not sigma.any()):
        return Noise(options.family, np.empty((0, n_channels)))
    seed = int(rng.integers(2**62))
    sample = sample_patches(volume, picture.gaps, seed)
    if options.family == "poisson":
        return _count_noise(sample.patches, gain, offset)
    size_given = sigma is not None or gain is not None
    if not size_given and len(sample.patches) < MIN_PATCHES:
        size = f"{volume.shape[1]} × {volume.shape[2]}"
        raise InputError(f"{size} pixels are too few to estimate the noise from.", Advice("pass `sigma`"))
    known = KnownNoise(options.correlation, options.omega, options.nugget)
    if known.name == "auto" and (known.omega is not None or known.nugget is not None):
        known = replace(known, name="exponential")

    # A grey image saved as colour has one source of noise, not three.
    grey = all(np.array_equal(volume[..., 0], volume[..., c]) for c in range(1, n_channels))
    if not (grey or size_given or known.is_settled) and (noise := camera_noise(sample)):
        return noise
    sample, repeats = _quietest_sample(sample, picture, repeat, seed)
    noise = _gaussian_noise(sample, known, options, span, grey)
    assumed = noise.kernel.without_gaps()
    return replace(noise, assumed=None if assumed is noise.kernel else assumed, repeats=repeats)


def _quietest_sample(
    sample: Sample, picture: Picture, repeat: np.ndarray | None, seed: int
) -> tuple[Sample, str | None]:
    """Return the patches with least of the scene in them, and what was subtracted to make them, if anything.

    The rivals of the image's own `sample` are differences of adjacent planes, and of repeated volumes.
    """
    volume, gaps = picture.volume, picture.gaps
    found: dict[str | None, Sample | None] = {}
    if repeat is not None:
        found["volumes"] = sample_differences(volume, repeat, gaps, seed)
    if len(volume) > 1:
        either = None if gaps is None else gaps[1:] | gaps[:-1]
        found["planes"] = sample_differences(volume[1:], volume[:-1], either, seed)
    usable = [(each, name) for name, each in found.items() if each is not None]
    return min(usable, key=lambda pair: np.median(pair[0].patches.var(axis=(1, 2))), default=(sample, None))


def _gaussian_noise(
    sample: Sample, known: KnownNoise, options: NoiseOptions, span: np.ndarray, grey: bool
) -> Noise:
    """Measure each channel's noise, and find the sources that the channels share. `span` is their range."""
    n_channels = len(span)
    sigma, gain, offset = (options.per_channel(name, n_channels) for name in ("sigma", "gain", "offset"))
    size_given = sigma is not None or gain is not None
    varied = [0] if grey else np.flatnonzero(span).tolist()
    found = {}
    for c in varied:
        given = [None if values is None else values[c] for values in (sigma, gain, offset)]
        own = replace(sample, patches=sample.patches[..., c])
        # A named kernel would have to hold for all channels, so it is chosen only if there is just one.
        noise = _channel_noise(own, known, len(varied) == 1, *given)
        if noise.sigma > _MIN_NOISE_SHARE * span[c]:
            found[c] = noise
    if not found:
        return Noise("gaussian", np.empty((0, n_channels)))
    if grey:
        noise = found[0]
        return Noise(
            "gaussian", np.full((1, n_channels), noise.sigma), noise.kernel, (noise.curve,) * n_channels
        )

    scaled = np.stack([noise.scaled(sample.patches[..., c]) for c, noise in found.items()], axis=3)
    sources, kernel = _sources(scaled, [noise.kernel for noise in found.values()], known, size_given)
    mixing = np.zeros((len(sources), n_channels))
    mixing[:, list(found)] = sources * [noise.sigma for noise in found.values()]
    curves = tuple(found[c].curve if c in found else None for c in range(n_channels))
    return Noise("gaussian", mixing, kernel, curves)


def _channel_noise(
    sample: Sample, known: KnownNoise, named: bool, sigma: Any, gain: Any, offset: Any
) -> ChannelNoise:
    """Measure the noise of one channel. `sigma`, `gain` and `offset` are numbers, or None if unknown."""
    constant = sigma is not None and gain is None
    if constant:
        known = replace(known, sigma=sigma)
    noise = ChannelNoise(known.sigma or 0.0, known.first_guess, None)
    if constant and (sigma == 0 or (known.is_settled and not known.unknown)):
        return noise
    kept = informative(sample.patches)
    if enough(kept):
        useful = replace(
            sample, patches=sample.patches[kept], n_independent=sample.n_independent * kept.mean()
        )
        floor = find_floor(useful, known, curved=not constant, named=named)
        noise = ChannelNoise(known.sigma or floor.sigma, floor.kernel, floor.curve)
    return noise if gain is None else _with_gain(noise, sample.patches, gain, offset, sigma)


def _with_gain(
    noise: ChannelNoise, patches: np.ndarray, gain: float, offset: float | None, read_noise: float | None
) -> ChannelNoise:
    """Replace the noise's curve by the line variance = gain × (value - offset) + read_noise².

    If the read noise is not given, it is set so that the line matches the measured noise in the darker
    patches.
    """
    means = patches.mean(axis=(1, 2))
    if offset is None:
        offset = means.min()
    if read_noise is None:
        darker = means[means <= np.median(means)]
        in_the_dark = np.median(noise.sigma**2 * noise.relative_variance(darker) - gain * (darker - offset))
    else:
        in_the_dark = read_noise**2
    in_the_dark = max(in_the_dark, _MIN_VARIANCE * gain**2)
    brightness = offset + max(patches.max() - offset, gain) * CURVE_GRID
    mean = in_the_dark + gain * np.maximum(means - offset, 0).mean()
    curve = Curve(brightness, (in_the_dark + gain * (brightness - offset)) / mean, gain / mean)
    return ChannelNoise(mean**0.5, noise.kernel, curve)


def _sources(
    scaled: np.ndarray, kernels: list[Kernel], known: KnownNoise, size_given: bool
) -> tuple[np.ndarray, Kernel]:
    """Find the independent sources of noise in patches whose channels are `scaled` to unit noise.

    Return the matrix that mixes them into the channels, and their kernel. With `size_given`, each channel's
    noise keeps its standard deviation.
    """
    unmixed = np.eye(len(kernels))
    if len(kernels) == 1:
        return unmixed, kernels[0]
    if any(kernel.name == MEASURED for kernel in kernels):
        axes, sources = _shared_axes(scaled)
        if not sources:
            return unmixed, _joined(kernels)
        found = _measured_sources(sources)
        mixing = np.array([[noise.sigma] for noise in found]) * axes
        if size_given:
            mixing /= np.linalg.norm(mixing, axis=0)
        return mixing, _joined([noise.kernel for noise in found])

    medians: dict[str, Any] = {
        name: float(np.median([getattr(k, name) for k in kernels])) for name in known.unknown
    }
    kernel = replace(known.first_guess, **medians)
    if size_given:
        return unmixed, kernel
    axes, sources = _shared_axes(scaled)
    if not sources:
        return unmixed, kernel
    fixed = KnownNoise(kernel.name, kernel.omega, kernel.nugget)
    return np.array([[source.fit(fixed, curved=False).sigma] for source in sources]) * axes, kernel


def _shared_axes(scaled: np.ndarray) -> tuple[np.ndarray, list[Spectra]]:
    """Find the mixes of channels whose noise is independent, and return them with their spectra.

    Both are empty if the channels' own noise is already independent.
    """
    kept = np.all([informative(channel) for channel in np.moveaxis(scaled, 3, 0)], axis=0)
    if not enough(kept):
        return np.empty(0), []
    # The finest detail of the flatter patches is nearly all noise.
    detail = finest_detail(scaled[kept])
    energy = np.sum(detail**2, axis=(1, 2, 3))
    detail = detail[energy <= np.median(energy)].reshape(-1, scaled.shape[3])
    variance, axes = np.linalg.eigh(detail.T @ detail)
    if variance[-1] < _SHARED_VARIANCE_RATIO * variance[0]:
        return np.empty(0), []
    axes = axes.T[variance > _MIN_VARIANCE_SHARE * variance[-1]][::-1]
    return axes, [Spectra(source) for source in np.moveaxis(scaled[kept] @ axes.T, 3, 0)]


def _measured_sources(sources: list[Spectra]) -> list[ChannelNoise]:
    """Measure the spectrum of each source of noise.

    Only the first, which is brightness, has a floor to fit, because compression wipes the colour noise from
    some blocks. The others are measured where the first is flat.
    """
    brightness, *colours = sources
    energy = brightness.energy.sum(axis=1)
    flat = energy <= np.quantile(energy, _FLAT_COLOUR_SHARE)
    floor = brightness.fit(KnownNoise(MEASURED), curved=False)
    return [floor, *(colour.noise_of(flat) for colour in colours)]


def _joined(kernels: list[Kernel]) -> Kernel:
    """Combine the kernels of several sources into one measured kernel."""
    return Kernel(MEASURED, table=np.concatenate([kernel.lags(1, N_LAGS) for kernel in kernels]))


def _count_noise(patches: np.ndarray, gain: np.ndarray | None, offset: np.ndarray | None) -> Noise:
    """Model the noise of photon counts, and warn of the first channel whose variance is far from its mean."""
    gain = np.ones(patches.shape[3]) if gain is None else gain
    offset = np.zeros(patches.shape[3]) if offset is None else offset
    for counts in np.moveaxis((patches - offset) / gain, 3, 0):
        lit = counts[(counts.mean(axis=(1, 2)) > _MIN_PHOTONS) & informative(counts)]
        if len(lit) < _MIN_LIT_PATCHES:
            continue
        scaled = lit / np.sqrt(lit.mean(axis=(1, 2), keepdims=True))
        ratio = np.median(np.mean(finest_detail(scaled) ** 2, axis=(1, 2)))
        if ratio >= _MAX_DISPERSION:
            # Texture can inflate that ratio, so it is measured again as a floor, which texture can only hide.
            ratio = max(Spectra(scaled).fit(KnownNoise(None), curved=False).sigma ** 2, 1)
        if not 1 / _MAX_DISPERSION < ratio < _MAX_DISPERSION:
            warn(
                f"The noise variance is about {ratio:.2g} times the mean, where photon counts have 1.",
                Advice("give the camera's `gain` and `offset`", "use `family='gaussian'`"),
            )
            break
    return Noise("poisson", np.diag(gain), offset=offset)
