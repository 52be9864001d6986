"""Keep each spot's observed values of every programme's top genes, from which levels are measured.

They are stored with the fit, so that the levels do not change when ``X`` is normalised or genes are removed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.compute.blocks import each_part, stack_rows
from mscapps.tissue.results.enrichment import Enrichment, enrichment_of
from mscapps.tissue.results.fields import digest
from mscapps.tissue.results.observed import Observed, find_observed


@dataclass(frozen=True)
class TopValues:
    """Spots × K `values` of the top genes, against those of the average spot.

    Counts are summed, and scaled so that they equal the `depth` in a spot where the genes have their usual
    share. Normalised values are averaged, and the usual value is subtracted.
    """

    values: np.ndarray
    depth: np.ndarray


def measure_top_values(observed: Observed, found: Enrichment, usual: np.ndarray | None = None) -> TopValues:
    """Combine each programme's top genes. `usual` are the genes' means in the average spot, if not here."""
    usual = found.means if usual is None else usual
    values = np.empty((len(observed.depth), found.specificity.shape[1]))
    for atom, genes in enumerate(found.leading_genes()):
        if not len(genes):
            values[:, atom] = observed.depth if observed.counts else 0
            continue
        rows = stack_rows(each_part(lambda part, _: part, observed.matrix[np.sort(genes)]))
        total, expected = rows.sum(axis=0, dtype=np.float64), usual[genes].sum()
        values[:, atom] = (
            total / max(expected, 1e-300) if observed.counts else (total - expected) / len(genes)
        )
    return TopValues(values, observed.depth)


def write_top_values(adata: AnnData, key: str, top: TopValues) -> None:
    """Store the values, which must be in the order of ``obs``, after the enrichment."""
    table = np.column_stack([top.values, top.depth]).astype(np.float32)
    adata.obsm[f"{key}_top_values"] = pd.DataFrame(
        table, adata.obs_names, _columns(enrichment_of(adata, key))
    )


def top_values_of(adata: AnnData, key: str) -> TopValues | None:
    """Read the stored values, or measure them again if other genes are now listed, or else return None."""
    found = enrichment_of(adata, key)
    stored = adata.obsm.get(f"{key}_top_values")
    if stored is not None and list(stored) == _columns(found) and stored.notna().all(axis=None):
        table = stored.to_numpy(np.float64)
        return TopValues(table[:, :-1], table[:, -1])
    if (observed := find_observed(adata, key)) is None:
        return None
    means = observed.matrix.sum(axis=1, dtype=np.float64) / observed.depth.sum()
    return measure_top_values(observed, found, means)


def _columns(found: Enrichment) -> list[str]:
    """Name each column by a hash of its genes' ranks, which changes whenever the genes do."""
    ranks = (found.specificity[genes, atom] for atom, genes in enumerate(found.leading_genes()))
    return [*(f"atom_{atom}_{digest(values)[:8]}" for atom, values in enumerate(ranks)), "depth"]
