"""A stored fit of region time series keeps its names and its atlas."""

from pathlib import Path

import numpy as np
import pandas as pd

import mscapps as msc

FOLDER = Path(__file__).parent / "version_2"
# The columns were headed by their labels, which rise through the voxels of the atlas.
LABELS = range(48, 0, -2)


def test_regions():
    nets = msc.load(FOLDER / "regions.msc")
    with np.load(FOLDER / "regions.npz") as then:
        np.testing.assert_array_equal(nets.components_, then["maps"])
        table = pd.DataFrame(then["series"], columns=LABELS).sort_index(axis=1)
        np.testing.assert_allclose(nets.transform(table)[0], then["courses"], atol=1e-3)
    drawn = nets.components_img_
    np.testing.assert_array_equal(drawn.get_fdata().reshape(24, 2)[::-1].T, nets.components_)
    assert drawn.header["sform_code"] == 4
