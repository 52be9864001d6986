import anndata
import numpy as np
import pytest

import mscapps as msc


@pytest.mark.parametrize("swap_axes", [False, True])
def test_heat_map_shows_the_codes_of_the_top_scoring_genes(tissue, swap_axes):
    adata = tissue()
    adata.varm["msc_scores"][1, 2] = 5  # also second in atom 2, yet drawn once
    adata.varm["msc_codes"][0, 1] = -1
    ax = msc.pl.programmes(adata, n_genes=2, scale=False, swap_axes=swap_axes, show=False)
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
