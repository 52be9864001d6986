"""Learn atoms for image patches with the engine's EM, and use them to estimate clean patches.

A patch is a flattened row of (plane, row, column, channel) values. Gaussian patches are scaled to σ = 1.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import fft

from mscapps import engine
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.image.noise.model import Kernel

# Overlapping patches average out what a narrow search misses.
_BEAM_WIDTH = 1
_PATCHES_AT_ONCE = 512
# The noise left in an estimate grows with its number of atoms. The detail they miss is worth this many more.
_BASE_ERROR_IN_ATOMS = 10
# These keep a dark patch's expected counts from overflowing or vanishing, and from seeming free of noise.
_MAX_LOG_COUNT = 30
_MIN_COUNT_VARIANCE = 0.1


@dataclass(frozen=True)
class PatchSpace:
    """The shape of a patch and the model of its noise, which is independent between planes and channels."""

    shape: tuple[int, ...]
    family: str
    kernel: Kernel

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def intercepts(self) -> np.ndarray:
        """A design matrix with a row for each channel, which is 1 at that channel's values."""
        return np.tile(np.eye(self.shape[3], dtype=np.float32), self.size // self.shape[3])

    @cached_property
    def positions(self) -> engine.Positions:
        """The values of a patch as the engine's positions, with a segment for each plane and channel."""
        plane, row, column, channel = np.indices(self.shape).reshape(4, -1)
        coords = np.column_stack([row, column]).astype(float)
        segments = plane * self.shape[3] + channel
        return engine.Positions(coords, segments, self.for_engine(self.intercepts).astype(float))

    def for_engine(self, rows: np.ndarray) -> np.ndarray:
        """Whiten rows if the kernel is a measured one, because the engine knows only named kernels."""
        return rows if self.kernel.table is None else rows @ self.whitening[0]

    def from_engine(self, rows: np.ndarray) -> np.ndarray:
        """Undo `for_engine`."""
        return rows if self.kernel.table is None else rows @ self.whitening[1]

    @cached_property
    def whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that whitens rows of Gaussian noise to unit variance, and its inverse."""
        plane, row, column, channel = np.indices(self.shape).reshape(4, -1)
        table = self.kernel.lags(self.shape[3], max(self.shape[1:3]))
        correlation = table[channel, abs(row[:, None] - row), abs(column[:, None] - column)]
        correlation *= (plane[:, None] == plane) & (channel[:, None] == channel)
        variance, axes = np.linalg.eigh(correlation)
        root = np.sqrt(np.maximum(variance, 1e-9))
        return (axes / root).astype(np.float32), np.ascontiguousarray((axes * root).T, np.float32)

    @cached_property
    def to_cosines(self) -> np.ndarray:
        """The rotation from whitened rows to whitened cosine coefficients. White noise is used as it is."""
        waves = [fft.dct(np.eye(side), norm="ortho") for side in self.shape[:3]]
        cosines = reduce(np.kron, [*waves, np.eye(self.shape[3])])
        if self.kernel.name is not None:
            cosines = (self.whitening[0] / np.linalg.norm(self.whitening[0], axis=0)).T @ cosines
        return cosines.astype(np.float32)

    def settings(self, atoms: np.ndarray, **changes: Any) -> engine.Settings:
        """Return the engine's settings for starting from these atoms, with any `changes`."""
        variance = 1.0 if self.family == "gaussian" else None
        settings = engine.Settings(
            len(atoms), family=self.family, noise_variance=variance, beam_width=_BEAM_WIDTH, dict_init=atoms
        )
        if (kernel := self.kernel).name in engine.KERNEL_POWERS:
            settings = replace(settings, correlation=kernel.name, omega=kernel.omega, nugget=kernel.nugget)
        return replace(settings, **changes)

    def learn(
        self, patches: np.ndarray, atoms: np.ndarray, gaps: np.ndarray | None = None, **changes: Any
    ) -> engine.Fit:
        """Run EM from these atoms, with any `changes` to the engine's settings.

        Cosines are so good a start that the sparsity need not be raised step by step.
        """
        problem = engine.Problem.of(
            self.settings(atoms, **changes),
            patches,
            coords=self.positions.coords,
            segments=self.positions.segments,
            covariates=self.positions.design.T,
            missing=gaps,
        )
        return engine.fit_at_sparsity(problem)

    def signals(self, patches: np.ndarray) -> np.ndarray:
        """Convert patches to the engine's signals. Gaussian ones are centred by channel, for precision."""
        if self.family == "gaussian":
            by_channel = patches.reshape(len(patches), -1, self.shape[3])
            patches = patches - np.tile(by_channel.mean(axis=1), by_channel.shape[1])
        return self.for_engine(patches)


def cosine_atoms(space: PatchSpace, patches: np.ndarray, count: int) -> np.ndarray:
    """Make starting atoms: the `count` smoothest of an overcomplete set of cosines.

    Each cosine is combined with each principal component of the channels of `patches`.
    """
    *sides, n_channels = space.shape
    pixels = patches.reshape(len(patches), -1, n_channels).astype(np.float64)
    pixels = (pixels - pixels.mean(axis=1, keepdims=True)).reshape(-1, n_channels)
    colours = np.linalg.eigh(pixels.T @ pixels)[1].T[::-1]

    n_axes = np.count_nonzero(np.greater(sides, 1))
    density = max(((count + n_channels) / space.size) ** (1 / n_axes), 1)
    waves, roughness = [], np.zeros(1)
    for side in sides:
        frequencies = np.linspace(0, 1, math.ceil(side * density) if side > 1 else 1, endpoint=False)
        waves.append(np.cos(np.pi * np.outer(frequencies, np.arange(side) + 0.5)))
        roughness = np.add.outer(roughness, frequencies**2)
    # The weaker mixes of channels hold less detail.
    roughness = np.outer(roughness, np.arange(1, n_channels + 1)).ravel()
    # The smoothest of all are constant, as the intercepts are.
    chosen = np.argsort(roughness, kind="stable")[n_channels : n_channels + count]
    factors = [*waves, colours]
    picks = np.unravel_index(chosen, [len(factor) for factor in factors])
    rows = [factor[pick] for factor, pick in zip(factors, picks, strict=True)]
    return np.einsum("kz,ky,kx,kc->kzyxc", *rows).reshape(len(chosen), -1)


class PatchCoder:
    """Encodes and estimates patches with learned atoms. It may be shared between threads."""

    def __init__(self, space: PatchSpace, atoms: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
        self.space = space
        start = engine.initial_model(space.settings(atoms), space.positions)
        self.model = engine.from_arrays(start, atoms, arrays)
        self.scorer = self.model.family.scorer(self.model.atoms, np.dtype(np.float32))
        self.atoms = space.from_engine(atoms).astype(np.float32)

    def _posterior(self, tile: Block) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        if model.family.has_signal_state:
            # Counts are scored around their present fit, so they need one first.
            engine.update_tile(model, self.scorer, tile, update_noise=False)
        quadratic, candidates = engine.score_supports(model, self.scorer, tile)
        candidates.weigh()
        codes = candidates.spread(candidates.mean, *quadratic.linear.shape)
        codes *= model.family.code_unit(tile.state)[:, None]
        return codes.astype(np.float32), np.bincount(candidates.signal, candidates.weight * candidates.size)

    def encode(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's posterior mean code, and its expected number of atoms."""
        signals = Block(self.space.signals(patches), np.arange(len(patches)))
        signals = engine.without_atoms(self.model.family, signals, self.model.search.sparsity, Workers())
        codes, sizes = zip(*map(self._posterior, signals.split(_PATCHES_AT_ONCE)), strict=True)
        return np.concatenate(codes), np.concatenate(sizes)

    def estimate(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the clean patches, and for each a weight that falls with the noise that is left in it."""
        codes, sizes = self.encode(patches)
        fitted = codes @ self.atoms
        design = self.space.intercepts
        if self.space.family == "gaussian":
            whiten = self.space.whitening[0]
            white, level = (patches - fitted) @ whiten, design @ whiten
            intercepts = white @ np.linalg.pinv(level)
            fitted += intercepts @ design
            white -= intercepts @ level
        else:
            # The intercepts that maximise the likelihood keep each channel's total count.
            fitted = expected_counts(fitted)
            fitted *= ((patches @ design.T) / (fitted @ design.T)) @ design
            white = (patches - fitted) / np.sqrt(fitted + _MIN_COUNT_VARIANCE)
        # Compressed noise is stronger near edges, so there a large residual is no sign of detail.
        if self.space.kernel.table is None:
            fitted += excess_share(white) * (patches - fitted)
        return fitted, (1 / (_BASE_ERROR_IN_ATOMS + sizes)).astype(np.float32)


def expected_counts(log_means: np.ndarray) -> np.ndarray:
    """Convert log means to expected counts, without overflow."""
    return np.exp(np.clip(log_means, -_MAX_LOG_COUNT, _MAX_LOG_COUNT))


def excess_share(white: np.ndarray) -> np.ndarray:
    """Return the share of each whitened residual that clearly exceeds noise, and so is detail to restore.

    For a residual r of n values, it is max(0, 1 - (n + 2 sqrt(2n)) / |r|²).
    """
    size = white.shape[-1]
    energy = np.einsum("...j,...j->...", white, white)[..., None]
    # This is two standard deviations above the mean of χ².
    max_noise_energy = size + 2 * (2 * size) ** 0.5
    return np.maximum(1 - max_noise_energy / np.maximum(energy, 1e-6), 0)
