"""A folder of checkpoint files, in the format of saved models."""

import os
from pathlib import Path
from typing import Any

from mscapps.messages import InputError, InputTypeError, Message
from mscapps.storage.archive import read_archive, write_archive

CHECKPOINT_VERSION = 1
_KIND, _SUFFIX = "checkpoint", ".checkpoint"


def _check_folder(path: Any) -> None:
    """Refuse what cannot become a folder of checkpoints."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"checkpoint must be the path of a folder, not {path!r}.")
    folder = Path(path).expanduser()
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise NotADirectoryError(
            Message("`checkpoint={path}` is a file, or in one. Give a folder, old or new.", path=path)
        )


class CheckpointFolder:
    """The engine's `Store` on disk. It is made at the first write, and other files in it are left alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        _check_folder(path)
        self.path = Path(path).expanduser()
        # These are what a killed process was writing.
        for leftover in self.path.glob(f".*{_SUFFIX}"):
            leftover.unlink()

    @classmethod
    def at(cls, path: str | os.PathLike[str] | None) -> "CheckpointFolder | None":
        """Open the folder that a user's `checkpoint` argument names, if it names one."""
        return None if path is None else cls(path)

    def __str__(self) -> str:
        return str(self.path)

    def holds(self, pattern: str) -> bool:
        """Whether there is a record of this name, in which * stands for anything."""
        return any(self.path.glob(f"{pattern}{_SUFFIX}"))

    def read(self, name: str) -> dict[str, Any] | None:
        path = self.path / f"{name}{_SUFFIX}"
        if not path.exists():
            return None
        try:
            kind, record = read_archive(path)
        except ValueError as error:
            raise InputError(f"{error} Or delete it, and that part of the fit is done again.") from None
        if kind != _KIND or record["version"] > CHECKPOINT_VERSION:
            raise InputError(
                f"{path} is not a checkpoint that this mscapps reads. Upgrade it, or give another folder."
            )
        return record

    def write(self, name: str, record: dict[str, Any]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if name == "fit":
            # Records without their first file cannot be told to belong to this fit.
            for orphan in self.path.glob(f"run-*{_SUFFIX}"):
                orphan.unlink()
        write_archive(self.path / f"{name}{_SUFFIX}", _KIND, record | {"version": CHECKPOINT_VERSION})
