"""Fit a denoiser to an image that is in memory, and apply it to such an image."""

from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mscapps import __version__, engine
from mscapps.arguments import as_generator
from mscapps.compute.memory import Need, require
from mscapps.compute.threads import Workers, start_workers
from mscapps.image.files.opening import open_image
from mscapps.image.fitted import FittedDenoiser, Record
from mscapps.image.noise.checks import sign_of_scene, warn_if_alpha_is_noisy, warn_of_failure
from mscapps.image.noise.measuring import measure_noise
from mscapps.image.noise.model import MEASURED, Noise
from mscapps.image.options import Options
from mscapps.image.patches.coding import PatchCoder, PatchSpace, cosine_atoms
from mscapps.image.patches.defaults import check_stride, defaults_for, rounds_in_cubes
from mscapps.image.patches.passes import Passes, flatten, restore_repeated
from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.defects import RepairedImage, repair
from mscapps.image.pixels.picture import Picture, fingerprint
from mscapps.messages import Advice, InputError, warn

# A model of the noise is tried on this many planes, rows and columns, with patches this far apart.
_TRIAL_SHAPE = (6, 96, 96)
_TRIAL_STRIDE = 3
_TRIAL_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(("patch_size", "n_components", "sparsity")),
    **{"sample_size": 600, "max_iter": 2, "stride": 1, "n_jobs": 1, "progress": False},
}
# EM holds a few tables of atoms × atoms and of patches × atoms.
_BYTES_PER_PAIR = 24


def prepare_image(image: Any, options: Options, fitted: FittedDenoiser | None = None) -> RepairedImage:
    """Open an image and fill in its bad pixels. If `fitted` is given, check that it suits the image."""
    picture = open_image(image, options.channel_axis, options.alpha)
    picture.check_size()
    noise_free = options.sigma is not None and options.gain is None and not np.any(options.sigma)
    repaired = repair(picture, outliers=not (options.keep_outliers or noise_free))
    if fitted is not None:
        check_suits(fitted, repaired.picture)
    return repaired


def check_suits(fitted: FittedDenoiser, picture: Picture) -> None:
    """Refuse an image that a denoiser cannot be applied to."""
    if fitted.low_rank:
        raise InputError(
            "This denoiser was fitted to a long series of volumes, and has no atoms.",
            Advice("give a 4D NIfTI image", "fit a new `Denoiser`"),
        )
    extent, needed = picture.volume.shape, (*fitted.space.shape[:3], fitted.noise.mixing.shape[1])
    if extent[3] != needed[3] or np.less(extent, needed).any():
        raise InputError(
            f"The image has (planes, rows, columns, channels) = {extent}, and the patches have {needed}.",
            Advice("give an image with the same channels and at least that size", "fit a new `Denoiser`"),
        )
    if fitted.noise.family == "poisson":
        picture.check_counts(fitted.noise.offset)


def fit_image(image: RepairedImage, options: Options, repeat: np.ndarray | None = None) -> FittedDenoiser:
    """Measure an image's noise and learn its atoms. `repeat` is another volume of the same scene, if any."""
    _require_room_for_atoms(options)
    rng = as_generator(options.random_state)
    with start_workers(1, None):
        noise = _checked_noise(image.picture, options, rng, repeat)
    return _learn_atoms(image, noise, options, rng)


def _checked_noise(
    picture: Picture, options: Options, rng: np.random.Generator, repeat: np.ndarray | None
) -> Noise:
    """Measure the noise, and fall back to less of it if some may belong to the scene.

    A correlation that was measured is tried on part of the image, and dropped if it removes more than noise.
    """
    noise = measure_noise(picture, options, rng, repeat)
    if noise.cautious:
        warn(
            "Texture fills the image and hides the noise in its brightness, so only as much was removed as",
            "its colours confirm. Some noise may remain.",
            Advice("to remove more, pass `sigma` and `correlation=None`"),
        )
    measured = options.correlation in ("auto", MEASURED) and options.omega is None and options.nugget is None
    # A camera's noise is stronger at edges, and its colours have checked it already.
    unchecked = measured and not noise.kernel.is_white and noise.repeats != "channels"
    if unchecked and (sign := _try_out(noise, picture, options)):
        warn(
            f"Correlated noise cannot be told from the scene here: {sign}.",
            "So only white noise was removed, and some noise may remain.",
        )
        return replace(measure_noise(picture, replace(options, correlation=None), rng, repeat), cautious=True)
    return noise


