"""Turn the consensus of the drafts into nested levels of regions, and find the best supported level."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from mscapps.messages import Advice, InputError
from mscapps.tissue.prepare.pools import Pools
from mscapps.tissue.regions.consensus import Consensus, assign_to_every
from mscapps.tissue.regions.drafts import draft_regions, most_groups
from mscapps.tissue.regions.mixture import Mixture, one_hot, potts_log_odds, run_em
from mscapps.tissue.regions.neighbourhoods import (
    Tissue,
    sample_indices,
    spatial_components,
    unit_total_variance,
)
from mscapps.tissue.regions.pattern import Pattern, pattern_within
from mscapps.tissue.spots.neighbours import Spots

# A split is supported if the drafts join spots from its two sides less often than this.
MAX_TOGETHER = 0.3
# That share varies about this much from one seed to the next.
_TOGETHER_ERROR = 0.03
_N_DRAFTED_SPOTS, _N_COMPONENTS = 2000, 15
_N_REFITTED_SPOTS, _REFIT_ITERATIONS = 5000, 15
# Averaging counts each spot's reads many times, so the mixture is overconfident and is weighted down.
_MIXTURE_WEIGHT = 0.2
_N_SHARPENING_PASSES, _MAX_ROUNDS_TO_SHARPEN, _MIN_UNAIDED_AGREEMENT = 3, 2, 0.9
# Misplaced borders leave a trace, which counts as no pattern if it is below this share of the whole.
_TRACE = 0.15
# The pattern ends abruptly if the last split lowers it by this factor.
_ABRUPT = 1.3
_MAX_JUDGED_REGIONS = 30
# In a large tissue, the levels are compared on about this many spots, in patches of this size.
_MAX_TRIAL_SPOTS, _TRIAL_PATCH_SPOTS = 20_000, 900


class Request(NamedTuple):
    """The increasing `counts` of regions to try, which must all be possible if they are `explicit`.

    `selected` is explained in `pattern_within`.
    """

    counts: list[int]
    explicit: bool
    selected: float
    seed: int
    progress: bool


class Level(NamedTuple):
    """Each spot's region, each region's stability, and the support for this number of regions."""

    labels: np.ndarray
    stability: np.ndarray
    support: float


@dataclass(frozen=True)
class Levels:
    """The levels by their number of regions, and how they came about.

    The borders were fitted at the `best` supported level, and the others were merged or split from it.
    `complete` is the number of regions within which no spatial pattern is left, if that set the estimate.
    """

    by_count: dict[int, Level]
    best: int
    complete: int | None
    most_groups: int
    borders: "Borders"


@dataclass(frozen=True)
class Borders:
    """Extends a division of the drafted spots to all spots, with a mixture of their `surroundings`.

    `drafted` holds the surroundings of those spots, and `refitted` those of a larger sample for EM.
    """

    tissue: Tissue
    surroundings: np.ndarray
    drafted: np.ndarray
    refitted: np.ndarray

    def subset(self, spots: np.ndarray) -> "Borders":
        return replace(self, tissue=self.tissue.subset(spots), surroundings=self.surroundings[spots])

    def log_odds(self, labels: np.ndarray, refit: bool = False) -> np.ndarray:
        """Classify all spots by their surroundings, given the `labels` of those that were drafted."""
        model = Mixture.of(self.drafted, one_hot(labels, labels.max() + 1))
        if refit:
            model = run_em(self.refitted, softmax(model.log_odds(self.refitted), axis=1), _REFIT_ITERATIONS)
        return model.log_odds(self.surroundings)

    def settled(self, log_odds: np.ndarray) -> np.ndarray:
        """Add each spot's own expression and its neighbours' regions to the log odds.

        Where little averaging is needed, and its own expression nearly always tells a spot's region, the
        surroundings can only blur the borders. They are then left out of a few more passes.
        """
        own = self.tissue.own
        log_odds = potts_log_odds(self.tissue, _MIXTURE_WEIGHT * log_odds, softmax(log_odds, axis=1))
        for _ in range(_N_SHARPENING_PASSES if self.tissue.rounds <= _MAX_ROUNDS_TO_SHARPEN else 0):
            membership = softmax(log_odds, axis=1)
            unaided = Mixture.of(own, membership).log_odds(own).argmax(axis=1)
            if np.mean(unaided == log_odds.argmax(axis=1)) < _MIN_UNAIDED_AGREEMENT:
                break
            log_odds = potts_log_odds(self.tissue, 0.0, membership)
        return log_odds

    def regions(self, labels: np.ndarray) -> np.ndarray:
        """Return all spots' regions, leaving out any step that would lose a region."""
        for refit in (True, False):
            log_odds = self.log_odds(labels, refit)
            found = self.settled(log_odds).argmax(axis=1)
            if len(np.unique(found)) == log_odds.shape[1]:
                return found
        return assign_to_every(log_odds)

    def confidence(self, labels: np.ndarray) -> np.ndarray:
        """Return the probability of each spot's region under the model that settles the borders."""
        model = Mixture.of(self.surroundings, one_hot(labels, labels.max() + 1))
        probability = softmax(self.settled(model.log_odds(self.surroundings)), axis=1)
        return probability[np.arange(len(labels)), labels]


