"""The spots of a tissue, and which of them are neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree

from mscapps.messages import InputError, InputTypeError, counted
from mscapps.tissue.spots.sections import LibraryKey, Sections, find_sections, spot_coordinates

# A radius a little past the fourth-nearest spot finds 4 neighbours on a square grid, 6 on a hexagonal one and
# about 6 among cells. Unlike a fixed count it never has to break a tie, so the units cannot matter.
_SCALE_NEIGHBOUR = 4
_RADIUS_RATIO = 1.27
_MAX_NEIGHBOURS = 12
# Edges this many times the usual length would bridge holes in the tissue.
_MAX_EDGE_RATIO = 3.1
_N_SAMPLED_SPOTS = 2000


@dataclass(frozen=True)
class Spots:
    """The spots in a canonical order, in which position j is row `order[j]` of the AnnData.

    Spots are sorted by section, coordinates and name, so the order depends neither on how they were listed
    nor on the units. Pools and subsets belong to no AnnData, so they have no `library_key` and no `found`
    sections. Dissociated cells are not `placed`: they have no neighbours, and their `coords` merely number
    them in a shuffled order.
    """

    order: np.ndarray
    coords: np.ndarray
    sections: np.ndarray
    library_key: LibraryKey = None
    found: Sections | None = None
    placed: bool = True

    @classmethod
    def of(
        cls, adata: AnnData, spatial_key: str, library_key: LibraryKey, *, or_cells: bool = False
    ) -> "Spots":
        """Read the coordinates and sections of an AnnData, and sort its spots.

        With `or_cells`, data that lack the default `spatial_key` are taken to be dissociated cells.
        """
        if not isinstance(adata, AnnData):
            raise InputTypeError(
                f"Expected an AnnData, not {type(adata).__name__}. For plain arrays use msc.MSC."
            )
        if adata.n_obs < 2 or adata.n_vars < 1:
            raise InputError(
                f"The data have only {counted(adata.n_obs, 'spot')} and {counted(adata.n_vars, 'gene')}. "
                "Check the filters that were applied."
            )
        for name in ("obs", "var"):
            # anndata's read_lazy leaves even these tables on disk.
            if not isinstance(table := getattr(adata, name), pd.DataFrame):
                setattr(adata, name, table.to_memory())
        names = adata.obs_names.to_numpy().astype(str)
        placed = not (or_cells and spatial_key == "spatial" and spatial_key not in adata.obsm)
        coords = spot_coordinates(adata, spatial_key) if placed else _shuffled_places(names)
        found = find_sections(adata, library_key, spatial_key)
        order = np.lexsort((names, *coords.T, found.codes))
        switched_off = isinstance(library_key, bool | np.bool_)
        column: LibraryKey = False if switched_off else found.column
        return cls(order, coords[order], found.codes[order], column, found, placed)

    def __len__(self) -> int:
        return len(self.order)

    def subset(self, chosen: np.ndarray) -> "Spots":
        """Return the spots at the `chosen` positions."""
        return Spots(np.arange(len(chosen)), self.coords[chosen], self.sections[chosen], placed=self.placed)

    def warn_of_guesses(self) -> None:
        """Warn of each guess at the sections, and of spots that still lie on top of each other."""
        if self.found is not None and self.library_key is not False:
            self.found.warn_of_guesses(self.restore(self.coords))

    @cached_property
    def graph(self) -> sparse.csr_array:
        """The adjacency matrix of the spots; see `spot_graph`."""
        return spot_graph(self.coords, self.sections) if self.placed else sparse.csr_array((len(self),) * 2)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Reorder rows from the canonical order to that of the AnnData."""
        return values[np.argsort(self.order)]


def _shuffled_places(names: np.ndarray) -> np.ndarray:
    """Line up cells at random, so that any stretch of them is a fair sample, however they were listed."""
    places = np.zeros((len(names), 2))
    places[np.argsort(names, kind="stable"), 0] = np.random.default_rng(0).permutation(len(names))
    return places


def spot_graph(coords: np.ndarray, sections: np.ndarray) -> sparse.csr_array:
    """Build a symmetric matrix with a one for each pair of neighbouring spots in the same section."""
    edges = [np.empty((2, 0), int)]
    for section in np.unique(sections):
        spots = np.flatnonzero(sections == section)
        if len(spots) < 2:
            continue
        distance, index = KDTree(coords[spots]).query(coords[spots], min(_MAX_NEIGHBOURS + 1, len(spots)))
        own_scale = distance[:, min(_SCALE_NEIGHBOUR, distance.shape[1] - 1)]
        radius = np.minimum(_RADIUS_RATIO * own_scale, _MAX_EDGE_RATIO * np.median(own_scale))
        row, rank = np.nonzero((distance <= radius[:, None]) & (index != np.arange(len(spots))[:, None]))
        edges.append(spots[np.stack([row, index[row, rank]])])
    # Older SciPy's graph routines take only 32-bit indices.
    first, second = np.hstack(edges).astype(np.int32)
    directed = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(coords), len(coords)))
    return directed.maximum(directed.T).tocsr()


def usual_spacing(tree: KDTree) -> float | None:
    """Estimate the distance between neighbours, or return None if all spots are in one place.

    It is the median distance to the third-nearest spot. On a grid that equals the distance to the nearest,
    and among scattered cells it is not misled by close pairs.
    """
    sample = tree.data[np.random.default_rng(0).integers(tree.n, size=_N_SAMPLED_SPOTS)]
    spacing = float(np.median(tree.query(sample, k=[min(4, tree.n)])[0]))
    if spacing > 0:
        return spacing
    places = np.unique(tree.data, axis=0)  # Stacked planes repeat x and y.
    return usual_spacing(KDTree(places)) if len(places) > 1 else None


def average_neighbours(
    graph: sparse.csr_array, values: np.ndarray, rounds: int, own: float = 1.0
) -> np.ndarray:
    """Repeatedly replace each row by the weighted mean of itself and its neighbours."""
    step = averaging_matrix(graph, own).astype(np.promote_types(values.dtype, np.float32))
    for _ in range(rounds):
        values = step @ values
    return values


def averaging_matrix(graph: sparse.csr_array, own: float = 1.0) -> sparse.csr_array:
    """Build the matrix of one round of `average_neighbours`, in which a spot has the weight `own`."""
    step = sparse.csr_array(graph + own * sparse.eye_array(graph.shape[0]))
    step.data /= np.repeat(graph.sum(axis=1) + own, np.diff(step.indptr))
    return step


def morans_i(graph: sparse.csr_array, centred: np.ndarray) -> np.ndarray:
    """Compute Moran's I of each centred column x, or 0 if it is constant.

    With the graph's weights w, this is sum_ij w_ij x_i x_j / sum_ij w_ij x_i^2.
    """
    return np.sum(centred * (graph @ centred), axis=0) / (graph.sum(axis=1) @ centred**2 + 1e-12)


def group_matrix(groups: np.ndarray, values: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Build a sparse spots × groups matrix with each spot's value in the column of its group."""
    n_spots = len(groups)
    return sparse.csr_array((np.full(n_spots, values), groups, np.arange(n_spots + 1)))
