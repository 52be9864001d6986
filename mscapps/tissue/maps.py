"""Each spot's maps and scores, from fitted atoms or from genes whose codes are known."""

import numpy as np
from scipy import sparse

from mscapps.engine import (
    Problem,
    as_matrix,
    fit_atoms,
    fit_effects,
    per_row,
    start_workers,
)
from mscapps.estimator import MSC
from mscapps.tissue.adapter import TissueSignals
from mscapps.tissue.spots import average_neighbours

# A spot's own weight in diffusion, where an edge between equal spots has weight 1.
_OWN_WEIGHT = 0.3
# Atoms whose neighbours correlate less than this are diffused only in proportion.
_FULLY_SPATIAL = 0.2

# How many times wider than the known maps the prior lets a map vary.
LEEWAY = 3.0
# A gene's log level is taken to differ between batches by about a third, however many reads it has.
_BATCH_VARIANCE = 0.1


def tempered(values: np.ndarray, power: float) -> np.ndarray:
    """Principal components with their spreads raised to `power`, the first at unit variance."""
    left, singular, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    if not singular[0] > 0:
        return np.zeros((len(values), 1))
    kept = singular > 1e-6 * singular[0]
    # A fixed sign, so that results do not hang on the linear algebra library.
    left = left[:, kept] * np.where(np.sum(left[:, kept] ** 3, axis=0) < 0, -1, 1)
    return left * (singular[kept] / singular[0]) ** power * np.sqrt(len(values))


def diffuse(maps: np.ndarray, graph: sparse.csr_array, rounds: int) -> np.ndarray:
    """Average over neighbours, but little across edges at which the maps jump together.

    The fit keeps whatever variation the counts support, down to single spots. This brings out the part that
    neighbours share. A map with no such part is left as it is.
    """
    if not rounds or not graph.nnz:
        return maps
    edges, guide = graph.tocoo(), average_neighbours(graph, tempered(maps, 0.5), 1)
    jump = sum((column[edges.row] - column[edges.col]) ** 2 for column in guide.T)
    similarity = np.exp(-jump / (np.median(jump) + 1e-12))
    similar = sparse.csr_array((similarity, (edges.row, edges.col)), shape=graph.shape)
    centred = maps - maps.mean(axis=0)
    moran = np.sum(centred * (graph @ centred), axis=0) / (graph.sum(axis=1) @ centred**2 + 1e-300)
    share = np.clip(moran / _FULLY_SPATIAL, 0, 1) ** 2
    return maps + share * (average_neighbours(similar, maps, rounds, _OWN_WEIGHT) - maps)


def map_programmes(
    signals: TissueSignals,
    codes: np.ndarray,
    noise: np.ndarray | None,
    known_maps: np.ndarray,
    model: MSC,
    *,
    smooth: bool,
    warm: bool = False,
) -> np.ndarray:
    """Spots × K maps. The unfitted or fitted `model` gives the family, the intercept and the threads.

    `known_maps` set the scale. If `warm`, they are also a close guess for these very spots.
    """
    problem = _problem(signals, model, codes.shape[1], smooth)
    spread = LEEWAY * known_maps.std(axis=0, dtype=np.float64) + 1e-6
    guess = np.ascontiguousarray(known_maps.T, np.float64) if warm else None
    with start_workers(model.n_jobs, None) as workers:
        atoms = fit_atoms(problem, codes.astype(np.float64), noise, spread, workers, guess, model.progress)
    return atoms.T * codes.any(axis=0)


def gene_effects(
    signals: TissueSignals, maps: np.ndarray, codes: np.ndarray, noise: np.ndarray | None, model: MSC
) -> np.ndarray:
    """Genes × terms of `signals.design`: the most likely effects, with the maps and codes as they are."""
    problem = _problem(signals, model, codes.shape[1], smooth=False)
    with start_workers(model.n_jobs, None) as workers:
        effects = fit_effects(problem, np.ascontiguousarray(maps.T, np.float64), codes, noise, workers)
    if not model.fit_intercept:
        return np.column_stack([np.zeros(len(codes)), effects])
    if signals.baseline is None:
        return effects
    n_groups = signals.baseline.shape[1]
    groups = np.eye(n_groups)[signals.spots.sections] if n_groups > 1 else signals.design[:, :1]
    return effects + signals.baseline @ np.linalg.lstsq(signals.design, groups, rcond=None)[0].T.round(9)


def section_shifts(
    signals: TissueSignals, effects: np.ndarray, codes: np.ndarray, known_levels: np.ndarray
) -> np.ndarray:
    """Spots × K: how high each programme is all over the spot's section, judged by its genes' levels."""
    members = np.eye(signals.spots.sections.max() + 1)[signals.spots.sections]
    differences = (
        effects @ (signals.design.T @ members / np.maximum(members.sum(axis=0), 1)) - known_levels[:, None]
    )
    weights, terms = np.ones_like(differences), codes
    if signals.counts:
        reads = per_row(lambda genes: genes @ members, signals.matrix)
        # The units of depth are each data set's own, which shifts all genes alike.
        weights, terms = (
            np.sqrt(reads / (1 + _BATCH_VARIANCE * reads)),
            np.column_stack([codes, np.ones(len(codes))]),
        )
    shifts = [
        np.linalg.lstsq(weight[:, None] * terms, weight * difference, rcond=None)[0][: codes.shape[1]]
        for weight, difference in zip(weights.T, differences.T, strict=True)
    ]
    return members @ np.array(shifts)


def _problem(signals: TissueSignals, model: MSC, n_atoms: int, smooth: bool) -> Problem:
    settings = MSC(n_atoms, family=model.family, fit_intercept=model.fit_intercept).get_params()
    graph = signals.spots.graph if smooth else None
    return Problem.of(
        settings, as_matrix(signals.matrix), covariates=signals.covariates, graph=graph, offset=signals.offset
    )
