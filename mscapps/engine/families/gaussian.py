"""Gaussian noise, white or correlated, with a variance per signal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import polygamma

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.memory import Need
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.families.base import Family, Scorer, State, parabola_minimum
from mscapps.engine.families.correlation import (
    HIGHEST_INDEX,
    KERNEL_POWERS,
    LOWEST_INDEX,
    STRIDE,
    Correlation,
)
from mscapps.engine.positions import Covariates, Positions, check_distinct
from mscapps.engine.priors import CodePrior
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter
from mscapps.engine.supports.greedy import GreedyCoder
from mscapps.engine.supports.search import PerSignalSearch, Search

_PROBES = np.array([-STRIDE, 0, STRIDE])
# The most indices that a rate moves in one step.
_LEAP = 4 * STRIDE
# The fewest that a shared rate moves. This stops the parabola's small bias from undoing the maximum.
_DEAD_ZONE = 0.8
# About how many rates are in use, when each signal has its own.
_USUAL_RATES = 20
_GAUSSIAN_KERNEL_NUGGET = 0.01
# In shorter signals, quite different supports can fit alike, each with its own variance.
_LENGTH_PER_ATOM = 8
# The pooled variance counts for at least one in so many of a signal's observations.
_WEAKEST_POOLING = 20
# A signal whose noise changes by this share is scored again.
_LARGE_CHANGE = 0.05


@dataclass(frozen=True)
class Gaussian(Family):
    """Coefficients are held in units of the signal's own noise, so the prior on them is free of scale.

    Variances are shrunk toward `pooled_variance` as if by `pooled_weight` more observations. `omega_index`
    is the shared rate of the correlation, or where per-signal rates start.

    A signal's state is its innovation standard deviation ("sigma"), its "omega_index", its whitened sum of
    squares ("sum_of_squares") as last computed, at "summed_at", and that of its residual ("log_misfit").
    """

    correlation: Correlation
    per_signal_rate: bool = False
    known_variance: float | None = None
    omega_index: int = 0
    pooled_variance: float = 1.0
    pooled_weight: float = 0.0
    estimate_omega: bool = True

    window = 8.0
    stored: ClassVar = {
        "node": "omega_index",
        "pooled_variance": "pooled_variance",
        "pooled_weight": "pooled_weight",
    }

    takes = ("correlation", "noise_variance")

    @classmethod
    def build(cls, settings: Settings, positions: Positions) -> "Gaussian":
        kernel, omega, nugget = settings.correlation, settings.omega, settings.nugget
        covariates = Covariates(positions.design)
        correlation = Correlation(covariates.basis)
        if kernel is not None:
            if not nugget:
                check_distinct(positions)
            if nugget is None:
                nugget = _GAUSSIAN_KERNEL_NUGGET if kernel == "gaussian" else 0.0
            rate = None if isinstance(omega, str) else float(np.log(omega) if kernel == "ar1" else omega)
            correlation = Correlation(
                covariates.basis, KERNEL_POWERS[kernel], positions.coords, positions.segments, nugget, rate
            )
        return cls(covariates, correlation, omega == "per_signal", settings.noise_variance)

    def on_positions(self, positions: Positions) -> "Gaussian":
        covariates = Covariates(positions.design)
        correlation = replace(
            self.correlation,
            covariate_basis=covariates.basis,
            coords=positions.coords,
            groups=positions.segments,
        )
        weight = self.pooled_weight * len(positions.coords) / self.covariates.design.shape[1]
        return replace(self, covariates=covariates, correlation=correlation, pooled_weight=weight)

    @property
    def n_observations(self) -> int:
        return super().n_observations - len(self.covariates)

    @property
    def has_signal_state(self) -> bool:
        return self.known_variance is None

    def scorer(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> Scorer:
        return GaussianScorer(self, atoms, dtype, uncertainty)

    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return predictor

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        m = self.covariates.design.shape[1]
        correlation = self.correlation
        # Each value of ω in use has its own sums, in every block that is under way.
        n_rates = _USUAL_RATES if self.per_signal_rate else 1
        size = 8 * n_atoms * (m + n_atoms) * n_rates * (2 * n_threads + 2)
        needs = [(size, "the sums of EM", "Lower n_components or n_jobs, or use omega='shared'.")]
        if correlation.is_dense:
            n_matrices = 3 + 2 * (min(correlation.n_kept, _USUAL_RATES) if correlation.estimated else 1)
            remedy = "Use fewer columns or no correlation. On a line, 'ar1' without a nugget needs none."
            needs.append((8 * m * m * n_matrices, f"dense {m:,} × {m:,} correlation matrices", remedy))
        return needs

    def code_unit(self, state: State) -> np.ndarray:
        return state["sigma"]

    def quick_coder(
        self, atoms: np.ndarray, prior: CodePrior, search: Search, dtype: np.dtype
    ) -> Callable[[Block], State] | None:
        short = self.n_observations < _LENGTH_PER_ATOM * search.sparsity
        if short or self.per_signal_rate or not isinstance(search, PerSignalSearch):
            return None
        weighted, gram = GaussianScorer(self, atoms, dtype, 0.0).products(self.omega_index)
        count = self.n_observations + self.pooled_weight if self.known_variance is None else 0
        coder = GreedyCoder(gram, prior, search, count, self.pooled_weight * self.pooled_variance)

        def code_tile(tile: Block) -> State:
            rows = self.rows(tile)
            total = self.sum_of_squares(rows, self.omega_index)
            variance = self.first_variance(tile, total / self.n_observations)
            return coder(rows @ weighted, total, np.sqrt(variance))

        return code_tile

    def rows(self, tile: Block) -> np.ndarray:
        """The signals less their offset and the bulk of their covariates, which would drown the rest."""
        return self.covariates.removed(tile.centred())

    def sum_of_squares(self, rows: np.ndarray, omega_index: int) -> np.ndarray:
        """Of each whitened row."""
        return self.correlation.at(omega_index).sum_of_squares(rows)

    def started(self, sample: Block) -> "Gaussian":
        rows = self.rows(sample)
        live = self.sum_of_squares(rows, 0) > 0
        if not live.any():
            return replace(self, pooled_weight=self.n_observations)

        def variances(omega_index: int) -> np.ndarray:
            return self.sum_of_squares(rows[live], omega_index) / self.n_observations + 1e-300

        omega_indices = range(HIGHEST_INDEX, LOWEST_INDEX, -_LEAP) if self.correlation.estimated else range(1)
        omega_index = min(omega_indices, key=lambda index: np.log(variances(index)).mean())
        return replace(self, omega_index=omega_index).pooled_from(variances(omega_index))

    def pooled_from(self, variances: np.ndarray) -> Self:
        """With a weak prior around the geometric mean of some positive variances."""
        pooled = float(np.exp(np.log(variances).mean())) if len(variances) else 1.0
        return replace(self, pooled_variance=pooled, pooled_weight=self.n_observations / _WEAKEST_POOLING)

    def first_variance(self, tile: Block, own: np.ndarray) -> np.ndarray:
        """`own` is each signal's mean square."""
        if "noise" in tile.state:
            return tile.state["noise"]
        if self.known_variance is not None:
            return np.full(len(tile), self.known_variance / self.correlation.at(self.omega_index).inflation)
        # Most signals are about as noisy as the rest; one that is far weaker or stronger is not.
        return np.where(own > 0, np.clip(self.pooled_variance, 1e-3 * own, own), self.pooled_variance)

    def initial_state(self, tile: Block) -> State:
        sum_of_squares = self.sum_of_squares(self.rows(tile), self.omega_index)
        variance = self.first_variance(tile, sum_of_squares / self.n_observations)
        omega_index = np.full(len(tile), self.omega_index)
        cached = {
            "sum_of_squares": sum_of_squares,
            "summed_at": omega_index.copy(),
            "log_misfit": np.log(variance),
        }
        return {"sigma": np.sqrt(variance), "omega_index": omega_index} | cached

    def penalty(self, state: State) -> float:
        if self.known_variance is not None:
            return 0.0
        ratio = self.pooled_variance / state["sigma"][state["sum_of_squares"] > 0] ** 2
        return 0.5 * self.pooled_weight * float(np.sum(ratio - np.log(ratio) - 1))

    def with_fixed_omega(self) -> "Gaussian":
        return replace(self, estimate_omega=False)

    def updated(self, sums: Sums) -> "Gaussian":
        if not sums["live"]:
            return self
        omega_index = self.omega_index
        if self.per_signal_rate:
            omega_index = STRIDE * round(sums["omega_indices"] / sums["live"] / STRIDE)
        elif "misfit" in sums:
            shift = float(np.clip(STRIDE * parabola_minimum(np.log(sums["misfit"])), -_LEAP, _LEAP))
            if abs(shift) > _DEAD_ZONE:
                omega_index = int(np.clip(omega_index + round(shift), LOWEST_INDEX, HIGHEST_INDEX))
        return replace(self, omega_index=omega_index, pooled_variance=sums["live"] / sums["precision"])

    def with_refitted_priors(self, sums: Sums) -> "Gaussian":
        if not sums["live"]:
            return self
        # Moment matching as in limma: the spread of log variances beyond what sampling explains.
        first, second = sums["log_misfit"] / sums["live"]
        excess = second - first**2 - polygamma(1, self.n_observations / 2)
        most = self.n_observations
        weight = np.clip(1 + 2 / max(excess, 1e-9), most / _WEAKEST_POOLING, most)
        return replace(self, pooled_weight=float(weight))

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        groups = sorted(name[1] for name in sums if isinstance(name, tuple) and name[0] == "moments")
        shared = self.correlation.at(self.omega_index)
        precisions = {g: self.correlation.at(g) if self.per_signal_rate else shared for g in groups}
        moments = {g: sums["moments", g] for g in groups}

        def curvature(direction: np.ndarray) -> np.ndarray:
            return np.sum([precisions[g].times(moments[g] @ direction) for g in groups], axis=0)

        parts = [precisions[g].times(sums["cross", g] - moments[g] @ atoms) for g in groups]
        load = np.diag(np.sum(list(moments.values()), axis=0))
        return AtomSystem(np.sum(parts, axis=0), curvature, load[:, None], load, shared.colour)


