"""Poisson, negative binomial and binomial counts, with canonical or log links."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.memory import Need
from mscapps.compute.threads import Workers
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.families import count_kernels as kernels
from mscapps.engine.families.base import Family, State, parabola_minimum
from mscapps.engine.families.expansion import ExpansionScorer, atom_reach, mean_coefficients, refining_order
from mscapps.engine.positions import Covariates, Positions
from mscapps.engine.priors import CodePrior
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, Quadratic
from mscapps.messages import Advice, InputError

# These are the limits of the negative binomial's log size, and the standard deviation of its prior.
_LOG_SIZE_RANGE = (np.log(1e-3), np.log(1e5))
_LOG_SIZE_SD = 1.5
# These are steps in the log size: between the points of a parabola, the longest, and one that counts as
# large.
_PROBE_STEP, _MAX_STEP, _LARGE_STEP = 0.5, 1.5, 0.2
# At this log exposure a count of zero is certain, whatever the rest of the predictor.
_LOG_ZERO_EXPOSURE = -1e4


class KernelInputs(NamedTuple):
    """A tile in the form that `count_kernels.pointwise` takes."""

    x: np.ndarray
    trials: np.ndarray
    shift: np.ndarray
    extra_trials: np.ndarray


@dataclass(frozen=True)
class Counts(Family):
    """The base of the count families, whose entries are independent given η (section 2.3 of the paper).

    Each family gives the log density of an entry, with its gradient g and its curvature h in η. The curvature
    is minus the second derivative.

    A signal's state holds its covariate "effects", its effects without any atoms ("null_effects"), the part
    of its log-likelihood that does not depend on η ("constant"), and its mean Fisher "information" per
    position. `width` is the beam width, which also limits how many supports Newton's method refines.
    """

    width: int = 4

    window = np.inf
    signed = False
    largest_offset = 50.0

    @classmethod
    def build(cls, settings: Settings, positions: Positions) -> "Counts":
        return cls(Covariates(positions.design), settings.beam_width)

    @classmethod
    def hide(cls, signals: Block, mask: np.ndarray) -> Block:
        real = signals.x.dtype.type
        offset = real(0) if signals.offset is None else signals.offset
        return replace(signals, offset=np.where(mask, real(_LOG_ZERO_EXPOSURE), offset))

    @abstractmethod
    def kernel_inputs(self, tile: Block) -> KernelInputs:
        """Put a tile in the form that the compiled loops take."""

    @abstractmethod
    def constant(self, tile: Block) -> np.ndarray:
        """Compute the part of each signal's log-likelihood that `count_kernels.pointwise` leaves out."""

    def scorer(
        self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0
    ) -> "CountScorer":
        return CountScorer(self, atoms, dtype, uncertainty)

    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return np.exp(np.minimum(predictor, 80))

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        p, m = self.covariates.design.shape
        pairs = n_atoms * (n_atoms + 1) // 2
        products = itemsize * (n_atoms + p) * (n_atoms + p + 1) // 2
        size = m * (products + pairs * (8 + itemsize * (2 * n_threads + 1)))
        remedy = Advice("lower `n_components`", "lower `n_jobs`")
        return [Need(size, f"{pairs:,} pairs of atoms at {m:,} positions", remedy)]

    def total_trials(self, tile: Block, totals: np.ndarray) -> np.ndarray | float:
        """Return each signal's total trials in the binomial form, which is infinite for the Poisson."""
        return np.inf

    def rough_intercept(self, tile: Block, totals: np.ndarray) -> np.ndarray:
        """Estimate each signal's intercept from its total count, as a start for Newton's method."""
        offset = _offset(tile)
        top = offset.max(axis=1)
        relative = offset - top[:, None]
        exposure = np.exp(relative, out=relative).sum(axis=1).astype(np.float64)
        return np.log((totals + 1e-3) / exposure) - top

    def initial_state(self, tile: Block) -> State:
        n, m = tile.x.shape
        totals = np.asarray(tile.x.sum(axis=1), np.float64).ravel()
        share = totals / (self.total_trials(tile, totals) + 1e-12)
        state = tile.state | {"constant": self.constant(tile), "information": totals * (1 - share) / m}
        effects = np.empty((n, 0))
        if len(self.covariates):
            rough = np.outer(self.rough_intercept(tile, totals), self.covariates.constant)
            start = replace(tile, state=state | {"effects": rough, "null_effects": rough})
            effects = self.scorer(np.empty((0, m)), tile.x.dtype).null_fit(start)
        return state | {"effects": effects, "null_effects": effects.copy()}

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        """Build a K × K Newton system for the atoms' values Dⱼ at each position j.

        With g and h taken at each signal's posterior mean āᵢ::

            curvatureⱼ = Σᵢ hᵢⱼ E[aᵢaᵢᵀ]
            gradientⱼ  = Σᵢ E[aᵢ] (gᵢⱼ + hᵢⱼ āᵢᵀDⱼ) - curvatureⱼ Dⱼ

        This replaces the paper's gradient ascent (section 3.3).
        """
        curvature = sums["curvature"]
        pair_row = _pair_rows(len(atoms))

        def times(direction: np.ndarray) -> np.ndarray:
            direction = np.ascontiguousarray(direction)
            return kernels.apply_curvature(curvature, pair_row, direction, np.zeros_like(direction))

        diagonal = curvature[np.diag(pair_row)].astype(np.float64)
        gradient = sums["response"] - times(atoms)
        return AtomSystem(gradient, times, diagonal, sums["load"], reach=atom_reach(sums))


