"""The atlas's grid of gene programmes, with one map of each over all sections."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mscapps.figures.colours import ink_on
from mscapps.figures.sheet import (
    HEADING_BASELINE,
    HEADING_HEIGHT,
    SMALL_POINTS,
    SOFT_INK,
    TEXT_POINTS,
    Box,
    Sheet,
)
from mscapps.figures.text import shorten, text_width, wrap
from mscapps.tissue.plot.atlas_panels.key import RegionKey
from mscapps.tissue.plot.atlas_panels.mosaic import Extents, Mosaic
from mscapps.tissue.plot.sections import Section
from mscapps.tissue.plot.shading import Shading

# Lengths are in inches.
_COLUMN_GAP, _ROW_GAP, _SECTION_GAP = 0.08, 0.1, 0.025
_TITLE_HEIGHT, _GENE_LINE_HEIGHT, _BAR_ROOM = 0.12, 0.1, 0.09
_MIN_MAP_HEIGHT, _MAX_MAP_HEIGHT = 0.5, 1.8
_MIN_TAG_ROOM = 0.14
_MIN_COLUMNS, _MAX_COLUMNS = 3, 7
_MIN_GENES_BY_DEFAULT = 2
_PIXELS_PER_INCH = 400
# Text gets only this share of a width, because small type is a little wider on screen than measured.
_TEXT_SHARE = 0.95


@dataclass(frozen=True)
class Programme:
    """What the atlas shows of one atom. It marks the `region` with that code, if any, with this `auc`."""

    title: str
    genes: list[str]
    shading: Shading
    region: int | None
    auc: float


class _Caption(NamedTuple):
    """The lines above a map."""

    title: list[str]
    genes: list[str]

    @property
    def height(self) -> float:
        return _TITLE_HEIGHT * len(self.title) + _GENE_LINE_HEIGHT * len(self.genes)


@dataclass(frozen=True)
class ProgrammeGrid:
    """Tiles that each have a title, lines of genes, a mosaic of the sections and a colour bar."""

    programmes: list[Programme]
    captions: list[_Caption]
    n_columns: int
    tile_width: float
    mosaic: Mosaic

    @classmethod
    def fitted(
        cls, programmes: list[Programme], extents: Extents, n_genes: int | None, width: float, height: float
    ) -> "ProgrammeGrid":
        """Choose the number of columns that uses the room best. The grid is too tall if none fits."""
        grids = []
        for n_columns in range(_MIN_COLUMNS, _MAX_COLUMNS + 1):
            tile_width = (width + _COLUMN_GAP) / n_columns - _COLUMN_GAP
            captions = [_caption(one, n_genes, _TEXT_SHARE * tile_width) for one in programmes]
            row_height = (height - HEADING_HEIGHT + _ROW_GAP) / ceil(len(programmes) / n_columns)
            room = row_height - _top_height(captions) - _BAR_ROOM - _ROW_GAP
            mosaic = extents.arrange(
                tile_width, np.clip(room, _MIN_MAP_HEIGHT, _MAX_MAP_HEIGHT), _SECTION_GAP
            )
            grids.append(cls(programmes, captions, n_columns, tile_width, mosaic))
        fitting = [grid for grid in grids if grid.fits(height)]
        if not fitting:
            return min(grids, key=lambda grid: grid.height)
        return max(fitting, key=lambda grid: grid._merit)

    @property
    def n_rows(self) -> int:
        return ceil(len(self.programmes) / self.n_columns)

    @property
    def _merit(self) -> float:
        """The maps' scale, marked down heavily for empty tiles and lightly for a margin beside each map."""
        filled = len(self.programmes) / (self.n_rows * self.n_columns)
        return float(self.mosaic.scale * filled**4 * np.sqrt(self.mosaic.width / self.tile_width))

    @property
    def _row_height(self) -> float:
        return _top_height(self.captions) + self.mosaic.height + _BAR_ROOM + _ROW_GAP

    @property
    def height(self) -> float:
        return HEADING_HEIGHT + self.n_rows * self._row_height - _ROW_GAP

    def fits(self, height: float) -> bool:
        return self.height < height + 1e-6

    def draw(
        self, sheet: Sheet, left: float, top: float, sections: list[Section], key: RegionKey, n_in_all: int
    ) -> list[Axes]:
        """Return an Axes for each programme. The heading says if they are fewer than `n_in_all`."""
        self._draw_heading(sheet, left, top, n_in_all)
        spot_at_pixel = _paint_spots(sections, self.mosaic)
        axes = []
        for number, (programme, caption) in enumerate(zip(self.programmes, self.captions, strict=True)):
            row, column = divmod(number, self.n_columns)
            x = left + column * (self.tile_width + _COLUMN_GAP)
            y = top + HEADING_HEIGHT + row * self._row_height
            self._draw_caption(sheet, x, y, caption, programme.region, key)
            box = Box(x, y + _top_height(self.captions), self.mosaic.width, self.mosaic.height)
            axes.append(sheet.panel(box))
            colours = np.vstack([programme.shading.colours(), np.array([255, 255, 255, 0], np.uint8)])
            axes[-1].imshow(colours[spot_at_pixel], origin="upper", aspect="auto", interpolation="none")
            low, high = programme.shading.ticks.values()
            bar_left = x + text_width(low, SMALL_POINTS) + 0.04
            sheet.colour_bar(
                Box(bar_left, box.bottom + 0.025, 0.35, 0.045), programme.shading.cmap, low, high
            )
        return axes

    def _draw_heading(self, sheet: Sheet, left: float, top: float, n_in_all: int) -> None:
        count = f" ({len(self.programmes)} of {n_in_all})" if len(self.programmes) < n_in_all else ""
        remarks = [f"Colour: {one.shading.unit}" for one in self.programmes if one.shading.unit][:1]
        if any(programme.region is not None for programme in self.programmes):
            remarks.append("Tag: the region best marked")
        if len(self.mosaic.boxes) > 1:
            remarks.append("Sections in the order above")
        sheet.heading(left, top, f"Gene programmes{count}")
        right = left + self.n_columns * (self.tile_width + _COLUMN_GAP) - _COLUMN_GAP
        sheet.write(
            right, top + HEADING_BASELINE, ".  ".join(remarks), ha="right", va="baseline", color=SOFT_INK
        )

    def _draw_caption(
        self, sheet: Sheet, left: float, top: float, caption: _Caption, region: int | None, key: RegionKey
    ) -> None:
        for line, text in enumerate(caption.title):
            sheet.write(left, top + (line + 0.4) * _TITLE_HEIGHT, text, TEXT_POINTS, weight="bold")
        top += len(caption.title) * _TITLE_HEIGHT
        for line, text in enumerate(caption.genes):
            sheet.write(left, top + (line + 0.4) * _GENE_LINE_HEIGHT, text, style="italic")
        if region is not None:
            used = text_width(caption.title[-1], TEXT_POINTS, "bold") / _TEXT_SHARE + 0.03
            _draw_tag(sheet, Box(left + used, top - _TITLE_HEIGHT, self.tile_width - used, 0.1), region, key)


