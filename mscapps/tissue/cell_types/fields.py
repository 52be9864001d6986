"""Write the cell types into an AnnData, and read them back."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.messages import InputError, InputKeyError, InputTypeError
from mscapps.storage.anndata_record import StoredParams, stored_params
from mscapps.tissue.spots.sections import Sections, find_sections

CELL_TYPES_VERSION = 1


@dataclass(frozen=True)
class CellTypeRecord:
    """What `mscapps.tl.deconvolve` did. The field names are keys of ``uns["msc_cell_types"]``.

    `types` names the columns of the stored profiles, of which the last `n_learned` were learned from the
    spots. `sizes` are their relative reads per cell, and `alike` lists pairs that cannot be told apart.
    `platform_sd` is the standard deviation of the genes' log factors, and `neighbour_reads` the strength of
    the neighbours' prior.
    """

    version: str
    types: list[str]
    n_learned: int
    n_genes: int
    n_sampled: int
    sizes: list[float]
    size_probabilities: list[float]
    neighbour_reads: float
    single_cells: bool
    spatial_key: str
    alike: list[list[str]]
    platform_sd: float | None = None
    n_reference_cells: int | None = None
    library_key: Any = None


@dataclass(frozen=True)
class CellTypes:
    """The result for each spot, and the genes × types `profiles`, which are NaN at genes not used."""

    shares: np.ndarray
    probability: np.ndarray
    has_reads: np.ndarray
    misfit: np.ndarray
    unexplained: np.ndarray
    doublet: np.ndarray
    profiles: np.ndarray
    record: CellTypeRecord


def store_cell_types(adata: AnnData, key: str, found: CellTypes) -> None:
    """Write a result, in place of any earlier one under this key."""
    record = found.record
    for name, values in (("types", found.shares), ("type_probability", found.probability)):
        adata.obsm[f"{key}_cell_{name}"] = pd.DataFrame(values, adata.obs_names, record.types)
    largest = np.where(found.has_reads, found.shares.argmax(axis=1), -1)
    adata.obs[f"{key}_cell_type"] = pd.Categorical.from_codes(largest, pd.Index(record.types))
    adata.obs[f"{key}_cell_type_misfit"] = found.misfit
    adata.obs[f"{key}_unexplained"] = found.unexplained
    for name, values in (("doublet_probability", found.doublet), ("doublet", found.doublet > 0.5)):
        if record.single_cells:
            adata.obs[f"{key}_{name}"] = values
        elif f"{key}_{name}" in adata.obs:
            del adata.obs[f"{key}_{name}"]
    adata.varm[f"{key}_cell_type_profiles"] = found.profiles
    entries = {name: value for name, value in asdict(record).items() if value is not None}
    adata.uns[f"{key}_cell_types"] = entries | {"format_version": CELL_TYPES_VERSION}
    adata.uns.pop(f"{key}_cell_type_colors", None)


def has_cell_types(adata: AnnData, key: str) -> bool:
    """Tell whether shares of cell types are stored under this key."""
    return f"{key}_cell_types" in adata.obsm


def stored_shares(adata: AnnData, key: str, name: str = "cell_types") -> pd.DataFrame:
    """Return the spots × types table called "cell_types" or "cell_type_probability"."""
    if not isinstance(adata, AnnData):
        raise InputTypeError(f"Expected an AnnData from msc.tl.deconvolve, not {type(adata).__name__}.")
    table = adata.obsm.get(f"{key}_{name}")
    if not isinstance(table, pd.DataFrame):
        raise InputKeyError(f"adata.obsm['{key}_{name}'] is missing. Run msc.tl.deconvolve first.")
    if table.empty or table.isna().any(axis=None):
        raise InputError(
            f"adata.obsm['{key}_{name}'] is empty or has missing values, as when sections with different "
            "types are joined. Run msc.tl.deconvolve on the joined object."
        )
    return table


def stored_record(adata: AnnData, key: str) -> CellTypeRecord | None:
    """Return the record, or None if it was lost, as it is in `anndata.concat`."""
    stored = adata.uns.get(f"{key}_cell_types")
    if not isinstance(stored, Mapping):
        return None
    if (version := int(stored.get("format_version", 0))) > CELL_TYPES_VERSION:
        raise InputError(
            f"adata.uns['{key}_cell_types'] has format version {version}, and this mscapps reads up to "
            f"{CELL_TYPES_VERSION}. Upgrade mscapps, or run msc.tl.deconvolve again."
        )
    try:
        known = {
            f.name: np.asarray(stored[f.name]).tolist() for f in fields(CellTypeRecord) if f.name in stored
        }
        return CellTypeRecord(**known)
    except TypeError:
        return None


def shares_with_reads(adata: AnnData, key: str) -> pd.DataFrame:
    """Return the shares, with NaN at spots that had no reads, so that means leave those out."""
    shares, column = stored_shares(adata, key), f"{key}_cell_type"
    return shares.mask(adata.obs[column].isna(), axis=0) if column in adata.obs else shares


def layout_params(adata: AnnData, key: str) -> StoredParams:
    """Return the keys of the coordinates and sections: a fit's if there is one, or else the types'."""
    if key in adata.uns or not has_cell_types(adata, key):
        return stored_params(adata, key)
    record = stored_record(adata, key)
    return (
        StoredParams(spatial_key=record.spatial_key, library_key=record.library_key)
        if record
        else StoredParams()
    )


def analysed_sections(adata: AnnData, key: str) -> Sections:
    """Return the sections as `layout_params` defines them."""
    params = layout_params(adata, key)
    return find_sections(adata, params.library_key, params.spatial_key)
