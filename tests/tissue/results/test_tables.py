import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import jaccard_score, roc_auc_score

from mscapps.text.tables import write_table
from mscapps.tissue.results.tables import match_annotation, rank_genes


def fitted(seed=0):
    rng = np.random.default_rng(seed)
    adata = anndata.AnnData(
        obs=pd.DataFrame(
            {
                "label": pd.Categorical.from_codes(rng.integers(-1, 3, 90), ["fat", "=tumour", "unsure"]),
                "msc_region": pd.Categorical.from_codes(rng.integers(0, 4, 90), ["0", "1", "2", "@edge"]),
            },
            index=[f"spot{i}" for i in range(90)],
        ),
        var=pd.DataFrame({"symbol": pd.Categorical(["+A", None, "-C", "D"])}, index=list("abcd")),
    )
    adata.obsm["X_msc"] = rng.normal(size=(90, 3)).round(1)  # with ties
    adata.varm["msc_codes"] = np.array([[5.0, 0, 0], [1, 2, 0], [-3, 0, 0], [0, 0, 0]])
    adata.varm["msc_scores"] = np.array([[2.0, 0, 0], [8, 4, 0], [-9, 0, 0], [0, 0, 0]])
    adata.varm["msc_probability"] = np.array([[0.6, 0, 0], [1, 0.8, 0], [0.9, 0, 0], [0, 0, 0]])
    adata.uns["msc"] = {"format_version": 1, "params": {"spatial_key": "spatial"}}
    return adata


def test_genes_are_ranked_by_score_and_unused_ones_left_out():
    table = rank_genes(fitted(), gene_symbols="symbol")
    assert list(table) == ["atom", "rank", "gene", "gene_id", "score", "code", "probability"]
    assert table.to_numpy().tolist() == [
        [0, 1, "b", "b", 8, 1, 1],
        [0, 2, "+A", "a", 2, 5, 0.6],
        [0, 3, "-C", "c", -9, -3, 0.9],
        [1, 1, "b", "b", 4, 2, 0.8],
    ]
    assert rank_genes(fitted(), n_genes=1)["gene"].tolist() == ["b", "b"]


def test_genes_subset_since_the_fit():
    assert rank_genes(fitted()[:5, ["c", "a"]], n_genes=None)["gene"].tolist() == ["a", "c"]
    assert rank_genes(fitted()[:, ["d"]]).empty


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ignore", [(), "unsure"])
def test_matches_agree_with_scikit_learn(seed, ignore):
    adata = fitted(seed)
    table = match_annotation(adata, "label", ignore=ignore)
    scored = adata[adata.obs["label"].isin({"fat", "=tumour", "unsure"} - {ignore})]
    assert set(table["label"]) == set(scored.obs["label"])
    regions = scored.obs["msc_region"]
    for row in table.itertuples():
        truth = scored.obs["label"] == row.label
        auc = [roc_auc_score(truth, atom) for atom in scored.obsm["X_msc"].T]
        overlap = {name: jaccard_score(truth, regions == name) for name in set(regions)}
        assert row.n_spots == truth.sum()
        assert [row.auc, auc[row.atom]] == pytest.approx([max(auc)] * 2)
        assert [1 - row.low_auc, auc[row.low_atom]] == pytest.approx([min(auc)] * 2)
        assert [row.overlap, overlap[row.region]] == pytest.approx([max(overlap.values())] * 2)


def test_plain_labels_and_no_regions():
    adata = fitted()
    del adata.obs["msc_region"]
    adata.obs["text"] = ["x", "y", "", "nan", None] * 18
    adata.obs["flag"] = adata.obsm["X_msc"][:, 1] > 0
    assert match_annotation(adata, "text")["label"].tolist() == ["x", "y"]
    table = match_annotation(adata, "flag")
    assert table.loc[1, ["atom", "auc"]].tolist() == [1, 1] and "region" not in table


@pytest.mark.parametrize(
    ("annotation", "message"),
    [("absent", "no column"), ("depth", "measurements"), ("same", "only the labels"), ([1], "must name")],
)
def test_unusable_annotations_are_refused(annotation, message):
    adata = fitted()
    adata.obs["depth"], adata.obs["same"] = np.linspace(0, 1, 90), "x"
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        match_annotation(adata, annotation)


def test_names_stay_text_in_csv_and_numbers_stay_numbers(tmp_path):
    adata = fitted()
    table = rank_genes(adata, gene_symbols="symbol", save=tmp_path / "genes.csv")
    written = pd.read_csv(tmp_path / "genes.csv")
    assert written["gene"].tolist() == ["b", "'+A", "'-C", "b"]
    assert written["score"].tolist() == [8, 2, -9, 4]
    assert table["gene"][1] == "+A"

    adata.obs["msc_region"] = pd.Categorical(["@edge"] * 90)
    match_annotation(adata, "label", save=tmp_path / "match.csv")
    assert pd.read_csv(tmp_path / "match.csv").loc[1, ["label", "region"]].tolist() == ["'=tumour", "'@edge"]


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_tables_are_the_same_after_reading_back(tmp_path, kind):
    adata, path = fitted(), tmp_path / f"fit.{kind}"
    with warnings.catch_warnings(action="ignore"):  # anndata's notices about its formats
        getattr(adata, f"write_{kind}")(path)
        restored = getattr(anndata, f"read_{kind}")(path)
    for make in (lambda a: rank_genes(a, gene_symbols="symbol"), lambda a: match_annotation(a, "label")):
        assert make(restored).to_csv() == make(adata).to_csv()


def test_a_table_named_tsv_has_tabs(tmp_path):
    write_table(pd.DataFrame({"gene": ["a,b"], "score": [1.5]}), tmp_path / "genes.tsv")
    assert (tmp_path / "genes.tsv").read_text().splitlines() == ["gene\tscore", "a,b\t1.5"]
