"""Record which section each spot is in, in ``obs["library_id"]`` and the entries of ``uns["spatial"]``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.messages import Advice, InputError, examples, note, warn
from mscapps.tissue.read.source import ReadResult
from mscapps.tissue.read.storable import storable_names
from mscapps.tissue.spots.layout import Layout, Neighbourhoods
from mscapps.tissue.spots.sections import (
    LibraryKey,
    Sections,
    entry_named_in_obs,
    find_sections,
    is_field_column,
    spatial_libraries,
)

# If obsm["spatial"] is local to each field of view, Squidpy and SpatialData keep positions on the slide here.
_GLOBAL_KEYS = ("spatial_fov", "global", "spatial_global", "X_global")


def name_libraries(
    result: ReadResult, path: Path, name: str, library_key: LibraryKey, *, prefer_slide: bool
) -> None:
    """Find the sections that were read from one path, and store their names and entries in the AnnData.

    A single section without a stored name is called `name`. With `prefer_slide`, positions that
    are local to each field of view are replaced by those on the slide, if the object has them.
    """
    adata = result.adata
    # Every section gets this column, so it may be asked for before it exists.
    if library_key == "library_id" and library_key not in adata.obs:
        library_key = None
    sections = find_sections(adata, library_key)
    if prefer_slide and library_key is None and any(map(is_field_column, sections.columns)):
        sections = _use_slide_coordinates(adata, path) or sections
    for caution in sections.cautions:
        warn(caution)
    stored = {own: _as_entry(entry) for own, entry in spatial_libraries(adata).items()}
    if len(sections.names) > 1:
        if library_key is None:
            note(
                f"{path} holds {len(sections.names):,} sections ({examples(sections.names)}), told apart by "
                f"{sections.origin}.",
                Advice("if it is one section, set `library_key=False`"),
            )
        names = sections.names
    else:
        names = [sections.names[0] or _stored_name(adata.obs, stored) or name]
    entries = _stored_entries(adata, sections, names, stored)
    if stored and not any(entries) and not set(names) & set(stored):
        warn(
            f"No column of obs in {path} ties its sections ({examples(names)}) to the entries of "
            f"uns['spatial'] ({examples(list(stored))}), so their images were left out. Store each "
            "spot's entry in obs['library_id']."
        )
    names = storable_names(names)
    if "library_id" in adata.obs and _groups_differently(adata.obs["library_id"], sections):
        adata.obs["library_id_stored"] = adata.obs["library_id"]
    adata.obs["library_id"] = pd.Categorical.from_codes(sections.codes, names)
    common = dict(result.entry)
    if len(names) > 1 and common.get("images") and not _side_by_side(adata, sections):
        warn(f"The images of {path} were left out, as its {len(names)} sections cannot all be on them.")
        common["images"] = {}
    adata.uns["spatial"] = {own: {**common, **entry} for own, entry in zip(names, entries, strict=True)}


def _as_entry(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Copy a stored entry. It keeps "images" only if it has some, or scale factors from another tool."""
    entry = dict(stored)
    if entry.get("images") or (entry.get("scalefactors") and "unit" not in entry.get("metadata", {})):
        return {"images": {}} | entry
    entry.pop("images", None)
    return entry


def _use_slide_coordinates(adata: AnnData, path: Path) -> Sections | None:
    """Replace positions within fields of view by those on the slide, if the object has them."""
    for key in _GLOBAL_KEYS:
        try:
            xy = np.asarray(adata.obsm.get(key, np.nan), dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"obsm[{key!r}] in {path} is not numeric. Store x and y there.") from None
        if not np.isfinite(xy).all():
            continue
        adata.obsm["spatial_local"], adata.obsm["spatial"] = adata.obsm["spatial"], xy
        had_images = any(entry.get("images") for entry in spatial_libraries(adata).values())
        adata.uns.pop("spatial", None)
        say = warn if had_images else note
        say(
            f"The positions in {path} are local to each field of view, so those of obsm[{key!r}] were taken"
            f"{', without the images of the fields' if had_images else ''}.",
            Advice("to keep the fields apart as sections, set `spatial_key='spatial'`"),
        )
        return find_sections(adata, None)
    return None


def _stored_name(obs: pd.DataFrame, stored: Mapping[str, Any]) -> str | None:
    """Return the name that ``obs`` gives to a single section, if any.

    A section that was cut out of a larger object keeps all of its entries, so their keys alone do not tell.
    """
    columns = obs.select_dtypes(exclude="number")
    constants = {c: str(columns[c].iloc[0]) for c in columns if columns[c].nunique(dropna=False) == 1}
    return next((value for value in constants.values() if value in stored), constants.get("library_id"))


def _stored_entries(
    adata: AnnData, sections: Sections, names: list[str], stored: Mapping[str, Any]
) -> list[Any]:
    """Return each section's stored entry: its own, or that of a capture area that it shares."""
    if not stored:
        return [{}] * len(names)
    entries = [
        stored.get(name) or entry_named_in_obs(adata, np.flatnonzero(sections.codes == number), stored)
        for number, name in enumerate(names)
    ]
    if len(stored) == 1 and not any(entries) and _side_by_side(adata, sections):
        return list(stored.values()) * len(names)
    return entries


def _side_by_side(adata: AnnData, sections: Sections) -> bool:
    """Tell whether the sections occupy separate areas of one coordinate system, and so can share an image."""
    whole = Neighbourhoods(adata.obsm["spatial"], np.zeros_like(sections.codes))
    return whole.layout(sections.codes) in (Layout.APART, Layout.TOUCHING)


def _groups_differently(labels: pd.Series, sections: Sections) -> bool:
    """Tell whether the labels group the spots otherwise than the sections do."""
    codes = pd.factorize(labels, use_na_sentinel=False)[0]
    n_pairs = len(np.unique(codes * len(sections.names) + sections.codes))
    return not n_pairs == len(sections.names) == codes.max() + 1
