"""Bring labels in from Loupe Browser and QuPath, and send regions back."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.arguments import POSITIVE, check_arguments
from mscapps.messages import Advice, InputError, InputTypeError, examples, note, sentences
from mscapps.text.files import existing_path, text_lines
from mscapps.tissue.labels.loupe import read_loupe, write_loupe
from mscapps.tissue.labels.qupath import read_geojson, write_geojson
from mscapps.tissue.plot.layers import as_bytes, region_palette
from mscapps.tissue.results.fields import fitted_sections, fitted_spatial_key, stored_regions
from mscapps.tissue.spots.sections import (
    LibraryKey,
    Sections,
    entry_named_in_obs,
    find_sections,
    spatial_libraries,
    spot_coordinates,
)


def read_labels(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    library_id: str | None = None,
    label_column: str | None = None,
    pixels_per_unit: float = 1.0,
    library_key: LibraryKey = None,
) -> pd.Series:
    """Read the labels of one section from Loupe Browser's CSV or QuPath's GeoJSON.

    Parameters
    ----------
    adata : AnnData
        The spots to label. It need not be fitted, and is not changed.
    path : path-like
        A table of barcodes and labels, or outlines and points that have a class or a name. A spot inside
        several outlines takes the smallest. QuPath's ignored classes, which end in ``*``, give no label.
    library_id : str, optional
        The section that the file describes, if there are several. It is not needed for a table that
        names the spots exactly as ``obs_names`` does.
    label_column : str, optional
        The table's column with the labels, if it has several.
    pixels_per_unit : float
        Pixels of the image that was drawn on, per unit of ``obsm["spatial"]``. It is 1 for Visium's
        full-resolution image, and for the stitched fields of view of a CosMx slide.
    library_key : str or False, optional
        As in `mscapps.tl.fit`.

    Returns
    -------
    pandas.Series
        Text for each spot of `adata`, and missing where there is no label. Store it in ``obs`` for
        `mscapps.tl.regions`; ``Series.combine_first`` joins those of several sections.
    """
    if not isinstance(adata, AnnData):
        raise InputTypeError(f"The first argument is the AnnData to label, not {type(adata).__name__}.")
    check_arguments({"pixels_per_unit": pixels_per_unit}, pixels_per_unit=[POSITIVE])
    file = existing_path(path, "path")
    sections = find_sections(adata, library_key)
    labels = np.full(adata.n_obs, None, object)
    start = next((line.lstrip()[0] for line in text_lines(file) if line.strip()), "")
    if start in ("{", "[") or file.suffix.lower().endswith("json"):
        spots = _section_spots(sections, library_id)
        labels[spots] = read_geojson(file, _on_image(adata, "spatial", sections, spots) * pixels_per_unit)
    else:
        # Sections share barcodes, so bare barcodes are accepted only when the section is known.
        if library_id is None and len(sections.names) > 1:
            spots = np.arange(adata.n_obs)
            names = [list(adata.obs_names)]
            remedy = _choose_a_section(sections)
        else:
            spots = _section_spots(sections, library_id)
            names = [list(adata.obs_names[spots]), _barcodes(adata, sections, spots)]
            remedy = "Check that the file is of this section."
        if not adata.obs_names[spots].is_unique:
            advice = Advice("set `library_id`", "call `adata.obs_names_make_unique()`")
            raise InputError("Some spots share a name.", advice)
        labels[spots] = read_loupe(file, names, label_column, remedy)
    return pd.Series(labels, adata.obs_names, object).where(pd.notna(labels), np.nan)


def write_regions(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    library_id: str | None = None,
    pixels_per_unit: float = 1.0,
    key: str = "msc",
) -> None:
    """Write the regions of one section for Loupe Browser or QuPath.

    Parameters
    ----------
    adata : AnnData
        With regions from `mscapps.tl.regions` or `mscapps.tl.project`.
    path : path-like
        A name that ends in ".csv" gets barcodes and regions, and one in ".geojson" outlines with the
        regions' names and colours. It is written completely or not at all, and replaces any existing file.
    library_id, pixels_per_unit
        As in `read_labels`.
    key : str
        The `key_added` of the fit.
    """
    regions = stored_regions(adata, key)
    file = Path(path)
    check_arguments({"pixels_per_unit": pixels_per_unit}, pixels_per_unit=[POSITIVE])
    sections = fitted_sections(adata, key)
    spots = _section_spots(sections, library_id)
    if file.suffix.lower() == ".csv":
        write_loupe(file, _barcodes(adata, sections, spots), regions[spots], f"{key}_region")
    elif file.suffix.lower() in (".geojson", ".json"):
        # The image goes with obsm["spatial"], whichever coordinates were fitted.
        spatial_key = "spatial" if "spatial" in adata.obsm else fitted_spatial_key(adata, key)
        places = _on_image(adata, spatial_key, sections, spots) * pixels_per_unit
        colours = as_bytes(region_palette(adata, key, regions, None))[:, :3]
        names = list(map(str, regions.categories))
        write_geojson(file, places, regions.codes[spots], names, colours)
    else:
        raise InputError(f"Cannot tell the format of {file}. End its name in .csv or .geojson.")


def _on_image(adata: AnnData, spatial_key: str, sections: Sections, spots: np.ndarray) -> np.ndarray:
    """Return the positions of one section's spots, measured from the top left corner of its image."""
    xy = spot_coordinates(adata, spatial_key)[spots, :2]
    libraries = spatial_libraries(adata)
    library = libraries.get(sections.names[sections.codes[spots[0]]]) or entry_named_in_obs(
        adata, spots, libraries
    )
    metadata = library.get("metadata", {})
    # An image that has been aligned with the spots fixes which way is up.
    if metadata.get("y_axis") != "up" or library.get("images"):
        return xy
    left, top = metadata.get("image_origin", (xy[:, 0].min(), xy[:, 1].max()))
    note(f"The slide's y axis points up, so its image is taken to begin at x = {left:.0f}, y = {top:.0f}.")
    return (xy - [left, top]) * [1, -1]


def _section_spots(sections: Sections, library_id: str | None) -> np.ndarray:
    if library_id is None and len(sections.names) == 1:
        return np.arange(len(sections.codes))
    if str(library_id) not in sections.names:
        raise InputError(_choose_a_section(sections))
    return np.flatnonzero(sections.codes == sections.names.index(str(library_id)))


def _choose_a_section(sections: Sections) -> str:
    problem = f"A file describes one of the sections {examples(sections.names)}."
    return sentences(problem, Advice("set `library_id` to one of them"))


def _barcodes(adata: AnnData, sections: Sections, spots: np.ndarray) -> list[str]:
    """Return the spots' names without the suffix that `read_spatial` adds when it joins sections."""
    names = list(adata.obs_names[spots])
    suffix = f"-{sections.names[sections.codes[spots[0]]]}"
    # In "AAAC-1", the number is the barcode's own even if the section is called "1".
    added = all(name.endswith(suffix) and (not suffix[1:].isdigit() or name.count("-") > 1) for name in names)
    return [name.removesuffix(suffix) for name in names] if added else names
