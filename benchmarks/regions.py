"""Regions against the published labels of thirteen data sets, and against peers.

Those in `SET_ASIDE` were first scored after the design had been chosen, and then prompted one change: the
order of the tree's splits. ``doubt`` chooses a constant by leaving tissues out. BANKSY, SpatialLeiden and
MENDER need an environment of their own, so their scores are read from the TSV that MSCAPPS_REGION_PEERS
names, by its "section" column.
"""

import os
import warnings
from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from anndata import AnnData, concat
from common import QUICK, read_section, run_parts, show
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, jaccard_score
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import scale

import mscapps as msc
from mscapps.messages import listening
from mscapps.tissue.regions import guided as guiding
from mscapps.tissue.results.fields import fitted_sections

TISSUES = {
    "dlpfc_151673": "cortex, Visium",
    "dlpfc_151675": "cortex, Visium",
    "her2st_A1": "her2st",
    "her2st_C1": "her2st",
    "her2st_E1": "her2st",
    "her2st_H1": "her2st",
    "mob_rep12": "olfactory bulb",
    "merfish_hypothalamus_009": "MERFISH",
    "starmap_BZ5": "STARmap",
    "starmap_BZ9": "STARmap",
}
SET_ASIDE = {
    "merfish_hypothalamus_004": "MERFISH",
    "merfish_hypothalamus_014": "MERFISH",
    "st_heart": "heart",
}
TISSUES |= SET_ASIDE
if QUICK:
    TISSUES = {name: TISSUES[name] for name in ("mob_rep12", "starmap_BZ5")}
NEIGHBOURS = {"cortex, Visium": 6, "her2st": 4, "olfactory bulb": 4, "heart": 4, "MERFISH": 15, "STARmap": 15}
SEEDS = range(1 if QUICK else 3)
DRAWS = range(100, 101 if QUICK else 105)


def quickly_fitted(adata: AnnData, **settings: object) -> AnnData:
    """Regions rest on the fitted genes and not on the maps, so the smallest fit will do."""
    labels = adata.obs["label"].astype(object)
    adata.obs["label"] = pd.Categorical(labels.where(labels != "undetermined"))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        warnings.filterwarnings("ignore", "No programme predicts")
        msc.tl.fit(adata, 2, family="poisson", sparsity=1, max_iter=1, pool=8, progress=False, **settings)
    return adata


@cache
def fitted(name: str) -> AnnData:
    return quickly_fitted(read_section(name))


def sections_of(adata: AnnData) -> np.ndarray:
    return fitted_sections(adata, "msc").codes


def ari(adata: AnnData, found: pd.Series | np.ndarray, among: np.ndarray | bool = True) -> float:
    scored = adata.obs["label"].notna().to_numpy() & among
    return adjusted_rand_score(adata.obs["label"][scored], np.asarray(found)[scored])


def regions(adata: AnnData, *args: object, **settings: object) -> pd.Series:
    with listening(on_note=lambda _: None), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "When a section's labels")
        msc.tl.regions(adata, *args, progress=False, **settings)
    return adata.obs["msc_region"]


def n_labels(adata: AnnData) -> int:
    return adata.obs["label"].nunique()


@cache
def averaged_components(name: str) -> np.ndarray:
    """The baseline's features: ten standardised components, averaged twice over neighbours."""
    adata, size = fitted(name), NEIGHBOURS[TISSUES[name]] + 1
    places = np.asarray(adata.obsm["spatial"], float)
    apart = np.column_stack([places, 10 * np.ptp(places) * sections_of(adata)])
    mean = kneighbors_graph(apart, size, include_self=True) / size
    return mean @ (mean @ scale(adata.obsm["msc_expression"][:, :10].astype(float)))


def show_by_section(title: str, table: pd.DataFrame) -> None:
    by_tissue = table.groupby(TISSUES).mean()
    groups = {"set aside": table[table.index.isin(SET_ASIDE)].mean(), "all": table.mean()}
    show(title, pd.concat([table, by_tissue, pd.DataFrame(groups).T]))


def means(rows: list[dict]) -> pd.DataFrame:
    return pd.DataFrame(rows).groupby("section", sort=False).mean()


def accuracy() -> None:
    rows = []
    for name, seed in product(TISSUES, SEEDS):
        adata = fitted(name)
        clusters = KMeans(n_labels(adata), n_init=10, random_state=seed).fit_predict(
            averaged_components(name)
        )
        found = regions(adata, n_labels(adata), random_state=seed)
        rows.append({"section": name, "mscapps": ari(adata, found), "k-means": ari(adata, clusters)})
    table = means(rows)
    if peers := os.environ.get("MSCAPPS_REGION_PEERS"):
        table = table.join(pd.read_table(peers, index_col="section"))
    show_by_section("ARI, given the number of labels", table)


