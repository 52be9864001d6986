"""Compute on signals that stay on Dask's workers. This module is imported only for a Dask array.

Each signal's state is kept by the caller and sent along with every task. A task is therefore a pure
function, which Dask can repeat when a worker dies.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from scipy import sparse

from mscapps.compute.blocks import Block, RemoteRows, Sums, add_sums, concatenated, even_slices, stack_rows
from mscapps.compute.threads import Workers

T = TypeVar("T")

# A part must be large enough to hide Dask's overhead, and small enough to leave room for scratch space.
_TARGET_PART_ENTRIES, _MAX_PART_ENTRIES = 2**21, 2**25
# A part returns sums with several rows for each atom, so it must have many more rows than that.
_MIN_PART_ROWS = 256
_MIN_PARTS = 8
_SUMS_PER_TASK = 4


@dataclass(frozen=True, eq=False)
class DaskRows(RemoteRows):
    """A Dask array as `RemoteRows`. Part j holds rows `edges[j]` to `edges[j + 1]`, dense or as CSR."""

    parts: list[Delayed]
    edges: np.ndarray
    shape: tuple[int, int]
    dtype: np.dtype

    @classmethod
    def of(cls, array: da.Array, dtype: np.dtype, keep_masks: bool = False) -> "DaskRows":
        """Rechunk an array into parts of whole rows. Masked entries become NaN unless `keep_masks` is set."""
        n, m = array.shape
        sizes = _part_sizes(array.chunks[0], m)
        chunks = array.rechunk((tuple(sizes), m), method="tasks").to_delayed()[:, 0]
        parts = [delayed(partial(_as_part, dtype=dtype, keep_masks=keep_masks))(chunk) for chunk in chunks]
        return cls(parts, np.cumsum([0, *sizes]), (n, m), np.dtype(dtype))

    def __reduce__(self) -> Any:
        raise TypeError("A task must not refer to the whole data set.")

    def __getitem__(self, rows: slice | np.ndarray) -> "DaskRows":
        rows = np.arange(self.shape[0])[rows]
        groups = _pieces(rows, _rows_per_part(len(rows), self.shape[1]))
        edges = np.cumsum([0, *map(len, groups)])
        return DaskRows(list(map(self._gathered, groups)), edges, (len(rows), self.shape[1]), self.dtype)

    def _gathered(self, rows: np.ndarray) -> Delayed:
        """Build one part from these rows, in this order."""
        source = np.searchsorted(self.edges, rows, side="right") - 1
        pieces = [
            delayed(itemgetter(rows[source == j] - self.edges[j]))(self.parts[j]) for j in np.unique(source)
        ]
        return delayed(partial(_joined, order=np.argsort(np.argsort(source, kind="stable"))))(*pieces)

    def persisted(self) -> "DaskRows":
        return replace(self, parts=list(dask.persist(*self.parts, optimize_graph=False)))

    def converted(self, function: Callable[[Any], Any], n_columns: int) -> "DaskRows":
        shared = _opaque(function)
        parts = [delayed(_call)(shared, part) for part in self.parts]
        return replace(self, parts=parts, shape=(self.shape[0], n_columns))

    def transposed(self, order: np.ndarray) -> "DaskRows":
        n, m = self.shape
        # With more groups than parts, the pieces to exchange would be too many and too small.
        most_groups = max(len(self.parts), _MIN_PARTS)
        groups = _pieces(range(m), max(_rows_per_part(m, n), math.ceil(m / most_groups)))
        edges = np.cumsum([0, *map(len, groups)])
        cut = [delayed(partial(_columns, edges=edges), nout=len(groups))(part) for part in self.parts]
        shared = _opaque(order)
        parts = [delayed(_transposed)(shared, *(pieces[j] for pieces in cut)) for j in range(len(groups))]
        return DaskRows(parts, edges, (m, n), self.dtype)

    def as_array(self) -> da.Array:
        return self._array(self.parts, self.shape[1])

    def _array(self, parts: list[Delayed], n_columns: int) -> da.Array:
        sizes = np.diff(self.edges).tolist()
        return da.concatenate(
            [da.from_delayed(part, (n, n_columns), self.dtype) for part, n in zip(parts, sizes, strict=True)]
        )

    def map(self, function: Callable[[Any, slice], T]) -> list[T]:
        shared = _opaque(function)
        tasks = [delayed(_call)(shared, part, _opaque(rows)) for part, rows in self._parts_with_rows()]
        return list(_compute(*tasks))

    def sum(self, function: Callable[[Block], Sums], signals: Block, block_size: int) -> Sums:
        results = self._tasks(lambda block: Workers(block_size=block_size).sum(function, block), signals)
        sums = [result[0] for result in results]
        while len(sums) > 1:
            sums = [delayed(_added)(*group) for group in _pieces(sums, _SUMS_PER_TASK)]
        total, *states = _compute(sums[0], *(result[1] for result in results))
        for (_, rows), state in zip(self._parts_with_rows(), states, strict=True):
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

    def _parts_with_rows(self) -> list[tuple[Delayed, slice]]:
        return list(zip(self.parts, (slice(*ends) for ends in pairwise(self.edges.tolist())), strict=True))

    def _tasks(self, function: Callable[[Block], Any], signals: Block) -> list[Any]:
        """Build a task for each part, which returns the function's result and the signals' updated state."""
        shared = _opaque(function)
        rest = replace(signals, x=signals.ids)
        return [
            delayed(_run, nout=2)(shared, part, _opaque(rest.take(rows)))
            for part, rows in self._parts_with_rows()
        ]


class _Opaque:
    """A wrapper that stops Dask from traversing and hashing a value, which would be slow."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _opaque(value: Any) -> Delayed:
    return delayed(_Opaque(value), traverse=False)


