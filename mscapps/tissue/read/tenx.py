"""Read a Space Ranger or Xenium run: spots, bins or cells, of one capture area or of several."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from mscapps.messages import InputError, warn
from mscapps.text.files import reading, text_lines
from mscapps.tissue.read.companions import check_last_line
from mscapps.tissue.read.file_names import files_ending
from mscapps.tissue.read.histology import read_picture
from mscapps.tissue.read.placing import place_spots
from mscapps.tissue.read.positions import SpotPositions, read_positions
from mscapps.tissue.read.source import Reading, Request, measured_in
from mscapps.tissue.read.tenx_aggr import capture_areas
from mscapps.tissue.read.tenx_cells import read_cell_outlines
from mscapps.tissue.read.tenx_files import TenxOutput, find_file
from mscapps.tissue.read.tenx_matrix import read_matrix

_POSITION_FILES = (
    r"(aggr_)?tissue_positions\.parquet",
    r"(aggr_)?tissue_positions\.csv",
    r"(aggr_)?tissue_positions_list\.csv",
    r"cells\.parquet",
    r"cells\.csv",
)
_SCALE_FILE = r"scalefactors_json\.json"


def read_run(run: TenxOutput, request: Request) -> Reading:
    if request.bin_size not in (None, run.bin_size):
        raise InputError(
            f"bin_size={request.bin_size} does not apply to {run.matrix}. Give the Visium HD folder that "
            "holds binned_outputs, or leave `bin_size` out."
        )
    positions = request.positions or _own_positions(run)
    adata = place_spots(read_matrix(run.matrix), positions, report_spare=request.positions is not None)
    areas = capture_areas(adata.obs_names, find_file(run, r"aggregation\.csv"))
    if areas is not None:
        return _aggregated(adata, areas, run, positions)
    entry = _read_library(lambda ending: find_file(run, ending, shared=ending != _SCALE_FILE), positions)
    return Reading(adata, entry, positions.in_pixels)


def _aggregated(adata: AnnData, areas: pd.Categorical, run: TenxOutput, positions: SpotPositions) -> Reading:
    def file_of(area: str, ending: str) -> Path | None:
        in_folder = files_ending([run.folder / "spatial" / area], [ending])
        flattened = [replace(run, prefix=f"{run.sample}{gap}{area}_") for gap in "_-."]
        named = {one.sample for one in flattened}
        in_names = [found for found in files_ending([run.folder], [ending]) if found[1] in named]
        return next((path for path, _ in in_folder + in_names), None)

    adata.obs["library_id"] = areas
    adata.uns["spatial"] = {
        area: _read_library(partial(file_of, area), positions) for area in areas.categories
    }
    return Reading(adata, in_pixels=positions.in_pixels)


def _own_positions(run: TenxOutput) -> SpotPositions:
    if run.segmented:
        if outlines := find_file(run, r"cell_segmentations\.geojson"):
            return replace(read_cell_outlines(outlines), counts=run.matrix)
        raise FileNotFoundError(
            f"Found no positions for {run.matrix}: expected cell_segmentations.geojson, with the same "
            "prefix. Copy the file there, or pass a table of the cells' centres as `coordinates`."
        )
    if (path := find_file(run, *_POSITION_FILES)) is None:
        raise FileNotFoundError(
            f"Found no positions for {run.matrix}: expected spatial/tissue_positions.csv, "
            "tissue_positions_list.csv or tissue_positions.parquet, or Xenium's cells.csv.gz or "
            "cells.parquet, with the same prefix. Copy the file there or pass it as `coordinates`."
        )
    positions = read_positions(path)
    check_last_line(path)
    return positions


def _read_scalefactors(path: Path) -> dict[str, float]:
    with reading(path, "JSON", AttributeError):
        stored = json.loads("".join(text_lines(path))).items()
    factors = {}
    for name, value in stored:
        try:
            number = float(value)
        except (TypeError, ValueError):
            continue
        if not (math.isfinite(number) and number > 0) and name.endswith("scalef"):
            raise InputError(f"{path} gives {name} as {value}. Restore the file that Space Ranger wrote.")
        factors[name] = number
    return factors


def _read_library(find: Callable[[str], Path | None], positions: SpotPositions) -> dict[str, Any]:
    """Return a section's entry, in which "images" is missing only if the section has none at all."""
    scale_file = find(_SCALE_FILE)
    entry: dict[str, Any] = {"scalefactors": _read_scalefactors(scale_file) if scale_file else {}}
    for resolution in ("hires", "lowres"):
        if path := find(rf"tissue_{resolution}_image\.png"):
            images = entry.setdefault("images", {})
            if f"tissue_{resolution}_scalef" in entry["scalefactors"]:
                images[resolution] = read_picture(path)[0]
            else:
                warn(
                    f"{path} was left out: without tissue_{resolution}_scalef from scalefactors_json.json "
                    "it cannot be aligned with the spots."
                )
    if positions.in_pixels:
        return entry | measured_in("pixel", entry["scalefactors"].get("microns_per_pixel"))
    return entry | (measured_in("µm", 1.0) if positions.axes == ("x_centroid", "y_centroid") else {})
