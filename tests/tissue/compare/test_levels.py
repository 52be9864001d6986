import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mscapps as msc
from mscapps.tissue.compare.conditions import t_test

N_SPOTS = 20


def cohort(n_sections=8, **params):
    """A stored fit with two atoms and two regions. Odd sections are ill, and have more of atom 0."""
    rng = np.random.default_rng(0)
    section, spot = np.divmod(np.arange(n_sections * N_SPOTS), N_SPOTS)
    obs = {
        "slide": pd.Categorical(section.astype(str), list(map(str, range(n_sections)))),
        "state": pd.Categorical.from_codes(section % 2, ["well", "ill"]),
        "half": np.where(spot < N_SPOTS / 2, "left", "right"),
        "msc_region": pd.Categorical(np.where(spot < rng.integers(3, 17, n_sections)[section], "a", "b")),
    }
    adata = ad.AnnData(obs=pd.DataFrame(obs).rename(index=str), var=pd.DataFrame(index=["g0", "g1"]))
    maps = rng.normal(0, 0.1, (n_sections, 2))[section] + rng.normal(0, 0.1, (len(section), 2))
    maps[:, 0] += section % 2
    adata.obsm["X_msc"], adata.obsm["spatial"] = maps, np.column_stack(np.divmod(spot, 5)).astype(float)
    adata.varm["msc_codes"] = adata.varm["msc_scores"] = np.diag([2.0, -1.0])
    params = {"family": "poisson", "library_key": "slide", "section_effects": False} | params
    adata.uns["msc"] = {"format_version": 1, "params": {k: v for k, v in params.items() if v is not None}}
    return adata


@pytest.mark.parametrize(("family", "unit"), [("poisson", np.log(2)), ("gaussian", 1)])
def test_levels_are_mean_changes_of_the_top_genes(family, unit):
    adata = cohort(family=family)
    adata.obs.loc["0", "msc_region"] = np.nan
    table = msc.tl.section_levels(adata, condition="state")
    expected = (adata.obsm["X_msc"] @ adata.varm["msc_codes"].T).reshape(8, N_SPOTS, 2).mean(axis=1) / unit
    np.testing.assert_allclose(table[["atom_0", "atom_1"]], expected)
    assert table["region_a"][0] == pytest.approx((adata.obs["msc_region"].iloc[1:N_SPOTS] == "a").mean())
    assert list(table["condition"]) == ["well", "ill"] * 4
    assert set(table["maps"]) == {"section differences kept"}


def centred_unannounced():
    adata = cohort()
    for maps in np.split(adata.obsm["X_msc"], 8)[:2]:
        maps -= maps.mean(axis=0)
    return adata


@pytest.mark.parametrize(
    "adata",
    [
        cohort(section_effects=True),
        cohort(section_effects=None),
        cohort(covariates=["slide"]),
        cohort(covariates=["state"]),
        centred_unannounced(),
    ],
)
def test_centred_maps_are_never_tabulated_tested_or_drawn(adata):
    with pytest.warns(match="no programme levels"):
        table = msc.tl.section_levels(adata, condition="state")
        tests = msc.tl.compare_conditions(adata, "state")
        axes = msc.pl.section_levels(adata, condition="state", show=False)
    plt.close("all")
    assert table.filter(like="atom").empty and table["maps"][0].startswith("centred")
    assert list(tests["feature"]) == ["region_a", "region_b"]
    assert len(axes) == 2 and "centred" in axes[0].figure.get_suptitle()
    del adata.obs["msc_region"]
    with pytest.raises(ValueError, match="no programme levels"):
        msc.tl.section_levels(adata, condition="state")


def test_sections_are_the_samples():
    adata = cohort(9)
    levels, tests = msc.tl.section_levels(adata), msc.tl.compare_conditions(adata, "state")
    values = np.hstack([levels.filter(like="atom"), np.arcsin(np.sqrt(levels.filter(like="region")))])
    t = stats.ttest_ind(values[1::2], values[::2], equal_var=False).statistic
    np.testing.assert_allclose(tests["p_value"], 2 * stats.t.sf(np.abs(t), 3))
    np.testing.assert_allclose(tests["q_value"], stats.false_discovery_control(tests["p_value"]))
    first = tests.iloc[0]
    assert (first["condition"], first["n"], first["n_reference"]) == ("ill", 4, 5) and first["difference"] > 2
    assert list(tests["q_value"] < 0.05) == [True, False, False, False]
    doubled = ad.concat([adata, adata], merge="same", uns_merge="same", index_unique="-")
    np.testing.assert_allclose(msc.tl.compare_conditions(doubled, "state")["p_value"], tests["p_value"])


