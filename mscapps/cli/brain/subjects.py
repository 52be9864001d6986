"""The subjects of ``mscapps brain``: who they are, how they moved, and how they are to be compared."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mscapps.brain.compare.design import Design, plan
from mscapps.brain.compare.participants import Participants
from mscapps.brain.read.motion import Motion, read_motion
from mscapps.brain.read.study import RunFiles, StudyFiles, files_of
from mscapps.brain.report.page import RunContext
from mscapps.brain.results.derivatives import name_of, run_names
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.options import given
from mscapps.cli.run import CommandRun
from mscapps.messages import InputError, counted, message_of, note, warn

_COMPARISON_OPTIONS = "participants covariates categorical continuous n_permutations"
_MEAN_FD = "mean_fd"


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
    participants = _read_participants(options, study, run)
    listed = set() if participants is None else set(participants.cells.index)
    named = [_subject_of(found, listed) for found in study.found]
    labels = [label or f"run{number}" for number, label in enumerate(named)]
    motions = [_read_motion(found, study) for found in study.found]
    design = None if participants is None else _design(options, participants, study, named, motions, run)
    if len(named) > 1 and None in named:
        note("A run whose name has no sub-LABEL gets results of its own, as sub-run0 and so on.")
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
    named = listed & {re.split(r"[_.]", path.name)[0], path.name.split(".")[0], *path.parts[-3:-1]}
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


def _read_participants(options: BrainOptions, study: StudyFiles, run: CommandRun) -> Participants | None:
    """Read the table for ``--compare``: the given one, or the participants.tsv of the study's folder."""
    if options.compare is None:
        if unused := list(given(options, _COMPARISON_OPTIONS)):
            raise InputError(f"--{unused[0].replace('_', '-')} needs --compare, with the column to test.")
        return None
    path = options.participants
    if path is None and study.folder is not None:
        # Derivatives usually lie two levels below the raw data, which hold the table.
        folder = study.folder.absolute()
        places = [folder, *(above.parent for above in (folder, folder.parent) if above.name == "derivatives")]
        path = next((table for home in places if (table := home / "participants.tsv").is_file()), None)
    if path is None:
        raise FileNotFoundError("--compare needs a table of the subjects. Give it with --participants.")
    run.reads(path)
    return Participants(path)


def _read_motion(found: RunFiles, study: StudyFiles) -> Motion | None:
    try:
        return None if found.confounds_file is None else read_motion(found.confounds_file)
    except (ValueError, OSError) as error:
        # A fit that needs this table will itself say what is wrong with it.
        if study.confounds is None:
            warn("The motion of a run is not shown.", message_of(error))
        return None


def _design(
    options: BrainOptions,
    participants: Participants,
    study: StudyFiles,
    subjects: list[str | None],
    motions: list[Motion | None],
    run: CommandRun,
) -> Design:
    """Plan the comparison. Mean framewise displacement comes from the confounds if the table lacks it."""
    if None in subjects:
        raise InputError(
            f"The name of {files_of(study.runs[subjects.index(None)])[0]} does not say whose run it is. "
            "Start it with sub-LABEL_, or put it in a folder that has the participant's label."
        )
    labels, column = list(map(str, subjects)), str(options.compare)
    covariates, categorical, continuous = (
        [name.strip() for entry in typed for name in entry.split(",")]
        for typed in (options.covariates, options.categorical, options.continuous)
    )
    measured = {}
    if _MEAN_FD in (column, *covariates) and _MEAN_FD not in participants.cells:
        by_run = pd.Series([np.nan if motion is None else motion.mean_fd for motion in motions], labels)
        if by_run.isna().all():
            raise InputError(
                f"No run has motion parameters to give {_MEAN_FD}. Add it to {participants.name}."
            )
        measured[_MEAN_FD] = by_run.groupby(level=0).mean()
    design = plan(participants, labels, column, covariates, categorical, continuous, measured)
    groups = ", ".join(f"{label}: {size}" for label, size in design.groups.items()) or "as an amount"
    run.say(f"To be compared: {counted(len(design.subjects), 'subject')} by {design.column} ({groups})")
    return design
