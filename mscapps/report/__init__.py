"""Write a self-contained HTML report on a fit."""

from typing import TYPE_CHECKING

from mscapps.lazy import exports

if TYPE_CHECKING:
    from mscapps.brain.report.page import brain
    from mscapps.image.report import denoising
    from mscapps.tissue.report.page import tissue

__all__, __getattr__, __dir__ = exports(
    __name__, {"brain.report.page": "brain", "image.report": "denoising", "tissue.report.page": "tissue"}
)
