"""One entry point for every tissue format."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from mscapps.arguments import Kind, check_arguments
from mscapps.messages import Advice, InputError, Message, counted, examples, warn, with_progress
from mscapps.text.files import existing_path, without_twins
from mscapps.tissue.read.combining import combine_sections
from mscapps.tissue.read.histology import attach_image
from mscapps.tissue.read.libraries import name_libraries
from mscapps.tissue.read.platforms import recognise
from mscapps.tissue.read.positions import read_positions
from mscapps.tissue.read.source import ReadOptions, Source
from mscapps.tissue.read.storable import storable_name
from mscapps.tissue.spots.blank_image import spot_spacing, with_blank_image
from mscapps.tissue.spots.sections import SETTLED_KEY, LibraryKey

_BIN_SIZE = Kind("a whole number of 1 or more", lambda v: isinstance(v, Real) and float(v) > 0 and v % 1 == 0)
_APPLIES_TO = {
    "bin_size": "Visium HD folders and Stereo-seq files",
    "genes_in": "count tables",
    "spatial_key": "h5ad files and Zarr stores",
}

PathLike = str | os.PathLike[str]
PerSection = PathLike | Sequence[PathLike | None] | Mapping[str, PathLike | None] | None


def read_spatial(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    *,
    coordinates: PerSection = None,
    image: PerSection = None,
    alignment: Any = None,
    library_id: str | Sequence[str] | None = None,
    bin_size: int | None = None,
    genes_in: Literal["rows", "columns"] | None = None,
    join: Literal["inner", "outer"] = "inner",
    library_key: str | Literal[False] | None = None,
    spatial_key: str | None = None,
) -> AnnData:
    """Read one tissue section, or several, with counts, spot positions and images.

    Parameters
    ----------
    path : path-like, list or dict
        The output folder, or the file of counts, of Space Ranger (Visium, HD, aggr), Xenium, CosMx,
        MERSCOPE, Stereo-seq, Slide-seq or Curio; an h5ad file; an AnnData or SpatialData store; or a
        text table of counts. A list of these, or a dict from section name to path, gives one object
        of several sections.
    coordinates : path-like, list or dict, optional
        A text or parquet file of positions, joined to the counts by spot name. It is not needed when
        the format holds positions, or spots are named like ``17.9x4.97``. For several sections, a
        list in the order of `path` or a dict by section name.
    image : path-like, list or dict, optional
        A PNG, JPEG or TIFF photograph of the section, given like `coordinates`. Space Ranger's own
        images are read without it.
    alignment : str, float, array or dict, optional
        How coordinates map to the pixels of `image`: ``"pixels"``, a number of pixels per unit, a
        2 × 3 matrix that takes (x, y, 1) to pixels, or ``"st_array"`` for an image cropped to the
        outermost spot centres of a 33 × 35 Spatial Transcriptomics array. It is required unless the
        files say that the coordinates are pixels. For several sections, one value or a dict by name.
    library_id : str or sequence of str, optional
        The section's name, or a list of names. By default, the stored name or that of the file or
        folder.
    bin_size : int, optional
        The Visium HD bin in µm: by default 8, or the only size present. The Stereo-seq bin in DNBs: by
        default 50, or the file's own bins or cells.
    genes_in : {"rows", "columns"}, optional
        Whether a count table has its genes in ``"rows"`` or ``"columns"``, when its names do not tell.
    join : {"inner", "outer"}
        For several sections, keep the genes that all list (``"inner"``), or every gene, with zero
        counts where a section does not list it (``"outer"``).
    library_key : str or False, optional
        The column that names each spot's section within a path, or False if each path is one section.
        By default it is found from the columns' names and the spots' positions.
    spatial_key : str, optional
        The entry of a stored object's ``obsm`` that holds the coordinates, if it has an unusual name.

    Returns
    -------
    AnnData
        Spots in the tissue × genes, with unique names, and these fields:

        ``X``
            The counts, as CSR.
        ``obsm["spatial"]``
            x and y as float64; y points down the image. If `alignment` does more than scale them,
            these are pixels and the originals are in ``obsm["spatial_unaligned"]``.
        ``obs["library_id"]``
            Each spot's section, categorical. Other columns of the positions file are in ``obs`` too.
        ``uns["spatial"][library_id]``
            ``"images"`` and ``"scalefactors"`` as Scanpy has them; either may be empty. If no section has
            an image, each gets a transparent one, without which Scanpy and Squidpy do not plot.
            ``"metadata"`` has the ``"unit"`` and ``"microns_per_unit"``, where the files give them, and
            ``"y_axis": "up"`` for a CosMx slide, which `mscapps.pl` then draws that way up. Its
            ``"image_origin"`` is the top left corner of the fields of view.
        ``obsm["controls"]``, ``obsm["antibodies"]``
            The counts of features that are not genes, or the levels of Xenium's proteins.

    Warns
    -----
    UserWarning
        When spots, positions or genes find no match and are left out, or a guess may be wrong. Routine
        decisions are printed on standard error.

    Examples
    --------
    >>> adata = msc.io.read_spatial("sample/outs")  # doctest: +SKIP
    >>> adata = msc.io.read_spatial("C5.tsv.gz", coordinates="C5.tsv", image="C5.jpg")  # doctest: +SKIP
    >>> atlas = msc.io.read_spatial({"front": "a.h5ad", "back": "b.h5ad"})  # doctest: +SKIP
    """
    format_options = {"bin_size": bin_size, "genes_in": genes_in, "spatial_key": spatial_key}
    check_arguments(format_options, bin_size=[None, _BIN_SIZE], genes_in=[None, "rows", "columns"])
    check_arguments({"join": join}, join=["inner", "outer"])
    if spatial_key is not None and coordinates is not None:
        raise InputError(Message("`spatial_key` and `coordinates` both give the positions. Leave one out."))
    paths, names = _paths_and_names(path, library_id)
    sources = [recognise(one, bin_size) for one in paths]
    for option, value in format_options.items():
        if value is not None and all(source.option != option for source in sources):
            formats = _APPLIES_TO[option]
            raise InputError(Message("Leave `{name}` out: it applies to {to} only.", name=option, to=formats))
    keys = names or _default_names(paths, sources)
    position_files = _files_per_section(coordinates, "coordinates", keys)
    images = _files_per_section(image, "image", keys)
    if isinstance(alignment, Mapping):
        alignments = _per_section(alignment, "alignment", keys)
    else:
        alignments = [alignment if picture or not any(images) else None for picture in images]
    if any(how is not None and picture is None for how, picture in zip(alignments, images, strict=True)):
        raise InputError(Message("Pass an `image` to place the spots on, or leave `alignment` out."))

    parts = []
    for i in with_progress(range(len(paths)), "Reading", "sections", shown=len(paths) > 1):
        positions = read_positions(file) if (file := position_files[i]) else None
        options = ReadOptions(positions, bin_size and int(bin_size), genes_in, spatial_key)
        adata, in_pixels = _read_source(sources[i], keys[i], options, library_key)
        if picture := images[i]:
            _add_image(adata, picture, alignments[i], in_pixels=in_pixels)
        parts.append(adata)
    _name_sections(parts, keys, named_by_user=names is not None)
    adata = parts[0] if len(parts) == 1 else combine_sections(parts, join)
    _complete_entries(adata)
    if library_key is not None:
        adata.uns[SETTLED_KEY] = "library_id"
    return adata


def _paths_and_names(path: Any, library_id: Any) -> tuple[list[Path], list[str] | None]:
    """Return the paths, and the sections' names if the user gave any."""
    if isinstance(path, Mapping):
        if library_id is not None:
            raise InputError(Message("The keys of `path` already name the sections. Leave `library_id` out."))
        path, library_id = list(path.values()), list(path)
    paths = [existing_path(one, "path") for one in _as_list(path)]
    if not paths:
        raise InputError("No path was given. Give at least one section.")
    if library_id is None:
        return paths, None
    names = [str(name) for name in _as_list(library_id)]
    if len(names) != len(paths) or len(set(names)) != len(names):
        raise InputError(f"Sections need distinct names, one for each path: got {names} for {len(paths)}.")
    if unusable := [name for name in names if name != storable_name(name)]:
        raise InputError(
            f"{examples(unusable)} cannot name a section in an h5ad file. Choose a name without slashes."
        )
    return paths, names


