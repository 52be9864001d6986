"""The names and colours by which every panel of the atlas refers to regions and sections."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mscapps.figures.sheet import SMALL_POINTS, Box, Sheet
from mscapps.figures.text import shorten, text_width
from mscapps.tissue.plot.sections import Section
from mscapps.tissue.results.names import region_title

_SWATCH = 0.075
_SWATCH_ROOM = 0.115
_MAX_NAME_WIDTH = 1.25


@dataclass(frozen=True)
class RegionKey:
    """Each spot's region, RGBA by region code, and the codes of the regions that have spots on the page."""

    regions: pd.Categorical
    colours: NDArray[np.float64]
    shown: list[int]

    def name(self, code: int) -> str:
        """Return the region's own name, which may be a bare number."""
        return str(self.regions.categories[code])

    def title(self, code: int) -> str:
        """Return the region's name for a legend."""
        return shorten(region_title(self.name(code)), _MAX_NAME_WIDTH, SMALL_POINTS)

    @property
    def entry_width(self) -> float:
        """The width of the widest legend entry."""
        return _SWATCH_ROOM + 1.05 * max(text_width(self.title(code), SMALL_POINTS) for code in self.shown)

    def draw_entries(self, sheet: Sheet, places: list[tuple[float, float]]) -> None:
        """Draw a swatch and a name for each region, starting at x and centred on y."""
        sheet.fill([Box(x, y - _SWATCH / 2, _SWATCH, _SWATCH) for x, y in places], self.colours[self.shown])
        for code, (x, y) in zip(self.shown, places, strict=True):
            sheet.write(x + _SWATCH_ROOM, y, self.title(code))


def section_title(section: Section, inches: float) -> str:
    """Return a section's name within a width. A bare number, which could be a region's, gets a noun."""
    titled = f"Section {section.name}"
    if section.name.isdecimal() and text_width(titled, SMALL_POINTS) <= inches:
        return titled
    return shorten(section.name, inches, SMALL_POINTS)
