"""Compare values of d by a penalised marginal likelihood, which the package calls BIC.

The paper's BIC (section 3.4) charges each signal for every support in use, so that d = 1 always wins. It is
replaced by::

    BIC(d) = -2 Σᵢ ℓᵢ + d log n + Σᵢ sᵢ (1 + 0.04 eᵢ)

Here ℓᵢ is signal i's log-likelihood with its support and coefficients integrated out, sᵢ is its expected
number of atoms, and eᵢ = max(ℓᵢ - its log-likelihood without atoms, 0). The 1 is left out if codes are
non-negative. The sums are taken on a sample, and scaled up to n. docs/method.md explains each term.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.em import for_each_signal, from_scratch, score_supports, settle
from mscapps.engine.families.base import Family, Scorer, State
from mscapps.engine.model import Fit, Model
from mscapps.engine.priors import CodePrior, ShrinkToMean
from mscapps.engine.supports.candidates import Candidates
from mscapps.engine.supports.search import PerSignalSearch

# A normal prior on coefficients of both signs puts needless mass near zero, so an unneeded atom with a tiny
# coefficient can gain almost this much log-likelihood.
_PENALTY_PER_ATOM = 0.5
# No family fits real data exactly, and the misfit grows with the signal's strength. So each atom that a
# signal uses must also add this share to the log-likelihood that the atoms explain.
_SHARE_OF_EXPLAINED = 0.02


@dataclass(frozen=True)
class Score:
    """A fit's log-likelihood and penalty, scaled to all signals.

    `surplus` is how much the supports of d atoms add to the penalised log-likelihood, with the atoms fixed.
    """

    log_likelihood: float
    penalty: float
    surplus: float

    @property
    def bic(self) -> float:
        return -2 * (self.log_likelihood - self.penalty)


@dataclass(frozen=True)
class Criterion:
    """The criterion on a `sample` of the `n_signals`, whose log-likelihoods without atoms are `baseline`."""

    sample: Block
    baseline: np.ndarray
    n_signals: int
    workers: Workers

    @classmethod
    def of(cls, family: Family, sample: Block, n_signals: int, workers: Workers) -> "Criterion":
        """Compute the baseline of a sample, with a `family` that has not yet been fitted with atoms."""
        blank = np.zeros((1, sample.x.shape[1]))
        none = np.zeros(1)
        search = PerSignalSearch.uniform(1, 1, 1)
        prior = CodePrior.broad(1, 1.0, positive=False)
        model = Model(blank, family, search, prior, ShrinkToMean(none, none))
        scorer = family.scorer(blank, sample.x.dtype)

        def likelihood(tile: Block) -> State:
            settle(model, scorer, tile)
            return {"baseline": scorer.baseline(tile)}

        baseline = workers.stack(from_scratch(model, likelihood), sample)["baseline"]
        return cls(sample, baseline, n_signals, workers)

    def on_sample(self, fit: Fit) -> Fit:
        """Restrict a fit to the sample, which its signals must include. The state is copied."""
        rows = np.searchsorted(fit.signals.ids, self.sample.ids)
        state = {name: values[rows] for name, values in fit.signals.state.items()}
        return replace(fit, signals=replace(self.sample, state=state))

    def score(self, fit: Fit) -> Score:
        """Score a fit whose signals are the sample."""
        sizes = fit.model.search.size_probability
        model = fit.model
        by_size = self._by_size(fit, lambda scorer, tile: score_supports(model, scorer, tile)[1])
        likelihood, penalty = self._totals(by_size, model)
        capped_likelihood, capped_penalty = self._totals(by_size[:, :-1] - np.log(sizes[:-1].sum()), model)
        return Score(likelihood, penalty, (likelihood - penalty) - (capped_likelihood - capped_penalty))

    def at_each_sparsity(self, fit: Fit) -> np.ndarray:
        """Approximate the BIC of every d up to the fit's own, with its atoms and the quadratic likelihood."""
        model, sizes = fit.model, fit.model.search.size_probability

        def of_every_size(scorer: Scorer, tile: Block) -> Candidates:
            prior = scorer.screening_prior(model.code_prior)
            return model.search.propose(scorer.expand(tile), prior, tile.state["support"], np.inf)

        by_size = self._by_size(fit, of_every_size)
        bic = []
        for sparsity in range(1, len(sizes)):
            capped = by_size[:, : sparsity + 1].copy()
            capped[:, -1] += np.log(sizes[sparsity:].sum() / sizes[sparsity])
            bic.append(Score(*self._totals(capped, model), surplus=0).bic)
        return np.array(bic)

    def _by_size(self, fit: Fit, candidates: Callable[[Scorer, Block], Candidates]) -> np.ndarray:
        """Compute log p(xᵢ, |S| = s) for each signal i and each size s."""
        model = fit.model
        scorer = model.family.scorer(model.atoms, fit.signals.x.dtype)

        def table(part: Block) -> State:
            found = candidates(scorer, part)
            by_size = np.full((len(part), model.search.sparsity + 1), -np.inf)
            # This stays finite in case the search has left out every smaller support.
            by_size[:, 0] = -1e100
            np.logaddexp.at(by_size, (found.signal, found.size), found.evidence + found.log_prior)
            return {"by_size": by_size}

        return for_each_signal(model, table, fit.signals.copy_state(), self.workers)["by_size"]

    def _totals(self, by_size: np.ndarray, model: Model) -> tuple[float, float]:
        """Return the log-likelihood and the penalty of all signals. `Score.bic` combines the two."""
        likelihood = logsumexp(by_size, axis=1)
        sparsity = by_size.shape[1] - 1
        n_used = np.exp(by_size - likelihood[:, None]) @ np.arange(sparsity + 1)
        fixed_penalty = 0.0 if model.code_prior.positive else _PENALTY_PER_ATOM
        per_atom = fixed_penalty + _SHARE_OF_EXPLAINED * np.maximum(likelihood - self.baseline, 0)
        # Sparsities differ by one shared parameter each: the weight of their largest supports.
        shared = 0.5 * sparsity * np.log(self.n_signals)
        penalty = self.n_signals * np.mean(per_atom * n_used) + shared
        return float(self.n_signals * likelihood.mean()), float(penalty)
