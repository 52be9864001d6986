"""Tools: what a user asks for."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.tl.tables import match_annotation, rank_genes
    from mscapps.tl.tissue_fit import fit
    from mscapps.tl.tissue_projection import project
    from mscapps.tl.tissue_regions import regions

__all__ = ["fit", "match_annotation", "project", "rank_genes", "regions"]
__getattr__, __dir__ = exports(
    __name__,
    {
        "fit": "tissue_fit",
        "match_annotation": "tables",
        "project": "tissue_projection",
        "rank_genes": "tables",
        "regions": "tissue_regions",
    },
)
