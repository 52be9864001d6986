"""Measure the noise in all of an image's channels, as far as it was not given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.image.noise.choice import find_floor
from mscapps.image.noise.floor import ChannelNoise, Spectra
from mscapps.image.noise.model import CURVE_PLACES, LAGS, MEASURED, Curve, Kernel, Noise
from mscapps.image.noise.sampling import Sample, informative, sample_patches
from mscapps.image.noise.spectrum import Request
from mscapps.image.pixels.picture import Picture
from mscapps.messages import Advice, InputError, Message, counted, warn

# With fewer informative patches than these, an image is a drawing, and they are its edges.
_FEWEST_PATCHES = 8
_LEAST_INFORMATIVE = 0.02
# Noise below this share of a channel's range is lost in float32 rounding.
_NEGLIGIBLE = 1e-6
# In photons. Any variance above zero keeps a black pixel from being taken as free of noise.
_LEAST_VARIANCE = 1e-3
# Channels share their noise if its principal variances differ by more than this factor.
_SHARED = 2
# A mix of channels with less than this share of the largest noise variance has none.
_SILENT = 1e-4
# The share of patches that are so flat in brightness that their colour has no detail either.
_FLAT_IN_COLOUR = 0.3
# Counts are checked on patches with this many photons to a pixel, if there are enough of them. They are
# doubted if their variance and mean differ by this factor.
_LIT = 0.5
_FEWEST_LIT = 32
_UNLIKE_COUNTS = 2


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
                f"and the image has {counted(n_channels, 'channel')}. Give one value, or one for each channel.",
            )
        return None if value is None else np.full(n_channels, np.asarray(value, float))


def measure_noise(picture: Picture, options: NoiseOptions, rng: np.random.Generator) -> Noise:
    """Estimate whatever `options` leave open about an image's noise, from a random sample of patches."""
    volume, n_channels = picture.volume, picture.volume.shape[3]
    sigma, gain, offset = (options.per_channel(name, n_channels) for name in ("sigma", "gain", "offset"))
    if options.family == "poisson":
        picture.check_counts(0 if offset is None else offset)
    span = picture.limits[1] - picture.limits[0]
    silent = Noise(options.family, np.empty((0, n_channels)))
    if not span.any():
        return silent
    sample = sample_patches(volume, picture.gaps, int(rng.integers(2**62)))
    if options.family == "poisson":
        return _counts(sample.patches, gain, offset)
    size_given = sigma is not None or gain is not None
    if not size_given and len(sample.patches) < _FEWEST_PATCHES:
        size = f"{volume.shape[1]} × {volume.shape[2]}"
        raise InputError(f"{size} pixels are too few to estimate the noise from.", Advice("pass `sigma`"))
    request = Request(options.correlation, options.omega, options.nugget)
    if request.name == "auto" and (request.omega is not None or request.nugget is not None):
        request = replace(request, name="exponential")

    # A grey image saved as colour has one noise, not three.
    grey = all(np.array_equal(volume[..., 0], volume[..., c]) for c in range(1, n_channels))
    varied = [0] if grey else np.flatnonzero(span).tolist()
    found = {}
    for c in varied:
        known = [None if values is None else values[c] for values in (sigma, gain, offset)]
        own = replace(sample, patches=sample.patches[..., c])
        # Channels could share a named kernel only if they all had the same.
        noise = _channel_noise(own, request, len(varied) == 1, *known)
        if noise.sigma > _NEGLIGIBLE * span[c]:
            found[c] = noise
    if not found:
        return silent
    if grey:
        noise = found[0]
        return Noise(
            "gaussian", np.full((1, n_channels), noise.sigma), noise.kernel, (noise.curve,) * n_channels
        )

    scaled = np.stack([noise.scaled(sample.patches[..., c]) for c, noise in found.items()], axis=3)
    sources, kernel = _sources(scaled, [noise.kernel for noise in found.values()], request, size_given)
    mixing = np.zeros((len(sources), n_channels))
    mixing[:, list(found)] = sources * [noise.sigma for noise in found.values()]
    curves = tuple(found[c].curve if c in found else None for c in range(n_channels))
    return Noise("gaussian", mixing, kernel, curves)


def _enough(kept: np.ndarray) -> bool:
    return bool(kept.sum() >= max(_FEWEST_PATCHES, _LEAST_INFORMATIVE * len(kept)))


def _channel_noise(
    sample: Sample, request: Request, named: bool, sigma: Any, gain: Any, offset: Any
) -> ChannelNoise:
    constant = sigma is not None and gain is None
    if constant:
        request = replace(request, sigma=sigma)
    noise = ChannelNoise(request.sigma or 0.0, request.first_guess, None)
    if constant and (sigma == 0 or (request.is_settled and not request.unknown)):
        return noise
    kept = informative(sample.patches)
    if _enough(kept):
        useful = Sample(sample.patches[kept], sample.n_separate * kept.mean())
        floor = find_floor(useful, request, curved=not constant, named=named)
        noise = ChannelNoise(request.sigma or floor.sigma, floor.kernel, floor.curve)
    return noise if gain is None else _with_gain(noise, sample.patches, gain, offset, sigma)


