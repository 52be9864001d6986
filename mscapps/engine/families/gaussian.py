"""Gaussian noise, white or correlated, with a variance per signal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import polygamma

from mscapps.engine.atoms import AtomSystem
from mscapps.engine.blocks import Block, Sums, add_sums
from mscapps.engine.code_prior import CodePrior
from mscapps.engine.compiled import sum_of_squares
from mscapps.engine.correlation import HIGHEST_NODE, LOWEST_NODE, STRIDE, Correlation
from mscapps.engine.families.base import Family, Need, Scorer, State
from mscapps.engine.posterior import Candidates, Quadratic, scatter
from mscapps.engine.probing import parabola_minimum

_PROBES = np.array([-STRIDE, 0, STRIDE])
# The most nodes that a rate moves in one step.
_LEAP = 4 * STRIDE
_USUAL_RATES = 20


@dataclass(frozen=True)
class Gaussian(Family):
    """Coefficients are held in units of the signal's own noise, so the prior on them is free of scale.

    Variances are shrunk toward `pooled_variance` as if by `pooled_weight` more observations. `node` is the
    shared rate of the correlation, or where per-signal rates start.

    A signal's state is its innovation standard deviation ("sigma"), its "node", its whitened sum of
    squares ("energy") as last computed, at "energy_node", and that of its residual ("log_misfit").
    """

    correlation: Correlation
    per_signal_rate: bool = False
    known_variance: float | None = None
    node: int = 0
    pooled_variance: float = 1.0
    pooled_weight: float = 0.0
    probing: bool = True

    window = 8.0

    @property
    def n_observations(self) -> int:
        return super().n_observations - len(self.covariates)

    @property
    def parameters_per_signal(self) -> int:
        return len(self.covariates) + (self.known_variance is None) + self.per_signal_rate

    @property
    def has_signal_state(self) -> bool:
        return self.known_variance is None

    def bind(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> Scorer:
        return GaussianScorer(self, atoms, dtype, uncertainty)

    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return predictor

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        m, correlation = self.covariates.design.shape[1], self.correlation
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

    def energy(self, rows: np.ndarray, node: int) -> np.ndarray:
        """Whitened sums of squares; exactly zero where the covariates leave only rounding error."""
        energy = self.correlation.at(node).energy(rows)
        if len(self.covariates):
            energy[energy < (30 * np.finfo(rows.dtype).eps) ** 2 * sum_of_squares(rows)] = 0
        return energy

    def started(self, sample: Block) -> "Gaussian":
        rows = sample.centred()
        live = self.energy(rows, 0) > 0
        if not live.any():
            return replace(self, pooled_weight=self.n_observations)

        def log_variance(node: int) -> float:
            return float(np.log(self.energy(rows[live], node) / self.n_observations + 1e-300).mean())

        nodes = range(HIGHEST_NODE, LOWEST_NODE, -_LEAP) if self.correlation.estimated else range(1)
        node = min(nodes, key=log_variance)
        return replace(
            self,
            node=node,
            pooled_variance=np.exp(log_variance(node)),
            pooled_weight=self.n_observations / 20,
        )

    def first_variance(self, tile: Block, own: np.ndarray) -> np.ndarray:
        """`own` is each signal's mean square."""
        if "noise" in tile.state:
            return tile.state["noise"]
        if self.known_variance is not None:
            return np.full(len(tile), self.known_variance / self.correlation.at(self.node).inflation)
        # Most signals are about as noisy as the rest; one that is far weaker or stronger is not.
        return np.where(own > 0, np.clip(self.pooled_variance, 1e-3 * own, own), self.pooled_variance)

    def initial_state(self, tile: Block) -> State:
        energy = self.energy(tile.centred(), self.node)
        variance = self.first_variance(tile, energy / self.n_observations)
        node = np.full(len(tile), self.node)
        cached = {"energy": energy, "energy_node": node.copy(), "log_misfit": np.log(variance)}
        return {"sigma": np.sqrt(variance), "node": node} | cached

    def penalty(self, state: State) -> float:
        if self.known_variance is not None:
            return 0.0
        ratio = self.pooled_variance / state["sigma"][state["energy"] > 0] ** 2
        return 0.5 * self.pooled_weight * float(np.sum(ratio - np.log(ratio) - 1))

    def settled(self) -> "Gaussian":
        return replace(self, probing=False)

    def updated(self, sums: Sums) -> "Gaussian":
        if not sums["live"]:
            return self
        node = self.node
        if self.per_signal_rate:
            node = STRIDE * round(sums["nodes"] / sums["live"] / STRIDE)
        elif "misfit" in sums:
            shift = float(np.clip(STRIDE * parabola_minimum(np.log(sums["misfit"])), -_LEAP, _LEAP))
            # The dead zone stops the parabola's small bias from undoing the maximum.
            node = int(np.clip(node + round(shift) * (abs(shift) > 0.8), LOWEST_NODE, HIGHEST_NODE))
        return replace(self, node=node, pooled_variance=sums["live"] / sums["precision"])

    def retuned(self, sums: Sums) -> "Gaussian":
        if not sums["live"]:
            return self
        # Moment matching as in limma: the spread of log variances beyond what sampling explains.
        first, second = sums["log_misfit"] / sums["live"]
        excess = second - first**2 - polygamma(1, self.n_observations / 2)
        weight = np.clip(1 + 2 / max(excess, 1e-9), self.n_observations / 20, self.n_observations)
        return replace(self, pooled_weight=float(weight))

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        groups = sorted(name[1] for name in sums if isinstance(name, tuple) and name[0] == "moments")
        precisions = [self.correlation.at(group if self.per_signal_rate else self.node) for group in groups]
        moments = [sums["moments", group] for group in groups]

        def curvature(direction: np.ndarray) -> np.ndarray:
            return np.sum([p.times(a @ direction) for p, a in zip(precisions, moments, strict=True)], axis=0)

        gradient = np.sum(
            [
                p.times(sums["cross", g] - a @ atoms)
                for p, a, g in zip(precisions, moments, groups, strict=True)
            ],
            axis=0,
        )
        load = np.diag(np.sum(moments, axis=0))
        return AtomSystem(gradient, curvature, load[:, None], load, self.correlation.at(self.node).colour)


