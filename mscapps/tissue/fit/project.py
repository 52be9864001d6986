"""Map known gene programmes onto new sections."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
from anndata import AnnData

from mscapps.arguments import FLAG, check_arguments, plain
from mscapps.engine import Settings
from mscapps.messages import InputError, UserError, note, warn
from mscapps.storage.anndata_record import StoredParams, fit_record, stored_params
from mscapps.tissue.fit.checking import check_against_values
from mscapps.tissue.fit.diffusion import diffuse
from mscapps.tissue.fit.inputs import explain_missing_coordinates
from mscapps.tissue.fit.maps import gene_effects, map_programmes, section_shifts
from mscapps.tissue.fit.options import ProjectOptions
from mscapps.tissue.fit.record import projection_record
from mscapps.tissue.prepare.components import Components, projected_components
from mscapps.tissue.prepare.expression import matrix_name, values_of
from mscapps.tissue.prepare.gene_matching import same_genes
from mscapps.tissue.prepare.normalising import are_whole_counts
from mscapps.tissue.prepare.signals import TissueSignals, tissue_signals
from mscapps.tissue.regions.fields import colours_of, stored_scores, write_regions
from mscapps.tissue.regions.transfer import transfer_regions
from mscapps.tissue.results.enrichment import enrichment_of
from mscapps.tissue.results.fields import (
    GeneResults,
    check_writable,
    output_adata,
    stored_atoms,
    stored_effects,
    stored_gene_matrix,
    write_fit,
)
from mscapps.tissue.spots.neighbours import Spots


def project(
    adata: AnnData,
    reference: AnnData,
    *,
    key: str = "msc",
    layer: str | None = None,
    use_raw: bool | None = None,
    size_factors: str | np.ndarray | bool | None = None,
    covariates: str | Sequence[str] | None = None,
    spatial_key: str = "spatial",
    library_key: str | Literal[False] | None = None,
    section_effects: bool | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
    progress: bool = True,
) -> AnnData | None:
    """Map the programmes of a fitted reference onto new sections, and its regions too if it has any.

    Genes are matched by id, name or symbol, and keep their codes. Each gets a new level in each new section.
    The programmes keep their names, and their genes are ranked again by the new counts.

    Parameters
    ----------
    adata : AnnData
        The new sections, with the same kind of values that the reference was fitted to.
    reference : AnnData
        An object that `fit` has been run on, in memory or read back from a file. It may be dissociated cells.
    key : str
        The `key_added` of that fit. The results are stored under it too.
    layer, use_raw
        As in `fit`, for `adata`. By default the layer or ``.raw`` that the reference was fitted to, if
        `adata` has it too. With ``use_raw=False`` and no layer, ``X``.
    size_factors, covariates, spatial_key, library_key, copy
        As in `fit`, for `adata`. By default depth is each spot's total if the reference modelled depth.
    section_effects : bool, optional
        True centres each map in each section. With False, a map is also raised all over a section in
        which its genes are higher than in the reference. By default as in the reference.
    n_jobs : int, optional
        Threads; by default one per core.
    progress : bool
        Show a progress bar once the work has taken two seconds.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. The fields are those of `fit`, and of `regions` if that was run on
        the reference. ``uns[key]`` keeps the reference's diagnostics, and gains "projected" and
        "projection", the record of this call.
    """
    check_arguments(
        {"n_jobs": n_jobs, "progress": progress, "copy": copy, "use_raw": use_raw,
         "section_effects": section_effects},
        progress=FLAG, copy=FLAG, use_raw=FLAG, section_effects=FLAG,
    )  # fmt: skip
    params = stored_params(reference, key)
    spots = Spots.of(adata, spatial_key, library_key, or_cells=True)
    check_writable(adata, key, copy)
    explain_missing_coordinates(adata, spots)
    if layer is None and use_raw is None:
        layer, use_raw = _values_like(reference, params, adata)
    family, intercept = str(params.family), bool(params.fit_intercept)
    # Dissociated cells could not be smoothed, but the section on which they are projected can.
    from_cells = fit_record(reference, key).get("record", {}).get("dissociated", False)
    options = ProjectOptions(
        Settings(family=family, fit_intercept=intercept, n_jobs=n_jobs, progress=progress),
        layer=layer,
        use_raw=bool(use_raw),
        size_factors=bool(params.size_factors) if size_factors is None else plain(size_factors),
        spatial_key=spatial_key,
        shifts_sections=intercept
        and not (params.section_effects if section_effects is None else section_effects),
        smooth=spots.placed and bool(params.smooth or from_cells),
    )

    signals = tissue_signals(
        adata, spots, layer=layer, use_raw=options.use_raw, counts=family != "gaussian",
        size_factors=options.size_factors, covariates=covariates, section_effects=True, intercept=intercept,
        projecting=True,
    )  # fmt: skip
    genes, rows = _known_genes(adata, reference, key, present=signals.spots_per_gene > 0)
    signals = signals.of_genes(genes.used)

    maps, expression, effects = _map_known_programmes(signals, genes, rows, reference, key, options)
    known_means = enrichment_of(reference, key).means[rows] if options.shifts_sections else None
    centred = intercept and not options.shifts_sections
    checked = check_against_values(signals, maps, genes.scores, centred=centred, reference_means=known_means)
    regions = transfer_regions(reference, key, spots, maps, expression, progress) if spots.placed else None

    record = projection_record(fit_record(reference, key), options, signals)
    # The colours are read first, since `adata` may be the reference itself.
    colours = colours_of(reference, f"{key}_region") if regions else {}
    adata = output_adata(adata, copy)
    write_fit(adata, key, signals, maps, expression, genes, effects, record)
    checked.write(adata, key)
    if regions:
        write_regions(adata, key, spots, regions, colours)
    return adata if copy else None


def _map_known_programmes(
    signals: TissueSignals, genes: GeneResults, rows: np.ndarray, reference: AnnData, key: str,
    options: ProjectOptions,
) -> tuple[np.ndarray, Components, np.ndarray]:  # fmt: skip
    """Return the new spots' maps and principal components, and the genes' effects on the design.

    `rows` are the genes' positions in the reference.
    """
    params, settings = stored_params(reference, key), options.settings
    known_maps = stored_atoms(reference, key)
    # This refuses a reference that is too old to have gene levels, before the long work begins.
    known = stored_effects(reference, key) if options.shifts_sections else None
    maps = map_programmes(signals, genes.codes, genes.noise, known_maps, settings, smooth=options.smooth)
    has_axes = f"{key}_expression_axes" in reference.varm
    axes = stored_gene_matrix(reference, key, "expression_axes")[rows] if has_axes else None
    expression = projected_components(signals, axes, maps)
    maps = diffuse(maps, signals.spots.graph, int(params.diffusion))
    effects = gene_effects(signals, maps, genes.codes, genes.noise, settings)
    if known is not None:
        known_design, known_effects = known
        # The last term is the offset for depth, which is no part of a gene's level.
        known_levels = known_effects[:, :-1] @ known_design[:, :-1].mean(axis=0)
        shifts = section_shifts(signals, effects, genes.codes, known_levels[rows])
        maps = maps + shifts
        expression = expression.shifted(shifts, known_maps, stored_scores(reference, key))
        effects = gene_effects(signals, maps, genes.codes, genes.noise, settings)
    return maps, expression, effects


def _values_like(reference: AnnData, params: StoredParams, adata: AnnData) -> tuple[str | None, bool]:
    """Return the `layer` and `use_raw` that give `adata` the values that the reference was fitted to."""
    layer, use_raw = params.layer, bool(params.use_raw)
    if (layer is not None and layer in adata.layers) or (use_raw and adata.raw is not None):
        return layer, use_raw
    fitted_to = matrix_name(layer, use_raw)
    # With a count family, the values are checked later.
    if params.family == "gaussian" and are_whole_counts(values_of(adata, None, False)):
        with suppress(UserError):
            if are_whole_counts(values_of(reference, layer, use_raw)):
                return None, False
        raise InputError(
            f"The reference was fitted to normalised values, in {fitted_to}, and adata.X holds counts. "
            "Normalise adata in the same way, and pass `layer` if that is where you store the result. To "
            "take adata.X as it is, pass use_raw=False."
        )
    if layer is not None or use_raw:
        say = warn if params.family == "gaussian" else note
        say(f"The reference was fitted to {fitted_to}, which adata lacks, so adata.X was taken.")
    return None, False


def _known_genes(
    adata: AnnData, reference: AnnData, key: str, present: np.ndarray
) -> tuple[GeneResults, np.ndarray]:
    """Return the reference's results for its fitted genes that are `present` here, and their rows there."""
    fitted = reference.var[f"{key}_used"].to_numpy(bool)
    source = same_genes(adata.var, reference.var)
    used = (source >= 0) & fitted[source] & present
    rows = source[used]
    names = ("codes", "scores", "probability")
    codes, scores, probability = (stored_gene_matrix(reference, key, name) for name in names)
    if not codes[rows].any():
        raise InputError(
            f"adata has reads for none of the genes in the reference's programmes. Its genes are named like "
            f"{list(adata.var_names[:2])} and the reference's like {list(reference.var_names[:2])}; give "
            "both the same kind of var_names, or the same ids in var['gene_ids']."
        )
    if len(rows) < fitted.sum() / 2:
        warn(
            f"adata has reads for only {len(rows):,} of the reference's {fitted.sum():,} fitted genes, so "
            "its maps will be noisier."
        )
    if lost := np.flatnonzero(codes.any(axis=0) & ~codes[rows].any(axis=0)).tolist():
        warn(f"adata has none of the genes of atoms {lost}; their maps are zero.")
    noise = None
    if stored_params(reference, key).family != "poisson":
        noise = reference.var[f"{key}_noise"].to_numpy(np.float64)[rows]
    return GeneResults(used, codes[rows], scores[rows], probability[rows], noise), rows
