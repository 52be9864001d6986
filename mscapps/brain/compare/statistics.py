"""Permutation tests of one contrast in many columns, corrected by the distribution of their maximum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from nilearn.mass_univariate import permuted_ols

from mscapps.brain.compare.contrasts import SIGNIFICANCE_LEVEL, Contrast
from mscapps.messages import Advice, counted, warn

_PERMUTATIONS_PER_BATCH = 1000
# Statistics that differ by less than this share are equal but for rounding.
_TIE_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Tests:
    """Each column's effect and t, and the `statistic` that is compared with each permutation's maximum.

    They are NaN for a column that could not be tested.
    """

    effect: np.ndarray
    t: np.ndarray
    statistic: np.ndarray
    null_maxima: np.ndarray


def adjusted(values: np.ndarray, contrast: Contrast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the covariates out of the data and the tested variable, as Freedman and Lane (1983) do.

    Returns which columns can be tested, since they are complete and vary; their residuals; and the
    variable's.
    """
    residuals = contrast.residuals(values)
    testable = residuals.std(axis=0) > 1e-9
    return testable, residuals[:, testable], contrast.residuals(contrast.tested.to_numpy())


def among_all(testable: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Put the results of the testable columns in their places, with NaN for the others."""
    full = np.full(len(testable), np.nan)
    full[testable] = values
    return full


def max_t_test(
    values: np.ndarray, contrast: Contrast, n_permutations: int, rng: Any, advance: Callable[[int], Any]
) -> Tests:
    """Test each column of subjects × tests `values` by its |t|, calling `advance` with each batch's size."""
    testable, targets, tested = adjusted(values, contrast)
    effect = among_all(testable, tested @ targets / (tested @ tested))
    if not testable.any():
        return Tests(effect, effect, effect, np.zeros(n_permutations))
    # Given a constant to test, nilearn changes signs in place of permuting.
    variable = contrast.tested.to_numpy() if contrast.flips_signs else tested
    covariates = contrast.covariates if contrast.covariates.size else None
    maxima = []
    for done in range(0, n_permutations, _PERMUTATIONS_PER_BATCH):
        batch = min(_PERMUTATIONS_PER_BATCH, n_permutations - done)
        # nilearn's permutations depend on the number of jobs, so that is fixed. It warns if n_perm is 1.
        result = permuted_ols(variable, targets, covariates, n_perm=max(batch, 2), random_state=rng, n_jobs=1)
        maxima.append(result["h0_max_t"][0, :batch])
        advance(batch)
    t = among_all(testable, result["t"][0])
    return Tests(effect, t, np.abs(t), np.concatenate(maxima))


def corrected_p(statistic: np.ndarray, null_maxima: np.ndarray, n_contrasts: int) -> np.ndarray:
    """Return (1 + b) / (1 + B), where b of the B permutations have a maximum of at least the statistic.

    Each contrast has its own permutations, so Bonferroni's correction joins them.
    """
    # In small groups, a permutation often repeats the observed labels. nilearn leaves it to rounding whether
    # such a tie counts, which makes p too small.
    n_below = np.searchsorted(np.sort(null_maxima), statistic * (1 - _TIE_TOLERANCE))
    p = (1 + len(null_maxima) - n_below) / (1 + len(null_maxima))
    return np.where(np.isnan(statistic), np.nan, np.minimum(p * n_contrasts, 1))


def warn_if_too_few(n_permutations: int, n_contrasts: int) -> None:
    if n_contrasts / (1 + n_permutations) > SIGNIFICANCE_LEVEL:
        warn(
            f"With {n_permutations} permutations and {counted(n_contrasts, 'contrast')}, no corrected p can "
            f"reach {SIGNIFICANCE_LEVEL}.",
            Advice("raise `n_permutations`"),
        )
