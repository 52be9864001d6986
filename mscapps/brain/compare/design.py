"""Set up the contrasts of a comparison. This needs no fit, so faults in the table are found before one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from mscapps.brain.compare.participants import Participants
from mscapps.messages import InputError, Message, counted, examples, warn

SIGNIFICANCE_LEVEL = 0.05
_MIN_GROUP_SIZE, _MAX_GROUPS = 3, 10
_MIN_DEGREES_OF_FREEDOM = 3
# If covariates explain more of the tested column than this, the variance of its effect grows over tenfold.
_COLLINEAR_R_SQUARED = 0.9


@dataclass(frozen=True, eq=False)
class Contrast:
    """One tested variable, with the covariates of its subjects.

    `tested` is indexed by subject. It holds a continuous variable, or 1 for `group` and 0 for `reference`.
    `covariates` has a row for each of those subjects, and centred orthonormal columns.
    """

    tested: pd.Series
    covariates: np.ndarray
    group: str | None = None
    reference: str | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The contrasts that test one column: one for each pair of groups, or one for a continuous variable.

    `groups` has the size of each group, and is empty for a continuous variable.
    """

    column: str
    covariates: list[str]
    groups: dict[str, int]
    contrasts: list[Contrast]

    @property
    def subjects(self) -> list[str]:
        """The labels of the subjects that are in any contrast."""
        return list(dict.fromkeys(label for contrast in self.contrasts for label in contrast.tested.index))


def plan(
    participants: Participants,
    subjects: Sequence[str],
    column: str,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    continuous: Sequence[str] = (),
    measured: Mapping[str, pd.Series] | None = None,
) -> Design:
    """Check that a column of the table can be tested, and return its design.

    `subjects` has the label of each run. `measured` holds continuous variables that the table lacks, such as
    mean motion, indexed by subject. The other arguments are as in `mscapps.tl.compare_groups`.
    """
    covariates = list(dict.fromkeys(covariates))
    if column in covariates:
        raise InputError(f"{column!r} is tested, so it cannot also be a covariate. Remove it from them.")
    is_categorical = dict.fromkeys(categorical, True) | dict.fromkeys(continuous, False)
    if misnamed := sorted(
        (is_categorical.keys() - {column, *covariates}) | (set(categorical) & set(continuous))
    ):
        raise InputError(
            f"{misnamed[0]!r} must be the tested column or a covariate,",
            Message("and in only one of `categorical` and `continuous`. Check its spelling."),
        )
    rows = participants.of(list(dict.fromkeys(subjects)))
    table = pd.DataFrame(index=rows.index.unique())
    measured = measured or {}
    for name in (column, *covariates):
        kind = is_categorical.get(name)
        table[name] = measured[name] if name in measured else participants.column(rows, name, kind)
    table = _complete_rows(table, participants.name)
    if table[column].nunique() < 2:
        raise InputError(
            f"{column!r} does not differ among {counted(len(table), 'subject')}. Choose another column."
        )
    if constant := [name for name in covariates if table[name].nunique() < 2]:
        warn(f"Covariates that are the same for all subjects are left out: {examples(constant)}.")
        covariates = [name for name in covariates if name not in constant]
    if table[column].dtype != "category":
        return Design(column, covariates, {}, [_contrast(table[column], table[covariates])])
    groups = _groups(table[column])
    pairs = list(combinations(groups, 2))
    contrasts = []
    for reference, group in pairs:
        both = table[table[column].isin([reference, group])]
        contrasts.append(_contrast((both[column] == group).astype(float), both[covariates], group, reference))
        _warn_if_too_few_permutations(contrasts[-1], len(pairs))
    return Design(column, covariates, groups, contrasts)


def _complete_rows(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Drop the subjects with a missing value, and name them in a warning."""
    for name, values in table.items():
        if values.isna().all():
            raise InputError(f"{source} has no {name!r} for any subject. Choose another column.")
        if values.isna().any():
            warn(f"{name!r} is missing for {', '.join(table.index[values.isna()])}, who cannot be compared.")
    # Subjects are sorted, so that the order of the table's rows does not change the permutations.
    return table.dropna().sort_index()


def _groups(values: pd.Series) -> dict[str, int]:
    """Return the size of each group that is large enough to test."""
    sizes = values.cat.remove_unused_categories().value_counts(sort=False)
    large = sizes[sizes >= _MIN_GROUP_SIZE]
    if not 2 <= len(large) <= _MAX_GROUPS:
        raise InputError(
            f"A comparison needs 2 to {_MAX_GROUPS} groups of at least {_MIN_GROUP_SIZE} subjects, and "
            f"{values.name!r} has {examples([f'{label}: {n}' for label, n in sizes.items()])}. Choose "
            "another column, or join groups."
        )
    for label in sizes.index.difference(large.index):
        members = ", ".join(values.index[values == label])
        warn(f"The group {label!r} is too small to test, so the comparison leaves out {members}.")
    return {label: int(n) for label, n in large.items()}


def _contrast(
    tested: pd.Series, covariates: pd.DataFrame, group: str | None = None, reference: str | None = None
) -> Contrast:
    """Make a contrast, unless the covariates leave too few degrees of freedom or determine `tested`."""
    what = repr(tested.name) + (f" ({group} against {reference})" if group else "")
    basis = _basis(covariates)
    names = ", ".join(covariates.columns)
    if len(tested) - basis.shape[1] - 2 < _MIN_DEGREES_OF_FREEDOM:
        raise InputError(
            f"{len(tested)} subjects are too few to test {what} with "
            f"{counted(basis.shape[1], 'covariate term')}. Use fewer covariates, or more subjects."
        )
    centred = (tested - tested.mean()).to_numpy()
    explained = np.sum((centred @ basis) ** 2) / np.sum(centred**2)
    if explained > 1 - 1e-8:
        raise InputError(f"{what} follows from the covariates ({names}), so it cannot be tested. Drop one.")
    if explained > _COLLINEAR_R_SQUARED:
        warn(f"The covariates ({names}) explain {explained:.0%} of {what}, so the test has little power.")
    return Contrast(tested, basis, group, reference)


def _basis(covariates: pd.DataFrame) -> np.ndarray:
    """Return centred orthonormal columns that span the covariates, even if those are collinear."""
    if covariates.empty:
        return np.empty((len(covariates), 0))
    terms = pd.get_dummies(covariates).to_numpy(float)
    terms = terms[:, np.ptp(terms, axis=0) > 0]
    vectors, sizes, _ = np.linalg.svd((terms - terms.mean(axis=0)) / terms.std(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-8]


def _warn_if_too_few_permutations(contrast: Contrast, n_contrasts: int) -> None:
    """Warn if even the most extreme assignment of subjects to the groups would not be significant."""
    n = len(contrast.tested)
    in_group = int(contrast.tested.sum())
    # Swapping two groups of one size gives the same two-sided statistic.
    smallest_p = n_contrasts * (2 if 2 * in_group == n else 1) / comb(n, in_group)
    if smallest_p >= SIGNIFICANCE_LEVEL:
        warn(
            f"With {in_group} subjects in {contrast.group!r} and {n - in_group} in {contrast.reference!r}, "
            f"there are too few ways to shuffle them for p to fall below {SIGNIFICANCE_LEVEL}."
        )
