"""Write a fit into an AnnData, all at once. docs/formats.md lists the fields."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from mscapps.adapters.results import FORMAT_VERSION
from mscapps.adapters.tissue import TissueSignals
from mscapps.engine.choosing import FINDINGS
from mscapps.model import MSC


@dataclass(frozen=True)
class GeneResults:
    """One row for each gene that the boolean mask `used` selects."""

    used: np.ndarray
    codes: np.ndarray
    scores: np.ndarray
    probability: np.ndarray
    noise: np.ndarray | None


def check_writable(adata: AnnData, key: Any, copy: bool) -> None:
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"The key must be a name without '/', not {key!r}.")
    if key in adata.uns and "format_version" not in getattr(adata.uns[key], "keys", list)():
        raise ValueError(f"adata.uns[{key!r}] holds something other than a fit. Choose another key.")
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError(
            "A view of a backed AnnData cannot store results. Pass copy=True, or call .to_memory()."
        )


def target_of(adata: AnnData, copy: bool) -> AnnData:
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    return adata


def findings_of(model: MSC, order: np.ndarray) -> dict[str, Any]:
    """What the fit chose and measured. Arrays have a value for each atom, and are put in the maps' order."""
    found = {name: getattr(model, f"{name}_") for name in FINDINGS}
    return {
        name: value[order] if isinstance(value, np.ndarray) else value
        for name, value in found.items()
        if value is not None
    }


def write_fit(
    adata: AnnData,
    key: str,
    signals: TissueSignals,
    maps: np.ndarray,
    expression: np.ndarray,
    genes: GeneResults,
    record: dict[str, Any],
) -> None:
    def for_all_genes(values: np.ndarray) -> np.ndarray:
        full = np.zeros((adata.n_vars, *values.shape[1:]), np.float32)
        full[genes.used] = values
        return full

    restore = signals.spots.restore
    depth = np.ones(adata.n_obs) if signals.depth is None else signals.depth
    # A few reads say little about depth, so the log is taken of no less than a twentieth of the median.
    log_depth = signals.residualise(np.log(np.maximum(depth, 0.05))[:, None])[:, 0]
    adata.obsm[f"X_{key}"] = restore(maps).astype(np.float32)
    adata.obsm[f"{key}_expression"] = restore(expression).astype(np.float32)
    adata.obs[f"{key}_log_depth"] = restore(log_depth).astype(np.float32)
    for name in ("codes", "scores", "probability"):
        adata.varm[f"{key}_{name}"] = for_all_genes(getattr(genes, name))
    adata.var[f"{key}_used"] = genes.used
    adata.var[f"{key}_noise"] = for_all_genes(
        np.zeros(len(genes.codes)) if genes.noise is None else genes.noise
    )
    # Files have no portable way to hold None.
    params = {name: value for name, value in record["params"].items() if value is not None}
    adata.uns[key] = record | {"format_version": FORMAT_VERSION, "params": params}
