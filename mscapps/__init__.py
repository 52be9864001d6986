"""Model-based sparse coding for neuroimaging and spatial omics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mscapps import datasets, io, pl, tl
    from mscapps.loading import load
    from mscapps.model import MSC

__version__ = "0.1.0"
__all__ = ["MSC", "datasets", "io", "load", "pl", "tl"]

_HOMES = {"MSC": "mscapps.model", "load": "mscapps.loading"}


def __getattr__(name: str) -> Any:
    # Loaded on first use: scikit-learn, numba and matplotlib take seconds to import.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"mscapps.{name}")
    raise AttributeError(f"module 'mscapps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
