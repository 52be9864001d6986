"""Stored denoisers give the images that they gave then, also after being saved again."""

from pathlib import Path

import numpy as np
import pytest

import mscapps as msc
from mscapps.image.report import image_page
from mscapps.storage.archive import read_archive


@pytest.mark.parametrize(
    "expected",
    ["version_1/expected.npz", "version_2/denoiser_expected.npz", "version_3/denoiser_expected.npz"],
)
def test_the_image_is_the_same(expected, tmp_path):
    path = Path(__file__).parent / expected
    msc.load(path.with_name("denoiser.msc")).save(tmp_path / "again.msc")
    with np.load(path) as then:
        assert np.std(msc.load(tmp_path / "again.msc").transform(then["image"]) - then["clean"]) < 0.1


def test_what_was_recorded_is_kept_and_reported(tmp_path):
    path = Path(__file__).parent / "version_2/denoiser.msc"
    model = msc.load(path)
    with np.load(path.with_name("denoiser_expected.npz")) as then:
        model.set_params(stride=3).transform(then["image"])
        page = image_page(model, then["image"], then["clean"], "")
    for phrase in ("2,288 patches of the image itself", "at most 2 pixels", "non-local Bayes"):
        assert phrase in page.methods
    model.set_params(stride=2).save(tmp_path / "again.msc")
    np.testing.assert_equal(read_archive(tmp_path / "again.msc"), read_archive(path))


def test_version_1_recorded_nothing_and_the_report_claims_nothing():
    path = Path(__file__).parent / "version_1/denoiser.msc"
    with np.load(path.with_name("expected.npz")) as then:
        page = image_page(msc.load(path), then["image"], then["clean"], "")
    assert "patches of a training image" in page.methods
    assert "Add the stride" in page.methods_note
