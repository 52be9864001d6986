"""Choose how far each spot leans on its neighbours, by how well that predicts reads that are held out."""

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.tissue.cell_types.coding import Coder
from mscapps.tissue.cell_types.counts import SpotCounts, fitted_at_entries, normalised, weighted

# The neighbours' shares count as this many of a spot's own reads.
_STRENGTHS = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0)
_HELD_OUT_SHARE = 0.25
# A higher strength must gain this many standard errors over the one before.
_MIN_GAIN = 1.0


def neighbours_strength(
    coder: Coder,
    counts: SpotCounts,
    graph: sparse.csr_array,
    rows: np.ndarray,
    rng: np.random.Generator,
    workers: Workers,
) -> float:
    """Raise the strength while it helps to predict a random quarter of the reads of the spots `rows`."""
    edges = graph[rows]
    around = np.unique(edges.indices)
    if not len(around):
        return 0.0
    rough = workers.stack(coder.rough, Block(counts.of_spots(around), around))["rough"]
    nearby = normalised(edges[:, around] @ rough)
    kept = counts.of_spots(rows)
    held = kept.copy()
    held.data = rng.binomial(kept.data.astype(np.int64), _HELD_OUT_SHARE).astype(kept.dtype)
    kept, held = kept - held, weighted(held, coder.weights)

    def scores(strength: float) -> np.ndarray:
        shares = workers.stack(coder.code, Block(kept, rows, state={"prior_counts": strength * nearby}))[
            "reads"
        ]
        shares = normalised(shares * (coder.profiles @ coder.weights))
        terms = held.copy()
        terms.data = held.data * np.log(fitted_at_entries(held, shares, coder.model.atoms) + 1e-12)
        return terms.sum(axis=1)

    best, best_scores = 0.0, scores(0.0)
    for strength in _STRENGTHS[1:]:
        gains = scores(strength) - best_scores
        if gains.mean() <= _MIN_GAIN * gains.std() / np.sqrt(len(gains)):
            break
        best, best_scores = strength, best_scores + gains
    return best
