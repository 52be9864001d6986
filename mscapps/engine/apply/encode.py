"""Code signals with a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mscapps.engine.apply.calibration import Calibration
from mscapps.engine.compute.blocks import Block
from mscapps.engine.compute.threads import Workers
from mscapps.engine.em import from_scratch, score_supports, settle
from mscapps.engine.families.base import Scorer, State
from mscapps.engine.model import Fit, Model
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter


@dataclass(frozen=True)
class Encoding:
    """What a fitted model says about each of n signals; see `MSC.encode`.

    Attributes
    ----------
    codes : ndarray of shape (n, K)
        Maximum-likelihood coefficients on the most probable support, as from `MSC.transform`. For up to about
        one Gaussian signal in a hundred, that support is not the first of `supports` but a close rival.
    mean_codes : ndarray of shape (n, K)
        Posterior means, averaged over supports. They predict better than `codes` but are less sparse.
    atom_probabilities : ndarray of shape (n, K)
        The probability that the signal uses each atom. It is calibrated, and so is not a sum of
        `probabilities`: it discounts coefficients near zero, and allows two atoms more than BIC chose.
    supports : ndarray of shape (n, n_supports, d)
        The most probable supports, best first. Each lists its atoms and is padded with -1.
    probabilities : ndarray of shape (n, n_supports)
        Their probabilities; 0 where a signal has fewer candidates.
    coefficients, standard_errors : ndarray of shape (n, n_supports, d)
        The posterior mode and standard deviation of the coefficients given each support.
    log_likelihood : ndarray of shape (n,)
        With supports and coefficients integrated out.
    effects : ndarray of shape (n, p)
        The intercept, if one was fitted, then the coefficients of the covariates, to go with `codes`.
    noise_variance, omega, dispersion : ndarray of shape (n,) or None
        Each signal's noise parameters, where the family has them.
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
    """A function from a tile to the fields of an `Encoding`.

    With no `n_supports`, those are only the codes and one number or so per signal.
    """
    scorer = model.family.scorer(model.atoms, dtype)
    shortcut = _shortcut(model, dtype) if n_supports else None
    return from_scratch(model, lambda tile: _encode(model, scorer, tile, n_supports, calibration, shortcut))


def _shortcut(model: Model, dtype: np.dtype) -> Callable[[Block], State] | None:
    return model.family.quick_coder(model.atoms, model.code_prior, model.search, dtype)


def encode_fitted(fit: Fit, n_supports: int, calibration: Calibration | None, workers: Workers) -> State:
    """The same for the signals of a fit, which start from where it has left them."""
    model = fit.model
    scorer = model.family.scorer(model.atoms, fit.signals.x.dtype)
    encode = partial(_encode, model, scorer, n_supports=n_supports, calibration=calibration, shortcut=None)
    return workers.stack(lambda tile: tile.by_tiles(encode, model.cells_per_signal), fit.signals)


def _encode(
    model: Model,
    scorer: Scorer,
    tile: Block,
    n_supports: int | None,
    calibration: Calibration | None,
    shortcut: Callable[[Block], State] | None,
) -> State:
    settle(model, scorer, tile)
    quadratic, candidates = score_supports(model, scorer, tile)
    log_likelihood = candidates.weigh()
    unit, shape, dtype = model.family.code_unit(tile.state)[:, None], quadratic.linear.shape, tile.x.dtype
    best = _maximum_likelihood(model, scorer, tile, quadratic, candidates.take(candidates.best()))
    codes = scatter(best.support, best.mean, shape[1]) * unit
    if shortcut:
        # Neither search is exhaustive, so the one that `codes_of` takes first has the last word here too.
        found = shortcut(tile)
        codes[found["clear"]] = found["codes"][found["clear"]]
    at_best = replace(tile, state=tile.state | {"effects": best.effects})
    fields = {"codes": codes.astype(dtype), "log_likelihood": log_likelihood} | scorer.signal_parameters(
        at_best, codes
    )
    if n_supports is None:
        return fields

    order = np.lexsort((-candidates.weight, candidates.signal))
    rank = np.arange(len(order)) - candidates.starts[candidates.signal]
    top, cell = order[rank < n_supports], (candidates.signal[rank < n_supports], rank[rank < n_supports])
    in_units = unit[candidates.signal[top]]
    for name, values, blank in (
        ("supports", candidates.support[top].astype(np.int32), -1),
        ("probabilities", candidates.weight[top], 0),
        ("coefficients", (candidates.mean[top] * in_units).astype(dtype), 0),
        (
            "standard_errors",
            (np.einsum("iaa->ia", candidates.covariance[top]) ** 0.5 * in_units).astype(dtype),
            0,
        ),
    ):
        fields[name] = np.full((len(tile), n_supports, *values.shape[1:]), blank, values.dtype)
        fields[name][cell] = values
    fields["mean_codes"] = (candidates.spread(candidates.mean, *shape) * unit).astype(dtype)
    if calibration is None:
        uses = candidates.spread(np.ones_like(candidates.mean), *shape)
    else:
        uses = calibration.atom_probabilities(model, scorer, tile)
    fields["atom_probabilities"] = np.minimum(uses, 1).astype(dtype)
    return fields


def _maximum_likelihood(
    model: Model, scorer: Scorer, tile: Block, quadratic: Quadratic, best: Candidates
) -> Candidates:
    """Refit one support per signal without the prior. Where that fails, the posterior mode stands."""
    flat = model.code_prior.flat()
    refit = Candidates.solved(quadratic, flat, best.signal, best.support, best.log_prior)
    scorer.refine(tile, quadratic, refit, flat)
    failed = refit.evidence == -np.inf
    refit.mean[failed], refit.effects[failed] = best.mean[failed], best.effects[failed]
    return refit


def codes_of(
    model: Model, signals: Block, workers: Workers, report: Callable[[int], object] = lambda n_done: None
) -> np.ndarray:
    """Codes alone. A shortcut may settle signals whose support is clear; the rest get the full search."""
    full_search = encoder(model, signals.x.dtype, None)
    shortcut = _shortcut(model, signals.x.dtype)
    if shortcut is None:
        return workers.stack(full_search, signals, report)["codes"]
    found = workers.stack(shortcut, signals, report)
    if len(unclear := np.flatnonzero(~found["clear"])):
        # A share at a time, since picking rows copies them.
        for rows in np.array_split(
            unclear, min(1 + len(unclear) * signals.x.shape[1] // 2**23, len(unclear))
        ):
            found["codes"][rows] = workers.stack(full_search, signals.take(rows))["codes"]
    return found["codes"]
