"""The atoms' M-step: a penalised Newton step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from mscapps.compute.blocks import evenly_spaced

Operator = Callable[[np.ndarray], np.ndarray]

# A rough solution will do for a step, since EM takes another after the next pass.
_STEP_ITERATIONS, _STEP_TOLERANCE = 8, 0.05
# An atom with nothing to explain would shrink to zero and lose its direction, so it stops at this norm.
_LEAST_NORM = 0.01


@dataclass(frozen=True)
class AtomSystem:
    """The expected log-likelihood as a quadratic in the K × m atoms, around their present values.

    `curvature` applies the negative Hessian. `diagonal` and `colour` approximate it and undo the noise's
    correlation; they only speed up the solver. No entry of an atom may move by more than `reach`.
    `load` is the sum over signals of each squared coefficient, weighted as `AtomPrior.uncertainty` is.
    """

    gradient: np.ndarray
    curvature: Operator
    diagonal: np.ndarray
    load: np.ndarray
    colour: Operator = np.asarray
    reach: np.ndarray | float = np.inf


class Penalty(Protocol):
    """A quadratic penalty on the atoms."""

    @property
    def diagonal(self) -> np.ndarray: ...

    def times(self, atoms: np.ndarray) -> np.ndarray: ...


def outside(rows: np.ndarray, covariate_basis: np.ndarray) -> np.ndarray:
    """The part of each row that the covariates cannot absorb."""
    return rows - (rows @ covariate_basis.T) @ covariate_basis if len(covariate_basis) else rows


def normalise(atoms: np.ndarray, covariate_basis: np.ndarray) -> np.ndarray:
    atoms = outside(atoms, covariate_basis)
    return np.ascontiguousarray(atoms / np.linalg.norm(atoms, axis=1, keepdims=True))


def step_atoms(
    atoms: np.ndarray, system: AtomSystem, prior: Penalty, covariate_basis: np.ndarray
) -> np.ndarray:
    """Return atoms at which the penalised quadratic is no lower."""
    project = partial(outside, covariate_basis=covariate_basis)
    gradient = system.gradient - prior.times(atoms)
    step = solve_penalised(system, prior, gradient, _STEP_ITERATIONS, _STEP_TOLERANCE, project)
    moved = atoms + project(np.clip(step, -system.reach, system.reach))
    return np.where(np.linalg.norm(moved, axis=1, keepdims=True) > _LEAST_NORM, moved, atoms)


def solve_penalised(
    system: AtomSystem,
    prior: Penalty,
    target: np.ndarray,
    most_steps: int,
    tolerance: float,
    project: Operator = np.asarray,
) -> np.ndarray:
    """Solve (curvature + penalty) x = target within a subspace, by preconditioned conjugate gradients."""
    diagonal = system.diagonal + prior.diagonal
    typical = np.median(evenly_spaced(diagonal.ravel(), at_most=20_000))
    # A trace of damping holds still whatever no signal informs.
    damping = 1e-6 * typical + 1e-12 * diagonal.max() + 1e-300
    scale = (diagonal + damping) ** -0.5
    solution, residual = np.zeros_like(target), project(target).copy()
    direction = solution
    first_size, previous_size = 0.0, np.inf
    for _ in range(most_steps):
        preconditioned = project(scale * system.colour(scale * residual))
        size = float(np.vdot(residual, preconditioned))
        first_size = first_size or size
        if size <= tolerance**2 * first_size:
            break
        direction = preconditioned + (size / previous_size) * direction
        image = project(system.curvature(direction) + prior.times(direction)) + damping * direction
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            break
        solution = solution + (size / curvature) * direction
        residual -= (size / curvature) * image
        previous_size = size
    return solution
