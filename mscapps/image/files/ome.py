"""The XML of an OME-TIFF: where it is kept, and its copy for a result."""

import uuid
from pathlib import Path
from typing import Any
from xml.dom import minidom

import numpy as np

_PIXEL_TYPES = {"float32": "float", "float64": "double"}


def metadata_file(xml: str, path: Path) -> Path | None:
    """The file that describes a set, if this member holds pixels only."""
    if "BinaryOnly" not in xml:
        return None
    pointers = minidom.parseString(xml).getElementsByTagNameNS("*", "BinaryOnly")
    return path.parent / pointers[0].getAttribute("MetadataFile") if pointers else None


def absent_files(xml: str, path: Path) -> list[str]:
    root = minidom.parseString(xml).documentElement
    return sorted({name for name in _other_files(root, root) if not (path.parent / name).is_file()})


def count_available(xml: str, path: Path) -> int:
    return len(_available_images(minidom.parseString(xml).documentElement, path))


def _available_images(root: Any, path: Path) -> list[Any]:
    """The Pixels elements whose planes are in this file or in others beside it."""
    return [
        pixels
        for pixels in root.getElementsByTagNameNS("*", "Pixels")
        if pixels.getElementsByTagNameNS("*", "TiffData")
        and all((path.parent / name).is_file() for name in set(_other_files(pixels, root)))
    ]


def for_one_file(xml: str, path: Path, images: list[tuple[int, np.dtype]]) -> bytes:
    """Describe a file that holds these numbers of planes, of these types, one image after another."""
    document = minidom.parseString(xml)
    root: Any = document.documentElement
    written = dict(zip(_available_images(root, path), images, strict=True))
    first = 0
    for pixels in root.getElementsByTagNameNS("*", "Pixels"):
        if not (stored := pixels.getElementsByTagNameNS("*", "TiffData")):
            continue
        name = "TiffData" if pixels in written else "MetadataOnly"
        place = document.createElement(stored[0].tagName.replace("TiffData", name))
        if pixels in written:
            n_planes, dtype = written[pixels]
            place.setAttribute("IFD", str(first))
            place.setAttribute("PlaneCount", str(n_planes))
            first += n_planes
            pixels.setAttribute("Type", _PIXEL_TYPES.get(dtype.name, dtype.name))
            if dtype.kind == "f" and pixels.hasAttribute("SignificantBits"):
                pixels.removeAttribute("SignificantBits")
        pixels.insertBefore(place, stored[0])
        for element in stored:
            pixels.removeChild(element)
    # Readers find files by this, so it must differ from the source's, and yet be the same in each run.
    root.setAttribute("UUID", uuid.uuid5(uuid.NAMESPACE_OID, xml).urn)
    return document.toxml("utf-8")


def _other_files(element: Any, root: Any) -> list[str]:
    """A file knows itself by its UUID, whatever it has been renamed to."""
    return [
        link.getAttribute("FileName")
        for link in element.getElementsByTagNameNS("*", "UUID")
        if not link.firstChild or link.firstChild.data.strip() != root.getAttribute("UUID")
    ]
