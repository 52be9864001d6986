"""Plots of atoms on their tissue, brain or image, and of the fit."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.brain.plot.map_differences import map_differences
    from mscapps.brain.plot.maps import network_matches, networks, view_networks
    from mscapps.brain.plot.time_courses import time_courses
    from mscapps.figures.diagnostics import bic, selection, stability
    from mscapps.image.plot.results import atom_usage, denoised, mosaic
    from mscapps.tissue.plot.atlas import atlas
    from mscapps.tissue.plot.cell_types import cell_type_map, cell_type_shares, cell_types
    from mscapps.tissue.plot.levels import section_levels
    from mscapps.tissue.plot.maps import atoms, regions
    from mscapps.tissue.plot.programmes import programmes
    from mscapps.tissue.plot.region_levels import region_levels
    from mscapps.tissue.report.viewer import explore

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "brain.plot.map_differences": "map_differences",
        "brain.plot.maps": "network_matches networks view_networks",
        "brain.plot.time_courses": "time_courses",
        "figures.diagnostics": "bic selection stability",
        "image.plot.results": "atom_usage denoised mosaic",
        "tissue.plot.atlas": "atlas",
        "tissue.plot.cell_types": "cell_type_map cell_type_shares cell_types",
        "tissue.plot.levels": "section_levels",
        "tissue.plot.maps": "atoms regions",
        "tissue.plot.programmes": "programmes",
        "tissue.plot.region_levels": "region_levels",
        "tissue.report.viewer": "explore",
    },
)
