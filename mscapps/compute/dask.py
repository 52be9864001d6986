"""Signals that stay on Dask's workers. Only this module imports Dask, and only when given its arrays.

Each signal's state is kept by the caller and sent along with every task. A task is therefore a pure
function, which Dask can repeat when a worker dies.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from scipy import sparse

from mscapps.compute.blocks import (
    Block,
    RemoteRows,
    Sums,
    add_sums,
    concatenated,
    even_slices,
    stack_rows,
)
from mscapps.compute.threads import Workers
from mscapps.messages import InputTypeError

T = TypeVar("T")

# A part's size in cells: enough to hide Dask's overhead, and little enough to leave room for scratch space.
_FEWEST_CELLS, _MOST_CELLS = 2**21, 2**25
# A part returns sums with several rows for each atom, so it must have many more rows than that.
_FEWEST_ROWS = 256
_FEWEST_PARTS = 8
_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class DaskRows(RemoteRows):
    """Part j holds rows `edges[j]` to `edges[j + 1]` whole, as an array or in CSR form."""

    parts: list[Delayed]
    edges: np.ndarray
    shape: tuple[int, int]
    dtype: np.dtype

    @classmethod
    def of(cls, array: da.Array, dtype: np.dtype, keep_masks: bool = False) -> "DaskRows":
        """Regroup any chunks into whole rows. Unless masks are kept, what they hide becomes NaN."""
        n, m = array.shape
        sizes = _part_sizes(array.chunks[0], m)
        chunks = array.rechunk((tuple(sizes), m), method="tasks").to_delayed()[:, 0]
        parts = [delayed(partial(_prepared, dtype=dtype, keep_masks=keep_masks))(chunk) for chunk in chunks]
        return cls(parts, np.cumsum([0, *sizes]), (n, m), np.dtype(dtype))

    def __reduce__(self) -> Any:
        raise InputTypeError("A task must not refer to the whole data set.")

    def __getitem__(self, rows: slice | np.ndarray) -> "DaskRows":
        rows = np.arange(self.shape[0])[rows]
        groups = _pieces(rows, _rows_per_part(len(rows), self.shape[1]))
        edges = np.cumsum([0, *map(len, groups)])
        return DaskRows(list(map(self._gathered, groups)), edges, (len(rows), self.shape[1]), self.dtype)

    def _gathered(self, rows: np.ndarray) -> Delayed:
        source = np.searchsorted(self.edges, rows, side="right") - 1
        pieces = [
            delayed(partial(_picked, rows=rows[source == j] - self.edges[j]))(self.parts[j])
            for j in np.unique(source)
        ]
        return delayed(partial(_joined, order=np.argsort(np.argsort(source, kind="stable"))))(*pieces)

    def persisted(self) -> "DaskRows":
        return replace(self, parts=list(dask.persist(*self.parts, optimize_graph=False)))

    def converted(self, function: Callable[[Any], Any], n_columns: int) -> "DaskRows":
        shared = _shipped(function)
        parts = [delayed(_call)(shared, part) for part in self.parts]
        return replace(self, parts=parts, shape=(self.shape[0], n_columns))

    def transposed(self, order: np.ndarray) -> "DaskRows":
        n, m = self.shape
        # No more groups than parts, or the pieces would be too many and too small.
        most_groups = max(len(self.parts), _FEWEST_PARTS)
        groups = _pieces(range(m), max(_rows_per_part(m, n), math.ceil(m / most_groups)))
        edges = np.cumsum([0, *map(len, groups)])
        cut = [delayed(partial(_columns, edges=edges), nout=len(groups))(part) for part in self.parts]
        shared = _shipped(order)
        parts = [delayed(_turned)(shared, *(pieces[j] for pieces in cut)) for j in range(len(groups))]
        return DaskRows(parts, edges, (m, n), self.dtype)

    def as_array(self) -> da.Array:
        return self._array(self.parts, self.shape[1])

    def _array(self, parts: list[Delayed], n_columns: int) -> da.Array:
        sizes = np.diff(self.edges).tolist()
        return da.concatenate(
            [da.from_delayed(part, (n, n_columns), self.dtype) for part, n in zip(parts, sizes, strict=True)]
        )

    def map(self, function: Callable[[Any, slice], T]) -> list[T]:
        shared = _shipped(function)
        tasks = [delayed(_call)(shared, part, _shipped(rows)) for part, rows in self._numbered()]
        return list(_compute(*tasks))

    def sum(self, function: Callable[[Block], Sums], signals: Block, block_size: int) -> Sums:
        results = self._tasks(lambda block: Workers(block_size=block_size).sum(function, block), signals)
        sums = [result[0] for result in results]
        while len(sums) > 1:
            sums = [delayed(_added)(*group) for group in _pieces(sums, _FAN_IN)]
        total, *states = _compute(sums[0], *(result[1] for result in results))
        for (_, rows), state in zip(self._numbered(), states, strict=True):
            for name, values in state.items():
                signals.state[name][rows] = values
        return total

    def stack(
        self, function: Callable[[Block], dict[str, np.ndarray]], signals: Block
    ) -> dict[str, np.ndarray]:
        results = self._tasks(lambda block: Workers().stack(function, block), signals)
        return concatenated(_compute(*(result[0] for result in results)))

    def deferred(self, function: Callable[[Block], np.ndarray], signals: Block, n_columns: int) -> da.Array:
        return self._array([result[0] for result in self._tasks(function, signals)], n_columns)

    def together(self, function: Callable[[Block], T], signals: Block) -> T:
        whole = replace(self, parts=[delayed(_joined)(*self.parts)], edges=self.edges[[0, -1]])
        return _compute(whole._tasks(function, signals)[0][0])[0]

    def _numbered(self) -> list[tuple[Delayed, slice]]:
        return list(zip(self.parts, (slice(*ends) for ends in pairwise(self.edges.tolist())), strict=True))

    def _tasks(self, function: Callable[[Block], Any], signals: Block) -> list[Any]:
        """For each part, the function's result and the state that it left."""
        shared = _shipped(function)
        rest = replace(signals, x=signals.ids)
        return [
            delayed(_run, nout=2)(shared, part, _shipped(rest.take(rows))) for part, rows in self._numbered()
        ]


