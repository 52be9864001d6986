"""Arrange the pages of a ScanImage recording by volume, slice, frame and channel.

Its settings describe the recording that was planned. The file may hold less, because the recording was
stopped or split into files, so the pages that are there decide how long it is.
"""

import re
from pathlib import Path
from typing import Any

import tifffile

from mscapps.messages import counted, note, warn

# ScanImage 2015 and earlier write only classic TIFF, whose links between pages fail above this size.
MAX_LINKED_BYTES = 2**31
# Each version has its own name for a setting. These are listed from the newest version to the oldest.
_CHANNEL_LIST = "channelSave|channelsSave"
_N_CHANNELS = "numberOfChannelsSave"
_N_SLICES = "actualNumSlices|numSlices|stackNumSlices|numberOfZSlices"
_N_FRAMES = "framesPerSlice|acqNumFrames|numberOfFrames"
_N_AVERAGED = "logAverageFactor|acqNumAveragedFrames|numAvgFramesSave"
_IS_STACK = r"hStackManager\.enable"
_IS_FAST_STACK = r"hFastZ\.enable|fastZEnable"
_HAS_FLYBACK = "discardFlybackFrames|fastZDiscardFlybackFrames"
_N_FLYBACK = "numDiscardFlybackFrames|fastZNumDiscardFrames"


class _Settings:
    """The settings in the text of a file's first page."""

    def __init__(self, page: Any) -> None:
        self._text = f"{page.software}\n{page.description}"

    def values(self, names: str) -> list[int]:
        """Return the whole numbers of the first of these settings that is there. Inf gives none."""
        for name in names.split("|"):
            if found := re.search(rf'\b{name}"? *[=:] *(\[[^\]]*\]|\w+)', self._text):
                text = found[1].replace("true", "1").replace("false", "0")
                return list(map(int, re.findall(r"\d+", text)))
        return []

    def number(self, names: str, default: int = 0) -> int:
        return next(iter(self.values(names)), default)

    @property
    def n_channels(self) -> int:
        return self.number(_N_CHANNELS) or len(self.values(_CHANNEL_LIST))


def is_recording(tiff: tifffile.TiffFile) -> bool:
    """Tell whether ScanImage wrote a file. One that another program saved again may only repeat its text."""
    if tiff.is_shaped or tiff.is_imagej or tiff.is_ome:
        return False
    return tiff.pages.first.is_scanimage or _Settings(tiff.pages.first).n_channels > 0


def recording(tiff: tifffile.TiffFile, path: Path) -> tifffile.TiffPageSeries:
    """Return all the pages of a recording as one series. Channels take turns, page by page."""
    first = tiff.pages.first
    settings = _Settings(first)
    pages = _all_pages(tiff)
    n_channels = settings.n_channels if 0 < settings.n_channels <= len(pages) else 1
    n_frames, n_extra = divmod(len(pages), n_channels)
    if n_extra:
        warn(f"The last frame of {path} has only {n_extra} of its {n_channels} channels, and is left out.")
    shape = (*_nesting(settings, n_frames, path), n_channels, *first.shape)
    whole = pages[: n_frames * n_channels]
    return tifffile.TiffPageSeries(whole, shape, first.dtype, f"IZTC{first.axes}", kind="scanimage")


def _all_pages(tiff: tifffile.TiffFile) -> list[Any]:
    tiff.pages.useframes = True
    pages: list[Any] = list(tiff.pages)
    size = tiff.filehandle.size
    if tiff.is_bigtiff or size < MAX_LINKED_BYTES or len(pages) < 2:
        return pages
    # tifffile then finds the pages by their spacing, and misses the last if the file ends with it.
    first, last = tiff.pages.first, pages[-1]
    step = last.dataoffsets[0] - pages[-2].dataoffsets[0]
    offsets = tuple(offset + step for offset in last.dataoffsets)
    if offsets[-1] + first.databytecounts[-1] <= size:
        where: dict[str, Any] = {"dataoffsets": offsets, "databytecounts": first.databytecounts}
        pages.append(tifffile.TiffFrame(tiff, len(pages), keyframe=first, **where))
    return pages


def _nesting(settings: _Settings, n_frames: int, path: Path) -> tuple[int, int, int]:
    """Return the numbers of volumes, of slices in each, and of frames in each slice."""
    per_slice = settings.number(_N_FRAMES) // max(settings.number(_N_AVERAGED), 1) or 1
    n_slices = settings.number(_N_SLICES) if settings.number(_IS_STACK, 1) else 1
    if n_slices > 1 and settings.number(_IS_FAST_STACK):
        # Before it had a switch for stacks, ScanImage took one frame of each slice of a fast one.
        per_slice = per_slice if settings.values(_IS_STACK) else 1
        # The frames that are taken while the focus returns are stored too. They count as slices.
        n_flyback = settings.number(_N_FLYBACK) if settings.number(_HAS_FLYBACK, 1) else 0
        if n_flyback % per_slice:
            n_slices, per_slice = n_slices * per_slice, 1
        n_slices += n_flyback // per_slice
    if n_slices == 1 or (not n_slices and per_slice == 1):
        return 1, 1, n_frames
    if n_slices and n_frames % (n_slices * per_slice) == 0:
        return n_frames // (n_slices * per_slice), n_slices, per_slice
    if n_frames % per_slice == 0 and (not n_slices or n_frames < n_slices * per_slice):
        return 1, n_frames // per_slice, per_slice
    if n_slices:
        note(f"{path} ends within a volume, so its {counted(n_frames, 'frame')} are read as one series.")
    return 1, 1, n_frames
