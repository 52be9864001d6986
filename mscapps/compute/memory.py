"""Estimate the memory that a job needs, and refuse one that cannot fit before it starts."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy import sparse

from mscapps.compute.blocks import Block
from mscapps.messages import Advice, sentences


class Need(NamedTuple):
    """An amount of memory, what it is for, and how the user can reduce it."""

    n_bytes: int
    purpose: str
    remedy: Advice


def memory_bytes() -> int:
    """Return the memory this process may use: the machine's, or less if a container or a job limits it."""
    limits = [psutil.virtual_memory().total]
    groups = [Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"), Path("/sys/fs/cgroup/memory.max")]
    with suppress(OSError):
        # A batch system limits a job's own control group, or one above it.
        own = Path("/proc/self/cgroup").read_text().strip().rpartition("::")[2].lstrip("/")
        groups += [Path("/sys/fs/cgroup", part, "memory.max") for part in (Path(own), *Path(own).parents)]
    for group in groups:
        with suppress(ValueError, OSError):
            limits.append(int(group.read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require(task: str, needs: list[Need]) -> None:
    """Raise a MemoryError that names the largest need, unless all the needs fit in memory together."""
    total, available = sum(need.n_bytes for need in needs), memory_bytes()
    if total > available:
        n_bytes, purpose, remedy = max(needs)
        cause = f"needs about {total / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB."
        raise MemoryError(sentences(task, cause, f"{n_bytes / 1e9:,.1f} GB are for {purpose}.", remedy))


def require_room_to_code(signals: Block, n_atoms: int, n_tables: int) -> None:
    """Raise a MemoryError unless the signals and `n_tables` arrays of signals × atoms fit in memory."""
    size = n_tables * len(signals) * n_atoms * signals.x.dtype.itemsize
    remedy = Advice("call `transform` on batches of the signals, or on a Dask array")
    require("Coding", [need_for_data(signals), Need(size, f"{len(signals):,} × {n_atoms:,} codes", remedy)])


def need_for_data(signals: Block) -> Need:
    """Return the memory that the signals themselves take."""
    remedy = Advice("pass `X` as float32, as a memory-mapped file or as a Dask array")
    return Need(_bytes_held(signals.x), "the signals themselves", remedy)


def _bytes_held(x: Any) -> int:
    if sparse.issparse(x):
        return x.data.nbytes + x.indices.nbytes
    while getattr(x, "base", None) is not None:
        x = x.base
    # Dask arrays are held elsewhere, and memory-mapped files are paged in and out, so neither counts.
    return x.nbytes if isinstance(x, np.ndarray) else 0
