import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import mscapps as msc


def region_match(adata):
    """For each planted region, its best correlation with an atom."""
    truth = np.eye(3)[adata.obs["true_region"].cat.codes]
    return np.corrcoef(truth.T, adata.obsm["X_msc"].T)[:3, 3:].max(axis=1)


def test_planted_programmes_are_recovered(fitted_section):
    adata = fitted_section
    assert region_match(adata).min() > 0.8
    truth = np.eye(3)[adata.obs["true_region"].cat.codes] @ adata.varm["true_codes"].T
    found = adata.obsm["X_msc"] @ adata.varm["msc_codes"].T
    assert np.corrcoef((truth - truth.mean(axis=0)).ravel(), found.ravel())[0, 1] > 0.8
    assert adata.varm["msc_codes"].min() >= 0
    assert (adata.varm["msc_codes"] > 0).sum(axis=1).max() <= adata.uns["msc"]["sparsity"]
    depth = np.log(np.asarray(adata.X.sum(axis=1)).ravel())
    assert np.abs(np.corrcoef(depth, adata.obsm["X_msc"].T)[0, 1:]).max() < 0.3


@pytest.mark.filterwarnings("ignore")
def test_the_maps_serve_as_a_representation(fitted_section):
    sc.pp.neighbors(fitted_section, use_rep="X_msc", transformer="sklearn", method="gauss")
    first, second = fitted_section.obsp["distances"].nonzero()
    region = fitted_section.obs["true_region"].to_numpy()
    assert np.mean(region[first] == region[second]) > 0.85


def stored_as(form, adata, tmp_path):
    if form == "backed":
        adata.write_h5ad(tmp_path / "section.h5ad")
        return ad.read_h5ad(tmp_path / "section.h5ad", backed="r")
    if form == "view":
        return adata[:, :]
    if form == "text coordinates":
        adata.obsm["spatial"] = adata.obsm["spatial"].astype(str)
    elif form == "other units":
        adata.obsm["spatial"] = adata.obsm["spatial"] * 1.37e-5 + 3
    elif form == "duplicate genes":
        adata.var_names = ["twin"] * adata.n_vars
    else:
        adata.X = {
            "dense": adata.X.toarray().astype(int),
            "csc": adata.X.tocsc(),
            "array": sparse.csr_array(adata.X),
        }[form]
    return adata


@pytest.mark.filterwarnings(
    "ignore::anndata.ImplicitModificationWarning", "ignore:Variable names are not unique"
)
@pytest.mark.parametrize(
    "form", ["dense", "csc", "array", "backed", "view", "text coordinates", "other units", "duplicate genes"]
)
def test_every_form_of_the_data_gives_the_same_fit(section, fitted_section, tmp_path, form):
    adata = stored_as(form, section, tmp_path)
    msc.tl.fit(adata, 3, family=fitted_section.uns["msc"]["params"]["family"])
    assert np.array_equal(adata.obsm["X_msc"], fitted_section.obsm["X_msc"])
    assert np.array_equal(adata.varm["msc_codes"], fitted_section.varm["msc_codes"])
    if adata.isbacked:
        adata.file.close()


def test_the_order_of_spots_does_not_matter(section, fitted_section):
    order = np.random.default_rng(0).permutation(section.n_obs)
    shuffled = msc.tl.regions(msc.tl.fit(section[order], 3, copy=True), [2, 3], copy=True)
    msc.tl.regions(fitted_section, [2, 3])
    assert np.array_equal(shuffled.obsm["X_msc"], fitted_section.obsm["X_msc"][order])
    assert shuffled.obs["msc_region"].equals(fitted_section.obs["msc_region"].iloc[order])


@pytest.mark.parametrize("pool", [1, 2])
def test_given_atoms_follow_the_order_of_the_spots(section, pool):
    rng = np.random.default_rng(0)
    start, order = rng.standard_normal((3, 200)), rng.permutation(200)

    def maps(adata, atoms):
        return msc.tl.fit(adata, 3, sparsity=1, dict_init=atoms, pool=pool, copy=True).obsm["X_msc"]

    expected = maps(section, start)[order]
    assert np.array_equal(maps(section[order], start[:, order]), expected)
    assert np.array_equal(maps(section[order], pd.DataFrame(start, columns=section.obs_names)), expected)
    assert not np.array_equal(maps(section[order], start), expected)


