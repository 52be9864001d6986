"""Propose the supports that each signal is scored against, and estimate their shared probabilities π."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mscapps.compute.blocks import Sums
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.beam import grow_supports
from mscapps.engine.supports.candidates import Candidates, Quadratic

# A beam keeps this many supports of each size as candidates for every one that it extends.
_KEPT_PER_EXTENDED = 4
# Each atom is credited with this many extra signals that use it alone. Otherwise, in a small data set, the
# popular atoms would take all signals from the rest.
_PSEUDOCOUNT = 50


@dataclass(frozen=True)
class Search(ABC):
    """A way to propose supports, with their prior π(S) = p(|S|) π(S given its size).

    `size_probability` holds p for the sizes 0 to d. A search may subtract `narrowing` from its window.
    """

    size_probability: np.ndarray
    narrowing: float = field(default=0.0, kw_only=True)

    @property
    def sparsity(self) -> int:
        return len(self.size_probability) - 1

    @property
    @abstractmethod
    def most_candidates(self) -> int:
        """The most supports that `propose` returns for one signal."""

    @abstractmethod
    def propose(self, quadratic: Quadratic, prior: CodePrior, held: np.ndarray, window: float) -> Candidates:
        """Find and score each signal's candidates, including the empty support and its current one (`held`).

        Supports more than `window` below a signal's best log score may be left out.
        """

    @abstractmethod
    def renewed(self, sparsity: int, support: np.ndarray, code: np.ndarray) -> "Search":
        """Restart the search for up to `sparsity` atoms, given each signal's best support and codes."""

    @abstractmethod
    def relabelled(self, order: np.ndarray) -> "Search":
        """Return the same search with atom ``order[k]`` renumbered as k."""

    def sums(self, candidates: Candidates) -> Sums:
        """Sum any statistics that `updated` needs beside those of `Candidates.usage`."""
        return {}

    def updated(self, sums: Sums) -> "Search":
        """Run the M-step for the sizes: p(s) ∝ Nₛ + 1, where Nₛ is the total weight of supports of size s.

        The paper takes the mean weight (Algorithm 1), which does not sum to one after rejection control.
        """
        return replace(self, size_probability=(sums["sizes"] + 1) / (sums["sizes"] + 1).sum())

    def penalty(self) -> float:
        """Return minus the log prior of π, which comes from its pseudocounts, up to a constant."""
        return -float(np.log(self.size_probability * (self.sparsity + 1)).sum())

    def _sizes_at(self, sparsity: int) -> np.ndarray:
        """Adapt p to a new d. New sizes share half of the probability, and removed ones pass theirs to d."""
        new = sparsity - self.sparsity
        if new <= 0:
            return np.append(self.size_probability[:sparsity], self.size_probability[sparsity:].sum())
        return np.concatenate([self.size_probability / 2, np.full(new, 0.5 / new)])


@dataclass(frozen=True)
class PerSignalSearch(Search):
    """A beam search in which each signal extends its own best `width` supports.

    With ρ the atoms' `popularity`, and eₛ the sum of its products over all sets of s atoms::

        π(S) = p(s) ∏ρₖ / eₛ(ρ),   for the s atoms k in S
    """

    popularity: np.ndarray
    width: int

    @classmethod
    def uniform(cls, n_atoms: int, sparsity: int, width: int) -> "PerSignalSearch":
        """Build a search in which all sizes, and all supports of one size, are equally probable."""
        return cls(np.full(sparsity + 1, 1 / (sparsity + 1)), np.ones(n_atoms), width)

    @property
    def most_candidates(self) -> int:
        return 2 + self.sparsity * _KEPT_PER_EXTENDED * self.width

    @cached_property
    def _log_normaliser(self) -> np.ndarray:
        return np.log(_symmetric_polynomials(self.popularity, self.sparsity)[-1])

    def log_priors(self) -> tuple[np.ndarray, np.ndarray]:
        """Split log π into a term for the support's size and a term for each of its atoms."""
        return np.log(self.size_probability) - self._log_normaliser, np.log(self.popularity)

    def propose(self, quadratic: Quadratic, prior: CodePrior, held: np.ndarray, window: float) -> Candidates:
        keep = _KEPT_PER_EXTENDED * self.width
        signal, support, log_prior = grow_supports(
            quadratic, prior, *self.log_priors(), held, self.width, keep, window - self.narrowing
        )
        return Candidates.solved(quadratic, prior, signal, support, log_prior)

    def renewed(self, sparsity: int, support: np.ndarray, code: np.ndarray) -> "PerSignalSearch":
        return replace(self, size_probability=self._sizes_at(sparsity), popularity=np.sqrt(self.popularity))

    def relabelled(self, order: np.ndarray) -> "PerSignalSearch":
        return replace(self, popularity=self.popularity[order])

    def updated(self, sums: Sums) -> Search:
        """Run the M-step for the popularities by iterative scaling, and then that for the sizes.

        Each of three rounds multiplies ρₖ by the number of signals that use atom k, divided by the number
        that ρ predicts. Both numbers include the pseudocounts.
        """
        sizes = sums["sizes"].copy()
        sizes[1] += _PSEUDOCOUNT * len(self.popularity)
        popularity = self.popularity
        for _ in range(3):
            popularity = popularity * (sums["uses"] + _PSEUDOCOUNT) / _expected_uses(popularity, sizes)
            popularity /= popularity.mean()
        return Search.updated(replace(self, popularity=popularity), sums)

    def penalty(self) -> float:
        relative = self.popularity / self.popularity.mean()
        return super().penalty() - _PSEUDOCOUNT * float(np.log(relative).sum())


