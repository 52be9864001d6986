"""The M-step for atoms: a penalised Newton step that keeps each atom at unit norm."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class AtomSystem:
    """The expected log-likelihood as a quadratic in the K × m atoms, around their present values.

    `curvature` applies the negative Hessian. `diagonal` and `colour` approximate it and undo the noise's
    correlation; they only speed up the solver. No entry of an atom may move by more than `reach`.
    """

    gradient: np.ndarray
    curvature: Operator
    diagonal: np.ndarray
    colour: Operator = np.asarray
    reach: np.ndarray | float = np.inf


@dataclass(frozen=True)
class AtomPrior(ABC):
    """A quadratic penalty on the atoms with one weight per atom, estimated by empirical Bayes."""

    weight: np.ndarray

    @abstractmethod
    def structure(self, atoms: np.ndarray) -> np.ndarray:
        """Apply the penalty's matrix at unit weight."""

    @abstractmethod
    def retuned(self, atoms: np.ndarray, freedom: np.ndarray, information: np.ndarray) -> "AtomPrior":
        """MacKay's update, from each atom's effective degrees of freedom and mean curvature."""

    @property
    def diagonal(self) -> np.ndarray:
        return self.weight[:, None]

    def times(self, atoms: np.ndarray) -> np.ndarray:
        return self.weight[:, None] * self.structure(atoms)

    def penalty(self, atoms: np.ndarray) -> float:
        return 0.5 * float(np.vdot(atoms, self.times(atoms)))


class ShrinkToMean(AtomPrior):
    """Atoms are draws around their common mean."""

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return atoms - atoms.mean(axis=0)

    def retuned(self, atoms: np.ndarray, freedom: np.ndarray, information: np.ndarray) -> "ShrinkToMean":
        spread = np.sum(self.structure(atoms) ** 2)
        weight = freedom.mean() * (len(atoms) - 1) / max(spread, 1e-12)
        # Capped, or atoms that have drawn close would be pressed into one.
        return replace(self, weight=np.full(len(atoms), min(weight, np.median(information))))


@dataclass(frozen=True)
class SmoothOnGraph(AtomPrior):
    """Atoms differ little between neighbouring positions. A `fixed` weight is relative to the curvature."""

    laplacian: Any
    fixed: float | None = None

    @property
    def diagonal(self) -> np.ndarray:
        return self.weight[:, None] * self.laplacian.diagonal()

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return (self.laplacian @ atoms.T).T

    def retuned(self, atoms: np.ndarray, freedom: np.ndarray, information: np.ndarray) -> "SmoothOnGraph":
        if self.fixed is not None:
            return replace(self, weight=self.fixed * information)
        roughness = np.einsum("km,km->k", atoms, self.structure(atoms))
        return replace(self, weight=np.minimum(freedom / np.maximum(roughness, 1e-12), 100 * information))


def normalise(atoms: np.ndarray, covariate_basis: np.ndarray) -> np.ndarray:
    """Make atoms orthogonal to the covariates, which could otherwise absorb them, and of unit norm."""
    atoms = atoms - (atoms @ covariate_basis.T) @ covariate_basis
    return np.ascontiguousarray(atoms / np.linalg.norm(atoms, axis=1, keepdims=True))


def step_atoms(
    atoms: np.ndarray, system: AtomSystem, prior: AtomPrior, covariate_basis: np.ndarray
) -> np.ndarray:
    """Return atoms at which the penalised quadratic is no lower."""

    def tangent(direction: np.ndarray) -> np.ndarray:
        if len(covariate_basis):
            direction = direction - (direction @ covariate_basis.T) @ covariate_basis
        return direction - np.einsum("km,km->k", direction, atoms)[:, None] * atoms

    gradient = system.gradient - prior.times(atoms)
    step = solve_penalised(system, prior, gradient, tangent, most_steps=8, tolerance=0.05)
    step = np.clip(step, -system.reach, system.reach)
    for _ in range(8):
        moved = normalise(atoms + step, covariate_basis)
        change = moved - atoms
        if np.vdot(change, gradient - 0.5 * (system.curvature(change) + prior.times(change))) > 0:
            return moved
        step /= 2
    return atoms


def retune_prior(
    atoms: np.ndarray, system: AtomSystem, prior: AtomPrior, rng: np.random.Generator
) -> AtomPrior:
    """Re-estimate the penalty's weights from the unpenalised fit that the quadratic implies."""
    information = np.broadcast_to(system.diagonal, atoms.shape).mean(axis=1)
    probe = rng.choice([-1.0, 1.0], atoms.shape)
    data_pull = system.curvature(atoms) + system.gradient
    for _ in range(3):
        # Hutchinson's estimate of the trace of the smoother; K × m entries make one probe enough.
        smoothed = solve_penalised(system, prior, system.curvature(probe), np.asarray, 20, 0.02)
        freedom = np.clip(np.einsum("km,km->k", probe, smoothed), 1, atoms.shape[1])
        residual = data_pull - system.curvature(atoms) - prior.times(atoms)
        atoms = atoms + solve_penalised(system, prior, residual, np.asarray, 20, 0.02)
        prior = prior.retuned(atoms, freedom, information)
    return prior


def solve_penalised(
    system: AtomSystem,
    prior: AtomPrior,
    target: np.ndarray,
    project: Operator,
    most_steps: int,
    tolerance: float,
) -> np.ndarray:
    """Solve (curvature + penalty) x = target within a subspace, by preconditioned conjugate gradients."""
    diagonal = system.diagonal + prior.diagonal
    # A trace of damping holds still whatever no signal informs.
    damping = 1e-6 * np.median(diagonal) + 1e-12 * diagonal.max() + 1e-300
    scale = (diagonal + damping) ** -0.5
    solution, residual = np.zeros_like(target), project(target).copy()
    direction, first, previous = solution, 0.0, np.inf
    for _ in range(most_steps):
        preconditioned = project(scale * system.colour(scale * residual))
        size = float(np.vdot(residual, preconditioned))
        first = first or size
        if size <= tolerance**2 * first:
            break
        direction = preconditioned + (size / previous) * direction
        image = project(system.curvature(direction) + prior.times(direction)) + damping * direction
        bend = np.vdot(direction, image)
        if not bend > 0:
            break
        solution = solution + (size / bend) * direction
        residual -= (size / bend) * image
        previous = size
    return solution
