"""Settle who is compared with whom. This needs no fit, so a table's faults show before one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from mscapps.brain.compare.participants import Participants
from mscapps.messages import InputError, examples, warn

LEVEL = 0.05
_SMALLEST_GROUP, _MOST_GROUPS = 3, 10
_FEWEST_DEGREES_OF_FREEDOM = 3
# Covariates that explain more of the tested column than this make its variance ten times larger.
_NEARLY_COLLINEAR = 0.9


@dataclass(frozen=True, eq=False)
class Contrast:
    """`tested` has, by subject, an amount, or 1 in `group` and 0 in `reference`."""

    tested: pd.Series
    covariates: np.ndarray
    group: str | None = None
    reference: str | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """`groups` has the size of each, and is empty if the column is an amount."""

    column: str
    covariates: list[str]
    groups: dict[str, int]
    contrasts: list[Contrast]

    @property
    def subjects(self) -> list[str]:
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
    """`subjects` has the label of each run. `measured` are further columns of amounts, by subject."""
    covariates = list(dict.fromkeys(covariates))
    if column in covariates:
        raise InputError(f"{column!r} is tested, so it cannot also be a covariate. Take it out of those.")
    kinds = dict.fromkeys(categorical, True) | dict.fromkeys(continuous, False)
    if odd := sorted((kinds.keys() - {column, *covariates}) | (set(categorical) & set(continuous))):
        raise InputError(
            f"{odd[0]!r} must be the tested column or a covariate, and only one of `categorical` and "
            "`continuous`. Check its spelling."
        )
    rows = participants.of(list(dict.fromkeys(subjects)))
    table = pd.DataFrame(index=rows.index.unique())
    measured = measured or {}
    for name in (column, *covariates):
        table[name] = measured[name] if name in measured else participants.column(rows, name, kinds.get(name))
    table = _complete_rows(table, participants.name)
    if table[column].nunique() < 2:
        raise InputError(
            f"{column!r} does not differ among the {len(table)} subject(s). Choose another column."
        )
    if constant := [name for name in covariates if table[name].nunique() < 2]:
        warn(f"No use is made of {examples(constant)}, the same for all subjects.")
        covariates = [name for name in covariates if name not in constant]
    if table[column].dtype != "category":
        return Design(column, covariates, {}, [_contrast(table[column], table[covariates])])
    groups = _groups(table[column])
    pairs = list(combinations(groups, 2))
    contrasts = []
    for reference, group in pairs:
        both = table[table[column].isin([reference, group])]
        contrasts.append(_contrast((both[column] == group).astype(float), both[covariates], group, reference))
        _warn_if_hopeless(contrasts[-1], len(pairs))
    return Design(column, covariates, groups, contrasts)


def _complete_rows(table: pd.DataFrame, source: str) -> pd.DataFrame:
    for name, values in table.items():
        if values.isna().all():
            raise InputError(f"{source} has no {name!r} for any subject. Choose another column.")
        if values.isna().any():
            warn(f"{name!r} is missing for {', '.join(table.index[values.isna()])}, who cannot be compared.")
    # Sorted, so that the order of the table's rows does not change the permutations.
    return table.dropna().sort_index()


def _groups(values: pd.Series) -> dict[str, int]:
    sizes = values.cat.remove_unused_categories().value_counts(sort=False)
    large = sizes[sizes >= _SMALLEST_GROUP]
    if not 2 <= len(large) <= _MOST_GROUPS:
        raise InputError(
            f"A comparison needs 2 to {_MOST_GROUPS} groups of at least {_SMALLEST_GROUP} subjects, and "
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
    what = repr(tested.name) + (f" ({group} against {reference})" if group else "")
    basis = _basis(covariates)
    names = ", ".join(covariates.columns)
    if len(tested) - basis.shape[1] - 2 < _FEWEST_DEGREES_OF_FREEDOM:
        raise InputError(
            f"{len(tested)} subjects are too few to test {what} with {basis.shape[1]} term(s) for "
            "covariates. Use fewer covariates, or more subjects."
        )
    centred = (tested - tested.mean()).to_numpy()
    explained = np.sum((centred @ basis) ** 2) / np.sum(centred**2)
    if explained > 1 - 1e-8:
        raise InputError(f"{what} follows from the covariates ({names}), so it cannot be tested. Drop one.")
    if explained > _NEARLY_COLLINEAR:
        warn(f"The covariates ({names}) explain {explained:.0%} of {what}, so the test has little power.")
    return Contrast(tested, basis, group, reference)


def _basis(covariates: pd.DataFrame) -> np.ndarray:
    """Centred, orthonormal columns that span the covariates, however they repeat each other."""
    if covariates.empty:
        return np.empty((len(covariates), 0))
    terms = pd.get_dummies(covariates).to_numpy(float)
    terms = terms[:, np.ptp(terms, axis=0) > 0]
    vectors, sizes, _ = np.linalg.svd((terms - terms.mean(axis=0)) / terms.std(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-8]


def _warn_if_hopeless(contrast: Contrast, n_contrasts: int) -> None:
    n = len(contrast.tested)
    in_group = int(contrast.tested.sum())
    # Swapping two groups of one size gives the same two-sided statistic.
    least = n_contrasts * (2 if 2 * in_group == n else 1) / comb(n, in_group)
    if least >= LEVEL:
        warn(
            f"With {in_group} subjects in {contrast.group!r} and {n - in_group} in {contrast.reference!r}, "
            f"there are too few ways to shuffle them for p to fall below {LEVEL}."
        )
