"""Give each spot of a count matrix its position, and report the spots that have none."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.messages import Advice, InputError, examples, note, warn
from mscapps.tissue.read.joining import Names, Rows, has_spot_names, match_spots, name_columns
from mscapps.tissue.read.positions import SpotPositions
from mscapps.tissue.read.storable import storable_frame

# A vendor's own files may differ by a few cells. A larger share than this means that one is incomplete.
_MAX_UNMATCHED_SHARE = 0.05


def _rows_in_order(names: Names, positions: SpotPositions) -> Rows:
    """Pair spots with positions by their order, which is allowed only if the positions have no names."""
    if has_spot_names(positions):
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


def _check_files_complete(
    positions: SpotPositions, unplaced: NDArray[np.bool_], unused: NDArray[np.bool_]
) -> None:
    """Refuse a vendor's counts and positions if either seems truncated, or they seem to be of different runs.

    The signs are that one file lacks the other's last spot, that it lacks many spots, or that each lacks
    some.
    """
    for unmatched, has, lacks in (
        (unplaced, positions.counts, positions.path),
        (unused, positions.path, positions.counts),
    ):
        if unmatched[-1] or unmatched.mean() > _MAX_UNMATCHED_SHARE or (unplaced.any() and unused.any()):
            raise InputError(
                f"{lacks} lacks {unmatched.sum():,} of the {len(unmatched):,} spots in {has}, so it is "
                "truncated, damaged or of another run.",
                Advice(
                    "copy it again",
                    "pass {path} as `coordinates` if it was filtered on purpose",
                    path=positions.path,
                ),
            )


def place_spots(
    adata: AnnData, positions: SpotPositions, names: Sequence[Names] = (), *, report_unused: bool = True
) -> AnnData:
    """Return the spots in the tissue, with their coordinates and the other columns of the positions.

    `names` are the candidate columns for the join; by default ``obs_names`` is used. With `report_unused`,
    positions that match no spot give a warning.
    """
    own, match = match_spots(list(names) or [Names(adata.obs_names)], positions)
    rows = match.rows if match.size else _rows_in_order(own, positions)
    name_column = match.column.heading if match.column else None
    unused = positions.in_tissue.copy() if report_unused else np.zeros_like(positions.in_tissue)
    unused[rows[rows >= 0]] = False
    if positions.counts:
        _check_files_complete(positions, rows < 0, unused)
    if match.caution:
        warn(match.caution)
    if unused.any():
        first = np.flatnonzero(unused)[:4]
        labels: Any = [f"at {x:g}, {y:g}" for x, y in positions.xy[first]]
        if match.column:
            labels = match.column.values[first]
        warn(
            f"{unused.sum()} of the {len(unused)} rows of {positions.path} have no counts and were ignored: "
            f"{examples(labels)}."
        )
    adata.obsm["spatial"] = np.where((rows >= 0)[:, None], positions.xy[rows], np.nan)
    adata, kept = drop_unplaced_spots(adata, str(positions.path), (rows < 0) | positions.in_tissue[rows])
    others = positions.columns.drop(columns=[name_column, "column_1"], errors="ignore")
    for column, values in storable_frame(others.iloc[rows[kept]]).items():
        adata.obs[column] = values.set_axis(adata.obs_names)
    return adata


def drop_unplaced_spots(
    adata: AnnData, source: str, in_tissue: NDArray[np.bool_]
) -> tuple[AnnData, NDArray[np.bool_]]:
    """Drop the spots outside the tissue and, with a warning, those whose coordinates are missing.

    Returns the remaining spots and a mask of them. `source` names the file in messages.
    """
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
    if (unplaced := in_tissue & ~kept).any():
        warn(
            f"{unplaced.sum()} of {in_tissue.sum()} spots have no position in {source} and were left out: "
            f"{examples(adata.obs_names[unplaced])}."
        )
    return (adata if kept.all() else adata[kept].copy()), kept
