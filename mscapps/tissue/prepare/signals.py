"""Build the genes × spots matrix that the model is fitted to, with the spots' depth and covariates."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.compute.blocks import RemoteRows, converted, per_row
from mscapps.messages import Advice, InputError, Message, counted, examples, warn
from mscapps.tissue.prepare.design import covariate_names, design_matrix, independent_columns, relative_depth
from mscapps.tissue.prepare.expression import Values, expression_matrix, raw_to_var_matrix, values_of
from mscapps.tissue.prepare.features import feature_kinds
from mscapps.tissue.prepare.normalising import require_counts
from mscapps.tissue.spots.neighbours import Spots

# A baseline is subtracted from a gene whose values lie this many times their range away from zero.
_MIN_BASELINE_RATIO = 100


@dataclass(frozen=True)
class TissueSignals:
    """A genes × spots matrix, with each spot's relative `depth` (for counts) and its covariates.

    The `matrix` is in CSR form, either in memory or in parts on Dask's workers. The `baseline`, genes ×
    sections or genes × 1, has been subtracted from it if there is one. `is_gene` is False for rows that are
    not genes, such as controls. `totals` are the spots' reads of all genes, fitted or not.
    """

    spots: Spots
    matrix: Any
    counts: bool
    depth: np.ndarray | None
    covariates: np.ndarray | None
    covariate_names: tuple[str, ...] = ()
    baseline: np.ndarray | None = None
    is_gene: np.ndarray | bool = True
    totals: np.ndarray | None = None

    @property
    def depth_or_ones(self) -> np.ndarray:
        return np.ones(len(self.spots)) if self.depth is None else self.depth

    @cached_property
    def reads_per_gene(self) -> np.ndarray:
        return _row_totals(self.matrix)

    @cached_property
    def spots_per_gene(self) -> np.ndarray:
        return per_row(lambda genes: np.diff(genes.indptr), self.matrix)

    def of_genes(self, chosen: np.ndarray) -> "TissueSignals":
        """Return the signals of the `chosen` genes."""
        baseline = None if self.baseline is None else self.baseline[chosen]
        return replace(self, matrix=_persisted(self.matrix[chosen]), baseline=baseline, is_gene=True)

    def on_spots(self, chosen: np.ndarray) -> tuple["TissueSignals", np.ndarray]:
        """Return the signals at the `chosen` spots, and the columns of the design that stay independent."""
        design = self.design[chosen]
        terms = independent_columns(design)
        part = replace(
            self,
            spots=self.spots.subset(chosen),
            matrix=_persisted(_columns(self.matrix, chosen)),
            depth=None if self.depth is None else self.depth[chosen],
            covariates=design[:, terms[1:]] if len(terms) > 1 else None,
            baseline=None,
            totals=None,
        )
        return part, terms

    @property
    def design(self) -> np.ndarray:
        """The spots × terms design matrix: a column of ones, then the covariates."""
        ones = np.ones((len(self.spots), 1))
        return ones if self.covariates is None else np.hstack([ones, self.covariates])

    def residualise(self, values: np.ndarray) -> np.ndarray:
        """Remove from each column its mean and what the covariates explain."""
        return values - self.design @ np.linalg.lstsq(self.design, values, rcond=None)[0]


def tissue_signals(
    adata: AnnData,
    spots: Spots,
    *,
    layer: str | None,
    counts: bool,
    size_factors: Any,
    covariates: Any,
    section_effects: bool,
    intercept: bool = True,
    use_raw: bool = False,
    projecting: bool = False,
) -> TissueSignals:
    """Check the expression values of an AnnData, and arrange them as genes × spots.

    `size_factors` is True for each spot's total, False for none, a column of ``obs`` or an array.
    `projecting` changes only the advice that is given when the values are not counts.
    """
    if not counts and size_factors is not False:
        raise InputError(
            Message("`size_factors` are for counts, not for `family='gaussian'`."),
            Advice("normalise the values first", "use `covariates`"),
        )
    design, names = design_matrix(adata, spots, covariate_names(covariates), intercept and section_effects)
    free_baseline = intercept and not counts
    source = values_of(adata, layer, use_raw)
    matrix: Any = expression_matrix(source, exact=free_baseline)
    is_gene = _mark_genes(adata.raw.var if use_raw else adata.var)
    depth = totals = None
    if counts:
        totals = _reads_per_spot(adata, source, matrix, is_gene, projecting)
        if size_factors is not False:
            depth = relative_depth(adata, size_factors, totals)[spots.order]
        totals = totals[spots.order]
    if use_raw:
        pick = raw_to_var_matrix(adata)
        matrix = converted(lambda rows: (rows @ pick).sorted_indices(), matrix, adata.n_vars)
        is_gene = is_gene @ pick > 0
    if isinstance(matrix, RemoteRows):
        by_gene = matrix.transposed(spots.order)
    else:
        by_gene = matrix[spots.order].T.tocsr()
    baseline = None
    if free_baseline:
        groups = spots.sections if section_effects else np.zeros_like(spots.sections)
        baseline = per_row(partial(_baseline, groups=groups), by_gene)
        by_gene = converted(partial(_without_baseline, groups=groups), by_gene, adata.n_obs)
    spots.warn_of_guesses()
    if "in_tissue" in adata.obs and (n_outside := int(adata.obs["in_tissue"].isin([0, "0"]).sum())):
        warn(
            f"obs['in_tissue'] marks {counted(n_outside, 'spot')} as outside the tissue, but all are fitted.",
            Advice("remove those spots first, as `msc.io.read_spatial` does"),
        )
    return TissueSignals(spots, _persisted(by_gene), counts, depth, design, names, baseline, is_gene, totals)


def _mark_genes(var: pd.DataFrame) -> np.ndarray:
    """Mark the features that are genes, or all if none is, as in a panel of antibodies."""
    is_gene = feature_kinds(var) == "gene"
    if is_gene.all() or not is_gene.any():
        return np.ones(len(var), dtype=bool)
    warn(
        f"Controls, antibodies or annotation make up {np.sum(~is_gene):,} of the {len(var):,} features "
        f"({examples(var.index[~is_gene])}). They do not count towards depth, and by default are not fitted.",
        Advice("to fit them, include them in `mask_var`"),
    )
    return is_gene


def _reads_per_spot(
    adata: AnnData, source: Values, matrix: Any, is_gene: np.ndarray, projecting: bool
) -> np.ndarray:
    """Check that the genes' values are counts, and return each spot's total."""
    genes = matrix if is_gene.all() else _columns(matrix, np.flatnonzero(is_gene))
    require_counts(adata, source, genes, projecting=projecting)
    totals = _row_totals(genes)
    if n_empty := int(np.sum(totals == 0)):
        warn(
            f"There are no reads in {counted(n_empty, 'spot')}. Such spots are fitted, but their values come "
            "from their neighbours or the average. Filter them out if they are not tissue."
        )
    return totals


def _row_totals(matrix: Any) -> np.ndarray:
    return per_row(lambda rows: rows.sum(axis=1, dtype=np.float64), matrix)


def _columns(matrix: Any, chosen: np.ndarray) -> Any:
    return converted(lambda rows: rows[:, chosen], matrix, len(chosen))


def _persisted(matrix: Any) -> Any:
    return matrix.persisted() if isinstance(matrix, RemoteRows) else matrix


def _baseline(genes: sparse.csr_array, groups: np.ndarray) -> np.ndarray:
    """Return each gene's lowest value in each group, where that is so large that float32 would lose detail.

    Elsewhere the baseline is 0.
    """
    entries = genes.tocoo()
    shape = (genes.shape[0], groups.max() + 1)
    cell = entries.row, groups[entries.col]
    lowest, highest = np.full(shape, np.inf), np.full(shape, -np.inf)
    stored = np.zeros(shape, int)
    np.minimum.at(lowest, cell, entries.data)
    np.maximum.at(highest, cell, entries.data)
    np.add.at(stored, cell, 1)
    far = (stored == np.bincount(groups)) & (np.abs(lowest) > _MIN_BASELINE_RATIO * (highest - lowest))
    return np.where(far, lowest, 0)


def _without_baseline(genes: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    entries = genes.tocoo()
    values = entries.data - _baseline(genes, groups)[entries.row, groups[entries.col]]
    shifted = sparse.csr_array((values.astype(np.float32), (entries.row, entries.col)), genes.shape)
    shifted.eliminate_zeros()
    return shifted
