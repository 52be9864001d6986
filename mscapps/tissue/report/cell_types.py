"""The part of a tissue report on the cell types in each spot."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.messages import counted
from mscapps.report.page import Part, Plot, Table
from mscapps.report.phrases import listed, paragraph, when
from mscapps.tissue.cell_types.fields import (
    CellTypeRecord,
    analysed_sections,
    has_cell_types,
    shares_with_reads,
    stored_record,
    stored_shares,
)
from mscapps.tissue.cell_types.tables import rank_cell_type_genes, shares_by
from mscapps.tissue.compare.conditions import FEWEST_SAMPLES, cell_type_levels, compare_levels
from mscapps.tissue.plot.cell_types import cell_type_map, cell_type_shares, cell_types
from mscapps.tissue.results.fields import GeneSymbols

_N_GENES_NAMED = 8
_MAX_SECTIONS_SHOWN, _MAX_TESTS_SHOWN = 8, 30
# Beyond this many spots in all, pies are too small to read on a page.
_MAX_PIES = 2000
_FLAGS = ("cell_type", "cell_type_misfit", "unexplained", "doublet_probability", "doublet")


def cell_types_part(
    adata: AnnData, key: str, condition: str | None, subject: str | None, gene_symbols: GeneSymbols
) -> Part:
    """Show the types' maps, their shares by region and their tests, if `mscapps.tl.deconvolve` was run."""
    if not has_cell_types(adata, key):
        return Part()
    record = stored_record(adata, key)
    part = Part(tables=_spot_tables(adata, key), methods=_methods(record) if record else "")
    summary = pd.DataFrame({"mean_share": shares_with_reads(adata, key).mean()}).rename_axis("cell_type")
    if f"{key}_cell_type_profiles" in adata.varm:
        genes = part.tables["cell_type_genes"] = rank_cell_type_genes(
            adata, key=key, gene_symbols=gene_symbols
        )
        top = genes[genes["rank"] <= _N_GENES_NAMED].groupby("cell_type")[
            "symbol" if "symbol" in genes else "gene"
        ]
        summary["markers"] = top.agg(lambda names: ", ".join(map(str, names))).reindex(
            summary.index, fill_value=""
        )
    part.items = [
        *_maps(adata, key),
        Table(
            "Each type's mean share, and the genes that set it apart from the others.", summary.reset_index()
        ),
        *_remarks(adata, key, record),
    ]
    if f"{key}_region" in adata.obs:
        table = shares_by(adata, key, f"{key}_region").rename_axis("region")
        part.tables["cell_types_by_region"] = table.reset_index(allow_duplicates=True)
        draw = partial(cell_type_shares, adata, key=key)
        part.items.append(Plot("cell_types_by_region", "The types' mean shares in each region.", draw))
    if condition is not None:
        _add_tests(part, adata, key, condition, subject)
    return part


def _spot_tables(adata: AnnData, key: str) -> dict[str, pd.DataFrame]:
    """Tabulate every spot's shares, probabilities and flags."""
    tables = {name: stored_shares(adata, key, name) for name in ("cell_types", "cell_type_probability")}
    flags = {name: adata.obs[f"{key}_{name}"] for name in _FLAGS if f"{key}_{name}" in adata.obs}
    tables["cell_type_calls"] = pd.DataFrame(flags)
    return {
        name: table.rename_axis("spot").reset_index(allow_duplicates=True) for name, table in tables.items()
    }


def _maps(adata: AnnData, key: str) -> list[Plot]:
    names = analysed_sections(adata, key).names
    shown: dict[str, Any] = {"key": key, "library_id": names[:_MAX_SECTIONS_SHOWN], "img_key": None}
    remark = when(
        len(names) > _MAX_SECTIONS_SHOWN,
        f"The first {_MAX_SECTIONS_SHOWN} of {len(names)} sections are shown.",
    )
    pies = adata.n_obs <= _MAX_PIES
    together = (
        "Each spot is a pie of its types' shares."
        if pies
        else "The type with the largest share in each spot."
    )
    apart = "Each type's share in each spot, on a scale of its own."
    return [
        Plot("cell_type_map", paragraph(together, remark), partial(cell_type_map, adata, pies=pies, **shown)),
        Plot("cell_types", paragraph(apart, remark), partial(cell_types, adata, **shown)),
    ]


def _remarks(adata: AnnData, key: str, record: CellTypeRecord | None) -> list[str]:
    """Say how many spots are marked, and which types should not be read apart."""
    n_unexplained, n_doublets = (
        int(np.sum(adata.obs.get(f"{key}_{name}", 0))) for name in ("unexplained", "doublet")
    )
    alike = "; ".join(" and ".join(pair) for pair in record.alike) if record else ""
    text = paragraph(
        when(n_unexplained, f"The types explain {counted(n_unexplained, 'spot')} much worse than the rest."),
        when(n_doublets, f"Likely doublets: {counted(n_doublets, 'cell')}."),
        when(alike, f"These types cannot be told apart, so only their sums are reliable: {alike}."),
    )
    return [text] if text else []


def _add_tests(part: Part, adata: AnnData, key: str, condition: str, subject: str | None) -> None:
    tests, part.warnings = compare_levels(cell_type_levels(adata, key, condition, subject))
    part.tables["cell_type_conditions"] = tests = tests.drop(columns="maps")
    samples = tests["samples"].iloc[0]
    caption = paragraph(
        f"Tests of the types' shares between the values of “{condition}”. The samples are {samples}.",
        when(
            len(tests) > _MAX_TESTS_SHOWN, f"The first {_MAX_TESTS_SHOWN} of {len(tests):,} rows are shown."
        ),
    )
    shown = tests.drop(columns="samples").sort_values("p_value", kind="stable").head(_MAX_TESTS_SHOWN)
    part.items.append(Table(caption, shown))
    if len(tested := tests.dropna(subset="p_value")):
        part.methods += (
            " The arcsine square root of each type's mean share was compared between each two values of "
            f"{condition} with at least {FEWEST_SAMPLES} {samples}, by "
            f"{listed(sorted(set(tested['test'])))} t-tests, and these p-values were adjusted for the "
            "false discovery rate (Benjamini and Hochberg 1995)."
        )


def _methods(record: CellTypeRecord) -> str:
    """Write the methods sentences from the record of what was done."""
    n_known = len(record.types) - record.n_learned
    source = (
        counted(record.n_reference_cells, "labelled cell") if record.n_reference_cells else "mean profiles"
    )
    has_sizes = len(set(record.sizes)) > 1
    return paragraph(
        f"The reads of {counted(record.n_genes, 'gene')} in each spot were modelled as a sum of Poisson "
        f"counts from a few of {counted(len(record.types), 'cell type')} (mscapps {record.version}), with "
        "each gene weighted by its dispersion.",
        when(
            n_known,
            f"The profiles of {counted(n_known, 'type')} came from a reference of {source}, and were "
            "corrected for the platform by shrunken factors for each gene (standard deviation of the log "
            f"factors, {record.platform_sd or 0:.2f}).",
        ),
        when(
            record.n_learned,
            f"The profiles of {counted(record.n_learned, 'type')} were learned from "
            f"{counted(record.n_sampled, 'spot')}.",
        ),
        when(
            record.neighbour_reads,
            "The shares of each spot's neighbours served as a prior worth "
            f"{counted(int(record.neighbour_reads), 'read')}, a strength that was chosen on held-out reads.",
        ),
        "Shares of reads were divided by the types' estimated reads per cell, to give shares of cells."
        if has_sizes
        else "The shares are those of the reads.",
        "The probability that a type is present was summed over the likely sets of types.",
    )
