from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mscapps as msc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_bic_of_a_model_skips_sparsities_not_tried():
    model = SimpleNamespace(bic_=np.array([np.nan, 4.0]), sparsity_=2, objective_trace_=np.zeros(2))
    assert msc.pl.bic(model, show=False).lines[0].get_xydata().tolist() == [[2, 4]]
    with pytest.raises(ValueError, match="fit method"):
        msc.pl.bic(SimpleNamespace(fit=None))
    with pytest.raises(TypeError, match="not list"):
        msc.pl.bic([1, 2])


def test_bic_of_a_real_model_rings_its_sparsity():
    signals = np.random.default_rng(0).normal(size=(30, 12))
    model = msc.MSC(3, sparsity=2, random_state=0).fit(signals)
    assert msc.pl.bic(model, show=False).lines[1].get_xydata().tolist() == [[2, model.bic_[1]]]
