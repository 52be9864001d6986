"""The flags of ``mscapps brain`` that ask for a comparison, and their values."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from mscapps.cli.options import FILE

_COLUMNS: dict[str, Any] = {"multiple": True, "metavar": "COLUMN,..."}
_FLAGS = (
    click.option("--compare", metavar="COLUMN", help="Test these groups, or this amount, by permutation."),
    click.option(
        "--within",
        metavar="NAME",
        help="Test this within subjects, and its interaction with --compare: session, task, another entity "
        "of the runs' names, or a column of the sessions files.",
    ),
    click.option(
        "--terms",
        multiple=True,
        metavar="TERM,...",
        help="Test only these of between, within and interaction, which needs less correction.",
    ),
    click.option("--compare-maps", is_flag=True, help="Also test the maps, at each voxel, vertex or region."),
    click.option("--no-tfce", is_flag=True, help="Test each voxel's t, without cluster enhancement."),
    click.option("--participants", type=FILE, help="The table of subjects; by default participants.tsv."),
    click.option(
        "--covariates",
        **_COLUMNS,
        help="Columns to adjust for. mean_fd is taken from the confounds if the table lacks it.",
    ),
    click.option("--categorical", **_COLUMNS, help="Columns whose numbers are codes."),
    click.option("--continuous", **_COLUMNS, help="Columns whose numbers are amounts."),
    click.option(
        "--n-permutations",
        type=click.IntRange(20),
        metavar="N",
        help="By default 10,000, and 5,000 for maps.",
    ),
)


def comparison_flags(command: Any) -> Any:
    """Declare the flags on a command."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


@dataclass(frozen=True, kw_only=True)
class ComparisonOptions:
    """The value of each flag. One that was not given is None, or empty if it may be repeated."""

    compare: str | None
    within: str | None
    terms: tuple[str, ...]
    compare_maps: bool
    no_tfce: bool
    participants: Path | None
    covariates: tuple[str, ...]
    categorical: tuple[str, ...]
    continuous: tuple[str, ...]
    n_permutations: int | None
