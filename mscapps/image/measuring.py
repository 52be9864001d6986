"""Measure an image's noise, as far as it was not given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.image.adapter import PatchGrid
from mscapps.image.floor import ChannelNoise, Floor, Request, Spectra
from mscapps.image.noise import LAGS, MEASURED, Curve, Kernel, Noise
from mscapps.image.pixels import Picture
from mscapps.text.files import warn

_SIDE, _NARROW_SIDE = 12, 8
_PATCHES, _FEWEST_PATCHES = 1000, 8
# Noise below this share of a channel's range is lost in float32 rounding.
_NEGLIGIBLE = 1e-6
# A mix of channels with less than this share of the largest noise variance has none.
_SILENT = 1e-4
# Channels share their noise if its principal variances differ by more than this factor.
_SHARED = 2
# The log-likelihood per patch by which a richer model must beat a plainer one; texture gains nearly this.
_EVIDENCE = 0.25
# A correlated floor is noise if it has this share of a typical cosine's variance. The flattest parts of a
# clean image make a floor too, but most of the image is far above it.
_LEAST_SHARE = 0.45
# And if its skewness, times its size relative to the whole image's, is this close to what noise can have.
_MOST_SKEW = 0.045
# Waves and chequers have a kurtosis of 1 to 2.25, where Gaussian noise has 3.
LEAST_KURTOSIS = 2.5


@dataclass(frozen=True)
class Sample:
    """Patches shaped (n, side, side) or (n, side, side, channels), and how many would not overlap."""

    patches: np.ndarray
    n_separate: float

    @property
    def chance(self) -> float:
        """What a measured spectrum can gain per patch by chance."""
        return 12 / self.n_separate


def sample_patches(volume: np.ndarray, gaps: np.ndarray | None, seed: int, count: int = _PATCHES) -> Sample:
    """Of all channels, and with few values that were filled in."""
    side = min(_SIDE, max(min(volume.shape[1:3]) // 2, 4))
    grid = PatchGrid.covering(volume.shape, (1, side, side), max(side // 3, 2))
    patches = grid.sample(volume, count, np.random.default_rng(seed)).astype(float)
    if gaps is not None:
        filled = grid.sample(gaps, count, np.random.default_rng(seed)).mean(axis=1)
        patches = patches[filled <= max(np.quantile(filled, 0.1), 0.05)]
    return Sample(patches.reshape(-1, side, side, volume.shape[3]), min(volume[..., 0].size / side**2, count))


def informative(patches: np.ndarray) -> np.ndarray:
    """Which patches are free of padding, paint and saturation, whose rows or columns are constant."""
    lines = np.maximum(*[(np.ptp(patches, axis=axis) == 0).mean(axis=1) for axis in (1, 2)])
    # Sparse photons leave lines empty too, but each stands alone.
    lowest = patches.min(axis=(1, 2), keepdims=True)
    lit = patches > lowest
    pairs = np.maximum(
        (lit[:, 1:] & lit[:, :-1]).sum(axis=(1, 2)), (lit[..., 1:] & lit[..., :-1]).sum(axis=(1, 2))
    )
    return (lines < 0.2) | (2 * pairs < lit.sum(axis=(1, 2)))


def _enough(kept: np.ndarray) -> bool:
    return bool(kept.sum() >= max(_FEWEST_PATCHES, 0.02 * len(kept)))


def _is_noise(spectra: Spectra, floor: Floor, sample: Sample) -> bool:
    """Whether a correlated floor is unlike a texture that fills the image."""
    if floor.share < _LEAST_SHARE:
        return False
    patches, (skewness, kurtosis) = sample.patches, spectra.moments(floor)
    # Shadows skew a texture to the dark side. Photons skew noise to the bright side, the more the fewer.
    brightest = 2 * floor.sigma / (np.quantile(spectra.brightness, 0.25) - patches.min())
    sampling_error = 0.5 / np.sqrt(sample.n_separate)
    excess = max(-skewness, skewness - brightest) - sampling_error
    return kurtosis > LEAST_KURTOSIS and excess * floor.sigma / patches.std() < _MOST_SKEW


def find_floor(sample: Sample, request: Request, curved: bool, named: bool) -> Floor:
    """The plainest model that fits nearly as well as any. "auto" finds a kernel's name only if `named`."""
    spectra, evidence = Spectra(sample.patches), _EVIDENCE + sample.chance
    if request.name != "auto":
        floor = spectra.fit(request, curved)
    else:
        white = spectra.fit(Request(None), curved)
        floor = spectra.fit(Request(MEASURED), curved, white)
        if floor.score < white.score + evidence or not _is_noise(spectra, floor, sample):
            floor = white
        elif named:
            rivals = (spectra.fit(Request(name), curved, floor) for name in ("exponential", "gaussian"))
            floor = next((rival for rival in rivals if rival.score > floor.score - evidence), floor)
        request = replace(request, name=floor.kernel.name)
    if request.name == MEASURED:
        return floor
    if curved:
        # Photons make the variance rise steadily. A hump may well be fine texture of one shade.
        variance = floor.relative_variance(spectra.brightness)
        rising = floor.curve is not None and floor.curve.slope * spectra.brightness.std() > variance.std() / 2
        curved = floor.score > spectra.fit(request, False).score + (evidence if rising else 4 * evidence)
    # A kernel of known shape needs no wide patches, and more of the narrow ones are free of texture.
    narrow = sample.patches[:, :_NARROW_SIDE, :_NARROW_SIDE]
    return Spectra(narrow[np.ptp(narrow, axis=(1, 2)) > 0]).fit(request, curved)


