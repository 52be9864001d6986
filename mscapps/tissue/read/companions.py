"""Find the file of positions that a vendor writes beside its counts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mscapps.messages import warn
from mscapps.text.files import ends_mid_line
from mscapps.text.tables import TextTable
from mscapps.tissue.read.file_names import files_ending, prefix_of, sample_in
from mscapps.tissue.read.positions import SpotPositions, find_axes, read_positions


def check_last_line(path: Path) -> None:
    if path.suffix != ".parquet" and ends_mid_line(path):
        warn(f"{path} ends without a line break, so its last number may be cut short. Check the download.")


def companion_positions(
    counts: Path, ending: str, endings: Sequence[str], usual: str
) -> SpotPositions | None:
    """Read the positions with the same prefix as `counts`, whose own name has this `ending`.

    A table that has been given columns of coordinates needs none.
    """
    if ".mtx" not in counts.suffixes and find_axes(TextTable(counts).head[0].cells):
        return None
    sample = sample_in(prefix_of(counts, ending) or "")
    found = next((path for path, own in files_ending([counts.parent], endings) if own == sample), None)
    if found is None:
        raise FileNotFoundError(
            f"Found no positions for {counts}: expected {usual} beside it, with the same prefix. Copy the "
            "file there or pass it as `coordinates`."
        )
    positions = replace(read_positions(found), counts=counts)
    for path in (counts, found):
        if ".mtx" not in path.suffixes:
            check_last_line(path)
    return positions
