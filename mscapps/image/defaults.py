"""Check a denoiser's parameters, and choose from the image and its noise those that were left out."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from mscapps.engine import COUNT, FLAG, POSITIVE, check_arguments, counts_per_axis
from mscapps.image.coding import PatchSpace
from mscapps.image.noise import MEASURED, Noise, check_noise
from mscapps.image.pixels import Picture
from mscapps.text.files import warn

_SMALLEST_SIDE = 4
_STACK_DEPTH = 4
_LARGEST_PATCH = 4096
# With more photons than this in a mean pixel, finer detail can be recovered.
_BRIGHT = 10
_USUAL_STRIDE = 2
_ALLOWED: dict[str, list[Any]] = {
    "family": ["gaussian", "poisson"],
    "correlation": ["auto", None, "exponential", "gaussian", MEASURED],
    "omega": [None, POSITIVE],
    "channel_axis": ["auto", None, ("an axis", lambda v: isinstance(v, Integral))],
    "patch_size": [None, COUNT, counts_per_axis(2, 3)],
    **{name: FLAG for name in ("refine", "alpha", "keep_outliers", "progress")},
    **{name: [COUNT] for name in ("stride", "sample_size")},
    **{name: [None, COUNT] for name in ("n_components", "sparsity", "max_iter")},
}


@dataclass(frozen=True)
class Recipe:
    """The defaults for one kind of noise. Channels and planes narrow a patch to keep it to `most_values`."""

    side: int
    most_values: int
    most_atoms: int
    sparsity: int
    n_iter: int
    group_side: int
    # How much noise the refinement assumes, relative to the truth. Its first estimate is already shrunk.
    noise_factor: float
    most_group_values: int | None = None
    # Whether the refinement is repeated at half the resolution.
    coarse: bool = False

    def shape(self, extent: tuple[int, ...]) -> tuple[int, ...]:
        return _fitting(extent, _STACK_DEPTH, self.side, self.most_values)

    def group_shape(self, extent: tuple[int, ...], depth: int) -> tuple[int, ...]:
        return _fitting(extent, min(depth, 3), self.group_side, self.most_group_values or self.most_values)


def _fitting(extent: tuple[int, ...], depth: int, side: int, most_values: int) -> tuple[int, ...]:
    depth = min(depth, extent[0])
    side = min(side, max(round((most_values / (depth * extent[3])) ** 0.5), 3))
    return depth, min(side, extent[1] // 2), min(side, extent[2] // 2), extent[3]


def is_instrumental(noise: Noise) -> bool:
    """Noise like this comes from a camera or microscope, whose optics leave little of the finest detail."""
    return noise.kernel.name == MEASURED or any(noise.curves)


def recipe_for(volume: np.ndarray, noise: Noise) -> Recipe:
    family, kernel = noise.family, noise.kernel
    if family == "poisson" and volume.mean() > _BRIGHT:
        return Recipe(
            side=7, most_values=100, most_atoms=56, sparsity=8, n_iter=8, group_side=7, noise_factor=0.4
        )
    if family == "poisson":
        return Recipe(
            side=10, most_values=144, most_atoms=56, sparsity=4, n_iter=8, group_side=8, noise_factor=0.4
        )
    if is_instrumental(noise):
        return Recipe(
            side=10, most_values=192, most_atoms=128, sparsity=10, n_iter=6, group_side=7, noise_factor=0.6,
            most_group_values=75, coarse=True,
        )  # fmt: skip
    if kernel.name is None:
        return Recipe(
            side=8, most_values=108, most_atoms=128, sparsity=10, n_iter=12, group_side=7, noise_factor=0.6
        )
    # Smooth noise is told from content only over a wide patch, and more of it survives the first pass.
    return Recipe(
        side=12, most_values=192, most_atoms=256, sparsity=12, n_iter=10, group_side=5, noise_factor=1.0
    )


def check_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters of a `Denoiser` as plain values."""
    given = check_arguments(given, **_ALLOWED)
    check_noise(given["sigma"], given["omega"], given["nugget"])
    described = [name for name in ("sigma", "omega", "nugget") if given[name] is not None]
    if given["family"] == "poisson" and (described or given["correlation"] not in ("auto", None)):
        raise ValueError(
            "Poisson counts set their own noise. Leave out sigma, correlation, omega and nugget."
        )
    if given["correlation"] in (None, MEASURED) and set(described) - {"sigma"}:
        raise ValueError("omega and nugget describe a kernel. Name it as correlation, or omit them.")
    for name, lowest, wanted in (("gain", 0, "a positive number"), ("offset", -np.inf, "a number")):
        values = np.asarray(1 if given[name] is None else given[name])
        if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > lowest)).all():
            raise ValueError(f"{name} must be {wanted}, in the image's units, not {given[name]!r}.")
    if given["family"] == "gaussian" and given["offset"] is not None and given["gain"] is None:
        raise ValueError("offset says nothing of the noise without gain. Give both, or neither.")
    return given | {"progress": bool(given["progress"])}


