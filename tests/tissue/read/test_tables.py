import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from mscapps.io import read_spatial

SAVED_AS = {
    "csv": lambda t: t.to_csv().encode(),
    "tsv": lambda t: t.to_csv(sep="\t").encode(),
    "gzip": lambda t: gzip.compress(t.to_csv().encode()),
    "bom": lambda t: t.to_csv().encode("utf-8-sig"),
    "utf16": lambda t: t.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf16 unmarked": lambda t: t.to_csv().encode("utf-16-be"),
    "semicolons": lambda t: t.to_csv(sep=";").encode(),
    "decimal comma": lambda t: t.astype(float).to_csv(sep=";", decimal=",").encode(),
    "sep line": lambda t: ("sep=;\n" + t.to_csv(sep=";")).encode(),
    "title": lambda t: ("Section 4, exported on Monday\n\n" + t.to_csv()).encode(),
    "padded title": lambda t: ("Counts" + "," * t.shape[1] + "\n" + t.to_csv()).encode(),
    "comments": lambda t: ("# made by a pipeline\n" * 60 + t.to_csv()).encode(),
    "empty rows": lambda t: t.to_csv().replace("\n", "\n\n,,\n").encode(),
    "units row": lambda t: (
        t.to_csv().replace("\n", "\n" + ",".join("-" * (t.shape[1] + 1)) + "\n", 1).encode()
    ),
    "spare delimiter": lambda t: (
        t.rename_axis("id").to_csv().replace("\n", ",\n").replace(",\n", "\n", 1).encode()
    ),
    "R": lambda t: t.to_csv(sep=" ", index_label=False, quoting=2).encode(),
    "row numbers": lambda t: t.rename_axis("name").reset_index().to_csv().encode(),
    "names last": lambda t: t.assign(name=t.index).to_csv(index=False).encode(),
}


@pytest.fixture
def counts(tmp_path):
    return tmp_path / "counts.csv"


@pytest.fixture
def xy(tmp_path):
    return tmp_path / "xy.csv"


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("form", SAVED_AS)
def test_counts_however_saved(section, counts, form, transposed):
    counts.write_bytes(SAVED_AS[form](section.table().T if transposed else section.table()))
    section.check(read_spatial(counts))


@pytest.mark.parametrize("form", SAVED_AS)
def test_shuffled_coordinates_however_saved(section, counts, xy, form):
    section.table(section.barcodes).T.to_csv(counts)
    xy.write_bytes(SAVED_AS[form](section.coordinates().sample(frac=1, random_state=0)[["y", "x"]]))
    section.check(read_spatial(counts, coordinates=xy))


@pytest.mark.parametrize("seed", range(10))
def test_random_tables_come_back(counts, seed):
    rng = np.random.default_rng(seed)
    n_spots, n_genes = rng.integers(1, 70, 2)
    values = rng.poisson(0.5, (n_spots, n_genes)) * rng.choice([1, 0.25, 1000])
    table = pd.DataFrame(values, [f"{i}x{-i / 2}" for i in range(n_spots)]).add_prefix("g")
    (table.T if seed % 2 else table).to_csv(counts, sep=rng.choice(list(",;\t")))
    adata = read_spatial(counts)
    np.testing.assert_array_equal(adata.X.toarray(), values)
    np.testing.assert_array_equal(adata.obsm["spatial"], np.arange(n_spots)[:, None] * [1, -0.5])


def test_unmatched_rows_are_reported(section, counts, xy):
    section.table(section.barcodes).to_csv(counts)
    coordinates = section.coordinates().drop(section.barcodes[5])
    coordinates.iloc[0] = np.nan
    coordinates.loc["extra"] = 1.0
    coordinates.to_csv(xy, na_rep="NaN")
    with pytest.warns(UserWarning, match="no counts|no position") as caught:
        adata = read_spatial(counts, coordinates=xy)
    spare, lost = (str(warning.message) for warning in caught)
    assert "'extra'" in spare
    assert "2 of 12" in lost and section.barcodes[0] in lost and section.barcodes[5] in lost
    assert caught[0].filename == __file__
    section.check(adata, spots=~np.isin(np.arange(12), [0, 5]))


def test_unnamed_coordinates_follow_the_spot_names(section, counts, xy):
    section.table().to_csv(counts)
    np.savetxt(xy, section.xy[::-1] + 0.004, delimiter=",")
    section.check(read_spatial(counts, coordinates=xy), section.xy + 0.004)
    turned = section.xy @ [[0, 3], [-3, 0]] + 50
    np.savetxt(xy, turned)
    section.check(read_spatial(counts, coordinates=xy), turned)


