import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import mscapps as msc
from mscapps.tissue.results.enrichment import measure_enrichment
from mscapps.tissue.results.observed import Observed
from mscapps.tissue.results.units import top_codes


def observed_fold(adata, genes, atom):
    counts = pd.DataFrame(adata.X.toarray(), columns=adata.var_names)
    high = counts[adata.obsm["X_msc"][:, atom] >= np.quantile(adata.obsm["X_msc"][:, atom], 0.95)]
    return (high[genes].sum() / high.sum().sum() / (counts[genes].sum() / counts.sum().sum())).to_numpy()


@pytest.fixture(scope="module")
def _cohort():
    adata = msc.datasets.make_section(100, 60, n_regions=3, n_sections=3, random_state=0)
    return msc.tl.fit(adata, 3, section_effects=False, copy=True)


@pytest.fixture
def cohort(_cohort):
    return _cohort.copy()


def as_of_release_0_2(adata):
    del adata.uns["msc"]["high_share"], adata.obsm["msc_top_values"], adata.var["msc_mean"]
    for name in ("change", "specificity", "slopes"):
        del adata.varm[f"msc_{name}"]
    return adata


def test_every_listed_gene_has_the_fold_change_of_the_counts(cohort):
    projected = msc.tl.project(cohort[::2].copy(), cohort, copy=True)
    for adata in (cohort, projected):
        table = msc.tl.rank_genes(adata, n_genes=None)
        assert table["atom"].nunique() == 3
        for atom, rows in table.groupby("atom"):
            fold = observed_fold(adata, rows["gene"], atom)
            np.testing.assert_allclose(2 ** rows["log2_fold_change"], fold, rtol=1e-4)
            assert fold.min() > 1


def test_the_colour_scale_gives_the_observed_fold_change(cohort):
    table, depth = msc.tl.rank_genes(cohort, n_genes=5), np.asarray(cohort.X.sum(axis=1)).ravel()
    for atom, shown in enumerate(np.exp(cohort.obsm["X_msc"] * top_codes(cohort, "msc", "up")).T):
        high = shown >= np.quantile(shown, 0.95)
        fold = observed_fold(cohort, table["gene"][table["atom"] == atom], atom)
        assert np.average(shown[high], weights=depth[high]) == pytest.approx(
            np.exp(np.log(fold).mean()), 0.02
        )


def test_genes_that_are_cancelled_shared_or_owed_to_one_spot_do_not_lead():
    first, second = np.arange(400) < 20, (np.arange(400) >= 20) & (np.arange(400) < 40)
    maps = np.column_stack([first, second]) + np.random.default_rng(0).normal(0, 0.01, (400, 2))
    genes = {
        "marker": 5 + 15 * first,
        "cancelled": 20 - 15 * first,
        "shared": 50 + 100 * first + 900 * second,
        "one spot": 5 + 500 * (np.arange(400) == 0),
        "falls": 5 + 20 * (maps[:, 0] < np.quantile(maps[:, 0], 0.05)) - 4 * first,
    }
    observed = Observed(sparse.csr_array(np.array(list(genes.values()), float)), np.ones(400), counts=True)
    scores = np.array([[10.0, 0], [90, 0], [30, 30], [50, 0], [-5, 0]])
    found = measure_enrichment(observed, maps, scores, None)
    names = np.array(list(genes))
    assert [list(names[top]) for top in found.ranked(None, "up")] == [["marker", "shared"], ["shared"]]
    assert [list(names[top]) for top in found.ranked(None, "down")] == [["falls"], []]


def test_a_gene_of_one_section_is_no_marker_of_a_map_that_peaks_there():
    sections, maps = np.arange(400) // 200, -np.arange(400.0)[:, None]
    observed = Observed(sparse.csr_array([50.0 - 45 * sections]), np.ones(400), counts=True)
    assert measure_enrichment(observed, maps, np.ones((1, 1)), None).specificity.any()
    assert not measure_enrichment(observed, maps, np.ones((1, 1)), sections).specificity.any()


