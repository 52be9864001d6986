"""The report on a tissue fit."""

import os
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.engine import FitRecord
from mscapps.report.fit_summary import FitSummary
from mscapps.report.page import Page, Plot, Section, Table, write_page
from mscapps.report.phrases import counted, listed, method, paragraph, seed_sentence, when
from mscapps.storage.anndata_record import fit_record
from mscapps.tissue.fields import group_auc, stored_atoms, stored_regions
from mscapps.tissue.gene_sets import MatchedSets, match_gene_sets
from mscapps.tissue.gmt import GeneSets
from mscapps.tissue.plot.atlas import atlas
from mscapps.tissue.plot.maps import atoms as plot_atoms
from mscapps.tissue.plot.programmes import programmes as plot_programmes
from mscapps.tissue.plot.region_levels import has_levels, region_levels
from mscapps.tissue.regions.markers import marker_genes
from mscapps.tissue.regions.methods import region_methods
from mscapps.tissue.report_extras import gene_sets_part, sections_part
from mscapps.tissue.sections import spatial_libraries
from mscapps.tissue.tables import match_annotation, rank_genes

_GENES_NAMED = 12
# Every atom is drawn on each section, so more would make a figure too large to read.
_MOST_SECTIONS = 8


def tissue(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    key: str = "msc",
    annotation: str | None = None,
    ignore: str | Collection[object] = (),
    gene_symbols: str | None = None,
    condition: str | None = None,
    subject: str | None = None,
    gene_sets: GeneSets | None = None,
    title: str = "Gene programmes",
    warnings: Sequence[Any] = (),
) -> None:
    """Write a page with the atoms on the tissue, their genes, the regions, diagnostics and methods.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`. Regions are shown if `mscapps.tl.regions` was run.
    path : path-like
        The HTML file, written whole or not at all. One that exists is replaced.
    key : str
        The `key_added` of the fit.
    annotation, ignore
        A column of labels to compare with, as in `mscapps.tl.match_annotation`.
    gene_symbols : str, optional
        Column of ``adata.var`` with the names to show.
    condition, subject : str, optional
        Columns of ``adata.obs`` to test between, as in `mscapps.tl.compare_conditions`.
    gene_sets : path-like or dict, optional
        Gene sets to name the programmes by, as in `mscapps.tl.rank_gene_sets`.
    title : str
        The page's heading.
    warnings : list, optional
        Messages to list, such as those that ``warnings.catch_warnings(record=True)`` collected during the
        fit. A fit that did not converge is always flagged.
    """
    fit_record(adata, key)
    # Doubts about the gene sets belong on the page, where its readers see them.
    with catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        matched = None if gene_sets is None else match_gene_sets(adata, gene_sets, gene_symbols)
    page = tissue_page(adata, title, key, annotation, ignore, gene_symbols, condition, subject, matched)
    page.warnings = [*page.warnings, *(str(doubt.message) for doubt in doubts or ())]
    write_page(page, path, warnings)


