"""Draw on a page whose layout is given in inches, for figures that are printed at their own size."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from string import ascii_lowercase
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap
from matplotlib.font_manager import fontManager

from mscapps.figures.output import Output, PrintedPage
from mscapps.figures.text import LITERAL

# Journals ask for type of 5 to 7 points, and for bold panel letters of 8.
SMALL_POINTS, TEXT_POINTS, _LETTER_POINTS = 6, 7, 8
# Lengths are in inches.
LINE_HEIGHT = 0.115
HEADING_HEIGHT, HEADING_BASELINE = 0.2, 0.11
_HEADING_INDENT = 0.14
SOFT_INK = "0.3"
# Journals ask for Arial, and the others are its free equivalents.
_JOURNAL_FONTS = ("Arial", "Liberation Sans", "Arimo")
_DEFAULT_FONT = "DejaVu Sans"


class Box(NamedTuple):
    """A rectangle, in inches from the top left of the page."""

    left: float
    top: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    @property
    def longer_side(self) -> float:
        return max(self.width, self.height)


def journal_font() -> AbstractContextManager[None]:
    """Set type in Arial or its like, if one is installed and the user has not chosen a font."""
    families = mpl.rcParams["font.family"]
    current = mpl.rcParams["font.sans-serif"] if families == ["sans-serif"] else []
    installed = {font.name for font in fontManager.ttflist}
    found = [name for name in _JOURNAL_FONTS if name in installed]
    if found and current[:1] == [_DEFAULT_FONT]:
        families = [found[0], _DEFAULT_FONT]  # The second supplies any letters that the first lacks.
    return mpl.rc_context({"font.family": families})


class Sheet:
    """A new figure of a given size, or the caller's Axes, into which the page is then scaled by `zoom`."""

    def __init__(self, output: Output, width: float, height: float) -> None:
        self._size = np.array([width, height])
        self._is_inset = output.given is not None
        self._letters = iter(ascii_lowercase)
        if self._is_inset:
            (self.page,) = output.panels([(0, 0)], (width, height))
        else:
            figure = plt.figure(figsize=(width, height), layout="none", FigureClass=PrintedPage)
            self.page = figure.add_axes((0, 0, 1, 1))
        self.page.set(xlim=(0, width), ylim=(height, 0), aspect="equal", navigate=False)
        self.page.set_axis_off()
        self.page.apply_aspect()
        self.zoom = self.page.bbox.width / self.page.figure.dpi / width if self._is_inset else 1.0

    def panel(self, box: Box) -> Axes:
        """Add an Axes without ticks or a frame."""
        left, top, width, height = np.array(box) / np.tile(self._size, 2)
        bounds = (left, 1 - top - height, width, height)
        ax = self.page.inset_axes(bounds) if self._is_inset else self.page.figure.add_axes(bounds)
        ax.set_axis_off()
        return ax

    def write(self, x: float, y: float, text: str, points: float = SMALL_POINTS, **style: Any) -> None:
        """Write a line of text, whose capitals are centred on `y` unless `style` says otherwise."""
        if "va" not in style:
            y, style["va"] = y + 0.36 * points / 72, "baseline"
        self.page.text(x, y, text, size=points * self.zoom, **style, **LITERAL)

    def heading(self, x: float, top: float, text: str) -> None:
        """Write a panel's heading, after the next panel letter."""
        baseline = top + HEADING_BASELINE
        self.write(x, baseline, next(self._letters), _LETTER_POINTS, weight="bold", va="baseline")
        self.write(x + _HEADING_INDENT, baseline, text, TEXT_POINTS, va="baseline")

    def fill(self, boxes: Sequence[Box], colours: Any, ax: Axes | None = None, **style: Any) -> None:
        """Fill rectangles on the page, or in a panel whose data coordinates are the page's."""
        corners = [
            [(b.left, b.top), (b.right, b.top), (b.right, b.bottom), (b.left, b.bottom)] for b in boxes
        ]
        shapes = PolyCollection(corners, facecolors=colours, linewidths=0, snap=False, **style)
        (ax or self.page).add_collection(shapes, autolim=False)

    def chart(self, box: Box) -> Axes:
        """Add a panel whose data coordinates are the page's."""
        ax = self.panel(box)
        ax.set(xlim=(box.left, box.right), ylim=(box.bottom, box.top))
        return ax

    def colour_bar(self, box: Box, cmap: Colormap, low: str, high: str) -> None:
        """Fill a box with a colour map, and label its ends on either side."""
        shades = np.linspace(0, 1, 48)
        # Each step runs to the end and is covered by the next, so that no seam shows in a vector file.
        starts = box.left + box.width * np.arange(len(shades)) / len(shades)
        self.fill([Box(start, box.top, box.right - start, box.height) for start in starts], cmap(shades))
        middle = box.top + box.height / 2
        self.write(box.left - 0.03, middle, low, ha="right", color=SOFT_INK)
        self.write(box.right + 0.03, middle, high, color=SOFT_INK)
