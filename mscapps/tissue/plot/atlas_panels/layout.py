"""Fit the atlas's panels onto one page."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.axes import Axes

from mscapps.figures.sheet import Box, Sheet
from mscapps.messages import Advice, note
from mscapps.tissue.plot.atlas_panels.dot_plot import DotPlot
from mscapps.tissue.plot.atlas_panels.mosaic import Extents
from mscapps.tissue.plot.atlas_panels.programmes import Programme, ProgrammeGrid
from mscapps.tissue.plot.atlas_panels.shares import Shares
from mscapps.tissue.plot.atlas_panels.tissue import TissueMaps

# Lengths are in inches. The page is a journal's two columns wide, and at most as deep as its text.
PAGE_WIDTH, _MAX_PAGE_HEIGHT = 183 / 25.4, 240 / 25.4
MARGIN = 0.03
_COLUMN_GAP, _ROW_GAP = 0.14, 0.07
_WIDTH = PAGE_WIDTH - 2 * MARGIN
_MAPS_HEIGHT, _COHORT_MAPS_HEIGHT, _MANY_SECTIONS = 3.7, 4.4, 9
# The dot plot goes beside the maps if it gets this width and this many markers of each region, while the maps
# keep this share of their scale, and it hangs no further than this below them.
_SIDE_WIDTH, _MIN_SIDE_MARKERS, _MIN_SCALE_KEPT, _MAX_OVERHANG = 3.3, 3, 0.85, 0.4


@dataclass(frozen=True)
class UpperPart:
    """The maps, the shares to their right, and the dot plot under the shares or under both."""

    maps: TissueMaps
    shares: Shares
    shares_box: Box
    dots: DotPlot | None
    dots_left: float

    @classmethod
    def fitted(
        cls, shares: Shares, extents: Extents, dot_plot: Callable[[float], DotPlot | None]
    ) -> "UpperPart":
        """Choose between the two places for the dot plot, which `dot_plot` fits to a width."""
        sections = shares.sections
        height = _MAPS_HEIGHT if len(sections) <= _MANY_SECTIONS else _COHORT_MAPS_HEIGHT
        wide, narrow = (
            TissueMaps.fitted(sections, extents, _WIDTH - _COLUMN_GAP - side, height)
            for side in (shares.min_width, _SIDE_WIDTH)
        )

        def shares_box(maps: TissueMaps, room_below: float) -> Box:
            width = _WIDTH - maps.width - _COLUMN_GAP
            height = max(maps.height - room_below, shares.min_height(width))
            return Box(PAGE_WIDTH - MARGIN - width, MARGIN, width, height)

        dots = dot_plot(shares_box(narrow, 0).width)
        if (
            dots
            and dots.n_per_region >= _MIN_SIDE_MARKERS
            and narrow.mosaic.scale > _MIN_SCALE_KEPT * wide.mosaic.scale
        ):
            box = shares_box(narrow, dots.height + _ROW_GAP)
            if box.height + dots.height < narrow.height + _MAX_OVERHANG:
                return cls(narrow, shares, box, dots, box.left)
        return cls(wide, shares, shares_box(wide, _ROW_GAP), dot_plot(_WIDTH), MARGIN)

    @property
    def _dots_top(self) -> float:
        maps_bottom = MARGIN + self.maps.height if self.dots_left == MARGIN else 0
        return max(self.shares_box.bottom, maps_bottom) + _ROW_GAP

    @property
    def bottom(self) -> float:
        """Where the programmes begin."""
        return self._dots_top + (self.dots.height + _ROW_GAP if self.dots else 0)

    def draw(self, sheet: Sheet, outlines: bool) -> list[Axes]:
        axes = self.maps.draw(sheet, MARGIN, MARGIN, self.shares.key, outlines)
        axes.append(self.shares.draw(sheet, self.shares_box))
        return axes + (self.dots.draw(sheet, self.dots_left, self._dots_top) if self.dots else [])


def fit_programmes(
    programmes: list[Programme], extents: Extents, n_genes: int | None, top: float, *, keep_all: bool
) -> ProgrammeGrid:
    """Fill the page below `top`. If it overflows, leave out the programmes that least mark a region."""
    room = _MAX_PAGE_HEIGHT - MARGIN - top
    best_first = sorted(range(len(programmes)), key=lambda number: -programmes[number].auc)
    grid = ProgrammeGrid.fitted(programmes, extents, n_genes, _WIDTH, room)
    while not (keep_all or grid.fits(room)) and grid.n_rows > 2:
        kept = sorted(best_first[: (grid.n_rows - 1) * grid.n_columns])
        grid = ProgrammeGrid.fitted([programmes[number] for number in kept], extents, n_genes, _WIDTH, room)
    if len(grid.programmes) < len(programmes):
        note(
            f"The atlas has room for {len(grid.programmes)} of {len(programmes)} programmes, and shows those "
            "that best mark a region.",
            Advice("choose them with `components`"),
        )
    return grid
