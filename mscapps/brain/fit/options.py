"""Check the parameters of `BrainNetworks`, and sort them by the stage that uses them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps import engine
from mscapps.arguments import COUNT, check_arguments
from mscapps.brain.prepare.cleaning import mirroring
from mscapps.brain.prepare.options import RunOptions, changed_params, checked_params
from mscapps.messages import Advice, InputError, Message, note
from mscapps.storage.checkpoints import CheckpointFolder

# BIC compares sparsity levels on this many voxels, or on so many for each network if that is more.
_BIC_VOXELS, _BIC_VOXELS_PER_NETWORK = 1000, 25
# A block is worked through one value of ω at a time, so it must be large to hide Python's overhead.
_VOXELS_PER_BLOCK = 1400
# By default a group is reduced to this many components, or to so many for each network if that is more.
_N_REDUCED, _N_REDUCED_PER_NETWORK = 64, 4


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked parameters: `runs` says how runs are prepared, and `settings` are for the engine.

    `n_reduced` is None if runs are to be joined whole. `params` has every parameter by name, as it applies
    once a masker's own have been taken over, and serves only for the record of the fit.
    """

    runs: RunOptions
    settings: engine.Settings
    dtype: np.dtype
    n_reduced: int | None
    params: Mapping[str, Any]


def check_options(estimator: Any) -> FitOptions:
    """Check the parameters of a `BrainNetworks`, before any file is opened."""
    changed = changed_params(estimator)
    given = estimator.get_params(deep=False)
    params = checked_params(given, changed)
    settings = _engine_settings(params)
    return FitOptions(
        runs=RunOptions.of(params, changed),
        settings=settings,
        dtype=_float_type(params["dtype"]),
        n_reduced=_n_reduced(params["n_reduced"], settings.most_components),
        params={name: params[name] for name in given},
    )


def with_padding(options: FitOptions, store: CheckpointFolder | None) -> FitOptions:
    """Mirror runs for any high-pass filter, unless a checkpoint holds a fit that began without doing so."""
    cleaning = mirroring(options.runs.cleaning)
    if store is not None and cleaning is not options.runs.cleaning and not store.holds("mirrored"):
        if store.holds("*"):
            note(f"The fit in {store} began with nilearn's padding of the filter, and resumes with it.")
            return options
        store.write("mirrored", {})
    return replace(options, runs=replace(options.runs, cleaning=cleaning))


def _engine_settings(params: Mapping[str, Any]) -> engine.Settings:
    settings = replace(engine.Settings.from_params(params), beam_width=1, block_size=_VOXELS_PER_BLOCK)
    if settings.correlation is None:
        settings = replace(settings, omega="shared")
    settings = engine.check_settings(settings)
    sample_size = max(_BIC_VOXELS, _BIC_VOXELS_PER_NETWORK * settings.most_components)
    # The user's dict_init holds maps, while the engine's holds time courses.
    return replace(settings, dict_init=None, sample_size=sample_size)


def _float_type(dtype: Any) -> np.dtype:
    with suppress(TypeError, ValueError):
        chosen = np.dtype(np.float32 if dtype is None or str(dtype) == "auto" else dtype)
        if chosen in (np.float32, np.float64):
            return chosen
    raise InputError(f"dtype={dtype!r} cannot hold maps. Pass float32, float64 or None.")


def _n_reduced(given: int | str | None, n_networks: int) -> int | None:
    check_arguments({"n_reduced": given}, n_reduced=["auto", None, COUNT])
    if isinstance(given, str):
        return max(_N_REDUCED, _N_REDUCED_PER_NETWORK * n_networks)
    if given is not None and given <= n_networks:
        raise InputError(
            Message("`n_reduced={n}` leaves no room for noise beside {k} networks.", n=given, k=n_networks),
            Advice("raise it", "leave it out"),
        )
    return given
