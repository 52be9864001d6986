"""Fit the engine to a study's signals, and read its codes as maps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps import engine
from mscapps.brain.fit.courses import unmixing
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.series import Signals, unbroken
from mscapps.brain.spaces import parcels
from mscapps.compute.blocks import Block
from mscapps.engine import KERNEL_POWERS, Fitted, Problem, Settings

# BIC compares levels on this many voxels, or on so many for each network if that is more.
_SAMPLE, _SAMPLE_PER_NETWORK = 1000, 25
# A block is worked through one value of ω at a time, so it must be larger than usual to hide the interpreter.
_BLOCK_SIZE = 1400
# Where there are over twice as many voxels, EM converges on this many, or so many for each network, first.
_EXPLORED, _EXPLORED_PER_NETWORK = 30_000, 500


@dataclass(frozen=True, eq=False)
class Maps:
    """What a fit says of each voxel. The field names are keys in saved models.

    `components` and `probability` are K × voxels. `deviation` is each atom's standard deviation over time,
    which files of version 1 lack.
    """

    components: np.ndarray
    probability: np.ndarray
    noise_variance: np.ndarray
    noise_correlation: np.ndarray
    deviation: np.ndarray | None = None

    def stored(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def astype(self, dtype: np.dtype) -> "Maps":
        return Maps(**{name: values.astype(dtype, copy=False) for name, values in self.stored().items()})


def engine_settings(params: Mapping[str, Any]) -> Settings:
    """Check the parameters of a `BrainNetworks` that concern the engine, and complete them."""
    settings = replace(Settings.from_params(params), beam_width=1, block_size=_BLOCK_SIZE)
    if settings.correlation is None:
        settings = replace(settings, omega="shared")
    settings = engine.check_settings(settings)
    # The user's dict_init holds maps, while the engine's holds time courses.
    return replace(
        settings, dict_init=None, sample_size=max(_SAMPLE, _SAMPLE_PER_NETWORK * settings.most_components)
    )


def _strategy(settings: Settings, n_voxels: int) -> engine.Strategy:
    """With thousands of voxels the start is near a good optimum, so a climb would only add time and chance."""
    explored = max(_EXPLORED, _EXPLORED_PER_NETWORK * settings.most_components)
    return engine.SeparateFits(explored if n_voxels > 2 * explored else n_voxels)


def problem_of(settings: Settings, signals: Signals, groups: np.ndarray | None = None) -> Problem:
    """State the engine's problem, in which a voxel is a signal and a volume is a position."""
    return replace(Problem.of(settings, signals.x, groups=groups), positions=signals.positions)


def fit_maps(
    settings: Settings,
    signals: Signals,
    cleaner: Cleaner,
    start: np.ndarray | None,
    checkpoint: engine.Store | None,
) -> tuple[Fitted, Maps]:
    """Fit the model, from any maps to `start` with. Networks come strongest first, and point upward."""
    if start is not None:
        settings = replace(settings, dict_init=unmixing(start).T @ signals.x)
    resamples = settings.stability or settings.n_components == "auto"
    problem = problem_of(settings, signals, parcels(cleaner.space, cleaner.mask) if resamples else None)
    fitted = engine.fit(problem, _strategy(settings, len(signals.x)), checkpoint)
    coded = fitted.encode(problem.signals, n_supports=1)
    deviation = signals.deviations(fitted.atoms)
    probability, variance = coded.atom_probabilities.T, coded.noise_variance
    assert variance is not None
    correlation = _successive_correlation(fitted.settings.correlation, coded.omega, signals)
    maps = _in_noise_units(coded.mean_codes, variance, deviation)
    # The codes are freed before the maps are sorted.
    del coded
    signs = skew_signs(maps)
    maps *= signs[:, None]
    order = np.argsort(-np.einsum("kv,kv->k", maps, maps), kind="stable")
    found = Maps(maps[order], probability[order], variance, correlation, deviation[order])
    return fitted.with_signs(signs).reordered(order), found


def _successive_correlation(kernel: str | None, omega: Any, signals: Signals) -> np.ndarray:
    """Compute each voxel's noise correlation between successive modelled volumes."""
    if kernel is None:
        return np.zeros(len(signals.x))
    gaps = np.diff(signals.positions.coords[:, 0])[np.diff(signals.positions.segments) == 0]
    gap = gaps[unbroken(gaps)].mean()
    if kernel == "ar1":
        return omega**-gap
    return np.exp(-omega * gap ** KERNEL_POWERS[kernel])


def skew_signs(maps: np.ndarray) -> np.ndarray:
    """The sign that points each map toward its larger part."""
    return np.where(np.einsum("kv,kv,kv->k", maps, maps, maps) < 0, -1, 1).astype(maps.dtype)


def own_maps(fitted: Fitted, maps: Maps, signals: Signals) -> np.ndarray:
    """Find one subject's maps: apply the group's model, with this subject's time courses as its atoms."""
    deviation = maps.deviation
    if deviation is None:
        # In files of version 1, atoms have unit norm over the volumes.
        deviation = np.full(len(fitted.atoms), fitted.atoms.shape[1] ** -0.5)
    weights = unmixing(maps.components * signals.x.any(axis=1)) / np.sqrt(maps.noise_variance)[:, None]
    # The atoms keep the group's size per volume, so that the group's prior on the codes still holds.
    atoms = (weights * deviation).T.astype(np.float32) @ signals.x
    voxels = Block(signals.x, np.arange(len(signals.x)))
    coded = fitted.encode_on(signals.positions, atoms, voxels, n_supports=1, calibrated=False)
    return _in_noise_units(coded.mean_codes, coded.noise_variance, deviation)


def _in_noise_units(codes: np.ndarray, variance: Any, deviation: np.ndarray) -> np.ndarray:
    """An atom's standard deviation in each voxel, over that of the voxel's noise."""
    maps = np.multiply(codes.T, deviation[:, None], dtype=np.float32, order="C")
    maps /= np.sqrt(variance)
    return maps
