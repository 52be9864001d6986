"""Threshold-free cluster enhancement (Smith and Nichols 2009), and its permutation test.

A voxel's score is the integral of √extent × h² over all heights h up to its |t|, where the extent is that of
its cluster at height h. nilearn approximates this by labelling the whole volume 200 times, in steps that
depend on each map's peak, so that scores cannot be compared between networks. Here one pass gives the exact
integral.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mscapps.brain.compare.contrasts import Contrast
from mscapps.brain.compare.statistics import Tests, adjusted, among_all
from mscapps.compute.jit import kernel
from mscapps.compute.threads import Workers

_PERMUTATIONS_PER_BATCH = 20


def voxel_neighbours(mask: np.ndarray) -> np.ndarray:
    """List the six voxels that share a face with each voxel of a mask, by number, with -1 for none."""
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.arange(mask.sum())
    padded = np.pad(numbers, 1, constant_values=-1)
    shifted = [np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1] for axis in range(3) for step in (-1, 1)]
    return np.column_stack([volume[mask] for volume in shifted])


def tfce(t: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Enhance a map. Clusters hold voxels of one sign, and all scores are positive."""
    roots, parents = np.full((2, len(t)), -1, np.int32)
    sizes, scores = np.ones((2, len(t)))
    _enhance(t, np.argsort(-np.abs(t)), neighbours, roots, parents, sizes, scores)
    return scores


@kernel
def _enhance(
    t: np.ndarray,
    order: np.ndarray,
    neighbours: np.ndarray,
    roots: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add voxels from the highest down, each as the parent of the clusters it touches; then integrate."""
    for voxel in order:
        roots[voxel] = voxel
        for side in range(neighbours.shape[1]):
            other = neighbours[voxel, side]
            if other < 0 or roots[other] < 0 or t[other] * t[voxel] <= 0:
                continue
            while roots[other] != other:
                roots[other] = roots[roots[other]]
                other = roots[other]
            if other != voxel:
                roots[other] = parents[other] = voxel
                sizes[voxel] += sizes[other]
    # A voxel's cluster keeps its size from the voxel's own height down to that of its parent.
    for rank in range(len(order) - 1, -1, -1):
        voxel = order[rank]
        parent = parents[voxel]
        below, lower = (scores[parent], abs(t[parent])) if parent >= 0 else (0.0, 0.0)
        scores[voxel] = below + np.sqrt(sizes[voxel]) * (abs(t[voxel]) ** 3 - lower**3) / 3


def tfce_test(
    values: np.ndarray,
    contrast: Contrast,
    n_permutations: int,
    rng: np.random.RandomState,
    advance: Callable[[int], Any],
    *,
    mask: np.ndarray,
    workers: Workers,
) -> Tests:
    """Test each voxel of `mask` by its enhanced t, permuting as `max_t_test` does."""
    testable, targets, tested = adjusted(values, contrast)
    effect = among_all(testable, tested @ targets / (tested @ tested))
    if not testable.any():
        return Tests(effect, effect, effect, np.zeros(n_permutations))
    inside = mask.copy()
    inside[mask] = testable
    neighbours = voxel_neighbours(inside)
    design = np.column_stack([tested / np.linalg.norm(tested), contrast.covariates])
    t_maps = partial(_t_maps, targets / np.linalg.norm(targets, axis=0), contrast.n_free)

    def relabelled(count: int) -> np.ndarray:
        if contrast.flips_signs:
            return design * rng.choice([-1, 1], (count, len(design), 1))
        return design[[rng.permutation(len(design)) for _ in range(count)]]

    def maxima_of(designs: np.ndarray) -> list[float]:
        return [tfce(t, neighbours).max() for t in t_maps(designs)]

    counts = np.diff([*range(0, n_permutations, _PERMUTATIONS_PER_BATCH), n_permutations])
    maxima: list[float] = []
    for batch in workers.each(maxima_of, map(relabelled, counts)):
        maxima += batch
        advance(len(batch))
    (t,) = t_maps(design[None])
    return Tests(effect, among_all(testable, t), among_all(testable, tfce(t, neighbours)), np.array(maxima))


def _t_maps(targets: np.ndarray, n_free: int, designs: np.ndarray) -> np.ndarray:
    """Compute t for the first of the orthonormal columns of each design, in targets of unit norm."""
    n_designs, n_subjects, n_terms = designs.shape
    weights = (designs.transpose(0, 2, 1).reshape(-1, n_subjects) @ targets).reshape(n_designs, n_terms, -1)
    unexplained = np.maximum(1 - np.einsum("dtv,dtv->dv", weights, weights), 1e-12)
    return weights[:, 0] * np.sqrt(n_free / unexplained)