def test_a_condition_within_sections_is_paired():
    adata = cohort()
    tests = msc.tl.compare_conditions(adata, "half")
    left, right = adata.obsm["X_msc"].reshape(8, 2, -1, 2).mean(axis=2).transpose(1, 0, 2)
    np.testing.assert_allclose(tests["p_value"][:2], stats.ttest_rel(left, right).pvalue)
    adata.obs.loc[adata.obs["slide"] == "0", "half"] = "left"
    adata.obs.loc["30", "half"] = None
    with pytest.warns(match="leaves out 1: '0'"), pytest.warns(match="1 spot with no value in obs..half"):
        assert set(msc.tl.compare_conditions(adata, "half")["n"]) == {7}


def test_a_patients_sections_are_one_sample():
    adata = cohort(12)
    number = adata.obs["slide"].astype(int)
    adata.obs["Patient_ID"] = number % 6
    with pytest.warns(match="pass subject='Patient_ID'"):
        msc.tl.compare_conditions(adata, "state")
    first = msc.tl.compare_conditions(adata, "state", subject="Patient_ID").iloc[0]
    assert (first["n"], first["samples"], first["test"]) == (3, "subjects", "unpaired")
    adata.obs["Patient_ID"] = number // 2
    assert set(msc.tl.compare_conditions(adata, "state", subject="Patient_ID")["test"]) == {"paired"}
    adata.obs["Patient_ID"] = number % 4
    with pytest.warns(match="needs 3 subjects"):
        tests = msc.tl.compare_conditions(adata, "state", subject="Patient_ID")
    assert tests[["p_value", "q_value"]].isna().all(axis=None) and tests["difference"][0] > 2


def test_the_cores_of_one_array_can_be_compared():
    adata = cohort(section_effects=True, library_key="array")
    adata.obs["array"] = "one"
    assert msc.tl.compare_conditions(adata, "state", subject="slide")["q_value"][0] < 0.05


def test_values_without_spread_are_no_certainty():
    ours, theirs = np.tile([1.0, 0.3], (3, 1)), np.tile([0.0, 0.3], (3, 1))
    np.testing.assert_allclose(t_test(ours, theirs, paired=False), [0.1, np.nan])
    np.testing.assert_allclose(t_test(ours, theirs, paired=True), [0.25, np.nan])


@pytest.mark.parametrize("m", [3, 9])
def test_the_level_holds_when_sections_fall_into_clusters(m):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3 + m, 20_000)) + 6 * (rng.random((3 + m, 20_000)) < 0.5)
    p_values = t_test(values[:3], values[3:], paired=False).reshape(-1, 10)
    assert np.mean(p_values < 0.05) < 0.05
    assert np.mean(stats.false_discovery_control(p_values, axis=1).min(axis=1) < 0.05) < 0.05


@pytest.mark.parametrize(
    ("condition", "subject", "message"),
    [
        ("stage", None, "no column 'stage'"),
        ("msc_region", None, "bound to differ"),
        ("dose", None, "measurements"),
        ("state", "partly", "names no subject for 20 spots"),
    ],
)
def test_bad_designs_are_refused(condition, subject, message):
    adata = cohort()
    adata.obs["dose"] = np.linspace(0, 1, adata.n_obs)
    adata.obs["partly"] = adata.obs["slide"].cat.remove_categories("0")
    with pytest.raises((KeyError, ValueError), match=message):
        msc.tl.compare_conditions(adata, condition, subject=subject)


def test_the_plot_shows_the_samples_and_keeps_names_as_text(tmp_path):
    adata = cohort(9)
    adata.obs["state"] = (adata.obs["slide"].astype(int) % 3).map({0: "$a_$", 1: "=b", 2: "c"})
    axes = msc.pl.section_levels(adata, condition="state", show=False, save=tmp_path / "levels.png")
    levels = msc.tl.section_levels(adata, condition="state").sort_values(["condition", "section"])
    np.testing.assert_allclose(axes[0].collections[-1].get_offsets()[:, 1], levels["atom_0"])
    assert [label.get_text() for label in axes[0].get_xticklabels()] == ["$a_$", "=b", "c"]
    assert len(msc.tl.compare_conditions(adata, "state", save=tmp_path / "tests.csv")) == 3 * 4
    assert "'=b" in (tmp_path / "tests.csv").read_text()


def test_a_planted_rise_is_measured_by_the_fit_and_by_a_projection():
    adata = msc.datasets.make_section(100, 60, n_regions=2, n_sections=2, reads_per_spot=2000, random_state=0)
    adata.obs["depth"] = np.asarray(adata.X.sum(axis=1)).ravel()
    adata.X = adata.X.toarray()
    adata.X[100:, 45:] *= 16
    options = {"size_factors": "depth", "progress": False}
    fitted = msc.tl.fit(adata, 2, family="poisson", sparsity=1, section_effects=False, copy=True, **options)
    for mapped in (fitted, msc.tl.project(adata, fitted, copy=True, **options)):
        rise = msc.tl.section_levels(mapped).filter(like="atom").diff().iloc[1].abs().max()
        assert rise == pytest.approx(4, abs=0.7)
    with pytest.raises(ValueError, match="centred in each section"):
        msc.tl.section_levels(msc.tl.project(adata, fitted, section_effects=True, copy=True, **options))
