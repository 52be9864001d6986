"""Download public files into the data folder, and check their hashes."""

import logging
import os
from pathlib import Path

import pooch

from mscapps.messages import InputError


def data_folder() -> Path:
    """Return the folder that ``MSCAPPS_DATA`` names, or else the user's cache."""
    return Path(os.environ.get("MSCAPPS_DATA") or pooch.os_cache("mscapps")).expanduser().absolute()


def is_intact(path: Path, sha256: str | None) -> bool:
    """Return whether the file exists and has the expected hash, if one is known."""
    if not path.is_file():
        return False
    if sha256 is None or pooch.file_hash(str(path)) == sha256:
        return True
    # A damaged file in the cache is fetched again, but one in the user's own folder may be their edit.
    if os.environ.get("MSCAPPS_DATA"):
        raise InputError(
            f"{path} does not have the expected SHA-256. Move it away, and the data will be downloaded again."
        )
    return False


def download(url: str, path: Path, sha256: str | None, progress: bool) -> Path:
    """Download a file unless an intact copy is at `path`, and return `path`."""
    if is_intact(path, sha256):
        return path
    # pooch logs several lines for each file, even without a progress bar.
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        pooch.retrieve(url, sha256, fname=path.name, path=path.parent, progressbar=progress)
    except OSError as error:
        # Network errors from the requests library are OSErrors too, but have no errno.
        if error.errno is not None or isinstance(error, PermissionError):
            raise OSError(
                f"Cannot write {path} ({error}). Set MSCAPPS_DATA to a writable folder with free space."
            ) from error
        raise ConnectionError(
            f"Could not download {url} ({type(error).__name__}). Check the connection and try again, or "
            f"get the file another way and save it as {path}."
        ) from error
    except ValueError as error:
        raise InputError(
            f"The download of {url} does not have the expected SHA-256, and was deleted. Try again; if "
            "it fails again, a proxy or the host is serving another file."
        ) from error
    finally:
        logger.setLevel(level)
    return path
