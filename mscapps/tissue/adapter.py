"""Tissue sections as signals: a gene is a signal, and a spot is a position."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.engine import RemoteRows, converted, per_row
from mscapps.text.files import examples, warn
from mscapps.tissue.expression import expression_matrix, in_order_of_var, require_counts, values_of
from mscapps.tissue.features import feature_kinds
from mscapps.tissue.sections import LibraryKey, Sections, find_sections, spot_coordinates
from mscapps.tissue.spots import canonical_order, spot_graph

# In ranges of a gene's values.
_FAR_FROM_ZERO = 100


@dataclass(frozen=True)
class Spots:
    """The spots in canonical order: position j is row `order[j]` of the AnnData."""

    order: np.ndarray
    coords: np.ndarray
    sections: np.ndarray
    library_key: LibraryKey
    found: Sections | None = None

    @classmethod
    def of(cls, adata: AnnData, spatial_key: str, library_key: LibraryKey) -> "Spots":
        if not isinstance(adata, AnnData):
            raise TypeError(f"Expected an AnnData, not {type(adata).__name__}. For plain arrays use msc.MSC.")
        if adata.n_obs < 2 or adata.n_vars < 1:
            raise ValueError(
                f"adata has {adata.n_obs} spots and {adata.n_vars} genes. Check the filters that made it."
            )
        for name in ("obs", "var"):
            # anndata's read_lazy leaves even these tables on disk.
            if not isinstance(table := getattr(adata, name), pd.DataFrame):
                setattr(adata, name, table.to_memory())
        coords = spot_coordinates(adata, spatial_key)
        found = find_sections(adata, library_key, spatial_key)
        order = canonical_order(coords, found.codes, adata.obs_names.to_numpy())
        switched_off = isinstance(library_key, bool | np.bool_)
        return cls(order, coords[order], found.codes[order], False if switched_off else found.column, found)

    def say_doubts(self) -> None:
        """Warn of each guess at the sections, and of spots that still lie on top of each other."""
        if self.found is not None and self.library_key is not False:
            self.found.say_doubts(self.restore(self.coords))

    @cached_property
    def graph(self) -> sparse.csr_array:
        return spot_graph(self.coords, self.sections)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Put one row per position back in the AnnData's order."""
        return values[np.argsort(self.order)]


