"""The ``mscapps`` command. Analyses are imported only when they run, so that ``--help`` is quick."""

import click

from mscapps import __version__
from mscapps.cli import brain, demo, denoise, tissue


@click.group(
    commands=[demo.command, tissue.command, brain.command, denoise.command],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Model-based sparse coding for neuroimaging and spatial omics.

    Each command fills a folder with results; open report.html there first. To see them all at work:

    \b
      mscapps demo --out demo
    """
