"""Test amplitudes and connectivity between subjects, by permutation."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from nilearn.mass_univariate import permuted_ols
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from mscapps.arguments import Kind, check_arguments, numeric
from mscapps.brain.compare.design import Contrast, Design, plan
from mscapps.brain.compare.participants import Participants, subject_labels
from mscapps.brain.results.measures import Measures, measure
from mscapps.messages import InputError, Message, progress_bar, warn
from mscapps.text.tables import write_table

N_PERMUTATIONS = 10_000
_PERMUTATIONS_PER_BATCH = 1000


@dataclass(frozen=True)
class ComparisonRecord:
    """What a comparison did, for its methods paragraph. A table of tests keeps it in its ``attrs``."""

    column: str
    covariates: list[str]
    groups: dict[str, int]
    n_subjects: int
    n_tests: int
    n_permutations: int
    connectivity: str

    @classmethod
    def of(cls, table: Any) -> "ComparisonRecord":
        """Read the record of a table that `compare_groups` returned."""
        try:
            return cls(*(table.attrs[field.name] for field in fields(cls)))
        except (AttributeError, KeyError):
            text = Message("`comparison` must be the table of msc.tl.compare_groups, as it was returned.")
            raise InputError(text) from None


def compare_groups(
    nets: Any,
    participants: Any,
    column: str,
    *,
    subjects: Any,
    covariates: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    continuous: str | Sequence[str] = (),
    connectivity: str = "correlation",
    n_permutations: int = N_PERMUTATIONS,
    random_state: Any = 0,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Test each network's amplitude and each pair's connectivity between groups, or against a variable.

    The samples are subjects: the runs of each are joined. Amplitudes are tested as logarithms and
    connectivity as Fisher's z, by nilearn's ``permuted_ols``.

    Parameters
    ----------
    nets : BrainNetworks or list of ndarray
        A fitted one, or the time × K arrays that its ``transform`` returns.
    participants : path or DataFrame
        A BIDS participants.tsv, or a DataFrame with ``participant_id`` as a column or as its index.
    column : str
        What is tested: groups, each pair of which is compared, or a continuous variable such as age.
    subjects : list
        The label of each run's subject, with or without ``sub-``.
    covariates : str or list of str
        Columns to adjust for, of numbers or of text.
    categorical, continuous : str or list of str
        Columns of numbers to treat as categories, or as continuous. By default a column with up to five
        distinct whole numbers is categorical.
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
        and ``effect`` is the change per unit.
    """
    enough = Kind("a whole number from 20", lambda n: isinstance(n, int | np.integer) and int(n) >= 20)
    check_arguments({"n_permutations": n_permutations, "random_state": random_state}, n_permutations=[enough])
    courses = _time_courses(nets)
    labels = subject_labels(subjects, len(courses))
    design = plan(
        Participants(participants),
        labels,
        column,
        _as_list(covariates),
        _as_list(categorical),
        _as_list(continuous),
    )
    table = run_tests(measure(courses, labels, connectivity), design, n_permutations, random_state)
    if save is not None:
        write_table(table, save)
    return table


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def _time_courses(nets: Any) -> list[np.ndarray]:
    if hasattr(nets, "fit"):
        check_is_fitted(nets)
    given = getattr(nets, "time_courses_", nets)
    courses = [numeric(run, "nets") for run in given] if isinstance(given, list | tuple | np.ndarray) else []
    if any(run.ndim != 2 or len(run) < 2 for run in courses) or len({run.shape[1] for run in courses}) != 1:
        raise InputError(Message("`nets` must be a fitted msc.BrainNetworks, or a list of time × K arrays."))
    return courses


