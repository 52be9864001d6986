"""Stored denoisers give the images that they gave then, also after being saved again."""

from pathlib import Path

import numpy as np
import pytest

import mscapps as msc


@pytest.mark.parametrize("expected", ["version_1/expected.npz", "version_2/denoiser_expected.npz"])
def test_the_image_is_the_same(expected, tmp_path):
    path = Path(__file__).parent / expected
    msc.load(path.with_name("denoiser.msc")).save(tmp_path / "again.msc")
    with np.load(path) as then:
        assert np.std(msc.load(tmp_path / "again.msc").transform(then["image"]) - then["clean"]) < 0.1
