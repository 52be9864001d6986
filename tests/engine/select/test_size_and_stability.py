import anndata
import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import mscapps as msc
from mscapps.brain.spaces import Grid, parcels
from mscapps.datasets import make_signals
from mscapps.engine.select.stability import _with_duplicates_merged


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("family", "truth"), [("gaussian", 3), ("gaussian", 11), ("poisson", 5)])
def test_auto_finds_the_number_of_atoms_and_fits_as_if_it_were_given(family, truth):
    x = make_signals(300, n_positions=60, n_components=truth, family=family, random_state=3).X
    model = msc.MSC("auto", family=family, random_state=0).fit(x)
    assert model.n_components_ == truth
    assert np.array_equal(model.components_, msc.MSC(truth, family=family, random_state=0).fit(x).components_)
    curve = model.selection_
    assert curve["score"][curve["n_components"] < truth].max() < -0.2
    assert curve["n_components"].max() > truth


def test_data_without_atoms_get_one():
    assert msc.MSC("auto", random_state=0).fit(np.zeros((60, 20))).n_components_ == 1


def test_reaching_max_components_gives_a_warning():
    x = make_signals(200, n_positions=40, n_components=6, random_state=0).X
    with pytest.warns(ConvergenceWarning, match="Raise max_components"):
        assert msc.MSC("auto", max_components=3, sparsity=2, random_state=0).fit(x).n_components_ == 3


def test_real_atoms_are_stable_and_spare_ones_are_not(matched):
    data = make_signals(n_components=3, random_state=0)
    model = msc.MSC(6, sparsity=2, stability=2, random_state=0).fit(data.X)
    assert set(np.flatnonzero(model.stable_)) == set(matched(model.components_, data.components)[0])
    assert np.array_equal(model.components_, msc.MSC(6, sparsity=2, random_state=0).fit(data.X).components_)


def test_copies_of_an_atom_give_their_users_to_the_most_used():
    atoms = np.array([[1.0, -1, 0, 0], [0, 0, 1, -1], [-1, 0.9, 0.1, 0]])
    use = np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, -1]])
    assert _with_duplicates_merged((atoms, use))[1].tolist() == [[0, 0, 0, 0], [0, 1, 1, 0], [-1, 0, 1, -1]]


def test_nothing_in_pure_noise_is_stable():
    x = make_signals(200, n_positions=40, strength=0, random_state=0).X
    assert msc.MSC(4, stability=2, random_state=0).fit(x).stability_.max() < 0.4


def test_choices_survive_a_checkpoint_and_a_file_and_are_drawn(tmp_path):
    x = make_signals(150, n_positions=40, n_components=3, random_state=0).X
    model = msc.MSC("auto", correlation="auto", stability=1, random_state=0)
    model.fit(x, checkpoint=tmp_path / "progress").save(tmp_path / "model")
    loaded, resumed = msc.load(tmp_path / "model"), model.fit(x, checkpoint=tmp_path / "progress")
    assert np.array_equal(loaded.stability_, resumed.stability_)
    bars = msc.pl.stability(loaded, show=False).patches
    assert {round(bar.get_center()[0]): bar.get_height() for bar in bars} == dict(enumerate(model.stability_))
    lines = msc.pl.selection(loaded, show=False).lines
    assert np.array_equal(lines[1].get_ydata(), model.selection_["score"])
    assert list(lines[-1].get_xdata()) == [3]


@pytest.mark.parametrize(
    ("params", "n_signals", "message"),
    [
        ({"n_components": "auto"}, 5, "holds signals out"),
        ({"n_components": "auto", "dict_init": np.ones((2, 20))}, 40, "dict_init fixes"),
        ({"n_components": "best"}, 40, "positive integer or 'auto'"),
        ({"n_components": 8, "stability": True}, 10, "halves of the signals"),
    ],
)
def test_impossible_requests_are_refused(params, n_signals, message):
    with pytest.raises(ValueError, match=message):
        msc.MSC(**params).fit(make_signals(n_signals, n_positions=20, random_state=0).X)


@pytest.mark.parametrize(
    ("plot", "remedy"), [("selection", "n_components='auto'"), ("stability", "stability=True")]
)
def test_plots_say_what_the_fit_lacks(plot, remedy):
    draw, model = getattr(msc.pl, plot), msc.MSC(2, random_state=0)
    with pytest.raises(ValueError, match="not fitted yet"):
        draw(model)
    with pytest.raises(ValueError, match=remedy):
        draw(model.fit(make_signals(40, n_positions=20, n_components=2, random_state=0).X))
    with pytest.raises(TypeError, match="not list"):
        draw([])


def test_tissue_records_its_choices_in_the_order_of_its_maps(tmp_path):
    section = msc.datasets.make_section(250, 200, n_regions=3, reads_per_spot=1500, random_state=0)
    msc.tl.fit(section, "auto", key_added="auto", progress=False)
    msc.tl.fit(section, 5, stability=1, sparsity=2, progress=False)
    section.write_h5ad(tmp_path / "fit.h5ad")
    section = anndata.read_h5ad(tmp_path / "fit.h5ad")
    assert section.uns["auto"]["n_components"] == section.obsm["X_auto"].shape[1] == 3
    assert msc.pl.selection(section, key="auto", show=False).get_title() == "Fitted with K = 3"
    likeness = np.corrcoef(section.varm["msc_codes"].T, section.varm["true_codes"].T)[:5, 5:]
    assert set(np.flatnonzero(section.uns["msc"]["stable"])) == set(likeness.argmax(axis=0))
    titles = [panel.get_title() for panel in msc.pl.atoms(section, show=False)]
    assert ["unstable" not in title for title in titles] == section.uns["msc"]["stable"].tolist()


def test_brain_networks_are_counted_despite_smooth_noise(tmp_path):
    brain = msc.datasets.make_brain(100, resolution=10, random_state=0)
    nets = msc.BrainNetworks("auto", correlation="auto", stability=1, mask=brain.mask_img, random_state=0)
    nets.fit(brain.imgs).save(tmp_path / "nets")
    nets = msc.load(tmp_path / "nets")
    assert (nets.n_components_, nets.correlation_) == (8, "exponential")
    assert np.median(nets.stability_) > 0.8
    assert msc.pl.stability(nets, show=False).get_title() == f"Stable networks: {nets.stable_.sum()} of 8"
    assert np.median(nets.noise_correlation_img_.get_fdata()[brain.mask_img.get_fdata() > 0]) > 0.4


def test_parcels_are_equal_and_compact():
    mask = np.ones((16, 16, 8), bool)
    labels, points = parcels(Grid(mask.shape, np.diag([2.0, 2, 2, 1])), mask), np.argwhere(mask)
    assert np.bincount(labels).tolist() == [16] * 128
    assert max(np.ptp(points[labels == label], axis=0).max() for label in range(128)) == 3
