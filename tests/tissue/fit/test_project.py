"""Projection of new sections onto a reference, and fits of several sections."""

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mscapps as msc


def recovery(adata):
    return adjusted_rand_score(adata.obs["true_region"], adata.obs["msc_region"])


@pytest.fixture(scope="module")
def three_sections():
    return msc.datasets.make_section(400, 150, n_regions=4, n_sections=3, random_state=1)


@pytest.fixture(scope="module")
def reference(three_sections):
    first_two = three_sections[three_sections.obs["library_id"] != "simulated_3"]
    return msc.tl.regions(msc.tl.fit(first_two, 4, copy=True), [3, 4, 5], copy=True)


@pytest.fixture
def query(three_sections):
    return three_sections[three_sections.obs["library_id"] == "simulated_3"].copy()


def test_sections_share_regions_and_no_atom_marks_a_section(reference):
    assert reference.uns["msc"]["params"]["library_key"] == "library_id"
    assert recovery(reference) > 0.85
    first = (reference.obs["library_id"] == "simulated_1").to_numpy()
    assert np.abs(np.corrcoef(first, reference.obsm["X_msc"].T)[0, 1:]).max() < 0.1


def test_projection_matches_genes_by_name(reference, query):
    query = query[:, np.random.default_rng(0).permutation(150)[:120]].copy()
    query.var_names = ["unknown", *query.var_names[1:]]
    reference = reference.copy()
    reference.obs["msc_region"] = reference.obs["msc_region"].cat.rename_categories(
        lambda name: f"zone {name}"
    )
    msc.tl.project(query, reference)
    assert np.array_equal(query.varm["msc_codes"][1:], reference[:, query.var_names[1:]].varm["msc_codes"])
    assert not query.var["msc_used"].iloc[0]
    meaning = pd.crosstab(reference.obs["msc_region"], reference.obs["true_region"]).idxmax(axis=1)
    assert np.mean(meaning[query.obs["msc_region"]].to_numpy() == query.obs["true_region"].to_numpy()) > 0.85


@pytest.mark.parametrize("params", [{}, {"family": "poisson"}, {"family": "gaussian"}, {"preset": "paper"}])
def test_projecting_the_reference_returns_its_maps(section, params):
    if params.get("family") == "gaussian":
        section.X.data = np.log1p(section.X.data)
    fitted = msc.tl.fit(section, 3, copy=True, **params)
    msc.tl.project(section, fitted)
    assert np.linalg.norm(section.obsm["X_msc"] - fitted.obsm["X_msc"]) < 0.15 * np.linalg.norm(
        fitted.obsm["X_msc"]
    )


def test_projection_without_shared_genes_is_refused(reference, query):
    query.var_names = [f"ENSG{number}" for number in range(150)]
    with pytest.raises(ValueError, match="same kind of var_names"):
        msc.tl.project(query, reference)
    assert not query.uns


@pytest.mark.parametrize("route", ["fit", "project"])
def test_regions_go_with_their_fit(fitted_section, route):
    adata = msc.tl.regions(fitted_section, 3, copy=True)
    adata.uns["msc_region_colors"] = ["red", "green", "blue"]
    adata.uns["neighbors"] = {"params": {"use_rep": "X_msc"}}
    with pytest.warns(UserWarning, match="'neighbors'.*Compute them again"):
        msc.tl.fit(adata, 2) if route == "fit" else msc.tl.project(adata, fitted_section)
    assert not [name for name in (*adata.obs, *adata.uns) if name.startswith("msc_region")]


def test_projecting_an_object_onto_itself_keeps_its_regions(fitted_section):
    msc.tl.regions(fitted_section, 3)
    before = fitted_section.obs["msc_region"].copy()
    msc.tl.project(fitted_section, fitted_section)
    assert np.mean(fitted_section.obs["msc_region"] == before) > 0.9


@pytest.mark.parametrize("uns_merge", ["same", "first"])
def test_fits_made_apart_are_not_one_fit(section, fitted_section, tmp_path, uns_merge):
    def joined(*parts):
        return anndata.concat(parts, label="library_id", index_unique="_", merge="first", uns_merge=uns_merge)

    other = msc.tl.fit(section[:150], 3, copy=True)
    for use in (msc.tl.regions, msc.tl.rank_genes):
        with pytest.raises(ValueError, match=r"fitted apart.*msc\.tl\.project"):
            use(joined(fitted_section, other))
    projected = msc.tl.project(other, fitted_section, copy=True)
    assert recovery(msc.tl.regions(joined(fitted_section, projected), 3, copy=True)) > 0.7
    other.write_h5ad(tmp_path / "a.h5ad")
    with pytest.warns(UserWarning, match="separate fits are not comparable"):
        assert "X_msc" not in msc.io.read_spatial({"a": tmp_path / "a.h5ad", "b": tmp_path / "a.h5ad"}).obsm


def test_projection_follows_the_references_layer(section):
    section.layers["log"] = section.X.log1p()
    reference = msc.tl.fit(section, 3, family="gaussian", layer="log", copy=True)
    expected = msc.tl.project(section, reference, layer="log", copy=True).obsm["X_msc"]
    np.testing.assert_array_equal(msc.tl.project(section, reference, copy=True).obsm["X_msc"], expected)
    logged = section.layers.pop("log")
    with pytest.raises(ValueError, match="fitted to normalised values, in the layer 'log'"):
        msc.tl.project(section, reference)
    section.X = logged
    with pytest.warns(UserWarning, match="adata.X was taken"):
        np.testing.assert_array_equal(msc.tl.project(section, reference, copy=True).obsm["X_msc"], expected)


@pytest.mark.parametrize("naming", ["ids", "symbols swapped", "symbols in a column"])
def test_projection_matches_genes_by_id_or_symbol(section, fitted_section, naming):
    ids, symbols = [f"ENSG{number:011d}" for number in range(80)], section.var_names
    fitted_section.var["gene_ids"] = ids
    if naming == "ids":
        section.var_names = [f"{name}.4" for name in ids]
    elif naming == "symbols swapped":
        section.var_names, section.var["gene_ids"] = symbols[::-1], ids
    else:
        section.var_names, section.var["feature_name"] = [f"probe{i}" for i in range(80)], symbols
    msc.tl.project(section, fitted_section)
    np.testing.assert_array_equal(section.varm["msc_codes"], fitted_section.varm["msc_codes"])


def test_the_advice_of_a_projection_can_be_followed(section, fitted_section):
    fitted_section.uns["msc"]["params"]["layer"] = "reads"
    section.layers["reads"] = section.X.log1p()
    with pytest.raises(ValueError, match=r"pass use_raw=False and no layer\.$"):
        msc.tl.project(section, fitted_section)
    msc.tl.project(section, fitted_section, use_raw=False)
    assert np.corrcoef(section.obsm["X_msc"].ravel(), fitted_section.obsm["X_msc"].ravel())[0, 1] > 0.98
