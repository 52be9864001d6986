"""Draw one map in one panel, through nilearn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from nibabel.affines import apply_affine, voxel_sizes
from nilearn import datasets, plotting
from nilearn.surface import PolyMesh, SurfaceImage
from scipy import ndimage

from mscapps.arguments import check_arguments
from mscapps.brain.plot.standard_surfaces import N_FSAVERAGE5, fsaverage5_vertices
from mscapps.brain.results.fitted import Maps
from mscapps.brain.spaces import Grayordinates, Grid, Hemispheres, Scan, Space
from mscapps.messages import Advice, InputError, InputTypeError, Message

COLOUR_MAP = "RdBu_r"
_LABEL_POINTS = 9
_MAX_VECTOR_BARS = 2000
_BLUR_MM = 6
# A mask with this share of its voxels in the template's brain is drawn on the template.
_MIN_SHARE_IN_TEMPLATE = 0.8


@dataclass(frozen=True, eq=False)
class Canvas:
    """Maps together with what they are drawn on: a background volume, or a mesh and its shading.

    `kind` is as in `mscapps.pl.networks`, and `display_mode` as in nilearn. If `outlined`, the background is
    the mask, and its contour is drawn.
    """

    maps: Maps
    kind: str
    background: Any
    mesh: PolyMesh | None = None
    display_mode: str = "ortho"
    outlined: bool = False

    @property
    def size(self) -> tuple[float, float]:
        """The width and height of a panel, in inches."""
        if self.mesh is not None:
            return max(2.1 * len(self.mesh.parts), 3.0), 1.15
        if self.kind == "profile":
            return 4.2, 1.15
        return (4.2, 1.6) if self.display_mode == "ortho" else (2.8, 1.9)

    def image(self, row: np.ndarray) -> Any:
        """Turn a row of the maps into a volume or a SurfaceImage that nilearn can draw."""
        space = self.maps.space
        values = space.unmasked(row.astype(np.float32), self.maps.mask)
        if self.mesh is not None:
            parts = space.hemispheres(values).values()
            return SurfaceImage(self.mesh, dict(zip(self.mesh.parts, parts, strict=True)))
        scan = on_voxels(space, values)
        assert scan is not None
        return scan.space.image(scan.values)

    def centre(self, row: np.ndarray) -> Any:
        """Return the coordinates at which to cut slices: the peak of the map once it is blurred."""
        if self.kind != "slices":
            return None
        image = self.image(row)
        blurred = ndimage.gaussian_filter(image.get_fdata(), _BLUR_MM / voxel_sizes(image.affine))
        peak = apply_affine(image.affine, np.unravel_index(np.abs(blurred).argmax(), blurred.shape))
        return peak.tolist() if self.display_mode == "ortho" else [peak["xyz".index(self.display_mode)]]

    def draw(self, panel: Axes, row: np.ndarray, peak: float, threshold: float, centre: Any) -> None:
        """Draw a row of the maps. Colours run up to `peak`, and `threshold` is the share of it to hide."""
        if self.kind == "profile":
            _draw_profile(panel, self.maps, row, threshold)
            return
        image = self.image(row / max(peak, 1e-30))
        style = {"cmap": COLOUR_MAP, "colorbar": False, "threshold": max(threshold, 1e-6), "vmax": 1}
        panel.set_axis_off()
        if self.mesh is not None:
            self._draw_surface(panel, image, style)
        elif not np.any(np.abs(image.dataobj) > style["threshold"]):
            write_across(panel, "empty")
        elif self.kind == "glass":
            display = plotting.plot_glass_brain(
                image, axes=panel, plot_abs=False, vmin=-1, annotate=False, **style
            )
            display.annotate(size=_LABEL_POINTS - 1)
        else:
            display = plotting.plot_stat_map(
                image, self.background, centre, display_mode=self.display_mode, axes=panel, black_bg=False,
                symmetric_cbar=True, draw_cross=False, annotate=False, **style,
            )  # fmt: skip
            display.annotate(size=_LABEL_POINTS - 1)
            if self.outlined:
                display.add_contours(self.background, levels=[0.5], colors="0.5", linewidths=0.6)

    def _draw_surface(self, panel: Axes, image: SurfaceImage, style: dict[str, Any]) -> None:
        views = [(side, view) for side in image.mesh.parts for view in ("lateral", "medial")]
        for i, (side, view) in enumerate(views):
            inset = panel.inset_axes((i / len(views), 0, 1 / len(views), 1), projection="3d")
            plotting.plot_surf(
                image.mesh, image, self.background, hemi=side, view=view, axes=inset, vmin=-1, **style
            )
            inset.set_box_aspect(None, zoom=1.4)  # type: ignore[call-arg]
            inset.patch.set_alpha(0)
            for collection in inset.collections:
                collection.set_rasterized(True)


def write_across(panel: Axes, text: str) -> None:
    """Write a text across a panel that has nothing to show."""
    panel.set_axis_off()
    panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes, color="0.35")


def _draw_profile(panel: Axes, maps: Maps, row: np.ndarray, threshold: float) -> None:
    """Draw the values as bars in the order of the file, which needs no anatomy."""
    strong = np.abs(row) > threshold * np.abs(row).max()
    edges = np.append(np.flatnonzero(maps.mask), maps.mask.size)
    for shown, colour in ((~strong, "0.7"), (strong & (row > 0), "#b2182b"), (strong & (row < 0), "#2166ac")):
        if shown.any():
            bars = panel.fill_between(edges, np.append(row * shown, 0), step="post", color=colour, lw=0.3)
            bars.set_rasterized(len(row) > _MAX_VECTOR_BARS)
    panel.set_xlim(0, edges[-1])
    panel.tick_params(labelsize=_LABEL_POINTS - 1, length=2, pad=1)
    panel.locator_params("x", nbins=5)
    panel.locator_params("y", nbins=2)
    panel.spines[["top", "right"]].set_visible(False)


def add_colour_bar(panel: Axes, row: np.ndarray, threshold: float) -> None:
    """Add a colour bar on the panel's right, in the map's own units, and grey where values are hidden."""
    if not (peak := float(np.abs(row).max())):
        return
    box = panel.get_position()
    cut = threshold * peak
    axes = panel.figure.add_axes(
        (box.x1 + 0.015 * box.width, box.y0 + 0.1 * box.height, 0.025 * box.width, 0.8 * box.height)
    )
    ticks = [-peak, 0, peak] if row.min() < -cut else [cut, peak]
    panel.figure.colorbar(
        ScalarMappable(Normalize(-peak, peak), COLOUR_MAP), axes, ticks=ticks, format="%.2g"
    )
    axes.axhspan(-cut, cut, color="0.8", linewidth=0)
    axes.set_ylim(min(ticks[0], 0), peak)
    axes.tick_params(labelsize=_LABEL_POINTS, length=2, pad=1)


def canvas_for(maps: Maps, kind: str | None, background: Any, mesh: Any) -> Canvas:
    """Choose what to draw these maps on. The arguments are those of `mscapps.pl.networks`."""
    check_arguments({"kind": kind}, kind=[None, "slices", "glass", "surface", "profile"])
    if not maps.has_anatomy and (kind not in (None, "profile") or mesh is not None):
        raise InputError(Message("To draw regions on a brain, fit them with their atlas: pass `labels_img`."))
    if kind == "profile" or not maps.has_anatomy:
        return Canvas(maps, "profile", None)
    kind = kind or ("slices" if isinstance(maps.space, Grid) else "surface")
    if kind == "surface":
        return _surface_canvas(maps, background, mesh)
    if mesh is not None:
        raise InputError(Message("`mesh` is for `kind='surface'`. Pass that too, or leave `mesh` out."))
    return _volume_canvas(maps, kind, background)


def _volume_canvas(maps: Maps, kind: str, background: Any) -> Canvas:
    mask = on_voxels(maps.space, maps.mask)
    if mask is None:
        raise InputError("These maps have no voxels to draw in a volume.", Advice("use `kind='surface'`"))
    assert isinstance(mask.space, Grid)
    axis = mask.space.slice_axis
    mode = "xyz"[axis] if axis is not None and kind == "slices" else "ortho"
    if background is not None:
        return Canvas(maps, kind, background, display_mode=mode)
    if axis is None and _may_be_mni(mask.space, mask.values):
        return Canvas(maps, kind, datasets.load_mni152_template(2))
    outline = mask.space.image(mask.values.astype(np.float32))
    return Canvas(maps, kind, outline, display_mode=mode, outlined=True)


def on_voxels(space: Space, values: np.ndarray) -> Scan | None:
    """Return the values that lie in a volume, which for CIFTI is the subcortex, or None if none do."""
    if isinstance(space, Grayordinates):
        return space.subcortex(values)
    return Scan(space, values, "the maps") if isinstance(space, Grid) else None


def _may_be_mni(grid: Grid, mask: np.ndarray) -> bool:
    """Return whether the mask lies inside the MNI template's brain, give or take its rim."""
    brain = datasets.load_mni152_brain_mask()
    voxels = np.rint(apply_affine(np.linalg.inv(brain.affine) @ grid.affine, np.argwhere(mask)))
    inside = ndimage.map_coordinates(np.asarray(brain.dataobj), voxels.T, order=0) > 0
    return bool(inside.mean() > _MIN_SHARE_IN_TEMPLATE)


