"""Denoise a NIfTI image: a few volumes one by one with atoms, and a long series as a whole."""

from dataclasses import replace
from typing import Any

import numpy as np

from mscapps.compute.threads import start_workers
from mscapps.image.files.nifti import Scan
from mscapps.image.fitted import FittedDenoiser
from mscapps.image.fitting import check_suits, denoise_image, fit_image, without_atoms
from mscapps.image.noise.magnitude import noise_in_air, without_floor
from mscapps.image.noise.model import Noise
from mscapps.image.options import Options
from mscapps.image.patches.low_rank import Blocks
from mscapps.image.pixels.defects import RepairedImage, repair
from mscapps.messages import Advice, InputError, Message, note, warn, with_progress

# From this length on, the volumes say more about each other than the patches of one volume do.
MIN_SERIES_LENGTH = 16
# If more than this share of a block's components rise above the noise, the noise is not independent.
_MAX_RANK_SHARE = 0.4


def fit_scan(scan: Scan, options: Options) -> FittedDenoiser:
    """Measure a scan's noise and its floor and, unless it is a long series, learn atoms from one volume."""
    _check_options(options)
    middle = scan.n_volumes // 2
    image = _prepare_volume(scan, middle)
    if scan.n_volumes >= MIN_SERIES_LENGTH and _may_be_white(options):
        fitted = _fit_series(scan, image, options)
    else:
        repeat = _prepare_volume(scan, middle - 1).picture.volume if middle else None
        fitted = fit_image(image, options, repeat)
    return replace(fitted, floor_sigma=_floor_sigma(scan, fitted.noise, options))


def denoise_scan(fitted: FittedDenoiser, scan: Scan, options: Options) -> np.ndarray:
    """Return a scan's values with those inside its mask denoised. Values that are not finite stay so."""
    _check_options(options)
    result = scan.values.copy()
    target, inside = result[scan.box], scan.inside[scan.box]
    series = _denoise_series(scan, options) if fitted.low_rank else None
    shown = options.progress and series is None and scan.n_volumes > 1
    for number in with_progress(range(scan.n_volumes), "Denoising", "volumes", shown):
        if series is None:
            image = _prepare_volume(scan, number)
            check_suits(fitted, image.picture)
            clean = denoise_image(fitted, image, options)
        else:
            clean = series[..., number]
        if fitted.floor_sigma:
            clean = without_floor(clean, fitted.floor_sigma)
        np.copyto(target[..., number], clean, where=inside & np.isfinite(target[..., number]))
    return result


def _prepare_volume(scan: Scan, number: int) -> RepairedImage:
    """Fill in one volume's NaN and what is outside its mask, so that their edges are not taken for detail.

    A scan has no hot pixels, and an isolated bright voxel may be a vessel, so outliers are kept.
    """
    picture = replace(scan.picture(number), missing=None)
    unused = ~scan.inside[scan.box] | ~np.isfinite(picture.pixels)
    if unused.all():
        raise InputError(f"Volume {number} holds only NaN or infinite values. Remove it from the series.")
    return RepairedImage(
        repair(replace(picture, missing=unused if unused.any() else None), outliers=False).picture, picture
    )


def check_not_for_scans(mask: Any, options: Options) -> None:
    """Refuse, for an image of another kind, the arguments that only a NIfTI image takes."""
    if mask is not None or options.magnitude:
        template = "`{name}` applies only to NIfTI images. Leave it out, or convert the image to NIfTI."
        raise InputError(Message(template, name="magnitude" if mask is None else "mask"))


def _check_options(options: Options) -> None:
    if options.channel_axis not in ("auto", None) or options.alpha:
        raise InputError(Message("A NIfTI image has no channels. Leave out `channel_axis` and `alpha`."))


def _may_be_white(options: Options) -> bool:
    """Return whether the options allow white Gaussian noise, which is all that a series' blocks can model."""
    described = (options.gain, options.omega, options.nugget)
    plain = options.family == "gaussian" and all(value is None for value in described)
    return plain and options.correlation in ("auto", None)


def _blocks(scan: Scan) -> Blocks:
    series = scan.values[scan.box]
    return Blocks(series, scan.inside[scan.box] & np.isfinite(series).all(axis=3), scan.spacing)


def _given_sigma(options: Options) -> float | None:
    sigma = options.per_channel("sigma", 1)
    return None if sigma is None else float(sigma[0])


def _fit_series(scan: Scan, image: RepairedImage, options: Options) -> FittedDenoiser:
    """Measure the typical noise of a long series. It needs no atoms."""
    if options.n_components or options.patch_size is not None:
        warn(
            Message("A long series is denoised without atoms, so `n_components` and `patch_size` are unused.")
        )
    with start_workers(1, None):
        sigma, rank_share = _blocks(scan).survey()
    given = _given_sigma(options)
    cautious = given is None and rank_share > _MAX_RANK_SHARE
    if cautious:
        warn(
            "Most of the series' variation cannot be told from signal, so little is removed. Smoothing or",
            "resampling causes this, by making voxels share their noise. Denoise before those steps.",
        )
    noise = Noise(
        "gaussian", np.array([[sigma if given is None else given]]), cautious=cautious, repeats="volumes"
    )
    return replace(without_atoms(image, noise, options), low_rank=True)


def _denoise_series(scan: Scan, options: Options) -> np.ndarray:
    if scan.n_volumes < MIN_SERIES_LENGTH:
        raise InputError(
            f"This denoiser was fitted to a long series, and needs at least {MIN_SERIES_LENGTH} volumes.",
            Advice("fit a new `Denoiser`"),
        )
    with start_workers(options.n_jobs, None) as workers:
        return _blocks(scan).denoise(_given_sigma(options), workers, options.progress)


def _floor_sigma(scan: Scan, noise: Noise, options: Options) -> float:
    """Return the σ of the noise floor to remove, or 0 if the scan is not taken for a magnitude image."""
    if options.magnitude is False or options.family == "poisson" or not noise.sigma.any():
        return 0.0
    # The air is usually outside the mask, so the whole volume is searched.
    in_air = noise_in_air(scan.values[..., scan.n_volumes // 2])
    if options.magnitude and (lowest := np.nanmin(scan.values)) < 0:
        template = "`magnitude=True` needs values of 0 or more, but they go down to {lowest:g}. Leave it out."
        raise InputError(Message(template, lowest=lowest))
    if not (in_air or options.magnitude):
        return 0.0
    given = None if options.gain is not None else _given_sigma(options)
    sigma = given or in_air or float(noise.sigma[0])
    if options.magnitude is None:
        note(
            f"The background is that of a magnitude image with σ = {sigma:.3g}, so the floor is removed.",
            Message("To keep it, pass `magnitude=False`."),
        )
    return sigma
