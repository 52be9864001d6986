"""Decide which voxels or vertices are fitted."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from nilearn.image import resample_img
from nilearn.maskers import MultiNiftiMasker
from scipy import ndimage
from skimage.filters import threshold_otsu

from mscapps.brain.read.coverage import Coverage
from mscapps.brain.read.scans import read_scan
from mscapps.brain.spaces import Grid, Regions, Scan, Space, finite
from mscapps.messages import InputError, warn

STRATEGIES = ("epi", "background", "whole-brain-template", "gm-template", "wm-template")
# Overlaps, as a share of the smaller region, below which a mask or run is refused and is remarked on.
HARDLY, _PARTLY = 0.2, 0.6
# In cubic millimetres. The mask of the MNI template, which is larger than most brains, holds 1.9 litres.
_MORE_THAN_A_BRAIN = 3e6
# A voxel is bright above this share of a high quantile. A mask with too few of those has failed.
_BRIGHT, _TOP_QUANTILE, _LEAST_OF_BRIGHT = 0.25, 0.98, 0.25
# Brain and air differ in their deviation by at least a factor of two.
_LEAST_LOG_CONTRAST = np.log(2)
# Where less of a grid than this varies, the background has been blanked already.
_UNBLANKED = 0.7
_MOST_LISTED = 20


class Survey:
    """What the runs have in common, gathered one at a time. A `cropped` grid is the caller's choice."""

    def __init__(self, space: Space, cropped: bool = False) -> None:
        self.space = space
        self.coverage = Coverage(space.shape)
        self.n_resampled = 0
        self._cropped = cropped
        self._n_present = np.zeros(space.shape, np.int32)
        self._sums = np.zeros((*space.shape, 2))

    @property
    def usable(self) -> np.ndarray:
        return self.coverage.in_all

    @property
    def mean(self) -> np.ndarray:
        """Over the runs that reach each location, so that one short run leaves no dark band."""
        return self._sums[..., 0] / np.maximum(self._n_present, 1)

    @property
    def deviation(self) -> np.ndarray:
        return self._sums[..., 1] / np.maximum(self.coverage.count, 1)

    @property
    def is_demeaned(self) -> bool:
        return self._means_are_near(0, share=0.95)

    @property
    def lacks_mean(self) -> bool:
        """Whether each voxel's mean was removed, or made the same in the brain and the air around it."""
        varies = self.coverage.in_any
        level = float(np.median(self.mean[varies]))
        is_level = _holds_air(varies, self.space) and self._means_are_near(level, share=0.99)
        return self.is_demeaned or is_level

    def _means_are_near(self, level: float, share: float) -> bool:
        """Whether a share of the voxels have their mean within one deviation of a level."""
        varies = self.coverage.in_any
        return bool(np.quantile(np.abs(self.mean[varies] - level) / self.deviation[varies], share) < 1)

    def add(self, scan: Scan) -> None:
        """Take in the `summary` of a run."""
        summary = finite(self.space.take(scan, "nearest"))
        here = summary[..., 0] > 0
        usable = self.usable
        earlier = self.coverage.names
        size = _size(scan.values[..., 0] > 0, scan.space, self.space)
        if not isinstance(self.space, Regions) and _overlap(usable.sum(), size, usable & here) < HARDLY:
            others = f"the runs before it, such as {earlier[0]}" if earlier else "the target grid"
            raise InputError(f"{scan.name} hardly overlaps {others}. Register all runs to one space first.")
        if isinstance(self.space, Grid) and not self.space.matches(scan.space):
            self.n_resampled += 1
            if earlier and not self._cropped and here.sum() < _PARTLY * size:
                warn(
                    f"Only {here.sum() / size:.0%} of {scan.name} lies on the grid of {earlier[0]}, to which "
                    "the mask is confined. Check the affines of both."
                )
        self.coverage.add(scan.name, here)
        self._n_present += here | (summary[..., 1] != 0)
        self._sums += summary[..., 1:]


