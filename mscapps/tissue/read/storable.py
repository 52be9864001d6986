"""Convert names and columns to forms that AnnData can write."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from mscapps.messages import examples, note


def storable_name(name: object) -> str:
    """Return a name that HDF5 and Zarr accept as a key."""
    text = str(name).replace("/", "_").replace("\\", "_")
    return f"{text}_" if text in ("", ".", "..", "_index") else text


def storable_names(names: Iterable[object]) -> list[str]:
    """Return distinct names that are accepted as keys. One that is acceptable already never gives way."""
    given = np.array(list(map(str, names)), dtype=object)
    stored = np.array(list(map(storable_name, given)), dtype=object)
    unchanged_first = np.argsort(stored != given, kind="stable")
    stored[unchanged_first] = make_index_unique(pd.Index(stored[unchanged_first]))
    if renamed := [f"{old} to {new}" for old, new in zip(given, stored, strict=True) if old != new]:
        note(f"Changed names that an h5ad file cannot hold: {examples(renamed)}.")
    return list(stored)


def storable_column(values: pd.Series) -> object:
    """Return a column that AnnData can write. Text becomes categorical, so that it can be missing."""
    if values.dtype != object and not isinstance(values.dtype, pd.StringDtype):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if pd.api.types.infer_dtype(values) == "boolean":
        return pd.array(values, dtype="boolean")
    return pd.Categorical(values.map(str, na_action="ignore").to_numpy(dtype=object))


def storable_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose headings and columns AnnData can write."""
    named = frame.set_axis(storable_names(frame.columns), axis=1)
    columns = {column: storable_column(values) for column, values in named.items()}
    return pd.DataFrame(columns, index=frame.index)
