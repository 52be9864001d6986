"""Apply functions to blocks of signals on a pool of threads."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from mscapps.compute.blocks import Block, RemoteRows, Sums, add_sums

T = TypeVar("T")

_ENTRIES_PER_BLOCK, _MIN_BLOCK_SIGNALS, _MAX_BLOCK_SIGNALS = 2**18, 256, 1024


@dataclass(frozen=True)
class Workers:
    """A pool of threads. Results are combined in block order, so the number of threads changes no sum."""

    pool: ThreadPoolExecutor | None = None
    n_threads: int = 1
    block_size: int | None = None

    def each(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Yield ``function(item)`` in order. Only a few items run ahead, which limits the memory used."""
        if self.pool is None:
            yield from map(function, items)
            return
        running: deque[Future[T]] = deque()
        for item in items:
            running.append(self.pool.submit(function, item))
            if len(running) > 2 * self.n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _size_for(self, signals: Block) -> int:
        return self.block_size or default_block_size(*signals.x.shape)

    def _each_block(self, function: Callable[[Block], T], signals: Block) -> Iterator[T]:
        size = self._size_for(signals)
        # A single block is not worth handing to another thread.
        apply = map if len(signals) <= size else self.each
        return apply(function, signals.split(size))

    def sum(self, function: Callable[[Block], Sums], signals: Block) -> Sums:
        """Apply a function to each block, and add up the named sums that it returns."""
        if isinstance(signals.x, RemoteRows):
            return signals.x.sum(function, signals, self._size_for(signals))
        total: Sums = {}
        for sums in self._each_block(function, signals):
            add_sums(total, sums)
        return total

    def stack(
        self,
        function: Callable[[Block], dict[str, np.ndarray]],
        signals: Block,
        report: Callable[[int], object] = lambda n_done: None,
    ) -> dict[str, np.ndarray]:
        """Apply a function to each tile, and concatenate the per-signal arrays that it returns.

        `report` is called with the number of signals in each finished tile.
        """
        if isinstance(signals.x, RemoteRows):
            return signals.x.stack(function, signals)

        def on_tiles(block: Block) -> list[tuple[int, dict[str, np.ndarray]]]:
            return [(len(tile), function(tile)) for tile in block.tiles()]

        gathered: dict[str, np.ndarray] = {}
        row = 0
        for tiles in self._each_block(on_tiles, signals):
            for length, arrays in tiles:
                for name, values in arrays.items():
                    if name not in gathered:
                        gathered[name] = np.empty((len(signals), *values.shape[1:]), values.dtype)
                    gathered[name][row : row + length] = values
                row += length
                report(length)
        return gathered

    def together(self, function: Callable[[Block, "Workers"], T], signals: Block) -> T:
        """Apply a function to a small set of signals all at once, on the machine that holds them.

        The function must not change their state, since a change made on another machine would be lost.
        """
        if isinstance(signals.x, RemoteRows):
            return signals.x.together(lambda block: function(block, Workers()), signals)
        return function(signals, self)


def default_block_size(n_signals: int, n_positions: int) -> int:
    """Return a number of signals per block that makes Python's overhead small.

    It does not depend on the number of threads, because the block size affects rounding.
    """
    target = min(max(_ENTRIES_PER_BLOCK // n_positions, _MIN_BLOCK_SIGNALS), _MAX_BLOCK_SIGNALS)
    if n_signals <= target:
        return n_signals
    even_count = 2 * math.ceil(n_signals / (2 * target))
    return math.ceil(n_signals / even_count)


class _OneBlasThread:
    """A limit of one BLAS thread. It is process-wide, so overlapping fits share it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached_property
    def _pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._pools.select(user_api="blas").limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


@contextmanager
def start_workers(n_jobs: int | None, block_size: int | None) -> Iterator[Workers]:
    """Start one thread per job, with BLAS held to a single thread inside each."""
    n_threads = effective_n_jobs(-1 if n_jobs is None else n_jobs)
    pool = ThreadPoolExecutor(n_threads, thread_name_prefix="mscapps") if n_threads > 1 else None
    try:
        with _ONE_BLAS_THREAD:
            yield Workers(pool, n_threads, block_size)
    finally:
        if pool is not None:
            pool.shutdown(cancel_futures=True)
