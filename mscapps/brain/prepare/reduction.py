"""Reduce runs in time and merge them, so that a group of any size takes the same memory.

Each run is whitened by its own noise and cut down to its leading principal components. The group is cut down
again after each run that joins it. This is an incremental SVD, as in FSL's MIGP (Smith et al. 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from mscapps.brain.prepare.series import CleanRun, Signals, is_regular_gap
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers, start_workers
from mscapps.engine import HIGHEST_INDEX, KERNEL_POWERS, LOWEST_INDEX, Correlation, reduced_positions

_VOXELS_AT_ONCE = 2048
# Without a share of white noise the Gaussian kernel is singular.
_NUGGETS = {"gaussian": 0.01}


@dataclass(frozen=True, eq=False)
class Reduced:
    """The leading components of one or more runs. The field names are keys in checkpoints.

    `scores` are voxels × components, and `sum_of_squares` is each voxel's over all `n_volumes`; both are
    whitened. `gram` has the inner products of the components' time courses, as they were before whitening.
    `run_correlation` has each run's noise correlation between successive modelled volumes.
    """

    scores: np.ndarray
    sum_of_squares: np.ndarray
    n_volumes: int
    gram: np.ndarray
    run_correlation: list[float]


def reduce_run(
    run: CleanRun, n_reduced: int, n_networks: int, kernel: str | None, n_jobs: int | None
) -> Reduced:
    """Whiten a run with the noise `kernel`, and keep its `n_reduced` leading principal components."""
    rows = run.modelled.T
    n_volumes = len(run.times)
    with start_workers(n_jobs, _VOXELS_AT_ONCE) as workers:
        gram = _gram(rows, np.einsum("vt,vt->v", rows, rows), workers)
        # The networks must leave enough dimensions over to show the noise.
        n_covariates = min(n_networks, n_volumes // 3, len(rows) // 2)
        whiten = _whitener(gram, run.times, n_covariates, kernel) if kernel else np.asarray
        axes = _leading_eigenvectors(whiten(whiten(gram).T), min(n_reduced, len(rows)))
        to_scores = axes.astype(np.float32)

        def project(block: Block) -> dict[str, np.ndarray]:
            white = whiten(block.x)
            return {"scores": white @ to_scores, "squares": np.einsum("vt,vt->v", white, white)}

        found = workers.stack(project, Block(rows, np.arange(len(rows))))
        colouring = np.linalg.inv(whiten(np.eye(n_volumes)))
        courses = axes.T @ colouring
        successive = np.einsum("st,st->t", colouring[:, :-1], colouring[:, 1:])
        return Reduced(
            scores=found["scores"],
            sum_of_squares=found["squares"].astype(float),
            n_volumes=n_volumes,
            gram=courses @ courses.T,
            run_correlation=[float(successive[is_regular_gap(np.diff(run.times))].mean())],
        )


def merge(group: Reduced, run: Reduced, n_reduced: int, n_jobs: int | None) -> Reduced:
    """Add a run to a group, and keep the `n_reduced` leading components of the two together."""
    both = np.hstack([group.scores, run.scores])
    squares = group.sum_of_squares + run.sum_of_squares
    with start_workers(n_jobs, _VOXELS_AT_ONCE) as workers:
        axes = _leading_eigenvectors(_gram(both, squares, workers), min(n_reduced, len(both)))
        old, new = np.split(axes, [len(group.gram)])
        return Reduced(
            scores=both @ axes.astype(np.float32),
            sum_of_squares=squares,
            n_volumes=group.n_volumes + run.n_volumes,
            gram=old.T @ group.gram @ old + new.T @ run.gram @ new,
            run_correlation=group.run_correlation + run.run_correlation,
        )


def as_signals(group: Reduced) -> Signals:
    """Make the engine's signals: each voxel's scores, followed by the norm of all that was discarded."""
    # At least one dimension must be discarded, since that is how the engine recognises reduced signals.
    n_reduced = min(len(group.gram), group.n_volumes - 1)
    scores = group.scores[:, :n_reduced]
    discarded = np.maximum(group.sum_of_squares - np.einsum("vr,vr->v", scores, scores, dtype=float), 0)
    return Signals(
        np.column_stack([scores, np.sqrt(discarded).astype(np.float32)]),
        reduced_positions(n_reduced, group.n_volumes - n_reduced),
        group.n_volumes,
        np.pad(group.gram[:n_reduced, :n_reduced], (0, 1)),
    )


def _gram(rows: np.ndarray, sum_of_squares: np.ndarray, workers: Workers) -> np.ndarray:
    """Compute the inner products of the columns, with every voxel scaled to unit norm.

    All voxels count alike, since the model gives each its own scale.
    """
    norms = np.sqrt(np.where(sum_of_squares > 0, sum_of_squares, 1)).astype(np.float32)

    def of_block(block: Block) -> dict:
        scaled = block.x / norms[block.ids, None]
        return {"gram": (scaled.T @ scaled).astype(float)}

    return workers.sum(of_block, Block(rows, np.arange(len(rows))))["gram"]


def _leading_eigenvectors(gram: np.ndarray, most: int) -> np.ndarray:
    return np.linalg.eigh(gram)[1][:, ::-1][:, :most]


def _whitener(gram: np.ndarray, times: np.ndarray, n_covariates: int, kernel: str) -> Callable:
    """Return a function that whitens the noise in rows of a run, and leaves its variance as it is.

    Networks are smooth in time too, and would pass for correlated noise. So the kernel's rate maximises the
    restricted likelihood (REML), with the leading principal components as covariates.
    """
    eigenvalues, axes = np.linalg.eigh(gram)
    rest, covariates = np.split(axes.T, [len(times) - n_covariates])
    # These few rows have the same sums of squares as all the voxels.
    rest = rest * np.sqrt(np.maximum(eigenvalues[: len(rest), None], 0))
    one_segment = np.zeros_like(times)
    form = KERNEL_POWERS[kernel], times[:, None].astype(float), one_segment, _NUGGETS.get(kernel, 0.0)
    restricted = Correlation(covariates, *form)
    misfit = cache(lambda index: restricted.at(index).sum_of_squares(rest).sum())
    best = minimize_scalar(
        lambda index: misfit(round(index)), bounds=(LOWEST_INDEX, HIGHEST_INDEX), options={"xatol": 2}
    )
    precision = Correlation(covariates[:0], *form).at(round(best.x))
    return lambda rows: precision.whiten(rows) * precision.inflation**0.5
