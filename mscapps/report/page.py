"""Assemble a report from its parts, and write it as HTML."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd

from mscapps import __version__
from mscapps.messages import Advice, message_of, sentences, with_progress
from mscapps.report.figures import render
from mscapps.report.phrases import REFERENCES, paragraph
from mscapps.report.viewers import Viewer, fill_template
from mscapps.storage.atomic import atomic_path

_LIBRARIES = "anndata matplotlib nibabel nilearn numba numpy pandas pillow scikit-learn scipy"


@dataclass(frozen=True)
class Plot:
    """A figure of a report. `draw` is a plotting function that needs only `show` and `save`.

    `name` must be unique within the report, and is the stem of the figure's files.
    """

    name: str
    caption: str
    draw: Callable[..., Any]


@dataclass(frozen=True)
class Table:
    """A table that is shown in a report."""

    caption: str
    frame: pd.DataFrame

    @property
    def rows(self) -> list[list[str]]:
        """The cells as text, row by row."""
        return [[_cell_text(value) for value in row] for row in self.frame.astype(object).to_numpy()]


Section = list[Plot | Table | Viewer | str]


@dataclass
class Part:
    """What goes under one heading of a report.

    Attributes
    ----------
    items
        The figures, tables, viewers and paragraphs to show. A part without any gets no heading.
    tables
        The full results by file name, which the items summarise.
    methods
        The sentences that this part adds to the methods paragraph.
    warnings
        What the reader should know before trusting this part.
    summary
        The sentences that this part adds to the result with which the page opens.
    """

    items: Section = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    methods: str = ""
    warnings: list[str] = field(default_factory=list)
    summary: str = ""


@dataclass
class Page:
    """A whole report, as `build_page` assembles it.

    `summary` is the result in plain words, `facts` are the headline numbers, and `sections` the items under
    each heading. `tables` are the full results by file name, which the sections summarise. A command adds
    `command`, the line that was typed, and the demo adds a `notice` that the data are simulated.
    """

    title: str
    facts: dict[str, str]
    sections: dict[str, Section]
    methods: str
    parameters: Mapping[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    converged: bool = True
    methods_note: str = ""
    notice: str = ""
    command: str = ""
    warnings: Sequence[str] = ()
    summary: str = ""

    @property
    def references(self) -> list[str]:
        """The works that the methods paragraph cites."""
        return [work for citation, work in REFERENCES.items() if citation in self.methods]


def build_page(
    title: str,
    facts: dict[str, str],
    parts: Iterable[tuple[str, Part]],
    *,
    methods: str,
    parameters: Mapping[str, Any],
    converged: bool = True,
    methods_note: str = "",
) -> Page:
    """Assemble a report from pairs of a heading and a part. Parts with the same heading follow each other.

    `methods` opens the methods paragraph, and the parts' sentences follow it in order. `methods_note` tells
    the author what that paragraph cannot know.
    """
    sections: dict[str, Section] = {}
    tables: dict[str, pd.DataFrame] = {}
    warnings: list[str] = []
    summary = ""
    for heading, part in parts:
        if part.items:
            sections.setdefault(heading, []).extend(part.items)
        tables |= part.tables
        warnings += part.warnings
        methods = paragraph(methods, part.methods)
        summary = paragraph(summary, part.summary)
    return Page(
        title, facts, sections, methods, parameters, tables, converged, methods_note,
        warnings=warnings, summary=summary,
    )  # fmt: skip


def versions() -> dict[str, str]:
    """Return the versions of mscapps, Python and the libraries that affect results."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES.split()}
    return {"mscapps": __version__, "python": python_version()} | libraries


def write_page(
    page: Page,
    path: str | os.PathLike[str],
    warnings: Sequence[Any] = (),
    *,
    figure_folder: Path | None = None,
    progress: bool = True,
) -> None:
    """Draw the figures and write the page, whole or not at all.

    `warnings` is read after the drawing, so it may be a list that is still collecting them. The figures are
    also saved in `figure_folder`, if one is given.
    """
    with atomic_path(path) as scratch:
        items = [item for section in page.sections.values() for item in section]
        plots = [item for item in items if isinstance(item, Plot)]
        bar = with_progress(plots, "Drawing", "figures", progress)
        images = {plot.name: render(plot.draw, figure_folder and figure_folder / plot.name) for plot in bar}
        messages = _distinct_warnings(page, warnings)
        viewers = [item for item in items if isinstance(item, Viewer)]
        text = fill_template(
            "page.html", viewers, page=page, images=images, warnings=messages, versions=versions()
        )
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _distinct_warnings(page: Page, warnings: Sequence[Any]) -> list[str]:
    """List each warning once. `warnings` may hold texts, or the records of `warnings.catch_warnings`."""
    given = [warnings] if isinstance(warnings, str) else warnings
    messages = [message_of(getattr(entry, "message", entry)) for entry in [*given, *page.warnings]]
    if not page.converged and not any("converge" in message for message in messages):
        cause = "EM stopped at its limit on iterations before it converged."
        messages.append(sentences(cause, Advice("raise `max_iter`")))
    return list(dict.fromkeys(messages))


def _cell_text(value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float):
        return f"{value:.2f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2g}"
    return str(value)
