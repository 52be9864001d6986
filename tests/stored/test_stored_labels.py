"""Networks of version 3 open with their names, verdicts and reasons. Run this file to write such a sample."""

from pathlib import Path

import nibabel as nib
import numpy as np

import mscapps as msc

FOLDER = Path(__file__).parent
SAMPLE = FOLDER / "version_3" / "labelled.msc"
MAPS = np.repeat(np.eye(3), 30, axis=0)


def run():
    # RandomState's numbers never change.
    rng = np.random.RandomState(0)
    courses = np.vstack([rng.standard_normal((2, 120)), np.sin(2.5 * np.arange(120))])
    values = 100 + 3 * MAPS @ courses + rng.standard_normal((90, 120))
    return nib.Nifti1Image(values.reshape(3, 6, 5, 120), np.diag([4.0, 4, 4, 1]))


def test_a_guided_fit_with_an_artefact_and_an_overruled_verdict():
    nets = msc.load(SAMPLE)
    table = msc.tl.find_artefacts(nets).sort_values("name")
    assert table["name"].tolist() == ["Drift", "Pulse", "Visual"]
    assert table["artefact"].tolist() == [True, True, False]
    assert table["reason"].str[-12:].tolist() == [" by the user", "above 0.1 Hz", "s a template"]
    np.testing.assert_allclose(nets.transform(run()), nets.time_courses_, atol=1e-3)
    assert msc.tl.network_clusters(nets)["size"].tolist() == [30 * 64]


def test_older_networks_have_default_names_and_no_artefacts():
    nets = msc.load(FOLDER / "version_2" / "group.msc")
    assert nets.names_ == ["network 0", "network 1"]
    assert nets.artefacts_.tolist() == [False, False]
    assert msc.tl.network_clusters(nets, min_size=0)["network"].unique().tolist() == [0, 1]


if __name__ == "__main__":
    mask = nib.Nifti1Image(np.ones((3, 6, 5)), run().affine)
    options = {"mask": mask, "smoothing_fwhm": None, "high_pass": 0.01, "t_r": 2, "random_state": 0}
    nets = msc.BrainNetworks(3, templates=MAPS.T[:1], template_names=["Visual"], **options).fit(run())
    nets.names_ = ["Visual", *np.where(nets.artefacts_[1:], "Pulse", "Drift")]
    nets.artefacts_[1:] = True
    SAMPLE.parent.mkdir(exist_ok=True)
    nets.save(SAMPLE)
