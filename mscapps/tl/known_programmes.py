"""Estimate each spot's maps from genes whose codes are known."""

import numpy as np

from mscapps.adapters.tissue import TissueSignals
from mscapps.engine.blocks import as_matrix, start_workers
from mscapps.engine.inputs import check_positions, check_signals
from mscapps.engine.projection import fit_atoms
from mscapps.engine.settings import build_template
from mscapps.model import MSC

# How many times wider than the known maps the prior lets a map vary.
_LEEWAY = 3.0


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
    spots, n_atoms = signals.spots, codes.shape[1]
    settings = MSC(n_atoms, family=model.family).get_params()
    positions = check_positions(len(spots.order), None, None, signals.covariates, model.fit_intercept)
    template = build_template(settings, positions, spots.graph if smooth else None)
    block = check_signals(as_matrix(signals.matrix), model.family, signals.offset, None)
    spread = _LEEWAY * known_maps.std(axis=0, dtype=np.float64) + 1e-6
    guess = np.ascontiguousarray(known_maps.T, np.float64) if warm else None
    with start_workers(model.n_jobs, None) as workers:
        atoms = fit_atoms(
            template, block, codes.astype(np.float64), noise, spread, workers, guess, model.progress
        )
    return atoms.T * codes.any(axis=0)
