"""Choose the number of atoms: fit too many, prune them, and score each dictionary on held-out signals."""

from dataclasses import replace

import numpy as np

from mscapps.engine.apply.encode import encoder
from mscapps.engine.compute.blocks import Block, Sums, add_sums
from mscapps.engine.compute.threads import Workers
from mscapps.engine.em import EM, with_sparsity
from mscapps.engine.fit.schedule import FEW_ATOMS, Schedule, fit_problem
from mscapps.engine.model import Fit, Model
from mscapps.engine.problem import Problem
from mscapps.engine.select.rough import rough_fit
from mscapps.engine.supports.candidates import Quadratic
from mscapps.engine.supports.search import PerSignalSearch

_HELD_OUT = 0.25
_FEWEST_SIGNALS, _SIGNALS_PER_ATOM = 8, 2
_FIRST_SIZE, _FIRST_SPARSITY = 8, 3
# The sparsity rises while more signals than this use all the atoms that it allows.
_CROWDED = 0.4
_REPAIR = 3
# In standard errors: a dictionary this near the best is as good, and one this far behind is clearly worse.
_AS_GOOD, _WORSE = 1.0, 3.0
# Once a dictionary has atoms to spare, pruning ends after so many sizes in a row that are clearly worse.
_PATIENCE = 2


