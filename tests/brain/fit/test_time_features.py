import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from mscapps.brain.fit.time_features import RunQuality, network_quality
from mscapps.brain.read.motion import read_motion


def test_artefacts_stand_out_and_slow_networks_do_not():
    rng, kept = np.random.default_rng(0), np.r_[3:90, 95:200]
    slow = ndimage.gaussian_filter1d(rng.normal(size=(200, 3)), 2, axis=0)
    jerks = (rng.random(200) < 0.1) * rng.choice([-1.0, 1.0], 200)
    courses = np.column_stack([slow[:, :2], np.sin(2 * np.pi * 0.2 * 2 * np.arange(200)), jerks.cumsum()])
    table = {"csf": slow[:, 1], "global_signal": slow[:, 0], "framewise_displacement": np.abs(jerks)}
    run = RunQuality("a", kept, 200, read_motion(pd.DataFrame(table)))
    quality = network_quality([courses[kept]], [run], np.array([2.0]))
    assert quality.artefact_signs == ["", "CSF", "Fast", "Jumps"]
    assert quality.frequencies[quality.power[2].argmax()] == pytest.approx(0.2, abs=0.006)
    assert network_quality([courses[kept]], [run], np.array([np.nan])).artefact_signs[2] == ""
