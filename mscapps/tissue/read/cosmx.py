"""Read the flat files of CosMx, in which cells are numbered within each field of view."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mscapps.messages import InputError, note
from mscapps.tissue.read.companions import companion_positions
from mscapps.tissue.read.count_table import section_of
from mscapps.tissue.read.joining import as_text
from mscapps.tissue.read.number_table import read_number_table
from mscapps.tissue.read.source import Reading, Request, measured_in

COUNTS = r"exprMat_file\.csv"


def read_cosmx(path: Path, request: Request) -> Reading:
    positions = request.positions or companion_positions(
        path, COUNTS, [r"metadata_file\.csv"], "metadata_file.csv"
    )
    table = read_number_table(path)
    if not {"fov", "cell_ID"} <= set(table.labels):
        return Reading(section_of(table, positions, request.genes_in))
    cells = as_text(table.labels["cell_ID"]) != "0"
    if not cells.any():
        raise InputError(f"{path} has no cells, only transcripts outside them. Export it again.")
    if not cells.all():
        note(f"Left out the rows of {path} with cell_ID 0, which count the transcripts outside cells.")
    table = replace(table, matrix=table.matrix[cells], labels=_named(table.labels[cells]))
    if positions is not None and {"fov", "cell_ID"} <= set(positions.columns):
        positions = replace(positions, columns=_named(positions.columns))
    adata = section_of(table, positions, request.genes_in or "columns")
    if positions is None or not positions.axes[0].endswith("_px"):
        return Reading(adata)
    entry = measured_in("pixel", _pixel_size(adata.obs))
    # The slide's origin is at its bottom left, and that of a field of view at its top left.
    if "global" in positions.axes[0].lower():
        entry["metadata"]["y_axis"] = "up"
    return Reading(adata, entry)


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table behind a column that names each cell as Squidpy does: its number, then its field."""
    names = as_text(frame["cell_ID"]) + "_" + as_text(frame["fov"])
    named = frame.reset_index(drop=True)
    named.insert(0, "spot_id", names.to_numpy(dtype=object))
    return named


def _pixel_size(obs: pd.DataFrame) -> float | None:
    """Instruments differ in it, and only later exports tell, by giving each area in µm² too."""
    if not {"Area", "Area.um2"} <= set(obs.select_dtypes("number")) or not obs["Area"].sum() > 0:
        return None
    return float(np.sqrt(obs["Area.um2"].sum() / obs["Area"].sum()))
