"""Read the features that regions are found from, and write regions into an AnnData."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex

from mscapps.figures.colours import distinct_colours
from mscapps.messages import InputKeyError
from mscapps.storage.anndata_record import FIELDS_VERSION, fit_call
from mscapps.tissue.results.fields import stored_atoms
from mscapps.tissue.spots.neighbours import Spots


@dataclass(frozen=True)
class RegionRecord:
    """How regions were found. Each field that is not None is stored in ``uns`` under its own name.

    docs/formats.md describes the fields. The `method` is "consensus", "guided" (by labels) or "classified"
    (transferred from a reference), and `chosen` says whether the number of regions was estimated.
    """

    method: str
    chosen: bool
    rounds: int
    n_states: int
    seed: int | None = None
    use_rep: str | None = None
    aligned: bool | None = None
    # The consensus fills in these fields.
    stability: np.ndarray | None = None
    levels: pd.DataFrame | None = None
    n_repeats: int | None = None
    most_groups: int | None = None
    stability_bar: float | None = None
    complete: int | None = None
    without_depth: bool | None = None
    n_section_bound: int | None = None
    patterned: bool | None = None
    fitted: int | None = None
    # The other two methods fill in these.
    labels: str | None = None
    n_labelled: int | None = None
    held_out_accuracy: float | None = None
    held_out: str | None = None
    section_accuracy: pd.DataFrame | None = None
    n_new: int | None = None
    on_maps: bool | None = None


@dataclass(frozen=True)
class Regions:
    """Each spot's region and confidence, in the canonical order. `levels` are keyed by number of regions."""

    named: pd.Categorical
    confidence: np.ndarray
    record: RegionRecord
    levels: dict[str, pd.Categorical] = field(default_factory=dict)


def stored_scores(adata: AnnData, key: str) -> np.ndarray:
    """Return the spots' scores on the fitted genes' principal components."""
    stored_atoms(adata, key)  # This refuses a fit that is missing, or joined from several.
    scores = np.asarray(adata.obsm.get(f"{key}_expression", np.nan), np.float64)
    if not np.isfinite(scores).all():
        raise InputKeyError(
            f"adata.obsm['{key}_expression'] is missing or has gaps. Run {fit_call(key)} again."
        )
    return scores


def write_regions(adata: AnnData, key: str, spots: Spots, found: Regions, colours: Mapping[str, Any]) -> None:
    """Store the regions. `colours` are keyed by name, and other regions get colours not yet in use."""
    names = list(map(str, found.named.categories))
    back = np.argsort(spots.order)
    adata.obs[f"{key}_region"] = found.named[back]
    adata.obs[f"{key}_region_confidence"] = np.clip(found.confidence[back], 0, 1).astype(np.float32)
    record = {name: value for name, value in vars(found.record).items() if value is not None}
    adata.uns[f"{key}_region"] = record | {"n_regions": len(names), "format_version": FIELDS_VERSION}
    adata.obsm.pop(f"{key}_region_levels", None)
    if found.levels:
        columns = {number: named[back] for number, named in found.levels.items()}
        adata.obsm[f"{key}_region_levels"] = pd.DataFrame(columns, index=adata.obs_names)
    adata.uns.pop(f"{key}_region_colors", None)
    if colours:
        taken = set(map(to_hex, colours.values()))
        spare = (one for one in map(to_hex, distinct_colours(len(names) + len(taken))) if one not in taken)
        adata.uns[f"{key}_region_colors"] = np.array(
            [colours[name] if name in colours else next(spare) for name in names]
        )


def colours_of(adata: AnnData, column: str) -> dict[str, Any]:
    """Return the colours that Scanpy, or the user, has stored for a column's categories."""
    names, colours = pd.Categorical(adata.obs[column]).categories, adata.uns.get(f"{column}_colors", ())
    return dict(zip(map(str, names), colours, strict=True)) if len(colours) == len(names) else {}