def measure_noise(picture: Picture, given: dict[str, Any], rng: np.random.Generator) -> Noise:
    """`given` holds a `Denoiser`'s parameters, with `sigma`, `gain` and `offset` by channel or None."""
    volume, span = picture.volume, picture.limits[1] - picture.limits[0]
    n_channels, sized = volume.shape[3], given["sigma"] is not None or given["gain"] is not None
    silent = Noise(given["family"], np.empty((0, n_channels)))
    if not span.any():
        return silent
    sample = sample_patches(volume, picture.gaps, int(rng.integers(2**62)))
    if given["family"] == "poisson":
        return _counts(sample.patches, given["gain"], given["offset"])
    if not sized and len(sample.patches) < _FEWEST_PATCHES:
        raise ValueError(
            f"{volume.shape[1]} × {volume.shape[2]} pixels are too few to estimate noise from. Pass sigma."
        )
    request = Request(given["correlation"], given["omega"], given["nugget"])
    if request.name == "auto" and (request.omega is not None or request.nugget is not None):
        request = replace(request, name="exponential")
    # A grey image saved as colour has one noise, not three.
    grey = all(np.array_equal(volume[..., 0], volume[..., c]) for c in range(1, n_channels))
    varied, found = [0] if grey else np.flatnonzero(span).tolist(), {}
    for c in varied:
        known = {
            name: None if given[name] is None else given[name][c] for name in ("sigma", "gain", "offset")
        }
        channel = _channel_noise(
            Sample(sample.patches[..., c], sample.n_separate), request, len(varied), **known
        )
        if channel.sigma > _NEGLIGIBLE * span[c]:
            found[c] = channel
    if not found:
        return silent
    if grey:
        return Noise(
            "gaussian",
            np.full((1, n_channels), found[0].sigma),
            found[0].kernel,
            (found[0].curve,) * n_channels,
        )
    scaled = np.stack([channel.scaled(sample.patches[..., c]) for c, channel in found.items()], axis=3)
    sources, kernel = _sources(scaled, [channel.kernel for channel in found.values()], request, sized)
    mixing = np.zeros((len(sources), n_channels))
    mixing[:, list(found)] = sources * [channel.sigma for channel in found.values()]
    return Noise(
        "gaussian", mixing, kernel, tuple(found[c].curve if c in found else None for c in range(n_channels))
    )


def _channel_noise(
    sample: Sample,
    request: Request,
    n_channels: int,
    sigma: float | None,
    gain: float | None,
    offset: float | None,
) -> ChannelNoise:
    constant = sigma is not None and gain is None
    request = replace(request, sigma=sigma if constant else None)
    noise = ChannelNoise(request.sigma or 0.0, request.first_guess, None)
    settled = constant and (not sigma or (request.name not in ("auto", MEASURED) and not request.unknown))
    if not settled and _enough(kept := informative(sample.patches)):
        useful = Sample(sample.patches[kept], sample.n_separate * kept.mean())
        # Channels could share a named kernel only if they all had the same.
        floor = find_floor(useful, request, curved=not constant, named=n_channels == 1)
        noise = ChannelNoise(request.sigma or floor.sigma, floor.kernel, floor.curve)
    return noise if gain is None else _with_gain(noise, sample.patches, gain, offset, sigma)


