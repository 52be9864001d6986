"""Escape local optima by *moves*, which replace little-used or duplicate atoms.

A move splits an atom that stands for two patterns: the replaced atom takes the direction of the pattern that
is left in the residuals of its signals. A move is kept only if it raises the objective.
"""

from dataclasses import dataclass

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.atoms import normalise, outside
from mscapps.engine.em import EM, with_sparsity
from mscapps.engine.families.base import State
from mscapps.engine.learn.start import residuals_of, spaced_out
from mscapps.engine.model import Fit, Model
from mscapps.engine.supports.candidates import scatter

_POWER_STEPS = 4
# These limit the iterations of a trial, and those between two estimates of the priors.
_TRIAL_ITERATIONS, _ROUND_ITERATIONS = 6, 10
# These limit the final run, and the final run on a sample that has already converged.
_FINAL_ITERATIONS, _CHECK_ITERATIONS = 50, 2
# The final run is repeated while it gains enough log-likelihood.
_MAX_FINAL_RUNS, _MIN_GAIN_PER_ENTRY = 5, 0.02
_MAX_MOVES, _MAX_FAILED_MOVES = 12, 2
# Gains and losses are rough estimates, so a first move is tried if it gains even this share of its loss.
_MIN_GAIN_PER_LOSS = 0.05
# This is the parent of an entirely new atom, which is sought in the residuals of all signals.
_NO_ATOM = -1


@dataclass(frozen=True)
class _Split:
    """A pattern in the residuals of an atom's signals, and about how much log-likelihood it holds."""

    atom: int
    gain: float
    direction: np.ndarray
    beyond_noise: bool


def improve(fit: Fit, max_iter: int, em: EM, sampled: bool) -> Fit:
    """Alternate EM with moves until moves fail repeatedly. `sampled` says that the signals are a sample."""
    # On a sample, a gain within what one atom can fit of the noise says nothing of the other signals.
    margin = fit.signals.x.shape[1] / 2 if sampled else 0.0
    trial_length, round_length = min(_TRIAL_ITERATIONS, max_iter), min(_ROUND_ITERATIONS, max_iter)
    fit = with_sparsity(em.refit_priors(fit), fit.model.search.sparsity)
    fit = em.run(fit, round_length, negligible=margin)
    failures = 0
    for _ in range(_MAX_MOVES):
        trial = propose_move(fit, em.workers, failures, strict=sampled)
        if trial is not None:
            trial = em.run(trial, trial_length, to_beat=fit.objective[-1] + margin)
            if trial.objective[-1] > fit.objective[-1] + margin and not fit.converged:
                # A fit that is still climbing gets as many iterations as its rival had.
                fit = em.run(fit, trial_length)
        if trial is not None and trial.objective[-1] > fit.objective[-1] + margin:
            fit = em.run(em.refit_priors(trial), round_length, negligible=margin)
            failures = 0
        else:
            failures += 1
            if failures == _MAX_FAILED_MOVES or (sampled and trial is None):
                break
    return _finished(fit, _CHECK_ITERATIONS if sampled and fit.converged else _FINAL_ITERATIONS, max_iter, em)


def _finished(fit: Fit, length: int, max_iter: int, em: EM) -> Fit:
    """Run EM to the end, and repeat that while it gains much.

    With very little noise, each new estimate of the priors lets the variances fall further.
    """
    for _ in range(_MAX_FINAL_RUNS):
        before = fit.log_likelihood[-1]
        fit = em.run(em.refit_priors(fit), min(length, max_iter))
        if fit.log_likelihood[-1] - before < _MIN_GAIN_PER_ENTRY * np.prod(fit.signals.x.shape):
            break
        length = _FINAL_ITERATIONS
    return fit


def propose_move(fit: Fit, workers: Workers, attempt: int, strict: bool = False) -> Fit | None:
    """Replace the atoms that would be missed least. Each later `attempt` tries a different, smaller move.

    If `strict`, a move needs a pattern in the residuals that is stronger than noise would give.
    """
    model = fit.model
    chosen = spaced_out(fit.signals, len(model.atoms))
    pairs = workers.together(lambda some, local: _replacements(model, some, local, attempt, strict), chosen)
    return _moved(fit, pairs) if pairs else None