def _as_list(value: Any) -> list[Any]:
    single = isinstance(value, str | bytes | os.PathLike | AnnData) or not np.iterable(value)
    return [value] if single else without_twins(value)


def _per_section(value: Any, argument: str, keys: list[str]) -> list[Any]:
    """Expand an argument that is a list, a dict by section name or None into one value for each section."""
    if value is None:
        return [None] * len(keys)
    if isinstance(value, Mapping):
        by_name = {str(name): item for name, item in value.items()}
        if unknown := [name for name in by_name if name not in keys]:
            problem = Message("`{name}` names {unknown},", name=argument, unknown=examples(unknown))
            raise InputError(problem, f"but the sections are {keys}.")
        return [by_name.get(key) for key in keys]
    if len(values := _as_list(value)) != len(keys):
        raise InputError(
            Message("Give one `{name}` for each section.", name=argument),
            f"Got {counted(len(values), 'entry', 'entries')} for {counted(len(keys), 'section')}.",
            Advice("use `None` for a section that has none", "pass a `dict` by section name"),
        )
    return values


def _files_per_section(value: Any, name: str, keys: list[str]) -> list[Path | None]:
    files = [None if one is None else existing_path(one, name) for one in _per_section(value, name, keys)]
    if folder := next((file for file in files if file is not None and file.is_dir()), None):
        raise IsADirectoryError(Message("{path} is a folder. Give `{name}` a file.", path=folder, name=name))
    return files


