"""Estimate the spots' maps and the genes' levels, when the genes' codes are known."""

from typing import Any

import numpy as np

from mscapps.compute.blocks import as_matrix, per_row
from mscapps.compute.threads import start_workers
from mscapps.engine import Problem, Settings, fit_atoms, fit_effects
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.neighbours import group_matrix

# The prior's standard deviation for a map is this many times that of the known map.
PRIOR_SPREAD_RATIO = 3.0
# A gene's log level is assumed to vary between batches with this variance, a standard deviation of about a
# third, however many reads it has.
_BATCH_VARIANCE = 0.1


def problem_of(signals: TissueSignals, settings: Settings, graph: Any = None) -> Problem:
    """Build the engine's problem, in which a gene is a signal and a spot is a position."""
    spots = signals.spots
    coords, segments = (spots.coords, spots.sections) if settings.correlation else (None, None)
    offset = None if signals.depth is None else np.log(signals.depth)
    return Problem.of(
        settings, as_matrix(signals.matrix), coords=coords, segments=segments, covariates=signals.covariates,
        graph=graph, offset=offset,
    )  # fmt: skip


def _mapping_settings(settings: Settings, codes: np.ndarray) -> Settings:
    """Keep only what matters once the codes are known: the family and the intercept."""
    return Settings(codes.shape[1], family=settings.family, fit_intercept=settings.fit_intercept)


def map_programmes(
    signals: TissueSignals,
    codes: np.ndarray,
    noise: np.ndarray | None,
    known_maps: np.ndarray,
    settings: Settings,
    *,
    smooth: bool,
    warm: bool = False,
) -> np.ndarray:
    """Estimate the spots × K maps. The `settings` give the family, the intercept and the threads.

    The standard deviations of the `known_maps` set the width of the prior. If `warm`, they are maps of these
    same spots, and are also the starting point.
    """
    problem = problem_of(signals, _mapping_settings(settings, codes), signals.spots.graph if smooth else None)
    spread = PRIOR_SPREAD_RATIO * known_maps.std(axis=0, dtype=np.float64) + 1e-6
    guess = np.ascontiguousarray(known_maps.T, np.float64) if warm else None
    with start_workers(settings.n_jobs, None) as workers:
        atoms = fit_atoms(problem, codes.astype(np.float64), noise, spread, workers, guess, settings.progress)
    return atoms.T * codes.any(axis=0)


def gene_effects(
    signals: TissueSignals, maps: np.ndarray, codes: np.ndarray, noise: np.ndarray | None, settings: Settings
) -> np.ndarray:
    """Estimate the genes × terms effects of `signals.design` by maximum likelihood, given maps and codes."""
    problem = problem_of(signals, _mapping_settings(settings, codes))
    with start_workers(settings.n_jobs, None) as workers:
        effects = fit_effects(problem, np.ascontiguousarray(maps.T, np.float64), codes, noise, workers)
    if not settings.fit_intercept:
        return np.column_stack([np.zeros(len(codes)), effects])
    if signals.baseline is None:
        return effects
    by_section = signals.baseline.shape[1] > 1
    groups = group_matrix(signals.spots.sections).toarray() if by_section else signals.design[:, :1]
    # The coefficients are exactly 0 or ±1. They are rounded because a huge baseline would magnify any error.
    as_terms = np.linalg.lstsq(signals.design, groups, rcond=None)[0].round(9)
    return effects + signals.baseline @ as_terms.T


def section_shifts(
    signals: TissueSignals, effects: np.ndarray, codes: np.ndarray, known_levels: np.ndarray
) -> np.ndarray:
    """Estimate how much higher each programme is in each section than in the reference, as spots × K.

    The differences between the genes' levels and their `known_levels` are regressed on the codes.
    """
    members = group_matrix(signals.spots.sections)
    mean_design = (members.T @ signals.design) / np.bincount(signals.spots.sections)[:, None]
    differences = effects @ mean_design.T - known_levels[:, None]
    weights = np.ones_like(differences)
    terms = codes
    if signals.counts:
        reads = per_row(lambda genes: (genes @ members).toarray(), signals.matrix)
        weights = np.sqrt(reads / (1 + _BATCH_VARIANCE * reads))
        # Each data set has its own unit of depth, which shifts all genes alike, so an intercept is added.
        terms = np.column_stack([codes, np.ones(len(codes))])
    shifts = [
        np.linalg.lstsq(weight[:, None] * terms, weight * difference, rcond=None)[0][: codes.shape[1]]
        for weight, difference in zip(weights.T, differences.T, strict=True)
    ]
    return members @ np.array(shifts)
