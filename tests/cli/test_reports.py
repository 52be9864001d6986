"""Reports from Python."""

import base64
import io
import re
import warnings

import numpy as np
import pytest
from matplotlib import pyplot as plt
from PIL import Image

import mscapps as msc


def methods(text):
    return re.search('<p class="methods">(.*)</p>', text)[1]


def pictures(text):
    """The page's images, which must be all that it refers to."""
    addresses = re.findall('(?:src|href)="([^#].*?)"', text)
    assert all(address.startswith("data:image/") for address in addresses)
    assert not re.search(r"<script|<link|url\(|@import", text)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(a.split(",")[1])))) for a in addresses]


def test_tissue_with_an_image_and_another_key(drawing_shell, section, tmp_path):
    scale = 50 / section.obsm["spatial"].max()
    images = {"images": {"hires": np.full((50, 50, 3), 0.8)}, "scalefactors": {"tissue_hires_scalef": scale}}
    section.uns["spatial"] = {"simulated_1": images}
    msc.tl.fit(section, 3, key_added="mine", progress=False)
    before, open_figures = section.copy(), plt.get_fignums()
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.warn("Mind the <gap>.", stacklevel=1)
    msc.report.tissue(section, "page.html", key="mine", title="A & B", warnings=caught)

    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert [picture.std() > 10 for picture in pictures(text)] == [True] * 4
    assert "<h1>A &amp; B</h1>" in text
    assert "<li>Mind the &lt;gap&gt;.</li>" in text
    assert "150 spots from 1 section" in methods(text)
    assert "regions" not in methods(text)
    assert (plt.get_fignums(), list(section.obs)) == (open_figures, list(before.obs))


def test_the_methods_follow_the_fit(shell, section, tmp_path):
    with pytest.warns(match="converge"):
        msc.tl.fit(section, 3, preset="paper", sparsity=2, max_iter=1, random_state=7, progress=False)
    msc.tl.regions(section, 2)
    msc.report.tissue(section, "page.html")
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    for phrase in (
        "as Poisson",
        "2 atoms, a limit set in advance",
        "before converging",
        "2 regions",
        "was 7",
    ):
        assert phrase in methods(text)
    for phrase in ("non-negative", "depth", "smoothed", "Bayesian"):
        assert phrase not in methods(text)
    assert "<li>EM stopped at its limit" in text


def test_brain(shell, tmp_path):
    brain = msc.datasets.make_brain(60, resolution=16, random_state=0)
    options = {"mask": brain.mask_img, "correlation": None, "high_pass": 0.01, "progress": False}
    msc.BrainNetworks(3, random_state=0, **options).fit(brain.imgs).save("nets.msc")
    msc.report.brain(msc.load("nets.msc"), "page.html", templates=brain.maps_img, names=brain.names)
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert sum(f"<td>{name}</td>" in text for name in brain.names) >= 3
    for phrase in ("60 volumes", "repetition time 2 s", "4 mm", "0.01 Hz", "independent in time"):
        assert phrase in methods(text)
    assert "Add the confounds that you removed" in text


def test_denoising(shell, picture, tmp_path):
    clean, model = msc.tl.denoise("noisy.png", sigma=15, correlation=None, n_components=16, return_model=True)
    msc.report.denoising(model, "page.html", noisy="noisy.png", clean=clean)
    text = methods((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "white Gaussian, with standard deviation 15. A dictionary of 16 atoms of 8 × 8" in text
    with pytest.raises(ValueError, match="Give its result"):
        msc.report.denoising(model, "page.html", noisy="noisy.png", clean=clean[1:])


def test_what_is_not_a_fit_is_refused_and_nothing_is_written(shell, section, tmp_path):
    with pytest.raises((KeyError, ValueError), match=r"tl\.fit"):
        msc.report.tissue(section, "page.html")
    with pytest.raises(ValueError, match="fit"):
        msc.report.brain(msc.BrainNetworks(), "page.html")
    with pytest.raises(TypeError, match="return_model=True"):
        msc.report.denoising(np.zeros((9, 9)), "page.html", noisy=None, clean=None)
    assert [path.name for path in tmp_path.iterdir()] == ["section.h5ad"]
