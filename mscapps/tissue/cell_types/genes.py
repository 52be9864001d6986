"""Match the spots' genes to the reference, and choose those that tell the types apart."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import xlogy

from mscapps.messages import InputError, counted, examples, warn
from mscapps.tissue.cell_types.reference import FEW_CELLS, Reference
from mscapps.tissue.prepare.gene_matching import same_genes

_MIN_GENES = 10
# With fewer genes for each type than this, the shares are poorly determined.
_FEW_GENES_PER_TYPE = 3
# This share of the genes is chosen by their variation among spots, so that a type that the reference lacks
# shows.
_SHARE_FROM_SPOTS = 0.25
# Two types are alike in the reference if their genes' squared t statistics have a mean and a maximum below
# these. Only genes with this many reads count.
_ALIKE_MEAN, _ALIKE_MAXIMUM, _AMPLE_READS = 1.4, 20.0, 20
# They are alike in the spots if a typical spot of one is, in the mean, less than this much likelier under it
# (log).
_MIN_LOG_LIKELIHOOD_RATIO = 1.0


def matched(var: pd.DataFrame, reference: Reference) -> tuple[np.ndarray, Reference]:
    """Return the positions in `var` of the shared genes, and the reference on those genes."""
    rows = same_genes(var, reference.var)
    n_exact = np.count_nonzero(rows >= 0)
    if n_exact < min(len(var), len(reference.var)) / 2:
        caseless = same_genes(_in_upper_case(var), _in_upper_case(reference.var))
        if np.count_nonzero(caseless >= 0) > 2 * n_exact:
            first = np.flatnonzero((caseless >= 0) & (rows < 0))[0]
            warn(
                f"The genes' names differ in case ({var.index[first]!r} in the spots, "
                f"{reference.var.index[caseless[first]]!r} in the reference), as those of two species do. "
                "They were matched whatever their case, which finds most orthologues of mouse and human "
                "genes. Check that this is the reference you meant."
            )
            rows = caseless
    shared = np.flatnonzero(rows >= 0)
    needed = max(min(_MIN_GENES, len(var)), len(reference.names))
    if len(shared) < needed:
        raise InputError(
            f"The spots and the reference share {counted(len(shared), 'gene')}, and "
            f"{counted(len(reference.names), 'type')} need at least {needed}. The spots have "
            f"{examples(var.index)} and the reference has {examples(reference.var.index)}.",
            _remedy(var.index, reference.var.index),
        )
    return shared, reference.subset(genes=rows[shared])


def _in_upper_case(var: pd.DataFrame) -> pd.DataFrame:
    text = var.select_dtypes(exclude=["number", "bool"]).astype(object).fillna("").astype(str)
    return text.map(str.upper).set_axis(var.index.astype(str).str.upper())


def _remedy(ours: pd.Index, theirs: pd.Index) -> str:
    """Name the likely reason why two lists of genes do not match."""
    prefixes = [
        names.astype(str).str.extract(r"^(ENS[A-Z]*)\d", expand=False).dropna() for names in (ours, theirs)
    ]
    if all(map(len, prefixes)) and prefixes[0][0] != prefixes[1][0]:
        return "These are the Ensembl ids of two species. Rename the reference's genes to their orthologues."
    if any(map(len, prefixes)) and not all(map(len, prefixes)):
        return "One has Ensembl ids and the other symbols. Add a column 'gene_ids' or 'symbol' to var."
    return "Use a reference of the same species that has more of these genes."


def informative(
    var: pd.DataFrame, sample: sparse.csr_array, reference: Reference | None, most: int, keep_unknown: bool
) -> np.ndarray:
    """Choose at most `most` columns of a `sample` of spots, whose genes are those of `var` and the reference.

    The types take turns to pick the gene that adds most to their divergence from the mean type. Genes that
    the reference never read are kept only with `keep_unknown`. Mitochondrial genes follow the protocol more
    than the type, and are left out.
    """
    usable = (sample.sum(axis=0) > 0) & ~var.index.astype(str).str.upper().str.startswith("MT-")
    if reference is not None and not keep_unknown:
        usable &= reference.reads.any(axis=0)
    genes = np.flatnonzero(usable)
    if len(genes) <= most:
        return genes
    turn = _ranks(_deviance(sample[:, genes])).astype(np.float64)
    if reference is not None:
        reads = reference.reads[:, genes]
        profiles = reads / np.maximum(reads.sum(axis=1, keepdims=True), 1e-300)
        mean = profiles.mean(axis=0) + 1e-300
        gain = np.where(profiles > mean, xlogy(profiles, profiles / mean) - profiles + mean, 0)
        by_types = _ranks(-np.min([np.where(row > 0, _ranks(row), len(row)) for row in gain], axis=0))
        turn = np.minimum(turn / _SHARE_FROM_SPOTS, by_types / (1 - _SHARE_FROM_SPOTS))
    return np.sort(genes[np.argsort(turn, kind="stable")[:most]])


def _ranks(scores: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(-scores, kind="stable"), kind="stable")


def _deviance(counts: sparse.csr_array) -> np.ndarray:
    """Compute half of each gene's Poisson deviance from a constant share of the reads."""
    depth, totals = counts.sum(axis=1), counts.sum(axis=0)
    expected = np.repeat(depth, np.diff(counts.indptr)) * (totals / totals.sum())[counts.indices]
    return np.bincount(counts.indices, xlogy(counts.data, counts.data / expected), counts.shape[1])


