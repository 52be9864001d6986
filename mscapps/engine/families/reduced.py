"""White Gaussian noise on long signals, of which only some orthonormal components have been kept."""

from dataclasses import dataclass, fields, replace

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine.families.base import Family, State
from mscapps.engine.families.gaussian import Gaussian
from mscapps.engine.positions import Positions


@dataclass(frozen=True)
class ReducedGaussian(Gaussian):
    """The `Gaussian` family on `reduced_positions`, where the last entry is the norm of what was discarded.

    That norm enters xᵀx, and m′ counts the `n_discarded` components. For atoms that lie within the kept
    components, the likelihood is then exactly that of the whole signals.
    """

    n_discarded: int = 0

    has_quick_coder = False

    @classmethod
    def like(cls, family: Family, n_discarded: int) -> "ReducedGaussian":
        """Convert a `Gaussian` family, keeping its parameters."""
        return cls(**{f.name: getattr(family, f.name) for f in fields(Gaussian)}, n_discarded=n_discarded)

    @property
    def n_observations(self) -> int:
        return super().n_observations + self.n_discarded

    def on_positions(self, positions: Positions) -> "ReducedGaussian":
        moved = self.like(super().on_positions(positions), positions.n_discarded)
        return replace(moved, pooled_weight=self.pooled_weight * moved.n_observations / self.n_observations)

    def started(self, sample: Block) -> "ReducedGaussian":
        variances = _whole_sum_of_squares(sample) / self.n_observations
        return self.pooled_from(variances[variances > 0])

    def initial_state(self, tile: Block) -> State:
        sum_of_squares = _whole_sum_of_squares(tile)
        variance = self.first_variance(tile, sum_of_squares / self.n_observations)
        whole = {"sum_of_squares": sum_of_squares, "sigma": np.sqrt(variance), "log_misfit": np.log(variance)}
        return super().initial_state(tile) | whole


def _whole_sum_of_squares(tile: Block) -> np.ndarray:
    return np.einsum("im,im->i", tile.dense, tile.dense, dtype=np.float64)
