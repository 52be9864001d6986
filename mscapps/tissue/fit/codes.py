"""From the engine's atoms and supports to the maps and codes that are stored."""

import numpy as np

from mscapps.engine import Encoding, scatter
from mscapps.tissue.results.fields import GeneResults

# Codes are averaged over so many of a gene's supports.
SUPPORTS = 16
# A gene keeps its code for an atom that has this much of their weight.
_LIKELY = 0.25
# Counted among every atom's genes, so that a map which none follows does not vanish.
_SPARE_GENES = 0.1


def scaled_for_use(
    atoms: np.ndarray, found: Encoding, used: np.ndarray
) -> tuple[np.ndarray, GeneResults, np.ndarray]:
    """Give each map a variance in proportion to the genes that follow it, and put the largest first."""
    n_atoms, n_spots = atoms.shape
    codes, scores = likely_codes(found, n_atoms)
    norms = np.linalg.norm(atoms, axis=1).astype(np.float64) + 1e-300
    atoms = atoms / norms[:, None]
    codes = codes * norms
    shares = codes**2 / (np.sum(codes**2, axis=1, keepdims=True) + 1e-300)
    genes_following = shares.sum(axis=0) + _SPARE_GENES
    scale = np.sqrt(n_spots * genes_following / genes_following.mean())
    order = np.argsort(-scale, kind="stable")
    noise = found.noise_variance if found.dispersion is None else found.dispersion
    genes = GeneResults(
        used, (codes / scale)[:, order], scores[:, order], found.atom_probabilities[:, order], noise
    )
    return (atoms.T * scale)[:, order], genes, order


def likely_codes(found: Encoding, n_atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means on each gene's likeliest atoms, and those over their standard deviations.

    They predict better than the coefficients of one support, which for a weak gene is often the empty one.
    """
    weight = found.probabilities / found.probabilities.sum(axis=1, keepdims=True)
    n_genes, _, sparsity = found.supports.shape

    def expected(values: np.ndarray) -> np.ndarray:
        dense = scatter(found.supports.reshape(-1, sparsity), values.reshape(-1, sparsity), n_atoms)
        return np.einsum("gs,gsk->gk", weight, dense.reshape(n_genes, -1, n_atoms))

    modes = found.coefficients.astype(np.float64)
    chance = expected(np.ones_like(modes))
    mean = expected(modes)
    within = expected(found.standard_errors.astype(np.float64) ** 2)
    between = np.maximum(expected(modes**2) - mean**2, 0)
    rank = np.argsort(np.argsort(-chance, axis=1, kind="stable"), axis=1)
    codes = np.where((rank < sparsity) & (chance > _LIKELY), mean, 0)
    return codes, codes / (np.sqrt(within + between) + 1e-30)
