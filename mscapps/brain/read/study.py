"""The files of a study, and what is known of each run before it is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.sidecars import stated_timing


@dataclass(frozen=True, eq=False)
class RunFiles:
    """The files of one run, and its BIDS entities. `t_r` and `start_time` come from its sidecars.

    `confounds_file` has a row for each volume. It is recorded even if the fit does not use it.
    """

    source: Any
    entities: dict[str, str]
    t_r: float | None
    start_time: float
    confounds_file: Path | None

    @classmethod
    def of(cls, source: Any, confounds_file: Any = None) -> Self:
        """Describe a run from its name and its sidecars."""
        entities = dict(parse_name(files_of(source)[0]).entities)
        entities.pop("hemi", None)
        return cls(source, entities, *stated_timing(source), Path(confounds_file) if confounds_file else None)

    @property
    def subject(self) -> str | None:
        return self.entities.get("sub")


@dataclass(frozen=True, eq=False)
class StudyFiles:
    """The inputs of a fit, as found on disk. `settings` are arguments of `BrainNetworks`.

    `cleaning` and `masking` are sentences for a methods section, which say where the confounds and the mask
    came from. `tables` are the other files that were read.
    """

    found: list[RunFiles]
    settings: dict[str, Any] = field(default_factory=dict)
    confounds: list[Any] | None = None
    sample_masks: list[Any] | None = None
    cleaning: str = ""
    masking: str = ""
    tables: list[Any] = field(default_factory=list)
    pipeline: str = ""
    folder: Path | None = None

    @property
    def runs(self) -> list[Any]:
        return [run.source for run in self.found]

    @property
    def files(self) -> list[Any]:
        return [path for run in self.runs for path in files_of(run)] + self.tables


def files_of(run: Any) -> list[str]:
    """List the files of a run that is one path, a list of volumes or a pair of hemispheres."""
    if isinstance(run, dict):
        run = list(run.values())
    return list(map(str, run)) if isinstance(run, list) else [str(run)]
