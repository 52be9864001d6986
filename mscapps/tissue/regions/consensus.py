"""Combine drafts into one tree of regions, by how often they put two spots together (Fred and Jain 2005)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

# A branch with less than this share of the spots, or fewer than this many, is strays and not a region.
_MIN_SHARE, _MIN_SPOTS = 0.01, 4
# Being together less often than this makes two branches no more distinct.
_LEAST_TOGETHER = 0.02


class Split(NamedTuple):
    """The region `parent` is cut in two. `together` is how often the drafts join a spot from each part."""

    parent: int
    together: float


@dataclass(frozen=True)
class Consensus:
    """Nested divisions of a sample of spots, from one region up.

    The first of the `splits` makes region 1 out of a part of region 0, the next makes region 2, and so on.
    `labels` has each spot's region at each number of regions. `groups` is spots × the groups of all drafts,
    and `draft_of_group` says to which draft each of those belongs.
    """

    splits: list[Split]
    labels: dict[int, np.ndarray]
    groups: sparse.csr_array
    draft_of_group: np.ndarray

    @classmethod
    def of(cls, drafts: np.ndarray, most: int) -> "Consensus":
        """Build the tree by average linkage, and cut it into up to `most` regions."""
        n_drafts, n_spots = drafts.shape
        n_groups = drafts.max(axis=1) + 1
        columns = (drafts.T + np.cumsum(n_groups) - n_groups).ravel()
        groups = sparse.csr_array(
            (np.ones(drafts.size, np.float32), columns, np.arange(n_spots + 1) * n_drafts)
        )
        dense = groups.toarray()
        together = dense @ dense.T / n_drafts
        tree = _Tree(linkage(squareform(1 - together, checks=False), "average"))
        branches, splits, labels = [tree.root], [], {1: np.zeros(n_spots, np.intp)}
        likeness = [together.mean(axis=0)]
        min_spots = max(_MIN_SHARE * n_spots, _MIN_SPOTS)
        while len(branches) < most and min_spots > 0.5:
            forks = [tree.next_fork(branch, min_spots) for branch in branches]
            if (fork := max(forks, key=tree.priority)) < 0:
                min_spots /= 2
                continue
            parent = forks.index(fork)
            splits.append(Split(parent, 1 - tree.height(fork)))
            branches[parent], other = tree.children(fork)
            branches.append(other)
            likeness[parent] = together[tree.spots(branches[parent])].mean(axis=0)
            likeness.append(together[tree.spots(other)].mean(axis=0))
            labels[len(branches)] = assign_to_every(np.array(likeness).T)
        return cls(splits, labels, groups, np.repeat(np.arange(n_drafts), n_groups))

    def merged(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Undo splits until the `labels` have `count` regions."""
        region = np.arange(len(self.splits) + 1)
        for child in range(count, len(region)):
            region[child] = region[self.splits[child - 1].parent]
        return region[labels]

    def stability(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Compute each region's mean Jaccard overlap with its match in the drafts of about `count` groups.

        Its match is the union of the draft's groups that lie more in it than in any other region.
        """
        n_groups = np.bincount(self.draft_of_group)
        distance = np.abs(n_groups - (count + 1))
        drafts = np.flatnonzero(distance <= max(distance.min(), 1))
        shared = np.eye(count)[labels].T @ self.groups
        matched = np.eye(count)[shared.argmax(axis=0)].T
        by_draft = self.draft_of_group[:, None] == drafts
        both, in_match = (shared * matched) @ by_draft, (shared.sum(axis=0) * matched) @ by_draft
        either = np.bincount(labels, minlength=count)[:, None] + in_match - both
        return np.mean(both / np.maximum(either, 1), axis=1)


def assign_to_every(scores: np.ndarray) -> np.ndarray:
    """Give each row its best column. A column that would stay empty takes the row that loses least by it."""
    labels = scores.argmax(axis=1)
    for empty in np.setdiff1d(np.arange(scores.shape[1]), labels):
        loss = scores[np.arange(len(labels)), labels] - scores[:, empty]
        spare = np.flatnonzero(np.bincount(labels)[labels] > 1)
        labels[spare[loss[spare].argmin()]] = empty
    return labels


class _Tree:
    """SciPy's linkage matrix, whose nodes are the spots and then the merges, from the lowest up."""

    def __init__(self, merges: np.ndarray) -> None:
        self._merges, self._n_spots = merges, len(merges) + 1
        self._sizes = np.concatenate([np.ones(self._n_spots), merges[:, 3]]).astype(int)
        self._order = leaves_list(merges)
        self.root = 2 * len(merges)
        # A node's spots are a run of `_order`.
        self._starts = np.zeros(self.root + 1, int)
        for node in range(self.root, self._n_spots - 1, -1):
            left, right = self.children(node)
            self._starts[[left, right]] = self._starts[node], self._starts[node] + self._sizes[left]

    def children(self, node: int) -> tuple[int, int]:
        left, right = self._merges[node - self._n_spots, :2]
        return int(left), int(right)

    def height(self, node: int) -> float:
        return float(self._merges[node - self._n_spots, 2])

    def spots(self, node: int) -> np.ndarray:
        return self._order[self._starts[node] :][: self._sizes[node]]

    def priority(self, fork: int) -> float:
        """Rank a fork by how distinct its branches are, scaled by their sizes as a t statistic is.

        By height alone, a few odd patches would each become a region before a large area is divided.
        """
        if fork < 0:
            return -np.inf
        left, right = self._sizes[list(self.children(fork))]
        together = (1 - self.height(fork) + _LEAST_TOGETHER) / (1 + _LEAST_TOGETHER)
        return float(-np.log(together) * np.sqrt(left * right / (left + right)))

    def next_fork(self, node: int, min_spots: float) -> int:
        """Descend to the first node whose two branches differ and have `min_spots` each, or return -1."""
        while node >= self._n_spots and self.height(node) > 1e-6:
            smaller, larger = sorted(self.children(node), key=self._sizes.__getitem__)
            if self._sizes[smaller] >= min_spots:
                return node
            node = larger
        return -1
