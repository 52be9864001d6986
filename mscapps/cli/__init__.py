"""The ``mscapps`` command. Analyses are imported only when they run, so that ``--help`` is quick."""

import io
import sys
from typing import Any

import click

from mscapps import __version__
from mscapps.cli.brain import command as brain
from mscapps.cli.demo import command as demo
from mscapps.cli.denoise import command as denoise
from mscapps.cli.tissue import command as tissue


class _Group(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Windows writes redirected output in a code page that lacks most symbols and many letters.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*args, **kwargs)


@click.group(
    cls=_Group,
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
