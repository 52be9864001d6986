"""Check a denoised image, and warn if too much or too little was removed from it."""

import numpy as np

from mscapps.image.noise.choice import MIN_KURTOSIS
from mscapps.image.noise.floor import FLAT_SHARE, Spectra
from mscapps.image.noise.model import MEASURED
from mscapps.image.noise.sampling import informative, sample_pair
from mscapps.image.noise.spectrum import KnownNoise
from mscapps.image.pixels.picture import Picture, looks_noisy
from mscapps.messages import Advice, Message, sentences, warn

# The check runs on every result, so it uses few patches. Below these limits, it would mislead.
_N_PATCHES = 300
_MIN_PATCHES = 100
_MIN_SIDE = 8
# What is removed is usually 0.6 to 1 times the grain.
_MIN_REMOVED_RATIO = 0.4
_MAX_REMOVED_RATIO = 1.3
# Grain is visible if it has this share of a typical cosine's variance, and this of the image's deviation.
_MIN_VARIANCE_SHARE = 0.4
_MIN_DEVIATION_SHARE = 0.05
# The edges of a drawing have a higher kurtosis than this.
_MAX_KURTOSIS = 8


def warn_if_alpha_is_noisy(picture: Picture) -> None:
    """Warn if a channel that was guessed to be transparency looks like noisy data."""
    if picture.alpha_guessed and looks_noisy(np.take(picture.pixels, -1, picture.channel_axis)):
        warn(
            "The last channel was taken for transparency and left as it is, but it looks noisy.",
            Message("If it is data, pass `alpha=False`."),
        )


def warn_of_failure(picture: Picture, result: np.ndarray) -> None:
    """Compare what was removed with the image's grain, and warn of the first channel where they differ."""
    before, after = sample_pair(picture, result, _N_PATCHES)
    if before.shape[1] < _MIN_SIDE:
        return
    for channel in range(before.shape[3]):
        kept = informative(before[..., channel])
        if kept.sum() < _MIN_PATCHES:
            continue
        where = f" in channel {channel}" if before.shape[3] > 1 else ""
        if problem := _diagnose(before[kept, ..., channel], after[kept, ..., channel], where):
            warn(problem)
            return


def _diagnose(before: np.ndarray, after: np.ndarray, where: str) -> str | None:
    """Return a warning about one channel's patches before and after denoising, or None if all looks well.

    The grain is the noise floor that a spectrum of any shape finds in the noisy patches. `where` names the
    channel.
    """
    total, lost = before.var(axis=(1, 2)), (before - after).var(axis=(1, 2))
    flat = total <= np.quantile(total, FLAT_SHARE)
    # All is well if the flattest patches lost most of their variance, and the others lost no more than they.
    if lost[flat].mean() > total[flat].mean() / 2 and lost.mean() < _MAX_REMOVED_RATIO * lost[flat].mean():
        return None
    spectra = Spectra(before)
    floor = spectra.fit(KnownNoise(MEASURED), curved=True)
    grain = floor.sigma * np.sqrt(spectra.within_patch(floor))
    removed = np.sqrt(lost.mean())
    if max(removed, grain) < _MIN_DEVIATION_SHARE * before.std():
        return None
    sizes = f"{removed:.3g} (root mean square), where the image's grain measures {grain:.3g}."
    if removed > _MAX_REMOVED_RATIO * grain:
        return sentences(
            f"More than noise was removed{where}: {sizes} Look for the scene's structure in the residual.",
            Advice("lower `sigma` or `gain`", "leave them out"),
        )
    _, kurtosis = spectra.moments(floor)
    noise_like = floor.share > _MIN_VARIANCE_SHARE and MIN_KURTOSIS < kurtosis < _MAX_KURTOSIS
    if noise_like and removed < _MIN_REMOVED_RATIO * grain and not _is_periodic(before):
        return sentences(
            f"Little noise was removed{where}: {sizes} If that grain is noise and not texture,",
            Message("fit to this image with `correlation='measured'`, and without `sigma` or `gain`."),
        )
    return None


def _is_periodic(patches: np.ndarray) -> bool:
    """Return whether patches show a regular pattern, which spans few dimensions where noise spans all."""
    rows = patches.reshape(len(patches), -1)
    return bool(np.linalg.matrix_rank((rows - rows.mean()).astype(np.float32)) <= patches.shape[1])
