"""A random section, written as each platform writes it, comes back unchanged; a damaged copy is refused."""

import gzip
import json
import re
import struct
import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import zarr
from scipy import sparse
from scipy.io import mmwrite

from mscapps.io import read_spatial
from mscapps.tissue.read import stereoseq


class Sample:
    """Cells at distinct multiples of 50. Each writer lists them in an order of its own in every file."""

    def __init__(self, seed, folder, write_zarr):
        self.rng = rng = np.random.default_rng(seed)
        self.n, n_genes = rng.integers(30, 60), rng.integers(6, 25)
        self.counts = rng.poisson(rng.uniform(0.5, 14, n_genes), (self.n, n_genes)) + np.eye(
            1, n_genes, dtype=int
        )
        self.counts[0] += 1
        stems = rng.choice(["Gapdh", "MT-CO", "H2.K", "Actβ", "NA", "MAX", "Cd8a/b", "1110008P"], n_genes)
        self.genes = [f"{stem}{number}" for number, stem in enumerate(stems)]
        self.xy = 50 * np.column_stack(np.divmod(rng.choice(400, self.n, replace=False), 20)) + 100
        self.barcodes = ["".join(rng.choice(list("ACGT"), 14)) for _ in range(self.n)]
        self.prefix = rng.choice(["", "GSM1_", "run 1.2_", "a.b-c_"])
        self.separator = rng.choice(list(",;\t"))
        self.folder, self.write_zarr = folder, write_zarr
        folder.mkdir()

    def path(self, name):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def csv(self, table, name, above="", **options):
        rows = table.iloc[self.rng.permutation(len(table))]
        text = above + rows.to_csv(**{"sep": self.separator, "index": False} | options)
        self.path(self.prefix + name).write_text(text, encoding="utf-8")

    def table(self, **leading):
        return pd.DataFrame(leading).join(pd.DataFrame(self.counts, columns=self.genes))

    def h5(self, name, barcodes):
        matrix = sparse.csc_matrix(self.counts.T)
        with h5py.File(self.path(name), "w") as file:
            for key in ("data", "indices", "indptr", "shape"):
                file[f"matrix/{key}"] = getattr(matrix, key)
            file["matrix/barcodes"] = np.array(barcodes, dtype="S")
            file["matrix/features/name"] = np.array([gene.encode() for gene in self.genes])

    def visium_positions(self, barcodes):
        x, y = self.xy.T
        columns = {"barcode": barcodes, "in_tissue": 1, "array_row": y // 50, "array_col": x // 50}
        return pd.DataFrame(columns | {"pxl_row_in_fullres": y, "pxl_col_in_fullres": x})

    def outlines(self):
        """Triangles with an extra corner, so that the mean of the corners is not the centroid."""
        ring = np.array([[-3, -3], [0, -3], [6, -3], [-3, 6], [-3, -3]], dtype=float)
        return [ring + centre for centre in self.xy]

    def check(self, adata):
        xy = adata.obsm["spatial"].round(6)
        found, expected = np.lexsort(xy.T), np.lexsort(self.xy.T)
        np.testing.assert_array_equal(xy[found], self.xy[expected])
        assert sorted(adata.var_names) == sorted(self.genes)
        np.testing.assert_array_equal(adata[found, self.genes].X.toarray(), self.counts[expected])


def cosmx(s):
    fov = pd.Series(s.xy[:, 0] // 400 + 1)
    keys = {"fov": fov, "cell_ID": fov.groupby(fov).cumcount() + 1}
    counts = s.table(**keys).assign(NegPrb1=1, Negative2=2, SystemControl13=3)
    s.csv(pd.concat([counts, counts[:1].assign(cell_ID=0)]), "exprMat_file.csv")
    metadata = pd.DataFrame(keys).assign(Area=400, **{"Area.um2": 400 * 0.12**2})
    metadata["cell_id"] = metadata["cell"] = "c_1_" + fov.astype(str) + "_" + keys["cell_ID"].astype(str)
    metadata[["CenterX_local_px", "CenterY_local_px"]] = s.xy % 400
    metadata[["CenterX_global_px", "CenterY_global_px"]] = s.xy
    s.csv(metadata, "metadata_file.csv")


def merscope(s):
    # Early runs number their cells from 0 under no heading; later ids are too long for a float.
    heading, first = [("", 0), ("EntityID", 4 * 10**18)][s.rng.integers(2)]
    cells = first + np.arange(s.n)
    s.csv(s.table(cell=cells).assign(**{"Blank-0": 1, "Blank-17": 2}), "cell_by_gene.csv")
    x, y = s.xy.T
    metadata = {heading: cells, "fov": x // 400, "volume": 1.5, "center_x": x, "center_y": y, "min_x": x - 4}
    s.csv(pd.DataFrame(metadata), "cell_metadata.csv")


def stereo_seq(s):
    cell, gene = np.nonzero(s.counts)
    reads = s.counts[cell, gene]
    # Each count is spread over two nanoballs of its bin.
    cell, gene, reads = np.tile(cell, 2), np.tile(gene, 2), np.r_[reads // 2, reads - reads // 2]
    x, y = (s.xy[cell] + s.rng.integers(50, size=(len(cell), 2))).T
    rows = {"geneID": [f"ENSG{g}" for g in gene], "geneName": np.array(s.genes)[gene], "x": x, "y": y}
    above = "#FileFormat=GEMv0.2\n#SortedBy=None\n#BinType=Bin\n#BinSize=1\n#OffsetX=7\n#OffsetY=0\n"
    s.csv(pd.DataFrame(rows | {"MIDCount": reads, "ExonCount": 0})[reads > 0], "tissue.gem", above)


def slide_seq(s):
    counts, places = [
        ("digital_expression.txt", "bead_locations.csv"),
        ("MappedDGEForR.csv", "BeadLocationsForR.csv"),
    ][s.rng.integers(2)]
    s.csv(pd.DataFrame(s.counts.T, s.genes, s.barcodes).rename_axis("GENE").reset_index(), counts)
    s.csv(pd.DataFrame({"barcodes": s.barcodes, "xcoord": s.xy[:, 0], "ycoord": s.xy[:, 1]}), places)


def curio(s):
    with s.path(f"{s.prefix}MoleculesPerMatchedBead.mtx").open("wb") as file:
        mmwrite(file, sparse.coo_array(s.counts.T))
    for name, listed in {"barcodes": s.barcodes, "genes": s.genes}.items():
        s.path(f"{s.prefix}{name}.tsv").write_text("\n".join(listed) + "\n", encoding="utf-8")
    s.csv(pd.DataFrame(s.xy, s.barcodes, ["SPATIAL_1", "SPATIAL_2"]), "MatchedBeadLocation.csv", index=True)


def visium(s):
    barcodes = [f"{barcode}-1" for barcode in s.barcodes]
    s.h5(f"{s.prefix}filtered_feature_bc_matrix.h5", barcodes)
    s.csv(s.visium_positions(barcodes), "spatial_tissue_positions.csv")


def aggr(s):
    barcodes = [f"{barcode}-{1 + i % 2}" for i, barcode in enumerate(s.barcodes)]
    s.h5(f"{s.prefix}filtered_feature_bc_matrix.h5", barcodes)
    s.csv(s.visium_positions(barcodes), "aggr_tissue_positions.csv")
    s.path(f"{s.prefix}aggregation.csv").write_text("library_id,molecule_h5\nZ.1,z.h5\nA.2,a.h5\n")


def xenium(s):
    cells = [f"{barcode.lower()}-1" for barcode in s.barcodes]
    s.h5(f"{s.prefix}cell_feature_matrix.h5", cells)
    s.csv(pd.DataFrame({"cell_id": cells, "x_centroid": s.xy[:, 0], "y_centroid": s.xy[:, 1]}), "cells.csv")


def hd_cells(s):
    ids = s.rng.choice(10**6, s.n, replace=False).tolist()
    s.h5("outs/segmented_outputs/filtered_feature_cell_matrix.h5", [f"cellid_{i:09d}-1" for i in ids])
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
            "properties": {"cell_id": i},
        }
        for i, ring in sorted(zip(ids, s.outlines(), strict=True))
    ]
    outlines = json.dumps({"type": "FeatureCollection", "features": features})
    s.path("outs/segmented_outputs/cell_segmentations.geojson").write_text(outlines)
    s.path("outs/segmented_outputs/spatial/scalefactors_json.json").write_text('{"microns_per_pixel": 0.27}')


def spatialdata(s):
    ids = s.rng.choice(10**6, s.n, replace=False)
    obs = pd.DataFrame({"region": pd.Categorical(["cells"] * s.n), "instance": ids}, s.barcodes)
    links = {"region": "cells", "region_key": "region", "instance_key": "instance"}
    table = anndata.AnnData(s.counts, obs, pd.DataFrame(index=s.genes), {"spatialdata_attrs": links})
    zarr.open_group(str(s.folder), mode="w")
    s.write_zarr(table, s.path("tables/table"))
    axes = {"axes": [{"name": "y"}, {"name": "x"}]}
    scale = {"type": "scale", "scale": [2, 4], "input": axes, "output": axes | {"name": "global"}}
    zarr.open_group(str(s.path("shapes/cells")), mode="w").attrs["coordinateTransformations"] = [scale]
    binary = [
        struct.pack("<BIII", 1, 3, 1, 5) + (ring / [4, 2]).astype("<f8").tobytes() for ring in s.outlines()
    ]
    shapes = pyarrow.Table.from_pandas(pd.DataFrame({"geometry": binary}, ids).sort_index())
    geo = {b"geo": b'{"primary_column": "geometry"}'}
    pyarrow.parquet.write_table(
        shapes.replace_schema_metadata(shapes.schema.metadata | geo), s.path("shapes/cells/shapes.parquet")
    )


WRITERS = [cosmx, merscope, stereo_seq, slide_seq, curio, visium, aggr, xenium, hd_cells, spatialdata]
each_platform = pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)


@pytest.fixture
def written(tmp_path, write_zarr):
    def sample(write, seed=0):
        write(made := Sample(seed, tmp_path / f"sample.{seed}", write_zarr))
        return made

    return sample


def files_of(sample):
    """Of a Zarr store, only the shapes: the table's damage is tested with the other stored objects."""
    pattern = "*.parquet" if (sample.folder / "tables").exists() else "*"
    return sorted(path for path in sample.folder.rglob(pattern) if path.is_file())


def compress(sample):
    for path in files_of(sample):
        if path.suffix != ".parquet":
            path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
            path.unlink()


@each_platform
@pytest.mark.parametrize("seed", range(4))
def test_a_section_comes_back_unchanged(written, tmp_path, write, seed):
    sample = written(write, seed)
    if seed % 2:
        compress(sample)
    sample.check(adata := read_spatial(sample.folder))
    assert adata.obs["library_id"].nunique() == (2 if write is aggr else 1)
    if not seed:
        adata.write_h5ad(tmp_path / "saved.h5ad")
        sample.check(again := read_spatial(tmp_path / "saved.h5ad"))
        assert list(again.obs["library_id"]) == list(adata.obs["library_id"])


@each_platform
def test_a_damaged_download_is_refused_by_name(written, write):
    compress(sample := written(write, 5))
    for path in files_of(sample):
        whole = path.read_bytes()
        middle = int(sample.rng.integers(len(whole) // 2, len(whole) - 12))
        garbled = whole[:middle] + bytes(255 - byte for byte in whole[middle:])
        for damaged in (b"", whole[:middle], garbled):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=r"truncated|empty") as refusal:
                read_spatial(sample.folder)
            assert str(path.parent if write is spatialdata else path) in str(refusal.value)
        path.write_bytes(whole)


@each_platform
def test_a_cut_or_garbled_file_never_gives_another_answer_unsaid(written, write):
    sample = written(write, 6)
    for path in files_of(sample):
        whole = path.read_bytes()
        # A list of genes that is cut at the end of a line leaves no trace.
        cuts = [cut for cut in sample.rng.integers(1, len(whole) * 0.9, 4) if whole[cut - 1] != ord("\n")]
        garbled = (
            []
            if path.suffix in (".h5", ".parquet")
            else [whole[:c] + b"\0\0" + whole[c + 2 :] for c in cuts[:2]]
        )
        for damaged in [whole[:cut] for cut in cuts] + garbled:
            path.write_bytes(damaged)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    adata = read_spatial(sample.folder)
                except ValueError as refusal:
                    assert str(sample.folder) in str(refusal)
                    continue
            if not caught:
                sample.check(adata)
        path.write_bytes(whole)


@pytest.mark.parametrize(
    ("write", "unit", "microns"),
    [
        (cosmx, "pixel", 0.12),
        (merscope, "µm", 1),
        (xenium, "µm", 1),
        (hd_cells, "pixel", 0.27),
        (stereo_seq, "DNB", None),
    ],
)
def test_the_unit_of_length_is_kept(written, write, unit, microns):
    (entry,) = read_spatial(written(write).folder).uns["spatial"].values()
    assert entry["metadata"]["unit"] == unit
    assert entry["metadata"].get("microns_per_unit") == pytest.approx(microns)


def test_cosmx_controls_and_leftovers_are_said(written, capsys):
    sample = written(cosmx)
    counts, metadata = files_of(sample)
    sample.check(adata := read_spatial(counts, coordinates=metadata))
    assert adata.obsm["controls"].drop_duplicates().to_dict("list") == {
        "NegPrb1": [1],
        "Negative2": [2],
        "SystemControl13": [3],
    }
    assert list(adata.obs_names) == [
        f"{cell}_{fov}" for cell, fov in adata.obs[["cell_ID", "fov"]].to_numpy()
    ]
    said = capsys.readouterr().err
    assert "cell_ID 0" in said and "obsm['controls']" in said


def test_a_cosmx_slide_is_marked_as_pointing_up(written):
    (entry,) = read_spatial(written(cosmx).folder).uns["spatial"].values()
    assert entry["metadata"]["y_axis"] == "up"


@pytest.mark.parametrize("cut", [0, 1], ids=["counts", "metadata"])
def test_a_pair_of_files_that_disagree_is_refused_with_a_remedy_that_works(written, cut):
    sample = written(merscope)
    files = files_of(sample)
    files[cut].write_bytes(b"".join(files[cut].read_bytes().splitlines(keepends=True)[:-5]))
    with pytest.raises(ValueError, match=r"lacks 5 of.*truncated.*`coordinates`"):
        read_spatial(sample.folder)
    with pytest.warns(UserWarning, match="5 of"):
        assert read_spatial(sample.folder, coordinates=files[1]).n_obs == sample.n - 5


@pytest.mark.parametrize("write", [cosmx, merscope, slide_seq])
def test_the_sample_may_follow_the_vendors_names(written, write):
    one, other = written(write, 0), written(write, 1)
    for sample, suffix in ((one, "_S1R1"), (other, "_S1R2")):
        for path in files_of(sample):
            path.rename(one.folder / f"brain_{path.stem.removeprefix(sample.prefix)}{suffix}{path.suffix}")
        if sample is one:
            one.check(read_spatial(one.folder))
    with pytest.raises(ValueError, match="several samples"):
        read_spatial(one.folder)
    (counts,) = (path for path in one.folder.glob("*S1R2*") if re.search("expr|gene|DGE", path.name))
    other.check(read_spatial(counts))


@each_platform
def test_macos_twins_and_copies_with_a_suffix_are_passed_over(written, write):
    sample = written(write)
    for path in list(sample.folder.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7".ljust(4096, b"\0"))
        if path.suffix in (".csv", ".txt"):
            path.with_stem(f"{path.stem}_summary").write_text("a,b\n1,2\n")
    sample.check(read_spatial(sample.folder))


def test_segmented_cells_get_the_diameter_that_scanpy_needs(written, section):
    sample = written(hd_cells)
    sample.path("outs/segmented_outputs/spatial/scalefactors_json.json").write_text(
        '{"tissue_hires_scalef": 0.2}'
    )
    section.picture.save(sample.path("outs/segmented_outputs/spatial/tissue_hires_image.png"))
    (entry,) = read_spatial(sample.folder).uns["spatial"].values()
    assert 25 <= entry["scalefactors"]["spot_diameter_fullres"] <= 75


def test_vizgens_transcripts_are_known_in_spite_of_a_suffix(tmp_path):
    (path := tmp_path / "detected_transcripts_S1R1.csv").write_text("barcode_id,x,y,gene\n1,2,3,Actb\n")
    with pytest.raises(ValueError, match="a list of transcripts"):
        read_spatial(path)


def test_several_samples_in_a_folder_keep_their_own_positions(written):
    one, other = written(merscope, 0), written(merscope, 1)
    for sample, name in ((one, "a"), (other, "a_2")):
        for path in files_of(sample):
            path.rename(one.folder / f"{name}_{path.name.removeprefix(sample.prefix)}")
    with pytest.raises(ValueError, match="several samples"):
        read_spatial(one.folder)
    one.check(read_spatial(one.folder / "a_cell_by_gene.csv"))
    other.check(read_spatial(one.folder / "a_2_cell_by_gene.csv"))


@pytest.mark.parametrize("flattened", [False, True])
@pytest.mark.parametrize("positions_given", [False, True])
def test_aggregated_areas_have_their_own_names_and_images(written, section, flattened, positions_given):
    sample = written(aggr)
    for scale, area in enumerate(["Z.1", "A.2"], 1):
        start = f"{sample.prefix}spatial_{area}_" if flattened else f"spatial/{area}/"
        sample.path(f"{start}scalefactors_json.json").write_text(json.dumps({"tissue_hires_scalef": scale}))
        section.picture.save(sample.path(f"{start}tissue_hires_image.png"))
    given = sample.folder / f"{sample.prefix}aggr_tissue_positions.csv" if positions_given else None
    adata = read_spatial(sample.folder, coordinates=given)
    assert list(adata.obs["library_id"]) == [["Z.1", "A.2"][i % 2] for i in range(sample.n)]
    assert [entry["scalefactors"]["tissue_hires_scalef"] for entry in adata.uns["spatial"].values()] == [1, 2]
    assert all(entry["images"]["hires"].shape == (300, 600, 3) for entry in adata.uns["spatial"].values())
    (sample.folder / f"{sample.prefix}aggregation.csv").unlink()
    with pytest.warns(UserWarning, match="2 capture areas"):
        assert list(read_spatial(sample.folder).uns["spatial"]) == ["1", "2"]


def test_segmented_cells_beside_bins(written, section, capsys):
    sample = written(hd_cells)
    section.write_visium(sample.folder / "outs/binned_outputs/square_008um")
    section.check_visium(read_spatial(sample.folder))
    cells = capsys.readouterr().err.partition("give the path ")[2].splitlines()[0].removesuffix(".")
    sample.check(read_spatial(cells))
    sample.check(adata := read_spatial(sample.folder / "outs/segmented_outputs"))
    assert list(adata.uns["spatial"]) == ["sample.0"]


def test_gem_in_many_blocks_and_in_other_bins(written, monkeypatch):
    sample = written(stereo_seq)
    monkeypatch.setattr(stereoseq, "_BLOCK_BYTES", 700)
    monkeypatch.setattr(stereoseq, "_MIN_BUFFERED_ROWS", 50)
    sample.check(read_spatial(sample.folder))
    adata = read_spatial(sample.folder, bin_size=200)
    expected = pd.DataFrame(sample.counts).groupby(list((sample.xy // 200 * 200).T[::-1])).sum()
    np.testing.assert_array_equal(adata[:, sample.genes].X.toarray(), expected)
    np.testing.assert_array_equal(adata.obsm["spatial"][:, ::-1], expected.index.tolist())
    assert list(adata[:, sample.genes].var["gene_ids"]) == [f"ENSG{g}" for g in range(len(sample.genes))]


def test_gem_that_is_binned_already(tmp_path):
    path, header = tmp_path / "chip.tsv", "#BinSize=100\ngeneID\tx\ty\tMIDCount\n"
    path.write_text(f"{header}A\t100\t300\t2\nA\t200\t300\t5\n")
    assert read_spatial(path).obsm["spatial"].tolist() == [[100, 300], [200, 300]]
    with pytest.raises(ValueError, match="bins of 100 already"):
        read_spatial(path, bin_size=50)
    assert read_spatial(path, bin_size=400).X.toarray().tolist() == [[7]]
    path.write_text(f"{header}A\t1\t3\t2\nA\t2\t3\t5\n")
    with pytest.warns(UserWarning, match="taken to count bins"):
        assert read_spatial(path).obsm["spatial"].tolist() == [[100, 300], [200, 300]]


@pytest.mark.parametrize(("above", "names"), [("", ["7"]), ("#BinType=CellBin\n#BinSize=Cell\n", ["0", "7"])])
def test_gem_of_cells(tmp_path, above, names):
    rows = "geneID\tx\ty\tMIDCount\tCellID\nA\t10\t20\t2\t7\nB\t14\t22\t1\t7\nA\t90\t90\t4\t0\n"
    (path := tmp_path / "a.cellbin.gem").write_text(above + rows)
    adata = read_spatial(path)
    assert list(adata.obs_names) == names
    assert (adata["7"].X.toarray().tolist(), adata["7"].obsm["spatial"].tolist()) == ([[2, 1]], [[12, 21]])
    assert list(read_spatial(path, bin_size=50).obs_names) == ["0_0", "50_50"]


@pytest.mark.parametrize(
    "row", ["\t1\t1\t1", "Total\t1\t1\t1", "A\t1\t1\t", "A\t1\t-1\t1", "A\t1\t1", "A\tx\t1\t1"]
)
def test_gem_with_a_bad_row(tmp_path, row):
    (path := tmp_path / "a.gem").write_text(f"geneID\tx\ty\tMIDCount\nA\t1\t2\t3\n{row}\nB\t1\t2\t3\n")
    with pytest.raises(ValueError, match=r"a\.gem.*damaged"):
        read_spatial(path)


def test_spatialdata_tables(written, write_zarr):
    sample = written(spatialdata)
    table = anndata.read_zarr(sample.folder / "tables/table")
    table.obsm["spatial"] = sample.xy + 1.0
    write_zarr(table, sample.folder / "tables/placed")
    with pytest.raises(ValueError, match=r"several tables \(placed, table\)"):
        read_spatial(sample.folder)
    sample.check(read_spatial(sample.folder / "tables/table"))
    np.testing.assert_array_equal(
        read_spatial(sample.folder / "tables/placed").obsm["spatial"], sample.xy + 1
    )
    (sample.folder / "shapes").rename(sample.folder / "labels")
    with pytest.raises(ValueError, match="get_centroids"):
        read_spatial(sample.folder / "tables/table")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.tissue.gef", "Stereo-seq GEF.*gef2gem"),
        ("a.Rds.gz", "R object.*h5ad"),
        ("a.h5seurat", "Seurat.*SeuratDisk"),
        ("a.tar.gz", "archive.*Unpack"),
        ("a.xlsx", "spreadsheet.*CSV"),
        ("detected_transcripts.csv", "list of transcripts"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, message):
    (tmp_path / name).write_bytes(b"1,2\n")
    for path in (tmp_path / name, tmp_path):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            read_spatial(path)
