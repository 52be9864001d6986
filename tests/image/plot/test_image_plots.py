import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import mscapps as msc


@pytest.fixture(scope="module", params=["grey", "colour", "two channels", "stack"])
def result(request, quick, scene, colour_scene, noisy):
    truths = {
        "grey": scene,
        "colour": colour_scene,
        "two channels": colour_scene[..., :2],
        "stack": np.array([scene] * 3),
    }
    image = noisy(truths[request.param])
    return image, *quick(image, sigma=12, return_model=True)


@pytest.fixture(scope="module")
def grey(quick, scene, noisy):
    image = noisy(scene).clip(0, 255).astype(np.uint8)
    return image, *quick(image, return_model=True)


def test_every_plot_draws_every_layout(result):
    image, clean, model = result
    assert "24 of 24 atoms" in msc.pl.mosaic(model, show=False).get_title()
    panels = msc.pl.atom_usage(model, image, atoms=[5, 0], show=False)
    assert [axes.get_title() for axes in panels] == ["Atom 5", "Atom 0"]
    panels = msc.pl.denoised(image, clean, show=False)
    assert [axes.images[0].get_array().shape for axes in panels] == [(40, 48, 3)] * 3


def test_every_plot_saves(grey, tmp_path):
    image, clean, model = grey
    with plt.rc_context({"savefig.dpi": 40}):
        msc.pl.mosaic(model, show=False, save=tmp_path / "a.png")
        msc.pl.atom_usage(model, image, atoms=0, show=False, save=tmp_path / "b.svg")
        msc.pl.denoised(image, clean, show=False, save=tmp_path / "c.pdf")
    assert [path.read_bytes()[1:4] for path in sorted(tmp_path.iterdir())] == [b"PNG", b"?xm", b"PDF"]


def test_panels_show_the_atom_its_use_and_the_residual(grey, tmp_path):
    image, clean, model = grey
    Image.fromarray(image).save(path := tmp_path / "$a_$.png")
    given = plt.subplots(1, 3)[1]
    shown = [
        (msc.pl.mosaic(model, atoms=3, show=False).images[0].get_array()[1:-1, 1:-1], model.components_[3]),
        (msc.pl.atom_usage(model, path, atoms=3, show=False).images[1].get_array(), model.usage(image, 3)),
        (msc.pl.denoised(path, clean, ax=given, show=False)[2].images[0].get_array(), image - clean),
        (given[1].images[0].get_array(), clean),
    ]
    for drawn, values in shown:
        assert np.corrcoef(np.atleast_3d(drawn)[..., 0].ravel(), values.ravel())[0, 1] > 0.99


def test_mistakes_are_refused_before_a_figure_is_opened(quick, scene, grey):
    model = grey[2]
    for call, message in (
        (lambda: msc.pl.mosaic(scene), "return_model"),
        (lambda: msc.pl.mosaic(quick(scene, sigma=0, return_model=True)[1]), "no noise"),
        (lambda: msc.pl.atom_usage(model, scene, atoms=24), "0 to 23"),
        (lambda: msc.pl.denoised(scene, scene.T), "shapes"),
        (lambda: msc.pl.denoised(scene, scene, plane=1), "plane"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert not plt.get_fignums()
