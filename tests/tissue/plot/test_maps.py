import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps

import mscapps as msc

RGB = ["#ff0000", "#00ff00", "#0000ff"]
WHITE = [255, 255, 255]


@pytest.mark.parametrize(("side", "image"), [(12, True), (12, False), (150, True), (150, False)])
def test_regions_are_in_place_and_y_points_down(tissue, colour_at, side, image):
    adata = tissue(side, image=image)
    ax = msc.pl.regions(adata, palette=RGB, show=False)
    ax.figure.set_dpi(300)
    expected = 255 * np.eye(3)[adata.obs["msc_region"].cat.codes]
    np.testing.assert_array_equal(colour_at(ax, adata.obsm["spatial"]), expected)
    assert ax.yaxis_inverted() and not ax.xaxis_inverted()
    assert len(ax.collections) == (side == 12)


def test_a_large_section_keeps_its_holes(tissue, colour_at):
    adata = tissue(160, image=False)
    adata = adata[np.linalg.norm(adata.obsm["spatial"] - [500, 1000], axis=1) > 100]
    ax = msc.pl.regions(adata, palette=RGB, show=False)
    assert colour_at(ax, [[500, 1000], [1000, 500]]).tolist() == [WHITE, [255, 0, 0]]


@pytest.mark.parametrize(("image", "size", "radius"), [(True, 1, 3), (True, 0.5, 1.5), (False, 1, 4.5)])
def test_spots_have_their_diameter_at_any_figure_size(tissue, colour_at, image, size, radius):
    ax = msc.pl.regions(tissue(image=image), palette=RGB, size=size, img_key=None, show=False)
    ax.figure.set_size_inches(11, 9)
    inside, outside = colour_at(ax, [[30 + radius - 0.4, 30], [30 + radius + 0.4, 30]]).tolist()
    assert (inside, outside) == ([255, 0, 0], WHITE)


@pytest.mark.parametrize("convert", [np.uint8, lambda x: x / 255, np.float32, lambda x: 257 * x.astype("u2")])
def test_the_image_lines_up_with_the_coordinates(tissue, colour_at, convert):
    adata = tissue()
    picture = np.full((80, 80, 3), 255, dtype=np.uint8)
    picture[20:30, 40:50] = [200, 0, 100]
    adata.uns["spatial"]["a"]["images"]["lowres"] = convert(picture)
    ax = msc.pl.atoms(adata, 0, alpha=0, show=False)
    seen = colour_at(ax, [[81, 41], [99, 59], [79, 41], [99, 61]])
    np.testing.assert_allclose(seen, [[200, 0, 100]] * 2 + [WHITE] * 2, atol=1)


def test_each_section_gets_its_own_panel_and_image(tissue, colour_at):
    adata = tissue(sections=("b", "a"))
    axes = msc.pl.regions(adata, show=False)
    assert [ax.get_title() for ax in axes] == ["b", "a"]
    assert [colour_at(ax, [55, 55])[0, 0] for ax in axes] == [200, 201]
    assert len(msc.pl.atoms(adata, show=False)) == 6
    assert msc.pl.regions(adata, library_id="a", show=False).get_title() == "a"

    cut_before_the_fit = adata[adata.obs["slide"] == "a"].copy()
    del cut_before_the_fit.uns["msc"]["params"]["library_key"]
    assert colour_at(msc.pl.regions(cut_before_the_fit, show=False), [55, 55])[0, 0] == 201


def test_an_image_that_does_not_belong_is_left_out_with_a_warning(tissue):
    moved = tissue()
    moved.obsm["spatial"] += 1000
    renamed = tissue(sections=("a", "b"))
    renamed.obs["slide"] = renamed.obs["slide"].cat.rename_categories(["x", "y"])
    for adata, message in [(moved, "do not lie on it"), (renamed, "match none")]:
        with pytest.warns(UserWarning, match=message):
            axes = msc.pl.regions(adata, show=False)
        assert not np.ravel(axes)[0].images


