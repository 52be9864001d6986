"""Cut maps at a false discovery rate, and tabulate their clusters and peaks."""

import os
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from nilearn.reporting import get_clusters_table
from scipy import ndimage
from scipy.spatial import KDTree

from mscapps.arguments import COUNT, NOT_NEGATIVE, Kind, check_arguments
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.fit.templates import read_templates
from mscapps.brain.read.atlases import names_beside
from mscapps.brain.results.fitted import chosen_networks, fitted_maps
from mscapps.brain.spaces import Grid, Regions, finite
from mscapps.messages import Advice, InputError, InputTypeError, Message, counted, note
from mscapps.text.tables import write_table

DEFAULT_FDR, DEFAULT_MIN_SIZE_MM3 = 0.05, 1000
# nilearn lists at most this many peaks in a cluster.
_MAX_PEAKS = 4
# A peak outside the atlas's regions takes the label of the nearest one within this distance.
_LABEL_REACH_MM = 5
_COLUMNS = ["network", "name", "cluster", "size", "peak", "x", "y", "z", "probability", "label"]


def network_clusters(
    nets: Any,
    atlas: Any = None,
    *,
    names: Any = None,
    which: Any = None,
    fdr: float = DEFAULT_FDR,
    min_size: float = DEFAULT_MIN_SIZE_MM3,
    n_peaks: int = 1,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """List each network's clusters and peaks, with the maps cut at a false discovery rate.

    A map keeps its most probable voxels, as long as their mean probability of not taking part is within
    ``fdr`` (Newton et al. 2004). A map that is no stronger than the noise could make it keeps none.

    Parameters
    ----------
    nets : BrainNetworks
        Fitted to volumes, or to regions with a volume as ``labels_img``.
    atlas : image or path, optional
        A volume of labels in the space of the data, on any grid.
    names : list, path or dict, optional
        The names of its labels, as in `mscapps.tl.match_networks`; by default from a BIDS table beside it.
    which : int or list of int, optional
        The components to list; by default all but the artefacts.
    fdr : float
        The expected share of false voxels in each map.
    min_size : float
        Leave out clusters of fewer cubic millimetres than this.
    n_peaks : int
        The most peaks to list in each cluster, up to 4. They are at least 8 mm apart.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per peak: ``network``, its ``name``, ``cluster`` (from 1, highest peak first), the cluster's
        ``size`` in mm³, the map's ``peak`` value, its place ``x``, ``y`` and ``z`` in millimetres, the
        ``probability`` there, and the ``label`` of the nearest region of the atlas within 5 mm.
    """
    maps = fitted_maps(nets)
    check_arguments({"min_size": min_size, "n_peaks": n_peaks}, min_size=[NOT_NEGATIVE], n_peaks=[COUNT])
    if n_peaks > _MAX_PEAKS:
        raise InputError(Message("`n_peaks` may be up to {most}, not {got}.", most=_MAX_PEAKS, got=n_peaks))
    passes = significant(nets, fdr)
    if not isinstance(maps.space, Grid):
        raise InputError(
            f"Clusters are measured in a volume, and these {maps.space.unit} lie in none.",
            Advice("for regions, fit with a volume as `labels_img`", "cut the maps by their probabilities"),
        )
    labels = labels_of(nets)
    chosen = labels.networks.tolist() if which is None else chosen_networks(which, len(passes))
    if empty := [str(k) for k in chosen if not passes[k].any()]:
        note(f"Nothing passes a false discovery rate of {fdr:g} in network {', '.join(empty)}.")
    probability = at_drawn_locations(nets, nets._maps.probability)
    tables = [pd.DataFrame(columns=_COLUMNS[:-1]).astype(float).astype({"network": int, "cluster": int})]
    for k in chosen:
        volume = maps.space.unmasked(maps.values[k] * passes[k], maps.mask)
        if (table := _peaks(volume, maps.space, min_size, n_peaks)) is not None:
            voxels = np.rint(apply_affine(np.linalg.inv(maps.space.affine), table[["x", "y", "z"]]))
            at_peaks = maps.space.unmasked(probability[k], maps.mask)[tuple(voxels.astype(int).T)]
            tables.append(table.assign(network=k, name=labels.names[k], probability=at_peaks))
    table = pd.concat(tables[1:] or tables, ignore_index=True)
    table["label"] = _labels_at(table[["x", "y", "z"]].to_numpy(), atlas, names)
    table = table[_COLUMNS]
    table.attrs["fdr"] = fdr
    if save is not None:
        write_table(table, save)
    return table


def at_drawn_locations(nets: Any, rows: np.ndarray) -> np.ndarray:
    """Spread the values of regions over their atlas, as `fitted_maps` does with the maps."""
    space = nets._cleaner.space
    return rows[:, space.atlas.index] if isinstance(space, Regions) and space.atlas is not None else rows


def significant(nets: Any, fdr: float) -> np.ndarray:
    """Mark the locations of each of the `fitted_maps` that pass a false discovery rate."""
    rate = Kind("a share above 0 and below 1", lambda v: isinstance(v, Real) and 0 < float(v) < 1)
    check_arguments({"fdr": fdr}, fdr=[rate])
    if not hasattr(nets, "_maps"):
        raise InputTypeError(
            f"A {type(nets).__name__} has no probabilities. Pass a fitted msc.BrainNetworks."
        )
    maps = nets._maps
    passes = np.array([_most_probable(row, fdr) for row in maps.probability]) & (maps.components != 0)
    extent = 1.0 if maps.noise_extent is None else float(maps.noise_extent)
    n_volumes = nets._fitted.record.n_positions
    passes[~_exceeds_noise(maps.components, passes, extent, n_volumes)] = False
    return at_drawn_locations(nets, passes)


def _most_probable(probability: np.ndarray, fdr: float) -> np.ndarray:
    """Keep the most locations whose mean of 1 - p is within the rate, but none that is probably false."""
    levels, counts = np.unique(-probability.astype(np.float64), return_counts=True)
    rates = np.cumsum(counts * (1 + levels)) / np.cumsum(counts)
    allowed = -levels[(rates <= fdr) & (-levels > 0.5)]
    return probability >= allowed.min(initial=np.inf)


def _exceeds_noise(maps: np.ndarray, passes: np.ndarray, extent: float, n_volumes: int) -> np.ndarray:
    """Test whether each map is stronger than a component fitted to noise alone.

    Such a component's time course is the noise of its own voxels, so their probabilities are high all the
    same. Its sum of squares is at most about the largest eigenvalue of that noise, R (1 + √(n / Rm))² for m
    volumes and n voxels that share their noise in groups of R (Marchenko and Pastur 1967). The fit chose its
    n voxels among V, which is allowed for by counting each 1 + log(V / n) times.
    """
    n = np.maximum(passes.sum(axis=1), 1)
    counted_voxels = n * (1 + np.log(passes.shape[1] / n))
    limit = extent * (1 + np.sqrt(counted_voxels / (extent * n_volumes))) ** 2
    return np.einsum("kv,kv,kv->k", maps, maps, passes) > limit


def _peaks(volume: np.ndarray, grid: Grid, min_size: float, n_peaks: int) -> pd.DataFrame | None:
    """Tabulate the peaks of a map that has been cut, or return None if no cluster is large enough."""
    voxel_mm3 = abs(np.linalg.det(grid.affine[:3, :3]))
    tables = []
    for sign in (1, -1):
        clusters = ndimage.label(sign * volume > 0)[0]
        sizes = np.bincount(clusters.ravel()) * voxel_mm3
        kept = np.where((clusters > 0) & (sizes[clusters] >= min_size - 1e-6), sign * volume, 0)
        if not kept.any():
            continue
        with warnings.catch_warnings():
            # The centre of a flat peak, such as a region's, can lie outside it. nilearn then moves it.
            warnings.filterwarnings("ignore", "Attention: At least one of the")
            found = get_clusters_table(grid.image(kept.astype(np.float32)), 0.0)
        numbers = found["Cluster ID"].astype(str).str.extract(r"(\d+)")[0].astype(int)
        size = pd.to_numeric(found["Cluster Size (mm3)"], errors="coerce").ffill()
        table = found[["X", "Y", "Z"]].rename(columns=str.lower).astype(float)
        tables.append(table.assign(cluster=sign * numbers, size=size, peak=sign * found["Peak Stat"]))
    if not tables:
        return None
    table = pd.concat(tables, ignore_index=True).groupby("cluster").head(n_peaks)
    table = table.sort_values("peak", key=np.abs, ascending=False, kind="stable")
    table["cluster"] = pd.factorize(table["cluster"])[0] + 1
    return table.sort_values("cluster", kind="stable").astype({"size": int})


def _labels_at(points: np.ndarray, atlas: Any, names: Any) -> list[str | None]:
    """Name the atlas's nearest region at each point, on the atlas's own grid."""
    if atlas is None:
        if names is not None:
            raise InputError(Message("`names` are those of the labels of `atlas`. Give both."))
        return [None] * len(points)
    grid, volume, by_number = read_atlas(atlas, names)
    voxels = np.argwhere(np.isin(volume, list(by_number)))
    tree = KDTree(apply_affine(grid.affine, voxels))
    distances, nearest = tree.query(points)
    # A point within a large voxel can be far from its centre.
    reach = max(_LABEL_REACH_MM, np.linalg.norm(grid.affine[:3, :3]) / 2)
    if len(points) and distances.min() > reach:
        note(f"None of the {counted(len(points), 'peak')} is near a region of the atlas. Check its space.")
    return [
        by_number[volume[tuple(voxels[i])]] if distance <= reach else None
        for distance, i in zip(distances, nearest, strict=True)
    ]


def read_atlas(atlas: Any, names: Any) -> tuple[Grid, np.ndarray, dict[int, str]]:
    """Read a volume of labels, and return its grid, its values and the name of each label."""
    found = read_templates(atlas, (names_beside(atlas) or None) if names is None else names, labels=None)
    scan, numbers = found.scans[0]
    if len(found.scans) > 1 or not numbers or not isinstance(scan.space, Grid):
        raise InputError(f"{scan.name} is not one volume of labels. Give an atlas of whole numbers.")
    volume = np.rint(finite(scan.values[..., 0])).astype(int)
    return scan.space, volume, dict(zip(numbers, found.names, strict=True))