@pytest.mark.parametrize(
    "form",
    [
        lambda series: series.tolist(),
        lambda series: series[::-1],
        lambda series: series.convert_dtypes(),
        lambda series: series.astype(object).reset_index(drop=True),
        lambda series: series.rename(lambda name: f"old {name}"),
        pd.Index,
    ],
    ids=["list", "reversed", "nullable", "unlabelled", "renamed", "index"],
)
def test_values_for_spots_and_genes_reach_the_right_ones(section, form):
    depth = pd.Series(np.linspace(1, 2, 200), section.obs_names)
    wanted = pd.Series(np.arange(80) < 30, section.var_names)
    msc.tl.fit(section, 2, sparsity=1, size_factors=form(depth), mask_var=form(wanted))
    assert section.var["msc_used"].equals(wanted)
    np.testing.assert_allclose(section.obs["msc_log_depth"], np.log(depth) - np.log(depth).mean(), atol=1e-5)


@pytest.mark.parametrize("form", [np.array, pd.Index, pd.Series, iter])
def test_numpy_and_pandas_arguments_are_stored_as_plain_ones(section, tmp_path, form):
    section.obs["a"], section.obs["b"] = np.random.default_rng(0).random((2, 200))
    plain = {"n_components": 2, "sparsity": 1, "size_factors": True, "fit_intercept": True, "smooth": True}
    plain |= {"family": "poisson", "spatial_key": "spatial", "diffusion": 2, "random_state": 1}
    scalars = {name: np.array(value)[()] for name, value in plain.items()}
    msc.tl.fit(section, covariates=form(["a", "b"]), **scalars)
    section.write_h5ad(tmp_path / "fit.h5ad")
    stored = ad.read_h5ad(tmp_path / "fit.h5ad").uns["msc"]["params"]
    assert {name: stored[name] for name in plain} == plain
    assert list(stored["covariates"]) == ["a", "b"]


@pytest.fixture(params=["numpy", "dask"])
def held(request):
    if request.param == "numpy":
        return lambda values: values
    return lambda values: pytest.importorskip("dask.array").from_array(values, (100, 80), asarray=False)


def test_masked_values_are_not_fitted_as_if_observed(section, held):
    section.layers["reads"] = held(np.ma.masked_array(section.X.toarray(), np.eye(200, 80)))
    with pytest.raises(ValueError, match=r"Found 80 masked, NaN or infinite values"):
        msc.tl.fit(section, 3, layer="reads")


@pytest.mark.parametrize("pool", [1, 2])
def test_each_gene_may_have_any_baseline_in_each_section(held, pool):
    adata = msc.datasets.make_section(100, 80, n_sections=2, random_state=0)
    values, fits = np.log1p(adata.X.toarray().astype(float)), []
    baselines = np.random.default_rng(0).uniform(-1e8, 1e8, (2, 80))[adata.obs["library_id"].cat.codes]
    for baseline in (0, baselines):
        adata.X = held(values + baseline)
        fits.append(msc.tl.fit(adata, 3, family="gaussian", sparsity=1, n_top_genes=30, pool=pool, copy=True))
    assert fits[0].var["msc_used"].equals(fits[1].var["msc_used"])
    np.testing.assert_allclose(fits[1].obsm["X_msc"], fits[0].obsm["X_msc"], atol=0.01)
    # Genes are scaled by their variance over all sections, of which a removed baseline is no part.
    assert np.corrcoef(*(fit.obsm["msc_expression"][:, 0] for fit in fits))[0, 1] > 0.99


def test_a_known_variance_is_that_of_spots_and_not_of_pools(section):
    section.X = np.log1p(section.X)
    msc.tl.fit(section, 3, family="gaussian", sparsity=1, noise_variance=0.25, pool=2)
    assert (section.var["msc_noise"] == 0.25).all()
    with pytest.raises(ValueError, match="size_factors are for counts"):
        msc.tl.project(section, section, size_factors=True)


