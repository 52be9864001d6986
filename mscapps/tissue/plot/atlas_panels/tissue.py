"""The atlas's maps of whole sections: the histology with the regions' outlines, and the regions."""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt, gaussian_filter

from mscapps.figures.colours import ink_on
from mscapps.figures.sheet import HEADING_HEIGHT, LINE_HEIGHT, SMALL_POINTS, SOFT_INK, TEXT_POINTS, Box, Sheet
from mscapps.figures.text import LITERAL, shorten, text_width
from mscapps.tissue.plot import layers
from mscapps.tissue.plot.atlas_panels.key import RegionKey, section_title
from mscapps.tissue.plot.atlas_panels.mosaic import Extents, Mosaic
from mscapps.tissue.plot.sections import FILLING_REACH, Section

# Lengths are in inches.
_SECTION_GAP, _BLOCK_GAP = 0.05, 0.1
_SCALE_BAR_ROOM = 0.13
_MAX_SCALE_BAR = 0.6
# Between round spots smaller than this, the gaps would wash the colours out.
_MIN_ROUND_SPOT = 0.03
_PAINT_PIXELS_PER_INCH = 300
_OUTLINE_POINTS = 0.7
# Outlines and labels are worked out on a grid this fine.
_GRID_PIXELS_PER_INCH = 110
# Outlines are smoothed over this share of the section's longer side, or over about half of a spot.
_SMOOTHING = 0.012
_MAX_LABEL_SHARE = 0.1
_LABEL_PAD = 0.12  # This is a share of the type's size.


@dataclass(frozen=True)
class TissueMaps:
    """The same mosaic of sections once for the histology, if there is any, and once for the regions.

    `corners` has the top left of each block's heading, from the top left of the panel.
    """

    sections: list[Section]
    extents: Extents
    mosaic: Mosaic
    corners: list[tuple[float, float]]

    @classmethod
    def fitted(cls, sections: list[Section], extents: Extents, width: float, height: float) -> "TissueMaps":
        """Draw the sections as large as this room allows, with the two blocks side by side or stacked."""
        title_height = LINE_HEIGHT if len(sections) > 1 else 0

        def mosaic(across: float, down: float) -> Mosaic:
            room = across, down - HEADING_HEIGHT
            titled = extents.arrange(*room, _SECTION_GAP, title_height)
            bare = extents.arrange(*room, _SECTION_GAP / 5)
            # In a very large cohort, names would leave the sections no room, or be cut until they are alike.
            if titled.scale < 0.5 * bare.scale:
                return bare
            widths = map(titled.title_width, titled.boxes)
            titles = set(map(section_title, sections, widths))
            return titled if len(titles) > len(sections) / 2 else bare

        height -= _SCALE_BAR_ROOM
        if all(section.image is None for section in sections):
            return cls(sections, extents, mosaic(width, height), [(0, 0)])
        beside, stacked = mosaic((width - _BLOCK_GAP) / 2, height), mosaic(width, (height - _BLOCK_GAP) / 2)
        if beside.scale >= stacked.scale:
            return cls(sections, extents, beside, [(0, 0), (max(beside.width, 0.8) + _BLOCK_GAP, 0)])
        return cls(sections, extents, stacked, [(0, 0), (0, HEADING_HEIGHT + stacked.height + _BLOCK_GAP)])

    @property
    def width(self) -> float:
        return self.corners[-1][0] + max(self.mosaic.width, 1.2)

    @property
    def height(self) -> float:
        return self.corners[-1][1] + HEADING_HEIGHT + self.mosaic.height + _SCALE_BAR_ROOM

    def draw(self, sheet: Sheet, left: float, top: float, key: RegionKey, outlines: bool) -> list[Axes]:
        """Return the Axes of the sections that have histology, and then those of all sections' regions."""
        *histology, regions = [(left + x, top + y) for x, y in self.corners]
        axes = []
        for corner in histology:
            for section, box in self._place_block(sheet, *corner, "Histology"):
                if section.image is None:
                    middle = box.left + box.width / 2, box.top + box.height / 2
                    sheet.write(
                        *middle, shorten("no image", box.width, SMALL_POINTS), ha="center", color=SOFT_INK
                    )
                    continue
                axes.append(sheet.panel(box))
                section.draw_image(axes[-1])
                if outlines:
                    _draw_smooth_outlines(axes[-1], section, box, key, sheet.zoom)
        colours = layers.as_bytes(key.colours)[key.regions.codes]
        places = []
        for section, box in self._place_block(sheet, *regions, "Regions"):
            axes.append(sheet.panel(box))
            if section.diameter * box.width / np.ptp(section.window[:, 0]) < _MIN_ROUND_SPOT:
                section.paint_spots(
                    axes[-1], colours[section.spots], ceil(_PAINT_PIXELS_PER_INCH * box.longer_side)
                )
            else:
                section.draw_spots(axes[-1], colours[section.spots], len(self.sections))
            places += _label_places(axes[-1], section, box, key)
        _write_labels(places, key, sheet.zoom)
        self._draw_scale_bar(sheet, left, top + self.height - 0.05)
        return axes

    def _place_block(self, sheet: Sheet, left: float, top: float, heading: str) -> list[tuple[Section, Box]]:
        """Write a block's heading and its sections' names, and return where each section goes."""
        is_single = len(self.sections) == 1
        sheet.heading(left, top, heading)
        placed = []
        for section, box in zip(self.sections, self.mosaic.boxes, strict=True):
            x, y = left + box.left, top + HEADING_HEIGHT + box.top
            placed.append((section, Box(x, y, box.width, box.height)))
            if not is_single and self.mosaic.boxes[0].top > LINE_HEIGHT / 2:
                name = section_title(section, self.mosaic.title_width(box))
                sheet.write(x + box.width / 2, y - 0.55 * LINE_HEIGHT, name, ha="center")
        return placed

    def _draw_scale_bar(self, sheet: Sheet, left: float, middle: float) -> None:
        longest = min(_MAX_SCALE_BAR, 0.4 * self.width)
        length, label = self.extents.scale_bar(longest / self.mosaic.scale)
        bar = Box(left, middle - 0.012, length * self.mosaic.scale, 0.024)
        sheet.fill([bar], "black", gid="scale_bar")
        sheet.write(bar.right + 0.04, middle, label)


