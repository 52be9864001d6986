"""Keep a finished fit, whatever else in its object cannot be written and whatever fails after it."""

import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import anndata
import click
import h5py
import pandas as pd
from anndata import AnnData

from mscapps.messages import warn


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write the object, if need be without the parts of the input that AnnData reads but cannot write."""
    with anndata.settings.override(allow_write_nullable_strings=True):
        try:
            adata.write_h5ad(path, compression="gzip", compression_opts=1)
        except OSError:
            raise
        except Exception:
            if not (dropped := _drop_unwritable(adata)):
                raise
            adata.write_h5ad(path, compression="gzip", compression_opts=1)
            warn(f"{path.name} lacks {', '.join(dropped)} of the input, which AnnData cannot write.")


def _drop_unwritable(adata: AnnData) -> list[str]:
    dropped = []
    for slot in ("obs", "var", "obsm", "varm", "uns"):
        held = getattr(adata, slot)
        if isinstance(held, pd.DataFrame) and held.index.name in held:
            held.index.name = None
        for name in list(held):
            if not _is_writable(held[[name]] if isinstance(held, pd.DataFrame) else {name: held[name]}):
                del held[name]
                dropped.append(f"{slot}[{name!r}]")
    if adata.raw is not None and not _is_writable(adata.raw.var):
        adata.raw = None
        dropped.append(".raw")
    return dropped


def _is_writable(element: Any) -> bool:
    with h5py.File(io.BytesIO(), "w") as file, warnings.catch_warnings(action="ignore"), suppress(Exception):
        anndata.io.write_elem(file, "trial", element)
        return True
    return False


@contextmanager
def rescuing() -> Iterator[Callable[[AnnData], None]]:
    """Yield a function that takes a fitted object, which goes to a temporary file if the block then fails."""
    fitted: list[AnnData] = []
    try:
        yield fitted.append
    except Exception:
        # The first error is the one to report, so one in saving must not replace it.
        with suppress(Exception):
            for adata in fitted:
                path = Path(tempfile.mkdtemp(prefix="mscapps-"), "tissue.h5ad")
                write_h5ad(adata, path)
                click.echo(f"The fit was finished before the error below, and is saved as {path}", err=True)
        raise
