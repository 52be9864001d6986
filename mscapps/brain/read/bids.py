"""Parse a file's name into BIDS entities, suffix and extension. HCP's names are put in the same terms."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

# These entities tell one acquisition from another, in the order of the specification.
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
# These tell apart the versions that a pipeline makes of one acquisition.
VERSION = ("echo", "part", "space", "cohort", "atlas", "res", "den", "stat", "desc", "hash")
_INDEX_ENTITIES = ("run", "echo")
_LONG_KEYS = {
    "subject": "sub", "session": "ses", "acquisition": "acq", "ceagent": "ce", "reconstruction": "rec",
    "direction": "dir", "resolution": "res", "density": "den", "description": "desc",
    # XCP-D has used both for a parcellation.
    "seg": "atlas",
    # An atlas names its space as a template.
    "tpl": "space",
}  # fmt: skip
_SUBJECT_SPACES = ("T1w", "T2w", "anat", "individual", "fsnative")
_RUN_SPACES = ("func", "boldref", "sbref", "run")

_EXTENSION = re.compile(
    r"(\.([dp](tseries|scalar|label)|func|shape|label|surf))?\.[a-z0-9]+(\.(gz|bz2|zst))?$", re.IGNORECASE
)
# A label ends where BIDS ends it, except that sub-control-01 is not sub-control-02, nor sub-Jürg sub-Jörg.
_LABEL = r"(?:[^\W_]|\+)+(?:[-.]\d[^\W_]*)*"
# In sub-CON_01 or sub-NDAR_INV7, the letters name a group or a study, and only the number names the person.
_PERSON = rf"[^\W\d_]+(?:[-_ ](?-i:[A-Z]+))*(?:[-_. ](?-i:[A-Z]*\d[A-Z\d]*))+(?![^\W_])|{_LABEL}"
_ENTITY = re.compile(rf"([a-z]*sub(?:ject)?)-({_PERSON})([^_]*)|([a-z]+)-({_LABEL})([^_]*)|([^_]+)")
_SUBJECT = re.compile(rf"(?<![a-z0-9])sub(?:-|(?:j|ject)?[-_]?(?=\d))({_PERSON})", re.IGNORECASE)
_HCP_SUBJECT = re.compile(r"(?P<sub>.+?)(?:_(?P<ses>V\d+)_MR)?")
_HCP_RUN = re.compile(r"[rt]fMRI_(?P<task>[A-Za-z]+)(?P<run>\d+)?(?:_(?P<acq>7T))?(?:_(?P<dir>LR|RL|AP|PA))?")
_HCP_STEPS = re.compile(r"(?:_Atlas)?((?:_MSMAll)?(?:_hp\d+)?(?:_[rt]?clean)*)")


@dataclass(frozen=True, eq=False)
class Name:
    """A parsed file name. `words` are its parts that are not entities; in BIDS the only one is the suffix."""

    path: Path
    entities: Mapping[str, str]
    words: tuple[str, ...]
    extension: str

    @property
    def suffix(self) -> str:
        return self.words[-1] if self.words else ""

    @property
    def stem(self) -> str:
        return self.path.name.removesuffix(self.extension)

    @property
    def is_hcp(self) -> bool:
        return _is_hcp(self.path)

    @property
    def subject_folder(self) -> Path | None:
        """The folder sub-LABEL, at most as far up as in sub-LABEL/ses-LABEL/func."""
        return next((folder for folder in self.path.parents[:3] if folder.name.startswith("sub-")), None)

    @property
    def space(self) -> str:
        """The space, with its cohort, resolution and density. It is "func" for a run's native space."""
        detail = [f"{key}-{self.entities[key]}" for key in ("cohort", "res", "den") if key in self.entities]
        return "_".join([self.entities.get("space", "func"), *detail])

    def key(self, keys: Iterable[str] = ACQUISITION) -> tuple[str | None, ...]:
        """Return the labels of some entities, in a form that can be compared between files."""
        return tuple(
            _normalised_label(key, self.entities[key]) if key in self.entities else None for key in keys
        )

    def text(self, keys: Iterable[str] = ACQUISITION) -> str:
        """Write some entities as they stand in a file name, as in ``sub-01_run-2``."""
        return "_".join(f"{key}-{self.entities[key]}" for key in keys if key in self.entities)

    def n_differences(self, other: "Name") -> int:
        """Count the entities of a version, such as the space, in which two names differ."""
        keys = [key for key in VERSION if key not in ("stat", "desc")]
        return sum(ours != theirs for ours, theirs in zip(self.key(keys), other.key(keys), strict=True))

    def has(self, entities: Mapping[str, str]) -> bool:
        """Return whether the name has all of these entities, with the same labels."""
        return self.key(entities) == tuple(_normalised_label(key, label) for key, label in entities.items())


