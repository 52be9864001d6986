"""Prepare tissue sections for drawing: their spots, the spots' size and their images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from mscapps.figures.discs import SeparateDiscs
from mscapps.messages import Advice, InputError, InputKeyError, warn
from mscapps.tissue.results.fields import fitted_sections, fitted_spatial_key
from mscapps.tissue.spots.neighbours import usual_spacing
from mscapps.tissue.spots.sections import entry_named_in_obs, spatial_libraries, spot_coordinates

# With more spots than this, a section is painted as one image, and not as a shape for each spot.
_MAX_SHAPES_IN_PANEL = 20_000
# With more shapes than this, a vector file is slow to open, so the spots are rasterised.
_MAX_SHAPES_IN_FIGURE = 100_000
_PIXELS_PER_INCH = 300
_MIN_PIXELS, _MAX_PIXELS = 600, 2000
# Spots that reach this many spacings from their centres leave no gap in a square grid.
FILLING_REACH = 0.8
# An aspect is a panel's height over its width.
_MIN_ASPECT, _MAX_ASPECT = 0.3, 2.0


@dataclass
class Section:
    """One section, ready to draw. Lengths are in the coordinates' units, and y points down as in an image.

    `spots` are its rows of the AnnData, and `tree` holds their positions. `is_tiled` means that they are
    square bins that touch, as in Visium HD. `image_scale` is in pixels per unit. `window` is the area to
    show, as ``[[left, top], [right, bottom]]``. `fiducial_diameter` is that of the dots of a Visium frame.
    """

    name: str
    spots: NDArray[np.intp]
    tree: KDTree
    spacing: float
    diameter: float
    is_tiled: bool
    image: NDArray[Any] | None
    image_scale: float
    window: NDArray[np.float64]
    microns_per_unit: float | None = None
    fiducial_diameter: float = 0.0
    _spot_at_pixel: dict[tuple[int, float], NDArray[np.intp]] = field(default_factory=dict)

    @property
    def aspect(self) -> float:
        """The window's height over its width."""
        width, height = self.window[1] - self.window[0]
        return float(height / width)

    @cached_property
    def _spots_overlap(self) -> bool:
        """Whether spots cover more than each other's rims, as crowded cells do."""
        nearest = self.tree.query(self.tree.data, k=[2])[0]
        return bool(self.diameter > 1.25 * np.quantile(nearest, 0.01, method="lower"))

    def draw_image(self, ax: Axes, *, grey: bool = False) -> None:
        """Set the axes to the section's window, and draw the part of its image that lies in it."""
        if self.image is not None:
            shape = self.image.shape[1::-1]
            left, top = np.clip(np.floor(self.window[0] * self.image_scale), 0, shape).astype(int)
            right, bottom = np.clip(np.ceil(self.window[1] * self.image_scale), 0, shape).astype(int)
            step = max(1, max(right - left, bottom - top) // self._pixels_across(ax))
            pixels = self.image[top:bottom, left:right][step // 2 :: step, step // 2 :: step]
            if pixels.size:
                right, bottom = left + step * pixels.shape[1], top + step * pixels.shape[0]
                extent: Any = tuple(np.array([left, right, bottom, top]) / self.image_scale)
                pixels = displayable(pixels)
                if grey and pixels.ndim == 3:
                    pixels = pixels.copy()
                    pixels[..., :3] = pixels[..., :3].mean(axis=2, keepdims=True)
                ax.imshow(pixels, extent=extent, origin="upper", cmap="gray")
        self._set_window(ax)

    def draw_spots(self, ax: Axes, colours: NDArray[np.uint8], n_panels: int) -> None:
        """Draw the spots, given RGBA bytes for each, as one of a figure's `n_panels`."""
        if len(self.spots) > _MAX_SHAPES_IN_PANEL:
            self.paint_spots(ax, colours, self._pixels_across(ax))
        else:
            circles = (EllipseCollection if self._spots_overlap else SeparateDiscs)(
                self.diameter,
                self.diameter,
                0,
                units="xy",
                offsets=self.tree.data,
                offset_transform=ax.transData,
                facecolors=colours / 255,
                linewidths=0,
                rasterized=len(self.spots) * n_panels > _MAX_SHAPES_IN_FIGURE,
            )
            ax.add_collection(circles, autolim=False)
        self._set_window(ax)

    def paint_spots(self, ax: Axes, colours: NDArray[np.uint8], pixels_across: int) -> None:
        """Draw the spots as one image, which is quicker than shapes and keeps small spots' colours full."""
        (left, top), (right, bottom) = self.window
        with_blank = np.vstack([colours, np.array([255, 255, 255, 0], dtype=np.uint8)])
        pixels = with_blank.take(self.spots_under_pixels(pixels_across), axis=0)
        ax.imshow(pixels, extent=(left, right, bottom, top), origin="upper", interpolation="none")
        self._set_window(ax)

    def draw_scale_bar(self, ax: Axes, points: float, *, below: bool = True) -> None:
        """Draw a scale bar at the bottom right, below the panel or in it, if the unit of length is known."""
        if self.microns_per_unit is None:
            return
        width = self.window[1, 0] - self.window[0, 0]
        microns = round_length(0.25 * width * self.microns_per_unit)
        bar = AnchoredSizeBar(
            ax.transData,
            microns / self.microns_per_unit,
            metric_label(microns),
            "upper right" if below else "lower right",
            pad=0.2,
            frameon=not below,
            size_vertical=0.012 * width,
            fontproperties=FontProperties(size=points),
            bbox_to_anchor=(1, 0),
            bbox_transform=ax.transAxes,
        )
        bar.patch.set(linewidth=0, alpha=0.8)
        # An outline would lengthen the bar.
        bar.size_bar.get_children()[0].set_linewidth(0)
        ax.add_artist(bar).set_clip_on(False)

    def _set_window(self, ax: Axes) -> None:
        (left, top), (right, bottom) = self.window
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xticks=[], yticks=[], frame_on=False)

    @staticmethod
    def _pixels_across(ax: Axes) -> int:
        # The number is rounded up, so that panels of similar size share a pixel grid.
        pixels = max(ax.bbox.size) / ax.figure.dpi * _PIXELS_PER_INCH
        return int(np.clip(np.ceil(pixels / 200) * 200, _MIN_PIXELS, _MAX_PIXELS))

    def spots_under_pixels(self, pixels_across: int, reach: float | None = None) -> NDArray[np.intp]:
        """Return the spot that covers each pixel of the window, or the number of spots where none does.

        A spot covers its own area, or all that is nearest to it within `reach`. The result is cached.
        """
        size = self.window[1] - self.window[0]
        pixel = size.max() / pixels_across
        if reach is None:
            # Tiles, and spots too small to look round, fill their corners, since gaps would cause moiré.
            fills_cell = self.is_tiled or self.diameter < 4 * pixel
            reach = self.diameter * (FILLING_REACH if fills_cell else 0.5)
        if (pixels_across, reach) not in self._spot_at_pixel:
            self._spot_at_pixel[pixels_across, reach] = self._nearest_spots(pixel, max(reach, 0.71 * pixel))
        return self._spot_at_pixel[pixels_across, reach]

    def _nearest_spots(self, pixel: float, reach: float) -> NDArray[np.intp]:
        """Return the spot nearest to each pixel's centre, or the number of spots if none is within `reach`.

        A distance transform is many times faster than a search from every pixel. It rounds the spots to the
        pixels, so the tree is still asked wherever that could have left a hole.
        """
        corner, size = self.window[0], self.window[1] - self.window[0]
        counts = np.ceil(size / pixel).astype(int)
        columns, rows = ((self.tree.data - corner) * counts / size).astype(int).clip(0, counts - 1).T
        marked = np.full(counts[::-1], -1)
        marked[rows, columns] = np.arange(self.tree.n)
        nearest = marked[
            tuple(distance_transform_edt(marked < 0, return_distances=False, return_indices=True))
        ]

        x, y = (corner[i] + (np.arange(counts[i]) + 0.5) * size[i] / counts[i] for i in (0, 1))
        squared = (self.tree.data[:, 0][nearest] - x) ** 2 + (self.tree.data[:, 1][nearest] - y[:, None]) ** 2
        is_far = squared > reach**2
        nearest[is_far] = self.tree.n
        rows, columns = np.nonzero(is_far & (squared < (reach + np.sqrt(2) * pixel) ** 2))
        centres = np.column_stack([x[columns], y[rows]])
        nearest[rows, columns] = self.tree.query(centres, distance_upper_bound=reach)[1]
        return nearest


def round_length(longest: float) -> float:
    """Return the length for a scale bar: 1, 2 or 5 times a power of ten, and at most `longest`."""
    decade = 10 ** np.floor(np.log10(longest))
    return float(decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= longest))


