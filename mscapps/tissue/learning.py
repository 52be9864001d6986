"""Learn the programmes and their maps: from all spots, from pools of them, or from patches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.engine import Problem, Schedule, as_matrix
from mscapps.estimator import MSC, encoding_of, fit_estimator, warn_of_limits
from mscapps.tissue.adapter import TissueSignals
from mscapps.tissue.codes import SUPPORTS, scaled_for_use
from mscapps.tissue.fields import GeneResults
from mscapps.tissue.maps import LEEWAY, gene_effects, map_programmes
from mscapps.tissue.patches import on_spots
from mscapps.tissue.pools import Pools
from mscapps.tissue.spots import average_neighbours
from mscapps.tissue.tiles import map_by_tiles

# Spots × K maps, the genes' codes, and for each map the row of the model's components that it came from.
Learned = tuple[np.ndarray, GeneResults, np.ndarray]


@dataclass(frozen=True)
class Learner:
    """Fits the `model`, whose `dict_init` has a column for every spot, to the genes that `used` marks."""

    model: MSC
    schedule: Schedule
    used: np.ndarray
    smooth: bool
    checkpoint: Any

    def from_spots(self, signals: TissueSignals, graph: Any = None) -> Learned:
        model, spots = self.model, signals.spots
        noise_positions: dict[str, Any] = (
            {"coords": spots.coords, "segments": spots.sections} if model.correlation else {}
        )
        graph = (spots.graph if graph is None else graph) if self.smooth else None
        problem = Problem.of(
            model.get_params(), as_matrix(signals.matrix), covariates=signals.covariates, graph=graph,
            offset=signals.offset, **noise_positions,
        )  # fmt: skip
        fit = fit_estimator(model, problem, self.schedule, self.checkpoint)
        warn_of_limits(model)
        return scaled_for_use(model.components_, encoding_of(model, fit, SUPPORTS), self.used)

    def from_pools(self, signals: TissueSignals, size: int) -> Learned:
        model, pools, known_variance = self.model, Pools.of(signals.spots, size), self.model.noise_variance
        if model.dict_init is not None:
            model.dict_init = pools.mean(model.dict_init.T).T
        # The mean of a pool varies less than a spot, unless their noise is shared.
        if known_variance is not None and model.correlation is None:
            model.noise_variance = known_variance / pools.sizes.mean()
        maps, genes, order = self.from_spots(pools.signals(signals), pools.graph(signals.spots.graph))
        if known_variance is not None:
            genes = replace(genes, noise=np.full(len(genes.codes), float(known_variance)))
        elif genes.noise is not None:
            genes = replace(genes, noise=pools.spot_noise(signals, genes.noise))
        # Blurred over about a pool's width, or the steps between pools would pass for roughness.
        guess = average_neighbours(signals.spots.graph, maps[pools.label], max(size // 3, 1))
        maps = map_programmes(signals, genes.codes, genes.noise, guess, model, smooth=self.smooth, warm=True)
        return maps, genes, order

    def from_patches(self, signals: TissueSignals, chosen: np.ndarray) -> Learned:
        model, (patches, terms) = self.model, on_spots(signals, chosen)
        if model.dict_init is not None:
            model.dict_init = model.dict_init[:, chosen]
        maps, genes, order = self.from_spots(patches, signals.spots.graph[chosen][:, chosen])
        effects = np.zeros((len(genes.codes), signals.design.shape[1]))
        effects[:, terms] = gene_effects(patches, maps, genes.codes, genes.noise, model)
        # The model's weights are for atoms of unit norm.
        smoothing = model.atom_penalty_[order] / np.sum(maps**2, axis=0) if self.smooth else None
        spread = maps.std(axis=0, dtype=np.float64) * (LEEWAY if self.smooth else 1)
        maps = map_by_tiles(signals, replace(genes, effects=effects), spread, smoothing, model)
        return signals.residualise(maps) if model.fit_intercept else maps, genes, order
