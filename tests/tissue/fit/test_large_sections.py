"""The route of large sections, with its limits lowered to suit small ones."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import mscapps as msc
from mscapps.text.tables import write_table
from mscapps.tissue.fit import inputs, learning, tiles
from mscapps.tissue.fit.patches import spots_in_patches
from mscapps.tissue.prepare import components
from mscapps.tissue.regions import levels
from mscapps.tissue.report.page import tissue_page
from mscapps.tissue.spots.neighbours import Spots

SIDE, GENES = 70, 120
OPTIONS = {"n_components": 8, "family": "negative_binomial", "copy": True, "progress": False}


@pytest.fixture(scope="module", autouse=True)
def lowered_limits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inputs, "_LEARNED_ENTRIES", 1200 * GENES)
        patch.setattr(learning, "_N_SIMILAR_POOLS", 500)
        patch.setattr(tiles, "_TILE_SPOTS", 1200)
        patch.setattr(tiles, "_GENE_GROUPS", 30)
        yield


@pytest.fixture(scope="module")
def bins():
    """Two halves that raise 20 genes threefold, and a scattered type that raises 10 eightfold."""
    rng, coords = np.random.default_rng(0), np.indices((SIDE, SIDE)).reshape(2, -1).T
    half, scattered = coords[:, 0] < SIDE / 2, rng.random(len(coords)) < 0.1
    share = np.ones((len(coords), GENES))
    share[half, :20], share[scattered, 20:30] = 3, 8
    counts = rng.poisson(40 * share / share.sum(axis=1, keepdims=True)).astype(np.float32)
    adata = AnnData(sparse.csr_matrix(counts), obsm={"spatial": coords.astype(float)})
    adata.obs["half"], adata.obs["scattered"], adata.layers["share"] = half, scattered, share
    return adata


@pytest.fixture(scope="module")
def fitted(bins):
    return msc.tl.fit(bins, **OPTIONS)


def best_auc(adata, label):
    scores = np.array([roc_auc_score(adata.obs[label], column) for column in adata.obsm["X_msc"].T])
    return np.maximum(scores, 1 - scores).max()


def test_scattered_cells_and_bands_are_mapped_on_single_bins(fitted):
    record = fitted.uns["msc"]["record"]
    assert record["patches"] and record["model"]["n_positions"] < fitted.n_obs / 3
    assert best_auc(fitted, "scattered") > 0.98 and best_auc(fitted, "half") > 0.99
    assert "learned from patches" in tissue_page(fitted, "Bins").methods


def test_the_expected_counts_have_the_planted_fold_change(fitted):
    rate = msc.tl.expected_counts(fitted).to_numpy()[:, 20:30].sum(axis=1) / np.ravel(fitted.X.sum(axis=1))
    truth = fitted.layers["share"][:, 20:30].sum(axis=1) / fitted.layers["share"].sum(axis=1)
    for cells in (fitted.obs["scattered"], ~fitted.obs["scattered"]):
        assert rate[cells].mean() == pytest.approx(truth[cells].mean(), rel=0.2)


def test_tiles_leave_no_seams(bins, fitted, monkeypatch):
    monkeypatch.setattr(tiles, "_TILE_SPOTS", bins.n_obs)
    whole = msc.tl.expected_counts(msc.tl.fit(bins, **OPTIONS))
    assert np.quantile(np.abs(np.log(whole / msc.tl.expected_counts(fitted))), 0.99) < 0.1


def test_threads_and_dask_give_the_same_maps(bins, fitted):
    dask_array = pytest.importorskip("dask.array")
    lazy = bins.copy()
    lazy.X = dask_array.from_array(bins.X, chunks=(2000, GENES))
    maps = msc.tl.fit(lazy, n_jobs=1, **OPTIONS).obsm["X_msc"]
    np.testing.assert_allclose(maps, fitted.obsm["X_msc"], atol=1e-3)


def test_a_section_and_a_category_that_no_patch_holds_keep_their_levels(bins):
    adata = bins.copy()
    apart = adata.obsm["spatial"][:, 1] < 1
    adata.obs["library_id"], adata.obs["batch"] = np.where(apart, "edge", "main"), "a"
    adata.obs.iloc[-2:, -1] = "b"
    msc.tl.fit(adata, covariates="batch", **OPTIONS | {"copy": False, "family": "poisson"})
    expected = msc.tl.expected_counts(adata).to_numpy()
    np.testing.assert_allclose(expected[apart].sum(axis=0), np.ravel(adata.X[apart].sum(axis=0)), atol=0.05)
    assert best_auc(adata, "scattered") > 0.98


def test_a_small_focus_is_among_the_patches(bins):
    spots = Spots.of(bins, "spatial", None)
    for centre in ((8, 50), (60, 33), (35, 5)):
        focus = np.linalg.norm(spots.coords - centre, axis=1) < 3
        expression = np.random.default_rng(0).normal(size=(bins.n_obs, 5)) + 8 * focus[:, None]
        chosen = spots_in_patches(spots, expression, 600)
        assert len(chosen) == pytest.approx(600, abs=10) and focus[chosen].any()


def test_principal_components_may_come_from_a_sample_of_the_spots(bins, monkeypatch):
    monkeypatch.setattr(components, "_MAX_SAMPLED_SPOTS", 2000)
    first = msc.tl.fit(bins, **OPTIONS | {"sparsity": 1, "family": "poisson"}).obsm["msc_expression"][:, 0]
    depth = np.ravel(bins.X.sum(axis=1))
    values = np.log1p(bins.X.toarray() * np.median(depth) / depth[:, None])
    exact = PCA(1).fit_transform(values / values.std(axis=0))[:, 0]
    assert abs(np.corrcoef(first, exact)[0, 1]) > 0.98


def test_regions_are_the_same_when_their_numbers_are_tried_on_a_part(fitted, monkeypatch):
    monkeypatch.setattr(levels, "_MAX_TRIAL_SPOTS", 1500)
    monkeypatch.setattr(levels, "_TRIAL_PATCH_SPOTS", 200)
    adata = msc.tl.regions(fitted, [2, 3, 4], copy=True, progress=False)
    assert adata.uns["msc_region"]["n_regions"] == 2
    assert adjusted_rand_score(adata.obs["half"], adata.obs["msc_region"]) > 0.97


def test_a_long_table_keeps_every_digit(tmp_path):
    values = np.append(np.random.default_rng(0).normal(size=50_001) ** 9, np.nan)
    table = pd.DataFrame({"double": values, "single": values.astype(np.float32), "name": "a"})
    write_table(table, tmp_path / "long.tsv")
    read = pd.read_csv(tmp_path / "long.tsv", sep="\t", dtype=str)
    for column in ("double", "single"):
        written = np.array(read[column].fillna("nan").tolist(), float)
        np.testing.assert_array_equal(written.astype(table[column].dtype), table[column])
