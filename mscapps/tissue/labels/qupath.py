"""Read and write QuPath's GeoJSON: named outlines, in pixels from the top left of the full image."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.path import Path as Polyline
from scipy.spatial import KDTree

from mscapps.messages import Advice, InputError, counted, examples, note, warn
from mscapps.storage.atomic import atomic_path
from mscapps.text.files import reading, text_lines
from mscapps.tissue.regions.outlines import region_outlines

_WORK_AREA = "Region*"


class _Shape(NamedTuple):
    """A named set of points, or a polygon whose first ring is its border and whose others are its holes."""

    name: str
    rings: list[np.ndarray]
    is_polygon: bool

    @property
    def area(self) -> float:
        """The area within the border, by the shoelace formula."""
        x, y = self.rings[0].T
        return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 if self.is_polygon else 0.0

    def spots(self, xy: np.ndarray) -> np.ndarray:
        """Return the indices of the spots inside the polygon, or of the spot nearest to each point."""
        border, *holes = self.rings
        if not self.is_polygon:
            tree = KDTree(xy)
            distance, spots = tree.query(border)
            # A point that is farther from its spot than that spot's neighbours are is off the tissue.
            return spots[distance <= tree.query(xy[spots], [min(4, tree.n)])[0][:, 0]]
        near = np.flatnonzero(((xy >= border.min(axis=0)) & (xy <= border.max(axis=0))).all(axis=1))
        spots = near[Polyline(border).contains_points(xy[near])]
        for hole in holes:
            spots = spots[~Polyline(hole).contains_points(xy[spots])]
        return spots


def read_geojson(path: Path, xy: np.ndarray) -> np.ndarray:
    """Return the name of the smallest outline around each spot, or None. A point names its nearest spot.

    A class that ends in * is one that QuPath ignores. Its outlines leave their spots without a label, except
    that those of Region* only mark where to work, and so have no effect.
    """
    with reading(path, "GeoJSON", TypeError, AttributeError, IndexError):
        content = json.loads("".join(text_lines(path)))
        features = content if isinstance(content, list) else content.get("features", [content])
        named = [(_name(feature.get("properties") or {}), feature) for feature in features]
        parsed = [list(_parse(name, feature["geometry"])) if name else [] for name, feature in named]
    shapes = [shape for found in parsed for shape in found]
    ignored = sorted({shape.name for shape in shapes if shape.name.endswith("*")})
    if all(shape.name in ignored for shape in shapes):
        raise InputError(
            f"{path} has no outline or point with a class or a name, apart from any that end in *. Set the "
            "annotations' classes in QuPath, and export them again."
        )
    if n_skipped := sum(not found for found in parsed):
        warn(f"Left out {counted(n_skipped, 'object')} of {path} with no class or name, or drawn as a line.")
    labels = np.full(len(xy), None, object)
    overlapping = np.zeros(len(xy), bool)
    for shape in sorted(shapes, key=lambda shape: (-shape.area, shape.name in ignored)):
        if shape.name == _WORK_AREA:
            continue
        spots = shape.spots(xy)
        overlapping[spots] |= np.array([old not in (None, shape.name) for old in labels[spots]], bool)
        labels[spots] = None if shape.name in ignored else shape.name
    if not labels.astype(bool).any():
        (left, top), (right, bottom) = xy.min(axis=0), xy.max(axis=0)
        raise InputError(
            f"No spot lies inside the outlines of {path}. The spots span x from {left:,.0f} to {right:,.0f} "
            f"and y from {top:,.0f} to {bottom:,.0f}.",
            Advice(
                "check that the file is of this section",
                "set `pixels_per_unit` to the image's pixels per unit of the coordinates",
            ),
        )
    if lost := sorted({shape.name for shape in shapes} - {*labels, *ignored}):
        warn(f"The outlines of {examples(lost)} in {path} label no spot.", Advice("check `pixels_per_unit`"))
    if ignored:
        note(f"The classes {examples(ignored)} of {path} give no labels, since QuPath ignores them.")
    if overlapping.any():
        n_spots = counted(int(overlapping.sum()), "spot")
        note(f"Outlines of different classes overlap at {n_spots}. The smallest outline gave the label.")
    return labels


def _name(properties: dict[str, Any]) -> str:
    """Return an object's class, or else its name, or else an empty string."""
    name = properties.get("classification")
    if isinstance(name, dict):
        # A derived class, such as "Tumor: Positive", lists its parts.
        name = name.get("name") or ": ".join(name.get("names", ()))
    return str(name or properties.get("name") or "").strip()


def _parse(name: str, geometry: dict[str, Any] | None) -> Iterator[_Shape]:
    """Yield the points and polygons of a geometry, and skip its lines."""
    if not geometry:
        return
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _parse(name, part)
        return
    parts = geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]
    if kind.endswith("Point"):
        yield _Shape(name, [_corners(name, parts)], is_polygon=False)
    elif kind.endswith("Polygon"):
        for border, *holes in parts:
            yield _Shape(name, [_corners(name, ring) for ring in (border, *holes)], is_polygon=True)


def _corners(name: str, coordinates: Any) -> np.ndarray:
    corners = np.array(coordinates, float)[:, :2]
    if corners.shape[1:] != (2,) or not np.isfinite(corners).all():
        raise ValueError(f"an outline of {name!r} has a corner that is not a pair of numbers")
    return corners


def write_geojson(
    path: Path, xy: np.ndarray, codes: np.ndarray, names: Sequence[str], colours: np.ndarray
) -> None:
    """Write one annotation for each region. `codes` has each spot's region, and `colours` are RGB bytes."""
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
        for code, polygons in region_outlines(xy, codes).items()
        if polygons
    ]
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
