"""Model-based sparse coding for neuroimaging and spatial omics."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps import datasets, io, pl, report, tl
    from mscapps.loading import load
    from mscapps.model import MSC
    from mscapps.tl.brain_networks import BrainNetworks

__version__ = "0.1.0"
__all__ = ["MSC", "BrainNetworks", "datasets", "io", "load", "pl", "report", "tl"]
__getattr__, __dir__ = exports(
    __name__,
    {name: name for name in __all__}
    | {"MSC": "model", "BrainNetworks": "tl.brain_networks", "load": "loading"},
)