class Poisson(Counts):
    """Poisson counts with a log link, so that the mean is μ = exp(η).

    The log density and its derivatives in η are::

        log p(x)  = xη - μ - log x!
        gradient  = x - μ
        curvature = μ
    """

    def kernel_inputs(self, tile: Block) -> KernelInputs:
        return KernelInputs(tile.dense, np.empty((len(tile), 0), tile.x.dtype), *np.zeros((2, len(tile))))

    def constant(self, tile: Block) -> np.ndarray:
        return -kernels.log_rising(tile.dense, kernels.tally(tile.dense), np.ones(len(tile)))


class Binomial(Counts):
    """Successes in N trials with a logit link, so that the probability is q = 1 / (1 + exp(-η)).

    The log density and its derivatives in η are::

        log p(x)  = xη - N log(1 + exp(η)) + log C(N, x)
        gradient  = x - Nq
        curvature = Nq(1 - q)
    """

    takes = ("trials",)

    @classmethod
    def check_values(cls, signals: Block, lowest: float) -> None:
        super().check_values(signals, lowest)

        def too_many(tile: Block) -> State:
            return {"any": np.any(tile.dense > _trials(tile), axis=1)}

        if Workers().stack(too_many, signals)["any"].any():
            default = ", which is 1 by default" if signals.trials is None else ""
            raise InputError(
                f"X has more successes than trials{default}.",
                Advice("pass the number of trials behind each entry as `trials`", "choose another `family`"),
            )

    @classmethod
    def hide(cls, signals: Block, mask: np.ndarray) -> Block:
        return replace(signals, trials=~mask if signals.trials is None else signals.trials * ~mask)

    def kernel_inputs(self, tile: Block) -> KernelInputs:
        trials = np.array(_trials(tile), tile.x.dtype, order="C")
        return KernelInputs(tile.dense, trials, *np.zeros((2, len(tile))))

    def constant(self, tile: Block) -> np.ndarray:
        x, trials = tile.dense.astype(np.float64), _trials(tile).astype(np.float64)
        return (gammaln(trials + 1) - gammaln(x + 1) - gammaln(trials - x + 1)).sum(axis=1)

    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return expit(predictor) * (1 if trials is None else trials)

    def total_trials(self, tile: Block, totals: np.ndarray) -> np.ndarray:
        return _trials(tile).sum(axis=1, dtype=np.float64)

    def rough_intercept(self, tile: Block, totals: np.ndarray) -> np.ndarray:
        failures = np.maximum(self.total_trials(tile, totals) - totals, 0)
        return np.log((totals + 1e-3) / (failures + 1e-3)) - _offset(tile).mean(axis=1)


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Overdispersed counts with a log link: the mean is μ = exp(η), and the variance is μ + μ²/r.

    The size r is the reciprocal of the dispersion φ. The log density and its derivatives in η are::

        log p(x)  = x log(μ/r) - (x + r) log(1 + μ/r) + log(Γ(x + r) / (Γ(r) x!))
        gradient  = r (x - μ) / (r + μ)
        curvature = (x + r) rμ / (r + μ)²

    Each signal's log r ("log_size") has the prior N(`centre`, 1.5²). The M-step sets `centre` to their mean.
    """

    centre: float = 1.0

    stored: ClassVar = {"centre": "centre"}

    def scorer(
        self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0
    ) -> "CountScorer":
        return _DispersionScorer(self, atoms, dtype, uncertainty)

    def total_trials(self, tile: Block, totals: np.ndarray) -> np.ndarray:
        return totals + np.exp(tile.state["log_size"]) * tile.x.shape[1]

    def kernel_inputs(self, tile: Block) -> KernelInputs:
        log_size = np.ascontiguousarray(tile.state["log_size"])
        return KernelInputs(tile.dense, tile.dense, log_size, np.exp(log_size))

    def constant(self, tile: Block) -> np.ndarray:
        state = tile.state
        rising = kernels.log_rising(tile.dense, state["tally"], np.exp(state["log_size"]))
        return rising - state["log_factorials"]

    def initial_state(self, tile: Block) -> State:
        tally = kernels.tally(tile.dense)
        log_factorials = kernels.log_rising(tile.dense, tally, np.ones(len(tile)))
        log_size = -np.log(tile.state["noise"]) if "noise" in tile.state else np.full(len(tile), self.centre)
        known = {"log_size": log_size, "tally": tally, "log_factorials": log_factorials}
        return super().initial_state(replace(tile, state=known))

    def update_dispersion(self, tile: Block, predictor: np.ndarray) -> np.ndarray:
        """Step each log size toward its posterior mode along a parabola, and return which moved much."""
        state = tile.state
        start = state["log_size"].copy()

        def cost(log_size: np.ndarray) -> np.ndarray:
            state["log_size"][:] = log_size
            likelihood = kernels.expand_rows(self.kernel_inputs(tile), predictor)[0]
            return 0.5 * ((log_size - self.centre) / _LOG_SIZE_SD) ** 2 - likelihood - self.constant(tile)

        costs = np.stack([cost(start + probe) for probe in (-_PROBE_STEP, 0, _PROBE_STEP)])
        step = np.clip(_PROBE_STEP * parabola_minimum(costs), -_MAX_STEP, _MAX_STEP)
        state["log_size"][:] = np.clip(start + step, *_LOG_SIZE_RANGE)
        state["constant"][:] = self.constant(tile)
        return np.abs(state["log_size"] - start) > _LARGE_STEP

    def updated(self, sums: Sums) -> "NegativeBinomial":
        return replace(self, centre=float(sums["log_size"] / sums["signals"]))

    def penalty(self, state: State) -> float:
        return 0.5 * float(np.sum((state["log_size"] - self.centre) ** 2)) / _LOG_SIZE_SD**2


@dataclass(frozen=True)
class _Expansion(Quadratic):
    """A quadratic with the covariates profiled out. At codes a, effects are ``effects - a @ coupling``."""

    effects: np.ndarray
    coupling: np.ndarray


class CountScorer(ExpansionScorer):
    """The scorer of `Counts`: a quadratic screens the supports, and Newton's method refines the best.

    The `design` B stacks the atoms and the covariates, and θ holds their coefficients. The quadratic is the
    Taylor expansion at the current θ, with gradient Bg and curvature B diag(h) Bᵀ.
    """

    def __init__(
        self, family: Counts, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float
    ) -> None:
        self.family = family
        self.n_atoms = len(atoms)
        self.uncertainty = uncertainty * np.ones(len(atoms))
        self.design = np.vstack([atoms, family.covariates.design]).astype(dtype, order="C")
        nonzero = self.design != 0
        first, last = nonzero.argmax(axis=1), nonzero.shape[1] - nonzero[:, ::-1].argmax(axis=1)
        self.spans = np.column_stack([first, last]).astype(np.uint64)

    @cached_property
    def _products(self) -> np.ndarray:
        """The product of each pair of design rows, in the order of a packed lower triangle."""
        first, second = np.tril_indices(len(self.design))
        return self.design[first] * self.design[second]

    @cached_property
    def _extent(self) -> np.ndarray:
        """The typical size of each design row's entries, weighted toward its large ones."""
        squares = self.design.astype(np.float64) ** 2
        return np.sqrt(np.sum(squares**2, axis=1) / (squares.sum(axis=1) + 1e-300))

    def _predictor(self, tile: Block, coefficients: np.ndarray) -> np.ndarray:
        predictor = coefficients.astype(self.design.dtype) @ self.design
        if tile.offset is not None:
            predictor += tile.offset
        return predictor

    def _derivatives_at(
        self, tile: Block, coefficients: np.ndarray, with_value: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        predictor = self._predictor(tile, coefficients)
        likelihood, gradient, curvature = kernels.expand_rows(
            self.family.kernel_inputs(tile), predictor, with_value
        )
        return likelihood + tile.state["constant"], gradient, curvature

    def derivatives(self, tile: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each signal's log-likelihood at its current estimate, with g and h at every position."""
        return self._derivatives_at(tile, self.current_coefficients(tile))

    def expand(self, tile: Block) -> Quadratic:
        k = self.n_atoms
        at = self.current_coefficients(tile)
        likelihood, gradient, curvature = self._derivatives_at(tile, at)
        hessian = (curvature @ self._products.T).astype(np.float64)[:, _pair_rows(len(self.design))]
        on_design = gradient @ self.design.T
        linear = on_design + np.einsum("iab,ib->ia", hessian, at)
        constant = likelihood - 0.5 * np.einsum("ia,ia->i", at, on_design + linear)
        hessian[:, range(k), range(k)] += np.outer(tile.state["information"], self.uncertainty)
        own = hessian[:, k:, k:] + kernels.EFFECT_RIDGE * np.eye(len(self.design) - k)
        solved = np.linalg.solve(own, np.concatenate([linear[:, k:, None], hessian[:, k:, :k]], axis=2))
        effects, coupling = solved[:, :, 0], solved[:, :, 1:].transpose(0, 2, 1)
        return _Expansion(
            constant + 0.5 * np.einsum("ic,ic->i", linear[:, k:], effects),
            np.ascontiguousarray(linear[:, :k] - np.einsum("ikc,ic->ik", coupling, linear[:, k:])),
            np.ascontiguousarray(hessian[:, :k, :k] - coupling @ hessian[:, k:, :k]),
            np.arange(len(tile)),
            effects,
            coupling,
        )

    def refine(self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior) -> None:
        assert isinstance(quadratic, _Expansion)
        signal, support = candidates.signal, candidates.support
        shifts = np.einsum("ra,rac->rc", candidates.mean, quadratic.coupling[signal[:, None], support])
        candidates.effects = np.ascontiguousarray(quadratic.effects[signal] - shifts)
        self._newton(tile, candidates, prior, refining_order(tile, candidates), quadratic.gram)

    def _newton(
        self, tile: Block, rows: Candidates, prior: CodePrior, queue: np.ndarray, gram: np.ndarray
    ) -> None:
        # A single support per signal is a final answer and must be precise. Several need only be ranked.
        alone = len(rows.signal) == len(tile)
        tolerance = float(np.finfo(self.design.dtype).eps ** 0.4) if alone else 0.1
        origin = np.empty((0, 0)) if alone else self.current_coefficients(tile)
        most = max(len(self.design), 1) + rows.support.shape[1]
        dtype = self.design.dtype
        scratch = np.empty((3, tile.x.shape[1]), dtype), np.empty((6, most)), np.empty(most, np.int64)
        kernels.refine_candidates(
            *self.family.kernel_inputs(tile), _offset(tile), self.design, self.spans,
            tile.state["null_effects"], tile.state["information"], self.uncertainty, prior.mean,
            prior.variance, prior.positive, prior.profile, tolerance, self.family.width,
            tile.state["constant"], queue, gram, np.ascontiguousarray(origin), self._extent, rows.signal,
            rows.support, rows.log_prior, rows.evidence, rows.mean, rows.covariance, rows.effects, *scratch,
            *np.empty((2, most, most)), 4 * float(np.finfo(dtype).eps),
        )  # fmt: skip

    def null_fit(self, tile: Block) -> np.ndarray:
        """Estimate the covariate effects of signals that have no atoms."""
        n = len(tile)
        none = CodePrior.broad(0, 1.0, positive=False)
        blank = Quadratic(np.full(n, -np.inf), np.empty((n, 0)), np.empty((1, 0, 0)), np.zeros(n, np.int64))
        rows = Candidates.solved(blank, none, np.arange(n), np.full((n, 1), -1), np.zeros(n))
        rows.effects = tile.state["effects"].copy()
        self._newton(tile, rows, none, np.arange(n), blank.gram)
        return rows.effects

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        # The expansion is around each signal's posterior mean. Its likely supports all predict it similarly,
        # so one pass over the positions serves them all.
        n, k = len(tile), self.n_atoms
        dtype = self.design.dtype
        weighted = candidates.spread(candidates.mean, n, k)
        at = mean_coefficients(candidates, weighted).astype(dtype)
        _, response, curvature = self._derivatives_at(tile, at, with_value=False)
        response += curvature * (at[:, :k] @ self.design[:k])
        moments = candidates.second_moments(np.arange(n), n, k)
        more: Sums = {
            "response": weighted.T.astype(dtype) @ response,
            "curvature": moments[:, *np.tril_indices(k)].T.astype(dtype) @ curvature,
            "load": tile.state["information"] @ np.einsum("ikk->ik", moments),
        }
        add_sums(sums, more)

    def residuals(self, tile: Block) -> State:
        _, gradient, curvature = self.derivatives(tile)
        root = np.sqrt(curvature + 1e-12)
        # These are Pearson residuals, with their long tails compressed logarithmically as the link would.
        white = 3 * np.arcsinh(gradient / root / 3)
        return {"white": white, "raw": white / (root + root.mean(axis=1, keepdims=True))}


class _DispersionScorer(CountScorer):
    """The scorer of `NegativeBinomial` signals, which also updates their sizes."""

    family: NegativeBinomial

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        moved = super().update_signals(tile, quadratic, candidates, prior, update_noise)
        if update_noise:
            predictor = self._predictor(tile, self.current_coefficients(tile))
            moved |= self.family.update_dispersion(tile, predictor)
        return moved

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        super().accumulate(tile, candidates, sums, update_noise)
        add_sums(sums, {"log_size": tile.state["log_size"].sum()})

    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        return super().signal_parameters(tile, codes) | {"dispersion": np.exp(-tile.state["log_size"])}


def _offset(tile: Block) -> np.ndarray:
    """Return the offset at full width, as one row for all signals or a row for each."""
    offset = np.zeros((1, 1)) if tile.offset is None else tile.offset
    if offset.shape[1] < tile.x.shape[1]:
        offset = np.repeat(offset, tile.x.shape[1], axis=1)
    return np.require(offset, tile.x.dtype, ["C", "W"])


def _trials(tile: Block) -> np.ndarray:
    return np.broadcast_to(1 if tile.trials is None else tile.trials, tile.x.shape)


def _pair_rows(size: int) -> np.ndarray:
    """Return the index of each entry of a symmetric matrix in its packed lower triangle."""
    high, low = np.maximum.outer(range(size), range(size)), np.minimum.outer(range(size), range(size))
    return high * (high + 1) // 2 + low
