"""Warn when a result is not what the image called for."""

import numpy as np

from mscapps.image.floor import Request, Spectra
from mscapps.image.measuring import LEAST_KURTOSIS, informative, sample_patches
from mscapps.image.noise import MEASURED
from mscapps.image.pixels import Picture, looks_noisy
from mscapps.text.files import warn

_PATCHES, _FEWEST_PATCHES, _SMALLEST_SIDE = 300, 100, 8
# What is removed is usually 0.6 to 1 times the grain.
_TOO_LITTLE, _TOO_MUCH = 0.4, 1.3
# Grain shows if it has this share of a typical cosine's variance, and this of the image's deviation.
_PLAIN_SHARE, _VISIBLE = 0.4, 0.05
# The edges of a drawing are further from Gaussian than this.
_MOST_KURTOSIS = 8


def warn_if_alpha_is_noisy(picture: Picture) -> None:
    if (
        picture.alpha
        and picture.alpha_guessed
        and looks_noisy(np.take(picture.pixels, -1, picture.channel_axis))
    ):
        warn(
            "The last channel was taken for transparency and left as it is, but it looks noisy. If it is "
            "data, pass alpha=False."
        )


def warn_of_failure(picture: Picture, result: np.ndarray) -> None:
    """Compare what was removed with the image's grain, and warn of the first channel where they differ."""
    before, after = (
        sample_patches(volume, picture.gaps, 0, _PATCHES).patches
        for volume in (picture.volume, picture.as_volume(result))
    )
    for channel in range(before.shape[3]):
        kept = informative(before[..., channel])
        if kept.sum() < _FEWEST_PATCHES or before.shape[1] < _SMALLEST_SIDE:
            continue
        if doubt := _doubt(before[kept, ..., channel], after[kept, ..., channel]):
            warn(f"In channel {channel}, {doubt}" if before.shape[3] > 1 else doubt[0].upper() + doubt[1:])
            return


def _doubt(before: np.ndarray, after: np.ndarray) -> str | None:
    held, taken = before.var(axis=(1, 2)), (before - after).var(axis=(1, 2))
    flat, removed = held <= np.quantile(held, 0.25), np.sqrt(taken.mean())
    # If the flattest patches lost most of their detail, and the others no more, there is nothing to measure.
    if taken[flat].mean() > held[flat].mean() / 2 and taken.mean() < _TOO_MUCH * taken[flat].mean():
        return None
    spectra = Spectra(before)
    floor = spectra.fit(Request(MEASURED), True)
    grain = floor.sigma * np.sqrt(spectra.within_patch(floor))
    if max(removed, grain) < _VISIBLE * before.std():
        return None
    sizes = f"{removed:.3g} (root mean square), where the image's grain measures {grain:.3g}."
    if removed > _TOO_MUCH * grain:
        return (
            f"more than noise was removed: {sizes} Look for the scene's structure in the residual, and lower "
            "sigma or gain, or leave them out."
        )
    noise_like = floor.share > _PLAIN_SHARE and LEAST_KURTOSIS < spectra.moments(floor)[1] < _MOST_KURTOSIS
    if noise_like and removed < _TOO_LITTLE * grain:
        return (
            f"little noise was removed: {sizes} If that is noise and not texture, fit to this image with "
            "correlation='measured', and without sigma or gain."
        )
    return None