def per_sigma(state: State) -> np.ndarray:
    """The factor that puts each signal in units of its noise; 0 for a flat one, which says nothing."""
    return np.where(state["sum_of_squares"] > 0, 1 / state["sigma"], 0)


def _grouped(omega_indices: np.ndarray) -> tuple[dict[int, slice | np.ndarray], np.ndarray]:
    """The signals at each index that is in use, and each signal's group."""
    if (omega_indices == omega_indices[0]).all():
        return {int(omega_indices[0]): slice(None)}, np.zeros(len(omega_indices), np.int64)
    distinct, which = np.unique(omega_indices, return_inverse=True)
    return {index: omega_indices == index for index in distinct.tolist()}, which


class GaussianScorer(Scorer):
    def __init__(
        self, family: Gaussian, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float
    ) -> None:
        self.family = family
        self.atoms = atoms
        self._dtype = dtype
        self._uncertainty = uncertainty
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def products(self, omega_index: int) -> tuple[np.ndarray, np.ndarray]:
        """The precision times the atoms, and their Gram matrix."""
        if omega_index not in self._known:
            weighted = self.family.correlation.at(omega_index).times(self.atoms)
            gram = weighted @ self.atoms.T + self._uncertainty * np.eye(len(self.atoms))
            self._known[omega_index] = weighted.T.astype(self._dtype), gram
        return self._known[omega_index]

    def n_observations(self, tile: Block) -> np.ndarray | int:
        return self.family.n_observations

    def _omega_indices(self, tile: Block) -> np.ndarray:
        if not self.family.per_signal_rate:
            tile.state["omega_index"][:] = self.family.omega_index
        return tile.state["omega_index"]

    def _quadratic(
        self, tile: Block, omega_indices: np.ndarray, sum_of_squares: np.ndarray | None = None
    ) -> Quadratic:
        rows, sigma = self.family.rows(tile), tile.state["sigma"]
        groups, which = _grouped(omega_indices)
        linear = np.empty((len(tile), len(self.atoms)))
        total = np.empty(len(tile)) if sum_of_squares is None else sum_of_squares
        for omega_index, members in groups.items():
            linear[members] = rows[members] @ self.products(omega_index)[0]
            if sum_of_squares is None:
                total[members] = self.family.sum_of_squares(rows[members], omega_index)
        linear *= np.where(total > 0, 1 / sigma, 0)[:, None]
        gram = np.stack([self.products(omega_index)[1] for omega_index in groups])
        return Quadratic(-0.5 * total / sigma**2 - self._log_scale(sigma), linear, gram, which)

    def _log_scale(self, sigma: np.ndarray) -> np.ndarray:
        return self.family.n_observations * (np.log(sigma) + 0.5 * np.log(2 * np.pi))

    def expand(self, tile: Block) -> Quadratic:
        state = tile.state
        omega_indices = self._omega_indices(tile)
        stale = state["summed_at"] != omega_indices
        for omega_index in np.unique(omega_indices[stale]).tolist():
            members = stale & (omega_indices == omega_index)
            rows = self.family.rows(tile)[slice(None) if members.all() else members]
            state["sum_of_squares"][members] = self.family.sum_of_squares(rows, omega_index)
        state["summed_at"][:] = omega_indices
        return self._quadratic(tile, omega_indices, state["sum_of_squares"])

    def _misfit(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, codes: np.ndarray
    ) -> np.ndarray:
        """The expected whitened residual sum of squares, in units of each signal's variance."""
        sum_of_squares = -2 * (quadratic.constant + self._log_scale(tile.state["sigma"]))
        fitted = candidates.expected_quadratic(quadratic.gram, quadratic.which)
        return np.maximum(sum_of_squares - 2 * np.einsum("ik,ik->i", quadratic.linear, codes) + fitted, 1e-12)

    def _update_rates(
        self, tile: Block, candidates: Candidates, codes: np.ndarray, misfit: np.ndarray
    ) -> np.ndarray:
        """Move each signal's own rate where that lowers its `misfit`, in place. Returns which moved."""
        present = tile.state["omega_index"]

        def misfit_at(omega_indices: np.ndarray) -> np.ndarray:
            return self._misfit(tile, self._quadratic(tile, omega_indices), candidates, codes)

        strides = np.round(parabola_minimum(np.log([misfit_at(present + probe) for probe in _PROBES])))
        shift = np.clip(STRIDE * strides, -_LEAP, _LEAP).astype(int)
        proposed = np.clip(present + shift, LOWEST_INDEX, HIGHEST_INDEX)
        tried = misfit_at(proposed)
        moved = (tile.state["sum_of_squares"] > 0) & (proposed != present) & (tried < misfit)
        present[moved] = proposed[moved]
        misfit[moved] = tried[moved]
        return moved

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        family = self.family
        state = tile.state
        shape = quadratic.linear.shape
        if family.known_variance is not None:
            return np.zeros(len(tile), bool)
        live = state["sum_of_squares"] > 0
        codes = candidates.spread(candidates.mean, *shape)
        n_codes = np.bincount(candidates.signal, candidates.weight * candidates.size, len(tile))
        linear_term = codes @ (prior.mean / prior.variance)
        squares = candidates.mean**2 + np.einsum("iaa->ia", candidates.covariance)
        in_prior = np.einsum("ia,ia->i", squares, 1 / prior.variance[candidates.support])
        in_prior = np.bincount(candidates.signal, candidates.weight * in_prior, len(tile))
        # The normal equations give the expected fit without touching the Gram matrix.
        explained = np.einsum("ik,ik->i", quadratic.linear, codes) - linear_term - n_codes + in_prior
        misfit = np.maximum(state["sum_of_squares"] / state["sigma"] ** 2 - explained, 1e-12)
        moved = np.zeros(len(tile), bool)
        if family.per_signal_rate and update_noise:
            moved = self._update_rates(tile, candidates, codes, misfit)
        state["log_misfit"][:] = np.log(misfit * state["sigma"] ** 2)

        # Maximise count * log(r) - curve * r**2 / 2 + linear_term * r in r, the old sigma over the new.
        curve = misfit + in_prior + family.pooled_weight * family.pooled_variance / state["sigma"] ** 2
        count = self.n_observations(tile) + family.pooled_weight + n_codes
        sigma = state["sigma"] * 2 * curve / (linear_term + np.sqrt(linear_term**2 + 4 * curve * count))
        # Below this floor the residual would be lost in the rounding of the sums of squares.
        rounding = max(100 * np.finfo(tile.x.dtype).eps, 1e-7)
        floor = np.sqrt(rounding * state["sum_of_squares"] / family.n_observations)
        ratio = np.where(live, state["sigma"] / np.maximum(sigma, floor + 1e-150), 1)
        state["sigma"] /= ratio
        candidates.mean *= ratio[candidates.signal, None]
        candidates.covariance *= ratio[candidates.signal, None, None] ** 2
        return moved | (np.abs(ratio - 1) > _LARGE_CHANGE)

    def noise_sums(self, state: State) -> Sums:
        live = state["sum_of_squares"] > 0
        log_misfit = state["log_misfit"][live]
        return {
            "live": int(live.sum()),
            "precision": np.sum(state["sigma"][live] ** -2.0),
            "omega_indices": int(state["omega_index"][live].sum()),
            "log_misfit": np.array([log_misfit.sum(), log_misfit @ log_misfit]),
        }

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        family = self.family
        state = tile.state
        rows = self.family.rows(tile)
        live = state["sum_of_squares"] > 0
        scaled = candidates.mean * per_sigma(state)[candidates.signal, None]
        weighted = candidates.spread(scaled, len(tile), len(self.atoms)).astype(rows.dtype, copy=False)
        groups, which = _grouped(state["omega_index"])
        moments = candidates.second_moments(which, len(groups), len(self.atoms))
        more = self.noise_sums(state)
        for group, (omega_index, members) in enumerate(groups.items()):
            more["moments", omega_index] = moments[group]
            more["cross", omega_index] = (weighted[members].T @ rows[members]).astype(np.float64)
        rate_is_free = family.correlation.estimated and family.estimate_omega
        if update_noise and rate_is_free and not family.per_signal_rate:
            weight = np.bincount(candidates.signal, candidates.weight, len(tile)) * live / state["sigma"] ** 2
            cross = more["cross", family.omega_index]
            omega_indices = (family.omega_index + _PROBES).tolist()
            more["misfit"] = np.array(
                [self._total_misfit(rows, weight, cross, moments[0], index) for index in omega_indices]
            )
        add_sums(sums, more)

    def _total_misfit(
        self, rows: np.ndarray, weight: np.ndarray, cross: np.ndarray, moments: np.ndarray, omega_index: int
    ) -> float:
        """The sum of `_misfit` over a tile at a shared rate, from sums that the atoms need anyway."""
        weighted, gram = self.products(omega_index)
        total = weight @ self.family.sum_of_squares(rows, omega_index)
        return max(total - 2 * np.vdot(cross, weighted.T) + np.vdot(moments, gram), 1e-12)

    def _unexplained(self, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return rows - codes.astype(rows.dtype) @ self.atoms.astype(rows.dtype)

    def residuals(self, tile: Block) -> State:
        state = tile.state
        codes = scatter(state["support"], state["code"], len(self.atoms)) * state["sigma"][:, None]
        scale = per_sigma(state)
        raw = self._unexplained(self.family.rows(tile), codes) * scale[:, None].astype(tile.x.dtype)
        return {"raw": raw, "white": self.family.correlation.at(self.family.omega_index).whiten(raw)}

    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        correlation, covariates = self.family.correlation, self.family.covariates
        omega_indices = self._omega_indices(tile)
        variance = tile.state["sigma"] ** 2
        effects = np.empty((len(tile), len(covariates)))
        for omega_index, members in _grouped(omega_indices)[0].items():
            precision = correlation.at(omega_index)
            variance[members] *= precision.inflation
            if len(covariates):
                left = self._unexplained(tile.centred()[members], codes[members])
                effects[members] = precision.covariate_effects(left) @ (covariates.basis @ covariates.solver)
        own = {"noise_variance": variance, "effects": effects}
        return own | {"rate": correlation.rate(omega_indices)} if correlation.power else own
