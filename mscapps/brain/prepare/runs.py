"""Go through the runs of a study one at a time, here or on Dask, reading each as seldom as can be."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np
from tqdm import tqdm

from mscapps.brain.prepare.cleaning import Cleaner, cleaning_of
from mscapps.brain.prepare.overview import Overview, overview
from mscapps.brain.prepare.run_cache import Shelf
from mscapps.brain.prepare.series import CleanRun
from mscapps.brain.prepare.survey import Study, early_cleaner, survey_study
from mscapps.brain.read.opening import BoldRun, OpenRun
from mscapps.storage.checkpoints import CheckpointFolder

T = TypeVar("T")
# A running total is written whenever the work since the last write has taken this many times as long.
_WORK_PER_WRITE = 10


class _Entry(NamedTuple):
    run: BoldRun
    key: str


@dataclass(frozen=True, eq=False)
class _Cleaning:
    """All that a worker needs to come by a cleaned run. Of the cleaner's voxels, it gives those `wanted`."""

    cleaner: Cleaner
    shelf: Shelf | None
    wanted: np.ndarray | None = None

    @cached_property
    def key(self) -> str:
        return joblib.hash([self.cleaner.space.contents(), self.cleaner.mask, self.cleaner.cleaning])

    def shelve(self, run: OpenRun, key: str) -> None:
        n_values = len(run.kept) * int(self.cleaner.mask.sum())
        if self.shelf and self.shelf.has_room(np.float32().itemsize * n_values):
            self.shelf.put(f"{key}-{self.key}", CleanRun.of(run, self.cleaner))

    def apply(self, function: Callable[[CleanRun], T], entry: _Entry) -> T:
        cleaned = self.shelf.get(f"{entry.key}-{self.key}") if self.shelf else None
        if cleaned is None:
            cleaned = CleanRun.of(entry.run.read(), self.cleaner)
            if self.shelf:
                self.shelf.put(f"{entry.key}-{self.key}", cleaned)
        if self.wanted is not None and not self.wanted.all():
            cleaned = replace(cleaned, series=cleaned.series[:, self.wanted])
        return function(cleaned)


class Runs:
    """Has one run in memory at a time, or one for each thread of a Dask `client`.

    Without a `cleaner`, `survey` comes first. A `shelf` saves reading runs again, and a `store` lets a study
    resume. A lone run needs neither, since it stays in memory.
    """

    def __init__(
        self,
        runs: list[BoldRun],
        progress: bool,
        cleaner: Cleaner | None = None,
        *,
        client: Any = None,
        shelf: Shelf | None = None,
        store: CheckpointFolder | None = None,
    ) -> None:
        self._progress = progress
        self._shelf = shelf
        self._store = store
        self._lone: CleanRun | None = None
        self._map: Callable[..., Iterator[Any]] = map
        if client is not None:
            from mscapps.brain.prepare.cluster import mapper

            self._map = mapper(client)
        self._entries = [_Entry(run, _identity(run) if store else str(i)) for i, run in enumerate(runs)]
        if cleaner is not None:
            self._cleaning = _Cleaning(cleaner, shelf)

    def survey(self, options: dict[str, Any], changed: dict[str, Any]) -> Study:
        """Check all runs. Where the mask is known beforehand, each is also cleaned while it is open."""
        if len(self._entries) == 1 and self._map is map:
            run = self._entries[0].run.read()
            study = survey_study([overview(run, options)], options, changed)
            cleaned = CleanRun.of(run, study.cleaner)
            # Stored voxel by voxel, it can be the engine's signals too, without a copy.
            self._lone = replace(cleaned, series=np.asfortranarray(cleaned.series))
            return study
        early: _Cleaning | None = None

        def overviews() -> Iterator[Overview]:
            nonlocal early
            (first,) = self._overviews(partial(_check_first, options, self._shelf), slice(1), options)
            early = _early_cleaning(first, options, self._shelf)
            yield first
            yield from self._overviews(partial(_check, cleaning_of(options), early), slice(1, None), options)

        study = survey_study(overviews(), options, changed)
        self._cleaning = _Cleaning(study.cleaner, self._shelf)
        if early:
            self._cleaning = replace(early, wanted=study.cleaner.mask[early.cleaner.mask])
        return study

    def _overviews(
        self, check: Callable[[_Entry], Overview], which: slice, options: dict[str, Any]
    ) -> Iterator[Overview]:
        entries, store = self._entries[which], self._store
        if store is None:
            yield from self._each(check, entries, "Reading")
            return
        names = [f"overview-{joblib.hash([entry.key, cleaning_of(options)])}" for entry in entries]
        known = [store.holds(name) for name in names]
        fresh = self._each(check, [e for e, done in zip(entries, known, strict=True) if not done], "Reading")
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
        """A function of each cleaned run, in order."""
        if self._lone:
            return iter([function(self._lone)])
        return self._each(partial(self._cleaning.apply, function), self._entries[which], task)

    def total(self, function: Callable[[CleanRun], T], add: Callable[[T, T], T], task: str, of: Any) -> T:
        """Add up a function of each cleaned run, in order. `of` is all else that the function depends on."""
        store = self._store
        if store is None:
            return reduce(add, self.map(function, task))
        keys = [entry.key for entry in self._entries]
        name = f"{task.lower()}-{joblib.hash([keys, self._cleaning.key, of])}"
        record = store.read(name) or {"n_runs": 0}
        due = time.monotonic()
        for part in self.map(function, task, slice(record["n_runs"], None)):
            total = add(record["total"], part) if record["n_runs"] else part
            record = {"n_runs": record["n_runs"] + 1, "total": total}
            start = time.monotonic()
            if start >= due or record["n_runs"] == len(keys):
                store.write(name, record)
                due = start + (1 + _WORK_PER_WRITE) * (time.monotonic() - start)
        return record["total"]

    def _each(self, function: Callable[[_Entry], T], entries: Sequence[_Entry], task: str) -> Iterator[T]:
        results = self._map(function, entries)
        quiet = not self._progress
        return iter(tqdm(results, task, len(entries), leave=False, unit=" runs", delay=2, disable=quiet))


def _early_cleaning(first: Overview, options: dict[str, Any], shelf: Shelf | None) -> _Cleaning | None:
    cleaner = early_cleaner(first, options)
    return None if cleaner is None else _Cleaning(cleaner, shelf)


def _check_first(options: dict[str, Any], shelf: Shelf | None, entry: _Entry) -> Overview:
    run = entry.run.read()
    found = overview(run, options)
    if early := _early_cleaning(found, options, shelf):
        early.shelve(run, entry.key)
    return found


def _check(settings: dict[str, Any], early: _Cleaning | None, entry: _Entry) -> Overview:
    run = entry.run.read()
    found = overview(run, settings)
    if early:
        early.shelve(run, entry.key)
    return found


def _identity(run: BoldRun) -> str:
    """What a run is known by in a checkpoint: all that was given, and the size and time of its files."""
    found = [os.stat(path) for path in run.files if os.path.exists(path)]
    return joblib.hash([run, [(stat.st_size, stat.st_mtime_ns) for stat in found]])
