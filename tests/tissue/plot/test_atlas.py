from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import FontEntry, fontManager
from matplotlib.text import Text
from PIL import Image

import mscapps as msc
from mscapps.figures.sheet import journal_font
from mscapps.tissue.plot.sections import sections_to_draw


def page_of(axes):
    return axes[0].figure.axes[0]


def page_texts(axes):
    return [text.get_text() for text in page_of(axes).texts]


def with_counts(adata, n_genes_of_region=3):
    """Raise each region's own genes, the first of them most."""
    rng = np.random.default_rng(0)
    codes = adata.obs["msc_region"].cat.codes.to_numpy()
    owner, rank = np.divmod(np.arange(adata.n_vars), n_genes_of_region)
    adata.X = rng.poisson(np.where(codes[:, None] % 3 == owner, 12 / (1 + rank), 0.7)).astype(np.float32)
    return adata


def widths(collection):
    return np.array([path.get_extents().width for path in collection.get_paths()])


def scale_bar(axes, ax):
    """Return the bar's label, and its length in the coordinates of `ax`."""
    page = page_of(axes)
    page.figure.draw_without_rendering()
    (bar,) = [shapes for shapes in page.collections if shapes.get_gid() == "scale_bar"]
    box = bar.get_paths()[0].get_extents()
    label = min(page.texts, key=lambda text: np.hypot(*(text.get_position() - box.max)))
    return label.get_text(), box.transformed(page.transData - ax.transData).width


def test_each_programme_is_mapped_once_with_its_genes_and_region(tissue, colour_at):
    adata = tissue()
    msc.tl.rename(adata, atoms={1: "T cells"}, regions={"0": "Pia"})
    axes = msc.pl.atlas(adata, n_genes=2, cmap="gray", show=False)
    texts = page_texts(axes)
    assert texts[-15:-10] == ["Atom 0", "g1, g0", "Region 2", "1×", "4×"]
    assert texts[-10:-7] + texts[-5:-2] == ["T cells", "g4, g3", "Region 1", "Atom 2", "g7, g6", "Pia"]
    assert len(axes) == 6 and axes[0].images and not axes[0].collections
    for atom, ax in enumerate(axes[-3:]):
        stripes = (ax.transAxes - ax.transData).transform([[0.5, 0.8], [0.5, 0.5], [0.5, 0.2]])
        assert colour_at(ax, stripes)[:, 0].argmax() == 2 - atom


def test_a_programme_that_marks_no_region_has_no_tag(tissue):
    adata = tissue()
    adata.obsm["X_msc"][:, 1] = np.arange(adata.n_obs) % 2
    adata.var["symbol"] = adata.var_names.str.upper()
    texts = page_texts(msc.pl.atlas(adata, components=1, n_genes=1, show=False))
    assert texts[-4:-1] == ["Atom 1", "G4", "1×"]
    adata.uns["msc"]["noise"] = np.array([True, False, False])
    texts = page_texts(msc.pl.atlas(adata, components=0, n_genes=1, show=False))
    assert texts[-4:-1] == ["Atom 0 (noise)", "G1", "1×"]


def test_the_dots_show_the_markers_counts(tissue):
    adata = with_counts(tissue())
    axes = msc.pl.atlas(adata, n_genes=2, show=False)
    genes = [text.get_text() for text in page_of(axes).texts if text.get_rotation() == 90]
    assert genes == ["g0", "g1", "g3", "g4", "g6", "g7"]
    assert genes == list(msc.tl.rank_region_genes(adata, n_genes=2)["gene"])

    (dots,) = axes[3].collections
    counts, regions = adata.to_df(), adata.obs["msc_region"]
    detected = (counts[genes] > 0).groupby(regions, observed=True).mean().to_numpy().ravel()
    np.testing.assert_allclose((dots.get_widths() / dots.get_widths().max()) ** 2, detected, atol=1e-6)
    darkest = dots.get_facecolor()[:, :3].sum(axis=1).reshape(3, 6).argmin(axis=0)
    assert darkest.tolist() == [0, 0, 1, 1, 2, 2]