@dataclass(frozen=True)
class TissueSignals:
    """Genes × spots, with each spot's relative `depth` (for counts) and its covariates.

    The `matrix` is in CSR form, here or in parts on Dask's workers. Any `baseline`, genes × sections or
    genes × 1, has been subtracted from it. `is_gene` is False for its controls.
    """

    spots: Spots
    matrix: Any
    counts: bool
    depth: np.ndarray | None
    covariates: np.ndarray | None
    covariate_names: tuple[str, ...] = ()
    baseline: np.ndarray | None = None
    is_gene: np.ndarray | bool = True

    @property
    def offset(self) -> np.ndarray | None:
        return None if self.depth is None else np.log(self.depth)

    @cached_property
    def spots_per_gene(self) -> np.ndarray:
        return per_row(lambda genes: np.diff(genes.indptr), self.matrix)

    def of_genes(self, chosen: np.ndarray | slice) -> "TissueSignals":
        matrix = self.matrix[chosen]
        matrix = matrix.persisted() if isinstance(matrix, RemoteRows) else matrix
        return replace(
            self,
            matrix=matrix,
            baseline=None if self.baseline is None else self.baseline[chosen],
            is_gene=True,
        )

    @property
    def design(self) -> np.ndarray:
        """Spots × terms: a column of ones, then the covariates."""
        ones = np.ones((len(self.spots.order), 1))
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
    """`size_factors` is True for each spot's total, False for none, a column of ``obs`` or an array."""
    if not counts and size_factors is not False:
        raise ValueError(
            "size_factors are for counts. With family='gaussian', normalise first or use covariates."
        )
    design, names = _design(adata, spots, covariate_names(covariates), intercept and section_effects)
    free_baseline = intercept and not counts
    source = values_of(adata, layer, use_raw)
    matrix: Any = expression_matrix(source, exact=free_baseline)
    is_gene = _genes(adata.raw.var if use_raw else adata.var)
    if counts:
        require_counts(
            adata, source, matrix if is_gene.all() else _columns(matrix, is_gene), projecting=projecting
        )
    totals = (
        row_totals(matrix) if is_gene.all() else per_row(lambda rows: rows @ is_gene.astype(float), matrix)
    )
    if use_raw:
        pick = in_order_of_var(adata)
        matrix = converted(lambda rows: (rows @ pick).sorted_indices(), matrix, adata.n_vars)
        is_gene = is_gene @ pick > 0
    if counts and not totals.all():
        warnings.warn(
            f"{np.count_nonzero(totals == 0)} spots have no reads. They are fitted, but their values come "
            "from their neighbours or the average; filter them out if they are not tissue.",
            stacklevel=3,
        )
    depth = None if size_factors is False else _depth(adata, size_factors, totals)[spots.order]
    remote = isinstance(matrix, RemoteRows)
    by_gene = matrix.transposed(spots.order) if remote else matrix[spots.order].T.tocsr()
    baseline = None
    if free_baseline:
        groups = spots.sections if section_effects else np.zeros_like(spots.sections)
        baseline = per_row(partial(_baseline, groups=groups), by_gene)
        by_gene = converted(partial(_without_baseline, groups=groups), by_gene, adata.n_obs)
    by_gene = by_gene.persisted() if remote else by_gene
    spots.say_doubts()
    if "in_tissue" in adata.obs and (n_outside := int(adata.obs["in_tissue"].isin([0, "0"]).sum())):
        warn(
            f"obs['in_tissue'] marks {n_outside:,} spots as outside the tissue, and they are fitted too. "
            "Remove them first, as msc.io.read_spatial does."
        )
    return TissueSignals(spots, by_gene, counts, depth, design, names, baseline, is_gene)


def _genes(var: pd.DataFrame) -> np.ndarray:
    """Mark the features that are genes, or all if none is, as in a panel of antibodies."""
    is_gene = feature_kinds(var) == "gene"
    if is_gene.all() or not is_gene.any():
        return np.ones(len(var), dtype=bool)
    warn(
        f"Controls, antibodies or annotation make up {np.sum(~is_gene):,} of the {len(var):,} features "
        f"({examples(var.index[~is_gene])}). They do not count towards depth, and are fitted only if "
        "mask_var asks for them."
    )
    return is_gene


def _columns(matrix: Any, chosen: np.ndarray) -> Any:
    return converted(lambda rows: rows[:, chosen], matrix, int(chosen.sum()))


def _baseline(genes: sparse.csr_array, groups: np.ndarray) -> np.ndarray:
    """A gene's lowest value in each group of spots, if it is so far from zero that float32 would blur it."""
    entries, shape = genes.tocoo(), (genes.shape[0], groups.max() + 1)
    cell = entries.row, groups[entries.col]
    lowest, highest, stored = np.full(shape, np.inf), np.full(shape, -np.inf), np.zeros(shape, int)
    np.minimum.at(lowest, cell, entries.data)
    np.maximum.at(highest, cell, entries.data)
    np.add.at(stored, cell, 1)
    far = (stored == np.bincount(groups)) & (np.abs(lowest) > _FAR_FROM_ZERO * (highest - lowest))
    return np.where(far, lowest, 0)