def choose_size(problem: Problem, em: EM) -> tuple[int, dict[str, np.ndarray]]:
    """The fewest atoms that predict held-out signals as well as any number tried, and the curve."""
    # Held-out signals helped to choose the kept components, so any of those would beat the discarded ones.
    settings, problem = problem.settings, problem.within_kept()
    if len(problem.signals) < _FEWEST_SIGNALS:
        raise ValueError(
            f"n_components='auto' holds signals out, and needs {_FEWEST_SIGNALS} or more, not "
            f"n_samples={len(problem.signals)}. Give n_components as a number."
        )
    most = settings["sample_size"] or max(5000, 50 * settings["max_components"])
    held, train = map(problem.on, problem.split(_HELD_OUT, max(most, _FEWEST_SIGNALS), em.rng))
    lowest = settings["min_sparsity" if settings["sparsity"] == "bic" else "sparsity"]
    top = max(min(settings["max_components"], len(train.signals) // _SIGNALS_PER_ATOM), lowest)
    size, scores = min(max(_FIRST_SIZE, 2 * lowest), top), dict[int, np.ndarray]()

    def note(fit: Fit) -> bool:
        """Keep a fit's score if it is the best of its size, and say whether it was."""
        encode, count = encoder(fit.model, held.signals.x.dtype, None), len(fit.model.atoms)
        score = em.workers.stack(encode, held.signals)["log_likelihood"]
        scores[count] = max(score, scores.get(count, score), key=np.mean)
        return scores[count] is score

    def has_spare() -> bool:
        return _choice(scores) < size - size // 8

    while True:
        note(fit := _roomy_fit(train, size, em))
        n_worse = 0
        while (count := len(fit.model.atoms)) > lowest and n_worse < (_PATIENCE if has_spare() else 1):
            count = max(count - 1 - count // 24, lowest)
            note(fit := _pruned(fit, count, em))
            if count < FEW_ATOMS and has_spare() and _lag(scores, count) > _AS_GOOD:
                fresh = _new_start(train, count, fit.model.search.sparsity, em)
                fit = fresh if note(fresh) else fit
            n_worse = n_worse + 1 if _lag(scores, count) >= _WORSE else 0
        if size == top or has_spare():
            break
        size = min(2 * size, top)
    sizes = np.array(sorted(scores))
    gaps, errors = np.array([_gap(scores, count) for count in sizes]).T
    return _choice(scores), {"n_components": sizes, "score": -gaps, "standard_error": errors}


def _gap(scores: dict[int, np.ndarray], count: int) -> tuple[float, float]:
    """How far a size is behind the best, per signal, with the standard error of that paired difference."""
    behind = max(scores.values(), key=np.mean) - scores[count]
    return behind.mean(), behind.std(ddof=1) / np.sqrt(len(behind))


def _lag(scores: dict[int, np.ndarray], count: int) -> float:
    """In standard errors. More atoms than the best size has are never too few."""
    gap, error = _gap(scores, count)
    # A total gain of less than one in log-likelihood is no evidence, however alike it is in all signals.
    error = max(error, 1 / len(scores[count]))
    return gap / error if count < max(scores, key=lambda size: scores[size].mean()) else 0.0


def _choice(scores: dict[int, np.ndarray]) -> int:
    return min(count for count in scores if _lag(scores, count) <= _AS_GOOD)


def _roomy_fit(problem: Problem, size: int, em: EM) -> Fit:
    """With too few atoms per signal, further atoms would pay as mixtures of the true ones."""
    problem = problem.changed(n_components=size)
    lowest, highest = problem.sparsities[0], problem.sparsities[-1]
    fit = rough_fit(problem, min(max(_FIRST_SPARSITY, lowest), highest), em)
    while (search := fit.model.search).sparsity < highest and search.size_probability[-1] > _CROWDED:
        fit = em.run(with_sparsity(em.refit_priors(fit), min(search.sparsity + 2, highest)), 2 * _REPAIR)
    return fit


def _new_start(problem: Problem, size: int, sparsity: int, em: EM) -> Fit:
    problem = problem.changed(n_components=size, search="per_signal", n_init=1)
    # If a signal could use over half of the atoms, any rotation of them would do about as well.
    sparsity = max(min(sparsity, size // 2), problem.sparsities[0])
    # A climb and a straight run get stuck on different data.
    schedules = Schedule(), Schedule(climb=False, moves=False)
    results = [fit_problem(problem.changed(sparsity=sparsity), schedule, em) for schedule in schedules]
    return min(results, key=lambda result: result.final_bic).fit


def _pruned(fit: Fit, count: int, em: EM) -> Fit:
    """Keep the `count` atoms that would be missed most, and let them adjust."""
    model, signals = fit.model, fit.signals.copy_state()
    kept = np.sort(np.argsort(-_losses(model, signals, em.workers), kind="stable")[:count])
    assert isinstance(model.search, PerSignalSearch)
    sizes, codes, atoms = model.search.size_probability[: count + 1], model.code_prior, model.atom_prior
    model = Model(
        model.atoms[kept],
        model.family,
        replace(model.search.relabelled(kept), size_probability=sizes / sizes.sum()),
        replace(codes, mean=codes.mean[kept], variance=codes.variance[kept]),
        replace(atoms, weight=atoms.weight[kept], uncertainty=atoms.uncertainty[kept]),
    )
    renamed = np.full(len(fit.model.atoms) + 1, -1)
    renamed[kept] = np.arange(count)
    support = renamed[signals.state["support"]]
    order = np.argsort(support < 0, axis=1, kind="stable")[:, : model.search.sparsity]
    signals.state["code"] = np.take_along_axis(signals.state["code"] * (support >= 0), order, axis=1)
    signals.state["support"] = np.take_along_axis(support, order, axis=1)
    return em.run(Fit(model, signals), _REPAIR)


def _losses(model: Model, signals: Block, workers: Workers) -> np.ndarray:
    """For each atom, the log-likelihood that its users would lose in making do with the others."""
    scorer, n_atoms = model.family.scorer(model.atoms, signals.x.dtype), len(model.atoms)

    def likelihood(quadratic: Quadratic, rows: np.ndarray, banned: int | None) -> np.ndarray:
        variance = model.code_prior.variance.copy()
        mean, linear = model.code_prior.mean.copy(), quadratic.linear[rows]
        if banned is not None:
            # An atom whose coefficient must be zero is as good as gone.
            mean[banned], variance[banned] = 0, 1e-12 * variance[banned]
        some = Quadratic(quadratic.constant[rows], linear, quadratic.gram, quadratic.which[rows])
        prior, held = (
            replace(model.code_prior, mean=mean, variance=variance),
            np.full((len(rows), model.search.sparsity), -1),
        )
        return model.search.propose(some, prior, held, 4.0).weigh()

    def sums_of(block: Block) -> Sums:
        sums: Sums = {}
        for tile in block.tiles(model.cells_per_signal):
            quadratic, loss = scorer.expand(tile), np.zeros(n_atoms)
            full, support = likelihood(quadratic, np.arange(len(tile)), None), tile.state["support"]
            for atom in np.unique(support[support >= 0]).tolist():
                users = np.flatnonzero((support == atom).any(axis=1))
                loss[atom] = np.sum(full[users] - likelihood(quadratic, users, atom))
            add_sums(sums, {"loss": loss})
        return sums

    return workers.sum(sums_of, signals)["loss"]
