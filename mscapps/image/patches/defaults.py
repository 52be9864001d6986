"""Check a denoiser's parameters, and choose from the image and its noise those that were left out."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from mscapps.arguments import COUNT, FLAG, POSITIVE, check_arguments, counts_per_axis
from mscapps.image.noise.model import MEASURED, Noise, check_noise
from mscapps.image.patches.coding import PatchSpace
from mscapps.image.pixels.picture import SMALLEST_SIDE, Picture
from mscapps.messages import InputError, warn

# The planes in a patch of a stack, when it is coded and when it is refined.
_STACK_DEPTH = 4
_GROUP_DEPTH = 3
_NARROWEST_DEFAULT = 3
_FEWEST_PIXELS = 4
_MOST_VALUES = 4096
# With fewer patches than this for each atom, EM would learn the noise, so the atoms stay cosines.
_PATCHES_PER_ATOM = 4
# With more photons than this in a mean pixel, finer detail can be recovered.
_BRIGHT = 10
_USUAL_STRIDE = 2
ALLOWED: dict[str, list[Any]] = {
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
class _Patches:
    """Patches of `side`, which channels and planes narrow so as to keep them to `most_values`."""

    side: int
    most_values: int

    def shape(self, extent: tuple[int, ...], depth: int) -> tuple[int, ...]:
        n_planes, n_rows, n_columns, n_channels = extent
        depth = min(depth, n_planes)
        affordable = round((self.most_values / (depth * n_channels)) ** 0.5)
        side = min(self.side, max(affordable, _NARROWEST_DEFAULT))
        return depth, min(side, n_rows // 2), min(side, n_columns // 2), n_channels


@dataclass(frozen=True)
class Dictionary(_Patches):
    """The defaults of sparse coding. Each method takes what the user asked for, which may be None."""

    most_atoms: int
    sparsity: int
    n_iter: int

    def patch_shape(self, extent: tuple[int, ...], asked: Any) -> tuple[int, ...]:
        """(planes, rows, columns, channels), cut down to fit the image."""
        if asked is None:
            return self.shape(extent, _STACK_DEPTH)
        sides = [int(side) for side in asked] if np.ndim(asked) else [int(asked)] * 2
        wanted = sides if len(sides) == 3 else [_STACK_DEPTH, *sides]
        fitting = np.minimum(wanted, extent[:3]).tolist()
        n_pixels, n_channels = np.prod(fitting), extent[3]
        if n_pixels < _FEWEST_PIXELS or n_pixels * n_channels > _MOST_VALUES:
            raise InputError(
                f"patch_size={asked} gives {n_pixels} pixel(s) in {n_channels} channel(s). "
                f"Choose one with at least {_FEWEST_PIXELS} pixels and at most {_MOST_VALUES} values."
            )
        _warn_if_lowered("patch_size", sides, fitting[-len(sides) :], "the image allows")
        return *fitting, n_channels

    def size(
        self, space: PatchSpace, n_atoms: int | None = None, sparsity: int | None = None
    ) -> tuple[int, int]:
        """The number of atoms, and the most that one patch may use."""
        n_atoms = n_atoms or min(self.most_atoms, 2 * space.size)
        used = min(sparsity or self.sparsity, n_atoms, space.size - space.shape[3])
        _warn_if_lowered("sparsity", sparsity, used, "n_components or the patch's size allows")
        return n_atoms, used

    def iterations(self, n_patches: int, n_atoms: int, asked: int | None = None) -> int:
        return asked or (self.n_iter if n_patches >= _PATCHES_PER_ATOM * n_atoms else 1)


@dataclass(frozen=True)
class Refinement(_Patches):
    """The defaults of non-local Bayes. With `coarse`, it is repeated at half the resolution.

    It assumes `noise_factor` times the true variance, since the estimate that guides it is already shrunk.
    """

    noise_factor: float
    coarse: bool = False

    def groups(self, extent: tuple[int, ...], coded: PatchSpace) -> PatchSpace:
        return replace(coded, shape=self.shape(extent, min(coded.shape[0], _GROUP_DEPTH)))


def is_instrumental(noise: Noise) -> bool:
    """Noise like this comes from a camera or microscope, whose optics leave little of the finest detail."""
    return noise.kernel.name == MEASURED or any(noise.curves)


def defaults_for(volume: np.ndarray, noise: Noise) -> tuple[Dictionary, Refinement]:
    if noise.family == "poisson" and volume.mean() > _BRIGHT:
        return (
            Dictionary(side=7, most_values=100, most_atoms=56, sparsity=8, n_iter=8),
            Refinement(side=7, most_values=100, noise_factor=0.4),
        )
    if noise.family == "poisson":
        return (
            Dictionary(side=10, most_values=144, most_atoms=56, sparsity=4, n_iter=8),
            Refinement(side=8, most_values=144, noise_factor=0.4),
        )
    if is_instrumental(noise):
        return (
            Dictionary(side=10, most_values=192, most_atoms=128, sparsity=10, n_iter=6),
            Refinement(side=7, most_values=75, noise_factor=0.6, coarse=True),
        )
    if noise.kernel.name is None:
        return (
            Dictionary(side=8, most_values=108, most_atoms=128, sparsity=10, n_iter=12),
            Refinement(side=7, most_values=108, noise_factor=0.6),
        )
    # Smooth noise is told from content only over a wide patch, and more of it survives the first pass.
    return (
        Dictionary(side=12, most_values=192, most_atoms=256, sparsity=12, n_iter=10),
        Refinement(side=5, most_values=192, noise_factor=1.0),
    )


def check_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters of a `Denoiser` as plain values."""
    given = check_arguments(given, **ALLOWED)
    check_noise(given["sigma"], given["omega"], given["nugget"])
    kernel_given = given["omega"] is not None or given["nugget"] is not None
    noise_given = kernel_given or given["sigma"] is not None or given["correlation"] not in ("auto", None)
    if given["family"] == "poisson" and noise_given:
        raise InputError(
            "Poisson counts set their own noise. Leave out sigma, correlation, omega and nugget."
        )
    if given["correlation"] in (None, MEASURED) and kernel_given:
        raise InputError("omega and nugget describe a kernel. Name it as correlation, or omit them.")
    for name, lowest, wanted in (("gain", 0, "a positive number"), ("offset", -np.inf, "a number")):
        values = np.asarray(1 if given[name] is None else given[name])
        if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > lowest)).all():
            raise InputError(f"{name} must be {wanted}, in the image's units, not {given[name]!r}.")
    if given["family"] == "gaussian" and given["offset"] is not None and given["gain"] is None:
        raise InputError("offset says nothing of the noise without gain. Give both, or neither.")
    return given | {"progress": bool(given["progress"])}


