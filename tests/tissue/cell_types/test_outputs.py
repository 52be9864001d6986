"""Plots, tests between conditions and the report's part, against the stored shares."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import mscapps as msc
from mscapps.report.page import Plot
from mscapps.tissue.plot.cell_types import cell_type_map, cell_type_shares, cell_types
from mscapps.tissue.report.cell_types import cell_types_part


@pytest.fixture
def study(found):
    """The section cut into six, with two conditions and two regions."""
    adata = found.copy()
    strip = np.arange(adata.n_obs) // 50
    adata.obs["library_id"] = strip.astype(str)
    adata.uns["msc_cell_types"]["library_key"] = "library_id"
    adata.obs["group"] = np.where(strip < 3, "a", "b")
    adata.obs["msc_region"] = np.where(np.arange(adata.n_obs) % 3, "$x$", "_y")
    yield adata
    plt.close("all")


def test_conditions_are_compared_without_a_fit(study):
    table = msc.tl.compare_conditions(study, "group").set_index("feature")
    means = study.obsm["msc_cell_types"]["type_2"].groupby(study.obs["library_id"]).mean().to_numpy()
    angles = np.arcsin(np.sqrt(means))
    t = stats.ttest_ind(angles[3:], angles[:3], equal_var=False).statistic
    row = table.loc["cell_type_type_2"]
    assert row["difference"] == pytest.approx(means[3:].mean() - means[:3].mean())
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), 2))
    with pytest.raises(ValueError, match="derived from the shares"):
        msc.tl.compare_conditions(study, "msc_cell_type")


def test_bars_show_the_mean_shares(study):
    ax = cell_type_shares(study, show=False)
    expected = study.obsm["msc_cell_types"].groupby(study.obs["msc_region"]).mean()
    np.testing.assert_allclose([[bar.get_width() for bar in bars] for bars in ax.containers], expected.T)


def test_wedges_have_the_areas_of_the_shares(found):
    wedges = cell_type_map(found[:20], pies=True, show=False).collections[-1].get_paths()
    areas = np.array(
        [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) for x, y in (path.vertices.T for path in wedges)]
    )
    shares = found.obsm["msc_cell_types"].to_numpy()[:20]
    np.testing.assert_allclose(20 * areas / areas.sum(), shares[shares >= 0.005], atol=0.03)
    plt.close("all")


def test_maps_have_a_panel_for_each_type_and_section(study):
    axes = cell_types(study, ["type_3", "type_0"], library_id=["0", "1"], probability=True, show=False)
    assert [ax.get_title() for ax in axes] == ["type_3", "", "type_0", ""]
    with pytest.raises(KeyError, match="must be among"):
        cell_types(study, "T cells")


def test_the_part_of_the_report_says_what_was_done(study):
    part = cell_types_part(study, "msc", "group", None, None)
    assert [item.name for item in part.items if isinstance(item, Plot)] == [
        "cell_type_map",
        "cell_types",
        "cell_types_by_region",
    ]
    assert "a reference of 300 labelled cells" in part.methods and "unpaired t-tests" in part.methods
    np.testing.assert_array_equal(part.tables["cell_types"].iloc[:, 1:], study.obsm["msc_cell_types"])
    assert len(part.tables["cell_type_conditions"]) == 5
