"""Fill in regions from the spots whose region is known. The others have the code -1."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from mscapps.compute.blocks import evenly_spaced
from mscapps.messages import progress_bar
from mscapps.tissue.regions.mixture import one_hot, settled
from mscapps.tissue.regions.neighbourhoods import Tissue, k_means, sampled, unit_spread
from mscapps.tissue.spots.neighbours import average_neighbours

_FOLDS = 5
# The weight of a spot's own expression, beside that of its surroundings.
_OWN_WEIGHT = 0.7
# The widest scale takes this many times the usual rounds of averaging.
_WIDER = 3
# Stretching the features weakens the penalty, whose parameter scikit-learn is renaming.
_STRETCH = 10**0.5
# The classifier's weight against the spot's own expression and its neighbours.
_TRUST_IN_LABELS = 3.0
_MOST_PER_LABEL = 1000
# The log odds count much of their evidence twice. They are divided by this where no label can be held out.
_USUAL_TEMPERATURE = 4.0
# Doubt grows as this power of the steps to the nearest label, up to the farthest. benchmarks/regions.py
# chooses it by leaving tissues out.
DOUBT_POWER, _FARTHEST = 1 / 3, 30
# New regions are sought among at most so many clusters, of at least so many spots on average.
_CANDIDATES, _SPOTS_PER_CANDIDATE = 30, 20
_SEEDS_OF_NEW_REGION = 10
# A new region lies this far off: in spreads of the labelled spots, and in distances between labels.
_BEYOND_SPREAD, _NEARLY = 1.25, 0.8


def described(tissue: Tissue, mixes: np.ndarray) -> np.ndarray:
    """Three scales side by side, for the labels to choose among."""
    wider = unit_spread(average_neighbours(tissue.graph, tissue.own, _WIDER * tissue.rounds))
    return _STRETCH * unit_spread(np.hstack([_OWN_WEIGHT * tissue.own, mixes, wider]))


def filled_in(
    tissue: Tissue, features: np.ndarray, known: np.ndarray, given: np.ndarray, progress: bool
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Each spot's region and its probability, and what holding out some of the labels showed.

    Only the `given` spots are certain, and held out: the seeds of new regions are themselves guesses.
    """
    fold = _folds(np.where(given, known, -1))
    held_odds = np.zeros((len(known), known.max() + 1))
    with progress_bar("Filling in regions", "fits", progress, _FOLDS + 1) as bar:
        log_odds = _log_odds(tissue, features, known)
        bar.update()
        for number in range(_FOLDS):
            if (held := fold == number).any():
                held_odds[held] = _log_odds(tissue, features, np.where(held, -1, known))[held]
            bar.update()
    temperature, accuracy = _USUAL_TEMPERATURE, None
    if (held := fold >= 0).any():
        temperature = fitted_temperature(held_odds[held], known[held])
        accuracy = float(np.mean(held_odds[held].argmax(axis=1) == known[held]))
    labels = np.where(known >= 0, known, log_odds.argmax(axis=1))
    probability = softmax(log_odds / temperature, axis=1)[np.arange(len(labels)), labels]
    return labels, np.where(given, 1, probability), accuracy


def _log_odds(tissue: Tissue, features: np.ndarray, known: np.ndarray) -> np.ndarray:
    count = known.max() + 1
    if count == 1:
        return np.zeros((len(known), 1))
    taught = np.concatenate(
        [evenly_spaced(np.flatnonzero(known == label), at_most=_MOST_PER_LABEL) for label in range(count)]
    )
    # How much of a label was drawn says little about how much of it there is.
    model = LogisticRegression(class_weight="balanced", max_iter=1000)
    evidence = np.log(model.fit(features[taught], known[taught]).predict_proba(features) + 1e-12)
    first = one_hot(np.where(known >= 0, known, evidence.argmax(axis=1)), count)
    # Held-out spots lie nearer to labels than most others do, so their accuracy alone would flatter.
    sources = np.flatnonzero(known >= 0)
    steps = dijkstra(tissue.graph, indices=sources, min_only=True, unweighted=True, limit=_FARTHEST)
    doubt = np.clip(steps, 1, _FARTHEST)[:, None] ** DOUBT_POWER
    return settled(tissue, _TRUST_IN_LABELS * evidence, first, known >= 0) / doubt


def _folds(known: np.ndarray) -> np.ndarray:
    """Cut each label into strips of tissue, since a spot is too easily guessed from its neighbours."""
    fold = np.full(len(known), -1)
    for label in range(known.max() + 1):
        spots = np.flatnonzero(known == label)
        if len(spots) > 1:
            fold[spots] = np.arange(len(spots)) * _FOLDS // len(spots)
    return fold


def fitted_temperature(log_odds: np.ndarray, truth: np.ndarray) -> float:
    """The divisor of held-out `log_odds` under which the chance of being right is best foretold."""
    best = log_odds.argmax(axis=1)
    right = best == truth
    # Platt's (1999) targets: a few spots that are all right do not show that every spot will be.
    target = np.where(right, (right.sum() + 1) / (right.sum() + 2), 1 / ((~right).sum() + 2))

    def loss(log_temperature: float) -> float:
        sure = log_softmax(log_odds / np.exp(log_temperature), axis=1)[np.arange(len(best)), best]
        return -np.sum(target * sure + (1 - target) * np.log(1e-12 - np.expm1(sure)))

    return float(np.exp(minimize_scalar(loss, bounds=np.log([0.5, 100]), method="bounded").x))


def with_new_regions(
    features: np.ndarray, known: np.ndarray, n_new: int | None, rng: np.random.Generator
) -> np.ndarray:
    """`known`, with a few typical spots of each new region under a code of its own.

    Each is the cluster of unlabelled spots that most reduces their distance to the regions' centres. Without
    `n_new`, only a cluster qualifies that is far from every centre.
    """
    known = known.copy()
    unlabelled = np.flatnonzero(known < 0)
    if not len(unlabelled):
        return known
    spots = unlabelled[sampled(len(unlabelled), rng)]
    points = features[spots]
    centres = [features[known == label].mean(axis=0) for label in range(known.max() + 1)]
    least = _far(features, known, np.array(centres)) if n_new is None else 0.0
    n_clusters = min(_CANDIDATES, len(points) // _SPOTS_PER_CANDIDATE)
    clusters = k_means(points, max(n_clusters, 2 * (n_new or 1)), rng)
    candidates = clusters.cluster_centers_
    distance = clusters.transform(points) ** 2
    for _ in range(len(candidates) if n_new is None else n_new):
        saved = np.maximum(cdist(points, centres, "sqeuclidean").min(axis=1, keepdims=True) - distance, 0)
        gain = np.where(cdist(candidates, centres).min(axis=1) > least, saved.sum(axis=0), 0)
        members = spots[clusters.labels_ == gain.argmax()]
        if not (gain.max() > 0 and len(members)):
            break
        known[evenly_spaced(members, at_most=_SEEDS_OF_NEW_REGION)] = len(centres)
        centres.append(candidates[gain.argmax()])
    return known


def _far(features: np.ndarray, known: np.ndarray, centres: np.ndarray) -> float:
    """Farther than most labelled spots lie from their centre, and nearly as far as the labels lie apart."""
    spread = np.linalg.norm(features[known >= 0] - centres[known[known >= 0]], axis=1)
    apart = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
    return max(_BEYOND_SPREAD * np.quantile(spread, 0.9), _NEARLY * np.median(apart.min(axis=1)))
