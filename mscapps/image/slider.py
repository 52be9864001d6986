"""Gather the planes that the report's before-and-after slider shows."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mscapps.image.pixels.picture import Picture
from mscapps.image.plot.results import as_rgb, stretched
from mscapps.messages import counted
from mscapps.report.page import Part
from mscapps.report.phrases import when
from mscapps.report.viewers import MAX_PACKED_BYTES, Viewer

# Noise neither compresses nor survives resampling, so planes are cropped or left out, and never shrunk.
# The three pictures of each plane share two thirds of the bytes, since the figures of noise are large too.
_MAX_VALUES = MAX_PACKED_BYTES * 2 // 9
# A stack keeps this many planes before it keeps whole ones.
_MIN_PLANES = 8
_CAPTION = (
    "Drag the line to compare. Scroll or pinch to zoom, and drag elsewhere to move. Both sides have the same "
    "contrast, and the residual is what was removed."
)


def slider_part(picture: Picture, clean: np.ndarray, ratios: ArrayLike) -> Part:
    """Return the slider, and the sentences with which the report opens.

    `ratios` are each channel's size of what was removed over that of its noise, or NaN if it has none.
    """
    return Part([Viewer("image", _CAPTION, partial(_gather, picture, clean))], summary=_summary(ratios))


def _summary(ratios: ArrayLike) -> str:
    known = np.asarray(ratios, float)[np.isfinite(ratios)]
    if not known.size:
        return "The noise was taken as zero, so the image was left unchanged."
    shares = " to ".join(dict.fromkeys(f"{ratio:.0%}" for ratio in (known.min(), known.max())))
    return (
        f"The image was denoised, and what was removed is {shares} as strong as the modelled noise. Far "
        "above 100% means that detail was lost, and far below it that noise remains."
    )


def _gather(picture: Picture, clean: np.ndarray) -> dict[str, Any]:
    n_planes, n_rows, n_columns, n_channels = picture.volume.shape
    n_colours = 3 if n_channels in (2, 3) else 1
    # Many channels are shown as their mean, but all of them have to be in memory for that.
    max_pixels = _MAX_VALUES // max(n_colours, n_channels // 3)
    n_shown = min(max(max_pixels // (n_rows * n_columns), _MIN_PLANES), n_planes)
    planes = np.linspace(0, n_planes - 1, n_shown).round().astype(int)
    area = max_pixels // n_shown
    height = min(n_rows, max(int(area**0.5), area // n_columns))
    width = min(n_columns, area // height)
    top, left = (n_rows - height) // 2, (n_columns - width) // 2

    # The planes are laid end to end, so that they all get one scale.
    before, after = (
        np.concatenate(
            [volume[plane, top : top + height, left : left + width] for plane in planes], dtype="f4"
        )
        for volume in (picture.volume, picture.as_volume(clean))
    )
    is_known = np.isfinite(before) & np.isfinite(after)
    after = np.where(np.isfinite(after), after, np.median(after[is_known]) if is_known.any() else 0)
    before = np.where(is_known, before, after)
    residual = before - after
    # A few hot pixels must not set the scale.
    limit = float(np.quantile(np.abs(residual), 0.997) or np.abs(residual).max() or 1)
    noisy, denoised = stretched(before, after), stretched(after, after)
    pictures = {"Noisy": noisy, "Denoised": denoised, "Residual": as_rgb(0.5 + residual / (2 * limit))}
    remarks = [
        when(n_shown < n_planes, f"To keep this file small, it has {n_shown} of the {n_planes:,} planes."),
        when(
            (height, width) != (n_rows, n_columns),
            f"To keep this file small, it has the middle {height:,} × {width:,} of the {n_rows:,} × "
            f"{n_columns:,} pixels.",
        ),
        when(n_channels > 3, f"The mean of the {counted(n_channels, 'channel')} is shown."),
        when(n_channels == 2, "The first channel is magenta, and the second is green."),
        when(not is_known.all(), "Missing values are shown as they are in the result."),
    ]
    return {
        "size": [width, height],
        "planes": planes.tolist(),
        "nColours": n_colours,
        "pictures": {
            name: np.rint(255 * rgb[..., :n_colours]).astype(np.uint8) for name, rgb in pictures.items()
        },
        "residualLimit": limit,
        "remarks": list(filter(None, remarks)),
    }
