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
from mscapps.text.files import first_bytes, open_bytes, reading, require_memory, text_lines, unpacked
from mscapps.tissue.prepare.features import GENE_TYPE
from mscapps.tissue.read.companions import check_last_line
from mscapps.tissue.read.counts import new_anndata, set_aside
from mscapps.tissue.read.file_names import entries, files_ending, prefix_of, sample_in, stem, unpacked_name

# Deflate shrinks nothing more than about 1,030 times, and an entry takes at least four bytes.
_MOST_ENTRIES_PER_BYTE = 260


def declared_bytes(group: Any) -> int:
    """Return the size in memory of all arrays under an HDF5 or Zarr group, without reading them."""
    if hasattr(group, "shape"):
        return math.prod(group.shape or ()) * max(group.dtype.itemsize, 1)
    return sum(declared_bytes(group[name]) for name in group)


def read_matrix(path: Path) -> AnnData:
    return _read_mtx(path) if first_bytes(path).startswith(b"%") or _is_mtx(path) else _read_h5(path)


def _is_mtx(path: Path) -> bool:
    return unpacked_name(path).lower().endswith(".mtx")


def _read_h5(path: Path) -> AnnData:
    with (
        reading(path, "a 10x HDF5 matrix", TypeError, RuntimeError, AttributeError),
        unpacked(path) as plain,
        h5py.File(plain, "r") as file,
    ):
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
        return _genes_only(path, matrix, barcodes, features)


def _read_mtx(path: Path) -> AnnData:
    barcodes = [cells[0] for cells in _listed(_beside(path, "barcodes"))]
    listed = _listed(_beside(path, "features", "genes"))
    features = pd.DataFrame(
        {
            "name": [cells[min(1, len(cells) - 1)] for cells in listed],
            "gene_ids": [cells[0] for cells in listed],
            "feature_types": [cells[2] if len(cells) > 2 else GENE_TYPE for cells in listed],
        }
    )
    with reading(path, "a Matrix Market file", OverflowError, RuntimeError):
        header = next((line for line in text_lines(path) if line.strip() and line[0] != "%"), "")
        *shape, n_entries = map(int, header.split())
        spots_in_rows = shape == [len(barcodes), len(features)] and len(barcodes) != len(features)
        _check_shape(path, shape[::-1] if spots_in_rows else shape, features, barcodes)
        require_memory(path, 28 * n_entries)
        if n_entries > _MOST_ENTRIES_PER_BYTE * path.stat().st_size:
            raise ValueError(f"too short for the {n_entries:,} entries it declares")
        with open_bytes(path) as file:
            matrix = _parse_mtx(file)
    check_last_line(path)
    if spots_in_rows:
        note(f"{path} has a row for each barcode, and was read that way round.")
    return _genes_only(path, (matrix if spots_in_rows else matrix.T).tocsr(), barcodes, features)


def _parse_mtx(file: Any) -> Any:
    class Stream:
        # Without `seek`, SciPy does not try to rewind a closed file after an error, which aborts Python.
        read = staticmethod(file.read)

    # SciPy 1.15 added the argument, and later versions warn when it is left out.
    options = {"spmatrix": False} if "spmatrix" in (mmread.__kwdefaults__ or {}) else {}
    return mmread(Stream(), **options)


def _beside(matrix: Path, *stems: str) -> Path:
    """Return the list whose prefix is the matrix's own, or else the longest that starts its name."""
    lists = files_ending([matrix.parent], [rf"{name}\.(tsv|txt)" for name in stems])
    prefix = prefix_of(matrix, r"matrix\.mtx")
    sample = sample_in(stem(matrix) if prefix is None else prefix)
    alone = sum(map(_is_mtx, entries(matrix.parent))) <= 1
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


def _listed(path: Path) -> list[list[str]]:
    return [
        [cell.strip().strip('"') for cell in line.split("\t")] for line in text_lines(path) if line.strip()
    ]


def _check_shape(path: Path, shape: list[int], features: pd.DataFrame, barcodes: Any) -> None:
    if shape != [len(features), len(barcodes)]:
        raise InputError(
            f"{path} declares {shape[0]:,} features × {shape[-1]:,} barcodes, but {len(features):,} features "
            f"and {len(barcodes):,} barcodes are listed. A file is truncated or from another run: "
            "copy them again."
        )


def _genes_only(path: Path, matrix: Any, barcodes: Any, features: pd.DataFrame) -> AnnData:
    if not pd.Index(barcodes).is_unique:
        warn(f"Barcodes of {path} repeat, and were numbered to tell them apart. Check the list of barcodes.")
    adata = new_anndata(matrix, barcodes, features["name"])
    for column in features.columns.drop("name"):
        adata.var[column] = features[column].to_numpy()
    return set_aside(adata, path)
