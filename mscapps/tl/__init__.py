"""Tools: what a user asks for."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.tl.brain_networks import BrainNetworks
    from mscapps.tl.brain_tables import match_events, match_networks
    from mscapps.tl.denoising import Denoiser, denoise
    from mscapps.tl.inpainting import inpaint
    from mscapps.tl.tables import match_annotation, rank_genes
    from mscapps.tl.tissue_fit import fit
    from mscapps.tl.tissue_projection import project
    from mscapps.tl.tissue_regions import regions

__all__ = [
    "BrainNetworks",
    "Denoiser",
    "denoise",
    "fit",
    "inpaint",
    "match_annotation",
    "match_events",
    "match_networks",
    "project",
    "rank_genes",
    "regions",
]
__getattr__, __dir__ = exports(
    __name__,
    {
        "BrainNetworks": "brain_networks",
        "Denoiser": "denoising",
        "denoise": "denoising",
        "fit": "tissue_fit",
        "inpaint": "inpainting",
        "match_annotation": "tables",
        "match_events": "brain_tables",
        "match_networks": "brain_tables",
        "project": "tissue_projection",
        "rank_genes": "tables",
        "regions": "tissue_regions",
    },
)
