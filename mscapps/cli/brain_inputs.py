"""The options of ``mscapps brain`` that say what is read."""

import click

from mscapps.cli.options import FILE, POSITIVE, together

inputs = together(
    click.option("--mask", type=FILE, help="A brain mask; by default the folder's, or one from the data."),
    click.option("--labels-img", type=FILE, help="For region time series: the atlas to draw the maps on."),
    click.option(
        "--confounds",
        multiple=True,
        metavar="FILE...",
        help="A table of regressors for each run, in their order or named for them.",
    ),
    click.option(
        "--t-r", type=POSITIVE, metavar="SECONDS", help="The repetition time, if the files lack it."
    ),
    *(
        click.option(
            f"--{name}", multiple=True, metavar="LABEL", help=f"Folders: use this {name}. May be repeated."
        )
        for name in ("subject", "session", "task")
    ),
    click.option(
        "--select",
        multiple=True,
        metavar="KEY-LABEL",
        help="Folders: use runs with this BIDS entity, such as run-1 or acq-fast. May be repeated.",
    ),
    click.option(
        "--exclude",
        multiple=True,
        metavar="LABEL",
        help="Folders: leave out a subject, such as 07, or runs, such as sub-07_run-2. May be repeated.",
    ),
    click.option(
        "--space",
        metavar="LABEL",
        help="Folders: the space, such as MNI152NLin6Asym_res-2 or fsLR; by default MNI, and fsLR for HCP.",
    ),
    click.option("--atlas", metavar="LABEL", help="XCP-D: use the region time series of this atlas."),
    click.option(
        "--strategy",
        type=click.Choice(["simple", "scrubbing", "compcor", "none"]),
        help="Folders: the confounds, as in nilearn's load_confounds_strategy; simple unless denoised.",
    ),
)
