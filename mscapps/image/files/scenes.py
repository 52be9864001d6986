"""Divide an image file into scenes, each with its own noise, and those into parts that fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from mscapps.image.pixels.picture import SMALLEST_SIDE, ChannelAxis, Picture, as_picture, checked_axis
from mscapps.messages import Message, warn
from mscapps.text.files import require_memory

# The image, the result and the working copies.
BYTES_PER_VALUE = 24
# In tifffile's letters: regions, positions, the tiles of a mosaic, and channels that are each in colour.
_UNRELATED_AXES = "RPMC"
# A deep volume is denoised in slabs of about this many values, within these numbers of planes.
_SLAB_VALUES = 2**23
_FEWEST_PLANES = 16
_MOST_PLANES = 64
# A long series is fitted on a slab's worth of planes, in this many runs.
_SAMPLED_RUNS = 4
# Planes that a slab borrows from each neighbour, so that its own have patches on both sides.
_MARGIN = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Position:
    """One image of a file. Its first `n_outer` axes number the planes, which are read one at a time.

    `axes` has tifffile's letters. `alpha` is None where the file leaves it to the pixels.
    """

    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype
    plane: Callable[[int], np.ndarray]
    n_outer: int = 0
    alpha: bool | None = False
    no_data: float | None = None
    name: str = ""

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return self.shape[self.n_outer :]

    @property
    def planes(self) -> np.ndarray:
        return np.arange(prod(self.shape[: self.n_outer])).reshape(self.shape[: self.n_outer])

    def read(self, planes: np.ndarray) -> np.ndarray:
        pixels = np.empty((planes.size, *self.plane_shape), self.dtype)
        for place, number in enumerate(planes.flat):
            pixels[place] = self.plane(int(number))
        return pixels.reshape(planes.shape + self.plane_shape)

    def channel_axis(self, given: ChannelAxis) -> int | None:
        """The file's own axis of channels stands where none is given."""
        if given != "auto":
            return checked_axis(given, self.shape)
        for letter in "SC":
            if letter in self.axes:
                return self.axes.index(letter)
        # No image is so narrow, so these are channels that the file does not name.
        if len(self.shape) > 2 and self.shape[-1] < SMALLEST_SIDE:
            return len(self.shape) - 1
        return None

    def has_alpha(self, channel_axis: int | None, given: bool | None) -> bool | None:
        if given is not None:
            return given
        return self.alpha if channel_axis == self.channel_axis("auto") else False

    def picture(self, pixels: np.ndarray, channel_axis: int | None, alpha: bool | None) -> Picture:
        known = pixels if self.no_data is None else np.ma.masked_equal(pixels, self.no_data)
        return as_picture(known, channel_axis, alpha)


@dataclass(frozen=True)
class ImageFile:
    """An open file. `files` are all that hold its pixels, and `left_out` says what a copy will lack."""

    path: Path
    positions: list[Any]
    files: list[Path]
    left_out: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Chunk:
    """The numbers of planes that are denoised together, and which of the results to keep."""

    planes: np.ndarray
    kept: np.ndarray


