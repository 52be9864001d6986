"""White Gaussian noise on signals with unobserved entries, which gives each signal its own Gram matrix."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.memory import Need
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.families.base import Scorer, State
from mscapps.engine.families.gaussian import Gaussian, GaussianScorer, per_sigma
from mscapps.engine.positions import is_rounding_error
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter
from mscapps.messages import Advice


@dataclass(frozen=True)
class GappedGaussian(Gaussian):
    """The `Gaussian` family for signals with missing entries.

    The formulas are those of `Gaussian`, except that each signal has its own P: the projection onto its
    observed entries that removes the covariates. A signal's state adds the pseudo-inverse of its covariates'
    Gram matrix ("unmixing") and its residual degrees of freedom m′ ("contrasts"). `mean_contrasts` is the
    mean of those.
    """

    mean_contrasts: int = 1

    has_quick_coder = False

    @classmethod
    def like(cls, family: Gaussian) -> "GappedGaussian":
        """Convert a `Gaussian` family, keeping its parameters."""
        shared = {field.name: getattr(family, field.name) for field in fields(Gaussian)}
        return cls(**shared, mean_contrasts=family.n_observations)

    @property
    def n_observations(self) -> int:
        return self.mean_contrasts

    def scorer(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> Scorer:
        return _GappedScorer(self, atoms, dtype, uncertainty)

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        m = self.covariates.design.shape[1]
        size = 8 * n_atoms**2 * (m * (3 * n_threads + 3) + 2048 * n_threads)
        remedy = Advice("lower `n_components`", "lower `n_jobs`")
        return [Need(size, f"pairs of {n_atoms:,} atoms at {m:,} positions", remedy)]

    def remainder(self, tile: Block, fitted: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Regress the observed entries minus `fitted` on the covariates; return residuals and effects."""
        seen = tile.seen(np.float64)
        basis = self.covariates.basis
        rows = seen * (tile.centred() - fitted)
        effects = np.zeros((len(tile), len(basis)))
        if not len(basis):
            return rows, effects
        # The second round removes the rounding error of the first, which grows with the baseline.
        for _ in range(2):
            step = np.einsum("iab,ib->ia", tile.state["unmixing"], rows @ basis.T)
            rows, effects = rows - seen * (step @ basis), effects + step
        return rows, effects

    def _measured(self, tile: Block) -> State:
        """Compute the part of each signal's state that depends only on its observed entries."""
        seen = tile.seen(np.float64)
        basis = self.covariates.basis
        size, axes = np.linalg.eigh(np.einsum("im,am,bm->iab", seen, basis, basis, optimize=True))
        kept = size > 1e-10
        unmixing = (axes * (kept / np.maximum(size, 1e-10))[:, None]) @ axes.transpose(0, 2, 1)
        contrasts = seen.sum(axis=1) - kept.sum(axis=1)
        left, effects = self.remainder(replace(tile, state={"unmixing": unmixing}))
        sum_of_squares = np.sum(left**2, axis=1)
        whole = np.sum((seen * (effects @ basis)) ** 2, axis=1)
        sum_of_squares[is_rounding_error(sum_of_squares, whole, tile.x.dtype) | (contrasts == 0)] = 0
        return {"unmixing": unmixing, "contrasts": contrasts, "sum_of_squares": sum_of_squares}

    def started(self, sample: Block) -> "GappedGaussian":
        measured = self._measured(sample)
        live = measured["sum_of_squares"] > 0
        variances = measured["sum_of_squares"][live] / measured["contrasts"][live]
        typical = max(round(measured["contrasts"].mean()), 1)
        return replace(self, mean_contrasts=typical).pooled_from(variances)

    def initial_state(self, tile: Block) -> State:
        state = self._measured(tile)
        variance = self.first_variance(tile, state["sum_of_squares"] / np.maximum(state["contrasts"], 1))
        noise = {"sigma": np.sqrt(variance), "log_misfit": np.log(variance)}
        return state | noise | {"omega_index": np.zeros_like(tile.ids)}

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        """Build separate normal equations for each position, from the signals that are observed there.

        The curvature treats the covariate effects as fixed. That overstates it, so the step cannot overshoot.
        """

        def curvature(direction: np.ndarray) -> np.ndarray:
            return np.einsum("mkl,lm->km", sums["curvature"], direction)

        diagonal = np.einsum("mkk->km", sums["curvature"])
        return AtomSystem(sums["response"] - curvature(atoms), curvature, diagonal, diagonal.mean(axis=1))


class _GappedScorer(GaussianScorer):
    """The scorer of `GappedGaussian` signals."""

    family: GappedGaussian

    @cached_property
    def _atom_products(self) -> np.ndarray:
        return np.einsum("km,lm->mkl", self.atoms, self.atoms, order="C")

    def n_observations(self, tile: Block) -> np.ndarray:
        return tile.state["contrasts"]

    def _overlap(self, seen: np.ndarray) -> np.ndarray:
        """Compute the inner product of each atom with each covariate, on each signal's observed entries."""
        return np.tensordot(seen, np.einsum("km,am->mka", self.atoms, self.family.covariates.basis), 1)

    def expand(self, tile: Block) -> Quadratic:
        state = tile.state
        seen = tile.seen(np.float64)
        k = len(self.atoms)
        sigma = state["sigma"]
        gram = np.tensordot(seen, self._atom_products, 1)
        overlap = self._overlap(seen)
        if overlap.size:
            gram -= overlap @ state["unmixing"] @ overlap.transpose(0, 2, 1)
        gram[:, range(k), range(k)] += np.outer(seen.mean(axis=1), self._uncertainty * np.ones(k))
        linear = self.family.remainder(tile)[0] @ self.atoms.T * per_sigma(state)[:, None]
        log_scale = state["contrasts"] * np.log(2 * np.pi * sigma**2)
        constant = -0.5 * (state["sum_of_squares"] / sigma**2 + log_scale)
        return Quadratic(constant, linear, gram, np.arange(len(tile)))

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        moved = super().update_signals(tile, quadratic, candidates, prior, update_noise)
        if self.family.known_variance is None:
            # The misfit is taken per entry, so that signals with more gaps do not seem to have less noise.
            tile.state["log_misfit"] -= np.log(np.maximum(tile.state["contrasts"], 1))
        return moved

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        state = tile.state
        seen = tile.seen(np.float64)
        n, k = len(tile), len(self.atoms)
        weighted = candidates.spread(candidates.mean, n, k) * per_sigma(state)[:, None]
        moments = candidates.second_moments(np.arange(n), n, k)
        response = weighted.T @ self.family.remainder(tile)[0]
        absorbed = moments @ (self._overlap(seen) @ state["unmixing"])
        for c, covariate in enumerate(self.family.covariates.basis):
            response += (absorbed[:, :, c].T @ seen) * covariate
        more: Sums = {"response": response, "curvature": np.tensordot(seen, moments, (0, 0))}
        add_sums(sums, more | self.noise_sums(state))

    def residuals(self, tile: Block) -> State:
        state = tile.state
        fitted = scatter(state["support"], state["code"], len(self.atoms)) @ self.atoms
        left = self.family.remainder(tile, fitted * state["sigma"][:, None])[0]
        left = (left * per_sigma(state)[:, None]).astype(tile.x.dtype)
        return {"raw": left, "white": left}

    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        covariates = self.family.covariates
        effects = self.family.remainder(tile, codes @ self.atoms)[1]
        if len(covariates):
            effects = effects @ (covariates.basis @ covariates.solver)
        return {"noise_variance": tile.state["sigma"] ** 2, "effects": effects}
