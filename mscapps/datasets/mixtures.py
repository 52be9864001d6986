"""Simulate spots that hold a few cells each, and a single-cell reference for them."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.arguments import NOT_NEGATIVE, POSITIVE, as_generator, check_arguments
from mscapps.datasets.sizes import check_sizes

_CELLS_PER_TYPE, _READS_PER_CELL = 60, 2000
# Each type raises this share of the genes by this much, on the log scale.
_MARKER_SHARE, _MARKER_LOG_FOLD = 0.05, 2.5
_SPOTS_AT_ONCE = 20_000


def make_cell_types(
    n_spots: int = 400,
    *,
    n_types: int = 5,
    n_genes: int = 200,
    max_cells: int = 6,
    depth: float = 1000,
    platform_sd: float = 0.5,
    random_state: Any = None,
) -> tuple[AnnData, AnnData]:
    """Simulate a section whose spots hold cells of known types, and a reference of labelled cells.

    The types form smooth patches, and their cells differ up to threefold in the reads that they give.

    Parameters
    ----------
    n_spots, n_types, n_genes : int
        The sizes of the data. The spots lie on a square grid.
    max_cells : int
        Each spot holds from 1 to this many cells.
    depth : float
        About the mean number of reads in a spot.
    platform_sd : float
        The standard deviation of the log factors by which the spots' platform reads each gene better or
        worse.
    random_state : int, RandomState or Generator, optional
        An integer gives the same data each time.

    Returns
    -------
    spots : AnnData
        Counts, with each type's share of the cells in ``obsm["truth"]``.
    reference : AnnData
        Counts of 60 cells of each type, which ``obs["cell_type"]`` names.
    """
    check_sizes(n_spots=n_spots, n_types=n_types, n_genes=n_genes, max_cells=max_cells)
    check_arguments(locals(), depth=[POSITIVE], platform_sd=[NOT_NEGATIVE])
    rng = as_generator(random_state)
    shape = n_types, n_genes
    logs = (
        rng.normal(0, 1, n_genes)
        + rng.normal(0, 0.4, shape)
        + _MARKER_LOG_FOLD * (rng.random(shape) < _MARKER_SHARE)
    )
    sizes = 3 ** np.linspace(-0.5, 0.5, n_types)
    cells = sizes[:, None] * np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    names = [f"type_{k}" for k in range(n_types)]
    var = pd.DataFrame(index=[f"Gene{j}" for j in range(n_genes)])

    labels = np.repeat(np.arange(n_types), _CELLS_PER_TYPE)
    obs = pd.DataFrame(
        {"cell_type": pd.Categorical.from_codes(labels, pd.Index(names))},
        [f"cell_{i}" for i in range(len(labels))],
    )
    reference = AnnData(
        sparse.csr_matrix(rng.poisson(_READS_PER_CELL * cells[labels]), dtype=np.float32), obs, var
    )

    side = int(np.ceil(np.sqrt(n_spots)))
    xy = np.column_stack(np.divmod(np.arange(n_spots), side)).astype(np.float64)
    odds = np.exp(2 * np.sin(xy @ rng.normal(0, 0.25, (2, n_types)) + rng.uniform(0, 2 * np.pi, n_types)))
    held = rng.multinomial(rng.integers(1, max_cells + 1, n_spots), odds / odds.sum(axis=1, keepdims=True))
    read = cells * rng.lognormal(0, platform_sd, n_genes)
    read *= depth / (held.mean(axis=0) @ read.sum(axis=1))
    parts = [
        _reads(held[first : first + _SPOTS_AT_ONCE], read, rng) for first in range(0, n_spots, _SPOTS_AT_ONCE)
    ]
    spots = AnnData(
        sparse.vstack(parts, "csr"), pd.DataFrame(index=[f"spot_{i}" for i in range(n_spots)]), var.copy()
    )
    spots.obsm["spatial"] = xy
    spots.obsm["truth"] = pd.DataFrame(held / held.sum(axis=1, keepdims=True), spots.obs_names, names)
    return spots, reference


def _reads(held: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> sparse.csr_matrix:
    """Draw the reads of spots that hold these numbers of each type, one by one to stay sparse."""
    totals = cells.sum(axis=1)
    n_reads = rng.poisson(held * totals)
    spots = np.concatenate([np.repeat(np.arange(len(held)), column) for column in n_reads.T])
    genes = np.concatenate(
        [
            rng.choice(len(cell), n, p=cell / cell.sum())
            for cell, n in zip(cells, n_reads.sum(axis=0), strict=True)
        ]
    )
    return sparse.csr_matrix((np.ones(len(spots), np.float32), (spots, genes)), (len(held), cells.shape[1]))
