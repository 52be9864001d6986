"""The before-and-after slider, used as a reader would."""

import numpy as np

from mscapps.image import slider
from mscapps.image.pixels.picture import Picture

CANVAS = ".stage canvas"


def middle_row(tab):
    """The grey levels across the canvas, above the divider's grip."""
    pixels = tab.pixels(CANVAS)
    return pixels[len(pixels) // 3, :, 0].astype(int)


def test_the_divider_the_residual_and_the_planes(visit):
    clean = np.repeat([0.0, 100, 200], 20 * 40).reshape(3, 20, 40)
    noisy = clean + 20 * (-1) ** np.arange(40)
    part = slider.slider_part(Picture(noisy, None, False), clean, [0.96, np.nan])
    assert "is 96% as strong" in part.summary
    tab = visit(part)
    row = middle_row(tab)
    half = len(row) // 2
    assert (set(row[: half - 2]), set(row[half + 2 :])) == ({102, 153}, {128})

    tab.drag([tab.point(CANVAS, 0.5, 0.5), tab.point(CANVAS, 0.25, 0.5)])
    row = middle_row(tab)
    assert (set(row[: half // 2 - 4]), set(row[half // 2 + 4 :])) == ({102, 153}, {128})
    tab.field("Plane").fill("2")
    tab.field("Compare").select_option(label="Residual | Denoised")
    row = middle_row(tab)
    assert (set(row[: half // 2 - 4]), set(row[half // 2 + 4 :])) == ({0, 255}, {255})
    assert "+20" in tab.text(".colour-bar")

    n_edges = np.count_nonzero(np.diff(row[: half // 2 - 4]))
    tab.press("Zoom in")
    assert 0 < np.count_nonzero(np.diff(middle_row(tab)[: half // 2 - 4])) < 0.8 * n_edges


def test_a_large_stack_is_cut_down_and_says_so(visit, monkeypatch):
    monkeypatch.setattr(slider, "_MAX_VALUES", 8 * 3 * 100)
    clean = np.random.default_rng(0).random((30, 20, 40, 2))
    noisy = clean.copy()
    noisy[0, 10, 20] = np.nan
    tab = visit(slider.slider_part(Picture(noisy, 3, False), clean, [np.nan]), width=360)
    for words in ("8 of the 30 planes", "10 × 10 of the 20 × 40 pixels", "magenta", "Missing values"):
        assert words in tab.text(".viewer")
    tab.field("Plane").fill("7")
    assert tab.text("output") == "29"
    assert not tab.overflows
