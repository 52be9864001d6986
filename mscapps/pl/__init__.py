"""Plots of atoms on their tissue, brain or image, and of the fit."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.pl.diagnostics import bic
    from mscapps.pl.tissue_atlas import atlas
    from mscapps.pl.tissue_maps import atoms, regions
    from mscapps.pl.tissue_programmes import programmes

__all__ = ["atlas", "atoms", "bic", "programmes", "regions"]
__getattr__, __dir__ = exports(
    __name__,
    {
        "atlas": "tissue_atlas",
        "atoms": "tissue_maps",
        "bic": "diagnostics",
        "programmes": "tissue_programmes",
        "regions": "tissue_maps",
    },
)
