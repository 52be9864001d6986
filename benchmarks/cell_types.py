"""Cell types in spots: accuracy, calibration, what a reference lacks, single cells, and cost.

    python benchmarks/cell_types.py [accuracy] [same_platform] [lacking] [single_cells] [speed] [million]

`speed` also runs FlashDeconv, if flashdeconv is installed. Times are CPU seconds.
"""

import importlib.util
import tempfile
import time
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from common import QUICK, apart, data_path, peak_megabytes, run_parts, show, with_mean
from scipy import sparse
from scipy.spatial.distance import jensenshannon
from sklearn.metrics import roc_auc_score

import mscapps as msc

# The divergences of RCTD (rctd-py 0.4.0, full mode) and FlashDeconv 0.2.0, at their authors' defaults. The
# last two pairs were set aside while the method was designed.
PEERS = {
    "merfish_10x": (0.1467, 0.1854),
    "iss_heart_10x": (0.2425, 0.3284),
    "seqfish_ob_10x": (0.1498, 0.1617),
    "starmap_mpfc_animal": (0.2811, 0.2685),
}
MERGED = {"OD Mature": "Mature OD", "OD Immature": "Immature OD"}


def divergence(found: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The mean Jensen-Shannon divergence between the spots' shares, in bits."""
    found, truth = found.align(truth, fill_value=0)
    return float(np.nanmean(jensenshannon(found + 1e-12, truth, base=2, axis=1) ** 2))


def scores(spots: anndata.AnnData) -> dict[str, float]:
    """The divergence, and the Brier score and the calibration error (ten bins) of the probabilities."""
    truth, probability = spots.obsm["truth"], spots.obsm["msc_cell_type_probability"]
    present = truth.reindex(columns=probability.columns, fill_value=0).to_numpy().ravel() > 0
    said = probability.to_numpy().ravel()
    error = np.abs(np.bincount(np.minimum(said * 10, 9).astype(int), said - present)).sum() / len(said)
    return {
        "divergence": divergence(spots.obsm["msc_cell_types"], truth),
        "calibration error": error,
        "Brier": np.mean((said - present) ** 2),
        "Brier of the base rate": present.var(),
    }


def deconvolved(spots: anndata.AnnData, reference: anndata.AnnData, **options: object) -> anndata.AnnData:
    spots = spots[:100] if QUICK else spots
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return msc.tl.deconvolve(spots, reference, copy=True, progress=False, **options)


def pair(name: str) -> list[anndata.AnnData]:
    return [
        anndata.read_h5ad(data_path(f"tissue/cell_types/{name}_{part}.h5ad"))
        for part in ("spots", "reference")
    ]


def merfish(name: str) -> anndata.AnnData:
    """A section of imaged cells, with the nine main types."""
    cells = anndata.read_h5ad(data_path(f"tissue/h5ad/merfish_hypothalamus_{name}.h5ad"))
    cells.obs["cell_type"] = (
        cells.obs["cell_type"].astype(str).str.replace(r" \d", "", regex=True).replace(MERGED)
    )
    return cells


def summed(cells: anndata.AnnData, spot: np.ndarray, cell: np.ndarray) -> anndata.AnnData:
    """Put each `cell` into its `spot`."""
    members = sparse.csr_array((np.ones(len(spot)), (spot, cell)))
    spots = anndata.AnnData(members @ sparse.csr_array(cells.X), var=cells.var)
    kinds = pd.get_dummies(cells.obs["cell_type"], dtype=float)
    held = members @ kinds.to_numpy()
    spots.obsm["truth"] = pd.DataFrame(held / held.sum(axis=1, keepdims=True), spots.obs_names, kinds.columns)
    return spots


def squares() -> anndata.AnnData:
    """A MERFISH section in 25 × 25 squares."""
    cells = merfish("009")
    xy = cells.obsm["spatial"]
    places, spot = np.unique(np.floor(25 * xy / np.ptp(xy[:, 0])), axis=0, return_inverse=True)
    spots = summed(cells, spot.ravel(), np.arange(len(cells)))
    spots.obsm["spatial"] = places
    return spots


def accuracy() -> None:
    rows = {}
    for name, (rctd, flash) in PEERS.items():
        start = time.process_time()
        found = scores(deconvolved(*pair(name)))
        rows[name] = {"RCTD": rctd, "FlashDeconv": flash, **found, "seconds": time.process_time() - start}
    show("Four pairs with a known truth", with_mean(pd.DataFrame(rows).T))


def same_platform() -> None:
    references = {
        "same mouse": merfish("004"),
        "another mouse": merfish("animal7"),
        "10x": pair("merfish_10x")[1],
    }
    rows = {name: scores(deconvolved(squares(), reference)) for name, reference in references.items()}
    show("The same squares, with three references", pd.DataFrame(rows).T)


def lacking() -> None:
    spots, reference, rows = squares(), merfish("animal7"), {}
    for name in spots.obsm["truth"].columns[: 1 if QUICK else None]:
        rest = reference[reference.obs["cell_type"] != name]
        found, extra = deconvolved(spots, rest), deconvolved(spots, rest, n_extra_types=1)
        truth, marked = found.obsm["truth"][name], found.obs["msc_unexplained"]
        rows[name] = {
            "share of cells": truth.mean(),
            "marked, of spots with over 30%": marked[truth > 0.3].mean(),
            "marked, of spots with none": marked[truth == 0].mean(),
            "r of the extra type": extra.obsm["msc_cell_types"]["Extra 1"].corr(truth),
        }
    show("Each type left out of the reference", pd.DataFrame(rows).T, 2)


def single_cells() -> None:
    cells, rng = merfish("009"), np.random.default_rng(0)
    every, n_doublets = np.arange(len(cells)), len(cells) // 10
    spot = np.r_[every, every[::10][:n_doublets]]
    mixed = summed(cells, spot, np.r_[every, rng.choice(every, n_doublets)])
    rows = {}
    for name, reference in {"same mouse": merfish("004"), "10x": pair("merfish_10x")[1]}.items():
        found = deconvolved(mixed, reference, single_cells=True)
        truth, obs = found.obsm["truth"], found.obs
        is_doublet = truth.max(axis=1) < 1
        rows[name] = {
            "right type": (obs["msc_cell_type"].astype(str) == truth.idxmax(axis=1))[~is_doublet].mean(),
            "doublets flagged": obs["msc_doublet"][is_doublet].mean(),
            "others flagged": obs["msc_doublet"][~is_doublet].mean(),
            "AUC": roc_auc_score(is_doublet, obs["msc_doublet_probability"]),
        }
    show("MERFISH cells, a tenth of them joined to another", pd.DataFrame(rows).T, 2)


def ours(spots: anndata.AnnData, reference: anndata.AnnData) -> pd.DataFrame:
    msc.tl.deconvolve(spots, reference, progress=False)
    return spots.obsm["msc_cell_types"]


def flashdeconv(spots: anndata.AnnData, reference: anndata.AnnData) -> pd.DataFrame:
    import flashdeconv as peer

    peer.tl.deconvolve(spots, reference, cell_type_key="cell_type")
    return spots.obsm["flashdeconv"]


def measured(method: str, folder: str, backed: str | None) -> dict[str, float]:
    """Time a method, after a small run that compiles it."""
    run = {"mscapps": ours, "FlashDeconv": flashdeconv}[method]
    run(*msc.datasets.make_cell_types(200, random_state=0))
    spots, reference = (
        anndata.read_h5ad(Path(folder, "spots.h5ad"), backed),
        anndata.read_h5ad(Path(folder, "cells.h5ad")),
    )
    start = time.process_time()
    found = run(spots, reference)
    cost = {"seconds": time.process_time() - start, "peak MB": peak_megabytes()}
    if backed:
        spots.file.close()
    return cost | {"divergence": divergence(found, spots.obsm["truth"])}


def on_bins(n_bins: int, n_genes: int, methods: list[str], backed: str | None = None) -> dict[tuple, dict]:
    made = msc.datasets.make_cell_types(
        300 if QUICK else n_bins, n_types=12, n_genes=n_genes, max_cells=3, depth=150, random_state=0
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        for name, adata in zip(("spots", "cells"), made, strict=True):
            adata.write_h5ad(Path(folder, f"{name}.h5ad"))
        del made, adata
        return {(n_genes, method): apart(measured, method, folder, backed) for method in methods}


def speed() -> None:
    methods = ["mscapps", *(["FlashDeconv"] if importlib.util.find_spec("flashdeconv") else [])]
    rows = on_bins(200_000, 300, methods) | on_bins(200_000, 2000, methods)
    show("200,000 simulated bins of 150 reads and twelve types, by number of genes", pd.DataFrame(rows).T)


def million() -> None:
    show("A million such bins, read from disk", pd.DataFrame(on_bins(1_000_000, 300, ["mscapps"], "r")).T)


if __name__ == "__main__":
    run_parts(accuracy, same_platform, lacking, single_cells, speed, million)
