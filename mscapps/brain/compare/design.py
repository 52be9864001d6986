"""Set up the contrasts of a comparison. This needs no fit, so faults in the table are found before one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from mscapps.brain.compare.contrasts import MIN_GROUP_SIZE, Contrast, orthonormal_basis, sample_label
from mscapps.brain.compare.participants import Participants
from mscapps.brain.compare.sessions import RunVariables, changes
from mscapps.messages import Advice, InputError, Message, counted, examples, note, warn

TERMS = ("between", "within", "interaction")
_MAX_GROUPS = 10


@dataclass(frozen=True)
class Question:
    """What is to be tested, in the terms of `mscapps.tl.compare_groups`. Empty `terms` stand for all."""

    column: str | None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    continuous: Sequence[str] = ()
    within: str | None = None
    terms: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Design:
    """The contrasts that test a `column` between subjects, a factor `within` them, or both.

    `groups` has the size of each group, and is empty for a continuous variable. `levels` are those of the
    factor. `samples` has a label for each run, and runs that share one are joined.
    """

    column: str | None
    covariates: list[str]
    groups: dict[str, int]
    contrasts: list[Contrast]
    samples: list[str]
    within: str | None
    levels: list[str]

    @property
    def subjects(self) -> list[str]:
        """The labels of the subjects that are in any contrast."""
        return list(dict.fromkeys(label for contrast in self.contrasts for label in contrast.tested.index))

    @property
    def used_samples(self) -> list[str]:
        """The labels of the samples that are in any contrast."""
        labels = (
            sample_label(subject, level)
            for contrast in self.contrasts
            for subject in contrast.tested.index
            for level in contrast.weights
        )
        return list(dict.fromkeys(labels))


@dataclass(frozen=True, eq=False)
class _Variables:
    """The values of a design. `fixed` has a row for each subject.

    `changing` has the terms of the covariates that differ between levels, indexed by sample. It has a row for
    every sample that can be used, even if there are no such covariates.
    """

    column: str | None
    fixed: pd.DataFrame
    changing: pd.DataFrame

    def subjects_with(self, levels: Sequence[str | None]) -> pd.DataFrame:
        """Return the fixed values of the subjects who have all of these levels."""
        has = [self.fixed.index.map(lambda who, at=at: sample_label(who, at)) for at in levels]
        return self.fixed[np.all([labels.isin(self.changing.index) for labels in has], axis=0)]

    def basis(self, people: pd.DataFrame, weights: Mapping[str | None, float], centred: bool) -> np.ndarray:
        """Return the covariates of some subjects. Those that change are combined as the data are.

        A difference between levels is tested where the covariates did not change, so unless `centred` is set,
        their changes keep their mean.
        """
        fixed = np.empty((len(people), 0)) if people.columns.empty else pd.get_dummies(people).to_numpy(float)
        at_levels = [self.changing.loc[[sample_label(who, at) for who in people.index]] for at in weights]
        changing = np.tensordot(list(weights.values()), np.array(at_levels, float), 1)
        return orthonormal_basis(np.hstack([_centred(fixed), _centred(changing) if centred else changing]))


def _centred(terms: np.ndarray) -> np.ndarray:
    varies = np.ptp(terms, axis=0) > 1e-12 * np.abs(terms).max(axis=0)
    return (terms - terms.mean(axis=0)) * varies


def plan(
    participants: Participants | None,
    subjects: Sequence[str],
    question: Question,
    by_run: RunVariables | None = None,
) -> Design:
    """Check that a question can be tested, and return its design. `subjects` has the label of each run."""
    kinds = _kinds(question)
    by_run = by_run or RunVariables(subjects, {}, None)
    column, within = question.column, question.within
    covariates = list(dict.fromkeys(question.covariates))
    found = {name: by_run.get(name, kinds.get(name)) for name in filter(None, (column, *covariates))}
    of_runs = {name: values.set_axis(subjects) for name, values in found.items() if values is not None}
    if column in of_runs and changes(of_runs[column]) and (within or of_runs[column].dtype == "category"):
        if within is not None:
            raise InputError(
                f"{column!r} differs between the runs of a subject, as {within!r} does. Only one factor can "
                "be tested within subjects. Join the two in one column, or make one of them a covariate."
            )
        note(f"{column!r} differs between the runs of a subject, so it is tested within subjects.")
        column, within = None, column
    terms = _terms(question.terms, column, within)
    levels, samples = ([], list(subjects)) if within is None else _samples(by_run, within, subjects)

    changing = {name: of_runs[name] for name in covariates if name in of_runs and changes(of_runs[name])}
    names = [name for name in (column, *covariates) if name is not None and name not in changing]
    fixed = _fixed_values(participants, subjects, {name: kinds.get(name) for name in names}, of_runs)
    variables = _Variables(column, fixed, _changing_values(changing, samples))
    variables, groups = _with_groups(_with_enough_levels(variables, levels, within))
    if constant := [name for name in covariates if name in fixed and variables.fixed[name].nunique() < 2]:
        warn(f"Covariates that are the same for all subjects are left out: {examples(constant)}.")
        covariates = [name for name in covariates if name not in constant]

    contrasts = [each for term in terms for each in _contrasts(term, variables, levels, list(groups))]
    for contrast in contrasts:
        contrast.check(covariates)
    for contrast in contrasts:
        contrast.warn_if_too_few_permutations(len(contrasts))
    return Design(column, covariates, groups, contrasts, samples, within, levels)


def _kinds(question: Question) -> dict[str, bool]:
    """Return whether each column that the user has named is categorical."""
    for name in (question.column, question.within):
        if name in question.covariates:
            raise InputError(f"{name!r} is tested, so it cannot also be a covariate. Remove it from them.")
    kinds = dict.fromkeys(question.categorical, True) | dict.fromkeys(question.continuous, False)
    unused = kinds.keys() - {question.column, question.within, *question.covariates}
    if misnamed := sorted(unused | (set(question.categorical) & set(question.continuous))):
        raise InputError(
            f"{misnamed[0]!r} must be the tested column or a covariate,",
            Message("and in only one of `categorical` and `continuous`. Check its spelling."),
        )
    if question.within in question.continuous:
        raise InputError(
            f"The levels of {question.within!r} are compared in pairs, so it cannot be continuous."
        )
    return kinds


def _terms(asked: Sequence[str], column: str | None, within: str | None) -> list[str]:
    possible = [term for term, needs in zip(TERMS, (column, within, column and within), strict=True) if needs]
    if not possible:
        raise InputError("There is nothing to test.", Advice("name a `column`", "give `within`"))
    if impossible := [term for term in asked if term not in possible]:
        raise InputError(
            f"This design has no term {impossible[0]!r}.",
            Advice("choose `terms` among {names}", names=", ".join(possible)),
        )
    return [term for term in possible if term in asked or not asked]


def _samples(by_run: RunVariables, within: str, subjects: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the levels of the factor within subjects that can be tested, and the sample of each run."""
    if (factor := by_run.get(within, categorical=True)) is None:
        raise InputError(
            f"{within!r} is not known for each run. It must be the session, an entity of the runs' names, or "
            "a column of the BIDS sessions files or of a table of participants with a column session_id.",
            Advice("give each run's session in `sessions`"),
        )
    factor = factor.set_axis(subjects)
    if not changes(factor):
        raise InputError(
            f"No subject has runs with different values of {within!r}, so it cannot be tested within "
            "subjects. Compare it between them, or check the subjects' labels."
        )
    if len(unknown := factor.index[factor.isna()]):
        warn(f"{within!r} is missing for runs of {', '.join(unknown.unique())}, which are left out.")
    sizes = factor.index.to_series().groupby(factor.array, observed=True).nunique()
    levels = list(sizes.index[sizes >= MIN_GROUP_SIZE])
    if not 2 <= len(levels) <= _MAX_GROUPS:
        raise InputError(
            f"A comparison within subjects needs 2 to {_MAX_GROUPS} levels that at least {MIN_GROUP_SIZE} "
            f"subjects share, and {within!r} has {examples([f'{at}: {n}' for at, n in sizes.items()])}. Give "
            "all subjects' runs the same labels."
        )
    if rare := [level for level in sizes.index if level not in levels]:
        warn(f"Too few subjects have {within!r} at {examples(rare)}, so those runs are left out.")
    return levels, [sample_label(who, "" if pd.isna(level) else level) for who, level in factor.items()]


