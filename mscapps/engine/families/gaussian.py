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
from mscapps.messages import Advice

_PROBE_OFFSETS = np.array([-STRIDE, 0, STRIDE])
# In one step, a rate moves by at most this many indices of its lattice.
_MAX_STEP = 4 * STRIDE
# A shared rate ignores smaller steps, so that the parabola's slight bias cannot move it off the maximum.
_MIN_STEP = 0.8
# About this many different rates are in use when each signal has its own.
_TYPICAL_N_RATES = 20
_GAUSSIAN_KERNEL_NUGGET = 0.01
# The greedy coder is not used on shorter signals, which quite different supports can fit equally well.
_MIN_LENGTH_PER_ATOM = 8
# The pooled variance counts for at least one in so many of a signal's observations.
_MAX_POOLING_RATIO = 20
# A signal whose noise changes by this share is scored again.
_LARGE_SIGMA_CHANGE = 0.05


@dataclass(frozen=True)
class Gaussian(Family):
    """Gaussian noise with an identity link (sections 2.1 and 2.2 of the paper).

    Let x be a signal minus its offset, and P the `Precision` of the noise, which has determinant one and
    ignores the p covariates. With m′ = m - p and the residual e = x - σDᵀa, the restricted log-likelihood and
    its derivatives in the predictor are::

        log p(x | a) = -eᵀPe / 2σ² - m′ log(σ√(2π))
        gradient     = Pe / σ²
        curvature    = P / σ²

    The codes a are in units of the signal's own σ, so their prior does not depend on its scale. Each σ² is
    shrunk toward `pooled_variance` (s²), as if by `pooled_weight` (ν) more observations. `omega_index` is the
    shared decay rate of the correlation, or the start of each signal's own.

    A signal's state holds its innovation standard deviation ("sigma"), its "omega_index", its xᵀPx
    ("sum_of_squares") with the index at which that was computed ("summed_at"), and log E[eᵀPe]
    ("log_misfit").
    """

    correlation: Correlation
    per_signal_rate: bool = False
    known_variance: float | None = None
    omega_index: int = 0
    pooled_variance: float = 1.0
    pooled_weight: float = 0.0
    estimate_omega: bool = True
    max_pooling_ratio: float = _MAX_POOLING_RATIO

    window = 8.0
    stored: ClassVar = {
        "node": "omega_index",
        "pooled_variance": "pooled_variance",
        "pooled_weight": "pooled_weight",
    }
    takes = ("correlation", "noise_variance")
    has_quick_coder: ClassVar[bool] = True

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
        ratio = 1 / settings.min_pooling if settings.min_pooling else _MAX_POOLING_RATIO
        return cls(
            covariates, correlation, omega == "per_signal", settings.noise_variance, max_pooling_ratio=ratio
        )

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
        n_rates = _TYPICAL_N_RATES if self.per_signal_rate else 1
        size = 8 * n_atoms * (m + n_atoms) * n_rates * (2 * n_threads + 2)
        remedy = Advice("lower `n_components`", "lower `n_jobs`", "use `omega='shared'`")
        needs = [Need(size, "the sums of EM", remedy)]
        if correlation.is_dense:
            n_matrices = 3 + 2 * (min(correlation.n_kept, _TYPICAL_N_RATES) if correlation.estimated else 1)
            remedy = Advice("set `correlation=None`", "use `correlation='ar1'` on a line, with no nugget")
            needs.append(Need(8 * m * m * n_matrices, f"dense {m:,} × {m:,} correlation matrices", remedy))
        return needs

    def code_unit(self, state: State) -> np.ndarray:
        return state["sigma"]

    def quick_coder(
        self, atoms: np.ndarray, prior: CodePrior, search: Search, dtype: np.dtype
    ) -> Callable[[Block], State] | None:
        suited = self.has_quick_coder and self.n_observations >= _MIN_LENGTH_PER_ATOM * search.sparsity
        if not suited or self.per_signal_rate or not isinstance(search, PerSignalSearch):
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
        """Subtract the offset and the least squares covariate effects, whose size would cost precision."""
        return self.covariates.removed(tile.centred())

    def sum_of_squares(self, rows: np.ndarray, omega_index: int) -> np.ndarray:
        """Return xᵀPx for each row x, with the precision at this index."""
        return self.correlation.at(omega_index).sum_of_squares(rows)

    def started(self, sample: Block) -> "Gaussian":
        rows = self.rows(sample)
        live = self.sum_of_squares(rows, 0) > 0
        if not live.any():
            return replace(self, pooled_weight=self.n_observations)

        def variances(omega_index: int) -> np.ndarray:
            return self.sum_of_squares(rows[live], omega_index) / self.n_observations + 1e-300

        tried = range(HIGHEST_INDEX, LOWEST_INDEX, -_MAX_STEP) if self.correlation.estimated else range(1)
        omega_index = min(tried, key=lambda index: np.log(variances(index)).mean())
        return replace(self, omega_index=omega_index).pooled_from(variances(omega_index))

    def pooled_from(self, variances: np.ndarray) -> Self:
        """Return the family with a weak prior around the geometric mean of these positive variances."""
        pooled = float(np.exp(np.log(variances).mean())) if len(variances) else 1.0
        return replace(
            self, pooled_variance=pooled, pooled_weight=self.n_observations / self.max_pooling_ratio
        )

    def first_variance(self, tile: Block, own: np.ndarray) -> np.ndarray:
        """Guess each signal's noise variance, given its `own` mean square."""
        if "noise" in tile.state:
            return tile.state["noise"]
        if self.known_variance is not None:
            return np.full(len(tile), self.known_variance / self.correlation.at(self.omega_index).inflation)
        # Start at the pooled variance, unless the signal is far weaker or far stronger than that.
        return np.where(own > 0, np.clip(self.pooled_variance, 1e-3 * own, own), self.pooled_variance)

    def initial_state(self, tile: Block) -> State:
        sum_of_squares = self.sum_of_squares(self.rows(tile), self.omega_index)
        variance = self.first_variance(tile, sum_of_squares / self.n_observations)
        omega_index = np.full(len(tile), self.omega_index)
        state = {"sigma": np.sqrt(variance), "omega_index": omega_index, "sum_of_squares": sum_of_squares}
        return state | {"summed_at": omega_index.copy(), "log_misfit": np.log(variance)}

    def penalty(self, state: State) -> float:
        """Return ½ ν Σᵢ (s²/σᵢ² - log(s²/σᵢ²) - 1), from the inverse gamma prior on the variances."""
        if self.known_variance is not None:
            return 0.0
        ratio = self.pooled_variance / state["sigma"][state["sum_of_squares"] > 0] ** 2
        return 0.5 * self.pooled_weight * float(np.sum(ratio - np.log(ratio) - 1))

    def with_fixed_omega(self) -> "Gaussian":
        return replace(self, estimate_omega=False)

    def updated(self, sums: Sums) -> "Gaussian":
        """Run the M-step for the pooled variance and the shared decay rate.

        The pooled variance is the harmonic mean, s² = n / Σᵢ σᵢ⁻², over the signals that are not flat. Since
        P has determinant one, the best rate minimises Σᵢ E[eᵢᵀPeᵢ] / σᵢ². The rate moves to the minimum of a
        parabola through the log of that sum at three rates, in place of the paper's Newton step (section
        3.2).
        """
        if not sums["live"]:
            return self
        omega_index = self.omega_index
        if self.per_signal_rate:
            omega_index = STRIDE * round(sums["omega_indices"] / sums["live"] / STRIDE)
        elif "misfit" in sums:
            shift = float(np.clip(STRIDE * parabola_minimum(np.log(sums["misfit"])), -_MAX_STEP, _MAX_STEP))
            if abs(shift) > _MIN_STEP:
                omega_index = int(np.clip(omega_index + round(shift), LOWEST_INDEX, HIGHEST_INDEX))
        return replace(self, omega_index=omega_index, pooled_variance=sums["live"] / sums["precision"])

    def with_refitted_priors(self, sums: Sums) -> "Gaussian":
        """Estimate ν from how much more the variances differ than sampling explains, as limma does.

        With ψ′ the trigamma function, and ν kept between m′ / `max_pooling_ratio` and m′::

            ν = 1 + 2 / (Var(log E[eᵢᵀPeᵢ]) - ψ′(m′/2))
        """
        if not sums["live"]:
            return self
        first, second = sums["log_misfit"] / sums["live"]
        excess = second - first**2 - polygamma(1, self.n_observations / 2)
        most = self.n_observations
        weight = np.clip(1 + 2 / max(excess, 1e-9), most / self.max_pooling_ratio, most)
        return replace(self, pooled_weight=float(weight))

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        """Build the weighted normal equations of the atoms, which correct those of the paper's section 3.2.

        With the moments M = Σᵢ E[aᵢaᵢᵀ] and the cross products C = Σᵢ E[aᵢ] xᵢᵀ / σᵢ::

            gradient     = (C - MD) P
            curvature(V) = M V P

        If signals have their own rates, these are summed over the groups that share a rate.
        """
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
    """Return 1/σ for each signal, or 0 for a flat signal, which carries no information."""
    return np.where(state["sum_of_squares"] > 0, 1 / state["sigma"], 0)


