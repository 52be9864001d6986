"""Signs of trouble: runs that moved or were censored, and networks that look like artefacts."""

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

# The haemodynamic response passes little above this many hertz.
FASTEST_BOLD = 0.1
# A network is marked if it has this share of its power above that, or this correlation with a confound.
SUSPECT = 0.5
_FREQUENCIES = 48
_VOLUMES_IN_WINDOW = 128


@dataclass(frozen=True, eq=False)
class RunQuality:
    name: str
    kept: np.ndarray
    n_volumes: int
    motion: Motion | None

    @property
    def censored(self) -> np.ndarray:
        return np.isin(np.arange(self.n_volumes), self.kept, invert=True)


@dataclass(frozen=True, eq=False)
class NetworkQuality:
    """Means over runs. `frequencies` are in hertz if `is_timed`, else per volume; `power` is K × those."""

    frequencies: np.ndarray
    power: np.ndarray
    is_timed: bool
    fast_share: np.ndarray
    relations: pd.DataFrame

    @property
    def doubts(self) -> list[str]:
        """Why each network may be an artefact; empty for most."""
        # Large networks are much of the global signal.
        signs = self.relations.drop(columns="Global", errors="ignore").assign(Fast=self.fast_share) > SUSPECT
        return [", ".join(signs.columns[row]) for row in signs.to_numpy()]

    @property
    def table(self) -> pd.DataFrame:
        relations = self.relations.rename(columns=lambda name: f"r_{name.lower().replace(' ', '_')}")
        table = pd.DataFrame({"network": range(len(self.power)), "fast_share": self.fast_share})
        return table.join(relations).assign(suspect=self.doubts)


def run_lengths(nets: Any) -> list[int]:
    """Older fits did not record the censored volumes at a run's end."""
    return nets._record.get("n_volumes") or [kept[-1] + 1 for kept in nets.volumes_]


def run_qualities(nets: Any, names: Sequence[str], motions: Sequence[Motion | None]) -> list[RunQuality]:
    runs = []
    for name, kept, n_volumes, motion in zip(names, nets.volumes_, run_lengths(nets), motions, strict=True):
        if motion is not None and len(motion.steps) <= kept[-1]:
            warn(f"The confounds of {name} have only {len(motion.steps)} rows, so its motion is not shown.")
            motion = None
        runs.append(RunQuality(name, kept, n_volumes, motion))
    return runs


def runs_table(runs: Sequence[RunQuality], t_r: np.ndarray) -> pd.DataFrame:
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
    is_timed = not np.isnan(t_r).any()
    steps = t_r if is_timed else np.ones(len(t_r))
    frequencies = np.linspace(0, 0.5 / steps.min(), _FREQUENCIES)
    spectra, shares, relations = [], [], []
    for own, run, step in zip(courses, runs, steps, strict=True):
        at, power = _spectrum(own, run.kept, step)
        spectra.append([np.interp(frequencies, at, row, right=0) / at[1] for row in power])
        shares.append(power[:, at > FASTEST_BOLD].sum(axis=1))
        if run.motion is not None:
            relations.append(_relations(own, run.kept, run.motion))
    fast_share = np.mean(shares, axis=0) if is_timed else np.full(len(shares[0]), np.nan)
    mean = pd.DataFrame(index=range(len(fast_share)))
    if relations:
        mean = pd.concat(relations).groupby(level=0).mean()
    return NetworkQuality(frequencies, np.mean(spectra, axis=0), is_timed, fast_share, mean)


def _spectrum(courses: np.ndarray, kept: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each network's share of power at each frequency. A line bridges censored volumes, as jumps are fast."""
    volumes = np.arange(kept[0], kept[-1] + 1)
    whole = np.array([np.interp(volumes, kept, course) for course in courses.T])
    at, power = signal.welch(whole, 1 / step, nperseg=min(len(volumes), _VOLUMES_IN_WINDOW))
    return at, normalize(power, "l1")


def _relations(courses: np.ndarray, kept: np.ndarray, motion: Motion) -> pd.DataFrame:
    def size(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.abs(correlations(rows.T, others.reshape(len(others), -1).T)).max(axis=1)

    # Regression leaves no correlation with what it removed, but an artefact still jumps when the head does.
    follows = np.diff(kept) == 1
    found = {"Motion": size(courses, motion.steps[kept])}
    if follows.sum() > 2:
        jumps = np.abs(np.diff(courses, axis=0))[follows]
        found["Jumps"] = correlations(jumps.T, motion.steps[None, kept[1:][follows]])[:, 0].clip(0)
    if motion.others.size:
        found["Position" if motion.in_mm else "Other"] = size(courses, motion.others[kept])
    found |= {str(name): size(courses, values.to_numpy()[kept]) for name, values in motion.signals.items()}
    return pd.DataFrame(found)
