"""Process a study's runs one at a time, locally or on Dask, reading each as few times as possible."""

import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np
from joblib.hashing import NumpyHasher

from mscapps.brain.prepare.cleaning import Cleaner, Cleaning
from mscapps.brain.prepare.options import RunOptions
from mscapps.brain.prepare.overview import Overview, overview
from mscapps.brain.prepare.run_cache import RunCache
from mscapps.brain.prepare.series import CleanRun
from mscapps.brain.prepare.survey import Study, provisional_cleaner, survey_study
from mscapps.brain.read.opening import BoldRun, OpenRun
from mscapps.messages import with_progress
from mscapps.storage.checkpoints import CheckpointFolder

T = TypeVar("T")
# A running total is written whenever the work since the last write has taken this many times as long.
_WORK_PER_WRITE = 10


class _KeyedRun(NamedTuple):
    """A run, and the key under which it is cached and checkpointed."""

    run: BoldRun
    key: str


@dataclass(frozen=True, eq=False)
class _Loader:
    """Gets a cleaned run from the cache, or else reads and cleans it. It can be sent to a worker.

    If the cleaner's mask is provisional, `wanted` marks those of its voxels that are in the final mask.
    """

    cleaner: Cleaner
    cache: RunCache | None
    wanted: np.ndarray | None = None

    @cached_property
    def key(self) -> str:
        return joblib.hash([self.cleaner.space.contents(), self.cleaner.mask, self.cleaner.cleaning])

    def cache_run(self, run: OpenRun, key: str) -> None:
        """Clean a run that is already open and cache it, unless there is no room for the result."""
        n_values = len(run.kept) * int(self.cleaner.mask.sum())
        if self.cache and self.cache.has_room(np.float32().itemsize * n_values):
            self.cache.put(f"{key}-{self.key}", CleanRun.of(run, self.cleaner))

    def apply(self, function: Callable[[CleanRun], T], entry: _KeyedRun) -> T:
        cleaned = self.cache.get(f"{entry.key}-{self.key}") if self.cache else None
        if cleaned is None:
            cleaned = CleanRun.of(entry.run.read(), self.cleaner)
            if self.cache:
                self.cache.put(f"{entry.key}-{self.key}", cleaned)
        if self.wanted is not None and not self.wanted.all():
            cleaned = replace(cleaned, series=cleaned.series[:, self.wanted])
        return function(cleaned)