def _warn_if_lowered(name: str, asked: Any, used: Any, reason: str) -> None:
    if asked is not None and np.any(np.less(used, asked)):
        warn(f"{name}={asked} is more than {reason}, so {used} is used. Lower it, or leave it out.")


def check_stride(stride: int, longest: int) -> None:
    """Patches are never further apart than `longest`, or they would leave pixels out."""
    if stride > _USUAL_STRIDE:
        _warn_if_lowered("stride", stride, longest, "patches of this size allow")


def check_size(picture: Picture) -> None:
    extent = picture.volume.shape
    if min(extent[1:3]) < _SMALLEST_SIDE:
        raise ValueError(
            f"The image's planes are {extent[1]} × {extent[2]} pixels, too small for patches. Give at "
            f"least {_SMALLEST_SIDE} a side, or check channel_axis."
        )


def check_counts(picture: Picture, offset: np.ndarray | float) -> None:
    if (picture.limits[0] < offset).any():
        raise ValueError(
            f"family='poisson' needs counts, but the image goes down to {picture.limits[0].min():g}. "
            f"Clip it at {'the offset' if np.any(offset) else 'zero'}, or use family='gaussian'."
        )


def by_channel(given: dict[str, Any], n_channels: int) -> dict[str, Any]:
    """The parameters, with an array for each of `sigma`, `gain` and `offset` that is given."""
    spread = {}
    for name in ("sigma", "gain", "offset"):
        if np.shape(given[name]) not in ((), (n_channels,)):
            raise ValueError(
                f"{name} has {np.size(given[name])} values. Give one, or one for each of {n_channels} "
                "channel(s)."
            )
        if given[name] is not None:
            spread[name] = np.full(n_channels, np.asarray(given[name], float))
    return given | spread


def patch_shape(patch_size: Any, extent: tuple[int, ...], recipe: Recipe) -> tuple[int, ...]:
    """(planes, rows, columns, channels), cut down to fit the image."""
    if patch_size is None:
        return recipe.shape(extent)
    sides = [int(side) for side in np.resize(patch_size, max(np.size(patch_size), 2))]
    shape = (*np.minimum([_STACK_DEPTH, *sides][-3:], extent[:3]).tolist(), extent[3])
    if not 4 * extent[3] <= np.prod(shape) <= _LARGEST_PATCH:
        raise ValueError(
            f"patch_size={patch_size} gives {np.prod(shape[:3])} pixel(s) in {extent[3]} channel(s). "
            f"Choose one with at least 4 pixels and at most {_LARGEST_PATCH} values."
        )
    _warn_if_lowered("patch_size", sides, list(shape[3 - len(sides) : 3]), "the image allows")
    return shape


def dictionary_size(given: dict[str, Any], space: PatchSpace, recipe: Recipe) -> tuple[int, int]:
    """The number of atoms, and the most that one patch may use."""
    n_atoms = given["n_components"] or min(recipe.most_atoms, 2 * space.size)
    sparsity = min(given["sparsity"] or recipe.sparsity, n_atoms, space.size - space.shape[3])
    _warn_if_lowered("sparsity", given["sparsity"], sparsity, "n_components or the patch's size allows")
    return n_atoms, sparsity
