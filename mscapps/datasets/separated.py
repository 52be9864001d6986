"""Simulate signals of every family, with atoms that are easy to tell apart."""

from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.utils import Bunch

from mscapps.datasets.sizes import check_sizes
from mscapps.messages import InputError

_FAMILIES = ("gaussian", "poisson", "negative_binomial", "binomial", "categorical")
_DISPERSION = 0.2


def make_signals(
    n_signals: int = 500,
    *,
    n_positions: int = 100,
    n_components: int = 10,
    sparsity: int = 2,
    family: str = "gaussian",
    n_levels: Any = None,
    strength: float = 0.7,
    random_state: Any = None,
) -> Bunch:
    """Simulate sparse signals of any family, with independent noise and nearly orthogonal atoms.

    Atoms are standard normal, then scaled to unit norm. A signal uses 1 to ``sparsity`` of them, each number
    being equally likely, with coefficients of either sign. The paper's atoms, in `make_gaussian` and
    `make_poisson`, are much harder to tell apart: any two have a cosine near 0.75.

    Parameters
    ----------
    n_signals, n_positions, n_components, sparsity : int
        The sizes n, m, K and d.
    family : {"gaussian", "poisson", "negative_binomial", "binomial", "categorical"}
        Gaussian noise has variance 1, the negative binomial has φ = 0.2, and the binomial one trial.
    n_levels : int or array of shape (m,), optional
        The categorical family's number of levels at each position; 3 by default.
    strength : float
        An atom in use adds 0.5 to 1.5 times this to the predictor, in root mean square. 0 gives pure noise.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` (n, m), ``components`` (K, m) and ``codes`` (n, K). Categorical atoms have a column for each
        position and each of its levels but 0, as in `MSC`.
    """
    if family not in _FAMILIES:
        raise InputError(f"family must be one of {_FAMILIES}, not {family!r}.")
    check_sizes(n_signals=n_signals, n_positions=n_positions, n_components=n_components, sparsity=sparsity)
    if not 0 <= strength < np.inf:
        raise InputError(f"strength must be a number of 0 or more, not {strength!r}.")
    present = _levels_present(family, n_levels, n_positions)
    n_columns = int(present.sum())
    rng = np.random.default_rng(random_state)
    atoms = rng.standard_normal((n_components, n_columns))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    ranks = rng.random((n_signals, n_components)).argsort(axis=1)
    used = ranks <= rng.integers(sparsity, size=(n_signals, 1))
    size = strength * np.sqrt(n_columns) * rng.uniform(0.5, 1.5, used.shape)
    codes = used * size * rng.choice([-1, 1], used.shape)
    return Bunch(X=_draw(family, codes @ atoms, present, rng), components=atoms, codes=codes)


def _levels_present(family: str, n_levels: Any, n_positions: int) -> np.ndarray:
    """Return a mask of positions × levels above 0, which is True where the predictor has a column."""
    if family != "categorical":
        if n_levels is not None:
            raise InputError(f"n_levels is for family='categorical', not {family!r}. Leave it out.")
        return np.ones((n_positions, 1), dtype=bool)
    counts = np.asarray(3 if n_levels is None else n_levels)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (n_positions,)) or counts.min() < 2:
        raise InputError(f"n_levels must be an integer of 2 or more, or one per position, not {n_levels!r}.")
    return np.arange(1, counts.max()) < np.full(n_positions, counts)[:, None]


def _draw(family: str, predictor: np.ndarray, present: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw observations from a family, given their linear predictor."""
    if family == "gaussian":
        return predictor + rng.standard_normal(predictor.shape)
    if family == "poisson":
        return rng.poisson(np.exp(predictor))
    if family == "negative_binomial":
        return rng.poisson(np.exp(predictor) * rng.gamma(1 / _DISPERSION, _DISPERSION, predictor.shape))
    if family == "binomial":
        return rng.binomial(1, expit(predictor))
    log_odds = np.full((len(predictor), *present.shape), -np.inf)
    log_odds[:, present] = predictor
    chances = softmax(np.pad(log_odds, ((0, 0), (0, 0), (1, 0))), axis=2)
    return rng.multinomial(1, chances).argmax(axis=2)
