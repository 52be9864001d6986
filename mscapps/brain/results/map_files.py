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
    """Write what a `BrainNetworks` gave as an image, and return the files.

    Regions get a table too, with a row for each map.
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
        images = {_with_hemisphere(stem.name, side): image for side, image in maps.items()}
    for name, image in images.items():
        written.append(stem.with_name(f"{name}.{_extension(image)}"))
        image.to_filename(written[-1])
    return written


def _with_hemisphere(name: str, side: str) -> str:
    """At the end, or in front of the entities that BIDS puts later."""
    return re.sub("(?=_(space|cohort|atlas|res|den|desc)-)|$", f"_hemi-{side[0].upper()}", name, count=1)


def _extension(image: Any) -> str:
    if isinstance(image, nib.Cifti2Image):
        return "pscalar.nii" if isinstance(image.header.get_axis(1), ParcelsAxis) else "dscalar.nii"
    return "func.gii" if isinstance(image, nib.GiftiImage) else "nii.gz"


def by_network(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix("network_")
