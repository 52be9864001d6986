"""How well tissue maps predict held-out reads, and repeat between halves of the reads, beside KL-NMF."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from anndata import AnnData
from common import QUICK, data_path, read_section, run_parts, show, with_mean
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from tqdm import tqdm

import mscapps as msc
from mscapps.tissue.fit.count_model import held_out_gain, split_reads

K = 3 if QUICK else 10
# Stopping early acts as a penalty. The peer gets whichever of these scores better on the held-out reads.
NMF_ITERATIONS = (50, 200)


def parts(adata: AnnData, share: float) -> list[AnnData]:
    matrices = split_reads(sparse.csr_array(adata.X), share, np.random.default_rng(1))
    return [AnnData(X, adata.obs, adata.var, obsm=dict(adata.obsm)) for X in matrices]


def nmf(counts: np.ndarray, max_iter: int) -> tuple[np.ndarray, np.ndarray]:
    model = NMF(
        K, beta_loss="kullback-leibler", solver="mu", init="nndsvda", max_iter=max_iter, random_state=0
    )
    return model.fit_transform(counts), model.components_


def predicted(adata: AnnData) -> dict[str, object]:
    fitted, held_out = parts(adata, 0.8)
    msc.tl.fit(fitted, K, progress=False, n_jobs=1)
    used = fitted.var["msc_used"].to_numpy()
    depth, reads = fitted.X.sum(axis=1) + 1e-3, held_out.X[:, used].T
    ours = held_out_gain(msc.tl.expected_counts(fitted).to_numpy().T, depth, reads)
    counts = fitted.X[:, used].toarray()
    peer = [held_out_gain(np.matmul(*nmf(counts, max_iter)).T, depth, reads) for max_iter in NMF_ITERATIONS]
    return {
        "family": fitted.uns["msc"]["params"]["family"],
        "d": fitted.uns["msc"]["sparsity"],
        "atoms a gene": np.count_nonzero(fitted.varm["msc_codes"]) / used.sum(),
        "mscapps": ours,
        "KL-NMF": max(peer),
        "ratio": ours / max(peer),
    }


def repeated(adata: AnnData) -> dict[str, object]:
    """NMF's maps are divided by depth, which would otherwise make any two of them agree."""
    maps: dict[str, list[np.ndarray]] = {"mscapps": [], "KL-NMF": []}
    for half in parts(adata, 0.5):
        msc.tl.fit(half, K, progress=False, n_jobs=1)
        maps["mscapps"].append(half.obsm["X_msc"])
        amounts = nmf(half.X[:, half.var["msc_used"].to_numpy()].toarray(), NMF_ITERATIONS[-1])[0]
        maps["KL-NMF"].append(amounts / (half.X.sum(axis=1)[:, None] + 1e-3))
    correlations = {
        method: np.corrcoef(first.T, second.T)[:K, K:] for method, (first, second) in maps.items()
    }
    return {method: r[linear_sum_assignment(-r)].mean() for method, r in correlations.items()}


def on_every_section(title: str, measure: Callable[[AnnData], dict[str, object]]) -> None:
    names = sorted(path.stem for path in data_path("tissue/h5ad").glob("*.h5ad"))
    names = names[-1:] if QUICK else names
    rows = [measure(read_section(name)) for name in tqdm(names, title, disable=None)]
    show(title, with_mean(pd.DataFrame(rows, names)))


def gain() -> None:
    on_every_section("Log-likelihood gained per 1,000 held-out reads", predicted)


def halves() -> None:
    on_every_section("Correlation of matched maps of two halves of the reads", repeated)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(gain, halves)
