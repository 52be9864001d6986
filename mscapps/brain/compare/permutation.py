"""Test amplitudes and connectivity between and within subjects, by permutation."""

import os
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from mscapps.arguments import numeric
from mscapps.brain.compare.arguments import Names, checked_generator, design_of, tested_labels
from mscapps.brain.compare.design import Design
from mscapps.brain.compare.statistics import corrected_p, max_t_test, warn_if_too_few
from mscapps.brain.fit.labels import Labels, labels_of
from mscapps.brain.results.measures import Measures, measure
from mscapps.messages import InputError, Message, progress_bar, warn
from mscapps.text.tables import write_table

N_PERMUTATIONS = 10_000


@dataclass(frozen=True)
class ComparisonRecord:
    """What a comparison did, for its methods paragraph. A table of tests keeps it in its ``attrs``."""

    column: str | None
    covariates: list[str]
    groups: dict[str, int]
    n_subjects: int
    n_tests: int
    n_permutations: int
    connectivity: str
    within: str | None = None
    levels: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=lambda: ["between"])
    n_contrasts: int = 1

    @classmethod
    def of(cls, table: Any) -> Self:
        """Read the record of a table that `compare_groups` returned."""
        try:
            return cls(
                **{each.name: table.attrs[each.name] for each in fields(cls) if each.name in table.attrs}
            )
        except (AttributeError, TypeError):
            text = Message("`comparison` must be the table of msc.tl.compare_groups, as it was returned.")
            raise InputError(text) from None

    @classmethod
    def of_design(cls, design: Design, n_tests: int, n_permutations: int, connectivity: str = "") -> Self:
        terms = list(dict.fromkeys(contrast.term for contrast in design.contrasts))
        return cls(
            design.column,
            design.covariates,
            design.groups,
            len(design.subjects),
            n_tests,
            int(n_permutations),
            connectivity,
            design.within,
            design.levels,
            terms,
            len(design.contrasts),
        )


