"""Compiled loops for the count families.

The negative binomial with size r has the likelihood of a binomial with x + r trials and log odds η - log r,
so two forms cover three families. A `design` has the atoms as its first rows and the covariates after them.
Row k is zero outside ``spans[k]``, which makes indicator covariates cheap. The spans are unsigned integers,
since loops over signed ones would not vectorise.
"""

import math

import numpy as np
from scipy.special import gammaln

from mscapps.compute.jit import invert_positive, kernel, vector_atanh, vector_exp
from mscapps.engine.supports.candidates import support_size

# This ridge keeps the covariate effects of an all-zero signal finite.
EFFECT_RIDGE = 1e-6
_MAX_NEWTON_STEPS = 50
# These errors are in log-likelihood. The quadratic is trusted while its errors stay below the first, and a
# support that is further behind the best than the second is dropped.
_MAX_TRUSTED_ERROR = 0.3
_SCORE_WINDOW = 8.0
# A support whose likely error is below this is not refined.
_NEGLIGIBLE_ERROR = 0.15
# The quadratic is off by at most this share of the squared distance from where it was expanded, in standard
# errors.
_ERROR_PER_DISTANCE = 0.3
# This many terms at a time are summed in the data's own precision, which doubles the vector width for
# float32.
_CHUNK_LENGTH = 512
_TALLY_LIMIT = 64


@kernel
def pointwise(
    x: np.ndarray,
    trials: np.ndarray,
    shift: float,
    extra_trials: float,
    eta: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    with_value: bool,
) -> float:
    """Fill in one signal's gradient and curvature in η, and return its log-likelihood up to a constant.

    If `trials` is empty, the family is Poisson. Otherwise it is binomial, with `extra_trials` more trials and
    log odds η - `shift`. The formulas are in `Poisson`, `Binomial` and `NegativeBinomial`.
    """
    real = x.dtype.type
    total, origin, more = 0.0, real(shift), real(extra_trials)
    for first in range(0, len(x), _CHUNK_LENGTH):
        part, run = real(0), range(np.uint64(first), np.uint64(min(first + _CHUNK_LENGTH, len(x))))
        # Several short loops are faster than one long one, whose iterations would wait on a chain of
        # products.
        for j in run:
            power = eta[j] if len(trials) == 0 else -abs(eta[j] - origin)
            curvature[j] = vector_exp(min(max(power, real(-60)), real(60)))
        if len(trials) == 0:
            for j in run:
                part += x[j] * eta[j] - curvature[j]
                gradient[j] = x[j] - curvature[j]
        else:
            if with_value:
                for j in run:
                    excess = real(2) * vector_atanh(curvature[j] / (real(2) + curvature[j]))
                    part += x[j] * eta[j] - (trials[j] + more) * (max(eta[j] - origin, real(0)) + excess)
            for j in run:
                small, likelier = curvature[j], real(1) / (real(1) + curvature[j])
                expected = (trials[j] + more) * likelier
                gradient[j] = x[j] - (expected if eta[j] > origin else expected * small)
                curvature[j] = expected * likelier * small
        total += part
    return total


@kernel
def _expand_rows(
    x: np.ndarray,
    trials: np.ndarray,
    shift: np.ndarray,
    extra_trials: np.ndarray,
    eta: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    with_value: bool,
    totals: np.ndarray,
) -> None:
    for i in range(len(x)):
        totals[i] = pointwise(
            x[i], trials[i], shift[i], extra_trials[i], eta[i], gradient[i], curvature[i], with_value
        )


