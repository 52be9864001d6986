"""Compute principal components of the fitted genes, from which the regions are found."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from mscapps.compute.blocks import converted, each_part, evenly_spaced, per_row, stack_rows
from mscapps.compute.threads import start_workers
from mscapps.tissue.prepare.signals import TissueSignals

_N_COMPONENTS = 30
# Randomised subspace iteration (Halko et al. 2011) needs some extra directions and a few iterations.
_N_OVERSAMPLES, _N_ITERATIONS = 10, 5
_MAX_SAMPLED_SPOTS = 50_000
# Per entry, a dense matrix is multiplied about this many times as fast as a sparse one.
_DENSE_SPEEDUP = 10
_MAX_DENSE_ENTRIES = 2**24


class Components(NamedTuple):
    """The `scores`, spots × components, and the `axes`, genes × components.

    A projection has no `axes` if its reference was made by a release that did not store them.
    """

    scores: np.ndarray
    axes: np.ndarray | None

    def shifted(self, shifts: np.ndarray, known_maps: np.ndarray, known_scores: np.ndarray) -> "Components":
        """Shift the scores to match `shifts` of the maps, by regressing scores on maps in the reference."""
        centre = known_maps.mean(axis=0)
        slopes = np.linalg.lstsq(known_maps - centre, known_scores, rcond=None)[0]
        return self._replace(scores=self.scores + (shifts - centre) @ slopes + known_scores.mean(axis=0))


def principal_components(signals: TissueSignals) -> Components:
    """Compute the components of the genes' scaled log values, without section and covariate effects."""
    values = _scaled(signals)
    spots = evenly_spaced(np.arange(len(signals.spots)), at_most=_MAX_SAMPLED_SPOTS)
    sample = stack_rows(each_part(lambda genes, _: genes[:, spots], values))
    if np.prod(sample.shape) < min(_DENSE_SPEEDUP * sample.nnz, _MAX_DENSE_ENTRIES):
        sample = sample.toarray()
    design = orth(signals.design[spots])

    def centred(columns: np.ndarray) -> np.ndarray:
        return columns - design @ (design.T @ columns)

    with start_workers(1, None):
        # The random start is drawn for the spots, so that the order of the genes cannot matter.
        basis = np.random.default_rng(0).normal(size=(len(spots), _N_COMPONENTS + _N_OVERSAMPLES))
        for _ in range(_N_ITERATIONS):
            basis = np.linalg.qr(centred(sample.T @ (sample @ centred(basis))))[0]
        axes = np.linalg.svd(sample @ centred(basis), full_matrices=False)[0][:, :_N_COMPONENTS]
    # The signs are fixed, so that results do not depend on the linear algebra library.
    axes *= np.where(np.sum(axes**3, axis=0) < 0, -1, 1)
    return Components(_scores(signals, values, axes), axes)


def projected_components(signals: TissueSignals, axes: np.ndarray | None, maps: np.ndarray) -> Components:
    """Compute scores on a reference's `axes`.

    If it has none, use the directions in which the genes covary with the `maps`.
    """
    values = _scaled(signals)
    if axes is None:
        residual = signals.residualise(maps)
        directions = np.linalg.qr(per_row(lambda genes: genes @ residual, values))[0]
        return Components(_scores(signals, values, directions), None)
    # Each axis is scaled up to make up for the reference's genes that are absent here.
    present = np.maximum(np.sum(axes**2, axis=0), 1e-12)
    return Components(_scores(signals, values, axes / present), axes)


def _scaled(signals: TissueSignals) -> sparse.csr_array:
    """Log-normalise counts, and scale each gene to unit variance so that no few genes dominate."""
    # These are local names so that Dask is sent only them, and not all of the signals.
    counts, depth = signals.counts, signals.depth_or_ones
    n_spots = len(depth)

    def scale(genes: sparse.csr_array) -> sparse.csr_array:
        values = genes.astype(np.float64)
        if counts:
            values.data = np.log1p(values.data / depth[values.indices])
        square = values.power(2).sum(axis=1) / n_spots
        variance = square - (values.sum(axis=1) / n_spots) ** 2
        varies = variance > 1e-12 * square
        weight = np.where(varies, np.where(varies, variance, 1) ** -0.5, 0)
        values.data *= np.repeat(weight, np.diff(values.indptr))
        return values

    return converted(scale, signals.matrix, n_spots)


def _scores(signals: TissueSignals, values: sparse.csr_array, axes: np.ndarray) -> np.ndarray:
    return signals.residualise(np.sum(each_part(lambda genes, rows: genes.T @ axes[rows], values), axis=0))