@pytest.mark.parametrize("named", [True, False])
def test_pairing_by_order_is_said(section, counts, xy, named):
    section.table(section.barcodes).to_csv(counts, index=named)
    np.savetxt(xy, section.xy, delimiter=",")
    with pytest.warns(UserWarning, match="in order"):
        section.check(read_spatial(counts, coordinates=xy))
    np.savetxt(xy, section.xy[1:], delimiter=",")
    with pytest.raises(ValueError, match=r"11 rows without names.*12 spots"):
        read_spatial(counts, coordinates=xy, genes_in="columns")


def test_selection_file(section, counts, xy):
    grid = section.xy.round().astype(int)
    section.table([f"{x}x{y}" for x, y in grid]).to_csv(counts)
    columns = ["x", "y", "new_x", "new_y", "pixel_x", "pixel_y", "selected"]
    selection = pd.DataFrame(
        np.column_stack([grid, section.xy, section.pixels, section.in_tissue]), None, columns
    )
    selection.assign(label=list("abcdefghijkl"))[::-1].to_csv(xy, sep="\t", index=False)
    adata = read_spatial(counts, coordinates=xy)
    section.check_visium(adata)
    assert "".join(adata.obs["label"]) == "abcefghjkl"


def test_coordinates_among_the_counts(section, counts):
    section.coordinates().join(section.table(section.barcodes)).to_csv(counts)
    section.check(read_spatial(counts))


def test_orientation_that_cannot_be_told(section, counts, xy):
    section.table(section.barcodes)[:5].to_csv(counts)
    np.savetxt(xy, section.xy[:5])
    with pytest.raises(ValueError, match=r"orientation.*genes_in"):
        read_spatial(counts, coordinates=xy)
    with pytest.warns(UserWarning, match="in order"):
        section.check(read_spatial(counts, coordinates=xy, genes_in="columns"), spots=slice(5))


def test_repeated_genes_and_fractional_counts(counts):
    counts.write_text(",A,A,B\n1x1,0.1,2,0\n1x2,0,0,0\n")
    adata = read_spatial(counts)
    assert list(adata.var_names) == ["A", "A-1", "B"]
    assert adata.X.toarray().tolist() == [[0.1, 2, 0], [0, 0, 0]]


def test_totals_and_code_pages_are_said(counts):
    counts.write_bytes(",1x1,1x2\né,1,2\nB,3,4\nTotal,4,6\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"), pytest.warns(UserWarning, match="The totals"):
        assert list(read_spatial(counts).var_names) == ["é", "B"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n\n", "is empty"),
        (b",A,B\n", "no counts"),
        (b",A,B\n1x1,1,2\n1x2,1,2\n1x3,1", "Line 4.*truncated"),
        (gzip.compress(b",A,B\n1x1,1,2\n", mtime=0)[:-9], "truncated"),
        (b",A,B\n1x1,1,2\n1x2,,2\n", "Line 3.*'A'"),
        (b",A,B\n1x1,NA,NA\n1x2,1,2\n", "Line 2.*'A'"),
        (b",A,B\n1x1,1,2\n1x2,many,2\n", "Line 3.*'many'"),
        (b',A,B\n1x1,"1,234",2\n', "decimals or thousands"),
        (b";A;B\n1x1;1.234;2\n", "decimals or thousands"),
        (b"\tA\tB\n1x1\t1.234\t2\n", "decimals or thousands"),
        (b"1x1,1,2\n1x2,3,4\n", "column names"),
        (b",A,B\n1x1,1,2\n1x1,3,4\n", "more than one spot"),
        (b",A,B\ns1,1,2\ns2,3,4\n", "`coordinates`"),
        (b"PK\x03\x04\x00\x00\x00\x00", "CSV or TSV"),
    ],
)
def test_bad_counts_are_refused(counts, content, message):
    counts.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_spatial(counts)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("spot,x,y\n", "no positions"),
        ("spot,x,y\nt1,1,2\nt2,3,4\n", "same section"),
        ("spot,x,y\ns1,1,2\ns1,5,6\ns2,3,4\n", "more than one position"),
        ("spot,a,b,c\ns1,1,2,3\ns2,3,4,5\n", "which columns"),
        ("spot,x,y,in_tissue\ns1,1,2,0\ns2,3,4,0\n", "none of the 2 spots"),
        ("s1;1;0;0;1.234;900\ns2;1;0;1;2.345;950\n", "decimals or thousands"),
    ],
)
def test_bad_coordinates_are_refused(counts, xy, content, message):
    counts.write_text(",A,B\ns1,1,2\ns2,3,4\n")
    xy.write_text(content)
    with pytest.raises(ValueError, match=message):
        read_spatial(counts, coordinates=xy)


