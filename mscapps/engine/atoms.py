"""The prior on atoms, and their M-step: a penalised Newton step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]

# An atom's uncertainty is capped at this share of its own size, or a weak atom would be abandoned.
_MOST_UNCERTAINTY = 0.3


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


@dataclass(frozen=True)
class AtomPrior(ABC):
    """A quadratic penalty on the atoms with one `weight` per atom, estimated by empirical Bayes.

    As in variational Bayes, what remains unknown about an atom costs each signal `uncertainty` times half
    its squared coefficient. Without that, atoms would dodge the penalty by shrinking as codes grow.
    """

    weight: np.ndarray
    uncertainty: np.ndarray

    @abstractmethod
    def structure(self, atoms: np.ndarray) -> np.ndarray:
        """Apply the penalty's matrix at unit weight."""

    @abstractmethod
    def estimate_weight(self, atoms: np.ndarray, freedom: np.ndarray, information: np.ndarray) -> np.ndarray:
        """MacKay's update, from each atom's effective degrees of freedom and mean curvature."""

    @property
    def diagonal(self) -> np.ndarray:
        return self.weight[:, None]

    def times(self, atoms: np.ndarray) -> np.ndarray:
        return self.weight[:, None] * self.structure(atoms)

    def penalty(self, atoms: np.ndarray) -> float:
        return 0.5 * float(np.vdot(atoms, self.times(atoms)))

    def retuned(self, atoms: np.ndarray, system: AtomSystem) -> "AtomPrior":
        """Re-estimate the weights and uncertainties from what the quadratic says of the atoms."""
        information = np.broadcast_to(system.diagonal, atoms.shape).mean(axis=1)
        probe, fitted = np.random.default_rng(0).choice([-1.0, 1.0], atoms.shape), system.curvature(atoms)
        prior, estimate = self, atoms
        for _ in range(3):
            # Hutchinson's estimate of the trace of the smoother; K × m entries make one probe enough.
            smoothed = solve_penalised(system, prior, system.curvature(probe), 20, 0.02)
            freedom = np.clip(np.einsum("km,km->k", probe, smoothed), 1, atoms.shape[1])
            residual = system.gradient + fitted - system.curvature(estimate) - prior.times(estimate)
            estimate = estimate + solve_penalised(system, prior, residual, 20, 0.02)
            prior = replace(prior, weight=prior.estimate_weight(estimate, freedom, information))
        # This balance of the two penalties leaves the atoms' norms where they are.
        cost = np.maximum(np.einsum("km,km->k", estimate, prior.times(estimate)), 0)
        cost = np.minimum(cost, _MOST_UNCERTAINTY * np.abs(np.einsum("km,km->k", atoms, fitted)))
        return replace(prior, uncertainty=cost / (system.load + 1e-12))

    def rescaled(self, norm: np.ndarray) -> "AtomPrior":
        """The same prior once the atoms have been divided by `norm`."""
        return replace(self, weight=self.weight * norm**2, uncertainty=self.uncertainty / norm**2)

    def reopened(self, atoms: np.ndarray, like: np.ndarray) -> "AtomPrior":
        """Give new `atoms` the settings of those they came from."""
        weight, uncertainty = self.weight.copy(), self.uncertainty.copy()
        weight[atoms], uncertainty[atoms] = weight[like], uncertainty[like]
        return replace(self, weight=weight, uncertainty=uncertainty)


class ShrinkToMean(AtomPrior):
    """Atoms are draws around their common mean."""

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return atoms - atoms.mean(axis=0)

    def rescaled(self, norm: np.ndarray) -> AtomPrior:
        return replace(super().rescaled(norm), weight=self.weight * np.mean(norm**2))

    def estimate_weight(self, atoms: np.ndarray, freedom: np.ndarray, information: np.ndarray) -> np.ndarray:
        weight = freedom.mean() * (len(atoms) - 1) / max(np.sum(self.structure(atoms) ** 2), 1e-12)
        # Capped, or atoms that have drawn close would be pressed into one.
        return np.full(len(atoms), min(weight, np.median(information)))


@dataclass(frozen=True)
class SmoothOnGraph(AtomPrior):
    """Atoms differ little between neighbouring positions."""

    laplacian: Any

    @property
    def diagonal(self) -> np.ndarray:
        return self.weight[:, None] * self.laplacian.diagonal()

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return (self.laplacian @ atoms.T).T

    def estimate_weight(self, atoms: np.ndarray, freedom: np.ndarray, information: np.ndarray) -> np.ndarray:
        roughness = np.einsum("km,km->k", atoms, self.structure(atoms))
        return np.minimum(freedom / np.maximum(roughness, 1e-12), 100 * information)


def outside(rows: np.ndarray, covariate_basis: np.ndarray) -> np.ndarray:
    """The part of each row that the covariates cannot absorb."""
    return rows - (rows @ covariate_basis.T) @ covariate_basis if len(covariate_basis) else rows


def normalise(atoms: np.ndarray, covariate_basis: np.ndarray) -> np.ndarray:
    atoms = outside(atoms, covariate_basis)
    return np.ascontiguousarray(atoms / np.linalg.norm(atoms, axis=1, keepdims=True))


def step_atoms(
    atoms: np.ndarray, system: AtomSystem, prior: AtomPrior, covariate_basis: np.ndarray
) -> np.ndarray:
    """Return atoms at which the penalised quadratic is no lower."""
    gradient = system.gradient - prior.times(atoms)
    step = solve_penalised(system, prior, gradient, 8, 0.05, lambda rows: outside(rows, covariate_basis))
    moved = atoms + outside(np.clip(step, -system.reach, system.reach), covariate_basis)
    # An atom with nothing to explain would shrink to zero and lose its direction.
    return np.where(np.linalg.norm(moved, axis=1, keepdims=True) > 0.01, moved, atoms)


def solve_penalised(
    system: AtomSystem,
    prior: AtomPrior,
    target: np.ndarray,
    most_steps: int,
    tolerance: float,
    project: Operator = np.asarray,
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
