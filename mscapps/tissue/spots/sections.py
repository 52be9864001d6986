"""Read the spots' coordinates, and find the section that each spot belongs to."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import Advice, InputError, InputKeyError, Message, counted, note, warn
from mscapps.text.tables import plain_name
from mscapps.tissue.spots.blank_image import without_blank_image
from mscapps.tissue.spots.columns import named_column
from mscapps.tissue.spots.layout import Codes, Layout, Neighbourhoods

LibraryKey = str | Literal[False] | None
_Columns = list[tuple[str, pd.Categorical]]

# These are in order of trust: the first names always mean a section, and the last ones usually do.
_SECTION_COLUMNS = (
    "library_id",
    "library",
    "section",
    "section_id",
    "slice",
    "slice_id",
    "slide",
    "slide_id",
    "sample",
    "sample_id",
    "batch",
)
_NAME_SUFFIX = r"(_?(id|name|label|labels|number|no|num|index|idx|numeric))*"
# The first pattern matches other names for a section. Columns that match the other two are taken as sections
# only if their groups lie on top of each other.
_SECTION_NAME = re.compile(
    rf"(\w+_)?(library|section|slice|slide|sample|puck|capture_area|orig_ident|bregma){_NAME_SUFFIX}"
)
_FIELD_NAME = re.compile(rf"(fov|field_of_view|field|tile){_NAME_SUFFIX}")
_PIECE_NAME = re.compile(
    rf"(image|core|roi|chip|well|run|replicate|dataset|donor|patient|animal|mouse){_NAME_SUFFIX}"
)
# A column whose groups are smaller than this on average identifies spots, not sections.
_MIN_SPOTS_PER_SECTION = 3
# In this entry of uns, `read_spatial` records the column that the user chose for the sections.
SETTLED_KEY = "mscapps_library_key"
_GUESSED_FROM_NAMES = Message(
    "The spots lie in layers on top of each other, which were told apart by the spots' names and taken as "
    "sections. If that is wrong, name the right column of obs as `library_key`, or pass `library_key=False`."
)
_TOUCHING_GROUPS = (
    "obs[{column!r}] was taken to name sections, though its groups touch like the parts of one tissue. "
    "If it is anatomy, pass `library_key=False`; if not, name it as `library_key`."
)
_OVERLAID_FIELDS = (
    "The fields of view in obs[{column!r}] lie on top of each other, so each was taken as a section. "
    "If obsm has their positions on the slide, name that entry as `spatial_key`."
)


@dataclass(frozen=True)
class Sections:
    """Each spot's section number, the sections' names, and the columns of ``obs`` that define them.

    `column` is the single column that tells all sections apart, if there is one. `cautions` warn of
    guesses that the user should check. `by_position` is True if a column was chosen for the positions of its
    groups, although its name does not suggest sections.
    """

    codes: Codes
    names: list[str]
    column: str | None
    columns: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    by_position: bool = False

    @property
    def labels(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, self.names)

    @property
    def origin(self) -> str:
        """Where the sections came from, in words for a message."""
        return " and ".join(f"obs[{column!r}]" for column in self.columns) or "the spots' names"

    def warn_of_guesses(self, coords: NDArray[np.float64]) -> None:
        """Warn of each guess, and of spots that still lie on top of each other."""
        for caution in self.cautions:
            warn(caution)
        if self.by_position:
            note(
                f"The spots lie in layers, which {self.origin} tells apart, so those were taken as sections."
            )
        if Neighbourhoods(coords, self.codes).piled():
            within = f" within the sections of {self.origin}" if len(self.names) > 1 else ""
            warn(
                f"Spots lie on top of each other{within}, as if several sections were joined, and are "
                "treated as neighbours.",
                Advice(
                    "store each spot's section in a column of obs and name it as `library_key`",
                    "pass `library_key=False` if this is one section",
                ),
            )


def spot_coordinates(adata: AnnData, spatial_key: str) -> NDArray[np.float64]:
    """Return a copy of ``obsm[spatial_key]`` as finite numbers, spots × 2 or 3."""
    field = f"obsm[{spatial_key!r}]"
    if spatial_key not in adata.obsm:
        raise InputKeyError(
            f"{field} is missing (obsm has {list(adata.obsm)}).",
            Advice("store each spot's x and y there", "name another entry with `spatial_key`"),
        )
    stored = adata.obsm[spatial_key]
    if len(stored.shape) != 2 or stored.shape[1] not in (2, 3):
        raise InputError(f"{field} has shape {stored.shape}. It needs the columns x and y, or x, y and z.")
    if isinstance(stored, pd.DataFrame):
        stored = stored.to_numpy(na_value=np.nan) if stored.isna().any(axis=None) else stored.to_numpy()
    elif hasattr(stored, "tocsr"):
        stored = stored.toarray()
    try:
        coordinates = np.array(stored, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} is not numeric ({error}). Store x and y as numbers.") from None
    unplaced = ~np.isfinite(coordinates).all(axis=1)
    if unplaced.any():
        raise InputError(
            f"{field} is NaN or infinite for {unplaced.sum()} of {adata.n_obs} spots, such as "
            f"{adata.obs_names[unplaced][0]!r}. Fill in their coordinates or remove those spots."
        )
    return coordinates


def spatial_libraries(adata: AnnData) -> dict[str, Mapping]:
    """Return the sections described in ``uns["spatial"]``, without flags such as ``is_single``."""
    stored = adata.uns.get("spatial")
    if not isinstance(stored, Mapping):
        return {}
    return {
        str(name): without_blank_image(entry) for name, entry in stored.items() if isinstance(entry, Mapping)
    }


def entry_named_in_obs(adata: AnnData, spots: Codes, libraries: Mapping[str, Mapping]) -> Mapping:
    """Return the entry of `libraries` that a column of ``obs`` names for all of these spots, or an empty one.

    This finds the image of a section that was cut from a larger object, or that goes by another name.
    """
    for column in adata.obs.select_dtypes(exclude="number"):
        name = str(adata.obs[column].iloc[spots[0]])
        could_be_a_cluster = name.isdigit() and len(name) < 3
        if name in libraries and not could_be_a_cluster and adata.obs[column].iloc[spots].nunique() == 1:
            return libraries[name]
    return {}


def is_field_column(column: Any) -> bool:
    """Tell whether a column's name suggests fields of view."""
    return _FIELD_NAME.fullmatch(plain_name(column)) is not None


