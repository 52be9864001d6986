import gzip

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mscapps as msc


def genes(*span):
    return [f"G{number}" for number in range(*span)]


SETS = {"first": genes(0, 12), "second": genes(8, 30), "last": genes(90, 120), "unrelated": genes(50, 60)}


@pytest.fixture
def adata():
    """100 of 120 genes are fitted. G0-G9 go up with atom 0 and G90-G99 down; G10-G39 go up with atom 1."""
    adata = ad.AnnData(var=pd.DataFrame({"msc_used": np.arange(120) < 100}, index=genes(120)))
    scores = np.zeros((120, 2))
    scores[:10, 0], scores[90:100, 0] = np.arange(20, 10, -1), -np.arange(1, 11)
    scores[10:40, 1] = np.arange(40, 10, -1)
    adata.varm["msc_scores"] = adata.varm["msc_codes"] = adata.varm["msc_probability"] = scores
    adata.uns["msc"] = {"format_version": 1, "params": {}}
    return adata


def test_p_values_are_fishers_among_the_fitted_genes(adata):
    table = msc.tl.rank_gene_sets(adata, SETS, n_genes=20)
    tops = {(0, "up"): genes(10), (0, "down"): genes(90, 100), (1, "up"): genes(10, 30)}
    expected = {}
    for side, top in tops.items():
        for name, members in SETS.items():
            counts = pd.crosstab(np.isin(genes(100), top), np.isin(genes(100), members))
            expected[*side, name] = stats.fisher_exact(counts, alternative="greater").pvalue
    corrected = dict(zip(expected, stats.false_discovery_control(list(expected.values())), strict=True))
    rows = list(zip(table["atom"], table["direction"], table["gene_set"], strict=True))
    assert [name for *_, name in rows] == ["first", "second", "last", "second", "first"]
    np.testing.assert_allclose(table["p_value"], [expected[row] for row in rows])
    np.testing.assert_allclose(table["q_value"], [corrected[row] for row in rows])
    assert (table["n_set"][2], table["enrichment"][2], table["genes"][1]) == (10, 10, "G8, G9")
    best = msc.tl.rank_gene_sets(adata, SETS, n_genes=20, n_sets=1)
    pd.testing.assert_frame_equal(best, table[table["rank"] == 1].reset_index(drop=True))


def test_genes_that_go_down_are_ranked_surest_first(adata):
    assert list(msc.tl.rank_genes(adata, n_genes=2, direction="down")["gene"]) == ["G99", "G98"]


def test_ids_are_told_from_symbols(adata):
    expected = msc.tl.rank_gene_sets(adata, SETS)
    adata.var["name"], adata.var_names = genes(120), [f"ENSG{number:05}.3" for number in range(120)]
    with pytest.raises(ValueError, match=r"Only 0 of the 70 genes.*pass gene_symbols='name'"):
        msc.tl.rank_gene_sets(adata, SETS)
    pd.testing.assert_frame_equal(msc.tl.rank_gene_sets(adata, SETS, gene_symbols="name"), expected)
    ids = {name: [f"ENSG{int(gene[1:]):05}" for gene in members] for name, members in SETS.items()}
    np.testing.assert_array_equal(msc.tl.rank_gene_sets(adata, ids)["q_value"], expected["q_value"])


def test_whatever_is_guessed_or_dropped_is_said(adata):
    expected = msc.tl.rank_gene_sets(adata, SETS)
    lower = {name: [gene.lower() for gene in members] for name, members in SETS.items()}
    for sets, message in [(lower, "ignoring case: 70 genes"), (SETS | {"x": genes(98, 110)}, "1 of 5 gene")]:
        with pytest.warns(match=message):
            pd.testing.assert_frame_equal(msc.tl.rank_gene_sets(adata, sets), expected)
    with pytest.warns(match="Only 3 of the 53 genes"), pytest.warns(match="dates"):
        msc.tl.rank_gene_sets(adata, {"foreign": [*genes(3), *genes(200, 249), "2-Sep"]})


def test_genes_that_share_a_symbol_count_once(adata):
    adata.var["name"] = ["G0", "G0", *genes(2, 120)]
    first = msc.tl.rank_gene_sets(adata, {"first": genes(12) * 2}, gene_symbols="name").iloc[0]
    assert list(first[["n_shared", "n_set", "n_top", "n_background"]]) == [9, 11, 9, 99]


def gmt(description="about", gene="{}", end="\n"):
    rows = ([name, description, *map(gene.format, members)] for name, members in SETS.items())
    return "".join("\t".join(row) + end for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        gmt().encode(),
        gzip.compress(gmt(description="").encode()),
        gmt(gene='"{}"', end="\t\t\r\n").encode("utf-16"),
        ("# made today\n\n" + gmt(description='"5 prime', gene="{},1.0") * 2).encode("utf-8-sig"),
    ],
    ids=["plain", "compressed", "spreadsheet", "untidy"],
)
def test_gmt_files_as_people_save_them(adata, tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    table = msc.tl.rank_gene_sets(adata, tmp_path / "sets.gmt")
    pd.testing.assert_frame_equal(table, msc.tl.rank_gene_sets(adata, SETS))


def test_a_file_without_descriptions_loses_no_gene(adata, tmp_path):
    (tmp_path / "sets.gmt").write_text(gmt().replace("about\t", ""))
    with pytest.warns(match="second column"):
        table = msc.tl.rank_gene_sets(adata, tmp_path / "sets.gmt")
    pd.testing.assert_frame_equal(table, msc.tl.rank_gene_sets(adata, SETS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (gmt().replace("\t", ","), "separated by tabs"),
        (gmt() + "last\t\tG1", "Line 5.*repeats"),
    ],
    ids=["empty", "commas", "repeated"],
)
def test_bad_files_are_refused(adata, tmp_path, content, message):
    (tmp_path / "sets.gmt").write_text(content)
    with pytest.raises(ValueError, match=message):
        msc.tl.rank_gene_sets(adata, tmp_path / "sets.gmt")


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"a": "G1"}, "list of gene"),
        (genes(3), "dict"),
        ({}, "no genes"),
        ({"a": genes(100, 110)}, "fit more"),
    ],
)
def test_bad_sets_are_refused(adata, sets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        msc.tl.rank_gene_sets(adata, sets)
