"""Locate the cells that Space Ranger segments in Visium HD, for which it writes only outlines."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.messages import progress_bar
from mscapps.text.files import open_bytes, reading, require_memory
from mscapps.tissue.read.outlines import geojson_centroid
from mscapps.tissue.read.positions import SpotPositions


def read_cell_outlines(path: Path) -> SpotPositions:
    """Return the centroids of a GeoJSON file's cells, in pixels of the full image."""
    require_memory(path, 2 * path.stat().st_size)

    def to_centroid(item: dict[str, Any]) -> Any:
        # Each outline is reduced while parsing, since as lists they would take ten times the file's size.
        if item.get("type") != "Feature":
            return item
        progress.update()
        cell = item["properties"]["cell_id"]
        name = f"cellid_{int(cell):09d}-1" if str(cell).isdecimal() else cell
        return name, *geojson_centroid(item["geometry"])

    with (
        progress_bar(f"Reading {path.name}", "cells") as progress,
        reading(path, "GeoJSON of cells", TypeError, IndexError),
        open_bytes(path) as file,
    ):
        names, x, y = zip(*json.load(file, object_hook=to_centroid)["features"], strict=True)
    columns = pd.DataFrame({"barcode": np.array(names, dtype=object)})
    in_tissue = np.ones(len(x), bool)
    return SpotPositions(path, np.column_stack([x, y]), columns, in_tissue, ("pixel_x", "pixel_y"))
