"""Divide an image file into scenes, each with its own noise, and those into chunks that fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from mscapps.image.pixels.picture import MIN_SIDE, ChannelAxis, Picture, as_picture, checked_axis
from mscapps.messages import Message, warn
from mscapps.text.files import require_memory

# This allows for the image, the result and the working copies.
BYTES_PER_VALUE = 24
# These axes separate scenes: regions, positions, the tiles of a mosaic, and channels that are each in colour.
_UNRELATED_AXES = "RPMC"
# A deep volume is denoised in slabs of about this many values, within these numbers of planes.
_SLAB_VALUES = 2**23
_MIN_SLAB_PLANES = 16
_MAX_SLAB_PLANES = 64
# A long series is fitted on a slab's worth of planes, in this many runs.
_SAMPLED_RUNS = 4
# A slab borrows this many planes from each neighbour, so that its own planes have patches on both sides.
_MARGIN_PLANES = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Position:
    """One image in a file, such as a stage position. It is read one plane at a time.

    `axes` names the axes with tifffile's letters. The first `n_outer` of them number the planes, and `plane`
    reads the plane with a given number. `alpha` is None if the file does not say whether the last channel is
    transparency. `no_data` is the value, if any, that the file declares to mean "no data".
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
        """The numbers of all the planes, in the shape of the outer axes."""
        return np.arange(prod(self.shape[: self.n_outer])).reshape(self.shape[: self.n_outer])

    def read(self, planes: np.ndarray) -> np.ndarray:
        """Read the planes with these numbers, into an array whose first axes are those of `planes`."""
        pixels = np.empty((planes.size, *self.plane_shape), self.dtype)
        for place, number in enumerate(planes.flat):
            pixels[place] = self.plane(int(number))
        return pixels.reshape(planes.shape + self.plane_shape)

    def channel_axis(self, given: ChannelAxis) -> int | None:
        """Return the axis of channels: the `given` one or, for "auto", the file's own."""
        if given != "auto":
            return checked_axis(given, self.shape)
        for letter in "SC":
            if letter in self.axes:
                return self.axes.index(letter)
        # No image is so narrow, so these are channels that the file does not name.
        if len(self.shape) > 2 and self.shape[-1] < MIN_SIDE:
            return len(self.shape) - 1
        return None

    def has_alpha(self, channel_axis: int | None, given: bool | None) -> bool | None:
        """Return whether the last channel is transparency, or None if the pixels must decide."""
        if given is not None:
            return given
        return self.alpha if channel_axis == self.channel_axis("auto") else False

    def picture(self, pixels: np.ndarray, channel_axis: int | None, alpha: bool | None) -> Picture:
        """Wrap pixels that were read from this image, and mark its no-data value as missing."""
        known = pixels if self.no_data is None else np.ma.masked_equal(pixels, self.no_data)
        return as_picture(known, channel_axis, alpha)


@dataclass(frozen=True)
class ImageFile:
    """An open image file.

    `files` lists all the files that hold its pixels. `left_out` describes the contents that a denoised copy
    will lack.
    """

    path: Path
    positions: list[Any]
    files: list[Path]
    left_out: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Chunk:
    """Planes that are denoised together: their numbers, and a mask of those whose results are `kept`."""

    planes: np.ndarray
    kept: np.ndarray


@dataclass
class Scene:
    """The volumes of one place, such as the time points of a stage position, which share one noise model.

    `volumes` holds plane numbers, with one volume at each index of its first axis. `depth_axis` and
    `channel_axis` refer to a single volume.
    """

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
        """The number of values at one depth, counting all channels."""
        return self.volumes[0].size // self.depth * prod(self.position.plane_shape)

    @property
    def slab_depth(self) -> int:
        """The largest number of planes that are denoised at once."""
        return int(np.clip(_SLAB_VALUES // self.plane_size, _MIN_SLAB_PLANES, _MAX_SLAB_PLANES))

    def chunks(self) -> list[Chunk]:
        """Divide the scene into whole volumes or, if they are deep, into overlapping slabs."""
        n_slabs = 1
        if self.depth > self.slab_depth:
            n_slabs = ceil(self.depth / (self.slab_depth - 2 * _MARGIN_PLANES))
        edges = np.linspace(0, self.depth, n_slabs + 1).astype(int)
        chunks = []
        for volume in self.volumes:
            for start, stop in pairwise(edges):
                planes = self._slab(volume, start - _MARGIN_PLANES, stop + _MARGIN_PLANES)
                chunks.append(Chunk(planes, np.isin(planes, self._slab(volume, start, stop))))
        return chunks

    def picture(self, planes: np.ndarray) -> Picture:
        """Read the planes with these numbers as one image."""
        return self._as_picture(self.position.read(planes))

    def sample(self) -> Picture:
        """Join runs of planes from all along the scene side by side, so that a fit sees any bleaching."""
        length = min(self.depth, self.slab_depth // _SAMPLED_RUNS)
        starts = range(0, self.depth - length + 1, length)
        runs = [self._slab(volume, start, start + length) for volume in self.volumes for start in starts]
        count = min(len(runs), self.slab_depth // length)
        chosen = [self.position.read(runs[int((n + 0.5) * len(runs) / count)]) for n in range(count)]
        sides = [axis for axis in range(chosen[0].ndim) if axis != self.channel_axis][-2:]
        return self._as_picture(np.concatenate(chosen, max(sides, key=lambda axis: chosen[0].shape[axis])))

    def _slab(self, volume: np.ndarray, start: int, stop: int) -> np.ndarray:
        if self.depth_axis is None:
            return volume
        return volume.take(range(max(start, 0), min(stop, self.depth)), self.depth_axis)

    def _as_picture(self, pixels: np.ndarray) -> Picture:
        picture = self.position.picture(pixels, self.channel_axis, self.alpha)
        # If alpha had to be guessed from the pixels, the first guess holds for the whole scene.
        self.alpha = picture.alpha
        return picture


def scenes_of(image: ImageFile, channel_axis: ChannelAxis, alpha: bool | None) -> list[Scene]:
    """List the scenes of a file, and refuse any whose chunks would not fit in memory."""
    scenes = []
    for number, position in enumerate(image.positions, 1):
        volumes, depth, channels = _arrange_planes(image.path, position, channel_axis)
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


def _arrange_planes(
    path: Path, position: Position, channel_axis: ChannelAxis
) -> tuple[np.ndarray, int | None, int | None]:
    """Arrange an image's plane numbers by scene, by time point and then by the axes of a volume.

    Also return which axis of a volume is its depth, and which holds its channels.
    """
    axes, n_outer = position.axes, position.n_outer
    channels = position.channel_axis(channel_axis)
    leading = [axis for axis in range(len(axes)) if axis != channels][:-2]
    unrelated = [axis for axis in leading if axis < n_outer and axes[axis] in _UNRELATED_AXES]
    related = [axis for axis in leading if axis not in unrelated]
    # Without a Z axis, time serves as depth, because successive frames are as alike as adjacent planes.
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
