"""Data sets that are read from their authors' files, or from converted copies of them."""

import hashlib
import io
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from mscapps import datasets
from mscapps.datasets import manifests, readers
from mscapps.datasets.manifests import Manifest

COUNTS = np.array([[0, 3], [2, 1]])
TABLE = (
    '"","cell_id","cell_area","nucleus_area","aligned_x","aligned_y","CD4","LUM"\n'
    '"7",7,50.5,20.5,1.5,2.5,0,3\n"9",9,60.5,30.5,3.5,4.5,2,1\n'
)


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture
def hosted(tmp_path, monkeypatch):
    """The path of the original that a local host serves, for a manifest in place of the Xenium section's."""
    original = tmp_path / "host/data/cells.csv"
    original.parent.mkdir(parents=True)
    original.write_text(TABLE)
    handler = partial(QuietHandler, directory=tmp_path / "host")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as host:
        (tmp_path / "xenium_breast.toml").write_text(
            'format_version = 2\ndescription = "d"\nlicence = "l"\ncitation = "c"\nfolder = "a"\n'
            f'[conversions.cells]\nmethod = "m"\nsource = "http://127.0.0.1:{host.server_port}/"\n'
            f'values_sha256 = "{hashlib.sha256(COUNTS.astype("<f4").tobytes()).hexdigest()}"\n'
            f'originals = ["data/cells.csv"]\ncopies = {{"cells.h5ad" = "{"0" * 64}"}}\n'
        )
        monkeypatch.setattr(manifests, "_MANIFESTS", tmp_path)
        monkeypatch.setenv("MSCAPPS_DATA", str(tmp_path / "mine"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
        yield original
        host.shutdown()


def test_without_a_copy_the_original_is_downloaded_and_kept(hosted):
    assert not Manifest.named("xenium_breast").is_at_hand()
    datasets.fetch_xenium_breast()
    assert Manifest.named("xenium_breast").is_at_hand()
    hosted.unlink()
    adata = datasets.fetch_xenium_breast()
    assert adata.to_df().to_dict("index") == {"7": {"CD4": 0, "LUM": 3}, "9": {"CD4": 2, "LUM": 1}}
    assert adata.obsm["spatial"].tolist() == [[1.5, 2.5], [3.5, 4.5]]


def test_other_values_are_warned_of(hosted):
    hosted.write_text(TABLE.replace("2,1\n", "2,5\n"))
    with pytest.warns(UserWarning, match="not those that the tutorials were run on.*delete .*originals"):
        datasets.fetch_xenium_breast()


def test_an_original_that_cannot_be_read(hosted):
    hosted.write_text("<html>Log in to use this network</html>")
    with pytest.raises(ValueError, match=r"cannot be read.*Delete .*originals"):
        datasets.fetch_xenium_breast()


def test_an_original_that_is_gone(hosted):
    hosted.unlink()
    with pytest.raises(ConnectionError, match=r"data/cells\.csv.*save it as .*originals"):
        datasets.fetch_xenium_breast()


def test_an_edited_copy_is_refused_and_left_alone(hosted, tmp_path):
    copy = tmp_path / "mine/cells.h5ad"
    copy.parent.mkdir()
    copy.write_text("edited")
    with pytest.raises(ValueError, match="Move it away"):
        datasets.fetch_xenium_breast()
    assert copy.read_text() == "edited"


def at_hand(name):
    manifest = Manifest.named(name)
    if not manifest.is_at_hand():
        pytest.skip(f"needs the files of data_manifests/{name}.toml in MSCAPPS_DATA")
    return manifest


def test_xenium_breast(data_dir):
    at_hand("xenium_breast")
    assert datasets.fetch_xenium_breast().shape == (17136, 313)


def test_the_childrens_series_come_back_from_text_as_published(data_dir, tmp_path):
    at_hand("cni_rest")
    study = datasets.fetch_cni_rest()
    assert study.participants["group"].value_counts().to_dict() == {"ADHD": 51, "Control": 49}
    series = tmp_path / "sub-044/timeseries_cc200.csv"
    series.parent.mkdir()
    with series.open("wb") as file:
        np.savetxt(file, study.runs[0].T, fmt="%.5g", delimiter=",")
    # The size of the published file, which has five significant digits.
    assert series.stat().st_size == 197_867
    phenotypes = io.StringIO("Subj,Sex,DX\nsub-046,F,Control\nsub-044,F,ADHD\n")
    participants, (run,) = readers.cni_tables(phenotypes, series)
    pd.testing.assert_frame_equal(participants, study.participants.head(1))
    np.testing.assert_array_equal(run, study.runs[0])


def test_microscope_images_are_paired_with_their_references(data_dir):
    at_hand("microscope")
    images = datasets.fetch_microscope()
    assert len(images.noisy) == 9
    for name, noisy in images.noisy.items():
        reference = images.reference[name].astype(float)
        assert np.corrcoef(noisy.ravel(), reference.ravel())[0, 1] > 0.5
        assert np.diff(noisy.astype(float)).std() > np.diff(reference).std()


def test_microscope_originals_are_cropped(tmp_path):
    whole = np.random.default_rng(0).integers(256, size=(512, 512), dtype=np.uint8)
    path = tmp_path / "Confocal_BPAE_G_1.png"
    Image.fromarray(whole).save(path)
    np.testing.assert_array_equal(readers.microscope_crops(path), [whole[:256, 128:384]])


def test_the_heart_is_the_same_from_its_published_tables(data_dir, tmp_path):
    at_hand("heart")
    spots, cells = datasets.fetch_heart()
    paths = [tmp_path / name for name in ("squares.tsv", "cells.tsv", "labels.tsv")]
    spots.to_df().T.to_csv(paths[0], sep="\t")
    cells.to_df().T.to_csv(paths[1], sep="\t")
    labels = cells.obs["cell_type"].str.replace(" - ", " / ").rename("bio_celltype")
    labels[::-1].to_csv(paths[2], sep="\t", index_label="cell")
    for ours, theirs in zip(readers.heart_tables(*paths), (spots, cells), strict=True):
        pd.testing.assert_frame_equal(
            ours.to_df(), theirs.to_df(), check_index_type=False, check_column_type=False
        )
        np.testing.assert_array_equal(
            ours.obsm.get("spatial", ours.obs), theirs.obsm.get("spatial", theirs.obs)
        )
