from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import mscapps as msc

AFFINE = np.diag([-2.0, 2, 2.5, 1])


def write_scan(path, *shape):
    """Write a ramp with noise of σ = 10, as integers with a slope and an intercept."""
    truth = 300.0 + 4 * np.indices(shape)[0]
    noisy = truth + np.random.default_rng(0).normal(0, 10, shape)
    image = nib.Nifti1Image(np.rint((noisy - 50) / 0.25).astype("i2"), AFFINE)
    image.header.set_slope_inter(0.25, 50)
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    return truth


def test_a_scan_keeps_its_type_scaling_and_header(shell):
    truth = write_scan("t1.nii.gz", 24, 26, 8)
    inside = np.indices(truth.shape)[1] > 3
    nib.save(nib.Nifti1Image(inside.astype("u1"), AFFINE), "mask.nii")
    record = shell.run("denoise t1.nii.gz --mask mask.nii -k 16")
    source, result = nib.load("t1.nii.gz"), nib.load(shell.out / "denoised.nii.gz")
    assert result.header == source.header and (result.dataobj.slope, result.dataobj.inter) == (0.25, 50)
    assert np.std((result.get_fdata() - truth)[inside]) < 4
    np.testing.assert_array_equal(result.get_fdata()[~inside], source.get_fdata()[~inside])
    again = msc.load(shell.out / "model.msc").transform("t1.nii.gz", mask="mask.nii")
    np.testing.assert_allclose(again.get_fdata(), result.get_fdata(), atol=0.126)
    assert record["summary"]["sigma"] == pytest.approx(10, rel=0.1) and "mask.nii" in str(record["inputs"])


def test_a_folder_of_series_is_written_as_floats(shell):
    Path("runs").mkdir()
    truth = write_scan("runs/bold.nii", 8, 8, 6, 30)
    Path("runs/cut.nii.gz").write_bytes(b"not a scan")
    assert "'cut.nii.gz'" in shell.invoke("denoise runs --float").output
    result = nib.load(shell.out / "denoised/bold.nii")
    assert result.get_data_dtype() == "f4" and np.std(result.get_fdata() - truth) < 4
    assert "Marchenko-Pastur" in shell.report


def test_options_for_scans_are_refused_for_a_photograph(shell, picture):
    assert "--magnitude applies only to NIfTI" in shell.refuse("denoise noisy.png --magnitude")
