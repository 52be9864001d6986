"""The compiled loops of `AdditivePoisson`, which visit only the non-zero counts.

One signal at a time is copied into a `table`. Row k holds N Pₖ at the signal's non-zero counts, and the last
rows hold the counts, their background and work space. `vectors` and `matrices` are work space too.
"""

import math

import numpy as np

from mscapps.compute.jit import invert_positive, kernel
from mscapps.engine.supports.candidates import support_size

# Rows are padded to a multiple of this length, so that loops over them run wholly in vector registers.
PADDING = 32
N_WORK_ROWS = 6
_COUNTS, _BACKGROUND, _MEAN, _RATIO, _CURVATURE, _WEIGHTED = range(-N_WORK_ROWS, 0)
_SHARES, _SCORE, _STEP = range(3)
_HESSIAN, _INVERSE = range(2)
_MAX_STEPS = 60
# One step may shrink a share to this fraction of its value, and no further.
_MIN_FRACTION = 0.1
# This relative ridge exceeds the rounding error of a Hessian that is summed in single precision.
_RIDGE = 1e-6


@kernel
def _gather(
    columns: np.ndarray,
    counts: np.ndarray,
    background: np.ndarray,
    profiles: np.ndarray,
    total: float,
    table: np.ndarray,
) -> int:
    """Copy one signal into the table, and return its padded length."""
    n_atoms = profiles.shape[1]
    length = (len(columns) + PADDING - 1) // PADDING * PADDING
    for j in range(len(columns)):
        table[_COUNTS, j], table[_BACKGROUND, j] = counts[j], background[j]
        profile = profiles[columns[j]]
        for k in range(n_atoms):
            table[k, j] = total * profile[k]
    for j in range(len(columns), length):
        table[_COUNTS, j], table[_BACKGROUND, j] = 0, 1
        for k in range(n_atoms):
            table[k, j] = 0
    return length


@kernel
def _differentiate(
    table: np.ndarray, length: int, atoms: np.ndarray, vectors: np.ndarray, hessian: np.ndarray
) -> None:
    """Compute the means, and the gradient and negative Hessian of Σ x log μ in the shares of `atoms`."""
    real = table.dtype.type
    counts, background, mean = table[_COUNTS], table[_BACKGROUND], table[_MEAN]
    ratio, curvature, weighted = table[_RATIO], table[_CURVATURE], table[_WEIGHTED]
    for j in range(length):
        mean[j] = background[j]
    for a in range(len(atoms)):
        row, share = table[atoms[a]], real(vectors[_SHARES, a])
        for j in range(length):
            mean[j] += share * row[j]
    for j in range(length):
        reciprocal = real(1) / mean[j]
        ratio[j] = counts[j] * reciprocal
        curvature[j] = ratio[j] * reciprocal
    for a in range(len(atoms)):
        row, total = table[atoms[a]], real(0)
        for j in range(length):
            total += ratio[j] * row[j]
            weighted[j] = curvature[j] * row[j]
        vectors[_SCORE, a] = total
        for b in range(a + 1):
            other, total = table[atoms[b]], real(0)
            for j in range(length):
                total += weighted[j] * other[j]
            hessian[a, b] = hessian[b, a] = total


@kernel
def _find_mode(
    table: np.ndarray,
    length: int,
    atoms: np.ndarray,
    exposure: np.ndarray,
    shapes: np.ndarray,
    tolerance: float,
    vectors: np.ndarray,
    matrices: np.ndarray,
) -> tuple[float, float]:
    """Move the shares of `atoms` to the mode of their logarithms, by Newton's method.

    It maximises Σ x log μ - Σₖ (eₖ + Σα) θₖ + Σₖ αₖ log θₖ. The last term's curvature αₖ/θₖ² is replaced by
    its primal-dual form, which takes a share that the counts do not need to its small value in one step.

    Returns the log determinant of the negative Hessian, and the gain that the pending step would bring.
    """
    size = len(atoms)
    shares, score, step = vectors[_SHARES], vectors[_SCORE], vectors[_STEP]
    hessian, inverse = matrices[_HESSIAN], matrices[_INVERSE]
    rate = 0.0
    for k in atoms:
        rate += shapes[k]
    previous, decrement, log_determinant = np.inf, 0.0, 0.0
    for n_steps in range(_MAX_STEPS):
        _differentiate(table, length, atoms, vectors, hessian)
        for a in range(size):
            for b in range(size):
                inverse[a, b] = hessian[a, b]
            slack = exposure[atoms[a]] + rate - score[a]
            barrier = max(slack, _MIN_FRACTION * shapes[atoms[a]] / shares[a]) / shares[a]
            inverse[a, a] += barrier + _RIDGE * (hessian[a, a] + 1)
            step[a] = 0.0
        log_determinant = invert_positive(inverse, size)
        decrement = 0.0
        for a in range(size):
            gradient = score[a] + shapes[atoms[a]] / shares[a] - exposure[atoms[a]] - rate
            for b in range(size):
                step[b] += gradient * inverse[a, b]
        for a in range(size):
            decrement += step[a] * (score[a] + shapes[atoms[a]] / shares[a] - exposure[atoms[a]] - rate)
        if math.isnan(log_determinant):
            decrement = np.inf
        if decrement < tolerance or n_steps == _MAX_STEPS - 1:
            break
        for a in range(size):
            # The multiplicative step is slow but safe. Newton's can only double a share that is far too
            # small.
            safe = (shares[a] * score[a] + shapes[atoms[a]]) / (exposure[atoms[a]] + rate + 1e-300)
            if decrement >= previous or safe > 2 * shares[a]:
                shares[a] = max(safe, 1e-100)
            else:
                shares[a] = max(shares[a] + step[a], _MIN_FRACTION * shares[a])
        previous = np.inf if decrement >= previous else decrement
    if not decrement < tolerance:
        for a in range(size):
            step[a] = 0.0
        decrement = 0.0
    return log_determinant, 0.5 * decrement