@pytest.mark.parametrize("arguments", [{"n_regions": True}, {"random_state": "0"}, {"copy": "no"}])
def test_regions_checks_its_arguments(fitted_section, arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        msc.tl.regions(fitted_section, **arguments)


def test_keys_layers_and_copy(section, fitted_section):
    section.layers["reads"], section.X = section.X, section.X * 0
    section.obsm["xy"] = section.obsm.pop("spatial")
    section.obs["total"] = np.asarray(section.layers["reads"].sum(axis=1)).ravel().astype(float)
    result = msc.tl.fit(
        section, 3, layer="reads", spatial_key="xy", key_added="other", size_factors="total", copy=True
    )
    assert not section.uns
    assert "msc" not in result.uns
    assert np.array_equal(result.obsm["X_other"], fitted_section.obsm["X_msc"])


def test_genes_left_out_have_zero_codes(section):
    section.var["wanted"] = np.arange(80) < 50
    masked = msc.tl.fit(section, 3, mask_var="wanted", copy=True)
    assert masked.var["msc_used"].equals(section.var["wanted"])
    assert not masked.varm["msc_codes"][50:].any()
    chosen = msc.tl.fit(section, 3, n_top_genes=20, copy=True).var["msc_used"].to_numpy()
    assert chosen.sum() == 20
    assert section.varm["true_codes"][chosen].any(axis=1).mean() >= 0.9


def test_empty_genes_and_spots_are_reported(section, capsys):
    counts = section.X.toarray()
    counts[:, 70:], counts[:3] = 0, 0
    counts[2, 0] = 1
    section.X = counts
    with pytest.warns(UserWarning, match="no reads in 2 spots"):
        msc.tl.fit(section, 3)
    assert "leaving out 10 all-zero genes" in capsys.readouterr().err
    assert not section.var["msc_used"].iloc[70:].any()
    assert region_match(section).min() > 0.8


@pytest.mark.parametrize(
    "steps", ["total", "log", "total log", "total log2", "total log scale", "total log subset"]
)
@pytest.mark.parametrize("kept_in", ["layer", "raw", None])
def test_normalised_values_are_refused_with_a_pointer(section, steps, kept_in):
    if kept_in == "layer":
        section.layers["reads"] = section.X.copy()
    elif kept_in == "raw":
        section.raw = section.copy()
    values = section.X.toarray()
    for step in steps.split():
        values = {
            "total": lambda x: 1e3 * x / x.sum(axis=1, keepdims=True),
            "log": np.log1p,
            "log2": lambda x: np.log2(1 + x),
            "scale": lambda x: x - x.mean(axis=0),
            "subset": lambda x: x * (np.arange(80) >= 20),
        }[step](values)
    section.X = values
    remedy = {"layer": "pass layer='reads'", "raw": ".raw matrix holds counts", None: "Load the raw counts"}
    with pytest.raises(ValueError, match=remedy[kept_in]):
        msc.tl.fit(section, 3)
    assert not section.uns
    assert list(section.obsm) == ["spatial"]


@pytest.mark.parametrize("share", [0.3, 1])
def test_fractional_counts_are_accepted(section, share):
    rng = np.random.default_rng(0)
    section.X.data -= (rng.random(section.X.nnz) < share) * rng.uniform(0, 0.7, section.X.nnz)
    msc.tl.fit(section, 3)
    assert region_match(section).min() > 0.8


@pytest.mark.parametrize("params", [{}, {"correlation": "exponential"}])
def test_gaussian_families_fit_normalised_values(section, params):
    sc.pp.normalize_total(section)
    sc.pp.log1p(section)
    msc.tl.fit(section, 3, family="gaussian", **params)
    assert region_match(section).min() > 0.7


@pytest.mark.parametrize("kind", ["number", "category"])
def test_a_covariate_is_kept_out_of_the_atoms(section, kind):
    left = section.obsm["spatial"][:, 0] < np.median(section.obsm["spatial"][:, 0])
    section.X = section.X.toarray() * np.where(np.outer(left, np.arange(80) >= 50), 4, 1)
    section.obs["side"] = left * 3.0 if kind == "number" else np.where(left, "left", "right")
    plain, adjusted = (
        np.abs(
            np.corrcoef(left, msc.tl.fit(section, 3, covariates=name, copy=True).obsm["X_msc"].T)[0, 1:]
        ).max()
        for name in (None, "side")
    )
    assert plain > 0.9
    assert adjusted < 0.15


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"preset": "Paper"}, ValueError, "preset must be"),
        ({"family": "binomial"}, ValueError, "For tissue"),
        ({"layer": "counts"}, KeyError, "no layer 'counts'"),
        ({"mask_var": np.arange(80)}, ValueError, "True or False"),
        ({"mask_var": np.ones(80, bool), "n_top_genes": 9}, ValueError, "one of them"),
        ({"n_components": 81}, ValueError, "Only 80 genes"),
        ({"size_factors": -np.ones(200)}, ValueError, "must be positive"),
        ({"size_factors": True, "family": "gaussian"}, ValueError, "are for counts"),
        ({"covariates": ["age"]}, KeyError, "no column 'age'"),
        ({"spatial_key": "xy"}, KeyError, "is missing"),
        ({"diffusion": -1}, ValueError, "whole number"),
        ({"smooth": "no"}, ValueError, "smooth must be"),
        ({"pool": True}, ValueError, "pool must be"),
        ({"preset": ["paper"]}, ValueError, "preset must be"),
        ({"random_state": -1}, ValueError, "random_state must be"),
        ({"checkpoint": f"{__file__}/folder"}, NotADirectoryError, "checkpoint="),
        ({"covariates": np.ones(200)}, TypeError, "names of columns"),
        ({"size_factors": np.ma.masked_equal(np.arange(1, 201), 5)}, ValueError, "one number for each"),
        ({"mask_var": pd.Series(True, ["a", "b"])}, ValueError, "labels of mask_var"),
        ({"dict_init": np.ones((200, 10))}, ValueError, "atoms × spots"),
        ({"n_atoms": 3}, TypeError, "n_atoms"),
    ],
)
def test_bad_arguments_change_nothing(section, arguments, error, message):
    with pytest.raises(error, match=message):
        msc.tl.fit(section, **arguments)
    assert (list(section.obsm), list(section.var), dict(section.uns)) == (["spatial"], [], {})


