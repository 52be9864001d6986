"""Get the expression matrix out of an AnnData, and tell counts from normalised values."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

_SPOTS_INSPECTED = 300


def expression_matrix(adata: AnnData, layer: str | None) -> sparse.csr_array:
    """Spots × genes as float32 CSR, in memory and safe to change."""
    if layer is not None and layer not in adata.layers:
        raise KeyError(
            f"adata has no layer {layer!r}. Set layer to one of {_layers(adata)}, or leave it out."
        )
    stored = adata.X if layer is None else adata.layers[layer]
    if stored is None:
        raise ValueError(
            f"adata.X is empty. Set layer to the one that holds the counts, from {_layers(adata)}."
        )
    matrix = _as_csr(stored)
    if not np.isfinite(matrix.data).all():
        raise ValueError(
            f"{_source(layer)} has {np.count_nonzero(~np.isfinite(matrix.data))} NaN or infinite values. "
            "Where they mean that nothing was read, set them to 0; otherwise drop those genes or spots."
        )
    return matrix


def require_counts(adata: AnnData, layer: str | None, matrix: sparse.csr_array) -> None:
    """Refuse values that have been normalised, and point to the counts if the object still has them."""
    symptom = _sign_of_normalising(matrix, logged=layer is None and "log1p" in adata.uns)
    if symptom is None:
        return
    remedy = "Load the raw counts"
    if adata.raw is not None and _holds_counts(adata.raw.X):
        remedy = "adata.raw holds counts: fit adata.raw.to_adata()"
    for name in reversed(_layers(adata)):
        if name != layer and _holds_counts(adata.layers[name]):
            remedy = f"The layer {name!r} holds counts: pass layer={name!r}"
    if layer is not None and adata.X is not None and _holds_counts(adata.X):
        remedy = "adata.X holds counts: leave layer out"
    raise ValueError(
        f"A count model needs raw counts, but {_source(layer)} {symptom}. {remedy}, or pass "
        "family='gaussian' to fit these values as they are."
    )


def _source(layer: str | None) -> str:
    return "adata.X" if layer is None else f"adata.layers[{layer!r}]"


def _layers(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]


def _as_csr(stored: Any) -> sparse.csr_array:
    for load in ("to_memory", "compute"):
        if hasattr(stored, load):
            stored = getattr(stored, load)()
    values = stored if sparse.issparse(stored) else np.asarray(stored, dtype=np.float32)
    matrix = sparse.csr_array(values, dtype=np.float32, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _holds_counts(stored: Any) -> bool:
    return _sign_of_normalising(_as_csr(stored), logged=False) is None


def _sign_of_normalising(matrix: sparse.csr_array, logged: bool) -> str | None:
    """Counts may be fractional, as kallisto's and alevin's are, so look for what normalising leaves."""
    if matrix.nnz and matrix.data.min() < 0:
        return "has negative values, as after scaling"
    filled = np.flatnonzero(np.diff(matrix.indptr))
    some = matrix[filled[:: max(len(filled) // _SPOTS_INSPECTED, 1)]].astype(np.float64)
    values, starts = some.data, some.indptr[:-1]
    if np.all(_is_whole(values)):
        return None

    def equal_totals(entries: np.ndarray) -> bool:
        totals = np.add.reduceat(entries, starts)
        return len(totals) > 2 and bool(np.ptp(totals) < 1e-3 * totals.mean())

    if values.max() < 30 and np.mean(_is_whole(values)) < 0.2:
        undone = (np.expm1(values * np.log(base)) for base in (np.e, 2, 10))
        if logged or any(equal_totals(entries) or np.mean(_is_whole(entries)) > 0.9 for entries in undone):
            return "looks log-transformed"
    # Dividing by depth turns each spot's many single reads into one odd value of its own.
    lowest = np.minimum.reduceat(values, starts)
    repeats = np.add.reduceat(values == np.repeat(lowest, np.diff(some.indptr)), starts)
    own_unit = np.mean((repeats > 1) & ~_is_whole(lowest)) > 0.5 and len(np.unique(lowest)) > max(
        len(lowest) / 10, 5
    )
    if equal_totals(values) or (own_unit and np.mean(_is_whole(values)) < 0.2):
        return "looks normalised by depth" + (" and log-transformed" if values.max() < 15 else "")
    return None


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) < 1e-3
