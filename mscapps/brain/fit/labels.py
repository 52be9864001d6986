"""The names of a fit's components, and which of them are artefacts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mscapps.messages import InputError, InputTypeError, counted


def default_name(number: int) -> str:
    """Return the name of a component that has not been given one."""
    return f"network {number}"


@dataclass(frozen=True, eq=False)
class Labels:
    """A name and a verdict for each component. Users may change entries of both in place.

    The field names are keys in saved models.
    """

    names: list[str]
    artefacts: np.ndarray

    @classmethod
    def blank(cls, n_components: int) -> Self:
        """Label every component as an unnamed network."""
        return cls(list(map(default_name, range(n_components))), np.zeros(n_components, bool))

    @property
    def networks(self) -> np.ndarray:
        """The numbers of the components that are not artefacts."""
        return np.flatnonzero(~self.artefacts)

    @property
    def order(self) -> list[int]:
        """The numbers of all components, with the networks first."""
        return np.argsort(self.artefacts, kind="stable").tolist()

    @property
    def distinct_names(self) -> list[str]:
        """The names, with the component's number after any that is shared, as in "Visual (3)"."""
        uses = Counter(self.names)
        return [name if uses[name] == 1 else f"{name} ({k})" for k, name in enumerate(self.names)]

    def is_named(self, number: int) -> bool:
        return self.names[number] != default_name(number)

    def tick(self, number: int) -> str:
        """Label a component on an axis, as in "3" or "3 Visual"."""
        return f"{number} {self.names[number]}" if self.is_named(number) else str(number)

    def title(self, number: int) -> str:
        """Label a component's panel, as in "Network 3", "Network 3: Visual" or "Artefact 5"."""
        title = f"{'Artefact' if self.artefacts[number] else 'Network'} {number}"
        return f"{title}: {self.names[number]}" if self.is_named(number) else title


def labels_of(nets: Any) -> Labels:
    """Return a checked copy of a fit's labels. nilearn's decompositions get blank ones."""
    count = len(nets.components_)
    if not hasattr(nets, "names_"):
        return Labels.blank(count)
    return Labels(checked_names(nets.names_, count), nets.artefacts_.copy())


def checked_names(names: Any, n_components: int) -> list[str]:
    """Return a name for each component. One that is missing or empty becomes the default."""
    entries = _one_for_each(names, n_components, "names_", "nets.names_[3] = 'Visual'")
    texts = ["" if pd.isna(name) else " ".join(str(name).split()) for name in entries]
    return [text or default_name(number) for number, text in enumerate(texts)]


def checked_artefacts(flags: Any, n_components: int) -> np.ndarray:
    """Return a boolean for each component."""
    example = "nets.artefacts_[[2, 5]] = True"
    entries = _one_for_each(flags, n_components, "artefacts_", example)
    if odd := [entry for entry in entries if pd.isna(entry) or entry not in (False, True)]:
        raise InputError(f"artefacts_ holds True or False, not {odd[0]!r}. To flag some, write {example}.")
    return np.array(entries, bool)


def _one_for_each(given: Any, n_components: int, attribute: str, example: str) -> list[Any]:
    advice = f"Give one entry for each component, or change some in place, as in {example}."
    if isinstance(given, Mapping) or not pd.api.types.is_list_like(given, allow_sets=False):
        raise InputTypeError(f"{attribute} must be a list, not {type(given).__name__}. {advice}")
    entries = list(given)
    if len(entries) != n_components or any(map(np.ndim, entries)):
        raise InputError(
            f"{attribute} was given {counted(len(entries), 'entry', 'entries')} for "
            f"{counted(n_components, 'component')}. {advice}"
        )
    return entries
