"""A short path for many noisy signals: every sparsity level starts from the same atoms, with no moves.

With thousands of signals, rotated principal components are already near a good optimum. Climbing through
the lower levels and trying moves then costs several times as much, and makes fits differ more by seed.
"""

from functools import partial
from typing import Any

import numpy as np

from mscapps.engine.blocks import Block, Workers, as_rows
from mscapps.engine.choosing import check_problem, solve
from mscapps.engine.em import EM, Fit
from mscapps.engine.estimator import SparseCodingEstimator
from mscapps.engine.inputs import Positions, check_positions, check_signals
from mscapps.engine.path import Path, Plan, drawn, extended
from mscapps.engine.problem import Problem
from mscapps.engine.running import running_em
from mscapps.engine.selection import bic
from mscapps.engine.settings import Settings, build_template, check_settings, highest_level
from mscapps.engine.sketch import first_fit, warmed

# Iterations before a level's BIC is taken.
_GLANCE = 2
_MOST_JUDGED_SEGMENTS = 3
# Where there are over twice as many signals, EM converges on this many, or so many for each atom, first.
_EXPLORED, _EXPLORED_PER_ATOM = 30_000, 500


def fit_directly(
    estimator: SparseCodingEstimator,
    x: Any,
    coords: np.ndarray,
    segments: np.ndarray,
    checkpoint: Any = None,
    groups: np.ndarray | None = None,
) -> None:
    """Fit the estimator as its `fit` does, but along the short path and without its warnings."""
    settings = estimator.get_params(deep=False)
    check_settings(settings)
    signals = check_signals(x, estimator.family, None, None)
    problem = Problem(
        settings, signals, check_positions(x.shape[1], coords, segments, None, False), groups=groups
    )
    check_problem(problem)
    known = {"coords": coords, "segments": segments}
    with running_em(settings, signals, known, estimator._store(checkpoint)) as em:
        problem, path, findings = solve(problem, em, partial(_short_route, x))
        fitted = estimator._fitted_attributes(path, problem, em.workers) | findings
    estimator.__dict__.update(fitted, n_features_in_=x.shape[1])


def _short_route(x: Any, problem: Problem, em: EM) -> Path:
    """`x` holds all signals, of which the problem may have only some."""
    signals, plan = problem.signals, problem.plan()
    size = max(_EXPLORED, _EXPLORED_PER_ATOM * problem.settings["n_components"])
    sample = drawn(signals, size, em) if len(signals) > 2 * size else signals.held()
    start = first_fit(problem.template(), sample, em)
    rows = signals.ids[np.sort(em.rng.permutation(len(signals))[: plan.sample_size])]
    judges = _judges(problem.settings | {"dict_init": start.model.atoms}, x, rows, problem.positions, em)
    criteria = _criteria(judges, len(signals), plan, em)
    fit = em.run(warmed(start, int(criteria.argmin()) + 1, em), plan.max_iter)
    return Path(fit if len(sample) == len(signals) else extended(em.retune(fit), signals, plan, em), criteria)


def _judges(settings: Settings, x: Any, rows: np.ndarray, positions: Positions, em: EM) -> list[Fit]:
    """Starts on which to compare levels: a sample of the signals, in a few of the longer segments alone.

    Over all segments at once, ever fainter shared structure would count, and d would grow with their number.
    """
    lengths = np.bincount(positions.segments)
    longer = np.flatnonzero(lengths >= np.median(lengths))
    judges = []
    for segment in longer[:: -(-len(longer) // _MOST_JUDGED_SEGMENTS)]:
        columns = np.flatnonzero(positions.segments == segment)
        own = settings | {"dict_init": settings["dict_init"][:, columns]}
        # One ω for all is much quicker, and good enough to rank levels.
        own["omega"] = "shared" if own["omega"] == "per_signal" else own["omega"]
        template = build_template(
            own, check_positions(len(columns), positions.coords[columns], None, None, False)
        )
        judges.append(first_fit(template, Block(as_rows(x[rows][:, columns]), rows).held(), em))
    return judges


def _criteria(judges: list[Fit], n_signals: int, plan: Plan, em: EM) -> np.ndarray:
    """BIC at d = 1, 2, ... until it rises; infinite where it was not taken."""
    top, lowest = plan.top_level, plan.lowest_level
    if plan.choose:
        top = min(top, *(highest_level(*judge.model.atoms.shape) for judge in judges))
        lowest = min(lowest, top)
    criteria = np.full(top, np.inf)
    for level in range(lowest, top + 1):
        fits = (em.run(warmed(judge, level, em), _GLANCE) for judge in judges)
        criteria[level - 1] = sum(_bic(fit, n_signals, em.workers) for fit in fits)
        if criteria[level - 1] > criteria.min():
            break
    return criteria[:level]


def _bic(fit: Fit, n_signals: int, workers: Workers) -> float:
    """BIC that charges a signal's own parameters log m, since only its m values bear on them.

    At log nm each, a signal's second atom costs more the more signals there are, and d comes out too low.
    """
    n_shared, m = fit.model.atoms.size, fit.model.family.n_observations
    per_signal = bic(fit, 1, workers) - n_shared * np.log(m)
    return float(n_signals * per_signal + n_shared * np.log(n_signals * m))
