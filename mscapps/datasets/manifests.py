"""Read the manifests in data_manifests/, which list each public data set's files and credit."""

import hashlib
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from mscapps.datasets.download import data_folder, download, is_intact
from mscapps.messages import InputError, warn, with_progress

_FORMAT_VERSION = 2
# A wheel carries the manifests inside the package; a checkout has them beside it.
_MANIFESTS = Path(__file__).parents[1] / "data_manifests"
if not _MANIFESTS.is_dir():
    _MANIFESTS = Path(__file__).parents[2] / "data_manifests"

T = TypeVar("T")


@dataclass(frozen=True)
class Conversion:
    """Data that are read from converted `copies` if those are on disk, and otherwise from the `originals`.

    The copies cannot be downloaded, and the originals have no known hash. So the values that were read from
    either are checked against `values_sha256`. `source` is the URL under which the originals lie.
    """

    method: str
    source: str
    originals: list[str]
    copies: dict[str, str]
    values_sha256: str
    folder: str

    def read(self, from_copies: Callable[..., T], from_originals: Callable[..., T], progress: bool) -> T:
        """Call `from_copies` or `from_originals` with the paths of its files, in the manifest's order."""
        if self._has_copies():
            return from_copies(*(data_folder() / file for file in self.copies))
        paths = [
            download(self.source + file, self._path(file), None, progress=False)
            for file in with_progress(self.originals, "Downloading", "files", progress)
        ]
        try:
            return from_originals(*paths)
        except (OSError, EOFError, KeyError, ValueError) as error:
            raise InputError(
                f"The files from {self.source} cannot be read ({error}). Delete {self._path('')}, and they "
                "will be downloaded again."
            ) from error

    def check(self, arrays: Iterable[np.ndarray]) -> None:
        """Warn if the values differ from the published ones.

        They are hashed row by row as little-endian float32, so that the way they were stored does not matter.
        """
        digest = hashlib.sha256()
        for array in arrays:
            digest.update(np.asarray(array, dtype="<f4").tobytes())
        if digest.hexdigest() != self.values_sha256:
            warn(
                f"The values from {self.source} are not those that the tutorials were run on, so results may "
                f"differ. If a download was damaged, delete {self._path('')} to download it again."
            )

    def is_at_hand(self) -> bool:
        """Return whether the data can be read without a download."""
        return self._has_copies() or all(self._path(file).is_file() for file in self.originals)

    def _has_copies(self) -> bool:
        return all(is_intact(data_folder() / file, sha256) for file, sha256 in self.copies.items())

    def _path(self, original: str) -> Path:
        return data_folder() / self.folder / "originals" / original


@dataclass(frozen=True)
class Manifest:
    """One public data set. `files` gives the "url" and "sha256" of each path within `folder`."""

    description: str
    licence: str
    citation: str
    folder: str
    files: dict[str, dict[str, str]]
    conversions: dict[str, Conversion]

    @classmethod
    def named(cls, name: str) -> Self:
        """Read the manifest of this name."""
        path = _MANIFESTS / f"{name}.toml"
        fields = tomllib.loads(path.read_text(encoding="utf-8"))
        if (version := fields.pop("format_version")) > _FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which is too new. Upgrade mscapps.")
        files = fields.pop("files", {})
        conversions = {
            key: Conversion(**entry, folder=fields["folder"])
            for key, entry in fields.pop("conversions", {}).items()
        }
        return cls(**fields, files=files, conversions=conversions)

    @property
    def credit(self) -> dict[str, str]:
        """The description, licence and citation, which go with the loaded data."""
        return {"description": self.description, "licence": self.licence, "citation": self.citation}

    def fetch(self, file: str, progress: bool) -> Path:
        """Return the checked file, downloading it first if it is not there."""
        entry = self.files[file]
        return download(entry["url"], data_folder() / self.folder / file, entry["sha256"], progress)

    def is_at_hand(self) -> bool:
        """Return whether the whole data set can be loaded without a download."""
        has_files = all((data_folder() / self.folder / file).is_file() for file in self.files)
        return has_files and all(conversion.is_at_hand() for conversion in self.conversions.values())
