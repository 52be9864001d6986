"""Read a reference of labelled cells, or of mean profiles, and sum its reads by type."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.compute.blocks import each_part, stack_rows
from mscapps.messages import (
    Advice,
    InputError,
    InputKeyError,
    InputTypeError,
    Message,
    counted,
    examples,
    note,
    warn,
)
from mscapps.text.files import existing_path
from mscapps.tissue.prepare.expression import Values, all_values, as_csr, expression_matrix
from mscapps.tissue.prepare.normalising import LARGEST_LOG, sign_of_normalising
from mscapps.tissue.read.number_table import read_number_table
from mscapps.tissue.read.stored_anndata import is_h5ad, is_zarr, load_h5ad, load_zarr
from mscapps.tissue.spots.neighbours import group_matrix

# A type with fewer cells than this gets a warning.
FEW_CELLS = 10
# A table does not say how many reads are behind it. Its typical profile is trusted as if it had this many.
_READS_PER_PROFILE = 1e6
_NO_LABEL = ("", "nan", "NaN", "NA", "None", "<NA>")
# Counts have been recovered if this share of the values are within this distance of a whole number.
_RECOVERED_SHARE, _WHOLE_TOLERANCE = 0.9, 0.02


@dataclass(frozen=True)
class Reference:
    """The `reads` of each type (rows) and gene (columns), summed over its `n_cells`.

    `squares` sums the cells' squared departures from their type's profile, at their own depths. It is None
    for a table of profiles, whose `n_cells` are only nominal.
    `has_sizes` says whether the totals still show how many reads a cell of each type yields.
    """

    names: pd.Index
    var: pd.DataFrame
    reads: np.ndarray
    n_cells: np.ndarray
    squares: np.ndarray | None = None
    has_sizes: bool = True

    def subset(self, types: Any = slice(None), genes: Any = slice(None)) -> "Reference":
        """Select types, genes or both, by position."""
        return replace(
            self,
            names=self.names[types],
            var=self.var.iloc[genes],
            reads=self.reads[types][:, genes],
            n_cells=self.n_cells[types],
            squares=None if self.squares is None else self.squares[types][:, genes],
        )


def read_reference(source: Any, cell_type_key: str, layer: str | None, spot_genes: pd.DataFrame) -> Reference:
    """Read an AnnData, a DataFrame or a file of either. `spot_genes` shows which way round a table is."""
    if isinstance(source, Reference):
        return source
    if isinstance(source, str | os.PathLike):
        source = _load(existing_path(source, "reference"))
    if isinstance(source, AnnData):
        reference = _of_cells(source, cell_type_key, layer)
    elif isinstance(source, pd.DataFrame):
        reference = _of_profiles(source, spot_genes)
    else:
        raise InputTypeError(
            f"The reference is of type {type(source).__name__}. Give an AnnData of labelled cells, a "
            "DataFrame of each type's mean profile, or the path of either."
        )
    return reference


def _load(path: Path) -> AnnData | pd.DataFrame:
    if is_zarr(path):
        return load_zarr(path)
    if path.is_dir() or path.suffix.lower() in (".rds", ".rda", ".rdata", ".h5seurat", ".loom"):
        raise InputError(
            f"{path} cannot be read as a reference. Save it as h5ad, or as a table of mean profiles."
        )
    if is_h5ad(path):
        return load_h5ad(path)
    table = read_number_table(path)
    if table.labels.shape[1] == 0:
        raise InputError(
            f"{path} has no column that names its rows. Put the genes' names in the first column."
        )
    return pd.DataFrame(table.matrix.toarray(), pd.Index(table.labels.iloc[:, 0]), table.columns)


def _of_profiles(table: pd.DataFrame, spot_genes: pd.DataFrame) -> Reference:
    """Take mean profiles. Their genes are on the axis with more of the spots' genes, or else the longer."""
    known = {str(name).upper() for names in (spot_genes.index, *spot_genes.T.to_numpy()) for name in names}
    rows, columns = ((axis.astype(str).str.upper().isin(known).sum(), len(axis)) for axis in table.axes)
    table = table.T if rows >= columns else table
    try:
        means = table.to_numpy(np.float64)
    except (TypeError, ValueError):
        raise InputError("The table of profiles holds text. Make the genes' names its index.") from None
    if not means.size or not np.isfinite(means).all() or means.min() < 0 or not means.any():
        raise InputError(
            "The table of profiles is empty, or has missing or negative values. Give each type's mean "
            "counts, neither scaled nor logged."
        )
    names = table.index.astype(str).rename(None)
    if not names.is_unique:
        raise InputError(
            f"The table of profiles repeats {examples(names[names.duplicated()])}. Name each type once."
        )
    weight = _READS_PER_PROFILE / means.sum(axis=1).mean()
    var = pd.DataFrame(index=table.columns.astype(str))
    return Reference(names, var, weight * means, np.full(len(names), weight))


