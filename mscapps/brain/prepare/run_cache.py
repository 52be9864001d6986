"""Keep cleaned runs on disk, so that a run need not be read and cleaned a second time."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mscapps.brain.prepare.series import CleanRun
from mscapps.storage.atomic import atomic_path


@dataclass(frozen=True)
class RunCache:
    """A folder of cleaned runs, which always leaves `reserved_bytes` of the disk free.

    Nothing depends on it: a run that did not fit, or that a worker cannot see, is cleaned again.
    """

    folder: Path
    reserved_bytes: int

    def has_room(self, n_bytes: int) -> bool:
        return self.folder.is_dir() and shutil.disk_usage(self.folder).free - n_bytes > self.reserved_bytes

    def put(self, key: str, run: CleanRun) -> None:
        """Store a run if there is room for it."""
        if self.has_room(run.series.nbytes):
            # A write can still fail, since a quota may run out before the disk does.
            with suppress(OSError), atomic_path(self.folder / f"{key}.run") as path, path.open("wb") as file:
                # The arrays are not zipped, since the checksums would cost as much as the reduction.
                for part in (run.series, run.chosen, run.times, run.t_r):
                    np.save(file, part)

    def get(self, key: str) -> CleanRun | None:
        """Return a stored run, or None if it is absent or damaged."""
        with suppress(OSError, EOFError, ValueError), (self.folder / f"{key}.run").open("rb") as file:
            return CleanRun(np.load(file), np.load(file), np.load(file), float(np.load(file)))
        return None


@contextmanager
def open_run_cache(checkpoint: Path | None) -> Iterator[RunCache]:
    """Open a cache in a checkpoint's folder, or else a temporary one. It uses at most half the free space."""
    if checkpoint is None:
        with tempfile.TemporaryDirectory(prefix="mscapps-", ignore_cleanup_errors=True) as name:
            yield RunCache(Path(name), shutil.disk_usage(name).free // 2)
        return
    folder = checkpoint / "cleaned-runs"
    folder.mkdir(parents=True, exist_ok=True)
    # These are partial files, left by a process that was killed.
    for leftover in folder.glob(".*.run"):
        leftover.unlink()
    taken = sum(path.stat().st_size for path in folder.glob("*.run"))
    yield RunCache(folder, (shutil.disk_usage(folder).free + taken) // 2)
