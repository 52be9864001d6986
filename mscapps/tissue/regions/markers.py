"""Find each region's marker genes."""

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.compute.blocks import each_part, evenly_spaced, stack_rows
from mscapps.messages import UserError
from mscapps.storage.anndata_record import stored_params
from mscapps.tissue.prepare.expression import Values, expression_matrix, numbered, values_of
from mscapps.tissue.prepare.normalising import LARGEST_LOG, are_whole_counts
from mscapps.tissue.results.fields import gene_names, stored_regions

_N_SAMPLED_SPOTS = 5000
_MIN_SAMPLE_PER_REGION = 100


def marker_genes(adata: AnnData, key: str, n_genes: int, gene_symbols: str | None) -> dict[int, list[str]]:
    """Return, by region code, the fitted genes that are most significantly higher in that region.

    Scanpy's t-test compares each region with all others, on a sample if the tissue is large. The result is
    empty if the matrix that was fitted has been removed.
    """
    params = stored_params(adata, key)
    codes = stored_regions(adata, key).codes
    try:
        values = values_of(adata, params.layer, params.use_raw)
    except UserError:
        return {}
    genes = np.flatnonzero(adata.var.get(f"{key}_used", np.ones(adata.n_vars)))
    columns = genes
    if values.use_raw:
        columns = numbered(adata.raw.var_names).get_indexer(numbered(adata.var_names))[genes]
    samples = _samples(codes)
    if len(samples) < 2 or not len(genes):
        return {}
    spots = np.sort(np.concatenate(list(samples.values())))
    logged = _log_expression(values, spots, columns, fitted_as_counts=params.family != "gaussian")
    groups = pd.DataFrame({"region": pd.Categorical(codes[spots].astype(str))}, index=spots.astype(str))
    sample = AnnData(logged, groups, pd.DataFrame(index=genes.astype(str)))
    # Scanpy is imported only now, since that takes seconds.
    from scanpy.tools import rank_genes_groups

    # Its warnings are about fold changes, which are not used, and the layout of its own tables.
    with warnings.catch_warnings(action="ignore"):
        rank_genes_groups(sample, "region", method="t-test", n_genes=min(max(n_genes, 1), len(genes)))
    ranked = sample.uns["rank_genes_groups"]
    raised = {code: ranked["names"][str(code)][ranked["scores"][str(code)] > 0] for code in samples}
    names = gene_names(adata, gene_symbols)
    return {code: list(names[top[:n_genes].astype(int)]) for code, top in raised.items()}


def _samples(codes: np.ndarray) -> dict[int, np.ndarray]:
    """Sample spots from each region that has enough of them for a test."""
    samples = {}
    for code in range(int(codes.max()) + 1):
        spots = np.flatnonzero(codes == code)
        if len(spots) > 1:
            quota = max(len(spots) * _N_SAMPLED_SPOTS // len(codes), _MIN_SAMPLE_PER_REGION)
            samples[code] = evenly_spaced(spots, quota)
    return samples


def _log_expression(
    values: Values, spots: np.ndarray, columns: np.ndarray, fitted_as_counts: bool
) -> np.ndarray:
    """Return dense spots × genes. Counts are normalised by depth and logged; other values are kept."""
    matrix = expression_matrix(values._replace(stored=values.stored[spots]))
    rows = stack_rows(each_part(lambda part, _: part, matrix))
    chosen = rows[:, columns].toarray().astype(np.float64)
    # Users often normalise X after the fit, and fractional counts are told from logs by their size.
    if are_whole_counts(values._replace(stored=rows)) or (fitted_as_counts and rows.max() > LARGEST_LOG):
        totals = np.maximum(rows.sum(axis=1), 1e-6)[:, None]
        return np.log1p(np.maximum(chosen, 0) * np.median(totals) / totals)
    return chosen
