import re
import runpy
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mscapps as msc

pytestmark = pytest.mark.examples

TUTORIALS = Path(__file__).parents[2] / "tutorials"


@pytest.mark.parametrize("name", sorted(path.name for path in TUTORIALS.glob("*.ipynb")))
def test_a_notebook_runs_without_warnings(name, tmp_path, request):
    nbclient = pytest.importorskip("nbclient", reason="needs the tutorials extra")
    notebook = pytest.importorskip("nbformat").read(TUTORIALS / name, as_version=4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    for data_set in re.findall(r"fetch_(\w+)\(", code):
        request.getfixturevalue("downloaded")(data_set)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not re.findall(r".*(?:User|Convergence)Warning.*", "".join(out.get("text", "") for out in outputs))


def test_the_extraction_script(tmp_path, monkeypatch):
    brain = msc.datasets.make_brain(120, n_runs=2, resolution=10, snr=2, random_state=0)
    monkeypatch.chdir(tmp_path)
    brain.mask_img.to_filename("mask.nii")
    for name, img in zip("ab", brain.imgs, strict=True):
        img.to_filename(f"{name}.nii")
    monkeypatch.setattr(
        sys, "argv", ["extract_fmri.py", *["a.nii", "b.nii", "--mask", "mask.nii", "-k", "8", "--out", "out"]]
    )
    runpy.run_path(str(TUTORIALS / "extract_fmri.py"), run_name="__main__")

    courses = pd.read_table("out/2_b_time_courses.tsv")
    assert np.corrcoef(brain.time_courses[1].T, courses.T)[:8, 8:].max(axis=1).min() > 0.7
    np.testing.assert_allclose(pd.read_table("out/2_b_connectivity.tsv"), courses.corr(), atol=1e-5)
    assert nib.load("out/1_a_networks.nii.gz").shape == nib.load("out/networks.nii.gz").shape
