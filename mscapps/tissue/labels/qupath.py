"""QuPath's GeoJSON: named outlines, in pixels from the top left of the full-resolution image."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.path import Path as Polyline
from scipy.spatial import KDTree

from mscapps.messages import InputError, examples, note, warn
from mscapps.storage.atomic import atomic_path
from mscapps.text.files import reading, text_lines
from mscapps.tissue.regions.outlines import region_outlines


class _Shape(NamedTuple):
    name: str
    area: float
    spots: np.ndarray


def read_geojson(path: Path, places: np.ndarray) -> np.ndarray:
    """The name of the smallest outline around each place, or None. A point names its nearest spot."""
    shapes = []
    n_skipped = 0
    with reading(path, "GeoJSON", TypeError, AttributeError, IndexError):
        content = json.loads("".join(text_lines(path)))
        for feature in content if isinstance(content, list) else content.get("features", [content]):
            name = _name(feature.get("properties") or {})
            found = list(_shapes(name, feature["geometry"], places)) if name and feature["geometry"] else []
            if not found:
                n_skipped += 1
            shapes += found
    if not shapes:
        raise InputError(
            f"{path} has no outline or point with a class or a name. Set the annotations' classes in QuPath, "
            "and export them again."
        )
    if n_skipped:
        warn(f"{n_skipped} object(s) of {path} have no class or name, or are lines, and were left out.")
    labels = np.full(len(places), None, object)
    overlapping = np.zeros(len(places), bool)
    for name, _, spots in sorted(shapes, key=lambda shape: -shape.area):
        overlapping[spots] |= np.array([old not in (None, name) for old in labels[spots]], bool)
        labels[spots] = name
    if not any(len(shape.spots) for shape in shapes):
        (left, top), (right, bottom) = places.min(axis=0), places.max(axis=0)
        raise InputError(
            f"No spot lies inside the outlines of {path}. The spots span x from {left:,.0f} to {right:,.0f} "
            f"and y from {top:,.0f} to {bottom:,.0f}. Check that the file is of this section, and set "
            "pixels_per_unit to the image's pixels per unit of the coordinates."
        )
    if lost := sorted({shape.name for shape in shapes} - set(labels)):
        warn(f"The outlines of {examples(lost)} in {path} label no spot. Check pixels_per_unit.")
    if overlapping.any():
        note(
            f"{overlapping.sum():,} spots lie in outlines of several classes, and took that of the smallest."
        )
    return labels


def _name(properties: dict[str, Any]) -> str:
    name = properties.get("classification")
    if isinstance(name, dict):
        # A derived class, such as "Tumor: Positive", lists its parts.
        name = name.get("name") or ": ".join(name.get("names", ()))
    return str(name or properties.get("name") or "").strip()


def _shapes(name: str, geometry: dict[str, Any], places: np.ndarray) -> Iterator[_Shape]:
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _shapes(name, part, places)
        return
    parts = geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]
    if kind.endswith("Point"):
        tree = KDTree(places)
        distance, spots = tree.query(np.array(parts, float)[:, :2])
        # A point farther from its spot than that spot's neighbours is off the tissue.
        reach = tree.query(places[spots], [min(4, tree.n)])[0][:, 0]
        yield _Shape(name, 0.0, spots[distance <= reach])
    elif kind.endswith("Polygon"):
        for rings in parts:
            border, *holes = (np.array(ring, float)[:, :2] for ring in rings)
            if not np.isfinite(np.vstack([border, *holes])).all():
                raise ValueError(f"an outline of {name!r} has a corner that is no number")
            in_box = (places >= border.min(axis=0)) & (places <= border.max(axis=0))
            near = np.flatnonzero(in_box.all(axis=1))
            spots = near[Polyline(border).contains_points(places[near])]
            for hole in holes:
                spots = spots[~Polyline(hole).contains_points(places[spots])]
            x, y = border.T
            yield _Shape(name, abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2, spots)


def write_geojson(
    path: Path, places: np.ndarray, codes: np.ndarray, names: Sequence[str], colours: np.ndarray
) -> None:
    """One annotation for each region. `colours` are RGB bytes."""
    features = [
        {
            "type": "Feature",
            "geometry": {
                "type": "MultiPolygon",
                "coordinates": [[ring.tolist() for ring in polygon] for polygon in polygons],
            },
            "properties": {
                "objectType": "annotation",
                "classification": {"name": names[code], "color": colours[code].tolist()},
            },
        }
        for code, polygons in region_outlines(places, codes).items()
        if polygons
    ]
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
