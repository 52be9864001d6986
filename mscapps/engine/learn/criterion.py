"""The one criterion by which sparsities are compared. docs/method.md gives the reasons for its terms."""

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

# A normal prior on coefficients of both signs wastes weight near zero, so a spare atom with a tiny one can
# gain almost this much.
_PER_ATOM_USED = 0.5
# No family fits real data exactly, and what it misses grows with the signal. So each atom that a signal uses
# must also add this share to all that the atoms explain of it.
_SHARE_OF_EXPLAINED = 0.02


@dataclass(frozen=True)
class Score:
    """A fit's log-likelihood and its penalty, for all signals.

    `surplus` is what the largest supports add to the first less the second, with the atoms as they are.
    """

    log_likelihood: float
    penalty: float
    surplus: float

    @property
    def bic(self) -> float:
        return -2 * (self.log_likelihood - self.penalty)


@dataclass(frozen=True)
class Criterion:
    """Scores fits to one `sample` of `n_signals`, whose log-likelihoods without atoms are the `baseline`."""

    sample: Block
    baseline: np.ndarray
    n_signals: int
    workers: Workers

    @classmethod
    def of(cls, family: Family, sample: Block, n_signals: int, workers: Workers) -> "Criterion":
        """The `family` is as it starts, before it has seen any atoms."""
        blank = np.zeros((1, sample.x.shape[1]))
        none = np.zeros(1)
        search = PerSignalSearch.uniform(1, 1, 1)
        prior = CodePrior.broad(1, 1.0, positive=False)
        model = Model(blank, family, search, prior, ShrinkToMean(none, none))
        scorer = family.scorer(blank, sample.x.dtype)

        def likelihood(tile: Block) -> State:
            settle(model, scorer, tile)
            return {"baseline": scorer.expand(tile).constant}

        baseline = workers.stack(from_scratch(model, likelihood), sample)["baseline"]
        return cls(sample, baseline, n_signals, workers)

    def on_sample(self, fit: Fit) -> Fit:
        """A fit to signals that include the sample, with a copy of its state for those alone."""
        rows = np.searchsorted(fit.signals.ids, self.sample.ids)
        state = {name: values[rows] for name, values in fit.signals.state.items()}
        return replace(fit, signals=replace(self.sample, state=state))

    def score(self, fit: Fit) -> Score:
        sizes = fit.model.search.size_probability
        model = fit.model
        by_size = self._by_size(fit, lambda scorer, tile: score_supports(model, scorer, tile)[1])
        likelihood, penalty = self._totals(by_size, model)
        capped_likelihood, capped_penalty = self._totals(by_size[:, :-1] - np.log(sizes[:-1].sum()), model)
        return Score(likelihood, penalty, (likelihood - penalty) - (capped_likelihood - capped_penalty))

    def at_each_sparsity(self, fit: Fit) -> np.ndarray:
        """The BIC of every d from 1 to the fit's own, with its atoms, from the likelihood's quadratic."""
        model, sizes = fit.model, fit.model.search.size_probability

        def of_every_size(scorer: Scorer, tile: Block) -> Candidates:
            return model.search.propose(scorer.expand(tile), model.code_prior, tile.state["support"], np.inf)

        by_size = self._by_size(fit, of_every_size)
        bic = []
        for sparsity in range(1, len(sizes)):
            capped = by_size[:, : sparsity + 1].copy()
            capped[:, -1] += np.log(sizes[sparsity:].sum() / sizes[sparsity])
            bic.append(Score(*self._totals(capped, model), surplus=0).bic)
        return np.array(bic)

    def _by_size(self, fit: Fit, candidates: Callable[[Scorer, Block], Candidates]) -> np.ndarray:
        """Entry [i, s] is the log of the joint probability of signal i and of its support having s atoms."""
        model = fit.model
        scorer = model.family.scorer(model.atoms, fit.signals.x.dtype)

        def table(part: Block) -> State:
            found = candidates(scorer, part)
            by_size = np.full((len(part), model.search.sparsity + 1), -np.inf)
            # Finite, in case the search has left out every smaller support.
            by_size[:, 0] = -1e100
            np.logaddexp.at(by_size, (found.signal, found.size), found.evidence + found.log_prior)
            return {"by_size": by_size}

        return for_each_signal(model, table, fit.signals.copy_state(), self.workers)["by_size"]

    def _totals(self, by_size: np.ndarray, model: Model) -> tuple[float, float]:
        likelihood = logsumexp(by_size, axis=1)
        sparsity = by_size.shape[1] - 1
        n_used = np.exp(by_size - likelihood[:, None]) @ np.arange(sparsity + 1)
        flat_price = 0.0 if model.code_prior.positive else _PER_ATOM_USED
        price = flat_price + _SHARE_OF_EXPLAINED * np.maximum(likelihood - self.baseline, 0)
        # Sparsities differ by one shared parameter each: the weight of their largest supports.
        shared = 0.5 * sparsity * np.log(self.n_signals)
        penalty = self.n_signals * np.mean(price * n_used) + shared
        return float(self.n_signals * likelihood.mean()), float(penalty)
