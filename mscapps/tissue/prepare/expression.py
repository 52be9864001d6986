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
from mscapps.messages import Advice, InputError, InputKeyError, Message, counted, examples, warn


class Values(NamedTuple):
    """One of an AnnData's expression matrices, with the arguments that choose it."""

    stored: Any
    layer: str | None = None
    use_raw: bool = False

    @property
    def name(self) -> str:
        return matrix_name(self.layer, self.use_raw)


def matrix_name(layer: str | None, use_raw: bool) -> str:
    """Return what messages call the matrix that these arguments choose."""
    return "the .raw matrix" if use_raw else "X" if layer is None else f"the layer {layer!r}"


def all_values(adata: AnnData) -> Iterator[Values]:
    """Yield ``X``, every layer and ``.raw``, as far as they exist."""
    if adata.X is not None:
        yield Values(adata.X)
    for layer in _layers(adata):
        yield Values(adata.layers[layer], layer)
    if adata.raw is not None:
        yield Values(adata.raw.X, use_raw=True)


def values_of(adata: AnnData, layer: str | None, use_raw: bool) -> Values:
    """Return the matrix that `layer` and `use_raw` choose, or refuse them if there is none."""
    if use_raw:
        if layer is not None:
            raise InputError(Message("`use_raw` and `layer` both choose the values. Leave one out."))
        if adata.raw is None:
            raise InputError(Message("The data have no .raw matrix. Leave `use_raw` out."))
        return Values(adata.raw.X, use_raw=True)
    choose = "set `layer` to one of {layers}"
    if layer is not None and layer not in adata.layers:
        advice = Advice(choose, "leave it out", layers=_layers(adata))
        raise InputKeyError(f"The data have no layer {layer!r}.", advice)
    if (stored := adata.X if layer is None else adata.layers[layer]) is None:
        raise InputError("X is empty.", Advice(choose, "store the counts in X", layers=_layers(adata)))
    return Values(stored, layer)


def numbered(names: pd.Index) -> pd.MultiIndex:
    """Pair each name with the number of its earlier occurrences, so that duplicates match in order."""
    series = pd.Series(names.astype(str))
    return pd.MultiIndex.from_arrays([series, series.groupby(series).cumcount()])


def raw_to_var_matrix(adata: AnnData) -> sparse.csr_array:
    """Build the 0/1 matrix that selects and reorders the genes of ``raw`` to match those of ``var``."""
    rows = numbered(adata.raw.var_names).get_indexer(numbered(adata.var_names))
    if len(absent := adata.var_names[rows < 0]):
        raise InputError(
            f"adata.raw lacks {counted(len(absent), 'gene')} of adata.var ({examples(absent)}). Use "
            "adata.raw.to_adata() in place of adata and use_raw."
        )
    if adata.raw.n_vars > adata.n_vars:
        warn(
            f"Of the {adata.raw.n_vars:,} genes in adata.raw, only the {adata.n_vars:,} in adata.var can "
            "hold results and are used. For all, use adata.raw.to_adata() in place of adata and use_raw."
        )
    ones = np.ones(adata.n_vars, dtype=np.float32)
    return sparse.csr_array((ones, (rows, np.arange(adata.n_vars))), shape=(adata.raw.n_vars, adata.n_vars))


def expression_matrix(values: Values, exact: bool = False) -> sparse.csr_array | RemoteRows:
    """Copy spots × genes into a CSR matrix, and refuse values that are not finite.

    The result is float32, unless `exact` asks for the precision of the input. A Dask array stays on the
    workers.
    """
    matrix = as_csr(values.stored, np.float64 if exact and values.stored.dtype != np.float32 else np.float32)
    if n_bad := sum(each_part(lambda part, _: np.count_nonzero(~np.isfinite(part.data)), matrix)):
        raise InputError(
            f"Found {counted(n_bad, 'masked, NaN or infinite value')} in {values.name}. "
            "Where they mean that nothing was read, set them to 0; otherwise drop those genes or spots."
        )
    return matrix


def aligned(values: Any, names: pd.Index, argument: str) -> np.ndarray:
    """Return the values as an array in the order of `names`. A labelled Series or DataFrame is reindexed."""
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
    # Going through a list turns objects and pandas' own types into plain ones, and masked entries into None.
    return np.array(array.tolist()) if array.dtype == object or array.mask.any() else np.asarray(array)


def _layers(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]


def as_csr(stored: Any, dtype: Any = np.float32) -> sparse.csr_array | RemoteRows:
    """Copy any stored matrix into CSR form, without duplicate entries or stored zeros."""
    if is_dask(stored):
        return converted(partial(_tidy_csr, dtype=dtype), as_rows(stored, dtype), stored.shape[1])
    return _tidy_csr(stored.to_memory() if hasattr(stored, "to_memory") else stored, dtype)


def _tidy_csr(stored: Any, dtype: Any) -> sparse.csr_array:
    if not sparse.issparse(stored):
        try:
            stored = np.ma.masked_array(stored, dtype=dtype).filled(np.nan)
        except ValueError as error:
            raise InputError(f"The expression values are not numbers ({error}). Convert them.") from None
    matrix = sparse.csr_array(stored, dtype=dtype, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
