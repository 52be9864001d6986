"""Genes, sections and columns keep their identity when their names are made unique or storable."""

import h5py
import numpy as np
import pandas as pd
import pytest

from mscapps.io import read_spatial

RARE, COMMON, OTHER = ("ENSG01", "TWIN", 1), ("ENSG02", "TWIN", 9), ("ENSG03", "ACTB", 4)


def write_gem(path, genes):
    rows = [(*gene[:2], x, 0, gene[2]) for gene in genes for x in (0, 50)]
    pd.DataFrame(rows, columns=["geneID", "geneName", "x", "y", "MIDCount"]).to_csv(
        path, sep="\t", index=False
    )
    return path


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ([COMMON, RARE, OTHER], [1, 9, 4]),
        ([OTHER, COMMON], [0, 9, 4]),
        ([("ENSG03.7", "Actin", 4), RARE], [1, 0, 4]),
        ([("NM_1101", "ACTB", 4)], [0, 0, 4]),
    ],
    ids=["swapped", "one namesake", "another annotation", "another database"],
)
def test_sections_are_joined_by_gene_id(tmp_path, second, expected):
    paths = [write_gem(tmp_path / "a.gem", [RARE, COMMON, OTHER]), write_gem(tmp_path / "b.gem", second)]
    adata = read_spatial(paths, join="outer")[:, ["TWIN", "TWIN-1", "ACTB"]]
    assert adata.X.toarray()[[0, -1]].tolist() == [[1, 9, 4], expected]
    if second[0] in (COMMON, OTHER):
        assert list(adata.var["gene_ids"]) == ["ENSG01", "ENSG02", "ENSG03"]


def test_raw_is_joined_by_gene_id_too(tmp_path):
    for name, genes in (("a", [RARE, COMMON]), ("b", [COMMON, RARE])):
        adata = read_spatial(write_gem(tmp_path / f"{name}.gem", genes))
        adata.raw = adata
        adata.write_h5ad(tmp_path / f"{name}.h5ad")
    (tmp_path / "._a.h5ad").write_bytes(b"\0\5\26\7")
    joined = read_spatial(sorted(tmp_path.glob("*.h5ad")))
    assert joined.raw.X.toarray().tolist() == joined.X.toarray().tolist() == [[1, 9]] * 4


def test_a_section_does_not_take_the_name_of_another(section, tmp_path, capsys):
    adata = section.anndata()
    adata.obs["library_id"] = pd.Categorical(["a/b"] * 5 + ["a_b"] * 7)
    adata.write_h5ad(tmp_path / "two.h5ad")
    assert list(read_spatial(tmp_path / "two.h5ad").obs["library_id"]) == ["a_b-1"] * 5 + ["a_b"] * 7
    assert "a/b to a_b-1" in capsys.readouterr().err


def test_columns_of_positions_keep_their_own_values(section, tmp_path):
    section.table(section.barcodes).to_csv(tmp_path / "counts.csv")
    others = {"X": 0.5, "a_b": "mine", "a/b": "other", "section": ["1.1"] * 6 + ["1.10"] * 6}
    section.coordinates().assign(**others).to_csv(tmp_path / "xy.csv")
    adata = read_spatial(tmp_path / "counts.csv", coordinates=tmp_path / "xy.csv", library_key="section")
    section.check(adata)
    assert list(adata.obs["library_id"]) == others["section"]
    assert adata.obs[["a_b", "a_b-1"]].iloc[0].tolist() == ["mine", "other"]


@pytest.mark.parametrize("source", ["cell_feature_matrix.h5", "cell_feature_matrix"])
def test_xenium_proteins_have_their_own_names_and_scale(section, tmp_path, source):
    section.genes = ["CD4", "CD4", "KRT8", "EPCAM", "PCNA"]
    types = ["Protein Expression", *["Gene Expression"] * 3, "Protein Expression"]
    section.write_h5(h5 := tmp_path / "cell_feature_matrix.h5", types=types)
    section.write_mtx(folder := tmp_path / "cell_feature_matrix")
    pd.DataFrame({"id": range(5), "name": section.genes, "type": types}).to_csv(
        folder / "features.tsv.gz", sep="\t", header=False, index=False
    )
    section.coordinates().to_csv(tmp_path / "cells.csv")
    with pytest.warns(UserWarning, match="does not state protein_scaling_factor"):
        read_spatial(tmp_path / source)
    with h5py.File(h5, "a") as file:
        file.attrs["protein_scaling_factor"] = 10
    adata = read_spatial(tmp_path / source)
    assert (list(adata.var_names), list(adata.obsm["antibodies"])) == (section.genes[1:4], ["CD4", "PCNA"])
    np.testing.assert_allclose(adata.obsm["antibodies"], section.counts[:, [0, 4]] / 10)
    np.testing.assert_array_equal(adata.X.toarray(), section.counts[:, 1:4])
