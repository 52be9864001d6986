"""Blocks of signals, held here or elsewhere."""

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

# Named sums over signals: all that an M-step is given.
Sums = dict[Hashable, Any]

# The most cells of a tile, unless that leaves too few signals, and the most of its scratch space.
_TILE_CELLS, _FEWEST_PER_TILE, _SCRATCH_CELLS = 2**19, 8, 2**21


def add_sums(total: Sums, more: Sums) -> None:
    for name, value in more.items():
        total[name] = total[name] + value if name in total else value


@dataclass(frozen=True)
class Block:
    """Some signals, with what is known and what has been estimated about each.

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
        """The dense signals less their offset."""
        return self.dense if self.offset is None else self.dense - self.offset

    def seen(self, dtype: Any) -> np.ndarray:
        """`observed`, with a value for every entry."""
        observed = True if self.observed is None else self.observed
        return np.array(np.broadcast_to(observed, self.x.shape), dtype, order="C")

    def subsample(self, most: int) -> "Block":
        """At most so many signals, evenly spaced. They share their state with this block."""
        return self.take(slice(0, None, math.ceil(len(self) / most)))

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Select signals. A slice shares its state with this block; an index array copies it."""

        def pick(known: np.ndarray | None) -> np.ndarray | None:
            return known if known is None or len(known) == 1 else known[rows]

        state = {name: values[rows] for name, values in self.state.items()}
        known = pick(self.offset), pick(self.trials), pick(self.observed)
        return Block(_rows_of(self.x, rows), self.ids[rows], *known, state)

    def split(self, most: int) -> Iterator["Block"]:
        """Cut into nearly equal runs of at most `most` signals."""
        return map(self.take, even_slices(len(self), most))

    def tiles(self, cells_per_signal: int = 0) -> Iterator["Block"]:
        """Cut into pieces small enough to be made dense, with scratch space of so many cells per signal."""
        for_signals = max(_TILE_CELLS // self.x.shape[1], _FEWEST_PER_TILE)
        for_scratch = max(_SCRATCH_CELLS // max(cells_per_signal, 1), 1)
        return self.split(min(for_signals, for_scratch))

    def by_tiles(
        self, function: Callable[["Block"], dict[str, np.ndarray]], cells_per_signal: int
    ) -> dict[str, np.ndarray]:
        """Join the per-signal arrays that a function gives for each of the `tiles`."""
        return concatenated([function(tile) for tile in self.tiles(cells_per_signal)])

    def persisted(self) -> "Block":
        """The same signals, kept at hand for many passes."""
        return replace(self, x=self.x.persisted()) if isinstance(self.x, RemoteRows) else self

    def copy_state(self) -> "Block":
        """The same signals with their own copy of the state, for a trial that may be thrown away."""
        return replace(self, state={name: values.copy() for name, values in self.state.items()})


class RemoteRows(ABC):
    """A matrix held elsewhere in parts of whole rows. Functions are sent to it, so they must be picklable."""

    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> "RemoteRows": ...

    @abstractmethod
    def persisted(self) -> "RemoteRows":
        """The same rows, read or computed once and then kept where they are."""

    @abstractmethod
    def converted(self, function: Callable[[Any], Any], n_columns: int) -> "RemoteRows":
        """The matrix whose parts are a function of these."""

    @abstractmethod
    def transposed(self, order: np.ndarray) -> "RemoteRows":
        """The transpose of a sparse matrix whose rows have been put in this `order`."""

    @abstractmethod
    def as_array(self) -> Any:
        """The lazy array that users would pass."""

    @abstractmethod
    def map(self, function: Callable[[Any, slice], T]) -> list[T]:
        """A function of each part and the rows that it holds."""

    @abstractmethod
    def sum(self, function: Callable[[Block], Sums], signals: Block, block_size: int) -> Sums: ...

    @abstractmethod
    def stack(
        self, function: Callable[[Block], dict[str, np.ndarray]], signals: Block
    ) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def deferred(self, function: Callable[[Block], np.ndarray], signals: Block, n_columns: int) -> Any:
        """A lazy array with a row for each signal."""

    @abstractmethod
    def together(self, function: Callable[[Block], T], signals: Block) -> T: ...


def each_part(function: Callable[[Any, slice], T], x: Any) -> list[T]:
    """A function of each part of a matrix and the rows that it holds. A local matrix is one part."""
    return x.map(function) if isinstance(x, RemoteRows) else [function(x, slice(0, x.shape[0]))]


def per_row(function: Callable[[Any], np.ndarray], x: Any) -> np.ndarray:
    """Apply to a local or remote matrix a function that gives one value for each row."""
    return np.concatenate(each_part(lambda part, _: function(part), x))


def converted(function: Callable[[Any], Any], x: Any, n_columns: int) -> Any:
    """Apply to a local or remote matrix a function that turns each row into one of so many columns."""
    return x.converted(function, n_columns) if isinstance(x, RemoteRows) else function(x)


def as_matrix(x: Any) -> Any:
    """The inverse of `as_rows`."""
    return x.as_array() if isinstance(x, RemoteRows) else x


def stack_rows(parts: Sequence[Any]) -> Any:
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def concatenated(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def even_slices(length: int, most: int) -> list[slice]:
    """Nearly equal runs of at most `most` items."""
    edges = np.linspace(0, length, math.ceil(length / most) + 1).round().astype(int)
    return [slice(first, last) for first, last in pairwise(edges.tolist())]


def _rows_of(x: Any, rows: slice | np.ndarray) -> Any:
    if not (sparse.issparse(x) and isinstance(rows, slice) and rows.step is None):
        return x[rows]
    # SciPy's own slicing inspects every entry.
    first, last, _ = rows.indices(x.shape[0])
    entries = slice(x.indptr[first], x.indptr[last])
    starts = x.indptr[first : last + 1]
    # The constructor would copy views of a larger array.
    part = sparse.csr_array((last - first, x.shape[1]), dtype=x.dtype)
    part.data, part.indices, part.indptr = x.data[entries], x.indices[entries], starts - starts[0]
    return part


def evenly_spaced(items: Any, at_most: int) -> Any:
    return items[:: math.ceil(len(items) / at_most)]
