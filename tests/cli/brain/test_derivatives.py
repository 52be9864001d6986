"""The results as a BIDS data set. MSCAPPS_VALIDATOR names the program bids-validator-deno, from PyPI."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

MAPS = np.repeat(2 * np.eye(2), 108, axis=1)
AFFINE = np.diag([3.0, 3, 3, 1])
UNKNOWN = ("NOT_INCLUDED", "ALL_FILENAME_RULES_HAVE_ISSUES")
NAMES = {
    "own space": ["my data/sub-01_task-rest_space-T1w_res-2_desc-preproc_bold"],
    "sessions": [
        f"prep/sub-{who}/ses-{at}/func/sub-{who}_ses-{at}_task-rest_space-MNI152NLin6Asym_desc-preproc_bold"
        for who, at in ("1a", "1b", "2a")
    ],
    "two tasks": ["sub-1_task-rest_bold", "sub-1_task-faces_bold"],
    "no entities": ["a/first", "b/second"],
}


def analyse(shell, layout):
    paths = [Path(f"{name}.nii.gz") for name in NAMES[layout]]
    for seed, path in enumerate(paths):
        rng = np.random.default_rng(seed)
        series = 100 + rng.normal(size=(60, 2)) @ MAPS + rng.normal(size=(60, 216))
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(series.T.reshape(6, 6, 6, -1), AFFINE).to_filename(path)
    nib.Nifti1Image(np.ones((6, 6, 6), np.uint8), AFFINE).to_filename("mask.nii.gz")
    shell.run("brain -k 2 --sparsity 1 --smoothing-fwhm 0 --t-r 2 --mask mask.nii.gz", *paths)
    return paths


def read(shell, pattern):
    return json.loads(next(shell.out.glob(pattern)).read_text())


def test_sidecars_have_the_required_fields_and_uris_that_resolve(shell):
    (path,) = analyse(shell, "own space")
    sidecar = read(shell, "sub-01/func/*desc-networks_components.json")
    assert (sidecar["Resolution"], sidecar["SkullStripped"]) == ("3 x 3 x 3 mm", True)
    assert sidecar["NetworkNames"] == ["network 0", "network 1"]
    for uri in (*sidecar["Sources"], sidecar["SpatialReference"]):
        scheme, name, relative = uri.split(":")
        root = read(shell, "dataset_description.json")["DatasetLinks"][name]
        assert scheme == "bids"
        assert Path(url2pathname(urlparse(root).path), relative).samefile(path)


def test_a_subject_gets_maps_their_uncertainty_and_a_segmentation(shell):
    analyse(shell, "sessions")
    maps, deviation, labels = (
        nib.load(next(shell.out.glob(f"sub-1/func/*_desc-{ending}.nii.gz"))).get_fdata().reshape(216, -1)
        for ending in ("networks_components", "networkssd_components", "networks_dseg")
    )
    assert 0 < deviation.min() < deviation.max() < 0.3
    np.testing.assert_array_equal(labels.ravel(), maps.argmax(axis=1) + 1)
    assert set(labels[:108].ravel()) == {3 - labels[-1, 0]}
    assert pd.read_table(shell.out / "participants.tsv").to_numpy().tolist() == [
        ["sub-1", 1, 2],
        ["sub-2", 2, 1],
    ]


def validate(folder):
    """Return the validator's complaints, as triples of their severity, code and file."""
    command = [os.environ["MSCAPPS_VALIDATOR"], folder, "--format", "json"]
    output = subprocess.run(
        command, capture_output=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    ).stdout
    found = json.loads(output)["issues"]["issues"]
    return [
        (issue["severity"], issue.get("subCode") or issue["code"], issue.get("location")) for issue in found
    ]


@pytest.mark.examples
@pytest.mark.skipif("MSCAPPS_VALIDATOR" not in os.environ, reason="MSCAPPS_VALIDATOR is not set")
@pytest.mark.parametrize("layout", NAMES)
def test_the_validator_reads_and_accepts_what_bids_specifies(shell, layout):
    analyse(shell, layout)
    assert [issue for issue in validate(shell.out) if issue[1] != "TOO_FEW_AUTHORS"] == []

    # No file is hidden that the validator would have recognised.
    shutil.copytree(shell.out, "bare", ignore=shutil.ignore_patterns(".bidsignore"))
    unknown = {file for _, code, file in validate("bare") if code in UNKNOWN}
    files = [path for path in shell.out.rglob("*") if path.is_file() and path.name != ".bidsignore"]
    known = [path for path in files if f"/{path.relative_to(shell.out).as_posix()}" not in unknown]
    for path in known:
        if path.name.endswith((".json", ".nii.gz")) and path.name != "dataset_description.json":
            path.write_text("damaged")
    complaints = {
        Path(file).name for severity, _, file in validate(shell.out) if severity == "error" and file
    }
    assert complaints >= {path.name for path in known if path.name.endswith(".nii.gz")} >= {"mask.nii.gz"}
    assert layout not in ("own space", "sessions") or any("dseg" in name for name in complaints)
