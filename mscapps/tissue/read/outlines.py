"""Compute the centroids of cell outlines that are stored as GeoJSON or as well-known binary (WKB)."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_POINT, _POLYGON, _MULTIPOLYGON = 1, 3, 6
_NO_POSITION = (np.nan, np.nan)


def centroid(polygons: Iterable[Sequence[Any]]) -> tuple[float, float]:
    """Return the centroid of polygons, each given as an outer ring followed by the rings of its holes.

    This is the shoelace formula. With ``c[i] = x[i] y[i+1] - x[i+1] y[i]`` for the corners ``p[i]``, the
    centroid is ``sum((p[i] + p[i+1]) c[i]) / (3 sum(c[i]))``. An outline with no area gives the mean of its
    corners.
    """
    area = 0.0
    moment = np.zeros(2)
    corner = None
    for rings in polygons:
        for number, ring in enumerate(rings):
            points = np.asarray(ring, dtype=np.float64)[:, :2]
            # Measure from a corner, or rounding in the products of large coordinates would swamp a small
            # area.
            corner = points[0] if corner is None else corner
            current = points - corner
            following = np.concatenate([current[1:], current[:1]])
            cross = current[:, 0] * following[:, 1] - following[:, 0] * current[:, 1]
            # The outer ring adds area and holes subtract it, whichever way their corners run.
            sign = np.sign(cross.sum()) * (1 if number == 0 else -1)
            area += sign * cross.sum()
            moment += sign * cross @ (current + following)
    if corner is None:
        return _NO_POSITION
    x, y = corner + (moment / (3 * area) if area > 0 else current.mean(axis=0))
    return x, y


def geojson_centroid(geometry: dict[str, Any]) -> tuple[float, float]:
    """Return the centroid of a GeoJSON polygon or multipolygon. Other geometries raise a ValueError."""
    kind, coordinates = geometry["type"], geometry["coordinates"]
    if kind not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"it holds a {kind} where a polygon belongs")
    return centroid([coordinates] if kind == "Polygon" else coordinates)


def wkb_centroid(data: bytes | None) -> tuple[float, float]:
    """Return the centroid of a WKB point, polygon or multipolygon. Other geometries raise a ValueError."""
    if not data:
        return _NO_POSITION
    order, kind, _, start = _wkb_header(data, 0)
    if kind == _POINT:
        return struct.unpack_from(f"{order}dd", data, start)
    if kind not in (_POLYGON, _MULTIPOLYGON):
        raise ValueError(f"it holds a geometry of type {kind}, which is neither a point nor a polygon")
    n_polygons, offset = (1, 0) if kind == _POLYGON else _wkb_count(data, order, start)
    polygons = []
    for _ in range(n_polygons):
        order, _, n_axes, offset = _wkb_header(data, offset)
        n_rings, offset = _wkb_count(data, order, offset)
        rings = []
        for _ in range(n_rings):
            n_points, offset = _wkb_count(data, order, offset)
            rings.append(np.frombuffer(data, f"{order}f8", n_points * n_axes, offset).reshape(-1, n_axes))
            offset += rings[-1].nbytes
        polygons.append(rings)
    return centroid(polygons)


def _wkb_count(data: bytes, order: str, offset: int) -> tuple[int, int]:
    """Return the unsigned integer at an offset, and the offset after it."""
    return struct.unpack_from(f"{order}I", data, offset)[0], offset + 4


def _wkb_header(data: bytes, offset: int) -> tuple[str, int, int, int]:
    """Return the byte order, the type, the number of axes, and where the geometry's body starts."""
    order = "<" if data[offset] else ">"
    code, start = _wkb_count(data, order, offset + 1)
    # A third axis is marked by adding 1000 to the type, or by its highest bit.
    thousands, kind = divmod(code & 0xFFFF, 1000)
    return order, kind, 3 if thousands or code >> 31 else 2, start
