"""Read a table of a SpatialData store, and locate its rows by the shapes that it annotates."""

import json
import struct
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import Advice, InputError, examples, note, with_progress
from mscapps.text.files import damaged_file_error, reading
from mscapps.tissue.read.file_names import visible_entries
from mscapps.tissue.read.joining import as_text
from mscapps.tissue.read.outlines import wkb_centroid
from mscapps.tissue.read.source import ReadOptions, ReadResult
from mscapps.tissue.read.stored_anndata import is_zarr, read_stored

_TABLE_FOLDERS = ("tables", "table")
_SHAPES = "SpatialData shapes"


def enclosing_store(path: Path) -> Path | None:
    """Return the SpatialData store at `path`, or the one in which `path` is a table, or else None."""
    if not is_zarr(path):
        return None
    if path.parent.name in _TABLE_FOLDERS and is_zarr(path.parent.parent):
        return path.parent.parent
    has_elements = any((path / name).is_dir() for name in (*_TABLE_FOLDERS, "shapes", "images", "points"))
    return path if has_elements and not (path / "obs").is_dir() else None


def read_spatialdata(path: Path, options: ReadOptions) -> ReadResult:
    """Read the only table of a store, or the table at `path`."""
    store = enclosing_store(path) or path
    table = _only_table(store) if path == store else path
    if visible_entries(store / "images"):
        note(
            f"The images in {store} are not read.", Advice("to draw on one, export it and pass it as `image`")
        )
    return read_stored(table, options, partial(_shape_centres, store))


def _only_table(store: Path) -> Path:
    tables = [path for name in _TABLE_FOLDERS for path in visible_entries(store / name) if path.is_dir()]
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
                "shapes.parquet.",
                Advice(
                    "store spatialdata.get_centroids of that element in the table's obsm['spatial']",
                    "pass the centroids as `coordinates`",
                ),
            )
        centres = _centres(shapes)
        xy[regions == region] = centres.reindex(instances[regions == region]).to_numpy()
    note(
        f"The table in {store} has no coordinates, so the centres of {examples(regions.unique())} were taken."
    )
    return xy


def _centres(shapes: Path) -> pd.DataFrame:
    """Return the centroids of an element's shapes in global coordinates, indexed by the shapes' names."""
    import pyarrow.parquet
    import zarr

    with reading(shapes, _SHAPES, TypeError):
        stored = pyarrow.parquet.read_table(shapes / "shapes.parquet")
        frame = stored.to_pandas()
        outlines = frame[json.loads(stored.schema.metadata[b"geo"])["primary_column"]]
    names = as_text(frame.index.to_series())
    if not names.is_unique:
        raise damaged_file_error(shapes, _SHAPES, "several shapes have the same index")
    with reading(shapes, _SHAPES, TypeError, IndexError, struct.error):
        centres = list(map(wkb_centroid, with_progress(outlines, f"Reading {shapes.name}", "shapes")))
    with reading(shapes, _SHAPES, TypeError, IndexError, AttributeError):
        attributes: Any = zarr.open_group(str(shapes), mode="r").attrs
        systems = {step["output"]["name"]: step for step in attributes.get("coordinateTransformations", [])}
        steps = list(_affine_steps(systems.get("global", next(iter(systems.values()))))) if systems else []
    xy = np.array(centres).reshape(-1, 2)
    for matrix, shift in steps:
        xy = xy @ matrix.T + shift
    return pd.DataFrame(xy, names)


def _affine_steps(step: Mapping[str, Any]) -> Iterator[tuple[NDArray[np.float64], NDArray[np.float64]]]:
    """Parse an OME-NGFF transformation, whose axes may be in any order, into 2 × 2 matrices and shifts."""
    kind = step["type"]
    if kind in ("identity", "sequence"):
        for inner in step["transformations"] if kind == "sequence" else []:
            yield from _affine_steps(inner)
        return
    before, after = (
        [[axis["name"] for axis in step[side]["axes"]].index(name) for name in "xy"]
        for side in ("input", "output")
    )
    values = np.array(step.get(kind), dtype=np.float64)
    if kind == "scale":
        yield np.diag(values[before]), np.zeros(2)
    elif kind == "translation":
        yield np.eye(2), values[before]
    elif kind == "affine":
        yield values[np.ix_(after, before)], values[after, -1]
    else:
        raise InputError(
            f"The shapes have a transformation of type {kind!r}, which mscapps cannot read. Store "
            "spatialdata.get_centroids in the table's obsm['spatial']."
        )
