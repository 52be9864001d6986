"""Estimate the memory that a job needs, and refuse one that cannot fit before it starts."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import Block

# Bytes of memory, what they are for, and how to need fewer.
Need = tuple[int, str, str]


def memory_bytes() -> int:
    """Return the memory this process may use, or 1 TB where the system does not tell."""
    limits = [2**40]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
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
    total, available = sum(need[0] for need in needs), memory_bytes()
    if total > available:
        size, purpose, remedy = max(needs)
        raise MemoryError(
            f"{task} needs about {total / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. "
            f"{size / 1e9:,.1f} GB are for {purpose}. {remedy}"
        )


def require_room_to_code(signals: Block, n_atoms: int, n_tables: int) -> None:
    size = n_tables * len(signals) * n_atoms * signals.x.dtype.itemsize
    remedy = "Pass the signals in batches, or call transform on a Dask array."
    require("Coding", [need_for_data(signals), (size, f"{len(signals):,} × {n_atoms:,} codes", remedy)])


def need_for_data(signals: Block) -> Need:
    return _bytes_held(signals.x), "X itself", "Use float32, a memory-mapped file or a Dask array."


def _bytes_held(x: Any) -> int:
    if sparse.issparse(x):
        return x.data.nbytes + x.indices.nbytes
    while getattr(x, "base", None) is not None:
        x = x.base
    # Anything else is held elsewhere, or is a mapped file, which is paged in and out.
    return x.nbytes if isinstance(x, np.ndarray) else 0
