"""Write maps in the format of the data."""

import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import ParcelsAxis

from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Regions, Space
from mscapps.text.tables import write_table


def write_maps(maps: Any, space: Space, stem: Path, *, table_ending: str = "") -> list[Path]:
    """Write maps that a `BrainNetworks` returned to `stem` plus an extension, and return the files.

    Maps of regions are also written as a table with a row for each map, whose name ends in `table_ending`.
    """
    written = []
    if isinstance(space, Regions):
        is_table = isinstance(maps, pd.DataFrame)
        written.append(stem.with_name(f"{stem.name}{table_ending}.tsv"))
        write_table(maps if is_table else space.table(space.take(read_scan(maps), "nearest").T), written[0])
        if is_table:
            return written
    images = {stem.name: maps}
    if isinstance(maps, dict):
        # The hemi entity goes before those that BIDS puts after it, or else at the end.
        place = re.compile("(?=_(space|cohort|atlas|res|den|desc)-)|$")
        images = {place.sub(f"_hemi-{side[0].upper()}", stem.name, 1): image for side, image in maps.items()}
    for name, image in images.items():
        written.append(stem.with_name(f"{name}.{_extension(image)}"))
        image.to_filename(written[-1])
    return written


def _extension(image: Any) -> str:
    if isinstance(image, nib.Cifti2Image):
        return "pscalar.nii" if isinstance(image.header.get_axis(1), ParcelsAxis) else "dscalar.nii"
    return "func.gii" if isinstance(image, nib.GiftiImage) else "nii.gz"


def by_network(values: np.ndarray) -> pd.DataFrame:
    """Return an array as a table with the columns ``network_0``, ``network_1`` and so on."""
    return pd.DataFrame(values).add_prefix("network_")
