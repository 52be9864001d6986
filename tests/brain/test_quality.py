import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from nilearn import datasets
from scipy import ndimage

import mscapps as msc
from mscapps.brain.plot.standard_surfaces import fsaverage5_vertices
from mscapps.brain.read.motion import read_motion
from mscapps.brain.read.study import RunFiles
from mscapps.brain.results.derivatives import name_of, run_names
from mscapps.brain.results.quality import RunQuality, network_quality
from mscapps.report import figures

PARAMETERS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def test_each_programs_motion_gives_the_same_displacement(tmp_path):
    shifts, turns = np.zeros((2, 30, 3))
    shifts[10:, 0], turns[20:, 2] = 0.3, -0.01
    expected = 0.3 * (np.arange(30) == 10) + 0.5 * (np.arange(30) == 20)
    tables = {"rp_a.txt": [shifts, turns], "a.par": [turns, shifts]}
    tables["Movement_Regressors.txt"] = [shifts, np.degrees(turns), shifts, shifts]
    for name, parts in tables.items():
        np.savetxt(tmp_path / name, np.hstack(parts))
        np.testing.assert_allclose(read_motion(tmp_path / name).steps, expected, atol=1e-12)
    assert not read_motion(np.hstack([shifts, turns])).in_mm


def test_displacement_is_fmripreps(data_dir):
    table = pd.read_table(data_dir / "brain/formats/fmriprep/test-v21_desc-confounds_timeseries.tsv")
    assert read_motion(table[PARAMETERS]).mean_fd == pytest.approx(table["framewise_displacement"].mean())


def test_artefacts_stand_out_and_slow_networks_do_not():
    rng, kept = np.random.default_rng(0), np.r_[3:90, 95:200]
    slow = ndimage.gaussian_filter1d(rng.normal(size=(200, 3)), 2, axis=0)
    jerks = (rng.random(200) < 0.1) * rng.choice([-1.0, 1.0], 200)
    courses = np.column_stack([slow[:, :2], np.sin(2 * np.pi * 0.2 * 2 * np.arange(200)), jerks.cumsum()])
    table = {"csf": slow[:, 1], "global_signal": slow[:, 0], "framewise_displacement": np.abs(jerks)}
    run = RunQuality("a", kept, 200, read_motion(pd.DataFrame(table)))
    quality = network_quality([courses[kept]], [run], np.array([2.0]))
    assert quality.doubts == ["", "CSF", "Fast", "Jumps"]
    assert quality.frequencies[quality.power[2].argmax()] == pytest.approx(0.2, abs=0.006)
    assert network_quality([courses[kept]], [run], np.array([np.nan])).doubts[2] == ""


def test_the_whole_report_of_a_small_study_is_drawn(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DPI", 30)
    monkeypatch.setattr("mscapps.brain.plot.quality._CUTS", 1)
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


def test_runs_and_subjects_never_share_a_file_name():
    entities = [{"task": "a"}, {"task": "a"}, {"task": "a"}, {"task": "a"}]
    runs = [RunFiles("", own, None, 0.0, None) for own in entities]
    names = list(map(name_of, run_names(runs, ["1", "1", "x-y", "Xy"])))
    assert names == ["sub-1_task-a_run-1", "sub-1_task-a_run-2", "sub-xyn1_task-a", "sub-Xyn2_task-a"]


@pytest.mark.parametrize("side", ["left", "right"])
def test_fs_lr_lands_on_the_same_anatomy(data_dir, side):
    """Cortical thickness, in two templates that were made from different people."""
    image = nib.load(data_dir / "brain/formats/cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR.dtseries.nii")
    axis, thickness = image.header.get_axis(1), np.full(32492, np.nan)
    inside = axis.name == f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
    thickness[axis.vertex[inside]] = image.get_fdata()[1, inside]
    theirs = datasets.load_fsaverage_data(data_type="thickness").data.parts[side]
    placed = thickness[fsaverage5_vertices(side, 32492)]
    assert pd.Series(placed).corr(pd.Series(theirs).where(theirs > 1), "spearman") > 0.6
