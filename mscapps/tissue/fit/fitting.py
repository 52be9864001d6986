"""Fit gene programmes and their maps to tissue sections."""

import os
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.arguments import COUNT, FLAG, WHOLE, check_arguments, numeric
from mscapps.engine import FINDINGS, Schedule, check_settings
from mscapps.estimator import MSC, record_of
from mscapps.messages import InputError, InputTypeError
from mscapps.storage.checkpoints import check_checkpoint
from mscapps.tissue.fit.count_model import choose_count_model
from mscapps.tissue.fit.diffusion import diffuse
from mscapps.tissue.fit.learning import Learner, Route, choose_route
from mscapps.tissue.fit.maps import gene_effects
from mscapps.tissue.prepare.components import principal_components
from mscapps.tissue.prepare.design import covariate_names
from mscapps.tissue.prepare.expression import aligned
from mscapps.tissue.prepare.genes import choose_genes
from mscapps.tissue.prepare.signals import TissueSignals, tissue_signals
from mscapps.tissue.results.fields import check_writable, design_of, target_of, write_fit
from mscapps.tissue.spots.neighbours import Spots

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
    "preset": list(_PRESETS),
    "n_top_genes": [None, COUNT],
    "pool": [None, COUNT],
    "diffusion": [None, WHOLE, False],
    "layer": [None, _NAME],
    "spatial_key": [_NAME],
    "library_key": [None, False, _NAME],
    **dict.fromkeys(("smooth", "copy", "section_effects", "use_raw"), FLAG),
}
_FAMILIES = ("negative_binomial", "poisson", "gaussian")
# The named arguments that are also parameters of `MSC`.
_SHARED = ("n_components", "sparsity", "random_state")
_SCANPY_KEYWORDS = {"batch_key": "library_key", "n_comps": "n_components", "use_highly_variable": "mask_var"}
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
        the same key is removed with its regions, and these fields are written:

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
        ``obs["msc_fit"]``, ``obs["msc_section"]``
            The fit's id; and each spot's section, if there are several and no one column names them.
        ``uns["msc"]``
            "params", "sparsity", "bic", "objective", "converged", "smoothing_weights", "format_version",
            "n_components", "record"; and where they were asked for, "selection", "stability", "stable",
            "correlation" and "correlation_test", as in `mscapps.MSC`.
    """
    given: dict[str, Any] = {
        "n_components": n_components, "preset": preset, "family": family, "sparsity": sparsity,
        "n_top_genes": n_top_genes, "size_factors": size_factors, "smooth": smooth, "diffusion": diffusion,
        "pool": pool, "spatial_key": spatial_key, "library_key": library_key, "copy": copy,
        "layer": layer, "random_state": random_state, "section_effects": section_effects, "use_raw": use_raw,
    }  # fmt: skip
    given = _checked_arguments(given, model_params)
    settings = _PRESETS[preset] | {name: given[name] for name in (*model_params, *_SHARED)}
    settings["family"] = given["family"] or settings["family"]
    model = MSC(**settings)
    check_settings(model.get_params())
    check_checkpoint(checkpoint)
    counts = model.family != "gaussian"
    as_published = preset == "paper"
    covariates = covariate_names(covariates)
    smooth = not as_published if smooth is None else bool(smooth)
    diffusion = int(diffusion or 0)
    size_factors = (counts and not as_published) if size_factors is None else given["size_factors"]

    spots = Spots.of(adata, spatial_key, library_key)
    check_writable(adata, key_added, copy)
    if model.dict_init is not None:
        model.dict_init = _first_atoms(model, adata.obs_names)[:, spots.order]
    if model.correlation is not None and adata.n_obs > _MOST_CORRELATED_SPOTS:
        raise InputError(
            f"Correlated noise is limited to {_MOST_CORRELATED_SPOTS:,} spots, and adata has "
            f"{adata.n_obs:,}. Leave correlation out."
        )
    signals = tissue_signals(
        adata, spots, layer=layer, counts=counts, size_factors=size_factors, covariates=covariates,
        section_effects=section_effects, intercept=model.fit_intercept, use_raw=bool(use_raw),
    )  # fmt: skip
    used, done = choose_genes(adata, signals, mask_var, given["n_top_genes"], as_published)
    if not isinstance(n_components, str) and used.sum() < n_components:
        raise InputError(
            f"Only {used.sum()} genes qualify, too few for n_components={n_components}. Lower "
            "n_components, or choose more genes with mask_var."
        )
    route = choose_route(adata.n_obs, int(used.sum()), counts, given["pool"])
    if model.progress:
        print(_summary(signals, used, route), file=sys.stderr)

    signals = signals.of_genes(used)
    if family is None and preset is None:
        model.family, gains = choose_count_model(model, signals, smooth, checkpoint)
        if gains is not None:
            done["count_model_gains"] = gains
    expression = principal_components(signals)
    learner = Learner(model, _SCHEDULES[preset], used, smooth, checkpoint)
    maps, genes, order = learner.learn(signals, route, expression.scores)
    maps = diffuse(maps, spots.graph, diffusion)
    effects = gene_effects(signals, maps, genes.codes, genes.noise, model)

    design = design_of(signals, size_factors)
    steps = {
        "size_factors": design["size_factors"],
        "section_effects": bool(section_effects and model.fit_intercept),
        "smooth": smooth,
        "diffusion": diffusion,
        "pool": route.pool,
    }
    done |= design | steps
    done |= {"n_spots": adata.n_obs, "n_sections": len(np.unique(spots.sections)), "n_measured": adata.n_vars}
    if route.patch_spots:
        done["patches"] = True
    params = {name: value for name, value in settings.items() if isinstance(value, str | Real)} | steps
    params |= {name: given[name] for name in ("preset", "layer", "spatial_key")}
    params |= {
        "family": model.family,
        "use_raw": True if use_raw else None,
        "covariates": covariates or None,
        "library_key": given["library_key"] or spots.library_key,
    }
    record = _record(model, order, params, done)
    adata = target_of(adata, copy)
    write_fit(adata, key_added, signals, maps, expression, genes, effects, record)
    return adata if copy else None


def _checked_arguments(given: dict[str, Any], model_params: dict[str, Any]) -> dict[str, Any]:
    for theirs, ours in _SCANPY_KEYWORDS.items():
        if theirs in model_params:
            raise InputTypeError(f"msc.tl.fit has no argument {theirs!r}. Pass it as {ours}.")
    if given["family"] is not None and str(given["family"]) not in _FAMILIES:
        raise InputError(f"For tissue, family must be one of {_FAMILIES}, not {given['family']!r}.")
    return check_arguments(model_params | given, **_ALLOWED)


def _first_atoms(model: MSC, names: pd.Index) -> np.ndarray:
    given = model.dict_init
    if isinstance(given, pd.DataFrame):
        given = aligned(given.T, names, "dict_init").T
    atoms = numeric(given, "dict_init")
    if atoms.shape != (wanted := (model.n_components, len(names))):
        raise InputError(f"dict_init has shape {atoms.shape}. Give atoms × spots, {wanted}.")
    return atoms


def _record(model: MSC, order: np.ndarray, params: dict[str, Any], done: dict[str, Any]) -> dict[str, Any]:
    """The entry of ``uns``. Arrays with a value for each atom are put in the maps' `order`."""
    record = {
        "params": params,
        "record": done | {"model": record_of(model).stored()},
        "sparsity": model.sparsity_,
        "bic": model.bic_,
        "objective": model.objective_trace_,
        "converged": model.converged_,
    }
    if params["smooth"]:
        record["smoothing_weights"] = model.atom_penalty_[order]
    for name in FINDINGS:
        if (value := getattr(model, f"{name}_")) is not None:
            record[name] = value[order] if isinstance(value, np.ndarray) else value
    return record


def _summary(signals: TissueSignals, used: np.ndarray, route: Route) -> str:
    spots = signals.spots
    text = f"Fitting {used.sum():,} of {len(used):,} genes on {len(spots):,} spots"
    if spots.found and spots.sections.any():
        text += f" in {spots.sections.max() + 1} sections ({spots.found.origin})"
    if route.pool > 1:
        text += f", pooled by {route.pool} while programmes are learned"
    if route.patch_spots:
        text += ", learning programmes from patches of them"
    if n_empty := np.count_nonzero(signals.spots_per_gene == 0):
        text += f"; {n_empty:,} all-zero genes are left out"
    return text + "."
