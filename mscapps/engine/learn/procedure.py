"""The steps from a problem to a fit: draw a sample, guess the atoms, find d, and finish on all signals."""

from dataclasses import replace

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine.em import EM, without_atoms
from mscapps.engine.learn.criterion import Criterion
from mscapps.engine.learn.start import FIRST_GUESS_SIGNALS, first_fit
from mscapps.engine.learn.strategies import Climb, Result, Strategy, warmed_up
from mscapps.engine.model import Fit, Model
from mscapps.engine.problem import Problem

# If there are far more signals than the sample holds, an intermediate sample this many times larger gets a
# few iterations first.
_SAMPLE_GROWTH, _GROWN_SAMPLE_ITERATIONS = 4, 3
_ROUGH_ITERATIONS = 4


def learn(problem: Problem, strategy: Strategy, em: EM) -> Result:
    """Fit a problem whose number of atoms and kernel are known from each start, and keep the best fit."""
    signals, settings = problem.signals, problem.settings
    strategy = strategy.suited_to(problem)
    sample = _random_sample(signals, strategy.n_learned_from(problem), em)
    model = _blank_model(problem, sample, em)
    compared = _random_sample(sample, problem.sample_size, em)
    criterion = Criterion.of(model.family, compared, len(signals), em.workers)
    results = [
        strategy.run(_start(number, model, sample, problem, em), criterion, problem, em)
        for number in range(settings.n_init)
    ]
    best = min(results, key=lambda result: result.final_bic)
    if len(sample) < len(signals):
        return replace(best, fit=_on_all_signals(em.refit_priors(best.fit), signals, settings.max_iter, em))
    if isinstance(strategy, Climb) and not best.fit.converged:
        return replace(best, fit=em.run(em.refit_priors(best.fit), settings.max_iter))
    return best


def learn_at_sparsity(problem: Problem, em: EM, warm_up: tuple[int, ...] = ()) -> Fit:
    """Run EM on all signals, from one start and at the d of the settings. `warm_up` is as in `warmed_up`."""
    signals = problem.signals.persisted()
    start = _start(0, _blank_model(problem, signals, em), signals, problem, em)
    return em.run(warmed_up(start, problem.settings.sparsity, warm_up, em), problem.settings.max_iter)


def learn_roughly(problem: Problem, sparsity: int, em: EM) -> Fit:
    """Fit for a few iterations only, which is enough to compare families, kernels or numbers of atoms."""
    rough = problem.changed(sparsity=sparsity, search="per_signal", max_iter=_ROUGH_ITERATIONS)
    return learn_at_sparsity(rough, em, warm_up=(2, _ROUGH_ITERATIONS))


def _random_sample(signals: Block, max_signals: int, em: EM) -> Block:
    if len(signals) > max_signals:
        signals = signals.take(np.sort(em.rng.choice(len(signals), max_signals, replace=False)))
    return signals.persisted()


def _blank_model(problem: Problem, signals: Block, em: EM) -> Model:
    """Build a model with first guesses of the noise parameters, but no learned atoms."""
    model = problem.initial_model()
    few = signals.subsample(FIRST_GUESS_SIGNALS)
    return replace(model, family=em.workers.together(lambda some, _: model.family.started(some), few))


def _start(number: int, model: Model, signals: Block, problem: Problem, em: EM) -> Fit:
    """Build a start. Number 0 is from principal components or `dict_init`, the rest from random signals."""
    if number > 0:
        return first_fit(model, signals, em.workers, em.rng, seeded=True)
    # The first start is the same for every seed, so that seeds agree wherever the data allow.
    rng = np.random.default_rng(0) if problem.settings.dict_init is None else None
    return first_fit(model, signals, em.workers, rng, seeded=False)


def _on_all_signals(fit: Fit, signals: Block, max_iter: int, em: EM) -> Fit:
    """Carry a fit that has converged on a sample over to all signals."""
    model = replace(fit.model, family=fit.model.family.with_fixed_omega())
    sparsity = model.search.sparsity
    if len(signals) >= _SAMPLE_GROWTH**1.5 * len(fit.signals):
        # A few passes over more signals save as many over all of them.
        more = _random_sample(signals, _SAMPLE_GROWTH * len(fit.signals), em)
        fit = Fit(model, without_atoms(model.family, more, sparsity, em.workers))
        fit = em.run(fit, min(_GROWN_SAMPLE_ITERATIONS, max_iter), polish=True)
        model = em.refit_priors(fit).model
    # More signals make the atoms less uncertain, in proportion.
    uncertainty = model.atom_prior.uncertainty / (len(signals) / len(fit.signals))
    model = replace(model, atom_prior=replace(model.atom_prior, uncertainty=uncertainty))
    fit = Fit(model, without_atoms(model.family, signals, sparsity, em.workers), steps=fit.steps)
    return em.run(fit, max_iter, polish=True)
