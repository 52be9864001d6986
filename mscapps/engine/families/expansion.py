"""Steps shared by the non-Gaussian families, which expand the log-likelihood around the current estimate."""

import numpy as np

from mscapps.compute.blocks import Block, Sums
from mscapps.engine.families.base import Scorer, State
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter

# The quadratic holds while a typical signal's predictor moves by less than this.
_MAX_PREDICTOR_CHANGE = 0.7
# A signal whose codes move further than this is expanded again.
_LARGE_MOVE_STANDARD_ERRORS = 2


class ExpansionScorer(Scorer):
    """A scorer whose quadratic is taken at each signal's best support and its covariate effects."""

    n_atoms: int

    def current_coefficients(self, tile: Block) -> np.ndarray:
        """Return each signal's current K codes, followed by its covariate effects."""
        state = tile.state
        return np.hstack([scatter(state["support"], state["code"], self.n_atoms), state["effects"]])

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        """Make each signal's best candidate its current estimate, and return which signals moved much."""
        state = tile.state
        before = scatter(state["support"], state["code"], self.n_atoms)
        best = candidates.best()
        state["support"][:] = candidates.support[best]
        state["code"][:] = candidates.mean[best]
        state["effects"][:] = candidates.effects[best]
        change = scatter(state["support"], state["code"], self.n_atoms) - before
        return np.einsum("ik,ikl,il->i", change, quadratic.gram, change) > _LARGE_MOVE_STANDARD_ERRORS**2

    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        return {"effects": tile.state["effects"].copy()}


def mean_coefficients(candidates: Candidates, weighted_codes: np.ndarray) -> np.ndarray:
    """Return each signal's posterior mean codes, followed by its posterior mean effects.

    `weighted_codes` comes from `Candidates.spread`. The weights need not sum to one.
    """
    signal, weight = candidates.signal, candidates.weight
    effects = [np.bincount(signal, weight * term, len(weighted_codes)) for term in candidates.effects.T]
    total = np.bincount(signal, weight, len(weighted_codes))
    return np.column_stack([weighted_codes, *effects]) / np.maximum(total, 1e-300)[:, None]


def refining_order(tile: Block, candidates: Candidates) -> np.ndarray:
    """Order each signal's candidates: first its current support, and then the rest from best to worst."""
    held = (candidates.support == tile.state["support"][candidates.signal]).all(axis=1)
    score = np.where(held, np.inf, candidates.evidence + candidates.log_prior)
    return np.lexsort((-score, candidates.signal))


def atom_reach(sums: Sums) -> np.ndarray:
    """Return how far the entries of each atom may move in one step."""
    typical_code = np.sqrt((sums["code_squared"] + 1e-12) / (sums["uses"] + 1e-12))
    return _MAX_PREDICTOR_CHANGE / typical_code[:, None]
