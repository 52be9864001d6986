from itertools import combinations

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mscapps as msc


def page_texts(axes):
    return [text.get_text() for text in axes[0].figure.axes[0].texts]


def test_atlas_pairs_each_region_with_its_atom_and_genes(tissue, colour_at):
    axes = msc.pl.atlas(tissue(), n_genes=2, cmap="gray", show=False)
    texts = [text for text in page_texts(axes) if not text.isdecimal()]
    assert texts[-12:-8] == ["Region 0", "Atom 2, AUC 1.00", "Genes 1× to 4.1×", "g7, g6"]
    assert texts[-4:-2] + texts[-1:] == ["Region 2", "Atom 0, AUC 1.00", "g1, g0"]
    assert len(axes) == 5 and axes[0].images and not axes[0].collections
    for region, ax in enumerate(axes[2:]):
        assert colour_at(ax, [[50, 30], [50, 70], [50, 110]])[:, 0].argmax() == region


@pytest.mark.parametrize(("n_sections", "n_regions", "image"), [(1, 18, True), (6, 2, True), (2, 7, False)])
def test_nothing_in_the_atlas_overlaps_or_leaves_the_page(tissue, n_sections, n_regions, image):
    adata = tissue(6, [f"section with a very long name {i}" for i in range(n_sections)], image)
    names = [f"{i} invasive carcinoma with necrosis" for i in range(n_regions)]
    adata.obs["msc_region"] = pd.Categorical.from_codes(np.arange(adata.n_obs) % n_regions, names)
    adata.var_names = [f"ENSG0000012345{i}" for i in range(9)]
    axes = msc.pl.atlas(adata, show=False)
    assert len(axes) == n_sections * (image + 1 + n_regions)
    figure = axes[0].figure
    figure.draw_without_rendering()
    boxes = [artist.get_window_extent().padded(-1.5) for artist in [*axes, *figure.axes[0].texts]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_cards_of_a_flat_section_fill_the_page(tissue):
    adata = tissue(image=False)
    adata.obsm["spatial"][:, 0] *= 2
    assert msc.pl.atlas(adata, show=False)[-1].get_position().x1 > 0.98


def test_atlas_stays_inside_a_given_axes(tissue):
    figure, (_, right) = plt.subplots(1, 2, figsize=(10, 5))
    axes = msc.pl.atlas(tissue(), ax=right, show=False)
    figure.draw_without_rendering()
    assert all(right.bbox.contains(*corner) for ax in axes for corner in ax.bbox.corners())


def test_atlas_says_which_section_has_no_image(tissue):
    adata = tissue(sections=("a", "b"))
    del adata.uns["spatial"]["b"]["images"]
    assert page_texts(msc.pl.atlas(adata, show=False)).count("no image") == 1


@pytest.mark.parametrize("swap_axes", [False, True])
def test_heat_map_shows_the_codes_of_the_top_scoring_genes(tissue, swap_axes):
    adata = tissue()
    adata.varm["msc_scores"][1, 2] = 5  # also second in atom 2, yet drawn once
    adata.varm["msc_codes"][0, 1] = -1
    ax = msc.pl.programmes(adata, n_genes=2, swap_axes=swap_axes, show=False)
    names = [label.get_text() for label in (ax.get_yticklabels() if swap_axes else ax.get_xticklabels())]
    assert names == ["g1", "g0", "g4", "g3", "g7"]
    drawn = ax.collections[0].get_array()
    np.testing.assert_array_equal(drawn if swap_axes else drawn.T, adata[:, names].varm["msc_codes"])
    assert ax.collections[0].get_clim() == (-3, 3)


def test_bic_of_an_anndata(tissue):
    path, trace = msc.pl.bic(tissue(), trace=True, show=False)
    assert [line.get_xydata().tolist() for line in path.lines] == [[[1, 30], [2, 10], [3, 20]], [[2, 10]]]
    assert trace.lines[0].get_ydata().tolist() == [-9, -5, -4, -3.9]


@pytest.mark.parametrize("name", ["dlpfc_151673", "her2st_H1", "starmap_BZ5"])
def test_real_sections_are_drawn_whole(data_dir, tissue, name):
    adata = anndata.read_h5ad(data_dir / "tissue" / "h5ad" / f"{name}.h5ad")
    adata.uns["msc"] = tissue().uns["msc"]
    adata.obs["msc_region"] = adata.obs["label"]
    ax = msc.pl.regions(adata, show=False)
    offsets = ax.collections[0].get_offsets()
    assert len(offsets) == adata.n_obs and all(ax.viewLim.contains(*spot) for spot in offsets)
    assert len(ax.images) == ("spatial" in adata.uns)
    assert len(ax.get_legend().get_texts()) == adata.obs["label"].nunique()


def test_outlines_follow_the_borders_and_leave_the_image_bare(tissue, colour_at):
    for ax in (
        msc.pl.regions(tissue(), outlines=True, palette=["red", "lime", "blue"], size=3, show=False),
        msc.pl.atlas(tissue(), outlines=True, palette=["red", "lime", "blue"], show=False)[0],
    ):
        ax.figure.set_dpi(300)
        across = colour_at(ax, [[70, y] for y in np.arange(50, 60, 0.1)]).tolist()
        assert across.index([255, 0, 0]) < across.index([0, 255, 0])
        assert colour_at(ax, [[70, 70]]).tolist() == [[200, 200, 200]]


def test_the_atlas_draws_each_regions_mix_of_atoms(tissue):
    page = msc.pl.atlas(tissue(), show=False)[0].figure.axes[0]
    # Down the page is positive, and each card ends with its three bars.
    heights = [-bar.get_height() for bar in page.patches[-3:]]
    np.testing.assert_allclose(np.array(heights) / heights[0], [1, -0.5, -0.5], atol=0.03)
