"""Cleaned runs on disk, so that a run need not be read and cleaned a second time."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from mscapps.brain.series import CleanRun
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
            with suppress(OSError), atomic_path(self.folder / f"{key}.npz") as path:
                np.savez(path, **vars(run))

    def get(self, key: str) -> CleanRun | None:
        with (
            suppress(OSError, BadZipFile, EOFError, ValueError),
            (self.folder / f"{key}.npz").open("rb") as file,
        ):
            stored = np.load(file)
            return CleanRun(stored["series"], stored["chosen"], stored["times"], float(stored["t_r"]))
        return None


@contextmanager
def open_shelf(checkpoint: Path | None) -> Iterator[Shelf]:
    """In the folder of a checkpoint, or else in a temporary one. It takes at most half of the free space."""
    if checkpoint is None:
        with tempfile.TemporaryDirectory(prefix="mscapps-", ignore_cleanup_errors=True) as name:
            yield Shelf(Path(name), shutil.disk_usage(name).free // 2)
        return
    folder = checkpoint / "cleaned-runs"
    folder.mkdir(exist_ok=True)
    # What a killed process was writing.
    for leftover in folder.glob(".*.npz"):
        leftover.unlink()
    taken = sum(path.stat().st_size for path in folder.glob("*.npz"))
    yield Shelf(folder, (shutil.disk_usage(folder).free + taken) // 2)
