"""Fill in an image's missing pixels with atoms learned from the rest of it."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from mscapps.arguments import as_generator, check_arguments
from mscapps.compute.threads import start_workers
from mscapps.image.files.opening import open_image
from mscapps.image.noise.model import Kernel
from mscapps.image.options import ALLOWED
from mscapps.image.patches.coding import PatchSpace, cosine_atoms
from mscapps.image.patches.defaults import Dictionary, check_stride
from mscapps.image.patches.filling import PATCHES_AT_ONCE, PatchFiller
from mscapps.image.patches.passes import Estimates, Passes
from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.picture import ChannelAxis, Picture
from mscapps.messages import InputError

_DEFAULTS = Dictionary(side=10, max_values=192, max_atoms=64, sparsity=12, n_iter=6)
_SAMPLE_SIZE = 1500
# A patch is used once it has this share of the known pixels that the best patch with a gap has.
_MIN_KNOWN_RATIO = 0.3
# Residuals of known pixels are spread this far along each axis, and shrunk towards zero with this weight.
_RESIDUAL_BLUR = (0, 0.6, 0.6, 0)
_ZERO_RESIDUAL_WEIGHT = 0.05


def inpaint(
    image: Any,
    missing: Any = None,
    *,
    family: str = "gaussian",
    channel_axis: ChannelAxis = "auto",
    alpha: bool | None = None,
    patch_size: Any = None,
    stride: int = 2,
    n_jobs: int | None = None,
    progress: bool = True,
    random_state: Any = 0,
) -> np.ndarray:
    """Fill in missing pixels, such as dead ones, scratches or an undersampled scan.

    Holes wider than a patch are filled from the rim inward, and come out blurred.

    Parameters
    ----------
    image : array or path
        As in :func:`~mscapps.tl.denoise`. Values that are not finite, or are masked, are missing too.
    missing : array of bool, optional
        True at the pixels to fill in, whose values are never read. It has the image's shape, with or without
        the axis of channels.
    family : {"gaussian", "poisson"}
        Choose "poisson" if the values are photon counts. Gaps then get their expected count.
    channel_axis, alpha, patch_size, stride, n_jobs, progress, random_state
        As in :class:`~mscapps.tl.Denoiser`. A grey image's patches are 10 pixels a side by default.

    Returns
    -------
    ndarray
        The image as floats, in its own shape and units. Observed pixels are unchanged. With the Gaussian
        family, the values that are filled in stay within the range of their channel.

    Examples
    --------
    >>> import numpy as np, mscapps as msc
    >>> truth = np.sin(np.arange(24) / 2) * np.ones((24, 1))
    >>> lost = np.random.default_rng(0).random(truth.shape) < 0.3
    >>> bool(np.std(msc.tl.inpaint(np.where(lost, np.nan, truth)) - truth) < 0.05)
    True
    """
    given = {"family": family, "channel_axis": channel_axis, "alpha": alpha, "patch_size": patch_size}
    given |= {"stride": stride, "n_jobs": n_jobs, "progress": progress, "random_state": random_state}
    given = check_arguments(given, **ALLOWED)
    stride, n_jobs, progress = given["stride"], given["n_jobs"], bool(given["progress"])
    picture, gaps = _with_gaps(image, missing, channel_axis, alpha)
    picture.check_size()
    if family == "poisson":
        picture.check_counts(0)
    result = picture.float_copy()
    if not gaps.any():
        return result
    low, high = picture.limits
    origin, unit = 0, 1
    if family == "gaussian":
        origin = picture.volume.mean(axis=(0, 1, 2), dtype=float, where=~gaps)
        unit = (high - low).max() or 1
    volume = np.where(gaps, 0, (picture.volume - origin) / unit).astype(np.float32)
    space = PatchSpace(_DEFAULTS.patch_shape(volume.shape, patch_size), family, Kernel())
    # Patches must overlap, or none would reach from the rim into a hole.
    longest = max(min(space.shape[1:3]) // 2, 1)
    check_stride(stride, longest)

    filler = _learn(space, volume, gaps, as_generator(random_state), n_jobs=n_jobs, progress=progress)
    with start_workers(n_jobs, PATCHES_AT_ONCE) as workers:
        remaining = gaps.copy()
        while remaining.any():
            _fill_rim(filler, Passes(volume, workers, progress), remaining, min(stride, longest))
    filled = np.clip(volume * unit + origin, low, high) if family == "gaussian" else volume
    picture.as_volume(result)[gaps] = filled[gaps]
    return result


def _with_gaps(
    image: Any, missing: Any, channel_axis: ChannelAxis, alpha: bool | None
) -> tuple[Picture, np.ndarray]:
    """Open the image, and return it with zeros at its gaps, and the gaps in the layout of its volume."""
    picture = open_image(image, channel_axis, alpha)
    pixels, axis = picture.pixels, picture.channel_axis
    if missing is None and picture.missing is None:
        raise InputError("No pixel is NaN or masked. Say which pixels to fill in, with `missing`.")
    mask = np.zeros(pixels.shape, bool) if missing is None else np.asarray(missing)
    if mask.dtype != bool:
        raise InputError(
            f"`missing` must be boolean, with True at the pixels to fill in, not of type {mask.dtype}. "
            "Convert it, for example with mask > 0."
        )
    if axis is not None and mask.shape == pixels.shape[:axis] + pixels.shape[axis + 1 :]:
        mask = np.broadcast_to(np.expand_dims(mask, axis), pixels.shape)
    if mask.shape != pixels.shape:
        raise InputError(f"`missing` has shape {mask.shape}, not {pixels.shape}. Give one value per pixel.")
    if picture.missing is not None:
        mask = mask | picture.missing
    gaps = picture.as_volume(mask)
    if gaps.all(axis=(0, 1, 2)).any():
        raise InputError("A whole channel is missing. `missing` marks the pixels to fill in: is it inverted?")
    blanked = pixels.copy()
    picture.as_volume(blanked)[gaps] = 0
    return Picture(blanked, axis, picture.alpha, mask), gaps


def _learn(
    space: PatchSpace, volume: np.ndarray, gaps: np.ndarray, rng: np.random.Generator, **settings: Any
) -> PatchFiller:
    """Learn atoms from a sample of patches, ignoring their gaps. `settings` go to the engine."""
    grid = PatchGrid.covering(volume.shape, space.shape)
    chosen = grid.choose(_SAMPLE_SIZE, np.random.default_rng(rng.integers(2**62)))
    patches, holes = grid.patches(volume, chosen), grid.patches(gaps, chosen)
    n_atoms, sparsity = _DEFAULTS.size(space)
    n_iter = _DEFAULTS.iterations(int(np.count_nonzero(~holes.all(axis=1))), n_atoms)
    # The cosines take only their mixes of channels from the patches, so gaps are given the patch's mean.
    design = space.positions.design
    means = (patches @ design.T) / np.maximum(~holes @ design.T, 1) @ design
    atoms = cosine_atoms(space, np.where(holes, means, patches), n_atoms)
    settings |= {"sparsity": sparsity, "max_iter": n_iter, "block_size": PATCHES_AT_ONCE, "random_state": rng}
    return PatchFiller(space, space.learn(patches, atoms, holes, noise_variance=None, **settings).model)


def _fill_rim(filler: PatchFiller, passes: Passes, gaps: np.ndarray, stride: int) -> None:
    """Fill in the gaps that lie in patches with enough known pixels, and remove them from `gaps`."""
    volume, shape = passes.volume, filler.space.shape
    grid = PatchGrid.covering(volume.shape, shape, stride)
    tiles = [tile for tile in grid.tiles(4 * PATCHES_AT_ONCE) if gaps[tile.window].any()]

    def known_share(holes: np.ndarray) -> np.ndarray:
        """Return each patch's share of known values in its worst channel, or 0 if it has no gap."""
        lost = holes.reshape(len(holes), -1, shape[3]).mean(axis=1).max(axis=1)
        return np.where(lost > 0, 1 - lost, 0)

    min_share = _MIN_KNOWN_RATIO * max(known_share(tile.patches(gaps)).max() for tile in tiles)
    if not min_share:
        raise InputError("Some missing pixels share no patch with a known one. Lower `stride`, or crop them.")

    def estimate(tile: PatchGrid) -> Estimates:
        patches, holes = tile.patches(volume), tile.patches(gaps)
        share = known_share(holes)
        used = share >= min_share
        if used.any():
            patches[used] = filler.estimate(patches[used], holes[used])
        return tile, patches, np.where(used, share**2, 0).astype(np.float32)

    # A pixel that no such patch covers comes out as NaN, and waits for the next round.
    with np.errstate(invalid="ignore"):
        estimated = passes.average("Filling", tiles, estimate, shape[3])
    covered = ~np.isnan(estimated)
    if filler.space.family == "gaussian":
        # Detail too fine for the atoms is still alike in adjacent pixels.
        known = (covered & ~gaps).astype(np.float32)
        nearby = gaussian_filter(np.where(known, volume - estimated, 0), _RESIDUAL_BLUR)
        estimated += nearby / (gaussian_filter(known, _RESIDUAL_BLUR) + _ZERO_RESIDUAL_WEIGHT)
    reached = gaps & covered
    volume[reached] = estimated[reached]
    gaps[reached] = False
