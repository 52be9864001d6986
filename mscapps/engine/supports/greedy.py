"""Code Gaussian signals by forward selection, and check that no similar support is nearly as good.

The scores are those of `beam.py`. Loops over all K atoms are in single precision, which vectorises better.
"""

import math

import numpy as np

from mscapps.compute.jit import kernel
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.beam import entry_scores
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter
from mscapps.engine.supports.search import PerSignalSearch

# A support must beat by these log odds every support with one atom added, removed or exchanged.
_MIN_LOG_ODDS = 0.2
# Beyond this ratio of a signal's sum of squares to its residual's, single precision cannot be trusted.
_MAX_SIGNAL_TO_RESIDUAL = 1e3
# If the support leaves less than this share of another atom unexplained, exchanging two atoms may be better.
_MIN_PIVOT_SHARE = np.float32(0.6)
# This is added to the gains, so that all those that matter are positive.
_GAIN_SHIFT = np.float32(30)
_HALF, _MIN_PIVOT = np.float32(0.5), np.float32(1e-4)


class GreedyCoder:
    """A fast coder for the signals whose best support is unambiguous.

    Each variance is re-estimated as if from `count` observations, with `pooled` added to the residual sum of
    squares. A `count` of zero means that the variances are known.
    """

    def __init__(
        self, gram: np.ndarray, prior: CodePrior, search: PerSignalSearch, count: float, pooled: float
    ) -> None:
        self._gram = gram[None]
        self._flat = prior.flat()
        self._sparsity = search.sparsity
        by_size, by_atom = search.log_priors()
        precision = gram + np.diag(1 / prior.variance)
        entry = entry_scores(prior, by_atom)
        first = np.diag(precision)
        screen = entry - 0.5 * np.log(first)
        per_atom = np.array([first, entry, screen, prior.mean / prior.variance], np.float32)
        # Rows are padded for the columns that `_choose` appends, up to a whole number of vectors.
        width = 8 * math.ceil((len(gram) + search.sparsity + 2) / 8)
        self._precision = np.pad(precision, ((0, 0), (0, width - len(gram)))).astype(np.float32)
        lowest = np.float32(0 if prior.positive else -np.inf)
        index_bits = 2 ** len(gram).bit_length() - 1
        self._shared = *per_atom, by_size, lowest, index_bits, float(count), float(pooled)

    def __call__(
        self, linear: np.ndarray, sum_of_squares: np.ndarray, sigma: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return maximum-likelihood "codes" and a mask of the "clear" ones, from a guess of `sigma`."""
        n, n_atoms = linear.shape
        dtype = linear.dtype
        linear = linear.astype(np.float64)
        support = np.full((n, self._sparsity), -1)
        clear = np.zeros(n, bool)
        zeros = np.zeros(n)
        factor = np.zeros((self._sparsity, self._precision.shape[1]), np.float32)
        _choose(
            linear, sum_of_squares, sigma, self._precision, *self._shared, factor,
            *np.empty((2, n_atoms), np.float32), support, clear,
        )  # fmt: skip
        quadratic = Quadratic(zeros, linear, self._gram, np.zeros(n, np.int64))
        found = Candidates.solved(quadratic, self._flat, np.arange(n), support, zeros)
        codes = scatter(support, found.mean.astype(dtype), n_atoms)
        return {"codes": codes, "clear": clear & (found.evidence > -np.inf)}


@kernel
def _choose(
    linear: np.ndarray,
    sum_of_squares: np.ndarray,
    sigma: np.ndarray,
    precision: np.ndarray,
    first: np.ndarray,
    entry: np.ndarray,
    screen: np.ndarray,
    prior_linear: np.ndarray,
    by_size: np.ndarray,
    lowest: float,
    index_bits: int,
    count: float,
    pooled: float,
    factor: np.ndarray,
    linear_term: np.ndarray,
    pivot: np.ndarray,
    support: np.ndarray,
    clear: np.ndarray,
) -> None:
    """Fill `support` greedily up to its best size, and mark the signals for which it is `clear`.

    Let L be the Cholesky factor of the support's precision. `factor` is L⁻¹ times the support's rows of four
    things side by side: the precision, the identity, the signal's linear term and the prior's linear term.
    The pivot of an atom in the support is NaN, which fails every comparison.
    """
    n_atoms, (sparsity, width) = len(first), factor.shape
    signal_column, prior_column = n_atoms + sparsity, n_atoms + sparsity + 1
    for i in range(len(linear)):
        scale = np.float32(1 / sigma[i])
        for j in range(n_atoms):
            linear_term[j], pivot[j] = np.float32(linear[i, j]) * scale + prior_linear[j], first[j]
        score, best, size = 0.0, by_size[0], 0
        for s in range(sparsity):
            # Positive floats sort like their bits, so one integer maximum finds the best and its index.
            top = np.int32(-1)
            for j in range(n_atoms):
                term, room = linear_term[j], pivot[j]
                bits = np.float32(_HALF * term * term / room + screen[j] + _GAIN_SHIFT).view(np.int32)
                allowed = (room > _MIN_PIVOT * first[j]) & (term > lowest)
                top = max(top, np.int32((bits & ~index_bits) | j) if allowed else np.int32(-1))
            if top < 0:
                break
            k = support[i, s] = top & index_bits
            shrink = np.float32(1 / math.sqrt(pivot[k]))
            step = linear_term[k] * shrink
            score += 0.5 * step * step + screen[k]
            if score + by_size[s + 1] > best:
                best, size = score + by_size[s + 1], s + 1
            for j in range(width):
                factor[s, j] = precision[k, j] * shrink
            factor[s, n_atoms + s], factor[s, signal_column] = shrink, linear[i, k] * shrink
            factor[s, prior_column] = prior_linear[k] * shrink
            for t in range(s):
                overlap = factor[t, k] * shrink
                for j in range(width):
                    factor[s, j] -= overlap * factor[t, j]
            for j in range(n_atoms):
                linear_term[j] -= step * factor[s, j]
                pivot[j] -= factor[s, j] * factor[s, j]
            pivot[k] = np.nan

        residual, cross = sum_of_squares[i], 0.0
        for a in range(sparsity):
            if a < size:
                residual -= factor[a, signal_column] * factor[a, signal_column]
                cross += factor[a, signal_column] * factor[a, prior_column]
            else:
                support[i, a] = -1
        if not residual * _MAX_SIGNAL_TO_RESIDUAL > sum_of_squares[i] > 0:
            continue
        if count > 0:
            curve = residual + pooled
            scale = np.float32((cross + math.sqrt(cross * cross + 4 * curve * count)) / (2 * curve))
        for j in range(n_atoms):
            linear_term[j], pivot[j] = np.float32(linear[i, j]) * scale + prior_linear[j], first[j]
        for a in range(size):
            step = factor[a, signal_column] * scale + factor[a, prior_column]
            for j in range(n_atoms):
                linear_term[j] -= step * factor[a, j]
                pivot[j] -= factor[a, j] * factor[a, j]
        for a in range(size):
            pivot[support[i, a]] = np.nan

        # Drop each atom in turn, the last first, and try all others. With room to spare, first drop none.
        rivals = np.int32(0)
        for a in range(size - (size == sparsity), -1, -1):
            freed = regained = np.float32(0)
            if a == size:
                lead = by_size[size] - by_size[size + 1]
            else:
                # Back substitution leaves row a as `root` times that of the inverse precision.
                k = support[i, a]
                root = factor[a, k]
                for t in range(a):
                    overlap = factor[t, k] / root
                    for j in range(width):
                        factor[t, j] -= overlap * factor[a, j]
                mean = factor[a, signal_column] * scale + factor[a, prior_column]
                variance = factor[a, n_atoms + a]
                freed, regained = mean / (variance * root), np.float32(1) / (variance * root)
                lead = entry[k] + 0.5 * (mean * freed + math.log(variance / root))
                if not (lead + by_size[size] - by_size[size - 1] > _MIN_LOG_ODDS and mean > lowest):
                    rivals = np.int32(1)
            cutoff = np.float32(lead - _MIN_LOG_ODDS + 0.5)
            for j in range(n_atoms):
                # This bounds the determinant by log x ≤ x - 1, which can only overrate the rival.
                term = max(linear_term[j] + freed * factor[a, j], lowest)
                room = pivot[j] + regained * factor[a, j] * factor[a, j]
                near = _HALF * (term * term + first[j]) > room * (cutoff - screen[j])
                rivals = np.int32(rivals | near | (pivot[j] < _MIN_PIVOT_SHARE * first[j]))
        clear[i] = rivals == 0
