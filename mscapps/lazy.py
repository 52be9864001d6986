"""Public names that are imported on first use, since each domain's libraries take seconds to load."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def exports(
    package: str, homes: dict[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Make a package's ``__all__``, ``__getattr__`` and ``__dir__``.

    `homes` maps each module to the names that it holds, separated by spaces. A module that lists
    no names is exported itself.
    """
    home_of = {name: home for home, names in homes.items() for name in names.split() or [home]}

    def get(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"mscapps.{home_of[name]}")
        return getattr(module, name) if homes[home_of[name]] else module

    return sorted(home_of), get, lambda: sorted(home_of)
