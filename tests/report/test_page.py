"""What the pages of all reports share."""

import base64
import io
import re
import warnings

import numpy as np
import pytest
from matplotlib import pyplot as plt
from PIL import Image

import mscapps as msc
from mscapps.report import figures


@pytest.fixture
def section(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "_DPI", 40)
    return msc.datasets.make_section(150, 60, n_regions=3, reads_per_spot=2000, random_state=0)


def methods(text):
    return re.search('<p class="methods">(.*)</p>', text)[1]


def pictures(text):
    """The page's images, which must be all that it refers to."""
    addresses = re.findall('(?:src|href)="([^#].*?)"', text)
    assert all(address.startswith("data:image/") for address in addresses)
    assert not re.search(r"<script[^>]* src|<link|url\(|@import", text)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(a.split(",")[1])))) for a in addresses]


def test_tissue_with_an_image_and_another_key(section, tmp_path):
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


def test_what_is_not_a_fit_is_refused_and_nothing_is_written(section, tmp_path):
    with pytest.raises((KeyError, ValueError), match=r"tl\.fit"):
        msc.report.tissue(section, "page.html")
    with pytest.raises(ValueError, match="fit"):
        msc.report.brain(msc.BrainNetworks(), "page.html")
    with pytest.raises(TypeError, match="return_model=True"):
        msc.report.denoising(np.zeros((9, 9)), "page.html", noisy=None, clean=None)
    assert not list(tmp_path.iterdir())
