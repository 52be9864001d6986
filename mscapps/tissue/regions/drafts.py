"""Draft the regions many times over, with three kinds of clustering, at several scales and numbers.

No one clustering suits all tissue. A Gaussian mixture of averaged components follows layers, a mixture of
neighbourhood compositions is not misled by a few unusual cells, and a graph of similar spots keeps together
nuclei of unequal size. Their mistakes differ, so what the drafts agree on is better than any of them.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from mscapps.messages import with_progress
from mscapps.tissue.regions.mixture import RIDGE, fit_mixture
from mscapps.tissue.regions.neighbourhoods import Tissue, k_means, principal_scores, sample_indices
from mscapps.tissue.spots.neighbours import average_neighbours, group_matrix

# A view of the tissue has one of these multiples of its rounds of averaging, and one of these numbers of
# components. Each kind of clustering divides each view into several numbers of groups.
_SCALES, _WIDTHS, _COUNTS_PER_VIEW = (0.5, 1, 1.5), (6, 9, 12, 15), 4
_OWN_WEIGHT = 2.0
# Compositions spread their information over a few more components.
_EXTRA_COMPOSITION_COMPONENTS = 3
_COMPONENT_RIDGE = 1e-3
_MIN_GROUPS, _MOST_GROUPS_RANGE = 3, (5, 14)
_MAX_FITTED_SPOTS = 1200
_N_SIMILAR_SPOTS, _SPOTS_PER_CLUMP, _CLUMPS_RANGE = 10, 8, (20, 60)
KINDS = ("components", "composition", "graph")
N_DRAFTS = len(KINDS) * len(_SCALES) * len(_WIDTHS) * _COUNTS_PER_VIEW


def most_groups(n_spots: int, n_regions: int) -> int:
    """Return the number of groups in the finest drafts: more in larger tissue, and more than `n_regions`."""
    by_size = int(np.clip(np.sqrt(n_spots) / 3, *_MOST_GROUPS_RANGE))
    return max(by_size, n_regions + 1 + n_regions // 8)


def draft_regions(
    tissue: Tissue, components: np.ndarray, sample: np.ndarray, most: int, rng: np.random.Generator,
    progress: bool,
) -> np.ndarray:  # fmt: skip
    """Return drafts × spots labels for a `sample` of the spots, in drafts of up to `most` groups."""
    n_views = len(_SCALES) * len(_WIDTHS)
    counts = np.linspace(_MIN_GROUPS - 0.49, most + 0.49, _COUNTS_PER_VIEW * n_views).round().astype(int)
    # Every view gets coarse and fine numbers. 5 and 12 have no common factor, so all numbers are used.
    counts = counts.reshape(_COUNTS_PER_VIEW, n_views).T[np.arange(n_views) * 5 % n_views]
    views = zip(_views(tissue, components, sample, rng), counts, strict=True)
    drafts: dict[str, list[np.ndarray]] = {"components": [], "composition": [], "graph": []}
    for (averaged, composition), numbers in with_progress(
        views, "Drafting regions", "views", progress, n_views
    ):
        drafts["components"] += [_by_mixture(averaged, count, _COMPONENT_RIDGE, rng) for count in numbers]
        drafts["composition"] += [_by_mixture(composition, count, RIDGE, rng) for count in numbers]
        drafts["graph"] += _by_graph(averaged, numbers, rng)
    return np.vstack([drafts[kind] for kind in KINDS])


def _views(
    tissue: Tissue, components: np.ndarray, sample: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the sample's averaged components and compositions, at each width and scale."""

    def at_each_scale(values: np.ndarray) -> Iterator[np.ndarray]:
        for more in np.diff(np.ceil(np.multiply(_SCALES, tissue.rounds)), prepend=0):
            values = average_neighbours(tissue.graph, values, int(more), _OWN_WEIGHT)
            yield values[sample].astype(np.float64)

    averaged = list(at_each_scale(components[:, : max(_WIDTHS)].astype(np.float32)))
    for width in _WIDTHS:
        for means, shares in zip(averaged, at_each_scale(tissue.states(rng)), strict=True):
            composition = principal_scores(np.sqrt(shares), width + _EXTRA_COMPOSITION_COMPONENTS)
            yield means[:, :width] - means[:, :width].mean(axis=0), composition


def _by_mixture(points: np.ndarray, count: int, ridge: float, rng: np.random.Generator) -> np.ndarray:
    some = sample_indices(len(points), rng, max(_MAX_FITTED_SPOTS, count))
    return fit_mixture(points[some], count, ridge, rng).log_odds(points).argmax(axis=1)


def _by_graph(points: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Join similar spots in a graph, and merge small clumps of them into each number of groups.

    The two groups that merge have the most edges between them for their sizes, w_ab / (w_a w_b). Modularity,
    which Leiden maximises, joins them in that order as its resolution falls (Bonald et al. 2018).
    """
    n_clumps = max(int(np.clip(len(points) // _SPOTS_PER_CLUMP, *_CLUMPS_RANGE)), 2 * counts.max())
    clump = np.unique(k_means(points, n_clumps, rng, max_iter=8).labels_, return_inverse=True)[1]
    similar = NearestNeighbors(n_neighbors=min(_N_SIMILAR_SPOTS, len(points) - 1), algorithm="brute")
    members = group_matrix(clump)
    edges = (members.T @ sparse.csr_array(similar.fit(points).kneighbors_graph()) @ members).toarray()
    # Groups without an edge between them are merged last, the nearest first.
    centres = members.T @ points / np.bincount(clump)[:, None]
    edges += edges.T + 1e-6 / (1 + cdist(centres, centres))
    weight, group = edges.sum(axis=1), np.arange(len(edges))
    np.fill_diagonal(edges, -np.inf)
    groups = {len(edges): group}
    for count in range(len(edges) - 1, counts.min() - 1, -1):
        kept, gone = np.unravel_index(np.argmax(edges / np.outer(weight, weight)), edges.shape)
        edges[kept] = edges[:, kept] = edges[kept] + edges[gone]
        edges[gone] = edges[:, gone] = -np.inf
        weight[kept] += weight[gone]
        groups[count] = group = np.where(group == gone, kept, group)
    return [np.unique(groups[min(count, len(edges))], return_inverse=True)[1][clump] for count in counts]
