"""Code signals with a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mscapps.compute.blocks import Block, even_slices
from mscapps.compute.threads import Workers
from mscapps.engine.apply.calibration import Calibration
from mscapps.engine.em import for_each_signal, from_scratch, score_supports, settle
from mscapps.engine.families.base import Scorer, State
from mscapps.engine.model import Fit, Model
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter

# Selecting rows copies them, so the full search takes about this many entries at a time.
_MAX_COPIED_ENTRIES = 2**23


@dataclass(frozen=True)
class Encoding:
    """The codes, likely supports and noise of n signals, as `MSC.encode` returns them.

    Attributes
    ----------
    codes : ndarray of shape (n, K)
        Maximum-likelihood coefficients on the most probable support, which is the first of `supports`.
    mean_codes : ndarray of shape (n, K)
        Posterior means, averaged over supports. They predict better than `codes` but are less sparse.
    atom_probabilities : ndarray of shape (n, K)
        The probability that the signal uses each atom. It is calibrated, and so is not a sum of
        `probabilities`: it discounts coefficients near zero, and allows two atoms more than BIC chose.
    supports : ndarray of shape (n, n_supports, d)
        The most probable supports, best first. Each lists its atoms and is padded with -1.
    probabilities : ndarray of shape (n, n_supports)
        Their probabilities; 0 where a signal has fewer candidates.
    coefficients : ndarray of shape (n, n_supports, d)
        The posterior mode of the coefficients, given each support.
    standard_errors : ndarray of shape (n, n_supports, d)
        Their posterior standard deviations.
    log_likelihood : ndarray of shape (n,)
        Each signal's log-likelihood, with its support and coefficients integrated out.
    effects : ndarray of shape (n, p)
        The intercept, if one was fitted, then the coefficients of the covariates, to go with `codes`.
    noise_variance : ndarray of shape (n,) or None
        Each signal's variance, if the family is Gaussian.
    omega : ndarray of shape (n,) or None
        Each signal's ω, if the noise is correlated.
    dispersion : ndarray of shape (n,) or None
        Each signal's φ in the variance μ + φμ², if the family is negative binomial.
    """

    codes: np.ndarray
    mean_codes: np.ndarray
    atom_probabilities: np.ndarray
    supports: np.ndarray
    probabilities: np.ndarray
    coefficients: np.ndarray
    standard_errors: np.ndarray
    log_likelihood: np.ndarray
    effects: np.ndarray
    noise_variance: np.ndarray | None = None
    omega: np.ndarray | None = None
    dispersion: np.ndarray | None = None


def encoder(
    model: Model, dtype: np.dtype, n_supports: int | None, calibration: Calibration | None = None
) -> Callable[[Block], State]:
    """Build a function that computes the fields of an `Encoding` for a tile.

    If `n_supports` is None, it returns only the codes, the log-likelihood and each signal's own parameters.
    """
    scorer = model.family.scorer(model.atoms, dtype)
    return from_scratch(model, partial(_encode, model, scorer, n_supports, calibration))


def encode_fitted(fit: Fit, n_supports: int, calibration: Calibration | None, workers: Workers) -> State:
    """Compute the fields of an `Encoding` for the signals of a fit, starting from their state after EM."""
    model = fit.model
    scorer = model.family.scorer(model.atoms, fit.signals.x.dtype)
    encode = partial(_encode, model, scorer, n_supports, calibration)
    return for_each_signal(model, encode, fit.signals, workers)


def _encode(
    model: Model, scorer: Scorer, n_supports: int | None, calibration: Calibration | None, tile: Block
) -> State:
    settle(model, scorer, tile)
    quadratic, candidates = score_supports(model, scorer, tile)
    log_likelihood = candidates.weigh()
    shape, dtype = quadratic.linear.shape, tile.x.dtype
    unit = model.family.code_unit(tile.state)[:, None]
    best = _maximum_likelihood(model, scorer, tile, quadratic, candidates.take(candidates.best()))
    codes = scatter(best.support, best.mean, len(model.atoms)) * unit
    fields = {"codes": codes.astype(dtype), "log_likelihood": log_likelihood}
    fields |= scorer.signal_parameters(replace(tile, state=tile.state | {"effects": best.effects}), codes)
    if n_supports is None:
        return fields

    if calibration is None:
        uses = candidates.spread(np.ones_like(candidates.mean), *shape)
    else:
        uses = calibration.atom_probabilities(model, scorer, tile)
    fields["atom_probabilities"] = np.minimum(uses, 1).astype(dtype)
    fields["mean_codes"] = (candidates.spread(candidates.mean, *shape) * unit).astype(dtype)
    return fields | _top_supports(candidates, n_supports, unit, dtype)


def _top_supports(candidates: Candidates, n_supports: int, unit: np.ndarray, dtype: np.dtype) -> State:
    """Build the fields that list each signal's most probable supports."""
    order = np.lexsort((-candidates.weight, candidates.signal))
    rank = np.arange(len(order)) - candidates.starts[candidates.signal]
    listed = rank < n_supports
    top = candidates.take(order[listed])

    def table(values: np.ndarray, blank: int = 0) -> np.ndarray:
        filled = np.full((len(unit), n_supports, *values.shape[1:]), blank, values.dtype)
        filled[top.signal, rank[listed]] = values
        return filled

    errors = np.sqrt(np.einsum("iaa->ia", top.covariance))
    return {
        "supports": table(top.support.astype(np.int32), blank=-1),
        "probabilities": table(top.weight),
        "coefficients": table((top.mean * unit[top.signal]).astype(dtype)),
        "standard_errors": table((errors * unit[top.signal]).astype(dtype)),
    }


def _maximum_likelihood(
    model: Model, scorer: Scorer, tile: Block, quadratic: Quadratic, best: Candidates
) -> Candidates:
    """Refit each signal's best support without the prior. Where that fails, keep the posterior mode."""
    flat = model.code_prior.flat()
    refit = Candidates.solved(quadratic, flat, best.signal, best.support, best.log_prior)
    scorer.refine(tile, quadratic, refit, flat)
    failed = refit.evidence == -np.inf
    refit.mean[failed], refit.effects[failed] = best.mean[failed], best.effects[failed]
    return refit


def codes_of(
    model: Model, signals: Block, workers: Workers, report: Callable[[int], object] = lambda n_done: None
) -> np.ndarray:
    """Compute only the codes. The family's quick coder goes first, and the full search handles the rest."""
    full_search = encoder(model, signals.x.dtype, None)
    shortcut = model.family.quick_coder(model.atoms, model.code_prior, model.search, signals.x.dtype)
    if shortcut is None:
        return workers.stack(full_search, signals, report)["codes"]
    found = workers.stack(shortcut, signals, report)
    unclear = np.flatnonzero(~found["clear"])
    for share in even_slices(len(unclear), max(_MAX_COPIED_ENTRIES // signals.x.shape[1], 1)):
        rows = unclear[share]
        found["codes"][rows] = workers.stack(full_search, signals.take(rows))["codes"]
    return found["codes"]
