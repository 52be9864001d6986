"""Give each spot of a count matrix its position, and report those that find none."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import InputError, examples, note, warn
from mscapps.tissue.read.joining import Names, Rows, match_spots, name_columns, names_spots
from mscapps.tissue.read.positions import SpotPositions
from mscapps.tissue.read.storable import storable_column, storable_name

# A vendor's own files may differ by a few cells. More than this share means that one is not whole.
_MOST_UNMATCHED = 0.05


def _rows_in_order(names: Names, positions: SpotPositions) -> Rows:
    if names_spots(positions):
        found = " and ".join(map(str, name_columns(positions.columns)[:3]))
        raise InputError(
            f"No spot of the counts ({examples(names.values)}) is named in {positions.path}, which has "
            f"{found}. Check that both files are of the same section and spell the names alike."
        )
    if len(names.values) != len(positions.xy):
        raise InputError(
            f"{positions.path} has {len(positions.xy)} rows without names, and the counts have "
            f"{len(names.values)} spots. Add a first column of spot names, or give one row per spot."
        )
    warn(
        f"{positions.path} names no spots, so its rows were paired with the spots in order. Add a "
        "first column of spot names if the order may differ."
    )
    return np.arange(len(names.values))


def _require_whole(positions: SpotPositions, lost: NDArray[np.bool_], spare: NDArray[np.bool_]) -> None:
    """Refuse a vendor's files if one lacks many of the other's spots or its last, or if each lacks some."""
    for unmatched, has, lacks in (
        (lost, positions.counts, positions.path),
        (spare, positions.path, positions.counts),
    ):
        if unmatched[-1] or unmatched.mean() > _MOST_UNMATCHED or (lost.any() and spare.any()):
            raise InputError(
                f"{lacks} lacks {unmatched.sum():,} of the {len(unmatched):,} spots in {has}, so it is "
                "truncated, damaged or of another run. Copy it again; or, if it was filtered on purpose, "
                f"pass {positions.path} as `coordinates`."
            )


def place_spots(
    adata: AnnData, positions: SpotPositions, names: Sequence[Names] = (), *, report_spare: bool = True
) -> AnnData:
    """Return the spots in the tissue, with their coordinates and the file's other columns.

    `names` are the candidates for the join, if there is more to know of them than ``obs_names``.
    """
    own, match = match_spots(list(names) or [Names(adata.obs_names)], positions)
    rows = match.rows if match.size else _rows_in_order(own, positions)
    name_column = match.column.heading if match.column else None
    spare = positions.in_tissue.copy() if report_spare else np.zeros_like(positions.in_tissue)
    spare[rows[rows >= 0]] = False
    if positions.counts:
        _require_whole(positions, rows < 0, spare)
    if match.caution:
        warn(match.caution)
    if spare.any():
        first = np.flatnonzero(spare)[:4]
        labels: Any = [f"at {x:g}, {y:g}" for x, y in positions.xy[first]]
        if match.column:
            labels = match.column.values[first]
        warn(
            f"{spare.sum()} of the {len(spare)} rows of {positions.path} have no counts and were ignored: "
            f"{examples(labels)}."
        )
    adata.obsm["spatial"] = np.where((rows >= 0)[:, None], positions.xy[rows], np.nan)
    adata, kept = keep_placed(adata, str(positions.path), (rows < 0) | positions.in_tissue[rows])
    for column in positions.columns:
        if column not in (name_column, "column_1"):
            adata.obs[storable_name(column)] = storable_column(positions.columns[column].iloc[rows[kept]])
    return adata


def keep_placed(
    adata: AnnData, source: str, in_tissue: NDArray[np.bool_]
) -> tuple[AnnData, NDArray[np.bool_]]:
    """Drop the spots outside the tissue and, with a warning, those whose coordinates are missing."""
    if not in_tissue.any():
        raise InputError(
            f"{source} marks none of the {adata.n_obs} spots as in the tissue. Check the tissue "
            "detection, and that the counts are of the same section."
        )
    kept = in_tissue & np.isfinite(adata.obsm["spatial"]).all(axis=1)
    if not kept.any():
        raise InputError(f"No spot has a position in {source}. Fill in the coordinates.")
    if not in_tissue.all():
        note(
            f"Left out {np.sum(~in_tissue):,} of {adata.n_obs:,} spots that {source} marks as outside the "
            "tissue."
        )
    if (lost := in_tissue & ~kept).any():
        warn(
            f"{lost.sum()} of {in_tissue.sum()} spots have no position in {source} and were left out: "
            f"{examples(adata.obs_names[lost])}."
        )
    return (adata if kept.all() else adata[kept].copy()), kept
