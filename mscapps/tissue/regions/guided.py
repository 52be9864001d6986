"""Extend known labels to the other spots, whose code is -1, and find regions that the labels lack."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from mscapps.compute.blocks import evenly_spaced
from mscapps.messages import progress_bar
from mscapps.tissue.regions.mixture import one_hot, potts_log_odds
from mscapps.tissue.regions.neighbourhoods import Tissue, k_means, sample_indices, unit_total_variance
from mscapps.tissue.spots.neighbours import average_neighbours

_N_FOLDS = 5
# This is the weight of a spot's own expression, relative to that of its neighbourhood.
_OWN_WEIGHT = 0.7
# The widest scale takes this many times the usual rounds of averaging.
_WIDE_ROUNDS_RATIO = 3
# Scaling up the features weakens the penalty without using its parameter, which scikit-learn is renaming.
_FEATURE_SCALE = 10**0.5
# This weights the classifier against the spot's own expression and its neighbours.
_CLASSIFIER_WEIGHT = 3.0
_MAX_SPOTS_PER_LABEL = 1000
_RULED_OUT = -100.0
# The log odds count much of their evidence twice. They are divided by this if no label can be held out.
_DEFAULT_TEMPERATURE = 4.0
# Log odds are divided by this power of the number of steps to the nearest label, up to a maximum.
# benchmarks/regions.py chooses the power by leaving tissues out.
DOUBT_POWER, _MAX_STEPS = 1 / 3, 30
# New regions are looked for among at most this many clusters, of at least this many spots on average.
_MAX_CANDIDATES, _SPOTS_PER_CANDIDATE = 30, 20
_N_SEED_SPOTS = 10
# A new region must be at least this far from every label, relative to the spread of the labelled spots and to
# the distance between labels.
_MIN_SPREAD_RATIO, _MIN_SEPARATION_RATIO = 1.25, 0.8


class Propagated(NamedTuple):
    """Each spot's region and its probability, and whether each given label was recovered when held out.

    That is 1 or 0, or NaN for a spot that was not held out: `in_strips` with the rest of its section's labels
    in view, and `in_sections` with none of them.
    """

    labels: np.ndarray
    confidence: np.ndarray
    in_strips: np.ndarray
    in_sections: np.ndarray


def multiscale_features(tissue: Tissue, composition: np.ndarray) -> np.ndarray:
    """Describe each spot at three scales: itself, its neighbourhood and a wider area."""
    wider = unit_total_variance(
        average_neighbours(tissue.graph, tissue.own, _WIDE_ROUNDS_RATIO * tissue.rounds)
    )
    return _FEATURE_SCALE * unit_total_variance(np.hstack([_OWN_WEIGHT * tissue.own, composition, wider]))


def propagate_labels(
    tissue: Tissue,
    features: np.ndarray,
    known: np.ndarray,
    given: np.ndarray,
    sections: np.ndarray,
    progress: bool,
) -> Propagated:
    """Classify all spots, and calibrate their probabilities by holding out labels.

    Only the `given` spots are certain and can be held out, since the seeds of new regions are guesses. Labels
    carry less well to another section, so sections without any are calibrated by holding out whole sections.
    """
    labelled = np.unique(sections[given])
    by_strip = _strips(np.where(given, known, -1))
    by_section = np.where(given & (len(labelled) > 1), np.searchsorted(labelled, sections) % _N_FOLDS, -1)
    n_fits = 1 + sum(len(np.unique(fold[fold >= 0])) for fold in (by_strip, by_section))
    with progress_bar("Filling in regions", "fits", progress, n_fits) as bar:

        def held_out(fold: np.ndarray, otherwise: float) -> tuple[float, np.ndarray]:
            """Return the temperature that suits these folds, and which of their labels were recovered."""
            odds, held = np.zeros((len(known), count)), fold >= 0
            for number in np.unique(fold[held]):
                hidden = fold == number
                odds[hidden] = _log_odds(tissue, features, np.where(hidden, -1, known), count)[hidden]
                bar.update()
            recovered = np.where(held, odds.argmax(axis=1) == known, np.nan)
            return fitted_temperature(odds[held], known[held]) if held.any() else otherwise, recovered

        count = known.max() + 1
        log_odds = _log_odds(tissue, features, known, count)
        bar.update()
        near, in_strips = held_out(by_strip, _DEFAULT_TEMPERATURE)
        far, in_sections = held_out(by_section, near)
    labels = np.where(known >= 0, known, log_odds.argmax(axis=1))
    temperature = np.where(np.isin(sections, labelled), near, far)[:, None]
    probability = softmax(log_odds / temperature, axis=1)[np.arange(len(labels)), labels]
    return Propagated(labels, np.where(given, 1, probability), in_strips, in_sections)


def _log_odds(tissue: Tissue, features: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """Classify all spots by logistic regression on the `known` ones, and refine the borders.

    Of the `count` regions, those without a known spot are ruled out.
    """
    present, codes = np.unique(known[known >= 0], return_inverse=True)
    log_odds = np.full((len(known), count), _RULED_OUT)
    if len(present) == 1:
        log_odds[:, present] = 0
        return log_odds
    training = np.concatenate(
        [evenly_spaced(np.flatnonzero(known == label), at_most=_MAX_SPOTS_PER_LABEL) for label in present]
    )
    # Classes are balanced, since the area that was labelled says little about the size of a region.
    model = LogisticRegression(class_weight="balanced", max_iter=1000)
    evidence = np.log(model.fit(features[training], known[training]).predict_proba(features) + 1e-12)
    first = evidence.argmax(axis=1)
    first[known >= 0] = codes
    # Held-out spots lie nearer to labels than most others do, so their accuracy alone is too optimistic.
    sources = np.flatnonzero(known >= 0)
    steps = dijkstra(tissue.graph, indices=sources, min_only=True, unweighted=True, limit=_MAX_STEPS)
    divisor = np.clip(steps, 1, _MAX_STEPS)[:, None] ** DOUBT_POWER
    refined = potts_log_odds(tissue, _CLASSIFIER_WEIGHT * evidence, one_hot(first, len(present)), known >= 0)
    log_odds[:, present] = (refined - refined.max(axis=1, keepdims=True)) / divisor
    return log_odds


def _strips(known: np.ndarray) -> np.ndarray:
    """Assign folds as strips of each label, since a single spot is too easily guessed from its neighbours."""
    fold = np.full(len(known), -1)
    for label in range(known.max() + 1):
        spots = np.flatnonzero(known == label)
        if len(spots) > 1:
            fold[spots] = np.arange(len(spots)) * _N_FOLDS // len(spots)
    return fold


def fitted_temperature(log_odds: np.ndarray, truth: np.ndarray) -> float:
    """Find the divisor of held-out `log_odds` that best calibrates the probability of the top class."""
    best = log_odds.argmax(axis=1)
    right = best == truth
    # These are Platt's (1999) targets. A few spots that are all right do not show that every spot will be.
    target = np.where(right, (right.sum() + 1) / (right.sum() + 2), 1 / ((~right).sum() + 2))

    def loss(log_temperature: float) -> float:
        log_probability = log_softmax(log_odds / np.exp(log_temperature), axis=1)[np.arange(len(best)), best]
        return -np.sum(target * log_probability + (1 - target) * np.log(1e-12 - np.expm1(log_probability)))

    return float(np.exp(minimize_scalar(loss, bounds=np.log([0.5, 100]), method="bounded").x))


def seed_new_regions(
    features: np.ndarray, known: np.ndarray, n_new: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Return a copy of `known` in which a few spots of each new region have a new code.

    Each new region is the cluster of unlabelled spots that most reduces their squared distances to the
    nearest centre of a region. If `n_new` is None, all clusters that are far from every centre qualify.
    """
    known = known.copy()
    unlabelled = np.flatnonzero(known < 0)
    if not len(unlabelled):
        return known
    spots = unlabelled[sample_indices(len(unlabelled), rng)]
    points = features[spots]
    centres = [features[known == label].mean(axis=0) for label in range(known.max() + 1)]
    least = _min_new_distance(features, known, np.array(centres)) if n_new is None else 0.0
    n_clusters = min(_MAX_CANDIDATES, len(points) // _SPOTS_PER_CANDIDATE)
    clusters = k_means(points, max(n_clusters, 2 * (n_new or 1)), rng)
    candidates = clusters.cluster_centers_
    distance = clusters.transform(points) ** 2
    for _ in range(len(candidates) if n_new is None else n_new):
        saved = np.maximum(cdist(points, centres, "sqeuclidean").min(axis=1, keepdims=True) - distance, 0)
        gain = np.where(cdist(candidates, centres).min(axis=1) > least, saved.sum(axis=0), 0)
        members = spots[clusters.labels_ == gain.argmax()]
        if not (gain.max() > 0 and len(members)):
            break
        known[evenly_spaced(members, at_most=_N_SEED_SPOTS)] = len(centres)
        centres.append(candidates[gain.argmax()])
    return known


def _min_new_distance(features: np.ndarray, known: np.ndarray, centres: np.ndarray) -> float:
    """Return how far a new region must be from the labels' centres.

    That is farther than most labelled spots are from their own centre, and nearly as far as the centres are
    from each other.
    """
    spread = np.linalg.norm(features[known >= 0] - centres[known[known >= 0]], axis=1)
    apart = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
    return max(
        _MIN_SPREAD_RATIO * np.quantile(spread, 0.9), _MIN_SEPARATION_RATIO * np.median(apart.min(axis=1))
    )
