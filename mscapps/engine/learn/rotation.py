"""Rotate principal components until the signals' scores on them are sparse."""

import numpy as np

from mscapps.compute.blocks import evenly_spaced

# Widths, in standard deviations, of the bump at zero that a search climbs: wide first, then narrow.
_WIDTHS = np.geomspace(0.5, 0.2, 30)
_STARTS = 256
_MOST_SCORES = 2000
# Scores with a higher kurtosis than this have tails heavy enough for varimax.
_HEAVY_TAILS = 5
# The least norm of what a unit direction has beyond those already taken.
_NOVEL = 0.4


def sparse_unmixing(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A well-conditioned matrix to apply to orthonormal columns.

    Varimax is stable, but it seeks heavy tails, and atoms that a third of the signals or more use have
    light ones. Then directions that put a peak at zero are clearly sparser, and are taken instead.
    """
    scores = scores * np.sqrt(len(scores))
    rank = scores.shape[1]
    varimax = _varimax(scores)
    if np.median(np.mean(((scores @ varimax) ** 2) ** 2, axis=0)) > _HEAVY_TAILS:
        return varimax
    scores = evenly_spaced(scores, at_most=_MOST_SCORES)
    found = _climb_to_peaks(scores, np.hstack([varimax, rng.standard_normal((rank, _STARTS))]))
    pool = np.hstack([found[:, np.argsort(-_share_near_zero(scores, found), kind="stable")], varimax])
    unmixing = _first_independent(pool)
    by_chance = 0.7 * np.sqrt(rank / len(scores))
    sparser = _share_near_zero(scores, unmixing).mean() > _share_near_zero(scores, varimax).mean() + by_chance
    return unmixing if sparser else varimax


def _first_independent(pool: np.ndarray) -> np.ndarray:
    """A square matrix of the first columns that are not nearly combinations of those before them."""
    chosen = []
    remainder = pool.copy()
    for _ in range(len(pool)):
        novelty = np.linalg.norm(remainder, axis=0)
        pick = np.argmax(novelty >= min(_NOVEL, novelty.max()))
        chosen.append(pick)
        axis = remainder[:, pick] / novelty[pick]
        remainder -= np.outer(axis, axis @ remainder)
    return pool.take(chosen, axis=1)


def _varimax(scores: np.ndarray) -> np.ndarray:
    scores = scores.astype(np.float32)
    rotation = np.eye(scores.shape[1])
    previous = 0.0
    for _ in range(100):
        rotated = scores @ rotation.astype(np.float32)
        left, singular, right = np.linalg.svd((scores.T @ (rotated * (rotated**2 - 1))).astype(np.float64))
        rotation = left @ right
        if singular.sum() <= previous * (1 + 1e-4):
            break
        previous = singular.sum()
    return rotation


def _share_near_zero(scores: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (scores @ directions / _WIDTHS[-1]) ** 2).mean(axis=0)


def _climb_to_peaks(scores: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Tilt each direction until the signals that score near zero on it score nearer still."""
    directions = directions / np.linalg.norm(directions, axis=0)
    for width in _WIDTHS:
        along = scores @ directions
        bump = np.exp(-0.5 * np.minimum((along / width) ** 2, 100))
        directions = directions - 1.5 * scores.T @ (bump * along) / bump.sum(axis=0)
        directions /= np.linalg.norm(directions, axis=0)
    return directions
