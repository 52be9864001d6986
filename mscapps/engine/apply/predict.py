"""Predict the entries of signals from their other entries, and score the predictions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.em import from_scratch, score_supports, settle
from mscapps.engine.families.base import State
from mscapps.engine.model import Model
from mscapps.engine.positions import Covariates
from mscapps.engine.signals import allowing_gaps


def predictor(model: Model, dtype: np.dtype) -> Callable[[Block], State]:
    """Build a function that computes the posterior means for a tile.

    It returns "coefficients", which are each signal's codes and then its covariate effects. If the family has
    a variance or a dispersion, it returns that too, as "noise".
    """
    scorer = model.family.scorer(model.atoms, dtype)
    n_atoms = len(model.atoms)

    def predict_part(tile: Block) -> State:
        settle(model, scorer, tile)
        candidates = score_supports(model, scorer, tile)[1]
        candidates.weigh()
        codes = candidates.spread(candidates.mean, len(tile), n_atoms)
        codes *= model.family.code_unit(tile.state)[:, None]
        effects = np.add.reduceat(candidates.effects * candidates.weight[:, None], candidates.starts)
        own = scorer.signal_parameters(replace(tile, state=tile.state | {"effects": effects}), codes)
        noise = own.get("noise_variance", own.get("dispersion"))
        predicted = {"coefficients": np.hstack([codes, own["effects"]])}
        return predicted if noise is None else predicted | {"noise": noise}

    return from_scratch(model, predict_part)


def log_density(model: Model, signals: Block, predicted: State, workers: Workers) -> np.ndarray:
    """Compute the log-likelihood of each signal's observed entries, at the output of a `predictor`."""
    design = np.vstack([model.atoms, model.family.covariates.design])
    # With the prediction as its offset, a signal that has no atoms and no covariates has this likelihood.
    family = replace(allowing_gaps(model, signals).family, covariates=Covariates(design[:0]))
    scorer = family.scorer(model.atoms[:1], signals.x.dtype)

    def score(tile: Block) -> State:
        offset = tile.state["coefficients"] @ design + (0 if tile.offset is None else tile.offset)
        tile = replace(tile, offset=offset.astype(tile.x.dtype))
        blank = {"support": np.full((len(tile), 1), -1), "code": np.zeros((len(tile), 1))}
        return {"score": scorer.expand(replace(tile, state=family.initial_state(tile) | blank)).constant}

    return workers.stack(score, replace(signals, state=predicted))["score"]
