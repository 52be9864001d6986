"""Find the spots that the types explain badly, as where the reference lacks one."""

import numpy as np
from scipy import sparse

from mscapps.tissue.cell_types.counts import fitted_at_entries

# A spot stands out if its misfit is above this floor, and this many times the median.
_MIN_MISFIT, _TIMES_THE_MEDIAN = 0.015, 4.0
# Spots are compared within at most this many groups of similar depth, each of at least this size.
_MAX_DEPTH_GROUPS, _MIN_GROUP_SIZE = 10, 200


def misfit(counts: sparse.csr_array, shares: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Compute the share of each spot's reads that exceed 2μ + 2√μ + 1, where μ is their gene's fitted mean.

    Neither chance nor the usual differences between cells of a type give that many, but foreign markers do.
    """
    depth = counts.sum(axis=1)
    mean = fitted_at_entries(counts, shares * depth[:, None], profiles.astype(counts.dtype))
    excess = np.maximum(counts.data - 2 * mean - 2 * np.sqrt(mean) - 1, 0)
    totals = sparse.csr_array((excess, counts.indices, counts.indptr), counts.shape).sum(axis=1)
    return totals / np.maximum(depth, 1)


def stand_out(misfits: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Mark the spots whose misfit is far above that of spots of similar depth, which are as noisy."""
    marked = np.zeros(len(depth), bool)
    order = np.argsort(depth, kind="stable")[np.sum(depth == 0) :]
    for group in np.array_split(order, np.clip(len(order) // _MIN_GROUP_SIZE, 1, _MAX_DEPTH_GROUPS)):
        marked[group] = misfits[group] > max(_TIMES_THE_MEDIAN * np.median(misfits[group]), _MIN_MISFIT)
    return marked
