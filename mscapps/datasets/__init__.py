"""Simulated data with a known truth."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.datasets.noise_field import make_noise
    from mscapps.datasets.paper import make_gaussian, make_poisson, subspace_distance
    from mscapps.datasets.phantom import make_brain
    from mscapps.datasets.section import make_section

__all__ = ["make_brain", "make_gaussian", "make_noise", "make_poisson", "make_section", "subspace_distance"]
__getattr__, __dir__ = exports(
    __name__,
    {
        "make_brain": "phantom",
        "make_gaussian": "paper",
        "make_noise": "noise_field",
        "make_poisson": "paper",
        "make_section": "section",
        "subspace_distance": "paper",
    },
)
