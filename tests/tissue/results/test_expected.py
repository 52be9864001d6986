"""Expected counts, and differences between sections."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mscapps as msc

QUICK = {"sparsity": 2, "tol": 1e-3, "progress": False, "copy": True}


@pytest.fixture(scope="module")
def pair():
    adata = msc.datasets.make_section(150, 60, n_regions=3, n_sections=2, random_state=0)
    adata.obs["necrosis"] = np.random.default_rng(0).random(adata.n_obs)
    return adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()


@pytest.fixture(scope="module")
def fitted(pair):
    return msc.tl.fit(pair, 3, family="poisson", covariates="necrosis", **QUICK)


def assert_is_the_regression_on_the_maps(adata, covariates, with_depth=True):
    expected, family = msc.tl.expected_counts(adata), adata.uns["msc"]["params"]["family"]
    assert list(expected.columns) == list(adata.var_names[adata.var["msc_used"]])
    counts = adata.X.toarray().astype(float)
    for name in expected.columns[::15]:
        gene = adata.var_names.get_loc(name)
        offset = adata.obsm["X_msc"].astype(float) @ adata.varm["msc_codes"][gene]
        offset += np.log(counts.sum(axis=1)) if with_depth else 0
        noise = {"poisson": sm.families.Poisson(), "gaussian": sm.families.Gaussian()}.get(family)
        noise = noise or sm.families.NegativeBinomial(alpha=float(adata.var["msc_noise"].iloc[gene]))
        mean = sm.GLM(counts[:, gene], covariates, noise, offset=offset).fit().fittedvalues
        np.testing.assert_allclose(
            expected[name], mean, **{"rtol": 2e-3} if with_depth else {"atol": 1e-3, "rtol": 0}
        )


def sections_of(adata):
    return pd.get_dummies(adata.obs["library_id"]).to_numpy(float)


@pytest.mark.parametrize(
    "options", [{"family": "poisson"}, {"family": "negative_binomial"}, {"pool": 3}, {"diffusion": 2}]
)
def test_expected_counts_are_those_of_a_regression_with_the_maps_as_offset(pair, options):
    adata = msc.tl.fit(pair, 3, covariates="necrosis", **QUICK | options)
    assert_is_the_regression_on_the_maps(adata, np.column_stack([sections_of(adata), adata.obs["necrosis"]]))


@pytest.mark.parametrize("section_effects", [True, False])
def test_gaussian_means_keep_their_baseline(pair, section_effects):
    adata = pair.copy()
    adata.X = type(adata.X)(np.log1p(adata.X.toarray().astype(float)) + 1e5 + 7 * sections_of(adata)[:, :1])
    adata = msc.tl.fit(adata, 3, family="gaussian", section_effects=section_effects, **QUICK)
    levels = sections_of(adata) if section_effects else np.ones((adata.n_obs, 1))
    assert_is_the_regression_on_the_maps(adata, levels, with_depth=False)


def test_the_papers_model_is_the_maps_alone(pair):
    adata = msc.tl.fit(pair, 3, preset="paper", **QUICK)
    codes = adata.varm["msc_codes"][adata.var["msc_used"]]
    np.testing.assert_allclose(
        msc.tl.expected_counts(adata), np.exp(adata.obsm["X_msc"] @ codes.T), rtol=1e-4
    )


@pytest.mark.parametrize("section_effects", [True, False])
def test_a_projection_has_its_own_levels(pair, fitted, section_effects):
    new = pair[:200, ::-1].copy()
    msc.tl.project(new, fitted, section_effects=section_effects, progress=False)
    assert_is_the_regression_on_the_maps(new, sections_of(new))


def test_files_subsets_and_changes_to_x_leave_them_as_they_were(fitted, tmp_path):
    whole = msc.tl.expected_counts(fitted)
    fitted.write_h5ad(tmp_path / "fit.h5ad")
    back = ad.read_h5ad(tmp_path / "fit.h5ad")
    back.X = back.X * 0
    np.testing.assert_array_equal(msc.tl.expected_counts(back), whole)
    part = msc.tl.expected_counts(back[::3, ::2])
    np.testing.assert_allclose(part, whole.loc[part.index, part.columns], rtol=1e-6)


def test_genes_are_picked_by_name_symbol_or_mask(fitted):
    adata, whole = fitted.copy(), msc.tl.expected_counts(fitted)
    adata.var["symbol"] = adata.var_names.str.upper()
    names = list(whole.columns[[5, 2]])
    for genes in (names, tuple(names), pd.Index(names), np.array(names)):
        pd.testing.assert_frame_equal(msc.tl.expected_counts(adata, genes=genes), whole[names])
    by_mask = msc.tl.expected_counts(adata, genes=adata.var_names.isin(names))
    pd.testing.assert_frame_equal(by_mask, whole[names[::-1]])
    by_symbol = msc.tl.expected_counts(adata, genes=names[0].upper(), gene_symbols="symbol")
    np.testing.assert_allclose(by_symbol[names[0].upper()], whole[names[0]], rtol=1e-6)
    with pytest.raises(KeyError, match="no gene 'nothing'"):
        msc.tl.expected_counts(adata, genes=["nothing"])
    adata.var.loc[names[0], "msc_used"] = False
    with pytest.raises(ValueError, match=f"left out '{names[0]}'"):
        msc.tl.expected_counts(adata, genes=names)


def test_too_large_a_table_is_refused_but_some_genes_are_given(fitted, monkeypatch):
    monkeypatch.setattr("mscapps.tissue.results.expected.memory_bytes", lambda: 20_000)
    with pytest.raises(MemoryError, match="genes="):
        msc.tl.expected_counts(fitted)
    assert msc.tl.expected_counts(fitted, genes=fitted.var_names[:2]).shape == (300, 2)


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_one_projections_levels_are_never_used_for_another(pair, fitted, join):
    parts = [
        msc.tl.project(pair[pair.obs["library_id"] == name].copy(), fitted, copy=True, progress=False)
        for name in pair.obs["library_id"].unique()
    ]
    joined = ad.concat(parts, join=join, merge="first", uns_merge="first")
    with pytest.raises(ValueError, match="on the joined object"):
        msc.tl.expected_counts(joined)
    msc.tl.project(joined, fitted, progress=False)
    assert_is_the_regression_on_the_maps(joined, sections_of(joined))


def test_a_programme_that_is_high_all_over_one_section_is_kept_if_asked():
    rng, grid = np.random.default_rng(0), np.argwhere(np.ones((12, 12)))
    gradient = np.linspace(-1, 1, 144)

    def sections(heights):
        """Genes 0-19 have a wave in each section, on top of its height; 20-39 have a gradient."""
        high = np.repeat(heights, 144)
        change = np.zeros((len(high), 100))
        change[:, :20] = (high + 0.5 * np.tile(np.sin(grid[:, 1] / 2), len(heights)))[:, None]
        change[:, 20:40] = np.tile(gradient, len(heights))[:, None]
        obs = pd.DataFrame({"library_id": np.repeat(list("abc"[: len(heights)]), 144), "size": 1.0})
        adata = ad.AnnData(rng.poisson(5 * np.exp(change)).astype(np.float32), obs.rename(index=str))
        adata.obsm["spatial"] = np.tile(grid, (len(heights), 1))
        return adata

    def heights_of(adata):
        change = adata.obsm["X_msc"] @ adata.varm["msc_codes"][:20].mean(axis=0)
        return change.reshape(-1, 144).mean(axis=1)

    atlas, options = sections([0, 1.0]), QUICK | {"size_factors": "size"}
    np.testing.assert_allclose(heights_of(msc.tl.fit(atlas, 2, **options)), 0, atol=0.01)
    atlas = msc.tl.fit(atlas, 2, section_effects=False, **options)
    np.testing.assert_allclose(heights_of(atlas), [-0.5, 0.5], atol=0.07)
    new = msc.tl.project(sections([2.0, 0.5, -1.0]), atlas, size_factors="size", copy=True, progress=False)
    np.testing.assert_allclose(heights_of(new), [1.5, 0, -1.5], atol=0.15)