def with_enough_genes(reference: Reference) -> Reference:
    """Drop the types that have no reads in the chosen genes, and warn if the genes are few."""
    n_types, n_genes = reference.reads.shape
    if n_genes < max(n_types, 2):
        raise InputError(
            f"Only {counted(n_genes, 'shared gene')} with reads could be used, too few for "
            f"{counted(n_types, 'type')}. Use more genes, or merge related types."
        )
    if n_genes < _FEW_GENES_PER_TYPE * n_types:
        warn(
            f"Only {n_genes} shared genes tell {n_types} types apart, so their shares are uncertain. Use "
            "more genes, or merge related types."
        )
    silent = ~reference.reads.any(axis=1)
    if silent.any():
        warn(
            f"Left out {examples(reference.names[silent])}, of which the reference has no reads in the "
            "shared genes."
        )
    return reference.subset(types=~silent)


def warn_of_alike_types(reference: Reference, depth: float) -> list[tuple[str, str]]:
    """Warn of each pair of types that the reference, or spots with `depth` reads, cannot tell apart."""
    totals = reference.reads.sum(axis=1, keepdims=True)
    profiles = reference.reads / totals
    pairs = []
    for a, b in combinations(range(len(profiles)), 2):
        # For similar profiles, this is the Kullback-Leibler divergence.
        divergence = 2 * np.sum((np.sqrt(profiles[a]) - np.sqrt(profiles[b])) ** 2)
        if depth * divergence < _MIN_LOG_LIKELIHOOD_RATIO or _differ_only_by_chance(reference, [a, b]):
            pairs.append((reference.names[a], reference.names[b]))
    if pairs:
        listed = "; ".join(f"{a!r} and {b!r}" for a, b in pairs[:5]) + ("; ..." if len(pairs) > 5 else "")
        warn(
            f"These types cannot be told apart by the shared genes: {listed}. Only the sum of their "
            "shares is reliable. Merge them in the reference, or add their shares."
        )
    return pairs


def _differ_only_by_chance(reference: Reference, pair: list[int]) -> bool:
    """Tell whether two types' profiles differ no more than two samples of one type's cells would."""
    n_cells, reads = reference.n_cells[pair, None], reference.reads[pair]
    if reference.squares is None or n_cells.min() < FEW_CELLS:
        return False
    totals = reads.sum(axis=1, keepdims=True)
    variance = np.sum(np.maximum(reference.squares[pair], reads) / totals**2, axis=0)
    ample = reads.sum(axis=0) >= _AMPLE_READS
    squared = np.diff(reads / totals, axis=0)[0, ample] ** 2 / variance[ample]
    return bool(ample.any() and squared.mean() < _ALIKE_MEAN and squared.max() < _ALIKE_MAXIMUM)
