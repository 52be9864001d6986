import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from sklearn.metrics import roc_auc_score

import mscapps as msc
from mscapps.tissue.fit.count_model import held_out_gain, split_reads
from mscapps.tissue.spots.sections import find_sections


@pytest.mark.parametrize("seed", range(2))
def test_the_papers_result_on_its_own_data(data_dir, seed):
    adata = msc.io.read_spatial(data_dir / "tissue/h5ad/stahl_bc_layer1.h5ad")
    msc.tl.fit(adata, n_components=10, preset="paper", random_state=seed)
    assert (adata.var["msc_used"].sum(), adata.n_obs, adata.uns["msc"]["sparsity"]) == (1573, 254, 2)


def test_different_atoms_mark_the_pathologists_regions(data_dir):
    adata = msc.tl.fit(msc.io.read_spatial(data_dir / "tissue/h5ad/her2st_H1.h5ad"), diffusion=8, copy=True)
    scored = adata[adata.obs["label"] != "undetermined"]
    labels = ["invasive cancer", "cancer in situ", "connective tissue"]
    auc = np.array(
        [
            [roc_auc_score(scored.obs["label"] == name, atom) for atom in scored.obsm["X_msc"].T]
            for name in labels
        ]
    )
    assert auc[linear_sum_assignment(-auc)].min() >= 0.9


def test_regions_recur_in_neighbouring_sections(data_dir):
    paths = [data_dir / f"tissue/h5ad/stahl_bc_layer{number}.h5ad" for number in range(1, 5)]
    adata = msc.tl.fit(msc.io.read_spatial(paths, join="outer"), n_top_genes=500, copy=True)
    msc.tl.regions(adata, 5)
    assert (pd.crosstab(adata.obs["msc_region"], adata.obs["library_id"]) >= 5).sum(axis=1).min() >= 3


@pytest.mark.parametrize(
    "pair", ["her2st_A1 her2st_H1", "dlpfc_151673 dlpfc_151675", "starmap_BZ5 starmap_BZ9"]
)
def test_real_sections_are_told_from_their_annotation(data_dir, pair):
    parts = [anndata.read_h5ad(data_dir / f"tissue/h5ad/{name}.h5ad")[:, :1] for name in pair.split()]
    assert all(len(find_sections(part, None).names) == 1 for part in parts)
    joined = anndata.concat(parts, join="outer", index_unique="_")
    assert find_sections(joined, None).codes.tolist() == [0] * parts[0].n_obs + [1] * parts[1].n_obs


def programmes_with(adata, markers):
    top = msc.tl.rank_genes(adata, n_genes=10)
    return top["gene"].isin(markers.split()).groupby(top["atom"]).sum().max()


def test_the_papers_programmes_are_found(data_dir):
    adata = msc.tl.fit(msc.io.read_spatial(data_dir / "tissue/h5ad/stahl_bc_layer1.h5ad"), copy=True)
    for markers in ("COL1A1 COL1A2 COL3A1", "ERBB2 CD24 SPINT2", "IGLL5 JCHAIN", "HLA-B HLA-DRA CD74 B2M"):
        assert programmes_with(adata, markers) >= 2, markers


@pytest.mark.parametrize("name", ["starmap_BZ9", "her2st_C1"])
def test_held_out_reads_are_predicted_better_than_by_nmf(data_dir, name):
    adata = msc.io.read_spatial(data_dir / f"tissue/h5ad/{name}.h5ad")
    adata.X, held_out = split_reads(sparse.csr_array(adata.X), 0.8, np.random.default_rng(2))
    msc.tl.fit(adata)
    used, depth = adata.var["msc_used"].to_numpy(), adata.X.sum(axis=1)
    nmf = NMF(10, beta_loss="kullback-leibler", solver="mu", init="nndsvda", max_iter=1000, random_state=0)
    theirs = nmf.fit_transform(adata.X[:, used].toarray()) @ nmf.components_
    ours = msc.tl.expected_counts(adata).to_numpy()
    assert held_out_gain(ours.T, depth, held_out[:, used].T) > held_out_gain(
        theirs.T, depth, held_out[:, used].T
    )
