"""The model behind the regions, their levels, and regions that follow labels."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import mscapps as msc
from mscapps.tissue.regions import mixture
from mscapps.tissue.regions.consensus import Consensus
from mscapps.tissue.regions.guided import fitted_temperature
from mscapps.tissue.regions.neighbourhoods import best_rounds
from mscapps.tissue.spots.neighbours import spot_graph


def agreement(adata):
    return adjusted_rand_score(adata.obs["true_region"], adata.obs["msc_region"])


def quickly_fitted(adata, **settings):
    msc.tl.fit(adata, 3, family="poisson", sparsity=1, progress=False, **settings)
    return adata


def tissue_of(places, region, kind):
    """Each kind of spot raises ten genes of its own."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(2 + 6 * np.repeat(np.eye(kind.max() + 1), 10, axis=1)[kind]).astype(np.float32)
    adata = anndata.AnnData(counts, obsm={"spatial": places})
    adata.obs["true_region"] = region
    return quickly_fitted(adata)


@pytest.fixture(scope="module")
def _two_sections():
    return quickly_fitted(msc.datasets.make_section(400, 150, n_regions=4, n_sections=2, random_state=2))


@pytest.fixture
def atlas(_two_sections):
    """Five spots of each region are labelled, all in the first section."""
    adata = _two_sections.copy()
    first = adata.obs[adata.obs["library_id"] == "simulated_1"]
    chosen = first.groupby("true_region", observed=True).sample(5, random_state=0).index
    adata.obs["drawn"] = adata.obs["true_region"].where(adata.obs_names.isin(chosen))
    return adata


@pytest.fixture(scope="module")
def nested(_two_sections):
    return msc.tl.regions(_two_sections, [2, 3, 4, 6], copy=True)


def test_the_components_are_those_of_scikit_learn(fitted_section):
    counts = fitted_section.X.toarray()
    logged = np.log1p(counts / counts.sum(axis=1, keepdims=True) * np.median(counts.sum(axis=1)))
    expected = PCA(2, svd_solver="full").fit_transform(
        scale(logged[:, fitted_section.var["msc_used"]].astype(float))
    )
    np.testing.assert_allclose(
        np.abs(fitted_section.obsm["msc_expression"][:, :2]), np.abs(expected), atol=0.01
    )


def test_a_projection_is_on_the_axes_of_its_reference(section, fitted_section):
    whole = msc.tl.project(section[:, ::-1].copy(), fitted_section, copy=True).obsm["msc_expression"]
    np.testing.assert_allclose(whole, fitted_section.obsm["msc_expression"], atol=1e-3)
    part = msc.tl.project(section[:, np.arange(80) % 3 > 0].copy(), fitted_section, copy=True)
    assert np.polyfit(whole[:, 0], part.obsm["msc_expression"][:, 0], 1)[0] == pytest.approx(1, abs=0.15)


def test_the_mixture_is_linear_discriminant_analysis():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 300, p=[0.6, 0.3, 0.1])
    points = scale((rng.normal(size=(300, 3)) + np.eye(3)[labels]) @ rng.normal(size=(3, 3)), with_std=False)
    found = softmax(mixture.Mixture.of(points, np.eye(3)[labels], ridge=0).log_odds(points), axis=1)
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(points, labels).predict_proba(points)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_noisier_tissue_is_averaged_further():
    places = np.mgrid[:40, :40].reshape(2, -1).T.astype(float)
    graph, wave = spot_graph(places, np.zeros(1600, int)), np.sin(places[:, :1] / 4)
    noise = np.random.default_rng(0).normal(size=(1600, 4))
    (near, clear), (far, noisy) = (best_rounds(wave + size * noise, graph) for size in (0.05, 1.5))
    assert 3 * near <= far
    assert noisy == pytest.approx(0.5 / (0.5 + 1.5**2), abs=0.04)
    assert clear > 0.95
    assert best_rounds(noise - noise.mean(axis=0), graph)[1] < 0


