"""Read an image of any format as values in a space."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ParcelsAxis, ScalarAxis
from nilearn.surface import SurfaceImage

from mscapps.brain.read.images import (
    StoredVolumes,
    count_volumes,
    header_t_r,
    image_values,
    is_streamed,
    name_of,
    open_image,
    space_code,
)
from mscapps.brain.read.region_tables import is_table, read_region_table
from mscapps.brain.read.runs import is_surface_volume, side_in_name
from mscapps.brain.spaces import (
    GIFTI_STRUCTURES,
    Grayordinates,
    Grid,
    Hemispheres,
    Scan,
    regions_of_parcels,
)
from mscapps.messages import InputError, examples

_MESH_INTENTS = [nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle")]


def read_scan(source: Any, stream: bool = False) -> Scan:
    """Read a path, an image, a table or a dictionary of hemispheres.

    The values may share memory with the caller's, so they must not be changed. With `stream`, those of a
    large run stay in their file until `volume_chunks` reads them.
    """
    name = name_of(source)
    if isinstance(source, dict):
        return _read_gifti_pair(source, name)
    if is_table(source):
        return read_region_table(source, name)
    image = open_image(source)
    if isinstance(image, SurfaceImage):
        parts = image.data.parts
        values = np.concatenate([part.reshape(len(part), -1) for part in parts.values()], dtype=np.float32)
        return Scan(Hemispheres({side: len(part) for side, part in parts.items()}, image.mesh), values, name)
    if isinstance(image, nib.GiftiImage):
        return _read_gifti(image, name)
    if isinstance(image, nib.Cifti2Image):
        return _read_cifti(image, name)
    if is_surface_volume(image):
        values = image_values(image).reshape(image.shape[0], -1)
        space = Hemispheres({side_in_name(name) or "unknown": len(values)})
        return Scan(space, values, name, header_t_r(image))
    return _read_volume(image, name, stream)


def read_run(sources: list[Any]) -> Scan:
    """Read one image, or join single volumes on the grid of the first."""
    first = read_scan(sources[0], stream=True)
    if len(sources) == 1:
        return first
    values = np.empty((*first.space.shape, len(sources)), np.float32, order="F")
    for t, source in enumerate(sources):
        values[..., t] = first.space.take(read_scan(source), "continuous")[..., 0]
    return replace(first, values=values, name=f"the run that starts with {first.name}")


def volume_chunks(scan: Scan, kept: np.ndarray) -> Iterator[np.ndarray]:
    """Iterate over the `kept` volumes in order: all at once from memory, or a few at a time from a file."""
    if isinstance(scan.values, StoredVolumes):
        return scan.values.chunks(kept)
    return iter([scan.values if len(kept) == scan.values.shape[-1] else scan.values[..., kept]])


def _read_volume(image: Any, name: str, stream: bool) -> Scan:
    affine = image.affine
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{name} has no usable affine. Set its voxel sizes and orientation.")
    # An image of one slice may lack its third axis.
    shape = (*map(int, image.shape), 1, 1)[:3]
    grid = Grid(shape, np.array(affine, float), space_code(image))
    if stream and is_streamed(image):
        return Scan(grid, StoredVolumes(image), name, header_t_r(image))
    n_volumes = count_volumes(image)
    return Scan(grid, image_values(image).reshape(*grid.shape, n_volumes), name, header_t_r(image))


def _read_gifti(image: nib.GiftiImage, name: str) -> Scan:
    arrays = [array for array in image.darrays if array.intent not in _MESH_INTENTS]
    if len({len(array.data) for array in arrays if array.data is not None}) != 1:
        raise InputError(f"{name} has no value for each vertex. Give a func, shape or label GIFTI file.")
    values = np.column_stack([array.data for array in arrays]).astype(np.float32, copy=False)
    key = "AnatomicalStructurePrimary"
    stated = {structure: side for side, structure in GIFTI_STRUCTURES.items()}
    side = stated.get(image.meta.get(key, arrays[0].meta.get(key))) or side_in_name(name) or "unknown"
    space = Hemispheres({side: len(values)})
    return Scan(space, values, name, header_t_r(image), labels=image.labeltable.get_labels_as_dict())


def _read_gifti_pair(sources: dict[str, Any], name: str) -> Scan:
    if not sources or not sources.keys() <= GIFTI_STRUCTURES.keys():
        raise InputError(
            f'A dictionary is for the hemispheres "left" and "right", not {examples([*sources])}. Pass '
            "several runs as a list."
        )
    scans = {side: read_scan(sources[side]) for side in GIFTI_STRUCTURES if side in sources}
    for side, scan in scans.items():
        if not isinstance(scan.space, Hemispheres) or not scan.space.sizes.keys() <= {side, "unknown"}:
            raise InputError(f"{scan.name} is not a GIFTI of the {side} hemisphere. Check the dictionary.")
    if len(lengths := {scan.values.shape[1] for scan in scans.values()}) > 1:
        raise InputError(f"{name} have different lengths, {sorted(lengths)}. Pair the files of one run.")
    return Scan(
        Hemispheres({side: len(scan.values) for side, scan in scans.items()}),
        np.concatenate([scan.values for scan in scans.values()]),
        name,
        next(iter(scans.values())).t_r,
        labels={key: label for scan in scans.values() for key, label in scan.labels.items()},
    )


def _read_cifti(image: nib.Cifti2Image, name: str) -> Scan:
    axes = [image.header.get_axis(i) for i in range(len(image.shape))]
    if [isinstance(axis, BrainModelAxis | ParcelsAxis) for axis in axes] != [False, True]:
        raise InputError(
            f"{name} is another kind of CIFTI file, such as connectivity. "
            "Give CIFTI series, scalars or labels."
        )
    rows = axes[0]
    return Scan(
        regions_of_parcels(axes[1]) if isinstance(axes[1], ParcelsAxis) else Grayordinates(axes[1]),
        image_values(image).T,
        name,
        header_t_r(image),
        names=list(map(str, rows.name)) if isinstance(rows, ScalarAxis) else [],
        labels={key: text for key, (text, _) in rows.label[0].items()} if isinstance(rows, LabelAxis) else {},
    )