def test_results_survive_a_file(section, tmp_path):
    section.obs["side"] = section.obsm["spatial"][:, 0] > 500
    msc.tl.fit(section, 3, covariates=["side"])
    msc.tl.regions(section, [2, 3])
    projected = msc.tl.project(section, section, copy=True).obsm["X_msc"]
    for suffix in ("h5ad", "zarr"):
        with warnings.catch_warnings(action="ignore"):
            getattr(section, f"write_{suffix}")(tmp_path / f"fit.{suffix}")
            read = getattr(ad, f"read_{suffix}")(tmp_path / f"fit.{suffix}")
        msc.pl.atlas(read, show=False, save=tmp_path / "atlas.pdf")
        assert (tmp_path / "atlas.pdf").stat().st_size > 5000
        again = msc.tl.regions(read, [2, 3], copy=True)
        assert again.obs["msc_region"].tolist() == section.obs["msc_region"].tolist()
        assert np.array_equal(msc.tl.project(section, read, copy=True).obsm["X_msc"], projected)


def test_counts_from_raw(section, fitted_section):
    section.raw = section[:, ::-1].copy()
    section.layers["log"] = section.X = section.X.log1p()
    with pytest.raises(ValueError, match="leave `layer` out and pass use_raw=True"):
        msc.tl.fit(section, 3, layer="log")
    msc.tl.fit(section, 3, use_raw=True)
    np.testing.assert_allclose(section.obsm["X_msc"], fitted_section.obsm["X_msc"], atol=1e-3)
    assert msc.tl.project(section, section, copy=True).uns["msc"]["params"]["use_raw"]
    with pytest.warns(UserWarning, match=r"only the 60 in adata.var.*raw.to_adata"):
        assert msc.tl.fit(section[:, :60], 3, use_raw=True, copy=True).varm["msc_codes"].shape == (60, 3)


def test_scanpys_name_for_the_sections_is_answered(section):
    with pytest.raises(TypeError, match="library_key"):
        msc.tl.fit(section, 3, batch_key="library_id")


@pytest.mark.parametrize("spots", [slice(None), slice(150)])
def test_log_values_scaled_without_centring_are_refused(section, spots):
    values = section.X.toarray()
    values = np.log1p(1e4 * values / values.sum(axis=1, keepdims=True))
    section.X = np.minimum(values / values.std(axis=0), 10)
    with pytest.raises(ValueError, match="raw counts"):
        msc.tl.fit(section[spots], 3, copy=True)


@pytest.mark.parametrize("highest", [8, 25])
def test_fractional_counts_taken_back_from_raw_are_accepted(section, highest):
    rng = np.random.default_rng(0)
    section.X = np.minimum(rng.binomial(section.X.toarray().astype(int), highest / 400), highest)
    section.X = section.X * rng.uniform(0.5, 1, section.shape)
    section.raw = section.copy()
    sc.pp.normalize_total(section, target_sum=1e4)
    sc.pp.log1p(section)
    with pytest.raises(ValueError, match="log-transformed"):
        msc.tl.fit(section[:, 20:], 3, copy=True)
    assert region_match(msc.tl.fit(section.raw.to_adata(), 3, copy=True)).min() > 0.6


def test_what_is_no_gene_stays_out_of_the_fit_and_of_the_depth(section, fitted_section):
    values = np.random.default_rng(0).poisson(300, (200, 4)) * (1 + np.arange(200)[:, None] // 50)
    others = ad.AnnData(sparse.csr_matrix(values, dtype=np.float32), section.obs[[]])
    others.var_names = ["Blank-3", "NegControlProbe_00042", "total_counts", "CD3"]
    adata = ad.concat([section, others], axis=1, merge="first")
    adata.var["feature_types"] = [None] * 83 + ["Antibody Capture"]
    with pytest.warns(UserWarning, match="4 of the 84 features.*mask_var"):
        msc.tl.fit(adata, 3)
    np.testing.assert_allclose(adata.obsm["X_msc"], fitted_section.obsm["X_msc"], atol=1e-3)
    with pytest.warns(UserWarning, match="4 of the 84 features"):
        msc.tl.fit(adata, 3, mask_var=np.arange(84) > 40)
    assert adata.var.loc["CD3", "msc_used"]


def test_spots_outside_the_tissue_are_pointed_out(section):
    section.obs["in_tissue"] = (np.arange(200) >= 7).astype(int)
    with pytest.warns(UserWarning, match="7 spots as outside the tissue"):
        msc.tl.fit(section, 3)
