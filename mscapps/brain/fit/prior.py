"""Learn how maps vary between people, from sums that take the same memory for any number of runs.

As in template ICA (Mejia et al. 2020), a person's value at each voxel of each network is normal, with a mean
and a variance of its own. The two halves of a run share the person but not the noise. So their covariance
over runs measures the variance between people.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from mscapps.brain.fit.courses import Regressed, regress
from mscapps.brain.fit.dual_regression import DualRegression, reliability
from mscapps.brain.prepare.series import CleanRun

# Sums over runs, which `run_moments` describes. The keys are stored in checkpoints.
Moments = dict[str, np.ndarray]
# A voxel keeps at least this share of the variance that is usual for its strength.
_MIN_SHARE_OF_TREND = 0.1
_MIN_VARIANCE = 1e-6
# Networks whose time courses are all but the same share their variance.
_MIN_SEPARATION = 0.01


@dataclass(frozen=True, eq=False)
class Prior:
    """The mean and variance of people's maps, each K × voxels. The field names are keys in saved models."""

    mean: np.ndarray
    variance: np.ndarray


def run_moments(run: DualRegression, maps: np.ndarray) -> Moments:
    """Return one run's terms of the sums.

    A `shift` is the run's estimate less the group's `maps`. A `pull` is a half's score, per unit of its time
    course's sum of squares. Scores serve for the variance, since estimates are swamped by noise wherever time
    courses are collinear. If the K networks have the variances v, the product of the two pulls has the
    mean `gain` @ v.
    """
    scores = run.scores(maps)
    # The identity stands for a prior as wide as the noise, which matters only where the run says nothing.
    solver = np.linalg.inv(run.grams.sum(axis=0) + np.eye(len(maps)))
    shift = solver.astype(scores.dtype) @ scores.sum(axis=0)
    sizes = np.maximum(np.einsum("hkk->hk", run.grams), 1)[:, :, None]
    scores /= sizes
    first, second = scores
    return {
        "n_runs": run.covered.astype(np.float32),
        "shift": shift,
        "shift_squared": shift**2,
        "pull": (first + second) / 2,
        "pull_squared": (first**2 + second**2) / 2,
        "pull_product": first * second,
        "gain": np.prod(run.grams / sizes, axis=0),
    }


def regress_with_moments(run: CleanRun, maps: np.ndarray, deviation: np.ndarray) -> Regressed:
    """Regress a run as `courses.regress` does, and take its moments while it is in memory."""
    moments = run_moments(DualRegression.of(run, maps, deviation).with_own_noise(), maps)
    return replace(regress(run, maps, deviation), moments=moments)


def learn_prior(group: Regressed, maps: np.ndarray) -> Prior | None:
    """Estimate the mean and the variance between people from two or more runs, if their moments were kept.

    The group's `maps` are sparse, and people's are not. So the mean moves from them toward the runs' average,
    as far as that average is more than noise.
    """
    if (sums := group.moments) is None:
        return None
    n_runs = np.maximum(sums["n_runs"], 1)
    n_free = np.maximum(n_runs - 1, 1)
    shift = sums["shift"] / n_runs
    error = np.maximum(sums["shift_squared"] - n_runs * shift**2, 0) / n_free / n_runs
    trust = reliability(shift, error)
    mean = maps + trust * shift
    variance = _variance(sums, mean, centring=sums["pull"] ** 2 / n_runs, n_free=n_free)
    return Prior(mean.astype(np.float32), (variance + trust * error).astype(np.float32))


def own_prior(sums: Moments, maps: np.ndarray) -> Prior:
    """Centre a prior on the group's maps, with the variance by which one person's runs depart from them."""
    return Prior(maps, _variance(sums, maps, centring=0.0, n_free=np.maximum(sums["n_runs"], 1)))


def _variance(
    sums: Moments, mean: np.ndarray, centring: np.ndarray | float, n_free: np.ndarray
) -> np.ndarray:
    """Estimate each voxel's variance, and shrink it toward its network's trend a + b |mean| + c mean²."""
    gain = sums["gain"] / max(sums["n_runs"].max(), 1)
    np.fill_diagonal(gain, 1)
    # One network's variance also pulls on those whose time courses correlate with its own. This undoes that.
    solver = np.linalg.pinv(gain, _MIN_SEPARATION).astype(np.float32)
    raw = solver @ ((sums["pull_product"] - centring) / n_free)
    trend = np.empty_like(raw)
    for k, row in enumerate(np.abs(mean)):
        terms = np.column_stack([np.ones(len(row)), row, row**2])
        trend[k] = terms @ nnls(terms, raw[k])[0]
    # This is the sampling variance of a covariance between two normal variables.
    error = (solver**2 @ ((sums["pull_squared"] - centring) / n_free) ** 2 + trend**2) / n_free
    # True variances scatter in proportion to their trend, so those within a network are shrunk least.
    excess = np.maximum(np.sum((raw - trend) ** 2 - error, axis=1, keepdims=True), 0)
    scatter = trend**2 * excess / (np.sum(trend**2, axis=1, keepdims=True) + _MIN_VARIANCE**2)
    variance = trend + scatter / (scatter + error + _MIN_VARIANCE**2) * (raw - trend)
    return np.maximum(variance, _MIN_SHARE_OF_TREND * trend + _MIN_VARIANCE)
