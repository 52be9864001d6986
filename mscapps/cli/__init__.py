"""The ``mscapps`` command."""

from pathlib import Path

import click

from mscapps import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Model-based sparse coding for neuroimaging and spatial omics."""


@main.command()
@click.option("--out", required=True, type=Path, metavar="FOLDER", help="Where to write the results.")
@click.option("--overwrite", is_flag=True, help="Replace results that are already in the folder.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0), help="The random seed.")
def demo(out: Path, overwrite: bool, seed: int) -> None:
    """Analyse a simulated tissue section. Nothing is downloaded."""
    from mscapps.cli.demo import run_demo
    from mscapps.cli.running import results_folder

    with results_folder(out, overwrite) as folder:
        lines = run_demo(folder, seed)
    click.echo("\n".join([*lines, f"Results are in {out}"]))
