import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import mscapps as msc
from mscapps.report import figures

PARAMETERS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def test_the_whole_report_of_a_small_study_is_drawn(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DPI", 30)
    monkeypatch.setattr("mscapps.brain.plot.quality._N_CUTS", 1)
    runs, subjects = [toy.run(40, seed).img for seed in range(8)], list("abcdefgh")
    nets = toy.nets(1, sparsity=1).fit(runs, sample_mask=[np.arange(2, 37)] * 8)
    people = pd.DataFrame({"group": ["$a^$", "<b>"] * 4}, subjects)
    tests = msc.tl.compare_groups(nets, people, "group", subjects=subjects, n_permutations=20)
    moved = pd.DataFrame(np.random.default_rng(0).normal(0, 0.001, (40, 6)), columns=PARAMETERS)
    confounds = [moved, moved.to_numpy(), *[None] * 6]
    msc.report.brain(nets, tmp_path / "page.html", subjects=subjects, confounds=confounds, comparison=tests)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    for name in ("mask", "motion", "artefacts", "connectivity", "comparison"):
        assert f'alt="Figure: {name}"' in page
    assert "<td>h, run 7</td><td>2.00</td><td>40</td><td>5</td>" in page
    assert "<b>" not in page
    assert "The mask was supplied." in page
    assert not plt.get_fignums()


def test_a_comparison_without_its_record_is_refused(nets, tmp_path):
    with pytest.raises(ValueError, match="comparison must be the table of"):
        msc.report.brain(nets, tmp_path / "page.html", comparison=pd.DataFrame({"p_corrected": [0.5]}))
