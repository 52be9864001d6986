"""Multinomial-logit signals, in the layout of `Categories`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.jit import kernel
from mscapps.compute.memory import Need
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.families.base import Family, Layout, State
from mscapps.engine.families.categories import Categories
from mscapps.engine.families.count_kernels import EFFECT_RIDGE
from mscapps.engine.families.expansion import ExpansionScorer, atom_reach, mean_coefficients, refining_order
from mscapps.engine.positions import Covariates, Positions
from mscapps.engine.priors import CodePrior
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, Quadratic
from mscapps.messages import Advice

_MAX_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class Categorical(Family):
    """Categorical entries with a multinomial logit link, a case of the paper's section 2.3.

    Position j has ``n_levels[j] - 1`` columns, which hold the log odds η of each level against level 0. With
    x the indicators of those levels, the log density and its derivatives in η are::

        qₗ        = exp(ηₗ) / (1 + Σ exp(η))
        log p(x)  = xᵀη - log(1 + Σ exp(η))
        gradient  = x - q
        curvature = diag(q) - qqᵀ

    A signal's state holds its covariate "effects" and its mean Fisher "information" per column.
    """

    n_levels: np.ndarray
    width: int = 4

    window = np.inf
    takes = ("n_levels",)
    signed = False
    largest_offset = 50.0

    @classmethod
    def build(cls, settings: Settings, positions: Positions) -> "Categorical":
        return cls(Covariates(positions.design), np.asarray(settings.n_levels), settings.beam_width)

    @classmethod
    def layout(cls, x: Any, n_levels: Any) -> Layout:
        return Categories.of(x, n_levels)

    @property
    def n_observations(self) -> int:
        return len(self.n_levels)

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each position's columns start, and where the last one's end."""
        return np.concatenate([[0], np.cumsum(self.n_levels - 1)])

    @cached_property
    def position(self) -> np.ndarray:
        return Categories(self.n_levels).position

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two columns of every pair within a position, and where each first column's pairs start."""
        count = (self.n_levels - 1)[self.position]
        first = np.repeat(np.arange(len(count)), count)
        starts = np.cumsum(count) - count
        return first, self.edges[self.position[first]] + np.arange(len(first)) - starts[first], starts

    def scorer(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> "_Scorer":
        return _Scorer(self, atoms, uncertainty)

    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        top = np.maximum(np.maximum.reduceat(predictor, self.edges[:-1], axis=1), 0)
        odds = np.exp(predictor - top[:, self.position])
        return odds / (np.add.reduceat(odds, self.edges[:-1], axis=1) + np.exp(-top))[:, self.position]

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        pairs = int(np.sum((self.n_levels - 1) ** 2))
        size = 8 * pairs * (n_atoms**2 * (3 * n_threads + 3) + n_threads * min(2**21 // self.edges[-1], 4096))
        remedy = Advice("merge rare levels", "lower `n_components`", "lower `n_jobs`")
        return [Need(size, f"{pairs:,} pairs of levels", remedy)]

    def initial_state(self, tile: Block) -> State:
        n = len(tile)
        seen = tile.seen(bool)
        share = tile.dense.sum(axis=1, dtype=np.float64) / np.maximum(seen.sum(axis=1), 1)
        state = {"information": share * (1 - share) * seen.mean(axis=1)}
        none = CodePrior.broad(0, 1.0, positive=False)
        rows = Candidates.certain(np.empty((n, 0)), np.zeros((n, len(self.covariates))))
        without_atoms = self.scorer(np.empty((0, tile.x.shape[1])), tile.x.dtype)
        without_atoms.newton(replace(tile, state=state), rows, none)
        return state | {"effects": rows.effects}

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        """Build the system of `Counts.atom_system`, with the levels of each position coupled."""
        first, second, starts = self.pairs
        blocks = sums["curvature"]

        def curvature(direction: np.ndarray) -> np.ndarray:
            return np.add.reduceat(np.einsum("pkl,lp->kp", blocks, direction[:, second]), starts, axis=1)

        diagonal = np.einsum("pkk->kp", blocks)[:, first == second]
        gradient = sums["response"] - curvature(atoms)
        return AtomSystem(gradient, curvature, diagonal, sums["load"], reach=atom_reach(sums))


class _Scorer(ExpansionScorer):
    """The scorer of `Categorical` signals, which works as `CountScorer` does."""

    def __init__(self, family: Categorical, atoms: np.ndarray, uncertainty: np.ndarray | float) -> None:
        self.family = family
        self.n_atoms = len(atoms)
        self.uncertainty = uncertainty * np.ones(len(atoms))
        self.design = np.vstack([atoms, family.covariates.design])

    def _derivatives(
        self, tile: Block, signal: np.ndarray, terms: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        offset = np.zeros((1, 1)) if tile.offset is None else tile.offset
        offset = np.array(np.broadcast_to(offset, (len(offset), tile.x.shape[1])), np.float64, order="C")
        x = tile.dense.astype(np.float64, copy=False)
        columns = np.ascontiguousarray(self.design.T)
        return _expand(x, tile.seen(bool), offset, columns, self.family.edges, signal, terms, theta)

    def _probabilities(self, tile: Block, coefficients: np.ndarray) -> np.ndarray:
        predictor = coefficients @ self.design + (0 if tile.offset is None else tile.offset)
        return self.family.mean(predictor, None) * tile.seen(bool)

    def expand(self, tile: Block) -> Quadratic:
        k = self.n_atoms
        at = self.current_coefficients(tile)
        signal = np.arange(len(tile))
        terms = np.tile(np.arange(len(self.design)), (len(tile), 1))
        value, gradient, curvature = self._derivatives(tile, signal, terms, at)
        linear = gradient + (curvature @ at[..., None])[..., 0]
        value -= 0.5 * np.sum(at * (gradient + linear), axis=1)
        curvature[:, range(k), range(k)] += np.outer(tile.state["information"], self.uncertainty)
        # Profile the covariates out.
        inverse = np.linalg.inv(curvature[:, k:, k:] + EFFECT_RIDGE * np.eye(len(self.design) - k))
        effects = (inverse @ linear[:, k:, None])[..., 0]
        across = curvature[:, :k, k:]
        return Quadratic(
            value + 0.5 * np.sum(linear[:, k:] * effects, axis=1),
            linear[:, :k] - (across @ effects[..., None])[..., 0],
            curvature[:, :k, :k] - across @ inverse @ across.transpose(0, 2, 1),
            signal,
        )

    def refine(self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior) -> None:
        signal = candidates.signal
        rank = np.empty(len(signal), int)
        rank[refining_order(tile, candidates)] = np.arange(len(signal)) - candidates.starts[signal]
        # The empty support is always kept, since the sign constraint may rule out all others.
        chosen = ((rank < 2 * self.family.width) & (candidates.evidence > -np.inf)) | (candidates.size == 0)
        if prior.positive:
            # So is the best single atom, or a strong signal whose larger supports all fail would get none.
            single = np.where(candidates.size == 1, candidates.evidence, -np.inf)
            chosen |= (single == np.maximum.reduceat(single, candidates.starts)[signal]) & (single > -np.inf)
        candidates.effects = tile.state["effects"][signal]
        rows = candidates.take(chosen)
        self.newton(tile, rows, prior)
        candidates.evidence[:] = -np.inf
        for name in ("evidence", "mean", "covariance", "effects"):
            getattr(candidates, name)[chosen] = getattr(rows, name)

    def newton(self, tile: Block, rows: Candidates, prior: CodePrior) -> None:
        """Move each row's coefficients and effects to their mode, and take Laplace's approximation there."""
        n_rows, size = rows.support.shape
        used = rows.support >= 0
        own = np.tile(np.arange(self.n_atoms, len(self.design)), (n_rows, 1))
        terms, theta = np.hstack([rows.support, own]), np.hstack([rows.mean, rows.effects])
        # Padding gets a standard normal prior, which adds nothing to the evidence.
        mean, variance = np.append(prior.mean, 0)[rows.support], np.append(prior.variance, 1)[rows.support]
        uncertainty = np.append(self.uncertainty, 0)[rows.support]
        shrinkage = tile.state["information"][rows.signal, None] * uncertainty
        ridge = np.hstack([1 / variance + shrinkage, np.full(own.shape, EFFECT_RIDGE)])
        linear_term = np.hstack([mean / variance, np.zeros(own.shape)])
        # A single support per signal is a final answer and must be precise. Several need only be ranked.
        tolerance = 1e-7 if n_rows == len(tile) else 0.05

        value = np.full(n_rows, -np.inf)
        step = np.zeros_like(theta)
        hessian = np.empty((*theta.shape, theta.shape[1]))
        active = np.arange(n_rows)
        for _ in range(_MAX_NEWTON_STEPS):
            tried = theta[active] + step[active]
            reached, gradient, curvature = self._derivatives(tile, rows.signal[active], terms[active], tried)
            reached += np.sum(tried * (linear_term[active] - 0.5 * ridge[active] * tried), axis=1)
            rose = reached >= value[active] - 1e-9
            step[active[~rose]] /= 2
            at = active[rose]
            theta[at], value[at] = tried[rose], reached[rose]
            hessian[at] = curvature[rose] + ridge[at, :, None] * np.eye(theta.shape[1])
            penalised = gradient[rose] + linear_term[at] - ridge[at] * theta[at]
            step[at] = np.linalg.solve(hessian[at], penalised[..., None])[..., 0]
            gain = 0.5 * np.sum(penalised * step[at], axis=1)
            done = at[gain < tolerance]
            theta[done] += step[done]
            value[done] += gain[gain < tolerance]
            # Where the log odds are extreme the curvature vanishes, and a full step would fly off.
            step[at] /= np.max(np.abs(step[at]) / (10 + np.abs(theta[at])), axis=1, initial=1)[:, None]
            active = np.setdiff1d(active, done, assume_unique=True)
            if not len(active):
                break

        rows.mean, rows.effects = theta[:, :size].copy(), theta[:, size:].copy()
        rows.covariance = np.linalg.inv(hessian)[:, :size, :size] * (used[:, :, None] & used[:, None, :])
        if not prior.profile:
            volume = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(hessian[:, size:, size:])[1]
            value -= 0.5 * (volume + np.sum(mean**2 / variance + np.log(variance), axis=1))
        rows.evidence = np.where(prior.positive & (used & (rows.mean <= 0)).any(axis=1), -np.inf, value)

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        # The expansion is around each signal's posterior mean, as it is for counts.
        n, k = len(tile), self.n_atoms
        first, second, starts = self.family.pairs
        weighted = candidates.spread(candidates.mean, n, k)
        at = mean_coefficients(candidates, weighted)
        probability = self._probabilities(tile, at)
        curvature = probability[:, first] * ((first == second) - probability[:, second])
        fitted = np.add.reduceat(curvature * (at[:, :k] @ self.design[:k])[:, second], starts, axis=1)
        moments = candidates.second_moments(np.arange(n), n, k)
        more: Sums = {
            "response": weighted.T @ (tile.dense - probability + fitted),
            "curvature": np.tensordot(curvature, moments, (0, 0)),
            "load": tile.state["information"] @ np.einsum("ikk->ik", moments),
        }
        add_sums(sums, more)

    def residuals(self, tile: Block) -> State:
        family = self.family
        probability = self._probabilities(tile, self.current_coefficients(tile))
        left = tile.dense - probability
        starts = family.edges[:-1]
        # These are the Pearson residuals of all levels, with that of level 0 shared out among the others.
        root = np.sqrt(probability + 1e-12)
        root_first = np.sqrt(1 + 1e-12 - np.add.reduceat(probability, starts, 1))
        shared = np.add.reduceat(left, starts, 1) / (root_first * (1 + root_first))
        white = 3 * np.arcsinh((left / root + root * shared[:, family.position]) / 3)
        # Undo the mixing of levels, with probabilities shrunk to the signal's mean to damp rare levels.
        root, root_first = (r + r.mean(axis=1, keepdims=True) for r in (root, root_first))
        length = np.sqrt(np.add.reduceat(root**2, starts, 1) + root_first**2)
        shared = np.add.reduceat(white * root, starts, 1) / (root_first * (length + root_first))
        raw = white / root + shared[:, family.position]
        return {"white": white.astype(tile.x.dtype), "raw": raw.astype(tile.x.dtype)}


@kernel
def _expand(
    x: np.ndarray,
    seen: np.ndarray,
    offset: np.ndarray,
    columns: np.ndarray,
    edges: np.ndarray,
    signal: np.ndarray,
    terms: np.ndarray,
    theta: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute each row's log-likelihood, with its gradient and negative Hessian in `theta`.

    The coefficients `theta` multiply the entries `terms` of `columns`; a term of -1 is padding.
    """
    n_rows, size = terms.shape
    value, gradient, curvature = np.zeros(n_rows), np.zeros((n_rows, size)), np.zeros((n_rows, size, size))
    odds, own, average = np.empty(x.shape[1]), np.empty((x.shape[1], size)), np.empty(size)
    for row in range(n_rows):
        i = signal[row]
        for j in range(len(edges) - 1):
            if not seen[i, edges[j]]:
                continue
            top = 0.0
            for c in range(edges[j], edges[j + 1]):
                eta = offset[i % len(offset), c]
                for a in range(size):
                    own[c, a] = columns[c, terms[row, a]] if terms[row, a] >= 0 else 0.0
                    eta += theta[row, a] * own[c, a]
                odds[c], top = eta, max(top, eta)
                value[row] += x[i, c] * eta
            total = math.exp(-top) if top > 0 else 1.0
            for c in range(edges[j], edges[j + 1]):
                odds[c] = math.exp(odds[c] - top)
                total += odds[c]
            value[row] -= top + math.log(total)
            for a in range(size):
                average[a] = 0.0
            for c in range(edges[j], edges[j + 1]):
                probability = odds[c] / total
                for a in range(size):
                    gradient[row, a] += (x[i, c] - probability) * own[c, a]
                    average[a] += probability * own[c, a]
                    for b in range(size):
                        curvature[row, a, b] += probability * own[c, a] * own[c, b]
            for a in range(size):
                for b in range(size):
                    curvature[row, a, b] -= average[a] * average[b]
    return value, gradient, curvature
