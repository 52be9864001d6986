"""Test programmes, regions and cell types between conditions, with sections or subjects as the samples."""

import os
import re
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from scipy import stats

from mscapps.messages import Advice, InputError, InputTypeError, Message, counted, examples, warn
from mscapps.text.tables import write_table
from mscapps.tissue.cell_types.fields import analysed_sections, has_cell_types, shares_with_reads
from mscapps.tissue.compare.levels import Levels, checked_design, measure_levels

FEWEST_SAMPLES = 3
_SUBJECT_COLUMN = re.compile(r"(patient|donor|subject|individual|animal|mouse|case)[\W_]?(id|name)?", re.I)
_ROUNDING_ERROR = 1e-12


def compare_conditions(
    adata: AnnData,
    condition: str,
    *,
    subject: str | None = None,
    key: str = "msc",
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Test programmes' levels, and the shares of regions and cell types, between each pair of conditions.

    The samples are sections, or subjects, and never spots; each condition needs three. Samples that have
    both conditions get a paired t-test. Others get Welch's t, with the degrees of freedom of the smaller
    group. Levels are tested only if the fit had ``section_effects=False``.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`, `mscapps.tl.deconvolve` or both. Regions need `mscapps.tl.regions`.
    condition : str
        Column of ``adata.obs`` with each spot's condition, which must not be derived from the same
        counts. The order of its categories decides which of a pair is the reference.
    subject : str, optional
        Column of ``adata.obs`` with the patient or animal. Give it if one has several sections, which are
        then averaged into one sample.
    key, save
        As in `section_levels`.

    Returns
    -------
    pandas.DataFrame
        One row per pair of conditions and ``feature``, a column of `section_levels` or a type's mean
        share, as ``cell_type_<name>``: ``condition`` and
        ``reference``; ``n`` and ``n_reference``, their samples; ``mean``, ``mean_reference`` and
        ``difference``; ``p_value``; ``q_value``, the false discovery rate over the whole table (Benjamini
        and Hochberg); ``test``, which is "paired", "unpaired" or "too few samples"; ``samples``, which is
        "sections" or "subjects"; and ``maps``, the kind of fit. Both p and q are NaN where there are too
        few samples or all values are equal.
    """
    if condition is None:
        raise InputTypeError("`condition` must name a column of adata.obs. Without one, use section_levels.")
    levels = _all_levels(adata, key, condition, subject)
    levels.warn_of_omissions()
    table, notes = compare_levels(levels)
    for text in notes + subject_warnings(adata, key, subject):
        warn(text)
    if save is not None:
        write_table(table, save)
    return table


def _all_levels(adata: AnnData, key: str, condition: str, subject: str | None) -> Levels:
    """Measure whatever is stored: the programmes and regions of a fit, and the cell types."""
    if not (isinstance(adata, AnnData) and has_cell_types(adata, key)):
        return measure_levels(adata, key, condition, subject)
    types = cell_type_levels(adata, key, condition, subject)
    if key not in adata.uns:
        return types
    levels = measure_levels(adata, key, condition, subject)
    return replace(levels, shares=levels.shares.join(types.shares))


def cell_type_levels(adata: AnnData, key: str, condition: str | None, subject: str | None) -> Levels:
    """Average the cell types' shares for each section, subject and condition."""
    if condition == f"{key}_cell_type":
        raise InputError(
            "The dominant type is derived from the shares, so they are bound to differ in it.",
            Advice("set `condition` to a column that does not come from the counts"),
        )
    design = checked_design(adata, key, condition, subject)
    design.insert(0, "section", analysed_sections(adata, key).labels)
    by = [design[column] for column in design]
    groups = design.groupby(by, observed=True).size().rename("n_spots").reset_index()
    shares = shares_with_reads(adata, key).reset_index(drop=True).groupby(by, observed=True).mean()
    notes = []
    if n_unlabelled := adata.n_obs - groups["n_spots"].sum():
        notes.append(f"Left out {counted(n_unlabelled, 'spot')} with no value in obs[{condition!r}].")
    shares = shares.reset_index(drop=True).add_prefix("cell_type_")
    return Levels(groups, pd.DataFrame(index=groups.index), shares, "none", "", notes)


def subject_warnings(adata: AnnData, key: str, subject: str | None) -> list[str]:
    """Return a warning if a column of ``obs`` suggests that several sections come from one individual."""
    if subject is not None:
        return []
    sections = pd.Series(analysed_sections(adata, key).codes)
    for column in filter(_SUBJECT_COLUMN.fullmatch, map(str, adata.obs.columns)):
        if sections.groupby(pd.Categorical(adata.obs[column]), observed=True).nunique().max() > 1:
            text = Message(
                "Each section was counted as a sample, but some share a value of obs[{column!r}]. If they "
                "are from one individual, the p-values are wrong: pass `subject={column}`.",
                column=column,
            )
            return [text]
    return []


def sample_means(levels: Levels) -> pd.DataFrame:
    """Average the values for each condition and sample. A subject's sections count equally."""
    sample = "subject" if "subject" in levels.groups else "section"
    by = [levels.groups["condition"], levels.groups[sample]]
    return levels.values.groupby(by, observed=True).mean()


def compare_levels(levels: Levels) -> tuple[pd.DataFrame, list[str]]:
    """Test each pair of conditions. Return the table of tests, and the warnings that go with it."""
    means = sample_means(levels)
    samples = f"{means.index.names[1]}s"
    parts, notes = [], []
    untested: list[str] = []
    for reference, condition in combinations(means.index.unique("condition"), 2):
        pair = f"{condition} against {reference}"
        for columns, are_shares in ((levels.atoms.columns, False), (levels.shares.columns, True)):
            if columns.empty:
                continue
            ours, theirs = (means.xs(name)[columns].dropna() for name in (condition, reference))
            part, left_out = _compare(ours, theirs, are_shares)
            part.insert(1, "condition", condition)
            part.insert(2, "reference", reference)
            parts.append(part)
            if part["test"].iloc[0] == "too few samples" and pair not in untested:
                untested.append(pair)
            if left_out:
                notes.append(
                    f"Some {samples} have both conditions and some only one, so the {part['test'].iloc[0]} "
                    f"test of {pair} leaves out {len(left_out)}: {examples(left_out)}."
                )
    if untested:
        notes.append(
            f"A test needs {FEWEST_SAMPLES} {samples} in each condition alone, or as many with both, however "
            f"many spots they have. These comparisons have no p-values: {examples(untested)}"
        )
    table = pd.concat(parts, ignore_index=True)
    tested = table["p_value"].dropna()
    q_values = pd.Series(stats.false_discovery_control(tested.to_numpy()), tested.index, dtype=float)
    table.insert(table.columns.get_loc("p_value") + 1, "q_value", q_values)
    return table.assign(samples=samples, maps=levels.maps), list(dict.fromkeys(notes))


def _compare(ours: pd.DataFrame, theirs: pd.DataFrame, are_shares: bool) -> tuple[pd.DataFrame, list[str]]:
    """Test the difference between two tables of samples × features, and list the samples left out."""
    both = [name for name in ours.index if name in theirs.index]
    apart = ours.drop(both), theirs.drop(both)
    n_apart = min(map(len, apart))
    test = "too few samples"
    left_out = []
    p_values = np.full(ours.shape[1], np.nan)
    # The design alone chooses the test, which is the one with more degrees of freedom.
    if len(both) >= max(n_apart, FEWEST_SAMPLES):
        test = "paired"
        left_out = [*apart[0].index, *apart[1].index]
        ours, theirs = ours.loc[both], theirs.loc[both]
    elif n_apart >= FEWEST_SAMPLES:
        test = "unpaired"
        left_out = both
        ours, theirs = apart
    if test != "too few samples":
        values = [side.to_numpy() for side in (ours, theirs)]
        if are_shares:
            # The arcsine square root stabilises the variance of shares, and unlike the logit it allows zero.
            values = [np.arcsin(np.sqrt(side.clip(0, 1))) for side in values]
        p_values = t_test(values[0], values[1], paired=test == "paired")
    columns = {
        "feature": ours.columns,
        "n": len(ours),
        "n_reference": len(theirs),
        "mean": ours.mean().to_numpy(),
        "mean_reference": theirs.mean().to_numpy(),
        "difference": (ours.mean() - theirs.mean()).to_numpy(),
        "p_value": p_values,
        "test": test,
    }
    return pd.DataFrame(columns), left_out


def t_test(ours: NDArray[np.float64], theirs: NDArray[np.float64], *, paired: bool) -> NDArray[np.float64]:
    """Compute two-sided p-values for two arrays of samples × features.

    The unpaired test uses Welch's statistic with min(n, m) - 1 degrees of freedom, which is conservative for
    any two variances (Mickey and Brown 1966). Welch's own degrees of freedom give too many false positives
    with a few sections whose values are skewed or clustered.
    """
    n, m = len(ours), len(theirs)
    difference = np.abs(ours.mean(axis=0) - theirs.mean(axis=0))
    if paired:
        error = stats.sem(ours - theirs)
        chance_of_split = 2 / 2**n
    else:
        error = np.hypot(stats.sem(ours), stats.sem(theirs))
        chance_of_split = 2 / comb(n + m, n)
    # A region that fills one group and is absent from the other has no variance, so t would be infinite. It
    # gets the p-value of a permutation test, the chance of so clean a split.
    p_values = np.where(difference > _ROUNDING_ERROR, chance_of_split, np.nan)
    varies = error > _ROUNDING_ERROR
    p_values[varies] = 2 * stats.t.sf(difference[varies] / error[varies], min(n, m) - 1)
    return p_values
