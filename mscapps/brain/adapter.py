"""Go through the runs of a study, and turn them into the signals that are fitted."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from mscapps.brain.cleaning import BoldRun, Cleaner, OpenRun, run_t_r
from mscapps.brain.series import JoinedRuns, local_runs, modelled_volumes, volumes_per_sample
from mscapps.brain.survey import Study

T = TypeVar("T")


class RunReader:
    """Goes through runs with one in memory at a time. A lone run is opened only once."""

    def __init__(self, runs: list[BoldRun], progress: bool) -> None:
        self.runs, self._progress = runs, progress
        self._only = runs[0].read() if len(runs) == 1 else None

    def map(self, function: Callable[[OpenRun], T], task: str) -> Iterator[T]:
        return (function(self._only or run.read()) for run in self._counted(self.runs, task))

    @contextmanager
    def joined(self, study: Study) -> Iterator[JoinedRuns]:
        with local_runs(int(study.cleaner.mask.sum()), sum(map(len, study.volumes))) as joined:
            work = partial(prepared, cleaner=study.cleaner, first_t_r=study.t_r[0])
            # Added as they come, so that no cleaned run outlives its turn.
            list(self.map(lambda run: joined.add(*work(run)), "Cleaning"))
            yield joined

    def _counted(self, items: list[T], task: str) -> Iterable[T]:
        return tqdm(items, desc=task, unit=" runs", delay=2, leave=False, disable=not self._progress)


def prepared(run: OpenRun, cleaner: Cleaner, first_t_r: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cleaned run, the mask of its modelled volumes, and their times in volumes of the first run."""
    series, t_r = cleaner.clean(run), run_t_r(run.scan, cleaner.cleaning)
    spacing = volumes_per_sample(series, run.kept, cleaner.cleaning["low_pass"], t_r)
    chosen = modelled_volumes(run.kept, spacing)
    return series, chosen, run.kept[chosen] * float(np.nan_to_num(t_r / first_t_r, nan=1.0))
