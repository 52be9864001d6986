"""The only route from a problem to a fit: sample, start, compare sparsities, finish on all signals."""

from dataclasses import dataclass, replace

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine.em import EM, with_sparsity, without_atoms
from mscapps.engine.learn.moves import improve
from mscapps.engine.learn.sparsity import Criterion, Score
from mscapps.engine.learn.start import broad_code_prior, first_fit, started_family
from mscapps.engine.model import Fit, Model
from mscapps.engine.problem import Problem

# The most iterations for a sparsity that is only a stepping stone, and for one that is tried.
_GLANCE, _TRIAL = 3, 6
# The same on a sample, which has signals enough for each step to count.
_BRISK = 2, 4
# A sample grows by this factor on its way to all signals, if they are many more still.
_GROWTH = 4
# Fewer atoms have so few mixtures that each can pass for an atom. It takes a climb with moves to part them.
FEW_ATOMS = 8
# A rough fit that gains less than this share of its extra charge gets no moves.
_HOPELESS = 0.5
# But where a signal may use over this share of the atoms, only a move parts their mixtures.
_CROWDED = 0.4


@dataclass(frozen=True)
class Schedule:
    """How much work a fit puts into each step.

    With `climb`, each sparsity starts from the fit below it as well as from the first atoms. With `moves`,
    atoms are replaced for as long as that helps: at each sparsity of a climb, else at the chosen one.
    `warm_up` lists the iterations after which the priors are refitted, on the way from the first atoms to a
    sparsity without a climb. The atoms converge on `learned_from` signals before they meet all; by default,
    on those that sparsities are compared on. Unless it is `scored`, a fit that has no rival, from another
    start or sparsity, is not given a BIC. Without a climb each sparsity gets a rough fit of its own, unless
    one fit at a `generous` sparsity is to be scored for all.
    """

    climb: bool = True
    moves: bool = True
    warm_up: tuple[int, ...] = (2,)
    learned_from: int | None = None
    scored: bool = True
    generous: int | None = None


@dataclass(frozen=True)
class Result:
    """`bic` has an entry for each d from 1 to the highest tried, which is infinite if it was not tried.

    Without a climb those are of rough fits. `final_bic` is of this one, on the signals that were compared.
    """

    fit: Fit
    bic: np.ndarray
    final_bic: float


def fit_problem(problem: Problem, schedule: Schedule, em: EM) -> Result:
    signals, settings = problem.signals, problem.settings
    if (schedule.moves or schedule.generous) and settings["n_components"] < FEW_ATOMS:
        schedule = replace(schedule, climb=True, moves=True)
    sample = _drawn(signals, schedule.learned_from or problem.sample_size, em)
    model = problem.initial_model()
    model = replace(model, family=started_family(model.family, sample, em.workers))
    criterion = None
    if schedule.scored or schedule.climb or settings["n_init"] > 1 or len(problem.sparsities) > 1:
        compared = _drawn(sample, problem.sample_size, em)
        criterion = Criterion.of(model.family, compared, len(signals), em.workers)
    results = []
    for restart in range(settings["n_init"]):
        given = settings["dict_init"] is not None and not restart
        # The first start is the same for every seed, so that seeds agree wherever the data allow.
        rng = em.rng if restart else np.random.default_rng(0)
        start = first_fit(model, sample, em.workers, None if given else rng, seeded=restart > 0)
        results.append(_from_start(start, criterion, problem, schedule, em))
    best = min(results, key=lambda result: result.final_bic)
    if len(sample) < len(signals):
        return replace(best, fit=_extended(em.refit_priors(best.fit), signals, settings["max_iter"], em))
    if schedule.moves and not best.fit.converged:
        return replace(best, fit=em.run(em.refit_priors(best.fit), settings["max_iter"]))
    return best


def _drawn(signals: Block, most: int, em: EM) -> Block:
    if len(signals) > most:
        signals = signals.take(np.sort(em.rng.choice(len(signals), most, replace=False)))
    return signals.persisted()


def _from_start(
    start: Fit, criterion: Criterion | None, problem: Problem, schedule: Schedule, em: EM
) -> Result:
    if criterion and schedule.climb:
        first = em.refit_priors(em.run(criterion.on_sample(start), 1))
        return _compare(first, criterion, problem, schedule, em)
    lowest = problem.sparsities[0]
    bic = None
    if criterion is None or len(problem.sparsities) == 1:
        fit = _warmed_up(start, lowest, schedule, em)
    elif schedule.generous:
        fit, bic = _narrowed(start, criterion, problem, schedule, em)
    else:
        bic = _compare(criterion.on_sample(start), criterion, problem, schedule, em).bic
        fit = _warmed_up(start, int(bic.argmin()) + 1, schedule, em)
    max_iter = problem.settings["max_iter"]
    if schedule.moves:
        sampled = len(start.signals) < len(problem.signals)
        fit = improve(em.run(fit, min(_TRIAL, max_iter)), max_iter, em, sampled)
    else:
        fit = em.run(fit, max_iter)
    final = np.inf
    if criterion and (bic is None or problem.settings["n_init"] > 1):
        final = criterion.score(criterion.on_sample(fit)).bic
    if bic is None:
        bic = np.append(np.full(lowest - 1, np.inf), final)
    return Result(fit, bic, final)


