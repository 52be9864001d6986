"""Choose the size of the patches and of the dictionary from the image and its noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.image.noise.model import MEASURED, Noise
from mscapps.image.patches.coding import PatchSpace
from mscapps.image.patches.nonlocal_bayes import GROUP_SIZE
from mscapps.messages import InputError, Message, counted, warn

# A patch of a stack has this many planes when it is coded, or fewer if they are further apart than pixels.
_STACK_DEPTH = 4
_MIN_DEPTH = 2
_MIN_DEFAULT_SIDE = 3
_MIN_PIXELS = 4
_MAX_VALUES = 4096
# With fewer patches than this for each atom, EM would learn the noise, so the atoms stay cosines.
_PATCHES_PER_ATOM = 4
# With more photons per pixel than this on average, finer detail can be recovered.
_BRIGHT_PHOTONS = 10
_DEFAULT_STRIDE = 2


@dataclass(frozen=True)
class _PatchSize:
    """A default patch size. Channels and planes reduce the `side`, to keep to about `max_values` values."""

    side: int
    max_values: int

    def shape(self, extent: tuple[int, ...], depth: int) -> tuple[int, ...]:
        """Return (planes, rows, columns, channels) for a volume of shape `extent`."""
        n_planes, n_rows, n_columns, n_channels = extent
        depth = min(depth, n_planes)
        affordable = round((self.max_values / (depth * n_channels)) ** 0.5)
        side = min(self.side, max(affordable, _MIN_DEFAULT_SIDE))
        return depth, min(side, n_rows // 2), min(side, n_columns // 2), n_channels


@dataclass(frozen=True)
class Dictionary(_PatchSize):
    """The defaults of sparse coding for one kind of noise."""

    max_atoms: int
    sparsity: int
    n_iter: int

    def patch_shape(self, extent: tuple[int, ...], asked: Any, plane_step: float = 1) -> tuple[int, ...]:
        """Return (planes, rows, columns, channels) for the size that was `asked`, or else the default.

        `plane_step` is the distance between planes, in pixels.
        """
        if asked is None:
            return self.shape(
                extent, int(np.clip(round(_STACK_DEPTH / plane_step), _MIN_DEPTH, _STACK_DEPTH))
            )
        shown: Any = [int(side) for side in asked] if np.ndim(asked) else int(asked)
        sides = shown if np.ndim(asked) else [shown] * 2
        wanted = sides if len(sides) == 3 else [_STACK_DEPTH, *sides]
        fitting = np.minimum(wanted, extent[:3]).tolist()
        n_pixels, n_channels = np.prod(fitting), extent[3]
        if n_pixels < _MIN_PIXELS or n_pixels * n_channels > _MAX_VALUES:
            pixels, channels = counted(n_pixels, "pixel"), counted(n_channels, "channel")
            raise InputError(
                Message("`patch_size={size}` gives {n} in {m}.", size=shown, n=pixels, m=channels),
                f"Choose a size with at least {_MIN_PIXELS} pixels and at most {_MAX_VALUES} values.",
            )
        _warn_if_lowered("patch_size", shown, fitting[-len(sides) :], "the image allows")
        return *fitting, n_channels

    def size(
        self, space: PatchSpace, n_atoms: int | None = None, sparsity: int | None = None
    ) -> tuple[int, int]:
        """Return the number of atoms and the most that one patch may use, filling in any that is None."""
        n_atoms = n_atoms or min(self.max_atoms, 2 * space.size)
        used = min(sparsity or self.sparsity, n_atoms, space.size - space.shape[3])
        _warn_if_lowered("sparsity", sparsity, used, "the number of atoms or the patch's size allows")
        return n_atoms, used

    def iterations(self, n_patches: int, n_atoms: int) -> int:
        """Return the default number of EM iterations. A single one leaves the atoms as they started."""
        return self.n_iter if n_patches >= _PATCHES_PER_ATOM * n_atoms else 1


@dataclass(frozen=True)
class Refinement(_PatchSize):
    """The defaults of non-local Bayes for one kind of noise.

    The filter assumes `noise_factor` times the true variance, because the estimate that guides it is already
    shrunk. With `coarse`, it is repeated at half the resolution. In a stack, a patch has at most `depth`
    planes, and its group is sought within `stack_reach` planes, rows and columns.
    """

    noise_factor: float
    coarse: bool = False
    depth: int = 3
    stack_reach: tuple[int, int, int] = (3, 7, 7)
    group_size: int = GROUP_SIZE

    def patch_space(self, extent: tuple[int, ...], coded: PatchSpace) -> PatchSpace:
        """Return the patches to refine with, given those that were `coded`."""
        return replace(coded, shape=self.shape(extent, min(coded.shape[0], self.depth)))


def is_instrumental(noise: Noise) -> bool:
    """Return whether noise is typical of a camera or microscope, whose optics blur the finest detail."""
    return noise.kernel.name == MEASURED or any(noise.curves)


def defaults_for(volume: np.ndarray, noise: Noise) -> tuple[Dictionary, Refinement]:
    """Return the defaults that suit this noise. `volume` is the image after `Noise.standardise`."""
    if noise.family == "poisson" and volume.mean() > _BRIGHT_PHOTONS:
        return (
            Dictionary(side=7, max_values=100, max_atoms=56, sparsity=8, n_iter=8),
            Refinement(side=7, max_values=100, noise_factor=0.4),
        )
    if noise.family == "poisson":
        return (
            Dictionary(side=10, max_values=144, max_atoms=56, sparsity=4, n_iter=8),
            Refinement(side=8, max_values=144, noise_factor=0.4),
        )
    if is_instrumental(noise):
        return (
            Dictionary(side=10, max_values=192, max_atoms=128, sparsity=10, n_iter=6),
            Refinement(side=7, max_values=75, noise_factor=0.6, coarse=True),
        )
    if noise.kernel.name is None:
        return (
            Dictionary(side=8, max_values=108, max_atoms=128, sparsity=10, n_iter=12),
            Refinement(side=7, max_values=108, noise_factor=0.6),
        )
    # Smooth noise can be told from the scene only in a wide patch, and more of it survives sparse coding.
    return (
        Dictionary(side=12, max_values=192, max_atoms=256, sparsity=12, n_iter=10),
        Refinement(side=5, max_values=192, noise_factor=1.0),
    )


def rounds_in_cubes(noise: Noise) -> list[Refinement]:
    """Return the rounds that refine a stack with white Gaussian noise, each guided by the one before.

    A volume has so many similar patches that small cubes, in large groups, estimate their covariance best.
    """
    first = Refinement(side=7, max_values=64, noise_factor=1.0, depth=4, stack_reach=(5, 5, 5))
    return [first, replace(first, max_values=27, depth=3, group_size=64, coarse=is_instrumental(noise))]


def check_stride(stride: int, longest: int) -> None:
    """Warn if a stride above the default will be lowered to `longest`, so that no pixel is left out."""
    if stride > _DEFAULT_STRIDE:
        _warn_if_lowered("stride", stride, longest, "patches of this size allow")


def _warn_if_lowered(name: str, asked: Any, used: Any, reason: str) -> None:
    if asked is not None and np.any(np.less(used, asked)):
        template = "`{name}={asked}` is more than {reason}, so {used} is used. Lower it, or leave it out."
        warn(Message(template, name=name, asked=asked, reason=reason, used=used))
