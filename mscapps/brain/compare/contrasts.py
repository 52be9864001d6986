"""One tested effect: whose values enter it, how they are combined, and what may be exchanged."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from mscapps.messages import InputError, counted, warn

SIGNIFICANCE_LEVEL = 0.05
MIN_GROUP_SIZE = 3
_MIN_DEGREES_OF_FREEDOM = 3
# If covariates explain more of the tested column than this, the variance of its effect grows over tenfold.
_COLLINEAR_R_SQUARED = 0.9


def sample_label(subject: str, level: str | None) -> str:
    """Label the runs that are joined: all of a subject's, or those at one level within the subject."""
    return subject if level is None else f"{subject}\t{level}"


@dataclass(frozen=True, eq=False)
class Contrast:
    """One tested effect. Each subject enters it with one value, so subjects stay exchangeable.

    That value is a sum over the subject's levels, with `weights`: a mean for the term "between", and a
    difference for "within" and "interaction". Without repeated measures the only level is None.

    `tested` is indexed by subject. It holds a continuous variable, or 1 for `group` and 0 for `reference`,
    and subjects are permuted. For "within" it is all ones, and differences change sign instead.
    `covariates` has a row for each subject, and orthonormal columns that are centred unless signs change.
    """

    term: str
    weights: Mapping[str | None, float]
    tested: pd.Series
    covariates: np.ndarray
    group: str | None = None
    reference: str | None = None

    @property
    def flips_signs(self) -> bool:
        return self.term == "within"

    @property
    def n_free(self) -> int:
        """The degrees of freedom of t."""
        return len(self.tested) - self.covariates.shape[1] - (1 if self.flips_signs else 2)

    @property
    def columns(self) -> dict[str, Any]:
        """The cells that name this contrast in a table of results."""
        n = len(self.tested) if self.group is None else int(self.tested.sum())
        cells = {"group": self.group or self.tested.name, "reference": self.reference}
        cells |= {"n": n, "n_reference": len(self.tested) - n}
        if None in self.weights:
            return cells
        level, reference_level = (None, None) if self.term == "between" else self.weights
        return {"term": self.term, "level": level, "reference_level": reference_level} | cells

    def combine(self, values: np.ndarray, samples: pd.Index) -> np.ndarray:
        """Turn rows of values, which `samples` label, into one row for each subject."""
        rows = [
            samples.get_indexer([sample_label(who, at) for who in self.tested.index]) for at in self.weights
        ]
        return np.einsum("l,lsv->sv", np.array(list(self.weights.values()), float), values[np.array(rows)])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Regress out the covariates, and the mean unless that is what is tested."""
        centred = values if self.flips_signs else values - values.mean(axis=0)
        return centred - self.covariates @ (self.covariates.T @ centred)

    def check(self, covariates: list[str]) -> None:
        """Refuse a contrast that has too few subjects, or that its named `covariates` determine."""
        what, names = contrast_title(self.columns), ", ".join(covariates)
        if self.group is not None:
            what = f"{self.tested.name!r} ({what})"
            for label, size in ((self.group, "n"), (self.reference, "n_reference")):
                if (n := self.columns[size]) < MIN_GROUP_SIZE:
                    raise InputError(
                        f"{what} cannot be tested, since {label!r} has only {counted(n, 'subject')} with "
                        f"runs at each of {', '.join(map(str, self.weights))}. Leave out a level's runs."
                    )
        if self.n_free < _MIN_DEGREES_OF_FREEDOM:
            raise InputError(
                f"{len(self.tested)} subjects are too few to test {what} with "
                f"{counted(self.covariates.shape[1], 'covariate term')}. Use fewer covariates, or more "
                "subjects."
            )
        tested = self.tested.to_numpy()
        if not (total := np.sum(tested**2) if self.flips_signs else tested.var() * len(tested)):
            raise InputError(f"{what} cannot be tested, since its subjects are all alike in that column.")
        explained = 1 - np.sum(self.residuals(tested) ** 2) / total
        if explained > 1 - 1e-8:
            raise InputError(
                f"{what} follows from the covariates ({names}), so it cannot be tested. Drop one."
            )
        if explained > _COLLINEAR_R_SQUARED:
            warn(f"The covariates ({names}) explain {explained:.0%} of {what}, so the test has little power.")

    def warn_if_too_few_permutations(self, n_contrasts: int) -> None:
        """Warn if even the most extreme relabelling of the subjects would not be significant."""
        n, in_group = len(self.tested), int(self.tested.sum())
        if self.flips_signs:
            # Changing every sign gives the same two-sided statistic, as does swapping groups of one size.
            n_ways, who = 2 ** (n - 1), f"{n} subjects in {contrast_title(self.columns)}"
        elif self.group is not None:
            n_ways = comb(n, in_group) // (2 if 2 * in_group == n else 1)
            who = f"{in_group} subjects in {self.group!r} and {n - in_group} in {self.reference!r}"
        else:
            return
        if n_contrasts / n_ways >= SIGNIFICANCE_LEVEL:
            warn(
                f"With {who}, there are too few ways to shuffle them for p to fall below "
                f"{SIGNIFICANCE_LEVEL}."
            )


def contrast_title(cells: Any) -> str:
    """Put a contrast in words, given a row of a table of results: "post minus pre, drug minus placebo"."""
    pairs = [(cells.get("level"), cells.get("reference_level")), (cells["group"], cells["reference"])]
    return ", ".join(filter(None, (" minus ".join(filter(pd.notna, pair)) for pair in pairs)))


def orthonormal_basis(terms: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span those of `terms`, even if they are collinear or zero."""
    sizes = np.linalg.norm(terms, axis=0)
    if not np.any(sizes):
        return np.empty((len(terms), 0))
    vectors, values, _ = np.linalg.svd(terms[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return vectors[:, values > 1e-8]
