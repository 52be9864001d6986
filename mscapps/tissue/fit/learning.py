"""Learn the programmes and their maps: from all spots, from pools of them, or from patches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps import engine
from mscapps.engine import Encoding, Fitted, Settings
from mscapps.tissue.fit.codes import N_SUPPORTS, likely_codes, scaled_for_use
from mscapps.tissue.fit.diffusion import diffuse
from mscapps.tissue.fit.inputs import Inputs
from mscapps.tissue.fit.maps import PRIOR_SPREAD_RATIO, gene_effects, map_programmes, problem_of
from mscapps.tissue.fit.noise import held_out_scores
from mscapps.tissue.fit.options import FitOptions
from mscapps.tissue.fit.patches import spots_in_patches
from mscapps.tissue.fit.tiles import TileMapper
from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.results.fields import GeneResults
from mscapps.tissue.spots.neighbours import average_neighbours

# Genes are encoded again on this many pools of similar spots, which costs as much as one Visium section.
_N_SIMILAR_POOLS = 4000


@dataclass(frozen=True, eq=False)
class Programmes:
    """Spots × K maps with their genes. Map k comes from atom ``order[k]`` of the `fitted` model."""

    maps: np.ndarray
    genes: GeneResults
    order: np.ndarray
    fitted: Fitted
    held_out_scores: np.ndarray | None

    @classmethod
    def of(
        cls,
        atoms: np.ndarray,
        encoding: Encoding,
        used: np.ndarray,
        fitted: Fitted,
        scores: np.ndarray | None,
    ) -> "Programmes":
        """Scale and sort the atoms, and put their held-out `scores` in the same order."""
        maps, genes, order = scaled_for_use(atoms, encoding, used)
        return cls(maps, genes, order, fitted, None if scores is None else scores[order])


def learn_programmes(inputs: Inputs, options: FitOptions, checkpoint: engine.Store | None) -> Programmes:
    """Fit the model by the route of the `inputs`, and map its programmes on every spot."""
    learner = _Learner(inputs, options, checkpoint)
    graph = inputs.signals.spots.graph
    if inputs.route.patch_spots:
        found = learner.from_patches()
    elif inputs.route.pool > 1:
        found = learner.from_pools()
    else:
        found = learner.from_spots(inputs.signals, graph, inputs.settings)
    return replace(found, maps=diffuse(found.maps, graph, options.diffusion))


@dataclass(frozen=True)
class _Learner:
    """The three routes by which programmes are learned, with the inputs that they share."""

    inputs: Inputs
    options: FitOptions
    checkpoint: engine.Store | None

    def from_spots(self, signals: TissueSignals, graph: Any, settings: Settings) -> Programmes:
        """Fit all of these spots, or pools, at once."""
        fitted, encoding, scores = self._fit(signals, graph, settings)
        return Programmes.of(fitted.atoms, encoding, self.inputs.gene_choice.used, fitted, scores)

    def from_pools(self) -> Programmes:
        """Fit pools of neighbouring spots, then map their programmes on the spots themselves."""
        signals, settings, size = self.inputs.signals, self.inputs.settings, self.inputs.route.pool
        # Dissociated cells have no neighbours, so they are pooled with those that resemble them.
        pools = Pools.of(signals.spots, size, None if signals.spots.placed else self.inputs.expression.scores)
        known_variance = settings.noise_variance
        if settings.dict_init is not None:
            settings = replace(settings, dict_init=pools.mean(settings.dict_init.T).T)
        # The mean of a pool varies less than a spot, unless their noise is shared.
        if known_variance is not None and settings.correlation is None:
            settings = replace(settings, noise_variance=known_variance / pools.sizes.mean())
        pooled = self.from_spots(pools.signals(signals), pools.graph(signals.spots.graph), settings)
        genes = pooled.genes
        if known_variance is not None:
            genes = replace(genes, noise=np.full(len(genes.codes), float(known_variance)))
        elif genes.noise is not None:
            genes = replace(genes, noise=pools.spot_noise(signals, genes.noise))
        # The starting maps are blurred over about a pool's width. Otherwise the steps between pools would be
        # mistaken for roughness of the maps.
        guess = average_neighbours(signals.spots.graph, pooled.maps[pools.label], max(size // 3, 1))
        maps = map_programmes(
            signals, genes.codes, genes.noise, guess, settings, smooth=self.options.smooth, warm=True
        )
        return replace(pooled, maps=maps, genes=genes)

    def from_patches(self) -> Programmes:
        """Fit the spots of some patches and map all spots. Then correct the codes on all, and map again."""
        signals, settings, smooth = self.inputs.signals, self.inputs.settings, self.options.smooth
        chosen = spots_in_patches(signals.spots, self.inputs.expression.scores, self.inputs.route.patch_spots)
        patches, terms = signals.on_spots(chosen)
        if settings.dict_init is not None:
            settings = replace(settings, dict_init=settings.dict_init[:, chosen])
        fitted, encoding, scores = self._fit(patches, signals.spots.graph[chosen][:, chosen], settings)
        known = fitted.atoms.astype(np.float64)
        dispersion = encoding.dispersion
        spread = known.std(axis=1) * (PRIOR_SPREAD_RATIO if smooth else 1)
        mapper = TileMapper(signals, spread, fitted.findings.atom_penalty if smooth else None, settings)

        def mapped(encoding: Encoding, guess: np.ndarray | None) -> np.ndarray:
            codes = likely_codes(encoding, len(known))[0]
            effects = np.zeros((len(codes), signals.design.shape[1]))
            effects[:, terms] = gene_effects(patches, known.T, codes, dispersion, settings)
            return mapper.atoms(codes, dispersion, effects, guess)

        atoms = mapped(encoding, None)
        encoding = replace(_encode_on_all_spots(fitted, signals, atoms, encoding), dispersion=dispersion)
        atoms = mapped(encoding, atoms)
        if settings.fit_intercept:
            atoms = signals.residualise(atoms.T).T
        return Programmes.of(atoms, encoding, self.inputs.gene_choice.used, fitted, scores)

    def _fit(
        self, signals: TissueSignals, graph: Any, settings: Settings
    ) -> tuple[Fitted, Encoding, np.ndarray | None]:
        """Fit the model, encode the genes, and score the atoms on held-out reads."""
        graph = graph if self.options.smooth else None
        problem = problem_of(signals, settings, graph)
        fitted, encoding = engine.fit_and_encode(problem, self.options.strategy, self.checkpoint, N_SUPPORTS)
        fitted.warn_of_limits()
        return fitted, encoding, held_out_scores(signals, graph, fitted)


def _encode_on_all_spots(
    fitted: Fitted, signals: TissueSignals, atoms: np.ndarray, first: Encoding
) -> Encoding:
    """Encode the genes on all spots. Spots that are alike in every map are pooled, which loses little."""
    typical_change = atoms.T * np.sqrt(np.mean(first.mean_codes.astype(np.float64) ** 2, axis=0))
    features = np.column_stack([typical_change, signals.design[:, 1:]])
    pools = Pools.of(signals.spots, max(atoms.shape[1] // _N_SIMILAR_POOLS, 1), features)
    # Pooling can merge the levels of a covariate, so columns that become redundant are dropped.
    pooled, _ = pools.signals(signals).on_spots(np.arange(len(pools.sizes)))
    depth = signals.depth_or_ones[:, None]
    means = pools.mean(atoms.T * depth) / pools.mean(depth)
    problem = problem_of(pooled, fitted.settings)
    return fitted.encode_on(problem.positions, means.T, problem.signals, N_SUPPORTS)