def left_out(title: str, scores: dict[object, dict[str, float]]) -> None:
    """Score each tissue with the setting that has the highest mean over the others."""
    table = pd.DataFrame(scores)
    by_tissue = table.groupby(TISSUES).mean()
    show(title, by_tissue.T.assign(mean=by_tissue.mean()))
    best = {tissue: by_tissue.drop(tissue).mean().idxmax() for tissue in by_tissue.index}
    print("\nChosen without each tissue:", best)
    held = pd.Series({name: table.loc[name, best[tissue]] for name, tissue in TISSUES.items()})
    show_by_section("With its tissue left out", held.to_frame("score"))


def number() -> None:
    rows = []
    for name, seed in product(TISSUES, range(1 if QUICK else 4)):
        adata = fitted(name)
        found = regions(adata, random_state=seed)
        row = {"section": name, "labels": n_labels(adata), "regions": found.nunique()}
        rows.append(row | {"ARI": ari(adata, found)})
    counts = pd.DataFrame(rows).groupby("section")["regions"].agg(["min", "max"])
    show_by_section("Left to choose, over seeds", means(rows).join(counts))


def depth() -> None:
    """Draw every spot from its section's mean profile, at its real depth. That is one region."""
    found = {}
    for name, seed in product(TISSUES, range(1 if QUICK else 2)):
        adata = read_section(name)
        counts = sparse.csr_array(adata.X, dtype=float)
        drawn = np.random.default_rng(seed).multinomial(
            counts.sum(axis=1).astype(int), counts.sum(axis=0) / counts.sum()
        )
        adata.X = sparse.csr_matrix(drawn, dtype=np.float32)
        found.setdefault(name, []).append(regions(quickly_fitted(adata), [1, 2]).nunique())
    show("Regions found in one profile at real depths, by draw", pd.DataFrame(found).T)


def cohorts() -> None:
    """Sharing between sections, and the accuracy that is reported for a section without labels."""
    rows, checks = {}, {}
    for tissue in ("STARmap",) if QUICK else ("cortex, Visium", "STARmap", "her2st"):
        names = (
            ["starmap_BZ5", "starmap_BZ9"] if QUICK else [name for name in TISSUES if TISSUES[name] == tissue]
        )
        for effects in (False, True):
            joined = concat(
                {name: read_section(name) for name in names}, label="library_id", index_unique="_"
            )
            adata = quickly_fitted(joined, section_effects=effects)
            with warnings.catch_warnings(record=True, action="always") as said:
                found = regions(adata)
            rows[tissue, f"section_effects={effects}"] = {
                "regions": found.nunique(),
                "in one section": adata.uns["msc_region"]["n_section_bound"],
                "warned": bool(said),
                "ARI": ari(adata, found),
                "ARI with sections": adjusted_rand_score(sections_of(adata), found),
            }
        checks |= accuracy_elsewhere(adata, names)
    if not QUICK:
        heart = fitted("st_heart")
        checks |= accuracy_elsewhere(heart, fitted_sections(heart, "msc").names[::4])
    show("Left to choose, on sections together", pd.DataFrame(rows).T.infer_objects())
    show(
        "A section without labels, guided by all those of the others", pd.DataFrame(checks).T.infer_objects()
    )


def accuracy_elsewhere(adata: AnnData, names: list[str]) -> dict[str, dict]:
    checks = {}
    for name in names:
        adata.obs["drawn"] = adata.obs["label"].where(
            np.asarray(fitted_sections(adata, "msc").labels != name)
        )
        regions(adata, labels="drawn")
        (confidence, right), record = confidence_and_truth(adata), adata.uns["msc_region"]
        checks[name] = {"held out": record["held_out"], "reported": record["held_out_accuracy"]}
        checks[name] |= {"true": right.mean(), "confidence": confidence.mean()}
    return checks