def _replacements(
    model: Model, signals: Block, workers: Workers, attempt: int, strict: bool
) -> list[tuple[int, _Split]]:
    """Choose the atoms to drop, and pair each with the split that will replace it."""
    n_atoms = len(model.atoms)
    basis = model.family.covariates.basis
    residuals = residuals_of(model, signals, workers)
    codes = scatter(signals.state["support"], signals.state["code"], n_atoms)
    loss = _removal_losses(model, signals, codes)
    splits = [_split(atom, codes, residuals, model.atoms) for atom in (_NO_ATOM, *range(n_atoms))]
    usable = (split for split in splits if split is not None and outside(split.direction, basis).any())
    ranked = sorted(usable, key=lambda split: -split.gain)
    if strict and not any(split.beyond_noise for split in ranked):
        return []
    least_needed = np.argsort(loss, kind="stable").tolist()
    least_needed = [atom for atom in least_needed if atom >= model.atom_prior.n_fixed]
    pairs: list[tuple[int, _Split]] = []
    for split in ranked[attempt // 2 :]:
        taken = {atom for dropped, earlier in pairs for atom in (dropped, earlier.atom)}
        free = [atom for atom in least_needed[attempt % 2 :] if atom not in taken and atom != split.atom]
        if split.atom in taken or not free:
            continue
        # Further replacements are added only if they gain more than they lose, and only at the first attempt.
        if split.gain < (1.0 if pairs else _MIN_GAIN_PER_LOSS) * loss[free[0]] or (pairs and attempt):
            break
        pairs.append((free[0], split))
    return pairs


def _removal_losses(model: Model, signals: Block, codes: np.ndarray) -> np.ndarray:
    """Estimate the log-likelihood lost by dropping each atom, if the most similar atom takes over."""
    quadratic = model.family.scorer(model.atoms, signals.x.dtype).expand(next(signals.tiles()))
    gram = quadratic.gram.mean(axis=0)
    strength = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    cosine = gram / strength / strength[:, None] - np.eye(len(gram))
    overlap = (np.maximum(cosine, 0) if model.code_prior.positive else np.abs(cosine)).max(axis=1)
    return 0.5 * np.sum(codes**2, axis=0) * strength**2 * (1 - overlap**2)


def _moved(fit: Fit, pairs: list[tuple[int, _Split]]) -> Fit:
    """Replace the atoms in a copy of the fit, and reset their codes and priors."""
    model, basis = fit.model, fit.model.family.covariates.basis
    replaced = np.array([dropped for dropped, _ in pairs])
    parents = np.array([dropped if split.atom == _NO_ATOM else split.atom for dropped, split in pairs])
    atoms = model.atoms.copy()
    guesses = normalise(np.array([split.direction for _, split in pairs]), basis)
    atoms[replaced] = model.atom_prior.allowed(guesses)
    atoms[replaced] *= np.linalg.norm(model.atoms[parents], axis=1, keepdims=True)
    trial = fit.signals.copy_state()
    trial.state["code"][np.isin(trial.state["support"], replaced)] = 0
    search = model.search.renewed(model.search.sparsity, trial.state["support"], trial.state["code"])
    code_prior = model.code_prior.reopened(replaced, parents)
    atom_prior = model.atom_prior.reopened(replaced, parents)
    return Fit(Model(atoms, model.family, search, code_prior, atom_prior), trial)


def _split(atom: int, codes: np.ndarray, residuals: State, atoms: np.ndarray) -> _Split | None:
    """Find the strongest pattern in the residuals of the signals that use `atom`, if there is one."""
    members = slice(None) if atom == _NO_ATOM else np.flatnonzero(codes[:, atom])
    white = residuals["white"][members]
    if len(white) < 2:
        return None
    # Power iteration finds the leading singular vector, starting from the worst-fitted signal.
    scores = white @ white[np.einsum("ij,ij->i", white, white).argmax()]
    scores /= np.abs(scores).max() + 1e-30
    for _ in range(_POWER_STEPS):
        pattern = scores @ white
        if not pattern.any():
            return None
        scores = white @ (pattern / np.linalg.norm(pattern))
    # Noise alone would put this much on the leading singular vector.
    noise = np.mean(white**2) * (np.sqrt(white.shape[0]) + np.sqrt(white.shape[1])) ** 2
    gain = 0.5 * float(scores @ scores - 0.5 * noise)
    if gain < 1:
        return None
    sign = np.ones(len(white)) if atom == _NO_ATOM else np.sign(codes[members, atom])
    # The new atom is for the signals in the longer tail of the scores, so it follows their residuals.
    tail = sign * scores * (1 if np.sum((sign * scores) ** 3) > 0 else -1)
    weight = np.maximum(tail, 0) ** 2
    direction = ((weight * sign).astype(white.dtype) @ residuals["raw"][members]).astype(np.float64)
    if atom != _NO_ATOM:
        direction += (weight @ np.abs(codes[members, atom])) * atoms[atom]
    return _Split(atom, gain, direction, bool(scores @ scores > noise))
