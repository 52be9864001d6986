"""Tell artefacts from networks by where their maps lie, by their spectra and by motion.

The features follow ICA-AROMA (Pruim et al. 2015). Each has two levels. A component is an artefact if one
feature is decisive, or if it is suspect both in space and in time. A lesser sign is never enough, since
losing a network is worse than keeping an artefact.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import stats

from mscapps.brain.fit.anatomy import anatomy_of, pipeline_tissues, spans_a_brain
from mscapps.brain.fit.courses import correlations
from mscapps.brain.fit.time_features import MAX_BOLD_HZ, RunQuality, network_quality
from mscapps.brain.prepare.survey import Study
from mscapps.brain.read.images import is_path
from mscapps.brain.read.motion import Motion, read_motion
from mscapps.brain.read.opening import BoldRun
from mscapps.brain.spaces import Grid, Space
from mscapps.messages import InputError, message_of, warn

# A map is located by what it has above this share of its peak.
_CORE_SHARE_OF_PEAK = 0.25
# Only a map that is thinner than this can be a stripe.
_MAX_STRIPE_FWHM_MM = 10
# White noise has much of its power at high frequencies too. It exceeds the decisive level this seldom.
_WHITE_NOISE_P = 1e-4
_MOTION_COLUMNS = ["Motion", "Jumps", "Position"]
_NOISE_COLUMNS = ["DVARS", "CSF", "White matter"]


@dataclass(frozen=True)
class Sign:
    """A feature's two levels, how a reason words its value, and what is needed to measure it."""

    suspect: float
    decisive: float
    words: str
    needs: str


_VOLUME, _MNI = "a whole-brain volume", "a whole-brain volume in MNI space"
_SEGMENTED = f"{_MNI}, or a segmentation"
IN_SPACE = {
    "edge": Sign(0.55, 0.95, "{:.0%} at the brain's edge", _VOLUME),
    "rim": Sign(0.25, 0.35, "a rim around the brain (r = {:.2f})", _VOLUME),
    "stripes": Sign(0.2, 0.33, "{:.0%} thinner across slices than within them", _VOLUME),
    "csf": Sign(0.25, 0.45, "{:.0%} in CSF", _SEGMENTED),
    "white_matter": Sign(0.55, 0.8, "{:.0%} in white matter", _SEGMENTED),
    # Published maps of the cerebellum have up to half of their weight near the brainstem.
    "brainstem": Sign(0.6, 0.75, "{:.0%} in the brainstem", _MNI),
    "cisterns": Sign(0.18, 0.25, "{:.0%} in the cisterns around the brainstem", _MNI),
    "sinuses": Sign(0.35, 0.55, "{:.0%} in the venous sinuses", _MNI),
}
IN_TIME = {
    "fast": Sign(2 / 3, 0.8, f"{{:.0%}} of its power above {MAX_BOLD_HZ} Hz", "the repetition time"),
    "motion": Sign(0.25, 0.6, "follows motion (r {:.2f} above the median)", "named motion parameters"),
    "confounds": Sign(0.25, np.inf, "follows a confound (r {:.2f} above the median)", "other confounds"),
}
SIGNS = IN_SPACE | IN_TIME


@dataclass(frozen=True, eq=False)
class Evidence:
    """The features that could be measured, each with a value for every component.

    `tissue_source` says where white matter and CSF were taken from. `white_noise_fast` is the share of fast
    power that white noise could reach. The field names are keys in saved models.
    """

    features: dict[str, np.ndarray] = field(default_factory=dict)
    tissue_source: str = ""
    white_noise_fast: float = 1.0

    def verdicts(self, n_components: int, n_guided: int) -> np.ndarray:
        """Flag the artefacts. The first `n_guided` components follow templates, and are never flagged."""
        return np.array([k >= n_guided and self.is_artefact(k) for k in range(n_components)])

    def signs(self, number: int) -> list[str]:
        """List the features in which a component is at least suspect."""
        known = [name for name in SIGNS if name in self.features]
        return [name for name in known if self.features[name][number] >= SIGNS[name].suspect]

    def is_artefact(self, number: int) -> bool:
        signs = self.signs(number)
        if IN_SPACE.keys() & signs and IN_TIME.keys() & signs:
            return True
        levels = {name: sign.decisive for name, sign in SIGNS.items()}
        levels["fast"] = max(levels["fast"], self.white_noise_fast)
        return any(self.features[name][number] >= levels[name] for name in signs)

    def described(self, number: int) -> str:
        """Put a component's suspect features into words."""
        return "; ".join(SIGNS[name].words.format(self.features[name][number]) for name in self.signs(number))

    @property
    def unmeasured(self) -> str:
        """A sentence on the features that could not be had, or nothing if all were."""
        by_need: dict[str, list[str]] = {}
        for name, sign in SIGNS.items():
            if name not in self.features and name != "confounds":
                by_need.setdefault(sign.needs, []).append(name)
        parts = [f"{', '.join(names)} (for want of {need})" for need, names in by_need.items()]
        return f"These signs of artefacts were not measured: {'; '.join(parts)}." if parts else ""