def nested_levels(tissue: Tissue, features: np.ndarray, spots: Spots, request: Request) -> Levels:
    """Draft the regions, find the best supported level, and merge and split it into the others."""
    needed = request.counts[-1] if request.explicit else 1
    # The samples do not depend on the seed, which makes the number of regions steadier.
    fixed, rng = np.random.default_rng(0), np.random.default_rng(request.seed)
    sample = sample_indices(len(spots), fixed, max(_N_DRAFTED_SPOTS, 2 * needed))
    components, most = spatial_components(features, tissue.graph), most_groups(len(spots), needed)
    drafts = draft_regions(tissue, components, sample, most, rng, request.progress)
    consensus = Consensus.of(drafts, max(request.counts[-1], most))
    counts = [count for count in request.counts if count in consensus.labels]
    if needed not in counts:
        raise too_few_groups(request.counts[len(counts)])

    averaged = unit_total_variance(tissue.around(components[:, :_N_COMPONENTS]))
    surroundings = np.hstack([averaged, tissue.composition(rng)])
    refitted = surroundings[sample_indices(len(spots), fixed, _N_REFITTED_SPOTS)]
    borders = Borders(tissue, surroundings, surroundings[sample], refitted)
    part = _trial_spots(spots)
    trial, its_features = (borders, features) if part is None else (borders.subset(part), features[part])
    estimate, is_complete = _number_of_regions(consensus, trial, its_features, request)
    support = _support(consensus, estimate)
    best = max(counts, key=lambda count: support[count - 1])

    nested = {best: borders.regions(consensus.labels[best])}
    for count in range(best + 1, counts[-1] + 1):
        nested[count] = _split(nested[count - 1], consensus, borders, settle=part is None)
    levels = {}
    for count in counts:
        labels = nested[count] if count >= best else consensus.merged(nested[best], count)
        levels[count] = Level(labels, consensus.stability(labels[sample], count), float(support[count - 1]))
    return Levels(levels, best, estimate if is_complete else None, most, borders)


def too_few_groups(count: int) -> InputError:
    return InputError(f"The spots fall into fewer than {count} distinct groups.", Advice("lower `n_regions`"))


def _number_of_regions(
    consensus: Consensus, borders: Borders, features: np.ndarray, request: Request
) -> tuple[int, bool]:
    """Estimate the number of regions, and say whether no spatial pattern is left within them.

    The estimate counts the splits whose sides the drafts seldom join. A split near the bar counts in part, so
    that chance in one split cannot decide. But drafts also agree on smoothed noise, and the coarse ones must
    join distinct regions if there are many. So the number at which the pattern ends is taken instead, if it
    ends either sooner or abruptly.
    """
    together = np.array([split.together for split in consensus.splits])
    n_agreed = 1 + round(expit((MAX_TOGETHER - together) / _TOGETHER_ERROR).sum())
    left: list[Pattern] = []
    for count in range(1, min(len(consensus.labels), request.counts[-1], _MAX_JUDGED_REGIONS) + 1):
        labels = borders.settled(borders.log_odds(consensus.labels[count], refit=True)).argmax(axis=1)
        left.append(pattern_within(labels, features, borders.tissue.graph, request.selected))
        if left[-1].strength <= max(left[-1].chance, _TRACE * left[0].strength):
            if count <= n_agreed or left[-2].strength > _ABRUPT * left[-1].strength:
                return count, True
            break
    return n_agreed, False


def _support(consensus: Consensus, estimate: int) -> np.ndarray:
    """Add up, for each number of regions from 1, how much less often than a bar the drafts bridge its splits.

    The bar lies between the last split of the `estimate` and the next, so the support peaks there.
    """
    together = np.maximum.accumulate([0.0, *(split.together for split in consensus.splits), 1])
    together += 1e-6 * np.arange(len(together))  # This breaks ties.
    bar = (together[estimate - 1] + together[estimate]) / 2
    return np.cumsum([0, *(bar - together[1:-1])])


def _split(labels: np.ndarray, consensus: Consensus, borders: Borders, settle: bool) -> np.ndarray:
    """Cut one more region out of its parent, leaving the others as they are."""
    child, sizes = labels.max() + 1, np.bincount(labels)
    parent = consensus.splits[child - 1].parent
    parent = parent if sizes[parent] > 1 else sizes.argmax()
    inside = np.flatnonzero(labels == parent)
    log_odds = borders.log_odds(consensus.labels[child + 1])
    side = assign_to_every(log_odds[inside][:, [parent, child]])
    if settle:
        sharper = borders.settled(log_odds)[inside][:, [parent, child]].argmax(axis=1)
        side = sharper if np.bincount(sharper, minlength=2).min() > np.bincount(side).min() / 2 else side
    labels = labels.copy()
    labels[inside[side == 1]] = child
    return labels


def outwards(counts: list[int], start: int) -> tuple[list[int], list[int]]:
    """Split increasing `counts` into those below `start` and those above it, each with the nearest first."""
    return [n for n in reversed(counts) if n < start], [n for n in counts if n > start]


def _trial_spots(spots: Spots) -> np.ndarray | None:
    """Choose patches all over a large tissue, or return None if it is small enough to use whole."""
    if (stride := len(spots) // _MAX_TRIAL_SPOTS) < 2:
        return None
    patch = Pools.of(spots, _TRIAL_PATCH_SPOTS).label
    return np.flatnonzero(np.random.default_rng(0).permutation(patch.max() + 1)[patch] % stride == 0)
