"""One self-contained HTML page about a fit."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.report.brain_page import brain
    from mscapps.report.image_page import denoising
    from mscapps.report.tissue_page import tissue

__all__ = ["brain", "denoising", "tissue"]
__getattr__, __dir__ = exports(
    __name__, {"brain": "brain_page", "denoising": "image_page", "tissue": "tissue_page"}
)
