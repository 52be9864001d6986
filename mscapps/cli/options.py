"""Options that commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mscapps.cli.command import MAY_BE_NONE

Decorator = Callable[[Any], Any]

# These options of `model` are passed to any fit under their own names.
FOR_ANY_FIT = "max_components stability sparsity max_sparsity max_iter"


def _unlisted(allowed: click.ParamType) -> Callable[[Any], Any]:
    """Check a range without the "[x>=1]" that click would add to each line of the help."""
    return lambda value: allowed(value)


COUNT = _unlisted(click.IntRange(1))
WHOLE = _unlisted(click.IntRange(0, 2**32 - 1))
POSITIVE = _unlisted(click.FloatRange(0, min_open=True))
NOT_NEGATIVE = _unlisted(click.FloatRange(0))
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class CountOr(click.ParamType):
    """A positive whole number, or one word."""

    def __init__(self, word: str) -> None:
        self.word = word
        self.name = f"N|{word}"

    def get_metavar(self, *args: Any, **kwargs: Any) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int | str:
        if value != self.word and not (str(value).isdecimal() and int(value) > 0):
            self.fail(f"{value!r} is neither a positive whole number nor {self.word!r}.", param, ctx)
        return value if value == self.word else int(value)


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def given(asked: object, names: str) -> dict[str, Any]:
    """Collect the named options that the user set. The others keep the library's defaults."""
    values = {}
    for name in names.split():
        value = getattr(asked, name)
        if value not in (None, ()) and value is not False:
            values[name] = None if value == "none" and name in MAY_BE_NONE else value
    return values


out = click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Where to write the results.",
)
running = _together(
    click.option("--seed", default=0, show_default=True, type=WHOLE, metavar="N", help="The random seed."),
    click.option("--n-jobs", type=COUNT, metavar="N", help="Threads; by default one per core."),
    click.option("--overwrite", is_flag=True, help="Replace the results that are in the folder."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
    click.option("--debug", is_flag=True, help="Show the traceback of an error."),
)


def model(signal: str, atoms: str, n_components: int) -> Decorator:
    """Declare the options of a sparse model, using a domain's words for a signal and for atoms."""
    return _together(
        click.option(
            "-k",
            "--n-components",
            default=n_components,
            show_default=True,
            type=CountOr("auto"),
            help=f"The number of {atoms}; auto chooses it, at the cost of several fits.",
        ),
        click.option("--max-components", type=COUNT, metavar="N", help=f"The most {atoms} that auto tries."),
        click.option("--stability", is_flag=True, help=f"Refit on halves, to tell which {atoms} to trust."),
        click.option(
            "--sparsity",
            default="bic",
            show_default=True,
            type=CountOr("bic"),
            help=f"The most {atoms} that one {signal} uses.",
        ),
        click.option("--max-sparsity", type=COUNT, metavar="N", help="The highest sparsity that BIC tries."),
        click.option("--max-iter", type=COUNT, metavar="N", help="The most iterations in one run of EM."),
        click.option("--signed", is_flag=True, help=f"Let a {signal} follow {atoms} with either sign."),
        click.option(
            "--checkpoint",
            type=click.Path(file_okay=False, path_type=Path),
            metavar="FOLDER",
            help="Record progress here, so that the same command resumes a fit that was stopped.",
        ),
    )
