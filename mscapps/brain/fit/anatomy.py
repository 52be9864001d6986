"""Say what lies at each voxel of a mask: white matter, CSF, the brainstem, a sinus or the brain's edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nilearn import datasets
from scipy import ndimage

from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.images import file_of
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Grid, finite
from mscapps.messages import InputError, Message, counted

TISSUES = ("white_matter", "csf")
_BIDS_LABELS = {"white_matter": "WM", "csf": "CSF"}
_MAX_SEGMENTED_SUBJECTS = 20
_NIFTI_MNI_CODE = 4
# A mask is a whole brain, or a slab of one, if it is this wide along two axes.
_MIN_BRAIN_WIDTH_MM = 100
_EDGE_MM = 5
_MIN_CISTERN_CSF = 0.1
# A mask is in MNI space if this share of it is in the template's brain, and half of its surface is this close
# to the template's.
_MIN_SHARE_IN_TEMPLATE, _MAX_SURFACE_GAP_MM = 0.75, 7
# Each structure is a tube about a line in the MNI midline: its radius, and the line's corners as (y, z). The
# cisterns are the part of the tube about the brainstem that borders on CSF, which pulsates with its arteries.
_TUBES_MM = {
    "brainstem": (21, [(-42, -66), (-27, -32), (-28, -14)]),
    "sinuses": (
        9,
        [(-30, 6), (-46, 2), (-62, 0), (-90, -18), (-101, 2), (-93, 36), (-68, 64), (-30, 80), (10, 72),
         (45, 52), (66, 20)],
    ),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Each voxel's share in every structure that could be placed, and where the tissues' shares came from."""

    shares: dict[str, np.ndarray] = field(default_factory=dict)
    source: str = ""


def spans_a_brain(grid: Grid, mask: np.ndarray) -> bool:
    """Return whether a mask is large enough, and thick enough, for the shape of a map in it to mean much."""
    extent = np.ptp(np.argwhere(mask), axis=0) + 1
    is_wide = np.sum(extent * voxel_sizes(grid.affine) >= _MIN_BRAIN_WIDTH_MM) >= 2
    return bool(is_wide and extent.min() >= 8)


def anatomy_of(grid: Grid, mask: np.ndarray, tissues: Mapping[str, Any] | None) -> Anatomy:
    """Place the structures in a mask. `tissues` has images of probabilities, and replaces the template's."""
    shares: dict[str, np.ndarray] = {}
    source = ""
    if spans_a_brain(grid, mask):
        sizes = voxel_sizes(grid.affine)
        depth = ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(mask), 1), sizes)
        depth = depth[1:-1, 1:-1, 1:-1][mask]
        is_edge = depth <= max(_EDGE_MM, sizes.max()) + 1e-3
        points = apply_affine(grid.affine, np.argwhere(mask))
        template = _template_at(points)
        if _is_mni(grid, template["depth"], depth <= sizes.max() + 1e-3):
            is_edge |= template["depth"] < 0
            shares |= {name: template[name] for name in TISSUES}
            shares |= {name: _in_tube(points, *tube) for name, tube in _TUBES_MM.items()}
            shares["cisterns"] = shares["brainstem"] * (template["csf"] > _MIN_CISTERN_CSF)
            source = "the MNI template"
        # Most of a thin or coarse mask is its edge.
        if is_edge.mean() < 0.5:
            shares["edge"] = is_edge.astype(np.float32)
    if tissues:
        images = {name: expand(sources) for name, sources in tissues.items()}
        shares |= {name: _mean_probability(own, grid, mask) for name, own in images.items()}
        source = counted(max(map(len, images.values())), "segmentation")
    return Anatomy(shares, source)


@cache
def _template() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the affine of nilearn's MNI template at 2 mm, with its tissues and each voxel's signed depth."""
    images = (
        datasets.load_mni152_brain_mask(),
        datasets.load_mni152_gm_template(),
        datasets.load_mni152_wm_template(),
    )
    brain, grey, white = (np.asarray(image.dataobj, np.float32)[::2, ::2, ::2] for image in images)
    inside = brain > 0
    volumes = {
        # People differ from the template by a voxel or so.
        "white_matter": ndimage.gaussian_filter(white, 1),
        "csf": ndimage.gaussian_filter(np.clip(1 - grey - white, 0, 1) * inside, 1),
        "depth": ndimage.distance_transform_edt(inside, 2) - ndimage.distance_transform_edt(~inside, 2),
    }
    return images[0].affine @ np.diag([2, 2, 2, 1]), volumes


def _template_at(points: np.ndarray) -> dict[str, np.ndarray]:
    affine, volumes = _template()
    voxels = apply_affine(np.linalg.inv(affine), points).T
    return {name: ndimage.map_coordinates(v, voxels, order=1, mode="nearest") for name, v in volumes.items()}


def _is_mni(grid: Grid, template_depth: np.ndarray, is_surface: np.ndarray) -> bool:
    """Judge the space by the mask's shape, since few headers state it and a native brain can lie inside."""
    fits = np.median(np.abs(template_depth[is_surface])) <= _MAX_SURFACE_GAP_MM
    is_inside = np.mean(template_depth > 0) >= _MIN_SHARE_IN_TEMPLATE
    return bool(is_inside and (fits or grid.code == _NIFTI_MNI_CODE))


def _in_tube(points: np.ndarray, radius: float, corners: list[tuple[int, int]]) -> np.ndarray:
    inside = np.zeros(len(points), bool)
    for start, end in pairwise(np.pad(corners, ((0, 0), (1, 0)))):
        step = end - start
        along = np.clip((points - start) @ step / (step @ step), 0, 1)
        inside |= np.linalg.norm(points - start - np.outer(along, step), axis=1) <= radius
    return inside.astype(np.float32)


def _mean_probability(sources: list[Any], grid: Grid, mask: np.ndarray) -> np.ndarray:
    total = np.zeros(mask.sum())
    for scan in map(read_scan, sources):
        values = finite(grid.take(scan, "linear")[mask])
        if values.shape[1] != 1 or not 0 < values.max() <= 1.01 or values.min() < -0.01:
            raise InputError(
                f"{scan.name} is not one map of probabilities that overlaps the mask.",
                Message("Give `tissues` from 0 to 1, in the space of the runs."),
            )
        total += values[:, 0]
    return total / len(sources)


def pipeline_tissues(runs: Sequence[Any]) -> dict[str, list[Path]]:
    """Find the tissue probabilities that fMRIPrep wrote in the runs' space, for up to 20 of the subjects."""
    names = [parse_name(path) for path in map(file_of, runs) if path]
    by_subject = {name.subject_folder: name for name in names if "space" in name.entities}
    found: dict[str, list[Path]] = {}
    for folder, run in list(by_subject.items())[:_MAX_SEGMENTED_SUBJECTS]:
        paths = [] if folder is None else sorted(folder.glob("**/anat/sub-*_probseg.nii*"))
        # Files in the subject's own anatomical space have no space in their names.
        space = None if run.entities["space"] in ("T1w", "anat") else run.entities["space"]
        aligned = [name for name in map(parse_name, paths) if name.entities.get("space") == space]
        aligned = [name for name in aligned if name.key(["cohort"]) == run.key(["cohort"])]
        for tissue, label in _BIDS_LABELS.items():
            if own := [name.path for name in aligned if name.entities.get("label") == label]:
                found.setdefault(tissue, []).append(own[0])
    return found