def metric_label(microns: float) -> str:
    """Write a length in mm or µm."""
    return f"{microns / 1000:g} mm" if microns >= 1000 else f"{microns:g} µm"


def sections_to_draw(
    adata: AnnData,
    key: str,
    library_id: str | Sequence[str] | None,
    img_key: str | None,
    size: float,
    *,
    touching: bool = False,
    same_shape: bool = True,
) -> list[Section]:
    """Return the sections asked for.

    With `same_shape`, their windows are widened to one shape, so that their panels line up.
    With `touching`, spots are as wide as their spacing: in a small panel, gaps wash the colours out.
    """
    if not size > 0:
        raise InputError(f"`size` scales the spots and must be above zero, not {size!r}.")
    spatial_key = fitted_spatial_key(adata, key)
    xy = spot_coordinates(adata, spatial_key)[:, :2]
    found = fitted_sections(adata, key)
    codes, names = found.codes, found.names
    wanted = names if library_id is None else [str(name) for name in np.atleast_1d(library_id)]
    if not wanted or not set(wanted) <= set(names):
        raise InputKeyError(f"`library_id` must be among the sections {names}, not {library_id!r}.")

    libraries = spatial_libraries(adata)
    if not np.array_equal(adata.obsm.get("spatial", adata.obsm[spatial_key]), adata.obsm[spatial_key]):
        libraries = {}  # Their images and spot sizes apply only to obsm["spatial"].
    sections = []
    any_matched = False
    for name in wanted:
        spots = np.flatnonzero(codes == names.index(name))
        library = libraries.get(name) or entry_named_in_obs(adata, spots, libraries)
        sections.append(_build_section(name, spots, xy[spots], library, img_key, size, touching))
        any_matched |= bool(library)
    with_images = [name for name, library in libraries.items() if library.get("images")]
    if img_key == "auto" and with_images and not any_matched and not set(names) & set(libraries):
        warn(
            f"No image is drawn, because the sections {names} match none of {with_images} in uns['spatial'].",
            Advice("give them the same names", "pass `img_key=None`"),
        )
    if img_key not in (None, "auto") and all(section.image is None for section in sections):
        stored = sorted({name for library in libraries.values() for name in library.get("images", {})})
        raise InputKeyError(
            f"No section has a usable image called {img_key!r} (uns['spatial'] has {stored}). "
            "Set `img_key` to another, or to None."
        )

    if same_shape:
        _equalise_aspects(sections)
    return sections


