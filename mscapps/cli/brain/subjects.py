"""The subjects of ``mscapps brain``: who they are, how they moved, and how they are to be compared."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mscapps.brain.compare.design import Design
from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.copies import report_doubtful_labels
from mscapps.brain.read.motion import Motion, read_motion
from mscapps.brain.read.study import RunFiles, StudyFiles, files_of
from mscapps.brain.report.page import RunContext
from mscapps.brain.results.derivatives import name_of, run_names
from mscapps.cli.brain.comparison import plan_comparison, read_participants
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.run import CommandRun
from mscapps.messages import message_of, note, warn


@dataclass(frozen=True, eq=False)
class Subjects:
    """Whose runs a study has, and how they are to be compared.

    `labels` and `entities` have an entry for each run. A run whose subject is unknown counts as a subject of
    its own. `design` is None unless a comparison was asked for.
    """

    labels: list[str]
    entities: list[dict[str, str]]
    context: RunContext
    design: Design | None


def find_subjects(options: BrainOptions, study: StudyFiles, run: CommandRun) -> Subjects:
    """Name each run's subject, read its motion, and check any comparison before the fit."""
    participants = read_participants(options, study, run)
    listed = set() if participants is None else set(participants.cells.index)
    named = [_subject_of(found, listed) for found in study.found]
    labels = [label or f"run{number}" for number, label in enumerate(named)]
    motions = [_read_motion(found, study) for found in study.found]
    design = plan_comparison(options, participants, study, named, motions, run)
    if len(named) > 1 and None in named:
        note("A run whose name has no sub-LABEL gets results of its own, as sub-run0 and so on.")
    report_doubtful_labels([parse_name(_path_of(found)) for found in study.found])
    _warn_of_shared_labels(study.found, named)
    entities = run_names(study.found, labels)
    names = [
        name_of(own) if label else os.path.join(*Path(files_of(source)[0]).parts[-2:])
        for own, label, source in zip(entities, named, study.runs, strict=True)
    ]
    context = RunContext(names, labels if any(named) else None, motions, study.cleaning, study.masking)
    return Subjects(labels, entities, context, design)


def _path_of(run: RunFiles) -> Path:
    return Path(os.path.abspath(files_of(run.source)[0]))


def _subject_of(run: RunFiles, listed: set[str]) -> str | None:
    """Return the subject in a run's BIDS name, or else the one of `listed` that names its file or folder."""
    if run.subject:
        return run.subject
    path = _path_of(run)
    starts = [label for label in listed if label and path.name.startswith((f"{label}_", f"{label}."))]
    named = {*sorted(starts, key=len)[-1:], *(listed & set(path.parts[-3:-1]))}
    return named.pop() if len(named) == 1 else None


def _warn_of_shared_labels(runs: Sequence[RunFiles], labels: list[str | None]) -> None:
    """Warn of a label that occurs in several folders, as when two groups each count their subjects from 1."""
    places: dict[str, set[tuple[str, ...]]] = {}
    for run, label in zip(runs, labels, strict=True):
        if label and "ses" not in run.entities:
            folders = _path_of(run).parent.parts
            own = re.compile(rf"(sub[a-z]*[-_]?)?{re.escape(label)}", re.IGNORECASE)
            depth = next((i for i, folder in enumerate(folders) if own.fullmatch(folder)), len(folders))
            places.setdefault(label, set()).add(folders[:depth])
    if shared := [label for label, folders in places.items() if len(folders) > 1]:
        warn(
            f"Runs in different folders share the label {', '.join(shared)}, and are taken to be of one "
            "subject. If they are not, give each subject a label of its own."
        )


def _read_motion(found: RunFiles, study: StudyFiles) -> Motion | None:
    try:
        return None if found.confounds_file is None else read_motion(found.confounds_file)
    except (ValueError, OSError) as error:
        # A fit that needs this table will itself say what is wrong with it.
        if study.confounds is None:
            warn("The motion of a run is not shown.", message_of(error))
        return None
