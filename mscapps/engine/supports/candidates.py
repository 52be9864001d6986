"""Each signal's candidate supports: their coefficients, evidence and weights."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from mscapps.compute.blocks import Sums
from mscapps.compute.jit import kernel
from mscapps.engine.priors import CodePrior


@dataclass(frozen=True)
class Quadratic:
    """Each signal's log-likelihood as a quadratic in its K codes a.

    For signal i, it is ``constant[i] + linear[i] @ a - a @ gram[which[i]] @ a / 2``.
    """

    constant: np.ndarray
    linear: np.ndarray
    gram: np.ndarray
    which: np.ndarray


@dataclass
class Candidates:
    """One row per pair of a signal and a support, grouped by signal; each signal has at least one.

    A support lists its atoms in ascending order and is padded with -1. `evidence` is the log-likelihood
    with the coefficients integrated out, or -inf where they break the sign constraint. `mean` and
    `covariance` describe the coefficients given the support. `slot` indexes a shared candidate set.
    """

    signal: np.ndarray
    support: np.ndarray
    slot: np.ndarray
    log_prior: np.ndarray
    evidence: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    effects: np.ndarray
    weight: np.ndarray

    @classmethod
    def solved(
        cls,
        quadratic: Quadratic,
        prior: CodePrior,
        signal: np.ndarray,
        support: np.ndarray,
        log_prior: np.ndarray,
        slot: np.ndarray | None = None,
    ) -> "Candidates":
        """Integrate out the coefficients of each pair of a signal and a support.

        Let c, b and G be the terms of the quadratic, and μ and v the prior's means and variances, all
        restricted to the support. With A = G + diag(1/v) and t = b + μ/v, the coefficients have the posterior
        N(A⁻¹t, A⁻¹), and::

            log p(x | S) = c + ½ (tᵀA⁻¹t - log det A - Σₖ (μₖ²/vₖ + log vₖ))

        With a flat prior, the mean is the paper's least squares estimate (section 3.2).
        """
        rows, width = support.shape
        evidence, mean, covariance = np.empty(rows), np.zeros((rows, width)), np.zeros((rows, width, width))
        signal, support = np.ascontiguousarray(signal), np.ascontiguousarray(support)
        cost = np.zeros_like(prior.mean) if prior.profile else prior.cost
        _solve(
            quadratic.linear, quadratic.gram, quadratic.which, prior.mean / prior.variance,
            1 / prior.variance, cost, prior.positive, prior.profile, signal, support, evidence, mean,
            covariance, np.empty((width, width)),
        )  # fmt: skip
        evidence += quadratic.constant[signal]
        slot = np.zeros(rows, np.int64) if slot is None else slot
        effects = np.empty((rows, 0))
        return cls(signal, support, slot, log_prior, evidence, mean, covariance, effects, np.ones(rows))

    @classmethod
    def certain(cls, codes: np.ndarray, effects: np.ndarray | None) -> "Candidates":
        """Build one candidate for each signal, with these codes known exactly."""
        n, width = codes.shape
        support = np.tile(np.arange(width), (n, 1))
        zeros = np.zeros(n)
        return cls(
            np.arange(n), support, np.zeros(n, np.int64), zeros, zeros, np.ascontiguousarray(codes),
            np.zeros((n, width, width)), np.empty((n, 0)) if effects is None else effects, np.ones(n),
        )  # fmt: skip

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each signal."""
        return np.flatnonzero(np.diff(self.signal, prepend=-1))

    @cached_property
    def size(self) -> np.ndarray:
        """The number of atoms in each support."""
        return (self.support >= 0) @ np.ones(self.support.shape[1], np.int64)

    def take(self, keep: np.ndarray) -> "Candidates":
        """Copy the rows that a mask or an array of indices selects."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        return Candidates(*(getattr(self, column.name).take(rows, axis=0) for column in fields(self)))

    def weigh(self) -> np.ndarray:
        """Set the weights to wᵢ(S) ∝ π(S) p(xᵢ | S), and return each log Σ_S π(S) p(xᵢ | S)."""
        score = self.evidence + self.log_prior
        top = np.maximum.reduceat(score, self.starts)
        weight = np.exp(score - top[self.signal])
        total = np.add.reduceat(weight, self.starts)
        self.weight = weight / total[self.signal]
        return top + np.log(total)

    def best(self) -> np.ndarray:
        """Return the row of each signal's most probable support."""
        n_rows = len(self.signal)
        lighter = self.weight < np.maximum.reduceat(self.weight, self.starts)[self.signal]
        return np.minimum.reduceat(np.where(lighter, n_rows, np.arange(n_rows)), self.starts)

    def thinned(self, threshold: float, key: int, ids: np.ndarray) -> "Candidates":
        """Apply rejection control, as in step 3 of the paper's Algorithm 1.

        A weight w below the threshold c becomes c with probability w/c, and is dropped otherwise, so its
        expectation is unchanged. A signal may lose all its rows. Each draw is a hash of `key`, the signal's
        id and the support, so the result does not depend on blocks or threads.
        """
        uniform = np.empty(len(self.signal))
        _keyed_uniform(np.uint64(key), ids[self.signal], self.support, uniform)
        kept = self.take(self.weight > threshold * uniform)
        kept.weight = np.maximum(kept.weight, threshold)
        return kept

    def spread(self, values: np.ndarray, n_signals: int, n_atoms: int) -> np.ndarray:
        """Average a value of each coefficient over the weighted supports, as a signals × atoms array."""
        table = np.zeros((n_signals, n_atoms))
        _spread(self.signal, self.support, self.weight, values, table)
        return table

    def expected_quadratic(self, gram: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Compute E[aᵀGa] for each signal i, where G is ``gram[which[i]]``."""
        expected = np.zeros(len(which))
        return _expected_quadratic(
            self.signal, self.support, self.weight, self.mean, self.covariance, gram, which, expected
        )

    def second_moments(self, which: np.ndarray, n_groups: int, n_atoms: int) -> np.ndarray:
        """Sum E[aaᵀ] over the signals of each group. `which` gives each signal's group."""
        moments = np.zeros((n_groups, n_atoms, n_atoms))
        _add_second_moments(
            which[self.signal], self.support, self.weight, self.mean, self.covariance, moments
        )
        return moments

    def usage(self, n_atoms: int) -> Sums:
        """Sum the sufficient statistics of π and of the prior on the coefficients."""
        atom = self.support.ravel() + 1
        weight = np.repeat(self.weight, self.support.shape[1])
        squares = self.mean**2 + np.einsum("iaa->ia", self.covariance)
        return {
            "sizes": np.bincount(self.size, self.weight, self.support.shape[1] + 1),
            "uses": np.bincount(atom, weight, n_atoms + 1)[1:],
            "code": np.bincount(atom, weight * self.mean.ravel(), n_atoms + 1)[1:],
            "code_squared": np.bincount(atom, weight * squares.ravel(), n_atoms + 1)[1:],
        }


def scatter(support: np.ndarray, values: np.ndarray, n_atoms: int) -> np.ndarray:
    """Lay out one support's values per row as a dense rows × atoms array."""
    dense = np.zeros((len(support), n_atoms + 1), values.dtype)
    np.put_along_axis(dense, support + 1, values, axis=1)
    return dense[:, 1:]


@kernel
def support_size(support: np.ndarray) -> int:
    """Count the atoms in a padded support."""
    size = 0
    while size < len(support) and support[size] >= 0:
        size += 1
    return size


@kernel
def _mix_bits(bits: np.uint64) -> np.uint64:
    """Apply the SplitMix64 hash (Steele, Lea and Flood 2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _keyed_uniform(key: np.uint64, ids: np.ndarray, support: np.ndarray, uniform: np.ndarray) -> None:
    for row in range(len(ids)):
        bits = _mix_bits(_mix_bits(key) ^ np.uint64(ids[row]))
        for a in range(support.shape[1]):
            bits = _mix_bits(bits ^ np.uint64(support[row, a] + 1))
        uniform[row] = (bits >> np.uint64(11)) * 2.0**-53


@kernel
def _solve(
    linear: np.ndarray,
    gram: np.ndarray,
    which: np.ndarray,
    prior_linear: np.ndarray,
    precision: np.ndarray,
    cost: np.ndarray,
    positive: bool,
    profile: bool,
    signal: np.ndarray,
    support: np.ndarray,
    evidence: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Compute `Candidates.solved` in place. Each atom adds a row to the inverse of A's Cholesky factor."""
    for row in range(len(signal)):
        i, size = signal[row], support_size(support[row])
        twice, determinant = 0.0, 1.0
        for a in range(size):
            k = support[row, a]
            pivot, inverse[a, a] = gram[which[i], k, k] + precision[k], 1.0
            for b in range(a):
                overlap = inverse[a, b] = 0.0
                for c in range(b + 1):
                    overlap += inverse[b, c] * gram[which[i], k, support[row, c]]
                for c in range(b + 1):
                    inverse[a, c] -= overlap * inverse[b, c]
                pivot -= overlap * overlap
            if not pivot > 0:
                twice = -np.inf
                break
            scale, step = 1 / math.sqrt(pivot), 0.0
            for b in range(a + 1):
                inverse[a, b] *= scale
                step += inverse[a, b] * (linear[i, support[row, b]] + prior_linear[support[row, b]])
            for b in range(a + 1):
                mean[row, b] += step * inverse[a, b]
                for c in range(a + 1):
                    covariance[row, b, c] += inverse[a, b] * inverse[a, c]
            twice += step * step - cost[k]
            determinant *= 1.0 if profile else pivot
            if not 1e-100 < determinant < 1e100:
                twice, determinant = twice - math.log(determinant), 1.0
        for a in range(size):
            if positive and mean[row, a] <= 0:
                twice = -np.inf
        evidence[row] = 0.5 * (twice - math.log(determinant))


@kernel
def _spread(
    signal: np.ndarray, support: np.ndarray, weight: np.ndarray, values: np.ndarray, table: np.ndarray
) -> None:
    for row in range(len(signal)):
        for a in range(support_size(support[row])):
            table[signal[row], support[row, a]] += weight[row] * values[row, a]


@kernel
def _expected_quadratic(
    signal: np.ndarray,
    support: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    gram: np.ndarray,
    which: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    for row in range(len(signal)):
        i, size = signal[row], support_size(support[row])
        for a in range(size):
            for b in range(size):
                moment = mean[row, a] * mean[row, b] + covariance[row, a, b]
                expected[i] += weight[row] * moment * gram[which[i], support[row, a], support[row, b]]
    return expected


@kernel
def _add_second_moments(
    group: np.ndarray,
    support: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    moments: np.ndarray,
) -> None:
    for row in range(len(group)):
        size = support_size(support[row])
        for a in range(size):
            for b in range(size):
                moment = mean[row, a] * mean[row, b] + covariance[row, a, b]
                moments[group[row], support[row, a], support[row, b]] += weight[row] * moment
