"""How much a head moved, from whichever table of confounds a run has."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.brain.read.tables import confounds_table
from mscapps.messages import InputError

_PARAMETERS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
# Rotations count as arcs on a sphere of this many millimetres, as in Power et al. 2012.
_HEAD_RADIUS = 50
# Tables without headings, by the names that SPM, FSL and HCP give them: the order of their columns, and
# the radians in one unit of rotation.
_UNNAMED = {
    r"rp_.*\.txt": (_PARAMETERS, 1.0),
    r".*\.par": (_PARAMETERS[3:] + _PARAMETERS[:3], 1.0),
    r"Movement_Regressors\.txt": (_PARAMETERS, np.pi / 180),
}
_SIGNALS = {"dvars": "DVARS", "global_signal": "Global", "csf": "CSF", "white_matter": "White matter"}


@dataclass(frozen=True, eq=False)
class Motion:
    """`steps` has the change at each volume: framewise displacement if `in_mm`, else that of the confounds.

    `signals` has a row for each volume too, and `others` the head's position, or all of an unknown table.
    """

    steps: np.ndarray
    in_mm: bool
    signals: pd.DataFrame
    others: np.ndarray

    @property
    def mean_fd(self) -> float:
        return float(self.steps[1:].mean()) if self.in_mm else np.nan


def read_motion(source: Any, n_volumes: int | None = None) -> Motion:
    """`source` is a path, table or array, which must have at least `n_volumes` rows."""
    table = confounds_table(source, n_volumes)
    if len(table) < max(n_volumes or 0, 2):
        raise InputError(
            f"{source if is_path(source) else 'A table of confounds'} has {len(table)} rows, too few for its "
            "run. Give one row for each volume, and the tables in the order of the runs."
        )
    table = table.loc[:, ~table.columns.duplicated()].replace([np.inf, -np.inf], np.nan)
    table = table.dropna(axis=1, how="all").interpolate(limit_direction="both")
    position = _position(table, Path(source).name if is_path(source) else "")
    signals = table.filter(list(_SIGNALS)).rename(columns=_SIGNALS)
    others = table.drop(columns=list(_SIGNALS), errors="ignore").to_numpy() if position is None else position
    has_displacement = "framewise_displacement" in table
    if has_displacement:
        steps = table["framewise_displacement"].to_numpy()
    elif position is not None:
        steps = _changes(position).sum(axis=1)
    else:
        # The units are unknown, so each column counts by its own mean change.
        changes = _changes(table.to_numpy())
        steps = np.sum(changes / np.maximum(changes.mean(axis=0), 1e-30), axis=1) / max(table.shape[1], 1)
    return Motion(steps, has_displacement or position is not None, signals, others.astype(np.float32))


def _changes(values: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(values, axis=0, prepend=values[:1]))


def _position(table: pd.DataFrame, name: str) -> np.ndarray | None:
    """Three shifts and three arcs, in millimetres."""
    radians = 1.0
    for pattern, (order, unit) in _UNNAMED.items():
        if re.fullmatch(pattern, name) and list(table.columns[:6]) == list("123456"):
            table = table.iloc[:, :6].set_axis(order, axis=1)
            radians = unit
    if not set(_PARAMETERS) <= set(table.columns):
        return None
    return table[_PARAMETERS].to_numpy() * np.repeat([1, _HEAD_RADIUS * radians], 3)
