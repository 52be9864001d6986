"""Read CosMx, MERSCOPE, Slide-seq and Curio Seeker, which write a file of counts beside one of positions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import InputError, note
from mscapps.text.files import warn_if_truncated
from mscapps.text.tables import TextTable
from mscapps.tissue.read.count_table import table_to_anndata
from mscapps.tissue.read.file_names import SAMPLE_SUFFIX, files_ending, prefix_of, sample_name
from mscapps.tissue.read.joining import as_text
from mscapps.tissue.read.number_table import read_number_table
from mscapps.tissue.read.placing import place_spots
from mscapps.tissue.read.positions import SpotPositions, find_axes, missing_positions_error, read_positions
from mscapps.tissue.read.source import ReadOptions, ReadResult, unit_metadata
from mscapps.tissue.read.tenx_matrix import read_matrix

# These patterns match the ends of the names of the files of counts.
COSMX = rf"exprMat_file{SAMPLE_SUFFIX}\.csv"
MERSCOPE = rf"cell_by_gene{SAMPLE_SUFFIX}\.csv"
SLIDESEQ = rf"(digital_expression|MappedDGEForR){SAMPLE_SUFFIX}\.(txt|csv)"
CURIO = r"MoleculesPerMatchedBead\.mtx"
_BEADS = [
    rf"{name}{SAMPLE_SUFFIX}\.(csv|txt|tsv)"
    for name in ("MatchedBeadLocation", "bead_?locations", "BeadLocationsForR")
]


def read_slideseq(path: Path, options: ReadOptions) -> ReadResult:
    """Read a Slide-seq table of counts and its bead locations."""
    positions = options.positions or _positions_beside(
        path, SLIDESEQ, _BEADS, "bead_locations.csv or BeadLocationsForR.csv"
    )
    return ReadResult(table_to_anndata(read_number_table(path), positions, options.genes_in))


def read_curio(path: Path, options: ReadOptions) -> ReadResult:
    """Read a Curio Seeker matrix and its bead locations."""
    positions = options.positions or _positions_beside(path, CURIO, _BEADS, "MatchedBeadLocation.csv")
    assert positions is not None  # Only a table of counts can hold its own coordinates.
    return ReadResult(place_spots(read_matrix(path), positions))


def read_merscope(path: Path, options: ReadOptions) -> ReadResult:
    """Read cell_by_gene.csv, and the cells' centres from cell_metadata.csv."""
    positions = options.positions or _positions_beside(
        path, MERSCOPE, [rf"cell_metadata{SAMPLE_SUFFIX}\.csv"], "cell_metadata.csv"
    )
    in_microns = positions is not None and positions.axes == ("center_x", "center_y")
    if positions is not None and positions.counts and not find_axes(positions.axes):
        raise InputError(f"{positions.path} lacks the columns center_x and center_y. Export it again.")
    adata = table_to_anndata(read_number_table(path), positions, options.genes_in or "columns")
    return ReadResult(adata, unit_metadata("µm", 1.0) if in_microns else {})


def read_cosmx(path: Path, options: ReadOptions) -> ReadResult:
    """Read an exprMat file and its metadata. CosMx numbers its cells within each field of view."""
    positions = options.positions or _positions_beside(
        path, COSMX, [rf"metadata_file{SAMPLE_SUFFIX}\.csv"], "metadata_file.csv"
    )
    table = read_number_table(path)
    if not {"fov", "cell_ID"} <= set(table.labels):
        return ReadResult(table_to_anndata(table, positions, options.genes_in))
    cells = as_text(table.labels["cell_ID"]) != "0"
    if not cells.any():
        raise InputError(f"{path} has no cells, only transcripts outside them. Export it again.")
    if not cells.all():
        note(f"Left out the rows of {path} with cell_ID 0, which count the transcripts outside cells.")
    table = replace(table, matrix=table.matrix[cells], labels=_with_cell_names(table.labels[cells]))
    if positions is not None and {"fov", "cell_ID"} <= set(positions.columns):
        positions = replace(positions, columns=_with_cell_names(positions.columns))
    adata = table_to_anndata(table, positions, options.genes_in or "columns")
    if positions is None or not positions.axes[0].endswith("_px"):
        return ReadResult(adata)
    entry = unit_metadata("pixel", _pixel_size(adata.obs))
    # The slide's origin is at its bottom left.
    if "global" in positions.axes[0].lower():
        entry["metadata"] |= {"y_axis": "up", "image_origin": _top_left_corner(adata)}
    return ReadResult(adata, entry)


def _top_left_corner(adata: AnnData) -> NDArray[np.float64]:
    """Return where on the slide an image begins that is stitched from the fields of view."""
    x, y = adata.obsm["spatial"].T
    local = find_axes(adata.obs.select_dtypes("number"), [("centerx_local_px", "centery_local_px")])
    if local is None or adata.obs[local].isna().any(axis=None):
        return np.array([x.min(), y.max()])
    local_x, local_y = adata.obs[local].to_numpy(np.float64).T
    # Within a field, y points down in newer exports and up in older ones. The field's edge is constant.
    edges = pd.DataFrame({"top": y + local_y, "bottom": y - local_y})
    spread = edges.groupby(adata.obs["fov"].to_numpy()).std().sum()
    top = edges["top"].max() if spread["top"] <= spread["bottom"] else edges["bottom"].max() + local_y.max()
    return np.array([(x - local_x).min(), top])


def _with_cell_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Add a first column that names each cell as Squidpy does: its number, then its field of view."""
    names = as_text(frame["cell_ID"]) + "_" + as_text(frame["fov"])
    named = frame.reset_index(drop=True)
    named.insert(0, "spot_id", names.to_numpy(dtype=object))
    return named


def _pixel_size(obs: pd.DataFrame) -> float | None:
    """Return the µm per pixel, which differs between instruments, if the export gives areas in both units."""
    if not {"Area", "Area.um2"} <= set(obs.select_dtypes("number")) or not obs["Area"].sum() > 0:
        return None
    return float(np.sqrt(obs["Area.um2"].sum() / obs["Area"].sum()))


def _positions_beside(
    counts: Path, counts_ending: str, position_endings: Sequence[str], expected: str
) -> SpotPositions | None:
    """Read the file of positions whose name has the same prefix as that of `counts`.

    The endings are regular expressions for what follows the prefix, and `expected` is the usual file name,
    for errors. Returns None if the table of counts has its own columns of coordinates.
    """
    if ".mtx" not in counts.suffixes and find_axes(TextTable(counts).head[0].cells):
        return None
    sample = sample_name(prefix_of(counts, counts_ending) or "")
    found = next(
        (path for path, own in files_ending([counts.parent], position_endings) if own == sample), None
    )
    if found is None:
        raise missing_positions_error(counts, expected)
    positions = replace(read_positions(found), counts=counts)
    for path in (counts, found):
        if ".mtx" not in path.suffixes:
            warn_if_truncated(path)
    return positions
