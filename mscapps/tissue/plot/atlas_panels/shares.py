"""The atlas's chart of each region's share of the spots, which is also the legend of its maps."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from matplotlib.axes import Axes

from mscapps.figures.sheet import HEADING_HEIGHT, LINE_HEIGHT, SMALL_POINTS, SOFT_INK, Box, Sheet
from mscapps.figures.text import text_width
from mscapps.tissue.plot.atlas_panels.key import RegionKey, section_title
from mscapps.tissue.plot.sections import Section

# Lengths are in inches.
_GAP = 0.06
_MIN_PITCH, _MAX_PITCH = 0.1, 0.5
_MAX_BAR_HEIGHT = 0.24
_MIN_BAR_WIDTH = 0.45
_PERCENT_WIDTH = 0.3
_MAX_SECTION_NAME = 0.8
_AXIS_HEIGHT = 0.17
# With more sections than this, their bars are too thin to name.
_MAX_NAMED_SECTIONS = 24


@dataclass(frozen=True)
class Shares:
    """A bar for each region of one section, or a stacked bar for each section of several."""

    sections: list[Section]
    key: RegionKey

    @property
    def min_width(self) -> float:
        if len(self.sections) == 1:
            return self.key.entry_width + _GAP + _MIN_BAR_WIDTH + _PERCENT_WIDTH
        return max(self.key.entry_width, self._name_width() + 1.2, 1.6)

    def min_height(self, width: float) -> float:
        if len(self.sections) == 1:
            return HEADING_HEIGHT + _MIN_PITCH * len(self.key.shown)
        bars = _MIN_PITCH * min(len(self.sections), _MAX_NAMED_SECTIONS)
        return HEADING_HEIGHT + self._legend_rows(width) * LINE_HEIGHT + _GAP + bars + _AXIS_HEIGHT

    def draw(self, sheet: Sheet, box: Box) -> Axes:
        sheet.heading(box.left, box.top, "Share of spots" + (" by section" if len(self.sections) > 1 else ""))
        box = Box(box.left, box.top + HEADING_HEIGHT, box.width, box.height - HEADING_HEIGHT)
        codes, n_codes = self.key.regions.codes, len(self.key.colours)
        # Spots without a region count last, as they do among the colours.
        counts = np.array(
            [np.bincount(codes[one.spots] % np.intp(n_codes), minlength=n_codes) for one in self.sections]
        )
        shares = counts / counts.sum(axis=1, keepdims=True)
        if len(self.sections) == 1:
            return self._draw_regions(sheet, box, shares[0, self.key.shown])
        return self._draw_sections(sheet, box, shares)

    def _draw_regions(self, sheet: Sheet, box: Box, shares: np.ndarray) -> Axes:
        pitch = min(box.height / len(shares), _MAX_PITCH)
        middles = box.top + pitch * (np.arange(len(shares)) + 0.5)
        self.key.draw_entries(sheet, [(box.left, y) for y in middles])
        left = box.left + self.key.entry_width + _GAP
        room = Box(left, box.top, box.right - _PERCENT_WIDTH - left, pitch * len(shares))
        thickness = min(0.72 * pitch, _MAX_BAR_HEIGHT)
        lengths = room.width * shares / shares.max()
        bars = [
            Box(left, y - thickness / 2, length, thickness)
            for y, length in zip(middles, lengths, strict=True)
        ]
        ax = sheet.chart(room)
        sheet.fill(bars, self.key.colours[self.key.shown], ax)
        for bar, y, share in zip(bars, middles, shares, strict=True):
            sheet.write(bar.right + 0.03, y, "<1%" if share < 0.005 else f"{share:.0%}", color=SOFT_INK)
        return ax

    def _draw_sections(self, sheet: Sheet, box: Box, shares: np.ndarray) -> Axes:
        n_rows = self._legend_rows(box.width)
        step = box.width / ceil(len(self.key.shown) / n_rows)
        cells = [divmod(number, n_rows) for number in range(len(self.key.shown))]
        places = [(box.left + column * step, box.top + (row + 0.5) * LINE_HEIGHT) for column, row in cells]
        self.key.draw_entries(sheet, places)

        left, top = box.left + self._name_width(), box.top + n_rows * LINE_HEIGHT + _GAP
        pitch = min((box.bottom - _AXIS_HEIGHT - top) / len(shares), _MAX_PITCH)
        room = Box(left, top, box.right - left, pitch * len(shares))
        ax = sheet.chart(room)
        bars = []
        for row, (section, lengths) in enumerate(zip(self.sections, room.width * shares, strict=True)):
            y = top + (row + 0.1) * pitch
            starts = left + np.cumsum(lengths) - lengths
            bars += [Box(x, y, length, 0.8 * pitch) for x, length in zip(starts, lengths, strict=True)]
            if len(shares) <= _MAX_NAMED_SECTIONS:
                sheet.write(
                    left - 0.04, y + 0.4 * pitch, section_title(section, _MAX_SECTION_NAME), ha="right"
                )
        sheet.fill(bars, np.tile(self.key.colours, (len(shares), 1)), ax)

        ticks = [
            Box(left + share * (room.width - 0.006), room.bottom + 0.01, 0.006, 0.03) for share in (0, 0.5, 1)
        ]
        sheet.fill([Box(left, room.bottom + 0.01, room.width, 0.006), *ticks], SOFT_INK)
        for tick, label, side in zip(ticks, ("0", "50", "100%"), ("left", "center", "right"), strict=True):
            sheet.write(tick.left, tick.bottom + 0.06, label, ha=side, color=SOFT_INK)
        return ax

    def _legend_rows(self, width: float) -> int:
        n_columns = max(1, int((width + _GAP) / (self.key.entry_width + _GAP)))
        return ceil(len(self.key.shown) / n_columns)

    def _name_width(self) -> float:
        if len(self.sections) > _MAX_NAMED_SECTIONS:
            return 0.0
        return 0.04 + 1.05 * max(
            text_width(section_title(one, _MAX_SECTION_NAME), SMALL_POINTS) for one in self.sections
        )
