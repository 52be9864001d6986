"""Whether tissue programmes say what the counts say: their genes, their levels, and their marks for noise."""

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData, concat
from common import QUICK, data_path, read_section, run_parts, show
from held_out import NMF_ITERATIONS, K, nmf, parts
from sklearn.metrics import roc_auc_score

import mscapps as msc

N_GENES = 5
FIT = {"progress": False, "n_jobs": 1}


def n_false(counts: AnnData, maps: np.ndarray, lists: list[np.ndarray]) -> int:
    """Count the genes whose share of the reads is no higher in the top 5% of their map than overall."""
    overall = counts.X.sum(axis=0) / counts.X.sum()
    total = 0
    for values, genes in zip(maps.T, lists, strict=True):
        high = counts.X[values >= np.quantile(values, 0.95)].sum(axis=0)
        total += np.sum((high / high.sum() <= overall)[genes])
    return int(total)


def false_genes(adata: AnnData) -> dict[str, int]:
    """Fit 80% of the reads, and judge each method's lists by those reads and by the rest."""
    fitted, held_out = parts(adata, 0.8)
    msc.tl.fit(fitted, K, **FIT)
    table, maps = msc.tl.rank_genes(fitted, n_genes=N_GENES), fitted.obsm["X_msc"]
    ours = [fitted.var_names.get_indexer(table["gene"][table["atom"] == atom]) for atom in range(K)]
    by_score = list(np.argsort(-fitted.varm["msc_scores"].T)[:, :N_GENES])
    used = np.flatnonzero(fitted.var["msc_used"])
    amounts, profiles = nmf(fitted.X[:, used].toarray(), NMF_ITERATIONS[-1])
    # NMF lists the genes that give a factor the most reads, weighted by how specific they are to it.
    profiles = profiles * amounts.sum(axis=0)[:, None]
    theirs = list(used[np.argsort(-(profiles**2) / (profiles.sum(axis=0) + 1e-12))[:, :N_GENES]])
    shares = amounts * profiles.sum(axis=1) / amounts.sum(axis=0) / (fitted.X.sum(axis=1)[:, None] + 1e-3)
    row = {"listed": len(table), "marked as noise": int(fitted.uns["msc"]["noise"].sum())}
    for name, lists in {
        "mscapps": (maps, ours),
        "by score": (maps, by_score),
        "NMF": (shares, theirs),
    }.items():
        row |= {name: n_false(fitted, *lists), f"{name}, held out": n_false(held_out, *lists)}
    return row


def genes() -> None:
    names = sorted(path.stem for path in data_path("tissue/h5ad").glob("*.h5ad"))[-1 if QUICK else 0 :]
    table = pd.DataFrame([false_genes(read_section(name)) for name in names], names)
    show(
        "False genes among the first five of each programme",
        pd.concat([table, table.sum().to_frame("all").T]),
    )


def level_agreement(adata: AnnData, column: str) -> dict[str, float]:
    """The lowest correlation, over programmes, of their levels with their listed genes' shares."""
    msc.tl.fit(adata, K, section_effects=False, library_key=column, **FIT)
    levels = msc.tl.section_levels(adata).set_index("section")
    reads = pd.get_dummies(adata.obs[column]).T.loc[levels.index].to_numpy(float) @ adata.X
    reads = pd.DataFrame(reads, columns=adata.var_names)
    lowest = {}
    for n_genes in (N_GENES, 20):
        found = [
            np.corrcoef([levels[f"atom_{atom}"], share, np.log(share + 1e-9)])[0, 1:]
            for atom, rows in msc.tl.rank_genes(adata, n_genes=n_genes).groupby("atom")
            for share in [reads[rows["gene"]].sum(axis=1) / reads.sum(axis=1)]
        ]
        lowest[f"{n_genes} genes"], lowest[f"{n_genes} genes, log"] = np.min(found, axis=0)
    return lowest


def levels() -> None:
    cohorts = {
        "her2st": [f"her2st_{name}1" for name in "ACEH"],
        "Ståhl": [f"stahl_bc_layer{number}" for number in range(1, 5)],
    }
    rows = {}
    for name, members in list(cohorts.items())[: 1 if QUICK else 2]:
        sections = {member: read_section(member) for member in members}
        rows[name] = level_agreement(concat(sections, join="outer", label="slide", index_unique="-"), "slide")
    if not QUICK:
        rows["heart"] = level_agreement(read_section("st_heart"), "section")
    show("Lowest r between a programme's levels and its genes' shares", pd.DataFrame(rows).T)


def independent_counts(n_spots: int, n_genes: int, reads: float, dispersion: float, seed: int) -> AnnData:
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(0, 1, n_genes)
    mean = reads * rng.lognormal(0, 0.4, (n_spots, 1)) * shares / shares.sum()
    counts = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape)).astype(np.float32)
    grid = np.column_stack(np.divmod(np.arange(n_spots), int(n_spots**0.5))).astype(float)
    return AnnData(counts, obsm={"spatial": grid})


def noise() -> None:
    designs = [(100, 40, 500, 0.15), (400, 300, 3000, 0.15), (400, 300, 3000, 1e-6), (1000, 150, 100, 1.0)]
    rows = {}
    for design in designs[: 1 if QUICK else 4]:
        fits = [
            msc.tl.fit(independent_counts(*design, seed), 4, copy=True, **FIT).uns["msc"]
            for seed in range(1 if QUICK else 5)
        ]
        marks, scores = (np.concatenate([fit[name] for fit in fits]) for name in ("noise", "held_out_scores"))
        rows[design] = {"programmes": len(marks), "marked": marks.sum(), "highest score": scores.max()}
    table = pd.DataFrame(rows).T.rename_axis(["spots", "genes", "reads", "dispersion"])
    show("Programmes of independent counts that are marked as noise", table)


def cells() -> None:
    """Fit one mouse's cells without their coordinates, and project the programmes on another mouse."""
    reference, section = map(read_section, ("merfish_hypothalamus_animal7", "merfish_hypothalamus_009"))
    reference = AnnData(reference.X, var=reference.var)
    maps = {
        "projected from cells": msc.tl.project(
            section, msc.tl.fit(reference, K, copy=True, **FIT), copy=True, **FIT
        ),
        "the section's own fit": msc.tl.fit(section, K, copy=True, **FIT),
    }
    kinds = pd.get_dummies(section.obs["cell_type"].astype(str))
    auc = {
        name: np.mean(
            [max(roc_auc_score(kinds[kind], one) for one in mapped.obsm["X_msc"].T) for kind in kinds]
        )
        for name, mapped in maps.items()
    }
    show("Mean AUC of the best map for a cell type", pd.Series(auc))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(genes, levels, noise, cells)
