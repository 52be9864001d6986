"""Measure how well each atom is found again in fits to disjoint halves of the signals."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.apply.encode import encoder
from mscapps.engine.em import EM
from mscapps.engine.learn.procedure import learn
from mscapps.engine.learn.strategies import Strategy
from mscapps.engine.model import Model
from mscapps.engine.problem import Problem
from mscapps.messages import Advice, InputError, Message

STABLE = 0.7
_DEFAULT_SPLITS = 4
_MAX_COMPARED_SIGNALS = 3000
# Atoms that correlate more than this may be copies of one.
_DUPLICATE_CORRELATION = 0.7

# This pairs the K × m atoms with the K × n probabilities of their use, signed as the codes are.
AtomsAndUse = tuple[np.ndarray, np.ndarray]


def check_halves(problem: Problem) -> None:
    """Refuse to measure stability if half of the signals are fewer than the atoms."""
    n, n_atoms = len(problem.signals), problem.settings.n_components
    if problem.settings.stability and n // 2 < n_atoms:
        raise InputError(
            Message("`stability` refits on halves of the signals, so `n_components={k}`", k=n_atoms),
            f"needs {2 * n_atoms} or more, not n_samples={n}.",
            Advice("lower `n_components`", "leave out `stability`"),
        )


def count_splits(problem: Problem) -> int:
    """Return the number of random splits that the `stability` setting asks for."""
    asked = problem.settings.stability
    return _DEFAULT_SPLITS if asked is True else int(asked)


def atom_stability(model: Model, problem: Problem, strategy: Strategy, em: EM) -> np.ndarray:
    """Score each atom from 0 to 1 by how well it is found again in two halves of the signals.

    The score is the lowest pairwise agreement among the atom and its matches in the two halves, averaged over
    splits. Each half shares signals with the whole, so even an atom of noise agrees with them a little. The
    two halves share none, which is why they are compared with each other too.
    """
    # Refits start afresh, since atoms that all signals helped to find would give them the answer.
    problem = problem.changed(sparsity=model.search.sparsity, dict_init=None, n_init=1)
    compared = problem.signals.subsample(_MAX_COMPARED_SIGNALS).persisted()
    whole = _atoms_and_use(model, compared, em.workers)
    agreements = []
    for _ in range(count_splits(problem)):
        rows = problem.split(0.5, 2 * problem.sample_size, em.rng)
        halves = (learn(problem.on(half), strategy, em).fit.model for half in rows)
        fits = [whole, *(_atoms_and_use(half, compared, em.workers) for half in halves)]
        agreements.append([_least_agreement(*fits), _least_agreement(*map(_with_duplicates_merged, fits))])
    return np.mean(agreements, axis=0).max(axis=0)


def _least_agreement(whole: AtomsAndUse, first: AtomsAndUse, second: AtomsAndUse) -> np.ndarray:
    """Match the atoms one to one, and return the lowest of each atom's three pairwise agreements."""
    to_first, to_second = _agreement(whole, first), _agreement(whole, second)
    atom, one = linear_sum_assignment(-to_first)
    _, other = linear_sum_assignment(-to_second)
    between = _agreement(first, second)
    return np.min([to_first[atom, one], to_second[atom, other], between[one, other]], axis=0)


def _with_duplicates_merged(fit: AtomsAndUse) -> AtomsAndUse:
    """Credit the use of near-duplicate atoms to the most used of them.

    A surplus atom often copies a real one and takes some of its signals, which would make both look unstable.
    """
    atoms, use = fit[0], fit[1].copy()
    centred = _unit(atoms - atoms.mean(axis=1, keepdims=True))
    correlation = centred @ centred.T
    originals: list[int] = []
    for atom in np.argsort(-np.abs(use).sum(axis=1), kind="stable").tolist():
        original = next((k for k in originals if abs(correlation[atom, k]) > _DUPLICATE_CORRELATION), None)
        if original is None:
            originals.append(atom)
        else:
            use[original] += np.sign(correlation[atom, original]) * use[atom]
            use[atom] = 0
    return atoms, use


def _atoms_and_use(model: Model, signals: Block, workers: Workers) -> AtomsAndUse:
    encode = encoder(model, signals.x.dtype, 1)

    def codes(tile: Block) -> dict[str, np.ndarray]:
        found = encode(tile)
        return {"codes": found["atom_probabilities"] * np.sign(found["codes"])}

    return model.atoms, workers.stack(codes, signals)["codes"].T.astype(np.float64)


def _agreement(first: AtomsAndUse, second: AtomsAndUse) -> np.ndarray:
    """Compare every pair of atoms by the geometric mean of two cosines: of their shapes, and of their use."""
    shape, users = (_unit(one) @ _unit(other).T for one, other in zip(first, second, strict=True))
    return np.sqrt(np.clip(shape * users, 0, 1))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
