"""Make first guesses of the atoms, from the signals' residuals under a model without atoms."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.utils.extmath import randomized_svd

from mscapps.compute.blocks import Block, evenly_spaced
from mscapps.compute.threads import Workers
from mscapps.engine.atoms import normalise
from mscapps.engine.em import without_atoms
from mscapps.engine.families.base import State
from mscapps.engine.learn.rotation import sparse_unmixing
from mscapps.engine.model import Fit, Model
from mscapps.engine.priors import CodePrior

_MAX_RESIDUAL_ENTRIES = 2**25
_MIN_SIGNALS_PER_ATOM = 4
# This many signals are enough for a first guess of a scale or a decay rate.
FIRST_GUESS_SIGNALS = 256
_MAX_SIGNALS_FOR_SIGNS = 15_000
_DRAWS_PER_ATOM = 5


def spaced_out(signals: Block, n_atoms: int) -> Block:
    """Take as many evenly spaced signals as can have their residuals in memory."""
    stride = math.ceil(len(signals) * signals.x.shape[1] / _MAX_RESIDUAL_ENTRIES)
    widest = max(len(signals) // (_MIN_SIGNALS_PER_ATOM * n_atoms), 1)
    return signals.take(slice(0, None, min(stride, widest)))


def residuals_of(model: Model, signals: Block, workers: Workers) -> State:
    """Compute the "white" and "raw" residuals of the signals; see `Scorer.residuals`."""
    return workers.stack(model.family.scorer(model.atoms, signals.x.dtype).residuals, signals)


def first_fit(
    model: Model, signals: Block, workers: Workers, rng: np.random.Generator | None, seeded: bool
) -> Fit:
    """Guess the atoms, and give every signal an empty support. If `rng` is None, keep the model's atoms.

    The leading principal components are rotated until the signals' scores on them are sparse. Atoms beyond
    the rank of the data, or all of them if `seeded`, are signals that lie far from the rest.
    """
    blank = without_atoms(model.family, signals, 1, workers)
    if rng is not None and model.atom_prior.n_fixed < len(model.atoms):

        def guess(chosen: Block, local: Workers) -> tuple[np.ndarray, Any]:
            # This may run in another process, so the generator's state is sent back.
            own = deepcopy(rng)
            return _rotated_components(model, chosen, local, own, seeded), own.bit_generator.state

        atoms, rng.bit_generator.state = workers.together(guess, spaced_out(blank, len(model.atoms)))
        model = replace(model, atoms=atoms)
    return Fit(replace(model, code_prior=broad_code_prior(model, blank)), blank)


def _rotated_components(
    model: Model, signals: Block, workers: Workers, rng: np.random.Generator, seeded: bool
) -> np.ndarray:
    n_atoms, n_positions = model.atoms.shape
    positive = model.code_prior.positive
    residuals = residuals_of(model, signals, workers)
    # No signal may weigh much more than a typical one.
    norms = np.linalg.norm(residuals["white"], axis=1).astype(np.float64)
    typical = np.median(norms[norms > 0]) if norms.any() else 1.0
    damping = (1 / np.maximum(norms, 2 * typical)).astype(signals.x.dtype)
    white = residuals["white"]
    white *= damping[:, None]
    rank = min(n_atoms, *white.shape)
    left, singular, _ = randomized_svd(white, rank, n_iter=5, random_state=int(rng.integers(2**32)))
    kept = singular > 1e-4 * singular[0]
    left, singular = left[:, kept].astype(np.float64), singular[kept].astype(np.float64)

    # Directions are rows in the space of the principal components.
    scores = left * singular
    directions = np.empty((0, len(singular)))
    if len(singular) and not seeded:
        unmixing = sparse_unmixing(left, rng)
        unmixing *= np.where(np.sum((left @ unmixing) ** 3, axis=0) < 0, -1, 1)
        directions = np.linalg.inv(unmixing) * singular
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        if positive:
            directions = _best_signs(directions, evenly_spaced(scores, at_most=_MAX_SIGNALS_FOR_SIGNS))
    directions = _add_far_signals(directions, scores, n_atoms, positive, rng)

    atoms = rng.standard_normal((n_atoms, n_positions))
    mixing = (directions / singular) @ left.T * damping
    found = mixing.astype(signals.x.dtype) @ residuals["raw"]
    # A little noise separates atoms that would otherwise be equal or zero.
    scale = np.linalg.norm(found, axis=1, keepdims=True) / np.sqrt(n_positions)
    atoms[: len(found)] = found + 1e-3 * np.where(scale > 0, scale, 1) * atoms[: len(found)]
    guesses = model.atom_prior.allowed(normalise(atoms, model.family.covariates.basis))
    return _beside_fixed(model.atoms[: model.atom_prior.n_fixed], guesses)


def _beside_fixed(fixed: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Put the fixed atoms first, in place of the guesses that they explain best."""
    if not len(fixed):
        return guesses
    least_explained = np.argsort([-nnls(fixed.T, guess)[1] for guess in guesses], kind="stable")
    return np.vstack([fixed, guesses[least_explained[: len(guesses) - len(fixed)]]])


def broad_code_prior(model: Model, signals: Block) -> CodePrior:
    """Build a prior as wide as the largest coefficient that a typical signal has on a single atom."""
    sample = signals.subsample(FIRST_GUESS_SIGNALS)
    return Workers().together(lambda few, _: _broad_code_prior(model, next(few.tiles())), sample)


def _broad_code_prior(model: Model, tile: Block) -> CodePrior:
    quadratic = model.family.scorer(model.atoms, tile.x.dtype).expand(tile)
    information = np.einsum("gkk->gk", quadratic.gram)[quadratic.which]
    typical = max(float(np.median(information)), 1e-6)
    codes = quadratic.linear / (information + 0.1 * typical)
    variance = float(np.mean(np.max(codes**2, axis=1))) + 1 / typical
    return CodePrior.broad(len(model.atoms), variance, model.code_prior.positive)


def _best_signs(directions: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Choose the signs of the directions that explain most with non-negative codes. Both may be chosen."""
    ends = np.vstack([directions, -directions])
    explained = np.maximum(scores @ ends.T, 0) ** 2
    chosen: list[int] = []
    so_far = np.zeros((len(scores), 1))
    for _ in directions:
        gains = np.maximum(explained - so_far, 0).sum(axis=0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        so_far = np.maximum(so_far, explained[:, chosen[-1:]])
    return ends[chosen]


def _add_far_signals(
    directions: np.ndarray, scores: np.ndarray, count: int, positive: bool, rng: np.random.Generator
) -> np.ndarray:
    """Add directions by greedy k-means++ seeding, with lines through the origin in place of centres."""
    sum_of_squares = np.sum(scores**2, axis=1)

    def residuals_from(lines: np.ndarray) -> np.ndarray:
        along = scores @ lines.T
        return np.maximum(sum_of_squares[:, None] - (np.maximum(along, 0) if positive else along) ** 2, 0)

    unexplained = np.min(np.column_stack([sum_of_squares, residuals_from(directions)]), axis=1)
    while len(directions) < count and unexplained.sum() > 1e-9 * sum_of_squares.sum():
        drawn = rng.choice(len(scores), _DRAWS_PER_ATOM, p=unexplained / unexplained.sum())
        lines = scores[drawn] / np.sqrt(sum_of_squares[drawn, None])
        remaining = np.minimum(residuals_from(lines), unexplained[:, None])
        best = remaining.sum(axis=0).argmin()
        directions, unexplained = np.vstack([directions, lines[best]]), remaining[:, best]
    return directions
