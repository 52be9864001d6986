"""Arrange several sections in a grid, all at one scale."""

from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mscapps.figures.sheet import Box
from mscapps.messages import note
from mscapps.tissue.plot.sections import Section, metric_label, round_length

# A perfect array has an order of 1, and scattered cells one near 0.
_MIN_LATTICE_ORDER = 0.5
_MAX_GAP_SHARE = 0.1
_N_PROBES = 500
_MIN_ARRAY_SPOTS = 10
_VISIUM_PITCH_MICRONS = 100


@dataclass(frozen=True)
class Mosaic:
    """Sections in a grid. `boxes` start from its top left, and `scale` is in inches per shared unit."""

    boxes: list[Box]
    scale: float
    width: float
    height: float

    def title_width(self, box: Box) -> float:
        """Return the room for a title above a section, which is that of the widest in its column."""
        return max(other.width for other in self.boxes if other.left < box.right and box.left < other.right)


@dataclass(frozen=True)
class Extents:
    """Each section's width and height, in a unit that they all share."""

    sizes: NDArray[np.float64]
    unit: Literal["micron", "spot spacing", "unit"]

    @classmethod
    def of(cls, sections: list[Section]) -> "Extents":
        """Measure in microns if they are known, then in the spacing of an array, and else as given.

        Coordinates are often the pixels of each section's own photograph, and so cannot be compared.
        """
        sizes = np.array([section.window[1] - section.window[0] for section in sections])
        pitches, symmetries = zip(*map(_array_geometry, sections), strict=True)
        recorded = [section.microns_per_unit for section in sections]
        microns = [
            _visium_microns(section, pitch, symmetry) if known is None else known
            for section, pitch, symmetry, known in zip(sections, pitches, symmetries, recorded, strict=True)
        ]
        if None not in microns:
            if None in recorded:
                note(
                    f"The scale bar assumes a Visium slide, whose spots are {_VISIUM_PITCH_MICRONS} µm apart."
                )
            return cls(sizes * np.array(microns)[:, None], "micron")
        if None not in pitches:
            return cls(sizes / np.array(pitches)[:, None], "spot spacing")
        return cls(sizes, "unit")

    def scale_bar(self, longest: float) -> tuple[float, str]:
        """Return a round length of at most `longest`, and its label."""
        length = round_length(longest)
        if self.unit == "micron":
            return length, metric_label(length)
        return length, f"{length:,g} {self.unit}{'' if length == 1 else 's'}"

    def arrange(self, width: float, height: float, gap: float, title_height: float = 0.0) -> Mosaic:
        """Return the grid that draws the sections largest in this room, with a title above each."""
        n_sections = len(self.sizes)
        grids = {ceil(n_sections / n_rows) for n_rows in range(1, n_sections + 1)}
        mosaics = [self._grid(n_columns, width, height, gap, title_height) for n_columns in sorted(grids)]
        return max(mosaics, key=lambda mosaic: mosaic.scale)

    def _grid(self, n_columns: int, width: float, height: float, gap: float, title_height: float) -> Mosaic:
        n_rows = ceil(len(self.sizes) / n_columns)
        empty = n_rows * n_columns - len(self.sizes)
        cells = np.pad(self.sizes, ((0, empty), (0, 0))).reshape(n_rows, n_columns, 2)
        widths, heights = cells[..., 0].max(axis=0), cells[..., 1].max(axis=1)
        gap = min(gap, _MAX_GAP_SHARE * min(width / n_columns, height / n_rows))
        across, down = gap * (n_columns - 1), gap * (n_rows - 1) + title_height * n_rows
        scale = min((width - across) / widths.sum(), (height - down) / heights.sum())
        centres = np.cumsum(scale * widths + gap) - gap - scale * widths / 2
        tops = np.cumsum(scale * heights + gap + title_height) - gap - scale * heights
        boxes = [
            Box(centres[number % n_columns] - size[0] / 2, tops[number // n_columns], *size)
            for number, size in enumerate(scale * self.sizes)
        ]
        return Mosaic(boxes, scale, scale * widths.sum() + across, scale * heights.sum() + down)


def _array_geometry(section: Section) -> tuple[float | None, int]:
    """Return the distance between an array's spots, and 4 if it is square or 6 if it is hexagonal.

    On an array, the directions to the nearest neighbours repeat every 90° or 60°. Cells give None and 0.
    """
    places = section.tree.data
    if len(places) < _MIN_ARRAY_SPOTS:
        return None, 0
    probes = places[:: ceil(len(places) / _N_PROBES)]
    distances, neighbours = section.tree.query(probes, k=[2, 3, 4])
    steps = places[neighbours] - probes[:, None]
    angles = np.arctan2(steps[..., 1], steps[..., 0])
    order, symmetry = max((abs(np.exp(1j * fold * angles).mean()), fold) for fold in (4, 6))
    if order < _MIN_LATTICE_ORDER or not distances.all():
        return None, 0
    return float(np.median(distances[:, 1:])), symmetry


def _visium_microns(section: Section, pitch: float | None, symmetry: int) -> float | None:
    """Return the microns per unit if the array is Visium's, which early Space Ranger did not record.

    It must be hexagonal, with Space Ranger's ratio between the frame's dots and the spacing. That ratio also
    rules out a section from which spots were thinned or merged.
    """
    if pitch is None or symmetry != 6 or not 0.8 < section.fiducial_diameter / pitch < 1.2:
        return None
    return _VISIUM_PITCH_MICRONS / pitch
