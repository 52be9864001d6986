"""Combine principal component scores so that most of the results are near zero."""

import numpy as np

# Widths, in standard deviations, of the bump at zero that a search climbs: wide first, then narrow.
_WIDTHS = np.geomspace(0.5, 0.2, 30)
_STARTS = 256
_MOST_SCORES = 2000


def sparse_unmixing(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A well-conditioned matrix to apply to orthonormal columns.

    Varimax is stable, but it seeks heavy tails, and atoms that a third of the signals or more use have
    light ones. Then directions that put a peak at zero are clearly sparser, and are taken instead.
    """
    scores, rank = scores * np.sqrt(len(scores)), scores.shape[1]
    varimax = _varimax(scores)
    if np.median(np.mean(((scores @ varimax) ** 2) ** 2, axis=0)) > 5:
        return varimax
    scores = scores[:: -(-len(scores) // _MOST_SCORES)]
    found = _climb_to_peaks(scores, np.hstack([varimax, rng.standard_normal((rank, _STARTS))]))
    pool = np.hstack([found[:, np.argsort(-_share_near_zero(scores, found), kind="stable")], varimax])
    unmixing, remainder = np.empty((rank, rank)), pool.copy()
    for k in range(rank):
        # The best direction that is not nearly a combination of those already taken.
        novelty = np.linalg.norm(remainder, axis=0)
        pick = np.argmax(novelty >= min(0.4, novelty.max()))
        unmixing[:, k], axis = pool[:, pick], remainder[:, pick] / novelty[pick]
        remainder -= np.outer(axis, axis @ remainder)
    chance = 0.7 * np.sqrt(rank / len(scores))
    sparser = _share_near_zero(scores, unmixing).mean() > _share_near_zero(scores, varimax).mean() + chance
    return unmixing if sparser else varimax


def _varimax(scores: np.ndarray) -> np.ndarray:
    scores = scores.astype(np.float32)
    rotation, previous = np.eye(scores.shape[1]), 0.0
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
