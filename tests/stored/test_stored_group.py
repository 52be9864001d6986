"""A reduced group of version 2 opens whole. Run this file to write such a sample."""

from pathlib import Path

import nibabel as nib
import numpy as np

import mscapps as msc
from mscapps.brain.prepare.runs import _fingerprint
from mscapps.brain.read.opening import BoldRun

SAMPLE = Path(__file__).parent / "version_2" / "group.msc"


def runs():
    # RandomState's numbers never change.
    rng, maps = np.random.RandomState(0), np.repeat(np.eye(2), 40, axis=0)
    values = (100 + 2 * maps @ rng.standard_normal((2, 30)) + rng.standard_normal((80, 30)) for _ in range(2))
    return [nib.Nifti1Image(run.reshape(4, 4, 5, 30), np.eye(4)) for run in values]


def test_a_reduced_group():
    nets = msc.load(SAMPLE)
    assert nets._record["reduction"]["n_components"] == nets.n_reduced == 8
    np.testing.assert_allclose(nets.transform(runs()), nets.time_courses_, atol=1e-3)
    (own,) = nets.subject_maps(runs(), subjects=["a", "a"])
    np.testing.assert_allclose(own.get_fdata(), nets.components_img_.get_fdata(), atol=0.1)


def test_a_run_keeps_the_fingerprint_that_checkpoints_of_0_2_0_know_it_by():
    run = BoldRun(["absent.nii"], "absent.tsv", [0, 1, 2, 4], 2.0, 0.5, 1)
    assert _fingerprint(run) == "f60d3e03f81d6e56e6b33b387d070ddd"


if __name__ == "__main__":
    mask = nib.Nifti1Image(np.ones((4, 4, 5)), np.eye(4))
    msc.BrainNetworks(2, n_reduced=8, mask=mask, smoothing_fwhm=None, random_state=0).fit(runs()).save(SAMPLE)
