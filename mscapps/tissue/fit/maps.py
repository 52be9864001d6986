"""The spots' maps and the genes' levels, for genes whose codes are known."""

from typing import Any

import numpy as np

from mscapps.compute.blocks import as_matrix, per_row
from mscapps.compute.threads import start_workers
from mscapps.engine import Problem, Settings, fit_atoms, fit_effects
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.spots.neighbours import by_group

# How many times wider than the known maps the prior lets a map vary.
LEEWAY = 3.0
# A gene's log level is taken to differ between batches by about a third, however many reads it has.
_BATCH_VARIANCE = 0.1


def problem_of(signals: TissueSignals, settings: Settings, graph: Any = None) -> Problem:
    """State the engine's problem, in which a gene is a signal and a spot is a position."""
    spots = signals.spots
    coords, segments = (spots.coords, spots.sections) if settings.correlation else (None, None)
    return Problem.of(
        settings, as_matrix(signals.matrix), coords=coords, segments=segments, covariates=signals.covariates,
        graph=graph, offset=signals.offset,
    )  # fmt: skip


def mapping_settings(settings: Settings, codes: np.ndarray) -> Settings:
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
    """Find the spots × K maps. The `settings` give the family, the intercept and the threads.

    `known_maps` set the scale. If `warm`, they are also a close guess for these very spots.
    """
    problem = problem_of(signals, mapping_settings(settings, codes), signals.spots.graph if smooth else None)
    spread = LEEWAY * known_maps.std(axis=0, dtype=np.float64) + 1e-6
    guess = np.ascontiguousarray(known_maps.T, np.float64) if warm else None
    with start_workers(settings.n_jobs, None) as workers:
        atoms = fit_atoms(problem, codes.astype(np.float64), noise, spread, workers, guess, settings.progress)
    return atoms.T * codes.any(axis=0)


def gene_effects(
    signals: TissueSignals, maps: np.ndarray, codes: np.ndarray, noise: np.ndarray | None, settings: Settings
) -> np.ndarray:
    """Genes × terms of `signals.design`: the most likely effects, with the maps and codes as they are."""
    problem = problem_of(signals, mapping_settings(settings, codes))
    with start_workers(settings.n_jobs, None) as workers:
        effects = fit_effects(problem, np.ascontiguousarray(maps.T, np.float64), codes, noise, workers)
    if not settings.fit_intercept:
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