def expand_rows(
    inputs: tuple[np.ndarray, ...], eta: np.ndarray, with_value: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply `pointwise` to each row of the `KernelInputs`; return the values, gradients and curvatures."""
    totals, gradient, curvature = np.empty(len(eta)), np.empty_like(eta), np.empty_like(eta)
    _expand_rows(*inputs, eta, gradient, curvature, bool(with_value), totals)
    return totals, gradient, curvature


@kernel
def _likely_error(
    gram: np.ndarray,
    information: float,
    extent: np.ndarray,
    origin: np.ndarray,
    terms: np.ndarray,
    n_terms: int,
    theta: np.ndarray,
    change: np.ndarray,
) -> float:
    """Estimate the quadratic's error at a candidate's coefficients, from the cubic term of the expansion.

    That is the squared distance from `origin` in standard errors, times a sixth of the change in the
    predictor. `extent` is the typical size of each design row's large entries.
    """
    for k in range(len(extent)):
        change[k] = -origin[k]
    for a in range(n_terms):
        change[terms[a]] += theta[a]
    distance, reach = 0.0, 0.0
    for k in range(len(extent)):
        reach += (change[k] * extent[k]) ** 2
        if k >= len(gram):
            distance += information * (change[k] * extent[k]) ** 2
        elif change[k]:
            for other in range(len(gram)):
                distance += change[k] * gram[k, other] * change[other]
    return distance * min(math.sqrt(reach) / 6, _ERROR_PER_DISTANCE)


@kernel
def refine_candidates(
    x: np.ndarray,
    trials: np.ndarray,
    shift: np.ndarray,
    extra_trials: np.ndarray,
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
    gram: np.ndarray,
    origin: np.ndarray,
    extent: np.ndarray,
    signal: np.ndarray,
    support: np.ndarray,
    log_prior: np.ndarray,
    evidence: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    effects: np.ndarray,
    per_position: np.ndarray,
    per_term: np.ndarray,
    terms: np.ndarray,
    hessian: np.ndarray,
    block: np.ndarray,
    rounding: float,
) -> None:
    """Refine the candidates in `queue` order, by Newton's method and Laplace's approximation.

    Newton's method finds the posterior mode θ of the coefficients and the covariate effects (the paper's
    section 3.3, with a prior). With H the negative Hessian of the log posterior in the coefficients, after
    profiling out the effects::

        log p(x | S) ≈ log p(x | θ) + log p(θ | S) + ½ |S| log 2π - ½ log det H

    While the quadratic proves accurate for a signal, its later candidates keep their approximate values.
    Otherwise up to `width` + 1 are refined, and the rest are dropped. Each signal's quadratic has the
    curvature `gram`, and was expanded at `origin`. If `origin` is empty, every candidate is refined. The
    arrays after `effects` are scratch space.
    """
    fewest_refined, most_refined = max(width // 2, 2), width + 1
    n_atoms, n_effects, real = len(prior_mean), effects.shape[1], x.dtype.type
    eta, gradient, curvature = per_position[0], per_position[1], per_position[2]
    theta, accepted, centre, ridge = per_term[0], per_term[1], per_term[2], per_term[3]
    penalised_gradient, change = per_term[4], per_term[5]
    i, n_refined, best, worst_error = -1, 0, 0.0, 0.0
    for row in queue:
        if signal[row] != i:
            i, n_refined, best, worst_error = signal[row], 0, -np.inf, 0.0
        guess = evidence[row]
        score, checked = guess + log_prior[row], n_refined >= fewest_refined
        size = support_size(support[row])
        n = size + n_effects
        for a in range(n):
            terms[a] = support[row, a] if a < size else n_atoms + a - size
            theta[a] = mean[row, a] if a < size else effects[row, a - size]
        # Drop the candidate, or keep the quadratic's answer, wherever Newton's method would not matter.
        if best > -np.inf or size > 0:
            trusted = checked and worst_error < _MAX_TRUSTED_ERROR and score < best
            error = 2 * worst_error if trusted else np.inf
            if len(origin) and not trusted:
                weight = information[i] * len(eta)
                error = _likely_error(gram[i], weight, extent, origin[i], terms, n, theta, change)
            if (
                guess == -np.inf
                or score + (2 * worst_error if checked else 2 * error) < best - _SCORE_WINDOW
                or (n_refined >= most_refined and not trusted)
            ):
                evidence[row] = -np.inf
                continue
            if trusted:
                continue
            if error < _NEGLIGIBLE_ERROR:
                n_refined, best = n_refined + 1, max(best, score)
                continue

        # The prior and the atoms' uncertainty together make a ridge around a centre.
        log_normaliser = 0.0
        for a in range(n):
            centre[a], ridge[a] = 0.0, EFFECT_RIDGE
        for a in range(size):
            k = terms[a]
            ridge[a] = 1 / prior_variance[k] + information[i] * uncertainty[k]
            centre[a] = prior_mean[k] / prior_variance[k] / ridge[a]
            log_normaliser -= 0.5 * (prior_mean[k] ** 2 / prior_variance[k] - ridge[a] * centre[a] ** 2)
            log_normaliser -= 0.5 * math.log(prior_variance[k])
        own_offset = i if len(offset) > 1 else 0
        value, log_determinant, retreating = -np.inf, np.nan, False
        for attempt in range(_MAX_NEWTON_STEPS):
            for j in range(len(eta)):
                eta[j] = offset[own_offset, j]
            for a in range(n):
                k, coefficient = terms[a], real(theta[a])
                for j in range(spans[k, 0], spans[k, 1]):
                    eta[j] += coefficient * design[k, j]
            trial = (
                pointwise(x[i], trials[i], shift[i], extra_trials[i], eta, gradient, curvature, True)
                + constant[i]
            )
            for a in range(n):
                trial -= 0.5 * ridge[a] * (theta[a] - centre[a]) ** 2
            if not trial >= value - tolerance and not retreating:
                # The step went downhill, so halve it.
                for a in range(n):
                    theta[a] = 0.5 * (theta[a] + accepted[a])
                continue
            # Newton's method recovers slowly from overshooting exp, so first halve toward the null fit.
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
            # Accept this point, and take a Newton step from it.
            value = trial
            for a in range(n):
                accepted[a] = theta[a]
                k, total = terms[a], real(0)
                for j in range(spans[k, 0], spans[k, 1]):
                    total += gradient[j] * design[k, j]
                penalised_gradient[a] = total - ridge[a] * (theta[a] - centre[a])
                for b in range(a + 1):
                    other, total = terms[b], real(0)
                    for j in range(max(spans[k, 0], spans[other, 0]), min(spans[k, 1], spans[other, 1])):
                        total += curvature[j] * design[k, j] * design[other, j]
                    hessian[a, b] = hessian[b, a] = total
                # The relative part keeps the matrix positive under float32 rounding.
                hessian[a, a] += ridge[a] + rounding * hessian[a, a]
            for a in range(n_effects):
                for b in range(n_effects):
                    block[a, b] = hessian[size + a, size + b]
            log_determinant = invert_positive(hessian, n) - invert_positive(block, n_effects)
            if math.isnan(log_determinant):
                break
            gain = 0.0
            for a in range(n):
                for b in range(n):
                    theta[a] += hessian[a, b] * penalised_gradient[b]
                gain += 0.5 * penalised_gradient[a] * (theta[a] - accepted[a])
            if gain < tolerance:
                value += gain
                for a in range(n):
                    accepted[a] = theta[a]
                break

        # Write the mode and Laplace's approximation back to the candidate.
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
        # An inadmissible support that is far ahead is not counted, or a strong signal could be left with
        # none.
        if admissible or value + log_prior[row] < best + _SCORE_WINDOW:
            n_refined += 1
        if admissible:
            evidence[row], best = value, max(best, value + log_prior[row])
            worst_error = max(worst_error, abs(value - guess))
        else:
            evidence[row], worst_error = -np.inf, max(worst_error, 1.0)


@kernel
def apply_curvature(
    curvature: np.ndarray, pair_row: np.ndarray, direction: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """Add to `image` the product of each position's packed K × K curvature with its column of `direction`."""
    for k in range(len(direction)):
        for other in range(len(direction)):
            entries, source, target = curvature[pair_row[k, other]], direction[other], image[k]
            for j in range(len(target)):
                target[j] += entries[j] * source[j]
    return image


def tally(x: np.ndarray) -> np.ndarray:
    """Count how often each small positive integer occurs in each row. The last column counts other values."""
    return _tally(x, np.zeros((len(x), _TALLY_LIMIT + 1), np.int32))


@kernel
def _tally(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            if x[i, j] > 0:
                count = int(x[i, j]) if x[i, j] < _TALLY_LIMIT else _TALLY_LIMIT
                counts[i, count if count == x[i, j] else _TALLY_LIMIT] += 1
    return counts


def log_rising(x: np.ndarray, tallies: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Sum log(Γ(x + base) / (Γ(base) base**x)) along each row."""
    at_least = np.cumsum(tallies[:, -2:0:-1], axis=1)[:, ::-1]
    row, below = np.nonzero(at_least)
    totals = np.bincount(row, at_least[row, below] * np.log1p(below / base[row]), len(x)).astype(np.float64)
    rows = np.flatnonzero(tallies[:, -1])
    some = x[rows]
    row, place = np.nonzero((some >= _TALLY_LIMIT) | (some != np.floor(some)))
    value, row = some[row, place].astype(np.float64), rows[row]
    others = gammaln(value + base[row]) - gammaln(base)[row] - value * np.log(base)[row]
    return totals + np.bincount(row, others, len(x))
