"""Fit gene programmes and their maps to tissue sections."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.engine import (
    COUNT,
    FLAG,
    WHOLE,
    Schedule,
    check_arguments,
    check_settings,
    numeric,
)
from mscapps.estimator import MSC, record_of
from mscapps.storage.checkpoints import CheckpointFolder, check_checkpoint
from mscapps.text.files import note, warn
from mscapps.tissue.adapter import Spots, TissueSignals, aligned, covariate_names, row_totals, tissue_signals
from mscapps.tissue.components import principal_components
from mscapps.tissue.count_model import COUNT_MODELS, better_count_model, count_model_gains
from mscapps.tissue.fields import check_writable, design_of, findings_of, target_of, write_fit
from mscapps.tissue.genes import gene_mask, gene_rule, informative_genes
from mscapps.tissue.learning import Learner
from mscapps.tissue.maps import diffuse, gene_effects
from mscapps.tissue.patches import spots_in_patches

_PRESETS: dict[str | None, dict[str, Any]] = {
    None: {
        "family": "negative_binomial",
        "positive_code": True,
        "fit_intercept": True,
        # Rejection control saves nothing with counts, and its draws send seeds to different optima.
        "rejection_threshold": 0.0,
    },
    "paper": {"family": "poisson", "positive_code": False, "fit_intercept": False},
}
# Among thousands of genes the first atoms are near a good optimum, and climbs and moves cost several times as
# much for no better prediction.
_SCHEDULES = {None: Schedule(climb=False, moves=False, warm_up=(2, 3), generous=5), "paper": Schedule()}
_NAME = ("a name", lambda value: isinstance(value, str | int))
_ALLOWED: dict[str, list[Any]] = {
    "preset": list(_PRESETS), "smooth": FLAG, "copy": FLAG, "section_effects": FLAG,
    "n_top_genes": [None, COUNT], "pool": [None, COUNT], "diffusion": [None, WHOLE, False],
    "layer": [None, _NAME], "spatial_key": [_NAME], "library_key": [None, False, _NAME], "use_raw": FLAG,
}  # fmt: skip
_FAMILIES = ("negative_binomial", "poisson", "gaussian")
_SHARED = ("n_components", "sparsity", "random_state")
_SCANPY_KEYWORDS = {"batch_key": "library_key", "n_comps": "n_components", "use_highly_variable": "mask_var"}
_PAPER_READS = 100
_TOP_GENES = 2000
# From twice this many spots × genes, programmes are learned from patches that hold this many.
_LEARNED_ENTRIES = 3 * 10**7
# Correlated noise needs a dense spots × spots factorisation.
_MOST_CORRELATED_SPOTS = 6000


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

    Each gene's log expression is its own level, plus the spot's depth, plus a few of the K maps (atoms).

    Parameters
    ----------
    adata : AnnData
        Raw counts, spots × genes, with coordinates in ``obsm[spatial_key]``. They may be a Dask array.
    n_components : int or "auto"
        The number of atoms, K. "auto" takes the fewest that predict held-out genes as well as any number.
    preset : {None, "paper"}
        "paper" is the published model: plain Poisson with signed codes on the genes with more than 100
        reads, and no depth, gene level, section effects or smoothing. Other arguments override a preset.
    family : {"negative_binomial", "poisson", "gaussian"}, optional
        By default whichever of the first two predicts held-out reads better. Use "gaussian" for normalised
        data.
    sparsity : "bic" or int
        The most atoms that one gene uses. "bic" chooses it as `mscapps.MSC` does.
    layer : str, optional
        Fit this layer in place of ``X``.
    use_raw : bool, optional
        Take the values from ``adata.raw``: those of the genes in ``var``, and the depth from all of its own.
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
        the same key is removed with its regions, and these fields are:

        ``obsm["X_msc"]``
            Spots × K maps, the most widely used first, scaled for use as ``use_rep``.
        ``varm["msc_codes"]``
            Genes × K, zero for genes left out. ``X_msc @ codes.T`` is the fitted log fold change.
        ``varm["msc_scores"]``, ``varm["msc_probability"]``
            Each code over its standard error, and the probability that the gene uses the atom.
        ``var["msc_used"]``, ``var["msc_noise"]``
            Whether the gene was fitted, and its dispersion or variance.
        ``obsm["msc_design"]``, ``varm["msc_effects"]``
            The rest of the model: levels, covariates and depth. `expected_counts` puts it all together.
        ``obsm["msc_expression"]``, ``varm["msc_expression_axes"]``, ``obs["msc_log_depth"]``
            The fitted genes' principal components, for `regions`; their axes; and each spot's depth.
        ``uns["msc"]``
            "params", "sparsity", "bic", "objective", "converged", "smoothing_weights", "format_version",
            "n_components", "record"; and where they were asked for, "selection", "stability", "stable",
            "correlation" and "correlation_test", as in `mscapps.MSC`.
    """
    for keyword in _SCANPY_KEYWORDS.keys() & model_params.keys():
        raise TypeError(f"msc.tl.fit has no argument {keyword!r}. Pass it as {_SCANPY_KEYWORDS[keyword]}.")
    if family is not None and str(family) not in _FAMILIES:
        raise ValueError(f"For tissue, family must be one of {_FAMILIES}, not {family!r}.")
    given: dict[str, Any] = {
        "n_components": n_components, "preset": preset, "family": family, "sparsity": sparsity,
        "n_top_genes": n_top_genes, "size_factors": size_factors, "smooth": smooth, "diffusion": diffusion,
        "pool": pool, "spatial_key": spatial_key, "library_key": library_key, "copy": copy,
        "layer": layer, "random_state": random_state, "section_effects": section_effects, "use_raw": use_raw,
    }  # fmt: skip
    given = check_arguments(model_params | given, **_ALLOWED)
    settings = _PRESETS[preset] | {name: given[name] for name in (*model_params, *_SHARED)}
    settings["family"] = given["family"] or settings["family"]
    model = MSC(**settings)
    check_settings(model.get_params())
    check_checkpoint(checkpoint)
    counts, plain, covariates = model.family != "gaussian", preset == "paper", covariate_names(covariates)
    smooth = not plain if smooth is None else bool(smooth)
    diffusion = int(diffusion or 0)
    size_factors = counts and not plain if size_factors is None else given["size_factors"]

    spots = Spots.of(adata, spatial_key, library_key)
    check_writable(adata, key_added, copy)
    if model.correlation is not None and adata.n_obs > _MOST_CORRELATED_SPOTS:
        raise ValueError(
            f"Correlated noise is limited to {_MOST_CORRELATED_SPOTS:,} spots, and adata has "
            f"{adata.n_obs:,}. Leave correlation out."
        )
    if model.dict_init is not None:
        model.dict_init = _first_atoms(model, adata.obs_names)[:, spots.order]
    signals = tissue_signals(
        adata, spots, layer=layer, counts=counts, size_factors=size_factors, covariates=covariates,
        section_effects=section_effects, intercept=model.fit_intercept, use_raw=bool(use_raw),
    )  # fmt: skip
    used, done = _choose_genes(adata, signals, mask_var, given["n_top_genes"], plain)
    if not isinstance(n_components, str) and used.sum() < n_components:
        raise ValueError(
            f"Only {used.sum()} genes qualify, too few for n_components={n_components}. Lower "
            "n_components, or choose more genes with mask_var."
        )
    excess = adata.n_obs * int(used.sum()) // _LEARNED_ENTRIES
    in_patches = counts and pool is None and excess > 1
    pool = int(pool or (1 if counts else max(excess, 1)))
    if pool > 1 and adata.n_obs < 3 * pool:
        raise ValueError(f"pool={pool} leaves too few pools of the {adata.n_obs} spots. Lower it.")
    if model.progress:
        print(_summary(signals, used, pool, in_patches), file=sys.stderr)

    signals = signals.of_genes(used)
    if family is None and preset is None:
        done |= _settle_count_model(model, signals, smooth, checkpoint)
    expression = principal_components(signals)
    learner = Learner(model, _SCHEDULES[preset], used, smooth, checkpoint)
    if in_patches:
        chosen = spots_in_patches(spots, expression.scores, _LEARNED_ENTRIES // int(used.sum()))
        maps, genes, order = learner.from_patches(signals, chosen)
        done["patches"] = True
    elif pool > 1:
        maps, genes, order = learner.from_pools(signals, pool)
    else:
        maps, genes, order = learner.from_spots(signals, spots.graph)
    maps = diffuse(maps, spots.graph, diffusion)
    genes = replace(genes, effects=gene_effects(signals, maps, genes.codes, genes.noise, model))

    done |= design_of(signals, size_factors) | {"smooth": smooth, "diffusion": diffusion, "pool": pool}
    done |= {"n_spots": adata.n_obs, "n_sections": len(np.unique(spots.sections)), "n_measured": adata.n_vars}
    done["section_effects"] = bool(section_effects and model.fit_intercept)
    params: dict[str, Any] = {n: v for n, v in settings.items() if isinstance(v, str | Real)}
    params |= {name: given[name] for name in ("preset", "layer", "spatial_key")} | {
        "use_raw": True if use_raw else None,
        "family": model.family,
        "size_factors": done["size_factors"],
        "covariates": covariates or None,
        "section_effects": done["section_effects"],
        "smooth": smooth,
        "diffusion": diffusion,
        "pool": pool,
        "library_key": given["library_key"] or spots.library_key,
    }
    record = {
        "params": params,
        "record": done | {"model": record_of(model).stored()},
        "sparsity": model.sparsity_,
        "bic": model.bic_,
        "objective": model.objective_trace_,
        "converged": model.converged_,
    } | ({"smoothing_weights": model.atom_penalty_[order]} if smooth else {})
    record |= findings_of(model, order)
    adata = target_of(adata, copy)
    write_fit(adata, key_added, signals, maps, expression, genes, record)
    return adata if copy else None


def _first_atoms(model: MSC, names: pd.Index) -> np.ndarray:
    given = model.dict_init
    labelled = isinstance(given, pd.DataFrame)
    atoms = numeric(aligned(given.T, names, "dict_init").T if labelled else given, "dict_init")
    if atoms.shape != (wanted := (model.n_components, len(names))):
        raise ValueError(f"dict_init has shape {atoms.shape}. Give atoms × spots, {wanted}.")
    return atoms


def _settle_count_model(model: MSC, signals: TissueSignals, smooth: bool, checkpoint: Any) -> dict[str, Any]:
    """Set the model's family, and return the record of that choice."""
    gains = count_model_gains(model, signals, smooth)
    model.family = better_count_model(gains)
    begun = None if checkpoint is None else CheckpointFolder(checkpoint).read("fit")
    if begun and model.family != begun["identity"]["family"] in COUNT_MODELS:
        model.family = begun["identity"]["family"]
        note(f"The checkpoint is of a fit with family={model.family!r}, which is therefore kept.")
        return {}
    return {"count_model_gains": gains}


def _choose_genes(
    adata: AnnData, signals: TissueSignals, mask_var: Any, n_top_genes: int | None, plain: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    """The mask, and the record of how it was made."""
    if mask_var is None:
        if plain and n_top_genes is None:
            return signals.is_gene & (row_totals(signals.matrix) > _PAPER_READS), {
                "genes": "total",
                "gene_threshold": _PAPER_READS,
            }
        count = n_top_genes or _TOP_GENES
        return informative_genes(signals, count), gene_rule(signals, count)
    if n_top_genes is not None:
        raise ValueError("mask_var and n_top_genes both choose the genes. Give one of them.")
    asked, present = gene_mask(adata, mask_var), signals.spots_per_gene > 0
    if (asked & ~present).any():
        warn(f"{np.sum(asked & ~present)} genes of mask_var are all zero, or constant, and are left out.")
    return asked & present, {"genes": "given"}


def _summary(signals: TissueSignals, used: np.ndarray, pool: int, in_patches: bool) -> str:
    n_empty, spots = np.count_nonzero(signals.spots_per_gene == 0), signals.spots
    text = f"Fitting {used.sum():,} of {len(used):,} genes on {len(spots.order):,} spots"
    if spots.found and spots.sections.any():
        text += f" in {spots.sections.max() + 1} sections ({spots.found.origin})"
    if pool > 1:
        text += f", pooled by {pool} while programmes are learned"
    if in_patches:
        text += ", learning programmes from patches of them"
    return text + (f"; {n_empty:,} all-zero genes are left out." if n_empty else ".")
