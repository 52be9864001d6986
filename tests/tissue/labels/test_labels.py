"""Labels from Loupe Browser and QuPath, and regions written for them."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest

import mscapps as msc


@pytest.fixture
def grid():
    """Spot "Sxy-1" lies at (10 x, 10 y)."""
    places = np.mgrid[:6, :6].reshape(2, -1).T
    obs = pd.DataFrame(index=[f"S{x}{y}-1" for x, y in places])
    return anndata.AnnData(np.ones((36, 2), np.float32), obs, obsm={"spatial": 10.0 * places})


@pytest.fixture
def read(grid, tmp_path):
    def labels(content, encoding="utf-8", **settings):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "labels").write_bytes(text.encode(encoding))
        return msc.io.read_labels(grid, tmp_path / "labels", **settings).dropna().to_dict()

    return labels


def square(low, high):
    return [[low, low], [high, low], [high, high], [low, high], [low, low]]


def feature(kind, coordinates, **properties):
    return {
        "type": "Feature",
        "geometry": {"type": kind, "coordinates": coordinates},
        "properties": properties,
    }


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Barcode,Graph-based\nS00-1,Cluster 1\nS01-1,\nS12-1,007\n", "utf-8"),
        ("My labels\r\n\r\nBarcode;Group\r\nS00-1; Cluster 1 \r\nS01-1;NA\r\nS12-1;007\r\n", "utf-16"),
        ('"","Barcode","x"\n"1","S00-1","Cluster 1"\n"2","S12-1","007"', "utf-8-sig"),
        ("S00-1\tCluster 1\nS12-1\t007", "utf-8"),
    ],
)
def test_tables_are_read_as_text(read, text, encoding):
    assert read(text, encoding) == {"S00-1": "Cluster 1", "S12-1": "007"}


def test_a_label_may_start_like_a_comment(read):
    assert read("# Drawn in May\ncore,Barcode\n#1,S00-1\n#2,S01-1") == {"S00-1": "#1", "S01-1": "#2"}


def test_a_column_is_chosen_and_strangers_are_reported(read):
    with pytest.warns(UserWarning, match="1 labelled row of.*'X-1'"):
        assert read("Barcode,a,b\nX-1,p,q\nS00-1,r,s", label_column="b") == {"S00-1": "s"}


def test_outlines_with_holes_nesting_and_points(read):
    shapes = [
        feature("Polygon", [square(30, 50)], classification={"names": ["Tumor", "Positive"]}),
        feature("Polygon", [square(-10, 50), square(10, 30)], classification={"name": "Stroma"}, name="mine"),
        feature("MultiPoint", [[99, 101], [900, 900]], name="Vessel"),
        feature("Polygon", [square(0, 200)]),
    ]
    with pytest.warns(UserWarning, match="1 object.*no class"):
        found = read({"type": "FeatureCollection", "features": shapes}, pixels_per_unit=2)
    stroma = {f"S{x}{y}-1": "Stroma" for x in range(3) for y in range(3) if (x, y) != (1, 1)}
    assert found == stroma | {"S22-1": "Tumor: Positive", "S55-1": "Vessel"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Barcode,a,b\nS00-1,r,s", "Set label_column"),
        ("Barcode,a\nS00-1,r\nS00-1,s", "both 'r' and 's'"),
        ("Barcode,a\nAAAC-1,r", "none of the spots' barcodes"),
        ("Barcode,a\nS00-1,", "labels none"),
        ("Barcode,a\nS00-1,tumour, invasive", "more cells than its header"),
        ('Barcode,a\nS00-1,"r\nS01-1,s\n', "unclosed quote"),
        ('{"features": [', "truncated"),
        ([feature("Point", [1], name="a")], "not a pair of numbers"),
        ([feature("Point", [1, None], name="a")], "not a pair of numbers"),
        ([feature("Polygon", [[]], name="a")], "damaged"),
        ([feature("Polygon", [square(0, 20)])], "no outline or point with a class"),
        ([feature("Polygon", [square(500, 900)], name="far")], "pixels_per_unit"),
    ],
)
def test_a_bad_file_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("suffix", ["csv", "geojson"])
def test_regions_come_back_from_both_formats(section, tmp_path, suffix):
    section.obs_names += "-1"
    section.write_h5ad(tmp_path / "one.h5ad")
    adata = msc.io.read_spatial({"a": tmp_path / "one.h5ad", "b": tmp_path / "one.h5ad"})
    adata.obs["drawn"] = adata.obs["true_region"].cat.rename_categories(["=core", "rim, é", "3"])
    msc.tl.regions(msc.tl.fit(adata, 2, family="poisson", copy=True), labels="drawn", copy=True).write_h5ad(
        tmp_path / "fit.h5ad"
    )
    fitted, path = anndata.read_h5ad(tmp_path / "fit.h5ad"), tmp_path / f"b.{suffix}"
    msc.io.write_regions(fitted, path, library_id="b", pixels_per_unit=3)
    found, in_b = (
        msc.io.read_labels(adata, path, library_id="b", pixels_per_unit=3),
        adata.obs["library_id"] == "b",
    )
    assert list(found[in_b]) == list(adata.obs["drawn"][in_b])
    assert found[~in_b].isna().all()
    with pytest.raises(ValueError, match="Set library_id"):
        msc.io.read_labels(adata, path)
    if suffix == "csv":
        assert list(pd.read_csv(path)["Barcode"]) == list(section.obs_names)
    else:
        for one in json.loads(path.read_text())["features"]:
            assert all(ring[0] == ring[-1] for rings in one["geometry"]["coordinates"] for ring in rings)


@pytest.mark.parametrize(
    "text",
    [
        '"","Barcode","x"\n"1","30","2"\n"2","7","1"\n"3","2","2"',
        '"","Barcode","x"\n"9","30","2"\n"4","7","1"\n"5","2","2"',
        ",mine,x\n0,30,2\n1,7,1\n2,2,2",
        "x,cell_id\n2,30\n1,7\n2,2",
        ",x\n30,2\n7,1\n2,2",
    ],
)
def test_row_numbers_and_clusters_are_not_taken_for_numbered_cells(grid, read, text):
    grid.obs_names = [str(number + 1) for number in range(36)]
    assert read(text, label_column="x") == {"30": "2", "7": "1", "2": "2"}


def test_row_numbers_alone_are_never_trusted_unsaid(grid, read):
    grid.obs_names = [str(number + 1) for number in range(36)]
    for text in (",Barcode,x\n1,AAAC-1,a\n2,AAAG-1,b", ",x\n0,a\n1,b\n2,b"):
        with pytest.raises(ValueError, match="only by the row numbers"):
            read(text, label_column="x")
    with pytest.warns(UserWarning, match="the row numbers '1', '2' were taken"):
        assert read(",x\n1,a\n2,b") == {"1": "a", "2": "b"}


def test_classes_that_qupath_ignores_give_no_labels(read):
    shapes = [
        feature("Polygon", [square(low, high)], classification={"name": name})
        for name, low, high in (
            ("Region*", -5, 55),
            ("Tumor", -5, 15),
            ("Ignore*", 5, 15),
            ("Region*", -5, 5),
        )
    ]
    assert read(shapes) == dict.fromkeys(["S00-1", "S01-1", "S10-1"], "Tumor")
    with pytest.raises(ValueError, match="apart from any that end in"):
        read(shapes[:1])


@pytest.mark.parametrize("local_y_points_up", [False, True])
def test_a_cosmx_slide_is_the_right_way_up_in_qupath(tmp_path, local_y_points_up):
    """The image has 12 × 12 cells, 100 pixels apart, and lies far from the slide's origin."""
    y, x = np.mgrid[0:1200:100, 50:1200:100].reshape(2, -1)
    cells = pd.DataFrame({"fov": 1, "cell_ID": np.arange(1, 145)})
    counts = np.random.default_rng(0).poisson(np.where((y < 400)[:, None] == (np.arange(30) < 15), 20, 2))
    cells.join(pd.DataFrame(counts).add_prefix("G")).to_csv(tmp_path / "exprMat_file.csv", index=False)
    cells[["CenterX_local_px", "CenterY_local_px"]] = np.c_[x, 1200 - y if local_y_points_up else y]
    cells[["CenterX_global_px", "CenterY_global_px"]] = np.c_[70_000 + x, 9000 - y]
    cells.to_csv(tmp_path / "metadata_file.csv", index=False)
    adata = msc.io.read_spatial(tmp_path)
    top = feature("Polygon", [[[0, -10], [1200, -10], [1200, 350], [0, 350], [0, -10]]], name="top")
    (path := tmp_path / "drawn.geojson").write_text(json.dumps([top]))
    adata.obs["drawn"] = msc.io.read_labels(adata, path).fillna("rest")
    np.testing.assert_array_equal(adata.obs["drawn"] == "top", y < 400)
    msc.tl.fit(adata, 2, family="poisson")
    msc.tl.regions(adata, labels="drawn")
    msc.io.write_regions(adata, path)
    assert msc.io.read_labels(adata, path).equals(adata.obs["drawn"].astype(object).rename(None))


def test_a_table_labels_cells_that_have_no_coordinates(grid, read):
    del grid.obsm["spatial"]
    assert read("Barcode,a\nS00-1,r") == {"S00-1": "r"}