def _try_out(noise: Noise, picture: Picture, options: Options) -> str | None:
    """Code the middle of an image, and describe any sign that what was removed belongs to the scene."""
    starts = np.maximum(np.subtract(picture.volume.shape[:3], _TRIAL_SHAPE) // 2, 0)
    middle = tuple(map(slice, starts, starts + _TRIAL_SHAPE))
    part = Picture(picture.volume[middle], 3, alpha=False)
    # The verdict is on the noise, so it must not depend on how large a dictionary was asked for.
    brief = replace(options, **_TRIAL_OPTIONS)
    coder = _coder(_learn_atoms(RepairedImage(part, part), noise, brief, np.random.default_rng(0)))
    volume = noise.standardise(part)
    removed = volume - Passes(volume, Workers(), progress=False).code(coder, _TRIAL_STRIDE)
    return sign_of_scene(volume, removed, None if picture.gaps is None else picture.gaps[middle])


def without_atoms(image: RepairedImage, noise: Noise, options: Options) -> FittedDenoiser:
    """Make a denoiser that holds a noise model and the record of its fit, but no atoms."""
    params = {name: v if isinstance(v, str | Real | None) else str(v) for name, v in vars(options).items()}
    record = Record(__version__, dict(sorted(params.items())), fingerprint(image.original.pixels))
    # Noise with a named kernel can reach so far that a group's mean is hardly less noisy than its members.
    refit_means = options.family == "gaussian" and noise.kernel.name not in engine.KERNEL_POWERS
    space = PatchSpace((1, 1, 1, len(noise.mixing)), options.family, noise.kernel)
    return FittedDenoiser(noise, space, np.empty((0, 0)), {}, np.empty(0), refit_means, record)


def _require_room_for_atoms(options: Options) -> None:
    n_atoms = options.n_components or 0
    size = _BYTES_PER_PAIR * n_atoms * (n_atoms + options.sample_size)
    require("Denoising", [Need(size, f"{n_atoms:,} atoms", Advice("lower `n_components`"))])


def _learn_atoms(
    image: RepairedImage, noise: Noise, options: Options, rng: np.random.Generator
) -> FittedDenoiser:
    """Learn atoms from a random sample of an image's patches, under this model of its noise."""
    fitted = without_atoms(image, noise, options)
    if not len(noise.mixing):
        return fitted
    volume = noise.standardise(image.picture)
    defaults, _ = defaults_for(volume, noise)
    shape = defaults.patch_shape(volume.shape, options.patch_size, image.picture.plane_step)
    space = PatchSpace(shape, options.family, noise.assumed or noise.kernel)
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
    model = engine.in_standard_form(fit)
    return replace(
        fitted,
        space=space,
        atoms=model.atoms,
        arrays=engine.to_arrays(model),
        objective=np.asarray(fit.objective, dtype=float),
        record=replace(fitted.record, n_patches=len(patches), sparsity=sparsity),
        in_cubes=shape[0] > 1 and noise.family == "gaussian" and noise.kernel.is_white,
    )


def denoise_image(fitted: FittedDenoiser, image: RepairedImage, options: Options) -> np.ndarray:
    """Return the denoised image in its own layout and units, and warn if the result looks wrong."""
    picture = image.picture
    result = _remove_noise(fitted, picture, options) if len(fitted.atoms) else picture.float_copy()
    warn_if_alpha_is_noisy(picture)
    # A cautious fit has said that noise may remain, and repeated volumes show noise better than this check.
    if not fitted.noise.cautious and fitted.noise.repeats != "volumes":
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
            rounds = (
                rounds_in_cubes(fitted.noise) if fitted.in_cubes else [defaults_for(volume, fitted.noise)[1]]
            )
            for refinement in rounds:
                space = refinement.patch_space(volume.shape, fitted.space)
                clean = passes.refine(space, clean, refinement, fitted.refit_means)
                if refinement.coarse:
                    passes.refine_coarsely(space, clean, refinement)
    if options.refine and fitted.in_cubes:
        flatten(clean)
    removed = np.subtract(volume, clean, out=clean)
    if options.refine and fitted.noise.repeats == "planes":
        restore_repeated(removed)
    return fitted.noise.subtract(picture, removed)


def _coder(fitted: FittedDenoiser) -> PatchCoder:
    # A patch space caches its matrices, so the coder gets a copy and the fitted one stays as it was.
    return PatchCoder(copy(fitted.space), fitted.atoms, fitted.arrays)
