"""The brain report's cards, used as a reader would."""

from copy import deepcopy

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.surface import InMemoryMesh, SurfaceImage
from scipy.spatial import ConvexHull

import mscapps as msc
from mscapps.brain.results.verdicts import apply_verdicts, read_verdicts

# The first axis runs forwards and the second to the left, so the cards have to turn the volume.
AFFINE = np.array([[0, -8.0, 0, 300], [8, 0, 0, -40], [0, 0, 8, 0], [0, 0, 0, 1]])
ODD = '@</script>"é", 1'


def fit(data, **options):
    usual = {"smoothing_fwhm": None, "standardize": False, "sparsity": 1, "random_state": 0, "n_jobs": 1}
    return msc.tl.BrainNetworks(2, progress=False, **usual | options).fit(
        data, sample_mask=[np.r_[:20, 25:60]]
    )


def series(first, second):
    """Times × locations, with a strong network at `first` and a weaker one at `second`."""
    rng = np.random.default_rng(0)
    maps = np.array([3.0 * first.ravel(), 2.0 * second.ravel()])
    return (100 + rng.standard_normal((60, 2)) @ maps + rng.standard_normal((60, first.size))).astype("f4")


def is_red(pixels):
    return pixels[..., 0].astype(int) - pixels[..., 2] > 40


@pytest.fixture(scope="module")
def _nets(browser):
    first, second = np.zeros((2, 10, 8, 6))
    first[6:9, 5:8, 3:6], second[:3, :3, :3] = 1, 1
    first[7, 6, 4] = 2
    image = nib.Nifti1Image(series(first, second).T.reshape(10, 8, 6, 60), AFFINE)
    return fit([image], mask=nib.Nifti1Image(np.ones(first.shape, np.uint8), AFFINE), t_r=2.0)


@pytest.fixture
def nets(_nets):
    nets = deepcopy(_nets)
    nets.artefacts_[:] = False
    return nets


def test_a_card_shows_the_map_the_right_way_round_with_its_time_course(visit, nets, tmp_path):
    events = pd.DataFrame({"onset": [20, 70], "duration": 10, "trial_type": ["<b>", "rest"]})
    moved = pd.DataFrame(0.0, range(60), [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"])
    moved.loc[30:, "trans_x"] = 0.7
    msc.report.brain(nets, tmp_path / "page.html", events=[events], confounds=[moved])
    tab = visit(width=360)
    assert not tab.overflows
    at_peak = f"At 252, 16, 32 mm: {nets.components_[0].max():.2g}."
    assert tab.text(".readout").startswith(at_peak)
    axial = "[aria-label='Axial slice']"
    red = is_red(tab.pixels(axial))
    # The network is at the front and on the left, which is the top left.
    assert (red[1:4, :3].sum(), red.sum()) == (9, 9)
    tab.window.mouse.click(*tab.point(axial, 0.97, 0.97))
    assert tab.text(".readout").startswith("At 300, -40, 32 mm")
    tab.frame.locator(".clusters button").first.click()
    assert tab.text(".readout").startswith(at_peak)
    tab.field("Threshold").fill("80")
    assert is_red(tab.pixels(axial)).sum() == 1

    line = tab.frame.locator(".chart path").first.get_attribute("d")
    points = np.array([point.split(",") for point in line.replace("M", "L").split("L")[1:]], float)
    assert line.count("M") == 2
    assert np.corrcoef(-points[:, 1], nets.time_courses_[0][:, 0])[0, 1] > 0.999
    onset = float(tab.frame.locator(".chart rect").first.get_attribute("x"))
    assert onset == pytest.approx(points[10, 0], abs=0.1)
    assert "<b>" in tab.text(".card")
    assert "from 0 to 0.7 mm" in tab.text(".motion")


def test_verdicts_and_names_set_by_keyboard_are_read_back(visit, nets, tmp_path):
    msc.report.brain(nets, tmp_path / "page.html")
    tab = visit()
    keyboard = tab.window.keyboard
    keyboard.press("n")
    keyboard.insert_text(ODD)
    # While a name is typed, these keys are text.
    for key in ("a", "ArrowLeft", "Enter"):
        keyboard.press(key)
    assert tab.text(".card-title") == f"Network 0: {ODD}a"
    keyboard.press("ArrowRight")
    keyboard.press("a")
    assert tab.text(".card-title") == "Artefact 1"
    assert "You changed this verdict" in tab.text(".reason")
    apply_verdicts(nets, read_verdicts(tab.download("Download verdicts")))
    assert (nets.names_, nets.artefacts_.tolist()) == ([f"{ODD}a", "network 1"], [False, True])


def test_a_surface_is_seen_from_both_sides_and_turns(visit, tmp_path):
    points = np.random.default_rng(0).standard_normal((400, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    mesh = {"left": InMemoryMesh(points, ConvexHull(points).simplices)}
    x, y, z = points.T
    values = series((x < -0.2) & (y > 0.2) & (z > 0), z < -0.8).T
    nets = fit([SurfaceImage(mesh, {"left": values})])
    nets.artefacts_[:] = False
    msc.report.brain(nets, tmp_path / "page.html")
    tab = visit()
    lateral, medial = "[aria-label='left lateral']", "[aria-label='left medial']"
    red = is_red(tab.pixels(lateral))
    # From the left, the front is on the left.
    assert (np.argwhere(red).mean(axis=0) / red.shape < 0.4).all()
    assert is_red(tab.pixels(medial)).sum() < red.sum() / 10
    tab.drag([tab.point(lateral, 0.1, 0.5), tab.point(lateral, 0.6, 0.5)])
    assert np.argwhere(is_red(tab.pixels(lateral)))[:, 1].mean() > red.shape[1] / 2


def test_regions_without_an_atlas_are_bars_with_names(visit, tmp_path):
    first, second = np.zeros((2, 40))
    first[:10], first[4], second[20:30] = 1, 2, 1
    nets = fit([pd.DataFrame(series(first, second), columns=[f"<i>area {n}" for n in range(40)])])
    nets.artefacts_[:] = False
    msc.report.brain(nets, tmp_path / "page.html")
    tab = visit()
    assert tab.text(".readout").startswith("<i>area 4: ")
    assert np.flatnonzero(is_red(tab.pixels(".bars")).any(axis=0)).tolist() == list(range(10))
    tab.window.mouse.click(*tab.point(".bars", 0.99, 0.5))
    assert tab.text(".readout").startswith("<i>area 39: ")