def _draw_tag(sheet: Sheet, room: Box, region: int, key: RegionKey) -> None:
    """Draw a tag of the region's colour, with its name if that fits."""
    widths = {name: text_width(name, SMALL_POINTS) + 0.06 for name in (key.title(region), key.name(region))}
    name = next((name for name, width in widths.items() if width <= room.width), "")
    tag = room._replace(width=max(widths.get(name, 0), room.height))
    sheet.fill([tag], [key.colours[region]])
    if name:
        centre = tag.left + tag.width / 2, tag.top + tag.height / 2
        sheet.write(*centre, name, ha="center", color=ink_on(key.colours[region]))


def _caption(programme: Programme, n_genes: int | None, inches: float) -> _Caption:
    """Wrap a title to two lines at most, and `n_genes` names or as many as fill the first few's lines."""
    room = inches - (0 if programme.region is None else _MIN_TAG_ROOM)
    first, *rest = wrap(programme.title.split() or [""], room, TEXT_POINTS, " ", "bold")
    title = [first, shorten(" ".join(rest), room, TEXT_POINTS, "bold")] if rest else [first]
    lines = wrap(programme.genes, inches, SMALL_POINTS)
    if n_genes is None and lines:
        lines = lines[: len(wrap(programme.genes[:_MIN_GENES_BY_DEFAULT], inches, SMALL_POINTS))]
        lines[-1] = lines[-1].removesuffix(",")
    return _Caption(title, lines)


def _top_height(captions: list[_Caption]) -> float:
    return max(caption.height for caption in captions)


def _paint_spots(sections: list[Section], mosaic: Mosaic) -> NDArray[np.intp]:
    """Return the row of the AnnData under each pixel of the mosaic, or -1 where there is no spot."""
    shape = np.ceil(_PIXELS_PER_INCH * np.array([mosaic.height, mosaic.width])).astype(int) + 2
    painted = np.full(shape, -1)
    for section, box in zip(sections, mosaic.boxes, strict=True):
        spots = section.spots_under_pixels(max(1, int(_PIXELS_PER_INCH * box.longer_side)))
        top, left = (int(_PIXELS_PER_INCH * side) for side in (box.top, box.left))
        painted[top : top + spots.shape[0], left : left + spots.shape[1]] = np.append(section.spots, -1)[
            spots
        ]
    return painted