def _compute(*tasks: Delayed) -> tuple[Any, ...]:
    # Tasks are meant to carry the atoms and the state, so the warning of a large graph is turned off. That is
    # done only if distributed is loaded: importing it inside this block would lose its defaults.
    large = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
    with dask.config.set(large if "distributed" in sys.modules else {}):
        return dask.compute(*tasks, optimize_graph=False)


def _rows_per_part(n_rows: int, n_columns: int) -> int:
    return max(min(_TARGET_PART_ENTRIES // n_columns, math.ceil(n_rows / _MIN_PARTS)), _MIN_PART_ROWS)


def _part_sizes(chunk_sizes: tuple[int, ...], n_columns: int) -> list[int]:
    """Join chunks that have few rows, and cut those that have too many."""
    wanted = _rows_per_part(sum(chunk_sizes), n_columns)
    joined = [0]
    for size in chunk_sizes:
        if joined[-1] and joined[-1] + size > wanted:
            joined.append(0)
        joined[-1] += size
    most = max(_MAX_PART_ENTRIES // n_columns, _MIN_PART_ROWS)
    return [len(piece) for size in joined for piece in _pieces(range(size), most)]


def _pieces(items: Any, most: int) -> list[Any]:
    return [items[run] for run in even_slices(len(items), most)]


def _as_part(chunk: Any, dtype: np.dtype, keep_masks: bool) -> Any:
    """Convert a chunk to a contiguous array, a masked array or a CSR matrix of this type."""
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


def _joined(*pieces: Any, order: np.ndarray | slice = slice(None)) -> Any:
    return stack_rows(pieces)[order]


def _columns(part: sparse.csr_array, edges: np.ndarray) -> list[sparse.csr_array]:
    return [part[:, first:last] for first, last in pairwise(edges.tolist())]


def _transposed(order: _Opaque, *pieces: sparse.csr_array) -> sparse.csr_array:
    return stack_rows(pieces)[order.value].T.tocsr()


def _call(function: _Opaque, part: Any, *more: _Opaque) -> Any:
    return function.value(part, *(wrapped.value for wrapped in more))


def _run(function: _Opaque, part: Any, rest: _Opaque) -> tuple[Any, dict[str, np.ndarray]]:
    block = replace(rest.value.copy_state(), x=part)
    return function.value(block), block.state


def _added(*several: Sums) -> Sums:
    total: Sums = {}
    for sums in several:
        add_sums(total, sums)
    return total