def tissue_page(
    adata: AnnData,
    title: str,
    key: str = "msc",
    annotation: str | None = None,
    ignore: str | Collection[object] = (),
    gene_symbols: str | None = None,
    condition: str | None = None,
    subject: str | None = None,
    gene_sets: MatchedSets | None = None,
) -> Page:
    stored, atoms = fit_record(adata, key), stored_atoms(adata, key)
    params, regions_done = stored["params"], dict(adata.uns.get(f"{key}_region", {}))
    bic = np.asarray(stored["bic"])
    if "record" in stored:
        done, record = stored["record"], FitRecord.restored(stored["record"]["model"])
    else:
        # The record's names for smoothing, pooling and the design are those of the parameters.
        done, record = params, FitRecord.recovered(params, {"n_components": atoms.shape[1], **stored})
        if regions_done.get("chosen") or not stored.get("projected"):
            regions_done.setdefault("method", "clustered")
    fit = FitSummary("gene", "atom", record, bic, stored.get("selection"), stored.get("stability"))
    names = list(adata.obs[params["library_key"]].dropna().unique()) if params.get("library_key") else [""]
    on_tissue: dict[str, Any] = {"key": key, "library_id": None}
    cut = ""
    if len(names) > _MOST_SECTIONS:
        on_tissue["library_id"] = list(map(str, names[:_MOST_SECTIONS]))
        cut = f" The first {_MOST_SECTIONS} of {len(names)} sections are shown."

    genes = rank_genes(adata, n_genes=None, key=key, gene_symbols=gene_symbols)
    programmes = fit.with_stability(_programmes(genes, atoms.shape[1]))
    draw_atoms = partial(plot_atoms, adata, gene_symbols=gene_symbols, **on_tissue)
    # An image competes with the colours, so the maps are first shown without it.
    caption = "Each atom's map shows where it raises its top genes above the average spot." + cut
    maps: Section = [Plot("atoms", caption, partial(draw_atoms, img_key=None, size=_spot_scale(adata)))]
    if any(library.get("images") for library in _libraries(adata)):
        maps.append(Plot("atoms_on_image", "The same maps, over the section's image.", draw_atoms))
    sections: dict[str, Section] = {
        "Atoms": maps,
        "Genes": [Table("The genes that use each atom, by code over standard error.", programmes)],
    }
    if len(genes):
        draw = partial(plot_programmes, adata, key=key, gene_symbols=gene_symbols)
        sections["Genes"].append(Plot("programmes", "How the top genes use every atom.", draw))
    facts = {"Spots": f"{adata.n_obs:,}"} | ({"Sections": str(len(names))} if len(names) > 1 else {})
    if record.n_signals:
        whose = when(stored.get("projected"), " in the reference")
        facts[f"Genes fitted{whose}"] = f"{record.n_signals:,} of {done['n_measured']:,}"
    facts["Atoms"] = str(atoms.shape[1])
    tables = {"atoms": programmes, "genes": genes} | fit.tables

    if f"{key}_region" in adata.obs:
        tables["regions"] = regions = _regions(adata, key, atoms, programmes, gene_symbols)
        facts["Regions"] = str(len(regions))
        draw_atlas = partial(atlas, adata, outlines=True, gene_symbols=gene_symbols, **on_tissue)
        ranked = when("markers" in regions, " Markers are the fitted genes that lead Scanpy's t-test.")
        sections["Regions"] = [
            Plot("atlas", "The regions, with each one's marker genes and mix of atoms." + cut, draw_atlas),
            Table("An AUC near 1 means that the atom is high in this region alone." + ranked, regions),
        ]
        if has_levels(adata, key):
            tables["region_levels"] = regions_done["levels"]
            caption = "Nested regions, from coarse to fine. A stability of 1 means that refits agree exactly."
            sections["Regions"].append(Plot("region_levels", caption, partial(region_levels, adata, key=key)))
    if annotation is not None:
        tables["annotation"] = matches = match_annotation(adata, annotation, key=key, ignore=ignore)
        caption = (
            f"For each label of “{annotation}”: the atoms that are highest and lowest there, with their AUC, "
            "and the closest region, if there are regions, with its Jaccard overlap."
        )
        sections["Annotation"] = [Table(caption, matches)]
    parts = {
        "Gene sets": gene_sets_part(adata, key, gene_sets),
        "Sections": sections_part(adata, key, condition, subject, gene_symbols),
    }
    sections |= {heading: part.items for heading, part in parts.items() if part.items}
    tables |= {name: table for part in parts.values() for name, table in part.tables.items()}
    sections["Fit"] = fit.section(adata, key)
    methods, note = _methods(done, fit), ""
    if stored.get("projected"):
        sections["Fit"].insert(0, "These diagnostics, and the parameters below, are the reference's.")
        methods = f"Gene programmes were learned from a reference, as follows. {methods} "
        methods += _projection(stored.get("projection", {}), done, record)
    elif done.get("n_spots") != adata.n_obs:
        note = f"It describes the whole fit, while the figures show the {adata.n_obs:,} spots now present."
    if f"{key}_region" in adata.obs:
        methods = paragraph(methods, region_methods(regions_done))
    methods = paragraph(methods, *(part.methods for part in parts.values()))
    doubts = [text for part in parts.values() for text in part.warnings]
    return Page(
        title, facts | fit.facts, sections, methods, params, tables, record.converged, note, warnings=doubts
    )


def _libraries(adata: AnnData) -> list[Mapping[str, Any]]:
    return list(spatial_libraries(adata).values())


def _spot_scale(adata: AnnData) -> float:
    """Visium and ST spots are about half as wide as their spacing, which would leave a map mostly blank."""
    sizes = [library.get("scalefactors", {}).get("spot_diameter_fullres") for library in _libraries(adata)]
    return 1.6 if sizes and all(sizes) else 1.0


def _programmes(genes: pd.DataFrame, n_atoms: int) -> pd.DataFrame:
    users = [genes[genes["atom"] == atom] for atom in range(n_atoms)]
    top = [", ".join(map(str, own["gene"][own["score"] > 0][:_GENES_NAMED])) for own in users]
    table = pd.DataFrame({"atom": range(n_atoms), "n_genes": list(map(len, users)), "top_genes": top})
    down = [", ".join(map(str, own["gene"][own["score"] < 0][::-1][:_GENES_NAMED])) for own in users]
    return table.assign(down_genes=down) if any(down) else table