@dataclass
class Scene:
    """Volumes of one place, as the numbers of their planes. The two axes are those of one volume."""

    position: Position
    name: str
    volumes: np.ndarray
    depth_axis: int | None
    channel_axis: int | None
    alpha: bool | None

    @property
    def depth(self) -> int:
        return 1 if self.depth_axis is None else self.volumes.shape[1 + self.depth_axis]

    @property
    def plane_size(self) -> int:
        """The values at one depth, in all channels."""
        return self.volumes[0].size // self.depth * prod(self.position.plane_shape)

    @property
    def slab_depth(self) -> int:
        return int(np.clip(_SLAB_VALUES // self.plane_size, _FEWEST_PLANES, _MOST_PLANES))

    def chunks(self) -> list[Chunk]:
        """Each volume whole or, if it is deep, in overlapping slabs."""
        n_slabs = 1
        if self.depth > self.slab_depth:
            n_slabs = ceil(self.depth / (self.slab_depth - 2 * _MARGIN))
        edges = np.linspace(0, self.depth, n_slabs + 1).astype(int)
        chunks = []
        for volume in self.volumes:
            for start, stop in pairwise(edges):
                planes = self._cut(volume, start - _MARGIN, stop + _MARGIN)
                chunks.append(Chunk(planes, np.isin(planes, self._cut(volume, start, stop))))
        return chunks

    def picture(self, planes: np.ndarray) -> Picture:
        return self._checked(self.position.read(planes))

    def sample(self) -> Picture:
        """Runs of planes from all along the scene, side by side, so a fit sees it bright and bleached."""
        length = min(self.depth, self.slab_depth // _SAMPLED_RUNS)
        starts = range(0, self.depth - length + 1, length)
        runs = [self._cut(volume, start, start + length) for volume in self.volumes for start in starts]
        count = min(len(runs), self.slab_depth // length)
        chosen = [self.position.read(runs[int((n + 0.5) * len(runs) / count)]) for n in range(count)]
        sides = [axis for axis in range(chosen[0].ndim) if axis != self.channel_axis][-2:]
        return self._checked(np.concatenate(chosen, max(sides, key=lambda axis: chosen[0].shape[axis])))

    def _cut(self, volume: np.ndarray, start: int, stop: int) -> np.ndarray:
        if self.depth_axis is None:
            return volume
        return volume.take(range(max(start, 0), min(stop, self.depth)), self.depth_axis)

    def _checked(self, pixels: np.ndarray) -> Picture:
        picture = self.position.picture(pixels, self.channel_axis, self.alpha)
        # Where the pixels had to decide, they decide once.
        self.alpha = picture.alpha
        return picture


def scenes_of(image: ImageFile, channel_axis: ChannelAxis, alpha: bool | None) -> list[Scene]:
    scenes = []
    for number, position in enumerate(image.positions, 1):
        volumes, depth, channels = _arranged(image.path, position, channel_axis)
        transparent = position.has_alpha(position.channel_axis(channel_axis), alpha)
        for part, own in enumerate(volumes, 1):
            name = position.name or f"position {number}"
            if len(volumes) > 1:
                name += f", part {part}"
            scene = Scene(position, name, own, depth, channels, transparent)
            require_memory(
                image.path, BYTES_PER_VALUE * scene.plane_size * min(scene.depth, scene.slab_depth)
            )
            scenes.append(scene)
    if len(scenes) == 1:
        scenes[0].name = ""
    return scenes


def _arranged(
    path: Path, position: Position, channel_axis: ChannelAxis
) -> tuple[np.ndarray, int | None, int | None]:
    """Plane numbers by scene, time point and the axes of a volume; and a volume's depth and channel axes."""
    axes, n_outer = position.axes, position.n_outer
    channels = position.channel_axis(channel_axis)
    leading = [axis for axis in range(len(axes)) if axis != channels][:-2]
    unrelated = [axis for axis in leading if axis < n_outer and axes[axis] in _UNRELATED_AXES]
    related = [axis for axis in leading if axis not in unrelated]
    # Without Z, neighbours in time are as alike as neighbours in depth.
    depth = max(related, key=lambda axis: (axis >= n_outer, axes[axis] == "Z", axis), default=None)
    times = [axis for axis in related if axis != depth and axis < n_outer]
    if channel_axis == "auto" and channels is None and times and "Q" in axes:
        warn(
            f"{path} does not name the axes of its shape {position.shape}, so they are taken as time "
            "points, planes, rows and columns.",
            Message("If one holds channels, pass `channel_axis`."),
        )
    inner = [axis for axis in range(len(axes)) if axis not in unrelated + times]
    outer = [axis for axis in inner if axis < n_outer]
    counts = [prod(position.shape[axis] for axis in group) for group in (unrelated, times)]
    planes = position.planes.transpose(unrelated + times + outer)
    return (
        planes.reshape(*counts, *(position.shape[axis] for axis in outer)),
        inner.index(depth) if depth in outer else None,
        inner.index(channels) if channels in inner else None,
    )
