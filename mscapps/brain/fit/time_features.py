"""Measure the spectra of the components' time courses, and how they follow motion and other confounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal
from sklearn.preprocessing import normalize

from mscapps.brain.fit.courses import correlations
from mscapps.brain.read.motion import Motion

# The haemodynamic response has little power above this frequency.
MAX_BOLD_HZ = 0.1
# The column `suspect` names a check if the share of power above MAX_BOLD_HZ, or an |r|, exceeds this.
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
    column of absolute correlations for each kind of confound. `knows_motion` is whether the columns on motion
    come from named motion parameters.
    """

    frequencies: np.ndarray
    power: np.ndarray
    has_t_r: bool
    fast_share: np.ndarray
    confound_r: pd.DataFrame
    knows_motion: bool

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
    knows_motion = bool(tables) and all(run.motion.in_mm for run in runs if run.motion is not None)
    return NetworkQuality(
        frequencies, np.mean(spectra, axis=0), has_t_r, fast_share, confound_r, knows_motion
    )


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
