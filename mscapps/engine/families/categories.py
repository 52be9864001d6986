"""Convert categorical signals to indicator columns: one for each position and each level other than 0."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import RemoteRows
from mscapps.engine.families.base import Layout
from mscapps.engine.positions import Positions, check_positions
from mscapps.messages import InputError


@dataclass(frozen=True, eq=False)
class Categories(Layout):
    """The indicator columns of signals whose position j takes the values 0 to ``n_levels[j] - 1``."""

    n_levels: np.ndarray = field()

    @classmethod
    def of(cls, x: Any, n_levels: Any) -> "Categories":
        """Use the given numbers of levels, or else infer them from the highest value in each column."""
        if isinstance(x, RemoteRows):
            raise InputError("The categorical family needs X in memory. Call X.compute() first.")
        if x.min() < 0:
            raise InputError(
                f"Negative values in data: X goes down to {x.min():g}. Number the levels from 0, and mark "
                "unobserved entries with missing=."
            )
        if n_levels is not None:
            counts = np.asarray(n_levels)
            if counts.dtype.kind not in "iu" or counts.shape not in ((), x.shape[1:]) or counts.min() < 2:
                raise InputError(
                    f"n_levels must be an integer of 2 or more, or one for each of the {x.shape[1]} columns "
                    f"of X, not {n_levels!r}."
                )
            return cls(np.full(x.shape[1], counts, np.int64))
        highest = np.ravel(x.max(axis=0).toarray() if sparse.issparse(x) else x.max(axis=0))
        if highest.max() >= max(x.shape[0], 2):
            raise InputError(
                f"X goes up to {highest.max():g}, which makes more levels than there are signals. Number "
                "the levels 0, 1, 2, ..., as sklearn's OrdinalEncoder does, or choose a family for counts."
            )
        if x.min() > 0:
            raise InputError(
                "No entry of X is 0, the level that the others are compared with. Number the levels from 0."
            )
        return cls(np.maximum(highest.astype(np.int64) + 1, 2))

    @cached_property
    def position(self) -> np.ndarray:
        """The position that each column belongs to."""
        return np.repeat(np.arange(len(self.n_levels)), self.n_levels - 1)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first column of each position."""
        return np.cumsum(self.n_levels - 1) - (self.n_levels - 1)

    @cached_property
    def level(self) -> np.ndarray:
        """The level that each column stands for."""
        return np.arange(len(self.position)) - self.starts[self.position] + 1

    def signals(self, x: Any, mask: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
        entries = sparse.coo_array(x)
        entries.eliminate_zeros()
        wrong = (entries.data >= self.n_levels[entries.col]) | (entries.data % 1 != 0)
        if wrong.any():
            value, column = entries.data[wrong][0], entries.col[wrong][0]
            raise InputError(
                f"X has the value {value:g} in column {column}, whose levels are the whole numbers 0 to "
                f"{self.n_levels[column] - 1}. Number the levels from 0, and give n_levels if some are "
                "absent from the fit."
            )
        cells = entries.row, self.starts[entries.col] + entries.data.astype(np.int64) - 1
        indicators = sparse.csr_array((np.ones_like(entries.data), cells), (x.shape[0], len(self.position)))
        return indicators, None if mask is None else mask[:, self.position]

    def positions(self, positions: Positions) -> Positions:
        """Give each covariate, and the intercept, a coefficient for every level."""
        by_level = np.arange(1, self.n_levels.max())[:, None] == self.level
        design = (positions.design[:, None, self.position] * by_level).reshape(-1, len(self.position))
        coords, segments = positions.coords[self.position], positions.segments[self.position]
        return check_positions(len(self.position), coords, segments, design.T if len(design) else None, False)

    def graph(self, graph: Any) -> sparse.csr_array:
        """Join the columns of one level at neighbouring positions."""
        weights = sparse.coo_array(graph[self.position][:, self.position])
        weights.data = weights.data * (self.level[weights.row] == self.level[weights.col])
        return sparse.csr_array(weights)

    def entries(self, expected: np.ndarray) -> np.ndarray:
        """Return the most probable level at each position, from the probabilities of the columns."""
        table = np.zeros((len(expected), len(self.n_levels), self.n_levels.max()))
        table[:, self.position, self.level] = expected
        table[:, :, 0] = 1 - table.sum(axis=2)
        return table.argmax(axis=2)
