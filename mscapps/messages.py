"""Everything that the package says to its user: input errors, warnings, notes and progress.

Text that names no option is an ordinary string, and is shown as it is. Text that names one is a `Message` or
`Advice`. Those keep the option apart from the words around it, so that Python can spell it ``t_r=2`` and the
command line ``--t-r 2``::

    raise InputError(
        f"{path} has only {n_genes} genes.",
        Advice("lower `n_components`", "choose more genes with `mask_var`"),
    )
"""

import ast
import inspect
import os
import string
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, SupportsInt, TypeVar

from tqdm import tqdm

_T = TypeVar("_T")
_SECONDS_BEFORE_BAR = 2


@dataclass(frozen=True)
class Option:
    """An argument that a message names, with the value that it means. The value ``...`` stands for none."""

    name: str
    value: Any = ...

    def __str__(self) -> str:
        return self.name if self.value is ... else f"{self.name}={self.value!r}"


# Spells an option for one interface, or returns None if that interface lacks it.
Spelling = Callable[[Option], str | None]


class Message(str):
    """Text that names options. As a string it has Python's spelling of them; `spelled` gives any other.

    Parameters
    ----------
    template : str
        A literal, never an f-string. Options stand in backticks, as in `` `t_r` ``, `` `alpha=False` `` or
        `` `pool={size}` ``. Other fields in braces are filled as `str.format` fills them.
    **values
        The fields' values. They are never searched for options, so a path or a name stays as it is. A value
        that is itself a message, or an input error, keeps its options.
    """

    parts: tuple[str | Option, ...]

    def __new__(cls, template: str, /, **values: Any) -> Self:
        parts: list[str | Option] = []
        for number, piece in enumerate(template.split("`")):
            parts += [_option(piece, values)] if number % 2 else _filled(piece, values)
        return cls._of_parts(parts)

    @classmethod
    def _of_parts(cls, parts: Iterable[str | Option]) -> Self:
        parts = tuple(parts)
        message = str.__new__(cls, cls._text(parts, str))
        message.parts = parts
        return message

    @staticmethod
    def _text(parts: tuple[Any, ...], spell: Spelling) -> str:
        text = ""
        for part in parts:
            word = (spell(part) or str(part)) if isinstance(part, Option) else spelled(part, spell)
            # Within a sentence, an unmarked name such as `image` would read as an ordinary word.
            text += f"`{word}`" if isinstance(part, Option) and word.isalpha() and text else word
        return text

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors are pickled on their way from Dask workers, and the text must not be parsed again.
        return self._of_parts, (self.parts,)


class Advice(Message):
    """One sentence of remedies, joined by "or". An interface leaves out those whose options it lacks.

    Parameters
    ----------
    *remedies : str
        Templates as for `Message`, each without a capital or a full stop. Put code that only a Python user
        can run in backticks too.
    **values
        The values of their fields.
    """

    def __new__(cls, *remedies: str, **values: Any) -> Self:
        return cls._of_parts(Message(remedy, **values) for remedy in remedies)

    @staticmethod
    def _text(parts: tuple[Any, ...], spell: Spelling) -> str:
        possible = [
            remedy
            for remedy in parts
            if all(spell(part) for part in remedy.parts if isinstance(part, Option))
        ]
        text = ", or ".join(spelled(remedy, spell) for remedy in possible)
        return text and f"{text[0].upper()}{text[1:]}."


class _Sentences(Message):
    @staticmethod
    def _text(parts: tuple[Any, ...], spell: Spelling) -> str:
        return " ".join(filter(None, (spelled(part, spell) for part in parts)))


def _option(text: str, values: dict[str, Any]) -> Option:
    name, _, value = text.partition("=")
    name = name.format_map(values)
    if not value or not name.isidentifier():
        return Option(text.format_map(values))
    given = values[value[1:-1]] if value.startswith("{") else ast.literal_eval(value)
    if isinstance(given, os.PathLike):
        return Option(name, os.fspath(given))
    return Option(name, given.item() if getattr(given, "ndim", None) == 0 else given)


