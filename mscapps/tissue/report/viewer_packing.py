"""Fit the spots, their values and the images into the bytes that the tissue viewer may take."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from mscapps.report.viewers import MAX_PACKED_BYTES, deflated, jpeg_address
from mscapps.tissue.plot.sections import Section, displayable

# Positions are whole steps, of which the longer side of a section has this many.
_STEPS = 2**16 - 1
# An image has at most the first number of pixels, and all images together at most the second.
_MAX_IMAGE_PIXELS, _MAX_TOTAL_PIXELS = 3e6, 6e6
# The spots' names, positions and categories may take this share of the bytes, and their values the rest.
_SHARE_FOR_SPOTS = 0.75
_N_SAMPLED_SPOTS = 20_000
# Values are kept up to this many times the range of the colours, so that outliers leave enough shades.
_HEADROOM = 16


@dataclass(frozen=True)
class Division:
    """A category for each spot, or -1. `colours` may end with one more, for the spots without any."""

    group: str
    title: str
    codes: np.ndarray
    names: list[str]
    colours: list[str]
    markers: list[list[str]] | None = None
    is_chosen: bool = False


@dataclass(frozen=True)
class Measure:
    """A number for each spot, with colours from `low` to `high`. `genes` are lists with their headings."""

    group: str
    title: str
    values: np.ndarray
    low: Any
    high: Any
    unit: str
    suffix: str = ""
    genes: Sequence[tuple[str, list[str]]] = ()


def pack(
    names: pd.Index, sections: list[Section], divisions: list[Division], measures: list[Measure]
) -> dict[str, Any]:
    """Return the viewer's data. If all would not fit, values are pooled, and after that spots left out."""
    n_images = sum(section.image is not None for section in sections)
    max_pixels = min(_MAX_IMAGE_PIXELS, _MAX_TOTAL_PIXELS / max(n_images, 1))
    frames = [_frame(section, max_pixels) for section in sections]
    room = MAX_PACKED_BYTES - sum(len(frame.get("image", "")) * 3 // 4 for frame in frames)
    places, curve = np.zeros((len(names), 2), np.uint16), np.zeros(len(names), np.int64)
    for number, section in enumerate(sections):
        places[section.spots] = np.rint((section.tree.data - section.window[0]) / _step(section))
        curve[section.spots] = number << 32 | _z_order(places[section.spots])
    order = np.argsort(curve, kind="stable")

    def about(spots: np.ndarray) -> list[np.ndarray]:
        text = np.frombuffer(
            json.dumps(list(map(str, names[spots])), separators=(",", ":")).encode(), np.uint8
        )
        return [text, *places[spots].T, *(_codes(division, spots) for division in divisions)]

    # Spots that follow each other along the curve are neighbours, so runs of them compress as the whole does.
    sample = order[np.arange(len(order)) // 500 % max(len(order) // _N_SAMPLED_SPOTS, 1) == 0]
    spot_bytes = _size(about(sample)) / len(sample)
    n_shown = min(int(_SHARE_FOR_SPOTS * room / spot_bytes), len(order))
    shown = order[np.arange(n_shown) * len(order) // n_shown]
    text, x, y, *codes = arrays = about(shown)
    room -= _size(arrays) if n_shown < len(order) else int(spot_bytes * n_shown)
    value_bytes = _size([_quantised(one, one.values[sample])["bytes"] for one in measures]) / len(sample)
    starts_pool = np.ones(n_shown, bool)
    if value_bytes * n_shown > room:
        # Averages hardly compress, and marking the pools takes up to a quarter of a byte for each spot.
        starts_pool = _pool_starts(curve[shown], (room - n_shown // 4) // len(measures))
    starts = np.flatnonzero(starts_pool)
    pool_sizes = np.diff(starts, append=n_shown)

    bounds = np.searchsorted(curve[shown] >> 32, np.arange(len(sections) + 1))
    for frame, start, stop in zip(frames, bounds, bounds[1:], strict=False):
        frame |= {"start": start, "stop": stop, "diameter": frame["diameter"] * (len(order) / n_shown) ** 0.5}
    return {
        "names": text,
        "namesRepeat": not names.is_unique,
        "x": x,
        "y": y,
        "startsPool": starts_pool.astype(np.uint8),
        "sections": frames,
        "divisions": [_described(division, own) for division, own in zip(divisions, codes, strict=True)],
        "measures": [
            _quantised(measure, np.add.reduceat(measure.values[shown], starts) / pool_sizes)
            for measure in measures
        ],
        "remarks": _remarks(len(order), n_shown, len(starts)),
    }


def _remarks(n_spots: int, n_shown: int, n_pools: int) -> list[str]:
    remarks = []
    if n_shown < n_spots:
        remarks.append(
            f"To keep this file small, the viewer has {n_shown:,} of the {n_spots:,} spots, spread evenly. "
            "Only those can be labelled."
        )
    if n_pools < n_shown:
        remarks.append(
            "To keep this file small, the values of programmes, genes and shares were pooled: each is the "
            f"mean of about {n_shown / n_pools:.2g} neighbouring spots. Every spot shown keeps its own "
            "place, region and name."
        )
    return remarks


def _size(arrays: list[np.ndarray]) -> int:
    return sum(len(deflated(array.tobytes())) for array in arrays)


def _step(section: Section) -> float:
    return float(np.ptp(section.window, axis=0).max() / _STEPS)


def _z_order(places: np.ndarray) -> np.ndarray:
    """Interleave the bits of x and y, so that places which share their leading bits share a rectangle."""
    spread = places.astype(np.int64)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        spread = (spread | spread << shift) & mask
    return spread[:, 0] | spread[:, 1] << 1


def _pool_starts(curve: np.ndarray, max_pools: int) -> np.ndarray:
    """Mark the first spot of each of the smallest rectangles of which there are at most `max_pools`."""
    for shift in range(33):
        starts = np.diff(curve >> shift, prepend=-1) != 0
        if starts.sum() <= max_pools:
            break
    return starts


def _codes(division: Division, spots: np.ndarray) -> np.ndarray:
    """Return the spots' codes, where the one after the last stands for no category."""
    n_categories = len(division.names)
    codes = division.codes[spots].astype(np.int32) % (n_categories + 1)
    return codes.astype(np.uint8 if n_categories < 256 else np.int32)


def _described(division: Division, codes: np.ndarray) -> dict[str, Any]:
    sizes = np.bincount(division.codes[division.codes >= 0], minlength=len(division.names))
    shared = {name: getattr(division, name) for name in ("group", "title", "names", "colours", "markers")}
    return shared | {"codes": codes, "sizes": sizes.tolist(), "isChosen": division.is_chosen}


def _quantised(measure: Measure, values: np.ndarray) -> dict[str, Any]:
    """Store each value in a byte b, as ``low + (b / 255) ** power * (top - low)``.

    Small whole numbers are kept exactly. Otherwise the steps are finest among the many low values.
    """
    start = float(measure.low)
    end = float(measure.high) if measure.high > start else start + 1
    low, top, power = 0.0, 255.0, 1
    if values.min() < 0 or values.max() > 255 or (values != np.rint(values)).any():
        low, power = float(values.min()), 2
        top = max(min(float(values.max()), start + _HEADROOM * (end - start)), end, low + 1e-9)
    levels = np.rint(255 * np.clip((values - low) / (top - low), 0, 1) ** (1 / power)).astype(np.uint8)
    shared = {name: getattr(measure, name) for name in ("group", "title", "unit", "suffix", "genes")}
    scale = {"low": low, "top": top, "power": power, "from": start, "to": end}
    return shared | scale | {"bytes": levels, "isClipped": bool(values.max() > top)}


def _frame(section: Section, max_pixels: float) -> dict[str, Any]:
    """Describe a section in steps from the corner of its window, with the part of its image that is in it."""
    step = _step(section)
    frame = {
        "name": section.name,
        "size": (np.ptp(section.window, axis=0) / step).tolist(),
        "diameter": section.diameter / step,
        "microns": section.microns_per_unit and section.microns_per_unit * step,
    }
    if section.image is None:
        return frame
    shape = section.image.shape[1::-1]
    left, top = first = np.clip(np.floor(section.window[0] * section.image_scale), 0, shape).astype(int)
    right, bottom = last = np.clip(np.ceil(section.window[1] * section.image_scale), 0, shape).astype(int)
    pixels = displayable(section.image[top:bottom, left:right])
    if not pixels.size:
        return frame
    if pixels.ndim == 2:
        grey = np.nan_to_num(pixels.astype(np.float32))
        pixels = np.rint(255 * (grey - grey.min()) / (np.ptp(grey) or 1)).astype(np.uint8)
    image = Image.fromarray(pixels).convert("RGB")
    shrink = min((max_pixels / image.width / image.height) ** 0.5, 1)
    image.thumbnail((max(image.width * shrink, 1), max(image.height * shrink, 1)))
    box = np.concatenate(
        [first / section.image_scale - section.window[0], (last - first) / section.image_scale]
    )
    return frame | {"image": jpeg_address(np.asarray(image)), "imageBox": (box / step).tolist()}
