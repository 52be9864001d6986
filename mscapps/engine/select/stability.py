"""How well each atom is found again in fits to disjoint halves of the signals."""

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
from mscapps.messages import InputError

STABLE = 0.7
_DEFAULT_SPLITS = 4
_MOST_COMPARED = 3000
# Atoms that correlate more than this may be copies of one.
_TWINS = 0.7

# The atoms, and how clearly each signal uses each.
Parts = tuple[np.ndarray, np.ndarray]


def check_halves(problem: Problem) -> None:
    n, n_atoms = len(problem.signals), problem.settings.n_components
    if problem.settings.stability and n // 2 < n_atoms:
        raise InputError(
            f"stability refits on halves of the signals, so n_components={n_atoms} needs {2 * n_atoms} or "
            f"more, not n_samples={n}. Lower n_components, or set stability=False."
        )


def count_splits(problem: Problem) -> int:
    asked = problem.settings.stability
    return _DEFAULT_SPLITS if asked is True else int(asked)


def atom_stability(model: Model, problem: Problem, strategy: Strategy, em: EM) -> np.ndarray:
    """For each atom, from 0 to 1: the least agreement among it and its matches in two halves, on average.

    Each half shares signals with the whole, so even an atom of noise agrees with them a little. The halves
    share none with each other.
    """
    # Refits start afresh, since atoms that all signals helped to find would give them the answer.
    problem = problem.changed(sparsity=model.search.sparsity, dict_init=None, n_init=1)
    compared = problem.signals.subsample(_MOST_COMPARED).persisted()
    whole = _parts(model, compared, em.workers)
    agreements = []
    for _ in range(count_splits(problem)):
        rows = problem.split(0.5, 2 * problem.sample_size, em.rng)
        halves = (learn(problem.on(half), strategy, em).fit.model for half in rows)
        fits = [whole, *(_parts(half, compared, em.workers) for half in halves)]
        agreements.append([_least_agreement(*fits), _least_agreement(*map(_with_twins_pooled, fits))])
    return np.mean(agreements, axis=0).max(axis=0)


def _least_agreement(whole: Parts, first: Parts, second: Parts) -> np.ndarray:
    to_first, to_second = _agreement(whole, first), _agreement(whole, second)
    atom, one = linear_sum_assignment(-to_first)
    _, other = linear_sum_assignment(-to_second)
    between = _agreement(first, second)
    return np.min([to_first[atom, one], to_second[atom, other], between[one, other]], axis=0)


def _with_twins_pooled(parts: Parts) -> Parts:
    """Spare atoms often copy a real one and take some of its users. Give those back to the most used copy."""
    atoms, use = parts[0], parts[1].copy()
    centred = _unit(atoms - atoms.mean(axis=1, keepdims=True))
    likeness = centred @ centred.T
    leaders: list[int] = []
    for atom in np.argsort(-np.abs(use).sum(axis=1), kind="stable").tolist():
        twin = next((leader for leader in leaders if abs(likeness[atom, leader]) > _TWINS), None)
        if twin is None:
            leaders.append(atom)
        else:
            use[twin] += np.sign(likeness[atom, twin]) * use[atom]
            use[atom] = 0
    return atoms, use


def _parts(model: Model, signals: Block, workers: Workers) -> Parts:
    encode = encoder(model, signals.x.dtype, 1)

    def codes(tile: Block) -> dict[str, np.ndarray]:
        found = encode(tile)
        return {"codes": found["atom_probabilities"] * np.sign(found["codes"])}

    return model.atoms, workers.stack(codes, signals)["codes"].T.astype(np.float64)


def _agreement(first: Parts, second: Parts) -> np.ndarray:
    """Two atoms agree if they have the same shape and the same users: the geometric mean of two cosines."""
    shape, users = (_unit(one) @ _unit(other).T for one, other in zip(first, second, strict=True))
    return np.sqrt(np.clip(shape * users, 0, 1))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
