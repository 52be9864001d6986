"""The priors on coefficients and on atoms, whose strengths are estimated from the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mscapps.compute.blocks import Sums
from mscapps.engine.atoms import AtomSystem, solve_penalised

# A flat prior has this many times the mean square of the fitted one.
_FLAT = 1e7
# An atom's uncertainty is capped at this share of its own size, or a weak atom would be abandoned.
_MOST_UNCERTAINTY = 0.3
_WEIGHT_UPDATES = 3


@dataclass(frozen=True)
class CodePrior:
    """An independent normal prior for the coefficient of each atom.

    Each is fitted with one imagined signal of mean zero and variance `anchor`, which keeps a rarely used atom
    open to new signals. With `profile`, supports are scored by their maximised likelihood instead.
    """

    mean: np.ndarray
    variance: np.ndarray
    anchor: float
    positive: bool = False
    profile: bool = False

    @classmethod
    def broad(cls, n_atoms: int, variance: float, positive: bool) -> "CodePrior":
        return cls(np.zeros(n_atoms), np.full(n_atoms, variance), variance, positive)

    @property
    def cost(self) -> np.ndarray:
        """Minus twice the log density of each coefficient at zero, up to a constant."""
        return self.mean**2 / self.variance + np.log(self.variance)

    def flat(self) -> "CodePrior":
        """For maximum likelihood, with only enough of a ridge to keep every system solvable."""
        variance = _FLAT * (self.mean**2 + self.variance)
        return replace(self, mean=np.zeros_like(self.mean), variance=variance, profile=True)

    def penalty(self) -> float:
        ratio = self.anchor / self.variance
        return 0.5 * float(np.sum(ratio - np.log(ratio) - 1 + self.mean**2 / self.variance))

    def updated(self, sums: Sums) -> "CodePrior":
        count = sums["uses"] + 1
        mean = sums["code"] / count
        spread = np.maximum(sums["code_squared"] / count - mean**2, 0)
        return replace(self, mean=mean, variance=spread + self.anchor / count)

    def with_refitted_priors(self) -> "CodePrior":
        return replace(self, anchor=max(float(np.median(self.variance)), 1e-6))

    def rescaled(self, factor: np.ndarray) -> "CodePrior":
        return replace(self, mean=self.mean * factor, variance=self.variance * factor**2)

    def reopened(self, atoms: np.ndarray, like: np.ndarray) -> "CodePrior":
        """Give new `atoms` a wide prior, on the scale of those they came from."""
        mean, variance = self.mean.copy(), self.variance.copy()
        mean[atoms] = self.mean[like]
        variance[atoms] = np.maximum(self.mean[like] ** 2 + self.variance[like], self.anchor)
        return replace(self, mean=mean, variance=variance)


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

    def with_refitted_priors(self, atoms: np.ndarray, system: AtomSystem) -> "AtomPrior":
        """Re-estimate the weights and uncertainties from what the quadratic says of the atoms."""
        information = np.broadcast_to(system.diagonal, atoms.shape).mean(axis=1)
        probe = np.random.default_rng(0).choice([-1.0, 1.0], atoms.shape)
        fitted = system.curvature(atoms)
        prior, estimate = self, atoms
        solve = partial(solve_penalised, system, most_steps=20, tolerance=0.02)
        for _ in range(_WEIGHT_UPDATES):
            # Hutchinson's estimate of the trace of the smoother; K × m entries make one probe enough.
            smoothed = solve(prior, system.curvature(probe))
            freedom = np.clip(np.einsum("km,km->k", probe, smoothed), 1, atoms.shape[1])
            residual = system.gradient + fitted - system.curvature(estimate) - prior.times(estimate)
            estimate = estimate + solve(prior, residual)
            prior = replace(prior, weight=prior.estimate_weight(estimate, freedom, information))
        # This balance of the two penalties leaves the atoms' norms where they are.
        cost = np.maximum(np.einsum("km,km->k", estimate, prior.times(estimate)), 0)
        cost = np.minimum(cost, _MOST_UNCERTAINTY * np.abs(np.einsum("km,km->k", atoms, fitted)))
        return replace(prior, uncertainty=cost / (system.load + 1e-12))

    def rescaled(self, norm: np.ndarray) -> "AtomPrior":
        """The same prior once the atoms have been divided by `norm`."""
        return replace(self, weight=self.weight * norm**2, uncertainty=self.uncertainty / norm**2)

    def for_more(self, times: float) -> "AtomPrior":
        """The prior for so many `times` the signals, which leave less unknown."""
        return replace(self, uncertainty=self.uncertainty / times)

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