def test_layers_two_spots_wide_are_kept():
    places = np.mgrid[:24, :15].reshape(2, -1).T.astype(float)
    layer = (places[:, 0] // 2 % 3).astype(int)
    assert agreement(msc.tl.regions(tissue_of(places, layer, layer), 3, copy=True)) > 0.98


def test_regions_among_cells_are_mixtures_of_types():
    rng = np.random.default_rng(0)
    places = rng.random((1500, 2))
    right = places[:, 0] > 0.5
    # Type 0 is everywhere, so clustering the cells themselves would find the types.
    kind = np.where(rng.random(1500) < 0.4, 0, 1 + 2 * right + rng.integers(2, size=1500))
    assert agreement(msc.tl.regions(tissue_of(places, right, kind), 2, copy=True)) > 0.85


def test_the_blur_of_a_border_is_no_region():
    adata = quickly_fitted(msc.datasets.make_section(900, 200, n_regions=2, random_state=2))
    msc.tl.regions(adata, [2, 3, 4])
    assert agreement(adata) > 0.98


def test_stability_is_the_mean_jaccard_overlap_with_the_groups_that_a_region_holds():
    labels = np.array([0, 0, 0, 0, 1, 1])
    drafts = np.array([[0, 0, 1, 1, 2, 2], [1, 1, 1, 0, 0, 0], [0, 1, 2, 3, 4, 5]])
    # The last draft has too many groups to count.
    expected = [(1 + 3 / 4) / 2, (1 + 2 / 3) / 2]
    np.testing.assert_allclose(Consensus.of(drafts, 2).stability(labels, 2), expected)


def test_levels_are_nested_and_the_best_supported_is_taken(nested, tmp_path):
    nested.write_h5ad(tmp_path / "nested.h5ad")
    adata = anndata.read_h5ad(tmp_path / "nested.h5ad")
    levels, table = adata.obsm["msc_region_levels"], adata.uns["msc_region"]["levels"]
    assert levels.nunique().to_dict() == {"2": 2, "3": 3, "4": 4, "6": 6}
    for coarse, fine in ("23", "34", "46"):
        assert levels.groupby(fine, observed=True)[coarse].nunique().max() == 1
    assert table.set_index("n_regions")["support"].idxmax() == adata.uns["msc_region"]["n_regions"] == 4
    assert list(adata.obs["msc_region"]) == list(levels["4"])
    assert agreement(adata) > 0.9


def test_a_level_can_be_taken_and_stale_ones_go(nested):
    adata = msc.tl.regions(nested, [2, 3, 4, 6], level=6, copy=True)
    assert list(adata.obs["msc_region"]) == list(nested.obsm["msc_region_levels"]["6"])
    msc.tl.regions(adata, 4)
    assert list(adata.obs["msc_region"]) == list(nested.obs["msc_region"])
    with pytest.raises(KeyError, match="only one level"):
        msc.pl.region_levels(adata)


def test_a_region_keeps_its_colour_in_the_figure_of_levels(nested, reported):
    support, *maps = msc.pl.region_levels(nested, show=False)
    assert support.lines[1].get_xdata() == [4]
    colours = [panel.collections[0].get_facecolor() for panel in maps]
    for count, drawn in zip((2, 3, 4, 6), colours, strict=True):
        assert len(np.unique(drawn, axis=0)) == count
    assert np.mean((colours[1] == colours[2]).all(axis=1)) >= 0.75
    assert (
        "4 regions, the best supported of 4 nested levels from 2 to 6"
        in reported(msc.report.tissue, nested)[0]
    )


def test_labels_are_kept_and_reach_every_section(atlas, reported):
    wrong = atlas.obs["drawn"].first_valid_index()
    atlas.obs.loc[wrong, "drawn"] = next(
        n for n in atlas.obs["drawn"].cat.categories if n != atlas.obs["drawn"][wrong]
    )
    atlas.uns["drawn_colors"] = ["red", "green", "blue", "gold"]
    msc.tl.regions(atlas, labels="drawn")
    obs, given = atlas.obs, atlas.obs["drawn"].notna()
    assert (obs["msc_region"] == obs["drawn"])[given].all()
    assert (obs["msc_region_confidence"][given] == 1).all()
    assert (obs["msc_region"] == obs["true_region"])[obs["library_id"] == "simulated_2"].mean() > 0.9
    assert list(atlas.uns["msc_region_colors"]) == atlas.uns["drawn_colors"]
    assert "The 4 labels given to 20 spots in “drawn” were kept" in reported(msc.report.tissue, atlas)[0]


@pytest.mark.parametrize("how", [{"n_regions": 4}, {"discover": True}])
def test_tissue_like_no_label_becomes_a_new_region(atlas, how):
    msc.tl.regions(atlas, labels="drawn", **how)
    assert atlas.uns["msc_region"]["n_new"] == 0
    atlas.obs["drawn"] = atlas.obs["drawn"].cat.remove_categories("layer_3")
    msc.tl.regions(atlas, labels="drawn", **how)
    assert list(atlas.obs["msc_region"].cat.categories) == ["layer_0", "layer_1", "layer_2", "new 1"]
    assert np.mean((atlas.obs["msc_region"] == "new 1") == (atlas.obs["true_region"] == "layer_3")) > 0.95


def test_the_temperature_undoes_overconfidence():
    rng = np.random.default_rng(0)
    log_odds = 2 * rng.normal(size=(5000, 3))
    truth = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=1)
    assert fitted_temperature(7 * log_odds, truth) == pytest.approx(7, rel=0.1)


