"""Set up what a fit runs with: threads, a progress bar, random numbers and checkpoints."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from mscapps.engine.compute.threads import start_workers
from mscapps.engine.em import EM
from mscapps.engine.learn.checkpoint import Checkpoint, Store, identity_of
from mscapps.engine.problem import Problem
from mscapps.messages import progress_bar


def as_generator(random_state: Any) -> np.random.Generator:
    """Accept what scikit-learn does, and NumPy's newer generators too."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31))


@contextmanager
def start_em(problem: Problem, store: Store | None = None) -> Iterator[EM]:
    settings = problem.settings
    with (
        progress_bar("Fitting", "passes", settings["progress"]) as bar,
        start_workers(settings["n_jobs"], settings["block_size"]) as workers,
    ):

        def report(sparsity: int) -> None:
            bar.set_postfix_str(f"sparsity {sparsity}", refresh=False)
            bar.update()

        rng = as_generator(settings["random_state"])
        checkpoint = None if store is None else Checkpoint(store, rng, *identity_of(problem, workers))
        threshold = settings["rejection_threshold"]
        yield EM(workers, rng, threshold, settings["tol"], report, checkpoint=checkpoint)
