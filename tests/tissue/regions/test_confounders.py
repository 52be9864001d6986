"""Depth, units and sections must not become regions, and what labels achieve elsewhere is told truly."""

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mscapps as msc
from mscapps.tissue.regions.features import Features
from mscapps.tissue.regions.pattern import pattern_within
from mscapps.tissue.spots.neighbours import Spots

PLACES = np.mgrid[:20, :20].reshape(2, -1).T.astype(float)


def quickly_fitted(adata, **settings):
    msc.tl.fit(adata, 2, **{"family": "poisson", "sparsity": 1, "progress": False} | settings)
    return adata


def two_depths(seed, difference):
    """The second half has three times the reads, and shares that differ by `difference` on the log scale."""
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(0, 1, 300)
    totals = np.repeat([300, 900], 200) * rng.lognormal(0, 0.3, 400)
    shares = np.repeat([shares, shares * np.random.default_rng(9).lognormal(0, difference, 300)], 200, axis=0)
    counts = rng.multinomial(totals.astype(int), shares / shares.sum(axis=1, keepdims=True))
    return quickly_fitted(anndata.AnnData(counts.astype(np.float32), obsm={"spatial": PLACES}))


@pytest.mark.parametrize("seed", [0, 1])
def test_sequencing_depth_alone_makes_no_regions(seed, capsys):
    with pytest.warns(UserWarning, match="No programme predicts"):
        adata = two_depths(seed, 0)
    msc.tl.regions(adata)
    assert adata.uns["msc_region"]["n_regions"] == 1
    assert "Apart from depth, neighbouring spots are no more alike" in capsys.readouterr().err


def test_depth_is_removed_from_a_small_section_too():
    """A few very shallow spots must not hide the effect of depth from the test for it."""
    spots, rng = Spots(np.arange(80), PLACES[:80], np.zeros(80, int)), np.random.default_rng(0)
    for _ in range(40):
        log_depth = -4 * (PLACES[:80, 1] / 19) ** 4 + rng.normal(0, 0.3, 80)
        values = rng.normal(size=(80, 8)) + 2 * np.outer(log_depth, np.eye(8)[0])
        features = Features.of(values, spots, log_depth, align=True)
        pattern = pattern_within(spots.sections, features.values, spots.graph, 0)
        assert features.without_depth and pattern.strength < pattern.chance


def test_regions_that_also_differ_in_depth_are_found():
    adata = msc.tl.regions(two_depths(0, 0.3), [1, 2, 3], copy=True)
    assert adjusted_rand_score(np.arange(400) < 200, adata.obs["msc_region"]) > 0.95


def test_regions_do_not_depend_on_the_unit_of_intensities(section):
    counts = section.X.toarray()
    values = np.log1p(800 * counts / counts.sum(axis=1, keepdims=True))
    found = []
    for scale in (1, 1e-6):
        section.X = values * scale
        found.append(
            msc.tl.regions(quickly_fitted(section, family="gaussian"), 3, copy=True).obs["msc_region"]
        )
    assert adjusted_rand_score(*found) > 0.95
    assert adjusted_rand_score(section.obs["true_region"], found[1]) > 0.9


@pytest.fixture(scope="module")
def _cohort():
    adata = msc.datasets.make_section(150, 80, n_regions=3, n_sections=3, random_state=0)
    return quickly_fitted(adata, section_effects=False)


@pytest.fixture
def cohort(_cohort):
    return _cohort.copy()


def test_sections_share_regions_without_section_effects(cohort):
    msc.tl.regions(cohort)
    assert adjusted_rand_score(cohort.obs["true_region"], cohort.obs["msc_region"]) > 0.9
    assert cohort.uns["msc_region"]["n_section_bound"] == 0


