"""Measure the spatial pattern that regions leave unexplained, and how much of it chance would give."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from mscapps.tissue.regions.features import centred_within

_MAX_FEATURES = 30
# Noise stays below this multiple of its expected largest eigenvalue.
_MARGIN = 1.45
# Choosing the genes by Moran's I adds up to this many standard errors, beside which a smaller margin will do.
# `benchmarks/regions.py depth` checks these on sections without any pattern.
_SELECTION_BIAS, _MARGIN_IF_SELECTED = 6.0, 1.3


class Pattern(NamedTuple):
    """The `strength` is the highest Moran's I of any combination of features. Noise stays below `chance`."""

    strength: float
    chance: float


def pattern_within(
    labels: np.ndarray, features: np.ndarray, graph: sparse.csr_array, selected: float
) -> Pattern:
    """Measure the pattern in the leading `features` once each region's mean is taken away.

    For p whitened features of noise and a graph of E edges, the covariances between neighbours form a random
    symmetric matrix, whose largest eigenvalue is near sqrt(2 p / E) (Wigner 1958). `selected`, from 0 to 1,
    says how far the genes were chosen for their pattern, which gives even noise a little.
    """
    residuals = centred_within(features[:, :_MAX_FEATURES], labels)
    if not graph.nnz or np.abs(residuals).max() < 1e-9:
        return Pattern(0.0, 0.0)
    # Spots with few reads are noisier and often lie together, so only each spot's direction is kept.
    whitened = orth(residuals)
    whitened /= np.linalg.norm(whitened, axis=1, keepdims=True) + 1e-12
    whitened = orth(whitened)
    strength = np.linalg.eigvalsh(whitened.T @ (graph @ whitened))[-1] * len(features) / graph.nnz
    expected = np.sqrt(2 * max(whitened.shape[1], 3))
    n_errors = max(_MARGIN * expected, _MARGIN_IF_SELECTED * expected + _SELECTION_BIAS * selected)
    return Pattern(float(strength), float(n_errors * np.sqrt(2 / graph.nnz)))
