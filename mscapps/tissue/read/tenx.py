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

from mscapps.messages import Advice, InputError, Message, warn
from mscapps.text.files import damaged_file_error, reading, text_lines, warn_if_truncated
from mscapps.tissue.read.file_names import files_ending
from mscapps.tissue.read.histology import read_picture
from mscapps.tissue.read.placing import place_spots
from mscapps.tissue.read.positions import SpotPositions, missing_positions_error, read_positions
from mscapps.tissue.read.source import ReadOptions, ReadResult, unit_metadata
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


def read_run(run: TenxOutput, options: ReadOptions) -> ReadResult:
    """Read a run's counts, positions, scale factors and images."""
    if options.bin_size not in (None, run.bin_size):
        raise InputError(
            Message("`bin_size={size}` does not apply to {path}.", size=options.bin_size, path=run.matrix),
            Advice("give the Visium HD folder that holds binned_outputs", "leave `bin_size` out"),
        )
    positions = options.positions or _own_positions(run)
    adata = place_spots(read_matrix(run.matrix), positions, report_unused=options.positions is not None)
    areas = capture_areas(adata.obs_names, find_file(run, r"aggregation\.csv"))
    if areas is not None:
        return _with_capture_areas(adata, areas, run, positions)
    entry = _read_library(lambda ending: find_file(run, ending, shared=ending != _SCALE_FILE), positions)
    return ReadResult(adata, entry, positions.in_pixels)


def _with_capture_areas(
    adata: AnnData, areas: pd.Categorical, run: TenxOutput, positions: SpotPositions
) -> ReadResult:
    """Make each capture area of an aggregated run a section, with its own images and scale factors."""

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
    return ReadResult(adata, in_pixels=positions.in_pixels)


def _own_positions(run: TenxOutput) -> SpotPositions:
    if run.segmented:
        if outlines := find_file(run, r"cell_segmentations\.geojson"):
            return replace(read_cell_outlines(outlines), counts=run.matrix)
        raise missing_positions_error(run.matrix, "cell_segmentations.geojson")
    if (path := find_file(run, *_POSITION_FILES)) is None:
        raise missing_positions_error(
            run.matrix,
            "spatial/tissue_positions.csv, tissue_positions_list.csv or tissue_positions.parquet, or "
            "Xenium's cells.csv.gz or cells.parquet",
        )
    positions = read_positions(path)
    warn_if_truncated(path)
    return positions


def _read_scalefactors(path: Path) -> dict[str, float]:
    with reading(path, "JSON"):
        stored = json.loads("".join(text_lines(path)))
    if not isinstance(stored, dict):
        raise damaged_file_error(path, "JSON", "it holds no named values")
    factors = {}
    for name, value in stored.items():
        try:
            number = float(value)
        except (TypeError, ValueError):
            continue
        if not (math.isfinite(number) and number > 0) and name.endswith("scalef"):
            raise InputError(f"{path} gives {name} as {value}. Restore the file that Space Ranger wrote.")
        factors[name] = number
    return factors


def _read_library(find: Callable[[str], Path | None], positions: SpotPositions) -> dict[str, Any]:
    """Return a section's entry in ``uns["spatial"]``. `find` returns the section's file with a given ending.

    The entry lacks the key "images" only if the section has no image files at all.
    """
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
        return entry | unit_metadata("pixel", entry["scalefactors"].get("microns_per_pixel"))
    return entry | (unit_metadata("µm", 1.0) if positions.axes == ("x_centroid", "y_centroid") else {})
