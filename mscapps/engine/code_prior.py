"""The Gaussian prior under which a signal's coefficients are integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from mscapps.engine.blocks import Sums

_FLAT = 1e7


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

    def retuned(self) -> "CodePrior":
        return replace(self, anchor=max(float(np.median(self.variance)), 1e-6))

    def rescaled(self, factor: np.ndarray) -> "CodePrior":
        return replace(self, mean=self.mean * factor, variance=self.variance * factor**2)

    def reopened(self, atoms: np.ndarray, like: np.ndarray) -> "CodePrior":
        """Give new `atoms` a wide prior, on the scale of those they came from."""
        mean, variance = self.mean.copy(), self.variance.copy()
        mean[atoms] = self.mean[like]
        variance[atoms] = np.maximum(self.mean[like] ** 2 + self.variance[like], self.anchor)
        return replace(self, mean=mean, variance=variance)
