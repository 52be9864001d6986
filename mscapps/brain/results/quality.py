"""Quality checks: the motion and censoring of runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.fit.time_features import RunQuality
from mscapps.brain.read.motion import Motion
from mscapps.messages import warn


def run_lengths(nets: Any) -> list[int]:
    """Return each run's number of volumes before censoring.

    Older fits did not record it, so their runs are taken to end at the last volume that was kept.
    """
    return nets._record.get("n_volumes") or [kept[-1] + 1 for kept in nets.volumes_]


def run_qualities(nets: Any, names: Sequence[str], motions: Sequence[Motion | None]) -> list[RunQuality]:
    """Pair each fitted run with its name and motion. Motion with too few rows is dropped with a warning."""
    runs = []
    for name, kept, n_volumes, motion in zip(names, nets.volumes_, run_lengths(nets), motions, strict=True):
        if motion is not None and len(motion.steps) <= kept[-1]:
            warn(f"The confounds of {name} have only {len(motion.steps)} rows, so its motion is not shown.")
            motion = None
        runs.append(RunQuality(name, kept, n_volumes, motion))
    return runs


def runs_table(runs: Sequence[RunQuality], t_r: np.ndarray) -> pd.DataFrame:
    """Tabulate each run's length, censoring and, if known, framewise displacement."""
    rows = []
    for number, (run, step) in enumerate(zip(runs, t_r, strict=True)):
        row = {"run": number, "name": run.name, "t_r": step, "n_volumes": run.n_volumes}
        row["n_censored"] = run.n_volumes - len(run.kept)
        if run.motion is not None and run.motion.in_mm:
            row |= {"mean_fd": run.motion.mean_fd, "max_fd": run.motion.steps.max()}
        rows.append(row)
    return pd.DataFrame(rows)
