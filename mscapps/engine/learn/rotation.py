"""Rotate principal components until the signals' scores on them are sparse."""

import numpy as np

from mscapps.compute.blocks import evenly_spaced

# The search maximises a kernel density at zero. These are the kernel's widths, in standard deviations.
_PEAK_WIDTHS = np.geomspace(0.5, 0.2, 30)
_N_RANDOM_STARTS = 256
_MAX_SIGNALS = 2000
# Scores with a higher kurtosis than this have tails heavy enough for varimax.
_MIN_VARIMAX_KURTOSIS = 5
# A unit direction counts as new if it keeps this norm after the chosen ones are projected out.
_MIN_RESIDUAL_NORM = 0.4


def sparse_unmixing(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Find a well-conditioned matrix that turns orthonormal columns of scores into sparse ones.

    Varimax is stable, but it seeks heavy tails, and the scores of an atom that a third or more of the signals
    use have light ones. In that case, directions whose scores peak at zero are used if they are clearly
    sparser.
    """
    scores = scores * np.sqrt(len(scores))
    rank = scores.shape[1]
    varimax = _varimax(scores)
    if np.median(np.mean(((scores @ varimax) ** 2) ** 2, axis=0)) > _MIN_VARIMAX_KURTOSIS:
        return varimax
    scores = evenly_spaced(scores, at_most=_MAX_SIGNALS)
    found = _climb_to_peaks(scores, np.hstack([varimax, rng.standard_normal((rank, _N_RANDOM_STARTS))]))
    pool = np.hstack([found[:, np.argsort(-_share_near_zero(scores, found), kind="stable")], varimax])
    unmixing = _first_independent(pool)
    by_chance = 0.7 * np.sqrt(rank / len(scores))
    sparser = _share_near_zero(scores, unmixing).mean() > _share_near_zero(scores, varimax).mean() + by_chance
    return unmixing if sparser else varimax


def _first_independent(pool: np.ndarray) -> np.ndarray:
    """Build a square matrix from the first columns that are not nearly combinations of earlier ones."""
    chosen = []
    remainder = pool.copy()
    for _ in range(len(pool)):
        norms = np.linalg.norm(remainder, axis=0)
        pick = np.argmax(norms >= min(_MIN_RESIDUAL_NORM, norms.max()))
        chosen.append(pick)
        axis = remainder[:, pick] / norms[pick]
        remainder -= np.outer(axis, axis @ remainder)
    return pool.take(chosen, axis=1)


def _varimax(scores: np.ndarray) -> np.ndarray:
    """Find the orthogonal rotation that maximises the variance of the squared scores."""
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
    """Estimate the share of the signals that score near zero on each direction."""
    return np.exp(-0.5 * (scores @ directions / _PEAK_WIDTHS[-1]) ** 2).mean(axis=0)


def _climb_to_peaks(scores: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Adjust each direction so that the scores that are near zero come nearer still."""
    directions = directions / np.linalg.norm(directions, axis=0)
    for width in _PEAK_WIDTHS:
        along = scores @ directions
        closeness = np.exp(-0.5 * np.minimum((along / width) ** 2, 100))
        directions = directions - 1.5 * scores.T @ (closeness * along) / closeness.sum(axis=0)
        directions /= np.linalg.norm(directions, axis=0)
    return directions
