"""Check a denoiser's parameters, and choose from the image and its noise those that were left out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.image.noise.model import MEASURED, Noise
from mscapps.image.patches.coding import PatchSpace
from mscapps.messages import InputError, Message, counted, warn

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
_DEFAULT_STRIDE = 2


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
        shown: Any = [int(side) for side in asked] if np.ndim(asked) else int(asked)
        sides = shown if np.ndim(asked) else [shown] * 2
        wanted = sides if len(sides) == 3 else [_STACK_DEPTH, *sides]
        fitting = np.minimum(wanted, extent[:3]).tolist()
        n_pixels, n_channels = np.prod(fitting), extent[3]
        if n_pixels < _FEWEST_PIXELS or n_pixels * n_channels > _MOST_VALUES:
            pixels, channels = counted(n_pixels, "pixel"), counted(n_channels, "channel")
            raise InputError(
                Message("`patch_size={size}` gives {n} in {m}.", size=shown, n=pixels, m=channels),
                f"Choose a size with at least {_FEWEST_PIXELS} pixels and at most {_MOST_VALUES} values.",
            )
        _warn_if_lowered("patch_size", shown, fitting[-len(sides) :], "the image allows")
        return *fitting, n_channels

    def size(
        self, space: PatchSpace, n_atoms: int | None = None, sparsity: int | None = None
    ) -> tuple[int, int]:
        """The number of atoms, and the most that one patch may use."""
        n_atoms = n_atoms or min(self.most_atoms, 2 * space.size)
        used = min(sparsity or self.sparsity, n_atoms, space.size - space.shape[3])
        _warn_if_lowered("sparsity", sparsity, used, "the number of atoms or the patch's size allows")
        return n_atoms, used

    def iterations(self, n_patches: int, n_atoms: int) -> int:
        return self.n_iter if n_patches >= _PATCHES_PER_ATOM * n_atoms else 1


@dataclass(frozen=True)
class Refinement(_Patches):
    """The defaults of non-local Bayes. With `coarse`, it is repeated at half the resolution.

    It assumes `noise_factor` times the true variance, since the estimate that guides it is already shrunk.
    """

    noise_factor: float
    coarse: bool = False

    def patch_space(self, extent: tuple[int, ...], coded: PatchSpace) -> PatchSpace:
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


def check_stride(stride: int, longest: int) -> None:
    """Warn if a stride above the default will be lowered to `longest`, so that no pixel is left out."""
    if stride > _DEFAULT_STRIDE:
        _warn_if_lowered("stride", stride, longest, "patches of this size allow")


def _warn_if_lowered(name: str, asked: Any, used: Any, reason: str) -> None:
    if asked is not None and np.any(np.less(used, asked)):
        template = "`{name}={asked}` is more than {reason}, so {used} is used. Lower it, or leave it out."
        warn(Message(template, name=name, asked=asked, reason=reason, used=used))