def _default_names(paths: list[Path], sources: list[Source]) -> list[str]:
    """Name each section after its file, adding the parent folder where names would repeat."""
    names = [source.name for source in sources]
    uses = Counter(names)
    names = [
        storable_name(f"{path.parent.name}_{name}" if uses[name] > 1 else name)
        for path, name in zip(paths, names, strict=True)
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Several sections would be named {examples(repeated)}.",
            Advice("give each path once", "name the sections with `library_id`"),
        )
    return names


def _read_source(
    source: Source, name: str, options: ReadOptions, library_key: LibraryKey
) -> tuple[AnnData, bool]:
    """Return the sections at one path, and whether their coordinates are known to be pixels."""
    read = source.read(source.path, options)
    positions = options.positions
    adata = read.adata
    name_libraries(read, source.path, name, library_key, prefer_slide=not (positions or options.spatial_key))
    if positions is not None and not positions.in_pixels:
        libraries = adata.uns["spatial"]
        if any(entry.get("images") for entry in libraries.values()):
            warn(
                f"The images of {source.path} were left out, as the coordinates in {positions.path} are not "
                "known to be their pixels. If they are, name the columns pixel_x and pixel_y."
            )
        for entry in libraries.values():
            entry.update({field: {} for field in ("images", "scalefactors") if field in entry})
    return adata, read.in_pixels or (positions is not None and positions.in_pixels)


def _complete_entries(adata: AnnData) -> None:
    """Give each entry "images" and "scalefactors", with a blank image if no section ever had one."""
    libraries = adata.uns["spatial"]
    blank = not any("images" in entry for entry in libraries.values())
    for name, spots in adata.obs.groupby("library_id", observed=True).indices.items():
        entry = {"images": {}, "scalefactors": {}, **libraries[name]}
        xy = adata.obsm["spatial"][spots]
        if entry["images"] and "spot_diameter_fullres" not in entry["scalefactors"] and len(xy) > 1:
            # Scanpy and Squidpy need a size to draw. Half the spacing is that of an ST array.
            entry["scalefactors"] = {**entry["scalefactors"], "spot_diameter_fullres": spot_spacing(xy) / 2}
        libraries[name] = with_blank_image(entry, xy) if blank else entry


def _add_image(adata: AnnData, image: Path, alignment: Any, *, in_pixels: bool) -> None:
    libraries = adata.uns["spatial"]
    if len(libraries) > 1:
        raise InputError(
            f"{image} is one image, and the counts hold {len(libraries)} sections.",
            Advice("save each section to its own file, and give each its own `image`"),
        )
    (name,) = libraries
    before = adata.obsm["spatial"]
    after, libraries[name] = attach_image(before, libraries[name], image, alignment, in_pixels=in_pixels)
    if after is not before:
        adata.obsm["spatial"], adata.obsm["spatial_unaligned"] = after, before


def _name_sections(parts: list[AnnData], keys: list[str], *, named_by_user: bool) -> None:
    """Name sections after their keys if the user chose those, or if the stored names collide."""
    uses = Counter(name for part in parts for name in part.uns["spatial"])
    for part, key in zip(parts, keys, strict=True):
        libraries = part.uns["spatial"]
        if named_by_user or any(uses[name] > 1 for name in libraries):
            names = [key] if len(libraries) == 1 else [f"{key}_{name}" for name in libraries]
            part.obs["library_id"] = part.obs["library_id"].cat.rename_categories(names)
            part.uns["spatial"] = dict(zip(names, libraries.values(), strict=True))
    uses = Counter(name for part in parts for name in part.uns["spatial"])
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise InputError(
            f"Several sections are named {examples(repeated)}.", Advice("rename them with `library_id`")
        )
