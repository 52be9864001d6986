"""Convert names and columns to forms that AnnData can write."""

import numpy as np
import pandas as pd


def storable_name(name: object) -> str:
    """Return a name that HDF5 and Zarr accept as a key."""
    text = str(name).replace("/", "_").replace("\\", "_")
    return f"{text}_" if text in ("", ".", "..", "_index") else text


def storable_column(values: pd.Series) -> object:
    """Return a column that AnnData can write. Text becomes categorical, so that it can be missing."""
    if values.dtype != object and not isinstance(values.dtype, pd.StringDtype):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if pd.api.types.infer_dtype(values) == "boolean":
        return pd.array(values, dtype="boolean")
    return pd.Categorical(values.map(str, na_action="ignore").to_numpy(dtype=object))


def storable_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose headings and columns AnnData can write."""
    columns = {storable_name(column): storable_column(frame[column]) for column in frame}
    return pd.DataFrame(columns, index=frame.index)