def compare_groups(
    nets: Any,
    participants: Any = None,
    column: str | None = None,
    *,
    subjects: Any,
    within: Any = None,
    sessions: Any = None,
    terms: Names = (),
    covariates: Names = (),
    categorical: Names = (),
    continuous: Names = (),
    keep_artefacts: bool = False,
    connectivity: str = "correlation",
    n_permutations: int = N_PERMUTATIONS,
    random_state: Any = 0,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Test each network's amplitude and each pair's connectivity between groups, or within subjects, or both.

    The samples are subjects: the runs of each are joined, at each level of ``within`` if that is given.
    Amplitudes are tested as logarithms and connectivity as Fisher's z, by nilearn's ``permuted_ols``.

    Parameters
    ----------
    nets : BrainNetworks or list of ndarray
        A fitted one, or the time × K arrays that its ``transform`` returns.
    participants : path or DataFrame, optional
        A BIDS participants.tsv, or a DataFrame with ``participant_id`` as a column or as its index. It
        may have a row for each session, with a column ``session_id``.
    column : str, optional
        What is tested between subjects: groups, which are compared in pairs, or an amount such as age.
    subjects : list
        The label of each run's subject, with or without ``sub-``.
    within : list or str, optional
        What is tested within subjects: the session, task or condition of each run. With ``sessions``, it may
        be "session", or a column of ``participants`` or of the BIDS sessions files in that table's folder.
    sessions : list, optional
        The label of each run's session, by which it is found in those tables.
    terms : str or list of {"between", "within", "interaction"}
        The effects to test, if not all that the design has. Fewer terms need less correction.
    covariates : str or list of str
        Columns to adjust for, of numbers or of text. With ``sessions``, they may change between sessions.
    categorical, continuous : str or list of str
        Columns of numbers to treat as categories, or as continuous. By default a column with up to five
        distinct whole numbers is categorical.
    keep_artefacts : bool
        Also test the components that ``nets.artefacts_`` marks.
    connectivity : {"correlation", "partial correlation"}
        The kind, as in nilearn's ``ConnectivityMeasure``.
    n_permutations : int
        How often subjects are shuffled; at least 20.
    random_state : int, RandomState, Generator or None
        An integer gives the same result each time.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per test, the strongest first: ``measure`` ("amplitude" or "connectivity"), ``network`` and
        ``other_network``; ``group`` and ``reference``, with ``n`` and ``n_reference`` subjects; ``effect``,
        the adjusted difference between them; its ``t``; and ``p_corrected``, two-sided and corrected for
        the family-wise error of the whole table. For a continuous variable, ``group`` is the column's name,
        and ``effect`` is the change per unit. ``p_fdr`` controls the table's false discovery rate instead,
        from the t-test's ``p_uncorrected``. ``name`` and ``other_name`` name the networks. With ``within``,
        ``term`` says which effect a row tests, and a change is ``level`` minus ``reference_level``.
    """
    rng = checked_generator(n_permutations, random_state)
    courses = _time_courses(nets)
    labels = labels_of(nets) if hasattr(nets, "components_") else Labels.blank(courses[0].shape[1])
    labels = tested_labels(labels, keep_artefacts)
    design = design_of(
        len(courses), participants, column, subjects, within=within, sessions=sessions, terms=terms,
        covariates=covariates, categorical=categorical, continuous=continuous,
    )  # fmt: skip
    measures = measure(courses, design.samples, connectivity, labels.artefacts)
    table = run_tests(measures, design, n_permutations, rng, labels=labels)
    if save is not None:
        write_table(table, save)
    return table


def _time_courses(nets: Any) -> list[np.ndarray]:
    if hasattr(nets, "fit"):
        check_is_fitted(nets)
    given = getattr(nets, "time_courses_", nets)
    courses = [numeric(run, "nets") for run in given] if isinstance(given, list | tuple | np.ndarray) else []
    if any(run.ndim != 2 or len(run) < 2 for run in courses) or len({run.shape[1] for run in courses}) != 1:
        raise InputError(Message("`nets` must be a fitted msc.BrainNetworks, or a list of time × K arrays."))
    return courses


def run_tests(
    measures: Measures,
    design: Design,
    n_permutations: int,
    random_state: Any,
    progress: bool = False,
    labels: Labels | None = None,
) -> pd.DataFrame:
    """Test every measure in every contrast of a design, and return the table of `compare_groups`.

    `measures` are those of the design's samples. Artefacts among the `labels` are not tested.
    """
    labels = labels or Labels.blank(measures.amplitudes.shape[1])
    tests, values = _features(measures, labels.networks)
    rng = checked_generator(n_permutations, random_state)
    n_contrasts = len(design.contrasts)
    warn_if_too_few(n_permutations, n_contrasts)
    tables = []
    with progress_bar("Permuting", "permutations", progress, n_permutations * n_contrasts) as bar:
        for contrast in design.contrasts:
            combined = contrast.combine(values, pd.Index(measures.subjects))
            found = max_t_test(combined, contrast, n_permutations, rng, bar.update)
            if np.isnan(found.t).all():
                raise InputError("No measure differs between subjects. Check that each has runs of its own.")
            results = {
                "effect": found.effect,
                "t": found.t,
                "p_corrected": corrected_p(found.statistic, found.null_maxima, n_contrasts),
                "p_uncorrected": 2 * stats.t.sf(np.abs(found.t), contrast.n_free),
            }
            tables.append(tests.assign(**contrast.columns, **results))
    table = pd.concat(tables, ignore_index=True)
    made = table["t"].notna()
    if not made.all():
        warn(
            f"{np.sum(~made)} of {len(table)} tests were not made, since a measure is missing or "
            "does not vary."
        )
    table.loc[made, "p_fdr"] = stats.false_discovery_control(table["p_uncorrected"][made])
    for numbers, names in (("network", "name"), ("other_network", "other_name")):
        table[names] = [None if pd.isna(k) else labels.names[k] for k in table[numbers]]
    table = table.iloc[np.lexsort((-table["t"].abs(), table["p_corrected"]))].reset_index(drop=True)
    table.attrs = asdict(ComparisonRecord.of_design(design, int(made.sum()), n_permutations, measures.kind))
    return table


def _features(measures: Measures, networks: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a table that names each test, and the samples × tests log amplitudes and Fisher's z."""
    first, second = networks[np.array(np.triu_indices(len(networks), 1))]
    tests = {
        "measure": ["amplitude"] * len(networks) + ["connectivity"] * len(first),
        "network": [*networks, *first],
        "other_network": pd.array([None] * len(networks) + list(second), "Int64"),
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = np.log(measures.amplitudes[:, networks]), np.arctanh(measures.connectivity[:, first, second])
    values = np.hstack(parts)
    return pd.DataFrame(tests), np.where(np.isfinite(values), values, np.nan)
