import numpy as np
import pytest

import mscapps as msc


def bar_labels(ax):
    return [label.get_text() for label in ax.child_axes[0].get_xticklabels()]


@pytest.mark.parametrize(
    ("family", "log", "labels", "shades"),
    [
        ("poisson", False, ["1×", "9×"], [0, 0.25, 1]),
        ("poisson", True, ["-29", "3.2"], [0, 0.95, 1]),
        ("gaussian", False, ["0", "2.2"], [0, 0.5, 1]),
    ],
)
def test_colour_is_the_change_in_the_top_genes(tissue, family, log, labels, shades):
    adata = tissue()
    adata.uns["msc"]["params"]["family"] = family
    # The top genes have a mean code of 2. The first stripe, which lacks them, must not take up the colours.
    adata.obsm["X_msc"][:, 0] = np.repeat([-20, np.log(3), np.log(9)], 48) / 2
    ax = msc.pl.atoms(adata, 0, cmap="gray", log=log, show=False)
    np.testing.assert_allclose(ax.collections[0].get_facecolor()[::48, 0], shades, atol=0.01)
    assert bar_labels(ax) == labels


def test_genes_on_both_sides_are_named_and_coloured(tissue):
    adata = tissue()
    adata.varm["msc_codes"][8, 0], adata.varm["msc_scores"][8, 0] = -1, -30
    adata.obsm["X_msc"][:, 0] = np.repeat([-np.log(5), 0, np.log(3)], 48)
    ax = msc.pl.atoms(adata, 0, show=False)
    low, middle, high = ax.collections[0].get_facecolor()[::48, :3]
    assert low.argmax() == 2 and np.ptp(middle) < 0.02 and high.argmax() == 0
    assert ax.texts[0].get_text() == "(+) g1, g0, g2\n(−) g8"
    assert set(bar_labels(ax)) == {"(−) 5×", "1×", "(+) 9×"}
    heat_map = msc.pl.programmes(adata, 0, n_genes=1, show=False)
    assert [label.get_text() for label in heat_map.get_xticklabels()] == ["g1", "g8"]


def test_the_image_is_grey_only_under_opaque_default_colours(tissue):
    adata = tissue()
    adata.uns["spatial"]["a"]["images"]["lowres"][:] = [240, 120, 180]
    for options, colour in [({}, [180] * 3), ({"alpha": 0.5}, [240, 120, 180])]:
        assert msc.pl.atoms(adata, 0, show=False, **options).images[0].get_array()[0, 0].tolist() == colour


def test_a_map_without_genes_claims_no_unit(tissue):
    assert bar_labels(msc.pl.atoms(tissue()[:, :3], 2, show=False)) == ["low", "high"]


@pytest.mark.parametrize("plot", ["atoms", "regions"])
def test_a_scale_bar_has_its_length_and_needs_a_unit(tissue, plot):
    def bars(adata):
        axes = np.ravel(getattr(msc.pl, plot)(adata, show=False))
        axes[0].figure.canvas.draw()
        return [(ax, bar) for ax in axes for bar in ax.artists]

    adata = tissue()
    assert not bars(adata)
    adata.uns["spatial"]["a"]["metadata"] = {"unit": "pixel", "microns_per_unit": 40.0}
    ((ax, bar),) = bars(adata)
    drawn = bar.size_bar.get_window_extent().transformed(ax.transData.inverted())
    assert (bar.txt_label.get_text(), 40 * drawn.width) == ("1 mm", pytest.approx(1000))
    # The spots' recorded size shows that the coordinates have been rescaled since.
    adata.obsm["spatial"] /= 100
    assert not bars(adata)


@pytest.mark.parametrize("image", [False, True])
def test_y_points_up_where_the_reader_says_so_and_no_image_says_otherwise(tissue, image):
    adata = tissue(image=image)
    adata.uns.setdefault("spatial", {"a": {}})["a"]["metadata"] = {"y_axis": "up"}
    ax = msc.pl.regions(adata, show=False)
    height = ax.transData.transform(ax.collections[0].get_offsets())[:, 1]
    assert np.corrcoef(height, adata.obsm["spatial"][:, 1])[0, 1] == pytest.approx(-1 if image else 1)
