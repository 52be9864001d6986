"""Sort paths, patterns, images and tables into runs."""

import glob
import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from nibabel import MGHImage
from nibabel.spatialimages import SpatialImage

from mscapps.brain.read.bids import in_counting_order, parse_name
from mscapps.brain.read.copies import check_copies
from mscapps.brain.read.images import count_volumes, file_of, is_path, name_of, open_image
from mscapps.brain.read.region_tables import is_table
from mscapps.messages import Advice, InputError, note
from mscapps.text.files import without_twins

MIN_VOLUMES = 4
# A pattern may also match the data file of a two-file image, and files that sit beside images.
_COMPANIONS = re.compile(r"\.(img|brik|mat|json)(\.gz)?$", re.IGNORECASE)
_DATA_HALF = re.compile(r"\.(img|brik)(\.gz)?$", re.IGNORECASE)
_HEADER_HALF = re.compile(r"\.(hdr|head)(\.gz)?$", re.IGNORECASE)
_SIDE = re.compile(r"(?<=hemi-)[LR]|(?<=\.)[LR](?=\.)|(?<![a-z0-9])(?:[lr]h|left|right)(?=[._])")
_SIDE_FOLDER = re.compile(r"(?<![a-z0-9])(?:[lr]h?|left|right)(?![a-z0-9])", re.IGNORECASE)


def list_runs(imgs: Any, on_purpose: bool = True) -> list[list[Any]]:
    """Return a list for each run, which holds its image or its volumes in order. No values are read.

    Single volumes form a run with the others in their inner list. Those from a pattern, or from the outer
    list, are grouped by their names. Files that are named for the two hemispheres are paired. Set
    `on_purpose` to False if the list may be a pattern that a shell has expanded.
    """
    runs: list[list[Any]] = []
    loose: list[Any] = []
    for entry in _without_data_halves(_entries(imgs)):
        sources = expand(entry)
        singles = [_is_one_volume(source) for source in sources]
        if is_path(entry) and len(sources) > 1:
            on_purpose = False
        if all(singles) and len(sources) > 1:
            runs += _group_volumes(sources) if is_path(entry) else [sources]
        elif all(singles):
            loose += sources
        elif any(singles):
            raise _stray_volume_error(sources[singles.index(True)])
        else:
            runs += [[source] for source in sources]
    if loose and runs:
        raise _stray_volume_error(loose[0])
    if not loose and not runs:
        raise InputError("No images were given. Pass a path, a pattern, an image or a list of them.")
    if loose:
        runs = _group_volumes(loose)
    else:
        paired = paired_hemispheres(run if len(run) > 1 else run[0] for run in runs)
        runs = [source if isinstance(source, list) else [source] for source in paired]
    _check_names(runs, on_purpose)
    return runs


def _check_names(runs: list[list[Any]], on_purpose: bool) -> None:
    # One hemisphere stands for its pair. An image in memory may have been changed since it was read.
    parts = (part for run in runs for part in run)
    sources = (next(iter(part.values()), None) if isinstance(part, dict) else part for part in parts)
    paths = [str(source) for source in sources if is_path(source)]
    check_copies(list(map(parse_name, dict.fromkeys(paths) if on_purpose else paths)), on_purpose)


def expand(entry: Any) -> list[Any]:
    """List the images or tables that a path, a pattern or a nested list stands for."""
    if not is_path(entry):
        entries = _entries(entry)
        if len(entries) == 1 and entries[0] is entry:
            return entries
        if not entries:
            raise InputError("A list of images is empty. Check the pattern that made it.")
        return [source for inner in entries for source in expand(inner)]
    pattern = os.path.expanduser(entry)
    if os.path.exists(pattern) or not glob.has_magic(pattern):
        return [pattern]
    found = sorted(glob.glob(pattern, recursive=True), key=in_counting_order)
    tables = [path for path in found if is_table(path)]
    images = [path for path in found if not _COMPANIONS.search(path) and not is_table(path)]
    images = images or [path for path in found if _DATA_HALF.search(path)] or tables
    if not images:
        raise FileNotFoundError(f"No image matches {pattern}. Check the pattern and the working folder.")
    return images


def side_in_name(source: Any) -> str | None:
    """Return the hemisphere that a file is named for, if any."""
    found = _SIDE.findall(os.path.basename(name_of(source)))
    return {"l": "left", "r": "right"}[found[-1][0].lower()] if found else None