def test_a_marker_of_two_regions_is_drawn_once_where_it_is_highest(tissue):
    adata = with_counts(tissue())
    adata.X[:, 8] = np.repeat([40, 0, 80], 48)
    texts = page_of(msc.pl.atlas(adata, n_genes=4, show=False)).texts
    genes = [text.get_text() for text in texts if text.get_rotation() == 90]
    assert len(set(genes)) == len(genes) and genes.index("g8") > genes.index("g3")


def test_the_bars_are_each_sections_shares(tissue):
    adata = tissue(sections=("a", "b"), image=False)[24:].copy()
    adata.obs.loc[adata.obs_names[-36:], "msc_region"] = np.nan
    drawn = widths(msc.pl.atlas(adata, show=False)[2].collections[0]).reshape(2, 4)
    shares = np.array([[24, 48, 48, 0], [48, 48, 12, 36]]) / [[120], [144]]
    np.testing.assert_allclose(drawn / drawn[0].sum(), shares)
    alone = msc.pl.atlas(adata, library_id="a", show=False)
    np.testing.assert_allclose(
        widths(alone[1].collections[0]) / widths(alone[1].collections[0])[0], [1, 2, 2]
    )
    assert {"20%", "40%"} <= set(page_texts(alone))


@pytest.mark.parametrize("unit", ["microns", "array", "cells"])
def test_sections_share_one_scale_and_its_bar(tissue, unit):
    adata = tissue(sections=("a", "b"), image=False)[: 144 + 72].copy()
    adata.obsm["spatial"][144:] *= 3  # The second was photographed at another resolution.
    if unit == "microns":
        adata.uns["spatial"] = {
            name: {"metadata": {"microns_per_unit": size}} for name, size in (("a", 40.0), ("b", 10.0))
        }
    if unit == "cells":
        adata.obsm["spatial"] += np.random.default_rng(0).normal(0, 30, (adata.n_obs, 2))
    axes = msc.pl.atlas(adata, show=False)
    label, lengths = {
        "microns": ("500 µm", [12.5, 50]),
        "array": ("2 spot spacings", [20, 60]),
        "cells": ("50 units", [50, 50]),
    }[unit]
    assert [scale_bar(axes, ax) for ax in axes[:2]] == [(label, pytest.approx(length)) for length in lengths]


@pytest.mark.parametrize(("fiducial", "label"), [(10.5, "200 µm"), (5.0, "2 spot spacings")])
def test_a_visium_slide_is_known_by_its_geometry(tissue, capsys, fiducial, label):
    adata = tissue()
    row = np.arange(adata.n_obs) // 12
    adata.obsm["spatial"] = adata.obsm["spatial"] * [1, np.sqrt(3) / 2] + np.outer(row % 2, [5, 0])
    adata.uns["spatial"]["a"]["scalefactors"]["fiducial_diameter_fullres"] = fiducial
    axes = msc.pl.atlas(adata, show=False)
    assert scale_bar(axes, axes[0]) == (label, pytest.approx(20))
    assert ("assumes a Visium slide" in capsys.readouterr().err) == ("µm" in label)


def test_outlines_are_smooth_and_can_be_left_out(tissue):
    adata = tissue(24)
    x, y = adata.obsm["spatial"].T
    adata.obs["msc_region"] = pd.Categorical((x > y).astype(int).astype(str))
    border = msc.pl.atlas(adata, show=False)[0].patches[0].get_path().vertices
    inner = border[((border > 50) & (border < 220)).all(axis=1)]
    # The spots' own border is a staircase, which strays by 5 to either side of this diagonal.
    assert len(inner) > 50 and np.abs(inner[:, 0] - inner[:, 1] - 5).max() < 1.5
    assert not msc.pl.atlas(adata, outlines=False, show=False)[0].patches


def test_a_name_is_written_only_where_it_covers_its_own_region(tissue):
    adata = tissue(60, image=False)
    x, y = adata.obsm["spatial"].T
    adata.obs["msc_region"] = pd.Categorical(np.select([y == 300, y > 300], ["thin", "below"], "above"))
    ax = msc.pl.atlas(adata, show=False)[0]
    ax.figure.draw_without_rendering()
    assert {text.get_text() for text in ax.texts} == {"above", "below"}
    for text in ax.texts:
        box = text.get_window_extent().transformed(ax.transData.inverted())
        covered = (box.xmin < x) & (x < box.xmax) & (box.ymin < y) & (y < box.ymax)
        assert set(adata.obs["msc_region"][covered]) == {text.get_text()}


