"""The simulations of Xing, Xie and Zhong (arXiv 2108.09888, section 4), and their measure of error."""

from math import comb
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist
from sklearn.utils import Bunch

from mscapps.datasets.sizes import check_sizes
from mscapps.messages import InputError


def make_gaussian(
    n_signals: int = 500,
    *,
    n_positions: int = 100,
    n_components: int = 30,
    sparsity: int = 2,
    snr: float = 4.0,
    omega: float | None = 1 / 25,
    random_state: Any = None,
) -> Bunch:
    """Simulate sparse signals with spatially correlated Gaussian noise, as the paper does.

    Atoms are uniform on [0, 1], then scaled to unit norm. Every support of 1 to ``sparsity`` atoms is
    equally likely, and coefficients are uniform on [1, 10]. Positions are uniform on [0, 100]².

    Parameters
    ----------
    n_signals, n_positions, n_components, sparsity : int
        The sizes n, m, K and d.
    snr : float
        A signal's noise variance is the norm of its mean divided by this; the paper's definition.
    omega : float or None
        Noise at distance Δ has correlation exp(-omega Δ). None gives white noise.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` (n, m), ``coords`` (m, 2), ``components`` (K, m), ``codes`` (n, K) and ``noise_variance`` (n,).
    """
    if not snr > 0 or not (omega is None or omega > 0):
        raise InputError(
            f"snr and omega must be positive, not {snr} and {omega}. For white noise pass omega=None."
        )
    rng = np.random.default_rng(random_state)
    data = _sparse_truth(n_signals, n_positions, n_components, sparsity, rng)
    mean = data.codes @ data.components
    data.coords = rng.uniform(0, 100, (n_positions, 2))
    data.noise_variance = np.linalg.norm(mean, axis=1) / snr
    noise = rng.standard_normal(mean.shape)
    if omega is not None:
        noise = noise @ np.linalg.cholesky(np.exp(-omega * cdist(data.coords, data.coords))).T
    data.X = mean + np.sqrt(data.noise_variance)[:, None] * noise
    return data


def make_poisson(
    n_signals: int = 500,
    *,
    n_positions: int = 100,
    n_components: int = 10,
    sparsity: int = 2,
    random_state: Any = None,
) -> Bunch:
    """Simulate Poisson counts whose log means are sparse in the atoms, as the paper does.

    Atoms and codes are drawn as in `make_gaussian`.

    Parameters
    ----------
    n_signals, n_positions, n_components, sparsity : int
        The sizes n, m, K and d.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` (n, m), ``components`` (K, m) and ``codes`` (n, K).
    """
    rng = np.random.default_rng(random_state)
    data = _sparse_truth(n_signals, n_positions, n_components, sparsity, rng)
    data.X = rng.poisson(np.exp(data.codes @ data.components))
    return data


def subspace_distance(components: Any, other: Any) -> float:
    """Measure the distance between the spans of two dictionaries: 0 if they are equal, 1 if orthogonal.

    Parameters
    ----------
    components, other : array of shape (K, m)
        One atom per row.

    Returns
    -------
    float
        ‖P - Q‖ / √(2K), in the Frobenius norm, where P and Q project onto the two spans.
    """
    if np.ndim(components) != 2 or np.shape(components) != np.shape(other):
        raise InputError(
            f"Give two dictionaries of one shape (K, m), not {np.shape(components)} and {np.shape(other)}."
        )
    first, second = (orth(np.asarray(atoms, dtype=np.float64).T) for atoms in (components, other))
    squared = first.shape[1] + second.shape[1] - 2 * np.sum((first.T @ second) ** 2)
    return float(np.sqrt(max(squared, 0) / (2 * len(components))))


def _sparse_truth(
    n_signals: int, n_positions: int, n_atoms: int, sparsity: int, rng: np.random.Generator
) -> Bunch:
    """Draw the paper's atoms and codes, with every support of up to `sparsity` atoms equally likely."""
    check_sizes(n_signals=n_signals, n_positions=n_positions, n_components=n_atoms, sparsity=sparsity)
    atoms = rng.uniform(size=(n_atoms, n_positions))
    n_supports = np.array([float(comb(n_atoms, size)) for size in range(1, sparsity + 1)])
    sizes = 1 + rng.choice(sparsity, n_signals, p=n_supports / n_supports.sum())
    used = rng.random((n_signals, n_atoms)).argsort(axis=1) < sizes[:, None]
    codes = used * rng.uniform(1, 10, used.shape)
    return Bunch(components=atoms / np.linalg.norm(atoms, axis=1, keepdims=True), codes=codes)
