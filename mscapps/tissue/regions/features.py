"""Prepare the features that regions are found from, so that neither depth nor sections become regions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.linalg import orth
from scipy.special import softmax
from scipy.stats import chi2

from mscapps.messages import Advice, InputError, InputKeyError, InputTypeError, Message, counted
from mscapps.storage.anndata_record import fit_record
from mscapps.tissue.regions.neighbourhoods import STATES, k_means, principal_scores, sample_indices
from mscapps.tissue.spots.neighbours import Spots, group_matrix

# More features than this for the spots would let any division seem to fit.
_SPOTS_PER_FEATURE, _FEATURES_RANGE = 10, (5, 50)
_DEPTH_DEGREE = 3
# Few reads say little about depth, and a polynomial would follow them too far.
_DEPTH_QUANTILES = (0.002, 0.998)
# These are the significance levels for an effect of a spot's own depth, and of its neighbours' besides.
_ANY_EFFECT, _TISSUE_EFFECT = 0.05, 1e-4
_SHIFT_ITERATIONS = 15
_MAX_SPOTS_FOR_SHIFTS = 20_000


class Features(NamedTuple):
    """Spots × features in the canonical order, and whether they were corrected for depth and for sections."""

    values: np.ndarray
    without_depth: bool
    aligned: bool

    @classmethod
    def of(cls, values: np.ndarray, spots: Spots, log_depth: np.ndarray | None, align: bool) -> "Features":
        """Remove the effect of `log_depth`, if it is given and has one, and `align` the sections if asked."""
        values, has_depth = independent_features(values), False
        if log_depth is not None and _follow_depth(values, log_depth, spots.sections):
            values, has_depth = without_depth(values, log_depth, spots), True
        if align := align and len(np.unique(spots.sections)) > 1:
            values = with_sections_aligned(values, spots.sections)
        return cls(independent_features(values), has_depth, align)


def checked_embedding(adata: AnnData, use_rep: object) -> np.ndarray:
    """Return ``obsm[use_rep]`` as spots × features, or refuse it."""
    if not isinstance(use_rep, str):
        raise InputTypeError(
            Message(
                "`use_rep` must name an entry of obsm, not be a {kind}. Store the embedding there first.",
                kind=type(use_rep).__name__,
            )
        )
    if use_rep not in adata.obsm:
        advice = Advice("set `use_rep` to one of {names}", "leave it out", names=list(adata.obsm))
        raise InputKeyError(f"The data have no obsm[{use_rep!r}].", advice)
    stored = adata.obsm[use_rep]
    try:
        values = np.asarray(stored.toarray() if sparse.issparse(stored) else stored, np.float64)
    except (ValueError, TypeError):
        raise InputError(f"obsm[{use_rep!r}] holds other things than numbers. Drop those columns.") from None
    values = values.reshape(adata.n_obs, -1)
    if n_bad := np.count_nonzero(~np.isfinite(values).all(axis=1)):
        raise InputError(
            f"obsm[{use_rep!r}] has NaN or infinite values for {counted(n_bad, 'spot')}. Remove those spots, "
            "or compute it again for all."
        )
    if not np.ptp(values, axis=0).any():
        raise InputError(f"obsm[{use_rep!r}] is the same for every spot. Choose another embedding.")
    return values


def independent_features(values: np.ndarray) -> np.ndarray:
    """Rotate to the leading principal components, drop those that do not vary, and remove the unit."""
    centred = values - values.mean(axis=0)
    most = int(np.clip(len(values) // _SPOTS_PER_FEATURE, *_FEATURES_RANGE))
    scores = principal_scores(centred / (np.abs(centred).max() or 1), most)
    spread = scores.std(axis=0)
    return scores[:, spread >= 1e-5 * spread[0]] / (spread[0] or 1)


def stored_log_depth(adata: AnnData, key: str) -> np.ndarray:
    """Return each spot's log depth, which is constant if the fit did not model it."""
    design = adata.obsm.get(f"{key}_design")
    # Release 0.1 has only the column of obs, from which each section's mean was taken.
    in_design = isinstance(design, pd.DataFrame) and "log_depth" in design
    depth = design["log_depth"] if in_design else adata.obs.get(f"{key}_log_depth", np.zeros(adata.n_obs))
    return np.nan_to_num(np.asarray(depth, np.float64))


