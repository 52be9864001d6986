"""Store one of everything that users can store, for later releases to open.

Run ``python tests/stored/write_samples.py tests/stored/NAME`` when a format gets a new version. The folders
of earlier versions are never rewritten. Only public names are used here, so any release can run this file.
"""

import contextlib
import hashlib
import shutil
import sys
import tempfile
from pathlib import Path

import anndata
import nibabel as nib
import numpy as np
import pandas as pd

import mscapps as msc
from mscapps.cli import main

BRAIN_COMMAND = "brain prep -k 2 --sparsity 1 --strategy none --t-r 2 --smoothing-fwhm 0 --quiet --out out"


def simulated_runs():
    """Return two runs with two networks. RandomState's numbers never change, so these need not be stored."""
    rng, maps = np.random.RandomState(0), np.repeat(np.eye(2), 24, axis=0)
    values = (100 + 2 * maps @ rng.standard_normal((2, 30)) + rng.standard_normal((48, 30)) for _ in range(2))
    return [nib.Nifti1Image(run.reshape(4, 4, 3, 30), np.eye(4)) for run in values]


def whole_mask():
    return nib.Nifti1Image(np.ones((4, 4, 3)), np.eye(4))


def write_fmriprep_folder():
    """Write the simulated runs to ``prep``, as two subjects."""
    for subject, run in zip(("sub-01", "sub-02"), simulated_runs(), strict=True):
        stem = Path("prep", subject, "func", f"{subject}_task-rest_space-MNI152NLin2009cAsym_desc")
        stem.parent.mkdir(parents=True)
        run.to_filename(f"{stem}-preproc_bold.nii.gz")
        whole_mask().to_filename(f"{stem}-brain_mask.nii.gz")


def fit_gaussian(X, checkpoint):
    return msc.MSC(3, correlation="ar1", sparsity=2, random_state=0).fit(X, checkpoint=checkpoint)


def fit_tissue(adata, checkpoint):
    msc.tl.fit(adata, 2, sparsity=1, checkpoint=checkpoint)


def fit_group(checkpoint):
    nets = msc.BrainNetworks(
        2, n_reduced=8, sparsity=1, mask=whole_mask(), smoothing_fwhm=None, random_state=0
    )
    return nets.fit(simulated_runs(), checkpoint=checkpoint)


def without_results(adata):
    """Return a section's counts and coordinates alone."""
    obs, var = (pd.DataFrame(index=names) for names in (adata.obs_names, adata.var_names))
    return anndata.AnnData(adata.X.copy(), obs, var, obsm={"spatial": adata.obsm["spatial"]})


def _write_models():
    rng = np.random.RandomState(0)
    predictor = (rng.random((60, 3)) < 0.4) * rng.uniform(0.5, 1, (60, 3)) @ rng.standard_normal((3, 20))
    X, counts = 3 * predictor + rng.standard_normal(predictor.shape), rng.poisson(np.exp(predictor))
    gaussian = fit_gaussian(X, "checkpoint")
    gaussian.save("gaussian.msc")
    model = msc.MSC(3, family="negative_binomial", fit_intercept=True, sparsity=2, random_state=0).fit(counts)
    model.save("counts.msc")
    codes = {"gaussian": gaussian.transform(X), "counts_codes": model.transform(counts)}
    return {"X": X, "counts": counts} | codes


def _write_denoiser():
    image = 100.0 * (np.hypot(*np.ogrid[-12:12, -12:12]) < 8) + np.random.RandomState(0).normal(
        0, 15, (24, 24)
    )
    clean, denoiser = msc.tl.denoise(
        image, sigma=15, correlation=None, patch_size=5, n_components=16, return_model=True
    )
    denoiser.save("denoiser.msc")
    return {"image": image, "clean": clean}


def _write_tissue():
    adata = without_results(msc.datasets.make_section(80, 30, n_regions=2, random_state=0))
    projected = adata[:50].copy()
    fit_tissue(adata, "tissue_checkpoint")
    msc.tl.regions(adata, 2)
    msc.tl.project(projected, adata)
    # Most of a small h5ad file is empty space.
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(Path(folder, "section.h5ad"))
        projected.write_h5ad(Path(folder, "projected.h5ad"))
        shutil.make_archive("tissue", "zip", folder)


def _write_results_folder():
    write_fmriprep_folder()
    main(BRAIN_COMMAND.split(), standalone_mode=False)
    # These name the runs by their absolute paths, which are of no use on another computer.
    for name in ("dataset_description.json", "run.json", "time_courses.tsv"):
        path = Path("out", name)
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b"/study"))
    # The pictures are large, and run.json still lists them.
    Path("out/report.html").unlink()
    for folder in ("prep", "out/figures"):
        shutil.rmtree(folder)


def _write_manifest():
    """Write a manifest whose files lie beside it, so that reading it downloads nothing."""
    values = np.arange(4, dtype="<f4")
    np.save("values.npy", values)
    file_hash = hashlib.sha256(Path("values.npy").read_bytes()).hexdigest()
    Path("manifest.toml").write_text(
        f"""format_version = 2
description = "Four numbers"
licence = "CC0"
citation = "None"
folder = "."

[files."values.npy"]
url = "file:///study/values.npy"
sha256 = "{file_hash}"

[conversions.numbers]
method = "Stored as float32"
source = "file:///study/"
originals = ["values.txt"]
copies = {{ "values.npy" = "{file_hash}" }}
values_sha256 = "{hashlib.sha256(values.tobytes()).hexdigest()}"
"""
    )


def write(folder):
    folder.mkdir()
    with contextlib.chdir(folder):
        expected = _write_models() | _write_denoiser()
        expected["group_maps"] = fit_group("group_checkpoint").components_
        np.savez_compressed("expected.npz", **expected)
        _write_tissue()
        _write_results_folder()
        _write_manifest()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