class Runs:
    """The runs of a study. One is in memory at a time, or one for each thread of a Dask `client`.

    Without a `cleaner`, `survey` must be called first. A `cache` saves reading runs again, and a `store` lets
    a study resume. A single run needs neither, since it stays in memory.
    """

    def __init__(
        self,
        runs: list[BoldRun],
        progress: bool,
        cleaner: Cleaner | None = None,
        *,
        client: Any = None,
        cache: RunCache | None = None,
        store: CheckpointFolder | None = None,
    ) -> None:
        self._progress = progress
        self._cache = cache
        self._store = store
        self._single: CleanRun | None = None
        self._map: Callable[..., Iterator[Any]] = map
        if client is not None:
            from mscapps.brain.prepare.cluster import mapper

            self._map = mapper(client)
        self._entries = [_KeyedRun(run, _fingerprint(run) if store else str(i)) for i, run in enumerate(runs)]
        if cleaner is not None:
            self._loader = _Loader(cleaner, cache)

    def survey(self, options: RunOptions) -> Study:
        """Check all runs and settle the mask. If a mask is known early, clean each run while it is open."""
        if len(self._entries) == 1 and self._map is map:
            run = self._entries[0].run.read()
            study = survey_study([overview(run, options.cleaning)], options)
            cleaned = CleanRun.of(run, study.cleaner)
            # In Fortran order the series can serve as the engine's signals too, without a copy.
            self._single = replace(cleaned, series=np.asfortranarray(cleaned.series))
            return study
        provisional: _Loader | None = None

        def overviews() -> Iterator[Overview]:
            nonlocal provisional
            (first,) = self._overviews(partial(_read_first, options, self._cache), slice(1), options.cleaning)
            provisional = _provisional_loader(first, options, self._cache)
            yield first
            read_later = partial(_read_later, options.cleaning, provisional)
            yield from self._overviews(read_later, slice(1, None), options.cleaning)

        study = survey_study(overviews(), options)
        self._loader = _Loader(study.cleaner, self._cache)
        if provisional:
            self._loader = replace(provisional, wanted=study.cleaner.mask[provisional.cleaner.mask])
        return study

    def _overviews(
        self, read: Callable[[_KeyedRun], Overview], which: slice, cleaning: Cleaning
    ) -> Iterator[Overview]:
        """Yield each run's overview: from the checkpoint if it is there, and otherwise from `read`."""
        entries, store = self._entries[which], self._store
        if store is None:
            yield from self._map_entries(read, entries, "Reading")
            return
        names = [f"overview-{joblib.hash([entry.key, vars(cleaning)])}" for entry in entries]
        known = [store.holds(name) for name in names]
        unread = [entry for entry, done in zip(entries, known, strict=True) if not done]
        fresh = self._map_entries(read, unread, "Reading")
        for name, done in zip(names, known, strict=True):
            if done:
                record = store.read(name)
                assert record is not None
                yield Overview.restored(record)
            else:
                found = next(fresh)
                store.write(name, found.contents())
                yield found

    def map(self, function: Callable[[CleanRun], T], task: str, which: slice = slice(None)) -> Iterator[T]:
        """Apply a function to each cleaned run, in order. `task` labels the progress bar."""
        if self._single:
            return iter([function(self._single)])
        return self._map_entries(partial(self._loader.apply, function), self._entries[which], task)

    def accumulate(
        self, function: Callable[[CleanRun], T], add: Callable, kind: type[T], task: str, inputs: Any
    ) -> T:
        """Add up a function of each cleaned run, in order, keeping the running total in the checkpoint.

        The results are dataclasses of this `kind`. The stored total is named for the `task`, and for the
        `inputs`, which are all that the function depends on beside the run.
        """
        store = self._store
        if store is None:
            return reduce(add, self.map(function, task))
        keys = [entry.key for entry in self._entries]
        name = f"{task.lower()}-{joblib.hash([keys, self._loader.key, inputs])}"
        n_done, total = 0, None
        if stored := store.read(name):
            n_done, total = stored["n_runs"], kind(**stored["total"])
        due = time.monotonic()
        for n_runs, part in enumerate(self.map(function, task, slice(n_done, None)), n_done + 1):
            total = part if total is None else add(total, part)
            start = time.monotonic()
            if start >= due or n_runs == len(keys):
                store.write(name, {"n_runs": n_runs, "total": vars(total)})
                due = start + (1 + _WORK_PER_WRITE) * (time.monotonic() - start)
        assert total is not None
        return total

    def _map_entries(
        self, function: Callable[[_KeyedRun], T], entries: Sequence[_KeyedRun], task: str
    ) -> Iterator[T]:
        return with_progress(self._map(function, entries), task, "runs", self._progress, len(entries))


def _provisional_loader(first: Overview, options: RunOptions, cache: RunCache | None) -> _Loader | None:
    cleaner = provisional_cleaner(first, options)
    return None if cleaner is None else _Loader(cleaner, cache)


def _read_first(options: RunOptions, cache: RunCache | None, entry: _KeyedRun) -> Overview:
    run = entry.run.read()
    found = overview(run, options.cleaning)
    if provisional := _provisional_loader(found, options, cache):
        provisional.cache_run(run, entry.key)
    return found


def _read_later(cleaning: Cleaning, provisional: _Loader | None, entry: _KeyedRun) -> Overview:
    run = entry.run.read()
    found = overview(run, cleaning)
    if provisional:
        provisional.cache_run(run, entry.key)
    return found


class _RunHasher(NumpyHasher):
    """joblib's hash, but with `BoldRun` under the fixed name that checkpoints know it by.

    A pickle names the module of each class, so moving the class would otherwise orphan every stored run.
    """

    def save(self, obj: Any) -> None:
        if obj is BoldRun:
            self.write(pickle.GLOBAL + b"mscapps.brain.opening\nBoldRun\n")
            self.memoize(obj)
        else:
            super().save(obj)


def _fingerprint(run: BoldRun) -> str:
    """Identify a run in a checkpoint, by all that was given for it and by its files' sizes and times."""
    found = [os.stat(path) for path in run.files if os.path.exists(path)]
    return _RunHasher().hash([run, [(stat.st_size, stat.st_mtime_ns) for stat in found]])
