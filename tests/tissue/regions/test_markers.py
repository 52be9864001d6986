"""The regions' marker genes, against scikit-learn and plain means."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import mscapps as msc
from mscapps.tissue.regions import markers


def with_true_regions(adata):
    adata.obs["msc_region"] = adata.obs["true_region"]
    return adata


@pytest.fixture
def divided(fitted_section):
    return with_true_regions(fitted_section)


@pytest.fixture(scope="module")
def _cohort():
    adata = msc.datasets.make_section(150, 60, n_regions=3, n_sections=3, random_state=0)
    msc.tl.fit(adata, 2, family="poisson", sparsity=1)
    return with_true_regions(adata)


@pytest.fixture
def cohort(_cohort):
    return _cohort.copy()


def shares_of_reads(adata):
    counts = adata.to_df().astype(float)
    return counts.div(counts.sum(axis=1), axis=0)


def test_the_numbers_are_those_of_plain_formulas(divided, tmp_path):
    table = msc.tl.rank_region_genes(divided, n_genes=4, save=tmp_path / "markers.csv")
    assert list(table) == ["region", "rank", "gene", "log2_fold_change", "auc", "share_in", "share_out"]
    assert table["rank"].tolist() == 3 * [1, 2, 3, 4]
    assert (table.groupby("region", observed=True)["auc"].diff().dropna() <= 0).all()
    assert pd.read_csv(tmp_path / "markers.csv")["gene"].tolist() == table["gene"].tolist()
    shares, regions = shares_of_reads(divided), divided.obs["msc_region"]
    for row in table.itertuples():
        gene, inside = shares[row.gene], regions == row.region
        assert row.auc == pytest.approx(roc_auc_score(inside, gene))
        ratio = gene[inside].mean() / gene[~inside].mean()
        assert row.log2_fold_change == pytest.approx(np.log2(ratio), abs=0.03)
        assert row.share_in == pytest.approx((gene[inside] > 0).mean())
        assert row.share_out == pytest.approx((gene[~inside] > 0).mean())
        assert divided[:, row.gene].varm["true_codes"][0, regions.cat.categories.get_loc(row.region)] > 0


def test_values_that_were_normalised_after_the_fit_give_the_same_markers(divided):
    expected = msc.tl.rank_region_genes(divided, n_genes=3)
    divided.X = np.log1p(1e4 * shares_of_reads(divided).to_numpy())
    pd.testing.assert_frame_equal(msc.tl.rank_region_genes(divided, n_genes=3), expected, atol=1e-3)


def test_scaled_values_have_an_auc_but_no_fold_change(divided):
    divided.X = (shares_of_reads(divided) - shares_of_reads(divided).median()).to_numpy(np.float32)
    for row in msc.tl.rank_region_genes(divided, n_genes=2).itertuples():
        inside = divided.obs["msc_region"] == row.region
        assert row.auc == pytest.approx(roc_auc_score(inside, divided.to_df()[row.gene]))
        assert np.isnan(row.log2_fold_change)


def test_a_sample_stands_for_the_whole_tissue(divided, monkeypatch):
    """Each spot of one region is there three times, so a third of that region loses nothing."""
    times = np.where(divided.obs["msc_region"] == "layer_0", 3, 1)
    with warnings.catch_warnings(action="ignore"):
        tripled = divided[np.repeat(np.arange(200), times)].copy()
    whole = markers.region_markers(tripled, "msc")
    monkeypatch.setattr(markers, "_N_SAMPLED_SPOTS", 10)
    monkeypatch.setattr(markers, "_MIN_SAMPLE_PER_GROUP", 70)
    monkeypatch.setattr(markers, "_ENTRIES_PER_BLOCK", 500)
    sampled = markers.region_markers(tripled, "msc")
    for name in ("auc", "log2_fold_change", "share_in", "share_out", "mean"):
        np.testing.assert_allclose(getattr(sampled, name), getattr(whole, name), atol=1e-9)


def test_a_gene_that_marks_a_section_does_not_mark_the_region_that_abounds_there(cohort):
    first, inside = cohort.obs["library_id"] == "simulated_1", cohort.obs["msc_region"] == "layer_0"
    cohort = cohort[(first == inside) | (np.arange(cohort.n_obs) % 5 == 0)].copy()
    first, inside = first[cohort.obs_names], inside[cohort.obs_names]
    counts = cohort.X.toarray()
    counts[:, -1] = np.round(counts[:, :-1].sum(axis=1) * np.where(first, 0.1, 0.01))
    cohort.X = counts
    shares = shares_of_reads(cohort)
    assert roc_auc_score(inside, shares["gene_59"]) > 0.75
    table = msc.tl.rank_region_genes(cohort, n_genes=None)
    assert "gene_59" not in set(table["gene"])

    best = table.iloc[0]
    aucs, weights = [], []
    for spots in cohort.obs.groupby("library_id", observed=True).groups.values():
        aucs.append(roc_auc_score(inside[spots], shares[best.gene][spots]))
        weights.append(inside[spots].sum() * (~inside[spots]).mean())
    assert best.auc == pytest.approx(np.average(aucs, weights=weights))
    assert best.sections_higher == best.sections_compared == 3


def test_a_region_that_is_a_whole_section_gets_a_warning_and_no_markers(cohort):
    regions = cohort.obs["msc_region"].cat.add_categories("alone")
    cohort.obs["msc_region"] = regions.mask(cohort.obs["library_id"] == "simulated_2", "alone")
    with pytest.warns(UserWarning, match="No markers are listed for the regions 'alone'"):
        table = msc.tl.rank_region_genes(cohort)
    assert set(table["region"]) == {"layer_0", "layer_1", "layer_2"}


def test_symbols_are_shown_and_controls_are_left_out(divided):
    best, second = msc.tl.rank_region_genes(divided)["gene"][:2]
    divided.var.loc[best, "msc_used"] = False
    divided.var_names = [name if name != best else "BLANK_0001" for name in divided.var_names]
    divided.var["shown"] = divided.var_names.str.upper()
    table = msc.tl.rank_region_genes(divided, gene_symbols="shown")
    assert "BLANK_0001" not in set(table["gene_id"])
    assert table.set_index("gene_id")["gene"].to_dict()[second] == second.upper()


def test_markers_need_two_regions_and_values(divided):
    with pytest.raises(ValueError, match="there are no others"):
        msc.tl.rank_region_genes(divided[divided.obs["msc_region"] == "layer_0"])
    divided.X = None
    with pytest.raises(ValueError, match="X is empty"):
        msc.tl.rank_region_genes(divided)
    assert markers.region_markers(divided, "msc") is None
