"""The priors on coefficients and on atoms, whose strengths are estimated from the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mscapps.compute.blocks import Sums
from mscapps.engine.atoms import AtomSystem, solve_penalised, step_atoms

# The variance of a "flat" prior is this many times the mean square of the fitted prior.
_FLAT_VARIANCE_RATIO = 1e7
# An atom's uncertainty is capped at this share of its own size, or a weak atom would be abandoned.
_MAX_UNCERTAINTY_SHARE = 0.3
_WEIGHT_UPDATES = 3
# A guess at a non-negative atom is at least this share of its mean size everywhere, since zeros never grow.
_MIN_GUESSED_SHARE = 0.02
# Each of its entries is credited with this many counts, for the same reason.
_PSEUDOCOUNT = 1e-3


@dataclass(frozen=True)
class CodePrior:
    """An independent normal prior N(μₖ, vₖ) for the coefficient of each atom k in a support.

    Each is estimated with one pseudo-observation of mean zero and variance `anchor`, so that a rarely used
    atom can still gain signals. With `positive`, supports with a negative coefficient are ruled out. With
    `profile`, supports are scored by their maximised likelihood instead of the integrated one.
    """

    mean: np.ndarray
    variance: np.ndarray
    anchor: float
    positive: bool = False
    profile: bool = False

    @classmethod
    def broad(cls, n_atoms: int, variance: float, positive: bool) -> "CodePrior":
        """Build a prior with mean zero and the same variance for every atom."""
        return cls(np.zeros(n_atoms), np.full(n_atoms, variance), variance, positive)

    @property
    def cost(self) -> np.ndarray:
        """Minus twice the log density of each coefficient at zero, up to a constant."""
        return self.mean**2 / self.variance + np.log(self.variance)

    def flat(self) -> "CodePrior":
        """Return a nearly flat prior for maximum likelihood. Its slight ridge keeps systems solvable."""
        variance = _FLAT_VARIANCE_RATIO * (self.mean**2 + self.variance)
        return replace(self, mean=np.zeros_like(self.mean), variance=variance, profile=True)

    def penalty(self) -> float:
        """Return minus the log-likelihood of the pseudo-observations, up to a constant."""
        ratio = self.anchor / self.variance
        return 0.5 * float(np.sum(ratio - np.log(ratio) - 1 + self.mean**2 / self.variance))

    def updated(self, sums: Sums) -> "CodePrior":
        """Run the M-step for the means and variances. The paper has no such prior.

        With Nₖ the expected number of signals that use atom k, and v₀ the anchor::

            μₖ = Σᵢ E[aᵢₖ] / (Nₖ + 1)
            vₖ = (Σᵢ E[aᵢₖ²] + v₀) / (Nₖ + 1) - μₖ²
        """
        count = sums["uses"] + 1
        mean = sums["code"] / count
        spread = np.maximum(sums["code_squared"] / count - mean**2, 0)
        return replace(self, mean=mean, variance=spread + self.anchor / count)

    def with_refitted_priors(self) -> "CodePrior":
        """Set the anchor to the median of the atoms' variances."""
        return replace(self, anchor=max(float(np.median(self.variance)), 1e-6))

    def rescaled(self, factor: np.ndarray) -> "CodePrior":
        """Return the prior of coefficients that have been multiplied by `factor`."""
        return replace(self, mean=self.mean * factor, variance=self.variance * factor**2)

    def reopened(self, atoms: np.ndarray, like: np.ndarray) -> "CodePrior":
        """Give the replaced `atoms` a wide prior, on the scale of the atoms `like`."""
        mean, variance = self.mean.copy(), self.variance.copy()
        mean[atoms] = self.mean[like]
        variance[atoms] = np.maximum(self.mean[like] ** 2 + self.variance[like], self.anchor)
        return replace(self, mean=mean, variance=variance)


