"""Find or download the files that a manifest lists, and check them against it."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pooch

_FORMAT_VERSION = 1
# A wheel carries the manifests inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parents[1]
_MANIFESTS = next(
    (
        parent / "data_manifests"
        for parent in (_PACKAGE, _PACKAGE.parent)
        if (parent / "data_manifests").is_dir()
    ),
    _PACKAGE / "data_manifests",
)


@dataclass(frozen=True)
class Manifest:
    """One public data set. `files` gives the "url" and "sha256" of each path within `folder`."""

    description: str
    licence: str
    citation: str
    folder: str
    files: dict[str, dict[str, str]]

    @classmethod
    def named(cls, name: str) -> "Manifest":
        path = _MANIFESTS / f"{name}.toml"
        fields = tomllib.loads(path.read_text(encoding="utf-8"))
        if (version := fields.pop("format_version")) > _FORMAT_VERSION:
            raise ValueError(f"{path} has format version {version}, which is too new. Upgrade mscapps.")
        return cls(**fields)

    @property
    def credit(self) -> dict[str, str]:
        return {"description": self.description, "licence": self.licence, "citation": self.citation}

    def fetch(self, file: str, progress: bool = True) -> Path:
        """Return the checked file, downloading it first if it is not there."""
        chosen = os.environ.get("MSCAPPS_DATA")
        path = Path(chosen or pooch.os_cache("mscapps")).expanduser().absolute() / self.folder / file
        url, sha256 = self.files[file]["url"], self.files[file]["sha256"]
        if path.is_file() and pooch.file_hash(str(path)) == sha256:
            return path
        # A damaged file in the cache is fetched again, but one in the user's own folder may be their edit.
        if chosen and path.exists():
            raise ValueError(
                f"{path} does not have the SHA-256 of the published file. Move it away, and it will be "
                "downloaded again."
            )
        try:
            pooch.retrieve(url, f"sha256:{sha256}", fname=path.name, path=path.parent, progressbar=progress)
        except OSError as error:
            # The errors of requests are OSErrors too, and only they have no number.
            if error.errno is not None or isinstance(error, PermissionError):
                raise OSError(
                    f"Cannot write {path} ({error}). Set MSCAPPS_DATA to a writable folder with free space."
                ) from error
            raise ConnectionError(
                f"Could not download {url} ({type(error).__name__}). Check the connection and try again, or "
                f"get the file another way and save it as {path}."
            ) from error
        except ValueError as error:
            raise ValueError(
                f"The download of {url} does not have the expected SHA-256, and was deleted. Try again; if "
                "it fails again, a proxy or the host is serving another file."
            ) from error
        return path
