"""Correct the reference's profiles for the platform on which the spots were measured.

Two platforms read each gene with different efficiency, by factors that are often 3 or more. Free factors
would also absorb every misfit, and trade a type's share against the factors of its markers. So each
correction is shrunk by a strength that the data set, which is near zero if the reference comes from the same
platform.
"""

from dataclasses import dataclass

import numpy as np

from mscapps import engine
from mscapps.tissue.cell_types.counts import normalised
from mscapps.tissue.cell_types.reference import Reference

# Every type is given this share of the mean type's profile, for ambient RNA and its neighbours' reads.
_AMBIENT_SHARE = 0.04
# It is also given this many reads per gene, so that a gene unread in a few cells is not impossible.
_PSEUDOREADS_PER_GENE = 0.3
# A gene's log factor is well measured from this many reads on.
_AMPLE_READS = 50
# The genes' log factors have about this variance between two samples on one platform.
_SAME_PLATFORM_VARIANCE = 0.05
# This share of what the markers of one type have in common is put down to that type's abundance.
_SHARE_FROM_ABUNDANCE, _ABUNDANCE_RIDGE = 0.2, 0.1
# Each type's own profile moves at most this far toward the reads allocated to it, on the log scale. It moves
# half as far when the log factors have the given variance, and little where it has few reads.
_MAX_ADAPTATION, _ADAPTATION_VARIANCE, _ADAPTATION_READS = 0.6, 0.3, 30
# The types' log sizes are shrunk in the same way, by at most this share.
_MAX_SIZE_SHRINKAGE = 0.7


def mean_cells(reference: Reference) -> np.ndarray:
    """Return the expected reads of one cell of each type, with no gene at zero."""
    mean = normalised(reference.reads).mean(axis=0) + 0.5 / reference.reads.sum()
    mean /= mean.sum()
    profiles = normalised(reference.reads + _PSEUDOREADS_PER_GENE * len(mean) * mean)
    sizes = reference.reads.sum(axis=1) / reference.n_cells
    return sizes[:, None] * ((1 - _AMBIENT_SHARE) * profiles + _AMBIENT_SHARE * mean)


@dataclass(frozen=True)
class NearReference(engine.NonNegative):
    """A prior under which the first atoms are the `known` profiles, corrected for the platform.

    Any further atoms are free. Each type's own profile is corrected only if `adapts` is set.
    """

    known: np.ndarray
    adapts: bool = False

    def estimate(self, atoms: np.ndarray, allocated: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        estimate = super().estimate(atoms, allocated, exposure)
        reads = allocated[: len(self.known)]
        totals = reads.sum(axis=1, keepdims=True)
        factors, variance = gene_factors(reads.sum(axis=0), totals * normalised(self.known))
        profiles = normalised(self.known * factors)
        if self.adapts:
            strength = _MAX_ADAPTATION * variance / (variance + _ADAPTATION_VARIANCE)
            profiles *= ((reads + _ADAPTATION_READS) / (totals * profiles + _ADAPTATION_READS)) ** strength
        estimate[: len(self.known)] = profiles
        return estimate


@dataclass(frozen=True)
class NearProfiles(engine.NonNegative):
    """A prior under which each atom has `n_reads` from its row of `profiles`, beside its allocated reads."""

    profiles: np.ndarray
    n_reads: float

    def estimate(self, atoms: np.ndarray, allocated: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return allocated + self.n_reads * self.profiles


def gene_factors(observed: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, float]:
    """Estimate each gene's factor from its `observed` reads and those `expected` from each type (rows).

    Returns the factors, and the variance v of their logarithms beyond sampling noise. The logarithms are
    shrunk by v / (v + the variance within one platform + their own sampling variance).
    """
    total = expected.sum(axis=0)
    logs = np.log((observed + 1) / (total + 1))
    weight = np.minimum(observed + 1e-9, _AMPLE_READS) / _AMPLE_READS
    logs -= np.average(logs, weights=weight)
    noise = 1 / (np.maximum(observed, total) + 1)
    variance = max(float(np.average(logs**2 - noise, weights=weight)), 0.0)
    belonging = expected / (total + 1e-300)
    gram = (belonging * weight) @ belonging.T + _ABUNDANCE_RIDGE * np.eye(len(expected))
    logs -= _SHARE_FROM_ABUNDANCE * np.linalg.solve(gram, belonging @ (weight * logs)) @ belonging
    return np.exp(logs * variance / (variance + _SAME_PLATFORM_VARIANCE + noise)), variance


@dataclass(frozen=True)
class Platform:
    """The `variance` of the genes' log factors, and the relative reads that a cell of each type gives."""

    variance: float
    sizes: np.ndarray

    @classmethod
    def estimate(
        cls, known: np.ndarray, profiles: np.ndarray, shares: np.ndarray, reads: np.ndarray
    ) -> "Platform":
        """Compare the `known` mean cells with the `reads` of each gene, of which the types have `shares`.

        The reference's sizes carry over whole within one platform, and less so to another. Any learned types,
        which follow the known ones, have the mean size.
        """
        expected = shares[:, None] * np.vstack([normalised(known), profiles[len(known) :]]) * reads.sum()
        factors, variance = gene_factors(reads, expected)
        logs = np.log(known @ factors)
        logs -= np.average(logs, weights=shares[: len(known)] + 1e-9)
        logs *= 1 - _MAX_SIZE_SHRINKAGE * variance / (variance + _ADAPTATION_VARIANCE)
        return cls(variance, np.exp(np.pad(logs, (0, len(profiles) - len(known)))))
