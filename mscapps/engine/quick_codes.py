"""Codes alone, for families in which a signal's only parameter is the unit of its codes.

A new unit then just rescales the quadratic, so one narrow search serves where `encoding` needs two wide ones.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mscapps.engine.blocks import Block, Workers
from mscapps.engine.em import Model
from mscapps.engine.families.base import Scorer, State
from mscapps.engine.posterior import Candidates
from mscapps.engine.start import without_atoms

_MOST_ROUNDS = 12
# Supports further than this below the best log score do not win once the unit has moved a little.
_WINDOW = 4.0


def quick_coder(model: Model, dtype: np.dtype) -> Callable[[Block], State]:
    scorer = model.family.bind(model.atoms, dtype)

    def code_tile(tile: Block) -> State:
        tile = without_atoms(model.family, tile, model.search.level, Workers())
        for part in tile.tiles(model.cells_per_signal):
            _settle(model, scorer, part)
        codes, support = np.zeros((len(tile), len(model.atoms)), dtype), tile.state["support"]
        signal, place = np.nonzero(support >= 0)
        codes[signal, support[signal, place]] = tile.state["code"][signal, place]
        return {"codes": codes}

    return code_tile


def _settle(model: Model, scorer: Scorer, tile: Block) -> None:
    rows, active = np.arange(len(tile)), tile
    for _ in range(_MOST_ROUNDS):
        moved = _code(model, scorer, active)
        if active is not tile:
            for name, values in active.state.items():
                tile.state[name][rows] = values
        if not moved.any():
            return
        rows, active = rows[moved], active.take(np.flatnonzero(moved))


def _code(model: Model, scorer: Scorer, tile: Block) -> np.ndarray:
    """Leave each signal's best support and maximum-likelihood coefficients in its state; say which moved."""
    prior, state, quadratic = model.code_prior, tile.state, scorer.expand(tile)
    found = model.search.propose(quadratic, prior, state["support"], _WINDOW)
    found.weigh()
    found = found.take(found.weight > np.exp(-_WINDOW) * found.weight[found.best()][found.signal])
    found.weigh()
    before = model.family.code_unit(state).copy()
    moved = scorer.update_signals(tile, quadratic, found, prior, False)
    unit = model.family.code_unit(state)[:, None]
    quadratic.linear[:] *= before[:, None] / unit

    rescored = Candidates.solved(quadratic, prior, found.signal, found.support, found.log_prior)
    best = replace(found, weight=rescored.evidence + rescored.log_prior).best()
    refit = Candidates.solved(quadratic, prior.flat(), np.arange(len(tile)), found.support[best], np.zeros(0))
    # Where the refit fails, the posterior mode stands.
    failed = refit.evidence == -np.inf
    refit.mean[failed] = found.mean[best[failed]]
    state["support"][:], state["code"][:] = refit.support, refit.mean * unit
    return moved
