import numpy as np
import pandas as pd
import pytest

from mscapps.brain.read.motion import read_motion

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
