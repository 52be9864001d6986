"""Build the terms that are modelled beside the atoms: each spot's depth, section and covariates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.messages import InputError, InputTypeError, examples, note
from mscapps.tissue.prepare.expression import aligned
from mscapps.tissue.spots.columns import named_column
from mscapps.tissue.spots.neighbours import Spots

# A spot without reads gets this share of the lowest depth among the others.
_EMPTY_SPOT_DEPTH_RATIO = 1e-3
# A column is redundant if its residual on the others has less than this share of its norm.
_MIN_RESIDUAL_SHARE = 1e-4


def relative_depth(adata: AnnData, size_factors: Any, totals: np.ndarray) -> np.ndarray:
    """Return each spot's depth, divided by the median depth.

    `size_factors` is True to use the `totals`, the name of a column of ``obs``, or an array.
    """
    if isinstance(size_factors, str):
        size_factors = _obs_column(adata, size_factors, "size_factors")
    depth = totals
    if size_factors is not True:
        depth = aligned(size_factors, adata.obs_names, "size_factors").squeeze()
    if depth.shape != totals.shape or depth.dtype.kind not in "fiu":
        raise InputError(f"size_factors needs one number for each of the {len(totals)} spots.")
    if not np.all(np.isfinite(depth) & ((depth > 0) | ((depth == 0) & (totals == 0)))):
        raise InputError(
            "size_factors must be positive and finite for every spot with reads. Do not take their log."
        )
    if not depth.any():
        raise InputError("The data have no reads at all. Check the layer, and the filters that were applied.")
    positive = depth[depth > 0]
    return np.where(depth > 0, depth, _EMPTY_SPOT_DEPTH_RATIO * positive.min()) / np.median(positive)


def covariate_names(covariates: Any) -> list[str]:
    """Return the argument `covariates` as a list of column names."""
    if covariates is None:
        return []
    several = isinstance(covariates, Iterable) and not isinstance(covariates, str | pd.DataFrame)
    names = list(covariates) if several else [covariates]
    if not all(isinstance(name, str) for name in names):
        raise InputTypeError("covariates are names of columns of adata.obs. Store the values there first.")
    return list(map(str, names))


def design_matrix(
    adata: AnnData, spots: Spots, names: list[str], section_effects: bool
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Build the columns for sections and covariates, without any that are redundant.

    Also return the names of the covariates that remain. The matrix is None if it has no columns.
    """
    columns = [np.ones(len(spots))]
    if section_effects:
        columns += [spots.sections == section for section in range(1, spots.sections.max() + 1)]
    name_of = {}
    for name in names:
        for column in covariate_columns(_obs_column(adata, name, "covariates").iloc[spots.order]):
            name_of[len(columns)] = name
            columns.append(column)
    design = np.column_stack(columns)
    kept = independent_columns(design)[1:]
    used = tuple(dict.fromkeys(name_of[number] for number in kept if number in name_of))
    if redundant := [name for name in names if name not in used]:
        note(
            f"The covariates {examples(redundant)} were left out, as they are constant or follow from the "
            "sections and the other covariates."
        )
    return (np.ascontiguousarray(design[:, kept]) if len(kept) else None), used


def independent_columns(design: np.ndarray) -> np.ndarray:
    """Return the indices of the columns that are linearly independent of those before them, from 0."""
    kept = [0]
    for number, values in enumerate(design.T[1:], 1):
        left = values - design[:, kept] @ np.linalg.lstsq(design[:, kept], values, rcond=None)[0]
        if np.linalg.norm(left) > _MIN_RESIDUAL_SHARE * np.linalg.norm(values):
            kept.append(number)
    return np.array(kept)


def covariate_columns(column: pd.Series) -> list[np.ndarray]:
    """Encode a covariate as standardised numbers, or as an indicator of each category but the first."""
    field = f"obs[{column.name!r}]"
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(np.float64)
        if not np.isfinite(values).all():
            raise InputError(f"{field} has infinite values. Replace them, or remove those spots.")
        return [(values - values.mean()) / (values.std() or 1)]
    labels = pd.Categorical(column).remove_unused_categories()
    if len(labels.categories) > len(labels) / 3:
        raise InputError(
            f"{field} has {len(labels.categories)} categories for {len(labels)} spots, too many for a "
            "covariate. If it holds numbers as text, convert it to a numeric type."
        )
    return [labels.codes == code for code in range(1, len(labels.categories))]


def _obs_column(adata: AnnData, name: str, argument: str) -> pd.Series:
    column = named_column(adata, "obs", name, argument)
    if column.isna().any():
        raise InputError(f"obs[{name!r}] is missing for some spots. Fill it in, or remove those spots.")
    return column
