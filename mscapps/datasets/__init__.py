"""Simulated data with a known truth, and public data sets."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.datasets.mixtures import make_cell_types
    from mscapps.datasets.noise_field import make_noise
    from mscapps.datasets.paper import make_gaussian, make_poisson, subspace_distance
    from mscapps.datasets.phantom import make_brain
    from mscapps.datasets.public import (
        fetch_breast_cancer,
        fetch_cni_rest,
        fetch_haxby_subset,
        fetch_heart,
        fetch_her2st,
        fetch_microscope,
        fetch_set12,
        fetch_xenium_breast,
    )
    from mscapps.datasets.section import make_section
    from mscapps.datasets.separated import make_signals

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "datasets.mixtures": "make_cell_types",
        "datasets.noise_field": "make_noise",
        "datasets.paper": "make_gaussian make_poisson subspace_distance",
        "datasets.phantom": "make_brain",
        "datasets.public": (
            "fetch_breast_cancer fetch_cni_rest fetch_haxby_subset fetch_heart fetch_her2st "
            "fetch_microscope fetch_set12 fetch_xenium_breast"
        ),
        "datasets.section": "make_section",
        "datasets.separated": "make_signals",
    },
)
