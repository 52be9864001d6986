"""Simulated data with a known truth."""

from mscapps.datasets.paper import make_gaussian, make_poisson, subspace_distance

__all__ = ["make_gaussian", "make_poisson", "subspace_distance"]
