"""Warn when a result is not what the image called for."""

import numpy as np

from mscapps.image.noise.choice import LEAST_KURTOSIS
from mscapps.image.noise.floor import FLATTEST, Spectra
from mscapps.image.noise.model import MEASURED
from mscapps.image.noise.sampling import informative, sample_pair
from mscapps.image.noise.spectrum import Request
from mscapps.image.pixels.picture import Picture, looks_noisy
from mscapps.messages import Advice, Message, sentences, warn

# The check follows every result, so it takes few patches. Fewer or smaller than these, they would mislead.
_PATCHES = 300
_FEWEST_PATCHES = 100
_SMALLEST_SIDE = 8
# What is removed is usually 0.6 to 1 times the grain.
_TOO_LITTLE = 0.4
_TOO_MUCH = 1.3
# Grain shows if it has this share of a typical cosine's variance, and this of the image's deviation.
_PLAIN_SHARE = 0.4
_VISIBLE = 0.05
# The edges of a drawing are further from Gaussian than this.
_MOST_KURTOSIS = 8


def warn_if_alpha_is_noisy(picture: Picture) -> None:
    if picture.alpha_guessed and looks_noisy(np.take(picture.pixels, -1, picture.channel_axis)):
        warn(
            "The last channel was taken for transparency and left as it is, but it looks noisy.",
            Message("If it is data, pass `alpha=False`."),
        )


def warn_of_failure(picture: Picture, result: np.ndarray) -> None:
    """Compare what was removed with the image's grain, and warn of the first channel where they differ."""
    before, after = sample_pair(picture, result, _PATCHES)
    if before.shape[1] < _SMALLEST_SIDE:
        return
    for channel in range(before.shape[3]):
        kept = informative(before[..., channel])
        if kept.sum() < _FEWEST_PATCHES:
            continue
        where = f" in channel {channel}" if before.shape[3] > 1 else ""
        if problem := _diagnose(before[kept, ..., channel], after[kept, ..., channel], where):
            warn(problem)
            return


def _diagnose(before: np.ndarray, after: np.ndarray, where: str) -> str | None:
    held, taken = before.var(axis=(1, 2)), (before - after).var(axis=(1, 2))
    flat = held <= np.quantile(held, FLATTEST)
    # If the flattest patches lost most of their detail, and the others no more, there is nothing to measure.
    if taken[flat].mean() > held[flat].mean() / 2 and taken.mean() < _TOO_MUCH * taken[flat].mean():
        return None
    spectra = Spectra(before)
    floor = spectra.fit(Request(MEASURED), curved=True)
    grain = floor.sigma * np.sqrt(spectra.within_patch(floor))
    removed = np.sqrt(taken.mean())
    if max(removed, grain) < _VISIBLE * before.std():
        return None
    sizes = f"{removed:.3g} (root mean square), where the image's grain measures {grain:.3g}."
    if removed > _TOO_MUCH * grain:
        return sentences(
            f"More than noise was removed{where}: {sizes} Look for the scene's structure in the residual.",
            Advice("lower `sigma` or `gain`", "leave them out"),
        )
    _, kurtosis = spectra.moments(floor)
    noise_like = floor.share > _PLAIN_SHARE and LEAST_KURTOSIS < kurtosis < _MOST_KURTOSIS
    if noise_like and removed < _TOO_LITTLE * grain and not _repeats(before):
        return sentences(
            f"Little noise was removed{where}: {sizes} If that grain is noise and not texture,",
            Message("fit to this image with `correlation='measured'`, and without `sigma` or `gain`."),
        )
    return None


def _repeats(patches: np.ndarray) -> bool:
    """Whether they are of a regular pattern, whose patches span a few dimensions where noise spans all."""
    rows = patches.reshape(len(patches), -1)
    return bool(np.linalg.matrix_rank((rows - rows.mean()).astype(np.float32)) <= patches.shape[1])