def target_space(space: Space, affine: Any, shape: Any) -> Space:
    """The space of the fit: the data's own, unless nilearn's resampling arguments ask for another."""
    if affine is None and shape is None:
        return space
    if not isinstance(space, Grid):
        raise InputError("target_affine and target_shape are for volumes. Leave them out.")
    blank = resample_img(space.image(np.zeros(space.shape, np.float32)), affine, shape, "nearest")
    return Grid(tuple(map(int, blank.shape)), blank.affine, space.code)


def read_mask(source: Any) -> Scan:
    scan = read_scan(source)
    values = finite(scan.values)
    levels = np.unique(values)
    if values.shape[-1] > 1:
        raise InputError(f"The mask, {scan.name}, has {values.shape[-1]} volumes. Give a single one.")
    if not levels.any():
        raise InputError(f"The mask, {scan.name}, is empty. Give another, or none.")
    if len(levels) > 2 and (levels % 1).any():
        raise InputError(
            f"The mask, {scan.name}, has {len(levels)} different values. Threshold it first, for example "
            "with nilearn.image.binarize_img."
        )
    return Scan(scan.space, (values != 0).astype(np.float32), scan.name)


def mask_in(space: Space, mask: Scan) -> np.ndarray:
    """The caller's mask in the space of the data."""
    values = mask.values if _lost_its_affine(mask.space, space) else space.take(mask, "nearest")
    return values[..., 0] > 0


def placed_mask(mask: Scan, survey: Survey) -> np.ndarray:
    """`mask_in`, checked against the data."""
    inside = mask_in(survey.space, mask)
    if _lost_its_affine(mask.space, survey.space):
        warn(f"The mask, {mask.name}, has lost its affine. It has the data's shape, and is given theirs.")
        mask = replace(mask, space=survey.space)
    size = _size(mask.values, mask.space, survey.space) if isinstance(survey.space, Grid) else inside.sum()
    overlap = _overlap(size, survey.usable.sum(), inside & survey.usable)
    advice = f"({overlap:.0%} of the smaller). Check that they are in the same space, or leave the mask out."
    if overlap < HARDLY:
        raise InputError(f"The mask, {mask.name}, and the data hardly overlap {advice}")
    if overlap < _PARTLY:
        warn(f"The mask, {mask.name}, and the data only partly overlap {advice}")
    elif mask.space.shape == inside.shape and not _PARTLY < inside.sum() / mask.values.sum() < 1 / _PARTLY:
        warn(
            f"The mask, {mask.name}, has the data's shape but another affine, by which its "
            f"{mask.values.sum():.0f} voxels become {inside.sum()}. Check the affines of both."
        )
    return inside


def _lost_its_affine(own: Space, data: Space) -> bool:
    """Whether a mask has the data's shape, but the identity or the 1 mm voxels of a blank header."""
    if not (isinstance(own, Grid) and isinstance(data, Grid)) or own.shape != data.shape or data.matches(own):
        return False
    is_blank, data_too = (np.allclose(np.abs(grid.affine[:3, :3]), np.eye(3)) for grid in (own, data))
    return is_blank and (not data_too or not own.affine[:3, 3].any())


