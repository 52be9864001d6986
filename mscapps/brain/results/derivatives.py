"""Write each subject's results as a BIDS derivative data set."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mscapps import __version__
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.bids import ACQUISITION
from mscapps.brain.read.study import RunFiles, StudyFiles, files_of
from mscapps.brain.results.map_files import by_network, write_maps
from mscapps.brain.results.measures import CONNECTIVITY, Measures
from mscapps.brain.results.quality import run_lengths
from mscapps.messages import Message, with_progress

_DESCRIPTION = "dataset_description.json"
_FORMAT_VERSION = 1
# These BIDS entities name the space of the maps. They are in the order of the specification.
_SPACE_ENTITIES = ("space", "cohort", "atlas", "res", "den")
_STATISTICS = {"correlation": "pearsoncorrelation", "partial correlation": "partialcorrelation"}


def run_names(runs: Sequence[RunFiles], subjects: Sequence[str]) -> list[dict[str, str]]:
    """Return the BIDS entities with which each run's files are named, so that no two runs share a name.

    `subjects` has the label of each run's subject. If a subject's runs cannot be told apart by their own
    entities, they are numbered.
    """
    labels = {subject: _alphanumeric(subject) for subject in subjects}
    # Some file systems ignore case, so labels must differ by more than that.
    uses = Counter(label.lower() for label in labels.values())
    for number, (subject, label) in enumerate(labels.items()):
        if uses[label.lower()] > 1 or not label:
            labels[subject] = f"{label}n{number}"
    names = [
        {key: _alphanumeric(text) for key, text in run.entities.items()} | {"sub": labels[subject]}
        for run, subject in zip(runs, subjects, strict=True)
    ]
    repeats = Counter(name_of(name).lower() for name in names)
    ambiguous = {name["sub"] for name in names if repeats[name_of(name).lower()] > 1}
    numbers = Counter[str]()
    for name in names:
        if name["sub"] in ambiguous:
            numbers[name["sub"]] += 1
            name["run"] = str(numbers[name["sub"]])
    return names


def name_of(entities: Mapping[str, str], keys: Sequence[str] = ACQUISITION) -> str:
    """Join the entities that are among `keys` into a BIDS name, such as ``sub-01_task-rest``."""
    return "_".join(f"{key}-{entities[key]}" for key in keys if entities.get(key))


def _alphanumeric(label: str) -> str:
    return re.sub("[^0-9A-Za-z+]", "", label)


def check_not_another_data_set(out: Path) -> None:
    """Refuse an output folder that holds a BIDS data set which mscapps did not write."""
    path = out / _DESCRIPTION
    if path.is_file() and b'"mscapps"' not in path.read_bytes():
        raise FileExistsError(
            Message(
                "{path} is another BIDS data set, whose description would be lost. Change `out`.", path=out
            )
        )


@dataclass(frozen=True, eq=False)
class Derivatives:
    """A writer of each subject's files into the folder `root`.

    `names` has each run's entities, from `run_names`. Runs are in the order of the fit, and subjects in that
    of `measures`.
    """

    root: Path
    nets: BrainNetworks
    study: StudyFiles
    names: list[dict[str, str]]
    measures: Measures

    def write_tables(self) -> None:
        """Write the description, each run's time courses, and each subject's amplitudes and connectivity."""
        self._write_description()
        for run, n_volumes in enumerate(run_lengths(self.nets)):
            self._write_time_courses(run, n_volumes)
        for subject, runs in enumerate(self._runs_by_subject):
            self._write_measures(subject, runs)

    def write_maps(self, progress: bool) -> None:
        """Write each subject's maps. The runs are read again, one subject at a time."""
        for runs in with_progress(self._runs_by_subject, "Mapping", "subjects", progress):
            (maps,) = self.nets.subject_maps(
                _of_runs(self.study.runs, runs),
                _of_runs(self.study.confounds, runs),
                sample_mask=_of_runs(self.study.sample_masks, runs),
                subjects=[0] * len(runs),
            )
            stem = self._subject_stem(runs, "desc-networks_components")
            description = (
                "This subject's version of each network, in the group's order: the network's standard "
                "deviation at each location over that of the noise."
            )
            for path in write_maps(maps, self.nets._cleaner.space, stem):
                self._write_sidecar(path, runs, Description=description)

    def write_bidsignore(self, *later_files: str) -> None:
        """Tell validators to skip the group's files, and the kinds of file that BIDS has yet to specify.

        `later_files` are those that have not been written yet.
        """
        names = [path.name for path in self.root.iterdir()] + list(later_files)
        others = [name for name in names if not name.startswith("sub-") and name != _DESCRIPTION]
        lines = [*(f"/{name}" for name in sorted(others)), "*_desc-networks_*"]
        (self.root / ".bidsignore").write_text("\n".join(lines) + "\n", encoding="utf-8")

    @property
    def _runs_by_subject(self) -> list[list[int]]:
        runs: dict[str, list[int]] = {}
        for run, name in enumerate(self.names):
            runs.setdefault(name["sub"], []).append(run)
        return list(runs.values())

    def _write_description(self) -> None:
        description: dict[str, Any] = {
            "Name": "fMRI networks by model-based sparse coding",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "mscapps", "Version": __version__}],
            "MscappsFormatVersion": _FORMAT_VERSION,
        }
        if self.study.folder is not None:
            source = Path(os.path.abspath(self.study.folder)).as_uri()
            description |= {"SourceDatasets": [{"URL": source}], "DatasetLinks": {"preprocessed": source}}
        _write_json(self.root / _DESCRIPTION, description)

    def _write_time_courses(self, run: int, n_volumes: int) -> None:
        name = self.names[run]
        kept = self.nets.volumes_[run]
        folder = self.root.joinpath(name_of(name, ["sub"]), name_of(name, ["ses"]), "func")
        path = folder / f"{name_of(name, ACQUISITION + _SPACE_ENTITIES)}_desc-networks_timeseries.tsv"
        _write_tsv(path, by_network(self.nets.time_courses_[run]).set_axis(kept).reindex(range(n_volumes)))
        timing = {}
        if (t_r := float(self.nets.t_r_[run])) > 0:
            start = float(self.nets.start_times_[run])
            timing = {"RepetitionTime": t_r, "SamplingFrequency": 1 / t_r, "StartTime": start}
        description = "Each cleaned volume, regressed on the group's maps. Censored volumes are n/a."
        self._write_sidecar(path, [run], Description=description, **timing)

    def _write_measures(self, subject: int, runs: list[int]) -> None:
        kind = self.measures.kind
        matrix = by_network(self.measures.connectivity[subject])
        tables = {
            "desc-networks_amplitudes": (
                pd.DataFrame({"network": matrix.columns, "amplitude": self.measures.amplitudes[subject]}),
                "The standard deviation of each network's time course",
            ),
            f"stat-{_STATISTICS[kind]}_desc-networks_relmat": (
                matrix.set_axis(matrix.columns).reset_index(names="Node"),
                f"The connectivity between the networks' time courses, as {CONNECTIVITY[kind]}",
            ),
        }
        n_volumes = sum(len(self.nets.volumes_[run]) for run in runs)
        for ending, (table, what) in tables.items():
            path = self._subject_stem(runs, f"{ending}.tsv")
            _write_tsv(path, table)
            description = f"{what}, over the kept volumes of all this subject's runs."
            self._write_sidecar(path, runs, Description=description, NumberOfVolumes=n_volumes)

    def _subject_stem(self, runs: list[int], ending: str) -> Path:
        """Return the path for a file that pools a subject's runs, and make its folder.

        Its name has only the entities that all runs of the study share, so that one pattern finds every
        subject's file.
        """
        first = self.names[runs[0]]
        keys = [key for key in ACQUISITION + _SPACE_ENTITIES if key not in ("sub", "ses", "run")]
        shared = [key for key in keys if all(name.get(key) == first.get(key) for name in self.names)]
        folder = self.root / name_of(first, ["sub"]) / "func"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{name_of(first, ['sub', *shared])}_{ending}"

    def _write_sidecar(self, path: Path, runs: list[int], **entries: Any) -> None:
        sources = [self._uri(file) for run in runs for file in files_of(self.study.found[run].source)]
        _write_json(path.with_name(f"{path.name.split('.')[0]}.json"), entries | {"Sources": sources})

    def _uri(self, file: str) -> str:
        """Return a BIDS URI for a file within the study's folder, and a file URI for any other."""
        path = Path(os.path.abspath(file))
        folder = self.study.folder
        if folder is not None and path.is_relative_to(root := os.path.abspath(folder)):
            return f"bids:preprocessed:{path.relative_to(root).as_posix()}"
        return path.as_uri()


def _of_runs(entries: list[Any] | None, runs: list[int]) -> list[Any] | None:
    return None if entries is None else [entries[run] for run in runs]


def _write_tsv(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.7g", lineterminator="\n")


def _write_json(path: Path, entries: dict[str, Any]) -> None:
    path.write_text(json.dumps(entries, indent=2) + "\n", encoding="utf-8")
