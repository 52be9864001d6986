"""Read the cells of MERSCOPE, as the instrument or Vizgen's post-processing tool writes them."""

from pathlib import Path

from mscapps.messages import InputError
from mscapps.tissue.read.companions import companion_positions
from mscapps.tissue.read.count_table import section_of
from mscapps.tissue.read.number_table import read_number_table
from mscapps.tissue.read.positions import find_axes
from mscapps.tissue.read.source import Reading, Request, measured_in

COUNTS = r"cell_by_gene\.csv"


def read_merscope(path: Path, request: Request) -> Reading:
    positions = request.positions or companion_positions(
        path, COUNTS, [r"cell_metadata\.csv"], "cell_metadata.csv"
    )
    in_microns = positions is not None and positions.axes == ("center_x", "center_y")
    if positions is not None and positions.counts and not find_axes(positions.axes):
        raise InputError(f"{positions.path} lacks the columns center_x and center_y. Export it again.")
    adata = section_of(read_number_table(path), positions, request.genes_in or "columns")
    return Reading(adata, measured_in("µm", 1.0) if in_microns else {})