def automatic_mask(survey: Survey, strategy: str, arguments: dict[str, Any] | None) -> tuple[np.ndarray, str]:
    """The mask that nilearn finds in the mean image of volumes, or else the bright voxels, and its name."""
    space = survey.space
    mean = survey.mean
    usable = survey.coverage.in_any
    from_data = "template" not in strategy
    masker = MultiNiftiMasker(mask_strategy=strategy, mask_args=arguments, reports=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*empty mask")
        try:
            mask = np.asarray(masker.fit([space.image(mean)]).mask_img_.dataobj) > 0
        except ValueError as error:
            if not from_data or "masks all data" not in str(error):
                raise
            mask = np.zeros(space.shape, bool)
    # nilearn's erosion wipes out thin slabs, and its threshold needs a dark background.
    bright = usable & (np.abs(mean) > _BRIGHT * np.quantile(np.abs(mean[usable]), _TOP_QUANTILE))
    fewest = 1 if arguments else _LEAST_OF_BRIGHT * bright.sum()
    return (bright, "brightness") if from_data and mask.sum() < fewest else (mask, strategy)


def without_unusable(mask: np.ndarray, survey: Survey) -> tuple[np.ndarray, int]:
    """Drop what is constant or NaN in any run, and say how much that was and where."""
    kept = mask & survey.usable
    possible = mask & survey.coverage.in_any
    n_dropped = int(np.sum(mask & ~kept))
    message = f"{n_dropped} of {mask.sum()} {survey.space.unit} are constant or NaN in a run"
    where = f"The mask loses {survey.coverage.lacking(possible)}." if np.any(possible & ~kept) else ""
    if kept.sum() < HARDLY * possible.sum():
        raise InputError(f"{message}. {where} Check the affine and the coverage there, or leave the run out.")
    if n_dropped:
        warn(f"{message}, and are left out. {where}".strip())
    return kept, n_dropped


def warn_of_missing_regions(survey: Survey) -> None:
    """Regions are few and studies long, so a region stays in the fit for the runs that have it."""
    assert isinstance(survey.space, Regions)
    coverage = survey.coverage
    names = np.array(survey.space.names)
    if absent := names[~coverage.in_any].tolist():
        warn(f"Region(s) {_listed(absent)} are constant or NaN in every run, and are in no network.")
    if partial := names[coverage.in_any & ~coverage.in_all].tolist():
        warn(
            f"Region(s) {_listed(partial)} are missing, constant or NaN in some of "
            f"{_listed(coverage.incomplete)}. They are fitted from the other runs, and so weigh less."
        )


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_LISTED
    return ", ".join(map(repr, names[:_MOST_LISTED])) + (f" and {rest} more" if rest > 0 else "")


def from_variance(survey: Survey) -> np.ndarray:
    """All that varies, less a background that is clearly quieter or, as in percent change, noisier."""
    varies = survey.coverage.in_any
    level = np.log(survey.deviation[varies])
    if not _holds_air(varies, survey.space) or np.ptp(level) < _LEAST_LOG_CONTRAST:
        return varies
    # Otsu's threshold is the middle of the last of 256 bins that is quiet.
    loud = level > threshold_otsu(level) + np.ptp(level) / 512
    if np.median(level[loud]) - np.median(level[~loud]) < _LEAST_LOG_CONTRAST:
        return varies
    # The air is what lies at the edge. A single slice has no edge above or below.
    thick = tuple(slice(None) if length > 2 else slice(1, 2) for length in varies.shape)
    edge = ~ndimage.binary_erosion(varies, ndimage.generate_binary_structure(3, 1)[thick])[varies]
    air_is_loud = loud[edge].mean() > 0.5
    brain = ~loud if air_is_loud else loud
    is_inside = max(brain[edge].mean(), 0.05) < brain.mean()
    if not is_inside or not (air_is_loud or survey.is_demeaned):
        return varies
    mask = varies.copy()
    mask[varies] = brain
    return mask


def warn_of_air(mask: np.ndarray, space: Space) -> None:
    if (size := _cubic_millimetres(mask, space)) > _MORE_THAN_A_BRAIN:
        warn(
            f"The mask that was found holds {size / 1e6:.1f} litres, more than a brain, so it takes in "
            "scalp or air. Pass mask."
        )


def _holds_air(region: np.ndarray, space: Space) -> bool:
    return region.mean() >= _UNBLANKED or _cubic_millimetres(region, space) > _MORE_THAN_A_BRAIN


def _cubic_millimetres(region: np.ndarray, space: Space) -> float:
    return float(region.sum() * abs(np.linalg.det(space.affine))) if isinstance(space, Grid) else 0.0


def _size(region: np.ndarray, own: Space, other: Space) -> float:
    """The size of a region, counted in the voxels of another space."""
    if isinstance(own, Grid) and isinstance(other, Grid):
        return float(region.sum() * abs(np.linalg.det(own.affine) / np.linalg.det(other.affine)))
    return float(region.sum())


def _overlap(size: float, other_size: float, shared: np.ndarray) -> float:
    return float(shared.sum() / max(min(size, other_size), 1))
