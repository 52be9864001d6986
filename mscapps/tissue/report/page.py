"""Assemble the report on a tissue fit."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.engine import FitRecord
from mscapps.messages import message_of
from mscapps.report.fit_summary import FitSummary
from mscapps.report.page import Page, Part, Plot, Table, build_page, write_page
from mscapps.report.phrases import listed, paragraph, when
from mscapps.storage.anndata_record import fit_record
from mscapps.tissue.fit.noise import ALL_NOISE
from mscapps.tissue.plot.atlas import atlas
from mscapps.tissue.plot.maps import atoms as plot_atoms
from mscapps.tissue.plot.programmes import programmes as plot_programmes
from mscapps.tissue.plot.region_levels import has_levels, region_levels
from mscapps.tissue.regions.markers import marker_genes
from mscapps.tissue.report.cell_types import cell_types_part
from mscapps.tissue.report.extras import gene_sets_part, sections_part
from mscapps.tissue.report.methods import Steps, checking_methods, fit_methods, projection_methods
from mscapps.tissue.report.region_methods import region_methods
from mscapps.tissue.report.viewer import viewer_part
from mscapps.tissue.results.enrichment import HIGH_SHARE, enrichment_of
from mscapps.tissue.results.fields import fitted_sections, fitted_spatial_key, stored_atoms, stored_regions
from mscapps.tissue.results.gene_sets import MatchedSets, match_gene_sets
from mscapps.tissue.results.gmt import GeneSets
from mscapps.tissue.results.names import atom_labels
from mscapps.tissue.results.tables import group_auc, match_annotation, rank_genes
from mscapps.tissue.results.units import is_log_scale
from mscapps.tissue.spots.sections import spatial_libraries

_N_GENES_NAMED = 12
# Every atom is drawn on each section, so more would make a figure too large to read.
_MAX_SECTIONS_SHOWN = 8
# Visium and ST spots are about half as wide as their spacing, which would leave a map mostly blank.
_SPOT_ENLARGEMENT = 1.6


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
        As in `mscapps.pl.atoms`.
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
    fit_record(adata, key)  # This refuses an object that has no fit.
    # Warnings about the gene sets belong on the page, where its readers see them.
    with catch_warnings(record=True, action="always", category=UserWarning) as caught:
        matched = None if gene_sets is None else match_gene_sets(adata, gene_sets, gene_symbols)
    page = tissue_page(adata, title, key, annotation, ignore, gene_symbols, condition, subject, matched)
    on_gene_sets = [message_of(warning.message) for warning in caught or ()]
    write_page(replace(page, warnings=[*page.warnings, *on_gene_sets]), path, warnings)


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
    """Assemble the page without drawing its figures. The arguments are as for `tissue`."""
    stored = fit_record(adata, key)
    is_projected = stored.get("projected")
    fit, steps = _fit_summary(adata, key)
    names = fitted_sections(adata, key).names
    genes = rank_genes(adata, n_genes=None, key=key, gene_symbols=gene_symbols)
    n_atoms = stored_atoms(adata, key).shape[1]
    labels, found = atom_labels(adata, key), enrichment_of(adata, key)
    programmes = fit.with_stability(labels.with_noise(labels.added_to(_programme_table(genes, n_atoms))))
    regions = _regions_part(adata, key, programmes, gene_symbols)
    preface = ["These diagnostics, and the parameters below, are the reference's."] if is_projected else []
    is_placed = fitted_spatial_key(adata, key) in adata.obsm
    no_maps = Part(["The cells have no coordinates, so there are no maps to draw."])
    parts = [
        ("Explore", viewer_part(adata, key, gene_symbols) if is_placed else Part()),
        ("Atoms", _atoms_part(adata, key, names, gene_symbols) if is_placed else no_maps),
        ("Genes", _genes_part(adata, key, genes, programmes, gene_symbols)),
        ("Regions", regions),
        ("Cell types", cell_types_part(adata, key, condition, subject, gene_symbols)),
        ("Annotation", _annotation_part(adata, key, annotation, ignore)),
        ("Gene sets", gene_sets_part(adata, key, gene_sets)),
        ("Sections", sections_part(adata, key, condition, subject, gene_symbols)),
        ("Fit", Part([*preface, *fit.section(adata, key)], fit.tables)),
    ]

    facts = {"Spots": f"{adata.n_obs:,}"}
    if len(names) > 1:
        facts["Sections"] = str(len(names))
    if fit.record.n_signals and steps.n_measured:
        label = "Genes fitted in the reference" if is_projected else "Genes fitted"
        facts[label] = f"{fit.record.n_signals:,} of {steps.n_measured:,}"
    noise = [labels.names[atom] for atom in range(n_atoms) if labels.is_noise(atom)]
    facts["Atoms"] = str(n_atoms) + when(noise, f", with {len(noise)} marked as noise")
    if regions.tables:
        facts["Regions"] = str(len(regions.tables["regions"]))

    checks = checking_methods(
        is_log_scale(adata, key), genes_checked=found.is_checked, tested=labels.noise is not None
    )
    methods = paragraph(fit_methods(steps, fit), checks)
    note = ""
    if is_projected:
        methods = f"Gene programmes were learned from a reference, as follows. {methods} "
        methods += projection_methods(stored.get("projection", {}), steps, fit.record)
    elif steps.n_spots != adata.n_obs:
        note = f"It describes the whole fit, while the figures show the {adata.n_obs:,} spots now present."
    page = build_page(
        title,
        facts | fit.facts,
        parts,
        methods=methods,
        parameters=stored["params"],
        converged=fit.record.converged,
        methods_note=note,
    )
    cautions = [when(not found.is_checked, found.remark), _noise_warning(noise, n_atoms)]
    return replace(page, warnings=[*page.warnings, *filter(None, cautions)])


def _noise_warning(noise: list[str], n_atoms: int) -> str:
    if len(noise) == n_atoms:
        return ALL_NOISE
    return when(
        noise, f"These atoms do not predict held-out reads, and are marked as noise: {listed(noise)}."
    )


def _fit_summary(adata: AnnData, key: str) -> tuple[FitSummary, Steps]:
    """Read what the engine did, and what was done around it, from the stored fit."""
    stored = fit_record(adata, key)
    if "record" in stored:
        steps = Steps.restored(stored["record"])
        record = FitRecord.restored(stored["record"]["model"])
    else:
        # Earlier releases stored only the parameters, which name smoothing, pooling and the design alike.
        steps = Steps.restored(stored["params"])
        found = {"n_components": stored_atoms(adata, key).shape[1], **stored}
        record = FitRecord.recovered(stored["params"], found)
    bic = np.asarray(stored["bic"])
    return FitSummary("gene", "atom", record, bic, stored.get("selection"), stored.get("stability")), steps


def _sections_to_draw(names: list[str]) -> tuple[list[str] | None, str]:
    """Return the `library_id` for a figure, and a remark for its caption if sections are left out."""
    if len(names) <= _MAX_SECTIONS_SHOWN:
        return None, ""
    shown = names[:_MAX_SECTIONS_SHOWN]
    return shown, f" The first {len(shown)} of {len(names)} sections are shown."


def _atoms_part(adata: AnnData, key: str, names: list[str], gene_symbols: str | None) -> Part:
    library_id, remark = _sections_to_draw(names)
    libraries = spatial_libraries(adata).values()
    diameters = [library.get("scalefactors", {}).get("spot_diameter_fullres") for library in libraries]
    size = _SPOT_ENLARGEMENT if diameters and all(diameters) else 1.0
    draw = partial(plot_atoms, adata, key=key, library_id=library_id, gene_symbols=gene_symbols)
    # An image competes with the colours, so the maps are first shown without it.
    caption = "Each atom's map shows where it raises its top genes above the average spot." + remark
    part = Part([Plot("atoms", caption, partial(draw, img_key=None, size=size))])
    if any(library.get("images") for library in libraries):
        part.items.append(Plot("atoms_on_image", "The same maps, over the section's image.", draw))
    return part


def _genes_part(
    adata: AnnData, key: str, genes: pd.DataFrame, programmes: pd.DataFrame, gene_symbols: str | None
) -> Part:
    is_checked = enrichment_of(adata, key).is_checked
    raised = (
        f" and are raised in the {HIGH_SHARE:.0%} of spots where its map is highest, most specific first."
    )
    table = Table("The genes that use each atom" + (raised if is_checked else "."), programmes)
    part = Part([table], {"atoms": programmes, "genes": genes})
    if len(genes):
        draw = partial(plot_programmes, adata, key=key, gene_symbols=gene_symbols)
        caption = "The top genes' change where each map is highest" if is_checked else "The top genes' codes"
        part.items.append(Plot("programmes", caption + ", scaled for each atom.", draw))
    return part


def _regions_part(adata: AnnData, key: str, programmes: pd.DataFrame, gene_symbols: str | None) -> Part:
    if f"{key}_region" not in adata.obs:
        return Part()
    stored = fit_record(adata, key)
    record = dict(adata.uns.get(f"{key}_region", {}))
    # Earlier releases did not name their method.
    if "record" not in stored and (record.get("chosen") or not stored.get("projected")):
        record.setdefault("method", "clustered")
    regions = _region_table(adata, key, programmes, gene_symbols)
    draw = partial(atlas, adata, key=key, gene_symbols=gene_symbols)
    ranked = when("markers" in regions, " Markers are raised against the rest of the same section.")
    caption = (
        "The regions, their shares and marker genes, and the programmes. In the dot plot, a tint lies behind "
        "each region's own markers."
    )
    part = Part(tables={"regions": regions}, methods=region_methods(record))
    part.items = [
        Plot("atlas", caption, draw),
        Table("An AUC near 1 means that the atom is high in this region alone." + ranked, regions),
    ]
    if has_levels(adata, key):
        part.tables["region_levels"] = record["levels"]
        caption = "Nested regions, from coarse to fine. A stability of 1 means that refits agree exactly."
        part.items.append(Plot("region_levels", caption, partial(region_levels, adata, key=key)))
    return part


def _annotation_part(
    adata: AnnData, key: str, annotation: str | None, ignore: str | Collection[object]
) -> Part:
    if annotation is None:
        return Part()
    matches = match_annotation(adata, annotation, key=key, ignore=ignore)
    caption = (
        f"For each label of “{annotation}”: the atoms that are highest and lowest there, with their AUC, "
        "and the closest region, if there are regions, with its Jaccard overlap."
    )
    return Part([Table(caption, matches)], {"annotation": matches})


def _programme_table(genes: pd.DataFrame, n_atoms: int) -> pd.DataFrame:
    """Tabulate how many genes use each atom, and those that go up and down with it the most."""
    genes = genes.assign(gene=genes.get("symbol", genes["gene"]))
    by_atom = [genes[genes["atom"] == atom] for atom in range(n_atoms)]
    top = [", ".join(map(str, rows["gene"][rows["score"] > 0][:_N_GENES_NAMED])) for rows in by_atom]
    table = pd.DataFrame({"atom": range(n_atoms), "n_genes": list(map(len, by_atom)), "top_genes": top})
    down = [", ".join(map(str, rows["gene"][rows["score"] < 0][::-1][:_N_GENES_NAMED])) for rows in by_atom]
    return table.assign(down_genes=down) if any(down) else table


def _region_table(
    adata: AnnData, key: str, programmes: pd.DataFrame, gene_symbols: str | None
) -> pd.DataFrame:
    """Tabulate each region's size, the atom that best separates it from the rest, and its markers."""
    regions = stored_regions(adata, key).remove_unused_categories()
    table = pd.DataFrame({"region": regions.categories, "n_spots": regions.value_counts().to_numpy()})
    if len(table) < 2:
        return table
    auc = group_auc(stored_atoms(adata, key), regions)
    best = auc.argmax(axis=1)
    table = table.assign(atom=best, auc=auc.max(axis=1), top_genes=programmes["top_genes"].to_numpy()[best])
    table = atom_labels(adata, key).added_to(table)
    if markers := marker_genes(adata, key, _N_GENES_NAMED, gene_symbols):
        codes = stored_regions(adata, key).categories.get_indexer(regions.categories)
        table["markers"] = [", ".join(markers.get(code, ())) for code in codes]
    return table
