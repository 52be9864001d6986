"""The parts of the report that show comparisons, and their sentences for the methods paragraph."""

from functools import partial
from typing import Any

import pandas as pd

from mscapps.brain.compare.contrasts import SIGNIFICANCE_LEVEL
from mscapps.brain.compare.maps import MapComparison
from mscapps.brain.compare.permutation import ComparisonRecord
from mscapps.brain.fit.labels import default_name
from mscapps.brain.plot.connectivity import differences
from mscapps.brain.plot.map_differences import map_differences
from mscapps.messages import InputTypeError, Message, counted
from mscapps.report.page import Part, Plot, Section, Table
from mscapps.report.phrases import listed, paragraph, when

_N_TOP_TESTS, _MAX_CLUSTERS = 10, 50
_LEVEL = f"a corrected p of {SIGNIFICANCE_LEVEL} or less"


def comparison_facts(table: pd.DataFrame | None, maps: MapComparison | None) -> dict[str, str]:
    """Return the headline numbers of the comparisons that were made."""
    facts = {}
    if table is not None:
        n_tests = ComparisonRecord.of(table).n_tests
        facts["Tests that pass correction"] = f"{_n_passing(table['p_corrected'])} of {n_tests:,}"
    if maps is not None:
        facts["Maps that differ"] = f"{_n_passing(maps.maps['p_corrected'])} of {len(maps.maps)}"
    return facts


def tests_part(table: pd.DataFrame) -> Part:
    """Show the tests of amplitudes and connectivity."""
    record = ComparisonRecord.of(table)
    n_significant = _n_passing(table["p_corrected"])
    summary = (
        f"Of {counted(record.n_tests, 'test')} of {_tested(record)}, {n_significant or 'none'} had {_LEVEL}."
    )
    n_found = _n_passing(table["p_fdr"])
    summary += f" At a false discovery rate of {SIGNIFICANCE_LEVEL:.0%}, {n_found or 'none'} passed."
    shown = _for_reading(table.head(max(n_significant, n_found, _N_TOP_TESTS)).drop(columns="p_uncorrected"))
    caption = f"Connectivity, with amplitudes on the diagonal. Dots mark {_LEVEL}."
    items: Section = [
        summary,
        Plot("comparison", caption, partial(differences, table)),
        Table("The strongest tests. Effects are in the logarithm of amplitude, or in Fisher's z.", shown),
    ]
    methods = paragraph(
        f"The logarithm of each amplitude and Fisher's z of each {record.connectivity} were "
        f"{_design(record)} in nilearn's permuted_ols.",
        _correction(record, "statistic"),
        "The false discovery rate was computed from the t-tests' own p-values (Benjamini and Hochberg 1995).",
    )
    return Part(items, {"comparison": table}, methods)


def maps_part(comparison: MapComparison | None, style: dict[str, Any]) -> Part:
    """Show where maps differ, if they were compared. `style` holds arguments of the plot."""
    if comparison is None:
        return Part()
    if not isinstance(comparison, MapComparison):
        raise InputTypeError(Message("`map_comparison` must be the result of msc.tl.compare_maps."))
    record, clusters, unit = comparison._record, comparison.clusters, comparison._space.unit
    n_differing = _n_passing(comparison.maps["p_corrected"])
    caption = f"t in the {unit} with {_LEVEL}." if n_differing else "t in the map that came closest."
    items: Section = [
        f"Of {counted(len(comparison.maps), 'map')} tested for {_tested(record)}, {n_differing or 'none'} "
        f"had {unit} with {_LEVEL}.",
        Plot("map_differences", caption, partial(map_differences, comparison, **style)),
    ]
    if len(clusters):
        which = f"The strongest {_MAX_CLUSTERS} clusters" if len(clusters) > _MAX_CLUSTERS else "The clusters"
        shown = _for_reading(clusters.head(_MAX_CLUSTERS).drop(columns="map"))
        items.append(Table(f"{which} and their peaks. Effects are in the unit of the networks' maps.", shown))
    enhanced = "threshold-free cluster enhancement of t (Smith and Nichols 2009; E = 0.5, H = 2)"
    methods = paragraph(
        "Subjects' maps came from dual regression with time courses of unit variance, in units of each run's "
        f"noise and without shrinkage. Their values were {_design(record)}"
        + when(not comparison.tfce, " in nilearn's permuted_ols")
        + ".",
        _correction(record, f"{enhanced if comparison.tfce else 'statistic'} across all tested networks"),
    )
    return Part(items, methods=methods)


def _n_passing(p: pd.Series) -> int:
    return int((p <= SIGNIFICANCE_LEVEL).sum())


def _tested(record: ComparisonRecord) -> str:
    return listed([record.column or "", record.within or ""])


def _for_reading(table: pd.DataFrame) -> pd.DataFrame:
    """Round the p-values, put names beside their numbers, and drop the columns that say nothing."""
    table = table.copy()
    for column in table.columns.intersection(["p_corrected", "p_fdr"]):
        table[column] = table[column].map("{:.4f}".format)
    for numbers, names in (("network", "name"), ("other_network", "other_name")):
        if names in table:
            table[numbers] = [
                "" if pd.isna(k) else str(k) if name == default_name(k) else f"{k} {name}"
                for k, name in zip(table[numbers], table.pop(names), strict=True)
            ]
    if table["reference"].isna().all():
        table = table.drop(columns="n_reference")
    return table.dropna(axis="columns", how="all")


def _design(record: ComparisonRecord) -> str:
    """Say what was compared, and how, in words that can follow "were"."""
    between = f"regressed on {record.column} in {record.n_subjects} subjects"
    if record.groups:
        sizes = listed(f"{label} (n = {n})" for label, n in record.groups.items())
        between = (
            f"compared by {record.column} between {when(len(record.groups) > 2, 'each pair of ')}{sizes}"
        )
    pairs = f"{when(len(record.levels) > 2, 'each pair of ')}{listed(record.levels)}"
    questions = {
        "between": when(record.within, f"averaged over {record.within} and ") + between,
        "within": f"compared by {record.within} between {pairs} within {record.n_subjects} subjects",
        "interaction": f"taken as changes between {pairs} and {between}",
    }
    permuted = listed(
        [
            when(record.terms != ["within"], "permutations of subjects"),
            when("within" in record.terms, "random changes of the sign of each subject's difference"),
        ]
    )
    return (
        "; and ".join(questions[term] for term in record.terms)
        + when(record.covariates, f", adjusting for {listed(record.covariates)}")
        + f", by two-sided t-tests with {record.n_permutations:,} {permuted} (Freedman and Lane 1983)"
    )


def _correction(record: ComparisonRecord, statistic: str) -> str:
    across = f" within each of {record.n_contrasts} contrasts, and by the Bonferroni correction across them"
    return (
        f"The family-wise error over {counted(record.n_tests, 'test')} was controlled by the maximum "
        f"{statistic}{when(record.n_contrasts > 1, across)}."
    )
