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
from tqdm import tqdm

from mscapps import __version__
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.bids import ACQUISITION
from mscapps.brain.read.study import RunFiles, StudyFiles, files_of
from mscapps.brain.results.map_files import by_network, write_maps
from mscapps.brain.results.measures import CONNECTIVITY, Measures
from mscapps.brain.results.quality import run_lengths

_DESCRIPTION = "dataset_description.json"
_FORMAT_VERSION = 1
# The entities that say where maps lie, in the order of the specification.
_PLACE = ("space", "cohort", "atlas", "res", "den")
_STATISTICS = {"correlation": "pearsoncorrelation", "partial correlation": "partialcorrelation"}


def run_names(runs: Sequence[RunFiles], subjects: Sequence[str]) -> list[dict[str, str]]:
    """The entities of each run's files. Runs that their own do not tell apart are numbered."""
    labels = {subject: _alphanumeric(subject) for subject in subjects}
    # Some disks do not tell capitals from small letters.
    uses = Counter(label.lower() for label in labels.values())
    for number, (subject, label) in enumerate(labels.items()):
        if uses[label.lower()] > 1 or not label:
            labels[subject] = f"{label}n{number}"
    names = [
        {key: _alphanumeric(text) for key, text in run.entities.items()} | {"sub": labels[subject]}
        for run, subject in zip(runs, subjects, strict=True)
    ]
    repeats = Counter(name_of(name).lower() for name in names)
    unclear = {name["sub"] for name in names if repeats[name_of(name).lower()] > 1}
    numbers = Counter[str]()
    for name in names:
        if name["sub"] in unclear:
            numbers[name["sub"]] += 1
            name["run"] = str(numbers[name["sub"]])
    return names


def name_of(entities: Mapping[str, str], keys: Sequence[str] = ACQUISITION) -> str:
    return "_".join(f"{key}-{entities[key]}" for key in keys if entities.get(key))


def _alphanumeric(label: str) -> str:
    return re.sub("[^0-9A-Za-z+]", "", label)


def check_not_another_data_set(out: Path) -> None:
    path = out / _DESCRIPTION
    if path.is_file() and b'"mscapps"' not in path.read_bytes():
        raise FileExistsError(
            f"{out} is another BIDS data set, whose description would be lost. Choose another --out."
        )


@dataclass(frozen=True, eq=False)
class Derivatives:
    """`names` are from `run_names`. Runs and subjects are in the order of the fit and of `measures`."""

    root: Path
    nets: BrainNetworks
    study: StudyFiles
    names: list[dict[str, str]]
    measures: Measures

    def write_tables(self) -> None:
        """The description, each run's time courses, and each subject's amplitudes and connectivity."""
        self._describe()
        for run, n_volumes in enumerate(run_lengths(self.nets)):
            self._write_courses(run, n_volumes)
        for number, runs in enumerate(self._runs_by_subject):
            self._write_measures(number, runs)

    def write_maps(self, progress: bool) -> None:
        """Reads each subject's runs again, and holds the maps of one at a time."""
        bar = tqdm(
            self._runs_by_subject, "Mapping", unit=" subjects", delay=2, leave=False, disable=not progress
        )
        for runs in bar:
            (maps,) = self.nets.subject_maps(
                _chosen(self.study.runs, runs),
                _chosen(self.study.confounds, runs),
                sample_mask=_chosen(self.study.sample_masks, runs),
                subjects=[0] * len(runs),
            )
            stem = self._subject_stem(runs, "desc-networks_components")
            description = (
                "This subject's version of each network, in the group's order: the network's standard "
                "deviation at each location over that of the noise."
            )
            for path in write_maps(maps, self.nets._cleaner.space, stem):
                self._write_sidecar(path, runs, Description=description)

    def ignore_the_rest(self, *still_to_come: str) -> None:
        """Tell validators of the group's files, and of the kinds of file that BIDS has yet to specify."""
        names = [path.name for path in self.root.iterdir()] + list(still_to_come)
        others = [name for name in names if not name.startswith("sub-") and name != _DESCRIPTION]
        lines = [*(f"/{name}" for name in sorted(others)), "*_desc-networks_*"]
        (self.root / ".bidsignore").write_text("\n".join(lines) + "\n", encoding="utf-8")

    @property
    def _runs_by_subject(self) -> list[list[int]]:
        runs: dict[str, list[int]] = {}
        for run, name in enumerate(self.names):
            runs.setdefault(name["sub"], []).append(run)
        return list(runs.values())

    def _describe(self) -> None:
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

    def _write_courses(self, run: int, n_volumes: int) -> None:
        name = self.names[run]
        kept = self.nets.volumes_[run]
        folder = self.root.joinpath(name_of(name, ["sub"]), name_of(name, ["ses"]), "func")
        path = folder / f"{name_of(name, ACQUISITION + _PLACE)}_desc-networks_timeseries.tsv"
        _write_tsv(path, by_network(self.nets.time_courses_[run]).set_axis(kept).reindex(range(n_volumes)))
        timing = {}
        if (t_r := float(self.nets.t_r_[run])) > 0:
            start = float(self.nets.start_times_[run])
            timing = {"RepetitionTime": t_r, "SamplingFrequency": 1 / t_r, "StartTime": start}
        description = "Each cleaned volume, regressed on the group's maps. Censored volumes are n/a."
        self._write_sidecar(path, [run], Description=description, **timing)

    def _write_measures(self, number: int, runs: list[int]) -> None:
        kind = self.measures.kind
        matrix = by_network(self.measures.connectivity[number])
        tables = {
            "desc-networks_amplitudes": (
                pd.DataFrame({"network": matrix.columns, "amplitude": self.measures.amplitudes[number]}),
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
        """Named by what all runs of the study share, so that one pattern finds every subject's file."""
        first = self.names[runs[0]]
        keys = [key for key in ACQUISITION + _PLACE if key not in ("sub", "ses", "run")]
        shared = [key for key in keys if all(name.get(key) == first.get(key) for name in self.names)]
        folder = self.root / name_of(first, ["sub"]) / "func"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{name_of(first, ['sub', *shared])}_{ending}"

    def _write_sidecar(self, path: Path, runs: list[int], **entries: Any) -> None:
        sources = [self._address(file) for run in runs for file in files_of(self.study.found[run].source)]
        _write_json(path.with_name(f"{path.name.split('.')[0]}.json"), entries | {"Sources": sources})

    def _address(self, file: str) -> str:
        path = Path(os.path.abspath(file))
        folder = self.study.folder
        if folder is not None and path.is_relative_to(root := os.path.abspath(folder)):
            return f"bids:preprocessed:{path.relative_to(root).as_posix()}"
        return path.as_uri()


def _chosen(entries: list[Any] | None, runs: list[int]) -> list[Any] | None:
    return None if entries is None else [entries[run] for run in runs]


def _write_tsv(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.7g", lineterminator="\n")


def _write_json(path: Path, entries: dict[str, Any]) -> None:
    path.write_text(json.dumps(entries, indent=2) + "\n", encoding="utf-8")