class GaussianScorer(Scorer):
    def __init__(
        self, family: Gaussian, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float
    ) -> None:
        self.family, self.atoms, self._dtype, self._uncertainty = family, atoms, dtype, uncertainty
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def products(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """The precision times the atoms, and their Gram matrix."""
        if node not in self._known:
            weighted = self.family.correlation.at(node).times(self.atoms)
            gram = weighted @ self.atoms.T + self._uncertainty * np.eye(len(self.atoms))
            self._known[node] = weighted.T.astype(self._dtype), gram
        return self._known[node]

    def n_observations(self, tile: Block) -> np.ndarray | int:
        return self.family.n_observations

    def _nodes(self, tile: Block) -> np.ndarray:
        if not self.family.per_signal_rate:
            tile.state["node"][:] = self.family.node
        return tile.state["node"]

    def _quadratic(self, tile: Block, nodes: np.ndarray, energy: np.ndarray | None = None) -> Quadratic:
        rows, sigma = tile.centred(), tile.state["sigma"]
        levels, which = np.unique(nodes, return_inverse=True)
        linear = np.empty((len(tile), len(self.atoms)))
        total = np.empty(len(tile)) if energy is None else energy
        for group, node in enumerate(levels.tolist()):
            members = slice(None) if len(levels) == 1 else which == group
            linear[members] = rows[members] @ self.products(node)[0]
            if energy is None:
                total[members] = self.family.energy(rows[members], node)
        linear *= ((total > 0) / sigma)[:, None]
        gram = np.stack([self.products(node)[1] for node in levels.tolist()])
        return Quadratic(-0.5 * total / sigma**2 - self._log_scale(sigma), linear, gram, which)

    def _log_scale(self, sigma: np.ndarray) -> np.ndarray:
        return self.family.n_observations * (np.log(sigma) + 0.5 * np.log(2 * np.pi))

    def expand(self, tile: Block) -> Quadratic:
        state, nodes = tile.state, self._nodes(tile)
        stale = state["energy_node"] != nodes
        for node in np.unique(nodes[stale]).tolist():
            members = stale & (nodes == node)
            state["energy"][members] = self.family.energy(
                tile.centred()[slice(None) if members.all() else members], node
            )
        state["energy_node"][:] = nodes
        return self._quadratic(tile, nodes, state["energy"])

    def _misfit(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, codes: np.ndarray
    ) -> np.ndarray:
        """The expected whitened residual sum of squares, in units of each signal's variance."""
        energy = -2 * (quadratic.constant + self._log_scale(tile.state["sigma"]))
        fitted = candidates.expected_quadratic(quadratic.gram, quadratic.which)
        return np.maximum(energy - 2 * np.einsum("ik,ik->i", quadratic.linear, codes) + fitted, 1e-12)

    def _probe_rates(self, tile: Block, candidates: Candidates, codes: np.ndarray) -> np.ndarray:
        probes = (self._quadratic(tile, tile.state["node"] + shift) for shift in _PROBES)
        return np.stack([self._misfit(tile, probe, candidates, codes) for probe in probes])

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, thorough: bool
    ) -> np.ndarray:
        family, state, shape = self.family, tile.state, quadratic.linear.shape
        if family.known_variance is not None:
            return np.zeros(len(tile), bool)
        live = state["energy"] > 0
        codes = candidates.spread(candidates.mean, *shape)
        n_codes = np.bincount(candidates.signal, candidates.weight * candidates.size, len(tile))
        pull = codes @ (prior.mean / prior.variance)
        squares = candidates.mean**2 + np.einsum("iaa->ia", candidates.covariance)
        in_prior = np.einsum("ia,ia->i", squares, 1 / prior.variance[candidates.support])
        in_prior = np.bincount(candidates.signal, candidates.weight * in_prior, len(tile))
        # The normal equations give the expected fit without touching the Gram matrix.
        explained = np.einsum("ik,ik->i", quadratic.linear, codes) - pull - n_codes + in_prior
        misfit = np.maximum(state["energy"] / state["sigma"] ** 2 - explained, 1e-12)
        moved = np.zeros(len(tile), bool)
        if family.per_signal_rate and thorough:
            strides = np.round(parabola_minimum(np.log(self._probe_rates(tile, candidates, codes))))
            shift = np.clip(STRIDE * strides, -_LEAP, _LEAP)
            nodes = np.clip(state["node"] + shift.astype(int), LOWEST_NODE, HIGHEST_NODE)
            tried = self._misfit(tile, self._quadratic(tile, nodes), candidates, codes)
            moved = live & (nodes != state["node"]) & (tried < misfit)
            state["node"][moved], misfit[moved] = nodes[moved], tried[moved]
        state["log_misfit"][:] = np.log(misfit * state["sigma"] ** 2)

        # Maximise count * log(r) - curve * r**2 / 2 + pull * r in r, the old sigma over the new.
        curve = misfit + in_prior + family.pooled_weight * family.pooled_variance / state["sigma"] ** 2
        count = self.n_observations(tile) + family.pooled_weight + n_codes
        sigma = state["sigma"] * 2 * curve / (pull + np.sqrt(pull**2 + 4 * curve * count))
        # Below this floor the residual would be lost in the rounding of the sums of squares.
        floor = np.sqrt(max(100 * np.finfo(tile.x.dtype).eps, 1e-7) * state["energy"] / family.n_observations)
        ratio = np.where(live, state["sigma"] / np.maximum(sigma, floor + 1e-150), 1)
        state["sigma"] /= ratio
        candidates.mean *= ratio[candidates.signal, None]
        candidates.covariance *= ratio[candidates.signal, None, None] ** 2
        return moved | (np.abs(ratio - 1) > 0.05)

    def noise_sums(self, state: State) -> Sums:
        live = state["energy"] > 0
        log_misfit = state["log_misfit"][live]
        return {
            "live": int(live.sum()),
            "precision": np.sum(state["sigma"][live] ** -2.0),
            "nodes": int(state["node"][live].sum()),
            "log_misfit": np.array([log_misfit.sum(), log_misfit @ log_misfit]),
        }

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, thorough: bool) -> None:
        family, state, rows = self.family, tile.state, tile.centred()
        live = state["energy"] > 0
        codes = candidates.spread(candidates.mean, len(tile), len(self.atoms))
        weighted = (codes * (live / state["sigma"])[:, None]).astype(rows.dtype)
        levels, which = np.unique(state["node"], return_inverse=True)
        moments = candidates.second_moments(which, len(levels), len(self.atoms))
        more = self.noise_sums(state)
        for group, node in enumerate(levels.tolist()):
            members = slice(None) if len(levels) == 1 else which == group
            more["moments", node] = moments[group]
            more["cross", node] = (weighted[members].T @ rows[members]).astype(np.float64)
        if thorough and family.probing and family.correlation.estimated and not family.per_signal_rate:
            more["misfit"] = self._probe_rates(tile, candidates, codes)[:, live].sum(axis=1)
        add_sums(sums, more)

    def _unexplained(self, tile: Block, codes: np.ndarray) -> np.ndarray:
        rows = tile.centred()
        return rows - codes.astype(rows.dtype) @ self.atoms.astype(rows.dtype)

    def residuals(self, tile: Block) -> State:
        state = tile.state
        codes = scatter(state["support"], state["code"], len(self.atoms)) * state["sigma"][:, None]
        scale = (state["energy"] > 0) / state["sigma"]
        raw = self._unexplained(tile, codes) * scale[:, None].astype(tile.x.dtype)
        return {"raw": raw, "white": self.family.correlation.at(self.family.node).whiten(raw)}

    def describe(self, tile: Block, codes: np.ndarray) -> State:
        correlation, covariates, nodes = self.family.correlation, self.family.covariates, self._nodes(tile)
        variance, effects = tile.state["sigma"] ** 2, np.empty((len(tile), len(covariates)))
        for node in np.unique(nodes).tolist():
            members, precision = nodes == node, correlation.at(node)
            variance[members] *= precision.inflation
            if len(covariates):
                on_basis = precision.covariate_effects(self._unexplained(tile.take(members), codes[members]))
                effects[members] = on_basis @ (covariates.basis @ covariates.solver)
        described = {"noise_variance": variance, "effects": effects}
        return described | ({"rate": correlation.rate(nodes)} if correlation.power else {})
