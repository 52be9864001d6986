"""Find the XML metadata of an OME-TIFF and the files that it refers to, and adapt it for a result."""

import uuid
from pathlib import Path
from typing import Any
from xml.dom import minidom

import numpy as np

_PIXEL_TYPES = {"float32": "float", "float64": "double"}


def metadata_file(xml: str, path: Path) -> Path | None:
    """Return the file that holds the metadata of a multi-file set, if this file holds only pixels."""
    if "BinaryOnly" not in xml:
        return None
    pointers = minidom.parseString(xml).getElementsByTagNameNS("*", "BinaryOnly")
    return path.parent / pointers[0].getAttribute("MetadataFile") if pointers else None


def under_new_name(xml: str, path: Path, first_name: str | None) -> str | None:
    """Return the metadata with this file's present name, if they know the file only by a former one.

    Without a UUID of its own, as from Micro-Manager, a file must be one of those that it lists. It is the one
    called `first_name`, or the only one listed, or the only one that is missing.
    """
    if "FileName" not in xml:
        return None
    document = minidom.parseString(xml)
    root: Any = document.documentElement
    links = root.getElementsByTagNameNS("*", "UUID")
    names = {link.getAttribute("FileName") for link in links}
    if root.hasAttribute("UUID") or path.name in names:
        return None
    missing = {name for name in names if not (path.parent / name).is_file()}
    former = next((found for found in (names & {first_name}, names, missing) if len(found) == 1), None)
    if former is None:
        return None
    for link in links:
        if link.getAttribute("FileName") in former:
            link.setAttribute("FileName", path.name)
    return document.toxml()


def inventory(xml: str, path: Path) -> tuple[int, list[str]]:
    """Count the images whose planes can all be read, and list the set's files that are not beside `path`."""
    root = minidom.parseString(xml).documentElement
    absent = {name for name in _other_files(root, root) if not (path.parent / name).is_file()}
    return len(_available_images(root, path)), sorted(absent)


def _available_images(root: Any, path: Path) -> list[Any]:
    """Return the Pixels elements whose planes are all in this file or in files beside it."""
    return [
        pixels
        for pixels in root.getElementsByTagNameNS("*", "Pixels")
        if pixels.getElementsByTagNameNS("*", "TiffData")
        and all((path.parent / name).is_file() for name in set(_other_files(pixels, root)))
    ]


def for_one_file(xml: str, path: Path, images: list[tuple[int, np.dtype]]) -> bytes:
    """Rewrite the metadata to describe a single file that holds the available images one after another.

    `images` gives the number of planes and the type of each one.
    """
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
    # Readers identify files by UUID, so it must differ from the source's, yet be the same in every run.
    root.setAttribute("UUID", uuid.uuid5(uuid.NAMESPACE_OID, xml).urn)
    return document.toxml("utf-8")


def _other_files(element: Any, root: Any) -> list[str]:
    """List the other files that an element refers to. A renamed file is still recognised by its UUID."""
    return [
        link.getAttribute("FileName")
        for link in element.getElementsByTagNameNS("*", "UUID")
        if not link.firstChild or link.firstChild.data.strip() != root.getAttribute("UUID")
    ]
