"""Calibrate the probability that a signal uses an atom. Atoms and codes are left as they are.

The fitted model misjudges that probability in three ways, and each gets a correction:

1. A normal prior allows coefficients near zero, so it credits signals with atoms that add nothing. The
   prior therefore gets a gap around zero, whose width is fitted by marginal likelihood.
2. The chosen d can be lower than some signals need. Larger supports are therefore allowed, and the
   probability of each size is fitted again.
3. The atoms are themselves partly noise. The probabilities are therefore shrunk toward their mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.em import for_each_signal, score_supports, widened
from mscapps.engine.families.base import Scorer, State
from mscapps.engine.model import Fit, Model
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.candidates import Candidates
from mscapps.engine.supports.search import PerSignalSearch

# The gaps that are tried are in units of an atom's root mean square coefficient.
_GAP_HALF_WIDTHS = np.linspace(0, 0.7, 8)
# Atoms partly fit the noise of the signals that use them, which looks like a gap. So the narrowest gap within
# this much log-likelihood of the best is taken.
_LOG_LIKELIHOOD_MARGIN = 10.0
# The prior keeps this share of its density in the gap, so that a small but certain coefficient counts.
_GAP_DENSITY = 0.02
_MAX_SIGNALS = 1000
_EM_STEPS = 40
_EXTRA_ATOMS = 2
_MAX_SHRINKAGE = 0.25


@dataclass(frozen=True)
class Calibration:
    """The gap's half-width, the probability of each size of support, and the shrinkage toward the mean."""

    gap: float
    sizes: np.ndarray
    shrinkage: float

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the calibration under the keys of a saved model."""
        stored = {
            "calibrated_gap": self.gap,
            "calibrated_sizes": self.sizes,
            "calibrated_doubt": self.shrinkage,
        }
        return {key: np.asarray(value) for key, value in stored.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Calibration | None":
        """Read the calibration of a saved model, or return None if it has none."""
        if "calibrated_gap" not in arrays:
            return None
        shrinkage = float(arrays.get("calibrated_doubt", 0))
        return cls(float(arrays["calibrated_gap"]), arrays["calibrated_sizes"], shrinkage)

    def atom_probabilities(self, model: Model, scorer: Scorer, tile: Block) -> np.ndarray:
        """Compute the signals × atoms probabilities of use. Call `settle` on the tile first."""
        model = _with_sizes(model, self.sizes)

        def uses(part: Block) -> State:
            found = _candidates(model, scorer, part)
            found.evidence += _log_gap_factor(found, model.code_prior, np.array([self.gap]))[0]
            found.weigh()
            return {"uses": found.spread(np.ones_like(found.mean), len(part), len(model.atoms))}

        probabilities = tile.by_tiles(uses, model.cells_per_signal)["uses"]
        mean = self.sizes @ np.arange(len(self.sizes)) / len(model.atoms)
        return (1 - self.shrinkage) * probabilities + self.shrinkage * mean


def calibrate(fit: Fit, highest: int, workers: Workers) -> Calibration:
    """Fit the calibration in one pass over evenly spaced signals, with supports of up to `highest` atoms."""
    search, signals = fit.model.search, fit.signals
    # The shared search has a fixed table of supports, which cannot grow.
    extra = _EXTRA_ATOMS if isinstance(search, PerSignalSearch) else 0
    n_sizes = 1 + min(search.sparsity + extra, highest)
    model = _with_sizes(fit.model, np.full(n_sizes, 1 / n_sizes))
    scorer = model.family.scorer(model.atoms, signals.x.dtype)
    n_gaps = len(_GAP_HALF_WIDTHS)

    def by_gap_and_size(tile: Block) -> State:
        found = _candidates(model, scorer, tile)
        found.weigh()
        weight = found.weight * np.exp(_log_gap_factor(found, model.code_prior, _GAP_HALF_WIDTHS))
        cell = found.signal * n_sizes + found.size
        table = np.array([np.bincount(cell, row, len(tile) * n_sizes) for row in weight])
        return {"table": table.reshape(n_gaps, len(tile), n_sizes).transpose(1, 0, 2)}

    some = signals.subsample(_MAX_SIGNALS).copy_state()
    table = for_each_signal(model, by_gap_and_size, some, workers)["table"]
    sizes, likelihood = _likeliest_sizes(np.ascontiguousarray(table.transpose(1, 0, 2)))
    best = np.argmax(likelihood >= likelihood.max() - _LOG_LIKELIHOOD_MARGIN)
    return Calibration(float(_GAP_HALF_WIDTHS[best]), sizes[best], _shrinkage(fit))


def _likeliest_sizes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the probability of each size of support by EM, separately for each gap.

    `table` holds likelihoods, by gap, signal and size. Returns the probabilities and each gap's
    log-likelihood.
    """
    n_gaps, _, n_sizes = table.shape
    sizes = np.full((n_gaps, n_sizes, 1), 1 / n_sizes)
    for _ in range(_EM_STEPS):
        counts = sizes * (table.transpose(0, 2, 1) @ (1 / (table @ sizes))) + 1
        sizes = counts / counts.sum(axis=1, keepdims=True)
    return sizes[..., 0], np.log(table @ sizes).sum(axis=(1, 2))


def _shrinkage(fit: Fit) -> float:
    """Return min(2f², 0.25), where f is the share of the atoms' differences that is noise.

    This rule was found by simulation.
    """
    model = fit.model
    apart = model.atoms - model.atoms.mean(axis=0)
    information = np.vdot(apart, model.family.atom_system(fit.sums, model.atoms).curvature(apart))
    # At MacKay's weights, twice the penalty is the atoms' effective number of parameters.
    share = 2 * model.atom_prior.penalty(model.atoms) / information if information > 0 else 0.0
    return float(min(2 * min(share, 1) ** 2, _MAX_SHRINKAGE))


def _with_sizes(model: Model, sizes: np.ndarray) -> Model:
    return replace(model, search=replace(model.search, size_probability=sizes))


def _candidates(model: Model, scorer: Scorer, tile: Block) -> Candidates:
    return score_supports(model, scorer, widened(tile, model.search.sparsity))[1]


def _log_gap_factor(found: Candidates, prior: CodePrior, gaps: np.ndarray) -> np.ndarray:
    """Compute the log of the factor by which each gap (rows) changes each candidate's evidence (columns).

    The factor is the posterior probability that the coefficients lie outside the gap, divided by the prior
    probability. The coefficients are treated as independent.
    """
    edge = np.outer(gaps, np.sqrt(prior.mean**2 + prior.variance))

    def log_outside(mean: np.ndarray, variance: np.ndarray, edge: np.ndarray) -> np.ndarray:
        scale = np.sqrt(variance) + 1e-300
        below = 0 if prior.positive else ndtr((-mean - edge) / scale)
        return np.log(_GAP_DENSITY + (1 - _GAP_DENSITY) * (ndtr((mean - edge) / scale) + below))

    row, place = np.nonzero(found.support >= 0)
    atom = found.support[row, place]
    change = log_outside(found.mean[row, place], found.covariance[row, place, place], edge[:, atom])
    change -= log_outside(prior.mean, prior.variance, edge)[:, atom]
    return np.array([np.bincount(row, values, len(found.signal)) for values in change])
