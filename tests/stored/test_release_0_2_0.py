"""What release 0.2.0 stored can still be used as it could then, and today's files hold all that its did."""

import json
import re
import runpy
import shutil
import zipfile
from pathlib import Path
from types import SimpleNamespace

import anndata
import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mscapps as msc
from mscapps.cli import main
from mscapps.datasets import manifests
from mscapps.report import figures, page

SAMPLES = Path(__file__).parent / "release_0.2.0"
writer = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("write_samples.py"))))


@pytest.fixture
def then(tmp_path, monkeypatch):
    """Work in a copy of the samples, and return the arrays that they gave."""
    shutil.copytree(SAMPLES, tmp_path / "samples")
    monkeypatch.chdir(tmp_path / "samples")
    shutil.unpack_archive("tissue.zip")
    with np.load("expected.npz") as arrays:
        return dict(arrays)


def times_of_writing(folder, *patterns):
    times = {path: path.stat().st_mtime_ns for pattern in patterns for path in Path(folder).glob(pattern)}
    assert len(times) >= len(patterns)
    return times


@pytest.mark.parametrize(
    ("name", "signals", "codes"), [("gaussian", "X", "gaussian"), ("counts", "counts", "counts_codes")]
)
def test_models_keep_their_codes_and_record_when_saved_again(then, name, signals, codes):
    msc.load(f"{name}.msc").save("again.msc")
    found = msc.load("again.msc").transform(then[signals])
    assert np.isclose(found, then[codes], atol=0.01).all(axis=1).mean() > 0.95
    old, new = (header(path)["contents"]["record"] for path in (f"{name}.msc", "again.msc"))
    assert old["version"] == "0.2.0"
    assert old.items() <= new.items()


def test_a_fitted_section_projects_as_it_did(then, reported):
    fitted, projected = map(anndata.read_h5ad, ("section.h5ad", "projected.h5ad"))
    blank = writer.without_results(projected)
    msc.tl.project(blank, fitted)
    np.testing.assert_allclose(blank.obsm["X_msc"], projected.obsm["X_msc"], atol=0.05)
    assert np.mean(blank.obs["msc_region"].to_numpy() == projected.obs["msc_region"].to_numpy()) > 0.95
    assert set(blank.obs["msc_fit"]) == set(projected.obs["msc_fit"])
    assert len(msc.tl.rank_genes(fitted))
    for adata in (fitted, projected):
        assert "in mscapps 0.2.0" in reported(msc.report.tissue, adata)[0]


def test_regions_can_be_found_again_from_stored_fields(then):
    fitted = anndata.read_h5ad("section.h5ad")
    before = fitted.obs["msc_region"].to_numpy()
    msc.tl.regions(fitted, 2)
    # Regions are numbered by size, and these two are equally large, so either may come first.
    same = np.mean(fitted.obs["msc_region"].to_numpy() == before)
    assert max(same, 1 - same) > 0.9
    fitted.write_h5ad("again.h5ad")


def test_a_model_resumes(then):
    before = times_of_writing("checkpoint", "fit.*", "run-*")
    model = writer.fit_gaussian(then["X"], "checkpoint")
    assert times_of_writing("checkpoint", "*") == before
    np.testing.assert_allclose(model.components_, msc.load("gaussian.msc").components_, atol=1e-3)


def test_a_tissue_fit_resumes_with_its_count_model(then):
    fitted = anndata.read_h5ad("section.h5ad")
    before = times_of_writing("tissue_checkpoint", "fit.*", "run-*", "count_model.*")
    adata = writer.without_results(fitted)
    writer.fit_tissue(adata, "tissue_checkpoint")
    assert times_of_writing("tissue_checkpoint", "*") == before
    gains = header("tissue_checkpoint/count_model.checkpoint")["contents"]["gains"]
    assert adata.uns["msc"]["record"]["count_model_gains"] == gains
    np.testing.assert_allclose(adata.obsm["X_msc"], fitted.obsm["X_msc"], atol=0.01)


def test_a_reduced_group_resumes(then):
    # The other files are named by hashes of pickled images, which another version of nibabel may change.
    before = times_of_writing("group_checkpoint", "fit.*", "run-*")
    nets = writer.fit_group("group_checkpoint")
    assert times_of_writing("group_checkpoint", "fit.*", "run-*") == before
    np.testing.assert_allclose(nets.components_, then["group_maps"], atol=0.01)


def test_a_results_folder_opens_and_is_overwritten(then, monkeypatch):
    stored = nib.load("out/networks.nii.gz").get_fdata()
    np.testing.assert_allclose(msc.load("out/model.msc").components_img_.get_fdata(), stored, atol=1e-5)
    monkeypatch.setattr(page, "render", lambda draw, stem: figures.Embedded("", 1))
    writer.write_fmriprep_folder()
    Path("out/notes.txt").write_text("Not a result.")
    result = CliRunner().invoke(main, [*writer.BRAIN_COMMAND.split(), "--subject", "01", "--overwrite"])
    assert result.exit_code == 0, result.output
    assert Path("out/sub-01").is_dir()
    assert not Path("out/sub-02").exists()
    assert Path("out/notes.txt").is_file()


def test_a_manifest_finds_its_files(then, monkeypatch):
    monkeypatch.setattr(manifests, "_MANIFESTS", Path.cwd())
    monkeypatch.setenv("MSCAPPS_DATA", str(Path.cwd()))
    manifest = manifests.Manifest.named("manifest")
    assert manifest.is_at_hand()
    assert manifest.credit == {"description": "Four numbers", "licence": "CC0", "citation": "None"}
    values = np.load(manifest.fetch("values.npy", False))
    manifest.conversions["numbers"].check([values])
    assert values.tolist() == [0, 1, 2, 3]


def header(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


def nested_keys(value):
    """Yield the path to every key of nested dictionaries and lists."""
    if isinstance(value, list):
        for entry in value:
            yield from nested_keys(entry)
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield key
            yield from (f"{key}/{inner}" for inner in nested_keys(entry))


def names_in_file(path):
    """Return the keys, fields or columns of a file."""
    if path.suffix in (".msc", ".checkpoint"):
        return list(nested_keys(header(path)))
    if path.suffix == ".json":
        entries = json.loads(path.read_text(encoding="utf-8"))
        return [*nested_keys(entries), *entries.get("files", ())]
    if path.suffix == ".tsv":
        return list(pd.read_table(path).columns)
    names = []
    if path.suffix == ".h5ad":
        with h5py.File(path) as file:
            file.visit(names.append)
    return names


def names_in_folder(folder):
    """Return each file's name, alone and with each name in it. Checkpoints lose their hashes and numbers."""
    names = set()
    for path in filter(Path.is_file, folder.rglob("*")):
        file = re.sub(r"[0-9a-f]{32}|\d{4}(?=\.checkpoint)", "*", path.relative_to(folder).as_posix())
        names |= {file, *(f"{file}: {name}" for name in names_in_file(path))}
    return names


def test_every_file_key_and_column_is_still_written(then, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DPI", 30)
    writer.write(tmp_path / "today")
    shutil.unpack_archive(tmp_path / "today" / "tissue.zip", tmp_path / "today")
    stored = names_in_folder(Path.cwd())
    assert {
        "gaussian.msc: contents/record/seed",
        "projected.h5ad: uns/msc/projection/n_genes",
        "group_checkpoint/overview-*.checkpoint: contents/facts/t_r",
        "out/runs.tsv: n_censored",
        "out/run.json: report.html",
    } <= stored
    assert sorted(stored - names_in_folder(tmp_path / "today")) == []
