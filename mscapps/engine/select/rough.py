"""Rough fits, on which choices are tried out."""

from mscapps.engine.em import EM
from mscapps.engine.learn.schedule import Schedule, fit_problem
from mscapps.engine.model import Fit
from mscapps.engine.problem import Problem

_ROUND = 4


def rough_fit(problem: Problem, sparsity: int, em: EM) -> Fit:
    settings = {"sparsity": sparsity, "search": "per_signal", "n_init": 1, "max_iter": _ROUND}
    schedule = Schedule(
        climb=False, moves=False, warm_up=(2, _ROUND), learned_from=len(problem.signals), scored=False
    )
    return fit_problem(problem.changed(**settings), schedule, em).fit
