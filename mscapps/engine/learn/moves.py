"""Moves out of local optima: unused or duplicate atoms are spent on splitting overloaded ones."""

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
# The most iterations for a trial, and between re-estimates of the priors.
_TRIAL, _ROUND = 6, 10
# The same at the end, and at the end on a sample that has already converged.
_FINISH, _CHECK = 50, 2
# The end is repeated at most so often, while it gains this much per entry.
_MOST_FINISHES, _LARGE_GAIN = 5, 0.02
_MOST_MOVES, _MOST_FAILED_MOVES = 12, 2
# Gains and losses are rough, so a first move is tried if it gains this share of what it loses.
_LONG_ODDS = 0.05
# Stands for the parent of a wholly new atom, which is sought among all signals.
_NO_ATOM = -1


@dataclass(frozen=True)
class _Split:
    """A pattern in the residuals of an atom's signals, and about how much log-likelihood it holds."""

    atom: int
    gain: float
    direction: np.ndarray
    beyond_noise: bool


def improve(fit: Fit, max_iter: int, em: EM, sampled: bool) -> Fit:
    """Alternate EM with moves, keeping those that raise the objective, until some fail in a row."""
    # On a sample, a gain within what one atom can fit of the noise says nothing of the other signals.
    margin = fit.signals.x.shape[1] / 2 if sampled else 0.0
    trial_length, round_length = min(_TRIAL, max_iter), min(_ROUND, max_iter)
    fit = with_sparsity(em.refit_priors(fit), fit.model.search.sparsity)
    fit = em.run(fit, round_length, negligible=margin)
    failures = 0
    for _ in range(_MOST_MOVES):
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
            if failures == _MOST_FAILED_MOVES or (sampled and trial is None):
                break
    return _finished(fit, _CHECK if sampled and fit.converged else _FINISH, max_iter, em)


def _finished(fit: Fit, length: int, max_iter: int, em: EM) -> Fit:
    """With very little noise, each re-estimate of the priors lets the variances fall further."""
    for _ in range(_MOST_FINISHES):
        before = fit.log_likelihood[-1]
        fit = em.run(em.refit_priors(fit), min(length, max_iter))
        if fit.log_likelihood[-1] - before < _LARGE_GAIN * np.prod(fit.signals.x.shape):
            break
        length = _FINISH
    return fit


def propose_move(fit: Fit, workers: Workers, attempt: int, strict: bool = False) -> Fit | None:
    """Replace the atoms that would be missed least. Each later `attempt` tries a different, smaller move.

    If `strict`, a move needs a pattern in the residuals that is stronger than noise would give.
    """
    model = fit.model
    chosen = spaced_out(fit.signals, len(model.atoms))
    pairs = workers.together(lambda some, local: _pair_up(model, some, local, attempt, strict), chosen)
    return _moved(fit, pairs) if pairs else None


def _pair_up(
    model: Model, signals: Block, workers: Workers, attempt: int, strict: bool
) -> list[tuple[int, _Split]]:
    """Atoms to give up, each with the split that it is to be spent on."""
    n_atoms = len(model.atoms)
    basis = model.family.covariates.basis
    residuals = residuals_of(model, signals, workers)
    codes = scatter(signals.state["support"], signals.state["code"], n_atoms)
    loss = _rough_losses(model, signals, codes)
    splits = [_split(atom, codes, residuals, model.atoms) for atom in (_NO_ATOM, *range(n_atoms))]
    usable = (split for split in splits if split is not None and outside(split.direction, basis).any())
    ranked = sorted(usable, key=lambda split: -split.gain)
    if strict and not any(split.beyond_noise for split in ranked):
        return []
    victims = np.argsort(loss, kind="stable").tolist()
    pairs: list[tuple[int, _Split]] = []
    for split in ranked[attempt // 2 :]:
        taken = {atom for victim, earlier in pairs for atom in (victim, earlier.atom)}
        free = [atom for atom in victims[attempt % 2 :] if atom not in taken and atom != split.atom]
        if split.atom in taken or not free:
            continue
        # More moves join the first only at even odds, and only at the first attempt.
        if split.gain < (1.0 if pairs else _LONG_ODDS) * loss[free[0]] or (pairs and attempt):
            break
        pairs.append((free[0], split))
    return pairs


def _rough_losses(model: Model, signals: Block, codes: np.ndarray) -> np.ndarray:
    """The log-likelihood that each atom holds and that the atom most like it could not take over."""
    quadratic = model.family.scorer(model.atoms, signals.x.dtype).expand(next(signals.tiles()))
    gram = quadratic.gram.mean(axis=0)
    strength = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    cosine = gram / strength / strength[:, None] - np.eye(len(gram))
    overlap = (np.maximum(cosine, 0) if model.code_prior.positive else np.abs(cosine)).max(axis=1)
    return 0.5 * np.sum(codes**2, axis=0) * strength**2 * (1 - overlap**2)


def _moved(fit: Fit, pairs: list[tuple[int, _Split]]) -> Fit:
    model, basis = fit.model, fit.model.family.covariates.basis
    replaced = np.array([victim for victim, _ in pairs])
    parents = np.array([victim if split.atom == _NO_ATOM else split.atom for victim, split in pairs])
    atoms = model.atoms.copy()
    atoms[replaced] = normalise(np.array([split.direction for _, split in pairs]), basis)
    atoms[replaced] *= np.linalg.norm(model.atoms[parents], axis=1, keepdims=True)
    trial = fit.signals.copy_state()
    trial.state["code"][np.isin(trial.state["support"], replaced)] = 0
    search = model.search.renewed(model.search.sparsity, trial.state["support"], trial.state["code"])
    code_prior = model.code_prior.reopened(replaced, parents)
    atom_prior = model.atom_prior.reopened(replaced, parents)
    return Fit(Model(atoms, model.family, search, code_prior, atom_prior), trial)


def _split(atom: int, codes: np.ndarray, residuals: State, atoms: np.ndarray) -> _Split | None:
    """Look among the signals that use `atom`."""
    members = slice(None) if atom == _NO_ATOM else np.flatnonzero(codes[:, atom])
    white = residuals["white"][members]
    if len(white) < 2:
        return None
    # Power steps toward the leading singular vector, from the worst-fitted signal.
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
    # The signals at the longer tail leave, and take their part of the residual with them.
    leaning = sign * scores * (1 if np.sum((sign * scores) ** 3) > 0 else -1)
    weight = np.maximum(leaning, 0) ** 2
    direction = ((weight * sign).astype(white.dtype) @ residuals["raw"][members]).astype(np.float64)
    if atom != _NO_ATOM:
        direction += (weight @ np.abs(codes[members, atom])) * atoms[atom]
    return _Split(atom, gain, direction, bool(scores @ scores > noise))