def _warmed_up(start: Fit, sparsity: int, schedule: Schedule, em: EM) -> Fit:
    fit = with_sparsity(start, sparsity)
    for n_iterations in schedule.warm_up:
        fit = em.refit_priors(em.run(fit, n_iterations))
    return fit


def _narrowed(
    start: Fit, criterion: Criterion, problem: Problem, schedule: Schedule, em: EM
) -> tuple[Fit, np.ndarray]:
    """Allow more atoms per signal than the criterion wants, then only as many."""
    lowest, highest = problem.sparsities[0], problem.sparsities[-1]
    fit = _warmed_up(start, min(max(schedule.generous or 0, lowest + 1), highest), schedule, em)
    while True:
        fit = em.run(fit, 1)
        bic = criterion.at_each_sparsity(criterion.on_sample(fit))
        bic[: lowest - 1] = np.inf
        sparsity = int(bic.argmin()) + 1
        if sparsity < len(bic) or sparsity == highest:
            return with_sparsity(em.refit_priors(fit), sparsity), bic
        fit = em.refit_priors(em.run(with_sparsity(fit, min(sparsity + 2, highest)), 2))


def _compare(start: Fit, criterion: Criterion, problem: Problem, schedule: Schedule, em: EM) -> Result:
    """Raise d until the criterion stops falling."""
    wanted = problem.sparsities
    max_iter = problem.settings["max_iter"]
    sampled = len(start.signals) < len(problem.signals)
    glance, trial = (min(length, max_iter) for length in (_BRISK if sampled else (_GLANCE, _TRIAL)))
    best = start
    below = None
    bic = [np.inf] * (wanted[0] - 1)
    if schedule.climb:
        for sparsity in range(1, wanted[0]):
            best = em.run(with_sparsity(best, sparsity), glance, anneal=True)
    for sparsity in wanted:
        if schedule.climb:
            fit = em.run(with_sparsity(best, sparsity), trial, anneal=True)
            if sparsity > 1:
                fit = _against_start(fit, start.model, trial, em)
            if schedule.moves and (below is None or _promising(fit, below, criterion)):
                fit = improve(fit, max_iter, em, sampled)
        else:
            fit = em.run(_warmed_up(start, sparsity, schedule, em), glance)
        score = criterion.score(fit)
        if below is None:
            bic.append(score.bic)
        else:
            # A fit that gains by better atoms alone, not by its largest supports, is no case for a higher d.
            bic.append(max(score.bic, bic[-1] - 2 * score.surplus))
            if bic[-1] >= bic[-2]:
                break
        best, below = fit, score
    return Result(best, np.array(bic), min(bic))


def _promising(rough: Fit, below: Score, criterion: Criterion) -> bool:
    if rough.model.search.sparsity > _CROWDED * len(rough.model.atoms):
        return True
    score = criterion.score(rough)
    gain, charge = score.log_likelihood - below.log_likelihood, score.charge - below.charge
    return score.surplus > 0 and gain > _HOPELESS * charge


def _against_start(fit: Fit, start: Model, n_iterations: int, em: EM) -> Fit:
    """Too few atoms per signal bend the atoms toward mixtures, so the start gets a new chance at each d."""
    signals = fit.signals.copy_state()
    signals.state["support"][:], signals.state["code"][:] = -1, 0
    model = replace(start, family=fit.model.family, search=fit.model.search)
    model = replace(model, code_prior=broad_code_prior(model, signals))
    rival = em.run(Fit(model, signals), n_iterations, to_beat=fit.objective[-1])
    return max(fit, rival, key=lambda entrant: entrant.objective[-1])


def _extended(fit: Fit, signals: Block, max_iter: int, em: EM) -> Fit:
    """Carry a fit that has converged on a sample over to all signals."""
    model = replace(fit.model, family=fit.model.family.with_fixed_omega())
    sparsity = model.search.sparsity
    if len(signals) >= _GROWTH**1.5 * len(fit.signals):
        # A few passes over more signals save as many over all of them.
        more = _drawn(signals, _GROWTH * len(fit.signals), em)
        fit = Fit(model, without_atoms(model.family, more, sparsity, em.workers))
        fit = em.run(fit, min(_GLANCE, max_iter), polish=True)
        model = em.refit_priors(fit).model
    model = replace(model, atom_prior=model.atom_prior.for_more(len(signals) / len(fit.signals)))
    fit = Fit(model, without_atoms(model.family, signals, sparsity, em.workers), steps=fit.steps)
    return em.run(fit, max_iter, polish=True)
