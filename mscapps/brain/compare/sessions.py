"""Read what differs between a subject's runs: from BIDS sessions files, or a table with a row per session."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from mscapps.brain.compare.participants import Participants, cell_text, sidecar_levels
from mscapps.brain.read.bids import in_counting_order
from mscapps.brain.read.opening import per_run
from mscapps.messages import InputError, examples, warn
from mscapps.text.tables import TextTable, name_finder, plain_name, squeezed_name

_SESSION_COLUMNS = ("sessionid", "session", "ses")
# Sorting would put "post" before "pre".
_EARLIEST = re.compile("pre|before|base", re.IGNORECASE)


def run_levels(labels: Any, n_runs: int, argument: str) -> pd.Series:
    """Return a label for each run as categories: in their own order if they have one, or else sorted."""
    texts = pd.Series([_level(label) or None for label in per_run(labels, n_runs, argument)], dtype=object)
    if isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype):
        return texts.astype(pd.CategoricalDtype(list(map(_level, labels.dtype.categories))))
    return texts.astype(pd.CategoricalDtype(_in_order(texts.dropna().unique())))


def _level(label: Any) -> str:
    text = cell_text(label) if pd.api.types.is_scalar(label) or label is None else str(label)
    return "" if text == "n/a" else text.removeprefix("ses-")


def _in_order(levels: Iterable[str]) -> list[str]:
    return sorted(levels, key=lambda level: (not _EARLIEST.match(level), in_counting_order(level)))


def changes(by_run: pd.Series) -> bool:
    """Return whether values that are indexed by subject differ within any subject."""
    return bool((by_run.groupby(level=0).nunique() > 1).any())


class RunVariables:
    """The variables that have a value for each run.

    Some are `known` from the runs themselves, such as the session and the task. The rest are columns of the
    table of participants, if that has a row for each session, or of the sessions files in `folders`. `files`
    lists those that were read.
    """

    def __init__(
        self,
        subjects: Sequence[str],
        known: Mapping[str, pd.Series],
        participants: Participants | None,
        folders: Sequence[Path] = (),
    ) -> None:
        self._subjects = subjects
        self._known = known
        self._participants = participants
        self._folders = folders
        self.files: list[Path] = []

    def has(self, name: str) -> bool:
        """Return whether a variable is known at all, be it for runs or for subjects."""
        tables = chain(filter(None, [self._participants]), self._sessions_tables())
        return name in self._known or any(_positions(table, name) for table in tables)

    def get(self, name: str, categorical: bool | None) -> pd.Series | None:
        """Return a variable's value in each run, or None if it is the subjects' own or is not found."""
        people = self._participants
        known = self._known.get("session" if squeezed_name(name) in _SESSION_COLUMNS else name)
        if people is not None and _positions(people, name):
            has_sessions = "session" in self._known and _session_heading(people.cells.columns)
            if has_sessions and changes(people.cells.iloc[:, _positions(people, name)[0]]):
                return self._column(people, name, categorical)
            # A table with a row for each subject cannot hold a factor that differs within them.
            if known is None or known.dtype != "category" or not changes(known.set_axis(self._subjects)):
                return None
        if known is not None:
            return known
        tables = self._sessions_tables()
        return next(
            (self._column(table, name, categorical) for table in tables if _positions(table, name)), None
        )

    def _sessions_tables(self) -> Iterable[Participants]:
        """Yield each folder's table of all sessions, and then its subjects' own files as one table."""
        for folder in self._folders if "session" in self._known else ():
            if (shared := folder / "sessions.tsv").is_file():
                self.files.append(shared)
                yield Participants(shared)
            paths = {label: folder / f"sub-{label}/sub-{label}_sessions.tsv" for label in self._subjects}
            if paths := {label: path for label, path in paths.items() if path.is_file()}:
                self.files += paths.values()
                frames = [_read_cells(path).assign(participant_id=label) for label, path in paths.items()]
                table = Participants(pd.concat(frames, ignore_index=True))
                table.name = f"The set of sessions files in {folder}"
                for path in (shared, *paths.values()):
                    table.levels |= sidecar_levels(path)
                yield table

    def _column(self, table: Participants, name: str, categorical: bool | None) -> pd.Series:
        """Look up each run's session in a table."""
        if (heading := _session_heading(table.cells.columns)) is None:
            raise InputError(f"{table.name} has no column session_id. Add one with the sessions' labels.")
        rows = table.of(list(dict.fromkeys(self._subjects)))
        rows = rows.set_axis(list(map(_session_key, rows.index, rows[heading])))
        wanted = list(map(_session_key, self._subjects, self._known["session"]))
        if absent := [key for key in dict.fromkeys(wanted) if key not in rows.index]:
            if len(absent) == len(set(wanted)):
                raise InputError(
                    f"{table.name} lists {examples(rows.index)}, but the runs are of {examples(absent)}. "
                    "Give the sessions the same labels in both."
                )
            warn(f"{table.name} has no row for {', '.join(absent)}.")
        values = table.column(rows[rows.index.isin(wanted)], name, categorical)
        has_order = any(plain_name(column) == plain_name(name) for column in table.levels)
        if values.dtype == "category" and not has_order:
            values = values.cat.reorder_categories(_in_order(values.cat.categories))
        return values.reindex(wanted).reset_index(drop=True)


def _positions(table: Participants, name: str) -> list[int]:
    return name_finder(table.cells.columns, plain_name)(name)


def _session_heading(headings: Iterable[str]) -> str | None:
    by_name = {squeezed_name(heading): heading for heading in headings}
    return next((by_name[name] for name in _SESSION_COLUMNS if name in by_name), None)


def _session_key(subject: str, session: Any) -> str:
    """Name a subject's session. Spreadsheets turn 01 into 1, so leading zeros do not count."""
    label = _level(session)
    return f"sub-{subject}_ses-{int(label) if label.isdecimal() else label}"


def _read_cells(path: Path) -> pd.DataFrame:
    header, *rows = ([cell.strip() for cell in row.cells] for row in TextTable(path).all_rows())
    if (heading := _session_heading(header)) is None or len(set(header)) < len(header):
        raise InputError(f"{path} needs a column session_id, and a name of its own for every column.")
    return pd.DataFrame(rows, columns=header, dtype=object).rename(columns={heading: "session_id"})
