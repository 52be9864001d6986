"""Simulated data with a known truth, and public data sets."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.datasets.noise_field import make_noise
    from mscapps.datasets.paper import make_gaussian, make_poisson, subspace_distance
    from mscapps.datasets.phantom import make_brain
    from mscapps.datasets.public import fetch_breast_cancer, fetch_haxby_subset, fetch_her2st, fetch_set12
    from mscapps.datasets.section import make_section
    from mscapps.datasets.separated import make_signals

__all__ = [
    "fetch_breast_cancer",
    "fetch_haxby_subset",
    "fetch_her2st",
    "fetch_set12",
    "make_brain",
    "make_gaussian",
    "make_noise",
    "make_poisson",
    "make_section",
    "make_signals",
    "subspace_distance",
]
__getattr__, __dir__ = exports(
    __name__,
    {
        "fetch_breast_cancer": "public",
        "fetch_haxby_subset": "public",
        "fetch_her2st": "public",
        "fetch_set12": "public",
        "make_brain": "phantom",
        "make_gaussian": "paper",
        "make_noise": "noise_field",
        "make_poisson": "paper",
        "make_section": "section",
        "make_signals": "separated",
        "subspace_distance": "paper",
    },
)
