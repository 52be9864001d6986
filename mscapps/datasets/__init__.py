"""Simulated data with a known truth."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.datasets.paper import make_gaussian, make_poisson, subspace_distance
    from mscapps.datasets.section import make_section

__all__ = ["make_gaussian", "make_poisson", "make_section", "subspace_distance"]
__getattr__, __dir__ = exports(
    __name__,
    {
        "make_gaussian": "paper",
        "make_poisson": "paper",
        "make_section": "section",
        "subspace_distance": "paper",
    },
)
