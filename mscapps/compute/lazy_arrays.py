"""Recognise Dask arrays without importing Dask."""

import sys
from typing import Any

import numpy as np


def is_dask(x: Any) -> bool:
    """Return whether `x` is a Dask array."""
    return "dask.array" in sys.modules and isinstance(x, sys.modules["dask.array"].Array)


def as_rows(x: Any, dtype: Any = None, keep_masks: bool = False) -> Any:
    """Wrap a Dask array as `RemoteRows`, and return any other matrix as it is."""
    if not is_dask(x):
        return x
    from mscapps.compute.dask import DaskRows

    return DaskRows.of(x, np.dtype(dtype or x.dtype), keep_masks)
