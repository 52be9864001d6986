"""A short path for many noisy signals: every sparsity level starts from the same atoms, with no moves.

With thousands of signals, rotated principal components are already near a good optimum. Climbing through
the lower levels and trying moves then costs several times as much, and makes fits differ more by seed.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mscapps.engine.blocks import Block, Workers, as_rows
from mscapps.engine.em import EM, Fit, Model
from mscapps.engine.estimator import SparseCodingEstimator
from mscapps.engine.inputs import Positions, check_positions, check_signals
from mscapps.engine.memory import require_room_to_fit
from mscapps.engine.path import Path, Plan, _at_level
from mscapps.engine.running import running_em
from mscapps.engine.selection import bic
from mscapps.engine.settings import Settings, build_plan, build_template, check_settings, highest_level
from mscapps.engine.start import broad_code_prior, first_atoms, started_family, without_atoms

# Iterations before the priors are re-estimated, and then before a level's BIC is taken.
_WARM_UP, _GLANCE = 2, 2
_MOST_JUDGED_SEGMENTS = 3


def fit_directly(
    estimator: SparseCodingEstimator, x: Any, coords: np.ndarray, segments: np.ndarray, checkpoint: Any = None
) -> None:
    """Fit the estimator as its `fit` does, but along the short path and without its warnings."""
    settings = estimator.get_params(deep=False)
    check_settings(settings)
    signals = check_signals(x, estimator.family, None, None)
    positions = check_positions(x.shape[1], coords, segments, None, False)
    template, plan = build_template(settings, positions), build_plan(settings, *x.shape)
    require_room_to_fit(template, signals, plan.top_level, settings)
    known = {"coords": coords, "segments": segments}
    with running_em(settings, signals, known, estimator._store(checkpoint)) as em:
        start = _start(template, signals, em)
        judges = _judges(settings | {"dict_init": start.model.atoms}, x, positions, plan, em)
        criteria = _criteria(judges, len(signals), plan, em)
        fit = em.run(_warmed(start, int(criteria.argmin()) + 1, em), plan.max_iter)
        fitted = estimator._fitted_attributes(Path(fit, criteria), positions, em.workers)
    estimator.__dict__.update(fitted, n_features_in_=x.shape[1])


def _start(template: Model, signals: Block, em: EM) -> Fit:
    model = replace(template, family=started_family(template.family, signals, em.workers))
    blank = without_atoms(model.family, signals, 1, em.workers)
    if not model.atoms.any():
        model = replace(model, atoms=first_atoms(model, blank, em.workers, em.rng, seeded=False))
    return Fit(replace(model, code_prior=broad_code_prior(model, blank)), blank)


def _warmed(start: Fit, level: int, em: EM) -> Fit:
    return em.retune(em.run(_at_level(start, level), _WARM_UP))


def _judges(settings: Settings, x: Any, positions: Positions, plan: Plan, em: EM) -> list[Fit]:
    """Starts on which to compare levels: a sample of the signals, in a few of the longer segments alone.

    Over all segments at once, ever fainter shared structure would count, and d would grow with their number.
    """
    rows = np.sort(em.rng.permutation(len(x))[: plan.sample_size])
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
        judges.append(_start(template, Block(as_rows(x[rows][:, columns]), rows).held(), em))
    return judges


def _criteria(judges: list[Fit], n_signals: int, plan: Plan, em: EM) -> np.ndarray:
    """BIC at d = 1, 2, ... until it rises; infinite where it was not taken."""
    top, lowest = plan.top_level, plan.lowest_level
    if plan.choose:
        top = min(top, *(highest_level(*judge.model.atoms.shape) for judge in judges))
        lowest = min(lowest, top)
    criteria = np.full(top, np.inf)
    for level in range(lowest, top + 1):
        fits = (em.run(_warmed(judge, level, em), _GLANCE) for judge in judges)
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
