"""A results folder that fills only on success, and never loses a file unasked."""

import json
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mscapps.messages import InputError

RECORD = "run.json"


@contextmanager
def results_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` once the block has succeeded.

    Files that an earlier run's record lists and this run does not write are removed.
    """
    _check_free(out, overwrite)
    out = out.resolve()
    nearest = next(folder for folder in (out, *out.parents) if folder.exists())
    try:
        hidden = tempfile.TemporaryDirectory(prefix=".mscapps-", dir=nearest)
    except OSError as error:
        raise OSError(f"Cannot write in {nearest}: {error.strerror}. Choose another --out.") from None
    with _exit_on_termination(), hidden:
        # The temporary folder itself is private to its owner, which results should not be.
        scratch = Path(hidden.name, "results")
        scratch.mkdir()
        yield scratch
        # Another run may have finished there in the meantime.
        _check_free(out, overwrite)
        _publish(scratch, out)


def files_in(folder: Path) -> list[str]:
    """List all files in a folder and below it, as sorted relative paths."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def require_outside(path: Path, out: Path) -> None:
    """Refuse an input that lies in the results folder."""
    if path.expanduser().resolve().is_relative_to(out.expanduser().resolve()):
        raise InputError(f"{path} is in {out}, where a result could replace it. Choose another --out.")


def _check_free(out: Path, overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Give --out a folder.")
    if out.is_dir() and not overwrite and any(not entry.name.startswith(".") for entry in out.iterdir()):
        raise FileExistsError(f"{out} is not empty. Choose another --out, or pass --overwrite.")


def _publish(scratch: Path, out: Path) -> None:
    if not out.exists():
        out.parent.mkdir(parents=True, exist_ok=True)
        scratch.rename(out)
        return
    names = files_in(scratch)
    for name in names:
        if (out / name).is_dir() or any(parent.is_file() for parent in (out / name).parents):
            raise FileExistsError(f"Something of another kind is in the way of {out / name}. Move it away.")
    stale = _recorded_files(out) - {out / name for name in names}
    # The record goes first and returns last, so a folder that has one is complete.
    (out / RECORD).unlink(missing_ok=True)
    for path in stale:
        path.unlink()
        with suppress(OSError):
            for folder in path.relative_to(out).parents[:-1]:
                (out / folder).rmdir()
    for name in sorted(names, key=lambda name: name == RECORD):
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / name).replace(out / name)


def _recorded_files(out: Path) -> set[Path]:
    try:
        record = json.loads((out / RECORD).read_text(encoding="utf-8"))
        # Another program's run.json lists nothing that may be removed.
        names = record["files"] if "mscapps" in record["versions"] else []
        paths = {(out / name).resolve() for name in names}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return {path for path in paths if path.is_relative_to(out) and path.is_file()}


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Turn a scheduler's SIGTERM into an ordinary exit, so that the scratch folder is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