@kernel
def expand_signals(
    starts: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    background: np.ndarray,
    profiles: np.ndarray,
    totals: np.ndarray,
    exposure: np.ndarray,
    shapes: np.ndarray,
    atoms: np.ndarray,
    tolerance: float,
    mode: np.ndarray,
    linear: np.ndarray,
    gram: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Move each signal's shares of all `atoms` to their `mode`, and expand its log posterior there.

    The likelihood alone may peak at a negative share, and the search would then never propose that atom.
    """
    for i in range(len(totals)):
        own = slice(starts[i], starts[i + 1])
        length = _gather(columns[own], counts[own], background[own], profiles, totals[i], table)
        for k in atoms:
            vectors[_SHARES, k] = mode[i, k]
        _find_mode(table, length, atoms, exposure[i], shapes, tolerance, vectors, matrices)
        for k in atoms:
            mode[i, k] = vectors[_SHARES, k]
            matrices[_HESSIAN, k, k] += shapes[k] / mode[i, k] ** 2
            linear[i, k] = 0.0
            for other in atoms:
                gram[i, k, other] = matrices[_HESSIAN, k, other]
                linear[i, k] += matrices[_HESSIAN, k, other] * vectors[_SHARES, other]


@kernel
def refine_supports(
    starts: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    background: np.ndarray,
    profiles: np.ndarray,
    totals: np.ndarray,
    exposure: np.ndarray,
    shapes: np.ndarray,
    tolerance: float,
    mode: np.ndarray,
    atom_totals: np.ndarray,
    rows: np.ndarray,
    signal: np.ndarray,
    support: np.ndarray,
    evidence: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Integrate out the shares of the candidates in `rows`, by Laplace's method in their logarithms.

    Where the `shapes` are zero, the evidence is the maximised log-likelihood instead.
    """
    shares, step = vectors[_SHARES], vectors[_STEP]
    i, length = -1, 0
    for row in rows:
        if signal[row] != i:
            i = signal[row]
            own = slice(starts[i], starts[i + 1])
            length = _gather(columns[own], counts[own], background[own], profiles, totals[i], table)
        atoms = support[row, : support_size(support[row])]
        rate, total = 0.0, 0.0
        for a, k in enumerate(atoms):
            # The quadratic's solution is the start, unless it is far below the mode over all atoms.
            screened = mean[row, a] * atom_totals[k]
            whole = len(atoms) == len(atom_totals) or not screened > 0.5 * mode[i, k]
            shares[a] = mode[i, k] if whole else screened
            rate, total = rate + shapes[i, k], total + shares[a]
        for a in range(len(atoms)):
            shares[a] /= total
        log_determinant, value = _find_mode(
            table, length, atoms, exposure[i], shapes[i], tolerance, vectors, matrices
        )
        if math.isnan(log_determinant):
            continue
        for j in range(starts[i + 1] - starts[i]):
            value += table[_COUNTS, j] * np.log(table[_MEAN, j])
        for a, k in enumerate(atoms):
            value -= (exposure[i, k] + rate) * shares[a]
            if rate > 0:
                shape = shapes[i, k]
                value += shape * math.log(rate * shares[a]) - math.log(shares[a]) - math.lgamma(shape)
            mean[row, a] = max(shares[a] + step[a], _MIN_FRACTION * shares[a]) / atom_totals[k]
            for b, other in enumerate(atoms):
                covariance[row, a, b] = matrices[_INVERSE, a, b] / (atom_totals[k] * atom_totals[other])
        if rate > 0:
            value += 0.5 * (len(atoms) * math.log(2 * math.pi) - log_determinant)
        evidence[row] = value


@kernel
def add_responses(
    starts: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    background: np.ndarray,
    profiles: np.ndarray,
    amounts: np.ndarray,
    response: np.ndarray,
) -> None:
    """Add Σᵢ cᵢₖ xᵢⱼ / μᵢⱼ to ``response[j, k]``, where cᵢₖ is the `amounts` of counts that atom k gives."""
    for i in range(len(amounts)):
        amount = amounts[i]
        for entry in range(starts[i], starts[i + 1]):
            profile, out = profiles[columns[entry]], response[columns[entry]]
            mean = np.float64(background[entry])
            for k in range(len(amount)):
                mean += amount[k] * profile[k]
            ratio = counts[entry] / mean
            for k in range(len(amount)):
                out[k] += ratio * amount[k]
