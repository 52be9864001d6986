"""Turn the engine's atoms and supports into the maps and codes that are stored."""

import numpy as np

from mscapps.engine import Encoding, scatter
from mscapps.tissue.results.fields import GeneResults

# Codes are averaged over this many of each gene's most probable supports.
N_SUPPORTS = 16
# A gene keeps its code for an atom only if the supports that hold the atom have this much probability.
_MIN_PROBABILITY = 0.25
# This is added to every atom's number of genes, so that a map which no gene follows does not vanish.
_PSEUDO_GENES = 0.1


def scaled_for_use(
    atoms: np.ndarray, found: Encoding, used: np.ndarray
) -> tuple[np.ndarray, GeneResults, np.ndarray]:
    """Scale each map to a variance in proportion to the genes that follow it, and put the largest first.

    Return the spots × K maps, the genes' results with their codes scaled to match, and the atoms' order.
    """
    n_atoms, n_spots = atoms.shape
    codes, scores = likely_codes(found, n_atoms)
    norms = np.linalg.norm(atoms, axis=1).astype(np.float64) + 1e-300
    atoms = atoms / norms[:, None]
    codes = codes * norms
    shares = codes**2 / (np.sum(codes**2, axis=1, keepdims=True) + 1e-300)
    genes_following = shares.sum(axis=0) + _PSEUDO_GENES
    scale = np.sqrt(n_spots * genes_following / genes_following.mean())
    order = np.argsort(-scale, kind="stable")
    noise = found.noise_variance if found.dispersion is None else found.dispersion
    genes = GeneResults(
        used, (codes / scale)[:, order], scores[:, order], found.atom_probabilities[:, order], noise
    )
    return (atoms.T * scale)[:, order], genes, order


def likely_codes(found: Encoding, n_atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each gene's posterior mean codes on its most probable atoms, and their z-scores.

    These predict better than the coefficients of the best support, which for a weak gene is often empty. The
    posterior variance is the sum of the variances within supports and between them.
    """
    weight = found.probabilities / found.probabilities.sum(axis=1, keepdims=True)
    n_genes, _, sparsity = found.supports.shape

    def expected(values: np.ndarray) -> np.ndarray:
        dense = scatter(found.supports.reshape(-1, sparsity), values.reshape(-1, sparsity), n_atoms)
        return np.einsum("gs,gsk->gk", weight, dense.reshape(n_genes, -1, n_atoms))

    modes = found.coefficients.astype(np.float64)
    probability = expected(np.ones_like(modes))
    mean = expected(modes)
    within = expected(found.standard_errors.astype(np.float64) ** 2)
    between = np.maximum(expected(modes**2) - mean**2, 0)
    rank = np.argsort(np.argsort(-probability, axis=1, kind="stable"), axis=1)
    codes = np.where((rank < sparsity) & (probability > _MIN_PROBABILITY), mean, 0)
    return codes, codes / (np.sqrt(within + between) + 1e-30)
