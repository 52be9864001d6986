"""Poisson counts with an identity link, in which non-negative atoms add up."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.families import additive_kernels as kernels
from mscapps.engine.families.base import Family, Scorer, State
from mscapps.engine.families.expansion import mean_coefficients
from mscapps.engine.positions import Covariates, Positions
from mscapps.engine.priors import AtomPrior, CodePrior, NonNegative
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, Quadratic, scatter
from mscapps.messages import Advice, InputError, Message

# This share of a signal's counts is spread evenly, so that no count is impossible under any support.
_FLOOR = 1e-6
# The quadratic is taken at the mode over all atoms, under a prior whose shape is at most this.
_EXPANSION_SHAPE = 0.25
# Supports are screened under a normal prior on the shares, with this mean and standard deviation.
_SCREENING_MEAN, _SCREENING_SD = 0.15, 0.35
# Newton's method refines this many supports per unit of beam width, beside the best of each size.
_REFINED_PER_WIDTH = 4
# It stops at this squared step, in standard errors: for the quadratic, for a posterior mode, and for maximum
# likelihood.
_EXPANSION_TOLERANCE, _MODE_TOLERANCE, _MAXIMUM_TOLERANCE = 0.2, 0.02, 1e-9


@dataclass(frozen=True)
class AdditivePoisson(Family):
    """Poisson counts whose mean is a sum of non-negative atoms: μ = offset + aᵀD.

    With N the signal's total count, Pₖ the atom dₖ scaled to sum to one, and θₖ its share of the counts::

        μ        = offset + N Σₖ θₖ Pₖ
        log p(x) = Σⱼ (xⱼ log μⱼ - log xⱼ!) - Σⱼ offsetⱼ - N Σₖ θₖ

    Only the non-zero counts enter the first sum, so the cost follows their number. Given a support, each of
    its shares has the prior Gamma(αₖ, Σα), so that their proportions are Dirichlet. Every αₖ is `shape`, plus
    the signal's "prior_counts" if its state has them. `typical` is the mean profile of the signals.
    """

    width: int = 4
    shape: float = 1.5
    typical: np.ndarray | None = None

    window = 7.0
    takes = ("fixed_atoms",)
    signed = False
    positive_code = True

    @classmethod
    def build(cls, settings: Settings, positions: Positions) -> "AdditivePoisson":
        if len(positions.design):
            raise InputError(
                Message("`family='additive_poisson'` takes neither `covariates` nor `fit_intercept`."),
                Advice("give such terms as `fixed_atoms`", "use `family='poisson'`"),
            )
        return cls(Covariates(positions.design), settings.beam_width)

    @classmethod
    def check_values(cls, signals: Block, lowest: float) -> None:
        super().check_values(signals, lowest)
        if signals.offset is not None and signals.offset.min() < 0:
            raise InputError(
                "offset is negative, but this family adds it to the mean. Give the expected background "
                "counts, not their logarithm."
            )

    def atom_prior(self, settings: Settings, graph: Any) -> AtomPrior:
        if graph is not None:
            raise InputError(
                Message("`family='additive_poisson'` does not smooth its atoms."),
                Advice("leave `graph` out", "use `family='poisson'`"),
            )
        return NonNegative(*np.zeros((2, settings.n_components)), n_fixed=settings.n_fixed)

    def scorer(
        self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0
    ) -> "AdditiveScorer":
        return AdditiveScorer(self, atoms, dtype)

    @property
    def has_signal_state(self) -> bool:
        return False

    def started(self, sample: Block) -> "AdditivePoisson":
        totals = np.asarray(sample.x.sum(axis=0), np.float64).ravel() + 0.5
        return replace(self, typical=totals / totals.sum())

    def initial_state(self, tile: Block) -> State:
        x = sparse.csr_array(tile.x)
        rows = np.repeat(np.arange(len(tile)), np.diff(x.indptr))
        # Most counts are 1, whose factorial adds nothing.
        large = np.flatnonzero(x.data != 1)
        constant = -np.bincount(rows[large], gammaln(x.data[large] + 1.0), len(tile)).astype(np.float64)
        if tile.offset is not None:
            constant -= np.sum(tile.offset * tile.seen(np.float64), axis=1)
        total = np.bincount(rows, x.data, len(tile))
        return {"total": np.maximum(total, 1.0), "constant": constant, "effects": np.empty((len(tile), 0))}

    def code_unit(self, state: State) -> np.ndarray:
        return state["total"]

    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return predictor

    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        """Build the diagonal system whose Newton step is the multiplicative update (Lee and Seung 2001).

        With each signal at its posterior mean codes ā, and the sums over observed entries::

            gradientₖⱼ  = Σᵢ āᵢₖ xᵢⱼ / μᵢⱼ - Σᵢ āᵢₖ
            curvatureₖⱼ = Σᵢ āᵢₖ / Dₖⱼ
        """
        exposure = np.broadcast_to(sums["exposure"], atoms.shape)
        diagonal = exposure / np.maximum(atoms, 1e-100)
        gradient = sums["response"] - exposure
        return AtomSystem(gradient, lambda direction: diagonal * direction, diagonal, exposure.mean(axis=1))


class _Entries(NamedTuple):
    """The non-zero counts of a tile as compressed rows, each with the part of its mean that no atom gives."""

    starts: np.ndarray
    columns: np.ndarray
    counts: np.ndarray
    background: np.ndarray


@dataclass(frozen=True)
class _Expansion(Quadratic):
    """A quadratic around the shares `mode`. Its constant is the exact log-likelihood without atoms."""

    entries: _Entries
    exposure: np.ndarray
    mode: np.ndarray


class AdditiveScorer(Scorer):
    """The scorer of `AdditivePoisson`: a quadratic screens supports, and Newton's method refines the best."""

    def __init__(self, family: AdditivePoisson, atoms: np.ndarray, dtype: np.dtype) -> None:
        self.family = family
        self.atoms = atoms
        self.atom_totals = np.maximum(atoms.sum(axis=1), 1e-30)
        # One position's values lie together, since a signal visits only a few positions.
        self.profiles = np.ascontiguousarray(atoms.T / self.atom_totals, dtype)

    def screening_prior(self, prior: CodePrior) -> CodePrior:
        unit = 1 / self.atom_totals
        return replace(prior, mean=_SCREENING_MEAN * unit, variance=(_SCREENING_SD * unit) ** 2)

    def _entries(self, tile: Block) -> _Entries:
        x = tile.x if sparse.issparse(tile.x) else sparse.csr_array(tile.x)
        lengths = np.diff(x.indptr)
        background = np.repeat(_FLOOR / x.shape[1] * tile.state["total"], lengths)
        if tile.offset is not None:
            rows = np.repeat(np.arange(len(tile)), lengths)
            background += np.broadcast_to(tile.offset, x.shape)[rows, x.indices]
        dtype = self.profiles.dtype
        return _Entries(
            x.indptr.astype(np.int64),
            x.indices.astype(np.int32),
            x.data.astype(dtype),
            background.astype(dtype),
        )

    def _exposure(self, tile: Block) -> np.ndarray:
        """Return the number of counts that each signal expects from each atom at a share of one."""
        seen = np.ones(len(self.atoms)) if tile.observed is None else tile.seen(np.float64) @ self.profiles
        return tile.state["total"][:, None] * seen

    def _scratch(self, entries: _Entries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        longest, k = int(np.diff(entries.starts).max()) + kernels.PADDING, len(self.atoms)
        return (
            np.empty((k + kernels.N_WORK_ROWS, longest), self.profiles.dtype),
            np.empty((3, k)),
            np.empty((2, k, k)),
        )

    def _codes(self, tile: Block) -> np.ndarray:
        return scatter(tile.state["support"], tile.state["code"], len(self.atoms))

    def _log_likelihood_at(self, tile: Block, entries: _Entries, means: np.ndarray) -> np.ndarray:
        """Compute each log-likelihood from the `means` of its entries, but for the atoms' total mean."""
        terms = sparse.csr_array(
            (entries.counts * np.log(means), entries.columns, entries.starts), tile.x.shape
        )
        return terms @ np.ones(tile.x.shape[1]) + tile.state["constant"]

    def baseline(self, tile: Block) -> np.ndarray:
        # Without atoms the mean is nearly zero, so the signals' typical profile is the fair comparison.
        assert self.family.typical is not None
        entries, total = self._entries(tile), tile.state["total"]
        scale = total / (tile.seen(np.float64) @ self.family.typical + 1e-300)
        means = np.repeat(scale, np.diff(entries.starts)) * self.family.typical[entries.columns]
        return self._log_likelihood_at(tile, entries, means + entries.background) - total

    def expand(self, tile: Block) -> Quadratic:
        n, k = len(tile), len(self.atoms)
        entries, exposure = self._entries(tile), self._exposure(tile)
        held = self._codes(tile) * self.atom_totals
        mode = np.where(held > 0, held, np.where(held.any(axis=1, keepdims=True), 0.05 / k, 1 / k))
        linear, gram = np.empty((n, k)), np.empty((n, k, k))
        kernels.expand_signals(
            *entries, self.profiles, tile.state["total"], exposure,
            np.full(k, min(self.family.shape, _EXPANSION_SHAPE)), np.arange(k), _EXPANSION_TOLERANCE, mode,
            linear, gram, *self._scratch(entries),
        )  # fmt: skip
        gram *= np.outer(self.atom_totals, self.atom_totals)
        constant = self._log_likelihood_at(tile, entries, entries.background)
        return _Expansion(constant, linear * self.atom_totals, gram, np.arange(n), entries, exposure, mode)

    def refine(self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior) -> None:
        assert isinstance(quadratic, _Expansion)
        shapes = np.zeros(quadratic.mode.shape)
        if not prior.profile:
            shapes += self.family.shape + tile.state.get("prior_counts", 0.0)
        rows = self._worth_refining(tile, candidates)
        evidence = np.where(candidates.size == 0, quadratic.constant[candidates.signal], -np.inf)
        kernels.refine_supports(
            *quadratic.entries, self.profiles, tile.state["total"], quadratic.exposure, shapes,
            _MAXIMUM_TOLERANCE if prior.profile else _MODE_TOLERANCE, quadratic.mode, self.atom_totals, rows,
            candidates.signal, candidates.support, evidence, candidates.mean, candidates.covariance,
            *self._scratch(quadratic.entries),
        )  # fmt: skip
        evidence[rows] += tile.state["constant"][candidates.signal[rows]]
        candidates.evidence = evidence
        if prior.profile:
            # Newton's method only approaches a maximum that lies at zero.
            candidates.mean[candidates.mean < _MAXIMUM_TOLERANCE] = 0

    def _worth_refining(self, tile: Block, candidates: Candidates) -> np.ndarray:
        """Return the rows of each signal's best supports, its best of each size, and its current one.

        The quadratic understates the cost of leaving out an atom with a few counts that no other explains, so
        it can rank a whole size too low.
        """
        score = candidates.evidence + candidates.log_prior
        score[(candidates.support == tile.state["support"][candidates.signal]).all(axis=1)] = np.inf
        order = np.lexsort((-score, candidates.signal))
        chosen = (
            np.arange(len(order)) - candidates.starts[candidates.signal]
            < _REFINED_PER_WIDTH * self.family.width
        )
        signal_and_size = (candidates.signal * (len(self.atoms) + 1) + candidates.size)[order]
        chosen[np.unique(signal_and_size, return_index=True)[1]] = True
        rows = np.sort(order[chosen])
        return rows[candidates.size[rows] > 0]

    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        return np.zeros(len(tile), bool)

    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        weighted = candidates.spread(candidates.mean, len(tile), len(self.atoms))
        codes = mean_coefficients(candidates, weighted) * tile.state["total"][:, None]
        response = np.zeros(self.profiles.shape)
        kernels.add_responses(*self._entries(tile), self.profiles, codes * self.atom_totals, response)
        exposure = codes.sum(axis=0)[:, None] if tile.observed is None else codes.T @ tile.seen(np.float64)
        add_sums(sums, {"response": (response / self.atom_totals).T, "exposure": exposure})

    def residuals(self, tile: Block) -> State:
        total = tile.state["total"][:, None]
        mean = total * (self._codes(tile) @ self.atoms) + (0 if tile.offset is None else tile.offset)
        mean = (mean * tile.seen(np.float64)).astype(tile.x.dtype)
        # Unlike Pearson's, these residuals stay finite where the mean is zero.
        white = 2 * (np.sqrt(tile.dense + 0.25) - np.sqrt(mean + 0.25))
        return {"white": white, "raw": ((tile.dense - mean) / total).astype(tile.x.dtype)}

    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        return {"effects": np.empty((len(tile), 0))}
