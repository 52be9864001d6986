"""Reduce runs in time and merge them, so that a group of any size takes the same room.

Each run is whitened by its own noise and cut down to its leading principal components. So is the group, after
each run that joins it: an incremental SVD, as in FSL's MIGP (Smith et al. 2014).
"""

from collections.abc import Callable
from functools import cache
from typing import TypedDict

import numpy as np
from scipy.optimize import minimize_scalar

from mscapps.brain.prepare.series import CleanRun, Signals, unbroken
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers, start_workers
from mscapps.engine import HIGHEST_INDEX, KERNEL_POWERS, LOWEST_INDEX, Correlation, reduced_positions

_VOXELS_AT_ONCE = 2048
# Without a share of white noise the Gaussian kernel is singular.
_NUGGETS = {"gaussian": 0.01}


class Reduced(TypedDict):
    """One run or several. These names are keys in checkpoints.

    `scores` are voxels × components, and `sum_of_squares` is each voxel's over all `n_volumes`; both are
    whitened. `gram` has the inner products of the components' time courses, as they were before whitening.
    """

    scores: np.ndarray
    sum_of_squares: np.ndarray
    n_volumes: int
    gram: np.ndarray
    run_correlation: list[float]


def reduce_run(
    run: CleanRun, n_kept: int, n_networks: int, kernel: str | None, n_jobs: int | None
) -> Reduced:
    rows = run.modelled.T
    n_volumes = len(run.times)
    with start_workers(n_jobs, _VOXELS_AT_ONCE) as workers:
        gram = _gram(rows, np.einsum("vt,vt->v", rows, rows), workers)
        # Enough must be left beside the networks to show the noise.
        n_ignored = min(n_networks, n_volumes // 3, len(rows) // 2)
        whiten = _whitener(gram, run.times, n_ignored, kernel) if kernel else np.asarray
        axes = _leading(whiten(whiten(gram).T), min(n_kept, len(rows)))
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
            run_correlation=[float(successive[unbroken(np.diff(run.times))].mean())],
        )


def merge(group: Reduced, run: Reduced, n_kept: int, n_jobs: int | None) -> Reduced:
    both = np.hstack([group["scores"], run["scores"]])
    squares = group["sum_of_squares"] + run["sum_of_squares"]
    with start_workers(n_jobs, _VOXELS_AT_ONCE) as workers:
        axes = _leading(_gram(both, squares, workers), min(n_kept, len(both)))
        old, new = np.split(axes, [len(group["gram"])])
        return Reduced(
            scores=both @ axes.astype(np.float32),
            sum_of_squares=squares,
            n_volumes=group["n_volumes"] + run["n_volumes"],
            gram=old.T @ group["gram"] @ old + new.T @ run["gram"] @ new,
            run_correlation=group["run_correlation"] + run["run_correlation"],
        )


def as_signals(group: Reduced) -> Signals:
    """The kept components and, for each voxel, the norm of all the others."""
    # The engine knows reduced signals by their having discarded something.
    n_kept = min(len(group["gram"]), group["n_volumes"] - 1)
    scores = group["scores"][:, :n_kept]
    discarded = np.maximum(group["sum_of_squares"] - np.einsum("vr,vr->v", scores, scores, dtype=float), 0)
    return Signals(
        np.column_stack([scores, np.sqrt(discarded).astype(np.float32)]),
        reduced_positions(n_kept, group["n_volumes"] - n_kept),
        group["n_volumes"],
        np.pad(group["gram"][:n_kept, :n_kept], (0, 1)),
    )


def _gram(rows: np.ndarray, sum_of_squares: np.ndarray, workers: Workers) -> np.ndarray:
    """The inner products of the columns. All voxels count alike, since the model gives each its own scale."""
    norms = np.sqrt(np.where(sum_of_squares > 0, sum_of_squares, 1)).astype(np.float32)

    def of_block(block: Block) -> dict:
        scaled = block.x / norms[block.ids, None]
        return {"gram": (scaled.T @ scaled).astype(float)}

    return workers.sum(of_block, Block(rows, np.arange(len(rows))))["gram"]


def _leading(gram: np.ndarray, most: int) -> np.ndarray:
    return np.linalg.eigh(gram)[1][:, ::-1][:, :most]


def _whitener(gram: np.ndarray, times: np.ndarray, n_ignored: int, kernel: str) -> Callable[..., np.ndarray]:
    """A function of rows that makes a run's noise white, and leaves its variance as it is.

    Networks are smooth in time too, and would pass for correlated noise. So the rate is the one of greatest
    restricted likelihood, with the leading components as covariates.
    """
    sizes, axes = np.linalg.eigh(gram)
    rest, ignored = np.split(axes.T, [len(times) - n_ignored])
    # These few rows have the same sums of squares as all the voxels.
    rest = rest * np.sqrt(np.maximum(sizes[: len(rest), None], 0))
    one_segment = np.zeros_like(times)
    form = KERNEL_POWERS[kernel], times[:, None].astype(float), one_segment, _NUGGETS.get(kernel, 0.0)
    restricted = Correlation(ignored, *form)
    misfit = cache(lambda index: restricted.at(index).sum_of_squares(rest).sum())
    best = minimize_scalar(
        lambda index: misfit(round(index)), bounds=(LOWEST_INDEX, HIGHEST_INDEX), options={"xatol": 2}
    )
    precision = Correlation(ignored[:0], *form).at(round(best.x))
    return lambda rows: precision.whiten(rows) * precision.inflation**0.5
