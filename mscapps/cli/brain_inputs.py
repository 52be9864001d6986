"""The options of ``mscapps brain`` that say what is read."""

from typing import Any

import click

from mscapps.cli.options import FILE, POSITIVE

_OPTIONS = [
    click.option("--mask", type=FILE, help="A brain mask; by default fMRIPrep's, or one from the data."),
    click.option(
        "--confounds",
        multiple=True,
        metavar="FILE...",
        help="A table of regressors for each run, in their order.",
    ),
    click.option(
        "--t-r", type=POSITIVE, metavar="SECONDS", help="The repetition time, if the headers lack it."
    ),
    click.option(
        "--subject", multiple=True, metavar="LABEL", help="fMRIPrep: use this subject. May be repeated."
    ),
    click.option(
        "--session", multiple=True, metavar="LABEL", help="fMRIPrep: use this session. May be repeated."
    ),
    click.option("--task", multiple=True, metavar="LABEL", help="fMRIPrep: use this task. May be repeated."),
    click.option(
        "--space",
        metavar="LABEL",
        help="fMRIPrep: the output space, such as MNI152NLin6Asym_res-2 or fsLR; by default the MNI one.",
    ),
    click.option(
        "--strategy",
        type=click.Choice(["simple", "scrubbing", "compcor", "none"]),
        help="fMRIPrep: the confounds, as in nilearn's load_confounds_strategy; by default simple.",
    ),
]


def inputs(command: Any) -> Any:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
