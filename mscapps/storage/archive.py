"""The file format of saved models: a NumPy zip of arrays with a JSON header, and never a pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mscapps import __version__
from mscapps.messages import InputError, InputTypeError
from mscapps.storage.atomic import atomic_path

# This is the newest version that can be read. Each model is written in the oldest version that can hold it.
FORMAT_VERSION = 3
_HEADER = "header.json"


def write_archive(
    path: str | os.PathLike[str], kind: str, contents: dict[str, Any], version: int = 1
) -> None:
    """Write nested dictionaries of JSON values and arrays, whole or not at all.

    `kind` names what the file holds, such as a model's class. Sequences that JSON cannot hold are stored as
    arrays, and are read back as arrays.
    """
    arrays: list[np.ndarray] = []

    def encode(value: Any) -> Any:
        """Convert a value that JSON cannot hold. An array is replaced by the name of its file in the zip."""
        if isinstance(value, np.generic):
            return value.item()
        if not (isinstance(value, Sequence) or hasattr(value, "__array__")):
            raise InputTypeError(
                f"Cannot save a value of type {type(value).__name__}. Use numbers, text or arrays."
            )
        array = np.asarray(value)
        if array.dtype == object:
            # Infer the dtype again, so that numbers in an object array are not turned into text.
            array = np.array(array.tolist())
        arrays.append(array.astype(str) if array.dtype == object else array)
        return {"npy": f"{len(arrays) - 1}.npy"}

    header = {"format_version": version, "written_by": __version__, "kind": kind, "contents": contents}
    text = json.dumps(header, default=encode, indent=1)
    with (
        atomic_path(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """Return the kind of model and the contents that `write_archive` stored."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(
            f"There is no saved model at {source}. Give the path that was passed to save."
        )
    try:
        with zipfile.ZipFile(source) as archive:
            text = archive.read(_HEADER)
            version = json.loads(text)["format_version"]
            if version <= FORMAT_VERSION:
                header = json.loads(text, object_hook=lambda entry: _load_array(archive, entry))
                return header["kind"], header["contents"]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, MemoryError) as error:
        raise InputError(
            f"{source} is damaged or is not a model saved by mscapps ({error}). Copy or save it again."
        ) from None
    raise InputError(
        f"{source} has format version {version}, but mscapps {__version__} reads up to {FORMAT_VERSION}. "
        "Upgrade mscapps."
    )


def _load_array(archive: zipfile.ZipFile, entry: dict[str, Any]) -> Any:
    """Replace a reference to an array by the array, and leave any other JSON object as it is."""
    if set(entry) != {"npy"}:
        return entry
    with archive.open(entry["npy"]) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
