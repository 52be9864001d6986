"""Compiled loops for count likelihoods.

The negative binomial with size r is the binomial with x + r trials and log-odds η - log r, so two forms
cover three families. A `design` has the atoms as its first rows and the covariates after them; row k is
zero outside `spans[k]`, which makes indicator covariates cheap.
"""

import math

import numpy as np

from mscapps.engine.compiled import invert_positive, kernel, vector_atanh, vector_exp
from mscapps.engine.posterior import support_size

# Keeps the covariate effects of an all-zero signal finite.
EFFECT_RIDGE = 1e-6
_MOST_NEWTON_STEPS = 50
# An error in the quadratic that calls for refining more supports, and how far behind one can still matter.
_TRUSTED_ERROR = 0.3
_WINDOW = 8.0


@kernel
def pointwise(
    x: np.ndarray, trials: np.ndarray, shift: float, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> float:
    """Return the log-likelihood up to a constant, and fill its first and minus its second derivative in η.

    Empty `trials` means Poisson; otherwise binomial with log-odds η - shift.
    """
    real = x.dtype.type
    total = 0.0
    if len(trials) == 0:
        for j in range(len(x)):
            mean = vector_exp(min(max(eta[j], real(-60)), real(60)))
            total += x[j] * eta[j] - mean
            slope[j], bend[j] = x[j] - mean, mean
        return total
    for j in range(len(x)):
        odds = eta[j] - real(shift)
        small = vector_exp(max(-abs(odds), real(-60)))
        both = real(1) / ((real(1) + small) * (real(2) + small))
        likelier = both * (real(2) + small)
        softplus = max(odds, real(0)) + real(2) * vector_atanh(small * both * (real(1) + small))
        total += x[j] * eta[j] - trials[j] * softplus
        slope[j] = x[j] - trials[j] * (likelier if odds > 0 else likelier * small)
        bend[j] = trials[j] * likelier * likelier * small
    return total


@kernel
def _add_scaled(target: np.ndarray, factor: float, row: np.ndarray) -> None:
    scale = target.dtype.type(factor)
    for j in range(len(target)):
        target[j] += scale * row[j]


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@kernel
def _dot3(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for j in range(len(left)):
        total += left[j] * middle[j] * right[j]
    return total


@kernel
def _gather(
    support: np.ndarray,
    code: np.ndarray,
    effects: np.ndarray,
    n_atoms: int,
    terms: np.ndarray,
    theta: np.ndarray,
) -> int:
    """List a candidate's design rows and coefficients, atoms first, and return how many are atoms."""
    size = support_size(support)
    for a in range(size):
        terms[a], theta[a] = support[a], code[a]
    for c in range(len(effects)):
        terms[size + c], theta[size + c] = n_atoms + c, effects[c]
    return size


@kernel
def _predict(
    offset: np.ndarray,
    design: np.ndarray,
    spans: np.ndarray,
    terms: np.ndarray,
    theta: np.ndarray,
    eta: np.ndarray,
) -> None:
    for j in range(len(eta)):
        eta[j] = offset[j]
    for a in range(len(terms)):
        first, last = spans[terms[a], 0], spans[terms[a], 1]
        _add_scaled(eta[first:last], theta[a], design[terms[a], first:last])


@kernel
def expand_rows(
    x: np.ndarray, trials: np.ndarray, shift: np.ndarray, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> np.ndarray:
    """`pointwise` for each row."""
    totals = np.empty(len(x))
    for i in range(len(x)):
        totals[i] = pointwise(x[i], trials[i], shift[i], eta[i], slope[i], bend[i])
    return totals


@kernel
def refine_candidates(
    x: np.ndarray,
    trials: np.ndarray,
    shift: np.ndarray,
    offset: np.ndarray,
    design: np.ndarray,
    spans: np.ndarray,
    null_effects: np.ndarray,
    information: np.ndarray,
    uncertainty: np.ndarray,
    prior_mean: np.ndarray,
    prior_variance: np.ndarray,
    positive: bool,
    profile: bool,
    tolerance: float,
    width: int,
    constant: np.ndarray,
    queue: np.ndarray,
    signal: np.ndarray,
    support: np.ndarray,
    log_prior: np.ndarray,
    evidence: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Replace the quadratic's answers by Newton's method and Laplace's approximation, in `queue` order.

    While the quadratic proves accurate for a signal, its later candidates keep their approximate values.
    Otherwise up to `width` + 1 are fitted, and the rest dropped.
    """
    fewest_refined, most_refined = max(width // 2, 2), width + 1
    n_atoms, n_effects = len(prior_mean), effects.shape[1]
    most = support.shape[1] + n_effects
    eta, slope, bend = np.empty_like(x[0]), np.empty_like(x[0]), np.empty_like(x[0])
    terms, theta, accepted = np.empty(most, np.int64), np.empty(most), np.empty(most)
    centre, ridge, gradient = np.empty(most), np.empty(most), np.empty(most)
    hessian, block = np.empty((most, most)), np.empty((most, most))
    i, n_refined, best, worst_error = -1, 0, 0.0, 0.0
    for row in queue:
        if signal[row] != i:
            i, n_refined, best, worst_error = signal[row], 0, -np.inf, 0.0
        guess = evidence[row]
        if best > -np.inf or support[row, 0] >= 0:
            trusted = (
                n_refined >= fewest_refined and worst_error < _TRUSTED_ERROR and guess + log_prior[row] < best
            )
            hopeless = (
                guess + log_prior[row] < best - _WINDOW - 2 * worst_error and n_refined >= fewest_refined
            )
            if hopeless or guess == -np.inf or (n_refined >= most_refined and not trusted):
                evidence[row] = -np.inf
                continue
            if trusted:
                continue

        size = _gather(support[row], mean[row], effects[row], n_atoms, terms, theta)
        n = size + n_effects
        log_normaliser = 0.0
        for a in range(n):
            centre[a], ridge[a] = 0.0, EFFECT_RIDGE
        for a in range(size):
            k = terms[a]
            ridge[a] = 1 / prior_variance[k] + information[i] * uncertainty[k]
            centre[a] = prior_mean[k] / prior_variance[k] / ridge[a]
            log_normaliser -= 0.5 * (prior_mean[k] ** 2 / prior_variance[k] - ridge[a] * centre[a] ** 2)
            log_normaliser -= 0.5 * math.log(prior_variance[k])
        value, log_determinant, retreating = -np.inf, np.nan, False
        for attempt in range(_MOST_NEWTON_STEPS):
            _predict(offset[i % len(offset)], design, spans, terms[:n], theta, eta)
            trial = pointwise(x[i], trials[i], shift[i], eta, slope, bend) + constant[i]
            for a in range(n):
                trial -= 0.5 * ridge[a] * (theta[a] - centre[a]) ** 2
            if not trial >= value - tolerance and not retreating:
                for a in range(n):
                    theta[a] = 0.5 * (theta[a] + accepted[a])
                continue
            # Newton's method creeps back from an overshoot of exp, so first halve toward the null fit.
            if (attempt == 0 and not trial > guess - 100) or retreating:
                retreating = not trial <= value
                if retreating:
                    value = trial if trial > value else value
                    for a in range(n):
                        accepted[a] = theta[a]
                        theta[a] = 0.5 * (theta[a] + (0.0 if a < size else null_effects[i, a - size]))
                else:
                    for a in range(n):
                        theta[a] = accepted[a]
                continue
            value = trial
            for a in range(n):
                accepted[a] = theta[a]
                first, last = spans[terms[a], 0], spans[terms[a], 1]
                gradient[a] = _dot(slope[first:last], design[terms[a], first:last])
                gradient[a] -= ridge[a] * (theta[a] - centre[a])
                for b in range(a + 1):
                    low, high = max(first, spans[terms[b], 0]), min(last, spans[terms[b], 1])
                    hessian[a, b] = _dot3(
                        bend[low:high], design[terms[a], low:high], design[terms[b], low:high]
                    )
                    hessian[b, a] = hessian[a, b]
                # The relative part keeps the matrix positive under float32 rounding.
                hessian[a, a] += ridge[a] + 4 * np.finfo(x.dtype).eps * hessian[a, a]
            for a in range(n_effects):
                for b in range(n_effects):
                    block[a, b] = hessian[size + a, size + b]
            log_determinant = invert_positive(hessian, n) - invert_positive(block, n_effects)
            if math.isnan(log_determinant):
                break
            gain = 0.0
            for a in range(n):
                for b in range(n):
                    theta[a] += hessian[a, b] * gradient[b]
                gain += 0.5 * gradient[a] * (theta[a] - accepted[a])
            if gain < tolerance:
                value += gain
                for a in range(n):
                    accepted[a] = theta[a]
                break

        admissible = size == 0 or not math.isnan(log_determinant)
        for a in range(size):
            mean[row, a] = accepted[a]
            admissible &= accepted[a] > 0 or not positive
            for b in range(size):
                covariance[row, a, b] = hessian[a, b]
        for c in range(n_effects):
            effects[row, c] = accepted[size + c]
        if size > 0 and not profile:
            value += log_normaliser - 0.5 * log_determinant
        n_refined += 1
        if admissible:
            evidence[row], best = value, max(best, value + log_prior[row])
            worst_error = max(worst_error, abs(value - guess))
        else:
            evidence[row], worst_error = -np.inf, max(worst_error, 1.0)


@kernel
def accumulate_atoms(
    x: np.ndarray,
    trials: np.ndarray,
    shift: np.ndarray,
    offset: np.ndarray,
    design: np.ndarray,
    spans: np.ndarray,
    pair_row: np.ndarray,
    signal: np.ndarray,
    support: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    effects: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Add to the atoms' gradient, and to row `pair_row[k, l]` of their K × K curvature at each position."""
    n_atoms, n_effects = len(gradient), effects.shape[1]
    eta, slope, bend = np.empty_like(x[0]), np.empty_like(x[0]), np.empty_like(x[0])
    terms, theta = np.empty(support.shape[1] + n_effects, np.int64), np.empty(support.shape[1] + n_effects)
    for row in range(len(signal)):
        i = signal[row]
        size = _gather(support[row], mean[row], effects[row], n_atoms, terms, theta)
        if size == 0:
            continue
        _predict(offset[i % len(offset)], design, spans, terms[: size + n_effects], theta, eta)
        pointwise(x[i], trials[i], shift[i], eta, slope, bend)
        for a in range(size):
            _add_scaled(gradient[terms[a]], weight[row] * theta[a], slope)
            for b in range(a + 1):
                moment = theta[a] * theta[b] + covariance[row, a, b]
                _add_scaled(curvature[pair_row[terms[a], terms[b]]], weight[row] * moment, bend)
        # Uncertain coefficients pull the atoms in, as in the Gaussian case.
        for b in range(size):
            atom = design[terms[b]]
            for j in range(len(eta)):
                eta[j] = bend[j] * atom[j]
            for a in range(size):
                _add_scaled(gradient[terms[a]], -weight[row] * covariance[row, a, b], eta)


@kernel
def apply_curvature(curvature: np.ndarray, pair_row: np.ndarray, direction: np.ndarray) -> np.ndarray:
    image = np.zeros_like(direction)
    for k in range(len(direction)):
        for other in range(len(direction)):
            entries, source, target = curvature[pair_row[k, other]], direction[other], image[k]
            for j in range(len(target)):
                target[j] += entries[j] * source[j]
    return image


@kernel
def log_rising(x: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Sum log(Γ(x + base) / (Γ(base) base**x)) along each row; small whole counts come from a table."""
    totals, table = np.zeros(len(x)), np.zeros(32)
    for i in range(len(x)):
        for count in range(1, len(table)):
            table[count] = table[count - 1] + math.log1p((count - 1) / base[i])
        log_base, log_gamma, total = math.log(base[i]), math.lgamma(base[i]), 0.0
        for value in x[i]:
            count = int(min(value, len(table) - 1))
            if count == value:
                total += table[count]
            else:
                total += math.lgamma(value + base[i]) - log_gamma - value * log_base
        totals[i] = total
    return totals
