"""The values that were given to ``mscapps demo``."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class DemoOptions:
    """A field for each of the command's parameters."""

    out: Path
    seed: int
    n_jobs: int | None
    overwrite: bool
    quiet: bool
    debug: bool
