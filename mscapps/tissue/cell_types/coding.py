"""Find each spot's shares of the types, from the mixture over the sets of types that it may hold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mscapps import engine
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.tissue.cell_types.counts import Columns, normalised, weighted
from mscapps.tissue.cell_types.platform import Platform

# With every type in every spot, a prior of this small shape stands in for sparse supports.
_DENSE_SHAPE = 0.05
# Up to this ratio of variance to mean, the counts are taken as Poisson.
_SLIGHT_DISPERSION = 1.25
# A doublet's second type has at least this share of its reads.
_DOUBLET_SHARE = 0.25


def with_every_type(model: engine.Model) -> engine.Model:
    """Return the model with a single support of all types, which is several times quicker to score."""
    n_types = len(model.atoms)
    search = engine.SharedSearch.over(np.arange(n_types)[None], np.full(n_types + 1, 1 / (n_types + 1)))
    assert isinstance(model.family, engine.AdditivePoisson)
    return replace(model, search=search, family=replace(model.family, shape=_DENSE_SHAPE))


@dataclass(frozen=True)
class Coder:
    """A `model` of counts that have been multiplied by the genes' `weights`. Its atoms sum to one.

    `dispersion` is the ratio of variance to mean for a typical read's gene.
    """

    model: engine.Model
    weights: np.ndarray
    dispersion: float
    platform: Platform

    @cached_property
    def profiles(self) -> np.ndarray:
        """Each type's share of reads in each gene."""
        return normalised(self.model.atoms / self.weights)

    @property
    def dense_weight(self) -> float:
        """The weight of the fit with every type, which is zero for Poisson counts and soon nears one."""
        return 1 - self.dispersion**-2 if self.dispersion > _SLIGHT_DISPERSION else 0.0

    @cached_property
    def _reads_per_code(self) -> np.ndarray:
        return self.model.atoms @ (1 / self.weights)

    def _candidates(self, model: engine.Model, tile: Block) -> engine.Candidates:
        spots = replace(tile, x=weighted(tile.x, self.weights))
        spots = engine.without_atoms(model.family, spots, model.search.sparsity, Workers())
        scorer = model.family.scorer(model.atoms, tile.x.dtype)
        found = engine.score_supports(model, scorer, replace(spots, state=spots.state | tile.state))[1]
        # Every spot is taken to hold some type, even one without reads.
        found.log_prior[found.size == 0] = -1e30
        found.weigh()
        return found

    def rough(self, tile: Block) -> Columns:
        """Return quick shares of the weighted reads, as "rough", for a spot's neighbours to lean on."""
        shares = normalised(self._candidates(with_every_type(self.model), tile).mean)
        return {"rough": (shares * (tile.x.sum(axis=1) > 0)[:, None]).astype(np.float32)}

    def code(self, tile: Block) -> Columns:
        """Return each spot's shares of the "reads", its types' "probability", and that of a "doublet".

        The mixture over supports trusts the profiles when it lets one type stand in for a similar one. So the
        more overdispersed the counts, the more the shares are those of the fit with every type.
        """
        found = tile.by_tiles(self.mixture, self.model.cells_per_signal // 4)
        if weight := self.dense_weight:
            dense = self._candidates(with_every_type(self.model), tile).mean * self._reads_per_code
            found["reads"] += weight * (normalised(dense) - found["reads"])
        return found

    def mixture(self, tile: Block) -> Columns:
        """Return the columns of `code` from the mixture over supports alone."""
        found = self._candidates(self.model, tile)
        shape = len(tile), len(self.model.atoms)
        shares = normalised(found.mean * self._reads_per_code[found.support])
        is_doublet = np.sum(shares >= _DOUBLET_SHARE, axis=1) > 1
        is_doublet |= (found.size > 1) & (shares.max(axis=1) < 0.5)
        columns = {
            "reads": normalised(found.spread(shares, *shape)),
            "probability": np.minimum(found.spread(np.ones_like(shares), *shape), 1),
            "doublet": np.minimum(np.bincount(found.signal, found.weight * is_doublet, len(tile)), 1),
        }
        return {name: values.astype(np.float32) for name, values in columns.items()}
