"""Set up what a fit runs with: threads, a progress bar, random numbers and checkpoints."""

from collections.abc import Iterator
from contextlib import contextmanager

from mscapps.arguments import as_generator
from mscapps.compute.threads import start_workers
from mscapps.engine.em import EM
from mscapps.engine.learn.checkpoint import Checkpoint, Store, identity_of
from mscapps.engine.problem import Problem
from mscapps.messages import progress_bar


@contextmanager
def start_em(problem: Problem, store: Store | None = None) -> Iterator[EM]:
    settings = problem.settings
    with (
        progress_bar("Fitting", "passes", settings.progress) as bar,
        start_workers(settings.n_jobs, settings.block_size) as workers,
    ):

        def report(sparsity: int) -> None:
            bar.set_postfix_str(f"sparsity {sparsity}", refresh=False)
            bar.update()

        rng = as_generator(settings.random_state)
        checkpoint = None if store is None else Checkpoint(store, rng, *identity_of(problem, workers))
        threshold = settings.rejection_threshold
        yield EM(workers, rng, threshold, settings.tol, report, checkpoint=checkpoint)