def drawn(adata: AnnData, seed: int, patches: bool = False) -> np.ndarray:
    """Five spots of each label at random, or the tenth of it that is nearest to one of its spots."""
    rng, chosen = np.random.default_rng(seed), np.zeros(adata.n_obs, bool)
    for label in adata.obs["label"].cat.categories:
        spots = rng.permutation(np.flatnonzero(adata.obs["label"] == label))
        if patches:
            places = adata.obsm["spatial"][spots]
            spots = spots[np.argsort(np.linalg.norm(places - places[0], axis=1))]
        chosen[spots[: max(len(spots) // 10, 5) if patches else 5]] = True
    return chosen


def confidence_and_truth(adata: AnnData) -> tuple[np.ndarray, np.ndarray]:
    """The confidence in each spot that was held out, and whether its region is right."""
    held = adata.obs[adata.obs["drawn"].isna() & adata.obs["label"].notna()]
    right = held["msc_region"].astype(str) == held["label"].astype(str)
    return held["msc_region_confidence"].to_numpy(float), right.to_numpy()


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    bins = np.minimum(confidence * 10, 9).astype(int)
    return np.abs(np.bincount(bins, confidence - right)).sum() / len(right)


def guided() -> None:
    for patches in (False, True):
        rows, pooled = [], []
        for name, seed in product(TISSUES, DRAWS):
            adata, features = fitted(name), scale(averaged_components(name))
            chosen, truth = drawn(adata, seed, patches), adata.obs["label"]
            adata.obs["drawn"] = truth.where(chosen)
            found = regions(adata, labels="drawn")
            row = {"section": name, "mscapps": ari(adata, found, ~chosen)}
            for penalty in (0.1, 1, 10):
                peer = LogisticRegression(C=penalty, max_iter=1000).fit(features[chosen], truth[chosen])
                row[f"logistic, C={penalty}"] = ari(adata, peer.predict(features), ~chosen)
            confidence, right = confidence_and_truth(adata)
            row |= {"accuracy": right.mean(), "confidence": confidence.mean()}
            rows.append(row | {"calibration error": calibration_error(confidence, right)})
            held = pd.DataFrame({"confidence": confidence, "right": right})
            pooled.append(held.sample(100, random_state=0))
        show_by_section("One patch of each label" if patches else "Five spots of each label", means(rows))
        spots = pd.concat(pooled)
        bins = pd.cut(spots["confidence"], [0, 0.5, 0.7, 0.9, 1])
        show("100 spots of each run, by confidence", spots.groupby(bins, observed=True).mean())


def doubt() -> None:
    scores = {}
    for power, name in product([0] if QUICK else [0, 1 / 3, 0.5], TISSUES):
        adata, errors = fitted(name), []
        for patches, seed in product((False, True), range(2)):
            chosen = drawn(adata, seed, patches)
            adata.obs["drawn"] = adata.obs["label"].where(chosen)
            with patch.object(guiding, "DOUBT_POWER", power):
                regions(adata, labels="drawn")
            errors.append(calibration_error(*confidence_and_truth(adata)))
        scores.setdefault(round(power, 2), {})[name] = -np.mean(errors)
    left_out("Calibration error, negated, by the power of the distance from the labels", scores)


def new() -> None:
    """Withhold each label that has a twentieth of the spots, and see whether it comes back."""
    rows = []
    for name in TISSUES:
        adata = fitted(name)
        truth, chosen = adata.obs["label"], drawn(adata, 100)
        adata.obs["drawn"] = truth.where(chosen)
        needless = regions(adata, labels="drawn", discover=True).str.startswith("new").mean()
        for label in truth.cat.categories[truth.value_counts(normalize=True, sort=False) > 0.05]:
            adata.obs["drawn"] = truth.where(chosen & (truth != label))
            row = {"section": name, "share that is new with no label withheld": needless}
            for how in ({"n_regions": n_labels(adata)}, {"discover": True}):
                added = regions(adata, labels="drawn", **how).str.startswith("new")
                row[next(iter(how))] = jaccard_score((truth == label)[truth.notna()], added[truth.notna()])
            rows.append(row)
    show_by_section("Jaccard overlap of the new regions with the label withheld", means(rows))


def transfer() -> None:
    scores = {}
    pairs = [("dlpfc_151673", "dlpfc_151675"), ("starmap_BZ5", "starmap_BZ9")]
    for pair in pairs[-1:] if QUICK else pairs:
        for source, target in (pair, pair[::-1]):
            regions(fitted(source), labels="label")
            projected = msc.tl.project(fitted(target), fitted(source), copy=True, progress=False)
            scores[f"{source} to {target}"] = ari(projected, projected.obs["msc_region"])
    show("ARI of one section's labels, projected onto another", pd.Series(scores))


if __name__ == "__main__":
    run_parts(accuracy, number, depth, cohorts, guided, new, transfer, doubt)
