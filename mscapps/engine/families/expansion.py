"""What families share whose log-likelihood is expanded around each signal's present fit."""

import numpy as np

from mscapps.compute.blocks import Block, Sums
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter

# The quadratic holds while a typical signal's predictor moves by less than this.
_TRUSTED_CHANGE = 0.7
# In standard errors: codes that move further call for a new expansion.
_LARGE_MOVE = 2


def present_coefficients(tile: Block, n_atoms: int) -> np.ndarray:
    """Each signal's codes, then its covariate effects."""
    state = tile.state
    return np.hstack([scatter(state["support"], state["code"], n_atoms), state["effects"]])


def mean_coefficients(candidates: Candidates, weighted_codes: np.ndarray) -> np.ndarray:
    """The same at the posterior mean, from the `spread` of the codes. Weights need not sum to one."""
    signal, weight = candidates.signal, candidates.weight
    effects = [np.bincount(signal, weight * term, len(weighted_codes)) for term in candidates.effects.T]
    total = np.bincount(signal, weight, len(weighted_codes))
    return np.column_stack([weighted_codes, *effects]) / np.maximum(total, 1e-300)[:, None]


def refining_order(tile: Block, candidates: Candidates) -> np.ndarray:
    """Each signal's rows from best to worst, after the support at which the quadratic was taken."""
    held = (candidates.support == tile.state["support"][candidates.signal]).all(axis=1)
    score = np.where(held, np.inf, candidates.evidence + candidates.log_prior)
    return np.lexsort((-score, candidates.signal))


def move_to_best(tile: Block, quadratic: Quadratic, candidates: Candidates) -> np.ndarray:
    """Give each signal its best candidate as its present fit, and return which moved much."""
    state = tile.state
    n_atoms = quadratic.linear.shape[1]
    before = scatter(state["support"], state["code"], n_atoms)
    best = candidates.best()
    state["support"][:] = candidates.support[best]
    state["code"][:] = candidates.mean[best]
    state["effects"][:] = candidates.effects[best]
    change = scatter(state["support"], state["code"], n_atoms) - before
    return np.einsum("ik,ikl,il->i", change, quadratic.gram, change) > _LARGE_MOVE**2


def atom_reach(sums: Sums) -> np.ndarray:
    """How far the entries of each atom may move in one step."""
    typical_code = np.sqrt((sums["code_squared"] + 1e-12) / (sums["uses"] + 1e-12))
    return _TRUSTED_CHANGE / typical_code[:, None]
