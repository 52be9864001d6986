"""Simulate tissue sections with known regions and gene programmes."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.datasets.sizes import check_sizes
from mscapps.messages import InputError

_SPOT_SPACING = 100.0
_DISPERSION = 0.15
_MAX_BLOCK_ENTRIES = 2**22


def make_section(
    n_spots: int = 1500,
    n_genes: int = 600,
    *,
    n_regions: int = 5,
    n_sections: int = 1,
    reads_per_spot: float = 800.0,
    random_state: Any = None,
) -> AnnData:
    """Simulate counts on a hexagonal grid of spots, with one gene programme for each region.

    Regions are wavy layers around a core. Half of the genes are raised 1.5 to 4 times in one region, and a
    fifth of those in a second too. Depth varies between spots, counts are negative binomial, and every gene
    has its own level in each section.

    Parameters
    ----------
    n_spots, n_genes, n_regions, n_sections : int
        The sizes; ``n_spots`` is per section.
    reads_per_spot : float
        The typical total count of a spot.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    AnnData
        Sparse counts, with ``obsm["spatial"]``, ``obs["library_id"]``, and the truth in
        ``obs["true_region"]`` and ``varm["true_codes"]`` (genes × regions, log fold changes).
    """
    check_sizes(n_spots=n_spots, n_genes=n_genes, n_regions=n_regions, n_sections=n_sections)
    if n_spots < n_regions:
        raise InputError(f"{n_spots} spots cannot hold {n_regions} regions. Raise n_spots.")
    if not 0 < reads_per_spot < np.inf:
        raise InputError(f"reads_per_spot must be a positive number, not {reads_per_spot!r}.")
    rng = np.random.default_rng(random_state)
    codes = np.zeros((n_genes, n_regions))
    for count in (n_genes // 10, n_genes // 2):
        codes[np.arange(count), rng.integers(n_regions, size=count)] = np.log(rng.uniform(1.5, 4, count))
    level = rng.normal(0, 1, n_genes)

    coords = _disc_of_spots(n_spots)
    region = np.concatenate([_layers(coords, n_regions, rng) for _ in range(n_sections)])
    blocks = []
    for in_section in region.reshape(n_sections, n_spots):
        section_level = level + rng.normal(0, 0.3, n_genes)
        blocks += _counts(np.exp(section_level + codes.T), in_section, reads_per_spot, rng)

    names = [f"simulated_{number + 1}" for number in range(n_sections)]
    obs = pd.DataFrame(
        {
            "library_id": pd.Categorical.from_codes(np.repeat(np.arange(n_sections), n_spots), names),
            "true_region": pd.Categorical.from_codes(
                region, [f"layer_{number}" for number in range(n_regions)]
            ),
        },
        index=[f"spot_{number}" for number in range(len(region))],
    )
    var = pd.DataFrame(index=[f"gene_{number}" for number in range(n_genes)])
    adata = AnnData(sparse.vstack(blocks, format="csr"), obs, var)
    adata.obsm["spatial"] = np.tile(coords, (n_sections, 1))
    adata.varm["true_codes"] = codes
    return adata


def _counts(
    rates: np.ndarray, region: np.ndarray, reads_per_spot: float, rng: np.random.Generator
) -> list[sparse.csr_matrix]:
    """Draw one section's counts in blocks of spots, from the genes' `rates` in each region."""
    shares = rates / rates.sum(axis=1, keepdims=True)
    blocks = []
    for part in np.array_split(region, 1 + len(region) * rates.shape[1] // _MAX_BLOCK_ENTRIES):
        mean = reads_per_spot * rng.lognormal(0, 0.4, (len(part), 1)) * shares[part]
        counts = rng.poisson(mean * rng.gamma(1 / _DISPERSION, _DISPERSION, mean.shape))
        blocks.append(sparse.csr_matrix(counts.astype(np.float32)))
    return blocks


def _disc_of_spots(n_spots: int) -> np.ndarray:
    """Return the `n_spots` points of a hexagonal grid that are nearest to its centre."""
    reach = int(np.sqrt(n_spots)) + 2
    row, column = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    grid = _SPOT_SPACING * np.column_stack([column + (row % 2) / 2, row * np.sqrt(3) / 2])
    disc = grid[np.sort(np.argsort(np.hypot(*grid.T), kind="stable")[:n_spots])]
    return disc - disc.min(axis=0)


def _layers(coords: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Assign each spot to one of `count` wavy rings of equal size around a random centre."""
    centre = rng.uniform(0.25, 0.45, 2)
    phase = rng.uniform(0, 2 * np.pi, 2)
    x, y = (coords / (np.ptp(coords) + 1) - centre).T
    angle = np.arctan2(y, x)
    radius = np.hypot(x, y) * (1 + 0.15 * np.sin(2 * angle + phase[0]) + 0.08 * np.sin(5 * angle + phase[1]))
    rank = np.argsort(np.argsort(radius, kind="stable"))
    return rank * count // len(rank)
