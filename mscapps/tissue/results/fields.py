"""Write a fit into an AnnData, and read it back.

Everything that has a value for each spot or gene is stored in an aligned field, so a subset that is made
after the fit can be read just like the whole.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import Advice, InputError, InputKeyError, examples, note, warn
from mscapps.storage.anndata_record import FIELDS_VERSION, fit_call, fit_record, stored_params
from mscapps.tissue.prepare.components import Components
from mscapps.tissue.prepare.gene_matching import symbol_column
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.columns import named_column
from mscapps.tissue.spots.sections import Sections, find_sections

GeneSymbols: TypeAlias = str | Literal[False] | None

# These are the fields of a fit and of all that is derived from it. "{}" stands for the key.
_FIELDS = {
    "obsm": ("X_{}", "{}_expression", "{}_design", "{}_top_values", "{}_region_levels"),
    "obs": ("{}_log_depth", "{}_fit", "{}_section", "{}_region", "{}_region_confidence"),
    "varm": (
        "{}_codes",
        "{}_scores",
        "{}_probability",
        "{}_effects",
        "{}_expression_axes",
        "{}_change",
        "{}_specificity",
        "{}_slopes",
    ),
    "var": ("{}_used", "{}_noise", "{}_mean"),
    "uns": ("{}", "{}_region", "{}_region_colors", "dendrogram_{}_region"),
}
# A few reads say little about depth, so it is raised to this share of the median before its log is stored.
_MIN_RELATIVE_DEPTH = 0.05


def stored_fits(adata: AnnData) -> list[str]:
    """Return the keys of all fits whose maps are present, even if their record in ``uns`` is gone."""
    keys = [name.removeprefix("X_") for name in adata.obsm if name.startswith("X_")]
    return [key for key in keys if f"{key}_expression" in adata.obsm and f"{key}_log_depth" in adata.obs]


def drop_fit(adata: AnnData, key: str) -> None:
    """Remove a fit and all that was derived from it."""
    for slot, names in _FIELDS.items():
        for name in (pattern.format(key) for pattern in names):
            if name in getattr(adata, slot):
                del getattr(adata, slot)[name]


def _require_one_fit(adata: AnnData, key: str) -> None:
    """Refuse spots whose maps come from different fits, since atom k then means different programmes."""
    record = fit_record(adata, key)
    fits = set(adata.obs[f"{key}_fit"].dropna().unique()) if f"{key}_fit" in adata.obs else set()
    if "fit_id" in record:
        fits.add(record["fit_id"])
    # uns_merge="same" keeps only what the records share, and no two fits have the same "objective".
    if len(fits) > 1 or ("converged" in record and "objective" not in record):
        raise InputError(
            "adata joins sections that were fitted apart, so their atoms are not the same. Run "
            f"{fit_call(key)} on the joined object, or map one section's fit onto the others with "
            "msc.tl.project."
        )


def _matrix(adata: AnnData, key: str, slot: str, name: str) -> NDArray[np.floating]:
    _require_one_fit(adata, key)
    if name not in getattr(adata, slot):
        raise InputKeyError(f"adata.{slot}[{name!r}] is missing. Run {fit_call(key)} again.")
    stored = getattr(adata, slot)[name]
    matrix = np.asarray(stored.toarray() if hasattr(stored, "tocsr") else stored)
    return matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64)


def stored_atoms(adata: AnnData, key: str) -> NDArray[np.floating]:
    """Return the atoms, spots × K."""
    atoms = _matrix(adata, key, "obsm", f"X_{key}")
    if adata.n_obs == 0:
        raise InputError("adata has no spots. Check the selection that made it.")
    if not np.isfinite(atoms).all():
        raise InputError(
            f"adata.obsm['X_{key}'] holds NaN or infinite values, as when spots are added after the fit. "
            f"Remove those spots, or run {fit_call(key)} again."
        )
    return atoms


def stored_gene_matrix(adata: AnnData, key: str, name: str) -> NDArray[np.floating]:
    """Return the genes × K matrix of this name, such as "codes", "scores" or "probability"."""
    return _matrix(adata, key, "varm", f"{key}_{name}")


def stored_effects(adata: AnnData, key: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the design, spots × terms, and the effects, genes × terms.

    Their product is the part of the linear predictor that is not in the maps. The first term is the gene's
    level, and the last is the offset for depth.
    """
    design, effects = adata.obsm.get(f"{key}_design"), adata.varm.get(f"{key}_effects")
    if design is None:
        raise InputKeyError(
            f"The release that made this fit did not store the genes' levels. Run {fit_call(key)} again."
        )
    # The name of the first column holds a hash of the effects, so those of two calls cannot be mixed up.
    if effects is None or not design.columns.equals(effects.columns) or design.isna().any(axis=None):
        raise InputError(
            "adata joins sections that were fitted or projected apart, in which genes have other levels. "
            "Use each by itself, or run msc.tl.project on the joined object."
        )
    return design.to_numpy(np.float64), effects.to_numpy(np.float64)