def _surface_canvas(maps: Maps, background: Any, mesh: Any) -> Canvas:
    """Put maps on a mesh: the given one, their own, or fsaverage5. A volume is projected on it."""
    if isinstance(maps.space, Grid):
        target = _as_mesh(mesh) if mesh is not None else datasets.load_fsaverage()["pial"]
        space = Hemispheres({side: part.n_vertices for side, part in target.parts.items()}, target)
        volume = Scan(maps.space, maps.space.unmasked(maps.values, maps.mask), "the maps")
        maps = Maps(space, np.ones(space.shape, bool), space.take(volume, "linear").T, maps.names)
    elif mesh is None and isinstance(maps.space, Hemispheres):
        mesh = maps.space.mesh
    sizes = {side: len(part) for side, part in maps.space.hemispheres(maps.mask).items()}
    sides = ["left" if side == "unknown" else side for side in sizes]
    if mesh is None and (resampled := _on_fsaverage5(maps)) is not None:
        maps = resampled
        sizes = dict.fromkeys(sizes, N_FSAVERAGE5)
        shading = datasets.load_fsaverage_data(mesh_type="inflated", data_type="sulcal")
        mesh = shading.mesh
        background = shading if background is None else background
    parts = {} if mesh is None else _as_mesh(mesh).parts
    if not sizes or [getattr(parts.get(side), "n_vertices", 0) for side in sides] != list(sizes.values()):
        files = {"left": "L.inflated.surf.gii", "right": "R.inflated.surf.gii"}
        example = Advice("in Python, that may be `{code}`", code=f"mesh={files}")
        raise InputError(f"To draw these maps, pass a mesh with the vertices {sizes}.", example)
    mesh = PolyMesh(**{side: parts[side] for side in sides})
    if isinstance(background, SurfaceImage):
        background = SurfaceImage(mesh, {side: background.data.parts[side] for side in sides})
    return Canvas(maps, "surface", background, mesh)


def _on_fsaverage5(maps: Maps) -> Maps | None:
    """Resample the cortex to fsaverage5, or return None unless it has the size of a standard surface."""
    values = maps.space.unmasked(maps.values, maps.mask)
    parts = {}
    for side, part in maps.space.hemispheres(values).items():
        if (vertices := fsaverage5_vertices("left" if side == "unknown" else side, len(part))) is None:
            return None
        parts[side] = part[vertices]
    if not parts:
        return None
    space = Hemispheres(dict.fromkeys(parts, N_FSAVERAGE5))
    return Maps(space, np.ones(space.shape, bool), np.concatenate(list(parts.values())).T, maps.names)


def _as_mesh(mesh: Any) -> PolyMesh:
    if not isinstance(mesh, PolyMesh | dict):
        raise InputTypeError(
            Message('`mesh` must be a nilearn PolyMesh, or a dictionary of the "left" and "right" meshes.')
        )
    return mesh if isinstance(mesh, PolyMesh) else PolyMesh(**mesh)
