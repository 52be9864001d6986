"""The spots' maps and the genes' levels, for genes whose codes are known."""

import numpy as np

from mscapps.compute.blocks import as_matrix, per_row
from mscapps.compute.threads import start_workers
from mscapps.engine import Problem, fit_atoms, fit_effects
from mscapps.estimator import MSC
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.neighbours import by_group

# How many times wider than the known maps the prior lets a map vary.
LEEWAY = 3.0
# A gene's log level is taken to differ between batches by about a third, however many reads it has.
_BATCH_VARIANCE = 0.1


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
    by_section = signals.baseline.shape[1] > 1
    groups = by_group(signals.spots.sections).toarray() if by_section else signals.design[:, :1]
    # These are 0 or ±1, and are rounded because a baseline may be huge.
    as_terms = np.linalg.lstsq(signals.design, groups, rcond=None)[0].round(9)
    return effects + signals.baseline @ as_terms.T


def section_shifts(
    signals: TissueSignals, effects: np.ndarray, codes: np.ndarray, known_levels: np.ndarray
) -> np.ndarray:
    """Spots × K: how high each programme is all over the spot's section, judged by its genes' levels."""
    members = by_group(signals.spots.sections)
    mean_design = (members.T @ signals.design) / np.bincount(signals.spots.sections)[:, None]
    differences = effects @ mean_design.T - known_levels[:, None]
    weights = np.ones_like(differences)
    terms = codes
    if signals.counts:
        reads = per_row(lambda genes: (genes @ members).toarray(), signals.matrix)
        weights = np.sqrt(reads / (1 + _BATCH_VARIANCE * reads))
        # The units of depth are each data set's own, which shifts all genes alike.
        terms = np.column_stack([codes, np.ones(len(codes))])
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
