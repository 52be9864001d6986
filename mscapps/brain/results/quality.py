"""Quality checks: the motion and censoring of runs, and signs that a network is an artefact."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal
from sklearn.preprocessing import normalize

from mscapps.brain.read.motion import Motion
from mscapps.brain.results.tables import correlations
from mscapps.messages import warn

# The haemodynamic response has little power above this frequency.
MAX_BOLD_HZ = 0.1
# A network is flagged if its share of power above MAX_BOLD_HZ, or its |r| with a confound, exceeds this.
ARTEFACT_THRESHOLD = 0.5
_N_FREQUENCIES = 48
_WELCH_WINDOW_VOLUMES = 128


@dataclass(frozen=True, eq=False)
class RunQuality:
    """One run's censoring and motion. `kept` has the indices of the volumes that were not censored."""

    name: str
    kept: np.ndarray
    n_volumes: int
    motion: Motion | None

    @property
    def censored(self) -> np.ndarray:
        """Whether each volume was censored."""
        return np.isin(np.arange(self.n_volumes), self.kept, invert=True)


@dataclass(frozen=True, eq=False)
class NetworkQuality:
    """Each network's spectrum and its correlations with confounds, averaged over runs.

    `power` is K × `frequencies`, which are in hertz if `has_t_r`, and otherwise in cycles per volume.
    `fast_share` is the share of power above `MAX_BOLD_HZ`. `confound_r` has a row for each network and a
    column of absolute correlations for each kind of confound.
    """

    frequencies: np.ndarray
    power: np.ndarray
    has_t_r: bool
    fast_share: np.ndarray
    confound_r: pd.DataFrame

    @property
    def artefact_signs(self) -> list[str]:
        """For each network, the names of the checks that flag it. The text is empty for most."""
        # Large networks make up much of the global signal, so correlating with it is no sign of an artefact.
        scores = self.confound_r.drop(columns="Global", errors="ignore").assign(Fast=self.fast_share)
        return [", ".join(scores.columns[row > ARTEFACT_THRESHOLD]) for row in scores.to_numpy()]

    @property
    def table(self) -> pd.DataFrame:
        """The rows of ``artefacts.tsv``."""
        columns = self.confound_r.rename(columns=lambda name: f"r_{name.lower().replace(' ', '_')}")
        table = pd.DataFrame({"network": range(len(self.power)), "fast_share": self.fast_share})
        return table.join(columns).assign(suspect=self.artefact_signs)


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


def network_quality(
    courses: Sequence[np.ndarray], runs: Sequence[RunQuality], t_r: np.ndarray
) -> NetworkQuality:
    """Compute the networks' spectra and confound correlations from each run's volumes × K time courses."""
    has_t_r = not np.isnan(t_r).any()
    steps = t_r if has_t_r else np.ones(len(t_r))
    frequencies = np.linspace(0, 0.5 / steps.min(), _N_FREQUENCIES)
    spectra, shares, tables = [], [], []
    for run_courses, run, step in zip(courses, runs, steps, strict=True):
        bins, power = _spectrum(run_courses, run.kept, step)
        spectra.append([np.interp(frequencies, bins, row, right=0) / bins[1] for row in power])
        shares.append(power[:, bins > MAX_BOLD_HZ].sum(axis=1))
        if run.motion is not None:
            tables.append(_correlate_with_confounds(run_courses, run.kept, run.motion))
    fast_share = np.mean(shares, axis=0) if has_t_r else np.full(len(shares[0]), np.nan)
    confound_r = pd.DataFrame(index=range(len(fast_share)))
    if tables:
        confound_r = pd.concat(tables).groupby(level=0).mean()
    return NetworkQuality(frequencies, np.mean(spectra, axis=0), has_t_r, fast_share, confound_r)


def _spectrum(courses: np.ndarray, kept: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and each network's share of power at them by Welch's method.

    Censored volumes are interpolated linearly, since a jump across the gap would add power at high
    frequencies.
    """
    volumes = np.arange(kept[0], kept[-1] + 1)
    bridged = np.array([np.interp(volumes, kept, course) for course in courses.T])
    bins, power = signal.welch(bridged, 1 / step, nperseg=min(len(volumes), _WELCH_WINDOW_VOLUMES))
    return bins, normalize(power, "l1")


def _correlate_with_confounds(courses: np.ndarray, kept: np.ndarray, motion: Motion) -> pd.DataFrame:
    """Correlate one run's time courses with its motion and its other confounds."""

    def largest(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return each time course's largest absolute correlation with any column of `others`."""
        return np.abs(correlations(rows.T, others.reshape(len(others), -1).T)).max(axis=1)

    # Regression leaves no correlation with what it removed, but an artefact still jumps when the head does.
    consecutive = np.diff(kept) == 1
    found = {"Motion": largest(courses, motion.steps[kept])}
    if consecutive.sum() > 2:
        jumps = np.abs(np.diff(courses, axis=0))[consecutive]
        found["Jumps"] = correlations(jumps.T, motion.steps[None, kept[1:][consecutive]])[:, 0].clip(0)
    if motion.others.size:
        found["Position" if motion.in_mm else "Other"] = largest(courses, motion.others[kept])
    found |= {str(name): largest(courses, values.to_numpy()[kept]) for name, values in motion.signals.items()}
    return pd.DataFrame(found)
