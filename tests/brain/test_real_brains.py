import nibabel as nib
import numpy as np
import pytest

import mscapps as msc
from mscapps.brain.read.runs import list_runs
from mscapps.brain.read.scans import read_run
from mscapps.brain.read.tables import read_confounds, read_events


def test_the_face_run_has_a_default_mode(toy, data_dir):
    folder = data_dir / "brain/spm_face"
    nets = toy.nets(20, mask=folder / "mask_6mm.nii.gz", high_pass=1 / 128)
    nets.fit(folder / "swar*", confounds=folder / "rp_sM03953_0005_0006.txt")
    assert 2 < nets.sparsity_ < 8
    assert msc.tl.match_networks(nets, data_dir / "brain/templates/smith09*")["correlation"][3] > 0.5
    # Pulsation around the brainstem is among the strongest components, and used to be named the cerebellum.
    assert msc.tl.find_artefacts(nets)["reason"][:4].str.contains("cisterns").sum() >= 2
    assert nets.artefacts_[:4].sum() >= 2
    flagged = nets.artefacts_.copy()
    nets.artefacts_[:] = False
    assert (
        msc.tl.name_networks(nets, data_dir / "brain/templates/smith09*")["correlation"][flagged].max() < 0.35
    )
    courses = nets.time_courses_[0]
    assert np.max(np.abs(courses[:15].mean(axis=0)) / courses.std(axis=0)) < 0.6


def test_a_network_follows_haxbys_blocks(toy, data_dir):
    folder = data_dir / "brain/haxby"
    nets = toy.nets(10, mask=None, high_pass=1 / 128).fit(folder / "run*_1slice.nii.gz")
    assert (
        msc.tl.match_events(nets, sorted(folder.glob("*events.tsv")), hrf_model=None)["correlation"][0] > 0.7
    )


@pytest.mark.parametrize(
    ("pattern", "shape", "t_r"),
    [
        ("analyze/*", (64, 64, 24, 1), np.nan),
        ("nifti1_pair/*", (53, 63, 46, 3), np.nan),
        ("nibabel/example4d*", (33, 41, 25, 3), 3),
        ("nibabel/example_nifti2*", (32, 20, 12, 2), np.nan),
        ("nibabel/functional.nii", (17, 21, 3, 20), 2),
        ("nibabel/task.func.gii", (642, 10), np.nan),
        ("cifti/*.dtseries.nii", (60951, 2), 1),
    ],
)
def test_formats(data_dir, pattern, shape, t_r):
    (sources,) = list_runs(data_dir / "brain/formats" / pattern)
    scan, first = read_run(sources), nib.load(sources[0])
    assert scan.values.shape == shape
    np.testing.assert_equal(scan.t_r, t_r)
    if hasattr(first, "affine"):
        np.testing.assert_allclose(
            scan.values[..., 0], first.get_fdata().reshape(*shape[:3], -1)[..., 0], 1e-6
        )


def test_fmriprep_and_bids_tables(data_dir):
    folder = data_dir / "brain/formats"
    for path, n_columns in zip(sorted(folder.glob("fmriprep/*.tsv")), (11, 9), strict=True):
        with pytest.warns(UserWarning, match="full table"):
            assert read_confounds(path, 30, "run").shape == (30, n_columns)
    events = read_events(folder / "sub-104_task-trust_run-01_events.tsv", None)
    assert events.iloc[1].tolist() == [13.3154, 1.76882, "choice_stranger"]
