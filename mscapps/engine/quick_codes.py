"""Codes alone. A greedy search settles Gaussian signals whose support is clear; the rest get the full one."""

from collections.abc import Callable

import numpy as np

from mscapps.engine.blocks import Block, Workers
from mscapps.engine.em import Model
from mscapps.engine.encoding import encoder
from mscapps.engine.families.base import State
from mscapps.engine.families.gaussian import Gaussian, GaussianScorer
from mscapps.engine.greedy import code_clear_signals
from mscapps.engine.search import PerSignalSearch

# In shorter signals, quite different supports can fit alike, each with its own variance.
_LENGTH_PER_ATOM = 8


def codes_of(
    model: Model, signals: Block, workers: Workers, report: Callable[[int], object] = lambda n_done: None
) -> np.ndarray:
    family, dtype = model.family, signals.x.dtype
    thorough = encoder(model, dtype, None)
    if (
        type(family) is not Gaussian
        or family.per_signal_rate
        or not isinstance(model.search, PerSignalSearch)
        or family.n_observations < _LENGTH_PER_ATOM * model.search.level
    ):
        return workers.stack(thorough, signals, report)["codes"]
    found = workers.stack(_greedy_coder(model, family, model.search, dtype), signals, report)
    if len(unclear := np.flatnonzero(~found["clear"])):
        # A share at a time, since picking rows copies them.
        for rows in np.array_split(
            unclear, min(1 + len(unclear) * signals.x.shape[1] // 2**23, len(unclear))
        ):
            found["codes"][rows] = workers.stack(thorough, signals.take(rows))["codes"]
    return found["codes"]


def _greedy_coder(
    model: Model, family: Gaussian, search: PerSignalSearch, dtype: np.dtype
) -> Callable[[Block], State]:
    weighted, gram = GaussianScorer(family, model.atoms, dtype, 0.0).products(family.node)
    prior, (by_size, by_atom) = model.code_prior, search.log_priors()
    flat_variance = prior.flat().variance

    def code_tile(tile: Block) -> State:
        rows = tile.centred()
        energy = family.energy(rows, family.node)
        variance = family.first_variance(tile, energy / family.n_observations)
        codes, clear = np.zeros((len(tile), len(gram)), dtype), np.zeros(len(tile), bool)
        code_clear_signals(
            rows @ weighted, energy, np.sqrt(variance), gram, prior.mean, prior.variance, flat_variance,
            prior.positive, by_size, by_atom, family.known_variance is None,
            float(family.n_observations + family.pooled_weight),
            float(family.pooled_weight * family.pooled_variance), codes, clear,
        )  # fmt: skip
        return {"codes": codes, "clear": clear}

    return code_tile
