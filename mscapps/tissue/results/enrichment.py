"""Measure how far each gene is enriched where each map is high, and rank a programme's genes by it.

On the log scale one atom can cancel another, so a large and certain code does not make a gene a marker. The
observed values decide which genes are listed.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logsumexp

from mscapps.compute.blocks import per_row
from mscapps.messages import note, warn
from mscapps.storage.anndata_record import fit_call, fit_record, stored_params
from mscapps.tissue.prepare.expression import all_values
from mscapps.tissue.results.fields import fitted_sections, stored_atoms, stored_gene_matrix
from mscapps.tissue.results.observed import Observed, find_observed
from mscapps.tissue.spots.neighbours import group_matrix

# A map counts as high in this share of the spots.
HIGH_SHARE = 0.05
# This many of a programme's genes define its colour scale and its level.
N_TOP_GENES = 5
# A change must exceed this many standard errors.
_MIN_STANDARD_ERRORS = 2
# Fold changes are limited to this factor either way, so that a gene without reads has a finite logarithm.
_MAX_FOLD_CHANGE = 1024
_MATRICES = ("change", "specificity", "slopes")


@dataclass(frozen=True)
class Enrichment:
    """What the observed values say of each gene and atom.

    `change` is the log2 fold change where the map is high, or for normalised values the difference.
    `specificity` sets the rank. It is positive for a gene that goes up, negative for one that goes down, and
    zero for one that is not listed. `slopes` are like codes, but scaled so that the map times the slope gives
    the observed change. `means` are the genes' mean values, for counts per unit of depth.
    `remark` is for the user, if the values were not simply at hand.
    """

    change: np.ndarray
    specificity: np.ndarray
    slopes: np.ndarray
    means: np.ndarray
    remark: str = ""
    is_checked: bool = True

    def ranked(self, n_genes: int | None, direction: str | None) -> list[NDArray[np.intp]]:
        """Return for each atom the positions of the genes that go "up" or "down" with it, best first.

        Without a `direction`, the genes that go down follow those that go up, with the best of them last.
        """
        ranked = []
        for values in self.specificity.T:
            genes = np.flatnonzero(np.abs(values) > 0)
            genes = genes[np.argsort(-values[genes], kind="stable")]
            if direction == "up":
                genes = genes[values[genes] > 0]
            elif direction == "down":
                genes = genes[values[genes] < 0][::-1]
            ranked.append(genes[:n_genes])
        return ranked

    def leading_genes(self) -> list[NDArray[np.intp]]:
        """Return each atom's top genes that go up or, if it has none, those that go down."""
        sides = zip(self.ranked(N_TOP_GENES, "up"), self.ranked(N_TOP_GENES, "down"), strict=True)
        return [up if len(up) else down for up, down in sides]


def measure_enrichment(
    observed: Observed, maps: np.ndarray, scores: np.ndarray, sections: np.ndarray | None
) -> Enrichment:
    """Compare each gene's values at the two ends of each map with its values overall.

    Let b be the lower confidence bound of a gene's rise, at the end of the map to which its code points. The
    gene is listed if b > 0, and ranked by::

        specificity = score × b × b / (the gene's largest b for any atom)

    The score, a code over its standard error, favours well-measured genes. The last factor keeps an abundant
    gene from leading every programme that it has some part in. If the maps were centred in `sections`, a gene
    must also rise against its level in the sections where the map is high.
    """
    # The stored precision is used, so that the ends hold the spots that the user would find.
    maps = maps.astype(np.float32).astype(np.float64)
    both_ways = np.hstack([maps, -maps])
    ends = sparse.csc_array(both_ways >= np.quantile(both_ways, 1 - HIGH_SHARE, axis=0), dtype=np.float64)
    means = _sums(observed.matrix, np.ones((len(maps), 1)))[:, 0] / observed.depth.sum()
    change, bound = _changes(observed, ends, means, sections)
    high = np.hsplit(change, 2)[0]
    # A gene that goes down must be raised where the map is low, and lowered where it is high.
    belongs = np.hstack([scores > 0, (scores < 0) & (high < 0)])
    bound = np.where(belongs, np.maximum(bound, 0), 0)
    weight = bound**2 / np.maximum(bound.max(axis=1, keepdims=True), 1e-300)
    slopes = np.column_stack(
        [
            _slopes(values[spots] - values.mean(), observed.depth[spots], rise, observed.counts)
            for values, spots, rise in zip(
                both_ways.T, np.split(ends.indices, ends.indptr[1:-1]), change.T, strict=True
            )
        ]
    )
    up, down = np.hsplit(slopes * (bound > 0), 2)
    unit = np.log(2) if observed.counts else 1
    return Enrichment(high / unit, scores * sum(np.hsplit(weight, 2)), up - down, means)


def _sums(matrix: Any, weights: Any, power: int = 1) -> np.ndarray:
    """Sum a power of each gene's values, with each column of a spots × columns matrix as weights."""
    weights = sparse.csr_array(weights)
    return per_row(lambda genes: (genes.astype(np.float64).power(power) @ weights).toarray(), matrix)


