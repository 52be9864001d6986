"""Prepare the components' maps for the cards: as a volume, on a surface, or as bars."""

from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from scipy import ndimage

from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.panels import Canvas, canvas_for
from mscapps.brain.results.fitted import Maps, fitted_maps
from mscapps.brain.spaces import Grayordinates, Grid, Regions
from mscapps.report.viewers import MAX_PACKED_BYTES

# The time courses, the background and the meshes take the rest.
_MAX_MAP_BYTES = MAX_PACKED_BYTES // 2
_TEMPLATE_MM = 2
_MARGIN_MM = 8


def as_levels(rows: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Store each row in signed bytes, of which 127 is its peak."""
    return np.rint(127 * rows / np.maximum(peaks, 1e-30)[:, None]).astype(np.int8)


def card_maps(nets: BrainNetworks, style: dict[str, Any]) -> dict[str, Any]:
    """Return the maps' "peaks", whichever of "volume", "surface" and "bars" show them, and "remarks".

    `style` has the arguments with which the report's figures draw the maps.
    """
    maps = fitted_maps(nets)
    peaks = np.abs(maps.values).max(axis=1)
    levels = as_levels(maps.values, peaks)
    canvas = canvas_for(maps, style["kind"], None, style.get("mesh"))
    found: dict[str, Any] = {"peaks": peaks.tolist(), "remarks": []}
    if canvas.kind == "profile":
        names = np.array(maps.space.names)[maps.mask].tolist() if isinstance(maps.space, Regions) else None
        found["bars"] = {
            "levels": levels,
            "names": names,
            "places": np.flatnonzero(maps.mask).astype(np.int32),
        }
    elif canvas.kind == "surface":
        found["surface"] = _surface(canvas, peaks)
    if isinstance(maps.space, Grid):
        template = canvas.background if canvas.kind == "slices" and not canvas.outlined else None
        mean = nets._record.get("mean_image") if isinstance(nets._cleaner.space, Grid) else None
        found["volume"] = _volume(maps.space, maps.mask, levels, template, mean)
    elif isinstance(maps.space, Grayordinates):
        found |= _subcortex(maps, maps.space, levels)
    if (step := found.get("volume", {}).get("step", 1)) > 1:
        found["remarks"].append(
            f"To keep this file small, the slices show one voxel in {step} along each axis."
        )
    return found


def _subcortex(maps: Maps, space: Grayordinates, levels: np.ndarray) -> dict[str, Any]:
    columns = space.subcortex(space.unmasked(np.arange(1, levels.shape[1] + 1), maps.mask))
    if columns is None or not columns.values.any():
        return {}
    assert isinstance(columns.space, Grid)
    mask = columns.values > 0
    return {"volume": _volume(columns.space, mask, levels[:, columns.values[mask] - 1], None, None)}


def _volume(
    grid: Grid, mask: np.ndarray, levels: np.ndarray, template: Any, mean: np.ndarray | None
) -> dict[str, Any]:
    """Turn the volume so that its axes run right, forwards and up, and crop it to the mask.

    The background is the `template` at a finer grid, or else the `mean` image, or else the mask.
    """
    columns = np.full(grid.shape, -1, np.int32)
    columns[mask] = np.arange(mask.sum())
    turn = io_orientation(grid.affine)
    affine = grid.affine @ inv_ornt_aff(turn, grid.shape)
    columns = apply_orientation(columns, turn)
    step = int(np.ceil((levels.size / _MAX_MAP_BYTES) ** (1 / 3)))
    inside = np.argwhere(columns >= 0)
    margin = np.ceil(_MARGIN_MM / voxel_sizes(affine)).astype(int)
    first, last = np.maximum(inside.min(axis=0) - margin, 0), inside.max(axis=0) + margin + 1
    box = tuple(slice(start, stop, step) for start, stop in zip(first, last, strict=True))
    columns = columns[box]
    affine = affine @ nib.affines.from_matvec(step * np.eye(3), first)

    fineness = 1
    if template is not None:
        fineness = max(round(voxel_sizes(affine).min() / _TEMPLATE_MM), 1)
        finer = nib.affines.from_matvec(np.eye(3) / fineness, np.full(3, 0.5 / fineness - 0.5))
        to_template = np.linalg.inv(template.affine) @ affine @ finer
        shape = tuple(fineness * side for side in columns.shape)
        background = ndimage.affine_transform(template.get_fdata(), to_template, output_shape=shape, order=1)
    else:
        background = apply_orientation(mask if mean is None else mean, turn)[box].astype(np.float32)
    low, high = np.nanquantile(background, [0, 0.995])
    grey = np.nan_to_num((background - low) / (high - low)) if high > low else background != 0
    return {
        "shape": columns.shape,
        "affine": affine[:3].tolist(),
        "sizes": voxel_sizes(affine).tolist(),
        "mask": (columns >= 0).astype(np.uint8),
        "levels": levels[:, columns[columns >= 0]],
        # The brightest grey is darker than the weakest colour, so that the two are not confused.
        "background": np.rint(170 * np.clip(grey, 0, 1)).astype(np.uint8),
        "fineness": fineness,
        "step": step,
    }


def _surface(canvas: Canvas, peaks: np.ndarray) -> list[dict[str, Any]]:
    assert canvas.mesh is not None
    maps = canvas.maps
    parts = maps.space.hemispheres(maps.space.unmasked(maps.values, maps.mask)).values()
    hemispheres = []
    for (side, mesh), values in zip(canvas.mesh.parts.items(), parts, strict=True):
        points = mesh.coordinates - (mesh.coordinates.min(axis=0) + mesh.coordinates.max(axis=0)) / 2
        depth = np.zeros(len(points)) if canvas.background is None else canvas.background.data.parts[side]
        hemispheres.append(
            {
                "side": side,
                "points": (points / (np.linalg.norm(points, axis=1).max() or 1)).astype(np.float32),
                "faces": np.asarray(mesh.faces, np.int32),
                "inSulcus": (depth > 0).astype(np.uint8),
                "levels": as_levels(np.nan_to_num(values.T), peaks),
            }
        )
    return hemispheres
