"""The drafts, their consensus and the measure of spatial pattern, against independent answers."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

from mscapps.tissue.regions.consensus import Consensus, assign_to_every
from mscapps.tissue.regions.drafts import _by_graph
from mscapps.tissue.regions.features import with_sections_aligned
from mscapps.tissue.regions.neighbourhoods import spatial_components
from mscapps.tissue.regions.pattern import pattern_within
from mscapps.tissue.spots.neighbours import spot_graph

PLACES = np.mgrid[:30, :30].reshape(2, -1).T.astype(float)
GRAPH = spot_graph(PLACES, np.zeros(900, int))


def test_the_consensus_is_average_linkage_and_beats_every_draft():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(4), [60, 40, 30, 20])
    drafts = np.where(rng.random((40, 150)) < 0.3, rng.integers(4, size=(40, 150)), truth)
    consensus = Consensus.of(drafts, 4)
    merges = linkage(pdist(drafts.T, "hamming"), "average")
    assert adjusted_rand_score(fcluster(merges, 4, "maxclust"), consensus.labels[4]) == 1
    assert adjusted_rand_score(truth, consensus.labels[4]) == 1
    assert max(adjusted_rand_score(truth, draft) for draft in drafts) < 0.75
    together = sorted(split.together for split in consensus.splits)
    np.testing.assert_allclose(together, 1 - merges[:-4:-1, 2], atol=1e-6)
    np.testing.assert_array_equal(consensus.merged(consensus.labels[4], 2), consensus.labels[2])


@pytest.mark.parametrize(("n_apart", "comes_first"), [(10, True), (7, False)])
def test_a_small_focus_is_split_off_before_a_large_area_only_if_it_is_far_more_distinct(n_apart, comes_first):
    """Of ten drafts, `n_apart` set a focus apart from the first half, and five divide the second half."""
    spots = np.arange(200)
    focus, second = spots < 8, spots >= 100
    drafts = [np.where(second, 2 + spots % 2 * (n < 5), focus & (n < n_apart)) for n in range(10)]
    # One more draft parts only the halves, so that they come first.
    labels = Consensus.of(np.array([*drafts, second]), 3).labels[3]
    assert (labels[0] != labels[50]) == comes_first
    assert (labels[100] != labels[101]) != comes_first


def test_no_column_is_left_empty():
    scores = np.array([[5.0, 0, 0], [5, 4, 0], [5, 0, 1], [0, 1, 9]])
    assert assign_to_every(scores).tolist() == [0, 1, 0, 2]


def test_the_graph_keeps_together_groups_of_unequal_size_and_spread():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(3), [400, 60, 40])
    points = rng.normal(size=(500, 2)) * np.array([3, 0.3, 0.3])[group, None]
    points += np.array([[0, 0], [15, 0], [15, 4]])[group]
    assert adjusted_rand_score(group, _by_graph(points, np.array([3]), rng)[0]) > 0.98


def test_spatial_components_put_a_faint_pattern_before_loud_noise():
    features = np.random.default_rng(0).normal(size=(900, 4)) * [2, 2, 2, 0.1]
    features[:, 3] += np.sin(PLACES[:, 0] / 4)
    first = spatial_components(features, GRAPH)[:, 0]
    assert abs(np.corrcoef(first, features[:, 3])[0, 1]) > 0.8


def test_noise_has_the_pattern_that_theory_gives_and_regions_explain_theirs():
    noise, side = np.random.default_rng(0).normal(size=(900, 30)), (PLACES[:, 0] > 14).astype(int)
    none, some = np.zeros(900, int), noise + 0.4 * side[:, None]
    assert pattern_within(none, noise, GRAPH, 0).strength == pytest.approx(np.sqrt(120 / GRAPH.nnz), rel=0.2)
    whole, left = (pattern_within(labels, some, GRAPH, 0) for labels in (none, side))
    assert left.strength < left.chance < whole.strength


def test_sections_are_matched_although_their_shares_of_the_regions_differ():
    rng = np.random.default_rng(0)
    section = np.repeat([0, 1], 600)
    region = np.concatenate([rng.choice(3, 600, p=shares) for shares in ([0.5, 0.3, 0.2], [0.2, 0.3, 0.5])])
    truth = 5 * np.eye(3, 6)[region] + rng.normal(size=(1200, 6))
    error = with_sections_aligned(truth + 20 * section[:, None], section) - truth
    centred = np.linalg.norm(truth[:600].mean(axis=0) - truth[600:].mean(axis=0))
    assert np.linalg.norm(error[0] - error[-1]) < 0.25 * centred