def _grouped(omega_indices: np.ndarray) -> tuple[dict[int, slice | np.ndarray], np.ndarray]:
    """Group the signals by their index. Return each group's members, and each signal's group number."""
    if (omega_indices == omega_indices[0]).all():
        return {int(omega_indices[0]): slice(None)}, np.zeros(len(omega_indices), np.int64)
    distinct, which = np.unique(omega_indices, return_inverse=True)
    return {index: omega_indices == index for index in distinct.tolist()}, which


class GaussianScorer(Scorer):
    """The scorer of `Gaussian` signals, whose log-likelihood is exactly quadratic in the codes.

    With u the atoms' uncertainty, the terms of the `Quadratic` are::

        constant = -xᵀPx / 2σ² - m′ log(σ√(2π))
        linear   = DPx / σ
        gram     = DPDᵀ + diag(u)
    """

    def __init__(
        self, family: Gaussian, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float
    ) -> None:
        self.family = family
        self.atoms = atoms
        self._dtype = dtype
        self._uncertainty = uncertainty
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def products(self, omega_index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return PDᵀ and the Gram matrix, for the precision P at this index."""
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
        """Compute E[eᵀPe] / σ² for each signal, at the precision of the `quadratic`."""
        sum_of_squares = -2 * (quadratic.constant + self._log_scale(tile.state["sigma"]))
        fitted = candidates.expected_quadratic(quadratic.gram, quadratic.which)
        return np.maximum(sum_of_squares - 2 * np.einsum("ik,ik->i", quadratic.linear, codes) + fitted, 1e-12)

    def _update_rates(
        self, tile: Block, candidates: Candidates, codes: np.ndarray, misfit: np.ndarray
    ) -> np.ndarray:
        """Move each signal's own rate if that lowers its `misfit`, in place, and return which moved."""
        present = tile.state["omega_index"]

        def misfit_at(omega_indices: np.ndarray) -> np.ndarray:
            return self._misfit(tile, self._quadratic(tile, omega_indices), candidates, codes)

        strides = np.round(parabola_minimum(np.log([misfit_at(present + probe) for probe in _PROBE_OFFSETS])))
        shift = np.clip(STRIDE * strides, -_MAX_STEP, _MAX_STEP).astype(int)
        proposed = np.clip(present + shift, LOWEST_INDEX, HIGHEST_INDEX)
        tried = misfit_at(proposed)
        moved = (tile.state["sum_of_squares"] > 0) & (proposed != present) & (tried < misfit)
        present[moved] = proposed[moved]
        misfit[moved] = tried[moved]
        return moved

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        """Run the M-step for each signal's σ and, if it has its own, its decay rate.

        The paper's update (section 3.2) is σ² = E[eᵀPe] / m. Here the priors on σ² and on the codes add
        terms. The ratio r of the old σ to the new maximises N log r - A r²/2 + B r, where::

            N = m′ + ν + E[|S|]
            A = (E[eᵀPe] + ν s²) / σ² + Σₖ E[aₖ²] / vₖ
            B = Σₖ E[aₖ] μₖ / vₖ
            r = (B + √(B² + 4AN)) / 2A

        The candidates' coefficients are then converted to the new unit.
        """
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

        weight = misfit + in_prior + family.pooled_weight * family.pooled_variance / state["sigma"] ** 2
        count = self.n_observations(tile) + family.pooled_weight + n_codes
        sigma = state["sigma"] * 2 * weight / (linear_term + np.sqrt(linear_term**2 + 4 * weight * count))
        # Below this floor the residual would be lost in the rounding of the sums of squares.
        rounding = max(100 * np.finfo(tile.x.dtype).eps, 1e-7)
        floor = np.sqrt(rounding * state["sum_of_squares"] / family.n_observations)
        ratio = np.where(live, state["sigma"] / np.maximum(sigma, floor + 1e-150), 1)
        state["sigma"] /= ratio
        candidates.mean *= ratio[candidates.signal, None]
        candidates.covariance *= ratio[candidates.signal, None, None] ** 2
        return moved | (np.abs(ratio - 1) > _LARGE_SIGMA_CHANGE)

    def noise_sums(self, state: State) -> Sums:
        """Sum the statistics of the noise over the "live" signals, which are those that are not flat."""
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
            omega_indices = (family.omega_index + _PROBE_OFFSETS).tolist()
            more["misfit"] = np.array(
                [self._total_misfit(rows, weight, cross, moments[0], index) for index in omega_indices]
            )
        add_sums(sums, more)

    def _total_misfit(
        self, rows: np.ndarray, weight: np.ndarray, cross: np.ndarray, moments: np.ndarray, omega_index: int
    ) -> float:
        """Sum `_misfit` over a tile at a shared rate, reusing the sufficient statistics of the atoms."""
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