def _without_baseline(genes: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    entries = genes.tocoo()
    values = entries.data - _baseline(genes, groups)[entries.row, groups[entries.col]]
    shifted = sparse.csr_array((values.astype(np.float32), (entries.row, entries.col)), genes.shape)
    shifted.eliminate_zeros()
    return shifted


def covariate_names(covariates: Any) -> list[str]:
    several = isinstance(covariates, Iterable) and not isinstance(covariates, str | pd.DataFrame)
    names = list(covariates) if several else [] if covariates is None else [covariates]
    if not all(isinstance(name, str) for name in names):
        raise TypeError("covariates are names of columns of adata.obs. Store the values there first.")
    return list(map(str, names))


def aligned(values: Any, names: pd.Index, argument: str) -> np.ndarray:
    """An array in the order of `names`. A Series or DataFrame that has them as labels goes by label."""
    if isinstance(values, pd.Series | pd.DataFrame) and not isinstance(values.index, pd.RangeIndex):
        labels = values.index.astype(str)
        known = names.isin(labels)
        if len(labels) != len(names) or (labels[known] != names[known]).any():
            if not (labels.is_unique and known.all()):
                raise ValueError(
                    f"The labels of {argument} do not match the {len(names)} names in adata one to one. "
                    "Reindex it by those names, or pass an array in their order."
                )
            values = values.iloc[labels.get_indexer(names)]
    array = np.ma.masked_array(values)
    # By way of a list, objects and pandas' own types become plain ones, and masked entries None.
    return np.array(array.tolist()) if array.dtype == object or array.mask.any() else np.asarray(array)


def row_totals(matrix: Any) -> np.ndarray:
    return per_row(lambda rows: rows.sum(axis=1, dtype=np.float64), matrix)


def _obs_column(adata: AnnData, name: str, argument: str) -> pd.Series:
    if name not in adata.obs:
        raise KeyError(f"adata.obs has no column {name!r}. Set {argument} from {list(adata.obs)}.")
    if adata.obs[name].isna().any():
        raise ValueError(f"adata.obs[{name!r}] is missing for some spots. Fill it in, or remove those spots.")
    return adata.obs[name]


def _depth(adata: AnnData, size_factors: Any, totals: np.ndarray) -> np.ndarray:
    if isinstance(size_factors, str):
        size_factors = _obs_column(adata, size_factors, "size_factors")
    depth = (
        totals if size_factors is True else aligned(size_factors, adata.obs_names, "size_factors").squeeze()
    )
    if depth.shape != totals.shape or depth.dtype.kind not in "fiu":
        raise ValueError(f"size_factors needs one number for each of the {len(totals)} spots.")
    if not np.all(np.isfinite(depth) & ((depth > 0) | ((depth == 0) & (totals == 0)))):
        raise ValueError(
            "size_factors must be positive and finite for every spot with reads. Do not take their log."
        )
    if not depth.any():
        raise ValueError("adata has no reads at all. Check the layer, and the filters that made it.")
    positive = depth[depth > 0]
    return np.where(depth > 0, depth, 1e-3 * positive.min()) / np.median(positive)


def _design(
    adata: AnnData, spots: Spots, names: list[str], section_effects: bool
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Section indicators and covariates, less any that the others account for; and the names left."""
    columns = [spots.sections == section for section in range(1, spots.sections.max() + 1) if section_effects]
    owners = [""] * len(columns)
    for name in names:
        column = _obs_column(adata, name, "covariates").iloc[spots.order]
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(np.float64)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"adata.obs[{name!r}] has infinite values. Replace them, or remove those spots."
                )
            columns.append((values - values.mean()) / (values.std() or 1))
        else:
            levels = pd.Categorical(column).remove_unused_categories()
            if len(levels.categories) > len(levels) / 3:
                raise ValueError(
                    f"adata.obs[{name!r}] has {len(levels.categories)} categories for {len(levels)} spots, "
                    "too many for a covariate. If it holds numbers as text, convert it with astype(float)."
                )
            columns += [levels.codes == level for level in range(1, len(levels.categories))]
        owners += [name] * (len(columns) - len(owners))
    design = np.column_stack([np.ones(len(spots.order)), *columns])
    kept = independent_columns(design)[1:]
    used = dict.fromkeys(filter(None, (owners[column - 1] for column in kept)))
    return np.ascontiguousarray(design[:, kept]) if len(kept) else None, tuple(used)


def independent_columns(design: np.ndarray) -> np.ndarray:
    """The columns that those before them do not account for, the first among them."""
    kept = [0]
    for number, values in enumerate(design.T[1:], 1):
        left = values - design[:, kept] @ np.linalg.lstsq(design[:, kept], values, rcond=None)[0]
        if np.linalg.norm(left) > 1e-4 * np.linalg.norm(values):
            kept.append(number)
    return np.array(kept)
