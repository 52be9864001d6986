"""Denoise a file scene by scene, a volume or a slab at a time."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from math import prod
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from mscapps.image.files.opening import open_file, open_image
from mscapps.image.files.scenes import ImageFile, Scene, scenes_of
from mscapps.image.pixels.picture import ChannelAxis, Picture
from mscapps.messages import InputError, progress_bar, warn
from mscapps.text.files import require_memory

if TYPE_CHECKING:
    from mscapps.image.denoise import Denoiser


def fit_file(model: "Denoiser", path: Any) -> None:
    with open_file(path) as image:
        first, *others = scenes_of(image, model.channel_axis, model.alpha)
        if others:
            warn(f"{image.path} holds {1 + len(others)} separate images, and only the first is fitted.")
        _fit(model, first)


def denoise_file(model: "Denoiser", path: Any, fit: bool) -> np.ndarray:
    """With `fit`, each scene gets a model of its own, and `model` is that of the first."""
    with open_file(path) as whole:
        image = _stackable(whole)
        if len(image.positions) < len(whole.positions):
            warn(
                f"{image.path} holds {len(whole.positions)} separate images, and only the "
                f"{len(image.positions)} like the first can be returned as one array. The command "
                "mscapps denoise takes them all."
            )
        first = image.positions[0]
        scenes = scenes_of(image, model.channel_axis, model.alpha)
        dtype = np.promote_types(first.dtype, np.float32)
        require_memory(image.path, prod(_result_shape(image)) * dtype.itemsize)
        result = np.empty((len(image.positions), first.planes.size, *first.plane_shape), dtype)
        targets = dict(zip(image.positions, result, strict=True))
        for scene in scenes:
            own = clone(model) if fit and scene is not scenes[0] else model
            denoise_scene(own, scene, targets[scene.position], fit)
    return result.reshape(_result_shape(image))


def denoise_scene(model: "Denoiser", scene: Scene, target: Any, fit: bool) -> tuple[Picture, np.ndarray]:
    """Set `target[number]` to each clean plane, and return the middle part before and after."""
    parts = scene.parts()
    with _concerning(scene.name) if scene.name or len(parts) > 1 else nullcontext():
        whole = _fit(model, scene) if fit else None
        with progress_bar("Denoising", "parts", model.progress and len(parts) > 1, len(parts)) as bar:
            for part in parts:
                picture = whole or scene.picture(part.planes)
                clean = model.transform(picture)
                if (no_data := scene.position.no_data) is not None:
                    clean[np.isclose(picture.pixels, no_data, rtol=0, atol=0, equal_nan=True)] = no_data
                for index in map(tuple, np.argwhere(part.kept)):
                    target[part.planes[index]] = clean[index]
                if part is parts[len(parts) // 2]:
                    middle = picture, clean
                # Or they would still take up memory while the next part is read.
                del picture, clean
                bar.update()
    return middle


def open_pair(
    noisy: Any, clean: Any, channel_axis: ChannelAxis = "auto", alpha: bool | None = None
) -> tuple[Picture, np.ndarray]:
    """An image and its result, to be shown. Of a series, that is the first scene's middle volume."""
    if isinstance(clean, str | PathLike):
        with open_file(clean) as whole:
            image = _stackable(whole)
            clean = np.reshape([each.read(each.planes) for each in image.positions], _result_shape(image))
    clean = np.asarray(clean)
    if not isinstance(noisy, str | PathLike):
        picture = open_image(noisy, channel_axis, alpha)
        _check_result(picture.pixels.shape, clean)
        return picture, clean
    with open_file(noisy) as image:
        _check_result(_result_shape(_stackable(image)), clean)
        scene = scenes_of(image, channel_axis, alpha)[0]
        planes = scene.volumes[len(scene.volumes) // 2]
        return scene.picture(planes), clean.reshape(-1, *scene.position.plane_shape)[planes]


@contextmanager
def _concerning(place: str) -> Iterator[None]:
    """Say where a block's warnings and refusals arose. Of warnings that differ only in figures, keep one."""
    prefix = f"{place}: " if place else ""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from error
    alike: dict[str, list[Any]] = {}
    for entry in caught:
        alike.setdefault(re.sub(r"\d[\d.,]*", "", str(entry.message)), []).append(entry)
    for first, *others in alike.values():
        if first.category is not UserWarning:
            warnings.warn_explicit(first.message, first.category, first.filename, first.lineno)
            continue
        more = f" The like was found {len(others)} more time(s)." if others else ""
        warn(f"{prefix}{first.message}{more}")


def _fit(model: "Denoiser", scene: Scene) -> Picture | None:
    """Return the scene's pixels if they were all read at once."""
    if len(scene.volumes) == 1 and scene.depth <= scene.slab_depth:
        whole = scene.picture(scene.volumes[0])
        model.fit(whole)
        return whole
    model.fit(scene.sample())
    model._record["series"] = True
    return None


def _stackable(image: ImageFile) -> ImageFile:
    """Without the positions that could not share an array with the first."""
    kinds = [(position.shape, position.axes, position.dtype) for position in image.positions]
    alike = [position for position, kind in zip(image.positions, kinds, strict=True) if kind == kinds[0]]
    return replace(image, positions=alike)


def _result_shape(image: ImageFile) -> tuple[int, ...]:
    shape = image.positions[0].shape
    return (len(image.positions), *shape) if len(image.positions) > 1 else shape


def _check_result(shape: tuple[int, ...], clean: np.ndarray) -> None:
    if clean.shape != shape:
        raise InputError(f"The images have shapes {shape} and {clean.shape}. Give an image and its result.")