def may_name_sections(column: Any) -> bool:
    """Tell whether a column's name suggests sections, fields of view or other pieces of tissue."""
    name = plain_name(column)
    return name in _SECTION_COLUMNS or any(
        pattern.fullmatch(name) for pattern in (_SECTION_NAME, _FIELD_NAME, _PIECE_NAME)
    )


def find_sections(adata: AnnData, library_key: LibraryKey, spatial_key: str = "spatial") -> Sections:
    """Find the sections: the groups of `library_key`, a single one if it is False, or a guess if it is None.

    The guess starts from the column that names the entries of ``uns["spatial"]``, or else from the first one
    with a conventional name. Any other column then subdivides the sections, if its name and the positions of
    its groups show that it should.
    """
    if isinstance(library_key, bool | np.bool_):
        if library_key:
            raise InputError(Message("`library_key` must name a column of obs, or be False for one section."))
        return Sections(*section_codes(adata, None), None)
    if library_key is None and str(adata.uns.get(SETTLED_KEY)) in adata.obs:
        library_key = str(adata.uns[SETTLED_KEY])
    first = _leading_column(adata, spatial_key) if library_key is None else library_key
    found = Sections(*section_codes(adata, first), first, () if first is None else (first,))
    if library_key is not None or spatial_key not in adata.obsm:
        return found
    return _subdivide(found, adata, spot_coordinates(adata, spatial_key))


def _leading_column(adata: AnnData, spatial_key: str) -> str | None:
    """Return the column of ``obs`` that most probably names the sections, if there is one."""
    conventional = [
        column for name in _SECTION_COLUMNS for column in adata.obs.columns if str(column).lower() == name
    ]
    libraries = set(spatial_libraries(adata))
    # Squidpy also allows the entries to be stored under the same key as the coordinates.
    if isinstance(adata.uns.get(spatial_key), Mapping):
        libraries.update(map(str, adata.uns[spatial_key]))
    if len(libraries) > 1 and (column := _column_naming(libraries, adata.obs, conventional)) is not None:
        return column
    for column in conventional:
        if 1 < adata.obs[column].nunique() <= adata.n_obs / _MIN_SPOTS_PER_SECTION:
            return column
    return None


def _column_naming(libraries: set[str], obs: pd.DataFrame, conventional: list[str]) -> str | None:
    """Return the column with the largest share of values in `libraries`, among those that have several."""
    # Cluster numbers can match libraries called "0" and "1" by chance, so other columns need real names.
    named = {name for name in libraries if not name.isdigit()}
    shares = {}
    for column in dict.fromkeys([*conventional, *obs.columns]):
        if pd.api.types.is_float_dtype(obs[column]):
            continue
        values = set(map(str, obs[column].dropna().unique()))
        shared = values & (libraries if column in conventional else named)
        if len(shared) > 1:
            shares[column] = len(shared) / len(values)
    return max(shares, key=shares.__getitem__, default=None)


