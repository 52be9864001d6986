"""Plots."""

from mscapps.pl.diagnostics import bic
from mscapps.pl.tissue_atlas import atlas
from mscapps.pl.tissue_maps import atoms, regions
from mscapps.pl.tissue_programmes import programmes

__all__ = ["atlas", "atoms", "bic", "programmes", "regions"]
