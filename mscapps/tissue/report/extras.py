"""The parts of the tissue report on differences between sections and on gene sets."""

from functools import partial

import pandas as pd
from anndata import AnnData

from mscapps.messages import counted
from mscapps.report.page import Part, Plot, Table
from mscapps.report.phrases import listed, paragraph, when
from mscapps.tissue.compare.conditions import FEWEST_SAMPLES, compare_levels, subject_warnings
from mscapps.tissue.compare.levels import Levels, measure_levels
from mscapps.tissue.plot.levels import draw_levels
from mscapps.tissue.results.gene_sets import FEWEST_GENES, N_GENES, MatchedSets, enrichment, left_out
from mscapps.tissue.results.units import N_TOP_GENES, is_log_scale

_FDR_CLAUSE = "were corrected together for the false discovery rate (Benjamini and Hochberg 1995)."
_N_SETS_SHOWN, _N_SETS_WRITTEN = 3, 50
_MAX_Q_VALUE = 0.05
_MAX_ROWS_SHOWN = 60


def sections_part(
    adata: AnnData, key: str, condition: str | None, subject: str | None, gene_symbols: str | None
) -> Part:
    """Show programme levels and region shares by section, and test them between conditions if given."""
    levels = measure_levels(adata, key, condition, subject)
    if len(levels.groups) == 1:
        return Part()
    part = Part([levels.withheld or f"Maps: {levels.maps}."], warnings=levels.notes)
    if levels.values.empty:
        return part
    if levels.withheld and not levels.shares.empty:
        part.items.append("Regions were drawn on those maps, so their shares may understate a difference.")
    if is_log_scale(adata, key):
        level = f"the log2 fold change in the share of the reads that its top {N_TOP_GENES} genes have"
    else:
        level = f"the change in the mean of its top {N_TOP_GENES} genes"
    caption = paragraph(
        when(not levels.atoms.empty, f"A programme's level is {level}, against all spots."),
        when(not levels.shares.empty, "A region's value is its share of the spots."),
    )
    part.tables["sections"] = levels.table
    part.items.append(Plot("sections", caption, partial(draw_levels, adata, levels, key, gene_symbols)))
    part.items.append(_first_rows("The same for each section.", levels.table.drop(columns="maps")))
    if condition is not None:
        part.tables["conditions"], notes = compare_levels(levels)
        tests = part.tables["conditions"].sort_values("p_value", kind="stable")
        part.warnings = [*part.warnings, *notes, *subject_warnings(adata, key, subject)]
        caption = f"Tests between the values of “{condition}”. The samples are {tests['samples'].iloc[0]}."
        part.items.append(_first_rows(caption, tests.drop(columns=["samples", "maps"])))
        part.methods = _test_methods(levels, tests.dropna(subset="p_value"), condition, level)
    return part


def _first_rows(caption: str, table: pd.DataFrame) -> Table:
    """Cut a long table to its first rows, and say so in the caption."""
    if len(table) > _MAX_ROWS_SHOWN:
        caption += f" The first {_MAX_ROWS_SHOWN} of {len(table):,} rows are shown."
    return Table(caption, table.head(_MAX_ROWS_SHOWN))


def _test_methods(levels: Levels, tests: pd.DataFrame, condition: str, level: str) -> str:
    """Write the methods sentences on the tests between conditions. `level` defines a programme's level."""
    if tests.empty:
        return ""
    measures = [
        when(not levels.atoms.empty, f"each programme's level ({level})"),
        when(not levels.shares.empty, "the arcsine square root of each region's share of the spots"),
    ]
    names = {
        "paired": "a paired t-test (Student 1908)",
        "unpaired": "Welch's t (Welch 1947) with the degrees of freedom of the smaller group (Mickey and "
        "Brown 1966)",
    }
    samples = "subjects, each the mean of its sections," if "subject" in levels.groups else "sections"
    return (
        f"With {samples} as the samples, {listed(measures)} {'were' if all(measures) else 'was'} compared "
        f"between each two values of {condition} that had at least {FEWEST_SAMPLES} samples, by "
        f"{' or '.join(names[test] for test in sorted(set(tests['test'])))}. The two-sided p-values "
        f"({len(tests):,} in all) {_FDR_CLAUSE}"
    )


def gene_sets_part(adata: AnnData, key: str, matched: MatchedSets | None) -> Part:
    """Show the gene sets that are enriched in each programme, if any sets were given."""
    if matched is None:
        return Part()
    table, n_tested = enrichment(adata, key, matched, N_GENES, _N_SETS_WRITTEN)
    part = Part(tables={"gene_sets": table})
    if n_tested < len(matched.sets):
        part.items.append(left_out(matched, n_tested))
    if not n_tested:
        part.warnings.append(left_out(matched, n_tested))
        return part
    best = table[(table["rank"] <= _N_SETS_SHOWN) & (table["q_value"] < _MAX_Q_VALUE)]
    if best.empty:
        part.items.append(f"No gene set is enriched in any programme at q < {_MAX_Q_VALUE}.")
    else:
        caption = (
            f"Up to {_N_SETS_SHOWN} sets with q < {_MAX_Q_VALUE} for the genes that go up or down with "
            f"each atom, against a background of {counted(best['n_background'].iloc[0], 'fitted gene')}."
        )
        columns = [
            "atom",
            "atom_name",
            "direction",
            "gene_set",
            "n_shared",
            "n_set",
            "q_value",
            "genes",
            "noise",
        ]
        part.items.insert(0, Table(caption, best.filter(columns)))
    part.methods = (
        f"Up to {N_GENES} top genes of each atom, ranked as above and for each sign apart, were "
        f"tested for enrichment in {counted(n_tested, 'supplied gene set')} with at least {FEWEST_GENES} "
        "fitted genes, by a one-sided exact test (Fisher 1935) with the fitted genes as the background. "
        f"The p-values of all atoms and sets {_FDR_CLAUSE}"
    )
    return part
