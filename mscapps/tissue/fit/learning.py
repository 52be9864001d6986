"""Learn the programmes and their maps: from all spots, from pools of them, or from patches."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mscapps.compute.blocks import as_matrix
from mscapps.engine import Encoding, Problem, Schedule
from mscapps.estimator import MSC, encoding_of, encoding_on, fit_estimator, warn_of_limits
from mscapps.messages import InputError
from mscapps.tissue.fit.codes import SUPPORTS, likely_codes, scaled_for_use
from mscapps.tissue.fit.maps import LEEWAY, gene_effects, map_programmes
from mscapps.tissue.fit.patches import spots_in_patches
from mscapps.tissue.fit.tiles import TileMapper
from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.results.fields import GeneResults
from mscapps.tissue.spots.neighbours import average_neighbours

# From twice this many spots × genes, programmes are learned from patches or pools that hold this many.
_LEARNED_ENTRIES = 3 * 10**7
# Few enough to cost what one Visium section does.
_POOLS_OF_ALIKE = 4000

# Spots × K maps, the genes' codes, and for each map the row of the model's components that it came from.
Learned = tuple[np.ndarray, GeneResults, np.ndarray]


class Route(NamedTuple):
    """What is learned from: pools of so many spots, or patches with so many in all. By default, all spots."""

    pool: int = 1
    patch_spots: int = 0


def choose_route(n_spots: int, n_genes: int, counts: bool, pool: int | None) -> Route:
    if pool is None:
        excess = n_spots * n_genes // _LEARNED_ENTRIES
        if counts and excess > 1:
            return Route(patch_spots=_LEARNED_ENTRIES // n_genes)
        pool = max(excess, 1)
    if pool > 1 and n_spots < 3 * pool:
        raise InputError(f"pool={pool} leaves too few pools of the {n_spots} spots. Lower it.")
    return Route(pool)


@dataclass(frozen=True)
class Learner:
    """Fits the `model`, whose `dict_init` has a column for every spot, to the genes that `used` marks."""

    model: MSC
    schedule: Schedule
    used: np.ndarray
    smooth: bool
    checkpoint: Any

    def learn(self, signals: TissueSignals, route: Route, expression: np.ndarray) -> Learned:
        """Patches are chosen by the spots' `expression`."""
        if route.patch_spots:
            return self._from_patches(signals, spots_in_patches(signals.spots, expression, route.patch_spots))
        if route.pool > 1:
            return self._from_pools(signals, route.pool)
        return self._from_spots(signals, signals.spots.graph)

    def _from_spots(self, signals: TissueSignals, graph: Any) -> Learned:
        found = self._fit(signals, graph)
        return scaled_for_use(self.model.components_, found, self.used)

    def _from_pools(self, signals: TissueSignals, size: int) -> Learned:
        model = self.model
        pools = Pools.of(signals.spots, size)
        known_variance = model.noise_variance
        if model.dict_init is not None:
            model.dict_init = pools.mean(model.dict_init.T).T
        # The mean of a pool varies less than a spot, unless their noise is shared.
        if known_variance is not None and model.correlation is None:
            model.noise_variance = known_variance / pools.sizes.mean()
        maps, genes, order = self._from_spots(pools.signals(signals), pools.graph(signals.spots.graph))
        if known_variance is not None:
            genes = replace(genes, noise=np.full(len(genes.codes), float(known_variance)))
        elif genes.noise is not None:
            genes = replace(genes, noise=pools.spot_noise(signals, genes.noise))
        # Blurred over about a pool's width, or the steps between pools would pass for roughness.
        guess = average_neighbours(signals.spots.graph, maps[pools.label], max(size // 3, 1))
        maps = map_programmes(signals, genes.codes, genes.noise, guess, model, smooth=self.smooth, warm=True)
        return maps, genes, order

    def _from_patches(self, signals: TissueSignals, chosen: np.ndarray) -> Learned:
        """Fit the `chosen` spots and map all. Then let all reads correct the codes, and map again."""
        model = self.model
        patches, terms = signals.on_spots(chosen)
        if model.dict_init is not None:
            model.dict_init = model.dict_init[:, chosen]
        found = self._fit(patches, signals.spots.graph[chosen][:, chosen])
        known = model.components_.astype(np.float64)
        dispersion = found.dispersion
        spread = known.std(axis=1) * (LEEWAY if self.smooth else 1)
        mapper = TileMapper(signals, spread, model.atom_penalty_ if self.smooth else None, model)

        def mapped(found: Encoding, guess: np.ndarray | None) -> np.ndarray:
            codes = likely_codes(found, len(known))[0]
            effects = np.zeros((len(codes), signals.design.shape[1]))
            effects[:, terms] = gene_effects(patches, known.T, codes, dispersion, model)
            return mapper.atoms(codes, dispersion, effects, guess)

        atoms = mapped(found, None)
        found = replace(self._recoded(signals, atoms, found), dispersion=dispersion)
        atoms = mapped(found, atoms)
        if model.fit_intercept:
            atoms = signals.residualise(atoms.T).T
        return scaled_for_use(atoms, found, self.used)

    def _fit(self, signals: TissueSignals, graph: Any) -> Encoding:
        model = self.model
        spots = signals.spots
        noise_positions = {"coords": spots.coords, "segments": spots.sections} if model.correlation else {}
        problem = self._problem(signals, graph=graph if self.smooth else None, **noise_positions)
        fit = fit_estimator(model, problem, self.schedule, self.checkpoint)
        warn_of_limits(model)
        return encoding_of(model, fit, SUPPORTS)

    def _recoded(self, signals: TissueSignals, atoms: np.ndarray, found: Encoding) -> Encoding:
        """Code the genes on all spots. Those that are alike in every map are pooled, which loses little."""
        typical_change = atoms.T * np.sqrt(np.mean(found.mean_codes.astype(np.float64) ** 2, axis=0))
        features = np.column_stack([typical_change, signals.design[:, 1:]])
        pools = Pools.of(signals.spots, max(atoms.shape[1] // _POOLS_OF_ALIKE, 1), features)
        # Pooling can merge the levels of a covariate.
        pooled, _ = pools.signals(signals).on_spots(np.arange(len(pools.sizes)))
        depth = signals.depth_or_ones[:, None]
        means = pools.mean(atoms.T * depth) / pools.mean(depth)
        return encoding_on(self.model, means.T, self._problem(pooled), SUPPORTS)

    def _problem(self, signals: TissueSignals, **positions: Any) -> Problem:
        matrix = as_matrix(signals.matrix)
        settings = self.model.get_params()
        return Problem.of(settings, matrix, covariates=signals.covariates, offset=signals.offset, **positions)