def parse_name(path: Any) -> Name:
    """Parse any path. If the file's name has no subject, the nearest folders above it may supply one."""
    return _parsed(os.path.abspath(os.path.expanduser(path)))


def parse_entities(text: str) -> tuple[dict[str, str], tuple[str, ...]]:
    """Split a text such as ``sub-01_run-2_bold`` into its entities and its other words."""
    entities, words = {}, []
    for found in _ENTITY.finditer(unicodedata.normalize("NFC", text)):
        *entity, word = (part for part in found.groups() if part is not None)
        if entity:
            key, label = entity
            # SPM puts a letter in front of a name for each of its steps.
            entities["sub" if key.endswith("sub") else _LONG_KEYS.get(key, key)] = label
        if word:
            words.append(word)
    return entities, tuple(words)


def _normalised_label(key: str, label: str) -> str:
    """Drop the leading zeros of an index such as run-01. In other labels they are significant."""
    return str(int(label)) if key in _INDEX_ENTITIES and label.isdecimal() else label


def unaligned(names: list[Name]) -> str | None:
    """Return a sentence that says why these runs are not aligned, if their names show that they are not."""
    stated = [name for name in names if "space" in name.entities or name.entities.get("desc") == "preproc"]
    # Region time series can be pooled whatever space they were extracted in.
    stated = [name for name in stated if "atlas" not in name.entities]
    spaces = sorted({name.entities.get("space", "func") for name in stated})
    if len(spaces) > 1:
        return f"The runs are in the spaces {', '.join(spaces)}, which are not aligned."
    space = next(iter(spaces), None)
    if space in _SUBJECT_SPACES + _RUN_SPACES and len({name.key(["sub"]) for name in stated}) > 1:
        return f"In the space {space}, subjects are not aligned."
    if space in _RUN_SPACES and len({name.key() for name in stated}) > 1:
        return f"In the space {space}, each run lies where the head then was, so runs are not aligned."
    return None


def in_counting_order(path: Any) -> list[Any]:
    """Return a key that sorts run2 before run10. It holds text and numbers by turns, starting with text."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


@lru_cache(maxsize=2**16)
def _parsed(absolute: str) -> Name:
    path = Path(absolute)
    ending = _EXTENSION.search(path.name)
    extension = ending[0] if ending else ""
    stem = path.name.removesuffix(extension)
    if _is_hcp(path):
        return _hcp_name(path, stem, extension)
    stem, *folders = (
        unicodedata.normalize("NFC", text) for text in (stem, *(folder.name for folder in path.parents[:3]))
    )
    # A subject's own folder settles where the label ends, whatever characters it has.
    if own := next((one for one in folders if one.startswith("sub-") and _is_label_of(one, stem)), None):
        entities, words = parse_entities(stem.removeprefix(own))
        return Name(path, {"sub": own.removeprefix("sub-")} | entities, words, extension)
    entities, words = parse_entities(stem)
    guesses = [_SUBJECT.search(stem), *map(_SUBJECT.fullmatch, folders)]
    if subject := next(filter(None, guesses), None):
        entities = {"sub": subject[1]} | entities
    return Name(path, entities, words, extension)


def _is_label_of(folder: str, stem: str) -> bool:
    """Tell whether a file's name starts with its folder's, and that has no entity after the subject."""
    return stem.startswith(f"{folder}_") and len(parse_entities(folder)[0]) <= 1


def _is_hcp(path: Path) -> bool:
    return path.parts[-4:-2] == ("MNINonLinear", "Results") and len(path.parts) > 5


def _hcp_name(path: Path, stem: str, extension: str) -> Name:
    """Parse SUBJECT/MNINonLinear/Results/RUN/RUN_STEPS. The processing steps become the entity `desc`."""
    subject = _HCP_SUBJECT.fullmatch(path.parts[-5])
    assert subject is not None
    run = path.parent.name
    known = _HCP_RUN.fullmatch(run)
    # Pipelines that derive from HCP's put its folders inside those of BIDS.
    bids_folders = [part for part in path.parts[-7:-4] if part.startswith(("sub-", "ses-"))]
    above, _ = parse_entities("_".join(bids_folders))
    labels = subject.groupdict() | above | (known.groupdict() if known else {"task": run})
    labels["task"] = labels["task"].lower()
    entities = {key: re.sub(r"[\W_]", "", labels[key]) for key in ACQUISITION if labels.get(key)}
    entities["sub"] = labels["sub"]
    steps = _HCP_STEPS.fullmatch(stem.removeprefix(run)) if stem.startswith(run) else None
    if steps is None:
        return Name(path, entities, tuple(stem.split("_")), extension)
    entities["space"] = "fsLR" if "_Atlas" in stem else "MNI152NLin6Asym"
    return Name(path, entities | {"desc": steps[1].replace("_", "") or "preproc"}, ("bold",), extension)
