"""Fit a denoiser to an image that is in memory, and apply it to such an image."""

from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mscapps import __version__, engine
from mscapps.arguments import as_generator
from mscapps.compute.threads import start_workers
from mscapps.image.files.opening import open_image
from mscapps.image.fitted import FittedDenoiser, Record
from mscapps.image.noise.checks import warn_if_alpha_is_noisy, warn_of_failure
from mscapps.image.noise.measuring import measure_noise
from mscapps.image.options import Options
from mscapps.image.patches.coding import PatchCoder, PatchSpace, cosine_atoms
from mscapps.image.patches.defaults import check_stride, defaults_for
from mscapps.image.patches.passes import Passes
from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.defects import RepairedImage, repair
from mscapps.image.pixels.picture import Picture, fingerprint
from mscapps.messages import Advice, InputError


def prepare_image(image: Any, options: Options, fitted: FittedDenoiser | None = None) -> RepairedImage:
    """Open an image and fill in its bad pixels. If `fitted` is given, check that it suits the image."""
    picture = open_image(image, options.channel_axis, options.alpha)
    picture.check_size()
    noise_free = options.sigma is not None and options.gain is None and not np.any(options.sigma)
    repaired = repair(picture, outliers=not (options.keep_outliers or noise_free))
    if fitted is None:
        return repaired
    extent, needed = picture.volume.shape, (*fitted.space.shape[:3], fitted.noise.mixing.shape[1])
    if extent[3] != needed[3] or np.less(extent, needed).any():
        raise InputError(
            f"The image has (planes, rows, columns, channels) = {extent}, and the patches have {needed}.",
            Advice("give an image with the same channels and at least that size", "fit a new `Denoiser`"),
        )
    if fitted.noise.family == "poisson":
        repaired.picture.check_counts(fitted.noise.offset)
    return repaired


def fit_image(image: RepairedImage, options: Options) -> FittedDenoiser:
    """Measure an image's noise, and learn atoms from a random sample of its patches."""
    rng = as_generator(options.random_state)
    with start_workers(1, None):
        noise = measure_noise(image.picture, options, rng)
    params = {name: v if isinstance(v, str | Real | None) else str(v) for name, v in vars(options).items()}
    record = Record(__version__, dict(sorted(params.items())), fingerprint(image.original.pixels))
    # Noise with a named kernel can reach so far that a group's mean is hardly less noisy than its members.
    refit_means = options.family == "gaussian" and noise.kernel.name not in engine.KERNEL_POWERS
    if not len(noise.mixing):
        space = PatchSpace((1, 1, 1, 0), options.family, noise.kernel)
        return FittedDenoiser(noise, space, np.empty((0, 0)), {}, np.empty(0), refit_means, record)

    volume = noise.standardise(image.picture)
    defaults, _ = defaults_for(volume, noise)
    space = PatchSpace(defaults.patch_shape(volume.shape, options.patch_size), options.family, noise.kernel)
    n_atoms, sparsity = defaults.size(space, options.n_components, options.sparsity)
    check_stride(options.stride, min(space.shape[1:3]))
    grid = PatchGrid.covering(volume.shape, space.shape)
    patches = grid.patches(volume, grid.choose(options.sample_size, rng))
    fit = space.learn(
        space.signals(patches),
        space.for_engine(cosine_atoms(space, patches, n_atoms)),
        sparsity=sparsity,
        max_iter=options.max_iter or defaults.iterations(len(patches), n_atoms),
        n_jobs=options.n_jobs,
        progress=options.progress,
        random_state=rng,
    )
    model, objective = engine.in_standard_form(fit), np.asarray(fit.objective, dtype=float)
    record = replace(record, n_patches=len(patches), sparsity=sparsity)
    return FittedDenoiser(noise, space, model.atoms, engine.to_arrays(model), objective, refit_means, record)


def denoise_image(fitted: FittedDenoiser, image: RepairedImage, options: Options) -> np.ndarray:
    """Return the denoised image in its own layout and units, and warn if the result looks wrong."""
    picture = image.picture
    result = _remove_noise(fitted, picture, options) if len(fitted.atoms) else picture.float_copy()
    warn_if_alpha_is_noisy(picture)
    with start_workers(1, None):
        warn_of_failure(picture, result)
    np.clip(picture.as_volume(result), *image.original.dtype_range, out=picture.as_volume(result))
    image.restore(result)
    return result


def map_usage(fitted: FittedDenoiser, picture: Picture, atoms: np.ndarray, options: Options) -> np.ndarray:
    """Return what each of the numbered `atoms` adds to each pixel, as (atoms, planes, rows, columns)."""
    with start_workers(options.n_jobs, None) as workers:
        passes = Passes(fitted.noise.standardise(picture), workers, options.progress)
        return np.moveaxis(passes.usage(_coder(fitted), options.stride, atoms), 3, 0)


def _remove_noise(fitted: FittedDenoiser, picture: Picture, options: Options) -> np.ndarray:
    """Estimate every patch by sparse coding and then, if asked, refine that estimate by non-local Bayes."""
    volume = fitted.noise.standardise(picture)
    with start_workers(options.n_jobs, None) as workers:
        passes = Passes(volume, workers, options.progress)
        clean = passes.code(_coder(fitted), options.stride)
        if options.refine:
            _, refinement = defaults_for(volume, fitted.noise)
            space = refinement.patch_space(volume.shape, fitted.space)
            clean = passes.refine(space, clean, refinement.noise_factor, fitted.refit_means)
            if refinement.coarse:
                passes.refine_coarsely(space, clean)
    return fitted.noise.subtract(picture, np.subtract(volume, clean, out=clean))


def _coder(fitted: FittedDenoiser) -> PatchCoder:
    # A patch space caches its matrices, so the coder gets a copy and the fitted one stays as it was.
    return PatchCoder(copy(fitted.space), fitted.atoms, fitted.arrays)