def evidence_of(
    maps: np.ndarray, courses: Sequence[np.ndarray], study: Study, bold_runs: Sequence[BoldRun]
) -> Evidence:
    """Measure a new fit's features, with the motion in its confounds and any segmentations by its runs."""
    space, mask = study.cleaner.space, study.cleaner.mask
    tissues = pipeline_tissues([run.sources for run in bold_runs]) if isinstance(space, Grid) else None
    try:
        evidence = in_space(maps, space, mask, tissues)
    except (InputError, OSError) as error:
        # Nobody asked for these files, so a fault in them must not cost the fit.
        warn("The pipeline's segmentations were not used.", message_of(error))
        evidence = in_space(maps, space, mask, None)
    runs = []
    for facts, run in zip(study.runs, bold_runs, strict=True):
        runs.append(
            RunQuality(facts.name, facts.kept, facts.n_volumes, _motion(run.confounds, facts.n_volumes))
        )
    return with_time(evidence, courses, runs, np.array([facts.t_r for facts in study.runs]))


def _motion(confounds: Any, n_volumes: int) -> Motion | None:
    """Read the motion in a run's confounds, which may be several tables side by side."""
    if confounds is None:
        return None
    is_several = isinstance(confounds, list | tuple) and any(is_path(c) or np.ndim(c) > 1 for c in confounds)
    motions = []
    for table in confounds if is_several else [confounds]:
        # Whatever serves as regressors need not be a table of motion.
        with suppress(InputError):
            motions.append(read_motion(table, n_volumes))
    return max(motions, key=lambda motion: motion.in_mm, default=None)


def in_space(maps: np.ndarray, space: Space, mask: np.ndarray, tissues: Mapping[str, Any] | None) -> Evidence:
    """Measure where the K × voxels maps lie. Only volumes have such features."""
    if not isinstance(space, Grid):
        return Evidence()
    anatomy = anatomy_of(space, mask, tissues)
    sizes = np.abs(maps, dtype=np.float32)
    cores = np.maximum(sizes - _CORE_SHARE_OF_PEAK * sizes.max(axis=1, keepdims=True), 0) ** 2
    cores /= np.maximum(cores.sum(axis=1, keepdims=True), 1e-30)
    features = {name: cores @ share for name, share in anatomy.shares.items()}
    if "edge" in anatomy.shares:
        features["rim"] = correlations(sizes, anatomy.shares["edge"][None])[:, 0].clip(0)
    if spans_a_brain(space, mask):
        features["stripes"] = np.array([_stripiness(row, space, mask) for row in maps])
    return Evidence(features, anatomy.source)


def _stripiness(row: np.ndarray, grid: Grid, mask: np.ndarray) -> float:
    """Return how much thinner a map is along one axis than along the next thinnest, from 0 to 1.

    With r the correlation of neighbours that are s apart, the FWHM along an axis is s √(-2 ln 2 / ln r).
    """
    volume = grid.unmasked(row.astype(np.float32), mask)
    widths = []
    for axis, size in enumerate(voxel_sizes(grid.affine)):
        values, inside = np.moveaxis(volume, axis, 0), np.moveaxis(mask, axis, 0)
        pairs = inside[1:] & inside[:-1]
        first, second = values[1:][pairs], values[:-1][pairs]
        r = 2 * (first @ second) / max(first @ first + second @ second, 1e-30)
        widths.append(size * np.sqrt(-2 * np.log(2) / np.log(np.clip(r, 0.02, 0.999))))
    thinnest, next_thinnest, _ = sorted(widths)
    return 1 - thinnest / next_thinnest if thinnest < _MAX_STRIPE_FWHM_MM and row.any() else 0.0


def with_time(
    evidence: Evidence, courses: Sequence[np.ndarray], runs: Sequence[RunQuality], t_r: np.ndarray
) -> Evidence:
    """Add the features of each run's time courses. They replace any that were measured before."""
    quality = network_quality(courses, runs, t_r)
    n_volumes = sum(map(len, courses))
    features = dict(evidence.features)
    white_noise_fast = 1.0
    if quality.has_t_r:
        features["fast"] = quality.fast_share
        # Welch's windows leave about one independent estimate of power for every four volumes.
        share = np.clip(np.mean(1 - 2 * MAX_BOLD_HZ * t_r), 1e-3, 1)
        white_noise_fast = float(
            stats.beta.isf(_WHITE_NOISE_P, *np.array([share, 1 - share]) * n_volumes / 4)
        )
    # The changes in a table of unnamed columns may be motion, but they may also be the task.
    columns = {"motion": _MOTION_COLUMNS, "confounds": _NOISE_COLUMNS}
    if not quality.knows_motion:
        columns = {"confounds": [*_NOISE_COLUMNS, "Motion", "Jumps"]}
    for name, wanted in columns.items():
        if not (table := quality.confound_r.filter(wanted)).empty:
            # Where the head moves much, every component follows it, and none is to blame.
            features[name] = (table - table.median()).max(axis=1).clip(lower=0).to_numpy()
    return Evidence(features, evidence.tissue_source, white_noise_fast)
