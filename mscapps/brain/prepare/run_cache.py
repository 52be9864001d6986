"""Cleaned runs on disk, so that a run need not be read and cleaned a second time."""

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
class Shelf:
    """Only ever a saving: what does not fit, or lies where a worker cannot see it, is simply not found.

    So many bytes of the disk are always left free.
    """

    folder: Path
    reserve: int

    def has_room(self, n_bytes: int) -> bool:
        return self.folder.is_dir() and shutil.disk_usage(self.folder).free - n_bytes > self.reserve

    def put(self, key: str, run: CleanRun) -> None:
        if self.has_room(run.series.nbytes):
            # A quota can end before the disk does.
            with suppress(OSError), atomic_path(self.folder / f"{key}.run") as path, path.open("wb") as file:
                # One after another, since a zip's checksums would cost as much as the reduction.
                for part in (run.series, run.chosen, run.times, run.t_r):
                    np.save(file, part)

    def get(self, key: str) -> CleanRun | None:
        with suppress(OSError, EOFError, ValueError), (self.folder / f"{key}.run").open("rb") as file:
            return CleanRun(np.load(file), np.load(file), np.load(file), float(np.load(file)))
        return None


@contextmanager
def open_shelf(checkpoint: Path | None) -> Iterator[Shelf]:
    """In the folder of a checkpoint, or else in a temporary one. It takes at most half of the free space."""
    if checkpoint is None:
        with tempfile.TemporaryDirectory(prefix="mscapps-", ignore_cleanup_errors=True) as name:
            yield Shelf(Path(name), shutil.disk_usage(name).free // 2)
        return
    folder = checkpoint / "cleaned-runs"
    folder.mkdir(parents=True, exist_ok=True)
    # What a killed process was writing.
    for leftover in folder.glob(".*.run"):
        leftover.unlink()
    taken = sum(path.stat().st_size for path in folder.glob("*.run"))
    yield Shelf(folder, (shutil.disk_usage(folder).free + taken) // 2)
