"""Read 10x Genomics feature-barcode matrices, as HDF5 or Matrix Market."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from mscapps.messages import InputError, note, warn
from mscapps.text.delimiters import split_line
from mscapps.text.files import (
    damaged_file_error,
    first_bytes,
    open_bytes,
    reading,
    require_memory,
    text_lines,
    unpacked,
    warn_if_truncated,
)
from mscapps.tissue.prepare.features import GENE_TYPE
from mscapps.tissue.read.counts import new_anndata, separate_non_genes
from mscapps.tissue.read.file_names import (
    files_ending,
    prefix_of,
    sample_name,
    stem,
    unpacked_name,
    visible_entries,
)

# Deflate shrinks nothing more than about 1,030 times, and an entry takes at least four bytes.
_MAX_ENTRIES_PER_BYTE = 260
_XENIUM_PROTEIN = "Protein Expression"
_HDF5, _MATRIX_MARKET = "a 10x HDF5 matrix", "a Matrix Market file"


def declared_bytes(group: Any) -> int:
    """Return the size in memory of all arrays under an HDF5 or Zarr group, without reading them."""
    if hasattr(group, "shape"):
        return math.prod(group.shape or ()) * max(group.dtype.itemsize, 1)
    return sum(declared_bytes(group[name]) for name in group)


def read_matrix(path: Path) -> AnnData:
    """Read a matrix as spots × genes, without positions."""
    return _read_mtx(path) if first_bytes(path).startswith(b"%") or _is_mtx(path) else _read_h5(path)


def _is_mtx(path: Path) -> bool:
    return unpacked_name(path).lower().endswith(".mtx")


def _read_h5(path: Path) -> AnnData:
    errors = (TypeError, RuntimeError, AttributeError)
    with unpacked(path) as plain, reading(path, _HDF5, *errors), h5py.File(plain, "r") as file:
        if "matrix" not in file:
            raise InputError(
                f"{path} has no 'matrix' group, so it is not a feature-barcode matrix. Give "
                "filtered_feature_bc_matrix.h5, cell_feature_matrix.h5 or the folder that holds it."
            )
        group = file["matrix"]
        require_memory(path, declared_bytes(group))
        barcodes = group["barcodes"].asstr("utf-8")[:]
        stored = {"name": "name", "gene_ids": "id", "feature_types": "feature_type", "genome": "genome"}
        features = pd.DataFrame(
            {
                column: group["features"][key].asstr("utf-8")[:]
                for column, key in stored.items()
                if key in group["features"] or key == "name"
            }
        )
        _check_shape(path, [int(size) for size in group["shape"][:]], features, barcodes)
        # Files rewritten by R hold their indices as floats.
        index_type = np.int32 if len(group["data"]) < 2**31 else np.int64
        indices, starts = (group[key].astype(index_type)[:] for key in ("indices", "indptr"))
        # Genes × spots by column is spots × genes by row.
        matrix = sparse.csr_matrix((group["data"][:], indices, starts), shape=(len(barcodes), len(features)))
        matrix.check_format(full_check=True)
    return _to_anndata(path, matrix, barcodes, features)


def _read_mtx(path: Path) -> AnnData:
    barcodes = [cells[0] for cells in _read_name_list(_find_name_list(path, "barcodes"))]
    listed = _read_name_list(_find_name_list(path, "features", "genes"))
    features = pd.DataFrame(
        {
            "name": [cells[min(1, len(cells) - 1)] for cells in listed],
            "gene_ids": [cells[0] for cells in listed],
            "feature_types": [cells[2] if len(cells) > 2 else GENE_TYPE for cells in listed],
        }
    )
    header = next((line for line in text_lines(path) if line.strip() and line[0] != "%"), "")
    with reading(path, _MATRIX_MARKET):
        n_rows, n_columns, n_entries = map(int, header.split())
    shape = [n_rows, n_columns]
    spots_in_rows = shape == [len(barcodes), len(features)] and len(barcodes) != len(features)
    _check_shape(path, shape[::-1] if spots_in_rows else shape, features, barcodes)
    require_memory(path, 28 * min(n_entries, 2**63))
    if n_entries > _MAX_ENTRIES_PER_BYTE * path.stat().st_size:
        raise damaged_file_error(path, _MATRIX_MARKET, f"too short for the {n_entries:,} entries it declares")
    with reading(path, _MATRIX_MARKET, OverflowError, RuntimeError), open_bytes(path) as file:
        matrix = _parse_mtx(file)
    warn_if_truncated(path)
    if spots_in_rows:
        note(f"{path} has a row for each barcode, and was read that way round.")
    return _to_anndata(path, (matrix if spots_in_rows else matrix.T).tocsr(), barcodes, features)


def _parse_mtx(file: Any) -> Any:
    class Stream:
        # Without `seek`, SciPy does not try to rewind a closed file after an error, which aborts Python.
        read = staticmethod(file.read)

    # SciPy 1.15 added the argument, and later versions warn when it is left out.
    options = {"spmatrix": False} if "spmatrix" in (mmread.__kwdefaults__ or {}) else {}
    return mmread(Stream(), **options)


def _find_name_list(matrix: Path, *stems: str) -> Path:
    """Find a matrix's list of barcodes or features.

    It has the matrix's own prefix or, failing that, the longest prefix with which the matrix's name starts.
    """
    lists = files_ending([matrix.parent], [rf"{name}\.(tsv|txt)" for name in stems])
    prefix = prefix_of(matrix, r"matrix\.mtx")
    sample = sample_name(stem(matrix) if prefix is None else prefix)
    alone = sum(map(_is_mtx, visible_entries(matrix.parent))) <= 1
    fitting = [
        (path, own)
        for path, own in lists
        if own == sample or (re.match(rf"{re.escape(own)}[-_. ]", sample) if own else alone)
    ]
    if not fitting:
        name = f"{sample}_{stems[0]}" if sample else stems[0]
        raise FileNotFoundError(f"{matrix} needs {name}.tsv(.gz) in the same folder. Copy it there.")
    # A flat folder can hold the lists of both the filtered and the raw matrix.
    return max(fitting, key=lambda item: (len(item[1]), ("raw" in item[0].name) == ("raw" in matrix.name)))[0]


def _read_name_list(path: Path) -> list[list[str]]:
    return [[cell.strip('"') for cell in split_line(line, "\t")] for line in text_lines(path) if line.strip()]


def _check_shape(path: Path, shape: list[int], features: pd.DataFrame, barcodes: Any) -> None:
    if shape != [len(features), len(barcodes)]:
        raise InputError(
            f"{path} declares {shape[0]:,} features × {shape[-1]:,} barcodes, but {len(features):,} features "
            f"and {len(barcodes):,} barcodes are listed. A file is truncated or from another run: "
            "copy them again."
        )


def _to_anndata(path: Path, matrix: Any, barcodes: Any, features: pd.DataFrame) -> AnnData:
    if not pd.Index(barcodes).is_unique:
        warn(f"Barcodes of {path} repeat, and were numbered to tell them apart. Check the list of barcodes.")
    adata = new_anndata(matrix, barcodes, features["name"])
    for column in features.columns.drop("name"):
        adata.var[column] = features[column].to_numpy()
    adata = separate_non_genes(adata, path, features["name"])
    if _XENIUM_PROTEIN in features.get("feature_types", pd.Series()).to_numpy():
        adata.obsm["antibodies"] = adata.obsm["antibodies"] / _protein_scale(path)
    return adata


def _protein_scale(matrix: Path) -> float:
    """Return the factor by which Xenium multiplied the proteins' levels, to store them as whole numbers.

    Only the HDF5 file states it. That lies beside the folder of a Matrix Market file.
    """
    path = Path(f"{matrix.parent}.h5") if _is_mtx(matrix) else matrix
    if path.is_file():
        with unpacked(path) as plain, reading(path, _HDF5, TypeError), h5py.File(plain, "r") as file:
            if (stated := file.attrs.get("protein_scaling_factor")) is not None:
                if not 0 < (factor := float(np.asarray(stated).item())) < np.inf:
                    raise ValueError(f"its protein_scaling_factor is {factor}")
                return factor
    warn(
        f"{matrix} does not state protein_scaling_factor, so the proteins in obsm['antibodies'] are as "
        "stored: usually ten times their levels. Read Xenium's own cell_feature_matrix.h5 for the levels."
    )
    return 1.0
