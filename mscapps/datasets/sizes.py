"""Check the sizes of a simulation."""

from mscapps.arguments import COUNT, check_arguments
from mscapps.messages import InputError


def check_sizes(**sizes: int) -> None:
    """Refuse any size that is not a positive integer, and a sparsity above the number of atoms."""
    check_arguments(sizes, **{name: [COUNT] for name in sizes})
    if "sparsity" in sizes and sizes["sparsity"] > sizes["n_components"]:
        raise InputError(f"sparsity must be at most n_components, {sizes['n_components']}. Lower it.")
