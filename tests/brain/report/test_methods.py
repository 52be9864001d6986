import numpy as np
import pytest
from nilearn.maskers import NiftiMasker

import mscapps as msc

QUICK = {"sparsity": 2, "random_state": 0, "progress": False}


@pytest.fixture(scope="module")
def phantom():
    return msc.datasets.make_brain(60, resolution=16, random_state=0)


def test_the_methods_follow_the_fit_and_not_later_settings(reported, phantom, tmp_path):
    nets = msc.BrainNetworks(3, mask=phantom.mask_img, correlation=None, high_pass=0.01, **QUICK)
    nets.fit(phantom.imgs).set_params(positive_code=False, sparsity="bic", random_state=5, high_pass=0.2)
    nets.save(tmp_path / "nets.msc")
    known = {"templates": phantom.maps_img, "names": phantom.names}
    methods, page = reported(msc.report.brain, msc.load(tmp_path / "nets.msc"), **known)
    assert sum(f"<td>{name}</td>" in page for name in phantom.names) >= 3
    for phrase in (
        "used 60 volumes.", "repetition time 2 s", "4 mm", "0.01 Hz", "independent in time", "non-negative",
        "set in advance", "seed was 0", f"with 3 of {len(phantom.names)} templates",
    ):  # fmt: skip
        assert phrase in methods
    assert "confounds" not in methods
    assert "<th>high_pass</th><td>0.01</td>" in page


def test_cleaning_censoring_and_thinning_are_those_applied(reported, phantom):
    masker = NiftiMasker(phantom.mask_img, low_pass=0.1, t_r=2, standardize="psc")
    confounds = np.column_stack([np.random.default_rng(0).random((60, 2)), np.ones(60)])
    nets = msc.BrainNetworks(3, mask=masker, detrend=False, **QUICK)
    nets.fit(phantom.imgs, confounds=confounds, sample_mask=np.arange(5, 60))
    methods, page = reported(msc.report.brain, nets)
    assert (
        "were low-pass filtered at 0.1 Hz, cleaned by regression on 2 confounds per run and scaled" in methods
    )
    assert "removed 5 of 60 volumes. The model used 22 volumes, thinned from 55" in methods
    assert "Add what the confounds were" in page
