"""A results folder that fills only on success, and never loses a file unasked."""

import json
import os
import shutil
import signal
import sys
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mscapps.messages import InputError
from mscapps.storage.atomic import atomic_path
from mscapps.text.files import is_twin

RECORD = "run.json"
# A run works in a hidden folder. It holds the new results, the old ones once they have been moved aside, and,
# only while files are being moved, a journal that lists the new ones.
_HIDDEN = ".mscapps-"
_NEW, _OLD, _JOURNAL = "results", "replaced", "moving.json"


@contextmanager
def results_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` once the block has succeeded.

    Files that an earlier run's record lists and this run does not write are removed. If the move is
    interrupted, the earlier results are put back: at once or, if the process was killed, by the next run.
    """
    for earlier in out.resolve().glob(f"{_HIDDEN}*"):
        # One that has not begun to move files may belong to a run that is still going on.
        if (earlier / _JOURNAL).exists() or (earlier / _OLD).exists():
            _clear_away(earlier)
    _check_free(out, overwrite)
    out = out.resolve()
    nearest = next(folder for folder in (out, *out.parents) if folder.exists())
    # On Windows, whatever is made in one of tempfile's folders stays private to its owner after a move.
    hidden = nearest / f"{_HIDDEN}{uuid.uuid4().hex[:8]}"
    try:
        (hidden / _NEW).mkdir(parents=True)
    except OSError as error:
        raise OSError(f"Cannot write in {nearest}: {error.strerror}. Choose another --out.") from None
    with _exit_on_termination():
        try:
            yield hidden / _NEW
            # Another run may have finished there in the meantime.
            _check_free(out, overwrite)
            if out.exists():
                hidden = hidden if nearest == out else hidden.rename(out / hidden.name)
                _exchange(hidden)
            else:
                out.parent.mkdir(parents=True, exist_ok=True)
                (hidden / _NEW).rename(out)
        finally:
            _clear_away(hidden)


def files_in(folder: Path) -> list[str]:
    """List all files in a folder and below it, as sorted relative paths."""
    files = (path for path in folder.rglob("*") if path.is_file() and not is_twin(path))
    return sorted(path.relative_to(folder).as_posix() for path in files)


def require_outside(path: Path, out: Path) -> None:
    """Refuse an input that lies in the results folder."""
    if path.expanduser().resolve().is_relative_to(out.expanduser().resolve()):
        raise InputError(f"{path} is in {out}, where a result could replace it. Choose another --out.")


def _check_free(out: Path, overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Give --out a folder.")
    if out.is_dir() and not overwrite and any(not entry.name.startswith(".") for entry in out.iterdir()):
        raise FileExistsError(f"{out} is not empty. Choose another --out, or pass --overwrite.")


def _exchange(hidden: Path) -> None:
    """Move the old results into the hidden folder, and the new ones out into the folder that holds it."""
    out = hidden.parent
    new = files_in(hidden / _NEW)
    for name in new:
        if (out / name).is_dir() or any(parent.is_file() for parent in (out / name).parents):
            raise FileExistsError(f"Something of another kind is in the way of {out / name}. Move it away.")
    old = {*new, *(path.relative_to(out).as_posix() for path in _recorded_files(out))}
    with atomic_path(hidden / _JOURNAL) as scratch:
        scratch.write_text(json.dumps(new), encoding="utf-8")
    # The record goes first and returns last, so a folder that has one is complete.
    _move(_record_last(old)[::-1], out, hidden / _OLD)
    _remove_empty_folders(old, out)
    _move(_record_last(new), hidden / _NEW, out)
    (hidden / _JOURNAL).unlink()


def _clear_away(hidden: Path) -> None:
    """Undo an unfinished exchange, and delete the hidden folder. If cut short, this can be repeated."""
    if (hidden / _JOURNAL).exists():
        out = hidden.parent
        listed = json.loads((hidden / _JOURNAL).read_bytes())
        new = {name for name in listed if Path(os.path.abspath(out / name)).is_relative_to(out)}
        _move(_record_last(new - set(files_in(hidden / _NEW)))[::-1], out, hidden / _NEW)
        _remove_empty_folders(new, out)
        _move(_record_last(files_in(hidden / _OLD)), hidden / _OLD, out)
        (hidden / _JOURNAL).unlink()
    shutil.rmtree(hidden, ignore_errors=True)


def _record_last(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (name == RECORD, name))


def _move(names: list[str], source: Path, target: Path) -> None:
    for name in names:
        if (source / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).replace(target / name)


def _remove_empty_folders(names: Iterable[str], out: Path) -> None:
    for name in names:
        with suppress(OSError):
            for folder in Path(name).parents[:-1]:
                (out / folder).rmdir()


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
