"""Read h5ad and Zarr, and find the coordinates wherever the writer left them."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from scipy import sparse

from mscapps.messages import Advice, InputError, InputKeyError, warn
from mscapps.text.files import damaged_file_error, first_bytes, reading, require_memory, unpacked
from mscapps.text.tables import plain_name
from mscapps.tissue.read.counts import unique_names
from mscapps.tissue.read.file_names import prefix_of
from mscapps.tissue.read.joining import Names, name_columns, qualified_names
from mscapps.tissue.read.placing import drop_unplaced_spots, place_spots
from mscapps.tissue.read.positions import find_axes, is_id_heading, positions_in_names, tissue_flags
from mscapps.tissue.read.source import ReadOptions, ReadResult
from mscapps.tissue.read.storable import storable_column, storable_names
from mscapps.tissue.read.tenx_matrix import declared_bytes
from mscapps.tissue.results.fields import stored_fits
from mscapps.tissue.spots.sections import spatial_libraries

_OBSM_KEYS = ("spatial", "X_spatial", "spatial_coords", "coordinates", "coords")
# AnnData has error classes of its own for an element that it cannot decode.
_ANY_ANNDATA_ERROR = Exception
Locator = Callable[[AnnData], NDArray[np.float64] | None]


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a Zarr store, by its name or by its metadata file."""
    return path.is_dir() and (
        path.suffix == ".zarr" or any((path / name).is_file() for name in (".zgroup", "zarr.json"))
    )


def is_h5ad(path: Path) -> bool:
    """Tell whether a file is h5ad, by its name or by its HDF5 groups."""
    if prefix_of(path, r"\.h5ad") is not None:
        return True
    if not first_bytes(path).startswith(b"\x89HDF"):
        return False
    with reading(path, "HDF5", RuntimeError), unpacked(path) as plain, h5py.File(plain, "r") as file:
        return "obs" in file and "var" in file


def load_h5ad(path: Path) -> AnnData:
    """Read an h5ad file, which may be compressed, into memory."""
    with unpacked(path) as plain:
        with reading(path, "h5ad", RuntimeError, TypeError, AttributeError), h5py.File(plain, "r") as file:
            require_memory(path, declared_bytes(file))
            if "obs" not in file:
                raise damaged_file_error(path, "h5ad", "it has no 'obs'")
            stored = file.get("X")
            read_as_sparse = isinstance(stored, h5py.Dataset) and stored.size and stored.dtype != np.float16
        with reading(path, "h5ad", _ANY_ANNDATA_ERROR):
            return anndata.read_h5ad(plain, as_sparse=["X"] if read_as_sparse else [])


def load_zarr(path: Path) -> AnnData:
    """Read an AnnData from a Zarr store into memory."""
    import zarr

    with reading(path, "a Zarr store", _ANY_ANNDATA_ERROR):
        group = zarr.open_group(str(path), mode="r")
        if "obs" not in group:
            raise InputError(
                f"{path} is neither an AnnData nor a SpatialData store. Save it with write_zarr."
            )
        require_memory(path, declared_bytes(group))
        return anndata.read_zarr(path)


