"""What every command shares: a results folder that fills only on success, and one-line errors."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import matplotlib


@contextmanager
def results_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` once the block has succeeded."""
    matplotlib.use("Agg")
    try:
        out = out.expanduser()
        if out.exists() and not out.is_dir():
            raise NotADirectoryError(f"{out} is a file. Give --out a folder.")
        if out.is_dir() and any(not entry.name.startswith(".") for entry in out.iterdir()) and not overwrite:
            raise FileExistsError(f"{out} is not empty. Choose another --out, or pass --overwrite.")
        nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.is_dir())
        with tempfile.TemporaryDirectory(prefix=".mscapps-", dir=nearest) as scratch:
            yield Path(scratch)
            out.mkdir(parents=True, exist_ok=True)
            for entry in sorted(Path(scratch).iterdir()):
                entry.replace(out / entry.name)
    except (OSError, ValueError, KeyError, MemoryError) as error:
        message = error.args[0] if isinstance(error, KeyError) else error
        raise click.ClickException(" ".join(str(message).split())) from None
