"""From what was typed after ``mscapps brain`` to the runs of a study."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace

from mscapps.brain.cleaning import per_run
from mscapps.brain.read import fmriprep
from mscapps.brain.read.runs import in_counting_order, list_runs
from mscapps.cli.run import CommandRun

_FOR_FMRIPREP = ("subject", "session", "task", "space", "strategy")


def find_study(asked: SimpleNamespace, run: CommandRun) -> fmriprep.FmriprepFiles:
    if not any(map(os.path.isdir, asked.runs)):
        if unused := [name for name in _FOR_FMRIPREP if getattr(asked, name)]:
            raise ValueError(f"--{unused[0]} is for an fMRIPrep folder. Leave it out, or give that folder.")
        runs = [parts if len(parts) > 1 else parts[0] for parts in list_runs(list(asked.runs))]
        confounds = tables_per_run(asked.confounds, len(runs), "--confounds")
        return fmriprep.FmriprepFiles(runs, confounds=confounds, tables=confounds or [])
    if len(asked.runs) > 1:
        raise ValueError("Give either runs or one fMRIPrep folder. To choose subjects in it, use --subject.")
    if asked.confounds:
        raise ValueError("fMRIPrep's confounds are found by name. Choose among them with --strategy.")
    wanted = {"sub": asked.subject, "ses": asked.session, "task": asked.task}
    found = fmriprep.find_runs(Path(asked.runs[0]), wanted, asked.space)
    run.say(f"Found {fmriprep.describe(found)}")
    return fmriprep.read_study(found, asked.strategy or "simple", with_mask=asked.mask is None)


def tables_per_run(patterns: Sequence[str], n_runs: int, option: str) -> list[str] | None:
    paths = []
    for pattern in map(os.path.expanduser, patterns):
        found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
        if not found:
            raise FileNotFoundError(f"No file matches {pattern}. Check {option}.")
        paths += sorted(found, key=in_counting_order)
    return per_run(paths, n_runs, option) if paths else None
