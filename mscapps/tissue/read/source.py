"""The records that a platform's reader takes and returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from anndata import AnnData

from mscapps.tissue.read.positions import SpotPositions


@dataclass(frozen=True)
class ReadOptions:
    """The user's arguments for one path, with any file of `coordinates` already read as `positions`."""

    positions: SpotPositions | None
    bin_size: int | None
    genes_in: str | None
    spatial_key: str | None


@dataclass
class ReadResult:
    """What a reader found at one path.

    `adata` has ``obsm["spatial"]``, and may have entries for its sections in ``uns["spatial"]``. `entry`
    holds the defaults for each section's entry. An entry has the key "images" only if the section has or had
    images, or if the user stored that key. `in_pixels` says whether the coordinates are known to be pixels.
    """

    adata: AnnData
    entry: Mapping[str, Any] = field(default_factory=dict)
    in_pixels: bool = False


@dataclass(frozen=True)
class Source:
    """A file or store of counts, with a default name for its section and the function that reads it.

    `option` is the field of `ReadOptions` that applies to this format.
    """

    path: Path
    name: str
    read: Callable[[Path, ReadOptions], ReadResult]
    option: str | None


def unit_metadata(unit: str, microns_per_unit: float | None = None) -> dict[str, Any]:
    """Return the part of a section's entry in ``uns["spatial"]`` that gives the unit of its coordinates."""
    known = {} if microns_per_unit is None else {"microns_per_unit": microns_per_unit}
    return {"metadata": {"unit": unit, **known}}
