import gzip

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mscapps.io import read_spatial
from mscapps.tissue.spots.sections import spatial_libraries


@pytest.fixture
def h5ad(tmp_path):
    return tmp_path / "stored.h5ad"


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array])
def test_stored_matrices(section, h5ad, tmp_path, write_zarr, container):
    adata = section.anndata(X=container(section.counts), layers={"spliced": section.counts})
    adata.write_h5ad(h5ad)
    write_zarr(adata, tmp_path / "store")
    for path in (h5ad, tmp_path / "store"):
        section.check(found := read_spatial(path))
        np.testing.assert_array_equal(found.layers["spliced"], section.counts)


@pytest.mark.parametrize("place", ["strings", "frame", "X_spatial", "obs", "names"])
def test_stored_coordinates(section, h5ad, place):
    adata = section.anndata(obsm={})
    if place == "strings":
        adata.obsm["spatial"] = section.xy.astype(str).astype(object)
    elif place == "frame":
        adata.obsm["spatial"] = section.coordinates()[["y", "x"]]
    elif place == "X_spatial":
        adata.obsm[place] = section.xy
    elif place == "obs":
        adata.obs = section.coordinates().astype(str).astype("category")
    else:
        adata.obs_names = section.names
    adata.write_h5ad(h5ad)
    section.check(read_spatial(h5ad))


def test_stored_faults(section, h5ad):
    section.anndata(obsm={}).write_h5ad(h5ad)
    with pytest.raises(ValueError, match="no coordinates"):
        read_spatial(h5ad)
    with h5py.File(h5ad, "a") as file:
        del file["X"]
        file.create_dataset("X", (10**7, 10**7), "f4", chunks=(10, 10))
    with pytest.raises(ValueError, match="GB of memory"):
        read_spatial(h5ad)
    h5ad.write_bytes(h5ad.read_bytes()[:3000])
    with pytest.raises(ValueError, match="truncated"):
        read_spatial(h5ad)


def test_stored_repeated_genes_and_unplaced_spots(section, h5ad):
    section.xy[0] = np.nan
    adata = section.anndata()
    adata.var_names = list("AABCD")
    adata.write_h5ad(h5ad)
    section.genes = ["A", "A-1", "B", "C", "D"]
    with pytest.warns(UserWarning, match="1 of 12"):
        section.check(read_spatial(h5ad), spots=slice(1, None))


@pytest.mark.parametrize("described", [False, True])
def test_stored_sections(section, h5ad, described):
    entries = {name: {"scalefactors": {"spot_diameter_fullres": i}} for i, name in enumerate("ab")}
    adata = section.anndata(uns={"spatial": entries} if described else {})
    adata.obs["sample"] = pd.Categorical(list("ab") * 6)
    adata.write_h5ad(h5ad)
    section.check(found := read_spatial(h5ad))
    assert list(found.obs["library_id"]) == list("ab") * 6
    assert list(read_spatial({"p": h5ad, "q": h5ad}).uns["spatial"]) == ["p_a", "p_b", "q_a", "q_b"]
    if described:
        adata[1::2].copy().write_h5ad(h5ad)
        assert read_spatial(h5ad).uns["spatial"] == {"b": {"images": {}, **entries["b"]}}


def test_mixed_formats_make_one_object_that_can_be_saved(section, other_section, tmp_path, h5ad, write_zarr):
    stored = section.anndata()
    stored.obs["label"], stored.obs["good"] = pd.Categorical(list("xyz") * 4), True
    stored.write_h5ad(h5ad)
    other_section.table().iloc[:, ::-1].to_csv(tmp_path / "table.tsv.gz", sep="\t")
    adata = read_spatial([section.write_visium(tmp_path / "visium"), h5ad, tmp_path / "table.tsv.gz"])
    adata.write_h5ad(tmp_path / "all.h5ad")
    write_zarr(adata, tmp_path / "all.zarr")
    for found in (adata, read_spatial(tmp_path / "all.h5ad"), read_spatial(tmp_path / "all.zarr")):
        assert found.obs_names.is_unique
        assert list(found.obs["library_id"]) == ["visium"] * 10 + ["stored"] * 12 + ["table"] * 12
        counts = [section.counts[section.in_tissue], section.counts, other_section.counts]
        np.testing.assert_array_equal(found.X.toarray(), np.vstack(counts))
        xy = [section.pixels[section.in_tissue], section.xy, other_section.xy]
        np.testing.assert_array_equal(found.obsm["spatial"], np.vstack(xy))
        assert list(found.obs["label"].dropna()) == list("xyz") * 4
        assert list(found.var["gene_ids"]) == [f"ENSG{i}" for i in range(5)]
        assert [list(entry["images"]) for entry in found.uns["spatial"].values()] == [["lowres"], [], []]


def test_gene_joins(section, tmp_path):
    paths = {"b": tmp_path / "b.csv", "a": tmp_path / "a.csv"}
    section.table().iloc[:, :4].to_csv(paths["b"])
    section.table().iloc[:, 1:].to_csv(paths["a"])
    with pytest.warns(UserWarning, match=r"3 genes.*join='outer'"):
        assert list(read_spatial(paths).var_names) == section.genes[1:4]
    adata = read_spatial(paths, join="outer")
    assert list(adata.obs["library_id"].cat.categories) == ["b", "a"]
    expected = np.vstack([section.counts * [1, 1, 1, 1, 0], section.counts * [0, 1, 1, 1, 1]])
    np.testing.assert_array_equal(adata[:, section.genes].X.toarray(), expected)
    section.table().add_prefix("other").to_csv(paths["a"])
    with pytest.raises(ValueError, match="no gene in common"):
        read_spatial(paths)


