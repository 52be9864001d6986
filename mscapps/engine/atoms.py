"""Update the atoms in the M-step, by a penalised Newton step."""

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
_MIN_ATOM_NORM = 0.01


@dataclass(frozen=True)
class AtomSystem:
    """The expected log-likelihood as a quadratic function of the K × m atoms, around their current values.

    Attributes
    ----------
    gradient : ndarray of shape (K, m)
        The gradient at the current atoms.
    curvature : callable
        Multiplies a K × m direction by the negative Hessian.
    diagonal, colour
        An approximate diagonal of that Hessian, and multiplication by the noise's correlation matrix. They
        form the preconditioner, and so only speed up the solver.
    load : ndarray of shape (K,)
        Σᵢ E[aᵢₖ²], with each signal weighted as it is when it is charged `AtomPrior.uncertainty`.
    reach : ndarray or float
        The most that an entry of each atom may change in one step.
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
    """Project the covariates out of each row. `covariate_basis` has orthonormal rows."""
    return rows - (rows @ covariate_basis.T) @ covariate_basis if len(covariate_basis) else rows


def normalise(atoms: np.ndarray, covariate_basis: np.ndarray) -> np.ndarray:
    """Project the covariates out of each atom, and scale it to unit norm."""
    atoms = outside(atoms, covariate_basis)
    return np.ascontiguousarray(atoms / np.linalg.norm(atoms, axis=1, keepdims=True))


def step_atoms(
    atoms: np.ndarray, system: AtomSystem, prior: Penalty, covariate_basis: np.ndarray
) -> np.ndarray:
    """Take one Newton step for all atoms together.

    With g and H the gradient and the negative Hessian of the expected log-likelihood, and Λ the matrix of the
    prior's penalty, the step is::

        D ← D + (H + Λ)⁻¹ (g - ΛD)

    It is solved approximately, among atoms orthogonal to the covariates, and clipped to `system.reach`. This
    replaces the paper's updates of one atom at a time (sections 3.2 and 3.3).
    """
    project = partial(outside, covariate_basis=covariate_basis)
    gradient = system.gradient - prior.times(atoms)
    step = solve_penalised(system, prior, gradient, _STEP_ITERATIONS, _STEP_TOLERANCE, project)
    moved = atoms + project(np.clip(step, -system.reach, system.reach))
    return np.where(np.linalg.norm(moved, axis=1, keepdims=True) > _MIN_ATOM_NORM, moved, atoms)


def solve_penalised(
    system: AtomSystem,
    prior: Penalty,
    target: np.ndarray,
    max_steps: int,
    tolerance: float,
    project: Operator = np.asarray,
) -> np.ndarray:
    """Solve (H + Λ) x = target by preconditioned conjugate gradients, in the subspace of `project`."""
    diagonal = system.diagonal + prior.diagonal
    typical = np.median(evenly_spaced(diagonal.ravel(), at_most=20_000))
    # Slight damping keeps the entries about which the signals say nothing from drifting.
    damping = 1e-6 * typical + 1e-12 * diagonal.max() + 1e-300
    scale = (diagonal + damping) ** -0.5
    solution, residual = np.zeros_like(target), project(target).copy()
    direction = solution
    first_size, previous_size = 0.0, np.inf
    for _ in range(max_steps):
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
