"""Save a finished fit, even if parts of its AnnData cannot be written or a later step fails."""

import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from mscapps.messages import examples, note, warn, write_line


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write an h5ad file. Parts of the input that AnnData cannot write are left out, with a warning."""
    with anndata.settings.override(allow_write_nullable_strings=True), _without_slashes(adata, path):
        try:
            adata.write_h5ad(path, compression="gzip", compression_opts=1)
        except OSError:
            raise
        except Exception:
            if not (dropped := _drop_unwritable(adata)):
                raise
            adata.write_h5ad(path, compression="gzip", compression_opts=1)
            warn(f"{path.name} lacks {', '.join(dropped)} of the input, which AnnData cannot write.")


@contextmanager
def _without_slashes(adata: AnnData, path: Path) -> Iterator[None]:
    """Rename columns of ``obsm`` such as the cell type "L2/3" for a while, since HDF5 reads them as paths."""
    tables = {
        name: table
        for name, table in adata.obsm.items()
        if isinstance(table, pd.DataFrame) and any("/" in str(column) for column in table)
    }
    for name, table in tables.items():
        adata.obsm[name] = table.rename(columns=lambda column: str(column).replace("/", "|"))
    if tables:
        note(f"In {path.name}, '|' stands for '/' in the columns of {examples(list(tables))}.")
    try:
        yield
    finally:
        adata.obsm.update(tables)


def _drop_unwritable(adata: AnnData) -> list[str]:
    """Delete the entries that AnnData cannot write, and return their names."""
    dropped = []
    for slot in ("obs", "var", "obsm", "varm", "uns"):
        entries = getattr(adata, slot)
        if isinstance(entries, pd.DataFrame) and entries.index.name in entries:
            entries.index.name = None
        for name in list(entries):
            if not _is_writable(
                entries[[name]] if isinstance(entries, pd.DataFrame) else {name: entries[name]}
            ):
                del entries[name]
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
def saving_on_error() -> Iterator[Callable[[AnnData], None]]:
    """Yield a function that registers a fit, which is saved in a temporary file if the block fails."""
    fitted: list[AnnData] = []
    try:
        yield fitted.append
    except Exception:
        # An error while saving must not hide the original error.
        with suppress(Exception):
            for adata in fitted:
                path = Path(tempfile.mkdtemp(prefix="mscapps-"), "tissue.h5ad")
                write_h5ad(adata, path)
                write_line(f"The fit was finished before the error below, and is saved as {path}")
        raise
