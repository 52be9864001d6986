"""The atlas's dot plot of the regions' marker genes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap
from numpy.typing import NDArray

from mscapps.figures.colours import ONE_SIDED
from mscapps.figures.sheet import HEADING_HEIGHT, LINE_HEIGHT, SMALL_POINTS, SOFT_INK, Box, Sheet
from mscapps.figures.text import shorten, text_width
from mscapps.tissue.plot.atlas_panels.key import RegionKey
from mscapps.tissue.regions.markers import RegionMarkers

# Lengths are in inches.
_GAP = 0.05
_MIN_PITCH, _EASY_PITCH, _MAX_PITCH = 0.095, 0.135, 0.24
_MAX_ROW_PITCH = 0.135
_STRIP_HEIGHT = 0.04
_MAX_NAME_LENGTH = 0.85
_LEGEND_WIDTH = 3.1
_HEADING_WIDTH = 1.0
_HANGING: dict[str, Any] = {"rotation": 90, "rotation_mode": "anchor", "ha": "right", "va": "center_baseline"}
_FEW_GENES, _MANY_GENES = 3, 10
# The colours darken late, so that the highest region stands out from those that are merely not the lowest.
_SHADES = ListedColormap(ONE_SIDED(np.linspace(0, 1, 256) ** 2))


@dataclass(frozen=True)
class DotPlot:
    """A row for each region and a column for each gene, in as many bands as the width demands.

    `owners` gives the region under which each gene is listed. The arrays are regions × genes: `level` is the
    mean, scaled from 0 in the lowest region to 1 in the highest, and `detected` is the share of spots.
    """

    key: RegionKey
    width: float
    n_per_region: int
    names: list[str]
    owners: list[int]
    is_marker: NDArray[np.bool_]
    level: NDArray[np.float64]
    detected: NDArray[np.float64]

    @classmethod
    def fitted(
        cls, markers: RegionMarkers, gene_names: np.ndarray, key: RegionKey, n_genes: int | None, width: float
    ) -> "DotPlot | None":
        """Take `n_genes` markers of each region, or as many as fit in one band. None if there are none."""
        if n_genes is None:
            n_genes = _genes_that_fit(markers, key, width - key.entry_width - _GAP)
        owners = _owners(markers, key, n_genes)
        if not owners:
            return None
        cells = np.ix_(key.shown, list(owners))
        means = markers.mean[cells]
        level = (means - means.min(axis=0)) / np.maximum(np.ptp(means, axis=0), 1e-12)
        names = [shorten(str(name), _MAX_NAME_LENGTH, SMALL_POINTS) for name in gene_names[list(owners)]]
        is_marker = np.array(
            [np.isin(list(owners), markers.ranked.get(code, [])[:n_genes]) for code in key.shown]
        )
        return cls(
            key, width, n_genes, names, list(owners.values()), is_marker, level, markers.share_in[cells]
        )

    @property
    def height(self) -> float:
        return self._top_height + self._n_bands * self._band_height

    @property
    def _room(self) -> float:
        return self.width - self.key.entry_width - _GAP

    @property
    def _n_bands(self) -> int:
        return ceil(len(self.names) / int(self._room / _MIN_PITCH))

    @property
    def _genes_in_band(self) -> int:
        return ceil(len(self.names) / self._n_bands)

    @property
    def _pitch(self) -> tuple[float, float]:
        """The distances between columns and between rows."""
        across = min(self._room / self._genes_in_band, _MAX_PITCH)
        return across, float(np.clip(1.5 / len(self.key.shown), _MIN_PITCH, _MAX_ROW_PITCH))

    @property
    def _top_height(self) -> float:
        """The legend is beside the heading, or below it in a narrow panel."""
        return HEADING_HEIGHT + (0 if self.width > _HEADING_WIDTH + _LEGEND_WIDTH else 1.3 * LINE_HEIGHT)

    @property
    def _band_height(self) -> float:
        names = 1.05 * max(text_width(name, SMALL_POINTS) for name in self.names)
        return _STRIP_HEIGHT + len(self.key.shown) * self._pitch[1] + names + _GAP

    def draw(self, sheet: Sheet, left: float, top: float) -> list[Axes]:
        """Return an Axes for each band."""
        sheet.heading(left, top, "Marker genes")
        right = left + self.width - self._room + self._genes_in_band * self._pitch[0]
        is_beside = self._top_height == HEADING_HEIGHT
        legend_left = max(right - _LEGEND_WIDTH, left + (_HEADING_WIDTH if is_beside else 0))
        self._draw_legend(sheet, legend_left, top + self._top_height - 0.12)
        axes = []
        for band in range(self._n_bands):
            genes = slice(band * self._genes_in_band, (band + 1) * self._genes_in_band)
            axes.append(
                self._draw_band(sheet, left, top + self._top_height + band * self._band_height, genes)
            )
        return axes

    def _draw_band(self, sheet: Sheet, left: float, top: float, genes: slice) -> Axes:
        across, down = self._pitch
        names, n_rows = self.names[genes], len(self.key.shown)
        grid = Box(left + self.width - self._room, top + _STRIP_HEIGHT, across * len(names), down * n_rows)
        x = grid.left + across * (np.arange(len(names)) + 0.5)
        y = grid.top + down * (np.arange(n_rows) + 0.5)
        self.key.draw_entries(sheet, [(left, middle) for middle in y])
        for middle, name in zip(x, names, strict=True):
            sheet.write(middle, grid.bottom + 0.025, name, style="italic", **_HANGING)

        # A strip of a region's colour heads the genes listed under it, and a tint lies behind its markers.
        strips, tints, tinted = [], [], []
        for _, start, length in _runs(self.owners[genes]):
            strips.append(
                Box(grid.left + start * across + 0.01, top, length * across - 0.02, _STRIP_HEIGHT - 0.012)
            )
        for code, middle, row in zip(self.key.shown, y, self.is_marker[:, genes], strict=True):
            for is_marker, start, length in _runs(row.tolist()):
                if is_marker:
                    tints.append(
                        Box(
                            grid.left + start * across + 0.01, middle - down / 2, length * across - 0.02, down
                        )
                    )
                    tinted.append(code)
        sheet.fill(strips, self.key.colours[[owner for owner, _ in groupby(self.owners[genes])]])
        sheet.fill(tints, self.key.colours[tinted], alpha=0.3)

        ax = sheet.chart(grid)
        centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        self._draw_dots(sheet, ax, centres, self.detected[:, genes].ravel(), self.level[:, genes].ravel())
        return ax

    def _draw_dots(
        self, sheet: Sheet, ax: Axes, centres: np.ndarray, detected: np.ndarray, level: np.ndarray
    ) -> None:
        """Draw dots whose area is proportional to `detected`."""
        diameters = 0.84 * min(self._pitch) * np.sqrt(detected)
        dots = EllipseCollection(
            diameters,
            diameters,
            0,
            units="xy",
            offsets=centres,
            offset_transform=ax.transData,
            facecolors=_SHADES(level),
            edgecolors="0.45",
            linewidths=0.2 * sheet.zoom,
        )
        ax.add_collection(dots, autolim=False)

    def _draw_legend(self, sheet: Sheet, left: float, middle: float) -> None:
        sheet.write(left + 0.62, middle, "Detected in", ha="right", color=SOFT_INK)
        shares = np.array([0.1, 0.5, 1])
        x = left + np.array([0.68, 1.0, 1.35])
        self._draw_dots(sheet, sheet.page, np.column_stack([x, [middle] * 3]), shares, np.zeros(3))
        for centre, share in zip(x, shares, strict=True):
            sheet.write(centre + 0.02 + 0.05 * np.sqrt(share), middle, f"{share:.0%}", color=SOFT_INK)
        bar = Box(left + _LEGEND_WIDTH - 0.6, middle - 0.03, 0.38, 0.06)
        sheet.colour_bar(bar, _SHADES, "Mean: min", "max")


def _runs(values: list[int]) -> Iterator[tuple[int, int, int]]:
    """Yield the value, start and length of each run of equal values."""
    start = 0
    for value, run in groupby(values):
        length = len(list(run))
        yield value, start, length
        start += length


def _genes_that_fit(markers: RegionMarkers, key: RegionKey, inches: float) -> int:
    """Return the most markers of each region that fit. Columns are crowded only to show the first few."""
    fitting = (
        n_genes
        for n_genes in range(1, _MANY_GENES + 1)
        if len(_owners(markers, key, n_genes)) * (_EASY_PITCH if n_genes > _FEW_GENES else _MIN_PITCH)
        <= inches
    )
    return max(fitting, default=1)


def _owners(markers: RegionMarkers, key: RegionKey, n_genes: int) -> dict[int, int]:
    """Return the region of each gene to draw, in order. A marker of several goes where it is highest."""
    tops = {code: markers.ranked[code][:n_genes].tolist() for code in key.shown if code in markers.ranked}
    owners = {}
    for code, genes in tops.items():
        for gene in genes:
            rivals = [other for other in tops if gene in tops[other]]
            if code == rivals[markers.mean[rivals, gene].argmax()]:
                owners[gene] = code
    return owners
