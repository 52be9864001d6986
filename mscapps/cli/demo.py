"""The demonstration on simulated data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

from mscapps import datasets, pl, tl

_REGIONS = 5


def run_demo(folder: Path, seed: int) -> list[str]:
    """Write the results into `folder`, and return lines that say how well the truth was recovered."""
    adata = datasets.make_section(n_regions=_REGIONS, random_state=seed)
    tl.fit(adata, n_components=_REGIONS + 1, random_state=seed)
    tl.regions(adata, random_state=seed)

    adata.write_h5ad(folder / "simulated_section.h5ad")
    tl.rank_genes(adata, save=folder / "genes.tsv")
    for plot in (pl.atoms, pl.atlas, pl.programmes, pl.bic):
        plot(adata, show=False, save=folder / f"{plot.__name__}.png")
        plt.close("all")

    truth = np.eye(_REGIONS)[adata.obs["true_region"].cat.codes]
    correlation = np.corrcoef(truth.T, adata.obsm["X_msc"].T)[:_REGIONS, _REGIONS:]
    matched = correlation[linear_sum_assignment(-correlation)].mean()
    agreement = adjusted_rand_score(adata.obs["true_region"], adata.obs["msc_region"])
    return [
        f"Simulated section: {adata.n_obs:,} spots, {adata.n_vars} genes, {_REGIONS} planted regions.",
        f"  BIC chose sparsity {adata.uns['msc']['sparsity']}; atoms match the planted maps at r = {matched:.2f}.",
        f"  Found {adata.uns['msc_region']['n_regions']} regions; adjusted Rand index {agreement:.2f}.",
    ]
