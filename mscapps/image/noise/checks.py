"""Check a denoised image, and warn if too much or too little was removed from it."""

import numpy as np

from mscapps.image.noise.choice import MIN_KURTOSIS
from mscapps.image.noise.floor import FLAT_SHARE, Spectra
from mscapps.image.noise.model import MEASURED
from mscapps.image.noise.sampling import enough, informative, sample_pair, sample_patches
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
# Independent noise differs as much between adjacent planes as between the next but one. A scene differs less.
_MAX_CHANGE_RATIO = 1.25
# The 99th percentile of the size of Gaussian noise is 2.6σ, and no filter should remove much more.
_MAX_PERCENTILE = 3.2


def warn_if_alpha_is_noisy(picture: Picture) -> None:
    """Warn if a channel that was guessed to be transparency looks like noisy data."""
    if picture.alpha_guessed and looks_noisy(np.take(picture.pixels, -1, picture.channel_axis)):
        warn(
            "The last channel was taken for transparency and left as it is, but it looks noisy.",
            Message("If it is data, pass `alpha=False`."),
        )


def sign_of_scene(volume: np.ndarray, removed: np.ndarray, gaps: np.ndarray | None) -> str | None:
    """Describe any sign that what was `removed` from a standardised volume is not noise, or return None.

    Noise is independent between planes, and no larger at edges than elsewhere. Both hold whatever its
    spectrum, so fitting the spectrum cannot make a scene pass for it.
    """
    if gaps is not None:
        removed = removed * ~gaps.any(axis=3, keepdims=True)
    if len(removed) > 2:
        near, far = (np.mean((removed[step:] - removed[:-step]) ** 2) for step in (1, 2))
        if far > _MAX_CHANGE_RATIO * near:
            return "what would be removed changes gradually from plane to plane"
    if len(removed) > 1:
        # What two planes share did not enter the measurement, so it says nothing against it.
        removed = np.diff(removed, axis=0) / np.sqrt(2)
        volume, gaps = volume[1:], None if gaps is None else gaps[1:]
    before, lost = (sample_patches(each, gaps, 0, _N_PATCHES).patches for each in (volume, removed))
    kept = informative(before.sum(axis=3))
    if enough(kept) and np.quantile(np.abs(lost[kept]), 0.99) > _MAX_PERCENTILE:
        return "what would be removed at edges is far larger than the noise"
    return None


def warn_of_failure(picture: Picture, result: np.ndarray) -> None:
    """Compare what was removed with the image's grain, and warn of the first channel where they differ."""
    problem = _first_problem(*sample_pair(picture, result, _N_PATCHES))
    if problem and len(picture.volume) > 1:
        # Grain that adjacent planes share is the scene's, so their differences have the last word.
        gaps = None if picture.gaps is None else picture.gaps[1:] | picture.gaps[:-1]
        changes = (
            np.diff(each.astype(np.float32), axis=0) for each in (picture.volume, picture.as_volume(result))
        )
        before, after = (sample_patches(each, gaps, 0, _N_PATCHES).patches / np.sqrt(2) for each in changes)
        problem = _first_problem(before, after)
    if problem:
        warn(problem)


def _first_problem(before: np.ndarray, after: np.ndarray) -> str | None:
    if before.shape[1] < _MIN_SIDE:
        return None
    for channel in range(before.shape[3]):
        kept = informative(before[..., channel])
        if kept.sum() < _MIN_PATCHES:
            continue
        where = f" in channel {channel}" if before.shape[3] > 1 else ""
        if problem := _diagnose(before[kept, ..., channel], after[kept, ..., channel], where):
            return problem
    return None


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
            "Then check the residual, since texture would be removed too.",
        )
    return None


def _is_periodic(patches: np.ndarray) -> bool:
    """Return whether patches show a regular pattern, which spans few dimensions where noise spans all."""
    rows = patches.reshape(len(patches), -1)
    return bool(np.linalg.matrix_rank((rows - rows.mean()).astype(np.float32)) <= patches.shape[1])
