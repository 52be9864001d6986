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
from mscapps.engine.supports.search import Search


@dataclass(frozen=True)
class GappedGaussian(Gaussian):
    """The Gaussian family for blocks that say which entries are `observed`.

    A signal's state adds the pseudo-inverse of its covariates' Gram matrix ("unmixing") and how many
    "contrasts" they leave. `mean_contrasts` is that of a typical signal.
    """

    mean_contrasts: int = 1

    @classmethod
    def like(cls, family: Gaussian) -> "GappedGaussian":
        shared = {field.name: getattr(family, field.name) for field in fields(Gaussian)}
        return cls(**shared, mean_contrasts=family.n_observations)

    @property
    def n_observations(self) -> int:
        return self.mean_contrasts

    def scorer(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> Scorer:
        return _GappedScorer(self, atoms, dtype, uncertainty)

    def quick_coder(self, atoms: np.ndarray, prior: CodePrior, search: Search, dtype: np.dtype) -> None:
        return None

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        m = self.covariates.design.shape[1]
        size = 8 * n_atoms**2 * (m * (3 * n_threads + 3) + 2048 * n_threads)
        return [(size, f"pairs of {n_atoms:,} atoms at {m:,} positions", "Lower n_components or n_jobs.")]

    def remainder(self, tile: Block, fitted: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """What `fitted` and the covariates leave of the observed entries, and the effects on their basis."""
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
        return state | {
            "sigma": np.sqrt(variance),
            "log_misfit": np.log(variance),
            "omega_index": np.zeros_like(tile.ids),
        }

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        # The curvature holds the covariate effects still. That overstates it, so the step stays safe.
        def curvature(direction: np.ndarray) -> np.ndarray:
            return np.einsum("mkl,lm->km", sums["curvature"], direction)

        diagonal = np.einsum("mkk->km", sums["curvature"])
        return AtomSystem(sums["response"] - curvature(atoms), curvature, diagonal, diagonal.mean(axis=1))


class _GappedScorer(GaussianScorer):
    family: GappedGaussian

    def __init__(
        self, family: GappedGaussian, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float
    ) -> None:
        super().__init__(family, atoms, dtype, uncertainty)
        self._uncertainty = uncertainty * np.ones(len(atoms))

    @cached_property
    def _atom_products(self) -> np.ndarray:
        return np.einsum("km,lm->mkl", self.atoms, self.atoms, order="C")

    def n_observations(self, tile: Block) -> np.ndarray:
        return tile.state["contrasts"]

    def _overlap(self, seen: np.ndarray) -> np.ndarray:
        """Of each atom with each covariate, on a signal's observed entries."""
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
        gram[:, range(k), range(k)] += np.outer(seen.mean(axis=1), self._uncertainty)
        linear = self.family.remainder(tile)[0] @ self.atoms.T * per_sigma(state)[:, None]
        log_scale = state["contrasts"] * np.log(2 * np.pi * sigma**2)
        constant = -0.5 * (state["sum_of_squares"] / sigma**2 + log_scale)
        return Quadratic(constant, linear, gram, np.arange(len(tile)))

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        moved = super().update_signals(tile, quadratic, candidates, prior, update_noise)
        if self.family.known_variance is None:
            # Per entry, so that signals with more gaps do not seem to have less noise.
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
