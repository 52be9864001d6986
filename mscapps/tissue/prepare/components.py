"""Principal components of the fitted genes, on which the regions rest."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from mscapps.compute.blocks import converted, each_part, evenly_spaced, per_row, stack_rows
from mscapps.compute.threads import start_workers
from mscapps.tissue.prepare.signals import TissueSignals

_COMPONENTS = 30
# Subspace iteration (Halko et al. 2011) carries some spare directions through a few passes.
_SPARE, _PASSES = 10, 5
_MOST_SAMPLED_SPOTS = 50_000
# An entry of a dense matrix is multiplied about so many times as fast as one of a sparse matrix.
_DENSE_ADVANTAGE = 10
_MOST_DENSE_ENTRIES = 2**24


class Components(NamedTuple):
    """Spots × components, and genes × components. A projection on an older reference has no `axes`."""

    scores: np.ndarray
    axes: np.ndarray | None

    def shifted(self, shifts: np.ndarray, known_maps: np.ndarray, known_scores: np.ndarray) -> "Components":
        """Move the scores as `shifts` move the maps, by how the two go together in the reference."""
        centre = known_maps.mean(axis=0)
        slopes = np.linalg.lstsq(known_maps - centre, known_scores, rcond=None)[0]
        return self._replace(scores=self.scores + (shifts - centre) @ slopes + known_scores.mean(axis=0))


def principal_components(signals: TissueSignals) -> Components:
    """The components of the genes' scaled log values, less section and covariate effects."""
    values = _scaled(signals)
    spots = evenly_spaced(np.arange(len(signals.spots)), at_most=_MOST_SAMPLED_SPOTS)
    sample = stack_rows(each_part(lambda genes, _: genes[:, spots], values))
    if np.prod(sample.shape) < min(_DENSE_ADVANTAGE * sample.nnz, _MOST_DENSE_ENTRIES):
        sample = sample.toarray()
    design = orth(signals.design[spots])

    def centred(columns: np.ndarray) -> np.ndarray:
        return columns - design @ (design.T @ columns)

    with start_workers(1, None):
        # Drawn over the spots, so that the order of the genes cannot matter.
        basis = np.random.default_rng(0).normal(size=(len(spots), _COMPONENTS + _SPARE))
        for _ in range(_PASSES):
            basis = np.linalg.qr(centred(sample.T @ (sample @ centred(basis))))[0]
        axes = np.linalg.svd(sample @ centred(basis), full_matrices=False)[0][:, :_COMPONENTS]
    # A fixed sign, so that results do not hang on the linear algebra library.
    axes *= np.where(np.sum(axes**3, axis=0) < 0, -1, 1)
    return Components(_scores(signals, values, axes), axes)


def projected_components(signals: TissueSignals, axes: np.ndarray | None, maps: np.ndarray) -> Components:
    """Scores on a reference's `axes`, or without any, on the directions in which genes follow the `maps`."""
    values = _scaled(signals)
    if axes is None:
        residual = signals.residualise(maps)
        directions = np.linalg.qr(per_row(lambda genes: genes @ residual, values))[0]
        return Components(_scores(signals, values, directions), None)
    # The genes that are present stand in for those that are not.
    present = np.maximum(np.sum(axes**2, axis=0), 1e-12)
    return Components(_scores(signals, values, axes / present), axes)


def _scaled(signals: TissueSignals) -> sparse.csr_array:
    """Every gene at unit variance, so that a few highly expressed ones do not draw the regions."""
    # Named apart, so that Dask is sent these and not all of the signals.
    counts, depth = signals.counts, signals.depth_or_ones
    n_spots = len(depth)

    def scale(genes: sparse.csr_array) -> sparse.csr_array:
        values = genes.astype(np.float64)
        if counts:
            values.data = np.log1p(values.data / depth[values.indices])
        variance = values.power(2).sum(axis=1) / n_spots - (values.sum(axis=1) / n_spots) ** 2
        weight = np.where(variance > 1e-12, np.maximum(variance, 1e-12) ** -0.5, 0)
        values.data *= np.repeat(weight, np.diff(values.indptr))
        return values

    return converted(scale, signals.matrix, n_spots)


def _scores(signals: TissueSignals, values: sparse.csr_array, axes: np.ndarray) -> np.ndarray:
    return signals.residualise(np.sum(each_part(lambda genes, rows: genes.T @ axes[rows], values), axis=0))