def read_stored(path: Path, options: ReadOptions, locate: Locator = lambda _: None) -> ReadResult:
    """Read an h5ad file or a Zarr store. `locate` is asked for the coordinates if the object holds none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        warnings.filterwarnings("ignore", category=anndata.OldFormatWarning)
        adata = load_zarr(path) if path.is_dir() else load_h5ad(path)
        if 0 in adata.shape:
            raise InputError(f"{path} has {adata.n_obs} spots and {adata.n_vars} genes. Export it again.")
        _repair_tables(adata)
        if adata.X is not None:
            adata.X = _as_csr(adata.X, path)
        if options.positions is not None:
            adata = place_spots(adata, options.positions, _candidate_names(adata))
        else:
            _set_coordinates(adata, path, options.spatial_key, locate)
        flags = [column for column in adata.obs if plain_name(column) == "in_tissue"]
        # A stored fit keeps all the spots that it was fitted to, even those outside the tissue.
        if stored_fits(adata):
            flags = []
        adata = drop_unplaced_spots(adata, str(path), tissue_flags(adata.obs[flags], path))[0]
        if not adata.obs_names.is_unique:
            adata.obs_names = unique_names(adata.obs_names)
    return ReadResult(adata)


def _repair_tables(adata: AnnData) -> None:
    """Make gene names unique, and repair the columns from other writers that AnnData could not write back."""
    adata.obs, adata.var = _writable(adata.obs), _writable(adata.var)
    if not adata.var_names.is_unique:
        adata.var_names = unique_names(adata.var_names)
    if adata.raw is not None:
        var = _writable(adata.raw.var)
        var.index = var.index if var.index.is_unique else unique_names(var.index)
        adata.raw = AnnData(
            adata.raw.X, obs=adata.obs[[]], var=var, varm=_relabelled(adata.raw.varm, var.index)
        )


def _relabelled(arrays: Any, index: pd.Index) -> dict[str, Any]:
    return {key: one.set_axis(index) if isinstance(one, pd.DataFrame) else one for key, one in arrays.items()}


def _writable(frame: pd.DataFrame) -> pd.DataFrame:
    # SeuratDisk does not mark the column that holds the names, which are then read as 0, 1, 2.
    if "_index" in frame and frame.index.astype(str).equals(pd.RangeIndex(len(frame)).astype(str)):
        frame = frame.set_index(frame["_index"].astype(str).rename(None)).drop(columns="_index")
    frame = frame.set_axis(storable_names(frame.columns), axis=1)
    for column in frame.select_dtypes("string"):
        if frame[column].dtype.na_value is pd.NA:
            frame[column] = storable_column(frame[column])
    return frame


def _candidate_names(adata: AnnData) -> list[Names]:
    """Return the names to join on: ``obs_names`` and any ID columns, which go first if those are 0, 1, 2."""
    own = Names(adata.obs_names.astype(str), "")
    columns = [
        names for names in name_columns(adata.obs) if is_id_heading(names.heading) and names.values.is_unique
    ]
    if own.are_row_numbers and own.values[0] == "0":
        return [*columns, own]
    if own.values.is_unique:
        return [Names(own.values), *columns]
    return [*(Names(values) for values in qualified_names(own.values, adata.obs)), Names(own.values)]


def _set_coordinates(adata: AnnData, path: Path, spatial_key: str | None, locate: Locator) -> None:
    """Store the coordinates in ``obsm["spatial"]``, and keep any that were there as "spatial_stored"."""
    if spatial_key is not None and spatial_key not in adata.obsm:
        raise InputKeyError(
            f"{path} has no obsm[{spatial_key!r}].",
            Advice("set `spatial_key` to one of {keys}", keys=list(adata.obsm)),
        )
    xy = _find_coordinates(adata, path, spatial_key, locate)
    if spatial_key not in (None, "spatial"):
        adata.obsm[spatial_key] = xy.copy()
        if "spatial" in adata.obsm and not np.array_equal(adata.obsm["spatial"], xy):
            adata.obsm["spatial_stored"] = adata.obsm["spatial"]
            libraries = spatial_libraries(adata)
            if any(entry.get("images") for entry in libraries.values()):
                warn(
                    f"The images of {path} were left out, as they go with obsm['spatial'], not "
                    f"{spatial_key!r}."
                )
            adata.uns["spatial"] = {name: {} for name in libraries}
    adata.obsm["spatial"] = xy


def _as_csr(matrix: Any, path: Path) -> sparse.csr_matrix:
    # AnnData does not check a stored matrix, so damage first shows when SciPy validates or converts it.
    with reading(path, "AnnData"):
        if sparse.issparse(matrix):
            matrix.check_format(full_check=True)
        return sparse.csr_matrix(matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix)


def _find_coordinates(
    adata: AnnData, path: Path, spatial_key: str | None, locate: Locator
) -> NDArray[np.float64]:
    stored: Any = next(
        (adata.obsm[key] for key in (spatial_key, *_OBSM_KEYS) if key and key in adata.obsm), None
    )
    if stored is None and (axes := find_axes(adata.obs.columns)):
        stored = adata.obs[axes]
    if stored is None:
        stored = locate(adata)
    if stored is None:
        stored = positions_in_names(adata.obs_names)
        if np.isnan(stored).all():
            raise InputError(
                f"{path} holds no coordinates: obsm has {list(adata.obsm)}, obs has no x and y, and the "
                "spots are not named like '17.9x4.97'.",
                Advice("name their entry of obsm as `spatial_key`", "pass a file as `coordinates`"),
            )
    return _as_numbers(stored, path)


def _as_numbers(stored: Any, path: Path) -> NDArray[np.float64]:
    if isinstance(stored, pd.DataFrame) and (axes := find_axes(stored.columns)):
        stored = stored[axes + [column for column in stored if str(column).lower() == "z"]]
    if stored.ndim != 2 or stored.shape[1] not in (2, 3):
        raise InputError(
            f"The coordinates in {path} have shape {stored.shape}. Store x and y, or x, y and z."
        )
    frame = pd.DataFrame(stored.toarray() if sparse.issparse(stored) else stored)
    try:
        if frame.select_dtypes("number").shape != frame.shape:
            frame = frame.astype(object).map(
                lambda cell: np.nan if pd.isna(cell) or cell == "" else float(cell)
            )
        return np.array(frame.to_numpy(dtype=np.float64, na_value=np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The coordinates in {path} are not numeric ({error}). Store numbers.") from None