def _warn_if_lowered(name: str, asked: Any, used: Any, reason: str) -> None:
    if asked is not None and np.any(np.less(used, asked)):
        warn(f"{name}={asked} is more than {reason}, so {used} is used. Lower it, or leave it out.")


def check_stride(stride: int, longest: int) -> None:
    """Patches are never further apart than `longest`, or they would leave pixels out."""
    if stride > _USUAL_STRIDE:
        _warn_if_lowered("stride", stride, longest, "patches of this size allow")


def check_size(picture: Picture) -> None:
    n_rows, n_columns = picture.volume.shape[1:3]
    if min(n_rows, n_columns) < SMALLEST_SIDE:
        raise InputError(
            f"The image's planes are {n_rows} × {n_columns} pixels, too small for patches. Give at "
            f"least {SMALLEST_SIDE} a side, or check channel_axis."
        )


def check_counts(picture: Picture, offset: np.ndarray | float) -> None:
    if (picture.limits[0] < offset).any():
        raise InputError(
            f"family='poisson' needs counts, but the image goes down to {picture.limits[0].min():g}. "
            f"Clip it at {'the offset' if np.any(offset) else 'zero'}, or use family='gaussian'."
        )


def by_channel(given: dict[str, Any], n_channels: int) -> dict[str, Any]:
    """The parameters, with an array for each of `sigma`, `gain` and `offset` that is given."""
    spread = {}
    for name in ("sigma", "gain", "offset"):
        if np.shape(given[name]) not in ((), (n_channels,)):
            raise InputError(
                f"{name} has {np.size(given[name])} values. Give one, or one for each of {n_channels} "
                "channel(s)."
            )
        if given[name] is not None:
            spread[name] = np.full(n_channels, np.asarray(given[name], float))
    return given | spread
