"""Tell apart the capture areas that ``spaceranger aggr`` has joined."""

from pathlib import Path

import pandas as pd

from mscapps.messages import InputError, warn
from mscapps.text.tables import TextTable, plain_name
from mscapps.tissue.read.storable import storable_names


def capture_areas(barcodes: pd.Index, listing: Path | None) -> pd.Categorical | None:
    """Return each spot's capture area, or None if the run was not aggregated.

    A barcode's suffix is the number of its area, and `listing`, the run's aggregation.csv, has their names.
    """
    if not barcodes[:1].str.fullmatch(r"[ACGT]+-\d+").all():
        return None
    suffixes = barcodes.str.extract(r"-(\d{1,6})$", expand=False)
    if suffixes.hasnans or (listing is None and suffixes.nunique() == 1):
        return None
    numbers = pd.Categorical(suffixes.astype(int))
    if listing is None:
        warn(
            f"The barcodes are of {len(numbers.categories)} capture areas, which were named by number. For "
            "their own names and images, put aggregation.csv beside the matrix."
        )
        return numbers.rename_categories(str)
    names = _listed_areas(listing)
    if not set(numbers.categories) <= set(range(1, len(names) + 1)):
        raise InputError(
            f"{listing} lists {len(names)} capture areas, and the barcodes are numbered up to "
            f"{max(numbers.categories)}. It is truncated or of another run: copy it again."
        )
    return numbers.rename_categories(lambda number: names[number - 1])


def _listed_areas(path: Path) -> list[str]:
    header, *rows = (row.cells for row in TextTable(path).rows())
    column = next(
        (i for i, cell in enumerate(header) if plain_name(cell) in ("library_id", "sample_id")), None
    )
    names = [] if column is None else [cells[column].strip() for cells in rows]
    if not names or len(set(names)) < len(names):
        raise InputError(f"{path} lacks a column library_id of distinct names. Copy it again from the run.")
    return storable_names(names)
