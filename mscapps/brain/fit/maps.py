"""Fit the engine to a study's signals, and read its codes as maps."""

from dataclasses import replace
from typing import Any

import numpy as np

from mscapps.brain.fit.courses import unmixing
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.series import Signals
from mscapps.brain.spaces import parcels
from mscapps.compute.blocks import Block
from mscapps.compute.threads import start_workers
from mscapps.engine import Problem, Schedule, check_settings, encoder
from mscapps.estimator import MSC, engine_model, fit_estimator, set_engine_model

# BIC compares levels on this many voxels, or on so many for each network if that is more.
_SAMPLE, _SAMPLE_PER_NETWORK = 1000, 25
# A block is worked through one value of ω at a time, so it must be larger than usual to hide the interpreter.
_BLOCK_SIZE = 1400
# Where there are over twice as many voxels, EM converges on this many, or so many for each network, first.
_EXPLORED, _EXPLORED_PER_NETWORK = 30_000, 500


def engine_for(params: dict[str, Any]) -> MSC:
    """The unfitted engine for the parameters of a `BrainNetworks`."""
    shared = MSC().get_params().keys() & params.keys()
    model = MSC(**{name: params[name] for name in shared}, beam_width=1, block_size=_BLOCK_SIZE)
    if model.correlation is None:
        model.omega = "shared"
    check_settings(model.get_params())
    # Here dict_init holds maps, and the engine's holds time courses.
    return model.set_params(
        dict_init=None, sample_size=max(_SAMPLE, _SAMPLE_PER_NETWORK * most_networks(model))
    )


def most_networks(model: MSC) -> int:
    return int(model.max_components if isinstance(model.n_components, str) else model.n_components)


def _schedule(model: MSC, n_voxels: int) -> Schedule:
    """With thousands of voxels the start is near a good optimum; climbs and moves add time and chance."""
    explored = max(_EXPLORED, _EXPLORED_PER_NETWORK * most_networks(model))
    return Schedule(climb=False, moves=False, learned_from=explored if n_voxels > 2 * explored else n_voxels)


def problem_of(model: MSC, signals: Signals, groups: np.ndarray | None = None) -> Problem:
    return replace(Problem.of(model.get_params(), signals.x, groups=groups), positions=signals.positions)


def fit_maps(
    model: MSC, signals: Signals, cleaner: Cleaner, start: np.ndarray | None, checkpoint: Any
) -> tuple[dict[str, np.ndarray], Any]:
    """Fit the model, from any maps to `start` with. Returns the maps, and each voxel's ω.

    Among the maps, which have a column for each voxel, is the "deviation" of each of the model's atoms.
    """
    if start is not None:
        model.dict_init = unmixing(start).T @ signals.x
    resamples = model.stability or model.n_components == "auto"
    groups = parcels(cleaner.space, cleaner.mask) if resamples else None
    fit_estimator(model, problem_of(model, signals, groups), _schedule(model, len(signals.x)), checkpoint)
    coded = model.encode(signals.x, n_supports=1)
    deviation = signals.deviations(model.components_)
    probability, variance, omega = coded.atom_probabilities.T, coded.noise_variance, coded.omega
    assert variance is not None
    maps = _in_noise_units(coded.mean_codes, variance, deviation)
    # Frees the codes before the maps are sorted.
    del coded
    signs = skew_signs(maps)
    maps *= signs[:, None]
    order = np.argsort(-np.einsum("kv,kv->k", maps, maps), kind="stable")
    set_engine_model(model, engine_model(model).with_signs(signs).reordered(order))
    if model.stability_ is not None and model.stable_ is not None:
        model.stability_, model.stable_ = model.stability_[order], model.stable_[order]
    found = {"components": maps[order], "probability": probability[order]}
    return found | {"noise_variance": variance, "deviation": deviation[order]}, omega


def skew_signs(maps: np.ndarray) -> np.ndarray:
    """The sign that points each map toward its larger part."""
    return np.where(np.einsum("kv,kv,kv->k", maps, maps, maps) < 0, -1, 1).astype(maps.dtype)


def own_maps(model: MSC, maps: dict[str, np.ndarray], signals: Signals) -> np.ndarray:
    """One subject's maps: the group's model, with this subject's time courses as its atoms."""
    # Files of version 1 have no deviations, and atoms of unit norm over volumes.
    deviation = maps.get("deviation", np.full(len(model.components_), model.components_.shape[1] ** -0.5))
    weights = unmixing(maps["components"] * signals.x.any(axis=1)) / np.sqrt(maps["noise_variance"])[:, None]
    # The atoms keep the group's size per volume, so that the group's prior on the codes still holds.
    atoms = (weights * deviation).T.astype(np.float32) @ signals.x
    encode = encoder(engine_model(model).with_atoms(atoms, signals.positions), signals.x.dtype, n_supports=1)
    with start_workers(model.n_jobs, model.block_size) as workers:
        coded = workers.stack(encode, Block(signals.x, np.arange(len(signals.x))))
    return _in_noise_units(coded["mean_codes"], coded["noise_variance"], deviation)


def _in_noise_units(codes: np.ndarray, variance: Any, deviation: np.ndarray) -> np.ndarray:
    """An atom's standard deviation in each voxel, over that of the voxel's noise."""
    maps = np.multiply(codes.T, deviation[:, None], dtype=np.float32, order="C")
    maps /= np.sqrt(variance)
    return maps
