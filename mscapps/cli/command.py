"""A click command that shows the library's messages with its own flags, and fails with one line."""

import shlex
from collections.abc import Mapping
from typing import Any

import click

from mscapps.messages import Advice, Option, UserError, message_of, sentences, spelled

# The value None is typed as "none" for these options. For others, "none" could name a layer or a column.
MAY_BE_NONE = ("correlation", "hrf_model", "n_reduced")
_SHARED_FLAGS = {Option("random_state"): "--seed", Option("positive_code", False): "--signed"}


class OneLineUsageError(click.ClickException):
    exit_code = 2


class Command(click.Command):
    """A command that fails with one line, and remembers how it was typed.

    An option of the library is matched to the flag whose parameter has its name. `flags` lists the others.
    """

    def __init__(self, *args: Any, flags: Mapping[Option, str] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        own = {flag for parameter in self.params for flag in parameter.opts}
        shared = {option: flag for option, flag in _SHARED_FLAGS.items() if flag in own}
        self._other_flags = [*(flags or {}).items(), *shared.items()]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = shlex.join(["mscapps", str(self.name), *args])
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            text = _one_line(error.format_message())
            raise OneLineUsageError(f"{text} See 'mscapps {self.name} --help'.") from None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if ctx.params["debug"]:
                raise
            raise click.ClickException(self.explain(error)) from None

    def explain(self, error: Exception) -> str:
        """Say what went wrong. Only a refusal, or a failure of the system, is put down to the user."""
        if isinstance(error, MemoryError):
            advice = Advice("lower `n_components`", "use less data or a larger machine")
            return self.wording(sentences("Out of memory.", message_of(error), advice))
        if isinstance(error, UserError | OSError | ModuleNotFoundError) and error.args:
            return self.wording(error)
        return _one_line(
            f"Unexpected {type(error).__name__}: {error}. This is a fault in mscapps. Run again with --debug "
            "to see where, and please report it."
        )

    def wording(self, message: object) -> str:
        """Return an error, a warning or a note as one line, with this command's flags for its options."""
        return _one_line(spelled(message_of(message), self.flag_for))

    def flag_for(self, option: Option) -> str | None:
        """Return an option as it is typed for this command, or None if it cannot be typed."""
        for other, flag in self._other_flags:
            if other.name == option.name and other.value is option.value:
                return flag
            if other.name == option.name and other.value is ...:
                return _with_value(flag, option)
        parameter = next((each for each in self.params if each.name == option.name), None)
        if not isinstance(parameter, click.Option):
            return None
        flag = max(parameter.opts, key=len)
        if not parameter.is_flag:
            return _with_value(flag, option)
        return next(iter(parameter.secondary_opts), None) if option.value is False else flag


def _with_value(flag: str, option: Option) -> str | None:
    value = option.value
    if value is ...:
        return flag
    if value is None:
        return f"{flag} none" if option.name in MAY_BE_NONE else None
    if isinstance(value, bool):
        return None
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in values)


def _one_line(text: str) -> str:
    # Runs of spaces are kept, since a path or a name may hold them.
    return " ".join(line.strip() for line in text.splitlines() if line.strip())
