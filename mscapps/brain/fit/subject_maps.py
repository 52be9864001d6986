"""Estimate each subject's maps and their uncertainty, under a prior that is centred on the group."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit, logit

from mscapps.brain.fit.courses import add_moments
from mscapps.brain.fit.dual_regression import DualRegression, least_squares_maps
from mscapps.brain.fit.maps import Maps
from mscapps.brain.fit.prior import Prior, own_prior, run_moments
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.runs import Runs
from mscapps.brain.read.opening import BoldRun, per_run
from mscapps.compute.blocks import Block
from mscapps.compute.threads import start_workers
from mscapps.messages import InputError, counted, with_progress

T = TypeVar("T")
# The prior probability that a voxel is unlike anyone's in the group, as after a lesion.
_OUTLIER_PROBABILITY = 1e-3
_MATRIX_ENTRIES_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class SubjectModel:
    """What is needed to map one subject. It can be sent to a worker.

    `prior` is None after a fit of one run, and for models that were saved before version 3.
    """

    cleaner: Cleaner
    maps: Maps
    prior: Prior | None
    n_jobs: int | None

    def posterior(self, bold_runs: list[BoldRun]) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and standard deviation of the maps that these runs share."""
        runs, group = self._regressed(bold_runs), self.maps.components
        prior = self.prior or own_prior(reduce(add_moments, (run_moments(run, group) for run in runs)), group)
        mean, deviation = posterior_maps(runs, prior, self.n_jobs)
        return mean.astype(group.dtype), deviation.astype(group.dtype)

    def unshrunk(self, bold_runs: list[BoldRun]) -> np.ndarray:
        """Return the maps that these runs share, without the prior."""
        return least_squares_maps(self._regressed(bold_runs))

    def _regressed(self, bold_runs: list[BoldRun]) -> list[DualRegression]:
        deviation = np.sqrt(self.maps.noise_variance)
        regress = partial(DualRegression.of, maps=self.maps.components, deviation=deviation)
        return [run.with_own_noise() for run in Runs(bold_runs, False, self.cleaner).map(regress, "Cleaning")]


def runs_by_subject(runs: list[BoldRun], subjects: Any) -> list[list[BoldRun]]:
    """Gather the runs that share a label, in order of first appearance. Without labels, each stands alone."""
    labels = range(len(runs)) if subjects is None else per_run(subjects, len(runs), "subjects")
    by_subject: dict[Hashable, list[BoldRun]] = {}
    for run, label in zip(runs, labels, strict=True):
        if not isinstance(label, Hashable):
            raise InputError(
                f"subjects needs one label for each of {counted(len(runs), 'run')}, not {label!r}."
            )
        by_subject.setdefault(label, []).append(run)
    return list(by_subject.values())


def map_subjects(
    function: Callable[[list[BoldRun]], T], subjects: Sequence[list[BoldRun]], client: Any, progress: bool
) -> Iterator[T]:
    """Apply a function to each subject's runs in turn, here or on the workers of a Dask `client`."""
    apply: Callable[..., Iterable[T]] = map
    if client is not None:
        from mscapps.brain.prepare.cluster import mapper

        apply = mapper(client)
    return with_progress(apply(function, subjects), "Mapping", "subjects", progress, len(subjects))


def posterior_maps(
    runs: Sequence[DualRegression], prior: Prior, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the mean and the standard deviation of each voxel's map values, given the runs.

    The prior is a mixture of two normals around `prior.mean`. Nearly all voxels have the learned variance. A
    few outliers may take any value that the network takes elsewhere.
    """
    n_networks, n_voxels = prior.mean.shape
    precisions = np.array([run.grams.sum(axis=0) / run.inflation for run in runs])
    covered = np.array([run.covered for run in runs]).T
    scores = np.sum([run.scores(prior.mean).sum(axis=0) / run.inflation for run in runs], axis=0)
    squares = prior.mean.astype(float) ** 2
    usual_square = np.sum(squares**2, axis=1) / np.maximum(squares.sum(axis=1), 1e-30)
    wide = np.maximum(usual_square, prior.variance.max(axis=1))[None]

    def of_block(block: Block) -> dict[str, np.ndarray]:
        has = covered[block.ids]
        # Voxels that are in the same runs share one matrix.
        precision = np.tensordot(has[:1] if np.all(has == has[0]) else has, precisions, 1)
        shift, variance, evidence = _normal_posterior(precision, block.x, prior.variance.T[block.ids])
        far_shift, far_variance, far_evidence = _normal_posterior(precision, block.x, wide)
        odd = expit(logit(_OUTLIER_PROBABILITY) + far_evidence - evidence)[:, None]
        variance = (1 - odd) * variance + odd * far_variance + odd * (1 - odd) * (far_shift - shift) ** 2
        return {"shift": shift + odd * (far_shift - shift), "deviation": np.sqrt(variance)}

    with start_workers(n_jobs, _MATRIX_ENTRIES_AT_ONCE // n_networks**2 + 1) as workers:
        found = workers.stack(of_block, Block(scores.T, np.arange(n_voxels)))
    return prior.mean + found["shift"].T, found["deviation"].T


def _normal_posterior(
    precision: np.ndarray, scores: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each voxel's posterior shift and variance, and its log evidence up to a constant.

    With the data's precision P, their score u and the prior's diagonal V, the posterior covariance is
    C = (P + V⁻¹)⁻¹, the shift is C u, and the log evidence is (uᵀ C u + log |C| - log |V|) / 2.
    """
    combined = precision + np.eye(scores.shape[1]) / variance[:, None, :]
    covariance = np.linalg.inv(combined)
    shift = (covariance @ scores[:, :, None])[:, :, 0]
    log_determinants = np.linalg.slogdet(combined)[1] + np.log(variance).sum(axis=1)
    return shift, np.einsum("vkk->vk", covariance), (np.sum(shift * scores, axis=1) - log_determinants) / 2
