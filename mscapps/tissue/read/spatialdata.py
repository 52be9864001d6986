"""Read a table of a SpatialData store, and locate its rows by the shapes that it annotates."""

import json
import struct
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from tqdm import tqdm

from mscapps.messages import InputError, examples, note
from mscapps.text.files import reading
from mscapps.tissue.read.file_names import entries
from mscapps.tissue.read.joining import as_text
from mscapps.tissue.read.outlines import wkb_centroid
from mscapps.tissue.read.source import Reading, Request
from mscapps.tissue.read.stored_anndata import is_zarr, read_stored

_TABLE_FOLDERS = ("tables", "table")
_BROKEN = (TypeError, IndexError, AttributeError, struct.error)


def store_of(path: Path) -> Path | None:
    """Return the SpatialData store that `path` is, or of which it is a table."""
    if not is_zarr(path):
        return None
    if path.parent.name in _TABLE_FOLDERS and is_zarr(path.parent.parent):
        return path.parent.parent
    has_elements = any((path / name).is_dir() for name in (*_TABLE_FOLDERS, "shapes", "images", "points"))
    return path if has_elements and not (path / "obs").is_dir() else None


def read_spatialdata(path: Path, request: Request) -> Reading:
    store = store_of(path) or path
    table = _only_table(store) if path == store else path
    if entries(store / "images"):
        note(f"The images in {store} are not read. To draw on one, export it and pass it as `image`.")
    return read_stored(table, request, partial(_shape_centres, store))


def _only_table(store: Path) -> Path:
    tables = [path for name in _TABLE_FOLDERS for path in entries(store / name) if path.is_dir()]
    if not tables:
        raise InputError(
            f"{store} is a SpatialData store without a table. Count its transcripts with "
            "spatialdata.aggregate, and write the result."
        )
    if len(tables) > 1:
        raise InputError(
            f"{store} has several tables ({', '.join(table.name for table in tables)}). Give the path of "
            f"one, such as {tables[0]}."
        )
    return tables[0]


def _shape_centres(store: Path, adata: AnnData) -> NDArray[np.float64] | None:
    """Return each row's centre in the store's global coordinates, or None if the table annotates nothing."""
    links = adata.uns.get("spatialdata_attrs", {})
    if not all(links.get(key) in adata.obs for key in ("region_key", "instance_key")):
        return None
    regions, instances = (as_text(adata.obs[links[key]]) for key in ("region_key", "instance_key"))
    xy = np.full((adata.n_obs, 2), np.nan)
    for region in regions.unique():
        shapes = store / "shapes" / region
        if not (shapes / "shapes.parquet").exists():
            raise InputError(
                f"The table in {store} has no coordinates, and annotates {region!r}, which is not stored as "
                "shapes.parquet. Store spatialdata.get_centroids of that element in the table's "
                "obsm['spatial'], or pass them as `coordinates`."
            )
        centres = _centres(shapes)
        xy[regions == region] = centres.reindex(instances[regions == region]).to_numpy()
    note(
        f"The table in {store} has no coordinates, so the centres of {examples(regions.unique())} were taken."
    )
    return xy


def _centres(shapes: Path) -> pd.DataFrame:
    import pyarrow.parquet
    import zarr

    with reading(shapes, "SpatialData shapes", *_BROKEN):
        stored = pyarrow.parquet.read_table(shapes / "shapes.parquet")
        frame = stored.to_pandas()
        outlines = frame[json.loads(stored.schema.metadata[b"geo"])["primary_column"]]
        progress = tqdm(outlines, f"Reading {shapes.name}", delay=3, leave=False)
        xy = np.array([wkb_centroid(outline) for outline in progress]).reshape(-1, 2)
        attributes: Any = zarr.open_group(str(shapes), mode="r").attrs
        systems = {step["output"]["name"]: step for step in attributes.get("coordinateTransformations", [])}
        if systems:
            xy = _transformed(xy, systems.get("global", next(iter(systems.values()))))
        names = as_text(frame.index.to_series())
        if not names.is_unique:
            raise ValueError("several shapes have the same index")
        return pd.DataFrame(xy, names)


def _transformed(xy: NDArray[np.float64], step: Mapping[str, Any]) -> NDArray[np.float64]:
    """Apply one of OME-NGFF's coordinate transformations, whose axes may be in any order."""
    kind = step["type"]
    if kind == "identity":
        return xy
    if kind == "sequence":
        for inner in step["transformations"]:
            xy = _transformed(xy, inner)
        return xy
    before, after = (
        [[axis["name"] for axis in step[side]["axes"]].index(name) for name in "xy"]
        for side in ("input", "output")
    )
    values = np.array(step.get(kind), dtype=np.float64)
    if kind == "scale":
        return xy * values[before]
    if kind == "translation":
        return xy + values[before]
    if kind == "affine":
        return xy @ values[np.ix_(after, before)].T + values[after, -1]
    raise InputError(
        f"The shapes have a transformation of type {kind!r}, which is not read. Store "
        "spatialdata.get_centroids in the table's obsm['spatial']."
    )
