"""Tools: what a user asks for."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.brain.compare.maps import MapComparison, compare_maps
    from mscapps.brain.compare.permutation import compare_groups
    from mscapps.brain.networks import BrainNetworks
    from mscapps.brain.results.clusters import network_clusters
    from mscapps.brain.results.tables import match_events, match_networks, name_networks
    from mscapps.brain.results.verdicts import find_artefacts
    from mscapps.image.denoise import Denoiser, denoise
    from mscapps.image.inpaint import inpaint
    from mscapps.tissue.cell_types.deconvolve import deconvolve
    from mscapps.tissue.cell_types.tables import rank_cell_type_genes
    from mscapps.tissue.compare.conditions import compare_conditions
    from mscapps.tissue.compare.levels import section_levels
    from mscapps.tissue.fit.fitting import fit
    from mscapps.tissue.fit.project import project
    from mscapps.tissue.regions.divide import regions
    from mscapps.tissue.regions.markers import rank_region_genes
    from mscapps.tissue.results.expected import expected_counts
    from mscapps.tissue.results.gene_sets import rank_gene_sets
    from mscapps.tissue.results.names import rename
    from mscapps.tissue.results.tables import match_annotation, rank_genes

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "brain.compare.maps": "MapComparison compare_maps",
        "brain.compare.permutation": "compare_groups",
        "brain.networks": "BrainNetworks",
        "brain.results.clusters": "network_clusters",
        "brain.results.tables": "match_events match_networks name_networks",
        "brain.results.verdicts": "find_artefacts",
        "image.denoise": "Denoiser denoise",
        "image.inpaint": "inpaint",
        "tissue.cell_types.deconvolve": "deconvolve",
        "tissue.cell_types.tables": "rank_cell_type_genes",
        "tissue.compare.conditions": "compare_conditions",
        "tissue.compare.levels": "section_levels",
        "tissue.fit.fitting": "fit",
        "tissue.fit.project": "project",
        "tissue.regions.divide": "regions",
        "tissue.regions.markers": "rank_region_genes",
        "tissue.results.expected": "expected_counts",
        "tissue.results.gene_sets": "rank_gene_sets",
        "tissue.results.names": "rename",
        "tissue.results.tables": "match_annotation rank_genes",
    },
)
