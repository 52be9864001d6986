"""What the user sees of long work."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from mscapps.engine.compute.jit import announcing_compilation


@contextmanager
def progress_bar(task: str, unit: str, shown: bool, total: int | None = None) -> Iterator[tqdm]:
    """A bar that appears after two seconds, and a line of explanation if the wait is for the compiler."""
    bar = tqdm(
        desc=task, total=total, unit=f" {unit}", delay=2, mininterval=0.5, leave=False, disable=not shown
    )
    with bar, announcing_compilation(shown):
        yield bar