def test_files_per_section(section, other_section, tmp_path):
    for name, one in {"a": section, "b": other_section}.items():
        (tmp_path / name).mkdir()
        one.table(one.barcodes).to_csv(tmp_path / name / "counts.csv")
        one.coordinates().to_csv(tmp_path / name / "xy.csv")
    section.picture.save(tmp_path / "he.png")
    adata = read_spatial(
        sorted(tmp_path.glob("*/counts.csv")),
        coordinates=sorted(tmp_path.glob("*/xy.csv")),
        image={"b_counts": tmp_path / "he.png"},
        alignment=[[20, 0, 0], [0, 10, 0]],
    )
    np.testing.assert_allclose(adata.obsm["spatial"], np.vstack([section.xy, other_section.xy * [20, 10]]))
    assert [bool(entry["images"]) for entry in adata.uns["spatial"].values()] == [False, True]


def test_unshared_layers_are_said(section, h5ad, tmp_path):
    section.anndata(layers={"both": section.counts, "one": section.counts}).write_h5ad(h5ad)
    section.anndata(layers={"both": section.counts}).write_h5ad(tmp_path / "b.h5ad")
    with pytest.warns(UserWarning, match=r"layers\['one'\]"):
        adata = read_spatial([h5ad, tmp_path / "b.h5ad"])
    assert "both" in adata.layers and "one" not in adata.layers


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"library_id": "a/b"}, "slashes"),
        ({"library_id": ["a", "b"]}, "distinct names"),
        ({"bin_size": 8}, "Visium HD"),
        ({"genes_in": "rows"}, "count tables"),
        ({"join": "left"}, "inner"),
        ({"alignment": "pixels"}, "`image`"),
        ({"image": {"typo": "he.png"}}, "typo"),
        ({"coordinates": [None, None]}, "2 entries for 1"),
    ],
)
def test_no_argument_is_ignored(section, h5ad, options, message):
    section.anndata().write_h5ad(h5ad)
    with pytest.raises(ValueError, match=message):
        read_spatial(h5ad, **options)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read_spatial(tmp_path / "absent.h5ad")
    with pytest.raises(FileNotFoundError, match="no Space Ranger or Xenium counts"):
        read_spatial(tmp_path)
    with pytest.raises(ValueError, match="at least one"):
        read_spatial([])
    with pytest.raises(TypeError, match="must be a path"):
        read_spatial(anndata.AnnData())


def test_raw_counts_survive_a_join(section, h5ad):
    adata = section.anndata()
    adata.raw = adata.copy()
    adata.X = adata.X.log1p()
    adata.write_h5ad(h5ad)
    joined = read_spatial({"a": h5ad, "b": h5ad})
    np.testing.assert_array_equal(joined.raw.X.toarray(), np.vstack([section.counts] * 2))


def test_cut_zarr_store(section, tmp_path, write_zarr):
    write_zarr(section.anndata(), store := tmp_path / "a.zarr")
    for chunk in (store / "X/data").rglob("0"):
        chunk.write_bytes(chunk.read_bytes()[:10])
    with pytest.raises(ValueError, match="truncated"):
        read_spatial(store)


def test_gzipped_h5ad(section, h5ad, tmp_path):
    section.anndata().write_h5ad(h5ad)
    (packed := tmp_path / "GSM1_a.1.h5ad.gz").write_bytes(gzip.compress(h5ad.read_bytes()))
    section.check(adata := read_spatial(packed))
    assert list(adata.uns["spatial"]) == ["GSM1_a.1"]


def test_stored_spots_outside_the_tissue(section, h5ad, capsys):
    adata = section.anndata()
    adata.obs["in_tissue"] = section.in_tissue.astype(int)
    adata.write_h5ad(h5ad)
    section.check(read_spatial(h5ad), spots=section.in_tissue)
    assert "2 of 12" in capsys.readouterr().err


def test_raw_converted_from_seurat_has_its_names_and_can_be_written(section, h5ad):
    adata = section.anndata()
    adata.raw = adata.copy()
    adata.write_h5ad(h5ad)
    with h5py.File(h5ad, "r+") as file:
        del file["raw/var"]
        file["raw/var/_index"] = np.array(section.genes, dtype=h5py.string_dtype())
        file["raw"].attrs.clear()
        file.attrs.clear()
    read_spatial(h5ad).write_h5ad(h5ad)
    assert list(anndata.read_h5ad(h5ad).raw.var_names) == section.genes


def test_coordinates_under_another_key(section, h5ad):
    section.anndata(obsm={"xy": section.xy}).write_h5ad(h5ad)
    with pytest.raises(ValueError, match="as spatial_key, or pass"):
        read_spatial(h5ad)
    with pytest.raises(KeyError, match=r"one of \['xy'\]"):
        read_spatial(h5ad, spatial_key="yx")
    section.check(read_spatial(h5ad, spatial_key="xy"))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
def test_scanpy_plots_a_section_without_an_image(section, h5ad):
    import matplotlib.pyplot as plt
    import scanpy

    section.anndata().write_h5ad(h5ad)
    read_spatial(h5ad).write_h5ad(h5ad)
    for adata in (anndata.read_h5ad(h5ad), read_spatial(h5ad)):
        (axes,) = scanpy.pl.spatial(adata, color="GAPDH", show=False)
        assert len(axes.collections[0].get_paths()) == 12
        assert not spatial_libraries(adata)["stored"]["images"]
    plt.close("all")
