"""Open any saved model."""

import os
from importlib import import_module
from typing import Any

from mscapps.messages import InputError
from mscapps.storage.archive import read_archive

# A file can name only these classes, so opening it cannot import anything else.
_MODULE_OF_KIND = {
    "MSC": "mscapps.estimator",
    "BrainNetworks": "mscapps.brain.networks",
    "Denoiser": "mscapps.image.denoise",
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that its `save` method wrote. No code is run from the file.

    Parameters
    ----------
    path : path-like
        The saved file.

    Returns
    -------
    MSC, BrainNetworks or Denoiser
        The fitted model, of the class that saved it.
    """
    kind, contents = read_archive(path)
    if kind not in _MODULE_OF_KIND:
        raise InputError(
            f"{path} holds a {kind!r}, which is not a model that this version of mscapps knows. Give a file "
            "that a model's save method wrote, or upgrade mscapps."
        )
    try:
        return getattr(import_module(_MODULE_OF_KIND[kind]), kind)._from_contents(contents)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}. Copy or save it again.") from None
