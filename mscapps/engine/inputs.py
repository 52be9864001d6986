"""Check the arrays that come with a signal matrix, and put them in the engine's form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.engine.blocks import Block, Workers, as_rows, each_part


@dataclass(frozen=True)
class Positions:
    """What is known about the m positions. A fitted model keeps it, to code new signals alike."""

    coords: np.ndarray
    segments: np.ndarray
    design: np.ndarray


def numeric(values: Any, name: str, dtype: Any = np.float64) -> np.ndarray:
    try:
        array = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric ({error}). Convert it to an array of numbers.") from None
    if not np.isfinite(array).all():
        count = np.count_nonzero(~np.isfinite(array))
        raise ValueError(
            f"{name} has {count} missing (NaN) or infinite values. Fill them in or drop those entries."
        )
    return array


def check_positions(
    n_positions: int, coords: Any, segments: Any, covariates: Any, intercept: bool
) -> Positions:
    labels = np.zeros(n_positions, int) if segments is None else np.asarray(segments)
    if labels.shape != (n_positions,):
        raise ValueError(
            f"segments has shape {labels.shape}; give one label for each of the {n_positions} columns of X."
        )
    points = _one_row_per_position(
        np.arange(n_positions) if coords is None else coords, "coords", n_positions
    )
    columns = [np.ones((n_positions, int(intercept)))]
    if covariates is not None:
        columns.append(_one_row_per_position(covariates, "covariates", n_positions))
    design = np.ascontiguousarray(np.hstack(columns).T)
    if len(design) >= n_positions:
        raise ValueError(
            f"{len(design)} covariates, counting any intercept, leave nothing of the {n_positions} "
            "feature(s) of a signal for the atoms. Use fewer covariates."
        )
    scaled = design / (np.linalg.norm(design, axis=1, keepdims=True) + 1e-300)
    if len(design) and np.linalg.matrix_rank(scaled, tol=1e-6) < len(design):
        raise ValueError(
            "covariates are linearly dependent, on each other or on the intercept. Drop constant or repeated "
            "columns, and one column from each full set of indicators."
        )
    return Positions(points, np.unique(labels, return_inverse=True)[1], design)


def _one_row_per_position(values: Any, name: str, n_positions: int) -> np.ndarray:
    array = numeric(values, name)
    if array.ndim not in (1, 2) or len(array) != n_positions or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {n_positions} columns. Give one row for each column "
            f"of X: shape ({n_positions},) or ({n_positions}, p)."
        )
    return array.reshape(n_positions, -1).copy()


def check_distinct(positions: Positions) -> None:
    keyed = np.column_stack([positions.segments, positions.coords])
    repeats = len(keyed) - len(np.unique(keyed, axis=0))
    if repeats:
        raise ValueError(
            f"coords has {repeats} duplicate position(s), whose noise would be perfectly correlated. Merge "
            "them, tell separate runs apart with segments=, or pass a nugget such as nugget=0.1."
        )


def check_per_entry(values: Any, name: str, shape: tuple[int, int], dtype: Any) -> np.ndarray | None:
    """An offset or trials as a 2-D array that broadcasts against the signals."""
    if values is None:
        return None
    given = numeric(values, name, dtype)
    array = np.atleast_2d(given)
    if array.ndim != 2 or any(
        length not in (1, full) for length, full in zip(array.shape, shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {given.shape}, which does not fit X of shape {shape}. Give a number, one "
            f"value per position ({shape[1]},), one per signal ({shape[0]}, 1), or one per entry."
        )
    return array


def check_signals(x: Any, family: str, offset: Any, trials: Any) -> Block:
    """Check a float matrix, dense, CSR or Dask's, against the family."""
    x = as_rows(x)
    if sparse.issparse(x) and not x.has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    extremes = np.array(each_part(_extremes, x))
    lowest, highest = extremes.min(), extremes.max()
    if not np.isfinite([lowest, highest]).all():
        raise ValueError(
            f"X contains {'NaN' if np.isnan(lowest) else 'infinity'}. Drop those signals or positions, or "
            "mark the entries as unobserved with missing=~np.isfinite(X)."
        )
    if max(-lowest, highest) > np.finfo(x.dtype).max ** 0.4:
        raise ValueError(
            f"X has values up to {max(-lowest, highest):.1e}, too large to square safely. Rescale it."
        )
    if family == "categorical" and lowest < 0:
        raise ValueError(
            f"Negative values in data: X goes down to {lowest:g}. Number the levels from 0, and mark "
            "unobserved entries with missing=."
        )
    if family != "gaussian" and lowest < 0:
        raise ValueError(
            f"Negative values in data: family={family!r} needs counts, but X goes down to {lowest:g}. Pass "
            "raw counts, or use family='gaussian' for normalised data."
        )
    if trials is not None and family != "binomial":
        raise ValueError(
            f"trials is for family='binomial', not {family!r}. Leave it out, or change the family."
        )
    offset = check_per_entry(offset, "offset", x.shape, x.dtype)
    if family != "gaussian" and offset is not None and np.abs(offset).max() > 50:
        raise ValueError(
            f"offset reaches {np.abs(offset).max():g}, but it is on the scale of the link. Pass the log of "
            "the exposure, not the exposure."
        )
    signals = Block(x, np.arange(x.shape[0]), offset, check_per_entry(trials, "trials", x.shape, x.dtype))
    if family == "binomial" and Workers().stack(_beyond_trials, signals)["any"].any():
        raise ValueError(
            "X has more successes than trials" + (", which is 1 by default" if trials is None else "") + ". "
            "Pass the number of trials behind each entry as trials=."
        )
    return signals


def _extremes(part: Any, rows: slice) -> tuple[float, float]:
    values = part.data if sparse.issparse(part) else part
    if not values.size:
        return 0, 0
    # A piece at a time, so that the second look finds it in the cache.
    pieces = np.array_split(values, min(1 + values.size // 2**17, len(values)))
    extremes = np.array([(piece.min(), piece.max()) for piece in pieces])
    return extremes.min(), extremes.max()


def _beyond_trials(tile: Block) -> dict[str, Any]:
    return {"any": (tile.dense > (1 if tile.trials is None else tile.trials)).any(axis=1)}


def as_float_chunks(x: Any) -> Any:
    """A Dask array as floats, with the checks that scikit-learn would make of its shape and type."""
    if x.ndim != 2 or x.dtype.kind not in "biuf":
        raise ValueError(f"X has {x.ndim} dimension(s) and type {x.dtype}. Give a matrix of real numbers.")
    if np.isnan(x.shape).any():
        x = x.copy().compute_chunk_sizes()
    if 0 in x.shape:
        raise ValueError(f"X has shape {x.shape}. Give at least one signal and one feature.")
    return x if x.dtype == np.float32 else x.astype(np.float64)


def check_graph(graph: Any, n_positions: int) -> Any:
    """The Laplacian of a matrix of edge weights, scaled to a mean degree of one."""
    weights = sparse.csr_array(graph, dtype=np.float64)
    if weights.shape != (n_positions, n_positions):
        raise ValueError(
            f"graph has shape {weights.shape}; give a row and a column for each of the {n_positions} "
            "columns of X."
        )
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise ValueError("graph has negative or missing edge weights. Give finite weights of 0 or more.")
    laplacian = sparse.csr_array(sparse.csgraph.laplacian((weights + weights.T) / 2))
    return laplacian / max(laplacian.diagonal().mean(), 1e-300)
