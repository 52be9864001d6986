"""Check a matrix of signals, with its mask, offset and trials, and put it in the engine's form."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.arguments import numeric
from mscapps.compute.blocks import Block, each_part
from mscapps.compute.lazy_arrays import as_rows, is_dask
from mscapps.engine.checks import check_family_takes
from mscapps.engine.families import FAMILIES, WITH_GAPS
from mscapps.engine.families.base import Layout
from mscapps.engine.model import Model
from mscapps.engine.settings import Settings
from mscapps.messages import Advice, InputError, Message

_MASK_CODE = "missing=~np.isfinite(X)"


def read_signals(
    settings: Settings, x: Any, offset: Any, trials: Any, missing: np.ndarray | None
) -> tuple[Block, Block, Layout]:
    """Check a matrix of signals, and convert it to blocks.

    Returns the signals with their `missing` entries taken out of the likelihood, the same signals with the
    offset and the trials as they were given, and the layout of their columns.
    """
    family = FAMILIES[settings.family]
    if missing is not None and settings.correlation is not None:
        raise InputError(
            Message("Missing entries cannot be combined with `correlation={k}`,", k=settings.correlation),
            "since each signal would need its own factorisation.",
            Advice(
                "set `correlation=None`",
                "drop the positions that all signals lack and give the `coords` of the rest, which is exact",
            ),
        )
    x = as_rows(_blanked(x, missing))
    if sparse.issparse(x) and not x.has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    lowest = _lowest_of_finite(x)
    layout = family.layout(x, settings.n_levels)
    x, missing = layout.signals(x, missing)
    given = Block(x, np.arange(x.shape[0]), *check_known(settings.family, offset, trials, x))
    family.check_values(given, lowest)
    signals = given if missing is None else family.hide(given, missing)
    return signals, given, layout


def _lowest_of_finite(x: Any) -> float:
    """Return the lowest value, and refuse values that are not finite or too large to square."""
    extremes = np.array(each_part(_extremes, x))
    lowest, highest = extremes.min(), extremes.max()
    if not np.isfinite([lowest, highest]).all():
        raise InputError(
            f"X contains {'NaN' if np.isnan(lowest) else 'infinity'}.",
            Advice("drop those signals or positions", "mark the entries with `{code}`", code=_MASK_CODE),
        )
    if max(-lowest, highest) > np.finfo(x.dtype).max ** 0.4:
        raise InputError(
            f"X has values up to {max(-lowest, highest):.1e}, too large to square safely. Rescale it."
        )
    return lowest


def _extremes(part: Any, rows: slice) -> tuple[float, float]:
    values = part.data if sparse.issparse(part) else part
    if not values.size:
        return 0, 0
    # Working in pieces lets `max` find the values that `min` has just loaded into the processor's cache.
    pieces = np.array_split(values, min(1 + values.size // 2**17, len(values)))
    extremes = np.array([(piece.min(), piece.max()) for piece in pieces])
    return extremes.min(), extremes.max()


def check_known(family: str, offset: Any, trials: Any, x: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Check the offset and the trials, and return them as 2-D arrays that broadcast against `x`."""
    check_family_takes(family, "trials", trials)
    offset = _per_entry(offset, "offset", x.shape, x.dtype)
    if offset is not None and np.abs(offset).max() > FAMILIES[family].largest_offset:
        raise InputError(
            f"offset reaches {np.abs(offset).max():g}, but it is on the scale of the link. Pass the log of "
            "the exposure, not the exposure."
        )
    return offset, _per_entry(trials, "trials", x.shape, x.dtype)


def _per_entry(values: Any, name: str, shape: tuple[int, int], dtype: Any) -> np.ndarray | None:
    if values is None:
        return None
    given = numeric(values, name, dtype)
    array = np.atleast_2d(given)
    if array.ndim != 2 or array.shape[0] not in (1, shape[0]) or array.shape[1] not in (1, shape[1]):
        raise InputError(
            f"{name} has shape {given.shape}, which does not fit {shape[0]} signals of {shape[1]} columns. "
            f"Give a number, one value per column ({shape[1]},), one per signal ({shape[0]}, 1), or one per "
            "entry."
        )
    return array


def as_float_chunks(x: Any) -> Any:
    """Check a Dask array's shape and type as scikit-learn would, and convert it to floats."""
    if x.ndim != 2 or x.dtype.kind not in "biuf":
        raise InputError(f"X is {x.ndim}-dimensional, of type {x.dtype}. Give a matrix of real numbers.")
    if np.isnan(x.shape).any():
        x = x.copy().compute_chunk_sizes()
    if 0 in x.shape:
        raise InputError(f"X has shape {x.shape}. Give at least one signal and one feature.")
    return x if x.dtype == np.float32 else x.astype(np.float64)


def check_missing(missing: Any, shape: tuple[int, int], name: str = "missing") -> np.ndarray | None:
    """Check a boolean mask, and return it with one row or a row for each signal, or None if it is empty."""
    if missing is None:
        return None
    given = np.asarray(missing.toarray() if sparse.issparse(missing) else missing)
    if given.dtype != bool:
        raise InputError(
            f"{name} must be boolean, with True at the entries that are left out, not of type {given.dtype}. "
            "Convert it with astype(bool)."
        )
    mask = np.atleast_2d(given)
    if mask.shape not in (shape, (1, shape[1])):
        raise InputError(
            f"{name} has shape {given.shape}. Give one value for each entry of X, {shape}, or for each "
            f"position, ({shape[1]},)."
        )
    return mask if mask.any() else None


def unobserved(X: Any, missing: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """Combine the `missing` argument with X's own mask, if X is a masked array."""
    own = None
    if is_masked(X) and is_dask(X):
        own = X.map_blocks(np.ma.getmaskarray, meta=np.empty((0, 0), bool))
    elif is_masked(X):
        own = np.ma.getmaskarray(np.ma.array(X))
    return either(check_missing(missing, shape), check_missing(own, shape))


def is_masked(X: Any) -> bool:
    """Return whether X is a masked array or is made of them, even if no entry is masked."""
    parts = X if isinstance(X, list | tuple) else [X._meta if is_dask(X) else X]
    return any(map(np.ma.isMaskedArray, parts))


def either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Return the union of two masks. None stands for an empty mask."""
    if first is None:
        return second
    return first if second is None else first | second


def _blanked(x: Any, mask: np.ndarray | None) -> Any:
    """Return a copy of the matrix with zeros at the masked entries."""
    if mask is None:
        return x
    if is_dask(x) and is_masked(x):
        x = x.map_blocks(np.ma.getdata, meta=np.empty((0, 0), x.dtype))
    if is_dask(x) or not sparse.issparse(x):
        return np.where(mask, x.dtype.type(0), x)
    x = sparse.csr_array(x, copy=True)
    rows = np.repeat(np.arange(x.shape[0]), np.diff(x.indptr))
    x.data[np.broadcast_to(mask, x.shape)[rows, x.indices]] = 0
    x.eliminate_zeros()
    return x


def allowing_gaps(model: Model, signals: Block) -> Model:
    """Return the model, with a family that handles missing entries if these signals have any."""
    convert = None if signals.observed is None else WITH_GAPS.get(type(model.family))
    return model if convert is None else replace(model, family=convert(model.family))
