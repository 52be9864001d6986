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
from mscapps.messages import Advice, InputError, warn

STRATEGIES = ("epi", "background", "whole-brain-template", "gm-template", "wm-template")
# A mask or run is refused below the first overlap, as a share of the smaller region, and gets a warning
# below the second.
MIN_OVERLAP, _GOOD_OVERLAP = 0.2, 0.6
# The mask of the MNI template, which is larger than most brains, holds 1.9 litres.
_MAX_BRAIN_MM3 = 3e6
# A voxel counts as bright above this share of the given quantile of the mean image.
_BRIGHT_SHARE, _TOP_QUANTILE = 0.25, 0.98
# A computed mask has failed if it is smaller than this share of the bright voxels.
_MIN_MASK_SHARE = 0.25
# Brain and air differ in their standard deviation by at least a factor of two.
_MIN_LOG_CONTRAST = np.log(2)
# If less than this share of a grid varies, the background has already been set to a constant.
_MIN_VARYING_SHARE_WITH_AIR = 0.7
_MAX_NAMES_LISTED = 20


class Survey:
    """The coverage, mean and standard deviation of a study's runs, accumulated one run at a time.

    `cropped` says that the caller chose the grid's extent, so runs may well reach beyond it.
    """

    def __init__(self, space: Space, cropped: bool = False) -> None:
        self.space = space
        self.coverage = Coverage(space.shape)
        self.n_resampled = 0
        self._cropped = cropped
        self._n_present = np.zeros(space.shape, np.int32)
        self._sums = np.zeros((*space.shape, 2))

    @property
    def usable(self) -> np.ndarray:
        """The locations that are finite and vary in every run."""
        return self.coverage.in_all

    @property
    def mean(self) -> np.ndarray:
        """The mean of the runs that reach each location, so that a cropped run leaves no dark band."""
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
        """Return whether this share of the voxels have a mean within one standard deviation of `level`."""
        varies = self.coverage.in_any
        return bool(np.quantile(np.abs(self.mean[varies] - level) / self.deviation[varies], share) < 1)

    def add(self, scan: Scan) -> None:
        """Add the `OpenRun.summary` of a run, and check that it overlaps the runs before it."""
        summary = finite(self.space.take(scan, "nearest"))
        present = summary[..., 0] > 0
        earlier = self.coverage.names
        size = _size_on_grid(scan.values[..., 0] > 0, scan.space, self.space)
        overlap = _overlap(self.usable.sum(), size, self.usable & present)
        if overlap < MIN_OVERLAP and not isinstance(self.space, Regions):
            others = f"the runs before it, such as {earlier[0]}" if earlier else "the target grid"
            raise InputError(f"{scan.name} hardly overlaps {others}. Register all runs to one space first.")
        if isinstance(self.space, Grid) and not self.space.matches(scan.space):
            self.n_resampled += 1
            if earlier and not self._cropped and present.sum() < _GOOD_OVERLAP * size:
                warn(
                    f"Only {present.sum() / size:.0%} of {scan.name} lies on the grid of {earlier[0]}, "
                    "to which the mask is confined. Check the affines of both."
                )
        self.coverage.add(scan.name, present)
        self._n_present += present | (summary[..., 1] != 0)
        self._sums += summary[..., 1:]


def target_space(space: Space, affine: Any, shape: Any) -> Space:
    """Return the space of the fit: the data's own, unless a target affine or shape sets another."""
    if affine is None and shape is None:
        return space
    if not isinstance(space, Grid):
        raise InputError("target_affine and target_shape are for volumes. Leave them out.")
    blank = resample_img(space.image(np.zeros(space.shape, np.float32)), affine, shape, "nearest")
    return Grid(tuple(map(int, blank.shape)), blank.affine, space.code)


def read_mask(source: Any) -> Scan:
    """Read the caller's mask, and check that it is one volume that can be taken as binary."""
    scan = read_scan(source)
    values = finite(scan.values)
    levels = np.unique(values)
    if values.shape[-1] > 1:
        raise InputError(f"The mask, {scan.name}, has {values.shape[-1]} volumes. Give a single one.")
    if not levels.any():
        raise InputError(f"The mask, {scan.name}, is empty. Give another, or none.")
    if len(levels) > 2 and (levels % 1).any():
        raise InputError(
            f"The mask, {scan.name}, has {len(levels)} different values. Threshold it first.",
            Advice("use `nilearn.image.binarize_img` for that"),
        )
    return Scan(scan.space, (values != 0).astype(np.float32), scan.name)


def resampled_mask(space: Space, mask: Scan) -> np.ndarray:
    """Resample the caller's mask to the space of the data."""
    values = mask.values if _lost_its_affine(mask.space, space) else space.take(mask, "nearest")
    return values[..., 0] > 0


def checked_mask(mask: Scan, survey: Survey) -> np.ndarray:
    """Resample the caller's mask to the space of the data, and check that the two overlap."""
    space = survey.space
    inside = resampled_mask(space, mask)
    if _lost_its_affine(mask.space, space):
        warn(f"The mask, {mask.name}, has lost its affine. It has the data's shape, and is given theirs.")
        mask = replace(mask, space=space)
    size = _size_on_grid(mask.values, mask.space, space) if isinstance(space, Grid) else inside.sum()
    growth = inside.sum() / mask.values.sum()
    overlap = _overlap(size, survey.usable.sum(), inside & survey.usable)
    advice = f"({overlap:.0%} of the smaller). Check that they are in the same space, or leave the mask out."
    if overlap < MIN_OVERLAP:
        raise InputError(f"The mask, {mask.name}, and the data hardly overlap {advice}")
    if overlap < _GOOD_OVERLAP:
        warn(f"The mask, {mask.name}, and the data only partly overlap {advice}")
    elif mask.space.shape == inside.shape and not _GOOD_OVERLAP < growth < 1 / _GOOD_OVERLAP:
        warn(
            f"The mask, {mask.name}, has the data's shape but another affine, by which its "
            f"{mask.values.sum():.0f} voxels become {inside.sum()}. Check the affines of both."
        )
    return inside


