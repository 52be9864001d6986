"""How well each atom is found again in fits to disjoint halves of the signals."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from mscapps.engine.blocks import Block, Workers
from mscapps.engine.em import EM, Model
from mscapps.engine.encoding import encoder
from mscapps.engine.problem import Problem

STABLE = 0.7
_DEFAULT_SPLITS = 4
_MOST_COMPARED = 3000

Refit = Callable[[Problem, EM], Model]


def check_halves(problem: Problem) -> None:
    n, n_atoms = len(problem.signals), problem.settings["n_components"]
    if problem.settings["stability"] and n // 2 < n_atoms:
        raise ValueError(
            f"stability refits on halves of the signals, so n_components={n_atoms} needs {2 * n_atoms} or "
            f"more, not n_samples={n}. Lower n_components, or set stability=False."
        )


def atom_stability(model: Model, problem: Problem, refit: Refit, em: EM) -> np.ndarray:
    """For each atom, from 0 to 1: the least agreement among it and its matches in two halves, on average.

    Each half shares signals with the whole, so even an atom of noise agrees with them a little. The halves
    share none with each other.
    """
    asked, n = problem.settings["stability"], len(problem.signals)
    # Refits start afresh, since atoms that all signals helped to find would give them the answer.
    problem = problem.changed(sparsity=model.search.level, dict_init=None, n_init=1)
    compared = problem.signals.take(slice(0, None, -(-n // _MOST_COMPARED))).held()
    whole, agreements = _parts(model, compared, em.workers), []
    for _ in range(_DEFAULT_SPLITS if isinstance(asked, bool | np.bool_) else asked):
        rows = problem.split(0.5, 2 * problem.plan().sample_size, em.rng)
        halves = [_parts(refit(problem.on(half), em), compared, em.workers) for half in rows]
        to_whole = [_agreement(whole, half) for half in halves]
        atom, (first, second) = (
            np.arange(len(model.atoms)),
            (linear_sum_assignment(-table)[1] for table in to_whole),
        )
        between = _agreement(*halves)[first, second]
        agreements.append(np.min([to_whole[0][atom, first], to_whole[1][atom, second], between], axis=0))
    return np.mean(agreements, axis=0)


def _parts(model: Model, signals: Block, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """The atoms, and how clearly each signal uses each, as rows of unit norm."""
    encode = encoder(model, signals.x.dtype, 1)

    def codes(tile: Block) -> dict[str, np.ndarray]:
        found = encode(tile)
        return {"codes": found["atom_probabilities"] * np.sign(found["codes"])}

    parts = model.atoms, workers.stack(codes, signals)["codes"].T.astype(np.float64)
    atoms, use = (rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300) for rows in parts)
    return atoms, use


def _agreement(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> np.ndarray:
    """Two atoms agree if they have the same shape and the same users: the geometric mean of two cosines."""
    return np.sqrt(np.clip((first[0] @ second[0].T) * (first[1] @ second[1].T), 0, 1))
