"""The flags and help of ``mscapps brain``."""

import re
from typing import Any

import click

from mscapps.cli import options
from mscapps.cli.brain.comparison_options import comparison_flags
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.command import Command
from mscapps.cli.options import FILE, POSITIVE

_TABLE_NAME = re.compile(r"[^-].*\.(tsv|csv|txt|par|1d)(\.gz)?", re.IGNORECASE)


class _BrainCommand(Command):
    """A command whose ``--confounds`` and ``--events`` take several files at once."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Repeat the flag before each table that follows it, as when the shell expands ``--events *.tsv``.

        Once such a flag has its first value, every file name of a table that comes next is taken to be its
        own.
        """
        repeated: list[str] = []
        for word in args:
            if (
                len(repeated) > 1
                and repeated[-2] in ("--confounds", "--events")
                and _TABLE_NAME.fullmatch(word)
            ):
                repeated.append(repeated[-2])
            repeated.append(word)
        return super().parse_args(ctx, repeated)


@click.command("brain", cls=_BrainCommand, short_help="Find networks in fMRI runs or a study's folder.")
@click.argument("runs", nargs=-1, required=True, metavar="RUN...")
@options.out
@click.option("--mask", type=FILE, help="A brain mask; by default the folder's, or one from the data.")
@click.option("--labels-img", type=FILE, help="For region time series: the atlas to draw the maps on.")
@click.option(
    "--confounds",
    multiple=True,
    metavar="FILE...",
    help="A table of regressors for each run, in their order or named for them.",
)
@click.option("--t-r", type=POSITIVE, metavar="SECONDS", help="The repetition time, if the files lack it.")
@click.option("--subject", multiple=True, metavar="LABEL", help="Folders: use this subject. May be repeated.")
@click.option("--session", multiple=True, metavar="LABEL", help="Folders: use this session. May be repeated.")
@click.option("--task", multiple=True, metavar="LABEL", help="Folders: use this task. May be repeated.")
@click.option(
    "--select",
    multiple=True,
    metavar="KEY-LABEL",
    help="Folders: use runs with this BIDS entity, such as run-1 or acq-fast. May be repeated.",
)
@click.option(
    "--exclude",
    multiple=True,
    metavar="LABEL",
    help="Folders: leave out a subject, such as 07, or runs, such as sub-07_run-2. May be repeated.",
)
@click.option(
    "--space",
    metavar="LABEL",
    help="Folders: the space, such as MNI152NLin6Asym_res-2 or fsLR; by default MNI, and fsLR for HCP.",
)
@click.option("--atlas", metavar="LABEL", help="XCP-D: use the region time series of this atlas.")
@click.option(
    "--strategy",
    type=click.Choice(["simple", "scrubbing", "compcor", "none"]),
    help="Folders: the confounds, as in nilearn's load_confounds_strategy; simple unless denoised.",
)
@options.model("voxel", "networks", 20)
@click.option(
    "--correlation",
    type=click.Choice(["ar1", "exponential", "gaussian", "auto", "none"]),
    help="How noise is correlated in time; by default ar1.",
)
@click.option(
    "--n-reduced",
    type=options.CountOr("none"),
    help="The components that several runs are reduced to, by default 64, or 4 per network if that is more; "
    "none joins them whole.",
)
@click.option("--n-init", type=options.COUNT, metavar="N", help="Starts, of which the best is kept.")
@click.option(
    "--smoothing-fwhm",
    type=options.NOT_NEGATIVE,
    metavar="MM",
    help="By default 4 for volumes; 0 for data that are smoothed already.",
)
@click.option("--high-pass", type=POSITIVE, metavar="HZ", help="Remove slower drifts; 0.008 is usual.")
@click.option("--low-pass", type=POSITIVE, metavar="HZ", help="Remove faster changes.")
@click.option(
    "--templates",
    multiple=True,
    metavar="FILE",
    help="An image of known networks, as maps or labels, to match and take names from. May be repeated.",
)
@click.option("--template-names", "names", type=FILE, help="Their names, one on each line.")
@click.option("--guided", is_flag=True, help="Make the first networks follow those templates, in order.")
@click.option("--artefacts", type=FILE, help="An edited artefacts.tsv, whose verdicts and names are used.")
@click.option(
    "--keep-artefacts", is_flag=True, help="Flag no artefacts, and treat all components as networks."
)
@click.option("--clean", is_flag=True, help="Write each run less its artefacts, in the folder cleaned.")
@click.option("--cluster-atlas", type=FILE, help="An image of labels for the peaks in clusters.tsv.")
@click.option("--cluster-names", type=FILE, help="The names of those labels, one on each line.")
@click.option(
    "--fdr",
    default=0.05,
    show_default=True,
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="RATE",
    help="The false discovery rate at which maps are cut into clusters.",
)
@click.option(
    "--events",
    multiple=True,
    metavar="FILE...",
    help="A BIDS events table for each run, to correlate with the time courses.",
)
@click.option(
    "--hrf-model",
    default="spm",
    show_default=True,
    type=click.Choice(["spm", "glover", "none"]),
    help="The response to those events; none if their onsets have been shifted already.",
)
@click.option(
    "--mesh", nargs=2, type=FILE, metavar="LEFT RIGHT", help="The surfaces to draw GIFTI or CIFTI maps on."
)
@click.option(
    "--connectivity",
    default="correlation",
    show_default=True,
    type=click.Choice(["correlation", "partial"]),
    help="The kind of connectivity between networks.",
)
@click.option("--no-subject-maps", is_flag=True, help="Skip each subject's maps, which read the runs again.")
@comparison_flags
@options.running
def command(**values: Any) -> None:
    """Find overlapping networks that fMRI runs share.

    A RUN is a 4D volume (NIfTI, Analyze, AFNI), a CIFTI dtseries, a GIFTI file, a table or ptseries of region
    time series, or a quoted pattern of such files or of one run's 3D volumes. Or give one fMRIPrep, XCP-D or
    HCP folder: its masks, confounds and repetition times are found.

    \b
      mscapps brain bold.nii.gz --high-pass 0.008 --out results
      mscapps brain run*.nii.gz --confounds run*.txt -k 30 --out results
      mscapps brain derivatives/fmriprep --task rest --out results
      mscapps brain derivatives/xcp_d --compare group --covariates age,sex --out results
    """
    from mscapps.cli.brain.analysis import analyse

    analyse(BrainOptions(**values))