def _with_gain(
    noise: ChannelNoise, patches: np.ndarray, gain: float, offset: float | None, read_noise: float | None
) -> ChannelNoise:
    """With a straight line of this slope as its curve. Its height is kept, unless `read_noise` gives it."""
    means = patches.mean(axis=(1, 2))
    if offset is None:
        offset = means.min()
    if read_noise is None:
        darker = means[means <= np.median(means)]
        in_the_dark = np.median(noise.sigma**2 * noise.relative_variance(darker) - gain * (darker - offset))
    else:
        in_the_dark = read_noise**2
    in_the_dark = max(in_the_dark, _LEAST_VARIANCE * gain**2)
    brightness = offset + max(patches.max() - offset, gain) * CURVE_PLACES
    mean = in_the_dark + gain * np.maximum(means - offset, 0).mean()
    curve = Curve(brightness, (in_the_dark + gain * (brightness - offset)) / mean, gain / mean)
    return ChannelNoise(mean**0.5, noise.kernel, curve)


def _sources(
    scaled: np.ndarray, kernels: list[Kernel], request: Request, size_given: bool
) -> tuple[np.ndarray, Kernel]:
    """The mixing and kernel of independent sources, in patches whose channels are `scaled` to unit noise.

    With `size_given`, each channel's noise keeps its size.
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
        name: float(np.median([getattr(k, name) for k in kernels])) for name in request.unknown
    }
    kernel = replace(request.first_guess, **medians)
    if size_given:
        return unmixed, kernel
    axes, sources = _shared_axes(scaled)
    if not sources:
        return unmixed, kernel
    known = Request(kernel.name, kernel.omega, kernel.nugget)
    return np.array([[source.fit(known, curved=False).sigma] for source in sources]) * axes, kernel


def _shared_axes(scaled: np.ndarray) -> tuple[np.ndarray, list[Spectra]]:
    """The mixes of channels that have independent noise, and their spectra; none if the channels have."""
    kept = np.all([informative(channel) for channel in np.moveaxis(scaled, 3, 0)], axis=0)
    if not _enough(kept):
        return np.empty(0), []
    # The finest detail of the flatter patches is nearly all noise.
    detail = _finest_detail(scaled[kept])
    energy = np.sum(detail**2, axis=(1, 2, 3))
    detail = detail[energy <= np.median(energy)].reshape(-1, scaled.shape[3])
    variance, axes = np.linalg.eigh(detail.T @ detail)
    if variance[-1] < _SHARED * variance[0]:
        return np.empty(0), []
    axes = axes.T[variance > _SILENT * variance[-1]][::-1]
    return axes, [Spectra(source) for source in np.moveaxis(scaled[kept] @ axes.T, 3, 0)]


def _measured_sources(sources: list[Spectra]) -> list[ChannelNoise]:
    """Only the first has a floor to fit, since compression wipes the colour noise from some blocks."""
    brightness, *colours = sources
    energy = brightness.energy.sum(axis=1)
    flat = energy <= np.quantile(energy, _FLAT_IN_COLOUR)
    return [brightness.fit(Request(MEASURED), curved=False), *(colour.noise_of(flat) for colour in colours)]


def _joined(kernels: list[Kernel]) -> Kernel:
    return Kernel(MEASURED, table=np.concatenate([kernel.lags(1, LAGS) for kernel in kernels]))


def _finest_detail(patches: np.ndarray) -> np.ndarray:
    """Differences along both axes, scaled so that white noise keeps its variance."""
    return np.diff(np.diff(patches, axis=1), axis=2) / 2


def _counts(patches: np.ndarray, gain: np.ndarray | None, offset: np.ndarray | None) -> Noise:
    """Warn of the first channel whose noise variance is far from its mean."""
    gain = np.ones(patches.shape[3]) if gain is None else gain
    offset = np.zeros(patches.shape[3]) if offset is None else offset
    for counts in np.moveaxis((patches - offset) / gain, 3, 0):
        lit = counts[(counts.mean(axis=(1, 2)) > _LIT) & informative(counts)]
        if len(lit) < _FEWEST_LIT:
            continue
        scaled = lit / np.sqrt(lit.mean(axis=(1, 2), keepdims=True))
        ratio = np.median(np.mean(_finest_detail(scaled) ** 2, axis=(1, 2)))
        if ratio >= _UNLIKE_COUNTS:
            # Texture can only inflate that figure, and only hide the floor from this one.
            ratio = max(Spectra(scaled).fit(Request(None), curved=False).sigma ** 2, 1)
        if not 1 / _UNLIKE_COUNTS < ratio < _UNLIKE_COUNTS:
            warn(
                f"The noise variance is about {ratio:.2g} times the mean, where photon counts have 1.",
                Advice("give the camera's `gain` and `offset`", "use `family='gaussian'`"),
            )
            break
    return Noise("poisson", np.diag(gain), offset=offset)