@dataclass(frozen=True)
class AtomPrior(ABC):
    """A quadratic penalty ½ Σₖ λₖ dₖᵀ structure(D)ₖ, whose weights λₖ are estimated by empirical Bayes.

    As in variational Bayes, the posterior variance of atom k costs each signal ½ uₖ aᵢₖ², where uₖ is its
    `uncertainty`. Without that term, atoms would escape the penalty by shrinking while their codes grow.
    The first `n_fixed` atoms are known, and no step or move replaces them.
    """

    weight: np.ndarray
    uncertainty: np.ndarray
    n_fixed: int = field(default=0, kw_only=True)

    @abstractmethod
    def structure(self, atoms: np.ndarray) -> np.ndarray:
        """Apply the penalty's matrix at unit weight."""

    @abstractmethod
    def estimate_weight(self, atoms: np.ndarray, dof: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Update the weights by MacKay's rule from the degrees of freedom, capped by the mean curvature."""

    @property
    def diagonal(self) -> np.ndarray:
        return self.weight[:, None]

    def times(self, atoms: np.ndarray) -> np.ndarray:
        """Multiply the atoms by the penalty's matrix Λ."""
        return self.weight[:, None] * self.structure(atoms)

    def penalty(self, atoms: np.ndarray) -> float:
        return 0.5 * float(np.vdot(atoms, self.times(atoms)))

    def step(self, atoms: np.ndarray, system: AtomSystem, covariate_basis: np.ndarray) -> np.ndarray:
        """Run the M-step for the atoms; see `step_atoms`."""
        return step_atoms(atoms, system, self, covariate_basis)

    def allowed(self, guesses: np.ndarray) -> np.ndarray:
        """Turn guesses of unit norm into the nearest atoms of unit norm that the prior allows."""
        return guesses

    def with_refitted_priors(self, atoms: np.ndarray, system: AtomSystem) -> "AtomPrior":
        """Re-estimate the weights and the uncertainties.

        With H the curvature of the `system`, atom k has γₖ effective degrees of freedom, which is the trace
        of its block of (H + Λ)⁻¹H. `estimate_weight` turns those into weights. Then, up to a cap::

            uₖ = λₖ dₖᵀ structure(D)ₖ / loadₖ
        """
        information = np.broadcast_to(system.diagonal, atoms.shape).mean(axis=1)
        probe = np.random.default_rng(0).choice([-1.0, 1.0], atoms.shape)
        fitted = system.curvature(atoms)
        prior, estimate = self, atoms
        solve = partial(solve_penalised, system, max_steps=20, tolerance=0.02)
        for _ in range(_WEIGHT_UPDATES):
            # This is Hutchinson's estimate of the smoother's trace. With m entries, one probe is enough.
            smoothed = solve(prior, system.curvature(probe))
            dof = np.clip(np.einsum("km,km->k", probe, smoothed), 1, atoms.shape[1])
            residual = system.gradient + fitted - system.curvature(estimate) - prior.times(estimate)
            estimate = estimate + solve(prior, residual)
            prior = replace(prior, weight=prior.estimate_weight(estimate, dof, information))
        # This uncertainty balances the penalty on the atoms, so that their norms neither shrink nor grow.
        cost = np.maximum(np.einsum("km,km->k", estimate, prior.times(estimate)), 0)
        cost = np.minimum(cost, _MAX_UNCERTAINTY_SHARE * np.abs(np.einsum("km,km->k", atoms, fitted)))
        return replace(prior, uncertainty=cost / (system.load + 1e-12))

    def rescaled(self, norm: np.ndarray) -> "AtomPrior":
        """Return the same prior for atoms that have been divided by `norm`."""
        return replace(self, weight=self.weight * norm**2, uncertainty=self.uncertainty / norm**2)

    def reopened(self, atoms: np.ndarray, like: np.ndarray) -> "AtomPrior":
        """Give the replaced `atoms` the weights and uncertainties of the atoms `like`."""
        weight, uncertainty = self.weight.copy(), self.uncertainty.copy()
        weight[atoms], uncertainty[atoms] = weight[like], uncertainty[like]
        return replace(self, weight=weight, uncertainty=uncertainty)


class ShrinkToMean(AtomPrior):
    """A prior under which the atoms are normal around their mean d̄.

    The penalty is ½ λ Σₖ ‖dₖ - d̄‖², and the update is λ = (K - 1) mean(γ) / Σₖ ‖dₖ - d̄‖².
    """

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return atoms - atoms.mean(axis=0)

    def rescaled(self, norm: np.ndarray) -> AtomPrior:
        return replace(super().rescaled(norm), weight=self.weight * np.mean(norm**2))

    def estimate_weight(self, atoms: np.ndarray, dof: np.ndarray, information: np.ndarray) -> np.ndarray:
        weight = dof.mean() * (len(atoms) - 1) / max(np.sum(self.structure(atoms) ** 2), 1e-12)
        # The weight is capped, since otherwise atoms that are already similar would be pulled into one.
        return np.full(len(atoms), min(weight, np.median(information)))


@dataclass(frozen=True)
class SmoothOnGraph(AtomPrior):
    """A prior under which each atom differs little between neighbouring positions.

    With L the graph's Laplacian, the penalty is ½ Σₖ λₖ dₖᵀLdₖ. The update is λₖ = γₖ / dₖᵀLdₖ, up to a cap.
    """

    laplacian: Any

    @property
    def diagonal(self) -> np.ndarray:
        return self.weight[:, None] * self.laplacian.diagonal()

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return (self.laplacian @ atoms.T).T

    def estimate_weight(self, atoms: np.ndarray, dof: np.ndarray, information: np.ndarray) -> np.ndarray:
        roughness = np.einsum("km,km->k", atoms, self.structure(atoms))
        return np.minimum(dof / np.maximum(roughness, 1e-12), 100 * information)


@dataclass(frozen=True)
class NonNegative(AtomPrior):
    """A flat prior on non-negative atoms, for a family in which they add up to the mean of counts."""

    def structure(self, atoms: np.ndarray) -> np.ndarray:
        return np.zeros_like(atoms)

    def estimate_weight(self, atoms: np.ndarray, dof: np.ndarray, information: np.ndarray) -> np.ndarray:
        return self.weight

    def with_refitted_priors(self, atoms: np.ndarray, system: AtomSystem) -> AtomPrior:
        return self

    def allowed(self, guesses: np.ndarray) -> np.ndarray:
        atoms = np.maximum(guesses, _MIN_GUESSED_SHARE * np.abs(guesses).mean(axis=1, keepdims=True))
        return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)

    def step(self, atoms: np.ndarray, system: AtomSystem, covariate_basis: np.ndarray) -> np.ndarray:
        """Give each atom the counts that are allocated to it. Its norm is kept, so that codes stay valid."""
        exposure = system.diagonal * atoms
        moved = self.estimate(atoms, np.maximum(atoms * (system.gradient + exposure), 0), exposure)
        moved *= np.linalg.norm(atoms, axis=1, keepdims=True) / np.linalg.norm(moved, axis=1, keepdims=True)
        moved[: self.n_fixed] = atoms[: self.n_fixed]
        return moved

    def estimate(self, atoms: np.ndarray, allocated: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Estimate the atoms, each up to a factor, given that ``allocated ~ Poisson(exposure * atoms)``."""
        return (allocated + _PSEUDOCOUNT) / (exposure + _PSEUDOCOUNT / atoms.mean(axis=1, keepdims=True))