def _lost_its_affine(own: Space, data: Space) -> bool:
    """Return whether a mask has the data's shape, but the 1 mm voxels of a blank header."""
    if not (isinstance(own, Grid) and isinstance(data, Grid)) or own.shape != data.shape or data.matches(own):
        return False
    is_blank, data_too = (np.allclose(np.abs(grid.affine[:3, :3]), np.eye(3)) for grid in (own, data))
    return is_blank and (not data_too or not own.affine[:3, 3].any())


def automatic_mask(survey: Survey, strategy: str, arguments: dict[str, Any] | None) -> tuple[np.ndarray, str]:
    """Compute a mask from the mean image, and name its source: nilearn's `strategy`, or else "brightness"."""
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
    bright = usable & (np.abs(mean) > _BRIGHT_SHARE * np.quantile(np.abs(mean[usable]), _TOP_QUANTILE))
    fewest = 1 if arguments else _MIN_MASK_SHARE * bright.sum()
    return (bright, "brightness") if from_data and mask.sum() < fewest else (mask, strategy)


def without_unusable(mask: np.ndarray, survey: Survey) -> tuple[np.ndarray, int]:
    """Drop what is constant or NaN in any run, with a warning. Return the mask and the number dropped."""
    kept = mask & survey.usable
    possible = mask & survey.coverage.in_any
    n_dropped = int(np.sum(mask & ~kept))
    message = f"{n_dropped} of {mask.sum()} {survey.space.unit} are constant or NaN in a run"
    where = f"The mask loses {survey.coverage.lacking(possible)}." if np.any(possible & ~kept) else ""
    if kept.sum() < MIN_OVERLAP * possible.sum():
        raise InputError(f"{message}. {where} Check the affine and the coverage there, or leave the run out.")
    if n_dropped:
        warn(f"{message}, and are left out. {where}".strip())
    return kept, n_dropped


def warn_of_missing_regions(survey: Survey) -> None:
    """Warn of regions that runs lack. They stay in the fit, since a large study could lose most of them."""
    assert isinstance(survey.space, Regions)
    coverage = survey.coverage
    names = np.array(survey.space.names)
    if absent := names[~coverage.in_any].tolist():
        warn(f"Regions that are constant or NaN in every run are in no network: {_listed(absent)}.")
    if partial := names[coverage.in_any & ~coverage.in_all].tolist():
        warn(
            f"Regions are missing, constant or NaN in some of {_listed(coverage.incomplete)}. They are "
            f"fitted from the other runs, and so weigh less: {_listed(partial)}."
        )


def _listed(names: list[str]) -> str:
    rest = len(names) - _MAX_NAMES_LISTED
    return ", ".join(map(repr, names[:_MAX_NAMES_LISTED])) + (f" and {rest} more" if rest > 0 else "")


def mask_from_variance(survey: Survey) -> np.ndarray:
    """Compute a mask for runs that have no mean image, from each voxel's standard deviation.

    The mask is all that varies, less a background that is clearly quieter or, as in percent signal change,
    clearly noisier.
    """
    varies = survey.coverage.in_any
    level = np.log(survey.deviation[varies])
    if not _holds_air(varies, survey.space) or np.ptp(level) < _MIN_LOG_CONTRAST:
        return varies
    # Otsu's threshold is the middle of the last of 256 bins that is quiet.
    noisy = level > threshold_otsu(level) + np.ptp(level) / 512
    if np.median(level[noisy]) - np.median(level[~noisy]) < _MIN_LOG_CONTRAST:
        return varies
    # The air is what lies at the edge. A single slice has no edge above or below.
    thick = tuple(slice(None) if length > 2 else slice(1, 2) for length in varies.shape)
    edge = ~ndimage.binary_erosion(varies, ndimage.generate_binary_structure(3, 1)[thick])[varies]
    air_is_noisy = noisy[edge].mean() > 0.5
    brain = ~noisy if air_is_noisy else noisy
    is_inside = max(brain[edge].mean(), 0.05) < brain.mean()
    if not is_inside or not (air_is_noisy or survey.is_demeaned):
        return varies
    mask = varies.copy()
    mask[varies] = brain
    return mask


def warn_of_air(mask: np.ndarray, space: Space) -> None:
    """Warn if a computed mask is larger than any brain."""
    if (size := _cubic_millimetres(mask, space)) > _MAX_BRAIN_MM3:
        warn(
            f"The mask that was found holds {size / 1e6:.1f} litres, more than a brain, so it takes in "
            "scalp or air.",
            Advice("pass `mask`"),
        )


def _holds_air(region: np.ndarray, space: Space) -> bool:
    return region.mean() >= _MIN_VARYING_SHARE_WITH_AIR or _cubic_millimetres(region, space) > _MAX_BRAIN_MM3


def _cubic_millimetres(region: np.ndarray, space: Space) -> float:
    return float(region.sum() * abs(np.linalg.det(space.affine))) if isinstance(space, Grid) else 0.0


def _size_on_grid(region: np.ndarray, own: Space, other: Space) -> float:
    """Measure a region of one space in the voxels of another."""
    if isinstance(own, Grid) and isinstance(other, Grid):
        return float(region.sum() * abs(np.linalg.det(own.affine) / np.linalg.det(other.affine)))
    return float(region.sum())


def _overlap(size: float, other_size: float, shared: np.ndarray) -> float:
    return float(shared.sum() / max(min(size, other_size), 1))
