"""Find the runs of a study from the files or the folder that ``mscapps brain`` was given."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mscapps.brain.read.bids import in_counting_order, parse_entities
from mscapps.brain.read.folders import Selection, find_runs
from mscapps.brain.read.opening import per_run
from mscapps.brain.read.pipelines import read_study
from mscapps.brain.read.runs import list_runs
from mscapps.brain.read.sidecars import paired_by_name
from mscapps.brain.read.study import RunFiles, StudyFiles, files_of
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.options import given
from mscapps.cli.run import CommandRun
from mscapps.messages import InputError, counted, warn

_FOLDER_OPTIONS = "subject session task select exclude space atlas strategy"
_ENTITIES = {"session": "ses", "task": "task"}


def find_study(options: BrainOptions, run: CommandRun) -> StudyFiles:
    """Find the runs with their confounds and masks, and list them for the user."""
    settings = given(options, "mask t_r labels_img")
    find = _from_folder if any(map(os.path.isdir, options.runs)) else _from_files
    study = find(options, settings)
    run.reads(study.settings.get("labels_img"))
    for line in _listing(study):
        run.say(line)
    return study


def tables_per_run(patterns: Sequence[str], runs: list[Any], flag: str) -> list[str] | None:
    """Expand the patterns of a flag into one table for each run, or return None if it was not given.

    Tables are paired with runs by name where the names allow it, and otherwise in the order given.
    """
    paths = []
    for pattern in map(os.path.expanduser, patterns):
        found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
        if not found:
            raise FileNotFoundError(f"No file matches {pattern}. Check {flag}.")
        paths += sorted(found, key=in_counting_order)
    if not paths:
        return None
    order, conflict = paired_by_name(runs, per_run(paths, len(runs), flag))
    # Subjects may share an events table, so this only warns. The fit itself refuses another's confounds.
    if conflict and flag != "--confounds":
        warn(f"{conflict} Check {flag}.")
    if order != sorted(order):
        warn(f"The files of {flag} were not in the order of the runs, and were paired with them by name.")
    return [paths[place] for place in order]


def _from_files(options: BrainOptions, settings: dict[str, Any]) -> StudyFiles:
    if unused := list(given(options, _FOLDER_OPTIONS)):
        raise InputError(
            f"--{unused[0]} is for an fMRIPrep folder, or one of XCP-D or HCP. Leave it out, or give one."
        )
    runs = [
        parts if len(parts) > 1 else parts[0] for parts in list_runs(list(options.runs), on_purpose=False)
    ]
    confounds = tables_per_run(options.confounds, runs, "--confounds")
    found = list(map(RunFiles.of, runs, per_run(confounds, len(runs), "--confounds")))
    return StudyFiles(found, settings, confounds, tables=confounds or [])


def _from_folder(options: BrainOptions, settings: dict[str, Any]) -> StudyFiles:
    if len(options.runs) > 1:
        raise InputError("Give either runs or one folder. To choose subjects in it, use --subject.")
    if options.confounds:
        raise InputError("A folder's confounds are found by name. Choose among them with --strategy.")
    folder = Path(options.runs[0])
    return read_study(folder, find_runs(folder, _selection(options)), options.strategy, settings)


def _selection(options: BrainOptions) -> Selection:
    """Turn the flags that choose among a folder's runs into wanted and unwanted BIDS entities."""
    texts = [
        f"{key}-{label.removeprefix(f'{key}-')}"
        for name, key in _ENTITIES.items()
        for label in _split(getattr(options, name))
    ]
    if options.atlas:
        texts.append(f"atlas-{options.atlas.removeprefix('atlas-').removeprefix('seg-')}")
    wanted: dict[str, list[str]] = {}
    for text in (*texts, *_split(options.select)):
        for key, label in _entities(text, "--select").items():
            wanted.setdefault(key, []).append(label)
    # A subject's label is taken as it was typed, since it may hold marks that BIDS does not allow.
    for label in _split(options.subject):
        wanted.setdefault("sub", []).append(label.removeprefix("sub-"))
    unwanted = [
        _entities(text, "--exclude") if {"-", "="} & set(text) else {"sub": text}
        for text in _split(options.exclude)
    ]
    return Selection(wanted, unwanted, options.space, regions=options.labels_img is not None)


def _split(values: Sequence[str]) -> list[str]:
    """Split the values of a repeated flag at commas and spaces."""
    return [part for value in values for part in value.replace(",", " ").split()]


def _entities(text: str, flag: str) -> dict[str, str]:
    entities, words = parse_entities(text.replace("=", "-"))
    if words:
        raise InputError(f"{text!r} is not a BIDS entity with its label, as run-1 is. Check {flag}.")
    return entities


def _listing(study: StudyFiles) -> Iterator[str]:
    """Yield a heading, and then a line for each run."""
    subjects = {run.subject for run in study.found}
    heading = f"Found {counted(len(study.found), 'run')}"
    if None not in subjects:
        heading += f" of {counted(len(subjects), 'subject')}"
    if study.folder:
        heading += f" from {study.pipeline} in {study.folder}"
    yield f"{heading}:"
    for run in study.found:
        first, *others = files_of(run.source)
        line = os.path.relpath(first, study.folder) if study.folder else first
        if others:
            line += f" and {counted(len(others), 'more file')}"
        if run.t_r and "t_r" not in study.settings:
            line += f", TR {run.t_r:g} s"
        if study.confounds and run.confounds_file:
            line += f", with {run.confounds_file.name}"
        yield f"  {line}"