def _filled(template: str, values: dict[str, Any]) -> Iterator[str]:
    formatter = string.Formatter()
    for literal, field, format_spec, conversion in formatter.parse(template):
        yield literal
        if field is not None:
            value = formatter.convert_field(formatter.get_field(field, (), values)[0], conversion)
            yield (
                message_of(value)
                if isinstance(value, Message | UserError)
                else format(value, format_spec or "")
            )


def sentences(*parts: str) -> str:
    """Join texts with spaces, keeping the options of any messages among them. Empty texts are skipped."""
    joined = _Sentences._of_parts(parts)
    return joined if any(isinstance(part, Message) for part in parts) else str(joined)


def message_of(source: object) -> str:
    """Return the text of an exception, a warning or a string, as a `Message` if it was given one."""
    if isinstance(source, BaseException) and len(source.args) == 1:
        source = source.args[0]
    return source if isinstance(source, str) else str(source)


def spelled(text: str, spell: Spelling) -> str:
    """Return a text with its options, if it has any, in another interface's spelling."""
    return text._text(text.parts, spell) if isinstance(text, Message) else text


class UserError(Exception):
    """A refusal that names its cause and remedy. The command line reports other errors as its own fault."""

    def __init__(self, *parts: str) -> None:
        super().__init__(sentences(*parts))

    def __str__(self) -> str:
        return str(self.args[0])


class InputError(UserError, ValueError):
    """A value or a file that cannot be used."""


class InputTypeError(UserError, TypeError):
    """An argument of the wrong type."""


class InputKeyError(UserError, KeyError):
    """A name, such as that of a column, that the data lack."""


@dataclass
class _Audience:
    """Where notes go, and whether progress is shown. Like the warning filters, it holds for all threads."""

    on_note: Callable[[str], None] | None = None
    wants_progress: bool = True
    n_open_bars: int = 0


_audience = _Audience()


@contextmanager
def listening(on_note: Callable[[str], None], progress: bool = True) -> Iterator[None]:
    """Hand the notes of a block to a function in place of printing them, and optionally hide all progress."""
    before = _audience.on_note, _audience.wants_progress
    _audience.on_note, _audience.wants_progress = on_note, progress
    try:
        yield
    finally:
        _audience.on_note, _audience.wants_progress = before


def warn(*parts: str, category: type[Warning] = UserWarning) -> None:
    """Warn of something that may well be wrong, at the line of the user's code that led to it."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mscapps."):
        frame = frame.f_back
        level += 1
    warnings.warn(category(sentences(*parts)), stacklevel=level)


def note(*parts: str) -> None:
    """Tell the user of a routine decision, such as rows that were left out."""
    (_audience.on_note or write_line)(sentences(*parts))


def announce(text: str, shown: bool = True) -> None:
    """Say what long work is about to do, unless progress is hidden."""
    if shown and _audience.wants_progress:
        write_line(text)


def write_line(text: str) -> None:
    """Write a line to standard error, clear of any progress bar."""
    if sys.stderr:
        tqdm.write(text, sys.stderr)


def is_showing_progress() -> bool:
    """Return whether any work that shows its progress is under way."""
    return _audience.n_open_bars > 0


@contextmanager
def progress_bar(task: str, unit: str, shown: bool = True, total: int | None = None) -> Iterator[tqdm]:
    """Open a bar that appears once the work has taken two seconds. Advance it with ``update``."""
    shown = bool(shown and _audience.wants_progress)
    options = {"delay": _SECONDS_BEFORE_BAR, "mininterval": 0.5, "leave": False, "disable": not shown}
    with tqdm(desc=task, total=total, unit=f" {unit}", **options) as bar:
        _audience.n_open_bars += shown
        try:
            yield bar
        finally:
            _audience.n_open_bars -= shown


def with_progress(
    items: Iterable[_T], task: str, unit: str, shown: bool = True, total: int | None = None
) -> Iterator[_T]:
    """Yield the items while a `progress_bar` counts them."""
    with progress_bar(task, unit, shown, len(items) if isinstance(items, Sized) else total) as bar:
        for item in items:
            yield item
            bar.update()


def counted(number: SupportsInt, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun, as in "1 run" or "2,400 runs"."""
    return f"{int(number):,} {noun if number == 1 else plural or noun + 's'}"


def examples(names: Any) -> str:
    """Quote the first few of a sequence of names."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:3])
    return shown + (", ..." if len(names) > 3 else "")