def _fixed_values(
    participants: Participants | None,
    subjects: Sequence[str],
    kinds: Mapping[str, bool | None],
    of_runs: Mapping[str, pd.Series],
) -> pd.DataFrame:
    """Tabulate a value for each subject. Those with a missing one are dropped, and named in a warning."""
    table = pd.DataFrame(index=pd.Index(subjects).unique())
    if listed := [name for name in kinds if name not in of_runs]:
        if participants is None:
            raise InputError(f"{listed[0]!r} needs a table of the subjects.", Advice("give `participants`"))
        rows = participants.of(list(table.index))
        columns = {name: participants.column(rows, name, kinds[name]) for name in listed}
        table = pd.DataFrame(columns)
    for name in (name for name in kinds if name in of_runs):
        by_subject = of_runs[name].groupby(level=0)
        table[name] = by_subject.first() if of_runs[name].dtype == "category" else by_subject.mean()
    for name, values in table.items():
        if values.isna().all():
            source = "The study" if participants is None else participants.name
            raise InputError(f"{source} has no {name!r} for any subject. Choose another column.")
        if values.isna().any():
            warn(f"{name!r} is missing for {', '.join(table.index[values.isna()])}, who cannot be compared.")
    # Subjects are sorted, so that the order of the table's rows does not change the permutations.
    return table[list(kinds)].dropna().sort_index()


