"""Measure head motion from a run's table of confounds."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.read.images import is_path
from mscapps.brain.read.tables import confounds_table
from mscapps.messages import InputError, counted

_PARAMETERS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
# Rotations are measured as arcs on a sphere of this radius, as in Power et al. (2012).
_HEAD_RADIUS_MM = 50
# SPM, FSL and HCP write tables without headings. Each pattern of a file name gives the order of the columns,
# and the radians in one unit of rotation.
_HEADERLESS_FORMATS = {
    r"rp_.*\.txt": (_PARAMETERS, 1.0),
    r".*\.par": (_PARAMETERS[3:] + _PARAMETERS[:3], 1.0),
    r"Movement_Regressors\.txt": (_PARAMETERS, np.pi / 180),
}
_SIGNALS = {"dvars": "DVARS", "global_signal": "Global", "csf": "CSF", "white_matter": "White matter"}


@dataclass(frozen=True, eq=False)
class Motion:
    """The head motion of one run.

    Attributes
    ----------
    steps : ndarray of shape (n_volumes,)
        The change since the previous volume.
    in_mm : bool
        Whether `steps` is framewise displacement. If not, it is the mean relative change of the confounds.
    signals : DataFrame
        DVARS and the global, CSF and white matter signals, as far as the table has them.
    others : ndarray of shape (n_volumes, n_columns)
        The head's position if it is known, and otherwise the table's remaining columns.
    """

    steps: np.ndarray
    in_mm: bool
    signals: pd.DataFrame
    others: np.ndarray

    @property
    def mean_fd(self) -> float:
        """The mean framewise displacement in millimetres, or NaN if it is unknown."""
        return float(self.steps[1:].mean()) if self.in_mm else np.nan


def read_motion(source: Any, n_volumes: int | None = None) -> Motion:
    """Read the motion from a path, table or array of confounds, which must have at least `n_volumes` rows.

    Unless the table gives the framewise displacement, it is computed as in Power et al. (2012): ``FD[t] =
    sum_j |p[t, j] - p[t - 1, j]|``, where p holds the three translations and the three rotations, all in
    millimetres.
    """
    table = confounds_table(source, n_volumes)
    if len(table) < max(n_volumes or 0, 2):
        name = source if is_path(source) else "A table of confounds"
        raise InputError(
            f"{name} has {counted(len(table), 'row')}, too few for its run. Give one row for each volume, "
            "and give the tables in the order of the runs."
        )
    table = table.loc[:, ~table.columns.duplicated()].replace([np.inf, -np.inf], np.nan)
    table = table.dropna(axis=1, how="all").interpolate(limit_direction="both")
    position = _head_position(table, Path(source).name if is_path(source) else "")
    signals = table.filter(list(_SIGNALS)).rename(columns=_SIGNALS)
    others = table.drop(columns=list(_SIGNALS), errors="ignore").to_numpy() if position is None else position
    has_displacement = "framewise_displacement" in table
    if has_displacement:
        steps = table["framewise_displacement"].to_numpy()
    elif position is not None:
        steps = _changes(position).sum(axis=1)
    else:
        # The units are unknown, so each column is scaled by its own mean change.
        changes = _changes(table.to_numpy())
        steps = np.sum(changes / np.maximum(changes.mean(axis=0), 1e-30), axis=1) / max(table.shape[1], 1)
    return Motion(steps, has_displacement or position is not None, signals, others.astype(np.float32))


def _changes(values: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(values, axis=0, prepend=values[:1]))


def _head_position(table: pd.DataFrame, name: str) -> np.ndarray | None:
    """Return three translations and three rotations in millimetres, or None if the table lacks them."""
    radians = 1.0
    for pattern, (order, unit) in _HEADERLESS_FORMATS.items():
        if re.fullmatch(pattern, name) and list(table.columns[:6]) == list("123456"):
            table = table.iloc[:, :6].set_axis(order, axis=1)
            radians = unit
    if not set(_PARAMETERS) <= set(table.columns):
        return None
    return table[_PARAMETERS].to_numpy() * np.repeat([1, _HEAD_RADIUS_MM * radians], 3)