def _equalise_aspects(sections: list[Section]) -> None:
    """Widen or heighten each section's window to the median aspect of all of them."""
    aspect = float(np.clip(np.median([section.aspect for section in sections]), _MIN_ASPECT, _MAX_ASPECT))
    for section in sections:
        width, height = section.window[1] - section.window[0]
        half = max(width, height / aspect) * np.array([1, aspect]) / 2
        section.window = section.window.mean(axis=0) + np.array([-half, half])


def _build_section(
    name: str,
    spots: NDArray[np.intp],
    xy: NDArray[np.float64],
    library: Mapping,
    img_key: str | None,
    size: float,
    touching: bool,
) -> Section:
    """Work out a section's spot size, window, image and unit from its entry in ``uns["spatial"]``."""
    # An image fixes which way is up. Without one, follow the direction that the file's reader recorded.
    if library.get("metadata", {}).get("y_axis") == "up" and not library.get("images"):
        xy = xy * [1, -1]
    tree = KDTree(xy, balanced_tree=False)
    spacing = usual_spacing(tree)
    diameter = float(library.get("scalefactors", {}).get("spot_diameter_fullres") or np.nan)
    # A recorded size far from the spacing is in other units than the coordinates.
    is_recorded = diameter > 0 and (spacing is None or 0.1 * spacing < diameter < 2 * spacing)
    # If so, the recorded unit of length is no longer that of the coordinates either.
    microns = None if diameter > 0 and not is_recorded else _microns_per_unit(name, library)
    if not is_recorded:
        diameter = 0.9 * (spacing or 1.0)
    if touching and spacing is not None:
        diameter = max(diameter, spacing)
    is_tiled = spacing is not None and diameter * size > 0.95 * spacing
    margin = diameter * size / 2 + 0.02 * np.ptp(xy, axis=0).max()
    window = np.array([xy.min(axis=0) - margin, xy.max(axis=0) + margin])
    image = _image(name, xy, library, img_key)
    fiducial = float(library.get("scalefactors", {}).get("fiducial_diameter_fullres") or 0)
    spacing = spacing or diameter
    return Section(name, spots, tree, spacing, diameter * size, is_tiled, *image, window, microns, fiducial)


