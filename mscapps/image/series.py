"""Denoise a file one scene at a time, holding only one volume or slab of it in memory."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from math import prod
from os import PathLike
from typing import Any

import numpy as np

from mscapps.image.files.nifti import is_nifti, open_scan
from mscapps.image.files.opening import open_file, open_image
from mscapps.image.files.scenes import ImageFile, Scene, scenes_of
from mscapps.image.fitted import FittedDenoiser
from mscapps.image.fitting import denoise_image, fit_image, prepare_image
from mscapps.image.options import Options
from mscapps.image.pixels.defects import RepairedImage
from mscapps.image.pixels.picture import ChannelAxis, Picture
from mscapps.messages import InputError, counted, message_of, progress_bar, warn
from mscapps.text.files import require_memory


def fit_file(path: Any, options: Options) -> FittedDenoiser:
    """Fit a denoiser to the first scene of a file."""
    with open_file(path) as image:
        first, *others = scenes_of(image, options.channel_axis, options.alpha)
        if others:
            warn(f"{image.path} holds {1 + len(others)} separate images, and only the first is fitted.")
        return _fit_scene(first, options)[0]


def denoise_file(
    path: Any, options: Options, fitted: FittedDenoiser | None = None
) -> tuple[FittedDenoiser, np.ndarray]:
    """Denoise a file, and return the denoiser of its first scene and the whole result.

    Unless `fitted` is given, each scene is fitted by itself.
    """
    with open_file(path) as whole:
        image = _stackable(whole)
        if len(image.positions) < len(whole.positions):
            warn(
                f"{image.path} holds {len(whole.positions)} separate images, and only the "
                f"{len(image.positions)} with the shape and type of the first can be returned as one array. "
                "The command mscapps denoise handles them all."
            )
        first = image.positions[0]
        scene, *others = scenes_of(image, options.channel_axis, options.alpha)
        dtype = np.promote_types(first.dtype, np.float32)
        require_memory(image.path, prod(_result_shape(image)) * dtype.itemsize)
        result = np.empty((len(image.positions), first.planes.size, *first.plane_shape), dtype)
        targets = dict(zip(image.positions, result, strict=True))
        first_fit = denoise_scene(scene, targets[scene.position], options, fitted)[0]
        for scene in others:
            # Only the first scene advances a random generator that the user gave.
            denoise_scene(scene, targets[scene.position], options if fitted else deepcopy(options), fitted)
    return first_fit, result.reshape(_result_shape(image))


def denoise_scene(
    scene: Scene, target: Any, options: Options, fitted: FittedDenoiser | None = None
) -> tuple[FittedDenoiser, Picture, np.ndarray]:
    """Denoise a scene, fitting it first unless `fitted` is given, and store each plane as `target[number]`.

    Return the denoiser, and the middle chunk of the scene before and after denoising.
    """
    chunks = scene.chunks()
    with messages_about(scene.name) if scene.name or len(chunks) > 1 else nullcontext():
        fitted, whole = (fitted, None) if fitted else _fit_scene(scene, options)
        with progress_bar("Denoising", "parts", options.progress and len(chunks) > 1, len(chunks)) as bar:
            for chunk in chunks:
                image = whole or prepare_image(scene.picture(chunk.planes), options, fitted)
                clean = denoise_image(fitted, image, options)
                if (no_data := scene.position.no_data) is not None:
                    clean[np.isclose(image.original.pixels, no_data, rtol=0, atol=0, equal_nan=True)] = (
                        no_data
                    )
                for index in map(tuple, np.argwhere(chunk.kept)):
                    target[chunk.planes[index]] = clean[index]
                if chunk is chunks[len(chunks) // 2]:
                    middle = image.original, clean
                # Their memory is freed before the next chunk is read.
                del image, clean
                bar.update()
    return fitted, *middle


def open_shown(image: Any, channel_axis: ChannelAxis, alpha: bool | None) -> Picture:
    """Open an image for display. For a NIfTI series, take the middle volume."""
    if not is_nifti(image):
        return open_image(image, channel_axis, alpha)
    scan = open_scan(image)
    return scan.picture(scan.n_volumes // 2)


def read_result(clean: Any) -> np.ndarray:
    """Return a denoised image as an array. A file is read in the shape that `denoise_file` returns."""
    if is_nifti(clean):
        scan = open_scan(clean)
        return np.asarray(scan.like(scan.values).dataobj)
    if not isinstance(clean, str | PathLike):
        return np.asarray(clean)
    with open_file(clean) as whole:
        image = _stackable(whole)
        return np.reshape([each.read(each.planes) for each in image.positions], _result_shape(image))


def open_pair(
    noisy: Any, clean: Any, channel_axis: ChannelAxis = "auto", alpha: bool | None = None
) -> tuple[Picture, np.ndarray]:
    """Open an image and its result for display. For a series, take the middle volume of the first scene."""
    clean = read_result(clean)
    if is_nifti(noisy):
        scan = open_scan(noisy)
        _check_result(scan.image.shape, clean)
        middle = scan.n_volumes // 2
        return scan.picture(middle), scan.arranged(clean)[scan.box][..., middle]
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
def messages_about(place: str) -> Iterator[None]:
    """Prefix a block's warnings and refusals with a place, and merge warnings that differ only in numbers."""
    prefix = f"{place}:" if place else ""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    except InputError as error:
        raise InputError(prefix, message_of(error)) from error
    alike: dict[str, list[Any]] = {}
    for entry in caught:
        alike.setdefault(re.sub(r"\d[\d.,]*", "", str(entry.message)), []).append(entry)
    for first, *others in alike.values():
        if first.category is not UserWarning:
            warnings.warn_explicit(first.message, first.category, first.filename, first.lineno)
            continue
        more = f"This happened {counted(len(others), 'more time')}." if others else ""
        warn(prefix, message_of(first.message), more)


def _fit_scene(scene: Scene, options: Options) -> tuple[FittedDenoiser, RepairedImage | None]:
    """Fit a scene, or a sample of its planes if it is large. Also return the scene if it was read whole."""
    if len(scene.volumes) == 1 and scene.depth <= scene.slab_depth:
        whole = prepare_image(scene.picture(scene.volumes[0]), options)
        return fit_image(whole, options), whole
    fitted = fit_image(prepare_image(scene.sample(), options), options)
    return replace(fitted, record=replace(fitted.record, series=True)), None


def _stackable(image: ImageFile) -> ImageFile:
    """Drop the positions whose shape, axes or type differ from the first's, so the rest fit one array."""
    kinds = [(position.shape, position.axes, position.dtype) for position in image.positions]
    alike = [position for position, kind in zip(image.positions, kinds, strict=True) if kind == kinds[0]]
    return replace(image, positions=alike)


def _result_shape(image: ImageFile) -> tuple[int, ...]:
    shape = image.positions[0].shape
    return (len(image.positions), *shape) if len(image.positions) > 1 else shape


def _check_result(shape: tuple[int, ...], clean: np.ndarray) -> None:
    if clean.shape != shape:
        raise InputError(f"The images have shapes {shape} and {clean.shape}. Give an image and its result.")
