"""Remove the artefacts from a run, and give it back in the form in which it came."""

from copy import deepcopy
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage
from sklearn.utils import gen_batches

from mscapps.brain.fit.courses import time_courses
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.series import CleanRun
from mscapps.brain.read.images import open_image
from mscapps.brain.read.opening import BoldRun, OpenRun
from mscapps.brain.read.region_tables import is_table
from mscapps.brain.read.scans import read_run, volume_chunks
from mscapps.brain.spaces import Grid, Regions, Scan
from mscapps.messages import InputError, counted

_VALUES_AT_ONCE = 2**22
_MESH_INTENTS = [nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle")]


def without_artefacts(bold_run: BoldRun, cleaner: Cleaner, maps: np.ndarray, artefacts: np.ndarray) -> Any:
    """Subtract the artefacts' own part from each series x of a run, as ICA-AROMA's non-aggressive mode does.

    With C the centred time courses of all components, the coefficients are b = C⁺x, and the result is x less
    the artefacts' columns of C times their rows of b. What an artefact shares with a network therefore stays.
    """
    run = bold_run.read()
    removed, weights = _regression(run, time_courses(CleanRun.of(run, cleaner), maps), artefacts)
    scan = run.scan
    n_volumes = scan.values.shape[-1]
    values = np.empty(scan.values.shape, np.float32, order="F")
    start = 0
    for chunk in volume_chunks(scan, np.arange(n_volumes)):
        values[..., start : start + chunk.shape[-1]] = chunk
        start += chunk.shape[-1]
    series = values.reshape(-1, n_volumes, order="F")
    inside = np.flatnonzero(_within_mask(scan, cleaner).ravel(order="F"))
    for batch in gen_batches(len(inside), _VALUES_AT_ONCE // n_volumes + 1):
        rows = inside[batch]
        rows = rows[np.isfinite(series[np.ix_(rows, run.kept)]).all(axis=1)]
        own = series[np.ix_(rows, run.kept)].astype(np.float64)
        series[np.ix_(rows, run.kept)] = own - (own - own[:, :1]) @ weights.T @ removed.T
    if (
        np.asarray(bold_run.sample_mask).dtype == bool
        and read_run(bold_run.sources).values.shape[-1] < n_volumes
    ):
        # Censored volumes had been cut out of the file, and reading put their gaps back.
        values = values[..., np.asarray(bold_run.sample_mask)]
    return _like(bold_run.sources, scan, values)


def _regression(run: OpenRun, courses: np.ndarray, artefacts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the artefacts' centred time courses, and the matrix that gives coefficients on them."""
    if artefacts.any() and len(courses) <= courses.shape[1] + 1:
        raise InputError(
            f"{run.scan.name} has {counted(len(courses), 'usable volume')}, too few to tell "
            f"{courses.shape[1]} components apart. Clean longer runs, or fit fewer components."
        )
    centred = courses - courses.mean(axis=0, dtype=np.float64)
    return centred[:, artefacts], np.linalg.pinv(centred, 1e-6)[artefacts]


def _within_mask(scan: Scan, cleaner: Cleaner) -> np.ndarray:
    """Mark the voxels of the fit's mask on the run's own grid, or every location of any other run."""
    if not isinstance(scan.space, Grid):
        return np.ones(scan.space.shape, bool)
    mask = Scan(cleaner.space, cleaner.mask[..., None].astype(np.float32), "the mask")
    return scan.space.take(mask, "nearest")[..., 0] > 0


def _like(sources: list[Any], scan: Scan, values: np.ndarray) -> Any:
    """Put values into the format and the header of the run that `scan` was read from."""
    source = sources[0]
    if isinstance(source, dict):
        parts = scan.space.hemispheres(values)
        return {side: _image_like(open_image(source[side]), parts[side]) for side in source}
    if is_table(source):
        assert isinstance(scan.space, Regions)
        return _table_like(source, scan.space, values.T)
    image = open_image(source)
    if isinstance(image, SurfaceImage) or (len(sources) > 1 and not isinstance(scan.space, Grid)):
        return scan.space.image(values, scan.t_r)
    return _image_like(image, values)


def _table_like(source: Any, regions: Regions, rows: np.ndarray) -> Any:
    if isinstance(source, np.ndarray):
        return rows.astype(np.result_type(source.dtype, np.float32))
    if isinstance(source, pd.DataFrame) and source.shape == rows.shape:
        return pd.DataFrame(rows, source.index, source.columns)
    return regions.table(rows)


def _image_like(image: Any, values: np.ndarray) -> Any:
    """Copy an image with other values. They are stored as floats, since whole numbers would round them."""
    if isinstance(image, nib.GiftiImage):
        return _gifti_like(image, values)
    copy: Any
    if isinstance(image, nib.Cifti2Image):
        copy = nib.Cifti2Image(values.T, deepcopy(image.header), image.nifti_header)
    elif isinstance(image, nib.AnalyzeImage | nib.MGHImage):
        # FreeSurfer stores a surface's values as a volume.
        shape = (*image.shape[:3], 1, 1)[:3]
        copy = type(image)(values.reshape(*shape, -1), image.affine, image.header)
    else:
        # nibabel cannot write AFNI or MINC.
        copy = nib.Nifti1Image(values, image.affine)
        copy.header.set_zooms((*image.header.get_zooms(), 1)[:4])
    if copy.get_data_dtype().kind != "f" or not isinstance(image, nib.AnalyzeImage):
        copy.set_data_dtype(np.float32)
    return copy


def _gifti_like(image: nib.GiftiImage, values: np.ndarray) -> nib.GiftiImage:
    copy = deepcopy(image)
    start = 0
    for array in copy.darrays:
        if array.intent not in _MESH_INTENTS:
            width = array.data.size // len(values)
            array.data = np.ascontiguousarray(values[:, start : start + width]).reshape(array.data.shape)
            array.datatype = nib.nifti1.data_type_codes.code["float32"]
            start += width
    return copy