class _Parcel:
    """Keeps Dask from looking inside a value, which it would take apart and hash."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _shipped(value: Any) -> Delayed:
    return delayed(_Parcel(value), traverse=False)


def _compute(*tasks: Delayed) -> tuple[Any, ...]:
    # The dictionary and the state are meant to travel with the tasks. Were distributed first imported while
    # this is set, undoing it would wipe that package's defaults.
    large = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
    with dask.config.set(large if "distributed" in sys.modules else {}):
        return dask.compute(*tasks, optimize_graph=False)


def _rows_per_part(n_rows: int, n_columns: int) -> int:
    return max(min(_FEWEST_CELLS // n_columns, math.ceil(n_rows / _FEWEST_PARTS)), _FEWEST_ROWS)


def _part_sizes(chunk_sizes: tuple[int, ...], n_columns: int) -> list[int]:
    """Join chunks that have few rows, and cut those that have too many."""
    wanted = _rows_per_part(sum(chunk_sizes), n_columns)
    joined = [0]
    for size in chunk_sizes:
        if joined[-1] and joined[-1] + size > wanted:
            joined.append(0)
        joined[-1] += size
    most = max(_MOST_CELLS // n_columns, _FEWEST_ROWS)
    return [len(piece) for size in joined for piece in _pieces(range(size), most)]


def _pieces(items: Any, most: int) -> list[Any]:
    return [items[run] for run in even_slices(len(items), most)]


def _prepared(chunk: Any, dtype: np.dtype, keep_masks: bool) -> Any:
    if np.ma.isMaskedArray(chunk):
        chunk = chunk.astype(dtype)
        if keep_masks:
            return chunk
        chunk = chunk.filled(np.nan)
    if hasattr(chunk, "tocsr"):
        matrix = sparse.csr_array(chunk.tocsr(), dtype=dtype, copy=True)
        matrix.sum_duplicates()
        return matrix
    return np.ascontiguousarray(chunk, dtype)


def _picked(part: Any, rows: np.ndarray) -> Any:
    return part[rows]


def _joined(*pieces: Any, order: np.ndarray | slice = slice(None)) -> Any:
    return stack_rows(pieces)[order]


def _columns(part: sparse.csr_array, edges: np.ndarray) -> list[sparse.csr_array]:
    return [part[:, first:last] for first, last in pairwise(edges.tolist())]


def _turned(order: _Parcel, *pieces: sparse.csr_array) -> sparse.csr_array:
    return stack_rows(pieces)[order.value].T.tocsr()


def _call(function: _Parcel, part: Any, *more: _Parcel) -> Any:
    return function.value(part, *(parcel.value for parcel in more))


def _run(function: _Parcel, part: Any, rest: _Parcel) -> tuple[Any, dict[str, np.ndarray]]:
    block = replace(rest.value.copy_state(), x=part)
    return function.value(block), block.state


def _added(*several: Sums) -> Sums:
    total: Sums = {}
    for sums in several:
        add_sums(total, sums)
    return total
