"""Look up a column of ``obs`` or ``var`` that the user has named."""

import pandas as pd
from anndata import AnnData

from mscapps.messages import InputKeyError, Message


def named_column(adata: AnnData, table: str, name: str, argument: str) -> pd.Series:
    """Return a column of the `table` "obs" or "var", or refuse the `argument` that gave its name."""
    frame = getattr(adata, table)
    if name not in frame:
        raise InputKeyError(
            f"The data have no column {name!r} in {table}.",
            Message("Set `{argument}` to one of {columns}.", argument=argument, columns=list(frame)),
        )
    return frame[name]
