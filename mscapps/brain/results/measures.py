"""Each subject's amplitudes and connectivity, from the time courses of all its runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from nilearn.connectome import ConnectivityMeasure
from sklearn.covariance import EmpiricalCovariance

from mscapps.arguments import check_arguments
from mscapps.brain.results.map_files import by_network

CONNECTIVITY = {
    "correlation": "Pearson's correlation",
    "partial correlation": "partial correlation with Ledoit-Wolf shrinkage",
}


@dataclass(frozen=True, eq=False)
class Measures:
    """Each subject's amplitudes and connectivity.

    `amplitudes` is subjects × K. `connectivity` is subjects × K × K, with NaN for an artefact or a constant
    time course, and `kind` is its key in `CONNECTIVITY`.
    """

    subjects: list[str]
    amplitudes: np.ndarray
    connectivity: np.ndarray
    kind: str

    @property
    def mean(self) -> np.ndarray:
        """The connectivity averaged over subjects."""
        return np.ma.masked_invalid(self.connectivity).mean(axis=0).filled(np.nan)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The "amplitudes" and the "connectivity", each with a row for each subject."""
        first, second = np.triu_indices(self.amplitudes.shape[1], 1)
        pairs = [f"network_{a}_{b}" for a, b in zip(first, second, strict=True)]
        return {
            "amplitudes": by_network(self.amplitudes),
            "connectivity": pd.DataFrame(self.connectivity[:, first, second], columns=pairs),
        }


def measure(
    courses: Sequence[np.ndarray],
    subjects: Sequence[str],
    kind: str = "correlation",
    artefacts: np.ndarray | None = None,
) -> Measures:
    """Compute each subject's amplitudes (standard deviations) and connectivity.

    `courses` and `subjects` have an entry for each run. A subject's runs are centred and then concatenated.
    Components that are marked in `artefacts` have no connectivity, and are not partialled out of any.
    """
    check_arguments({"connectivity": kind}, connectivity=list(CONNECTIVITY))
    runs: dict[str, list[np.ndarray]] = {}
    for run, label in zip(courses, subjects, strict=True):
        runs.setdefault(label, []).append(run)
    amplitudes, matrices = [], []
    for subject_runs in runs.values():
        joined = np.concatenate([run - run.mean(axis=0, dtype=np.float64) for run in subject_runs])
        amplitudes.append(joined.std(axis=0, ddof=1))
        matrices.append(_connectivity(joined, amplitudes[-1], kind, artefacts))
    return Measures(list(runs), np.array(amplitudes), np.array(matrices), kind)


def _connectivity(
    courses: np.ndarray, amplitudes: np.ndarray, kind: str, artefacts: np.ndarray | None
) -> np.ndarray:
    varies = amplitudes > 1e-9 * amplitudes.max()
    if artefacts is not None:
        varies &= ~artefacts
    matrix = np.full((len(varies), len(varies)), np.nan)
    if varies.any():
        # nilearn's default estimator shrinks short runs more than long ones, so groups would seem to differ
        # if one was censored more. Only the partial correlation, which needs the shrinkage, keeps it.
        estimator = EmpiricalCovariance(store_precision=False) if kind == "correlation" else None
        scaled = courses[:, varies] / amplitudes[varies]
        matrix[np.ix_(varies, varies)] = ConnectivityMeasure(estimator, kind=kind).fit_transform([scaled])[0]
    return matrix