def _with_gain(
    noise: ChannelNoise, patches: np.ndarray, gain: float, offset: float | None, read: float | None
) -> ChannelNoise:
    """With a straight line of this slope as its curve. The line's height is kept, unless `read` gives it."""
    means = patches.mean(axis=(1, 2))
    darker = means[means <= np.median(means)]
    measured = noise.sigma**2 * noise.relative_variance(darker)
    if offset is None:
        offset = means.min()
    variance = max(np.median(measured - gain * (darker - offset)), 0) if read is None else read**2
    # Any floor above zero keeps a black pixel from being taken as free of noise.
    variance = max(variance, 1e-3 * gain**2)
    brightness = offset + max(patches.max() - offset, gain) * np.linspace(0, 1, 128) ** 2
    mean = variance + gain * np.maximum(means - offset, 0).mean()
    curve = Curve(brightness, (variance + gain * (brightness - offset)) / mean, gain / mean)
    return ChannelNoise(mean**0.5, noise.kernel, curve)


def _sources(
    scaled: np.ndarray, kernels: list[Kernel], request: Request, sized: bool
) -> tuple[np.ndarray, Kernel]:
    """The mixing and kernel of independent sources, in channels that are `scaled` to unit noise.

    With `sized`, the user has given each channel's noise, which is kept.
    """
    if len(kernels) == 1:
        return np.ones((1, 1)), kernels[0]
    if request.name not in ("auto", MEASURED):
        middle: dict[str, Any] = {
            name: float(np.median([getattr(k, name) for k in kernels])) for name in request.unknown
        }
        request = replace(request, **middle)
    measured = any(kernel.name == MEASURED for kernel in kernels)
    apart = np.eye(len(kernels)), _joined(kernels) if measured else request.first_guess
    kept = np.all([informative(channel) for channel in np.moveaxis(scaled, 3, 0)], axis=0)
    if not _enough(kept) or (sized and not measured):
        return apart
    variance, axes = _principal_axes(scaled[kept])
    if variance[0] < _SHARED * variance[-1]:
        return apart
    axes = axes[variance > _SILENT * variance[0]]
    first, *others = map(Spectra, np.moveaxis(scaled[kept] @ axes.T, 3, 0))
    if not measured:
        known = request if request.first_guess.name else Request(None)
        return np.array([[each.fit(known, False).sigma] for each in (first, *others)]) * axes, apart[1]
    # Compression wipes the colour noise from some blocks, which hides its floor. But where brightness is
    # flat, colour seldom has detail.
    floor, energy = first.fit(Request(MEASURED), False), first.energy.sum(axis=1)
    found = [
        (floor.sigma, floor.kernel),
        *(each.mean_of(energy <= np.quantile(energy, 0.3)) for each in others),
    ]
    mixing = np.array([[sigma] for sigma, _ in found]) * axes
    return mixing / (np.linalg.norm(mixing, axis=0) if sized else 1), _joined([kernel for _, kernel in found])


def _joined(kernels: list[Kernel]) -> Kernel:
    return Kernel(MEASURED, table=np.concatenate([kernel.lags(1, LAGS) for kernel in kernels]))


def _principal_axes(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the fine detail in the flatter patches: falling variances, and a row of channel weights for each."""
    detail = np.diff(np.diff(patches, axis=1), axis=2)
    energy = np.sum(detail**2, axis=(1, 2, 3))
    detail = detail[energy <= np.median(energy)].reshape(-1, patches.shape[3])
    variance, axes = np.linalg.eigh(detail.T @ detail)
    return variance[::-1], axes.T[::-1]


def _counts(patches: np.ndarray, gain: np.ndarray | None, offset: np.ndarray | None) -> Noise:
    """Warn if the noise variance of the first channel is far from its mean."""
    gain = np.ones(patches.shape[3]) if gain is None else gain
    offset = np.zeros(patches.shape[3]) if offset is None else offset
    counts = (patches[..., 0] - offset[0]) / gain[0]
    lit = counts[(counts.mean(axis=(1, 2)) > 0.5) & informative(counts)]
    if len(lit) >= 4 * _FEWEST_PATCHES:
        scaled = lit / np.sqrt(lit.mean(axis=(1, 2), keepdims=True))
        # Texture can only inflate the first figure, and only hide the floor from the second.
        at_most = np.median(np.mean(np.diff(np.diff(scaled, axis=1), axis=2) ** 2, axis=(1, 2))) / 4
        ratio = at_most if at_most < 2 else max(Spectra(scaled).fit(Request(None), False).sigma ** 2, 1)
        if not 0.5 < ratio < 2:
            warn(
                f"The noise variance is about {ratio:.2g} times the mean, where photon counts have 1. "
                "Give the camera's gain and offset, or subtract its offset and divide by its gain, or use "
                "family='gaussian'."
            )
    return Noise("poisson", np.diag(gain), offset=offset)