def is_surface_volume(image: Any) -> bool:
    """Return whether an image is a hemisphere stored as FreeSurfer does, as a volume of vertices × 1 × 1."""
    is_line = isinstance(image, SpatialImage) and tuple(image.shape[1:3]) == (1, 1)
    return is_line and (isinstance(image, MGHImage) or side_in_name(image) is not None)


def paired_hemispheres(sources: Iterable[Any]) -> list[Any]:
    """Join the two hemispheres of each run into a dictionary. Files all of one side stay as they are."""
    sided = [(source, _side(source)) for source in sources]
    counts = Counter(side for _, side in sided)
    if not (counts["left"] and counts["right"]):
        return [source for source, _ in sided]
    runs: dict[Hashable, Any] = {}
    seen: Counter[Hashable] = Counter()
    for number, (source, side) in enumerate(sided):
        if side is None:
            runs[number] = source
            continue
        name = _without_side(source)
        seen[name, side] += 1
        runs.setdefault((name, seen[name, side]), {})[side] = source
    if lone := [run for key, run in runs.items() if isinstance(key, tuple) and len(run) < 2]:
        raise InputError(
            f"The {counts['left']} left and {counts['right']} right files do not pair up by folder and name: "
            f"{name_of(lone[0])} lacks its other hemisphere.",
            Advice("restore that", 'give each run as `{{"left": path, "right": path}}`'),
        )
    return list(runs.values())


def _entries(imgs: Any) -> list[Any]:
    if isinstance(imgs, np.ndarray) and imgs.ndim == 3:
        return list(imgs)
    if not isinstance(imgs, Iterable) or isinstance(imgs, str | bytes | Mapping) or is_table(imgs):
        return [imgs]
    # An array of paths counts as a list. An array of numbers is kept whole, to be refused later.
    holds_numbers = hasattr(imgs, "dtype") and getattr(imgs.dtype, "kind", "O") not in "OU"
    return [imgs] if holds_numbers else without_twins(imgs)


def _without_data_halves(entries: list[Any]) -> list[Any]:
    """Keep only the header of an Analyze or AFNI image, since a shell's pattern lists both of its files."""
    headers = {_HEADER_HALF.sub("", str(e)) for e in entries if is_path(e) and _HEADER_HALF.search(str(e))}
    return [e for e in entries if not (is_path(e) and _DATA_HALF.sub("", str(e)) in headers)]


def _is_gifti_path(source: Any) -> bool:
    return is_path(source) and os.fspath(source).endswith((".gii", ".gii.gz"))


def _is_one_volume(source: Any) -> bool:
    # GIFTI has no header that could be read alone.
    if isinstance(source, dict) or _is_gifti_path(source) or is_table(source):
        return False
    image = open_image(source)
    return isinstance(image, SpatialImage) and count_volumes(image) == 1


def _stray_volume_error(volume: Any) -> InputError:
    return InputError(
        f"{name_of(volume)} is a single volume among whole runs. Leave it out, or put the volumes of each "
        "run in a list or pattern of their own."
    )


def _group_volumes(volumes: list[Any]) -> list[list[Any]]:
    """Group volumes into runs by folder, by the words in their names, and by their leading numbers.

    More and more numbers are used, for as long as every group still has enough volumes to be a run.
    """
    if not all(map(file_of, volumes)):
        return [volumes]
    names = [parse_name(file_of(volume)) for volume in volumes]
    parts = [in_counting_order(name.stem) for name in names]
    runs = [volumes]
    for n_numbers in range(max(map(len, parts)) // 2 + 1):
        groups: dict[Hashable, list[Any]] = {}
        for volume, name, own in zip(volumes, names, parts, strict=True):
            words, numbers = own[::2], own[1::2]
            groups.setdefault((name.path.parent, *words, *numbers[:n_numbers]), []).append(volume)
        stray = [group for group in groups.values() if len(group) < MIN_VOLUMES]
        if stray and not n_numbers and len(stray) < len(groups):
            raise _stray_volume_error(stray[0][0])
        if stray:
            break
        runs = list(groups.values())
    if len(runs) > 1:
        note(f"By their folders and names, the {len(volumes)} volumes are {len(runs)} runs.")
    return runs


def _side(source: Any) -> str | None:
    side = side_in_name(source) if is_path(source) and not is_table(source) else None
    return side if side and (_is_gifti_path(source) or is_surface_volume(open_image(source))) else None


def _without_side(path: Any) -> tuple[str, str]:
    folder, name = os.path.split(os.path.abspath(path))
    return _SIDE_FOLDER.sub("", folder), _SIDE.sub("", name)
