"""Where public files are kept, and how they get there."""

import logging
import os
from pathlib import Path

import pooch

from mscapps.messages import InputError


def data_folder() -> Path:
    return Path(os.environ.get("MSCAPPS_DATA") or pooch.os_cache("mscapps")).expanduser().absolute()


def is_intact(path: Path, sha256: str | None) -> bool:
    """Whether the file is there and has the hash, if one is known."""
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
    """Return `path`, after downloading the file whole unless it is there."""
    if is_intact(path, sha256):
        return path
    # pooch logs several lines for each file, even without a progress bar.
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        pooch.retrieve(url, sha256, fname=path.name, path=path.parent, progressbar=progress)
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
        raise InputError(
            f"The download of {url} does not have the expected SHA-256, and was deleted. Try again; if "
            "it fails again, a proxy or the host is serving another file."
        ) from error
    finally:
        logger.setLevel(level)
    return path
