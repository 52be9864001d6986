"""One run of a command: its folder, its warnings, its report and its record."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, cast

import click
import matplotlib
import pandas as pd

from mscapps.cli.command import Command
from mscapps.cli.folder import RECORD, files_in, require_outside, results_folder
from mscapps.messages import announce, listening, write_line
from mscapps.report.page import Page, versions, write_page
from mscapps.text.tables import write_table

_FORMAT_VERSION = 1


@dataclass
class CommandRun:
    """A running command, which writes its results into the scratch `folder`.

    The command fills `summary`, which goes into ``run.json``. The lines of `closing` are printed once the
    results are in place.
    """

    context: click.Context
    folder: Path
    inputs: list[Path] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    closing: list[str] = field(default_factory=list)

    @property
    def command(self) -> Command:
        return cast(Command, self.context.command)

    @property
    def progress(self) -> bool:
        return not self.context.params["quiet"]

    @property
    def engine(self) -> dict[str, Any]:
        """The arguments that every fit takes: the seed, the threads and whether to show progress."""
        params = self.context.params
        return {"random_state": params["seed"], "n_jobs": params["n_jobs"], "progress": self.progress}

    def reads(self, *files: Any) -> None:
        """Note input files, of which some may be None, for the record."""
        for path in map(Path, filter(None, files)):
            require_outside(path, self.context.params["out"])
            self.inputs.append(path)

    def say(self, text: str) -> None:
        """Say what is about to be done, unless the command is quiet."""
        announce(text, self.progress)

    def note(self, message: str) -> None:
        """Show and record a note, once."""
        text = self.command.wording(message)
        if text not in self.notes:
            self.notes.append(text)
            self.say(text)

    def warn(self, message: object, *where: Any) -> None:
        """Show and record a warning, once. This also stands in for `warnings.showwarning`."""
        text = self.command.wording(message)
        if text not in self.warnings:
            self.warnings.append(text)
            write_line(f"Warning: {text}")

    def table(self, name: str, table: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
        """Write a table, or its pieces one after another, as ``name.tsv``."""
        write_table(table, self.folder / f"{name}.tsv")

    def report(self, page: Page) -> None:
        """Write the page, its figures and its tables."""
        self.say("Writing the figures and the report")
        for name, table in page.tables.items():
            self.table(name, table)
        for message in page.warnings:
            self.warn(message)
        # Only the demo gives a notice, and it has closing lines of its own.
        notice = self.context.meta.get("notice", "")
        write_page(
            replace(page, warnings=(), command=self.context.meta["typed"], notice=notice),
            self.folder / "report.html",
            self.warnings,
            figure_folder=self.folder / "figures",
            progress=self.progress,
        )
        if not notice:
            self.closing = [f"{name}: {value}" for name, value in page.facts.items()]
            self.closing.append(f"Open {self.context.params['out'] / 'report.html'}")


@contextmanager
def start_run(*inputs: Any) -> Iterator[CommandRun]:
    """Run the current command on these input files, of which some may be None."""
    matplotlib.use("Agg")
    context = click.get_current_context()
    started = datetime.now(UTC)
    if checkpoint := context.params.get("checkpoint"):
        require_outside(checkpoint, context.params["out"])
    with results_folder(context.params["out"].expanduser(), context.params["overwrite"]) as folder:
        run = CommandRun(context, folder)
        run.reads(*inputs)
        with listening(run.note, run.progress), warnings.catch_warnings(action="always"):
            # These concern the program's code, not the user's data.
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning):
                warnings.simplefilter("ignore", category)
            warnings.showwarning = run.warn  # type: ignore[assignment]
            yield run
        _write_record(run, started)
    for line in run.closing:
        click.echo(line)


def _write_record(run: CommandRun, started: datetime) -> None:
    names = [str(option.name) for option in run.context.command.params]
    record = {
        "format_version": _FORMAT_VERSION,
        "command": run.context.meta["typed"],
        "parameters": {name: run.context.params[name] for name in names},
        "inputs": [_described(path) for path in dict.fromkeys(run.inputs)],
        "summary": run.summary | {"notes": run.notes},
        "warnings": run.warnings,
        "files": files_in(run.folder),
        "versions": versions(),
        "started": started.isoformat(timespec="seconds"),
        "seconds": round((datetime.now(UTC) - started).total_seconds(), 1),
    }
    (run.folder / RECORD).write_text(json.dumps(record, indent=2, default=_plain) + "\n", encoding="utf-8")


def _described(path: Path) -> dict[str, Any]:
    # A vendor's folder can hold hundreds of gigabytes that were never read.
    if not path.is_file():
        return {"path": path}
    with path.open("rb") as file:
        return {"path": path, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
