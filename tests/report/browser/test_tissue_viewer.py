"""The tissue viewer, used as a reader would."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path

import mscapps as msc
from mscapps.report.page import Part, Plot
from mscapps.tissue.report import viewer_packing
from mscapps.tissue.report.viewer import explore, viewer_part

CANVAS = ".stage canvas"
ODD = '=</script><b>"é", 1'


@pytest.fixture(scope="module")
def _fitted(browser):
    adata = msc.datasets.make_section(200, 60, n_regions=3, n_sections=2, reads_per_spot=2000, random_state=0)
    adata.var_names = [f"<i>{name}" for name in adata.var_names]
    adata.obs_names = [f"-{name},x" for name in adata.obs_names]
    msc.tl.fit(adata, 3, progress=False)
    msc.tl.regions(adata, [2, 3, 4], level=3, progress=False)
    return adata


@pytest.fixture
def adata(_fitted):
    return _fitted.copy()


def section_spots(adata, number=0):
    return np.flatnonzero(adata.obs["library_id"].cat.codes == number)


def on_screen(tab, adata, spots):
    """Where the spots of a section should be, judged by the extent of what is painted on the canvas."""
    painted = tab.pixels(CANVAS)[..., 3] > 0
    rows, columns = np.flatnonzero(painted.any(axis=1)), np.flatnonzero(painted.any(axis=0))
    first, last = np.array([columns[0], rows[0]]), np.array([columns[-1], rows[-1]]) + 1
    xy = adata.obsm["spatial"][spots]
    spacing = np.median(np.sort(np.linalg.norm(xy - xy[:, None], axis=2), axis=1)[:, 1])
    scale = np.mean((last - first) / (np.ptp(xy, axis=0) + spacing))
    centred = xy - (xy.min(axis=0) + xy.max(axis=0)) / 2
    return centred * scale + (first + last) / 2 + tab.point(CANVAS, 0, 0)


def hover(tab, point):
    tab.pixels(CANVAS)
    tab.window.mouse.move(*point)
    return tab.text(".tooltip").split("\n")


def test_pointing_gives_a_spots_own_values(visit, adata):
    shares = np.random.default_rng(0).dirichlet([1, 1], adata.n_obs)
    adata.obsm["msc_cell_types"] = pd.DataFrame(shares, adata.obs_names, ["B", "T"])
    adata.obs["msc_cell_type"] = adata.obsm["msc_cell_types"].idxmax(axis=1).astype("category")
    msc.tl.rename(adata, atoms={0: ODD})
    tab = visit(viewer_part(adata, "msc", None))
    tab.field("Section").select_option(index=1)
    spots = section_spots(adata, 1)
    spot, point = spots[90], on_screen(tab, adata, spots)[90]
    region = adata.obs["msc_region"].iloc[spot]
    lines = hover(tab, point)
    assert lines[:3] == [adata.obs_names[spot], f"Region {region}", adata.obs["msc_cell_type"].iloc[spot]]
    assert f"B: {100 * shares[spot, 0]:.0f}%" in lines

    tab.window.mouse.click(*point)
    markers = msc.tl.rank_region_genes(adata, n_genes=12).query("region == @region")["gene"].tolist()
    assert tab.frame.locator(".genes > *").all_inner_texts() == markers
    tab.press(markers[0])
    assert f"{markers[0]}: {adata[spot, markers[0]].to_df().iloc[0, 0]:.0f}" in hover(tab, point + 1)

    tab.field("Colour by").select_option(label="2 regions")
    coarse = adata.obsm["msc_region_levels"]["2"].iloc[spot]
    assert hover(tab, point)[1] == f"Region {coarse}"
    assert tab.frame.locator(".legend button").count() == 2

    tab.field("Colour by").select_option(label=ODD)
    assert tab.text(".legend h3").startswith(ODD)
    top = msc.tl.rank_genes(adata, n_genes=5, direction="up").query("atom == 0")["gene"].tolist()
    assert tab.frame.locator(".genes > *").all_inner_texts()[: len(top)] == top
    fold = np.exp(adata.obsm["X_msc"][spot, 0] * adata[:, top].varm["msc_codes"][:, 0].mean())
    shown = re.search(r": ([\d.]+)×", hover(tab, point + 1)[3])[1]
    assert float(shown) == pytest.approx(fold, rel=0.08)


def test_strokes_and_new_names_are_read_back(visit, adata):
    tab = visit(viewer_part(adata, "msc", None))
    spots = section_spots(adata)
    points = on_screen(tab, adata, spots)
    tab.press("Region 1")
    tab.field("Rename").fill("Stroma; loose")
    tab.field("Rename").press("Enter")
    expected = pd.Series(np.where(adata.obs["msc_region"] == "1", "Stroma; loose", ""), adata.obs_names)

    outline = [tab.point(CANVAS, *at) for at in [(0.3, 0.2), (0.7, 0.3), (0.5, 0.5), (0.7, 0.8), (0.3, 0.7)]]
    tab.press("Lasso")
    tab.field("Label").fill("NA")
    tab.drag(outline)
    assert "Type a name" in tab.text(".labelling [role=status]")
    tab.field("Label").fill(ODD)
    tab.drag(outline)
    tab.press("Erase")
    tab.drag(outline)
    assert " 0 spots by lasso" in tab.text(".labelling [role=status]")
    tab.press("Undo")
    path = tab.download("Download labels")

    # A spot within two pixels of the outline may fall on either side.
    near = [(2, 2), (2, -2), (-2, 2), (-2, -2)]
    inside = np.array([Path([*outline, outline[0]]).contains_points(points + shift) for shift in near])
    expected.iloc[spots[inside.all(axis=0)]] = ODD
    clear = expected.drop(adata.obs_names[spots[inside.any(axis=0) & ~inside.all(axis=0)]]).index
    labels = msc.io.read_labels(adata, path)
    assert (expected == ODD).sum() > 20
    assert labels.fillna("")[clear].tolist() == expected[clear].tolist()
    assert "\n-" not in path.read_text(encoding="utf-8")
    assert "\"'=</script>" in path.read_text(encoding="utf-8")


def test_the_image_lies_under_its_spots_and_the_scale_bar_is_true(visit, adata):
    spots = section_spots(adata)
    xy = adata.obsm["spatial"][spots]
    tab = visit(viewer_part(adata, "msc", None))
    points = on_screen(tab, adata, spots) - tab.point(CANVAS, 0, 0)
    scale = 400 / xy.max()
    image = np.full((440, 440, 3), 255, np.uint8)
    column, row = (xy[90] * scale).astype(int)
    image[row - 4 : row + 5, column - 4 : column + 5] = 0
    library = {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": scale}}
    name = adata.obs["library_id"].cat.categories[0]
    adata.uns["spatial"] = {name: library | {"metadata": {"microns_per_unit": 1000 / np.ptp(xy[:, 0])}}}
    tab = visit(viewer_part(adata, "msc", None))
    tab.field("Opacity").fill("0")
    pixels = tab.pixels(CANVAS)
    is_black = (pixels[..., :3].max(axis=2) < 60) & (pixels[..., 3] == 255)
    np.testing.assert_allclose(np.argwhere(is_black[:-40]).mean(axis=0)[::-1], points[90], atol=4)
    microns_per_pixel = 1000 / np.ptp(points[:, 0])
    assert is_black[-13].sum() * microns_per_pixel == pytest.approx(200, rel=0.03)


def test_zooming_keeps_the_spot_under_the_pointer_and_dragging_carries_it(visit, adata):
    tab = visit(viewer_part(adata, "msc", None))
    point, whole = on_screen(tab, adata, section_spots(adata))[90], tab.pixels(CANVAS)
    name = hover(tab, point)[0]
    assert hover(tab, point + np.array([40, 0]))[0] != name
    tab.window.mouse.move(*point)
    tab.window.mouse.wheel(0, -600)
    tab.frame.wait_for_selector(".tooltip", state="hidden")
    assert hover(tab, point + np.array([40, 0]))[0] == name
    tab.drag([point, point + np.array([0, -150])])
    assert hover(tab, point + np.array([1, -150]))[0] == name
    tab.window.keyboard.press("0")
    np.testing.assert_array_equal(tab.pixels(CANVAS), whole)


def test_pooling_is_declared_and_keeps_every_spot(visit, adata, monkeypatch):
    monkeypatch.setattr(viewer_packing, "MAX_PACKED_BYTES", 10_000)
    tab = visit(viewer_part(adata, "msc", None))
    assert "were pooled" in tab.text(".viewer")
    spots = section_spots(adata)
    assert hover(tab, on_screen(tab, adata, spots)[90])[0] == adata.obs_names[spots[90]]


def test_it_works_in_a_notebooks_frame(visit, adata, tmp_path):
    (tmp_path / "page.html").write_text(f"<meta charset=utf-8>{explore(adata)._repr_html_()}", "utf-8")
    tab = visit()
    tab.press("Lasso")
    tab.drag([tab.point(CANVAS, *at) for at in [(0.3, 0.3), (0.7, 0.3), (0.5, 0.7)]])
    assert msc.io.read_labels(adata, tab.download("Download labels")).value_counts()["Label 1"] > 10


def test_the_page_suits_a_phone_a_printer_and_a_browser_without_scripts(visit, adata):
    part = viewer_part(adata, "msc", None)
    tab = visit(Part([*part.items, Plot("atoms", "Maps.", print)], summary=part.summary), width=360)
    assert not tab.overflows
    assert tab.text(".summary").startswith("3 gene programmes were found in 400 spots of 2 sections.")
    headings = tab.frame.locator("h2").all_inner_texts()
    assert (headings[0], headings[-1]) == ("Warnings", "Methods")
    tab.window.emulate_media(media="print")
    assert tab.frame.locator(CANVAS).is_visible()
    assert not tab.field("Opacity").is_visible()
    tab = visit(java_script_enabled=False)
    assert "needs JavaScript" in tab.text(".viewer")
    assert tab.frame.get_by_alt_text("Figure: atoms").is_visible()


def test_sections_that_share_barcodes_are_downloaded_one_at_a_time(visit, adata):
    adata.obs_names = [
        f"spot{number}" for number in adata.obs.groupby("library_id", observed=True).cumcount()
    ]
    tab = visit(viewer_part(adata, "msc", None))
    tab.field("Section").select_option(index=1)
    tab.press("Region 0")
    tab.field("Rename").fill("Duct")
    tab.field("Rename").press("Enter")
    assert "SECTION=labels.csv" in tab.text(".labelling")
    second = adata.obs["library_id"].cat.categories[1]
    labels = msc.io.read_labels(adata, tab.download("Download labels"), library_id=second)
    expected = (adata.obs["msc_region"] == "0") & (adata.obs["library_id"] == second)
    assert (labels == "Duct").tolist() == expected.tolist()
