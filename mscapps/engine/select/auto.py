"""Choose the number of atoms and the kernel, where the settings say "auto"."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mscapps.engine.em import EM
from mscapps.engine.problem import Problem
from mscapps.engine.select.kernel import choose_kernel, with_kernel
from mscapps.engine.select.n_components import choose_size
from mscapps.engine.select.stability import check_halves


@dataclass(frozen=True)
class Choices:
    """The problem with nothing left to choose, and the evidence for each choice, as `MSC` documents it."""

    problem: Problem
    selection: dict[str, np.ndarray] | None
    correlation_test: dict[str, Any] | None


def check_problem(problem: Problem) -> None:
    """Raise the errors that can be foreseen before any work is done, assuming the costliest choices."""
    settings = problem.settings
    if settings.correlation == "auto":
        problem = with_kernel(problem, "exponential")
    if settings.n_components == "auto":
        problem = problem.changed(
            n_components=min(settings.max_components, max(len(problem.signals) // 2, 1))
        )
    problem.check_size()
    check_halves(problem)


def make_choices(problem: Problem, em: EM) -> Choices:
    """Choose K and the kernel. Each needs the other, so K is first chosen under a provisional kernel."""
    n_atoms, kernel = problem.settings.n_components, problem.settings.correlation
    auto_size, auto_kernel = n_atoms == "auto", kernel == "auto"
    selection = test = None
    if auto_size:
        # The exponential kernel is a safe guess, since it has white noise as a limit.
        n_atoms, selection = choose_size(with_kernel(problem, "exponential") if auto_kernel else problem, em)
    if auto_kernel:
        kernel, test = choose_kernel(problem.changed(n_components=n_atoms), em)
        problem = with_kernel(problem, kernel)
    if auto_size and auto_kernel and kernel == "gaussian":
        n_atoms, selection = choose_size(problem, em)
    return Choices(problem.changed(n_components=n_atoms), selection, test)