def test_table_is_never_dense(counts):
    n_spots, n_genes = 2500, 400
    header = "".join(f",g{j}" for j in range(n_genes))
    counts.write_text("\n".join([header, *(f"{i}x0,1" + ",0" * (n_genes - 1) for i in range(n_spots))]))
    tracemalloc.start()
    try:
        adata = read_spatial(counts)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert adata.X.nnz == n_spots
    assert peak < 4 * n_spots * n_genes


@pytest.mark.parametrize(
    "columns",
    [
        ["cell_id"],
        ["fov", "cell_ID"],
        ["z"],
        ["area", "total_counts"],
        ["in_tissue", "array_row"],
        ["nCount_RNA", "percent.mt", "seurat_clusters", "Mean.DAPI"],
    ],
    ids="-".join,
)
@pytest.mark.parametrize("transposed", [False, True])
def test_numeric_annotation_is_no_gene(section, counts, columns, transposed):
    annotation = {column: 1 if column == "in_tissue" else np.arange(12) + 1001 for column in columns}
    table = section.coordinates().assign(**annotation).join(section.table(section.barcodes))
    (table.T if transposed else table.reset_index(drop=True)).to_csv(counts)
    section.check(adata := read_spatial(counts))
    for column, values in annotation.items():
        kept = adata.obs.get(column, adata.obs_names)
        np.testing.assert_array_equal(kept.astype(float), values)


def test_genes_that_resemble_annotation_stay(section, counts):
    section.genes = ["y", "z", "run", "MAX-AS1", "areA"]
    section.table().to_csv(counts)
    section.check(read_spatial(counts))


def test_a_column_that_stands_among_the_annotation_is_annotation(section, counts):
    section.coordinates().assign(hits=7, area=3).join(section.table(section.barcodes)).to_csv(counts)
    with pytest.warns(UserWarning, match="'hits' stand among the annotation"):
        section.check(read_spatial(counts))


def test_measurements_under_any_heading_are_told_by_their_values(counts):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(2, (30, 25)), [f"{i}x1" for i in range(30)]).add_prefix("g")
    table.assign(stain=rng.uniform(1, 9, 30), nr=np.arange(30) + 5).to_csv(counts)
    with pytest.warns(UserWarning, match="'stain', 'nr'"):
        adata = read_spatial(counts)
    assert list(adata.var_names) == list(table) and adata.obs["nr"].iloc[1] == 6
    (table * rng.uniform(0.5, 1, table.shape)).to_csv(counts)
    assert read_spatial(counts).n_vars == 25


def test_a_table_with_spots_that_have_no_position_or_no_tissue(section, counts):
    table = section.coordinates().assign(in_tissue=section.in_tissue).join(section.table(section.barcodes))
    table.iloc[0, :2] = np.nan
    table.to_csv(counts)
    with pytest.warns(UserWarning, match="1 of 10 spots have no position"):
        section.check(read_spatial(counts), spots=section.in_tissue & (np.arange(12) > 0))


@pytest.mark.parametrize("holder", ["counts", "coordinates", "both, with the same barcodes"])
def test_sections_named_in_a_table(section, other_section, counts, xy, holder):
    second = section.barcodes if "both" in holder else other_section.barcodes
    table = pd.concat([section.table(section.barcodes), other_section.table(second)])
    places = pd.concat([section.coordinates(), other_section.coordinates().set_axis(second)])
    for name, frame in {"counts": table, "coordinates": places}.items():
        if holder == name or "both" in holder:
            frame["library_id"] = np.repeat(["a", "b"], 12)
    table.to_csv(counts)
    places[::-1].to_csv(xy)
    adata = read_spatial(counts, coordinates=xy)
    assert "".join(adata.obs["library_id"]) == "a" * 12 + "b" * 12
    np.testing.assert_allclose(adata.obsm["spatial"], places[["x", "y"]])


def test_coordinates_with_a_row_of_types(section, counts, xy):
    section.table(section.barcodes).T.to_csv(counts)
    xy.write_text("NAME,X,Y\nTYPE,numeric,numeric\n" + section.coordinates().to_csv(header=False))
    section.check(read_spatial(counts, coordinates=xy))