def _region_column(adata: AnnData, key: str, column: str) -> pd.Series:
    _require_one_fit(adata, key)
    if column not in adata.obs:
        call = "msc.tl.regions(adata)" if key == "msc" else f"msc.tl.regions(adata, key={key!r})"
        raise InputKeyError(f"adata.obs[{column!r}] is missing. Run {call} first.")
    return adata.obs[column]


def stored_regions(adata: AnnData, key: str) -> pd.Categorical:
    """Return each spot's region. Categories without spots are kept, so that colours do not change."""
    return pd.Categorical(_region_column(adata, key, f"{key}_region"))


def stored_confidence(adata: AnnData, key: str) -> NDArray[np.float64]:
    """Return the confidence in each spot's region, from 0 to 1."""
    return _region_column(adata, key, f"{key}_region_confidence").fillna(0).clip(0, 1).to_numpy(np.float64)


def fitted_spatial_key(adata: AnnData, key: str) -> str:
    """Return the key in ``obsm`` of the coordinates that the fit used."""
    return stored_params(adata, key).spatial_key


def fitted_sections(adata: AnnData, key: str) -> Sections:
    """Return the sections as the fit defined them."""
    params = stored_params(adata, key)
    return find_sections(adata, params.library_key, params.spatial_key)


def gene_names(adata: AnnData, gene_symbols: GeneSymbols) -> NDArray[np.object_]:
    """Return the name to show for each gene: its symbol, or its entry of ``var_names`` if it has none.

    The symbols are in ``var[gene_symbols]``. By default their column is looked for, and False takes none.
    """
    names = adata.var_names.to_numpy(dtype=object)
    column = symbol_column(adata.var) if gene_symbols is None else gene_symbols
    if column is None or column is False:
        return names
    symbols = named_column(adata, "var", column, "gene_symbols").astype(object)
    pairs = zip(symbols, names, strict=True)
    return np.array([name if pd.isna(sym) or sym in ("", "nan") else str(sym) for sym, name in pairs], object)


