"""Divide signals into blocks, whether they are held in memory or on Dask workers.

A *block* is the work given to one thread. A *tile* is a part of a block that is small enough to be made
dense.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

T = TypeVar("T")

# These are sums over signals, by name. They are the sufficient statistics that the M-step is given.
Sums = dict[Hashable, Any]

# These limit the size of a tile and of the scratch space for it.
_MAX_TILE_ENTRIES, _MIN_TILE_SIGNALS, _MAX_SCRATCH_ENTRIES = 2**19, 8, 2**21


def add_sums(total: Sums, more: Sums) -> None:
    """Add each of the sums in `more` to the one of the same name in `total`, in place."""
    for name, value in more.items():
        total[name] = total[name] + value if name in total else value


@dataclass(frozen=True)
class Block:
    """A set of signals, with their known inputs and their current estimates.

    `offset`, `trials` and the mask `observed` are 2-D and broadcast against `x`. `ids` are row numbers in the
    whole data set. `state` holds one row per signal under each name, and is updated in place.
    """

    x: Any
    ids: np.ndarray
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    observed: np.ndarray | None = None
    state: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def dense(self) -> np.ndarray:
        if sparse.issparse(self.x):
            return self.x.toarray()
        return np.require(self.x, requirements=["C", "W", "E"])

    def centred(self) -> np.ndarray:
        """Return the dense signals minus their offset."""
        return self.dense if self.offset is None else self.dense - self.offset

    def seen(self, dtype: Any) -> np.ndarray:
        """Return the mask `observed` at the full shape of `x`."""
        observed = True if self.observed is None else self.observed
        return np.array(np.broadcast_to(observed, self.x.shape), dtype, order="C")

    def subsample(self, most: int) -> "Block":
        """Take at most `most` evenly spaced signals. They share their state with this block."""
        return self.take(slice(0, None, math.ceil(len(self) / most)))

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Select signals. A slice shares its state with this block; an index array copies it."""

        def pick(known: np.ndarray | None) -> np.ndarray | None:
            return known if known is None or len(known) == 1 else known[rows]

        state = {name: values[rows] for name, values in self.state.items()}
        known = pick(self.offset), pick(self.trials), pick(self.observed)
        return Block(_rows_of(self.x, rows), self.ids[rows], *known, state)

    def split(self, most: int) -> Iterator["Block"]:
        """Yield consecutive blocks of nearly equal size, each of at most `most` signals."""
        return map(self.take, even_slices(len(self), most))

    def tiles(self, cells_per_signal: int = 0) -> Iterator["Block"]:
        """Yield blocks small enough to be made dense, given the scratch entries needed per signal."""
        for_signals = max(_MAX_TILE_ENTRIES // self.x.shape[1], _MIN_TILE_SIGNALS)
        for_scratch = max(_MAX_SCRATCH_ENTRIES // max(cells_per_signal, 1), 1)
        return self.split(min(for_signals, for_scratch))

    def by_tiles(
        self, function: Callable[["Block"], dict[str, np.ndarray]], cells_per_signal: int
    ) -> dict[str, np.ndarray]:
        """Apply a function to each of the `tiles`, and concatenate the per-signal arrays that it returns."""
        return concatenated([function(tile) for tile in self.tiles(cells_per_signal)])

    def persisted(self) -> "Block":
        """Return the same signals, loaded on Dask's workers if they are lazy, for repeated passes."""
        return replace(self, x=self.x.persisted()) if isinstance(self.x, RemoteRows) else self

    def copy_state(self) -> "Block":
        """Return the same signals with a copy of the state, for a trial that may be discarded."""
        return replace(self, state={name: values.copy() for name, values in self.state.items()})


class RemoteRows(ABC):
    """A matrix held on other machines, in parts of whole rows. Functions applied to it must be picklable."""

    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> "RemoteRows": ...

    @abstractmethod
    def persisted(self) -> "RemoteRows":
        """Compute the rows once, and keep them on the workers."""

    @abstractmethod
    def converted(self, function: Callable[[Any], Any], n_columns: int) -> "RemoteRows":
        """Lazily apply a function that turns each part into one with `n_columns` columns."""

    @abstractmethod
    def transposed(self, order: np.ndarray) -> "RemoteRows":
        """Put the rows of a sparse matrix in this `order`, and transpose it."""

    @abstractmethod
    def as_array(self) -> Any:
        """Return the matrix as a Dask array."""

    @abstractmethod
    def map(self, function: Callable[[Any, slice], T]) -> list[T]:
        """Return ``function(part, rows)`` for each part, where `rows` is the slice that the part holds."""

    @abstractmethod
    def sum(self, function: Callable[[Block], Sums], signals: Block, block_size: int) -> Sums:
        """Do what `Workers.sum` does, and copy the updated state back into `signals`."""

    @abstractmethod
    def stack(
        self, function: Callable[[Block], dict[str, np.ndarray]], signals: Block
    ) -> dict[str, np.ndarray]:
        """Do what `Workers.stack` does."""

    @abstractmethod
    def deferred(self, function: Callable[[Block], np.ndarray], signals: Block, n_columns: int) -> Any:
        """Lazily apply a function that returns `n_columns` values for each signal."""

    @abstractmethod
    def together(self, function: Callable[[Block], T], signals: Block) -> T:
        """Collect all the signals on one worker, and apply a function to them there."""


def each_part(function: Callable[[Any, slice], T], x: Any) -> list[T]:
    """Return ``function(part, rows)`` for each part of a matrix. A local matrix has one part."""
    return x.map(function) if isinstance(x, RemoteRows) else [function(x, slice(0, x.shape[0]))]


def per_row(function: Callable[[Any], np.ndarray], x: Any) -> np.ndarray:
    """Apply to a local or remote matrix a function that gives one value for each row."""
    return np.concatenate(each_part(lambda part, _: function(part), x))


def converted(function: Callable[[Any], Any], x: Any, n_columns: int) -> Any:
    """Apply to a local or remote matrix a function that turns each row into `n_columns` values."""
    return x.converted(function, n_columns) if isinstance(x, RemoteRows) else function(x)


def as_matrix(x: Any) -> Any:
    """Turn `RemoteRows` back into a Dask array, and return any other matrix as it is."""
    return x.as_array() if isinstance(x, RemoteRows) else x


def stack_rows(parts: Sequence[Any]) -> Any:
    """Stack matrices vertically. The result is sparse if any of them is."""
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def concatenated(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Concatenate the arrays that have the same name."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def even_slices(length: int, most: int) -> list[slice]:
    """Divide ``range(length)`` into nearly equal slices of at most `most` items."""
    edges = np.linspace(0, length, math.ceil(length / most) + 1).round().astype(int)
    return [slice(first, last) for first, last in pairwise(edges.tolist())]


def _rows_of(x: Any, rows: slice | np.ndarray) -> Any:
    if not (sparse.issparse(x) and isinstance(rows, slice) and rows.step is None):
        return x[rows]
    # SciPy's own slicing would inspect every entry, so the rows are taken as views instead.
    first, last, _ = rows.indices(x.shape[0])
    entries = slice(x.indptr[first], x.indptr[last])
    starts = x.indptr[first : last + 1]
    # The constructor would copy views of a larger array.
    part = sparse.csr_array((last - first, x.shape[1]), dtype=x.dtype)
    part.data, part.indices, part.indptr = x.data[entries], x.indices[entries], starts - starts[0]
    return part


def evenly_spaced(items: Any, at_most: int) -> Any:
    """Take every k-th item, with the smallest k that gives no more than `at_most` items."""
    return items[:: math.ceil(len(items) / at_most)]
