"""Get the expression matrix out of an AnnData, and match other values to its spots and genes."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.compute.blocks import RemoteRows, converted, each_part
from mscapps.compute.lazy_arrays import as_rows, is_dask
from mscapps.messages import InputError, InputKeyError, examples, warn


class Values(NamedTuple):
    """One of an AnnData's matrices: what to call it, and the arguments that choose it."""

    stored: Any
    name: str
    layer: str | None = None
    use_raw: bool = False


def _values(adata: AnnData, layer: str | None, use_raw: bool) -> Values:
    if use_raw:
        return Values(adata.raw.X, "adata.raw", use_raw=True)
    if layer is None:
        return Values(adata.X, "adata.X")
    return Values(adata.layers[layer], f"adata.layers[{layer!r}]", layer)


def all_values(adata: AnnData) -> Iterator[Values]:
    for layer in (None, *_layers(adata)):
        yield _values(adata, layer, False)
    if adata.raw is not None:
        yield _values(adata, None, True)


def values_of(adata: AnnData, layer: str | None, use_raw: bool) -> Values:
    if use_raw and layer is not None:
        raise InputError("`use_raw` and `layer` both choose the values. Leave one out.")
    if use_raw and adata.raw is None:
        raise InputError("adata has no .raw. Leave use_raw out.")
    if layer is not None and layer not in adata.layers:
        raise InputKeyError(
            f"adata has no layer {layer!r}. Set layer to one of {_layers(adata)}, or leave it out."
        )
    values = _values(adata, layer, use_raw)
    if values.stored is None:
        raise InputError(
            f"adata.X is empty. Set layer to the one that holds the counts, from {_layers(adata)}."
        )
    return values


def numbered(names: pd.Index) -> pd.MultiIndex:
    """Return the names with how often each came before, so that repeated ones pair in order of appearance."""
    series = pd.Series(names.astype(str))
    return pd.MultiIndex.from_arrays([series, series.groupby(series).cumcount()])


def in_order_of_var(adata: AnnData) -> sparse.csr_array:
    """Return the matrix of ones that takes the genes of ``adata.raw`` to those of ``adata.var``."""
    rows = numbered(adata.raw.var_names).get_indexer(numbered(adata.var_names))
    if (rows < 0).any():
        raise InputError(
            f"adata.raw lacks {np.sum(rows < 0):,} genes of adata.var "
            f"({examples(adata.var_names[rows < 0])}). Use adata.raw.to_adata() in place of adata and "
            "use_raw."
        )
    if adata.raw.n_vars > adata.n_vars:
        warn(
            f"Of the {adata.raw.n_vars:,} genes in adata.raw, only the {adata.n_vars:,} in adata.var can "
            "hold results and are used. For all, use adata.raw.to_adata() in place of adata and use_raw."
        )
    ones = np.ones(adata.n_vars, dtype=np.float32)
    return sparse.csr_array((ones, (rows, np.arange(adata.n_vars))), shape=(adata.raw.n_vars, adata.n_vars))


def expression_matrix(values: Values, exact: bool = False) -> sparse.csr_array | RemoteRows:
    """A copy of spots × genes as CSR, float32 unless `exact`. That of a Dask array stays on the workers."""
    matrix = as_csr(values.stored, np.float64 if exact and values.stored.dtype != np.float32 else np.float32)
    if n_bad := sum(each_part(lambda part, _: np.count_nonzero(~np.isfinite(part.data)), matrix)):
        raise InputError(
            f"{values.name} has {n_bad} NaN or infinite values, or masked ones. "
            "Where they mean that nothing was read, set them to 0; otherwise drop those genes or spots."
        )
    return matrix


def aligned(values: Any, names: pd.Index, argument: str) -> np.ndarray:
    """An array in the order of `names`. A Series or DataFrame that has them as labels goes by label."""
    if isinstance(values, pd.Series | pd.DataFrame) and not isinstance(values.index, pd.RangeIndex):
        labels = values.index.astype(str)
        known = names.isin(labels)
        if len(labels) != len(names) or (labels[known] != names[known]).any():
            if not (labels.is_unique and known.all()):
                raise InputError(
                    f"The labels of {argument} do not match the {len(names)} names in adata one to one. "
                    "Reindex it by those names, or pass an array in their order."
                )
            values = values.iloc[labels.get_indexer(names)]
    array = np.ma.masked_array(values)
    # By way of a list, objects and pandas' own types become plain ones, and masked entries None.
    return np.array(array.tolist()) if array.dtype == object or array.mask.any() else np.asarray(array)


def _layers(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]


def as_csr(stored: Any, dtype: Any = np.float32) -> sparse.csr_array | RemoteRows:
    if is_dask(stored):
        return converted(partial(_tidy_csr, dtype=dtype), as_rows(stored, dtype), stored.shape[1])
    return _tidy_csr(stored.to_memory() if hasattr(stored, "to_memory") else stored, dtype)


def _tidy_csr(stored: Any, dtype: Any) -> sparse.csr_array:
    values = stored if sparse.issparse(stored) else np.ma.masked_array(stored, dtype=dtype).filled(np.nan)
    matrix = sparse.csr_array(values, dtype=dtype, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
