"""Plots of atoms on their tissue, brain or image, and of the fit."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.pl.brain_maps import network_matches, networks, view_networks
    from mscapps.pl.brain_time_courses import time_courses
    from mscapps.pl.choices import selection, stability
    from mscapps.pl.diagnostics import bic
    from mscapps.pl.image_plots import atom_usage, denoised, mosaic
    from mscapps.pl.tissue_atlas import atlas
    from mscapps.pl.tissue_maps import atoms, regions
    from mscapps.pl.tissue_programmes import programmes

__all__ = [
    "atlas",
    "atom_usage",
    "atoms",
    "bic",
    "denoised",
    "mosaic",
    "network_matches",
    "networks",
    "programmes",
    "regions",
    "selection",
    "stability",
    "time_courses",
    "view_networks",
]
__getattr__, __dir__ = exports(
    __name__,
    {
        "atlas": "tissue_atlas",
        "atom_usage": "image_plots",
        "atoms": "tissue_maps",
        "bic": "diagnostics",
        "denoised": "image_plots",
        "mosaic": "image_plots",
        "network_matches": "brain_maps",
        "networks": "brain_maps",
        "programmes": "tissue_programmes",
        "regions": "tissue_maps",
        "selection": "choices",
        "stability": "choices",
        "time_courses": "brain_time_courses",
        "view_networks": "brain_maps",
    },
)
