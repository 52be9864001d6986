"""The flags and the help of ``mscapps demo``."""

from typing import Any

import click

from mscapps.cli import options
from mscapps.cli.command import Command
from mscapps.cli.demo.options import DemoOptions


@click.command("demo", cls=Command, short_help="Try the three analyses on data with a known truth.")
@options.out
@options.running
def command(**values: Any) -> None:
    """Run tissue, brain and denoise on data with a known truth, and say how well it was recovered.

    The section and the fMRI run are simulated, and the photograph comes with scikit-image. Nothing is
    downloaded. The input files are kept in FOLDER/inputs, to try other options on.
    """
    from mscapps.cli.demo.analysis import analyse

    analyse(DemoOptions(**values))
