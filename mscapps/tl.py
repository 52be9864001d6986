"""Tools: what a user asks for."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.brain.compare.permutation import compare_groups
    from mscapps.brain.networks import BrainNetworks
    from mscapps.brain.tables import match_events, match_networks
    from mscapps.image.denoise import Denoiser, denoise
    from mscapps.image.inpaint import inpaint
    from mscapps.tissue.conditions import compare_conditions
    from mscapps.tissue.expected import expected_counts
    from mscapps.tissue.fit import fit
    from mscapps.tissue.gene_sets import rank_gene_sets
    from mscapps.tissue.levels import section_levels
    from mscapps.tissue.project import project
    from mscapps.tissue.regions.divide import regions
    from mscapps.tissue.tables import match_annotation, rank_genes

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "brain.compare.permutation": "compare_groups",
        "brain.networks": "BrainNetworks",
        "brain.tables": "match_events match_networks",
        "image.denoise": "Denoiser denoise",
        "image.inpaint": "inpaint",
        "tissue.conditions": "compare_conditions",
        "tissue.expected": "expected_counts",
        "tissue.fit": "fit",
        "tissue.gene_sets": "rank_gene_sets",
        "tissue.levels": "section_levels",
        "tissue.project": "project",
        "tissue.regions.divide": "regions",
        "tissue.tables": "match_annotation rank_genes",
    },
)
