"""Resume a fit from a checkpoint.

A fit is a deterministic sequence of EM runs. So it resumes by starting again, and taking the recorded result
of each run that had already finished.
"""

import time
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.families.base import State
from mscapps.engine.positions import Covariates
from mscapps.engine.problem import Problem
from mscapps.messages import InputError

# Within a run, progress is written this often, or more rarely if writing takes over a tenth of the time.
SECONDS_BETWEEN_WRITES, _WORK_PER_WRITE = 30.0, 10
# These change how fast the answer comes, or which runs of EM are asked for, but not the result of a run.
_IGNORED_SETTINGS = ("n_jobs", "progress", "block_size", "min_sparsity")
# Another processor may round the user's preprocessing differently. So a fingerprint may differ by a share of
# the row's spread, plus a far smaller share of its norm.
_SHARE_OF_SPREAD, _SHARE_OF_NORM = 1e-4, 1e-14


class Store(Protocol):
    """Named records of arrays and JSON values, each written whole or not at all."""

    def read(self, name: str) -> dict[str, Any] | None: ...

    def write(self, name: str, record: dict[str, Any]) -> None: ...


class Checkpoint:
    """Holds one record for each run of EM: its latest state, which is its result once it has ended."""

    def __init__(
        self, store: Store, rng: np.random.Generator, identity: dict[str, Any], tolerances: State
    ) -> None:
        """Begin in an empty store, or check that it is this fit's and take up its random state."""
        self._store = store
        self._number = 0
        self._due = time.monotonic() + SECONDS_BETWEEN_WRITES
        first = store.read("fit")
        self._replaying = first is not None
        if first is None:
            first = {"identity": identity, "random": rng.bit_generator.state}
            store.write("fit", first)
        differing = [
            name
            for name, value in first["identity"].items()
            if name in identity and not _same(value, identity[name], tolerances.get(name))
        ]
        if differing:
            raise InputError(
                f"The checkpoint in {store} is of a fit with a different {', '.join(differing)}. Give "
                "another folder, or delete this one to start again."
            )
        rng.bit_generator.state = first["random"]

    def begin(self, purpose: list[Any]) -> dict[str, Any] | None:
        """Move on to the next run, and return its record if it has one."""
        self._number += 1
        self._purpose = purpose
        record = self._store.read(f"run-{self._number:04}") if self._replaying else None
        # Once the fit asks for a different run than it did before, the later records no longer apply.
        self._replaying = record is not None and record["purpose"] == purpose
        return record if self._replaying else None

    @property
    def due(self) -> bool:
        """Whether it is time to write the progress of the current run."""
        return time.monotonic() >= self._due

    def write(self, record: dict[str, Any]) -> None:
        start = time.monotonic()
        self._store.write(f"run-{self._number:04}", record | {"purpose": self._purpose})
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_WRITES, _WORK_PER_WRITE * (now - start))


def identity_of(problem: Problem, workers: Workers) -> tuple[dict[str, Any], State]:
    """Return the settings and prints that identify a fit, and each fingerprint's rounding tolerance."""
    identity = {
        name: value for name, value in problem.settings.as_params().items() if name not in _IGNORED_SETTINGS
    }
    identity["random_state"] = problem.settings.seed
    signals, positions = problem.signals, problem.positions
    arrays = {
        "coords": positions.coords.T,
        "segments": positions.segments,
        "design": positions.design.T,
        "graph": problem.graph,
        "offset": signals.offset,
        "trials": signals.trials if signals.observed is None else signals.observed,
        "dict_init": identity["dict_init"],
        "fixed_atoms": problem.settings.fixed_atoms,
        "n_levels": identity["n_levels"],
    }
    tables = {name: _as_table(values) for name, values in arrays.items() if values is not None}
    prints = {name: _fingerprint(rows) for name, rows in tables.items()}
    spreads = {name: _spread(rows) for name, rows in tables.items()}
    covariates = Covariates(positions.design)

    def of_signals(tile: Block) -> State:
        unexplained = covariates.removed(tile.centred().astype(np.float64))
        return {"print": _fingerprint(_as_table(tile.dense)), "spread": _spread(unexplained)}

    found = workers.stack(of_signals, signals)
    prints["X"], spreads["X"] = found["print"], found["spread"]
    tolerances = {
        name: _SHARE_OF_SPREAD * spreads[name] + _SHARE_OF_NORM * prints[name][:, 1] for name in prints
    }
    return identity | dict.fromkeys(arrays) | prints, tolerances


def _as_table(values: Any) -> Any:
    return values if sparse.issparse(values) else np.atleast_2d(np.asarray(values, np.float64))


def _norms(rows: Any) -> np.ndarray:
    return np.sqrt((rows * rows).sum(axis=1))


def _fingerprint(rows: Any) -> np.ndarray:
    """Summarise each row by a fixed random projection and its norm."""
    weights = np.random.default_rng(0).standard_normal(rows.shape[1])
    return np.column_stack([rows @ weights, _norms(rows)])


def _spread(rows: Any) -> np.ndarray:
    """Return the norm of each row after removing any baseline, whether its own or one that all rows share."""
    if sparse.issparse(rows) or not rows.size:
        return _norms(rows)
    varying = rows - np.median(rows, axis=0) if len(rows) > 1 else rows
    if rows.shape[1] == 1:
        return np.abs(varying[:, 0])
    return np.minimum(rows.std(axis=1), varying.std(axis=1)) * np.sqrt(rows.shape[1])


def _same(stored: Any, given: Any, tolerance: np.ndarray | None) -> bool:
    if tolerance is None:
        return not isinstance(stored, np.ndarray) and bool(stored == given)
    return np.shape(stored) == given.shape and bool(np.all(np.abs(stored - given) <= tolerance[:, None]))
