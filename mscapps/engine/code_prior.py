"""The Gaussian prior under which a signal's coefficients are integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from mscapps.engine.blocks import Sums

_FLAT = 1e7


@dataclass(frozen=True)
class CodePrior:
    """An independent normal prior for the coefficient of each atom.

    Each variance is pulled toward `anchor` with the weight of one signal, which keeps a rarely used atom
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

    def flat(self) -> "CodePrior":
        """For maximum likelihood, with only enough of a ridge to keep every system solvable."""
        variance = _FLAT * (self.mean**2 + self.variance)
        return replace(self, mean=np.zeros_like(self.mean), variance=variance, profile=True)

    def penalty(self) -> float:
        ratio = self.anchor / self.variance
        return 0.5 * float(np.sum(ratio - np.log(ratio) - 1))

    def updated(self, sums: Sums) -> "CodePrior":
        uses = sums["uses"]
        mean = np.where(uses > 1e-6, sums["code"] / np.maximum(uses, 1e-6), self.mean)
        spread = np.maximum(sums["code_squared"] - 2 * mean * sums["code"] + uses * mean**2, 0)
        return replace(self, mean=mean, variance=(spread + self.anchor) / (uses + 1))

    def retuned(self) -> "CodePrior":
        return replace(self, anchor=float(np.median(self.mean**2 + self.variance)))

    def reopened(self, atoms: np.ndarray, like: np.ndarray) -> "CodePrior":
        """Give new `atoms` a wide prior, on the scale of those they came from."""
        mean, variance = self.mean.copy(), self.variance.copy()
        mean[atoms] = self.mean[like]
        variance[atoms] = np.maximum(self.mean[like] ** 2 + self.variance[like], self.anchor)
        return replace(self, mean=mean, variance=variance)
