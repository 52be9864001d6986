"""The tutorials run, and what is stored of them may be published."""

import importlib.util
import json
import re
import runpy
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mscapps as msc
from mscapps.datasets.manifests import Manifest

TUTORIALS = Path(__file__).parents[2] / "tutorials"
MOST_BYTES = 1_000_000
MACHINE_PATH = re.compile(
    r"(?<![\w.])/(?:home|Users|root|tmp|var|opt|usr|mnt|work)/|\b[A-Z]:\\|site-packages"
)
# No licence is known to allow showing the photographs that these load.
LOADS_PHOTOGRAPHS = re.compile(r"fetch_microscope|fetch_set12|image=True|C5")
DRAWS_IMAGES = re.compile(r"\bpl\.|imshow|matshow|figimage|pcolor|contourf|fromarray")

each_notebook = pytest.mark.parametrize("path", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell | {"source": "".join(cell["source"])} for cell in cells if cell["cell_type"] == "code"]


def has_picture(cell):
    return any(kind.startswith("image/") for output in cell["outputs"] for kind in output.get("data", ()))


def forbidden_pictures(cells):
    if not any(LOADS_PHOTOGRAPHS.search(cell["source"]) for cell in cells):
        return []
    return [cell["source"] for cell in cells if has_picture(cell) and DRAWS_IMAGES.search(cell["source"])]


@pytest.mark.examples
@each_notebook
def test_a_notebook_runs_without_warnings(path, tmp_path, data_dir):
    for name in re.findall(r"fetch_(\w+)\(", path.read_text(encoding="utf-8")):
        if not Manifest.named(name).is_at_hand():
            pytest.skip(f"needs the files of data_manifests/{name}.toml in MSCAPPS_DATA")
    for package in re.findall(r"(?:import|from) (squidpy|pydeseq2)", path.read_text(encoding="utf-8")):
        if not importlib.util.find_spec(package):
            pytest.skip(f"needs {package}")
    nbclient = pytest.importorskip("nbclient", reason="needs the tutorials extra")
    notebook = pytest.importorskip("nbformat").read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ()))
    assert not re.findall(r".*(?:User|Convergence|Runtime)Warning.*", printed)
    assert has_picture(notebook.cells[-1])
    assert (tmp_path / f"{path.stem}.pdf").is_file()


@each_notebook
def test_a_stored_notebook_is_whole_small_and_free_of_machine_paths(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert has_picture(cells[-1])
    assert path.stat().st_size < MOST_BYTES
    assert f"]({path.name})" in (TUTORIALS / "README.md").read_text(encoding="utf-8")
    for cell in cells:
        for output in cell["outputs"]:
            assert output["output_type"] != "error"
            assert output.get("name") != "stderr"
            assert set(output.get("data", ())) <= {"text/plain", "text/html", "image/png"}
    without_pictures = re.sub(r'"image/png": ".*"', "", path.read_text(encoding="utf-8"))
    assert not MACHINE_PATH.findall(without_pictures)


@each_notebook
def test_no_forbidden_picture_is_stored(path):
    assert not forbidden_pictures(code_cells(path)), "Tag it remove-output, and run tutorials/store.py."


def test_the_microscope_image_would_be_noticed():
    cells = code_cells(TUTORIALS / "microscope.ipynb")
    (withheld,) = [cell for cell in cells if "remove-output" in cell["metadata"].get("tags", ())]
    withheld["outputs"] = [{"data": {"image/png": ""}}]
    assert forbidden_pictures(cells) == [withheld["source"]]


@pytest.mark.examples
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
