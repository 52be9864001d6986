"""Write each subject's results as a BIDS derivative data set."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps import __version__
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.bids import ACQUISITION, parse_entities
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.read.study import RunFiles, StudyFiles
from mscapps.brain.results.map_files import by_network, write_maps
from mscapps.brain.results.measures import CONNECTIVITY, Measures
from mscapps.brain.results.provenance import Provenance
from mscapps.brain.results.quality import run_lengths
from mscapps.brain.spaces import Grid
from mscapps.messages import Message, examples, note, with_progress
from mscapps.text.tables import write_table

_DESCRIPTION = "dataset_description.json"
_FORMAT_VERSION = 2
# BIDS has yet to specify these kinds of file.
_UNSPECIFIED = ("components", "timeseries", "amplitudes", "relmat")
_ROOT_TABLES = ("participants", "descriptions")
# A voxel is given to a network only if its value there is this many standard deviations above zero.
_MIN_Z = 2
_DESCRIPTIONS = {
    "networks": "Derived from the networks that mscapps fitted to all runs",
    "networkssd": "The posterior standard deviation of a subject's maps of those networks",
}
_README = """fMRI networks by model-based sparse coding, written by mscapps {version}.

Open report.html for the figures and a methods paragraph. run.json records the command and its inputs.
The group's results are in this folder, and each subject's are in sub-LABEL. Networks are numbered from 0,
so network k has the index k + 1 in a dseg image. The sidecars give their names.
"""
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
    if renamed := [f"{subject} as sub-{label}" for subject, label in labels.items() if subject != label]:
        note(f"BIDS allows only letters and digits in a label, so files name {examples(renamed)}.")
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
        self._write_root_tables()
        for run, n_volumes in enumerate(run_lengths(self.nets)):
            self._write_time_courses(run, n_volumes)
        for subject, runs in enumerate(self._runs_by_subject):
            self._write_measures(subject, runs)

    def write_maps(self, progress: bool) -> None:
        """Write each subject's maps and their uncertainty. The runs are read again, one subject at a time."""
        descriptions = {
            "networks": "This subject's version of each network, in the group's order: the network's "
            "standard deviation at each location over that of the noise.",
            "networkssd": "The posterior standard deviation of each value in this subject's maps.",
        }
        cleaner = self.nets._cleaner
        bold_runs = gather_runs(self.study.runs, self.study.confounds, self.study.sample_masks)
        for runs in with_progress(self._runs_by_subject, "Mapping", "subjects", progress):
            found = self.nets._subject_model.posterior([bold_runs[run] for run in runs])
            for (desc, description), rows in zip(descriptions.items(), found, strict=True):
                stem = self._subject_stem(runs, f"desc-{desc}_components")
                for path in write_maps(cleaner.space.spread(rows, cleaner.mask), cleaner.space, stem):
                    self._write_image_sidecar(path, runs, Description=description, **self._network_fields)
            if isinstance(cleaner.space, Grid):
                self._write_segmentation(runs, *found)

    def _write_segmentation(self, runs: list[int], maps: np.ndarray, deviation: np.ndarray) -> None:
        """Label each voxel with the strongest network that it surely belongs to."""
        sure = maps * ((maps > _MIN_Z * deviation) & ~self.nets.artefacts_[:, None])
        indices = np.where(sure.any(axis=0), sure.argmax(axis=0) + 1, 0).astype(np.int16)
        path = self._subject_stem(runs, "desc-networks_dseg.nii.gz")
        self.nets._image(indices).to_filename(path)
        lookup = {"index": np.arange(len(maps)) + 1, "name": labels_of(self.nets).distinct_names}
        write_table(pd.DataFrame(lookup), self._subject_stem(runs, "desc-networks_dseg.tsv"))
        description = (
            f"This subject's strongest network in each voxel, among those that are over {_MIN_Z} posterior "
            "standard deviations above zero there. Network k has the index k + 1, and artefacts are left out."
        )
        self._write_image_sidecar(path, runs, Description=description)

    def write_bidsignore(self, *later_files: str) -> None:
        """Tell validators to skip only what BIDS has yet to specify, be it the group's or a subject's.

        `later_files` are those that have not been written yet.
        """
        names = {path.name for path in self.root.iterdir()}.union(later_files)
        specified = {_DESCRIPTION, "README", "mask.nii.gz", "mask.json"}
        specified |= {f"{stem}.{ending}" for stem in _ROOT_TABLES for ending in ("tsv", "json")}
        lines = [f"/{name}" for name in sorted(names - specified) if not name.startswith("sub-")]
        lines += [f"*_{suffix}.*" for suffix in _UNSPECIFIED]
        # BIDS knows a functional segmentation only if it is of one task.
        if "task" not in self._shared_keys:
            lines.append("/sub-*/func/*_dseg.*")
        (self.root / ".bidsignore").write_text("\n".join(lines) + "\n", encoding="utf-8")

    @cached_property
    def _provenance(self) -> Provenance:
        return Provenance(self.study)

    @cached_property
    def _network_fields(self) -> dict[str, Any]:
        """The names and verdicts of the networks, for the sidecar of each file that lists them in order."""
        labels = labels_of(self.nets)
        return {"NetworkNames": labels.names, "Artefacts": np.flatnonzero(labels.artefacts).tolist()}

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
        links = {name: root.as_uri() for name, root in self._provenance.links.items()}
        description |= {"SourceDatasets": [{"URL": url} for url in links.values()], "DatasetLinks": links}
        _write_json(self.root / _DESCRIPTION, description)
        (self.root / "README").write_text(_README.format(version=__version__), encoding="utf-8")

    def _write_root_tables(self) -> None:
        """Write the tables that BIDS specifies for a whole data set, and the sidecar of the group's mask."""
        people = {
            "participant_id": [f"sub-{self.names[runs[0]]['sub']}" for runs in self._runs_by_subject],
            "source_id": self.measures.subjects,
            "n_runs": list(map(len, self._runs_by_subject)),
        }
        self._write_root_table(
            "participants",
            people,
            Description="The subjects whose runs were fitted.",
            source_id={"Description": "The subject's label in the inputs."},
            n_runs={"Description": "The number of the subject's runs."},
        )
        meanings = {
            "desc_id": [f"desc-{key}" for key in _DESCRIPTIONS],
            "description": _DESCRIPTIONS.values(),
        }
        self._write_root_table("descriptions", meanings, Description="What each desc label stands for.")
        if (mask := self.root / "mask.nii.gz").is_file():
            every_run = list(range(len(self.names)))
            self._write_image_sidecar(
                mask, every_run, Description="The voxels that were fitted.", Type="Brain"
            )

    def _write_root_table(self, stem: str, columns: dict[str, Any], **sidecar: Any) -> None:
        write_table(pd.DataFrame(columns), self.root / f"{stem}.tsv")
        _write_json(self.root / f"{stem}.json", sidecar)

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
        self._write_sidecar(path, [run], Description=description, **timing, **self._network_fields)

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
            self._write_sidecar(
                path, runs, Description=description, NumberOfVolumes=n_volumes, **self._network_fields
            )

    @cached_property
    def _shared_keys(self) -> list[str]:
        """The entities that all runs share. They alone name subjects' files, so one pattern finds all."""
        first = self.names[0]
        keys = [
            key for key in ACQUISITION + _SPACE_ENTITIES if key in first and key not in ("sub", "ses", "run")
        ]
        return [key for key in keys if all(name.get(key) == first[key] for name in self.names)]

    def _subject_stem(self, runs: list[int], ending: str) -> Path:
        """Return the path for a file that pools a subject's runs, and make its folder."""
        first = self.names[runs[0]]
        folder = self.root / name_of(first, ["sub"]) / "func"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{name_of(first, ['sub', *self._shared_keys])}_{ending}"

    def _write_sidecar(self, path: Path, runs: list[int], **entries: Any) -> None:
        entries["Sources"] = self._provenance.sources(runs)
        _write_json(path.with_name(f"{path.name.split('.')[0]}.json"), entries)

    def _write_image_sidecar(self, path: Path, runs: list[int], **entries: Any) -> None:
        entities, _ = parse_entities(path.name.split(".")[0])
        fields = self._provenance.image_fields(runs[0], entities, self.nets._cleaner.space)
        self._write_sidecar(path, runs, **entries, **fields)


def _write_tsv(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.7g", lineterminator="\n")


def _write_json(path: Path, entries: dict[str, Any]) -> None:
    path.write_text(json.dumps(entries, indent=2) + "\n", encoding="utf-8")