@pytest.mark.parametrize(
    "store",
    [
        lambda xy, _: xy.astype(str),
        lambda xy, names: pd.DataFrame(xy, index=names, columns=["x", "y"]),
        lambda xy, _: np.column_stack([xy, np.arange(len(xy))]),
    ],
)
def test_coordinates_however_stored(tissue, store):
    adata = tissue()
    xy = adata.obsm["spatial"]
    adata.obsm["spatial"] = store(xy, adata.obs_names)
    np.testing.assert_array_equal(msc.pl.atoms(adata, 0, show=False).collections[0].get_offsets(), xy)


def test_atoms_are_bright_where_active_despite_an_outlier(tissue, colour_at):
    adata = tissue()
    adata.obsm["X_msc"][70, 2] = 1e6
    ax = msc.pl.atoms(adata, 2, gene_symbols="alias", cmap="viridis", show=False)
    ends = 255 * colormaps["viridis"]([1.0, 0.0])[:, :3]
    np.testing.assert_allclose(colour_at(ax, [[20, 20], [20, 130]]), ends, atol=45)
    assert (ax.get_title(), ax.texts[0].get_text()) == ("Atom 2", "SYM7, SYM6, SYM8")


def test_sections_share_an_atoms_scale(tissue):
    adata = tissue(sections=("a", "b"))
    adata.obsm["X_msc"][:, 0] = np.repeat([1.0, 0.1], 144)
    bright, dark = msc.pl.atoms(adata, 0, cmap="gray", show=False)
    assert bright.collections[0].get_facecolor()[:, 0].min() > 0.8
    assert dark.collections[0].get_facecolor()[:, 0].max() < 0.2


def test_region_colours_survive_a_subset_and_follow_scanpys(tissue):
    def last_colour(adata, **options):
        return msc.pl.regions(adata, show=False, **options).collections[0].get_facecolor()[-1].tolist()

    adata = tissue()
    assert last_colour(adata[adata.obs["msc_region"] == "2"]) == last_colour(adata)
    assert last_colour(adata, palette={"2": "red"}) == [1, 0, 0, 1]
    adata.uns["msc_region_colors"] = np.array(RGB)
    assert last_colour(adata) == [0, 0, 1, 1]


def test_confidence_sets_opacity(tissue):
    adata = tissue()
    colours = msc.pl.regions(adata, confidence=True, show=False).collections[0].get_facecolor()
    np.testing.assert_allclose(colours[:, 3], adata.obs["msc_region_confidence"], atol=0.01)


def test_many_regions_are_named_on_their_own_spots(tissue):
    adata = tissue(24)
    rings = np.linalg.norm(adata.obsm["spatial"] - 135, axis=1) // 15
    adata.obs["msc_region"] = pd.Categorical(rings.astype(int).astype(str))
    ax = msc.pl.regions(adata, show=False)
    assert len(ax.texts) == len(set(rings)) > 8
    for text in ax.texts:
        assert np.linalg.norm(np.array(text.get_position()) - 135) // 15 == int(text.get_text())


def test_given_axes_are_used(tissue):
    figure, grid = plt.subplots(1, 3)
    assert msc.pl.atoms(tissue(), ax=grid, show=False) == list(grid)
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match="3 panels, but `ax` holds 1"):
        msc.pl.atoms(tissue(), ax=grid[0])


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("atoms", {"components": 3}, "from 0 to 2"),
        ("atoms", {"gene_symbols": "name"}, "no column 'name'"),
        ("atoms", {"library_id": "z"}, "among the sections"),
        ("atoms", {"img_key": "hires"}, "lowres"),
        ("atoms", {"key": "other"}, "one of"),
        ("atoms", {"ncols": 0}, "ncols"),
        ("atlas", {"size": 0}, "size"),
        ("atlas", {"n_genes": -1}, "n_genes"),
        ("regions", {"palette": ["red"]}, "3 colours"),
        ("programmes", {"values": "x"}, "codes"),
    ],
)
def test_bad_arguments_are_refused_before_drawing(tissue, plot, options, message):
    with pytest.raises((KeyError, ValueError), match=message):
        getattr(msc.pl, plot)(tissue(), **options)
    assert not plt.get_fignums()