def _changing_values(of_runs: Mapping[str, pd.Series], samples: list[str]) -> pd.DataFrame:
    """Average covariates over each sample's runs, and drop the samples that lack one."""
    table = pd.DataFrame(index=pd.Index(samples).unique())
    for name, values in of_runs.items():
        terms = pd.get_dummies(values.to_frame(name)).astype(float)[values.notna().to_numpy()]
        labels = np.array(samples)[values.notna().to_numpy()]
        if len(missing := table.index.difference(labels)):
            who = ", ".join(label.replace("\t", " at ") for label in missing)
            warn(f"{name!r} is missing for {who}, who cannot be compared.")
        table = table.join(terms.groupby(labels).mean(), how="inner")
    return table


def _with_enough_levels(variables: _Variables, levels: list[str], within: str | None) -> _Variables:
    """Keep the subjects who have at least two of the levels, if there are any."""
    if not levels:
        return replace(variables, fixed=variables.subjects_with([None]))
    people = variables.fixed.index
    n_levels = np.sum([people.isin(variables.subjects_with([level]).index) for level in levels], axis=0)
    if len(single := people[n_levels < 2]):
        warn(f"Subjects with fewer than two levels of {within!r} are left out: {', '.join(single)}.")
    if len(some := people[(n_levels >= 2) & (n_levels < len(levels))]):
        warn(
            f"Subjects who lack a level of {within!r} are left out of the tests that need it: "
            f"{', '.join(some)}."
        )
    return replace(variables, fixed=variables.fixed[n_levels >= 2])


def _with_groups(variables: _Variables) -> tuple[_Variables, dict[str, int]]:
    """Keep the groups that are large enough to test, and return their sizes too."""
    if variables.column is None:
        return variables, {}
    values = variables.fixed[variables.column]
    if values.nunique() < 2:
        raise InputError(
            f"{values.name!r} does not differ among {counted(len(values), 'subject')}. Choose another column."
        )
    if values.dtype != "category":
        return variables, {}
    sizes = values.cat.remove_unused_categories().value_counts(sort=False)
    large = sizes[sizes >= MIN_GROUP_SIZE]
    if not 2 <= len(large) <= _MAX_GROUPS:
        raise InputError(
            f"A comparison needs 2 to {_MAX_GROUPS} groups of at least {MIN_GROUP_SIZE} subjects, and "
            f"{values.name!r} has {examples([f'{label}: {n}' for label, n in sizes.items()])}. Choose "
            "another column, or join groups."
        )
    for label in sizes.index.difference(large.index):
        members = ", ".join(values.index[values == label])
        warn(f"The group {label!r} is too small to test, so the comparison leaves out {members}.")
    kept = replace(variables, fixed=variables.fixed[values.isin(large.index)])
    return kept, {label: int(n) for label, n in large.items()}


def _contrasts(term: str, variables: _Variables, levels: list[str], groups: list[str]) -> Iterator[Contrast]:
    """Yield a term's contrasts: one for each pair of levels and of groups that it compares."""
    all_weights: list[dict[str | None, float]]
    if term == "between":
        all_weights = [dict.fromkeys(levels, 1 / len(levels)) if levels else {None: 1}]
    else:
        all_weights = [{level: 1, reference: -1} for reference, level in combinations(levels, 2)]
    for weights in all_weights:
        people = variables.subjects_with(list(weights))
        if len(people) < MIN_GROUP_SIZE:
            raise InputError(
                f"The term {term!r} cannot be tested with only {counted(len(people), 'subject')}"
                + (f" at each of {', '.join(map(str, weights))}." if levels else "."),
                Advice("add subjects", *["leave out a level's runs", "choose other `terms`"] * bool(levels)),
            )
        if term == "within":
            # The tested column is a covariate here, so that an interaction does not count as noise.
            yield Contrast(
                term, weights, pd.Series(1.0, people.index), variables.basis(people, weights, False)
            )
            continue
        tested, others = people[variables.column], people.drop(columns=variables.column)
        if not groups:
            yield Contrast(term, weights, tested, variables.basis(others, weights, True))
        for reference, group in combinations(groups, 2):
            both = tested.isin([reference, group])
            basis = variables.basis(others[both], weights, True) if both.any() else np.empty((0, 0))
            yield Contrast(term, weights, (tested[both] == group).astype(float), basis, group, reference)
