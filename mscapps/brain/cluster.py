"""Read, clean and keep runs on the workers of a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from distributed import Client

from mscapps.brain.adapter import RunReader, prepared
from mscapps.brain.cleaning import BoldRun, OpenRun
from mscapps.brain.series import JoinedRuns
from mscapps.brain.survey import Study
from mscapps.engine import as_matrix, as_rows

T = TypeVar("T")


class ClusterReader(RunReader):
    """Each run is read by a worker, so its path must be valid there."""

    def __init__(self, runs: list[BoldRun], progress: bool, client: Client) -> None:
        if not isinstance(client, Client):
            raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        self.runs, self._progress, self._client = runs, progress, client

    def map(self, function: Callable[[OpenRun], T], task: str) -> Iterator[T]:
        return (future.result() for future in self._counted(self._submit(function), task))

    @contextmanager
    def joined(self, study: Study) -> Iterator[JoinedRuns]:
        cleaned = self._submit(partial(prepared, cleaner=study.cleaner, first_t_r=study.t_r[0]))
        timed = self._client.map(lambda run: run[2], cleaned, pure=False)
        times = [future.result() for future in self._counted(timed, "Cleaning")]
        with self._client.as_current(), dask.config.set(scheduler=self._client):
            yield _SpreadRuns(cleaned, times, int(study.cleaner.mask.sum()))

    def _submit(self, function: Callable[[OpenRun], Any]) -> list[Any]:
        return [self._client.submit(partial(_on_run, function, run), pure=False) for run in self.runs]


class _SpreadRuns(JoinedRuns):
    """The workers hold the data twice: by run for the time courses, and by voxel for EM."""

    def __init__(self, cleaned: list[Any], times: list[np.ndarray], n_voxels: int) -> None:
        self._cleaned, self._times = cleaned, times
        modelled = [
            da.from_delayed(dask.delayed(_modelled)(run), (n_voxels, len(own)), np.float32)
            for run, own in zip(cleaned, times, strict=True)
        ]
        self._signals = as_matrix(as_rows(da.concatenate(modelled, axis=1)).persisted())

    @property
    def signals(self) -> Any:
        return self._signals

    def project(self, weights: np.ndarray) -> list[np.ndarray]:
        shared = dask.delayed(weights.astype(np.float32))
        return list(dask.compute(*(dask.delayed(_projected)(run, shared) for run in self._cleaned)))


def _on_run(function: Callable[[OpenRun], T], run: BoldRun) -> T:
    return function(run.read())


def _modelled(run: tuple[np.ndarray, ...]) -> np.ndarray:
    return run[0][run[1]].T


def _projected(run: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
    return run[0] @ weights