def test_guided_confidence_is_close_to_accuracy():
    adata = quickly_fitted(
        msc.datasets.make_section(900, 100, n_regions=6, reads_per_spot=25, random_state=0)
    )
    adata.obs["drawn"] = adata.obs["true_region"].where(np.random.default_rng(0).random(900) < 0.1)
    rest = msc.tl.regions(adata, labels="drawn", copy=True).obs[adata.obs["drawn"].isna()]
    accuracy = np.mean(rest["msc_region"] == rest["true_region"])
    assert accuracy < 0.9
    assert rest["msc_region_confidence"].mean() == pytest.approx(accuracy, abs=0.07)


def test_names_and_colours_reach_a_projection_even_without_the_references_places(atlas):
    first, second = (atlas[atlas.obs["library_id"] == f"simulated_{n}"].copy() for n in (1, 2))
    first.uns["drawn_colors"] = ["red", "green", "blue", "gold"]
    msc.tl.regions(first, labels="drawn")
    for _ in range(2):
        msc.tl.project(second, first)
        assert np.mean(second.obs["msc_region"] == second.obs["true_region"]) > 0.9
        assert list(second.uns["msc_region_colors"]) == first.uns["drawn_colors"]
        first.obsm.pop("spatial", None)


def test_a_projection_that_keeps_levels_finds_a_section_of_one_region():
    adata = msc.datasets.make_section(600, 150, n_regions=3, random_state=0)
    part = adata[adata.obs["true_region"] == "layer_0"].copy()
    msc.tl.fit(adata, 3, section_effects=False)
    msc.tl.regions(adata, labels="true_region")
    msc.tl.project(part, adata)
    assert np.mean(part.obs["msc_region"] == "layer_0") > 0.9


def test_the_atlas_names_the_planted_markers(atlas):
    msc.tl.regions(atlas, labels="drawn")
    texts = msc.pl.atlas(atlas, n_genes=1, show=False)[0].figure.axes[0].texts
    markers = [text.get_text() for text in texts if text.get_rotation() == 90]
    planted = pd.DataFrame(atlas.varm["true_codes"], atlas.var_names, atlas.obs["true_region"].cat.categories)
    for region, marker in zip(planted, markers, strict=True):
        assert planted.loc[marker, region] > np.log(2.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": "missing"}, "no column 'missing'"),
        ({"labels": "none"}, "labels no spot"),
        ({"labels": "one"}, "Label a second region"),
        ({"labels": "msc_log_depth"}, "measurements"),
        ({"labels": "drawn", "n_regions": 3}, "has 4 labels"),
        ({"labels": "drawn", "n_regions": [4, 5]}, "one level"),
        ({"labels": "drawn", "n_regions": 5, "discover": True}, "Give one of them"),
        ({"labels": "true_region", "n_regions": 5}, "only 0 region"),
        ({"discover": True}, "Give both"),
        ({"n_regions": [2, 3], "level": 4}, "not among"),
        ({"n_regions": []}, "a list of them"),
    ],
)
def test_a_bad_request_changes_nothing(atlas, arguments, message):
    atlas.obs["none"], atlas.obs["one"] = np.nan, atlas.obs["drawn"].where(atlas.obs["drawn"] == "layer_0")
    with pytest.raises((ValueError, KeyError), match=message):
        msc.tl.regions(atlas, **arguments)
    assert "msc_region" not in atlas.obs