def _changes(
    observed: Observed, ends: sparse.csc_array, means: np.ndarray, sections: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Compute each gene's change in each set of spots, and its lower confidence bound.

    In a set, a gene's mean is r = Σy / Σd, for values y and depths d. Its variance, Σ(y - rd)² / (Σd)², comes
    from the spread between spots, so a gene that owes its rise to one spot gets a low bound.
    """
    matrix, depth = observed.matrix, observed.depth
    depths = sparse.csc_array(ends.multiply(depth[:, None]))
    total_depth = np.maximum(depths.sum(axis=0), 1e-300)
    sums = _sums(matrix, ends)
    inside = sums / total_depth
    spread = _sums(matrix, ends, 2) - 2 * inside * _sums(matrix, depths) + inside**2 * (depth @ depths)
    # A few spots can agree by chance, so counts get at least the Poisson's variance.
    error = np.sqrt(np.maximum(spread, sums if observed.counts else 0)) / total_depth

    def change_from(expected: np.ndarray) -> np.ndarray:
        if not observed.counts:
            return inside - expected
        ratio = np.divide(inside, expected, out=np.ones_like(inside), where=expected > 0)
        return np.log(np.clip(ratio, 1 / _MAX_FOLD_CHANGE, _MAX_FOLD_CHANGE))

    change = least = change_from(means[:, None])
    if sections is not None and sections.any():
        members = group_matrix(sections)
        by_section = _sums(matrix, members) / np.maximum(depth @ members, 1e-300)
        least = np.minimum(change, change_from(by_section @ (members.T @ depths).toarray() / total_depth))
    if observed.counts:
        error /= np.maximum(inside, 1e-300)
    return change, least - _MIN_STANDARD_ERRORS * error


def _slopes(heights: np.ndarray, depth: np.ndarray, changes: np.ndarray, is_log: bool) -> np.ndarray:
    """Find for each change the slope s at which s × height gives that change, averaged over these spots."""
    if heights.mean() <= 0 or not depth.any():
        return np.zeros(len(changes))
    if not is_log:
        return changes / heights.mean()
    tried = np.append(0, np.geomspace(1e-4, 10, 200)) / heights.mean()
    reached = [logsumexp(slope * heights, b=depth / depth.sum()) for slope in tried]
    return np.interp(changes, reached, tried)


def write_enrichment(adata: AnnData, key: str, found: Enrichment) -> None:
    """Add the measurements to a fit that has just been written. They have a row for each fitted gene."""
    used = adata.var[f"{key}_used"].to_numpy(bool)

    def for_all_genes(values: np.ndarray) -> np.ndarray:
        full = np.zeros((len(used), *values.shape[1:]), np.float32)
        full[used] = values
        return full

    for name in _MATRICES:
        adata.varm[f"{key}_{name}"] = for_all_genes(getattr(found, name))
    adata.var[f"{key}_mean"] = for_all_genes(found.means)
    # An earlier release that fits again leaves these fields behind, but replaces the record.
    adata.uns[key]["high_share"] = HIGH_SHARE


def enrichment_of(adata: AnnData, key: str) -> Enrichment:
    """Read the measurements of a fit. If it stored none, make them now from the values in `adata`.

    If those values are gone too, the genes are ranked by their scores alone.
    """
    scores = stored_gene_matrix(adata, key, "scores")
    if "high_share" in fit_record(adata, key) and all(f"{key}_{name}" in adata.varm for name in _MATRICES):
        change, specificity, slopes = (stored_gene_matrix(adata, key, name) for name in _MATRICES)
        means = np.asarray(adata.var.get(f"{key}_mean", np.full(adata.n_vars, np.nan)), np.float64)
        return Enrichment(change, specificity, slopes, means)
    observed = find_observed(adata, key) if adata.n_obs and adata.n_vars else None
    if observed is None:
        remark = (
            "The gene lists could not be checked, since this fit stored no fold changes and the values that "
            "it was fitted to are gone. They follow the codes alone, and may name genes that are not raised "
            f"where the map is high. Put those values back in X, or run {fit_call(key)} on them again."
        )
        unknown, codes = np.full(scores.shape, np.nan), stored_gene_matrix(adata, key, "codes")
        return Enrichment(unknown, scores, codes, unknown[:, 0], remark, is_checked=False)
    params = stored_params(adata, key)
    sections = fitted_sections(adata, key).codes if params.section_effects and params.fit_intercept else None
    found = measure_enrichment(observed, stored_atoms(adata, key), scores, sections)
    remark = f"This fit stored no fold changes, so they were measured in {observed.origin}."
    return replace(found, remark=remark) if observed.origin else found


def explain_gene_lists(adata: AnnData, key: str) -> None:
    """Tell the user if the gene lists rest on recovered values, or on none."""
    found = enrichment_of(adata, key)
    # Whoever removed all values knows that they are gone. Values that were overwritten are easily forgotten.
    if not found.is_checked and any(all_values(adata)):
        warn(found.remark)
    elif found.remark:
        note(found.remark)
