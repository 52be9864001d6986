"""Draw a figure once, both to embed in a report and to save beside it."""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from mscapps.figures.output import TEXT_STAYS_TEXT, laid_out

_DPI = 200
# This is above the usual 96, because the figures use small type that is meant for print.
_SCREEN_PIXELS_PER_INCH = 125
_MAX_PNG_BYTES = 250_000
# The default level takes about twice as long, for files that are hardly smaller.
_QUICK_PNG = {"compress_level": 3}


class Embedded(NamedTuple):
    """A figure as a ``data:`` URL, with its width on the page in CSS pixels."""

    address: str
    width: int


def render(draw: Callable[..., Any], stem: Path | None) -> Embedded:
    """Draw a figure for embedding. If `stem` is given, also save it there as PNG and PDF."""
    with plt.ioff(), mpl.rc_context(TEXT_STAYS_TEXT):
        axes = np.ravel(np.array(draw(show=False, save=False), dtype=object))[0]
        figure = axes.figure.figure  # The axes may be in a subfigure.
        try:
            png = io.BytesIO()
            with laid_out(figure) as bounds:
                figure.savefig(
                    png, format="png", dpi=_DPI, bbox_inches=bounds, facecolor="white", pil_kwargs=_QUICK_PNG
                )
                if stem is not None:
                    stem.parent.mkdir(exist_ok=True)
                    stem.with_suffix(".png").write_bytes(png.getvalue())
                    figure.savefig(stem.with_suffix(".pdf"), dpi=_DPI, bbox_inches=bounds)
        finally:
            plt.close(figure)
    kind, content = "png", png
    with Image.open(png) as image:
        if len(png.getvalue()) > _MAX_PNG_BYTES:
            # JPEG keeps the report small enough to send by email.
            kind, content = "jpeg", io.BytesIO()
            image.convert("RGB").save(content, kind, quality=88, subsampling=0)
        width = image.width * _SCREEN_PIXELS_PER_INCH // _DPI
    return Embedded(f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}", width)
