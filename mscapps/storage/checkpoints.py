"""A folder of checkpoint files, in the format of saved models."""

import os
from pathlib import Path
from typing import Any

from mscapps.messages import InputError, InputTypeError
from mscapps.storage.archive import read_archive, write_archive

CHECKPOINT_VERSION = 1
_KIND, _SUFFIX = "checkpoint", ".checkpoint"


def check_checkpoint(path: Any) -> None:
    """Refuse what cannot become a folder of checkpoints, without making one. None passes."""
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"checkpoint must be the path of a folder, not {path!r}.")
    folder = Path(path).expanduser()
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise NotADirectoryError(f"checkpoint={str(path)!r} is a file, or in one. Give a folder, old or new.")


class CheckpointFolder:
    """The engine's `Store` on disk. Other files in the folder are left alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        check_checkpoint(path)
        self.path = Path(path).expanduser()
        self.path.mkdir(parents=True, exist_ok=True)
        # What a killed process was writing.
        for leftover in self.path.glob(f".*{_SUFFIX}"):
            leftover.unlink()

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
        if name == "fit":
            # Records without their first file cannot be told to belong to this fit.
            for orphan in self.path.glob(f"run-*{_SUFFIX}"):
                orphan.unlink()
        write_archive(self.path / f"{name}{_SUFFIX}", _KIND, record | {"version": CHECKPOINT_VERSION})
