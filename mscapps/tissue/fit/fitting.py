"""Fit gene programmes and their maps to tissue sections."""

import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from mscapps.storage.checkpoints import CheckpointFolder
from mscapps.tissue.fit.checking import check_against_values
from mscapps.tissue.fit.inputs import explain_missing_coordinates, prepare_inputs
from mscapps.tissue.fit.learning import learn_programmes
from mscapps.tissue.fit.maps import gene_effects
from mscapps.tissue.fit.noise import tell_of_noise
from mscapps.tissue.fit.options import check_options
from mscapps.tissue.fit.record import stored_record
from mscapps.tissue.results.fields import check_writable, output_adata, write_fit
from mscapps.tissue.spots.neighbours import Spots


def fit(
    adata: AnnData,
    n_components: int | str = 10,
    *,
    preset: str | None = None,
    family: str | None = None,
    sparsity: str | int = "bic",
    layer: str | None = None,
    use_raw: bool | None = None,
    mask_var: str | np.ndarray | None = None,
    n_top_genes: int | None = None,
    size_factors: str | np.ndarray | bool | None = None,
    covariates: str | Sequence[str] | None = None,
    smooth: bool | None = None,
    diffusion: int | None = None,
    pool: int | None = None,
    spatial_key: str = "spatial",
    library_key: str | Literal[False] | None = None,
    section_effects: bool = True,
    key_added: str = "msc",
    copy: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    random_state: int | None = 0,
    **model_params: Any,
) -> AnnData | None:
    """Find gene programmes, and a map of each over the tissue.

    The log of a gene's expected count in a spot is the gene's own level, plus the log of the spot's depth,
    plus a weighted sum of a few of the K maps, which are called atoms. The weights are the gene's codes.

    Parameters
    ----------
    adata : AnnData
        Raw counts, spots × genes, with coordinates in ``obsm[spatial_key]``. They may be a Dask array.
        Without ``obsm["spatial"]``, they are fitted as dissociated cells, which `project` can map on tissue.
    n_components : int or "auto"
        The number of atoms, K. "auto" takes the fewest that predict held-out genes as well as any number.
    preset : {None, "paper"}
        "paper" is the published model: plain Poisson with signed codes on the genes with more than 100
        reads, and no depth, gene level, section effects or smoothing. Other arguments override a preset.
    family : {"negative_binomial", "poisson", "gaussian"}, optional
        By default one of the first two, chosen by how well each predicts held-out reads. Use "gaussian" for
        normalised data.
    sparsity : "bic" or int
        The most atoms that one gene uses. "bic" chooses it as `mscapps.MSC` does.
    layer : str, optional
        Fit this layer in place of ``X``.
    use_raw : bool, optional
        Take the values from ``adata.raw``: the genes in ``var`` are fitted, and all count towards depth.
    mask_var : str or boolean array, optional
        Fit these genes, or those marked in this column of ``var``, in place of choosing them. A Series
        is matched to ``var_names`` by its labels.
    n_top_genes : int, optional
        How many genes to choose, by their variation and spatial pattern; by default 2,000.
    size_factors : str, array or bool, optional
        Each spot's depth, or the column of ``obs`` that holds it. True, the default for counts, takes the
        spot's total over all genes; False models no depth. A Series is matched to ``obs_names``.
    covariates : str or sequence of str, optional
        Columns of ``obs``, numeric or categorical, whose effect on each gene is kept out of the atoms.
    smooth : bool, optional
        Smooth atoms over neighbouring spots while fitting, with a weight estimated for each. On by default.
    diffusion : int, optional
        Rounds of edge-preserving averaging of the maps after the fit; none by default. They hide structures
        a few spots wide, and `expected_counts` then follows the blurred maps.
    pool : int, optional
        Learn the programmes from pools of this many neighbouring spots, then map them on every spot; with 1,
        from all spots as they are. That is the default below 60 million spots × fitted genes. Beyond it,
        counts are learned from patches of single spots, which keeps scattered cell types, and normalised
        values from pools.
    spatial_key : str
        The entry of ``obsm`` with the coordinates, in any units.
    library_key : str or False, optional
        The column of ``obs`` that names each spot's section, or False for one section. By default it is
        looked for in the usual columns. Sections share programmes.
    section_effects : bool
        Give each gene its own level in each section. That keeps batch effects out of the maps, but centres
        each map in each section. With False, a programme can be high all over one section.
    key_added : str
        Replaces "msc" in the names of the fields below.
    copy : bool
        Return a changed copy and leave `adata` as it is.
    checkpoint : path-like, optional
        A folder in which to record progress, so that the same call resumes a fit that was stopped.
    random_state : int or None
        The seed.
    **model_params
        Further parameters of `mscapps.MSC`, such as `stability`, `max_components`, `positive_code`,
        `correlation`, `n_init`, `n_jobs` and `progress`. `dict_init` is K × spots, in the order of ``obs``.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Nothing is written unless the fit succeeds; then an earlier fit under
        the same key is removed with its regions, and these fields are written:

        ``obsm["X_msc"]``
            Spots × K maps, the most widely used first, scaled for use as ``use_rep``.
        ``varm["msc_codes"]``
            Genes × K, zero for genes left out. ``X_msc @ codes.T`` is the fitted log fold change.
        ``varm["msc_scores"]``, ``varm["msc_probability"]``
            Each code over its standard error, and the probability that the gene uses the atom.
        ``varm["msc_change"]``, ``varm["msc_specificity"]``
            Each gene's observed log2 fold change where the map is highest, and what `rank_genes` ranks by.
        ``varm["msc_slopes"]``, ``var["msc_mean"]``, ``obsm["msc_top_values"]``
            What the counts say of the top genes, for colour scales and `section_levels`.
        ``var["msc_used"]``, ``var["msc_noise"]``
            Whether the gene was fitted, and its dispersion or variance.
        ``obsm["msc_design"]``, ``varm["msc_effects"]``
            The rest of the model: levels, covariates and depth. `expected_counts` puts it all together.
        ``obsm["msc_expression"]``, ``varm["msc_expression_axes"]``, ``obs["msc_log_depth"]``
            The fitted genes' principal components, for `regions`; their axes; and each spot's depth.
        ``obs["msc_fit"]``, ``obs["msc_section"]``
            The fit's id; and each spot's section, if there are several and no one column names them.
        ``uns["msc"]``
            "params", "sparsity", "bic", "objective", "converged", "smoothing_weights", "format_version",
            "n_components", "record"; "noise", True for each programme that does not predict held-out reads,
            with its "held_out_scores"; and where they were asked for, "selection", "stability", "stable",
            "correlation" and "correlation_test", as in `mscapps.MSC`.
    """
    spots = Spots.of(adata, spatial_key, library_key, or_cells=True)
    options = check_options(
        model_params | {"n_components": n_components, "sparsity": sparsity, "random_state": random_state},
        preset=preset, family=family, layer=layer, use_raw=use_raw, mask_var=mask_var, covariates=covariates,
        n_top_genes=n_top_genes, size_factors=size_factors, smooth=smooth, diffusion=diffusion, pool=pool,
        spatial_key=spatial_key, library_key=library_key, section_effects=section_effects, copy=copy,
        placed=spots.placed,
    )  # fmt: skip
    folder = CheckpointFolder.at(checkpoint)
    check_writable(adata, key_added, copy)
    explain_missing_coordinates(adata, spots)

    inputs = prepare_inputs(adata, spots, options, folder)

    programmes = learn_programmes(inputs, options, folder)
    maps, genes = programmes.maps, programmes.genes
    effects = gene_effects(inputs.signals, maps, genes.codes, genes.noise, inputs.settings)
    centred = options.section_effects and inputs.settings.fit_intercept
    checked = check_against_values(inputs.signals, maps, genes.scores, centred=centred)
    tell_of_noise(programmes.held_out_scores, inputs.settings.progress)

    record = stored_record(options, inputs, programmes)
    adata = output_adata(adata, copy)
    write_fit(adata, key_added, inputs.signals, maps, inputs.expression, genes, effects, record)
    checked.write(adata, key_added)
    return adata if copy else None