def _regions(
    adata: AnnData, key: str, atoms: np.ndarray, programmes: pd.DataFrame, gene_symbols: str | None
) -> pd.DataFrame:
    regions = stored_regions(adata, key).remove_unused_categories()
    table = pd.DataFrame({"region": regions.categories, "n_spots": regions.value_counts().to_numpy()})
    if len(table) < 2:
        return table
    auc = group_auc(atoms, regions)
    best = auc.argmax(axis=1)
    table = table.assign(atom=best, auc=auc.max(axis=1), top_genes=programmes["top_genes"].to_numpy()[best])
    if markers := marker_genes(adata, key, _GENES_NAMED, gene_symbols):
        codes = stored_regions(adata, key).categories.get_indexer(regions.categories)
        table["markers"] = [", ".join(markers.get(code, ())) for code in codes]
    return table


def _methods(done: Mapping[str, Any], fit: FitSummary) -> str:
    record, pool, data = fit.record, done.get("pool", 1), "Gene expression"
    if record.n_signals:
        data = f"Expression of {counted(record.n_signals, 'gene')} in {counted(done['n_spots'], 'spot')} "
        data += f"from {counted(done['n_sections'], 'section')}"
    values, mean = ("Values, as supplied,", "mean") if record.family == "gaussian" else ("Counts", "log mean")
    noise = {"gaussian": "Gaussian", "poisson": "Poisson"}.get(record.family, "negative binomial")
    terms = _terms(done, record)
    pools = f"pools of about {pool} neighbouring spots"
    return paragraph(
        f"{data} was analysed by {method(record.version)}.",
        _gene_choice(done, record),
        when(pool > 1, f"Programmes were learned from {pools}, then mapped on every spot."),
        when(
            done.get("patches"),
            f"Programmes were learned from patches of {record.n_positions or 0:,} spots in all, then mapped "
            "on every spot, with genes of nearly equal codes read together.",
        ),
        f"{values} were modelled as {noise}, with the {mean} {fit.combination} of "
        f"{counted(record.n_components, 'spatial atom')}{when(terms, f', plus {terms}')}.",
        when(
            "count_model_gains" in done,
            "That family was chosen by how well short Poisson and negative binomial fits predicted a "
            "held-out fifth of the reads, the former having to lead by 10% (count splitting; "
            "Neufeld et al. 2022).",
        ),
        when(record.family == "gaussian", fit.noise("between pools" if pool > 1 else "between spots")),
        fit.sentences,
        when(done["smooth"], "The atoms were smoothed by a penalty on differences between neighbours."),
        when(
            done["diffusion"],
            f"After the fit the maps were given {counted(done['diffusion'], 'round')} of edge-preserving "
            "averaging, weakened for any map with little spatial autocorrelation.",
        ),
        seed_sentence(record.seed),
    )


def _gene_choice(done: Mapping[str, Any], record: FitRecord) -> str:
    threshold, counts = done.get("gene_threshold", 0), record.family != "gaussian"
    detected = f"detected in at least {counted(threshold, 'spot')}"
    moran = "with the highest Moran's I (Moran 1950) among those"
    spread = "Poisson deviance (Townes et al. 2019)" if counts else "variance"
    rules = {
        "given": "of a supplied list that were detected in any spot",
        "total": f"with more than {threshold} reads" if counts else f"whose values sum to over {threshold}",
        "detected": detected,
        "moran": f"{moran} {detected}",
        "shortlist": f"{moran} {detected} and shortlisted by {spread}",
    }
    return f"The genes were those {rules[done['genes']]}." if done.get("genes") in rules else ""


def _terms(done: Mapping[str, Any], record: FitRecord) -> str:
    """What was modelled beside the atoms."""
    factors, covariates = done.get("size_factors"), listed(done.get("covariates", ()))
    depth = "supplied size factor" if isinstance(factors, str) else "total count"
    by_section = done.get("n_sections") != 1 and done.get("section_effects", True)
    level = "a level for each gene" + when(by_section, " in each section")
    offset = f"the log of each spot's {depth} as an offset"
    return listed(
        [when(record.intercept, level), when(factors, offset), when(covariates, f"effects of {covariates}")]
    )


def _projection(own: Mapping[str, Any], done: Mapping[str, Any], record: FitRecord) -> str:
    """Entries of `own` are missing where anndata.concat has joined projections that differ in them."""
    terms = _terms(own, record)
    return paragraph(
        "The programmes were then mapped onto the present data"
        + when("version" in own, f" in mscapps {own.get('version')}")
        + ", with the genes' codes held fixed.",
        when(
            "n_genes" in own,
            f"This used the {own.get('n_genes', 0):,} fitted genes that were detected there.",
        ),
        when(own and terms, f"Beside the maps, that model included {terms}."),
        when(
            own.get("shifted"),
            "Each map was then shifted in each section, by regressing on the codes the genes' levels there "
            "less those in the reference.",
        ),
        when(record.correlation, "Its noise was taken to be independent between spots."),
        when(done["smooth"] or done["diffusion"], "The new maps were smoothed as the reference's were."),
    )