def selected_share(adata: AnnData, key: str) -> float:
    """Say how far the genes may have been chosen for their pattern: 1 if half of them or fewer were kept."""
    rule = fit_record(adata, key).get("record", {}).get("genes")
    if rule in ("detected", "total", "shortlist"):
        return float(rule == "shortlist")
    return float(min(adata.n_vars / max(np.sum(adata.var.get(f"{key}_used", 0)), 1) - 1, 1))


def _follow_depth(features: np.ndarray, log_depth: np.ndarray, sections: np.ndarray) -> bool:
    """Tell whether depth varies within the sections, and the features predict it: n R² against chi²."""
    depth, basis = centred_within(log_depth[:, None], sections), orth(centred_within(features, sections))
    if depth.std() < 1e-3:
        return False
    return bool(np.sum((basis.T @ depth) ** 2) / depth.var() > chi2.isf(_ANY_EFFECT, max(basis.shape[1], 1)))


def without_depth(features: np.ndarray, log_depth: np.ndarray, spots: Spots) -> np.ndarray:
    """Remove what a cubic in log depth explains, but keep real differences between deep and shallow areas.

    Logarithms of few reads are biased, and the bias follows a spot's own depth alone. If the depth of its
    neighbours tells more about a spot, then deep and shallow areas are different tissue (Mundlak's 1978
    test). The cubic is then fitted to the differences between neighbours, from which the tissue cancels.
    """
    depth = np.clip(log_depth, *np.quantile(log_depth, _DEPTH_QUANTILES))
    depth = (depth - depth.mean()) / (depth.std() or 1)
    powers = centred_within(depth[:, None] ** np.arange(1, _DEPTH_DEGREE + 1), spots.sections)
    within = centred_within(features, spots.sections)

    def fitted(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return powers @ np.linalg.lstsq(terms, values, rcond=1e-6)[0]

    def from_neighbours(values: np.ndarray) -> np.ndarray:
        degree = spots.graph.sum(axis=1)[:, None]
        return (degree * values - spots.graph @ values) / np.maximum(degree, 1)

    explained = fitted(within, powers)
    nearby = centred_within(depth[:, None] - from_neighbours(depth[:, None]), spots.sections)
    if _are_related(nearby - fitted(nearby, powers), within - explained):
        explained = fitted(from_neighbours(within), from_neighbours(powers))
    return features - explained


def _are_related(column: np.ndarray, residuals: np.ndarray) -> bool:
    """Test a centred column against all of the residuals, allowing spots to differ in their noise."""
    products = column * orth(residuals)
    statistic = np.sum(products.sum(axis=0) ** 2 / (np.sum(products**2, axis=0) + 1e-300))
    return bool(statistic > chi2.isf(_TISSUE_EFFECT, max(products.shape[1], 1)))


def with_sections_aligned(features: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Shift each section so that its spots match the same expression states as those of the others.

    Centring alone would move a section that has more of one region than the others do. So it is only the
    start for EM on a mixture of states, in which each section has a shift of its own.
    """
    rng = np.random.default_rng(0)
    centred = centred_within(features, sections)
    # Whitening halfway lets more than the first few components count.
    scale = np.sqrt(centred.std(axis=0)) + 1e-12
    sample = sample_indices(len(features), rng, _MAX_SPOTS_FOR_SHIFTS)
    points, section = centred[sample] / scale, sections[sample]
    members = group_matrix(section).T
    sizes = np.maximum(members.sum(axis=1), 1)[:, None]
    states = k_means(points, STATES, rng)
    centres, width = states.cluster_centers_, 2 * states.inertia_ / points.size + 1e-12
    shifts = np.zeros((sections.max() + 1, features.shape[1]))
    for _ in range(_SHIFT_ITERATIONS):
        shifted = points - shifts[section]
        membership = softmax((shifted @ centres.T - 0.5 * np.sum(centres**2, axis=1)) / width, axis=1)
        centres = membership.T @ shifted / (membership.sum(axis=0)[:, None] + 1e-9)
        shifts[: len(sizes)] = members @ (points - membership @ centres) / sizes
    return centred - (scale * shifts)[sections]


def centred_within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Subtract each group's mean."""
    sizes = np.maximum(np.bincount(groups), 1)[:, None]
    return values - (group_matrix(groups).T @ values / sizes)[groups]