def _of_cells(cells: AnnData, cell_type_key: str, layer: str | None) -> Reference:
    labels = _labels(cells, cell_type_key)
    values = _likeliest_counts(cells, layer)
    matrix = stack_rows(each_part(lambda part, _: part, expression_matrix(values)))
    has_sizes = True
    if symptom := sign_of_normalising(matrix, _is_marked_as_logged(cells, values)):
        matrix, has_sizes = _unnormalised(matrix, f"In the reference, {values.name} {symptom}.")
    labelled = labels.codes >= 0
    members = group_matrix(np.where(labelled, labels.codes, 0), labelled.astype(np.float64)).T
    n_cells = np.bincount(labels.codes[labelled])
    names = labels.categories.astype(str)
    if len(few := np.flatnonzero(n_cells < FEW_CELLS)):
        warn(
            f"The reference has fewer than {FEW_CELLS} cells of {counted(len(few), 'type')} "
            f"({', '.join(f'{names[k]!r}: {n_cells[k]}' for k in few)}), whose profiles and shares are "
            "therefore uncertain. Merge each with a related type, or leave it out."
        )
    var = cells.raw.var if values.use_raw else cells.var
    reads, depth = (members @ matrix).toarray(), matrix.sum(axis=1).astype(np.float64)
    profiles = reads / np.maximum(reads.sum(axis=1, keepdims=True), 1e-300)
    crossed = (members.multiply(depth) @ matrix).toarray()
    squares = (members @ matrix.power(2)).toarray() - 2 * profiles * crossed
    squares += profiles**2 * (members @ depth**2)[:, None]
    return Reference(names, var, reads, n_cells, squares, has_sizes)


def _labels(cells: AnnData, cell_type_key: str) -> pd.Categorical:
    """Return each cell's type, in the order of the column's categories if it has any."""
    if cell_type_key not in cells.obs:
        raise InputKeyError(
            f"The reference has no column {cell_type_key!r} in obs.",
            Message("Set `cell_type_key` to one of {columns}.", columns=list(cells.obs)),
        )
    column = cells.obs[cell_type_key]
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        raise InputError(
            f"The reference's column {cell_type_key!r} holds measurements, not labels.",
            Advice("set `cell_type_key` to the column of cell types"),
        )
    labels = pd.Categorical(column)
    blank = labels.categories[labels.categories.astype(str).str.strip().isin(_NO_LABEL)]
    labels = labels.remove_categories(blank).remove_unused_categories()
    if len(labels.categories) == 0:
        raise InputError(
            f"No cell of the reference has a label in {cell_type_key!r}.",
            Advice("set `cell_type_key` to the column of cell types"),
        )
    if len(labels.categories) > max(len(labels) / 2, 200):
        raise InputError(
            f"The reference's column {cell_type_key!r} has {len(labels.categories):,} labels for "
            f"{len(labels):,} cells, so it does not hold their types.",
            Advice("set `cell_type_key` to the column of cell types"),
        )
    if n_missing := int(np.sum(labels.codes < 0)):
        warn(f"Left out {counted(n_missing, 'cell')} of the reference with no label in {cell_type_key!r}.")
    return labels


def _is_marked_as_logged(cells: AnnData, values: Values) -> bool:
    return values.layer is None and not values.use_raw and "log1p" in cells.uns


def _likeliest_counts(cells: AnnData, layer: str | None) -> Values:
    """Return the layer that was asked for; or else the first matrix of counts, or the first not scaled."""
    found = list(all_values(cells))
    if layer is not None:
        found = [values for values in found if values.layer == layer]
        if not found:
            raise InputKeyError(
                f"The reference has no layer {layer!r}.",
                Advice("set `reference_layer` to one of {layers}", "leave it out", layers=list(cells.layers)),
            )
    if not found:
        raise InputError("The reference holds no expression values. Store its counts in X.")
    if len(found) == 1:
        return found[0]
    # Spliced and unspliced reads are counts too, so layers that are named as counts go first.
    found.sort(
        key=lambda values: (values.name != "X", "count" not in values.name.lower(), not values.use_raw)
    )
    unscaled = []
    for values in found:
        symptom = sign_of_normalising(as_csr(values.stored), _is_marked_as_logged(cells, values))
        if symptom is None:
            if values is not found[0]:
                note(
                    f"The reference's counts were taken from {values.name}, since {found[0].name} is "
                    "normalised."
                )
            return values
        if "scal" not in symptom:
            unscaled.append(values)
    return (unscaled or found)[0]


def _unnormalised(matrix: sparse.csr_array, symptom: str) -> tuple[sparse.csr_array, bool]:
    """Undo a logarithm and a division by depth. Also return whether that gave back the counts themselves."""
    remedy = "Give a reference with raw counts"
    if "log-transformed" not in symptom and "by depth" not in symptom:
        raise InputError(symptom, f"That cannot be undone. {remedy}.")
    values = matrix.data.astype(np.float64)
    is_logged = "log-transformed" in symptom and values.max() < LARGEST_LOG
    undone = [np.expm1(values * np.log(base)) for base in (np.e, 2, 10)] if is_logged else []
    lengths = np.diff(matrix.indptr)
    for linear in [*undone, values]:
        # A cell's lowest value nearly always stands for one read.
        counts = linear / np.repeat(
            np.minimum.reduceat(linear, matrix.indptr[:-1][lengths > 0]), lengths[lengths > 0]
        )
        larger = counts[counts > 1 + _WHOLE_TOLERANCE]
        if len(larger) and np.mean(np.abs(larger - larger.round()) < _WHOLE_TOLERANCE) > _RECOVERED_SHARE:
            warn(symptom, "Its counts were recovered, taking each cell's lowest value as one read.")
            return sparse.csr_array((counts, matrix.indices, matrix.indptr), matrix.shape), True
    warn(
        symptom,
        "It was taken as log(1 + x), and that was undone." if is_logged else "",
        f"The types' sizes are lost, so the shares are of reads and not of cells. {remedy} to correct that.",
    )
    return sparse.csr_array(((undone or [values])[0], matrix.indices, matrix.indptr), matrix.shape), False