def gene_columns(adata: AnnData, gene_symbols: GeneSymbols, genes: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns by which a table names the genes at these positions.

    Unless the user chose the symbols, "gene" holds ``var_names``, so that it can index `adata`, and any
    symbols that were found stand beside it.
    """
    ids, shown = gene_names(adata, False), gene_names(adata, gene_symbols)
    if gene_symbols is not None and gene_symbols is not False:
        return {"gene": shown[genes], "gene_id": ids[genes]}
    return {"gene": ids[genes]} | ({} if np.array_equal(ids, shown) else {"symbol": shown[genes]})


@dataclass(frozen=True)
class GeneResults:
    """The results for the fitted genes, with one row for each gene that the mask `used` selects."""

    used: np.ndarray
    codes: np.ndarray
    scores: np.ndarray
    probability: np.ndarray
    noise: np.ndarray | None

    def for_all_genes(self, values: np.ndarray | float, dtype: type = np.float32) -> np.ndarray:
        """Expand values for the fitted genes to all genes, with zeros for those that were left out."""
        full: np.ndarray = np.zeros((len(self.used), *np.shape(values)[1:]), dtype)
        full[self.used] = values
        return full


def check_writable(adata: AnnData, key: Any, copy: bool) -> None:
    """Refuse a key or an object that could not hold the results, before any work is done."""
    if not isinstance(key, str) or not key or "/" in key:
        raise InputError(f"The key must be a name without '/', not {key!r}.")
    if key in adata.uns and not (isinstance(adata.uns[key], Mapping) and "format_version" in adata.uns[key]):
        advice = Advice("rename that entry", "choose another `key_added`")
        raise InputError(f"uns[{key!r}] holds something other than a fit.", advice)
    if adata.isbacked and adata.is_view and not copy:
        raise InputError(
            "A view of a backed AnnData cannot store results. Pass copy=True, or call .to_memory()."
        )


def output_adata(adata: AnnData, copy: bool) -> AnnData:
    """Return the object that receives the results: `adata` itself, or a copy in memory."""
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    return adata


def write_fit(
    adata: AnnData,
    key: str,
    signals: TissueSignals,
    maps: np.ndarray,
    expression: Components,
    genes: GeneResults,
    effects: np.ndarray,
    record: dict[str, Any],
) -> None:
    """Replace any fit under `key` with this one.

    Values for spots are in the canonical order. `effects` is fitted genes × terms of the signals' design.
    """
    _clear_for_fit(adata, key)
    restore = signals.spots.restore
    log_depth = signals.residualise(np.log(np.maximum(signals.depth_or_ones, _MIN_RELATIVE_DEPTH))[:, None])[
        :, 0
    ]
    adata.obsm[f"X_{key}"] = restore(maps).astype(np.float32)
    adata.obsm[f"{key}_expression"] = restore(expression.scores).astype(np.float32)
    adata.obs[f"{key}_log_depth"] = restore(log_depth).astype(np.float32)
    if expression.axes is not None:
        adata.varm[f"{key}_expression_axes"] = genes.for_all_genes(expression.axes)
    for name in ("codes", "scores", "probability"):
        adata.varm[f"{key}_{name}"] = genes.for_all_genes(getattr(genes, name))
    adata.var[f"{key}_used"] = genes.used
    adata.var[f"{key}_noise"] = genes.for_all_genes(0 if genes.noise is None else genes.noise)
    _write_effects(adata, key, signals, genes, effects)
    _write_record(adata, key, record, signals.spots.found)


def _write_effects(
    adata: AnnData, key: str, signals: TissueSignals, genes: GeneResults, effects: np.ndarray
) -> None:
    """Store the design and its effects, with the offset for depth as a last term whose effect is 1."""
    design = np.column_stack([signals.design, np.log(signals.depth_or_ones)])
    effects = genes.for_all_genes(np.column_stack([effects, np.ones(len(effects))]), np.float64)
    numbered = [f"term_{number}" for number in range(1, design.shape[1] - 1)]
    terms = [f"level_{digest(effects)[:8]}", *numbered, "log_depth"]
    adata.obsm[f"{key}_design"] = pd.DataFrame(signals.spots.restore(design), adata.obs_names, terms)
    adata.varm[f"{key}_effects"] = pd.DataFrame(effects, adata.var_names, terms)


def _write_record(adata: AnnData, key: str, record: dict[str, Any], sections: Sections | None) -> None:
    # Files have no portable way to hold None.
    params = {name: value for name, value in record["params"].items() if value is not None}
    if sections is not None and sections.column not in adata.obs and len(sections.names) > 1:
        adata.obs[f"{key}_section"] = sections.labels
        params["library_key"] = f"{key}_section"
    # A projection keeps its reference's id, since it has the same programmes.
    if not record.get("projected"):
        record = record | {"fit_id": digest(adata.varm[f"{key}_codes"])[:12]}
    if "fit_id" in record:
        adata.obs[f"{key}_fit"] = pd.Categorical([record["fit_id"]]).repeat(adata.n_obs)
    adata.uns[key] = record | {"format_version": FIELDS_VERSION, "params": params}


def digest(values: np.ndarray) -> str:
    """Hash an array, to tell the fields of one fit from those of another."""
    return hashlib.sha256(values.tobytes()).hexdigest()


def _clear_for_fit(adata: AnnData, key: str) -> None:
    """Remove an earlier fit under this key, and warn of other packages' results that depend on it."""
    derived = [name for name, entry in adata.uns.items() if _is_derived(entry, key)]
    if derived and f"X_{key}" in adata.obsm:
        warn(
            f"The entries {examples(derived)} of uns were computed from the fit that is being "
            "replaced. Compute them again, with all that builds on them."
        )
    if f"{key}_region" in adata.obs:
        note(f"obs['{key}_region'] belonged to the fit that has been replaced, and was removed with it.")
    drop_fit(adata, key)


def _is_derived(entry: Any, key: str) -> bool:
    """Tell whether this is Scanpy's record of a tool that was run on the fit's maps or regions."""
    return any(scanpy_param(entry, name) in (f"X_{key}", f"{key}_region") for name in ("use_rep", "groupby"))


def scanpy_param(entry: Any, name: str) -> str | None:
    """Return a parameter of the Scanpy tool that left this entry of ``uns``, or None for any other entry."""
    params = entry.get("params") if isinstance(entry, Mapping) else None
    return str(params.get(name)) if isinstance(params, Mapping) else None
