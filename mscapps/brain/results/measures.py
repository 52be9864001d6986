"""Each subject's amplitudes and connectivity, from the time courses of all its runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nilearn.connectome import ConnectivityMeasure
from sklearn.covariance import EmpiricalCovariance

from mscapps.messages import InputError

CONNECTIVITY = {
    "correlation": "Pearson's correlation",
    "partial correlation": "partial correlation with Ledoit-Wolf shrinkage",
}


@dataclass(frozen=True, eq=False)
class Measures:
    """Subjects × K amplitudes, and subjects × K × K connectivity of a `kind`; NaN for a flat time course."""

    subjects: list[str]
    amplitudes: np.ndarray
    connectivity: np.ndarray
    kind: str

    @property
    def mean(self) -> np.ndarray:
        """The connectivity averaged over subjects."""
        return np.ma.masked_invalid(self.connectivity).mean(axis=0).filled(np.nan)


def measure(courses: Sequence[np.ndarray], subjects: Sequence[str], kind: str = "correlation") -> Measures:
    """`courses` and `subjects` have an entry for each run. A subject's runs are centred and joined."""
    if kind not in CONNECTIVITY:
        raise InputError(f"connectivity must be 'correlation' or 'partial correlation', not {kind!r}.")
    runs: dict[str, list[np.ndarray]] = {}
    for run, label in zip(courses, subjects, strict=True):
        runs.setdefault(label, []).append(run)
    amplitudes, matrices = [], []
    for own in runs.values():
        joined = np.concatenate([run - run.mean(axis=0, dtype=np.float64) for run in own])
        amplitudes.append(joined.std(axis=0, ddof=1))
        matrices.append(_connectivity(joined, amplitudes[-1], kind))
    return Measures(list(runs), np.array(amplitudes), np.array(matrices), kind)


def _connectivity(courses: np.ndarray, amplitudes: np.ndarray, kind: str) -> np.ndarray:
    live = amplitudes > 1e-9 * amplitudes.max()
    matrix = np.full((len(live), len(live)), np.nan)
    if live.any():
        # nilearn's default shrinks short runs more than long ones, which would part groups that differ only
        # in how much was censored. A partial correlation cannot do without it.
        estimator = EmpiricalCovariance(store_precision=False) if kind == "correlation" else None
        scaled = courses[:, live] / amplitudes[live]
        matrix[np.ix_(live, live)] = ConnectivityMeasure(estimator, kind=kind).fit_transform([scaled])[0]
    return matrix
