"""Plan the comparison of ``mscapps brain`` before the fit, and make its tests afterwards."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mscapps.brain.compare import maps, permutation
from mscapps.brain.compare.arguments import tested_labels
from mscapps.brain.compare.contrasts import sample_label
from mscapps.brain.compare.design import Design, Question, plan
from mscapps.brain.compare.participants import Participants
from mscapps.brain.compare.sessions import RunVariables, run_levels
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.bids import ACQUISITION
from mscapps.brain.read.motion import Motion
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.read.study import StudyFiles, files_of
from mscapps.brain.results.measures import Measures, measure
from mscapps.cli.brain.comparison_options import ComparisonOptions
from mscapps.cli.options import given
from mscapps.cli.run import CommandRun
from mscapps.messages import InputError, counted

_NEED_A_TEST = "participants covariates categorical continuous n_permutations terms compare_maps"
_MEAN_FD = "mean_fd"


def read_participants(options: ComparisonOptions, study: StudyFiles, run: CommandRun) -> Participants | None:
    """Read the table for a comparison: the given one, or any participants.tsv of the study's folder."""
    if options.no_tfce and not options.compare_maps:
        raise InputError("--no-tfce needs --compare-maps.")
    if options.compare is None and options.within is None:
        if unused := list(given(options, _NEED_A_TEST)):
            raise InputError(
                f"--{unused[0].replace('_', '-')} needs --compare or --within, with what to test."
            )
        return None
    usual = (table for home in _homes(study) if (table := home / "participants.tsv").is_file())
    path = options.participants or next(usual, None)
    run.reads(path)
    return None if path is None else Participants(path)


def _homes(study: StudyFiles) -> list[Path]:
    """List the folders that may hold the study's tables. Derivatives usually lie two levels below them."""
    if study.folder is None:
        return []
    folder = study.folder.absolute()
    return [folder, *(above.parent for above in (folder, folder.parent) if above.name == "derivatives")]


def plan_comparison(
    options: ComparisonOptions,
    participants: Participants | None,
    study: StudyFiles,
    subjects: list[str | None],
    motions: list[Motion | None],
    run: CommandRun,
) -> Design | None:
    """Check the comparison that was asked for, if any, and say what will be tested."""
    if options.compare is None and options.within is None:
        return None
    if None in subjects:
        raise InputError(
            f"The name of {files_of(study.runs[subjects.index(None)])[0]} does not say whose run it is. "
            "Start it with sub-LABEL_, or put it in a folder that has the participant's label."
        )
    labels = list(map(str, subjects))
    lists = options.covariates, options.categorical, options.continuous, options.terms
    covariates, categorical, continuous, terms = map(_split, lists)
    known = _entities(study)
    by_motion = pd.Series([np.nan if motion is None else motion.mean_fd for motion in motions])
    if by_motion.notna().any():
        known[_MEAN_FD] = by_motion
    folders = [*([options.participants.parent] if options.participants else []), *_homes(study)]
    by_run = RunVariables(labels, known, participants, folders)
    if _MEAN_FD in (options.compare, *covariates) and not by_run.has(_MEAN_FD):
        raise InputError(
            f"No run has motion parameters to give {_MEAN_FD}. Add it to the table of participants."
        )
    question = Question(options.compare, covariates, categorical, continuous, options.within, terms)
    design = plan(participants, labels, question, by_run)
    run.reads(*by_run.files)
    groups = ", ".join(f"{label}: {size}" for label, size in design.groups.items()) or "as an amount"
    factors = ((design.column, groups), (design.within, f"within subjects: {', '.join(design.levels)}"))
    by = " and ".join(f"{name} ({detail})" for name, detail in factors if name)
    run.say(f"To be compared: {counted(len(design.subjects), 'subject')} by {by}")
    return design


def _split(typed: Sequence[str]) -> list[str]:
    return [name.strip() for entry in typed for name in entry.split(",")]


def _entities(study: StudyFiles) -> dict[str, pd.Series]:
    """Return each run's label for the entities in the runs' names, such as the session and the task."""
    known = {}
    for key in (key for key in ACQUISITION if key != "sub"):
        if any(labels := [found.entities.get(key) for found in study.found]):
            known["session" if key == "ses" else key] = run_levels(labels, len(labels), key)
    return known


def compare_measures(
    nets: BrainNetworks, design: Design, kind: str, options: ComparisonOptions, run: CommandRun
) -> pd.DataFrame:
    """Test the amplitudes, and the connectivity of this `kind`."""
    labels = tested_labels(labels_of(nets), keep_artefacts=False)
    measures = measure(nets.time_courses_, design.samples, kind, labels.artefacts)
    if design.within is not None:
        run.table("within_subjects", _by_level(measures, design))
    n_permutations = options.n_permutations or permutation.N_PERMUTATIONS
    return permutation.run_tests(measures, design, n_permutations, nets.random_state, run.progress, labels)


def _by_level(measures: Measures, design: Design) -> pd.DataFrame:
    """Tabulate the amplitudes and connectivity of each subject at each level, for other programs."""
    cells = {
        sample_label(who, level): (f"sub-{who}", level) for who in design.subjects for level in design.levels
    }
    table = pd.DataFrame.from_dict(cells, "index", columns=["participant_id", "level"])
    return table.join([each.set_axis(measures.subjects) for each in measures.tables.values()], how="inner")


def compare_maps(
    nets: BrainNetworks, design: Design, study: StudyFiles, options: ComparisonOptions, run: CommandRun
) -> maps.MapComparison:
    """Test the maps, and write the results."""
    run.say("Comparing the subjects' maps")
    networks = tested_labels(labels_of(nets), keep_artefacts=False).networks.tolist()
    runs = gather_runs(study.runs, study.confounds, study.sample_masks)
    tfce, n_permutations = False if options.no_tfce else None, options.n_permutations or maps.N_PERMUTATIONS
    comparison = maps.run_map_tests(nets, runs, design, networks, tfce, n_permutations, nets.random_state)
    comparison.save(run.folder)
    return comparison
