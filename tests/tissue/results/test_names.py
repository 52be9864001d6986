import anndata
import numpy as np
import pandas as pd
import pytest

import mscapps as msc


@pytest.fixture
def named(fitted_section):
    msc.tl.regions(fitted_section, 3)
    msc.tl.rename(fitted_section, atoms={0: "T $cells$"}, regions={2: "Layer 5/6"})
    return fitted_section


def test_names_reach_tables_figures_files_and_projections(named, section, tmp_path):
    named.write_h5ad(tmp_path / "named.h5ad")
    msc.tl.project(section, anndata.read_h5ad(tmp_path / "named.h5ad"), section_effects=False)
    genes = msc.tl.rank_genes(section, n_genes=1)
    assert genes[["atom", "atom_name"]].to_numpy().tolist() == [[0, "T $cells$"], [1, "1"], [2, "2"]]
    matches = msc.tl.match_annotation(section, "true_region")
    assert "T $cells$" in set(matches["atom_name"])
    assert "Layer 5/6" in set(matches["region"])
    assert {"atom_T $cells$", "atom_1", "region_Layer 5/6"} <= set(msc.tl.section_levels(section))
    assert [ax.get_title() for ax in msc.pl.atoms(section, show=False)] == ["T $cells$", "Atom 1", "Atom 2"]


def test_a_name_can_be_changed_by_number_or_by_name_and_taken_back(named, tmp_path):
    named.write_h5ad(tmp_path / "named.h5ad")
    adata = anndata.read_h5ad(tmp_path / "named.h5ad")
    msc.tl.rename(adata, atoms={"T $cells$": "B cells", "1": "Stroma"}, regions={"2": "White matter"})
    assert list(adata.uns["msc"]["names"]) == ["B cells", "Stroma", "2"]
    assert list(adata.obs["msc_region"].cat.categories) == ["0", "1", "White matter"]
    plain = msc.tl.rename(adata, atoms={0: None, 1: None}, regions={"White matter": None}, copy=True)
    assert "atom_name" in msc.tl.rank_genes(adata)
    assert "atom_name" not in msc.tl.rank_genes(plain)
    assert list(plain.obs["msc_region"].cat.categories) == ["0", "1", "2"]
    assert (plain.obs["msc_region"].cat.codes == named.obs["msc_region"].cat.codes).all()


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({7: "Fat"}, "no region 7"),
        ({0: "Layer 5/6"}, "Two regions would be called"),
        ({2: "Fat", "Layer 5/6": "Duct"}, "given two names"),
        ({0: " "}, "one line of text"),
        ({0: "7"}, "number of another region"),
        (["Fat"], "must be a dict"),
    ],
)
def test_a_refused_name_changes_nothing(named, regions, message):
    with pytest.raises((ValueError, KeyError, TypeError), match=message):
        msc.tl.rename(named, atoms={1: "Stroma"}, regions=regions)
    assert list(named.uns["msc"]["names"]) == ["T $cells$", "1", "2"]


def test_symbols_are_shown_by_default_and_the_gene_column_still_indexes_the_data(fitted_section):
    adata = fitted_section
    adata.var["Gene name"] = adata.var_names.str.upper()
    adata.var_names = [f"ENSG{number:011}" for number in range(adata.n_vars)]
    top = msc.tl.rank_genes(adata, n_genes=3).query("atom == 0")
    assert list(adata[:, top["gene"]].var["Gene name"]) == list(top["symbol"])
    for gene_symbols, shown in ((None, top["symbol"]), (False, top["gene"])):
        ax = msc.pl.atoms(adata, 0, gene_symbols=gene_symbols, show=False)
        assert ax.texts[0].get_text().replace("\n", " ") == ", ".join(shown)
    by_id, by_symbol = (msc.tl.rank_gene_sets(adata, {"top": top[column]}) for column in ("gene", "symbol"))
    pd.testing.assert_frame_equal(by_id.drop(columns="genes"), by_symbol.drop(columns="genes"))
    assert list(msc.tl.expected_counts(adata, genes=top["symbol"])) == list(top["symbol"])


def test_scanpys_markers_follow_a_new_name():
    adata = msc.datasets.make_section(80, 30, n_regions=2, random_state=0)
    msc.tl.fit(adata, 2, progress=False)
    msc.tl.regions(adata, 2, progress=False)
    adata.uns["markers"] = {
        "params": {"groupby": "msc_region"},
        "names": np.rec.fromarrays([np.array(["a"], object), np.array(["b"], object)], names=["0", "1"]),
        "pts": pd.DataFrame({"0": [0.1], "1": [0.9]}),
    }
    msc.tl.rename(adata, regions={"1": "Rim, outer"})
    assert adata.uns["markers"]["names"]["Rim, outer"].tolist() == ["b"]
    assert adata.uns["markers"]["pts"].columns.tolist() == ["0", "Rim, outer"]
