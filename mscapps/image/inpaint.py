"""Fill in an image's missing pixels with atoms learned from the rest of it."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from mscapps.engine import as_generator, start_workers
from mscapps.image import defaults as plan
from mscapps.image.adapter import PatchGrid
from mscapps.image.coding import PatchSpace
from mscapps.image.denoise import Denoiser
from mscapps.image.files import open_image
from mscapps.image.filling import PATCHES_AT_ONCE, PatchFiller
from mscapps.image.noise import Kernel
from mscapps.image.passes import Estimates, Passes
from mscapps.image.pixels import ChannelAxis, Picture

_RECIPE = plan.Recipe(
    side=10, most_values=192, most_atoms=64, sparsity=12, n_iter=6, group_side=0, noise_factor=0
)
_SAMPLE_SIZE, _PATCHES_PER_ATOM = 1500, 4
# A patch is used once it has this share of the known pixels that the best patch with a gap has.
_ENOUGH = 0.3
# How far, along each axis of a volume, a known pixel's residual carries, and the weight of having none.
_CARRY, _NO_RESIDUAL = (0, 0.6, 0.6, 0), 0.05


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
        As in `denoise`. Pixels of an array that are not finite, or masked in a masked array, are missing too.
    missing : boolean array, optional
        True at the pixels to fill in, whose values are never read. It has the image's shape, with or without
        the axis of channels.
    family : {"gaussian", "poisson"}
        Choose "poisson" if the values are photon counts. Gaps then get their expected count.
    channel_axis, alpha, patch_size, stride, n_jobs, progress, random_state
        As in `Denoiser`. A grey image's patches are 10 pixels a side by default.

    Returns
    -------
    ndarray
        The image as floats, as from `denoise`. Observed pixels are unchanged, and Gaussian ones that are
        filled in stay within the range of their channel.

    Examples
    --------
    >>> import numpy as np, mscapps as msc
    >>> truth = np.sin(np.arange(24) / 2) * np.ones((24, 1))
    >>> lost = np.random.default_rng(0).random(truth.shape) < 0.3
    >>> bool(np.std(msc.tl.inpaint(np.where(lost, np.nan, truth)) - truth) < 0.05)
    True
    """
    given = {
        "family": family, "channel_axis": channel_axis, "alpha": alpha, "patch_size": patch_size,
        "stride": stride, "n_jobs": n_jobs, "progress": progress, "random_state": random_state,
    }  # fmt: skip
    given = plan.check_parameters(Denoiser().get_params() | given)
    stride, n_jobs, progress = given["stride"], given["n_jobs"], given["progress"]
    picture, gaps = _with_gaps(image, missing, channel_axis, alpha)
    plan.check_size(picture)
    if family == "poisson":
        plan.check_counts(picture, 0)
    result = picture.float_copy()
    if not gaps.any():
        return result
    observed = np.ma.masked_array(picture.volume, gaps).reshape(-1, gaps.shape[3]).astype(np.float64)
    low, high = observed.min(axis=0).data, observed.max(axis=0).data
    origin, unit = (observed.mean(axis=0).data, (high - low).max() or 1) if family == "gaussian" else (0, 1)
    volume = np.where(gaps, 0, (picture.volume - origin) / unit).astype(np.float32)
    space = PatchSpace(plan.patch_shape(patch_size, volume.shape, _RECIPE), family, Kernel())
    # Patches must overlap, or none would reach from the rim into a hole.
    longest = max(min(space.shape[1:3]) // 2, 1)
    plan.check_stride(stride, longest)

    filler = _learn(space, volume, gaps, as_generator(random_state), n_jobs=n_jobs, progress=progress)
    with start_workers(n_jobs, PATCHES_AT_ONCE) as workers:
        left = gaps.copy()
        while left.any():
            _fill_rim(filler, Passes(volume, workers, progress), left, min(stride, longest))
    filled = np.clip(volume * unit + origin, low, high) if family == "gaussian" else volume
    picture.as_volume(result)[gaps] = filled[gaps]
    return result


def _with_gaps(
    image: Any, missing: Any, channel_axis: ChannelAxis, alpha: bool | None
) -> tuple[Picture, np.ndarray]:
    """The picture with zeros at its gaps, and the gaps in the layout of its volume."""
    picture = open_image(image, channel_axis, alpha)
    pixels, axis = picture.pixels, picture.channel_axis
    own = False if picture.missing is None else picture.missing
    if missing is None and not np.any(own):
        raise ValueError("No pixel is NaN or masked. Say which pixels to fill in, with missing=.")
    mask = np.zeros(pixels.shape, bool) if missing is None else np.asarray(missing)
    if mask.dtype != bool:
        raise ValueError(
            f"missing must be boolean, with True at the pixels to fill in, not of type {mask.dtype}. Convert "
            "it, for example with mask > 0."
        )
    if axis is not None and mask.shape == pixels.shape[:axis] + pixels.shape[axis + 1 :]:
        mask = np.broadcast_to(np.expand_dims(mask, axis), pixels.shape)
    if mask.shape != pixels.shape:
        raise ValueError(
            f"missing has shape {mask.shape}, and the image {pixels.shape}. Give a value per pixel."
        )
    gaps = picture.as_volume(mask | own)
    if gaps.all(axis=(0, 1, 2)).any():
        raise ValueError("A whole channel is missing. missing marks the pixels to fill in: is it inverted?")
    blanked = pixels.copy()
    picture.as_volume(blanked)[gaps] = 0
    return Picture(blanked, axis, picture.alpha), gaps


def _learn(
    space: PatchSpace, volume: np.ndarray, gaps: np.ndarray, rng: np.random.Generator, **running: Any
) -> PatchFiller:
    grid, seed = PatchGrid.covering(volume.shape, space.shape), rng.integers(2**62)
    patches, holes = (grid.sample(v, _SAMPLE_SIZE, np.random.default_rng(seed)) for v in (volume, gaps))
    n_atoms, sparsity = plan.dictionary_size({"n_components": None, "sparsity": None}, space, _RECIPE)
    n_iter = _RECIPE.n_iter if np.sum(~holes.all(axis=1)) >= _PATCHES_PER_ATOM * n_atoms else 1
    return PatchFiller.learn(
        space, patches, holes, n_atoms, sparsity=sparsity, max_iter=n_iter, random_state=rng, **running
    )


def _fill_rim(filler: PatchFiller, passes: Passes, gaps: np.ndarray, stride: int) -> None:
    """Fill in, and take out of `gaps`, the values that some patch knows enough to predict."""
    volume, shape = passes.volume, filler.space.shape
    grid = PatchGrid.covering(volume.shape, shape, stride)
    tiles = [tile for tile in grid.tiles(4 * PATCHES_AT_ONCE) if gaps[tile.window].any()]

    def known_share(holes: np.ndarray) -> np.ndarray:
        """Of the worst channel; 0 for a patch that has nothing to fill in."""
        return (1 - holes.reshape(len(holes), -1, shape[3]).mean(axis=1).max(axis=1)) * holes.any(axis=1)

    least = _ENOUGH * max(known_share(tile.patches(gaps)).max() for tile in tiles)
    if not least:
        raise ValueError("Some missing pixels share no patch with a known one. Lower stride, or crop them.")

    def estimate(tile: PatchGrid) -> Estimates:
        patches, holes = tile.patches(volume), tile.patches(gaps)
        share = known_share(holes)
        used = share >= least
        if used.any():
            patches[used] = filler.estimate(patches[used], holes[used])
        return tile, patches, (used * share**2).astype(np.float32)

    # A pixel that no such patch covers comes out as NaN, and waits for the next round.
    with np.errstate(invalid="ignore"):
        estimated = passes.average("Filling", tiles, estimate, shape[3])
    covered = ~np.isnan(estimated)
    if filler.space.family == "gaussian":
        # Detail too fine for the atoms is still alike in adjacent pixels.
        known = (covered & ~gaps).astype(np.float32)
        nearby = gaussian_filter(np.where(known, volume - estimated, 0), _CARRY)
        estimated += nearby / (gaussian_filter(known, _CARRY) + _NO_RESIDUAL)
    reached = gaps & covered
    volume[reached], gaps[reached] = estimated[reached], False