def run_tests(
    measures: Measures, design: Design, n_permutations: int, random_state: Any, progress: bool = False
) -> pd.DataFrame:
    """Test every measure in every contrast of a design, and return the table of `compare_groups`."""
    tests, values = _features(measures)
    if isinstance(random_state, np.random.Generator):
        random_state = random_state.integers(2**32)
    rng = check_random_state(random_state)
    tables = []
    total = n_permutations * len(design.contrasts)
    with progress_bar("Permuting", "permutations", progress, total) as bar:
        for contrast in design.contrasts:
            found = _test(values.loc[contrast.tested.index], contrast, n_permutations, rng, bar.update)
            n = len(contrast.tested) if contrast.group is None else int(contrast.tested.sum())
            who = {"group": contrast.group or design.column, "reference": contrast.reference, "n": n}
            tables.append(tests.assign(**who, n_reference=len(contrast.tested) - n).join(found))
    table = pd.concat(tables)
    # Each pair of groups has its own permutations, so Bonferroni's correction joins them.
    table["p_corrected"] = (table["p_corrected"] * len(tables)).clip(upper=1)
    if n_untested := table["t"].isna().sum():
        warn(
            f"{n_untested} of {len(table)} tests were not made, since a measure is missing or does not vary."
        )
    order = np.lexsort((-table["t"].abs(), table["p_corrected"]))
    table = table.iloc[order].reset_index(drop=True)
    counts = len(design.subjects), int(table["t"].count()), int(n_permutations)
    record = ComparisonRecord(design.column, design.covariates, design.groups, *counts, measures.kind)
    table.attrs = asdict(record)
    return table


def _features(measures: Measures) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table that names each test, and the subjects × tests log amplitudes and Fisher's z."""
    n_networks = measures.amplitudes.shape[1]
    first, second = np.triu_indices(n_networks, 1)
    tests = {
        "measure": ["amplitude"] * n_networks + ["connectivity"] * len(first),
        "network": [*range(n_networks), *first],
        "other_network": pd.array([None] * n_networks + list(second), "Int64"),
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.hstack([np.log(measures.amplitudes), np.arctanh(measures.connectivity[:, first, second])])
    return pd.DataFrame(tests), pd.DataFrame(values, measures.subjects)


def _test(
    values: pd.DataFrame, contrast: Contrast, n_permutations: int, rng: Any, advance: Callable[[int], Any]
) -> pd.DataFrame:
    """Test each column of `values` in one contrast, calling `advance` with each batch's size.

    The covariates are handled as by Freedman and Lane (1983). With B permutations, of which b have a maximum
    |t| over all columns that is at least a column's own, its corrected p is (1 + b) / (1 + B).
    """
    values = values.loc[:, np.isfinite(values).all()]
    targets, tested = (_residuals(x.to_numpy(), contrast.covariates) for x in (values, contrast.tested))
    varies = targets.std(axis=0) > 1e-9
    if not varies.any():
        raise InputError("No measure differs between subjects. Check that each has runs of its own.")
    targets = targets[:, varies]
    covariates = contrast.covariates if contrast.covariates.size else None
    max_t = []
    for done in range(0, n_permutations, _PERMUTATIONS_PER_BATCH):
        batch = min(_PERMUTATIONS_PER_BATCH, n_permutations - done)
        # nilearn's permutations depend on the number of jobs, so that is fixed. It warns if n_perm is 1.
        result = permuted_ols(tested, targets, covariates, n_perm=max(batch, 2), random_state=rng, n_jobs=1)
        max_t.append(result["h0_max_t"][0, :batch])
        advance(batch)
    t = result["t"][0]
    # In small groups, a permutation often repeats the observed labels. nilearn leaves it to rounding whether
    # such a tie counts, which makes p too small.
    n_below = np.searchsorted(np.sort(np.concatenate(max_t)), np.abs(t) * (1 - 1e-8))
    p = (1 + n_permutations - n_below) / (1 + n_permutations)
    found = {"effect": tested @ targets / (tested @ tested), "t": t, "p_corrected": p}
    return pd.DataFrame(found, values.columns[varies])


def _residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Centre the values, and regress out the orthonormal columns of `basis`."""
    centred = values - values.mean(axis=0)
    return centred - basis @ (basis.T @ centred)
