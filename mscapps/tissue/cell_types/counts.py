"""Read the spots' counts a part at a time, so that a large matrix is never copied whole."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import Block, concatenated, converted, each_part, even_slices, stack_rows
from mscapps.compute.lazy_arrays import is_dask
from mscapps.compute.threads import Workers
from mscapps.tissue.prepare.expression import Values, expression_matrix

_SPOTS_AT_ONCE = 20_000

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class SpotCounts:
    """The columns `genes` of a matrix that may be in memory, on disk or on Dask's workers."""

    values: Values
    genes: np.ndarray

    def __len__(self) -> int:
        return self.values.stored.shape[0]

    def of_genes(self, chosen: np.ndarray) -> "SpotCounts":
        """Narrow the genes further."""
        return replace(self, genes=self.genes[chosen])

    def _part(self, rows: slice | np.ndarray) -> Any:
        matrix = expression_matrix(self.values._replace(stored=self.values.stored[rows]))
        return converted(partial(_columns, genes=self.genes), matrix, len(self.genes))

    def of_spots(self, rows: np.ndarray) -> sparse.csr_array:
        """Load some spots, which are given in increasing order."""
        pieces = (self._part(rows[some]) for some in even_slices(len(rows), _SPOTS_AT_ONCE // 10))
        return stack_rows([part for piece in pieces for part in each_part(lambda part, _: part, piece)])

    def apply(
        self,
        function: Callable[[Block], Columns],
        state: Columns,
        workers: Workers,
        report: Callable[[int], object],
    ) -> Columns:
        """Apply a function to tiles of all spots, each with its rows of `state`, and stack the results."""
        found = []
        for rows in even_slices(len(self), len(self) if is_dask(self.values.stored) else _SPOTS_AT_ONCE):
            own = {name: values[rows] for name, values in state.items()}
            spots = Block(self._part(rows), np.arange(rows.start, rows.stop), state=own)
            found.append(workers.stack(function, spots, report))
        return concatenated(found)


def _columns(counts: sparse.csr_array, genes: np.ndarray) -> sparse.csr_array:
    return counts if np.array_equal(genes, np.arange(counts.shape[1])) else counts[:, genes]


def weighted(counts: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """Multiply each gene's counts by its weight."""
    values = counts.data * weights.astype(counts.dtype)[counts.indices]
    return sparse.csr_array((values, counts.indices, counts.indptr), counts.shape)


def fitted_at_entries(counts: sparse.csr_array, shares: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Return ``shares @ profiles`` at the entries of `counts` that are not zero."""
    by_gene = np.ascontiguousarray(profiles.T).take(counts.indices, axis=0)
    return np.einsum("ek,ek->e", np.repeat(shares, np.diff(counts.indptr), axis=0), by_gene)


def normalised(rows: np.ndarray) -> np.ndarray:
    """Scale each row to sum to one. A row of zeros stays as it is."""
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-30)
