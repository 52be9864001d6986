"""A folder of checkpoint files, in the format of saved models."""

import os
from pathlib import Path
from typing import Any

from mscapps.messages import InputError, InputTypeError, Message, message_of
from mscapps.storage.archive import read_archive, write_archive

CHECKPOINT_VERSION = 1
_KIND, _SUFFIX = "checkpoint", ".checkpoint"


class CheckpointFolder:
    """The engine's `Store` on disk. The folder is created at the first write; other files are left alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(Message("`checkpoint` must be the path of a folder, not {got!r}.", got=path))
        self.path = Path(path).expanduser()
        if any(place.is_file() for place in (self.path, *self.path.parents)):
            raise NotADirectoryError(
                Message("`checkpoint={path}` is a file, or in one. Give a folder, old or new.", path=path)
            )
        # A process that was killed while writing leaves hidden, incomplete files.
        for leftover in self.path.glob(f".*{_SUFFIX}"):
            leftover.unlink()

    @classmethod
    def at(cls, path: str | os.PathLike[str] | None) -> "CheckpointFolder | None":
        """Open the folder that a user's `checkpoint` argument names, if it names one."""
        return None if path is None else cls(path)

    def __str__(self) -> str:
        return str(self.path)

    def holds(self, pattern: str) -> bool:
        """Return whether any record's name matches a glob pattern."""
        return any(self.path.glob(f"{pattern}{_SUFFIX}"))

    def read(self, name: str) -> dict[str, Any] | None:
        """Return the record of this name, or None if there is none."""
        path = self.path / f"{name}{_SUFFIX}"
        if not path.exists():
            return None
        try:
            kind, record = read_archive(path)
        except InputError as error:
            raise InputError(message_of(error), "Or delete it, to repeat that part of the fit.") from None
        if kind != _KIND or record["version"] > CHECKPOINT_VERSION:
            raise InputError(
                f"{path} is not a checkpoint that this version reads. Upgrade mscapps, or use another folder."
            )
        return record

    def write(self, name: str, record: dict[str, Any]) -> None:
        """Store a record. Writing "fit", which identifies the fit, deletes those of earlier runs of EM."""
        self.path.mkdir(parents=True, exist_ok=True)
        if name == "fit":
            # Without their "fit" record, there is no telling which fit these belong to.
            for orphan in self.path.glob(f"run-*{_SUFFIX}"):
                orphan.unlink()
        write_archive(self.path / f"{name}{_SUFFIX}", _KIND, record | {"version": CHECKPOINT_VERSION})
