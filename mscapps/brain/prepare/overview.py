"""Summarise one run for the survey, in a form that is small enough to send from a worker or to store."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from mscapps.brain.prepare.cleaning import Cleaning, run_t_r
from mscapps.brain.read.opening import OpenRun
from mscapps.brain.read.region_tables import looks_transposed
from mscapps.brain.spaces import Regions, Scan, restore_space


@dataclass(frozen=True, eq=False)
class RunFacts:
    """A run's timing and size. The field names are keys in checkpoints.

    `t_r` is the repetition time that is used, and `kept` has the indices of the volumes that are not
    censored.
    """

    name: str
    t_r: float
    header_t_r: float
    start_time: float
    kept: np.ndarray
    n_volumes: int
    n_confounds: int
    remarks: list[str]
    looks_transposed: bool


@dataclass(frozen=True, eq=False)
class Overview:
    """A run's facts, and the maps of its `OpenRun.summary`."""

    facts: RunFacts
    summary: Scan

    def contents(self) -> dict[str, Any]:
        """Return what `restored` needs. The keys are part of the format of checkpoints."""
        facts = asdict(self.facts)
        return {"facts": facts, "space": self.summary.space.contents(), "summary": self.summary.values}

    @classmethod
    def restored(cls, contents: dict[str, Any]) -> Self:
        facts = RunFacts(**contents["facts"])
        return cls(facts, Scan(restore_space(contents["space"]), contents["summary"], facts.name))


def overview(run: OpenRun, cleaning: Cleaning) -> Overview:
    """Summarise a run that has been read."""
    scan = run.scan
    facts = RunFacts(
        scan.name,
        run_t_r(scan, cleaning),
        run.header_t_r,
        run.start_time,
        run.kept,
        n_volumes=scan.values.shape[-1],
        n_confounds=0 if run.confounds is None else run.confounds.shape[1],
        remarks=list(scan.remarks),
        looks_transposed=isinstance(scan.space, Regions) and looks_transposed(scan.values[:, run.kept]),
    )
    return Overview(facts, run.summary)
