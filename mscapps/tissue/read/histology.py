"""Read a tissue photograph and align the spots with it, or say why that cannot be done."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from mscapps.messages import Advice, InputError, Message, warn
from mscapps.text.files import open_bytes, reading, require_memory, without_pixel_limit

_MAX_SIDE_PIXELS = {"hires": 2000, "lowres": 600}
# The first Spatial Transcriptomics slides have 33 × 35 spots, numbered from 1.
_ST_STEPS = np.array([32, 34])
_ST_ASPECT_TOLERANCE = 0.03
# Spots that all lie within this share of the image's sides are probably in other units.
_CORNER_FRACTION = 0.1
# Thumbnails of the same picture at two resolutions correlate at least this well.
_MIN_THUMBNAIL_CORRELATION = 0.8
_ALIGNMENT_ADVICE = Advice(
    "pass `coordinates` with pixel_x and pixel_y columns",
    "set `alignment` to 'pixels' if the coordinates are pixels of this image, to a number of pixels per "
    "unit, or to 'st_array' if the image is cropped to the outermost spots of a 33 × 35 Spatial "
    "Transcriptomics array",
    "give it a 2 × 3 affine matrix as a `numpy.ndarray`",
)


def _as_rgb(picture: Image.Image) -> Image.Image:
    if picture.mode.startswith(("I", "F")):
        # Pillow would clip 16-bit and float values at 255.
        values = np.nan_to_num(np.asarray(picture, dtype=np.float32), posinf=0).clip(min=0)
        picture = Image.fromarray((values * (255 / (values.max() or 1))).round().astype(np.uint8))
    if picture.has_transparency_data:
        picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    return picture if picture.mode == "RGB" else picture.convert("RGB")


def _shrunk(picture: Image.Image, size: tuple[int, int], longest: int) -> Image.Image:
    scale = min(1, longest / max(size))
    return picture.resize(
        (max(1, round(size[0] * scale)), max(1, round(size[1] * scale))), Image.Resampling.BOX
    )


def read_picture(path: Path, longest: int | None = None) -> tuple[NDArray[np.uint8], tuple[int, int]]:
    """Return an image as 8-bit RGB, at most `longest` pixels a side, and its original width and height."""
    with (
        reading(path, "a PNG, JPEG or TIFF image", SyntaxError),
        without_pixel_limit(),
        open_bytes(path) as file,
        Image.open(file) as stored,
    ):
        size = stored.size
        if longest:
            stored.draft("RGB", (longest, longest))  # JPEG can be decoded straight to a smaller size.
        require_memory(path, 8 * stored.width * stored.height)
        if stored.getexif().get(ExifTags.Base.Orientation, 1) in range(2, 9):
            raise InputError(
                f"{path} has an EXIF rotation, which some programs apply and others ignore, so its pixel "
                "coordinates are ambiguous. Save it without that tag, turned as it was when the spots "
                "were located."
            )
        stored.load()
    picture = _as_rgb(stored)
    return np.array(_shrunk(picture, size, longest) if longest else picture), size


def _scale_from_library(
    path: Path, pixels: NDArray[np.uint8], size: tuple[int, int], library: Mapping[str, Any]
) -> float | None:
    """Return the image's pixels per unit of the coordinates, by comparing it with the section's own image.

    Returns None if the section has no aligned image.
    """
    for resolution in _MAX_SIDE_PIXELS:
        known = library.get("images", {}).get(resolution)
        scale = library.get("scalefactors", {}).get(f"tissue_{resolution}_scalef")
        if known is None or scale is None:
            continue
        height, width = known.shape[:2]
        zoom = max(size) / max(height, width)
        same_shape = np.allclose(np.divide(size, zoom), (width, height), atol=1.5 * max(1, 1 / zoom))
        if not same_shape or _thumbnail_correlation(pixels, known) < _MIN_THUMBNAIL_CORRELATION:
            raise InputError(
                f"{path} does not look like the section's own {resolution} image: it is cropped, turned "
                "or another picture.",
                _ALIGNMENT_ADVICE,
            )
        # The small image gives the size of the original only to within one of its own pixels.
        return 1.0 if abs(zoom * scale - 1) * max(height, width) <= 1 else zoom * float(scale)
    return None


def _thumbnail_correlation(*pictures: NDArray[Any]) -> float:
    thumbnails = []
    for picture in pictures:
        grey = np.atleast_3d(picture)[..., :3].mean(axis=2, dtype=np.float32)
        thumbnails.append(np.asarray(Image.fromarray(grey).resize((32, 32), Image.Resampling.BOX)).ravel())
    return float(np.corrcoef(thumbnails)[0, 1]) if np.std(thumbnails, axis=1).all() else 0.0


def _affine(alignment: Any, path: Path, size: tuple[int, int]) -> NDArray[np.float64]:
    """Return the 2 × 3 matrix that takes (x, y, 1) to pixels of the image file."""
    if isinstance(alignment, str) and alignment == "pixels":
        return np.eye(2, 3)
    if isinstance(alignment, str) and alignment == "st_array":
        pitch = size / _ST_STEPS
        if abs(pitch[0] / pitch[1] - 1) > _ST_ASPECT_TOLERANCE:
            raise InputError(
                f"{path} is {size[0]} × {size[1]} pixels, not in the 32:34 proportion of an image cropped "
                "to the array. Crop it to the centres of the outermost spots.",
                Advice("otherwise, give `alignment` a 2 × 3 affine matrix as a `numpy.ndarray`"),
            )
        return np.column_stack([np.diag(pitch), -pitch])
    try:
        matrix = np.asarray(alignment, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim == 0 and matrix > 0:
        matrix = np.array([[matrix, 0, 0], [0, matrix, 0]])
    if matrix.shape == (3, 3) and np.allclose(matrix[2], (0, 0, 1)):
        matrix = matrix[:2]
    if matrix.shape != (2, 3) or not np.isfinite(matrix).all() or np.linalg.det(matrix[:, :2]) == 0:
        raise InputError(
            Message(
                "The value of `alignment` must be 'pixels', 'st_array' or a positive number, not {got!r}.",
                got=alignment,
            ),
            Advice("an invertible 2 × 3 affine matrix is accepted too, as a `numpy.ndarray`"),
        )
    return matrix


def _check_spots_on_image(
    path: Path, xy: NDArray[np.float64], size: tuple[int, int], *, alignment_given: bool
) -> None:
    """Refuse or warn if the spots fall outside the image or fill only its corner."""
    margin = 0.02 * np.array(size)
    outside = ((xy < -margin) | (xy > size + margin)).any(axis=1)
    (left, top), (right, bottom) = xy.min(axis=0), xy.max(axis=0)
    extent = (
        f"The spots span x {left:.0f} to {right:.0f} and y {top:.0f} to {bottom:.0f}, and {path} is "
        f"{size[0]} × {size[1]} pixels"
    )
    problem = f"{extent}: {outside.sum()} of {len(xy)} spots fall outside it."
    if outside.all() or (outside.any() and not alignment_given):
        raise InputError(problem, _ALIGNMENT_ADVICE)
    if outside.any():
        warn(problem, Advice("check `alignment`"))
    elif (xy < _CORNER_FRACTION * np.array(size)).all():
        warn(f"{extent}: they all lie in its corner.", Advice("check their units", "check `alignment`"))


def attach_image(
    xy: NDArray[np.float64], library: Mapping[str, Any], path: Path, alignment: Any, *, in_pixels: bool
) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """Return the coordinates and the section's entry of ``uns["spatial"]`` with this image in it.

    The coordinates change only when the alignment is more than a change of scale.
    """
    pixels, size = read_picture(path, _MAX_SIDE_PIXELS["hires"])
    alignment_given = alignment is not None
    checked = False
    if not alignment_given:
        alignment = _scale_from_library(path, pixels, size, library)
        checked = alignment is not None
    if alignment is None and not in_pixels:
        raise InputError(
            f"Cannot align {path} with the spots: their coordinates (up to {xy[:, 0].max():.6g}, "
            f"{xy[:, 1].max():.6g}) are not known to be pixels.",
            _ALIGNMENT_ADVICE,
        )
    matrix = _affine("pixels" if alignment is None else alignment, path, size)
    on_image = xy[:, :2] @ matrix[:, :2].T + matrix[:, 2]
    if not checked:
        _check_spots_on_image(path, on_image, size, alignment_given=alignment_given)

    scale = float(matrix[0, 0])
    if scale <= 0 or not np.array_equal(matrix, scale * np.eye(2, 3)):
        library = _entry_in_pixels(library, stretch=float(np.sqrt(abs(np.linalg.det(matrix[:, :2])))))
        xy = np.column_stack([on_image, xy[:, 2:]])
        scale = 1.0
    factors = dict(library.get("scalefactors", {}))
    images = {}
    for resolution, longest in _MAX_SIDE_PIXELS.items():
        images[resolution] = np.array(_shrunk(Image.fromarray(pixels), size, longest))
        factors[f"tissue_{resolution}_scalef"] = scale * min(1, longest / max(size))
    return xy, {**library, "images": images, "scalefactors": factors}


def _entry_in_pixels(library: Mapping[str, Any], stretch: float) -> dict[str, Any]:
    """Update a section's entry for coordinates that are now pixels, with `stretch` pixels per former unit."""
    factors = library.get("scalefactors", {})
    entry = dict(library)
    entry["scalefactors"] = {name: value * stretch for name, value in factors.items() if "diameter" in name}
    if "unit" in (metadata := library.get("metadata", {})):
        entry["metadata"] = {**metadata, "unit": "pixel"}
        for name in ("y_axis", "image_origin"):
            entry["metadata"].pop(name, None)
        if "microns_per_unit" in metadata:
            entry["metadata"]["microns_per_unit"] /= stretch
    return entry
