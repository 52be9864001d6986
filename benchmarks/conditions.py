"""How often tl.compare_conditions finds a difference, when there is none and when there is one."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from common import QUICK, run_parts, show
from scipy import stats

import mscapps as msc
from mscapps.tissue.compare.conditions import t_test

N_TABLES, N_FEATURES = 10 if QUICK else 10_000, 10
N_COHORTS, N_SHUFFLES = (1, 1) if QUICK else (30, 10)
N_PATIENTS, N_SPOTS, N_GENES, N_ATOMS = 8, 48, 60, 3
DESIGNS = {"3 v 3": (3, 3), "3 v 9": (3, 9), "6 v 6": (6, 6), "3 pairs": (3, 3), "6 pairs": (6, 6)}


def section_values(kind: str, n: int, first: bool, rng: np.random.Generator) -> np.ndarray:
    """Sections × tables × features."""
    noise = rng.normal(size=(n, N_TABLES, N_FEATURES))
    if kind.startswith("shares"):
        weights = np.full(N_FEATURES, 0.1 if "absent" in kind else 3.0)
        return np.arcsin(np.sqrt(rng.multinomial(500, rng.dirichlet(weights, (n, N_TABLES))) / 500))
    return {
        "normal": noise,
        "unequal spread": noise * (3 if first else 1),
        "log-normal": np.exp(noise),
        "two clusters": noise + 6 * (rng.random(noise.shape) < 0.5),
        "3 s.d. in one feature": noise + 3 * first * (np.arange(N_FEATURES) == 0),
    }[kind]


def rates(p_values: np.ndarray) -> str:
    """The percentage of p < 0.05 in the first feature, and of tables with any q < 0.05."""
    p_values = np.nan_to_num(p_values.reshape(N_TABLES, N_FEATURES), nan=1)
    found = (stats.false_discovery_control(p_values, axis=1) < 0.05).any(axis=1)
    return f"{100 * np.mean(p_values[:, 0] < 0.05):.1f} / {100 * found.mean():.1f}"


def tables_of_levels() -> None:
    rng, ours, welch = np.random.default_rng(0), {}, {}
    kinds = ["normal", "unequal spread", "log-normal", "two clusters", "shares", "shares, often absent"]
    for kind in [*kinds, "3 s.d. in one feature"]:
        for design, (n, m) in DESIGNS.items():
            a = section_values(kind, n, True, rng).reshape(n, -1)
            b = section_values(kind, m, False, rng).reshape(m, -1)
            ours.setdefault(design, {})[kind] = rates(t_test(a, b, paired="pairs" in design))
            if "pairs" not in design:
                welch.setdefault(design, {})[kind] = rates(stats.ttest_ind(a, b, equal_var=False).pvalue)
    show("Tables of levels: % of tests with p < 0.05 / % of tables with any q < 0.05", pd.DataFrame(ours))
    show("The same with Welch's own degrees of freedom", pd.DataFrame(welch))


def cohort(rng: np.random.Generator, fold: float = 1.0, depth: float = 1.0) -> ad.AnnData:
    """Two sections a patient. Odd patients have `fold` times programme 0, and `depth` times the reads."""
    codes = np.kron(np.eye(N_ATOMS + 1), np.ones(N_GENES // (N_ATOMS + 1)))[:N_ATOMS]
    level = rng.normal(1, 0.5, N_GENES)
    xy = np.column_stack(np.divmod(np.arange(N_SPOTS), 8)).astype(float)
    sections = {}
    for patient in range(N_PATIENTS):
        own, treated = rng.normal(0, 0.2, N_ATOMS), patient % 2 == 1
        if treated:
            own[0] += np.log(fold)
        for number in range(2):
            borders = np.cumsum(rng.dirichlet(np.full(N_ATOMS, 20.0)))[:-1]
            region = np.searchsorted(borders, np.arange(N_SPOTS) / N_SPOTS)
            maps = np.eye(N_ATOMS)[region] + own + rng.normal(0, 0.05, N_ATOMS)
            mean = np.exp(level + rng.normal(0, 0.05, N_GENES) + maps @ codes) * (depth if treated else 1)
            section = ad.AnnData(rng.poisson(mean).astype(np.float32), obsm={"spatial": xy})
            section.obs["patient"], section.obs["treated"] = patient, treated
            section.obs["half"] = xy[:, 1] < 4
            sections[f"{patient}_{number}"] = section
    adata = ad.concat(sections, label="library_id", index_unique="-")
    msc.tl.fit(adata, N_ATOMS, family="poisson", sparsity=2, section_effects=False, n_jobs=1, progress=False)
    msc.tl.regions(adata, N_ATOMS, progress=False)
    return adata


def fitted_cohorts() -> None:
    rng, rows = np.random.default_rng(0), []

    def record(case: str, p_values: np.ndarray) -> None:
        p_values = np.asarray(p_values)[np.isfinite(p_values)]
        found = stats.false_discovery_control(p_values).min() < 0.05
        rows.append({"case": case, "p < 0.05": np.mean(p_values < 0.05), "any q < 0.05": found})

    def compare(case: str, adata: ad.AnnData, condition: str, subject: str | None = "patient") -> None:
        record(case, msc.tl.compare_conditions(adata, condition, subject=subject)["p_value"])

    for _ in range(N_COHORTS):
        adata = cohort(rng)
        patient, maps = adata.obs["patient"].to_numpy(), adata.obsm["X_msc"]
        for _ in range(N_SHUFFLES):
            adata.obs["group"] = group = rng.permutation(np.arange(N_PATIENTS) % 2 == 0)[patient]
            adata.obs["side"] = adata.obs["half"] ^ (rng.random(N_PATIENTS) < 0.5)[patient]
            compare("none: 4 v 4 patients", adata, "group")
            compare("none: halves of each section", adata, "side")
            compare("none: patients not declared", adata, "group", None)
            record("none: spots as samples", stats.ttest_ind(maps[group], maps[~group]).pvalue)
        compare("none: one group has a third of the reads", cohort(rng, depth=1 / 3), "treated")
        compare("one programme tripled", cohort(rng, fold=3), "treated")
    results = pd.DataFrame(rows).groupby("case", sort=False)
    show("Fitted cohorts, %", (100 * results.mean()).assign(tables=results.size()), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(tables_of_levels, fitted_cohorts)
