"""Settle the settings that are "auto", fit, and measure how far the atoms can be trusted."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from mscapps.engine.em import EM
from mscapps.engine.learn.schedule import Result, Schedule, fit_problem
from mscapps.engine.model import in_standard_form
from mscapps.engine.problem import Problem
from mscapps.engine.select.kernel import choose_kernel, with_kernel
from mscapps.engine.select.n_components import choose_size
from mscapps.engine.select.stability import STABLE, atom_stability, check_halves

# What a fit reports of its choices, under these names with a trailing underscore.
FINDINGS = ("n_components", "selection", "correlation", "correlation_test", "stability", "stable")


def check_problem(problem: Problem) -> None:
    """Raise what can be foreseen before any work is done, for the costliest choice."""
    settings = problem.settings
    if settings["correlation"] == "auto":
        problem = with_kernel(problem, "exponential")
    if settings["n_components"] == "auto":
        most = min(settings["max_components"], max(len(problem.signals) // 2, 1))
        problem = problem.changed(n_components=most)
    problem.check_size()
    check_halves(problem)


def solve(problem: Problem, schedule: Schedule, em: EM) -> tuple[Problem, Result, dict[str, Any]]:
    """Return the problem as settled, its fit, and the findings as fitted attributes."""
    # Side work has its own random numbers, so the fit is the one that the settled values would give.
    aside = replace(em, rng=np.random.default_rng(deepcopy(em.rng).integers(2**62, size=2)))
    problem, found = _settled(problem, aside)
    result = fit_problem(problem, schedule, em)
    if problem.settings["stability"]:
        found["stability"] = atom_stability(in_standard_form(result.fit), problem, schedule, aside)
        found["stable"] = found["stability"] >= STABLE
    return problem, result, {f"{name}_": found.get(name) for name in FINDINGS}


def _settled(problem: Problem, em: EM) -> tuple[Problem, dict[str, Any]]:
    found = {name: problem.settings[name] for name in ("n_components", "correlation")}
    auto_size = found["n_components"] == "auto"
    auto_kernel = found["correlation"] == "auto"
    # Each choice needs the other. The exponential kernel comes first, since white noise is its limit.
    if auto_size:
        provisional = with_kernel(problem, "exponential") if auto_kernel else problem
        found["n_components"], found["selection"] = choose_size(provisional, em)
    if auto_kernel:
        sized = problem.changed(n_components=found["n_components"])
        found["correlation"], found["correlation_test"] = choose_kernel(sized, em)
        problem = with_kernel(problem, found["correlation"])
    if auto_size and auto_kernel and found["correlation"] == "gaussian":
        found["n_components"], found["selection"] = choose_size(problem, em)
    return problem.changed(n_components=found["n_components"]), found