@pytest.mark.parametrize(
    ("n_sections", "n_regions", "image", "stretch"),
    [(1, 18, True, 1), (6, 2, True, 1), (2, 7, False, 4), (1, 3, False, 0.2), (26, 3, False, 1)],
)
def test_all_fits_one_page_without_overlap(tissue, n_sections, n_regions, image, stretch):
    adata = tissue(6, [f"section with a very long name {i}" for i in range(n_sections)], image)
    names = [f"{i} invasive carcinoma with necrosis" for i in range(n_regions)]
    adata.obs["msc_region"] = pd.Categorical.from_codes(np.arange(adata.n_obs) % n_regions, names)
    adata.obsm["spatial"][:, 0] *= stretch
    adata.var_names = [f"ENSG0000012345{i}" for i in range(9)]
    msc.tl.rename(adata, atoms={0: "a programme with a name that no tile has room for, even on two lines"})
    axes = msc.pl.atlas(with_counts(adata), show=False)
    assert len(axes) == n_sections * (image + 1) + 2 + 3
    figure = axes[0].figure
    figure.draw_without_rendering()
    # A single section's shares are written at the ends of their bars.
    panels = [ax for ax in axes if n_sections > 1 or ax is not axes[-5]]
    boxes = [artist.get_window_extent().padded(-1) for artist in [*panels, *page_of(axes).texts]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert figure.get_figheight() * 25.4 < 240.1
    assert min(text.get_size() for text in figure.findobj(Text) if text.get_text()) >= 6


def test_a_full_page_keeps_the_programmes_that_mark_regions(tissue, capsys):
    adata = tissue(6, image=False)
    noise = np.random.default_rng(0).normal(size=(adata.n_obs, 57))
    adata.obsm["X_msc"] = np.hstack([noise, adata.obsm["X_msc"]])
    for name in ("codes", "scores"):
        adata.varm[f"msc_{name}"] = np.tile(adata.varm[f"msc_{name}"], 20)
    axes = msc.pl.atlas(adata, show=False)
    assert {f"Gene programmes ({len(axes) - 2} of 60)", "Atom 57", "Atom 58", "Atom 59"} <= set(
        page_texts(axes)
    )
    assert f"room for {len(axes) - 2} of 60" in capsys.readouterr().err
    assert axes[0].figure.get_figheight() * 25.4 < 240.1


def test_the_file_is_exactly_two_columns_wide(tissue, tmp_path):
    msc.pl.atlas(tissue(4), components=0, save=tmp_path / "atlas.png")
    with Image.open(tmp_path / "atlas.png") as image:
        assert image.width / 300 * 25.4 == pytest.approx(183, abs=0.1)


def test_atlas_stays_inside_a_given_axes(tissue):
    figure, (_, right) = plt.subplots(1, 2, figsize=(10, 5))
    axes = msc.pl.atlas(tissue(), ax=right, show=False)
    figure.draw_without_rendering()
    assert all(right.bbox.contains(*corner) for ax in axes for corner in ax.bbox.corners())


def test_atlas_says_which_section_has_no_image(tissue):
    adata = tissue(sections=("a", "b"))
    del adata.uns["spatial"]["b"]["images"]
    assert page_texts(msc.pl.atlas(adata, show=False)).count("no image") == 1


@pytest.mark.parametrize(("chosen", "used"), [("sans-serif", "Arial"), ("serif", "serif")])
def test_arial_is_used_unless_the_user_chose_a_font(monkeypatch, chosen, used):
    monkeypatch.setattr(fontManager, "ttflist", [FontEntry(name="Arial")])
    with plt.rc_context({"font.family": chosen}), journal_font():
        assert plt.rcParams["font.family"][0] == used


@pytest.mark.parametrize("pixels", [45, 67, 110, 301])
def test_painted_bins_leave_no_holes(tissue, pixels):
    (section,) = sections_to_draw(tissue(40, image=False), "msc", None, None, 1.0, touching=True)
    painted = section.spots_under_pixels(pixels)
    inner = painted[pixels // 10 : -pixels // 10, pixels // 10 : -pixels // 10]
    assert inner.max() < 1600 and painted[0, 0] == 1600
