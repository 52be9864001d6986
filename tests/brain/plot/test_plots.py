import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import mscapps as msc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def volume(toy, rows):
    values = np.zeros((*toy.mask.shape, len(rows)), np.float32)
    values[toy.mask] = np.transpose(rows)
    return values


def test_time_courses_have_gaps_and_literal_names(toy, run, tmp_path):
    nets = toy.nets().fit(run.img, sample_mask=np.r_[2:40, 44:80])
    events = pd.DataFrame({"onset": [10.0, 45, 90, 130], "duration": 9.0, "trial_type": ["$a^$", "_b"] * 2})
    axes = msc.pl.time_courses(nets, [2, 0], events=events, show=False, save=tmp_path / "figure.png")
    times, line = axes.lines[0].get_data()
    np.testing.assert_array_equal(times[np.isnan(line)], [0, 2, 80, 82, 84, 86])
    assert np.corrcoef(line[~np.isnan(line)], nets.time_courses_[0][:, 2])[0, 1] > 0.9999
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["$a^$", "_b"]


@pytest.mark.parametrize("kind", ["slices", "glass"])
def test_a_network_is_drawn_on_its_own_side(phantom, phantom_nets, kind):
    table = msc.tl.match_networks(phantom_nets, phantom.maps_img, names=phantom.names).set_index("template")
    network = table.loc["left frontoparietal", "network"]
    panel = msc.pl.networks(phantom_nets, network, kind=kind, show=False)
    assert panel.get_title().startswith(f"Network {network}, peak")
    assert panel.figure.axes[1].get_ylim() == pytest.approx((0, phantom_nets.components_[network].max()))
    assert {"L", "R"} <= {text.get_text() for text in panel.figure.axes[-1].texts}
    axial = panel.figure.axes[-1].images[-1]
    shown = np.ma.filled(axial.get_array(), 0).sum(axis=0)
    assert np.average(np.linspace(*axial.get_extent()[:2], len(shown)), weights=shown) < -25


def test_pairs_of_template_and_network(toy, nets, tmp_path):
    templates = toy.image(volume(toy, toy.maps[[2, 0]]))
    panels = msc.pl.network_matches(
        nets, templates, names=["$^$", "b"], show=False, save=tmp_path / "pairs.pdf"
    )
    assert [panel.get_title()[:9] for panel in panels] == ["$^$", "Network 2", "b", "Network 0"]
    assert (tmp_path / "pairs.pdf").read_bytes().startswith(b"%PDF")


def test_a_weak_pair_is_no_match(toy, nets, reported):
    templates = toy.image(volume(toy, [toy.maps[0], np.random.default_rng(0).random(256)]))
    known = {"templates": templates, "names": ["real", "noise"]}
    assert msc.tl.match_networks(nets, **known)["matched"].tolist() == [True, False]
    panels = msc.pl.network_matches(nets, **known, kind="profile", show=False)
    assert (panels[3].get_title(), panels[3].texts[0].get_text()[:8]) == ("", "No match")
    methods, page = reported(msc.report.brain, nets, **known)
    assert "with 1 of 2 templates" in methods
    assert "<td>noise</td>" not in page


def test_views_and_refusals(nets):
    assert "Network 2" in msc.pl.view_networks(nets, 2).html
    assert "d = 2" in msc.pl.bic(nets, show=False).get_title()
    for options, message in (
        ({"which": 3}, "0 to 2"),
        ({"kind": "flat"}, "kind"),
        ({"threshold": 3}, "share"),
    ):
        with pytest.raises(ValueError, match=message):
            msc.pl.networks(nets, **options)
