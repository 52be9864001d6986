"""Check the arguments that `compare_groups` and `compare_maps` share."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from mscapps.arguments import FLAG, Kind, check_arguments
from mscapps.brain.compare.design import Design, Question, plan
from mscapps.brain.compare.participants import Participants, subject_labels
from mscapps.brain.compare.sessions import RunVariables, run_levels
from mscapps.brain.fit.labels import Labels
from mscapps.messages import Advice, InputError, InputTypeError, Message, counted, note

Names = str | Sequence[str] | None
_ENOUGH = Kind("a whole number from 20", lambda n: isinstance(n, int | np.integer) and int(n) >= 20)


def checked_generator(n_permutations: int, random_state: Any) -> np.random.RandomState:
    """Check the arguments of a permutation test, and return the generator that nilearn takes."""
    check_arguments(
        {"n_permutations": n_permutations, "random_state": random_state}, n_permutations=[_ENOUGH]
    )
    if isinstance(random_state, np.random.Generator):
        random_state = random_state.integers(2**32)
    return check_random_state(random_state)


def design_of(
    n_runs: int,
    participants: Any,
    column: str | None,
    subjects: Any,
    *,
    within: Any,
    sessions: Any,
    terms: Names,
    covariates: Names,
    categorical: Names,
    continuous: Names,
) -> Design:
    """Plan a comparison from the arguments of `mscapps.tl.compare_groups`."""
    if not isinstance(column, str | None):
        raise InputTypeError(Message("`column` must be the name of one column, not {it!r}.", it=column))
    labels = subject_labels(subjects, n_runs)
    known = {} if sessions is None else {"session": run_levels(sessions, n_runs, "sessions")}
    if not isinstance(within, str | None):
        name = within.name if isinstance(within, pd.Series) and isinstance(within.name, str) else "condition"
        known[name], within = run_levels(within, n_runs, "within"), name
    people = None if participants is None else Participants(participants)
    folders = [Path(participants).expanduser().parent] if isinstance(participants, str | os.PathLike) else []
    question = Question(
        column, _listed(covariates), _listed(categorical), _listed(continuous), within, _listed(terms)
    )
    return plan(people, labels, question, RunVariables(labels, known, people, folders))


def _listed(names: Names) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def tested_labels(labels: Labels, keep_artefacts: bool) -> Labels:
    """Return labels in which only the components that are left out of the tests count as artefacts."""
    check_arguments({"keep_artefacts": keep_artefacts}, keep_artefacts=FLAG)
    if keep_artefacts:
        return Labels(labels.names, np.zeros_like(labels.artefacts))
    if labels.artefacts.all():
        raise InputError(
            "Every component is marked as an artefact, so no network is left to test.",
            Advice("correct `nets.artefacts_`", "pass `keep_artefacts=True`"),
        )
    if n_artefacts := int(labels.artefacts.sum()):
        note(f"The tests leave out {counted(n_artefacts, 'artefact')}.")
    return labels
