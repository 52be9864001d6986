"""What is kept of a fit beside its maps, under the keys that saved models use."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from mscapps.brain.fit.fitting import Networks
from mscapps.brain.fit.options import FitOptions
from mscapps.brain.prepare.survey import Study


@dataclass(frozen=True, eq=False)
class FittedRuns:
    """Each run's time courses, kept volumes and timing. The field names are keys in saved models."""

    time_courses: list[np.ndarray]
    volumes: list[np.ndarray]
    t_r: np.ndarray
    start_times: np.ndarray

    @classmethod
    def of(cls, study: Study, found: Networks, dtype: np.dtype) -> Self:
        return cls(
            time_courses=[courses.astype(dtype) for courses in found.time_courses],
            volumes=[run.kept for run in study.runs],
            t_r=np.array([run.t_r for run in study.runs]),
            start_times=np.array([run.start_time for run in study.runs]),
        )

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        # Files of version 1 have no start times.
        start_times = stored.get("start_times", np.zeros(len(stored["t_r"])))
        return cls(stored["time_courses"], stored["volumes"], stored["t_r"], start_times)


def stored_record(options: FitOptions, study: Study, found: Networks) -> dict[str, Any]:
    """Collect the parameters that applied and what was done to the runs, which is what a report describes."""
    applied = {name: study.cleaner.cleaning.get(name, value) for name, value in options.params.items()}
    return {
        "params": {name: value for name, value in applied.items() if isinstance(value, str | Real | None)},
        "mask_source": study.mask_source,
        "n_volumes": [run.n_volumes for run in study.runs],
        "n_censored": sum(run.n_volumes - len(run.kept) for run in study.runs),
        "n_confounds": [run.n_confounds for run in study.runs],
        **(vars(study.grid) if study.grid else {}),
        **({"reduction": asdict(found.reduction)} if found.reduction else {}),
    }