@dataclass(frozen=True)
class SharedSearch(Search):
    """The paper's search (Algorithm 1), which scores all signals against one `table` of supports.

    Each support has a free probability `within_size`. The M-step makes it proportional to its total weight +
    1.
    """

    table: np.ndarray
    within_size: np.ndarray

    @classmethod
    def over(cls, table: np.ndarray, size_probability: np.ndarray) -> "SharedSearch":
        """Build a search over these supports, in which those of one size are equally probable."""
        table = np.unique(_canonical(table), axis=0)
        size = (table >= 0).sum(axis=1)
        return cls(size_probability, table, 1 / np.bincount(size)[size])

    @classmethod
    def singletons(cls, n_atoms: int) -> "SharedSearch":
        """Build the search for d = 1, over the empty support and each single atom."""
        return cls.over(np.arange(-1, n_atoms)[:, None], np.full(2, 0.5))

    @property
    def most_candidates(self) -> int:
        return len(self.table)

    @cached_property
    def _size(self) -> np.ndarray:
        return (self.table >= 0).sum(axis=1)

    def propose(self, quadratic: Quadratic, prior: CodePrior, held: np.ndarray, window: float) -> Candidates:
        log_prior = np.log(self.size_probability[self._size] * self.within_size)
        signal, slot = np.divmod(np.arange(len(held) * len(self.table)), len(self.table))
        return Candidates.solved(quadratic, prior, signal, self.table[slot], log_prior[slot], slot)

    def renewed(self, sparsity: int, support: np.ndarray, code: np.ndarray) -> "SharedSearch":
        n_atoms = int(self.table.max()) + 1
        strongest = np.take_along_axis(support, np.argsort(-np.abs(code), axis=1, kind="stable"), axis=1)
        strongest = np.pad(strongest, ((0, 0), (0, sparsity - strongest.shape[1])), constant_values=-1)
        members = [np.full((1, sparsity), -1)]
        for size in range(sparsity):
            parents = np.unique(_canonical(strongest[:, :size]), axis=0) if size else np.empty((1, 0), int)
            grown = np.full((len(parents) * n_atoms, sparsity), -1)
            grown[:, :size] = np.repeat(parents, n_atoms, axis=0)
            grown[:, size] = np.tile(np.arange(n_atoms), len(parents))
            members.append(grown[(grown[:, :size] != grown[:, [size]]).all(axis=1)])
        return self.over(np.concatenate(members), self._sizes_at(sparsity))

    def relabelled(self, order: np.ndarray) -> "SharedSearch":
        return replace(self, table=_canonical(np.append(np.argsort(order), -1)[self.table]))

    def sums(self, candidates: Candidates) -> Sums:
        return {"slots": np.bincount(candidates.slot, candidates.weight, len(self.table))}

    def updated(self, sums: Sums) -> Search:
        smoothed = sums["slots"] + 1
        within_size = smoothed / np.bincount(self._size, smoothed)[self._size]
        return Search.updated(replace(self, within_size=within_size), sums)

    def penalty(self) -> float:
        return super().penalty() - float(np.log(self.within_size * np.bincount(self._size)[self._size]).sum())


def _canonical(supports: np.ndarray) -> np.ndarray:
    """Sort each row's atoms, with the padding last: as an unsigned number, -1 is the largest."""
    return np.sort(supports.astype(np.int64).view(np.uint64), axis=1).view(np.int64)


def _symmetric_polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """Compute a table whose entry [k, s] sums the products of all sets of s among the first k values."""
    table = np.zeros((len(values) + 1, degree + 1))
    table[:, 0] = 1.0
    for size in range(1, degree + 1):
        table[1:, size] = np.cumsum(values * table[:-1, size - 1])
    return table


def _expected_uses(popularity: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Compute how often each atom is expected to occur among ``sizes[s]`` supports of each size s."""
    sparsity = len(sizes) - 1
    before = _symmetric_polynomials(popularity, sparsity)
    after = _symmetric_polynomials(popularity[::-1], sparsity)[-2::-1]
    per_product = np.append(sizes / before[-1], np.zeros(sparsity + 1))
    total_size = np.add.outer(np.arange(sparsity + 1), np.arange(sparsity + 1)) + 1
    return popularity * ((before[:-1] @ per_product[total_size]) * after).sum(axis=1)