def _paint_codes(
    section: Section, box: Box, key: RegionKey, bridged: float = 0.0
) -> tuple[NDArray[np.intp], np.ndarray, np.ndarray]:
    """Return the region under each pixel, or -1 off the tissue, with the pixels' x and y.

    Gaps between scattered cells count as tissue up to a radius of `bridged`, a share of the section's length.
    """
    reach = max(FILLING_REACH * section.spacing, bridged * np.ptp(section.window, axis=0).max())
    spots = section.spots_under_pixels(int(max(box.longer_side, 1) * _GRID_PIXELS_PER_INCH), reach)
    (left, top), (right, bottom) = section.window
    x = np.linspace(left, right, 2 * spots.shape[1] + 1)[1::2]
    y = np.linspace(top, bottom, 2 * spots.shape[0] + 1)[1::2]
    codes = np.append(key.regions.codes[section.spots], -1)[spots]
    # The longer reach must not move the tissue's edge outwards.
    depth = (
        distance_transform_edt(np.pad(spots < len(section.spots), 1))[1:-1, 1:-1] * (right - left) / len(x)
    )
    return np.where(depth > reach - FILLING_REACH * section.spacing, codes, -1), x, y


def _draw_smooth_outlines(ax: Axes, section: Section, box: Box, key: RegionKey, zoom: float) -> None:
    """Outline where each region is the commonest one nearby, so that neighbours share one smooth border."""
    codes, x, y = _paint_codes(section, box, key, _SMOOTHING)
    spot_pixels = section.spacing * len(x) / np.ptp(section.window[:, 0])
    sigma = max(_SMOOTHING * max(codes.shape), 0.45 * spot_pixels)
    # A rim without tissue closes every outline.
    codes = np.pad(codes, 1, constant_values=-1)
    x, y = (np.pad(axis, 1, mode="edge") for axis in (x, y))
    present = np.unique(codes)
    shares = np.array([gaussian_filter((codes == code).astype(np.float32), sigma) for code in present])
    if len(present) < 2:
        return
    second, first = np.sort(shares, axis=0)[-2:]
    borders = {}
    for code, share in zip(present[1:], shares[1:], strict=True):
        lead = share - np.where(share == first, second, first)
        lead[[0, -1]] = lead[:, [0, -1]] = -1
        rings = contour_generator(x, y, lead).lines(0)
        if rings:
            borders[code] = Path.make_compound_path(*(Path(np.asarray(ring), closed=True) for ring in rings))
    points = zoom * _OUTLINE_POINTS * min(1, 0.2 + 0.35 * box.longer_side)
    layers.draw_borders(ax, borders, key.colours, 1.3 * points)
    # A white line between the colours keeps the border visible on a stain of either hue.
    if borders:
        every = Path.make_compound_path(*borders.values())
        ax.add_artist(PathPatch(every, fill=False, edgecolor="white", linewidth=0.6 * points))


class _LabelPlace(NamedTuple):
    """A point inside a region, and the distance from it to the region's edge, in lengths of the label."""

    room: float
    code: int
    ax: Axes
    x: float
    y: float


def _label_places(ax: Axes, section: Section, box: Box, key: RegionKey) -> list[_LabelPlace]:
    """Find where each region is widest, if its name fits inside it there and covers little of it."""
    codes, x, y = _paint_codes(section, box, key)
    pixel = box.width / len(x)
    places = []
    for code in np.unique(codes[codes >= 0]).tolist():
        inside = codes == code
        size = np.array([TEXT_POINTS / 72, text_width(key.name(code), TEXT_POINTS, "bold")])
        size = (size + 2 * _LABEL_PAD * TEXT_POINTS / 72) / pixel
        if size.prod() > _MAX_LABEL_SHARE * inside.sum():
            continue
        room = distance_transform_edt(np.pad(inside, 1), sampling=1 / size)[1:-1, 1:-1]
        row, column = np.unravel_index(room.argmax(), room.shape)
        if room[row, column] > np.hypot(0.5, 0.5):
            places.append(_LabelPlace(room[row, column], code, ax, x[column], y[row]))
    return places


def _write_labels(places: list[_LabelPlace], key: RegionKey, zoom: float) -> None:
    """Name each region once, where it has most room. A backing of its own colour fills the spots' gaps."""
    best = {place.code: place for place in sorted(places, key=lambda place: place.room)}
    if len(best) <= len(key.shown) / 2:
        return  # A few names among many regions would look like marks of something else.
    for _, code, ax, x, y in best.values():
        colour = key.colours[code]
        backing = {
            "boxstyle": f"round,pad={_LABEL_PAD},rounding_size=0.3",
            "facecolor": colour,
            "linewidth": 0,
        }
        style: dict[str, Any] = {
            "size": TEXT_POINTS * zoom,
            "weight": "bold",
            "color": ink_on(colour),
            "bbox": backing,
        }
        ax.text(x, y, key.name(code), ha="center", va="center", **style, **LITERAL)
