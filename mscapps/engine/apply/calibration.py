"""Correct the probability that a signal uses an atom, for three faults of the fit.

A normal prior lets a coefficient be nearly zero, so it credits signals with atoms that add nothing. And d can
be lower than some signals need. So the prior is given a gap around zero and room for larger
supports, both fitted by marginal likelihood. Lastly the atoms are themselves partly noise, so probabilities
are drawn toward their mean. Atoms and codes are left as they are.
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

# In units of an atom's root mean square coefficient.
_GAPS = np.linspace(0, 0.7, 8)
# Atoms lean toward the noise of their users, which feigns a gap. So the narrowest one within this much
# log-likelihood of the best is taken.
_SLACK = 10.0
# The share of its density that the prior keeps in the gap, so that a clear but small coefficient counts.
_LEAK = 0.02
_MOST_SIGNALS = 1000
_EM_STEPS = 40
_EXTRA_ATOMS = 2
_MOST_SHRINKAGE = 0.25


@dataclass(frozen=True)
class Calibration:
    """The gap's half-width, the probability of each size of support, and the shrinkage toward the mean."""

    gap: float
    sizes: np.ndarray
    shrinkage: float

    def to_arrays(self) -> dict[str, np.ndarray]:
        stored = {
            "calibrated_gap": self.gap,
            "calibrated_sizes": self.sizes,
            "calibrated_doubt": self.shrinkage,
        }
        return {key: np.asarray(value) for key, value in stored.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Calibration | None":
        if "calibrated_gap" not in arrays:
            return None
        shrinkage = float(arrays.get("calibrated_doubt", 0))
        return cls(float(arrays["calibrated_gap"]), arrays["calibrated_sizes"], shrinkage)

    def atom_probabilities(self, model: Model, scorer: Scorer, tile: Block) -> np.ndarray:
        """For signals whose own parameters have settled."""
        model = _with_sizes(model, self.sizes)

        def uses(part: Block) -> State:
            found = _candidates(model, scorer, part)
            found.evidence += _log_tilt(found, model.code_prior, np.array([self.gap]))[0]
            found.weigh()
            return {"uses": found.spread(np.ones_like(found.mean), len(part), len(model.atoms))}

        chances = tile.by_tiles(uses, model.cells_per_signal)["uses"]
        mean = self.sizes @ np.arange(len(self.sizes)) / len(model.atoms)
        return (1 - self.shrinkage) * chances + self.shrinkage * mean


def calibrate(fit: Fit, highest: int, workers: Workers) -> Calibration:
    """Fit the gap and the sizes, from one pass over some evenly spaced signals."""
    search, signals = fit.model.search, fit.signals
    # The shared search has a fixed table of supports, which cannot grow.
    extra = _EXTRA_ATOMS if isinstance(search, PerSignalSearch) else 0
    n_sizes = 1 + min(search.sparsity + extra, highest)
    model = _with_sizes(fit.model, np.full(n_sizes, 1 / n_sizes))
    scorer = model.family.scorer(model.atoms, signals.x.dtype)

    def by_gap_and_size(tile: Block) -> State:
        found = _candidates(model, scorer, tile)
        found.weigh()
        weight = found.weight * np.exp(_log_tilt(found, model.code_prior, _GAPS))
        cell = found.signal * n_sizes + found.size
        table = np.array([np.bincount(cell, row, len(tile) * n_sizes) for row in weight])
        return {"table": table.reshape(len(_GAPS), len(tile), n_sizes).transpose(1, 0, 2)}

    some = signals.subsample(_MOST_SIGNALS).copy_state()
    table = for_each_signal(model, by_gap_and_size, some, workers)["table"]
    sizes, likelihood = _likeliest_sizes(np.ascontiguousarray(table.transpose(1, 0, 2)))
    best = np.argmax(likelihood >= likelihood.max() - _SLACK)
    return Calibration(float(_GAPS[best]), sizes[best], _shrinkage(fit))


def _likeliest_sizes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each gap, the sizes' probabilities by EM and their log-likelihood, from gaps × signals × sizes."""
    n_gaps, _, n_sizes = table.shape
    sizes = np.full((n_gaps, n_sizes, 1), 1 / n_sizes)
    for _ in range(_EM_STEPS):
        counts = sizes * (table.transpose(0, 2, 1) @ (1 / (table @ sizes))) + 1
        sizes = counts / counts.sum(axis=1, keepdims=True)
    return sizes[..., 0], np.log(table @ sizes).sum(axis=(1, 2))


def _shrinkage(fit: Fit) -> float:
    """Twice the square of the share of the atoms' differences that is noise; a rule found by simulation."""
    model = fit.model
    apart = model.atoms - model.atoms.mean(axis=0)
    information = np.vdot(apart, model.family.atom_system(fit.sums, model.atoms).curvature(apart))
    # At MacKay's weights, twice the penalty is the atoms' effective number of parameters.
    share = 2 * model.atom_prior.penalty(model.atoms) / information if information > 0 else 0.0
    return float(min(2 * min(share, 1) ** 2, _MOST_SHRINKAGE))


def _with_sizes(model: Model, sizes: np.ndarray) -> Model:
    return replace(model, search=replace(model.search, size_probability=sizes))


def _candidates(model: Model, scorer: Scorer, tile: Block) -> Candidates:
    return score_supports(model, scorer, widened(tile, model.search.sparsity))[1]


def _log_tilt(found: Candidates, prior: CodePrior, gaps: np.ndarray) -> np.ndarray:
    """Gaps × candidates: the log of the factor by which the gap changes a support's evidence.

    That is the posterior chance of its coefficients being outside the gap, over their prior chance. They are
    taken one at a time, as if independent.
    """
    edge = np.outer(gaps, np.sqrt(prior.mean**2 + prior.variance))

    def log_outside(mean: np.ndarray, variance: np.ndarray, edge: np.ndarray) -> np.ndarray:
        scale = np.sqrt(variance) + 1e-300
        below = 0 if prior.positive else ndtr((-mean - edge) / scale)
        return np.log(_LEAK + (1 - _LEAK) * (ndtr((mean - edge) / scale) + below))

    row, place = np.nonzero(found.support >= 0)
    atom = found.support[row, place]
    change = log_outside(found.mean[row, place], found.covariance[row, place, place], edge[:, atom])
    change -= log_outside(prior.mean, prior.variance, edge)[:, atom]
    return np.array([np.bincount(row, values, len(found.signal)) for values in change])