def test_an_embedding_is_taken_as_it_is_and_regions_that_are_sections_get_a_warning(cohort, reported):
    noise = np.random.default_rng(0).normal(0, 0.1, (450, 3))
    cohort.obsm["X_other"] = 1e-9 * (pd.get_dummies(cohort.obs["library_id"]) + noise)
    with pytest.warns(UserWarning, match="3 of the 3 regions .* lie almost wholly in one section each"):
        msc.tl.regions(cohort, 3, use_rep="X_other")
    assert adjusted_rand_score(cohort.obs["library_id"], cohort.obs["msc_region"]) == 1
    methods = reported(msc.report.tissue, cohort)[0]
    assert "the embedding “X_other”" in methods
    assert "3 lay almost wholly in one section" in methods


def test_an_embedding_may_have_a_few_distinct_rows(fitted_section):
    fitted_section.obsm["shares"] = np.eye(3)[fitted_section.obs["true_region"].cat.codes]
    msc.tl.regions(fitted_section, use_rep="shares")
    assert adjusted_rand_score(fitted_section.obs["true_region"], fitted_section.obs["msc_region"]) == 1


@pytest.mark.parametrize(
    ("embedding", "message"),
    [
        (None, r"no obsm\['X_other'\].*'X_msc'"),
        (np.ones((200, 2)), "same for every spot"),
        (np.where(np.eye(200, 2), np.nan, 1), "NaN or infinite values for 2 spots"),
        (np.full((200, 2), "a"), "other things than numbers"),
    ],
)
def test_a_bad_embedding_is_refused(fitted_section, embedding, message):
    if embedding is not None:
        fitted_section.obsm["X_other"] = embedding
    with pytest.raises((ValueError, KeyError), match=message):
        msc.tl.regions(fitted_section, use_rep="X_other")
    assert "msc_region" not in fitted_section.obs


def test_labels_that_do_not_carry_over_are_not_reported_as_accurate(cohort, reported):
    """Each section's regions have their own expression, so labels say nothing about another section."""
    rng, region, section = np.random.default_rng(0), cohort.obs["true_region"], cohort.obs["library_id"]
    kind = (region.cat.codes + section.cat.codes) % 3
    cohort.obsm["X_other"] = np.column_stack([np.eye(3)[kind], np.eye(3)[section.cat.codes]])
    cohort.obsm["X_other"] += rng.normal(0, 0.1, (450, 6))
    cohort.obs["drawn"] = region.where(section != "simulated_3")
    with pytest.warns(
        UserWarning, match="When a section's labels were held out, .* in the 1 section without"
    ):
        msc.tl.regions(cohort, labels="drawn", use_rep="X_other")
    record, rest = cohort.uns["msc_region"], cohort.obs[section == "simulated_3"]
    assert record["held_out"] == "sections"
    assert record["section_accuracy"]["n_labelled"].to_dict() == {"simulated_1": 150, "simulated_2": 150}
    assert record["held_out_accuracy"] < 0.1
    assert np.mean(rest["msc_region"] == rest["true_region"]) < 0.1
    assert rest["msc_region_confidence"].mean() < 0.45
    assert "on the labels of held-out sections" in reported(msc.report.tissue, cohort)[0]


def test_a_label_that_only_one_section_has_counts_as_missed_there(cohort, tmp_path):
    region, section = cohort.obs["true_region"], cohort.obs["library_id"]
    labelled = (section == "simulated_1") | ((section == "simulated_2") & (region != "layer_0"))
    cohort.obs["drawn"] = region.where(labelled)
    msc.tl.regions(cohort, labels="drawn")
    cohort.write_h5ad(tmp_path / "guided.h5ad")
    accuracy = anndata.read_h5ad(tmp_path / "guided.h5ad").uns["msc_region"]["section_accuracy"]["accuracy"]
    np.testing.assert_allclose(accuracy, [2 / 3, 1], atol=0.06)


def test_labels_on_one_section_do_not_vouch_for_the_others(cohort, capsys):
    cohort.obs["drawn"] = cohort.obs["true_region"].where(cohort.obs["library_id"] == "simulated_1")
    msc.tl.regions(cohort, labels="drawn")
    assert cohort.uns["msc_region"]["held_out"] == "strips"
    assert "accuracy in the 2 sections without any is unknown" in capsys.readouterr().err