def _microns_per_unit(name: str, library: Mapping) -> float | None:
    """Return the microns per unit that the file's reader recorded, or else those of Space Ranger."""
    metadata = library.get("metadata", {})
    microns = metadata.get("microns_per_unit")
    if microns is None and "unit" not in metadata:
        microns = library.get("scalefactors", {}).get("microns_per_pixel")
    if microns is None:
        return None
    if not (isinstance(microns, Real) and 0 < float(microns) < np.inf):
        warn(
            f"Section {name!r} gets no scale bar, because its microns per unit are {microns!r}. Set "
            "metadata['microns_per_unit'] in uns['spatial'] to a positive number."
        )
        return None
    return float(microns)


def _image(
    name: str, xy: NDArray[np.float64], library: Mapping, img_key: str | None
) -> tuple[NDArray[Any] | None, float]:
    """Return a section's image, if it has one that its spots lie on, and pixels per unit."""
    images = {kind: image for kind, image in library.get("images", {}).items() if np.ndim(image) in (2, 3)}
    if img_key == "auto":
        img_key = next((kind for kind in ("hires", "lowres", *images) if kind in images), None)
    if img_key not in images:
        return None, 1.0
    image = np.asarray(images[img_key])
    scale = float(library.get("scalefactors", {}).get(f"tissue_{img_key}_scalef") or np.nan)
    on_image = ((xy * scale >= 0) & (xy * scale <= image.shape[1::-1])).all(axis=1)
    if on_image.mean() < 0.5:
        warn(
            f"Section {name!r} is drawn without its {img_key} image, because its spots do not lie on it.",
            Advice(
                "set scalefactors[{factor!r}] in uns['spatial'] to the image's pixels per unit of the "
                "coordinates",
                "pass `img_key=None`",
                factor=f"tissue_{img_key}_scalef",
            ),
        )
        return None, 1.0
    return image, scale


def displayable(pixels: NDArray[Any]) -> NDArray[Any]:
    """Convert an image to what ``imshow`` takes: one channel, or RGB or RGBA bytes."""
    if pixels.ndim == 3 and pixels.shape[2] not in (3, 4):
        return pixels[..., 0]
    if pixels.dtype == np.uint8 or pixels.ndim == 2:
        return pixels
    pixels = np.nan_to_num(pixels)
    peak = float(pixels.max())
    white = 1 if peak <= 1 else max(255, peak)
    return np.clip(pixels * (255 / white) + 0.5, 0, 255).astype(np.uint8)