def _subdivide(found: Sections, adata: AnnData, coords: NDArray[np.float64]) -> Sections:
    """Subdivide the sections by each further column, or part of the spots' names, that marks sections."""
    cautions: list[str] = []
    leading = found.column
    if leading is not None and leading != "library_id":
        whole = Neighbourhoods(coords, np.zeros_like(found.codes))
        if whole.layout(found.codes) is Layout.TOUCHING:
            cautions.append(Message(_TOUCHING_GROUPS, column=leading))
    near = Neighbourhoods(coords, found.codes)
    named, unnamed = _candidate_columns(adata)
    for column, labels in named:
        finer = _split_by(found, column, labels)
        if len(finer.names) == len(found.names):
            continue
        layout = near.layout(finer.codes)
        if _holds_sections(column, layout, nested=finer.column == column):
            if layout is Layout.TOUCHING:
                cautions.append(Message(_TOUCHING_GROUPS, column=column))
            if is_field_column(column):
                cautions.append(Message(_OVERLAID_FIELDS, column=column))
            found = finer
            near = Neighbourhoods(coords, finer.codes)

    parts = [(None, labels) for labels in _name_parts(adata.obs_names)] if near.piled() else []
    by_position = False
    for origin, labels in sorted([*unnamed, *parts], key=lambda item: len(item[1].categories)):
        finer = _split_by(found, origin, labels)
        if len(finer.names) > len(found.names) and near.stacked(finer.codes):
            if origin is None:
                cautions.append(_GUESSED_FROM_NAMES)
            else:
                by_position = True
            found = finer
            near = Neighbourhoods(coords, finer.codes)
    return replace(found, cautions=tuple(cautions), by_position=by_position)


def _holds_sections(column: str, layout: Layout, *, nested: bool) -> bool:
    """Tell whether a column whose name suggests sections really holds them, given its groups' layout."""
    if layout is Layout.OVERLAID:
        return True
    name = plain_name(column)
    if is_field_column(column) or _PIECE_NAME.fullmatch(name):
        return False
    if layout is Layout.TOUCHING:
        return nested and name in _SECTION_COLUMNS
    return nested or layout is Layout.APART


def _candidate_columns(adata: AnnData) -> tuple[_Columns, _Columns]:
    """Return the columns that have few enough values to name sections, in two lists.

    The first has those whose names suggest sections, the coarsest first. The second has the rest.
    """
    named: _Columns = []
    unnamed: _Columns = []
    # SpatialData records which column names the element that each row describes.
    attributes = adata.uns.get("spatialdata_attrs")
    region_key = attributes.get("region_key") if isinstance(attributes, Mapping) else None
    for column, values in adata.obs.items():
        try:
            n_values = values.nunique(dropna=False)
        except TypeError:  # Values such as lists cannot be counted.
            continue
        if 1 < n_values <= adata.n_obs / _MIN_SPOTS_PER_SECTION:
            group = named if may_name_sections(column) or column == region_key else unnamed
            group.append((column, pd.Categorical(values)))
    return sorted(named, key=lambda item: len(item[1].categories)), unnamed


def _name_parts(names: pd.Index) -> list[pd.Categorical]:
    """Extract the suffixes that concatenation adds to names, as in ``AAAC-1_2``, and the prefixes."""
    patterns = (r"[-_]([^-_]+)$", r"^[^_]+_(.+)$", r"^(.+)[-_:][^-_:]+$", r"^(.+)[_:][^_:]+$")
    parts = [pd.Categorical(names.astype(str).str.extract(pattern, expand=False)) for pattern in patterns]
    return [part for part in parts if len(part.categories) <= len(names) / _MIN_SPOTS_PER_SECTION]


def _split_by(sections: Sections, column: str | None, labels: pd.Categorical) -> Sections:
    """Split the sections by these labels. Spots without a label form a group of their own.

    If each label lies within one section, the labels alone name the new sections. Otherwise the names of the
    section and the label are joined.
    """
    label_names = ["unnamed", *map(str, labels.categories)]
    pairs, codes = np.unique(sections.codes * len(label_names) + labels.codes + 1, return_inverse=True)
    outer, inner = np.divmod(pairs, len(label_names))
    nested = len(set(inner)) == len(pairs)
    names = [
        label_names[label] if nested else f"{sections.names[section]}_{label_names[label]}"
        for section, label in zip(outer, inner, strict=True)
    ]
    if len(set(names)) < len(names):
        names = [f"{name}_{number}" for number, name in enumerate(names)]
    if nested and inner.all() and column is not None:
        return Sections(codes, names, column, (column,))
    return Sections(codes, names, None, (*sections.columns, *filter(None, [column])))


def section_codes(adata: AnnData, library_key: str | None) -> tuple[Codes, list[str]]:
    """Return each spot's section number and the names of the sections that have spots.

    Sections are in the order of the column's categories, or sorted. Without a `library_key` there
    is one section, named after the only entry of ``uns["spatial"]``, or else ``""``.
    """
    if library_key is None:
        libraries = list(spatial_libraries(adata))
        return np.zeros(adata.n_obs, dtype=np.intp), libraries if len(libraries) == 1 else [""]
    column = named_column(adata, "obs", library_key, "library_key")
    sections = pd.Categorical(column).remove_unused_categories()
    if n_missing := int(sections.isna().sum()):
        raise InputError(
            f"obs[{library_key!r}] names no section for {n_missing:,} of {counted(adata.n_obs, 'spot')}.",
            Message(
                "Fill it in, remove those spots, set `library_key` to another column, or pass "
                "`library_key=False`."
            ),
        )
    return sections.codes.astype(np.intp), [str(name) for name in sections.categories]
