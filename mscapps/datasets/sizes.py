"""The check of a simulation's sizes."""

from numbers import Integral

from mscapps.messages import InputError


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if not isinstance(size, Integral) or size < 1:
            raise InputError(f"{name} must be a positive integer, not {size!r}.")
    if "sparsity" in sizes and sizes["sparsity"] > sizes["n_components"]:
        raise InputError(f"sparsity must be at most n_components, {sizes['n_components']}. Lower it.")
