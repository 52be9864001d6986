"""The steps from a problem to a fit: draw a sample, guess the atoms, find d, and finish on all signals."""

from dataclasses import replace

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine.em import EM, without_atoms
from mscapps.engine.learn.criterion import Criterion
from mscapps.engine.learn.start import first_fit, started_family
from mscapps.engine.learn.strategies import Climb, Result, Strategy, warmed_up
from mscapps.engine.model import Fit, Model
from mscapps.engine.problem import Problem

# On the way to far more signals, a sample grows by this factor and gets so many iterations there.
_SAMPLE_GROWTH, _GROWN_SAMPLE_ITERATIONS = 4, 3
_ROUGH_ITERATIONS = 4


def learn(problem: Problem, strategy: Strategy, em: EM) -> Result:
    """Fit a problem whose number of atoms and kernel are known, from each of its starts, and keep the best."""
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


def _random_sample(signals: Block, most: int, em: EM) -> Block:
    if len(signals) > most:
        signals = signals.take(np.sort(em.rng.choice(len(signals), most, replace=False)))
    return signals.persisted()


def _blank_model(problem: Problem, signals: Block, em: EM) -> Model:
    model = problem.initial_model()
    return replace(model, family=started_family(model.family, signals, em.workers))


def _start(number: int, model: Model, signals: Block, problem: Problem, em: EM) -> Fit:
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
    model = replace(model, atom_prior=model.atom_prior.for_more(len(signals) / len(fit.signals)))
    fit = Fit(model, without_atoms(model.family, signals, sparsity, em.workers), steps=fit.steps)
    return em.run(fit, max_iter, polish=True)