def test_levels_are_the_shares_of_the_listed_genes(cohort):
    levels, table = msc.tl.section_levels(cohort), msc.tl.rank_genes(cohort, n_genes=5)
    reads = cohort.to_df().groupby(cohort.obs["library_id"], observed=True).sum()
    for atom, rows in table.groupby("atom"):
        top = reads[rows["gene"]].sum(axis=1)
        expected = np.log2(top / reads.sum(axis=1) / (top.sum() / reads.sum().sum()))
        np.testing.assert_allclose(levels[f"atom_{atom}"], expected, atol=1e-4)
    np.testing.assert_allclose(
        msc.tl.section_levels(cohort[:100]).iloc[0, 3:].tolist(), levels.iloc[0, 3:].tolist()
    )


def test_levels_leave_out_the_effect_of_a_covariate(cohort):
    # The first section has most of the spots in which the top genes are tripled.
    cohort.obs["folded"] = np.arange(300) % np.repeat([2, 10, 10], 100) == 0
    plain = msc.tl.section_levels(cohort)["atom_0"]
    cohort.obsm["msc_top_values"].iloc[:, 0] *= np.where(cohort.obs["folded"], 3, 1).astype(np.float32)
    assert (msc.tl.section_levels(cohort)["atom_0"] - plain).diff().iloc[1] < -0.5
    cohort.uns["msc"]["params"]["covariates"] = ["folded"]
    np.testing.assert_allclose(np.diff(msc.tl.section_levels(cohort)["atom_0"]), np.diff(plain), atol=0.1)


def test_a_projected_section_is_compared_with_the_reference(cohort):
    new = cohort[:100].copy()
    new.X = new.X.toarray()
    new.X[:, cohort.varm["msc_specificity"][:, 0] > 0] *= 4
    before = msc.tl.section_levels(cohort)["atom_0"][0]
    after = msc.tl.section_levels(msc.tl.project(new, cohort, copy=True))["atom_0"][0]
    assert after - before == pytest.approx(2, abs=0.3)


def normalised(adata, change):
    if change == "layer":
        adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    if change != "depth":
        sc.pp.log1p(adata, base=2 if change == "log2" else None)
    if change == "raw":
        adata.raw = adata.copy()
    if change in ("layer", "raw", "scaled"):
        adata.X = sc.pp.scale(adata.X.toarray())
    return adata


@pytest.mark.parametrize("change", [None, "depth", "log", "log2", "layer", "raw"])
def test_an_old_fit_gets_the_same_lists_and_levels_from_what_is_left(cohort, change, capsys):
    genes, levels = msc.tl.rank_genes(cohort), msc.tl.section_levels(cohort)
    old = as_of_release_0_2(normalised(cohort, change) if change else cohort)
    capsys.readouterr()
    pd.testing.assert_frame_equal(msc.tl.rank_genes(old), genes, check_dtype=False, atol=1e-3)
    pd.testing.assert_frame_equal(msc.tl.section_levels(old), levels, atol=1e-3)
    assert ("were measured in" in capsys.readouterr().err) == bool(change)


def test_only_an_old_fit_needs_its_counts(cohort, reported):
    genes, levels = msc.tl.rank_genes(cohort), msc.tl.section_levels(cohort)
    normalised(cohort, "scaled")
    pd.testing.assert_frame_equal(msc.tl.rank_genes(cohort), genes)
    pd.testing.assert_frame_equal(msc.tl.section_levels(cohort), levels)
    with pytest.warns(match="could not be checked"):
        unchecked = msc.tl.rank_genes(as_of_release_0_2(cohort))
        assert "could not be checked" in reported(msc.report.tissue, cohort)[1]
    assert "log2_fold_change" not in unchecked


def test_sections_that_were_projected_apart_are_measured_on_the_same_genes(cohort):
    parts = [msc.tl.project(cohort[first : first + 100].copy(), cohort, copy=True) for first in (0, 100, 200)]
    joined = anndata.concat(parts, merge="same", uns_merge="same")
    top = msc.tl.rank_genes(joined, n_genes=5).query("atom == 0")["gene"]
    reads = joined.to_df().groupby(joined.obs["library_id"], observed=True).sum()
    shares = np.log2(reads[top].sum(axis=1) / reads.sum(axis=1))
    np.testing.assert_allclose(np.diff(msc.tl.section_levels(joined)["atom_0"]), np.diff(shares), atol=1e-4)


def test_the_heat_map_gives_a_weak_programme_the_whole_range(fitted_section):
    fitted_section.varm["msc_change"][:, 2] /= 50
    drawn = msc.pl.programmes(fitted_section, show=False).collections[0].get_array()
    np.testing.assert_allclose(drawn.max(axis=1), 1)
